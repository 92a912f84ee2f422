"""Dates and times written as text, read without ever swapping day and month in silence."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rsim._warnings import warn

if TYPE_CHECKING:
    import pandas as pd

# The ways to read three numbers of which the first is not a year in full.
DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# As the months begin in English and the main languages of western Europe.
_MONTHS = (
    *("j[aä]n|ene|gen", "f[eé][bv]", "m[aä]r|mrz|mrt|maa", "a[pbv]r"),
    *("ma[yig]|mei", "jun|juin|giu", "jul|juil|lug", "aug|ago|ao[uû]"),
    *("se[pt]", "o[ckut]t", "nov", "d[eéi][czs]"),
)
_MONTH = rf"(?P<name>(?:{'|'.join(_MONTHS)})[^\W\d_]{{0,7}})\.?"
_DAY = r"(?P<d>[0-3]?\d)(?:st|nd|rd|th|er)?"
_YEAR, _FULL_YEAR = r"(?P<y>\d\d|\d{4})", r"(?P<y>(?:19|20)\d\d)"
_GAP, _WEEKDAY = r"(?:[-/., ]{0,2}| de )", r"(?:[^\W\d_]{2,10}\.?,? )?"
_DAYS = [
    re.compile(_WEEKDAY + form, re.IGNORECASE)
    for form in (
        r"(?P<y>\d{4})(?P<mark>[-/.]) ?(?P<m>\d\d?)(?P=mark) ?(?P<d>\d\d?)(?:/\d{4}-\d\d-\d\d)?",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_YEAR}",
        r"(?P<y>\d{4}) ?[年년] ?(?P<m>\d\d?) ?[月월] ?(?P<d>\d\d?) ?[日일]",
        rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}",
        rf"(?P<y>\d{{4}}){_GAP}{_MONTH}{_GAP}{_DAY}",
        rf"{_MONTH}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}",
    )
]
_PERIODS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"{_FULL_YEAR}(?:[-/M](?P<m>0[1-9]|1[0-2])|[- ]?(?:Q(?P<q>[1-4])|W(?P<w>\d\d)))",
        rf"(?:Q(?P<q>[1-4])|(?P<m>0?[1-9]|1[0-2]))[-/ ]{_FULL_YEAR}",
        rf"{_MONTH}{_GAP}{_YEAR}",
    )
]
# Only a column that is known to hold dates is read so, since this is a number too.
_DIGITS_ONLY = re.compile(rf"{_FULL_YEAR}(?P<m>\d\d)(?P<d>\d\d)")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)?(?=Z?$)")
_CLOCK = re.compile(
    r"""(?:,?\ +(?:at\ )?|[T:_]) (?P<h>\d\d?):(?P<min>[0-5]\d) (?::(?P<s>[0-5]\d(?:[.,]\d+)?))?
    \ ?(?:(?P<half>[ap])\.?m\.?)?
    \ ?(?P<zone>[a-z]{1,5})? \ ?(?:(?P<sign>[-+])(?P<zone_h>[01]\d):?(?P<zone_min>[0-5]\d)?)?
    (?P<year>\ +\d{4})?$""",
    re.VERBOSE | re.IGNORECASE,
)
# Years of two digits lie in the hundred from this one on.
_FIRST_SHORT_YEAR = 1940
_MAX_LENGTH = 80
# Enough texts to tell a column of dates, without trying all of a column of words.
_PROBE_TEXTS = 30
# Clocks that change in summer. Offsets that follow one of them are kept on that clock.
_SUMMER_ZONES = (
    *("Europe/London", "Europe/Paris", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
)

_Parts = dict[str, str]


class Dates(NamedTuple):
    """The time of each text, and which of `DATE_ORDERS` was used, if any text needed one."""

    times: pd.DatetimeIndex
    order: str | None


def is_date(text: str) -> bool:
    """Whether a stripped text is spelled as a day, with or without a time."""
    return _parts(_split(text)[0], _DAYS) is not None


def is_period(text: str) -> bool:
    """Whether a stripped text gives a week, a month or a quarter of some year."""
    return _parts(text, _PERIODS) is not None


def are_dates(texts: Sequence[str], test: Callable[[str], bool] = is_date) -> bool:
    """Whether most of a column's distinct texts pass the test, judged by a few of them."""
    # An even step could fall on every second text of a column in which two kinds alternate.
    probe = texts[:: len(texts) // _PROBE_TEXTS | 1]
    return 2 * sum(test(text.strip()) for text in probe) > len(probe)


def proven_order(texts: Sequence[str]) -> str | None:
    """Return the order of day and month that the texts prove, as 28/11/2023 does."""
    days = (_parts(day, _DAYS) for day in {_split(text.strip())[0] for text in texts})
    orders = _best_orders([parts for parts in days if parts and "first" in parts])
    return orders[0] if len(orders) == 1 else None


def read_dates(
    texts: Sequence[str],
    cite: Callable[[int], str],
    order: str | None = None,
    usual: Callable[[], str | None] = lambda: None,
) -> Dates:
    """Read texts as times. A week, a month or a quarter is its first day.

    Parameters
    ----------
    texts : sequence of str
        The distinct cells of a column, without its gaps.
    cite : callable
        Describes the text at a position, as in "column 'sold' has '1/2/24' in row 5".
    order : {"dmy", "mdy", "ymd"}, optional
        How to read 01/02/03. By default, as the texts themselves prove.
    usual : callable, optional
        Gives the order to take, with a warning, where the texts prove none.

    Returns
    -------
    Dates
        With NaT for each text that is no date in that order. The caller must not ignore those.

    Raises
    ------
    ValueError
        If nothing tells the day from the month.
    """
    split = [_split(text.strip()) for text in texts]
    forms = [*_DAYS, *_PERIODS, _DIGITS_ONLY]
    parts = {day: _parts(day, forms) for day in dict.fromkeys(day for day, _ in split)}
    unordered = {day: found for day, found in parts.items() if found and "first" in found}
    if unordered and order is None:
        days = [day for day, _ in split]
        order = _choose_order(unordered, lambda day: cite(days.index(day)), usual)
    dates = {day: np.datetime64(_date(found, order), "us") for day, found in parts.items()}
    read_clock = cache(_read_clock)
    clocks = np.array([read_clock(clock) for _, clock in split]).reshape(-1, 2)
    wall = np.array([dates[day] for day, _ in split], "M8[us]")
    wall += (1e6 * clocks[:, 0]).round().astype("m8[us]")
    return Dates(_on_one_clock(wall, clocks[:, 1]), order if unordered else None)


def _split(text: str) -> tuple[str, str]:
    """Part a text into its day and its time of day."""
    if len(text) > _MAX_LENGTH:
        return "", ""
    if text[8:9] == "T" and (found := _COMPACT.match(text)):
        text = "{}-{}-{}T{}:{}:{}".format(*found.groups("00")) + text[found.end() :]
    clock = _CLOCK.search(text) if ":" in text else None
    return (text[: clock.start()] + (clock["year"] or ""), clock[0]) if clock else (text, "")


def _parts(day: str, forms: Sequence[re.Pattern[str]]) -> _Parts | None:
    found = next(filter(None, (form.fullmatch(day) for form in forms)), None)
    return found and {key: part for key, part in found.groupdict().items() if part}


def _date(parts: _Parts | None, order: str | None) -> datetime.date | None:
    if parts is None:
        return None
    if order and "first" in parts:
        # A year in full is last whatever the order.
        keys = "dmy" if order == "ymd" and len(parts["y"]) == 4 else order
        parts = dict(zip(keys, (parts["first"], parts["second"], parts["y"]), strict=True))
    year = int(parts["y"])
    if len(parts["y"]) <= 2:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    if name := parts.get("name"):
        month = next(k for k, start in enumerate(_MONTHS, 1) if re.match(start, name, re.I))
    else:
        month = int(parts.get("m") or 3 * int(parts.get("q", 1)) - 2)
    with suppress(ValueError):
        if "w" in parts:
            return datetime.date.fromisocalendar(year, int(parts["w"]), 1)
        return datetime.date(year, month, int(parts.get("d", 1)))
    return None


def _best_orders(days: Collection[_Parts]) -> list[str]:
    """List the orders under which most of the days exist."""
    orders = ["dmy", "mdy"]
    firsts, lasts = ({parts[key] for parts in days} for key in ("first", "y"))
    # In 23-11-28, the year is first if the last number runs through a month and the first does not.
    if all(len(last) == 2 for last in lasts) and len(lasts) > max(12, len(firsts)):
        orders.append("ymd")
    n_valid = [sum(_date(parts, order) is not None for parts in days) for order in orders]
    return [order for order, n in zip(orders, n_valid, strict=True) if n == max(n_valid)]


def _choose_order(
    days: dict[str, _Parts], cite: Callable[[str], str], usual: Callable[[], str | None]
) -> str:
    orders = _best_orders(days.values())
    open_days = (day for day, parts in days.items() if len({_date(parts, o) for o in orders}) > 1)
    if (day := next(open_days, None)) is None:
        return orders[0]
    order = usual() or _customary_order(days.values())
    if order in orders:
        warn(
            f"{cite(day)}, read {DATE_ORDERS[order]}, as {_date(days[day], order)}; "
            "write the dates as 2024-01-31 if that is wrong, or read the file with `date_order`"
        )
        return order
    readings = " or ".join(f"{_date(days[day], o)} (date_order={o!r})" for o in orders)
    raise ValueError(
        f"{cite(day)}, which may be {readings}; say which when reading the file, "
        "or write the dates as 2024-01-31"
    )


def _customary_order(days: Collection[_Parts]) -> str | None:
    """Guess for the first of each month over several years, and for dates written with points."""
    if len({parts["y"] for parts in days}) > 1:
        for key, order in (("first", "dmy"), ("second", "mdy")):
            if all(int(parts[key]) == 1 for parts in days):
                return order
    return "dmy" if all(parts["mark"] == "." for parts in days) else None


def _read_clock(text: str) -> tuple[float, float]:
    """Return the seconds since midnight, and those by which the clock leads UTC, or NaN."""
    if (found := _CLOCK.match(text)) is None:
        return 0.0, np.nan
    part = found.groupdict("0")
    hours = int(part["h"])
    if hours > (12 if found["half"] else 24):
        return np.nan, np.nan
    if found["half"]:
        hours = hours % 12 + 12 * (part["half"].lower() == "p")
    lead = 3600 * int(part["sign"] + part["zone_h"]) + 60 * int(part["sign"] + part["zone_min"])
    is_zoned = found["sign"] or part["zone"].upper() in ("Z", "UTC", "GMT")
    seconds = 3600 * hours + 60 * int(part["min"]) + float(part["s"].replace(",", "."))
    return seconds, lead if is_zoned else np.nan


def _on_one_clock(wall: np.ndarray, leads: np.ndarray) -> pd.DatetimeIndex:
    """Give the times a zone, if any has an offset: one that fits all, or else the commonest."""
    import pandas as pd

    counts = Counter(leads[~np.isnan(leads)].tolist())
    if not counts:
        return pd.DatetimeIndex(wall)
    commonest = counts.most_common(1)[0][0]
    utc = pd.DatetimeIndex(wall - np.nan_to_num(leads, nan=commonest).astype("m8[s]"), tz="UTC")
    for zone in _SUMMER_ZONES if len(counts) > 1 else ():
        # Not every system has the table of zones, and none reaches past the year 9999.
        with suppress(LookupError, OverflowError, NotImplementedError):
            if utc.tz_convert(zone).tz_localize(None).equals(pd.DatetimeIndex(wall)):
                return utc.tz_convert(zone)
    return utc.tz_convert(datetime.timezone(datetime.timedelta(seconds=commonest)))
