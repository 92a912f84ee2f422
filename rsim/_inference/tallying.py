"""Counting a fit's rows, and measuring how much of their variation it explains."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from rsim._inference.parameters import Parameters
from rsim._inference.protocols import Result
from rsim._inference.rows import RowResults
from rsim._inference.tally import Tally
from rsim._native import native
from rsim._typing import Floats

# Bisections of the range of the fit. The null deviance then errs by a billionth of that range².
BISECTIONS = 16

# Adds up a function of the results over all the rows, with their final τ.
Totalling = Callable[[Callable[[RowResults], Floats]], Floats]


def take_tally(result: Result, parameters: Parameters, total: Totalling, n_dropped: int) -> Tally:
    """The tally of all the rows, from one pass over them."""
    sample = RowResults.of(parameters, result.rows)
    totals = total(partial(_totals, _best_constant(sample))).tolist()
    rows, outliers, trimmed, negative, outlying, response = totals[:6]
    weight, slope, square, deviance, null_deviance = totals[6:]
    # Akaike's correction: each degree of freedom hides this much of the deviance on new rows.
    optimism = result.total_edf * result.row_weight / parameters.gamma
    is_measured = 0 < null_deviance < np.inf and deviance + optimism < np.inf
    return Tally(
        n_rows=int(rows),
        n_dropped=n_dropped,
        n_outliers=int(outliers),
        n_leverage_points=int(trimmed),
        outlying_share=None if negative or not response > 0 else outlying / response,
        mean_slope=slope / weight,
        mean_slope_variance=max(square / weight - (slope / weight) ** 2, 0.0) / weight,
        explained=max(1 - (deviance + optimism) / null_deviance, 0.0) if is_measured else None,
        bend=_bend(sample),
    )


def _totals(constant: float, results: RowResults) -> Floats:
    """The sums of one block, with the deviance of a model that is this constant and the offset."""
    parameters, weights, sound = results.parameters, results.rows.case_weight, results.sound
    # Scaled down, so that a few responses of 1e300 and more cannot overflow the total.
    amounts = results.observed * 1e-30 * results.volume
    slope = native.evaluate(parameters.fit.link, results.index, True)
    null_deviance = results.deviance_at(np.full(len(slope), constant) + results.offset)
    with np.errstate(over="ignore"):
        return np.array([
            len(slope),
            np.count_nonzero(results.outliers),
            np.count_nonzero(results.leverage_points),
            parameters.family.name == "loggamma" or (amounts < 0).any(),
            amounts[results.outliers].sum(),
            amounts.sum(),
            weights.sum(),
            weights @ slope,
            weights @ slope**2,
            weights[sound] @ results.deviance_at(results.a)[sound],
            weights[sound] @ null_deviance[sound],
        ])  # fmt: skip


def _best_constant(results: RowResults) -> float:
    """The constant that, with the offset, gives the sound rows the least deviance."""
    sound, weights = results.sound, results.rows.case_weight[results.sound]
    fit = (results.link + results.linear_part)[sound]
    low, high = (fit.min(), fit.max()) if len(fit) else (0.0, 0.0)
    for _ in range(BISECTIONS):
        middle = low / 2 + high / 2
        scores = results.score_at(np.full(len(sound), middle) + results.offset)
        with np.errstate(over="ignore", invalid="ignore"):
            low, high = (middle, high) if weights @ scores[sound] > 0 else (low, middle)
    return float(low / 2 + high / 2)


def _bend(results: RowResults) -> float:
    """The share of the link's variance over the rows that a straight line in the index misses."""
    weights, sound = results.rows.case_weight[results.sound], results.sound
    values = np.array([results.index[sound], results.link[sound]])
    if len(weights) < 3 or not (ranges := np.ptp(values, axis=1, keepdims=True)).all():
        return 0.0
    covariance = np.cov(values / ranges, aweights=weights, ddof=0)
    return max(1 - float(covariance[0, 1] ** 2 / covariance.diagonal().prod()), 0.0)
