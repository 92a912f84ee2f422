"""Robust single-index regression: ``y = η(βᵀx) + ε``, for skewed errors and wrong rows."""

from __future__ import annotations

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rsim._warnings import FitWarning

# A bad RSIM_SIMD is raised again on first use, where the command can report it in one line.
with suppress(ValueError):
    from rsim import families

if TYPE_CHECKING:
    from rsim import core as core
    from rsim import dask as dask
    from rsim import datasets as datasets
    from rsim._files.frame import read_table
    from rsim._fitting import autofit, fit
    from rsim._formula import from_formula
    from rsim._results.models import Fit, Model, load
    from rsim._sklearn import SingleIndexClassifier as SingleIndexClassifier
    from rsim._sklearn import SingleIndexRegressor as SingleIndexRegressor

__version__ = "0.1.0"
__all__ = [
    "Fit",
    "FitWarning",
    "Model",
    "autofit",
    "families",
    "fit",
    "from_formula",
    "load",
    "read_table",
]

# Imported on first use, so that a program pays only for what it calls.
_SUBMODULES = ("core", "dask", "datasets", "families")
_HOMES = {
    "Fit": "_results.models",
    "Model": "_results.models",
    "SingleIndexClassifier": "_sklearn",
    "SingleIndexRegressor": "_sklearn",
    "autofit": "_fitting",
    "fit": "_fitting",
    "from_formula": "_formula",
    "load": "_results.models",
    "read_table": "_files.frame",
}
_EXTRAS = {"dask": "dask", "SingleIndexClassifier": "sklearn", "SingleIndexRegressor": "sklearn"}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"rsim.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'rsim' has no attribute {name!r}")
    found = globals()[name] = getattr(import_module(f"rsim.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    from importlib.util import find_spec

    # `help` fetches every name listed, so those whose extra is not installed are left out.
    absent = {name for name, extra in _EXTRAS.items() if find_spec(extra) is None}
    return sorted({*__all__, *_SUBMODULES, *_HOMES, "__version__"} - absent)
