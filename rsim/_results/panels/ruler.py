"""The axis along which a number, a date or a cycle is drawn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from rsim._inference.components import Component
from rsim._results.panels import style
from rsim._results.panels.cloud import robust_limits
from rsim._results.panels.scene import Scene
from rsim._results.text import plain
from rsim._terms.term import Dimension
from rsim._typing import Floats, Mask

# Evenly spaced values have a bin each, if they are no more than this many times the bins wanted.
FINEST_BINS = 5
# A curve passes through every distinct value, if there are at most this many, to miss no spike.
MOST_TRACED = 2000
# A column gets a logarithmic axis if three quarters of its rows lie in this share of its range.
SKEWED = 0.16
# A wild value stretches the axis by at most this many times the width of the bulk.
MOST_STRETCH = 12.0


class Cycle(NamedTuple):
    """How a cycle of a date is drawn."""

    name: str
    start: float  # in days since 1970: a midnight, a Monday, or the first day of a leap year
    ticks: list[float]
    labels: list[str]


# By their lengths in whole days.
CYCLES = {
    1: Cycle("time of day", 0, [k / 4 for k in range(5)], [f"{6 * k}:00" for k in range(5)]),
    7: Cycle("weekday", 4, [*range(7)], ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]),
    365: Cycle("time of year", 10957, [0, 91, 182, 274, 365], ["Jan", "Apr", "Jul", "Oct", "Jan"]),
}
CALENDAR: Any = dates  # which has no types


def _same(values: Floats) -> Floats:
    return values


@dataclass(frozen=True, eq=False)
class Ruler:
    """One numeric axis of a term, in the units of the caller's column."""

    name: str
    rows: Mask  # the fitted rows that have a place on it
    places: Floats  # theirs
    distinct: Floats  # the same, sorted and without repeats
    encode: Callable[[Floats], Floats] = _same  # from places to the encoded column
    log_from: float = 0.0  # where it turns logarithmic, if it does
    is_date: bool = False
    cycle: Cycle | None = None

    @classmethod
    def of(cls, scene: Scene, term: Component, dimension: Dimension) -> Ruler:
        """The ruler over the whole range of the rows that were not trimmed."""
        axis, period = dimension
        rows, name = scene.known(axis), term.axis_name(term.axes.index(axis))
        values = np.asarray(scene.column(axis)[rows], float)
        if period:
            cycle, places = CYCLES[round(period)], _within_cycle(values, round(period))
            start = partial(np.add, cycle.start)
            return cls(cycle.name, rows, places, np.unique(places), start, cycle=cycle)
        encode: Callable[[Floats], Floats] = _same
        if len(term.axes) == 1:
            origin = term.origin
            name, values = origin.name, origin.in_column(values)
            encode = lambda places: origin.variable.of(places, None)  # noqa: E731
        if is_date := scene.found.is_date(axis):
            epoch = CALENDAR.date2num(np.datetime64(0, "D"))
            values, encode = values + epoch, partial(np.add, -epoch)
        if not (log_from := 0.0 if is_date else _log_from(values)):
            low, high = robust_limits(values, np.ones(len(values), bool), MOST_STRETCH)
            rows[rows] = inside = (low <= values) & (values <= high)
            values = values[inside]
        is_duration = not is_date and scene.found.conversion(axis).clock is not None
        name += ", in days" * is_duration + " (log scale)" * bool(log_from)
        return cls(plain(name), rows, values, np.unique(values), encode, log_from, is_date)

    @property
    def names(self) -> list[str] | None:
        """The names of its values, if they are so few that they are drawn like levels."""
        if self.cycle is CYCLES[7]:
            return [self.cycle.labels[int(day)] for day in self.distinct]
        if len(self.distinct) > 2 or self.is_date or self.cycle:
            return None
        return [f"{value:.12g}" for value in self.distinct]

    def trace(self, count: int) -> Floats:
        """The places through which a curve is drawn."""
        if self.names:
            return self.distinct
        steps = self.steps(count)
        return np.union1d(steps, self.distinct) if len(self.distinct) <= MOST_TRACED else steps

    def steps(self, count: int) -> Floats:
        """Places from end to end that are evenly spaced on the page."""
        low, high = self.distinct[[0, -1]]
        if not self.log_from:
            return np.linspace(low, high, count)
        shift = 0.0 if low > 0 else self.log_from
        return np.clip(np.geomspace(low + shift, high + shift, count) - shift, low, high)

    def edges(self, count: int, finest: int = FINEST_BINS) -> Floats:
        """The edges of about this many bins. On a lattice, such as the integers, they fall between
        its points, or the bars would form a comb."""
        values, even = self.distinct, self.steps(count + 1)
        step = float(np.diff(values).min()) if len(values) > 1 else 1.0
        n_steps = (values[-1] - values[0]) / step
        marks = (values - values[0]) / step
        if n_steps > 1e6 or not np.allclose(marks, marks.round(), 0, 0.01):
            return even
        if self.log_from:
            inner = values[0] + step * (np.unique((even[:-1] - values[0]) // step)[:-1] + 0.5)
            return np.hstack([max(values[0] - step / 2, values[0] / 2), inner, values[-1]])
        width = 1 if n_steps <= finest * count else round(n_steps / count)
        places = np.arange(0, round(n_steps) + width + 1, width) - 0.5
        return np.asarray(values[0] + step * places)

    def bins(self, edges: Floats) -> Any:
        """The bin of each of its rows."""
        return edges[1:-1].searchsorted(self.places, "right")

    def dress(self, ax: Axes, which: str, limits: Floats) -> None:
        """Give the ``"x"`` or the ``"y"`` axis its scale, limits and ticks."""
        axis, (low, high) = getattr(ax, f"{which}axis"), map(float, limits)
        set_scale = getattr(ax, f"set_{which}scale")
        if self.log_from and self.distinct[0] > 0:
            set_scale("log")
            style.plain_log_ticks(axis, low, high, 5)
        elif self.log_from:
            set_scale("symlog", linthresh=self.log_from, linscale=0.6)
            axis.get_major_locator().set_params(numticks=6)
            axis.set_major_formatter(FuncFormatter(style.plain_tick))
            axis.set_minor_locator(NullLocator())
        elif self.cycle:
            axis.set_ticks(self.cycle.ticks, self.cycle.labels)
        elif self.is_date:
            axis.set_major_locator(locator := CALENDAR.AutoDateLocator(minticks=3, maxticks=7))
            axis.set_major_formatter(CALENDAR.ConciseDateFormatter(locator))
        else:
            is_whole = bool((self.distinct == self.distinct.round()).all())
            axis.set_major_locator(MaxNLocator(5, integer=is_whole, steps=[1, 2, 5, 10]))
        getattr(ax, f"set_{which}lim")(low, high)


def _within_cycle(days: Floats, length: int) -> Floats:
    """The share of the day that has passed; or the day of the week, or of a leap year."""
    whole = np.floor(days + 1e-9)
    if length < 365:
        return (days - whole).round(7) if length == 1 else (whole - CYCLES[7].start) % 7
    day = whole.astype(np.int64).astype("M8[D]")
    month = day.astype("M8[M]")
    firsts = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
    return np.asarray(firsts[month.astype(np.int64) % 12] + (day - month).astype(float))


def _log_from(values: Floats) -> float:
    """For a skewed column that is never negative, a power of ten near its least positive values."""
    low, quartile, high = np.quantile(values, [0, 0.75, 1], method="lower").tolist()
    if low < 0 or quartile - low > SKEWED * (high - low) or high > 1e30 or high == low:
        return 0.0
    least = float(np.quantile(values[values > 0], 0.05, method="lower"))
    return float(10 ** np.floor(np.log10(least))) if 20 * least < high < 1e12 * least else 0.0
