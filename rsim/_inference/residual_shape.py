"""How the errors of new rows depart from the family's law, judged by the fit's own residuals.

Each residual becomes a normal score under the law, as it would be had its row been left out of the
fit. Gross errors are told from a long tail, and the rest are compared with the normal law.
"""

from __future__ import annotations

import numpy as np

from rsim._estimation.dispersion.model import with_dispersion
from rsim._estimation.objective.hat import hat_values
from rsim._estimation.result import Estimate
from rsim._estimation.uncertainty import ResidualShape
from rsim._inference.predictive import FARTHEST_SCORE
from rsim._native.records import Rows
from rsim._typing import Floats, Ints
from rsim.families._law import ErrorLaw
from rsim.families._mean_law import MeanLaw, or_ones

# Fewer observations say nothing of a shape, and more would add little.
FEWEST_RESIDUALS, MOST_RESIDUALS = 50, 10_000
# The log-likelihood ratio that one tail must reach. Errors that follow the law seldom do.
CLEAR_DEPARTURE = 7.0
# The shape is tabulated at this many scores, out to where this many residuals are left.
N_SCORES, LAST_RESIDUALS = 33, 3.0
# A tail is counted in shells between these normal scores, each half as far again as the last.
SHELLS = 1.5 ** np.arange(14)
# The first shell that gross errors are sought in, and the slack for a tail that falls unevenly.
FIRST_FAR_SHELL, SLACK = 4, 1.5


def residual_shape(estimate: Estimate) -> ResidualShape | None:
    """The shape of the residuals, if they clearly depart from the law.

    A row with the hat value ``h`` has drawn the fit that share of the way to itself. Without it,
    its residual and the variance of that would both be ``1/(1 - h)`` times as large.
    """
    chosen = _observations(estimate)
    if len(chosen) < FEWEST_RESIDUALS or estimate.is_exact:
        return None
    rows, a, law = estimate.rows, estimate.placed[1], estimate.law
    hat = hat_values(estimate.objective, estimate.index, rows, estimate.placed)[chosen]
    if estimate.varying is not None:  # the row has drawn its own dispersion too
        rows = with_dispersion(law, rows, np.exp(estimate.varying.left_out))
        a = estimate.link.state.place(rows)[1]
    if isinstance(law, ErrorLaw):
        scores = _error_scores(law, estimate.gamma, rows.take(chosen), a[chosen])
    else:
        scores = _count_scores(law, rows.take(chosen), a[chosen])
    scores = np.sort(scores / np.sqrt(1 - hat))
    return _shape(scores, _sound_shares(scores))


def _observations(estimate: Estimate) -> Ints:
    """The sample's untrimmed rows, thinned or repeated until each is one observation."""
    reached = estimate.rows.case_weight.cumsum()
    n = min(round(reached[-1] / estimate.row_weight), MOST_RESIDUALS)
    return np.asarray(reached.searchsorted((np.arange(n) + 0.5) * (reached[-1] / max(n, 1))))


def _error_scores(law: ErrorLaw, gamma: float, rows: Rows, a: Floats) -> Floats:
    """Each error's normal score. The law of a deviance residual changes slowly with the precision,
    so rows whose precisions are within a factor of e share one table."""
    from scipy.special import ndtr

    def root(errors: Floats, precision: Floats | float) -> Floats:
        with np.errstate(over="ignore"):
            squares = np.fmin(2 * gamma * precision * law.deviance(errors), 1e100)
        return np.asarray(np.sign(errors) * np.sqrt(squares))

    precision, grid = or_ones(rows.precision, a), np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 61)
    scores, bands = root(rows.y - a, precision), np.round(np.log(precision))
    for band in np.unique(bands).tolist():
        members = bands == band
        own, typical = scores[members], float(precision[members].mean())
        table = root(law.quantile(gamma * typical, ndtr(grid)), typical)
        scores[members] = np.interp(own, table, grid) + (own - own.clip(table[0], table[-1]))
    return scores


def _count_scores(law: MeanLaw, rows: Rows, a: Floats) -> Floats:
    """Dunn and Smyth's quantile residuals, spread within each outcome by the golden ratio."""
    from scipy.special import ndtri

    below, up_to = law.tails(rows.y, a, rows.precision)
    within = (0.5 + np.arange(len(a)) * 0.6180339887498949) % 1
    scores = ndtri(np.clip(below + within * (up_to - below), 0, 1))
    far = np.sqrt(2 * law.gamma * law.deviance(rows.y, a, rows.precision))
    return np.asarray(np.where(abs(scores) < FARTHEST_SCORE, scores, np.copysign(far, scores)))


def _sound_shares(scores: Floats) -> Floats:
    """For each score, the share of those near it that a tail accounts for.

    From shell to shell, a power law's count falls by a steady factor, and a lighter tail's ever
    faster. Whatever lies in a shell beyond that is taken for gross errors.
    """
    shares = np.ones(len(scores))
    for side in (scores < 0, scores > 0):
        shell = SHELLS.searchsorted(abs(scores[side]))
        counts = np.bincount(shell, minlength=len(SHELLS) + 1).astype(np.float64)
        sound = np.append(counts[:-1], 0.0)
        for k in range(FIRST_FAR_SHELL, len(SHELLS)):
            fall = min(SLACK * sound[k - 1] / max(sound[k - 2], 1.0), 1.0)
            sound[k] = min(counts[k], fall * sound[k - 1])
        shares[side] = (sound / np.maximum(counts, 1))[shell]
    return shares


def _shape(rising: Floats, weights: Floats) -> ResidualShape | None:
    """Berk and Jones's test that the scores are normal, and their quantiles if they are not."""
    from scipy.special import ndtr, ndtri, rel_entr

    rising, weights = rising[weights > 0], weights[weights > 0]
    reached = np.append(0.0, weights.cumsum())
    if (n := reached[-1]) < FEWEST_RESIDUALS:
        return None
    grid = np.linspace(1, -1, N_SCORES) * ndtri(LAST_RESIDUALS / n)
    p, found = ndtr(grid), reached[rising.searchsorted(grid)] / n
    if n * (rel_entr(found, p) + rel_entr(1 - found, 1 - p)).max() < CLEAR_DEPARTURE:
        return None
    quantiles = np.interp(p * n, reached[1:] - weights / 2, rising)
    # Beyond the rows, each tail goes on as steeply as its outer part, and no less than the law's.
    inner, run = N_SCORES // 6, 40.0
    slopes = abs(quantiles[[0, -1]] - quantiles[[inner, -1 - inner]]) / (grid[inner] - grid[0])
    low, high = quantiles[[0, -1]] + np.maximum(slopes, 1) * [-run, run]
    return ResidualShape(np.r_[grid[0] - run, grid, grid[-1] + run], np.r_[low, quantiles, high])
