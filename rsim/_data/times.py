"""Columns of dates, times and durations, which become numbers of days."""

from __future__ import annotations

import datetime as dt
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_DAY = np.timedelta64(86_400_000_000, "us")
_TIME_TYPES = (dt.date, dt.time, dt.timedelta, np.datetime64, np.timedelta64)


class Clock(NamedTuple):
    """How a column tells the time.

    Attributes
    ----------
    zone : str or None
        The name or the offset of its time zone, if it has one.
    order : {"dmy", "mdy", "ymd"} or None
        How its text was read, if it held dates such as ``28/11/2023``.
    is_duration : bool
        Whether it holds lengths of time, or times of day, and not dates.
    """

    zone: str | None = None
    order: str | None = None
    is_duration: bool = False

    @property
    def noun(self) -> str:
        return "durations" if self.is_duration else "dates"

    def shown(self, days: Any) -> Any:
        """Turn numbers of days back into a pandas index of dates or durations."""
        import pandas as pd

        # Days hold a date to a few tenths of a microsecond.
        spans = (np.asarray(days, float) * 86_400e3).round().astype("m8[ms]").astype("m8[us]")
        if self.is_duration:
            return pd.TimedeltaIndex(spans)
        wall = pd.DatetimeIndex(np.datetime64(0, "us") + spans)
        return wall.tz_localize(self.zone, np.ones(len(wall), bool), "shift_forward")


@dataclass(frozen=True)
class Times:
    """A column of datetime64, in UTC if its clock has a zone, or of timedelta64."""

    stamps: NDArray[Any]
    clock: Clock

    @classmethod
    def of(cls, stamps: NDArray[Any], zone: Any = None) -> Times:
        """Wrap an array in any unit. `zone` is a name or a `tzinfo`."""
        kind = stamps.dtype.kind
        clock = Clock(zone and _name_of(zone), is_duration=kind == "m")
        return cls(stamps.astype(f"{kind}8[us]", copy=False), clock)

    @classmethod
    def of_pandas(cls, array: Any) -> Times:
        """Wrap an index or an array of dates, durations or periods."""
        if hasattr(array, "to_timestamp"):
            array = array.to_timestamp()
        zone = getattr(array, "tz", None)
        return cls.of(np.asarray(array if zone is None else array.tz_convert(None)), zone)

    @classmethod
    def of_cells(cls, cells: list[Any], subject: str) -> Times:
        """Read objects of the types that `is_time_type` tells, with None for an empty cell."""
        stamps = [_as_stamp(cell) for cell in cells]
        zones = Counter(getattr(cell, "tzinfo", None) for cell in cells if cell is not None)
        kinds = {stamp.dtype.kind for stamp in stamps if stamp is not None}
        if len(kinds) > 1 or (None in zones and len(zones) > 1):
            mix = "dates and durations" if len(kinds) > 1 else "times with and without a zone"
            raise TypeError(f"{subject} mixes {mix}. Convert it with pandas.to_datetime.")
        (kind,) = kinds
        zone = zones.most_common(1)[0][0] if kind == "M" else None
        return cls.of(np.array(stamps, f"{kind}8[us]"), zone)

    def days(self, clock: Clock, subject: str) -> NDArray[np.float64]:
        """Count the days since 1970 on `clock`. Times without a zone are on it already."""
        stamps = self.stamps
        if self.clock.is_duration != clock.is_duration:
            raise TypeError(
                f"{subject} holds {self.clock.noun}, but the model was fitted with {clock.noun}. "
                "Convert the column."
            )
        if self.clock.zone and not clock.zone:
            raise ValueError(
                f"{subject} is in the time zone {self.clock.zone}, but the fitted times had none. "
                "Convert it to their clock and remove the zone, as with "
                ".dt.tz_convert(zone).dt.tz_localize(None)."
            )
        if self.clock.zone and clock.zone != "UTC":
            import pandas as pd

            local = pd.DatetimeIndex(stamps, tz="UTC").tz_convert(clock.zone)
            stamps = local.tz_localize(None).to_numpy()
        days: NDArray[np.float64] = stamps.view("m8[us]") / _DAY
        return days


def is_time_type(kind: type) -> bool:
    """Tell the types of dates, durations, times of day and periods."""
    return issubclass(kind, _TIME_TYPES) or kind.__name__ == "Period"


def _as_stamp(cell: Any) -> Any:
    if cell is None or isinstance(cell, np.generic):
        return cell
    if isinstance(cell, dt.time):
        cell = dt.datetime.combine(dt.date.min, cell, None) - dt.datetime.min
    if isinstance(cell, dt.timedelta):
        return np.timedelta64(cell, "us")
    if not isinstance(cell, dt.date):
        cell = cell.start_time
    if getattr(cell, "tzinfo", None) is None:
        return np.datetime64(cell, "us")
    return np.datetime64(cell.replace(tzinfo=None), "us") - np.timedelta64(cell.utcoffset())


def _name_of(zone: Any) -> str:
    """Spell a time zone as pandas reads it back."""
    if isinstance(zone, str):
        return zone
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return str(name)
    if path := getattr(zone, "_filename", None):  # dateutil
        return str(path).rpartition("zoneinfo/")[2]
    lead = dt.datetime(2000, 1, 1, tzinfo=zone).strftime("%z")
    return "UTC" if lead == "+0000" else f"{lead[:3]}:{lead[3:5]}"
