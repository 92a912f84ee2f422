"""From a dataset to the rows that the estimators take."""

from __future__ import annotations

from typing import Any

import numpy as np

from rsim._data.arrays import as_tau
from rsim._data.dataset import Dataset
from rsim._data.pairing import check_pairing
from rsim._native.records import Rows, as_floats
from rsim._typing import Floats
from rsim.families import Family


def as_rows(dataset: Dataset, family: Family, tau: Floats | None = None) -> Rows:
    """The rows for the estimator. Only an array's numbers still share the caller's memory."""
    numbers, codes = dataset.X
    if dataset.encoding.named and numbers.dtype == np.float64 and numbers.flags.owndata:
        numbers = np.ascontiguousarray(numbers)  # once, and not at every pass
    return Rows(
        numbers,
        as_floats(family._target(dataset.y, None)),
        _own(dataset.weights),
        _own(dataset.var_weights),
        tau,
        np.ascontiguousarray(codes) if codes.shape[1] else None,
        _own(dataset.offset),
        dataset.cluster,
    )


def call_trim(trim: Any, X: Any, dataset: Dataset) -> Floats | None:
    """τ for each row of the dataset, if the caller gave a function for it."""
    if not callable(trim):
        return None
    tau = trim(X)
    check_pairing(tau, dataset.row_labels, "trim(X)", strict=False)
    tau = np.asarray(tau)
    if tau.shape == (dataset.n_input,) and dataset.kept is not None:
        tau = tau[dataset.kept]
    return _own(as_tau(tau, len(dataset.y)))


def _own(vector: Floats | None) -> Floats | None:
    return None if vector is None else as_floats(vector).copy()
