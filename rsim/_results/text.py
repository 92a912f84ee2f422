"""Numbers and users' names as text of a known width."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterator

WIDTH = 80
# Smaller p-values say more about the approximation behind them than about the data.
LEAST_P = 0.001


def plain(value: object) -> str:
    """The value on one line, with control and other invisible characters spelt out."""
    text = unicodedata.normalize("NFC", str(value))
    return "".join(
        c if c.isprintable() else " " if unicodedata.category(c) == "Zs" else ascii(c)[1:-1]
        for c in text
    )


def width(text: str) -> int:
    """The columns that the text takes on a terminal."""
    return len(text) if text.isascii() else sum(map(_character_width, text))


def pad(text: str, columns: int) -> str:
    """The text, then spaces up to this width."""
    return text + " " * (columns - width(text))


def shorten(text: str, columns: int) -> str:
    """The text within this width. The middle goes, since a dummy's level is at the end."""
    if width(text) <= columns:
        return text
    tail = next(_pieces(text[::-1], (columns - 3) // 2))[::-1]
    return f"{next(_pieces(text, columns - 3 - width(tail)))}...{tail}"


def wrap(text: str, first: str = "", rest: str = "") -> list[str]:
    """Lines of at most `WIDTH` columns, broken at spaces if possible, after these indents."""
    room, lines = WIDTH - max(len(first), len(rest)), list[str]()
    for word in text.split():
        for piece in _pieces(word, room):
            if lines and width(lines[-1]) + 1 + width(piece) <= room:
                lines[-1] += f" {piece}"
            else:
                lines.append(piece)
    return [(rest if i else first) + line for i, line in enumerate(lines)]


def figure(value: float, digits: int = 4, zeros: bool = False) -> str:
    """A number to so many digits, or in whole units where that is no longer than an exponent.

    With `zeros`, trailing zeros stay, so that a column of numbers lines up.
    """
    if math.isnan(value):
        return "-"
    if 10**digits - 0.5 <= abs(value) < 1e8:
        return f"{value:.0f}"
    text = f"{value:z{'#' * zeros}.{digits}g}".removesuffix(".")
    return f"{value:.2e}" if "e" in text else text


def probability(p: float) -> str:
    """A p-value, or a dash where there is no test."""
    if math.isnan(p):
        return "-"
    return f"<{LEAST_P}" if p < LEAST_P else f"{p:.3f}"


def percent(share: float) -> str:
    """A share, which is rounded neither to nothing nor to everything."""
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 else f"{share:.1%}"


def _character_width(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def _pieces(text: str, columns: int) -> Iterator[str]:
    start = used = 0
    for i, character in enumerate(text):
        if used + (step := _character_width(character)) > columns:
            yield text[start:i]
            start, used = i, 0
        used += step
    yield text[start:]
