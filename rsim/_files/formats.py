"""Choosing a reader by what a file holds, whatever it is called."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from rsim._files.delimited import read_delimited
from rsim._files.grid import Grid
from rsim._files.margins import trim
from rsim._files.options import ReadOptions
from rsim._files.parquet import read_parquet
from rsim._files.source import read_bytes, to_utf8
from rsim._files.statistical import read_statistical, statistical_format
from rsim._files.table import Table
from rsim._files.workbook import read_workbook

_FOREIGN_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    rb"%PDF-": "a PDF document",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd",
    rb"ARROW1\0": "an Arrow (Feather) file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"RD[XAB][23]\n|[XB]\n\0{0,3}[\2\3]\0|A\n[23]\n\d{6}\n": "in R's own format",
    rb"\$FL[23]|(?s:.{40})ASCII SPSS PORT FILE": "in SPSS's own format",
}


def open_file(
    path: str | os.PathLike[str], options: ReadOptions | None = None, expected: Sequence[str] = ()
) -> Table:
    """Read delimited text, an xlsx workbook, Parquet, Stata or SAS, each possibly compressed.

    Parameters
    ----------
    path : str or path-like
        The file, or ``"-"`` for standard input.
    options : ReadOptions, optional
        Settings that overrule detection.
    expected : sequence of str
        Names that the caller will look for. They help to find the header and the sheet.

    Returns
    -------
    Table
        Its columns are interpreted on request, so those never asked for cause no errors.
    """
    options = options or ReadOptions()
    grid = _read_grid(read_bytes(path), options, expected)
    return Table(trim(grid, options), options)


def _read_grid(data: bytes, options: ReadOptions, expected: Sequence[str]) -> Grid:
    if data.startswith(b"PK\x03\x04"):
        _refuse(options, "a workbook", "delimiter", "encoding")
        return read_workbook(data, options, expected)
    if data.startswith(b"PAR1\x15"):
        _refuse(options, "a Parquet file", "delimiter", "encoding", "sheet", "header_row")
        return read_parquet(data, options)
    if name := statistical_format(data):
        _refuse(options, f"a {name} file", "delimiter", "sheet", "header_row")
        return read_statistical(data, name, options)
    for signature, description in _FOREIGN_FORMATS.items():
        if re.match(signature, data):
            raise ValueError(f"the file is {description}; save it as CSV, xlsx or Parquet")
    _refuse(options, "a text file", "sheet")
    return read_delimited(to_utf8(data, options.encoding), options, expected)


def _refuse(options: ReadOptions, description: str, *fields: str) -> None:
    for field in fields:
        if getattr(options, field) is not None:
            raise ValueError(f"`{field}` does not apply to {description}")
