"""Finiteness of matrices, and the vectors that hold one number for each row."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsim._data.columns import REAL_CODES, Array, Column, Labels, Mask, as_numbers
from rsim._data.frames import open_table
from rsim._data.series import is_pandas, read_series
from rsim._data.wording import column_of_x, counted, infinite_value, missing_value

# Cells looked at in one step: the mask stays in cache, and the loop's own cost is negligible.
_BLOCK_CELLS = 1 << 18


def row_blocks(n_rows: int, n_columns: int) -> Iterator[slice]:
    """Cut a matrix into runs of rows that are small enough to stay in cache."""
    step = max(1, _BLOCK_CELLS // max(1, n_columns))
    for start in range(0, n_rows, step):
        yield slice(start, start + step)


def require_finite(matrix: Array, names: Sequence[str]) -> None:
    """Refuse NaN and infinity, in one pass and without a temporary the size of the matrix.

    Parameters
    ----------
    matrix : ndarray of shape (n, q)
        Of any real dtype and layout.
    names : sequence of str
        The name of each column.

    Raises
    ------
    ValueError
        Naming the first bad row, its column and the remedy.
    """
    find_missing(matrix, names, allow=False)


def find_missing(
    values: Array, names: str | Sequence[str], *, allow: bool, used: Mask | None = None
) -> Mask | None:
    """Mark the rows that hold a NaN. Infinity is always an error.

    Parameters
    ----------
    values : ndarray of shape (n,) or (n, q)
    names : str or sequence of str
        What to call a vector, or the name of each column of a matrix.
    allow : bool
        If False, NaN is an error too.
    used : ndarray of bool, shape (n,), optional
        The rows to look at; by default all.

    Returns
    -------
    ndarray of bool, shape (n,), or None
        None if every row is complete.
    """
    if values.dtype.kind != "f" or (values.size <= _BLOCK_CELLS and _all_finite(values)):
        return None
    matrix = values[:, None] if values.ndim == 1 else values
    incomplete = None
    for rows in row_blocks(*matrix.shape):
        block = matrix[rows]
        if _all_finite(block):
            continue
        refused = np.isinf(block) if allow else ~np.isfinite(block)
        if used is not None:
            refused &= used[rows, None]
        if refused.any():
            row, column = divmod(int(refused.argmax()), block.shape[1])
            subject = names if isinstance(names, str) else column_of_x(names[column])
            error = missing_value if np.isnan(block[row, column]) else infinite_value
            raise error(subject, rows.start + row)
        if incomplete is None:
            incomplete = np.zeros(len(matrix), dtype=bool)
        incomplete[rows] = np.isnan(block).any(axis=1)
    return incomplete


def find_gaps(
    column: Column, subject: str, *, allow: bool, used: Mask | None = None
) -> Mask | None:
    """Do what `find_missing` does, for a column of numbers or of labels."""
    if not isinstance(column, Labels):
        return find_missing(column, subject, allow=allow, used=used)
    if column.codes.min(initial=0) >= 0:
        return None
    gaps = column.codes < 0 if used is None else used & (column.codes < 0)
    if not gaps.any():
        return None
    if not allow:
        raise missing_value(subject, int(gaps.argmax()))
    return gaps


def as_vector(
    values: Any, name: str, length: int | None = None, *, allow_scalar: bool = False
) -> NDArray[np.float64]:
    """Convert one finite number for each row to a contiguous float64 vector.

    Parameters
    ----------
    values : array-like, series or one-column frame
        Of shape (n,) or (n, 1).
    name : str
        What messages call `values`.
    length : int, optional
        The number of rows of X.
    allow_scalar : bool
        Accept one number for all rows. Without `length`, it gives a vector of length 1.

    Returns
    -------
    ndarray of shape (n,)
        It may share memory with `values`.
    """
    vector = read_vector(values, name, length, allow_scalar=allow_scalar)
    find_missing(vector, name, allow=False)
    return vector


def as_tau(values: Any, length: int) -> NDArray[np.float64]:
    """Check what the caller's `trim` function returned."""
    tau = as_vector(np.asarray(values), "the result of trim", length)
    if not ((tau >= 0) & (tau <= 1)).all():
        raise ValueError(
            f"trim gave values from {tau.min():g} to {tau.max():g}. Return weights in [0, 1]."
        )
    return tau


def read_vector(
    values: Any,
    name: str,
    length: int | None,
    *,
    allow_scalar: bool = False,
    used: Mask | None = None,
) -> NDArray[np.float64]:
    """Do what `as_vector` does, but let NaN and infinity through, and text in unused rows."""
    if type(values) is not np.ndarray and is_pandas(values) and values.ndim == 1:
        values = values.values if values.dtype == np.float64 else values
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.char in REAL_CODES:
        column = values
        _require_length(len(column), name, length)
    elif allow_scalar and _is_single(values):
        single = read_vector(np.reshape(values, 1), name, 1)
        return np.repeat(single, 1 if length is None else length)
    else:
        column = as_numbers(read_column(values, name, length), name, used)
    vector = np.ascontiguousarray(column, dtype=np.float64)
    return vector if vector.flags.aligned else vector.copy()


def read_column(values: Any, name: str, length: int | None, *, categories: bool = False) -> Column:
    """Read one value for each row, as `read_series` does."""
    if _is_single(values):
        raise ValueError(f"{name} is a single value. Give one value for each row.")
    if values is None or isinstance(values, str):
        raise TypeError(f"{name} is {values!r}. Pass the values themselves, one for each row.")
    table = open_table(values, name)
    if table.n_columns != 1:
        raise ValueError(
            f"{name} has shape ({table.n_rows}, {table.n_columns}). Pass a single column."
        )
    _require_length(table.n_rows, name, length)
    return read_series(table.fetch(0), name, categories=categories)


def _require_length(found: int, name: str, length: int | None) -> None:
    if length is not None and found != length:
        raise ValueError(
            f"{name} has {counted(found, 'value')}, but X has {counted(length, 'row')}. "
            "Give one value for each row."
        )


def _is_single(values: Any) -> bool:
    return isinstance(values, numbers.Real) or getattr(values, "shape", None) == ()


def _all_finite(values: Array) -> bool:
    # On small arrays, counting is several times quicker than .all().
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)
