"""A table as read from a file, whose columns are found by name and converted on request."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import pandas as pd

from rsim._data.columns import LONG_INTEGER
from rsim._data.dates import DATE_ORDERS, are_dates, proven_order
from rsim._data.wording import listing
from rsim._files.cells import Context, Kind, convert, numbers_if_any
from rsim._files.distinct import spelled
from rsim._files.grid import Grid, is_blank
from rsim._files.layout import fold
from rsim._files.margins import holds_row_labels, is_unnamed
from rsim._files.options import ReadOptions
from rsim._files.quantities import may_be_grouped
from rsim._files.times import numbers_as_dates
from rsim._files.words import DASHES, MISSING, clean
from rsim._warnings import warn

_RECOMPUTE = "open the workbook in a spreadsheet program and save it again"


class Table:
    """The rows of data in a file.

    Parameters
    ----------
    grid : Grid
        Without the rows that are no data.
    options : ReadOptions

    Attributes
    ----------
    names : list of str
        The columns, in the file's order.
    aside : dict
        Those that are no part of the data unless asked for, each with what it seems to be.
    index : RangeIndex
        The data rows, counted from 1.
    conventions : dict
        By folded name, an order of dates or a decimal mark that had to be found.
    """

    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        if grid.cells.empty:
            raise ValueError("the file has column names but no rows of data")
        self._grid, self._options = grid, options
        self.conventions: dict[str, str] = {}
        self.index = pd.RangeIndex(1, len(grid.cells) + 1, name="row")

        self.names: list[str] = []
        self.aside: dict[str, str] = {}
        self._positions: list[int] = []
        leftmost = True
        for position, name in enumerate(grid.names):
            cells = grid.cells[position]
            name, unnamed = " ".join(name.split()) or f"x{position + 1}", is_unnamed(name)
            if position in grid.aside:
                if name in self.names:
                    continue
                self.aside[name] = grid.aside[position]
            elif unnamed and (is_blank(cells).all() or (leftmost and holds_row_labels(cells))):
                continue
            else:
                leftmost = False
            if name in self.names and options.missing == "keep":
                warn(f"read a second column called {name!r} as '{name} ({position + 1})'")
                name = f"{name} ({position + 1})"
            self.names.append(name)
            self._positions.append(position)

    def find(self, name: str) -> str | None:
        """Return the file's spelling of a name typed in any case, or None if it is absent."""
        if name in self.names:
            return name
        matches = list(dict.fromkeys(own for own in self.names if fold(own) == fold(name)))
        if len(matches) > 1:
            raise ValueError(f"{name!r} could be {listing(matches)}; type the name exactly")
        return matches[0] if matches else None

    def resolve(self, name: str) -> str:
        """Return the file's spelling of a name, or raise an error that suggests one."""
        if (found := self.find(name)) is not None:
            return found
        folded = {fold(own): own for own in self.names}
        if close := difflib.get_close_matches(fold(name), folded, n=1, cutoff=0.7):
            raise ValueError(f"there is no column {name!r}; did you mean {folded[close[0]]!r}?")
        raise ValueError(
            f"there is no column {name!r} among {listing([own[:60] for own in self.names])}; "
            "if those are not the column names, see `header_row` and `delimiter`"
        )

    def with_data(
        self, passed_over: Collection[str], asked_for: Collection[str], keep_empty: bool = False
    ) -> list[str]:
        """List the columns that are neither empty nor beside the data, and warn of the others."""
        names: list[str] = []
        empty: list[str] = []
        for name in (name for name in self.names if name not in passed_over):
            if name in self.aside and name not in asked_for:
                warn(
                    f"left out column {name!r}, which seems to be {self.aside[name]}; see `columns`"
                )
            elif not is_blank(self._cells(position := self._position(name))).all():
                names.append(name)
            elif len(self._uncomputed(position)):
                warn(f"left out column {name!r}, whose formulas were never computed; {_RECOMPUTE}")
            else:
                (names if keep_empty else empty).append(name)
        if empty:
            warn(f"left out for having no values: {listing(empty)}")
        return names

    def column(self, name: str, kind: Kind = "auto") -> pd.Series:
        """Convert a column, named in any case, as `convert` does. Rows are labelled from 1."""
        name = self.resolve(name)
        position = self._position(name)
        grid, cells = self._grid, self._cells(position).rename(name)
        self._check_formulas(position, name, refuse=self._options.missing == "raise")
        if isinstance(cells.dtype, pd.CategoricalDtype):
            if kind in ("auto", "category"):
                return self._declared(cells)
            cells = cells.astype(object)
        if cells.dtype.kind == "M" and kind in ("auto", "date"):
            return cells
        if cells.dtype.kind in "iuf" and kind in ("auto", "number", "date"):
            numbers = pd.Series(cells.to_numpy(dtype=float, na_value=np.nan), self.index, name=name)
            if position in grid.durations and not self._options.stored_durations:
                warn(f"read the durations in column {name!r} as numbers, in days")
                return numbers / grid.durations[position]
            may_be_dates = kind == "date" or (kind == "auto" and self._options.missing == "keep")
            if may_be_dates and (dates := numbers_as_dates(numbers, kind == "date")) is not None:
                warn(
                    f"read the numbers in column {name!r} as dates, from {dates.min():%Y-%m-%d} on"
                )
                return dates
            is_doubtful = grid.as_written and cells.dtype.kind == "f" and self._is_doubtful(numbers)
            if kind != "date" and not is_doubtful:
                return numbers
        rounded = cells.dtype.kind == "f" and (cells.abs() >= LONG_INTEGER).any()
        if grid.as_written or kind == "text" or rounded or cells.dtype.kind == "M":
            cells = self._text(position).rename(name)
        usual_order = partial(self._usual_order, name)
        context = Context(
            self._options, grid.decimals, self.locate, self._is_gap, usual_order, self.conventions
        )
        return convert(cells, kind, context)

    def as_written(self, name: str) -> pd.Series:
        """Copy a column as text, with nothing changed but its outer blanks."""
        position = self._position(name)
        self._check_formulas(position, name, refuse=False)
        return self._text(position).map(lambda cell: spelled(cell).strip(), na_action="ignore")

    def leading_zeros(self, name: str) -> str | None:
        """Return a cell such as 007, if a column of whole numbers has one."""
        position = self._position(name)
        if self._cells(position).dtype.kind in "iuf" and not self._grid.may_have_zeros():
            return None
        texts = (clean(cell) for cell in self._text(position).unique() if isinstance(cell, str))
        return next((t for t in texts if len(t) > 1 and t[0] == "0" and t.isdecimal()), None)

    def is_stored_as_text(self, name: str) -> bool:
        """Whether a format that has numbers holds nothing but text in a column."""
        cells = self._cells(self._position(name))
        return self._grid.as_written is None and pd.api.types.infer_dtype(cells) == "string"

    def locate(self, position: int) -> str:
        """Describe the row at a position from 0, in the terms of the file."""
        row = f"data row {position + 1}"
        if self._grid.line_of is None:
            return row
        return f"{row} (line {self._grid.line_of(int(self._grid.cells.index[position]))})"

    def _cells(self, position: int) -> pd.Series:
        return self._grid.cells[position].set_axis(self.index)

    def _text(self, position: int) -> pd.Series:
        """Return a column's cells, as text if the parser or a float may have changed them."""
        grid, cells = self._grid, self._cells(position)
        source = grid.as_written or grid.exact_text
        if source is None and cells.dtype.kind == "M":
            return cells.astype(str).astype(object).where(cells.notna())
        if source is None or pd.api.types.infer_dtype(cells) == "string":
            return cells.astype(object)
        return source(position).loc[grid.cells.index].set_axis(self.index)

    def _is_doubtful(self, numbers: pd.Series) -> bool:
        """Whether the parser's 1.234 may be the writer's 1234."""
        is_known = fold(str(numbers.name)) in self._options.conventions
        return self._grid.decimals.likely is None or is_known or may_be_grouped(numbers)

    def _usual_order(self, name: str) -> str | None:
        """Find the order of day and month that the file's other dates prove, or else the fit's."""
        orders = set()
        for cells in (self._cells(position) for position in self._positions):
            texts = list(map(str, cells.dropna().unique())) if cells.dtype.kind == "O" else []
            if are_dates(texts) and (order := proven_order(texts)):
                orders.add(order)
        fitted = self._options.conventions.get(fold(name))
        return orders.pop() if len(orders) == 1 else fitted if fitted in DATE_ORDERS else None

    def _check_formulas(self, position: int, name: str, refuse: bool) -> None:
        if len(rows := self._uncomputed(position)):
            message = (
                f"column {name!r} has a formula that was never computed in {self.locate(rows[0])}"
                f"; {_RECOMPUTE}"
            )
            if refuse or len(rows) == len(self.index):
                raise ValueError(message)
            warn(message)

    def _uncomputed(self, position: int) -> Sequence[int]:
        records = self._grid.uncomputed.get(position)
        return np.flatnonzero(self._grid.cells.index.isin(records)).tolist() if records else []

    def _declared(self, cells: pd.Series) -> pd.Series:
        """Keep declared categories in their order, without those that only mark a gap."""
        levels = {v: clean(v) if isinstance(v, str) else v for v in cells.cat.categories}
        gaps = {v for v in levels.values() if v in MISSING and (v == "" or self._is_gap(v))}
        if gaps - {""}:
            warn(f"read {min(gaps - {''})!r} in column {cells.name!r} as missing, not as a level")
        kept = pd.Index([v for v in dict.fromkeys(levels.values()) if v not in gaps], dtype=object)
        recode = np.append(kept.get_indexer(pd.Index(levels.values(), dtype=object)), -1)
        values = pd.Categorical.from_codes(recode[cells.cat.codes], kept)
        return pd.Series(values, self.index, name=cells.name)

    def _is_gap(self, word: str) -> bool:
        """Settle a word that may be a value: a gap if some are expected, and it is the file's."""
        if self._options.missing != "drop":
            return False
        gaps: set[str] = set()
        for position in self._positions:
            cells = self._cells(position)
            numbers = numbers_if_any(cells, self._grid.decimals)
            if numbers is not None and self._grid.aside.get(position) is None:
                spellings = cells[np.isnan(numbers)].unique()
                gaps |= {clean(cell) if isinstance(cell, str) else "" for cell in spellings}
        return word in DASHES or word in gaps or not gaps

    def _position(self, name: str) -> int:
        if self.names.count(name) > 1:
            raise ValueError(
                f"{self.names.count(name)} columns are called {name!r}; "
                "rename them, or leave them out with `exclude`"
            )
        return self._positions[self.names.index(name)]
