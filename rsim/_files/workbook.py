"""Workbooks: choosing the sheet, and finding the table in it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import pandas as pd

from rsim._data.columns import LONG_INTEGER
from rsim._data.wording import listing
from rsim._files.grid import Grid
from rsim._files.layout import SAMPLE_ROWS, find_layout, fold, is_number
from rsim._files.numerals import Decimals, prevailing_mark
from rsim._files.options import ReadOptions
from rsim._files.sheets import Cell, Sheet, open_sheets
from rsim._files.source import check_cells
from rsim._files.words import clean
from rsim._warnings import warn

# A sheet with this many times fewer rows than another is a summary or a legend of it.
_SUMMARY_RATIO = 8


def read_workbook(data: bytes, options: ReadOptions, expected: Sequence[str]) -> Grid:
    """Read one sheet of an xlsx workbook, with formulas as their last computed values."""
    sheets = open_sheets(data)
    sheet = (
        _named(sheets, options.sheet)
        if options.sheet is not None
        else _likeliest(sheets, expected, options.predicting)
    )
    rows, n_columns = [], 0
    for row in sheet.rows():
        rows.append(row)
        n_columns = max(n_columns, len(row))
        check_cells(len(rows), n_columns)
    for row in rows:
        row += [None] * (n_columns - len(row))
    formulas = [(i, j) for i, j in sheet.uncomputed() if i < len(rows) and j < n_columns]
    for i, j in formulas:
        rows[i][j] = None
    _fill_merged(rows, sheet.merged())

    head = rows[: SAMPLE_ROWS + (options.header_row or 0)]
    sample = [[_label(cell) for cell in row] for row in head]
    layout = find_layout(sample, options.header_row, expected)
    if layout.units is not None:
        warn(f"left out line {layout.units + 1}, which seems to give units")
    unnamed = [f"x{j + 1}" for j in range(n_columns)]
    body = rows[layout.start :]
    uncomputed: dict[int, list[int]] = {}
    for i, j in formulas:
        uncomputed.setdefault(j, []).append(i - layout.start)
    typed = (clean(cell) for row in head[layout.start :] for cell in row if isinstance(cell, str))
    return Grid(
        unnamed if layout.header is None else sample[layout.header],
        pd.DataFrame({j: _column([row[j] for row in body]) for j in range(n_columns)}),
        Decimals(options.decimal, prevailing_mark(typed)),
        line_of=lambda record: layout.start + record + 1,
        uncomputed=uncomputed,
    )


def _fill_merged(rows: list[list[Cell]], ranges: Sequence[tuple[int, int, int]]) -> None:
    """Give a merged value to each of its rows, but for empty ones. A wide title stays one cell."""
    filled = [any(cell is not None for cell in row) for row in rows] if ranges else []
    for first, column, last in ranges:
        for i in range(first + 1, min(last + 1, len(rows))):
            if filled[i] and column < len(rows[i]):
                rows[i][column] = rows[first][column]


def _column(cells: list[Cell]) -> pd.Series:
    long = any(isinstance(cell, int) and abs(cell) >= LONG_INTEGER for cell in cells)
    return pd.Series(cells, dtype=object if long else None)


def _label(cell: Cell) -> str:
    return "" if cell is None else clean(str(cell))


def _titles(sheets: Sequence[Sheet]) -> str:
    return listing([sheet.title for sheet in sheets])


def _named(sheets: Sequence[Sheet], wanted: str) -> Sheet:
    """Match a name exactly, then ever more loosely, and then as a position."""
    for form in (str, str.casefold, fold):
        matches = [sheet for sheet in sheets if form(sheet.title) == form(wanted)]
        if len(matches) > 1:
            raise ValueError(f"`sheet` {wanted!r} could be {_titles(matches)}; type it exactly")
        if matches:
            return matches[0]
    by_position = {str(i + 1): sheet for i, sheet in enumerate(sheets)}
    if wanted.strip() not in by_position:
        raise ValueError(f"there is no sheet {wanted!r}; `sheet` may be one of {_titles(sheets)}")
    return by_position[wanted.strip()]


class _Preview(NamedTuple):
    """What the first rows of a sheet hold."""

    sheet: Sheet
    n_expected: int
    n_records: int
    width: int

    @classmethod
    def of(cls, sheet: Sheet, expected: set[str]) -> _Preview:
        rows = [[_label(cell) for cell in row] for row in islice(sheet.rows(), SAMPLE_ROWS)]
        # Names count in one row only, since a sheet of notes may list them all down a column.
        return cls(
            sheet,
            max((len(expected.intersection(map(fold, row))) for row in rows), default=0),
            sum(any(map(is_number, row)) for row in rows),
            max((sum(map(bool, row)) for row in rows), default=0),
        )

    def outweighs(self, other: _Preview) -> bool:
        """Whether the other sheet is mere notes, or a summary, beside this one."""
        is_notes = other.n_records == 0 < self.n_records
        return is_notes or (other.width < self.width and 2 * other.n_records < self.n_records)


def _likeliest(sheets: Sequence[Sheet], expected: Sequence[str], predicting: bool) -> Sheet:
    names = set(map(fold, expected))
    previews = [_Preview.of(sheet, names) for sheet in sheets if sheet.is_visible]
    filled = [preview for preview in previews if preview.width]
    if not filled:
        raise ValueError("the workbook is empty")
    most = max(preview.n_expected for preview in filled)
    rivals = [preview for preview in filled if preview.n_expected == most]
    rivals = [one for one in rivals if not any(other.outweighs(one) for other in rivals)]
    if not predicting:  # A few new cases may well stand beside the rows that were fitted.
        longest = max(one.n_records for one in rivals)
        rivals = [one for one in rivals if _SUMMARY_RATIO * one.n_records >= longest]
    if len(rivals) > 1:
        titles = _titles([preview.sheet for preview in rivals])
        raise ValueError(f"several sheets hold data; choose one of {titles} with `sheet`")
    if len(filled) > 1:
        warn(f"read the sheet {rivals[0].sheet.title!r}; use `sheet` for another")
    return rivals[0].sheet
