"""A model as a JSON file. docs/model-format.md defines the format."""

from __future__ import annotations

import os
from typing import Any

from rsim._atomic import write_text
from rsim._codecs.cursor import Cursor, FieldError
from rsim._results.saving.envelope import VERSION, seal, unseal
from rsim._results.saving.schema import MODEL, Parts

__all__ = ["Parts", "read_model", "write_model"]


def write_model(path: str | os.PathLike[str], parts: Parts) -> None:
    """Write a model's parts, or raise and leave the file as it was."""
    content = MODEL.write(parts)
    try:
        _read(content, VERSION)  # a file that would not load must fail now, not in a year
    except FieldError as error:
        raise ValueError(
            f"this model cannot be saved: {error}. The fit is degenerate; see its warnings."
        ) from None
    write_text(path, seal(content))


def read_model(path: str | os.PathLike[str]) -> Parts:
    """The parts that `write_model` was given, or a ValueError that says what the file is."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        content, version = unseal(file, name)
    try:
        return _read(content, version)
    except FieldError as error:
        raise ValueError(
            f"{name} was edited, or written by another program: {error}. Save the model again."
        ) from None


def _read(content: dict[str, Any], version: int) -> Parts:
    cursor = Cursor(content, version)
    parts: Parts = MODEL.read(cursor)
    cursor.finish()
    return parts
