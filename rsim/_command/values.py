"""From the text of an option to its value."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable

_DELIMITER_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "pipe": "|",
    "space": " ",
}


def _number_below(limit: float, description: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not 0 < number < limit:
            raise argparse.ArgumentTypeError(f"{text!r} is not {description}")
        return number

    return convert


positive = _number_below(math.inf, "a positive number")
share = _number_below(1, "a number between 0 and 1")


def at_least(least: int) -> Callable[[str], int]:
    """Make the converter for whole numbers from `least` on."""

    def convert(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return convert


def or_word(word: str, convert: Callable[[str], object]) -> Callable[[str], object]:
    """Let a converter also take one word."""
    return lambda text: word if text.lower() == word else convert(text)


def bandwidths(text: str) -> float | list[float]:
    """Read one bandwidth, or several candidates."""
    candidates = [positive(part) for part in text.split(",")]
    return candidates if len(candidates) > 1 else candidates[0]


def delimiter(text: str) -> str:
    """Read a character, or its name."""
    mark = _DELIMITER_NAMES.get(text.lower(), text)
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n':
        raise argparse.ArgumentTypeError(
            f"{text!r} is not one ASCII character, or comma, semicolon, tab, pipe or space"
        )
    return mark


def decimal(text: str) -> str:
    """Read a decimal mark, or its name."""
    mark = {"point": ".", "comma": ","}.get(text.lower(), text)
    if mark not in (".", ","):
        raise argparse.ArgumentTypeError(f"{text!r} is neither point nor comma")
    return mark
