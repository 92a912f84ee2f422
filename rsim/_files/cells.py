"""Deciding what a column of cells holds, and converting it."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rsim._data.columns import LONG_INTEGER
from rsim._files.distinct import Distinct
from rsim._files.numerals import Decimals
from rsim._files.options import note
from rsim._files.quantities import Quantities, plain_numbers
from rsim._files.words import MISSING, is_date, is_period, na_as_code, names_regions

Kind = Literal["auto", "number", "category", "text"]

_BOOLEANS = {"true": True, "false": False}
# Enough cells to tell a column of words, without parsing all of it.
_PROBE_ROWS = 200


@dataclass(frozen=True)
class Context:
    """What the rest of the file says about a column.

    Attributes
    ----------
    decimals : Decimals
        What is known about the decimal mark.
    locate : callable
        Describes a position in the column, for messages.
    is_gap : callable
        Tells whether a word that could be a value, such as NA among countries, marks a gap.
    """

    decimals: Decimals
    locate: Callable[[int], str]
    is_gap: Callable[[str], bool]


def convert(cells: pd.Series, kind: Kind, context: Context) -> pd.Series:
    """Convert a column of cells to numbers, truth values or text.

    Parameters
    ----------
    cells : Series
        Named for its column. It holds text, and numbers where the format stores them as such.
    kind : {"auto", "number", "category", "text"}
        What is wanted. "auto" gives numbers if most cells are numbers, and then all must be.
        "category" gives numbers only if all cells are. "text" keeps words such as NA.
    context : Context

    Returns
    -------
    Series
        With the index and the name of `cells`.
    """
    column = Distinct(cells, context.locate)
    if kind == "text":
        return column.text(gaps={""})
    if (truth := _truth_values(column)) is not None:
        return truth.astype(float) if kind == "number" else truth
    converted = _numbers_or_text(column, kind, context)
    return _as_codes(column, converted) if kind == "category" else converted


def numbers_if_any(cells: pd.Series, decimals: Decimals) -> NDArray[np.float64] | None:
    """Give the finite numbers in a column that is mostly numbers, and NaN for its other cells."""
    if cells.dtype.kind not in "iuf":
        probe = Distinct(cells.dropna().iloc[:: 1 + len(cells) // _PROBE_ROWS])
        if cells.dtype == "category" or probe.first_of_most(is_date) is not None:
            return None
        if _truth_values(probe) is not None or not Quantities(probe).are_most():
            return None
        column = Distinct(cells)
        plain = plain_numbers(column) if decimals.likely == "." else None
        cells = Quantities(column).roughly(decimals) if plain is None else plain
    numbers = cells.to_numpy(dtype=float, na_value=np.nan)
    finite = np.isfinite(numbers)
    return np.where(finite, numbers, np.nan) if finite.any() else None


def refuse_date(column: Distinct, code: int) -> NoReturn:
    """Raise the error for a column of dates."""
    raise ValueError(
        f"{column.cite(code)}, a date; turn the dates into numbers, "
        "or name the column in --exclude or --categorical"
    )


def _numbers_or_text(column: Distinct, kind: Kind, context: Context) -> pd.Series:
    decimals = context.decimals
    if decimals.likely == "." and not column.has_dash():
        plain = plain_numbers(column)
        if plain is not None:
            return plain
    # Before the numbers, since 28NOV2023 would pass for 28 of some unit.
    if kind != "category" and (date := column.first_of_most(is_date)) is not None:
        refuse_date(column, date)

    quantities = Quantities(column, letters=kind != "category", wanted=kind == "number")
    if kind == "category" and not quantities.are_all_bare():
        return _levels(column, context, named=True)
    if kind == "auto" and (period := column.first_of_most(is_period)) is not None:
        note(
            f"{column.cite(period)}, a period, and each counts as a level; turn them into "
            "numbers for a trend, or name the column in --categorical"
        )
        return _levels(column, context)
    if kind == "auto" and not quantities.are_most():
        _note_near_twins(column)
        return _levels(column, context)
    # Among codes, a dash is never the code 0.
    is_gap = context.is_gap if kind != "category" else lambda _: True
    return quantities.exactly(decimals, is_gap, may_be_text=kind == "auto")


def _levels(column: Distinct, context: Context, named: bool = False) -> pd.Series:
    """Spell out levels. NA is one if it fits in with the others, or the column is `named`."""
    labels = [str(value) for value in column.values]
    word = na_as_code(labels)
    if word is None and named and "NA" in labels and not context.is_gap("NA"):
        word = "NA"
    if word is None:
        return column.text(MISSING)
    cited = column.cite(column.values.index(word))
    has_other_gaps = (column.codes < 0).any() or len(MISSING.intersection(column.values)) > 1
    if not has_other_gaps and not names_regions(labels) and context.is_gap(word):
        note(f"{cited}, read as missing; spell it otherwise if it is a level")
        return column.text(MISSING)
    note(f"{cited}, read as a level; empty the cell if it is missing")
    return column.text(MISSING - {word})


def _truth_values(column: Distinct) -> pd.Series | None:
    truth = {}
    for code, value in column.present.items():
        if (word := str(value).lower()) not in _BOOLEANS:
            return None
        truth[code] = _BOOLEANS[word]
    return column.spread(truth, "boolean") if truth else None


def _note_near_twins(column: Distinct) -> None:
    """Warn of levels such as "Male" and "male". They are not merged: "a" may not be "A"."""
    first_spelling: dict[str, str] = {}
    for code, value in column.present.items():
        key = unicodedata.normalize("NFKC", str(value)).casefold().rstrip(".")
        if (twin := first_spelling.setdefault(key, value)) != value:
            note(f"{column.cite(code)} and {twin!r} earlier, which count as different levels")
            return


def _as_codes(column: Distinct, converted: pd.Series) -> pd.Series:
    """Guard against codes that a float changes, or that became the same number."""
    if converted.dtype != float:
        return converted
    by_code = converted.groupby(column.codes).first().dropna()
    # Cells that differ only in their blanks are one spelling.
    by_code = by_code[~by_code.index.map(lambda code: str(column.values[code])).duplicated()]
    for code, number in by_code[by_code.abs() >= LONG_INTEGER].items():
        if (text := str(column.values[code])).lstrip("-").isdecimal() and int(text) != number:
            return column.text({str(v) for k, v in enumerate(column.values) if k not in by_code})
    twins = by_code[by_code.duplicated(keep=False)]
    if len(twins):
        first, second = twins.index[twins == twins.iloc[0]][:2]
        note(
            f"{column.cite(second)} and {str(column.values[first])!r} earlier, which count as the "
            "same level; if they are not, put a letter before each code"
        )
    return converted
