"""Rows that name their cells: dicts, named tuples, NumPy's records and pandas' series."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any

import numpy as np

from rsim._data.series import is_pandas


def columns_by_name(X: Any, wanted: Collection[str]) -> Mapping[Any, Any] | None:
    """Give the columns of one such row or a list of them, or None to read X by position.

    All but dicts have an order too, which stands unless they hold all the `wanted` names.
    """
    if (cells := _cells(X)) is not None:
        return cells if isinstance(X, np.void) or _holds(cells, wanted) else None
    if not len(X) or (cells := _cells(X[0])) is None:
        return None
    if not (isinstance(X[0], Mapping) or _holds(cells, wanted)):
        return None
    rows = [cells for row in X if (cells := _cells(row)) is not None]
    if len(rows) < len(X):
        return None
    return {name: [row.get(name) for row in rows] for name in dict.fromkeys(chain(*rows))}


def _cells(row: Any) -> Mapping[Any, Any] | None:
    if isinstance(row, Mapping):
        return row
    if is_pandas(row):
        return dict(row.items()) if row.ndim == 1 else None
    names = row.dtype.names if isinstance(row, np.void) else getattr(row, "_fields", None)
    return dict(zip(names, row, strict=True)) if names else None


def _holds(cells: Mapping[Any, Any], wanted: Collection[str]) -> bool:
    return bool(wanted) and all(name in cells for name in wanted)
