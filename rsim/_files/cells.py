"""Deciding what a column of cells holds, and converting it."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Collection, MutableMapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rsim._data.columns import LONG_INTEGER
from rsim._data.dates import DATE_ORDERS, is_date, is_period
from rsim._files.distinct import Distinct
from rsim._files.layout import fold
from rsim._files.money import MAX_NUMBERED_LABELS
from rsim._files.numerals import Decimals
from rsim._files.options import ReadOptions
from rsim._files.quantities import Quantities, may_be_grouped, plain_numbers
from rsim._files.times import dates_of, durations_in_days, is_duration
from rsim._files.words import MISSING, na_as_code, names_regions
from rsim._warnings import warn

Kind = Literal["auto", "number", "date", "category", "text"]

_BOOLEANS = {"true": True, "false": False}
# Enough cells to tell a column of words, without parsing all of it.
_PROBE_ROWS = 200
# Beyond this share of the rows, cells that are no numbers are more than slips.
_STRAY_SHARE = 0.05


@dataclass(frozen=True)
class Context:
    """What the rest of the file says about a column.

    Attributes
    ----------
    options : ReadOptions
    decimals : Decimals
        What is known about the decimal mark.
    locate : callable
        Describes a position in the column, for messages.
    is_gap : callable
        Tells whether a word that could be a value, such as NA among countries, marks a gap.
    usual_order : callable
        Gives the order of day and month in the file's other dates, or else in the fitted file.
    conventions : mapping
        Receives, by column, an order of dates or a decimal mark that a shorter file may not show.
    """

    options: ReadOptions
    decimals: Decimals
    locate: Callable[[int], str]
    is_gap: Callable[[str], bool]
    usual_order: Callable[[], str | None]
    conventions: MutableMapping[str, str]


def convert(cells: pd.Series, kind: Kind, context: Context) -> pd.Series:
    """Convert a column of cells to numbers, dates, truth values or text.

    Parameters
    ----------
    cells : Series
        Named for its column. It holds text, and numbers where the format stores them as such.
    kind : {"auto", "number", "date", "category", "text"}
        What is wanted. "auto" gives numbers or dates if most cells are, and then all must be.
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
    if kind == "date":
        return _dates(column, context)
    if (truth := _truth_values(column)) is not None:
        return truth.astype(float) if kind == "number" else truth
    converted = _numbers_or_text(column, kind, context)
    return _as_codes(column, converted) if kind == "category" else converted


