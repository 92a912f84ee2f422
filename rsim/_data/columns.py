"""One column of input, freed from the library that held it: either numbers or labels."""

from __future__ import annotations

import graphlib
import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rsim._data.wording import first_row

Array: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
Level: TypeAlias = str | int | float

# Type codes of the dtypes that convert to float64 without overflow: not long double.
REAL_CODES = "dfe?bhilqnpBHILQNP"

# From here on, float64 cannot tell every whole number from the next.
LONG_INTEGER = 2.0**53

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

    @classmethod
    def of(
        cls, codes: Array, entries: Sequence[Any], declared: bool = False, ordered: bool = False
    ) -> Labels:
        """Take a library's codes and dictionary, whose entries may repeat or be missing."""
        if set(map(type, entries)) == {str} and len(set(entries)) == len(entries):
            return cls(codes, tuple(entries), declared, ordered)
        levels = [None if is_missing(entry) else as_level(entry) for entry in entries]
        distinct = dict.fromkeys(level for level in levels if level is not None)
        if len(distinct) < len(levels):
            place = {None: -1} | {level: k for k, level in enumerate(distinct)}
            codes = np.array([*map(place.__getitem__, levels), -1]).take(codes)
        return cls(codes, tuple(distinct), declared, ordered)

    def __len__(self) -> int:
        return len(self.codes)

    def spread(self, per_level: Iterable[object], if_missing: object, dtype: Any = None) -> Array:
        """Give each row the entry of `per_level` that belongs to its level."""
        per_row: Array = np.array([*per_level, if_missing], dtype).take(self.codes)
        return per_row

    def within(self, rows: Mask | None) -> Labels:
        """Empty the cells outside `rows`, and forget the levels that are then in no cell."""
        codes = self.codes if rows is None else np.where(rows, self.codes, -1)
        present = np.bincount(codes[codes >= 0], minlength=len(self.levels)) > 0
        levels = tuple(self.levels[code] for code in np.flatnonzero(present))
        return replace(self, codes=np.append(present.cumsum() - 1, -1)[codes], levels=levels)


# Numbers are a plain 1-D array of a real dtype, with NaN where a value is missing.
Column: TypeAlias = Array | Labels


def is_blank_type(kind: type) -> bool:
    """Tell the types whose only value stands for an empty cell."""
    return kind.__name__ in _MISSING_TYPES


def is_number_type(kind: type) -> bool:
    """Tell the types of real numbers."""
    if issubclass(kind, np.timedelta64):  # NumPy counts it among the integers
        return False
    return issubclass(kind, numbers.Real | np.bool_) or kind.__name__ == "Decimal"


def as_level(value: Any) -> Level:
    """Put a category in the form that every library agrees on, so that 3.0 and 3 are one."""
    if type(value) is str or type(value) is int:
        return value
    if is_number_type(type(value)):
        return int(value) if math.isfinite(value) and int(value) == value else float(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def sorted_levels(levels: Iterable[Level]) -> list[Level]:
    """Sort numbers by value, and text after them."""
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def merge_orders(orders: Iterable[Sequence[Level]]) -> list[Level]:
    """Find the order that several parts of a column declare. Sorting settles what they do not."""
    before: dict[Level, set[Level]] = {}
    is_sorted = True
    for order in orders:
        is_sorted &= list(order) == sorted_levels(order)
        for level in order:
            before.setdefault(level, set())
        for earlier, later in pairwise(order):
            before[later].add(earlier)
    sorter = graphlib.TopologicalSorter(before)
    try:
        sorter.prepare()
    except graphlib.CycleError:
        is_sorted = True
    if is_sorted:
        return sorted_levels(before)
    merged: list[Level] = []
    while ready := sorter.get_ready():
        merged += sorted_levels(ready)
        sorter.done(*ready)
    return merged


def parse(level: Level) -> float | None:
    """Read a level as a number, if it is one or spells one."""
    if isinstance(level, str) and level[:1].isalpha() and level[0] not in "iInN":  # inf, nan
        return None  # far sooner than by an exception
    try:
        return float(level)
    except ValueError:
        return None


def as_labels(column: Column) -> Labels:
    """Treat each distinct value of a column as a category."""
    if isinstance(column, Labels):
        return column
    if len(column) and -len(column) < column.min().item() <= column.max().item() < len(column):
        # Small whole numbers, as codes usually are, can be counted instead of sorted.
        whole = column.astype(np.intp)
        if column.dtype.kind != "f" or (whole == column).all():
            least = whole.min()
            present = np.bincount(whole := whole - least) > 0
            levels = tuple((np.flatnonzero(present) + least).tolist())
            return Labels((present.cumsum() - 1).take(whole), levels)
    distinct, codes = np.unique(column, return_inverse=True)
    return Labels.of(codes, distinct.tolist())


def as_numbers(column: Column, subject: str, used: Mask | None = None) -> Array:
    """Give the numbers in a column, or name the first used cell that is not one."""
    if not isinstance(column, Labels):
        return column
    parsed = [parse(level) for level in column.levels]
    text = column.spread((number is None for number in parsed), False)
    if used is not None:
        text &= used
    if text.any():
        raise ValueError(
            f"{subject} must hold numbers, but {first_row(text)} holds the text "
            f"{column.levels[column.codes[text.argmax()]]!r}. Correct that cell."
        )
    return column.spread((math.nan if number is None else number for number in parsed), math.nan)


def has_long_numbers(values: Array) -> bool:
    """Tell whether float64 may have merged some whole numbers among these."""
    size = np.abs(values, dtype=np.float64)
    return bool(((size >= LONG_INTEGER) & (size < math.inf)).any())


def is_missing(cell: Any) -> bool:
    """Tell an empty cell."""
    kind = type(cell)
    return kind is not str and (is_blank_type(kind) or (is_number_type(kind) and cell != cell))
