"""Finding the table among the first rows of a file: its header, and where its data start."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from rsim._files.numerals import parse_numeral
from rsim._files.words import clean, is_missing_number, is_rule

# Enough rows to outnumber any title block and to show which columns hold numbers.
SAMPLE_ROWS = 200
# Ten times the most features that can be fitted, and more than a worksheet holds.
MAX_COLUMNS = 20_000

Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Layout:
    """Positions among the rows, from 0.

    Attributes
    ----------
    header : int or None
        The row of column names, if there is one.
    units : int or None
        A row of units below it, if there is one.
    numeric : sequence of int
        The columns that hold mostly numbers.
    """

    header: int | None
    units: int | None
    numeric: Sequence[int]

    @property
    def start(self) -> int:
        """The first row that may hold data."""
        return max(-1 if row is None else row for row in (self.header, self.units)) + 1


def fold(name: str) -> str:
    """Reduce a column name to what stays when it is typed in another case or spacing."""
    return re.sub(r"[\s_]+", " ", clean(name)).casefold()


def is_number(cell: str) -> bool:
    """Whether a stripped cell is a number in any spelling."""
    return parse_numeral(cell) is not None


def starts_like_number(cell: str) -> bool:
    """Whether a digit comes before any letter, as it seldom does in a name or a unit."""
    return re.match(r"\W*\d", cell) is not None


def above_footer(rows: Rows) -> list[Sequence[str]]:
    """List the filled rows, without the sentences and rules that may follow the table."""
    filled = [row for row in rows if any(row)]
    for end in range(len(filled), 2, -1):
        first, *others = filled[end - 1]
        if any(others):
            return filled[:end]
        if " " not in first and not is_rule(first) and not first.endswith(":"):
            break
    return filled


def check_width(n_columns: int) -> None:
    """Refuse a table of more than `MAX_COLUMNS` columns."""
    if n_columns > MAX_COLUMNS:
        raise ValueError(f"the file has {n_columns:,} columns; the limit is {MAX_COLUMNS:,}")


def find_layout(rows: Rows, header_row: int | None, expected: Sequence[str]) -> Layout:
    """Find the header, passing over titles, export details and group names above it.

    Parameters
    ----------
    rows : sequence of sequences of str
        The first rows, with their cells stripped.
    header_row : int, optional
        The header's position from 1, or 0 for no header, if the user gave it.
    expected : sequence of str
        Names that the header is thought to hold.

    Raises
    ------
    ValueError
        If no row could be the header, or several could.
    """
    if not any(map(any, rows)):
        raise ValueError("the file is empty")
    check_width(max(map(len, rows)))
    shape = _Shape(rows)
    if header_row == 0:
        return Layout(None, None, shape.numeric)
    if header_row is None:
        header = _find_header(rows, shape, {fold(name) for name in expected})
    elif header_row > len(rows) or not any(rows[header_row - 1]):
        raise ValueError("`header_row` points to an empty line, or beyond the end of the file")
    else:
        header = header_row - 1
    has_units = header + 2 < len(rows) and shape.is_units(rows[header + 1])
    return Layout(header, header + 1 if has_units else None, shape.numeric)


class _Shape:
    """What a row of data looks like, judged by the later half of the rows."""

    def __init__(self, rows: Rows) -> None:
        filled = above_footer(rows)
        body = filled[len(filled) // 2 :][-20:]
        self.width = sorted(sum(map(bool, row)) for row in body)[len(body) // 2]
        self.numeric = []
        for position, column in enumerate(zip_longest(*body, fillvalue="")):
            present = [cell for cell in column if not is_missing_number(cell)]
            if present and 2 * sum(map(is_number, present)) >= len(present):
                self.numeric.append(position)

    def is_wide(self, row: Sequence[str]) -> bool:
        # Half is enough, since the header of two columns may leave the row numbers unnamed.
        return 2 * sum(map(bool, row)) >= self.width and any(row)

    def is_data(self, row: Sequence[str]) -> bool:
        cells = self._where_numbers_belong(row)
        return self.is_wide(row) and 2 * sum(map(is_number, cells)) > len(cells)

    def is_units(self, row: Sequence[str]) -> bool:
        words = self._where_numbers_belong(row)
        if len(self.numeric) < 2 or not any(row) or any(map(starts_like_number, words)):
            return False
        # A lone word could be a bad cell in a row of data, unless the rest is dashes or blank.
        return len(words) > 1 or [cell for cell in row if cell.strip("-")] == words

    def _where_numbers_belong(self, row: Sequence[str]) -> list[str]:
        return [row[j] for j in self.numeric if j < len(row) and not is_missing_number(row[j])]


def _find_header(rows: Rows, shape: _Shape, expected: set[str]) -> int:
    wide = [i for i, row in enumerate(rows) if shape.is_wide(row)]

    def n_expected(i: int) -> int:
        return len(expected.intersection(map(fold, rows[i])))

    def n_names(i: int) -> int:
        return len(set(rows[i]) - {""})

    # A line such as "Rows,100" above a narrow table resembles data, so wait for two in a row.
    is_data = [shape.is_data(rows[i]) for i in wide] + [True]
    end = next(k for k in range(len(wide) + 1) if all(is_data[k : k + 2]))
    if expected and (named := [i for i in wide[: end + 1] if n_expected(i)]):
        return max(named, key=lambda i: (n_expected(i), n_names(i), i))
    if not shape.numeric:
        return max(wide, key=lambda i: (n_names(i) >= shape.width, -i))

    candidates = [i for i, data in zip(wide[:end], is_data, strict=False) if not data]
    if not candidates:
        raise ValueError(
            f"found no column names above the numbers in line {wide[0] + 1}; use header_row=N "
            "for the line that holds them, or header_row=0 to call them x1, x2, ..."
        )
    most = min(max(map(n_names, candidates)), shape.width)
    best = [i for i in candidates if n_names(i) >= most]
    # An empty row sets export details apart from the table.
    last_gap = max((i for i in range(best[-1]) if not any(rows[i])), default=-1)
    best = [i for i in best if i > last_gap]
    labels = [i for i in best if any(not is_missing_number(cell) for cell in rows[i])]
    if len(labels) > 1 and not expected:
        raise ValueError(
            f"line {labels[0] + 1} or line {labels[1] + 1} could name the columns; "
            "say which with `header_row`"
        )
    return best[0]
