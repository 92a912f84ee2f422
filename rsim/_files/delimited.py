"""Delimited text: detecting the dialect from the first lines, then parsing with pandas."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain

from rsim._files.grid import Grid
from rsim._files.layout import (
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Layout,
    above_footer,
    check_width,
    find_layout,
    is_number,
    starts_like_number,
)
from rsim._files.numerals import Decimals, prevailing_mark
from rsim._files.options import ReadOptions
from rsim._files.quotes import close_stray_quotes
from rsim._files.records import Body, split_records
from rsim._files.source import check_cells
from rsim._files.words import clean
from rsim._warnings import warn

# In order of preference, since commas also occur inside numbers and prose.
_DELIMITERS = "\t;|,"
# Detection looks at no more than this, so that very wide files open quickly.
_SAMPLE_BYTES = 2**18
_DECLARATION = re.compile(rb'"?sep=([^\n])"?[,;\t]*\n', re.IGNORECASE)


@dataclass(frozen=True)
class _Sample:
    """The first records under one delimiter, with the line on which each starts, from 0."""

    delimiter: str
    rows: list[list[str]]
    lines: list[int]

    @classmethod
    def split(cls, lines: Sequence[str], delimiter: str) -> _Sample:
        reader = split_records(lines, delimiter)
        rows, starts = [], [0]
        try:
            for row in reader:
                if len(row) > 10 * MAX_COLUMNS:  # No delimiter makes a table of this.
                    check_width(len(row))
                rows.append([clean(cell) for cell in row])
                starts.append(reader.line_num)
        except csv.Error:
            raise ValueError(
                f"line {starts[-1] + 1} starts a cell of over {csv.field_size_limit():,} "
                "characters; look for a quotation mark that is never closed"
            ) from None
        return cls(delimiter, rows, starts)

    @property
    def width(self) -> int:
        """The commonest number of fields, among the later rows."""
        widths = [len(row) for row in above_footer(self.rows)]
        return Counter(widths[len(widths) // 2 :]).most_common(1)[0][0] if widths else 0

    def plausibility(self) -> tuple[bool, int, int]:
        """Rank delimiters: by giving a header, then by the numbers and the rows they line up."""
        width = self.width
        has_header = any(
            len(row) >= max(2, width - 1) and not any(map(starts_like_number, row))
            for row in self.rows
        )
        regular = [row for row in self.rows if len(row) == width]
        digits = sum(len(cell) for row in regular[-20:] for cell in row if is_number(cell))
        return has_header, digits, len(regular)


def read_delimited(data: bytes, options: ReadOptions, expected: Sequence[str]) -> Grid:
    """Read a table from UTF-8 text whose lines end in line feeds."""
    delimiter = options.delimiter
    if declared := _DECLARATION.match(data):  # Excel's "sep=;"
        delimiter = delimiter or declared[1].decode()
        data = data[declared.end() - 1 :]
    if re.match(rb'\s*(<!doctype|<html|<\?xml|\[?\s*\{\s*")', data[:200], re.IGNORECASE):
        raise ValueError("the file holds HTML, XML or JSON; save the table as CSV")

    raw_lines = _first_lines(data, options.header_row or 0)
    # Whatever stands above a given header is not parsed, however it is quoted.
    n_above = max((options.header_row or 0) - 1, 0)
    lines = ["\n" if i < n_above else line.decode() for i, line in enumerate(raw_lines)]
    sample = _Sample.split(lines, delimiter) if delimiter else _detect_delimiter(lines)
    layout = find_layout(sample.rows, options.header_row, expected)
    if layout.units is not None:
        warn(f"left out line {sample.lines[layout.units] + 1}, which seems to give units")

    first_line = sample.lines[layout.start]
    body = Body(data, sum(map(len, raw_lines[:first_line])), first_line + 1, sample.delimiter)
    rows = sample.rows[layout.start :]
    names = _names(sample, layout, body)
    body = replace(body, data=close_stray_quotes(body, len(names), layout.numeric))
    check_cells(data.count(b"\n"), len(names))
    decimals = Decimals(
        options.decimal,
        prevailing_mark(chain.from_iterable(rows)),
        _usual_mark(sample.delimiter, rows),
    )
    cells = body.parse(len(names), decimal=decimals.likely or ".")
    body.note_short_rows(cells, names)
    names = names + [""] * (cells.shape[1] - len(names))
    as_written = partial(body.as_written, len(names))
    zeros = cache(body.has_leading_zeros)
    return Grid(names, cells, decimals, body.line_of, as_written, may_have_zeros=zeros)


def _first_lines(data: bytes, header_row: int) -> list[bytes]:
    lines, stream = [], io.BytesIO(data)
    n_filled = 0
    for line in stream:
        lines.append(line)
        n_filled += len(lines) > header_row and not line.isspace()
        if n_filled >= SAMPLE_ROWS or (n_filled >= 10 and stream.tell() > _SAMPLE_BYTES):
            break
        if len(lines) > header_row + 100 * SAMPLE_ROWS:
            break
    return lines


def _detect_delimiter(lines: Sequence[str]) -> _Sample:
    filled = [text for line in lines if (text := clean(line))]
    if len(filled) > 1 and not re.search(r"[\t;|,]", filled[0]) and all(map(is_number, filled[1:])):
        return _Sample.split(lines, ";")  # One column, in which a comma is part of the number.

    samples, failure = [], None
    for delimiter in _DELIMITERS:
        try:
            samples.append(_Sample.split(lines, delimiter))
        except ValueError as error:  # Under the wrong delimiter, a long line is one huge cell.
            failure = error
    if failure and not samples:
        raise failure
    tables = [sample for sample in samples if sample.width > 1]
    for sample in tables:
        check_width(sample.width)
    best = max(tables, key=_Sample.plausibility, default=None)
    if best and best.plausibility()[0]:
        return best
    spaced = _Sample.split(lines, " ")
    has_header, digits, _ = spaced.plausibility()
    if spaced.width > 1 and digits and (has_header or not best):
        return spaced
    return best or samples[-1]


def _usual_mark(delimiter: str, rows: Sequence[Sequence[str]]) -> str | None:
    """Semicolons come from places with decimal commas; tabs come from everywhere."""
    if delimiter == ",":
        return "."
    has_commas = any("," in cell and is_number(cell) for row in rows for cell in row)
    return None if delimiter == ";" or has_commas else "."


def _names(sample: _Sample, layout: Layout, body: Body) -> list[str]:
    """Return one name for each field, empty where the header has none."""
    rows = [row for row in sample.rows[layout.start :] if any(row)]
    if layout.header is None:
        return [f"x{j + 1}" for j in range(max(map(len, rows)))]
    names = sample.rows[layout.header]
    if rows and all(len(row) == len(names) + 1 for row in rows) and any(row[-1] for row in rows):
        # R's write.table has no header field for its row names, which are quoted or count up.
        counts_up = all(row[0] == str(i + 1) for i, row in enumerate(rows))
        if counts_up or (body.starts_with_quote and len({row[0] for row in rows}) == len(rows)):
            return ["", *names]
    return names
