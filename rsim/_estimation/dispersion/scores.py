"""Robust scores for the logarithm of a row's dispersion, under any law that has one.

A row's score is ``w·(s - E[w·s]/E[w])``, where ``s`` is the likelihood's own, and ``w`` falls with
the deviance. The expectations make its mean 0 under the law, whatever ``w`` is.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rsim._native.records import NEGATIVE_BINOMIAL, NORMAL, Rows
from rsim._typing import Floats, Ints
from rsim.families._law import ErrorLaw, tukey_weights
from rsim.families._mean_law import LARGEST_LINK, NEGLIGIBLE_DEVIANCE, MeanLaw, or_ones

# The γ·d at which a row's weight has halved, as under Student's law.
HALVED = 2.0
# Expectations are shared by rows whose logs of precision and mean round alike at this step.
CELL = 0.5
# The step of the finite difference that gives a likelihood's score.
NUDGE = 1e-5


class Scores(NamedTuple):
    """For each row, a score whose variance and whose slope are both its information."""

    score: Floats
    information: Floats


def dispersion_scores(
    law: ErrorLaw | MeanLaw, gamma: float, rows: Rows, a: Floats, limit: float
) -> Scores:
    """The scores of rows that carry their present dispersions. A row whose γ·d is beyond the
    `limit` counts for nothing; with no limit, it counts as one that is just very large."""
    precision = or_ones(rows.precision, a)
    if isinstance(law, ErrorLaw):
        cell, (log_v,) = _cells(np.zeros(len(a)) if law.code == NORMAL else np.log(precision))
        deviance = score = np.fmin(gamma * law.deviance(rows.y - a, precision), 1e6)
        chance, possible = law.deviances(gamma * np.exp(log_v))
        moments = _moments(chance, possible, possible, limit)
    else:
        cell, (log_v, at) = _cells(np.log(precision), a.clip(-LARGEST_LINK, LARGEST_LINK))
        deviance = gamma * law.deviance(rows.y, a, precision)
        score = _likelihood_score(law, rows.y, a, precision)
        v = np.exp(log_v)
        y, chance, possible = law.outcomes(at, v, NEGLIGIBLE_DEVIANCE / gamma)
        scores = _likelihood_score(law, *np.broadcast_arrays(y, at[:, None], v[:, None]))
        moments = _moments(chance, gamma * possible, scores, limit)
    centre, slope, variance = (each[cell] for each in moments)
    gain = np.maximum(slope, 0) / (variance + 1e-300)
    robust = np.nan_to_num(_weight(deviance, limit) * (score - centre))
    bound = 10 * np.sqrt(variance) + 2 * HALVED
    return Scores(gain * robust.clip(-bound, bound), gain * slope)


def _weight(deviance: Floats, limit: float) -> Floats:
    return tukey_weights(deviance, limit**0.5) / (1 + deviance / HALVED)


def _moments(chance: Floats, deviance: Floats, score: Floats, limit: float) -> list[Floats]:
    """For each cell: the centre of the scores, and the robust score's slope and variance."""
    weight = _weight(deviance, limit)

    def mean(values: Floats) -> Floats:
        return np.asarray((chance * values).sum(axis=1) / chance.sum(axis=1))

    centre = mean(weight * score) / (mean(weight) + 1e-300)
    robust = weight * (score - centre[:, None])
    return [centre, mean(robust * score), mean(robust**2)]


def _cells(*logs: Floats) -> tuple[Ints, list[Floats]]:
    """The cell of each row, and the mean of each of these in each cell."""
    key = sum(1e4**k * np.rint(each / CELL) for k, each in enumerate(logs))
    if np.ptp(key) == 0:
        return np.zeros(len(logs[0]), np.intp), [each.mean(keepdims=True) for each in logs]
    _, cell, sizes = np.unique(key, return_inverse=True, return_counts=True)
    return cell, [np.bincount(cell, each) / sizes for each in logs]


def _likelihood_score(law: Any, y: Floats, a: Floats, precision: Floats) -> Floats:
    """The derivative in the log of the dispersion, as `with_dispersion` changes that."""
    ratio = np.exp(NUDGE)
    moved = (y * ratio, a + NUDGE) if law.code == NEGATIVE_BINOMIAL else (y, a)
    with np.errstate(all="ignore"):
        change = law.log_likelihood(*moved, precision / ratio) - law.log_likelihood(y, a, precision)
    return np.asarray(np.nan_to_num(change) / NUDGE)
