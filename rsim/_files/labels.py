"""What sets a row apart from the data, besides its arithmetic: its words and its empty cells."""

from __future__ import annotations

import re
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
import pandas as pd

from rsim._files.figures import Rows
from rsim._typing import Mask

_SUM = (
    r"(?:grand |sub-? ?)?tota(?:ls?|le|al|lt|ux)|sous-total|sum(?:me|ma|a)?|somm[ae]|soma"
    r"|(?:zwischen|gesamt)summe|(?:ins)?gesamt|(?:gesamt|teil)?ergebnis|razem|celkem|összesen"
    r"|toplam|yhteensä|i alt|jumlah|итого?|всего|σύνολο|合計|合计|总计|總計|総計|小計|小计|합계"
)
_OTHER = (
    r"all|overall|average|avg|mean|median|min(?:imum)?|max(?:imum)?|count|std(?:ev)?"
    r"|mittelwert|durchschnitt|moyenne|promedio|m[eé]dia|gemiddelde|среднее|平均|ø"
    r"|anzahl|übertrag|cumulative|(?:carried|brought) forward"
)
_SUMMARY_WORD = re.compile(rf"\b(?:{_SUM}|{_OTHER})\b", re.IGNORECASE)
_TOTAL = re.compile(rf"(?:{_SUM}):?", re.IGNORECASE)
# A column of more labels than this names its rows, and groups none.
_MAX_GROUPS = 1_000


class Standing(IntEnum):
    """How far a row stands out. Words only lower the proof asked of its arithmetic."""

    PLAIN = 0
    ODD = 1  # It has a label of its own, or lacks a cell that most rows have.
    NAMED = 2  # It has a word such as "total".


class Labels:
    """The text in a table.

    Parameters
    ----------
    texts : sequence of Series
        For each column that has any, its text, with gaps in place of numbers and blanks.
    blanks : sequence of ndarray of bool
        For each column, the rows without the kind of value that it holds.
    """

    def __init__(self, texts: Sequence[pd.Series], blanks: Sequence[Mask]) -> None:
        n_rows = len(blanks[0])
        self.odd = np.zeros(n_rows, bool)
        self.lacks_what_all_have = np.zeros(n_rows, bool)
        for blank in blanks:
            self.odd |= blank & (2 * blank.sum() <= n_rows)
            self.lacks_what_all_have |= blank & (blank.sum() == 1)

        self.groupings: list[Rows] = []
        self.called_total = np.zeros(n_rows, bool)
        self._named: list[Rows] = []
        for text in texts:
            codes, distinct = pd.factorize(text)
            # The last slot serves code -1, which marks a cell without text.
            counts = np.append(np.bincount(codes[codes >= 0], minlength=len(distinct)), 0)
            alone = counts[codes] == 1
            if 2 * alone.sum() <= n_rows:
                self.odd |= alone
                if len(distinct) <= _MAX_GROUPS:
                    self.groupings.append(codes)
            # Among a great many labels, only those at the ends are worth the search.
            ends = {*codes[:_MAX_GROUPS], *codes[-_MAX_GROUPS:]} - {-1}
            for code in ends if len(distinct) > 100 * _MAX_GROUPS else range(len(distinct)):
                if _SUMMARY_WORD.search(label := str(distinct[code]).strip()):
                    self._named.append(rows := np.flatnonzero(codes == code))
                    self.called_total[rows] |= len(rows) == 1 and bool(_TOTAL.fullmatch(label))

    def standing(self) -> Rows:
        """Return each row's `Standing`."""
        standing = self.odd.astype(np.intp)
        for rows in self._named:
            standing[rows] = Standing.NAMED
        return standing

    def forget_levels(self, totals: Mask) -> bool:
        """Discount words that mostly label data, as "Average" may; say if a total had one."""
        levels = [rows for rows in self._named if 2 * totals[rows].sum() < len(rows)]
        self._named = [rows for rows in self._named if 2 * totals[rows].sum() >= len(rows)]
        return any(totals[rows].any() for rows in levels)
