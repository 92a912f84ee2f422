"""A column as its distinct values, so that each is read only once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rsim._data.dates import are_dates
from rsim._files.words import DASHES, clean, is_missing_number


class Distinct:
    """The different cells of a column, numbered in order of appearance.

    Attributes
    ----------
    name : str
    index : Index
    codes : ndarray of int
        Each row's number, or -1 if its cell is empty.
    values, counts : list
        Each value, with text cleaned, and the rows that have it.
    present : dict
        By number, the values that are not a word for a gap.
    """

    def __init__(self, cells: pd.Series, locate: Callable[[int], str] = str) -> None:
        self.name, self.index, self._locate = cells.name, cells.index, locate
        self.codes, distinct = pd.factorize(cells)
        self._raw = distinct.tolist()
        self.values = [clean(v) if isinstance(v, str) else v for v in self._raw]
        self.counts = np.bincount(self.codes[self.codes >= 0]).tolist()
        self.present = {
            code: value
            for code, value in enumerate(self.values)
            if not (isinstance(value, str) and is_missing_number(value))
        }

    def spread(self, by_code: Mapping[int, Any], dtype: Any) -> pd.Series:
        """Give each row the entry for its value, or a gap if there is none."""
        # The last slot serves code -1, which marks an empty cell.
        lookup = np.full(len(self.values) + 1, np.nan, dtype=float if dtype is float else object)
        lookup[list(by_code)] = list(by_code.values())
        return pd.Series(lookup[self.codes], self.index, dtype, self.name)

    def text(self, gaps: Container[str]) -> pd.Series:
        """Spell out the cells, except those among `gaps`."""
        labels = map(spelled, self.values)
        return self.spread({k: v for k, v in enumerate(labels) if v not in gaps}, object)

    def n_rows(self, codes: Iterable[int]) -> int:
        """Count the rows that have any of some values."""
        return sum(self.counts[code] for code in codes)

    def has_dash(self) -> bool:
        """Whether any cell is a bare dash."""
        return not DASHES.isdisjoint(self.values)

    def is_padded(self, code: int) -> bool:
        """Whether a text ends in blanks, with which the accounting format aligns its dash."""
        return bool(self._raw[code].endswith(" "))

    def cite(self, code: int) -> str:
        """Say where a value first occurs."""
        value = str(self.values[code])
        shown = value if len(value) <= 40 else value[:37] + "..."
        place = self._locate(int(np.argmax(self.codes == code)))
        return f"column {self.name!r} has {shown!r} in {place}"

    def commonest(self, by_code: Mapping[int, str]) -> str:
        """Return the entry that most rows have, or an empty one if there is none."""
        votes: Counter[str] = Counter()
        for code, choice in by_code.items():
            votes[choice] += self.counts[code]
        return votes.most_common(1)[0][0] if votes else ""

    def mostly(self, test: Callable[[str], bool]) -> bool:
        """Whether most of the values that are no gaps pass a test, judged by a few of them."""
        return are_dates([str(value) for value in self.present.values()], test)


def spelled(value: object) -> str:
    """Write a cell as text, and a whole number without a point."""
    return value if isinstance(value, str) else str(value).removesuffix(".0")
