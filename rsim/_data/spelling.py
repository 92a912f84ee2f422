"""Finding a fitted level again, when another library or a file has changed its form."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import repeat

import numpy as np

from rsim._data.block import UNSEEN
from rsim._data.columns import Level, parse

# What libraries add to a label or not: the ".0" in the band (17.0, 30.0], and a date's midnight.
_PADDING = re.compile(r"(?<=\d)\.0(?=, -?[\di].*[\])]$|[\])]$)|(?<=-\d\d) 00:00:00$")
_MAY_BE_PADDED = re.compile(r"([\])]|-\d\d|:00)$")

# Readers of CSV turn these words into Booleans, which are the numbers 0 and 1 here.
_TRUTHS = {"false": 0.0, "true": 1.0}

# Whole numbers that a reader keeps exact, though a float would round them.
_WHOLE = re.compile(r"[-+]?\d{1,40}")

# Single precision holds no fraction from here on.
_LARGEST_FRACTION = 2.0**23


class Levels(dict[str, int]):
    """The place of each fitted level of a factor, by its spelling."""

    def find(self, levels: Sequence[Level]) -> list[int]:
        """Give the place of each level, or `UNSEEN`.

        Text is found by its spelling. A number is also found by its value, if just one fitted
        level has that value: a reader may have made 7 of "007", but the text "7" is another code.
        """
        found = list(map(self.get, map(str, levels), repeat(UNSEEN)))
        for k, level in enumerate(levels) if UNSEEN in found else ():
            if found[k] == UNSEEN and (not isinstance(level, str) or _MAY_BE_PADDED.search(level)):
                form = _PADDING.sub("", level) if isinstance(level, str) else level
                found[k] = self._by_form.get(form, UNSEEN)
        return found

    @cached_property
    def _by_form(self) -> dict[Level, int]:
        places: dict[Level, int] = {}
        for spelling, place in self.items():
            for form in _forms(spelling):
                places[form] = place if places.get(form, place) == place else UNSEEN
        return places


def _forms(spelling: str) -> Iterator[Level]:
    """What a fitted level may have become."""
    yield _PADDING.sub("", spelling)
    if _WHOLE.fullmatch(spelling):
        yield int(spelling)
    elif (number := _TRUTHS.get(spelling.lower(), parse(spelling))) is not None:
        yield number
        if abs(number) < _LARGEST_FRACTION:
            single = np.float32(number)
            # Either side may have been stored in single precision, which makes 0.100000001 of 0.1.
            yield float(str(single)) if float(single) == number else float(single)
