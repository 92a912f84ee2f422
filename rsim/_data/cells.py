"""Reading NumPy arrays, sparse matrices and lists of Python objects."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from rsim._data.columns import (
    Array,
    Column,
    Labels,
    as_numbers,
    has_long_numbers,
    is_blank_type,
    is_missing,
    is_number_type,
    parse,
)
from rsim._data.limits import MAX_FEATURES
from rsim._data.times import Times, is_time_type
from rsim._data.wording import row_at, too_wide

# Below this many cells, pandas' hash table does not repay the cost of calling it.
_MIN_HASHED_CELLS = 500


def as_array(values: Any, subject: str) -> Array:
    """Make a base-class array, without a copy where `values` is a plain array already."""
    if isinstance(values, np.ndarray):
        array = np.asarray(values)
        # Asking the type first avoids importing numpy.ma, which is slow.
        if hasattr(type(values), "mask") and not array.dtype.names:
            array = _blank_masked(array, np.ma.getmaskarray(values))
    elif hasattr(values, "__dask_graph__") and hasattr(values, "numblocks"):
        return as_array(values.compute(), subject)  # NumPy's own conversion would drop a mask
    elif hasattr(values, "nnz"):
        if values.ndim == 2 and values.shape[1] > MAX_FEATURES:
            raise too_wide(subject, *values.shape)
        array = values.toarray() if hasattr(values, "toarray") else np.asarray(values.todense())
    else:
        array = _from_sequence(values, subject)
    if array.dtype.char == "g":
        with np.errstate(over="ignore"):
            return array.astype(np.float64)
    return array


def read_array(values: Array, subject: str) -> Column | Times:
    """Read a 1-D array of any dtype."""
    kind = values.dtype.kind
    if kind in "biuf":
        return as_array(values, subject)
    if kind in "mM":
        return Times.of(values)
    if kind not in "OUST":
        raise unsupported(subject, values.dtype)
    if kind == "O":
        return _hash_text(values) or read_cells(values.tolist(), subject)
    column = read_cells(values.tolist(), subject)
    # An array of text has no other way to hold numbers than to spell them.
    if isinstance(column, Labels) and None not in map(parse, column.levels):
        return as_numbers(column, subject)
    return column


def read_cells(cells: list[Any], subject: str) -> Column | Times:
    """Read Python objects: as times, as numbers if none is text or a band, or else as labels."""
    kinds = set(map(type, cells))
    blank = set(filter(is_blank_type, kinds))

    text = {kind for kind in kinds if issubclass(kind, str | bytes) or kind.__name__ == "Interval"}
    if odd := {kind for kind in kinds - blank - text if not is_number_type(kind)}:
        full = [None if is_missing(cell) else cell for cell in cells]
        if all(map(is_time_type, set(map(type, full)) - {type(None)})):
            return Times.of_cells(full, subject)
        row = next(row for row, cell in enumerate(cells) if type(cell) in odd)
        if is_time_type(type(cells[row])):
            raise TypeError(
                f"{subject} mixes dates or durations, as in {row_at(row)}, with other values. "
                "Convert it with pandas.to_datetime."
            )
        raise unsupported(f"{subject}, in {row_at(row)},", type(cells[row]).__name__)
    if blank:
        cells = [math.nan if type(cell) in blank else cell for cell in cells]
    return label_cells(cells) if text else np.array(cells, np.float64)


def label_cells(cells: list[Any]) -> Labels:
    """Make a level of each distinct object."""
    code_of = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    codes = np.fromiter(map(code_of.__getitem__, cells), np.intp, len(cells))
    return Labels.of(codes, list(code_of))


def unsupported(subject: str, dtype: object) -> Exception:
    """Make the error for values that are neither real numbers nor categories."""
    if "complex" in str(dtype):
        return ValueError(
            f"{subject} holds complex numbers, which are not supported. Pass their real part or "
            "their modulus."
        )
    return TypeError(
        f"{subject} has type {dtype}, which is neither a number nor text. Convert it to one of "
        "those, or leave it out."
    )


def _hash_text(values: Array) -> Labels | None:
    """Code a long array of nothing but text and empty cells, if pandas is at hand."""
    pandas = sys.modules.get("pandas")
    if pandas is None or len(values) < _MIN_HASHED_CELLS or type(values[0]) is not str:
        return None
    try:
        codes, distinct = pandas.factorize(values)
    except (TypeError, UnicodeError):  # the slower reading names the cell, or copes with it
        return None
    levels = tuple(distinct.tolist())
    return Labels(codes, levels) if set(map(type, levels)) == {str} else None


def _blank_masked(array: Array, mask: Array) -> Array:
    if not mask.any() or array.dtype.kind not in "biufOUSTmM":
        return array
    if array.dtype.kind in "mM":
        return np.where(mask, np.array("NaT", array.dtype), array)
    is_real = array.dtype.kind in "bf" or (array.dtype.kind in "iu" and not has_long_numbers(array))
    array = array.astype(np.float64 if is_real else object)
    array[mask] = math.nan
    return array


def _from_sequence(values: Any, subject: str) -> Array:
    is_list = isinstance(values, list | tuple)
    if is_list and values and hasattr(type(values[0]), "mask") and np.ma.isMaskedArray(values[0]):
        values = [row.tolist() if np.ma.isMaskedArray(row) else row for row in values]
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"the rows of {subject} differ in length. Give every row one value for each column."
        ) from error
    # One text cell makes NumPy spell out every number, and one fraction makes it round long codes.
    is_lossy = array.dtype.kind in "US" or (
        is_list and array.dtype == float and has_long_numbers(array)
    )
    return np.asarray(values, dtype=object) if is_lossy else array
