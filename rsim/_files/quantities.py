"""Reading a column's cells as numbers with one decimal mark, one currency and one unit."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from rsim._files.distinct import Distinct
from rsim._files.money import MAX_NUMBERED_LABELS, currency_word, with_symbol
from rsim._files.numerals import Decimals, Numeral, parse_numeral
from rsim._files.words import DASHES, MISSING
from rsim._warnings import warn

_NOT_PLAIN = re.compile(r"[^-+.0-9eE]")
# Amounts that are too small for a separator lie mostly between this and 999.
_LEAST_UNGROUPED = 100


def plain_numbers(column: Distinct) -> pd.Series | None:
    """Take the short way for ordinary numbers with a few gaps spelled out."""
    if not column.present or _NOT_PLAIN.search("".join(map(str, column.present.values()))):
        return None
    try:
        return column.spread({k: float(v) for k, v in column.present.items()}, float)
    except ValueError:
        return None


def may_be_grouped(numbers: pd.Series) -> bool:
    """Whether numbers may have been written as 850 and 2.548, with points between thousands."""
    sizes = numbers.abs().dropna().to_numpy()
    if not len(sizes) or not _LEAST_UNGROUPED <= sizes.max() < 1000:
        return False
    whole, parted = sizes[sizes % 1 == 0], sizes[sizes % 1 > 0]
    if not (len(whole) and len(parted)) or ((1000 * parted).round(6) % 1).any():
        return False
    return bool(np.quantile(whole, 0.75) > 2 * np.median(parted))


class Quantities:
    """The cells of a column that are not gaps, each parsed as a number if it is one.

    With `letters`, a currency may be any word. With `wanted`, the column is known to be numeric.
    """

    def __init__(self, column: Distinct, letters: bool = True, wanted: bool = False) -> None:
        self.column = column
        self.numerals = {
            code: parse_numeral(value) if isinstance(value, str) else Numeral(value, value)
            for code, value in column.present.items()
        }
        texts = {
            code: column.values[code]
            for code, numeral in self.numerals.items()
            if numeral is None or numeral.unit
        }
        n_bare = len(self.numerals) - len(texts)
        self.word = currency_word(list(texts.values()), n_bare, wanted) if letters else None
        if self.word:
            self.numerals |= {k: parse_numeral(with_symbol(v, self.word)) for k, v in texts.items()}
        self.found = {code: numeral for code, numeral in self.numerals.items() if numeral}

    def are_all_bare(self) -> bool:
        """Whether every cell is a number without a unit."""
        return all(numeral and not numeral.unit for numeral in self.numerals.values())

    def are_most(self) -> bool:
        """Whether at least half of the cells that are not gaps are numbers."""
        values = self.column.values
        if not self.numerals:
            return all(value in MISSING for value in values)
        found = set(self.found)
        units = {code: n.unit for code, n in self.found.items() if n.unit not in ("", "%")}
        measured = len(set(units.values())) == 1 and all(" " in values[code] for code in units)
        if len(units) <= MAX_NUMBERED_LABELS and not measured:
            found -= units.keys()
        return 2 * self.column.n_rows(found) >= self.column.n_rows(self.numerals)

    def roughly(self, decimals: Decimals) -> pd.Series:
        """Convert what can be, without a word."""
        proofs = {code: mark for code, numeral in self.found.items() if (mark := numeral.mark)}
        mark = decimals.given or self.column.commonest(proofs) or decimals.likely or "."
        return self.column.spread({k: n.value(mark) for k, n in self.found.items()}, float)

    def mark_by_size(self, fitted: str | None) -> str | None:
        """Return the decimal mark of a column in which 850 stands beside 2.548, and 2.5 never.

        Whatever the rest of the file does, the point there parts the thousands. `fitted` is the
        mark that the same column had in the fitted file, if it was found in this way.
        """
        column, found = self.column, self.found
        doubtful = [code for code, numeral in found.items() if numeral.ambiguous]
        if not doubtful or any(numeral.mark for numeral in found.values()):
            return None
        first, cited = found[doubtful[0]], column.cite(doubtful[0])
        if "." not in column.values[doubtful[0]]:
            return None
        bare = [abs(n.with_point or 0) for n in found.values() if not n.ambiguous]
        if fitted == "," or (bare and np.median(bare) >= _LEAST_UNGROUPED):
            reason = "as in the fit" if fitted else "since its smaller numbers have no decimals"
            warn(f"{cited}, read as {first.with_comma:g} {reason}; if not, use decimal='point'")
            return ","
        if first.currency or self.word:
            warn(f"{cited}, read as {first.with_point:g}; use decimal='comma' if that is wrong")
        return None

    def exactly(
        self, decimals: Decimals, is_gap: Callable[[str], bool]
    ) -> tuple[pd.Series, list[int], str]:
        """Convert the cells. Also list the values that fail, and say what ails the first."""
        column, found = self.column, self.found
        mark = decimals.given or self._decimal_mark(decimals)
        unit = column.commonest({code: numeral.unit for code, numeral in found.items()})
        currency = column.commonest({k: n.currency for k, n in found.items() if n.currency})
        values = {
            code: value
            for code, numeral in found.items()
            if numeral.unit == unit
            and numeral.currency in ("", currency)
            and (value := numeral.value(mark)) is not None
        }
        bad = sorted(self.numerals.keys() - values.keys())
        problem = (
            _problem(self.numerals[bad[0]], mark, unit or self.word or currency) if bad else ""
        )
        if unit not in ("", "%"):
            warn(f"read column {column.name!r} as numbers, without the unit {unit!r}")
        if self.word:
            warn(
                f"read column {column.name!r} as numbers, without the currency {self.word!r}; "
                "name it in `categorical` if it holds codes"
            )
        if 0 not in values.values():  # A file that writes 0 has no need of a dash for it.
            values |= self._dashes_for_zero(bool(currency), is_gap)
        return column.spread(values, float) / (100 if unit == "%" else 1), bad, problem

    def _dashes_for_zero(
        self, has_currency: bool, is_gap: Callable[[str], bool]
    ) -> dict[int, float]:
        """Read a bare dash as 0 among numbers that are written as accountants write them."""
        column = self.column
        dashes = [code for code, value in enumerate(column.values) if value in DASHES]
        if not dashes:
            return {}
        texts = (str(column.values[code]) for code in self.found)
        formatted = any(re.search(r"\)|%|\d[.,' ]\d{3}[.,]\d\d$", text) for text in texts)
        if not (has_currency or formatted or any(map(column.is_padded, dashes))):
            return {}
        if is_gap(column.values[dashes[0]]):
            warn(f"{column.cite(dashes[0])}, read as missing; write 0 if that is what it means")
            return {}
        warn(f"{column.cite(dashes[0])}, read as 0; empty the cell if the number is unknown")
        return dict.fromkeys(dashes, 0.0)

    def _decimal_mark(self, decimals: Decimals) -> str:
        """Choose by the column's own cells, then by the rest of the file, then by custom."""
        column, found = self.column, self.found
        proofs = {code: mark for code, numeral in found.items() if (mark := numeral.mark)}
        doubtful = [code for code, numeral in found.items() if numeral.ambiguous]
        # One "1,23" among many a "1,234" is a typing error, and must not rescale them all.
        if len(proofs) >= len(doubtful) or (len(proofs) > 1 and decimals.seen is None):
            return column.commonest(proofs) or "."
        if decimals.seen:
            return decimals.seen
        example = found[doubtful[0]]
        if decimals.usual is None:
            raise ValueError(
                f"{column.cite(doubtful[0])}, which may be {example.with_point:g} "
                f"(decimal='point') or {example.with_comma:g} (decimal='comma'); say which"
            )
        if "," in column.values[doubtful[0]]:
            warn(
                f"{column.cite(doubtful[0])}, read as {example.with_point:g}; "
                "use decimal='comma' if that is wrong"
            )
        return decimals.usual


def _problem(numeral: Numeral | None, mark: str, unit: str) -> str:
    if numeral is None:
        return "which is not a number"
    if numeral.value(mark) is None:
        return f"which is not a number with {mark!r} as the decimal mark (see `decimal`)"
    return f"but its other cells are in {unit}" if unit else "which is not a plain number"
