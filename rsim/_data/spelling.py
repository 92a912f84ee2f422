"""Finding a fitted level again, when another library or a file has changed its form."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from rsim._data.block import UNSEEN
from rsim._data.columns import Level, parse

# What libraries add to a label or not: the ".0" in the band (17.0, 30.0], and a date's midnight.
_PADDING = re.compile(r"(?<=\d)\.0(?=, -?[\di].*[\])]$|[\])]$)|(?<=-\d\d) 00:00:00$")

# Readers of CSV turn these words into Booleans, which are the numbers 0 and 1 here.
_TRUTHS = {"false": 0.0, "true": 1.0}

# Fractions are compared in single precision, which holds none from here on.
_LARGEST_FRACTION = 2.0**23


def find_levels(levels: Sequence[Level], places: Mapping[str, int]) -> list[int]:
    """Give the place of each level among the fitted ones, or `UNSEEN`.

    Text is found by its spelling. A number is also found by its value, if just one fitted level
    has that value: a reader may have made 7 of "007", but the text "7" is another code.
    """
    found = [places.get(str(level), UNSEEN) for level in levels]
    if UNSEEN not in found:
        return found
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for spelling, place in places.items():
        alike[_form(spelling)].append(place)
        if (number := _TRUTHS.get(spelling.lower(), parse(spelling))) is not None:
            alike[_form(int(spelling) if spelling.isdecimal() else number)].append(place)
    for k, level in enumerate(levels):
        if found[k] == UNSEEN and len(matches := alike[_form(level)]) == 1:
            found[k] = matches[0]
    return found


def _form(level: Level) -> Hashable:
    if isinstance(level, str):
        return _PADDING.sub("", level)
    return float(np.float32(level)) if abs(level) < _LARGEST_FRACTION else level
