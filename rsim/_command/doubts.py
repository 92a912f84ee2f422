"""Warning of numbers that are probably labels. They stay covariates, since they may be meant."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rsim._data.recognition import ROW_LABELS
from rsim._files import Table, note

# In fewer rows, measurements may well be all different, or in order.
_MIN_ROWS = 10
# A running number may skip this many on average, as it does in an extract of some rows.
_MAX_MEAN_STEP = 10
_IDENTIFIER = re.compile(
    r"(?i:(?<![^\W_])(id|key|index|nr|no\.?|code|zip|postcode|plz))$|[a-z]I[Dd]$"
)
_DAY = re.compile(r"date|datum|fecha|(?<![^\W_])(day|dt)$", re.IGNORECASE)
# The days from 1954 to 2064, as spreadsheets count them.
_SERIAL_DAYS = (20_000, 60_000)


def warn_of_labels(table: Table, column: pd.Series, chosen: bool) -> None:
    """Point out codes; and running numbers and dates, unless the column was `chosen` by name."""
    if column.dtype.kind != "f":
        return
    name, values = str(column.name), column.dropna().to_numpy()
    if not len(values) or (values != values.round()).any():
        return
    if code := table.leading_zeros(name):
        note(
            f"column {name!r} has leading zeros, as in {code!r}, but is fitted as a number; "
            "name it in --categorical or --exclude if it holds codes"
        )
    elif not chosen and table.is_stored_as_text(name):
        note(
            f"column {name!r} is stored as text, but is fitted as a number; "
            "name it in --categorical if it holds codes"
        )
    elif chosen or len(values) < _MIN_ROWS:
        return
    elif _are_dates(name, values):
        note(f"column {name!r} seems to hold dates, and is fitted as a number; see --exclude")
    elif _run_on(values):
        if name not in ROW_LABELS:  # The fit itself warns of those.
            note(f"column {name!r} counts the rows; --exclude it unless it is a covariate")
    elif _IDENTIFIER.search(name) and values.min() >= 0 and values.max() > 1:
        note(
            f"column {name!r} is named like a code, but is fitted as a number; "
            "name it in --categorical or --exclude if it is one"
        )


def _run_on(values: NDArray[np.float64]) -> bool:
    """Whether numbers fill their range, or go through it in order."""
    steps = np.diff(np.sort(values))
    if steps.min() == 0:
        # One number may head several rows, as a policy does its claims.
        rising = np.isin(np.diff(values), (0, 1)).all()
        return bool(rising and np.ptp(values) >= max(2 * _MIN_ROWS, len(values) / 4))
    in_order = (np.diff(values) > 0).all() or (np.diff(values) < 0).all()
    even = np.median(steps) == 1 or steps.min() == steps.max()
    # Far from 0 for their range, as with a year or a branch before a serial number.
    prefixed = values.min() > 10 * np.ptp(values)
    return bool(even or prefixed or (in_order and steps.mean() <= _MAX_MEAN_STEP))


def _are_dates(name: str, values: NDArray[np.float64]) -> bool:
    low, high = values.min(), values.max()
    if _DAY.search(name) and _SERIAL_DAYS[0] < low and high < _SERIAL_DAYS[1]:
        return True
    if low < 1900_01_01 or high > 2100_12_31:
        return False
    months, days = values // 100 % 100, values % 100
    return bool(((months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)).all())
