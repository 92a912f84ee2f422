"""Telling the data from what people put around them: notes, footnotes, totals and row numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rsim._files.cells import numbers_if_any
from rsim._files.figures import Figures
from rsim._files.grid import Grid, is_blank
from rsim._files.labels import Labels
from rsim._files.layout import SAMPLE_ROWS, is_number
from rsim._files.options import ReadOptions
from rsim._files.totals import find_totals
from rsim._files.words import clean, is_missing_number, is_rule
from rsim._warnings import warn

_FOOTNOTE = re.compile(
    r"[#*`©]|\(\d+ rows?|\w[\w ]*: |(sources?|notes?|generated|exported)\b", re.I
)
_RULE = re.compile(r" *[-=_]{4,} *")
# More lines than this below a table are no longer a footer.
_MAX_FOOTER_ROWS = 1_000
# Totals are sought in this many columns from either side, which bounds the work on wide files.
_MAX_SIDE_COLUMNS = 20
# The most lines that a warning lists.
_MAX_LISTED = 8


def trim(grid: Grid, options: ReadOptions) -> Grid:
    """Leave out the rows that are no data, with a warning, and mark such columns."""
    if grid.line_of is not None:
        grid = _without_empty_rows(grid)
        grid = _without_empty_rows(replace(grid, aside=_notes_beside(grid)))
        grid = _without_repeated_headers(_without_rules(_without_footnotes(grid)))
    return grid if options.keep_totals else _without_totals(grid, options)


def is_unnamed(name: str) -> bool:
    """Whether a name is empty, or is what pandas calls its own row numbers on reading them back."""
    return not name or re.fullmatch(r"Unnamed: \d+(\.\d+)?", name) is not None


def holds_row_labels(cells: pd.Series) -> bool:
    """Whether an unnamed first column numbers or names the rows, rather than measuring them."""
    if cells.dtype.kind == "f":
        return bool((cells % 1 == 0).all())
    # Whole numbers may repeat, as they do after pandas.concat.
    whole = cells.dtype.kind in "iu" or all(str(cell).strip().isdecimal() for cell in cells)
    return whole or bool(cells.is_unique)


def _inside(grid: Grid) -> list[int]:
    return [j for j in range(len(grid.names)) if j not in grid.aside]


def _without_empty_rows(grid: Grid) -> Grid:
    cells = grid.cells
    empty = np.arange(len(cells))
    # Numeric columns first: they are quick to check, and one of them usually clears every row.
    for position in sorted(_inside(grid), key=lambda j: cells[j].dtype.kind not in "iuf"):
        empty = empty[is_blank(cells[position].iloc[empty])]
        if not len(empty):
            return grid
    return replace(grid, cells=cells.drop(index=cells.index[empty]))


def _notes_beside(grid: Grid) -> dict[int, str]:
    """Find the mostly empty columns that have no name, or lie beyond an empty column."""
    notes, within, beyond = {}, False, False
    for position, name in enumerate(grid.names):
        if is_unnamed(name) or beyond:
            filled = grid.cells[position][~is_blank(grid.cells[position])]
            if filled.empty:
                beyond |= within and is_unnamed(name)
                continue
            # A note in a tall merged cell fills many rows with one text.
            one_text = is_unnamed(name) and filled.dtype.kind == "O" and filled.nunique() == 1
            if 2 * len(filled) < len(grid.cells) or one_text:
                notes[position] = f"a note beside the table ({str(filled.iloc[0])[:40]!r})"
                continue
        within = True
    return notes if within else {}


def _without_footnotes(grid: Grid) -> Grid:
    cells, inside = grid.cells, _inside(grid)
    if len(inside) == 1:
        return grid
    end, n_footnotes = len(cells), 0
    for position in range(end - 1, max(end - 1 - _MAX_FOOTER_ROWS, 0), -1):
        filled = [
            text for cell in cells.iloc[position][inside].dropna() if (text := clean(str(cell)))
        ]
        is_ruled = len(filled) == 1 and is_rule(filled[0])
        # A sentence that is not quoted breaks up at its commas.
        is_prose = len(filled) == 1 or (bool(filled) and all(" " in text for text in filled))
        if not is_ruled and (not is_prose or is_number(filled[0]) or is_missing_number(filled[0])):
            break
        # In any language, a sentence alone below an empty row is no record, nor is a long one.
        set_off = cells.index[position] - cells.index[position - 1] > 1
        is_sentence = len(filled) == 1 and filled[0].count(" ") > (1 if set_off else 4)
        if (
            is_ruled
            or is_sentence
            or (2 * len(filled) <= len(inside) and _FOOTNOTE.match(filled[0]))
        ):
            n_footnotes = end - position
    return _without(grid, range(end - n_footnotes, end), "a footnote", "footnotes")


def _without_rules(grid: Grid) -> Grid:
    """Drop the lines of dashes or equals signs with which reports set off a header or a total."""
    rows, is_ruled = np.arange(len(grid.cells)), np.zeros(len(grid.cells), bool)
    for j in sorted(_inside(grid), key=lambda j: grid.cells[j].dtype.kind == "O"):
        cells = grid.cells[j].iloc[rows]
        rules = (
            [cell for cell in cells.unique() if isinstance(cell, str) and _RULE.fullmatch(cell)]
            if cells.dtype.kind == "O"
            else []
        )
        is_ruled[rows] |= (ruled := cells.isin(rules).to_numpy())
        rows = rows[ruled | is_blank(cells)]
    return _without(grid, rows[is_ruled[rows]].tolist(), "a rule", "rules")


def _without_repeated_headers(grid: Grid) -> Grid:
    """Drop the header where it comes again, as it does in files that were joined end to end."""
    named = [j for j in _inside(grid) if not is_unnamed(grid.names[j])]
    if len(named) < 2 or any(grid.cells[j].dtype.kind in "iufb" for j in named):
        return grid
    rows = np.arange(len(grid.cells))
    for j in named:
        rows = rows[[clean(str(cell)) == grid.names[j] for cell in grid.cells[j].iloc[rows]]]
    return _without(grid, rows.tolist(), "the header again", "the header again")


def _without_totals(grid: Grid, options: ReadOptions) -> Grid:
    positions = _inside(grid)
    del positions[_MAX_SIDE_COLUMNS:-_MAX_SIDE_COLUMNS]
    if len(grid.cells) < 2 or len(positions) < 2:
        return grid
    figures, texts, blanks = [], [], []
    for position in positions:
        cells = grid.cells[position]
        numbers = numbers_if_any(cells, grid.decimals)
        if numbers is None:
            texts.append(cells)
            blanks.append(is_blank(cells))
            continue
        blanks.append(np.isnan(numbers))
        if cells.dtype.kind not in "iuf":
            texts.append(cells.where(blanks[-1]))
        # Row numbers run on through the totals, and so never agree with them.
        is_index = position == 0 and is_unnamed(grid.names[0]) and holds_row_labels(cells)
        steps = np.diff(numbers[:SAMPLE_ROWS])
        if not is_index and not (len(steps) > 3 and (steps == 1).all()):
            figures.append(numbers)
    if not figures:
        return grid

    # New rows may well include an average case, to be predicted.
    found, doubtful = find_totals(
        Figures(np.array(figures).T), Labels(texts, blanks), plain_means=not options.predicting
    )
    if rows := np.flatnonzero(doubtful).tolist():
        warn(f"kept {_places(grid, rows)} as data; delete any that is a total of other rows")
    remedy = "; use keep_totals=True if that is wrong"
    rows = np.flatnonzero(found).tolist()
    return _without(
        grid, rows, "a row of totals or averages" + remedy, "totals or averages" + remedy
    )


def _without(grid: Grid, rows: Sequence[int], one: str, several: str) -> Grid:
    if not rows:
        return grid
    what = f"seems to be {one}" if len(rows) == 1 else f"seem to be {several}"
    warn(f"left out {_places(grid, rows)}, which {what}")
    return replace(grid, cells=grid.cells.drop(index=grid.cells.index[list(rows)]))


def _places(grid: Grid, rows: Sequence[int]) -> str:
    records = [int(grid.cells.index[row]) for row in rows[:_MAX_LISTED]]
    numbers = [grid.line_of(record) if grid.line_of else record + 1 for record in records]
    noun = ("line" if grid.line_of else "stored row") + "s" * (len(rows) > 1)
    more = f" and {len(rows) - _MAX_LISTED:,} more" if len(rows) > _MAX_LISTED else ""
    return f"{noun} {', '.join(map(str, numbers))}{more}"
