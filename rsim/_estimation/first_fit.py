"""A first robust link and linear part along a given direction."""

from __future__ import annotations

import math

import numpy as np

from rsim._estimation.context import Context
from rsim._estimation.grid import FEWEST_CELLS, standard_knots
from rsim._estimation.quantiles import running_quantiles
from rsim._estimation.sphere import State, make_rising
from rsim._native import native
from rsim._typing import Floats

# A share of outliers near a half, all on one side, takes over some windows' medians by chance. A
# quantile on the other side escapes that, and is tried too if the windows hold this many rows.
SIDE_QUANTILE_ROWS = 20


def first_fit(context: Context, parameters: Floats) -> State:
    """The running quantile with the least S-scale, after the linear part is taken out."""
    rows, basis, r = context.rows, context.basis, context.basis.n_directions
    centred = rows.x - basis.centre
    index, target = centred @ (basis.root[:, :r] @ parameters[:r]), rows.y
    parameters = parameters.copy()
    if len(parameters) > r:
        linear = centred @ basis.root[:, r:]
        parameters[r:] = _median_regression(index, linear, target, context.prior)
        target = target - linear @ parameters[r:]

    def s_scale(curve: Floats) -> float:
        deviance = context.law.deviance(target - np.interp(index, places, curve), rows.precision)
        return native.m_scale(deviance, context.prior, 0.5)

    window = max(2 * math.sqrt(len(index)), 5)
    kinds = ("median", "low", "high") if window > SIDE_QUANTILE_ROWS else ("median",)
    places, *curves = running_quantiles(index, target, context.prior, window, kinds)
    scales = [s_scale(curve) for curve in curves]
    best = curves[scales.index(min(scales))]

    knots = standard_knots(FEWEST_CELLS)
    values = np.interp(knots, places, best)
    if context.settings.monotone:
        if (places - places.mean()) @ best < 0:
            parameters[:r] *= -1
            values = values[::-1].copy()
        values = make_rising(values, np.exp(-(knots**2) / 2))
    return State(parameters, knots, values)


def _median_regression(index: Floats, linear: Floats, y: Floats, weights: Floats) -> Floats:
    """The linear coefficients with least absolute residuals, beside a broken line in the index."""
    corners = np.unique(np.quantile(index, np.linspace(0, 1, min(2 + len(y) // 25, 12))))
    hats = [np.interp(index, corners, peak) for peak in np.eye(len(corners))]
    design = np.column_stack([linear, *hats])
    low, middle, high = np.quantile(y, [0.25, 0.5, 0.75])
    spread = (high - low) or 1.0
    y = np.clip((y - middle) / spread, -1e3, 1e3)
    residuals = np.maximum(abs(y), 1.0)
    for _ in range(12):
        weighted = design.T * (
            weights / np.maximum(abs(residuals), 0.1 * np.median(abs(residuals)) + 1e-9)
        )
        gram = weighted @ design
        coef: Floats = np.linalg.solve(
            gram + 1e-10 * gram.trace() * np.eye(len(gram)), weighted @ y
        )
        residuals = y - design @ coef
    return coef[: linear.shape[1]] * float(spread)
