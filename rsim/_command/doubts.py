"""Warning of columns that are probably not what they are fitted as. They may be meant so."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import log_softmax

from rsim._data.recognition import ROW_LABELS
from rsim._files import Table
from rsim._files.times import numbers_as_dates
from rsim._warnings import warn

# In fewer rows, measurements may well be all different, or in order.
_MIN_ROWS = 10
# A running number may skip this many on average, as it does in an extract of some rows.
_MAX_MEAN_STEP = 10
# Words that name a code; and those that may name a count too, if its values are small.
_CODE_WORDS = {"id", "key", "index", "nr", "no", "code", "zip", "zipcode", "postcode", "plz"}
_NUMBER_WORDS = {"num", "numb", "number", "nbr", "nummer", "numero", "número", "numéro", "ref", "#"}
_MANY_DROPPED = 0.1
_LEAST_SERIAL = 1_000
_WORD = re.compile(r"ID|[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])|#")
_LOGGED = re.compile(r"log|(?<![a-z])ln", re.IGNORECASE)
_EXPOSURE = re.compile(r"expo|years|duration", re.IGNORECASE)


def warn_of_labels(table: Table, column: pd.Series, chosen: bool) -> None:
    """Point out codes; and running numbers and dates, unless the column was `chosen` by name."""
    if column.dtype.kind != "f":
        return
    name, values = str(column.name), column.dropna().to_numpy()
    if not len(values) or (values != values.round()).any():
        return
    if code := table.leading_zeros(name):
        warn(
            f"column {name!r} has leading zeros, as in {code!r}, but is fitted as a number; "
            "name it in --categorical or --exclude if it holds codes"
        )
    elif not chosen and table.is_stored_as_text(name):
        warn(
            f"column {name!r} is stored as text, but is fitted as a number; "
            "name it in --categorical if it holds codes"
        )
    elif chosen or len(values) < _MIN_ROWS:
        return
    elif numbers_as_dates(column) is not None:
        warn(f"column {name!r} seems to hold dates, and is fitted as a number; see --auto")
    elif _run_on(values):
        if name not in ROW_LABELS:  # The fit itself warns of those.
            warn(f"column {name!r} counts the rows; --exclude it unless it is a covariate")
    elif _is_named_like_code(name, values):
        warn(
            f"column {name!r} is named like a code, but is fitted as a number; "
            "name it in --categorical or --exclude if it is one"
        )


def warn_of_dropping(X: pd.DataFrame) -> None:
    """Name the columns whose gaps cost many of the rows."""
    gaps = X.isna()
    if (n_lost := int(gaps.any(axis=1).sum())) > _MANY_DROPPED * len(X):
        counts = gaps.sum().sort_values(ascending=False, kind="stable")
        causes = [f"{name!r} ({n:,})" for name, n in counts.items() if 4 * n >= counts.iloc[0]]
        warn(
            f"--missing drop leaves out {n_lost:,} of {len(X):,} rows, mostly for the gaps in "
            f"{', '.join(causes)}; use --missing keep, or --exclude such a column"
        )


def warn_of_exposure(offset: pd.Series, y: pd.Series, remedy: str) -> None:
    """Point out an offset, on a log scale, that looks like an exposure that was not logged."""
    name, is_known = str(offset.name), offset.notna() & y.notna()
    if y.dtype.kind != "f" or _LOGGED.search(name) or not offset.min() >= 0 or offset.max() == 0:
        return
    values, amounts = (v[is_known & (offset > 0)].to_numpy() for v in (offset, y))

    def likelihood(log_exposure: NDArray[np.float64]) -> float:
        """That of the responses' shares, if they are in proportion to the exposure."""
        return float(amounts @ log_softmax(log_exposure))

    is_part_of_year = offset.max() <= 1.1
    if (
        is_part_of_year
        or _EXPOSURE.search(name)
        or (len(values) and likelihood(np.log(values)) > likelihood(values))
    ):
        warn(
            f"the offset {name!r} looks like an exposure that was not logged, and the mean is "
            f"multiplied by exp({name}); if it is one, {remedy}"
        )


def _is_named_like_code(name: str, values: NDArray[np.float64]) -> bool:
    words = [word.lower() for word in _WORD.findall(name)] or [""]
    if words[-1] in _CODE_WORDS or words[0] == "id":
        return bool(values.min() >= 0 and values.max() > 1)
    is_number = {words[0], words[-1]} & (_NUMBER_WORDS | _CODE_WORDS) or re.search(
        r"(?:nummer|number|num|nr|no)$", words[-1]
    )
    # Serial numbers are long, and about equally so. Counts are neither.
    return bool(is_number and values.min() >= max(_LEAST_SERIAL, values.max() / 10))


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
