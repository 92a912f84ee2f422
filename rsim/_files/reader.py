"""Choosing a reader by what a file holds, whatever it is called."""

from __future__ import annotations

import os
from collections.abc import Sequence

from rsim._files.delimited import read_delimited
from rsim._files.grid import Grid
from rsim._files.margins import trim
from rsim._files.options import ReadOptions
from rsim._files.parquet import read_parquet
from rsim._files.source import read_bytes, to_utf8
from rsim._files.table import Table
from rsim._files.workbook import read_workbook

_FOREIGN_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF-": "a PDF document",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"ARROW1\0": "an Arrow (Feather) file",
    b"SQLite format 3\0": "an SQLite database",
}


def read_table(
    path: str | os.PathLike[str], options: ReadOptions | None = None, expected: Sequence[str] = ()
) -> Table:
    """Read delimited text, an xlsx workbook or Parquet, each possibly gzipped.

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

    Raises
    ------
    ValueError
        If the file holds no table, is too large, or is ambiguous.
    OSError
        If it cannot be read.
    ImportError
        If its format needs a package that is not installed.
    """
    options = options or ReadOptions()
    grid = _read_grid(read_bytes(path), options, expected)
    return Table(trim(grid, options), options.gaps_expected)


def _read_grid(data: bytes, options: ReadOptions, expected: Sequence[str]) -> Grid:
    if data.startswith(b"PK\x03\x04"):
        _refuse(options, "a workbook", "delimiter", "encoding")
        return read_workbook(data, options, expected)
    if data.startswith(b"PAR1\x15"):
        _refuse(options, "a Parquet file", "delimiter", "encoding", "sheet", "header_row")
        return read_parquet(data, options)
    for signature, description in _FOREIGN_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"the file is {description}; save it as CSV, xlsx or Parquet")
    _refuse(options, "a text file", "sheet")
    return read_delimited(to_utf8(data, options.encoding), options, expected)


def _refuse(options: ReadOptions, description: str, *fields: str) -> None:
    for field in fields:
        if getattr(options, field) is not None:
            raise ValueError(f"--{field.replace('_', '-')} does not apply to {description}")