def numbers_if_any(cells: pd.Series, decimals: Decimals) -> NDArray[np.float64] | None:
    """Give the finite numbers in a column that is mostly numbers, and NaN for its other cells."""
    if cells.dtype.kind not in "iuf":
        if cells.dtype == "category" or cells.dtype.kind == "M":
            return None
        probe = Distinct(cells.dropna().iloc[:: 1 + len(cells) // _PROBE_ROWS])
        if (
            probe.mostly(is_date)
            or _truth_values(probe) is not None
            or not Quantities(probe).are_most()
        ):
            return None
        column = Distinct(cells)
        plain = plain_numbers(column) if decimals.likely == "." else None
        cells = Quantities(column).roughly(decimals) if plain is None else plain
    numbers = cells.to_numpy(dtype=float, na_value=np.nan)
    finite = np.isfinite(numbers)
    return np.where(finite, numbers, np.nan) if finite.any() else None


def _numbers_or_text(column: Distinct, kind: Kind, context: Context) -> pd.Series:
    decimals, name = context.decimals, fold(str(column.name))
    fitted_mark = context.options.conventions.get(name)
    if decimals.likely == "." and not column.has_dash() and not fitted_mark:
        plain = plain_numbers(column)
        if plain is not None and not may_be_grouped(plain):
            return plain
    # Before the numbers, since 28NOV2023 would pass for 28 of some unit.
    if kind != "category" and (times := _times(column, kind, context)) is not None:
        return times

    quantities = Quantities(column, letters=kind != "category", wanted=kind == "number")
    if kind == "category" and not quantities.are_all_bare():
        return _levels(column, context, named=True)
    if kind == "auto" and not quantities.are_most():
        _note_near_twins(column)
        return _levels(column, context)
    is_open = decimals.given is None and decimals.likely == "."
    if is_open and (mark := quantities.mark_by_size(fitted_mark)):
        decimals = Decimals(given=mark)
        context.conventions[name] = mark
    # Among codes, a dash is never the code 0.
    is_gap = context.is_gap if kind != "category" else lambda _: True
    numbers, bad, problem = quantities.exactly(decimals, is_gap)
    if bad and kind == "auto" and context.options.missing == "keep" and _are_labels(column, bad):
        warn(f"{column.cite(min(bad))}, {problem}, so each value of the column is a level")
        return _levels(column, context)
    _refuse_strays(column, bad, problem, context, may_be_text=kind == "auto")
    return numbers


def _are_labels(column: Distinct, bad: Collection[int]) -> bool:
    """Whether numbers among which stand other cells are codes, such as 1, 2 and 3+."""
    if column.n_rows(bad) <= _STRAY_SHARE * len(column.codes):
        return False
    return len(column.present) <= MAX_NUMBERED_LABELS or len(bad) > MAX_NUMBERED_LABELS


def _refuse_strays(
    column: Distinct, bad: Collection[int], problem: str, context: Context, may_be_text: bool
) -> None:
    """Refuse the cells that could not be read; or if gaps are kept, say that they are gaps."""
    if not bad:
        return
    n_bad = column.n_rows(bad)
    fault = f"{column.cite(min(bad))}, {problem}" + f" ({n_bad} bad cells in all)" * (n_bad > 1)
    if context.options.missing == "keep" and 2 * n_bad <= max(2, column.n_rows(column.present)):
        warn(f"{fault}; read as missing")
        return
    otherwise = ", or name the column in `categorical` or `exclude`" * may_be_text
    raise ValueError(f"{fault}; correct or empty the cell{otherwise}")


def _times(column: Distinct, kind: Kind, context: Context) -> pd.Series | None:
    """Convert a column of dates, periods or durations, and pass over any other."""
    if column.mostly(is_date):
        if kind == "number":
            raise ValueError(f"{column.cite(min(column.present))}, a date, where a number must be")
        return _dates(column, context)
    are_periods = kind == "auto" and column.mostly(is_period)
    if not (are_periods or column.mostly(is_duration)):
        return None
    if kind == "auto" and len(column.present) <= MAX_NUMBERED_LABELS:
        warn(
            f"{column.cite(min(column.present))}, a {'period' if are_periods else 'time'}, and "
            "being few, each counts as a level; turn them into numbers for a trend, or name the "
            "column in `categorical`"
        )
        return _levels(column, context)
    if are_periods:
        return _dates(column, context)
    days = durations_in_days(column)
    bad = column.present.keys() - days.keys()
    _refuse_strays(column, bad, "which is not a duration", context, may_be_text=kind == "auto")
    warn(f"read the times in column {column.name!r} as numbers, in days")
    return column.spread(days, float)


def _dates(column: Distinct, context: Context) -> pd.Series:
    times, order = dates_of(column, context.options.date_order, context.usual_order)
    bad = column.present.keys() & set(column.codes[times.isna()].tolist())
    problem = "which is not a date" + (f" with the {DATE_ORDERS[order]}" if order else "")
    _refuse_strays(column, bad, problem, context, may_be_text=not context.options.predicting)
    if order is not None:
        context.conventions[fold(str(column.name))] = order
    return pd.Series(times, column.index, name=column.name)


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
        warn(f"{cited}, read as missing; spell it otherwise if it is a level")
        return column.text(MISSING)
    warn(f"{cited}, read as a level; empty the cell if it is missing")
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
            warn(f"{column.cite(code)} and {twin!r} earlier, which count as different levels")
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
        warn(
            f"{column.cite(second)} and {str(column.values[first])!r} earlier, which count as the "
            "same level; if they are not, put a letter before each code"
        )
    return converted
