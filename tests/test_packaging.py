"""What an installed copy holds, and how it behaves beside the source folder."""

import ast
import multiprocessing
import re
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

import rsim
from rsim._native import native

ROOT, PACKAGE = Path(__file__).parents[1], Path(rsim.__file__).parent


def test_the_build_and_the_package_agree_on_the_version():
    declared = re.findall(r"^ +version: '(.+)'", (ROOT / "meson.build").read_text(), re.MULTILINE)
    assert declared == [rsim.__version__]


def test_a_wheel_is_tried_with_every_test_of_the_kernels():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["cibuildwheel"]
    listed = set(re.findall(r"tests/(\S+)", " ".join(settings["test-command"])))
    kernels = {path.name for path in (ROOT / "tests").glob("test_kernels*.py")}
    assert listed == kernels | {Path(__file__).name}


@pytest.mark.parametrize(
    "name", ["py.typed", "_native/_core.pyi", "datasets/concrete.csv", "datasets/CREDITS.md"]
)
def test_the_package_carries_its_data(name):
    assert (PACKAGE / name).is_file()


def test_the_stub_declares_every_function_of_the_extension():
    stub = ast.parse((PACKAGE / "_native" / "_core.pyi").read_text())
    declared = {node.name for node in stub.body if isinstance(node, ast.FunctionDef)}
    compiled = {name for name, value in vars(native).items() if type(value) is type(native.terms)}
    assert declared == compiled


def test_importing_the_source_folder_says_in_one_line_what_to_do(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "rsim", ignore=shutil.ignore_patterns("*.so", "*.pyd"))
    command = [sys.executable, "-E", "-c", "import rsim"]
    stderr = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert re.match(r"ImportError: .*source folder.*pip install", stderr.splitlines()[-1])
    assert stderr.count("Traceback") == 1


def test_a_spawned_worker_imports_the_same_package():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(eval, "__import__('rsim').__file__").result() == rsim.__file__


def test_help_works_without_the_extras(tmp_path):
    program = "import sys; sys.modules.update(dask=None, sklearn=None); import rsim; help(rsim)"
    command = [sys.executable, "-X", "utf8", "-c", program]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert "class Model" in done.stdout
