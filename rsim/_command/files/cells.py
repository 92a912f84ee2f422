"""Deciding what a column of cells holds, and converting it."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from rsim._command.files.numerals import Numeral, parse_numeral
from rsim._command.files.options import note

Kind = Literal["auto", "number", "category", "text"]

_MISSING = frozenset(
    {"", ".", "?", "NA", "N/A", "n/a", "na", "n.a.", "N.A.", "<NA>", "NaN", "nan", "NaT", "\\N"}
    | {"NULL", "null", "(null)", "missing", "Missing", "MISSING"}
    | {"#N/A", "#NV", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"}
)
# Among numbers these are gaps too, but among words "None" or "-" can be a level.
_MISSING_NUMBER = frozenset(
    {spelling.casefold() for spelling in _MISSING}
    | {"none", "nil", "unknown", "-nan", "n.d.", "k.a.", "..", "...", "-", "--", "---"}
    | {"\N{EN DASH}", "\N{EM DASH}"}
)
_BOOLEANS = {"true": True, "false": False}
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])(\d\d?|\w{3})\3\d\d(\d\d)?)([ T].*)?")
_NOT_PLAIN = re.compile(r"[^-+.0-9eE]")
# Marks of no width are removed, and no-break or thin spaces become ordinary ones.
_INVISIBLE = {
    **dict.fromkeys([0x200B, 0x200E, 0x200F, 0xFEFF], ""),
    **dict.fromkeys([0x00A0, 0x2007, 0x2009, 0x202F], " "),
}
# Up to this many different values such as "2A" or "3rd" are labels. More are measurements.
_MAX_NUMBERED_LABELS = 12
# From here on, different whole numbers can round to one float.
_EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class Decimals:
    """What a file says about its decimal mark.

    Attributes
    ----------
    given : str, optional
        The user's choice, which is final.
    seen : str, optional
        The mark that prevails in the file's first rows.
    usual : str, optional
        The mark to assume in this kind of file when nothing else tells.
    """

    given: str | None = None
    seen: str | None = None
    usual: str | None = None

    @property
    def likely(self) -> str | None:
        """The best guess for a column that has not been looked at."""
        return self.given or self.seen or self.usual


def clean(text: str) -> str:
    """Remove what nobody can see: outer blanks, and how spaces and accents are stored."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def is_missing_number(text: str) -> bool:
    """Whether a stripped cell is one of the ways to say that there is no number."""
    return text.casefold() in _MISSING_NUMBER


def convert(
    cells: pd.Series, kind: Kind, decimals: Decimals, locate: Callable[[int], str]
) -> pd.Series:
    """Convert a column of cells to numbers, truth values or text.

    Parameters
    ----------
    cells : Series
        Named for its column. It holds text, and numbers where the format stores them as such.
    kind : {"auto", "number", "category", "text"}
        What is wanted. "auto" gives numbers if most cells are numbers, and then all must be.
        "category" gives numbers only if all cells are. "text" keeps words such as NA.
    decimals : Decimals
        What is known about the decimal mark.
    locate : callable
        Describes a position in `cells`, for messages.

    Returns
    -------
    Series
        With the index and the name of `cells`.
    """
    column = _Column(cells, locate)
    if kind == "text":
        return column.text(gaps={""})
    if (truth := column.truth_values()) is not None:
        return truth.astype(float) if kind == "number" else truth
    converted = _numbers_or_text(column, kind, decimals)
    return column.as_codes(converted) if kind == "category" else converted


def _numbers_or_text(column: _Column, kind: Kind, decimals: Decimals) -> pd.Series:
    if decimals.likely == "." and (plain := column.plain_numbers()) is not None:
        return plain

    numerals = {
        code: parse_numeral(value) if isinstance(value, str) else Numeral(value, value)
        for code, value in column.present.items()
    }
    if kind == "category" and not all(n and not n.unit for n in numerals.values()):
        return column.text()
    if kind == "auto" and not column.is_numeric(numerals):
        column.refuse_dates()
        column.note_near_twins()
        return column.text()
    return column.numbers(numerals, decimals, may_be_text=kind == "auto")


