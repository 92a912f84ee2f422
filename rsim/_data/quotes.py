"""Encoding a few new rows cell by cell, in less time than NumPy takes to start on their columns."""

from __future__ import annotations

import math
from operator import truediv
from typing import Any, NamedTuple

import numpy as np

from rsim._data.block import UNSEEN, Block
from rsim._data.cells import read_cells
from rsim._data.columns import REAL_CODES, as_level, is_missing
from rsim._data.conversion import Conversion
from rsim._data.series import is_pandas, library_of
from rsim._data.spelling import Levels
from rsim._data.wording import EMPTY

# From about this many rows, whole columns are quicker.
MOST_ROWS = 40

_NUMBERS = frozenset([float, int, bool, *(np.dtype(code).type for code in REAL_CODES)])


class CellEncoder(NamedTuple):
    """An `Encoding` for lists of plain cells. It gives the same bits, or else gives up.

    Attributes
    ----------
    numbers, factors : tuple
        The position of each such column, with its conversion or its levels.
    sharing : tuple of int
        For each flag, the number of columns that it marks.
    keeps_gaps : bool
    """

    numbers: tuple[tuple[int, Conversion], ...]
    factors: tuple[tuple[int, Levels], ...]
    sharing: tuple[int, ...]
    keeps_gaps: bool

    def encode(self, columns: list[list[Any]], allow_unseen: bool) -> Block | None:
        """Give None for any odd cell, which the reading of whole columns copes with or names."""
        try:
            for j, conversion in self.numbers:
                if conversion.clock:
                    columns[j] = conversion.numbers(read_cells(columns[j], ""), "").tolist()
            rows = list(zip(*columns, strict=True))
            numbers = [self._numbers(row) for row in rows]
            codes = [self._codes(row, allow_unseen) for row in rows]
        except (TypeError, ValueError, OverflowError):
            return None
        return Block(np.array(numbers, np.float64), np.array(codes, np.int32)) if rows else None

    def _numbers(self, row: tuple[Any, ...]) -> list[float]:
        values, gaps = [], [0] * len(self.sharing)
        for j, conversion in self.numbers:
            value = float(row[j]) if type(row[j]) in _NUMBERS else math.inf
            if not math.isfinite(value) or value in conversion.unknown:
                if not (self.keeps_gaps and (value in conversion.unknown or is_missing(row[j]))):
                    raise ValueError
                value = conversion.typical
                if conversion.flag is not None:
                    gaps[conversion.flag - len(row)] += 1
            values.append(value)
        return values + list(map(truediv, gaps, self.sharing))

    def _codes(self, row: tuple[Any, ...], allow_unseen: bool) -> list[int]:
        codes = []
        for j, levels in self.factors:
            cell = row[j]
            if type(cell) is str and cell in levels:
                code = levels[cell]
            elif self.keeps_gaps and is_missing(cell):
                code = levels.get(EMPTY, UNSEEN)
            elif type(cell) is str or (type(cell) in _NUMBERS and math.isfinite(cell)):
                (code,) = levels.find([as_level(cell)])
                if code == UNSEEN and not allow_unseen:
                    raise ValueError
            else:
                raise TypeError
            codes.append(code)
        return codes


def as_cells(column: Any) -> list[Any]:
    """Give the cells of a short column or a single cell, or none if Python would change them."""
    library = library_of(column)
    if library not in ("pandas", "polars", "pyarrow") and type(column) is not np.ndarray:
        return [column]  # which is refused later, unless it is one plain cell
    if not hasattr(type(column), "__len__"):
        return [column]
    if library == "polars":
        return column.to_list() if len(column) <= MOST_ROWS and len(column.shape) == 1 else []
    if library == "pyarrow":
        is_plain = "extension" not in str(getattr(column, "type", "extension"))
        return column.to_pylist() if is_plain and len(column) <= MOST_ROWS else []
    if is_pandas(column) or column.ndim != 1 or len(column) > MOST_ROWS:
        return []  # the row labels of a series are to be compared
    if library == "pandas":
        return [column[row] for row in range(len(column))]
    if (kind := column.dtype.kind) in "mM":
        column = column.astype(f"{kind}8[us]")
    return column.tolist() if kind in "biufOmM" else []
