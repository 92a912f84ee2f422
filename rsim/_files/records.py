"""Parsing the records of delimited text with pandas, and explaining their faults."""

from __future__ import annotations

import contextlib
import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from rsim._files.layout import check_width
from rsim._files.source import check_cells
from rsim._files.words import clean
from rsim._warnings import warn

# Before 3.1, pandas' own parser counts leading zeros among the 17 digits that it keeps.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def split_records(lines: Iterable[str], delimiter: str) -> Any:
    """Return a `csv` reader that splits lines as pandas will."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


@dataclass(frozen=True)
class Body:
    """The part of the text that holds the rows of data."""

    data: bytes
    offset: int
    first_line: int
    delimiter: str

    @property
    def starts_with_quote(self) -> bool:
        return self.data.startswith(b'"', self.offset)

    def parse(self, width: int, **settings: Any) -> pd.DataFrame:
        """Parse every record, blank ones included, into `width` columns and any of notes."""
        with contextlib.suppress(pd.errors.ParserError, pd.errors.ParserWarning):
            return self._read_csv(width, settings)
        widest, line = width, self.first_line
        for line, row in self._records():
            widest = max(widest, len(row))
            # Text beyond an empty field is a note. Next to the table, it may have been pushed out.
            surplus = [cell for cell in map(clean, row[width:]) if cell]
            if surplus and (clean(row[width]) or not any(map(str.isalpha, surplus[0]))):
                raise ValueError(
                    f"line {line} has {len(row)} fields, but the header has {width}; delete "
                    f"{surplus[0][:40]!r} if it is a note beside the table, put quotes around "
                    f"cells that hold {self.delimiter!r}, or see `delimiter`, `header_row`"
                )
        check_width(widest)
        check_cells(line - self.first_line, widest)
        try:
            return self._read_csv(widest, settings)
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            if "EOF inside string" in str(error):
                raise ValueError(f"a quotation mark in line {line} is never closed") from None
            raise ValueError("the lines do not split into columns; see `delimiter`") from error

    def as_written(self, width: int, position: int) -> pd.Series:
        """Parse one column again, as text."""
        try:
            cells = self._read_csv(width, {"usecols": [position], "dtype": object})
        except (ValueError, pd.errors.ParserWarning):  # This quick way fails on ragged rows.
            cells = self.parse(width, dtype={position: object})
        return cells[position]

    def has_leading_zeros(self) -> bool:
        """Whether any cell looks like 007. One search per opening is quicker than one for all."""
        closings = re.escape(f'{self.delimiter}\n"\t ')
        return any(
            re.compile(rf"{re.escape(opening)}0[0-9]+(?:[{closings}]|\Z)".encode()).search(
                self.data, max(self.offset - 1, 0)
            )
            for opening in {self.delimiter, "\n", '"', "\t", " "}
        )

    def _read_csv(self, width: int, settings: dict[str, Any]) -> pd.DataFrame:
        stream = io.BytesIO(self.data)
        stream.seek(self.offset)
        with warnings.catch_warnings():
            # A column of mixed types is read again as text, if it is ever used.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                stream,
                sep=r"\s+" if self.delimiter == " " else self.delimiter,
                names=range(width),
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
                **_EXACT_FLOATS,
                **settings,
            )

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each record with its line number. This is slow, and serves to explain faults."""
        stream = io.BytesIO(self.data)
        stream.seek(self.offset)
        reader = split_records((line.decode() for line in stream), self.delimiter)
        line = self.first_line
        try:
            for row in reader:
                yield line, row
                line = self.first_line + reader.line_num
        except csv.Error:  # An endless cell: nothing after it can be told apart.
            yield line, []

    def line_of(self, record: int) -> int:
        """Return the line on which a record starts, which a cell of several lines pushes down."""
        if b'"' not in self.data:
            return self.first_line + record
        return next(islice(self._records(), record, None), (self.first_line + record,))[0]

    def note_short_rows(self, cells: pd.DataFrame, names: Sequence[str]) -> None:
        """Warn of rows that lack a field, since their cells may sit in the wrong columns."""
        width = max((j + 1 for j, name in enumerate(names) if name), default=1)
        if not cells[width - 1].hasnans:
            return
        n_filled = cells.notna().any(axis=1).sum()
        n_delimiters = self.data.count(self.delimiter.encode(), self.offset)
        if n_delimiters == n_filled * (len(names) - 1):
            return
        for line, row in self._records():
            # A lone cell has no neighbours to displace, and mere phrases are a footnote.
            is_prose = all(" " in cell.strip() for cell in row)
            if len(row) < width and sum(map(bool, row)) > 1 and not is_prose:
                warn(
                    f"line {line} has {len(row)} fields, but the header has {width}; "
                    "took the last ones to be missing"
                )
                return
