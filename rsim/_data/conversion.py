"""How one column of X becomes finite numbers: its clock, and what stands in for its gaps."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsim._data.columns import Array, Column, Labels, Mask, as_numbers
from rsim._data.dates import read_dates
from rsim._data.times import Clock, Times
from rsim._data.wording import first_row

_PLAIN_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?", re.ASCII)


class Conversion(NamedTuple):
    """What a model remembers of one column of X, other than its levels.

    Attributes
    ----------
    clock : Clock or None
        That of a column of dates or durations.
    skips_strays : bool
        Whether words and infinities among its numbers or dates are gaps, and not errors.
    unknown : tuple of float
        The far codes, such as 999, that are gaps.
    typical : float
        The median, which fills the gaps, if they are kept.
    spread : float
        The root mean square distance of the values from `typical`.
    flag : int or None
        The position of the encoded column that marks the gaps, if the fitted rows had any.
    """

    clock: Clock | None = None
    skips_strays: bool = False
    unknown: tuple[float, ...] = ()
    typical: float = 0.0
    spread: float = 0.0
    flag: int | None = None

    def numbers(self, column: Column | Times, subject: str, used: Mask | None = None) -> Array:
        """Give the numbers in a column, with NaN for its empty cells."""
        clock = self.clock
        if isinstance(column, Times):
            if clock is None and not np.isnat(column.stamps).all():
                raise TypeError(
                    f"{subject} holds {column.clock.noun}, but the model was fitted with numbers. "
                    "Convert them as the fitted ones were."
                )
            return column.days(clock or column.clock, subject)
        if clock is None:
            if not self.skips_strays:
                return as_numbers(column, subject, used)
            numbers = as_numbers(column, subject, np.zeros(len(column), bool))
            return np.where(np.isinf(numbers), math.nan, numbers)
        if isinstance(column, Labels) and not clock.is_duration:
            times = read_text_dates(column, subject, clock.order, used, self.skips_strays)
            return times.days(clock, subject)
        numbers = as_numbers(column, subject, used)
        if not np.isnan(numbers if used is None else numbers[used]).all():
            raise TypeError(
                f"{subject} holds numbers, but the model was fitted with {clock.noun}. Convert "
                f"them, as with pandas.to_{'timedelta' if clock.is_duration else 'datetime'}."
            )
        return numbers

    def gaps(self, numbers: Array) -> Mask:
        """Mark the cells that are empty, or hold a code for unknown."""
        gaps: Mask = np.isnan(numbers)
        for code in self.unknown:
            gaps |= numbers == code
        return gaps


def read_text_dates(
    column: Labels, subject: str, order: str | None, used: Mask | None, skips_strays: bool
) -> Times:
    """Read text as dates. Blank text is a gap, and with `skips_strays` so are words."""
    texts = list(map(str, column.levels))
    if all(map(_PLAIN_ISO.fullmatch, texts)):  # which NumPy reads many times sooner
        with suppress(ValueError):
            return Times.of(np.array([*texts, "NaT"], "M8[us]").take(column.codes))

    def cite(code: int) -> str:
        return f"{subject} has {texts[code]!r} in {first_row(column.codes == code)}"

    dates = read_dates(texts, cite, order)
    found = Times.of_pandas(dates.times)
    for code in np.flatnonzero(np.isnat(found.stamps)).tolist():
        text = texts[code].strip()
        is_gap = not text or (skips_strays and not any(map(str.isdigit, text)))
        if not is_gap and (column.codes[slice(None) if used is None else used] == code).any():
            read_as = f" in the order {dates.order!r}" if dates.order else ""
            raise ValueError(f"{cite(code)}, which is not a date{read_as}. Correct that cell.")
    stamps = np.append(found.stamps, np.datetime64("NaT", "us")).take(column.codes)
    return replace(found, stamps=stamps, clock=found.clock._replace(order=dates.order))
