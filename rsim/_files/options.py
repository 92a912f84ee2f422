"""What the user can say about a file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """Settings that overrule detection. `rsim.read_table` describes the first seven.

    Attributes
    ----------
    missing : {"raise", "drop", "keep"}
        What will become of gaps. "drop" settles the words that might be one. Under "keep", a cell
        that cannot be read is a gap too.
    predicting : bool
        Whether the rows are new cases to predict.
    conventions : mapping
        The fitted file's `Table.conventions`.
    stored_durations : bool
        Whether Parquet's durations stay in their stored unit, as version 0.1 fitted them.
    """

    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    keep_totals: bool = False
    missing: str = "raise"
    predicting: bool = False
    conventions: Mapping[str, str] = field(default_factory=dict)
    stored_durations: bool = False


def as_delimiter(text: str) -> str:
    """Read a delimiter, given as a character or by its name."""
    mark = _DELIMITERS.get(str(text).lower(), str(text))
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n':
        raise ValueError(
            "the delimiter must be one ASCII character, or comma, semicolon, tab, pipe or space, "
            f"not {text!r}"
        )
    return mark


def as_decimal(text: str) -> str:
    """Read a decimal mark, given as a character or by its name."""
    mark = {"point": ".", "comma": ","}.get(str(text).lower(), text)
    if mark not in (".", ","):
        raise ValueError(f"the decimal mark must be point or comma, not {text!r}")
    return mark
