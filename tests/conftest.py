"""Test the installed package, not the source folder that shadows it."""

import os
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
NATIVE = ROOT / "rsim" / "_native"

# `python -m pytest` puts the checkout on the path. Worker processes inherit the path from here.
if not any(path.suffix in (".so", ".pyd") for path in NATIVE.glob("_core*")):
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != ROOT]

# The workers fill the cores already, and BLAS's idle threads would spin against them.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def pytest_configure(config):
    # Not in pyproject.toml, where naming the class could import rsim before the path is mended.
    config.addinivalue_line("filterwarnings", "error::rsim.FitWarning")


def pytest_generate_tests(metafunc):
    if "each_build" in metafunc.fixturenames:
        from rsim._native import native

        metafunc.parametrize("each_build", native.available_builds(), indirect=True, scope="module")


@pytest.fixture(scope="module")
def each_build(request):
    """Run under each build of the core that this processor has. Use it for a whole module."""
    from rsim._native import native

    before = native.current_build()
    native.use_build(request.param)
    yield request.param
    native.use_build(before)
