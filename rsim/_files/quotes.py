"""Quotation marks that open no cell: ditto marks, and those that a backslash escapes."""

from __future__ import annotations

import re
from collections.abc import Sequence

from rsim._data.wording import counted
from rsim._files.layout import is_number
from rsim._files.records import Body
from rsim._files.words import clean, is_missing_number
from rsim._warnings import warn

_WHOLE_CELL = re.compile(rb'"(?:[^"]|"")*+"?')
_NEXT_LINE = re.compile(rb"\s*?^([^\n]*\S[^\n]*)|\s*", re.MULTILINE)


def close_stray_quotes(body: Body, width: int, numeric: Sequence[int]) -> bytes:
    """Return the text with quotes put right where one would swallow the rows below it.

    A cell may span lines. It does not if its first line is a whole row without it, and so is the
    next: both have the table's `width`, and numbers in most of its `numeric` columns that are
    filled. They must share one such column, which the two ends of a single row cannot.
    """
    data, mark = body.data, r"\t " if body.delimiter == " " else re.escape(body.delimiter)
    # Text up to a quote that opens a cell and is not closed on its line.
    sound = re.compile(rf'(?:[^"]++|(?<![{mark}\n ])"|"(?:[^"\n]++|"")*+")*+'.encode())
    quoted = rf'"(?![{mark}]")((?:\\"|""|[^"])*)"(?=[{mark}]|$)'
    cell = re.compile(rf"(?:^|[{mark}]) *+(?:{quoted}|([^{mark}]*))")

    def row_in(line: bytes) -> list[str] | None:
        row = [re.sub(r'[\\"]"', '"', a) or b for a, b in cell.findall(line.decode())]
        found = [clean(row[j]) for j in numeric if j < len(row)]
        filled = [text for text in found if not is_missing_number(text)]
        return row if len(row) == width and 2 * sum(map(is_number, filled)) > len(filled) else None

    def begins_rows(row: list[str], following: bytes | None) -> bool:
        other = row if following is None else row_in(following)
        return other is not None and any(
            is_number(clean(row[j])) and is_number(clean(other[j])) for j in numeric if j < width
        )

    parts, copied, strays, position = [], 0, [], body.offset
    while (position := _end(sound, data, position)) < len(data):
        start = data.rfind(b"\n", 0, position) + 1
        end = found if (found := data.find(b"\n", position)) >= 0 else len(data)
        following = (_NEXT_LINE.match(data, end) or [b"", None])[1]
        if (row := row_in(data[start:end])) and begins_rows(row, following):
            mended = body.delimiter.join('"' + text.replace('"', '""') + '"' for text in row)
            parts += [data[copied:start], mended.encode()]
            copied = position = end
            strays.append(start)
        else:
            position = _end(_WHOLE_CELL, data, position)
    if not strays:
        return data
    first = data.count(b"\n", 0, strays[0]) + 1
    warn(
        f"read a quotation mark as text in {counted(len(strays), 'line')}, first in line {first}, "
        "since it would have joined several rows into one cell"
    )
    return b"".join([*parts, data[copied:]])


def _end(pattern: re.Pattern[bytes], data: bytes, start: int) -> int:
    return found.end() if (found := pattern.match(data, start)) else len(data)
