"""From a path to bytes, and from bytes to UTF-8 text."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

from rsim._data.wording import counted
from rsim._warnings import warn

# Ten million rows of twenty columns fit, and the file is held in memory while it is parsed.
MAX_BYTES = 4 * 2**30
# Tables shrink 3 to 30 times. A file that expands far more is refused without unpacking it all,
MAX_EXPANSION = 200
# unless it stays below this size, where unpacking does no harm.
HARMLESS_BYTES = 128 * 2**20

# Room for 400 bytes in each of the most columns allowed. Splitting a line takes 50 times its size.
MAX_LINE_BYTES = 8 * 2**20

_CHUNK_BYTES = 2**24
_UNPACKERS: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_PADDING = re.compile(rb'(?<=[^\0\r\n])\0++(?=[,;|"\t\r\n])')
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the contents of a file, or of standard input for ``"-"``, unpacked."""
    if os.fspath(path) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("nothing is piped to standard input; give the name of a file")
        data = _read_stream(sys.stdin.buffer)
    else:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_size(size)
            # A pipe or a device reports no size, and may never end.
            data = file.read() if size else _read_stream(file)
    unpack = next((each for start, each in _UNPACKERS.items() if re.match(start, data)), None)
    if unpack is None:
        return data
    packed = io.BytesIO(data)
    try:
        return _read_stream(unpack(packed), packed)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"the compressed file is damaged or incomplete ({error})") from error


def check_size(size: int, packed: int | None = None) -> None:
    """Refuse contents of `size` bytes, held in `packed` bytes, if they pass the limits."""
    if size > MAX_BYTES:
        raise ValueError(
            f"the data exceed the limit of {MAX_BYTES / 2**30:g} GiB; "
            "fit a sample of the rows, or use rsim.dask.fit from Python"
        )
    if packed is not None and size > max(HARMLESS_BYTES, MAX_EXPANSION * packed):
        raise ValueError(
            f"the file expands to more than {MAX_EXPANSION} times its size, which is the limit; "
            "if it really is a table, give it as plain CSV"
        )


def check_cells(n_rows: int, n_columns: int) -> None:
    """Refuse a table too large to hold as numbers, however few bytes describe it."""
    check_size(8 * n_rows * n_columns)


def _read_stream(stream: BinaryIO, packed: BinaryIO | None = None) -> bytes:
    contents = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        contents.write(chunk)
        check_size(contents.tell(), None if packed is None else packed.tell())
    return contents.getvalue()


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """Recode text as UTF-8 with line feeds and no byte-order mark."""
    _check_lines(data)
    encoding = encoding or _marked_encoding(data)
    if encoding is not None:
        data = _decode(data, encoding).encode()
    elif b"\0" not in (data := _without_padding(data)) and not data.isascii():
        data = _decode_unmarked(data).encode()
    # Old DOS programs end a file with Ctrl-Z.
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\0" in data:
        raise ValueError(
            "the file holds binary data, not CSV, xlsx, Parquet, Stata or SAS; "
            "if it is text, name its encoding with `encoding`"
        )
    if b"\r" in data:
        # Python's csv module on Windows is known for writing two carriage returns.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _check_lines(data: bytes) -> None:
    """Refuse an endless line, before anything is decoded or copied."""
    start = 0
    while (end := start + MAX_LINE_BYTES) < len(data):
        last_break = max(data.rfind(b"\n", start, end), data.rfind(b"\r", start, end))
        if last_break < 0:
            line = data.count(b"\n", 0, start) + 1
            raise ValueError(
                f"line {line:,} is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB; "
                "give a table with one row to a line"
            )
        start = last_break + 1


def _without_padding(data: bytes) -> bytes:
    """Remove the NULs with which exports of fixed width fill up a text."""
    if b"\0" not in data or _CONTROL.search(data):
        return data
    stripped, n_cells = _PADDING.subn(b"", data)
    if b"\0" in stripped:
        return data
    warn(f"removed NUL characters from the end of {counted(n_cells, 'cell')}")
    return stripped


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 leave a zero in every other byte.
    even, odd = data[0:4096:2], data[1:4096:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(
            f"unknown `encoding` {encoding!r}; try utf-8, utf-16, cp1252, cp1250 or shift-jis"
        ) from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"line {line} is not valid {encoding}; name the file's encoding with `encoding`"
        ) from None


def _decode_unmarked(data: bytes) -> str:
    """Decode as UTF-8, which other text is not by accident, or else as Windows-1252."""
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        first_invalid = error.start
    salvaged = data.decode("utf-8", "ignore")
    n_invalid = len(data) - len(salvaged.encode())
    n_accented = len(salvaged) - len(salvaged.encode("ascii", "ignore"))
    # With UTF-8 in the majority, a code page would silently give one level two spellings.
    if n_accented >= n_invalid:
        line = data.count(b"\n", 0, first_invalid) + 1
        raise ValueError(
            f"line {line} is not valid utf-8, though most of the file is; retype the letter with "
            "an accent there, or name the file's encoding with `encoding`"
        )
    text = _decode(data, "windows-1252")
    example = text[max(first_invalid - 10, 0) : first_invalid + 10]
    warn(f"read the file as Windows-1252; if {example!r} looks wrong, use `encoding`")
    return text
