"""What an estimator hands on about its own error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsim._typing import Floats


class ResidualShape(NamedTuple):
    """A normal quantile plot of the residuals, as normal scores under the family's law."""

    expected: Floats
    observed: Floats


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """All that intervals need, in the units of X.

    To first order, the error in a prediction is that of the link at a fixed direction, plus
    ``((η'·(x - centre), z - centre) - centres(u))·e``, where ``e`` has this `covariance`.
    """

    covariance: Floats  # of the index coefficients before they are scaled to length 1, then δ
    centre: Floats
    knots: Floats
    centres: Floats  # at the knots
    link_variance: Floats  # at the knots, with the allowance for bias
    slope_gradient: Floats  # of the link's mean slope in e ...
    slope_variance: float  # ... and its mean squared error at a fixed direction
    degrees_of_freedom: float  # of the residuals
    # `covariance` allows for what the penalties may have taken. Nothing is taken from a term that
    # plays no part, so tests use this instead; None if there is no penalty and no factor.
    sampling: Floats | None = None
    bend_statistic: float | None = None  # of the test that the link is straight ...
    n_bends: int = 0  # ... and its degrees of freedom
    n_clusters: int | None = None
    # Intervals for `coef` are Fieller's. The published procedure and the first format of saved
    # models have the delta method's.
    fieller: bool = False
    residual_shape: ResidualShape | None = None  # None where the residuals follow the law


def interpolate_rows(at: Floats, knots: Floats, table: Floats) -> Floats:
    """The table's rows, interpolated linearly and held at its ends."""
    place = np.interp(at, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(np.intp), len(knots) - 2)
    share = (place - left)[:, None]
    rows: Floats = (1 - share) * table[left] + share * table[left + 1]
    return rows
