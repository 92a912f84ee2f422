"""Standard errors, intervals and tests, from a fit and its `Uncertainty`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rsim._data.scalars import choice, number
from rsim._estimation.objective.plain import Plain
from rsim._estimation.uncertainty import Uncertainty, interpolate_rows
from rsim._inference.tally import Tally
from rsim._native import native
from rsim._native.records import Curve
from rsim._typing import Floats, Mask

QUANTITIES = ("coef", "theta", "effects", "linear_coef")
# Directions of a correlation matrix that are this small beside the largest are rounding.
ROUNDING = 1e-12


class WaldTest(NamedTuple):
    """A test that some coefficients are all 0.

    Attributes
    ----------
    statistic : float
        The Wald statistic, which is χ² in large samples.
    df : int
        The number of coefficients tested, less any that the others fix.
    pvalue : float
        From the F law of ``statistic / df``, which allows for small samples and for shrinking.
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


def interval_of(
    of: Any, estimate: Floats, variance: Floats, level: Any, uncertainty: Uncertainty
) -> Floats:
    """Intervals for one of `QUANTITIES`, given its variance by the delta method."""
    if of == "coef" and uncertainty.fieller and np.count_nonzero(estimate) > 1:
        q = len(estimate)
        return _fieller(estimate, uncertainty.covariance[:q, :q], _multiple(level, uncertainty))
    return around(estimate, variance, level, uncertainty)


def pvalues_of(of: str, estimate: Floats, variance: Floats, uncertainty: Uncertainty) -> Floats:
    """For each entry, 1 less the level at which `interval_of` reaches 0. NaN if it cannot vary."""
    from scipy.special import stdtr

    if of == "coef" and np.count_nonzero(estimate) < 2:
        variance = np.zeros(len(estimate))
    elif of == "coef" and uncertainty.fieller:
        variance = uncertainty.covariance.diagonal()[: len(estimate)]
    spread = np.sqrt(np.where(variance > 0, variance, np.nan))
    return np.asarray(2 * stdtr(uncertainty.degrees_of_freedom, -abs(estimate) / spread))


def around(centre: Floats, variance: Floats, level: Any, uncertainty: Uncertainty) -> Floats:
    """Student intervals, as two columns."""
    half = _multiple(level, uncertainty) * np.sqrt(np.maximum(variance, 0))
    return np.stack([centre - half, centre + half], axis=-1)


def _multiple(level: Any, uncertainty: Uncertainty) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(uncertainty.degrees_of_freedom, (1 + number(level, "level", 0, 1)) / 2))


def _fieller(coef: Floats, covariance: Floats, multiple: float) -> Floats:
    """Intervals for a direction of length 1, from the covariance before it was so scaled.

    An entry is the sine of an angle, in the plane of that entry and the length of the others. The
    interval holds the angles whose rays meet the confidence ellipse there. Unlike the delta
    method's, it lies within ±1, and whether it holds 0 does not depend on the columns' units.
    """
    others = coef * (1 - np.eye(len(coef)))
    rest = np.linalg.norm(others, axis=1)
    others /= rest[:, None]
    spread = others @ covariance * multiple**2
    own, mixed = covariance.diagonal() * multiple**2, spread.diagonal()
    far = np.einsum("ij,ij->i", spread, others)
    # The ellipse, in axes along the estimate and across it.
    along = coef**2 * own + 2 * coef * rest * mixed + rest**2 * far
    across = rest**2 * own - 2 * coef * rest * mixed + coef**2 * far
    both = coef * rest * (own - far) + (rest**2 - coef**2) * mixed
    discriminant = both**2 + across * (1 - along)
    root = np.sqrt(np.maximum(discriminant, 0))
    angle, across = np.arctan2(coef, rest), np.maximum(across, 0)
    low, high = angle - np.arctan2(across, root - both), angle + np.arctan2(across, root + both)
    ends = np.sin([low, high])
    is_open = (discriminant <= 0) & (along >= 1)  # the ellipse holds the origin
    lower = np.where(is_open | (low < -np.pi / 2), -1.0, ends.min(axis=0))
    upper = np.where(is_open | (high > np.pi / 2), 1.0, ends.max(axis=0))
    return np.column_stack([lower, upper])


