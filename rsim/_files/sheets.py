"""The worksheets of an xlsx file: their cells, and what openpyxl's quick reader passes over."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any
from xml.etree import ElementTree

from rsim._files.packages import reading, require
from rsim._files.source import check_size

Cell = str | float | None

_BATCH_ROWS = 200
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+):[A-Z]+(\d+)""")
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ />]")


@dataclass(frozen=True)
class Sheet:
    """One worksheet. Rows and columns are numbered from 0."""

    worksheet: Any
    archive: zipfile.ZipFile
    path: str
    awaits_calculation: bool

    @property
    def title(self) -> str:
        """The name on the sheet's tab."""
        return str(self.worksheet.title)

    @property
    def is_visible(self) -> bool:
        """Whether the sheet has a tab at all."""
        return bool(self.worksheet.sheet_state == "visible")

    def rows(self) -> Iterator[list[Cell]]:
        """Yield each row up to its last value, with formulas as their saved values."""
        with reading("workbook"):
            self.worksheet.reset_dimensions()  # A wrong size on record would cut rows off.
            rows = self.worksheet.iter_rows()
        while True:
            # In batches, so that the guard is never held open across a yield.
            with reading("workbook"):
                batch = [_cells(row) for row in islice(rows, _BATCH_ROWS)]
            if not batch:
                return
            yield from batch

    def merged(self) -> list[tuple[int, int, int]]:
        """List the first row, first column and last row of each merged range."""
        with reading("workbook"):
            ranges = _MERGED.findall(self.archive.read(self.path))
            return [(*_position(first.decode()), int(last) - 1) for first, last in ranges]

    def uncomputed(self) -> list[tuple[int, int]]:
        """List the row and column of each formula that no spreadsheet has computed."""
        empty, zero, any_computed = [], [], False
        with reading("workbook"):
            for place, kind, value in _formulas(self.archive.read(self.path)):
                if not value and kind != "str":  # A formula may well give an empty text.
                    empty.append(place)
                elif value == "0":
                    zero.append(place)
                else:
                    any_computed = True
        # Some programs save 0 for every formula, and ask that all be computed on opening.
        return empty + zero if self.awaits_calculation and not any_computed else empty


def open_sheets(data: bytes) -> list[Sheet]:
    """List the worksheets of a workbook."""
    with reading("workbook"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    if not any(name.startswith("xl/worksheets/") for name in archive.namelist()):
        raise ValueError(
            "the file is a zip archive but no xlsx workbook; unpack it, or save as CSV"
        )
    check_size(sum(member.file_size for member in archive.infolist()), packed=len(data))
    excel = require("openpyxl", "xlsx").reader.excel
    with reading("workbook"):
        if _STRICT.search(archive.read("_rels/.rels")):
            data = _as_transitional(archive)
            archive = zipfile.ZipFile(io.BytesIO(data))
        reader = excel.ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
        reader.read()
        # openpyxl drops the mark that tells the text "_x000D_" from an escaped line break.
        if part := reader.package.find(excel.SHARED_STRINGS):
            xml = archive.read(part.PartName[1:])
            if b"_x005F_" in xml:
                marked = io.BytesIO(xml.replace(b"_x005F_", b"_x005f_"))
                reader.shared_strings[:] = excel.read_string_table(marked)
        paths = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        settings = archive.read(reader.parser.workbook_part_name)
        awaits = re.search(rb"""fullCalcOnLoad=["'](1|true)""", settings) is not None
        return [Sheet(ws, archive, paths[ws.title], awaits) for ws in reader.wb.worksheets]


def _as_transitional(archive: zipfile.ZipFile) -> bytes:
    """Give a Strict Open XML workbook the usual namespaces, the only ones that openpyxl knows."""
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as target:
        for name in archive.namelist():
            xml = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name))
            target.writestr(name, xml)
    return copy.getvalue()


def _cells(row: Sequence[Any]) -> list[Cell]:
    cells = [_cell(cell) for cell in row]
    while cells and cells[-1] is None:  # Formatting alone can stretch a row to the sheet's edge.
        cells.pop()
    return cells


def _cell(cell: Any) -> Cell:
    value = cell.value
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return f"{value:0{len(cell.number_format)}}"  # A code, shown with leading zeros.
    if value is None or type(value) in (int, float):
        return value  # type: ignore[no-any-return]
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    text = str(value)
    if "_x" in text:
        text = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)
        text = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n") or None


def _formulas(xml: bytes) -> Iterator[tuple[tuple[int, int], str | None, str | None]]:
    """Yield the place, type and saved value of each formula."""
    if not _FORMULA.search(xml):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        # Rows and cells need not give their addresses.
        row, column = int(float(element.get("r", row + 2))) - 1, -1
        for cell in element:
            column = _position(address)[1] if (address := cell.get("r")) else column + 1
            if cell.find("{*}f") is not None:
                yield (row, column), cell.get("t"), cell.findtext("{*}v")
        element.clear()


def _position(address: str) -> tuple[int, int]:
    row, column = require("openpyxl.utils", "xlsx").coordinate_to_tuple(address)
    return row - 1, column - 1