class _Column:
    """A column as its distinct values, in order of appearance, so that each is read only once."""

    def __init__(self, cells: pd.Series, locate: Callable[[int], str]) -> None:
        self.cells, self.locate = cells, locate
        self.codes, distinct = pd.factorize(cells)
        self.values = [clean(v) if isinstance(v, str) else v for v in distinct.tolist()]
        self.counts = np.bincount(self.codes[self.codes >= 0]).tolist()
        self.present = {
            code: value
            for code, value in enumerate(self.values)
            if not (isinstance(value, str) and is_missing_number(value))
        }

    def spread(self, by_code: dict[int, Any], dtype: Any) -> pd.Series:
        """Give each row the entry for its value, or a gap if there is none."""
        # The last slot serves code -1, which marks an empty cell.
        lookup = np.full(len(self.values) + 1, np.nan, dtype=float if dtype is float else object)
        lookup[list(by_code)] = list(by_code.values())
        return pd.Series(lookup[self.codes], self.cells.index, dtype, self.cells.name)

    def cite(self, code: int) -> str:
        """Say where a value first occurs."""
        value = str(self.values[code])
        shown = value if len(value) <= 40 else value[:37] + "..."
        place = self.locate(int(np.argmax(self.codes == code)))
        return f"column {self.cells.name!r} has {shown!r} in {place}"

    def text(self, gaps: Container[str] = _MISSING) -> pd.Series:
        labels = (v if isinstance(v, str) else str(v).removesuffix(".0") for v in self.values)
        return self.spread({k: v for k, v in enumerate(labels) if v not in gaps}, object)

    def truth_values(self) -> pd.Series | None:
        truth = {}
        for code, value in self.present.items():
            if (word := str(value).lower()) not in _BOOLEANS:
                return None
            truth[code] = _BOOLEANS[word]
        return self.spread(truth, "boolean") if truth else None

    def plain_numbers(self) -> pd.Series | None:
        """Take the short way for ordinary numbers with a few gaps spelled out."""
        if not self.present or _NOT_PLAIN.search("".join(map(str, self.present.values()))):
            return None
        try:
            return self.spread({k: float(v) for k, v in self.present.items()}, float)
        except ValueError:
            return None

    def is_numeric(self, numerals: dict[int, Numeral | None]) -> bool:
        """Whether at least half of the cells that are not gaps are numbers."""
        found = {code: numeral for code, numeral in numerals.items() if numeral}
        with_unit = [code for code, numeral in found.items() if numeral.unit not in ("", "%")]
        if len(with_unit) <= _MAX_NUMBERED_LABELS:
            units = {found[code].unit for code in with_unit}
            if len(units) > 1 or not all(" " in self.values[code] for code in with_unit):
                found = {code: found[code] for code in found.keys() - with_unit}
        if not numerals:
            return all(value in _MISSING for value in self.values)
        return 2 * sum(self.counts[k] for k in found) >= sum(self.counts[k] for k in numerals)

    def refuse_dates(self) -> None:
        dates = [code for code, value in self.present.items() if _DATE.fullmatch(str(value))]
        if 2 * len(dates) > len(self.present):
            raise ValueError(
                f"{self.cite(dates[0])}, a date; turn the dates into numbers, "
                "or name the column in --exclude or --categorical"
            )

    def note_near_twins(self) -> None:
        """Warn of levels such as "Male" and "male". They are not merged: "a" may not be "A"."""
        first_spelling: dict[str, str] = {}
        for code, value in self.present.items():
            key = unicodedata.normalize("NFKC", str(value)).casefold().rstrip(".")
            if (twin := first_spelling.setdefault(key, value)) != value:
                note(f"{self.cite(code)} and {twin!r} earlier, which count as different levels")
                return

    def as_codes(self, converted: pd.Series) -> pd.Series:
        """Guard against different codes that became the same number."""
        if converted.dtype != float:
            return converted
        by_code = converted.groupby(self.codes).first().dropna()
        # Cells that differ only in their blanks are one spelling.
        by_code = by_code[~by_code.index.map(lambda code: str(self.values[code])).duplicated()]
        twins = by_code[by_code.duplicated(keep=False)]
        if (twins.abs() >= _EXACT_INTEGERS).any():
            return self.text()
        if len(twins):
            first, second = twins.index[twins == twins.iloc[0]][:2]
            note(
                f"{self.cite(second)} and {str(self.values[first])!r} earlier, which count as the "
                "same level; if they are not, put a letter before each code"
            )
        return converted

    def numbers(
        self, numerals: dict[int, Numeral | None], decimals: Decimals, may_be_text: bool
    ) -> pd.Series:
        found = {code: numeral for code, numeral in numerals.items() if numeral}
        mark = decimals.given or self.decimal_mark(found, decimals)
        unit = self.commonest({code: numeral.unit for code, numeral in found.items()})
        currency = self.commonest({k: n.currency for k, n in found.items() if n.currency})
        values = {
            code: value
            for code, numeral in found.items()
            if numeral.unit == unit
            and numeral.currency in ("", currency)
            and (value := numeral.value(mark)) is not None
        }
        if bad := sorted(numerals.keys() - values.keys()):
            problem = _problem(numerals[bad[0]], mark, unit or currency)
            n_bad = sum(self.counts[code] for code in bad)
            raise ValueError(
                f"{self.cite(bad[0])}, {problem}"
                + (f" ({n_bad} bad cells in all)" if n_bad > 1 else "")
                + "; correct or empty the cell"
                + (", or name the column in --categorical or --exclude" if may_be_text else "")
            )
        if unit not in ("", "%"):
            note(f"read column {self.cells.name!r} as numbers, without the unit {unit!r}")
        return self.spread(values, float) / (100 if unit == "%" else 1)

    def commonest(self, by_code: dict[int, str]) -> str:
        votes: Counter[str] = Counter()
        for code, choice in by_code.items():
            votes[choice] += self.counts[code]
        return votes.most_common(1)[0][0] if votes else ""

    def decimal_mark(self, found: dict[int, Numeral], decimals: Decimals) -> str:
        """Choose by the column's own cells, then by the rest of the file, then by custom."""
        proofs = {code: mark for code, numeral in found.items() if (mark := numeral.mark)}
        doubtful = [code for code, numeral in found.items() if numeral.ambiguous]
        # One "1,23" among many a "1,234" is a typing error, and must not rescale them all.
        if len(proofs) >= len(doubtful) or (len(proofs) > 1 and decimals.seen is None):
            return self.commonest(proofs) or "."
        if decimals.seen:
            return decimals.seen
        example = found[doubtful[0]]
        if decimals.usual is None:
            raise ValueError(
                f"{self.cite(doubtful[0])}, which may be {example.with_point:g} "
                f"(--decimal point) or {example.with_comma:g} (--decimal comma); say which"
            )
        if "," in self.values[doubtful[0]]:
            note(
                f"{self.cite(doubtful[0])}, read as {example.with_point:g}; "
                "use --decimal comma if that is wrong"
            )
        return decimals.usual


def _problem(numeral: Numeral | None, mark: str, unit: str) -> str:
    if numeral is None:
        return "which is not a number"
    if numeral.value(mark) is None:
        return f"which is not a number with {mark!r} as the decimal mark (see --decimal)"
    return f"but its other cells are in {unit}" if unit else "which is not a plain number"
