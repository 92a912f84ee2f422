"""Robust estimates of a law's dispersion and shape, from the means of a fit.

They solve ``Σ w·(s − E[w·s]/E[w]) = 0``, where ``s`` is a row's likelihood score in the parameters
and ``w`` the biweight of its deviance. The expectations make that consistent, and rows far out
count for nothing. A common shift of the linear predictor is estimated too, and thrown away, so
that a biased fit does not pass for dispersion.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rsim._typing import Floats, Ints
from rsim.families._law import tukey_weights
from rsim.families._mean_law import MeanLaw, Outcomes, held_exp, or_ones

# The γ·v·d at which a row stops counting: about four standard deviations of a normal response.
LIMIT = 9.0
# A little over the median of γ·v·d, which is 0.23 for a normal response.
TYPICAL_DEVIANCE = 0.3
# Rows are thinned to these numbers. Zeros differ only in their means, so few stand for many.
POSITIVES, ZEROS = 1500, 200
# Expectations are averaged over this many rows.
TYPICAL_ROWS = 24
# The search ends on a step of this many standard errors, or after that many steps.
TOLERANCE, MAX_STEPS = 0.2, 20
# The step of the finite differences that give the scores.
NUDGE = 1e-6


class Likelihood(Protocol):
    """What `solve` needs of a law."""

    @property
    def gamma(self) -> float: ...
    def deviance(self, y: Floats, a: Floats, precision: Floats) -> Floats: ...
    def score(self, y: Floats, a: Floats, precision: Floats) -> Floats: ...
    def log_likelihood(self, y: Floats, a: Floats, precision: Floats) -> Floats: ...
    def outcomes(self, a: Floats, precision: Floats, limit: float) -> Outcomes: ...


class Sample(NamedTuple):
    """Thinned rows, with `a` moved to a first guess at its level."""

    y: Floats
    a: Floats
    precision: Floats
    weights: Floats
    typical: Ints  # rows that stand for equal shares of the weight

    def median(self, values: Floats) -> float:
        """The weighted median of one value for each row."""
        return float(values[_spread(values, self.weights, 1)[0]])

    def log_inflation(self, total_edf: float) -> float:
        """The log of the factor by which a fit of these degrees of freedom hides the scatter."""
        return -math.log1p(-min(total_edf / self.weights.sum(), 0.9))


def _spread(key: Floats, weights: Floats, count: int) -> Ints:
    """The rows at `count` evenly spaced weighted quantiles of `key`."""
    order = np.argsort(key)
    total = np.cumsum(weights[order])
    rows: Ints = order[np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])]
    return rows


def thin(
    law: MeanLaw, y: Floats, a: Floats, precision: Floats | None, weights: Floats | None
) -> Sample:
    """Few rows that stand for all, spread evenly over their Pearson residuals under `law`."""
    precision, weights = or_ones(precision, y), or_ones(weights, y)
    size, ratio = a + np.log(precision), y * held_exp(-a)
    residual = law.score(y, a, precision) / np.sqrt(law.information(a, precision))
    kept, shares = [], []
    for is_member, most in ((y == 0, ZEROS), (y > 0, POSITIVES)):
        rows = np.flatnonzero(is_member & (weights > 0))
        share = weights[rows]
        if len(rows) > most:
            rows, share = (
                rows[_spread(residual[rows], share, most)],
                np.full(most, share.sum() / most),
            )
        kept.append(rows)
        shares.append(share)
    rows, share = np.concatenate(kept), np.concatenate(shares)

    # A fit that outliers have pulled up would hide them, whereas the search climbs safely from
    # one that is too low. Of a skewed response, the 70% point is near the mean.
    shift = 0.0
    if len(kept[1]):
        usual = ratio[kept[1]][_spread(ratio[kept[1]], shares[1], 5)[3]]
        shift = min(0.0, math.log(usual * shares[1].sum() / share.sum()))
    typical = _spread(size[rows], share, TYPICAL_ROWS)
    return Sample(y[rows], a[rows] + shift, precision[rows], share, typical)


def solve(
    sample: Sample, law_at: Callable[[Floats], Likelihood], start: Floats, bounds: Floats
) -> tuple[Floats, Floats]:
    """The parameters, by Fisher scoring from `start`, and their rough standard errors.

    `bounds` is (2, parameters). A change of 1 in a parameter should be a large but sane step.
    """
    low, high = np.c_[[-np.inf, np.inf], bounds]
    point = np.clip(np.r_[0.0, start], low, high)  # the shift comes first
    last, pace = np.zeros_like(point), 1.0
    for _ in range(MAX_STEPS):
        score, information = _equations(sample, law_at, point)
        step = _step_within(score, information, point <= low, point >= high)
        length = math.sqrt(max(float(step @ score), 0.0))
        # The weights move with the parameters, so that plain steps fall short by a steady factor.
        if (previous := last @ information @ last) > 0:
            ratio = (step @ information @ last) / previous
            pace = float(np.clip(pace / max(1 - ratio, 0.1), 0.1, 2.0))
        pace = min(pace, 1 / max(np.abs(step).max(), 1e-9))
        point, last = np.clip(point + pace * step, low, high), step
        if length < TOLERANCE * math.sqrt(max(sample.weights.sum() / (10 * POSITIVES), 1)):
            break
    return point[1:], np.sqrt(np.diag(np.linalg.inv(information)))[1:]


def _step_within(score: Floats, information: Floats, at_low: Floats, at_high: Floats) -> Floats:
    """Newton's step, with the parameters held that it would push through their bounds."""
    step = np.asarray(np.linalg.solve(information, score), np.float64)
    held = np.zeros(len(step), bool)
    while (blocked := np.where(step < 0, at_low, at_high * (step > 0)) > 0).any():
        held |= blocked
        step[held] = 0
        step[~held] = np.linalg.solve(information[np.ix_(~held, ~held)], score[~held])
    return step


def _equations(
    sample: Sample, law_at: Callable[[Floats], Likelihood], point: Floats
) -> tuple[Floats, Floats]:
    """The estimating equations at `point`, and their information with the weights held still."""
    law, a, typical = law_at(point[1:]), sample.a + point[0], sample.typical
    limit = LIMIT / law.gamma
    seen = sample.weights * tukey_weights(law.deviance(sample.y, a, sample.precision), limit**0.5)
    outcomes = law.outcomes(a[typical], sample.precision[typical], limit)
    expected = outcomes.chance * tukey_weights(outcomes.deviance, limit**0.5)

    # The rows that count, followed by the responses that the typical rows could have had.
    rows, nodes = np.flatnonzero(seen), np.nonzero(expected > 1e-12)
    seen, expected = seen[rows], expected[nodes] / expected.sum()
    source = np.r_[rows, typical[nodes[0]]]
    at = np.r_[sample.y[rows], outcomes.y[nodes]], a[source], sample.precision[source]
    base = law.log_likelihood(*at)
    nudged = point[1:] + NUDGE * np.eye(len(point) - 1)
    scores = np.array(
        [
            law.gamma * law.score(*at),
            *((law_at(x).log_likelihood(*at) - base) / NUDGE for x in nudged),
        ]
    )
    scores -= (scores[:, len(rows) :] @ expected)[:, None]
    observed, possible = scores[:, : len(rows)], scores[:, len(rows) :]
    information = seen.sum() * (possible * expected) @ possible.T
    # The ridge keeps still a parameter that the rows say nothing of.
    return observed @ seen, information + np.diag(1e-3 + 1e-9 * np.diag(information))
