"""Workbooks and Parquet, whose cells carry their own types."""

from __future__ import annotations

import contextlib
import importlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from rsim._command.files.cells import Decimals, clean
from rsim._command.files.layout import SAMPLE_ROWS, check_width, find_layout, fold
from rsim._command.files.numerals import prevailing_mark
from rsim._command.files.options import ReadOptions, note
from rsim._command.files.source import check_cells, check_size
from rsim._command.files.table import Table

_Cell = str | float | None


def read_workbook(data: bytes, options: ReadOptions, expected: Sequence[str]) -> Table:
    """Read one sheet of an xlsx workbook, with formulas as their last computed values."""
    with _reading("workbook"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/worksheets/") for member in members):
        raise ValueError(
            "the file is a zip archive but no xlsx workbook; unpack it, or save as CSV"
        )
    check_size(sum(member.file_size for member in members), packed=len(data))
    openpyxl = _require("openpyxl", "xlsx")
    with _reading("workbook"):
        workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)

    rows, n_columns = [], 0
    for row in _rows(_choose_sheet(workbook.worksheets, options.sheet, expected)):
        rows.append(row)
        n_columns = max(n_columns, len(row))
        check_cells(len(rows), n_columns)

    head = rows[: SAMPLE_ROWS + (options.header_row or 0)]
    sample = [[_label(cell) for cell in row] for row in head]
    layout = find_layout(sample, options.header_row, expected)
    if layout.units is not None:
        note(f"left out line {layout.units + 1}, which seems to give units")
    if layout.header is None:
        names = [f"x{j + 1}" for j in range(n_columns)]
    else:
        names = sample[layout.header] + [""] * (n_columns - len(sample[layout.header]))
    for row in rows:
        row += [None] * (n_columns - len(row))
    cells = pd.DataFrame(rows[layout.start :], columns=range(n_columns))
    typed = (clean(cell) for row in head[layout.start :] for cell in row if isinstance(cell, str))
    decimals = Decimals(options.decimal, prevailing_mark(typed))
    return Table(names, cells, decimals, lambda record: layout.start + record + 1)


def _choose_sheet(sheets: Sequence[Any], wanted: str | None, expected: Sequence[str]) -> Any:
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    if wanted is not None:
        by_name = {str(i + 1): sheet for i, sheet in enumerate(sheets)}
        by_name |= {fold(sheet.title): sheet for sheet in sheets}
        if fold(wanted) not in by_name:
            raise ValueError(f"there is no sheet {wanted!r}; --sheet may be one of {titles}")
        return by_name[fold(wanted)]

    labels = {
        sheet: {fold(_label(cell)) for row in islice(_rows(sheet), SAMPLE_ROWS) for cell in row}
        for sheet in sheets
        if sheet.sheet_state == "visible"
    }
    filled = [sheet for sheet in labels if labels[sheet] - {""}]
    if not filled:
        raise ValueError("the workbook is empty")
    matching = [sheet for sheet in filled if labels[sheet].issuperset(map(fold, expected))]
    if len(matching or filled) > 1:
        raise ValueError(f"several sheets hold data; choose one of {titles} with --sheet")
    sheet = (matching or filled)[0]
    if len(filled) > 1:
        note(f"read the sheet {sheet.title!r}; use --sheet for another")
    return sheet


def _rows(sheet: Any) -> Iterator[list[_Cell]]:
    with _reading("workbook"):
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
        values = sheet.iter_rows(values_only=True)
    while True:
        # In batches, so that the guard is never held open across a yield.
        with _reading("workbook"):
            batch = [_cells(row) for row in islice(values, SAMPLE_ROWS)]
        if not batch:
            return
        yield from batch


def _cells(row: Sequence[object]) -> list[_Cell]:
    cells: list[_Cell] = []
    for value in row:
        if isinstance(value, int | float) and not isinstance(value, bool):
            cells.append(value)
        else:
            cells.append(None if value is None else str(value) or None)
    while cells and cells[-1] is None:  # Formatting alone can stretch a row to the sheet's edge.
        cells.pop()
    return cells


def _label(cell: _Cell) -> str:
    return "" if cell is None else clean(str(cell))


def read_parquet(data: bytes, options: ReadOptions) -> Table:
    """Read a Parquet file, without any index that pandas stored in it unnamed."""
    arrow = _require("pyarrow", "Parquet")
    with _reading("Parquet file"):
        file = _require("pyarrow.parquet", "Parquet").ParquetFile(arrow.BufferReader(data))
    metadata = file.metadata
    check_width(metadata.num_columns)
    check_cells(metadata.num_rows, metadata.num_columns)
    check_size(sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups)))
    with _reading("Parquet file"):
        stored = file.read()
        kept = [
            (clean(name), _series(column, arrow))
            for name, column in zip(stored.column_names, stored.columns, strict=True)
            if not re.fullmatch(r"__index_level_\d+__", name)
        ]
    cells = pd.DataFrame({j: column for j, (_, column) in enumerate(kept)})
    return Table([name for name, _ in kept], cells, Decimals(options.decimal, usual="."), None)


def _series(column: Any, arrow: Any) -> pd.Series:
    types = arrow.types
    if types.is_integer(column.type):
        return column.to_pandas()
    if types.is_floating(column.type) or types.is_decimal(column.type):
        return column.cast(arrow.float64()).to_pandas()
    try:
        return column.cast(arrow.string()).to_pandas()
    except arrow.ArrowException:  # Lists, structures and raw bytes.
        return pd.Series([None if v is None else str(v) for v in column.to_pylist()], dtype=object)


def _require(module: str, file_format: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"reading {file_format} needs {module}: pip install 'robust-single-index[io]'"
        ) from None


@contextlib.contextmanager
def _reading(description: str) -> Iterator[None]:
    """Turn the many exceptions that a damaged file raises in other packages into one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
            yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"the {description} is damaged or incomplete ({error})") from error
