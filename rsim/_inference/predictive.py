"""The quantiles of a new response."""

from __future__ import annotations

import numpy as np

from rsim._estimation.dispersion.model import with_dispersion
from rsim._estimation.uncertainty import Uncertainty, interpolate_rows
from rsim._inference.parameters import Parameters
from rsim._native.records import NORMAL, Rows
from rsim._typing import Floats
from rsim.families._law import ErrorLaw
from rsim.families._mean_law import MeanLaw

# With more distinct precisions than this, quantiles are interpolated on a grid with this step in
# their logarithm.
MOST_PRECISIONS, PRECISION_STEP = 8, 0.125
# Beyond this normal score a probability runs out of digits.
FARTHEST_SCORE = 7.5


def response_quantiles(
    parameters: Parameters,
    uncertainty: Uncertainty,
    p: Floats,
    a: Floats,
    variance: Floats,
    precision: Floats | None,
    dispersions: Floats | None,
) -> Floats:
    """Quantiles of new responses, (rows, len(p)), whose ``a`` has this `variance`.

    Each probability first moves to where the fit's own residuals put it, if they depart from the
    law. A law of errors is then stretched about its median until it has taken in the variance.
    """
    from scipy.special import ndtr, ndtri, stdtrit

    family, law, scores = parameters.family, parameters.law, ndtri(p)
    if isinstance(law, ErrorLaw) and not family._known_gamma:
        scores = stdtrit(max(uncertainty.degrees_of_freedom, 3.0), p)
    if uncertainty.residual_shape is not None:
        scores = np.interp(scores, *uncertainty.residual_shape)
    inside = scores.clip(-FARTHEST_SCORE, FARTHEST_SCORE)
    unit = np.ones(len(a))  # what becomes of a response of 1 as the rows take their dispersions
    if dispersions is not None:
        rows = with_dispersion(law, Rows(a[:, None], unit, None, precision, offset=a), dispersions)
        unit, precision, a = rows.y, rows.precision, np.asarray(rows.offset)
    if isinstance(law, MeanLaw):
        quantiles = law.quantile(a, ndtr(inside), precision, variance)
        return quantiles if (unit == 1).all() else (quantiles / unit[:, None]).round(9)
    marks = ndtr(np.concatenate([[-2.0, 0.0, 2.0], inside]))
    low, median, high, *wanted = error_quantiles(law, parameters.gamma, marks, precision).T
    stretch = np.sqrt(1 + variance / ((high - low) / 4) ** 2)
    beyond = np.maximum(abs(scores) / FARTHEST_SCORE, 1)[:, None]
    errors = median + stretch * beyond * (np.array(wanted) - median)
    return family._respond((a + family.mode + errors).T.copy())


def error_quantiles(law: ErrorLaw, gamma: float, p: Floats, precision: Floats | None) -> Floats:
    """Quantiles of the error, as one row, or one for each row's precision."""
    if precision is None or len(precision) == 0:
        return law.quantile(gamma, p)[None]
    levels = np.unique(precision)
    if len(levels) > MOST_PRECISIONS and law.code == NORMAL:
        levels = np.ones(1)
    elif len(levels) > MOST_PRECISIONS:
        below = np.unique(np.floor(np.log(levels) / PRECISION_STEP))
        levels = np.exp(PRECISION_STEP * np.union1d(below, below + 1))
    # Times √precision, a quantile hardly changes, so it interpolates well.
    table = np.array([law.quantile(gamma * v, p) * np.sqrt(v) for v in levels.tolist()])
    rows = table if len(levels) == 1 else interpolate_rows(np.log(precision), np.log(levels), table)
    return rows / np.sqrt(precision)[:, None]
