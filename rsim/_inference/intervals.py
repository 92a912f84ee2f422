"""Standard errors, intervals and tests, from a fit and its `Uncertainty`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rsim._data.scalars import choice, number
from rsim._estimation.plain import Plain
from rsim._estimation.uncertainty import Uncertainty, interpolate_rows
from rsim._inference.tally import Tally
from rsim._native import native
from rsim._typing import Floats, Mask
from rsim.families._law import ErrorLaw

QUANTITIES = ("coef", "theta", "effects", "linear_coef")
# With more distinct precisions than this, quantiles are interpolated between as many.
MOST_PRECISIONS = 64


class WaldTest(NamedTuple):
    """A test that some coefficients are all 0.

    Attributes
    ----------
    statistic : float
        The Wald statistic, which is χ² in large samples.
    df : int
        The number of coefficients tested.
    pvalue : float
        From the F law of ``statistic / df``, which allows for small samples.
    """

    statistic: float
    df: int
    pvalue: float


def theta_of(coef: Floats) -> Floats:
    """``β/β_q``, along the last axis."""
    if coef.shape[-1] and not coef[..., -1].all():
        raise ValueError(
            "theta divides by the last feature's coefficient, which is 0. Use coef, or put a "
            "feature that matters last."
        )
    return coef / coef[..., -1:]


def covariance_of(of: Any, fit: Plain, uncertainty: Uncertainty, tally: Tally) -> Floats:
    """The covariance of one of `QUANTITIES`, by the delta method."""
    coef, q, covariance = fit.coef, len(fit.coef), uncertainty.covariance
    along_index, extra = np.eye(q, len(covariance)), 0.0
    if choice(of, "of", QUANTITIES) == "linear_coef":
        k = q + len(fit.linear_coef)
        return covariance[q:k, q:k].copy()
    if q == 0:
        return np.empty((0, 0))
    if of == "coef":
        jacobian = along_index - np.outer(coef, coef @ along_index)
    elif of == "theta":
        jacobian = (along_index - np.outer(theta_of(coef), along_index[-1])) / coef[-1]
    else:
        jacobian = tally.mean_slope * along_index + np.outer(coef, uncertainty.slope_gradient)
        # The mean slope also varies with the rows that it is taken over.
        extra = uncertainty.slope_variance + tally.mean_slope_variance
    result: Floats = jacobian @ covariance @ jacobian.T + extra * np.outer(coef, coef)
    return (result + result.T) / 2


def around(centre: Floats, variance: Floats, level: Any, uncertainty: Uncertainty) -> Floats:
    """Student intervals, as two columns."""
    from scipy.special import stdtrit

    width = stdtrit(uncertainty.degrees_of_freedom, (1 + number(level, "level", 0, 1)) / 2)
    half = width * np.sqrt(np.maximum(variance, 0))
    return np.stack([centre - half, centre + half], axis=-1)


def link_variance(
    fit: Plain, in_index: Mask, uncertainty: Uncertainty, index: Floats, away: Floats
) -> Floats:
    """The variance of the prediction for rows with this index that lie `away` from the centre."""
    link = fit.link
    jacobian = away * np.where(in_index, native.evaluate(link, index, True)[:, None], 1.0)
    jacobian -= interpolate_rows(index, uncertainty.knots, uncertainty.centres)
    inside = np.clip(index, link.knots[0], link.knots[-1])
    # Beyond the rows, the link is a guess: the band widens by as much as the guess has moved.
    drift = native.evaluate(link, index) - native.evaluate(link, inside)
    growth = 1 + np.minimum(np.abs(index - inside) / link.reach, 3.0) ** 2
    own = growth * np.interp(inside, uncertainty.knots, uncertainty.link_variance) + drift**2
    variance: Floats = own + np.einsum("ij,ij->i", jacobian @ uncertainty.covariance, jacobian)
    return variance


def error_quantiles(law: ErrorLaw, gamma: float, p: Floats, precision: Floats | None) -> Floats:
    """Quantiles of the error, as one row, or one for each row's precision."""
    if precision is None or len(precision) == 0:
        return law.quantile(gamma, p)[None]
    levels = np.unique(precision)
    if len(levels) > MOST_PRECISIONS:
        levels = np.geomspace(levels[0], levels[-1], MOST_PRECISIONS)
    # Times √precision, a quantile hardly changes, so it interpolates well.
    table = np.array([law.quantile(gamma * v, p) * np.sqrt(v) for v in levels.tolist()])
    rows = table if len(levels) == 1 else interpolate_rows(np.log(precision), np.log(levels), table)
    return rows / np.sqrt(precision)[:, None]


def predictive_quantiles(
    law: ErrorLaw,
    gamma: float,
    p: Floats,
    precision: Floats | None,
    variance: Floats,
    degrees_of_freedom: float | None,
) -> Floats:
    """Quantiles of the error plus that of the prediction, one row for each `variance`.

    The law is stretched about its median until it has taken in that variance. If γ was estimated,
    `p` first moves out as far as Student's law lies beyond the normal.
    """
    from scipy.special import ndtr, stdtrit

    if degrees_of_freedom is not None:
        p = np.clip(ndtr(stdtrit(max(degrees_of_freedom, 3.0), p)), 1e-16, 1 - 1e-16)
    marks = np.concatenate([ndtr(np.array([-2.0, 0.0, 2.0])), p])
    low, median, high, *wanted = error_quantiles(law, gamma, marks, precision).T
    stretch = np.sqrt(1 + variance / ((high - low) / 4) ** 2)
    quantiles: Floats = (median + stretch * (np.array(wanted) - median)).T
    return quantiles


def wald(fit: Plain, uncertainty: Uncertainty, positions: list[int]) -> WaldTest:
    """The test that these columns of the design matrix play no part.

    It is taken in the whitened parametrisation, so that it does not depend on the columns' units.
    """
    from scipy.special import fdtrc

    estimates = fit.vector
    covariance = uncertainty.covariance if uncertainty.sampling is None else uncertainty.sampling
    in_use = np.flatnonzero(fit.coef)
    if len(in_use) and np.isin(in_use, positions).all():
        raise ValueError(
            "these columns make up the whole index, whose length is fixed at 1, so they cannot "
            "all be 0. Test fewer of them; the fit itself warns if y depends on no index."
        )
    spread = np.sqrt(np.maximum(covariance.diagonal(), 0))
    tested = [j for j in positions if spread[j] > 0]
    if not tested:
        return WaldTest(0.0, 0, 1.0)
    scores = estimates[tested] / spread[tested]
    correlation = covariance[np.ix_(tested, tested)] / np.outer(*[spread[tested]] * 2)
    statistic = float(scores @ np.linalg.lstsq(correlation, scores, rcond=1e-12)[0])
    pvalue = fdtrc(len(tested), uncertainty.degrees_of_freedom, statistic / len(tested))
    return WaldTest(statistic, len(tested), float(pvalue))
