"""Columns of text that hold dates or durations."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from rsim._data.dates import DATE_ORDERS, Dates, read_dates
from rsim._files.distinct import Distinct, spelled
from rsim._warnings import warn

# As Python, pandas and spreadsheets write them: "1 day, 10:00:00", "2 days", "34:00".
_DURATION = re.compile(
    r"(?:(?P<days>-?\d{1,9}) days?,? )?(?P<sign>[-+]?)(?P<hours>\d{1,9}):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:\.\d+)?))?"
)
_DATE_NAME = re.compile(
    r"(?<![^\W_])(date|fecha)|(date|datum)(?![^\W_])|(?<![^\W_])(day|dt)$", re.I
)
# The days from 1954 to 2064, as spreadsheets count them.
_SERIAL_DAYS, _SERIAL_ORIGIN = (20_000, 60_000), pd.Timestamp("1899-12-30")
_ISO_DAY = re.compile(r"\d{4}-\d\d-(\d\d)")


def is_duration(text: str) -> bool:
    """Whether a stripped cell gives a length of time, or a time of day."""
    return _DURATION.fullmatch(text) is not None


def numbers_as_dates(numbers: pd.Series, wanted: bool = False) -> pd.Series | None:
    """Read numbers that all look like 20231128, or that count days as spreadsheets do.

    Only its name, or that dates are `wanted`, tells the latter from any other number.
    """
    low, high, known = numbers.min(), numbers.max(), numbers.dropna()
    is_dated = wanted or _DATE_NAME.search(str(numbers.name))
    if is_dated and _SERIAL_DAYS[0] < low <= high < _SERIAL_DAYS[1]:
        return _SERIAL_ORIGIN + pd.to_timedelta((86_400 * numbers).round(), unit="s")
    if not 1900_01_01 <= low <= high <= 2099_12_31 or (known % 1).any():
        return None
    dates = pd.to_datetime(known.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
    return None if dates.hasnans else dates.reindex(numbers.index)


def durations_in_days(column: Distinct) -> dict[int, float]:
    """Read, by their number, the cells that are durations. A plain 0 is one too."""
    days = {code: 0.0 for code, value in column.present.items() if spelled(value) == "0"}
    for code, value in column.present.items():
        if found := _DURATION.fullmatch(str(value)):
            part = found.groupdict("0")
            hours = int(part["hours"]) + int(part["minutes"]) / 60 + float(part["seconds"]) / 3600
            days[code] = int(part["days"]) + (-hours if part["sign"] == "-" else hours) / 24
    return days


def dates_of(column: Distinct, order: str | None, usual: Callable[[], str | None]) -> Dates:
    """Read a column's cells as `read_dates` does, and give a time for each row."""
    codes, texts = list(column.present), [spelled(value) for value in column.present.values()]
    times, used = read_dates(texts, lambda k: column.cite(codes[k]), order, usual)
    if used is not None:
        _warn_of_half_conversion(column, used)
    # The last slot serves code -1, which marks an empty cell.
    places = np.full(len(column.values) + 1, -1)
    places[codes] = range(len(codes))
    return Dates(times.take(places[column.codes], fill_value=pd.NaT), used)


def _warn_of_half_conversion(column: Distinct, order: str) -> None:
    """Warn of what a spreadsheet leaves when it opens dates in the other order than its own."""
    days = {k: int(iso[1]) for k, v in column.present.items() if (iso := _ISO_DAY.match(str(v)))}
    if len(days) > 1 and max(days.values()) <= 12:
        warn(
            f"{column.cite(min(days))} among dates written {DATE_ORDERS[order]}, and no such date "
            "is after the 12th, so a spreadsheet may have swapped their day and month; check them"
        )
