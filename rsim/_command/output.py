"""Where results go, and CSV that a spreadsheet shows as it is."""

from __future__ import annotations

import io
import os
import re
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence

import pandas as pd

from rsim._atomic import check_writable, write_text
from rsim._command.arguments import UsageError
from rsim._files import Table

# Also after a semicolon or a tab, where a spreadsheet set to that delimiter starts a new cell.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-+=@])")
_NUMBER = re.compile(r"[-+]?[0-9.,]+([eE][-+]?[0-9]+)?")


def check_outputs(outputs: Mapping[str, str | None], inputs: Mapping[str, str]) -> None:
    """Refuse paths that cannot be written, or that would overwrite an input or each other."""
    claimed = dict(inputs)
    for flag, path in outputs.items():
        if path is None:
            continue
        if path in ("", "-"):
            raise UsageError(f"{flag} needs the name of a file")
        check_writable(path)
        for owner, other in claimed.items():
            if _is_same_file(path, other):
                raise UsageError(f"{flag} {path} would overwrite {owner}; choose another name")
        claimed[f"the file from {flag}"] = path


def check_output(arguments: Namespace) -> str | None:
    """Return the checked path of ``--output``, or None for standard output."""
    path: str | None = None if arguments.output == "-" else arguments.output
    check_outputs({"--output": path}, {"the data": arguments.file, "the model": arguments.model})
    return path


def _is_same_file(path: str, other: str) -> bool:
    try:
        known = os.fstat(sys.stdin.fileno()) if other == "-" else os.stat(other)
        return os.path.isfile(path) and os.path.samestat(os.stat(path), known)
    except OSError:
        return os.path.realpath(path) == os.path.realpath(other)


def with_copies(results: pd.DataFrame, table: Table, kept: Sequence[str]) -> pd.DataFrame:
    """Put each row's number, and the `kept` columns as they are written, before its results."""
    copies = {
        f"{name} (input)" if name in ("row", *results) else name: table.as_written(name)
        for name in kept
    }
    return pd.DataFrame({"row": table.index, **copies, **results}, table.index)


def write_csv(frame: pd.DataFrame, path: str | None) -> None:
    """Write a frame as UTF-8 CSV to a file, or else to standard output, without its index."""
    frame = frame.copy(deep=False)
    for name in frame.columns:
        if frame[name].dtype.kind not in "iufb":
            frame[name] = frame[name].map(as_plain_text, na_action="ignore")
    header = [as_plain_text(name) for name in frame.columns]
    text = frame.to_csv(index=False, header=header, lineterminator="\n")
    if path is not None:
        write_text(path, text)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    # In pieces, because one huge write to a pipe that closes is cut short without an error.
    for start in range(0, len(text), io.DEFAULT_BUFFER_SIZE):
        sys.stdout.write(text[start : start + io.DEFAULT_BUFFER_SIZE])


def as_plain_text(value: object) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    text = str(value).replace("\r\n", "\n").replace("\r", "\n")
    return text if _NUMBER.fullmatch(text) else _FORMULA_START.sub("'", text)
