"""Room for the link's own error, when the data are precise.

Where rows are sparse, a smooth curve cannot pass as near to them as tiny errors would have it.
Tukey's loss would reject them, the curve would then stray further, and the tails would be lost row
by row. So there c grows with what the link's bend can do between neighbouring rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rsim._estimation.context import Context
from rsim._estimation.sphere import Problem, State
from rsim._native import native
from rsim._typing import Floats

# c grows to no more than this share of the response's spread, or of how far the link has risen
# from its middle. Noisy data start above that.
MOST = 0.5
# A gap is the distance that takes in this many rows on either side.
NEIGHBOURS = 4


def find_tolerance(context: Context, state: State, tuning: float, knots: Floats) -> Floats | None:
    """The factor on c² at each knot, or None if it is 1 throughout."""
    level = float(np.interp(0.0, state.knots, state.values))
    rise = MOST * np.abs(np.interp(knots, state.knots, state.values) - level)
    most = np.maximum(context.size_of(rise), MOST * context.spread)
    if tuning >= most[np.abs(knots) < 3].max():
        return None
    index = np.sort(context.residuals(state)[0][context.prior > 0])
    slopes = native.slopes(state.knots, state.values, False)
    bends = np.abs(native.slopes(state.knots, slopes, False))
    typical = np.sqrt(np.mean(np.interp(index, state.knots, bends) ** 2))

    first = np.clip(index.searchsorted(knots) - NEIGHBOURS, 0, max(len(index) - 2 * NEIGHBOURS, 0))
    last = np.minimum(first + 2 * NEIGHBOURS, len(index)) - 1
    gap = np.maximum(np.maximum(knots - index[first], index[last] - knots), 2 * np.gradient(knots))
    error = np.maximum(np.interp(knots, state.knots, bends), typical) * gap**2
    room = np.minimum(context.size_of(error), most)
    factors: Floats = np.maximum(room / tuning, 1.0) ** 2
    factors[:-1] = np.maximum(factors[:-1], factors[1:])  # a cell takes its looser end
    return factors


def with_tolerance(context: Context, problem: Problem, state: State) -> Problem:
    """The problem, with room for the error of a link like this one."""
    tolerance = find_tolerance(context, state, problem.loss.tuning, problem.smoother.knots)
    return problem if tolerance is None else replace(problem, tolerance=tolerance)
