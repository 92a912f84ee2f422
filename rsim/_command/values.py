"""From the text of an option to its value."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable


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
