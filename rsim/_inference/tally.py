"""The few totals over the rows that outlive them, in a model and its summary."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tally:
    """Counts and means over the rows of a fit."""

    n_rows: int
    n_dropped: int
    n_outliers: int
    n_leverage_points: int
    outlying_share: float | None  # of the response's total, if none is negative
    mean_slope: float
    mean_slope_variance: float  # from the sampling of the rows alone
    # These are None in a model that was saved before version 3 of the format.
    explained: float | None = None  # the share of the deviance on new rows, without outliers
    bend: float | None = None  # the share of the link's variance that is not linear in the index
