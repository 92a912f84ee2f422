"""Rates whose exposures were given as `sample_weight`, as is usual in scikit-learn and glum.

As a frequency, an exposure gives the right classical fit. But one claim in a week then looks like
fifty in a year, and would be rejected. As a precision it gives the same classical fit, and the
right scatter too.
"""

from __future__ import annotations

import numpy as np

from rsim._estimation.sampling.source import Source
from rsim._native.records import Rows
from rsim._typing import Floats
from rsim.families import Family
from rsim.families._values import Values

# Amounts are rates if their logarithms fall at least this steeply with those of their weights, and
# by this many standard errors. The slope is 0 for frequencies, and -1 for the rate of one event.
LEAST_FALL, LEAST_SCORE = 0.25, 4.0


def weighs_by_exposure(source: Source, family: Family) -> bool:
    """Whether the rows' frequencies are the exposures or trials that divide their responses."""
    if family._support not in ("count", "binary", "nonnegative"):
        return False
    values = tally_values(source)
    if family._support != "nonnegative":
        return values.counts_per_frequency
    if values.are_whole:  # in a table of rounded amounts, the large ones are also the rare ones
        return False
    moments = source.total(_log_moments)
    if (n := moments[0, 0]) < 10:
        return False
    (xx, xy), (_, yy) = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / n
    chance = LEAST_SCORE * np.sqrt(abs(xx * yy) / n)
    return bool(xx > 1e-6 * n and -xy > max(LEAST_FALL * xx, chance))


def with_exposures(rows: Rows) -> Rows:
    """The rows, with their frequencies moved into their precisions."""
    precision = rows.counts if rows.precision is None else rows.counts * rows.precision
    return rows._replace(frequency=None, precision=precision)


def tally_values(source: Source) -> Values:
    """The kinds of value among all the responses."""
    return Values(*source.total(_values).tolist())


def _values(rows: Rows) -> Floats:
    return np.array(Values.of(rows.y, rows.precision, rows.frequency))


def _log_moments(rows: Rows) -> Floats:
    """The cross-products of 1, the log of the frequency and the log of y, where y is above 0."""
    events = rows.y > 0
    columns = np.array([np.ones(events.sum()), np.log(rows.counts[events]), np.log(rows.y[events])])
    products: Floats = columns @ columns.T
    return products
