"""One column of input, freed from the library that held it: either numbers or labels."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rsim._data.wording import first_row, row_at

Array: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
Level: TypeAlias = str | int | float

# Type codes of the dtypes that convert to float64 without overflow: not long double.
REAL_CODES = "dfe?bhilqnpBHILQNP"

_MISSING_TYPES = ("NoneType", "NAType", "NaTType", "MaskedConstant")


@dataclass(frozen=True)
class Labels:
    """A column of categories: row ``i`` holds ``levels[codes[i]]``, or nothing if the code is -1.

    `declared` says that the dtype is categorical, and `ordered` that it also fixes the order of
    `levels`. Otherwise their order is an accident of the order of the rows.
    """

    codes: NDArray[np.integer[Any]]
    levels: tuple[Level, ...]
    declared: bool = False
    ordered: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    def spread(self, per_level: Iterable[object], if_missing: object, dtype: Any = None) -> Array:
        """Give each row the entry of `per_level` that belongs to its level."""
        per_row: Array = np.array([*per_level, if_missing], dtype).take(self.codes)
        return per_row


# Numbers are a plain 1-D array of a real dtype, with NaN where a value is missing.
Column: TypeAlias = Array | Labels


def as_level(value: object) -> Level:
    """Put a category in the form that every library agrees on, so that 3.0 and 3 are one."""
    if type(value) is str or type(value) is int:
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if _is_number(type(value)):
        number = float(value)  # type: ignore[arg-type]
        return int(number) if number.is_integer() else number
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def sorted_levels(levels: Iterable[Level]) -> list[Level]:
    """Sort numbers by value, and text after them."""
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def parse(level: Level) -> float | None:
    """Read a level as a number, if it is one or spells one."""
    try:
        return float(level)
    except ValueError:
        return None


def as_labels(column: Column) -> Labels:
    """Treat each distinct value of a column as a category."""
    if isinstance(column, Labels):
        return column
    present = ~np.isnan(column)
    codes = np.full(len(column), -1)
    distinct, codes[present] = np.unique(column[present], return_inverse=True)
    return Labels(codes, tuple(map(as_level, distinct.tolist())))


def as_numbers(column: Column, subject: str) -> Array:
    """Give the numbers in a column, or name the first cell that is not one."""
    if not isinstance(column, Labels):
        return column
    parsed = [parse(level) for level in column.levels]
    text = column.spread((number is None for number in parsed), False)
    if text.any():
        raise ValueError(
            f"{subject} must hold numbers, but {first_row(text)} holds the text "
            f"{column.levels[column.codes[text.argmax()]]!r}. Correct that cell."
        )
    return column.spread((math.nan if number is None else number for number in parsed), math.nan)


def as_array(values: Any, subject: str) -> Array:
    """Make a base-class array, without a copy where `values` is an array already."""
    if isinstance(values, np.ndarray):
        array = np.asarray(values)
        # Asking the type first avoids importing numpy.ma, which is slow.
        if hasattr(type(values), "mask") and not array.dtype.names:
            array = _blank_masked(array, np.ma.getmaskarray(values))
    elif hasattr(values, "nnz"):
        raise TypeError(
            f"{subject} is sparse, which is not supported. Convert it with .toarray(), or pass "
            "categories as they are in place of their dummies."
        )
    else:
        array = _from_sequence(values, subject)
    if array.dtype.char == "g":
        with np.errstate(over="ignore"):
            return array.astype(np.float64)
    return array


def read_array(values: Array, subject: str) -> Column:
    """Read a 1-D array of any dtype."""
    kind = values.dtype.kind
    if kind in "biuf":
        return as_array(values, subject)
    if kind not in "OUST":
        raise unsupported(subject, values.dtype, is_time=kind in "mM")
    return read_cells(values.tolist(), subject)


def read_cells(cells: list[Any], subject: str) -> Column:
    """Read Python objects: as numbers if none is text, and otherwise as labels."""
    kinds = set(map(type, cells))
    blank = {kind for kind in kinds if kind.__name__ in _MISSING_TYPES}
    text = {kind for kind in kinds if issubclass(kind, str | bytes)}
    if odd := {kind for kind in kinds - blank - text if not _is_number(kind)}:
        row = next(row for row, cell in enumerate(cells) if type(cell) in odd)
        name = type(cells[row]).__name__
        is_time = any(word in name.lower() for word in ("date", "time", "period"))
        raise unsupported(f"{subject}, in {row_at(row)},", name, is_time=is_time)
    if not text:
        return np.array([math.nan if type(cell) in blank else cell for cell in cells], np.float64)

    if kinds != text:
        cells = [
            None if type(cell) in blank or (type(cell) not in text and math.isnan(cell)) else cell
            for cell in cells
        ]
    distinct = [cell for cell in dict.fromkeys(cells) if cell is not None]
    code_of = {None: -1} | {cell: code for code, cell in enumerate(distinct)}
    codes = np.fromiter(map(code_of.__getitem__, cells), np.intp, len(cells))
    return Labels(codes, tuple(map(as_level, distinct)))


def unsupported(subject: str, dtype: object, *, is_time: bool) -> Exception:
    """Make the error for values that are neither real numbers nor categories."""
    if "complex" in str(dtype):
        return ValueError(
            f"{subject} holds complex numbers, which are not supported. Pass their real part or "
            "their modulus."
        )
    if is_time:
        return TypeError(
            f"{subject} holds dates or durations ({dtype}). Convert them to numbers, such as "
            "days since a starting date, or leave them out."
        )
    return TypeError(
        f"{subject} has type {dtype}, which is neither a number nor text. Convert it to one of "
        "those, or leave it out."
    )


def _is_number(kind: type) -> bool:
    if issubclass(kind, np.timedelta64):  # NumPy counts it among the integers
        return False
    return issubclass(kind, numbers.Real | np.bool_) or kind.__name__ == "Decimal"


def _blank_masked(array: Array, mask: Mask) -> Array:
    if not mask.any() or array.dtype.kind not in "biufOUST":
        return array
    numeric = array.dtype.kind in "biuf"
    array = array.astype(np.float64 if numeric else object)
    array[mask] = math.nan
    return array


def _from_sequence(values: Any, subject: str) -> Array:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"the rows of {subject} differ in length. Give every row one value for each column."
        ) from error
    # One text cell makes NumPy spell out all the numbers; objects keep the two apart.
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array