def link_variance(
    fit: Plain, in_index: Mask, uncertainty: Uncertainty, index: Floats, away: Floats
) -> Floats:
    """The variance of the prediction for rows with this index that lie `away` from the centre."""
    link = fit.link
    jacobian = away * np.where(in_index, native.evaluate(link, index, True)[:, None], 1.0)
    jacobian -= interpolate_rows(index, uncertainty.knots, uncertainty.centres)
    own = widened(link, index, uncertainty.knots, uncertainty.link_variance)
    variance: Floats = own + np.einsum("ij,ij->i", jacobian @ uncertainty.covariance, jacobian)
    return variance


def widened(link: Curve, index: Floats, knots: Floats, variance: Floats) -> Floats:
    """The link's variance at each index, from a table. Beyond the rows the link is a guess, and
    its band widens by as much as the guess has moved."""
    inside = np.clip(index, link.knots[0], link.knots[-1])
    drift = native.evaluate(link, index) - native.evaluate(link, inside)
    growth = 1 + np.minimum(np.abs(index - inside) / link.reach, 3.0) ** 2
    return np.asarray(growth * np.interp(inside, knots, variance) + drift**2)


def wald(fit: Plain, uncertainty: Uncertainty, positions: list[int]) -> WaldTest:
    """The test that these coefficients, of any terms, are all 0.

    Each direction counts by the share of it that the rows determine, so a rare level or a wiggle
    adds little. Rao and Scott's two corrections give the law of that weighted sum. The test is
    taken in the whitened parametrisation, so that it does not depend on the columns' units.
    """
    in_use = np.flatnonzero(fit.coef)
    if len(in_use) and np.isin(in_use, positions).all():
        raise ValueError(
            "these columns make up the whole index, whose length is fixed at 1, so they cannot "
            "all be 0. Test fewer of them; the fit itself warns if y depends on no index."
        )
    spread = np.sqrt(np.maximum(uncertainty.covariance.diagonal(), 0))
    tested = [j for j in positions if spread[j] > 0]
    if not tested:
        return WaldTest(0.0, 0, 1.0)
    block, scale = np.ix_(tested, tested), np.outer(spread[tested], spread[tested])
    sizes, axes = np.linalg.eigh(uncertainty.covariance[block] / scale)
    real = sizes > ROUNDING * sizes[-1]
    root, rank = axes[:, real] / np.sqrt(sizes[real]), int(real.sum())
    statistic = float(np.sum((fit.vector[tested] / spread[tested] @ root) ** 2))
    if uncertainty.sampling is None:
        return _judged(statistic, rank, rank, uncertainty)
    shares = root.T @ (uncertainty.sampling[block] / scale) @ root
    total = float(shares.trace())
    if not total > 0:
        return WaldTest(0.0, 0, 1.0)
    squares = float(np.sum(shares**2))
    if uncertainty.n_clusters is None:  # noise in many variances inflates the sum of their inverses
        statistic /= 1 + 2 * max(squares - 1, 0) / uncertainty.degrees_of_freedom
    return _judged(statistic * rank / total, rank, total**2 / squares, uncertainty)


def link_test(fit: Plain, uncertainty: Uncertainty) -> WaldTest:
    """The test that the link is straight."""
    if len(fit.coef) == 0:
        raise ValueError(
            "this model has no link to test, since every column is in `linear`. Fit it without "
            "`linear`, and test that fit."
        )
    if uncertainty.bend_statistic is None:
        raise ValueError(
            "this model holds no test of its link, because it was fitted by method='paper' or "
            "saved in the first format. Fit it again by the default method."
        )
    statistic, df = uncertainty.bend_statistic, uncertainty.n_bends
    return _judged(statistic, df, df, uncertainty) if df else WaldTest(0.0, 0, 1.0)


def _judged(statistic: float, df: int, effective: float, uncertainty: Uncertainty) -> WaldTest:
    """For a statistic with mean `df`, shaped like a χ² with the `effective` degrees of freedom."""
    from scipy.special import fdtrc

    left = given = uncertainty.degrees_of_freedom
    if uncertainty.n_clusters is not None:  # Hotelling's law: each direction uses up a cluster
        left = max(given - effective + 1, 1.0)
    return WaldTest(statistic, df, float(fdtrc(effective, left, statistic / df * left / given)))
