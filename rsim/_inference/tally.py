"""The few totals over the rows that outlive them, in a model and its summary."""

from __future__ import annotations

from dataclasses import dataclass

from rsim._typing import Floats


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

    @classmethod
    def from_totals(cls, totals: Floats) -> Tally:
        """The tally of a sum, over any blocks, of `RowResults.totals`."""
        rows, dropped, outliers, trimmed, negative, outlying, response, *slopes = totals.tolist()
        weight, slope, square = slopes
        mean = slope / weight
        return cls(
            n_rows=int(rows),
            n_dropped=int(dropped),
            n_outliers=int(outliers),
            n_leverage_points=int(trimmed),
            outlying_share=None if negative or not response > 0 else outlying / response,
            mean_slope=mean,
            mean_slope_variance=max(square / weight - mean**2, 0.0) / weight,
        )
