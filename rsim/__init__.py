"""Robust single-index regression: ``y = η(βᵀx) + ε``, for skewed errors and wrong rows."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rsim import families
from rsim._fit import Fit
from rsim._fitting import fit
from rsim._model import Model, load
from rsim._warnings import FitWarning

if TYPE_CHECKING:
    from rsim import core as core
    from rsim import dask as dask
    from rsim import datasets as datasets
    from rsim._sklearn import SingleIndexRegressor as SingleIndexRegressor

__version__ = "0.1.0"
__all__ = ["Fit", "FitWarning", "Model", "families", "fit", "load"]

_ON_FIRST_USE = ("SingleIndexRegressor", "core", "dask", "datasets")


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'rsim' has no attribute {name!r}")
    if name == "SingleIndexRegressor":
        return import_module("rsim._sklearn").SingleIndexRegressor
    return import_module(f"rsim.{name}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_ON_FIRST_USE, "__version__"])
