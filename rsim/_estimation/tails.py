"""Extending the link over the ends of the index, which a sample hardly reaches.

From a sample's fit, the direction and the middle of the link need two passes over all the rows.
The ends start far off and need up to five, so they are settled first, on their own few rows.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from rsim._estimation.context import Context
from rsim._estimation.sample import stack
from rsim._estimation.source import source_of
from rsim._estimation.sphere import Problem, State, descend
from rsim._native import native
from rsim._native.records import Rows
from rsim._typing import Floats

# With fewer rows than this, the passes saved cost less than finding the tails.
WORTHWHILE = 200_000
# The tails are fitted to about this many rows, however many there are: the outermost ones, or a
# share of those beyond the sample's last few.
TAIL_ROWS, LAST_FEW = 10_000, 25
# About what the smoother would give so sparse a stretch, if it saw the other rows too.
WIDENING = 1.5
# In standard errors, with the most steps allowed.
TOLERANCE = (0.5, 10)


def reach_tails(context: Context, problem: Problem, state: State) -> State:
    """The state with its link fitted to the tails of the problem's rows."""
    state, prior = state.on(problem.smoother.knots), context.prior
    n_rows, n_drawn = problem.source.n_rows, int(np.count_nonzero(prior))
    if n_rows < WORTHWHILE or n_drawn < 20 * LAST_FEW:
        return state
    index, depth = context.residuals(state)[0], max(TAIL_ROWS * n_drawn // n_rows // 2, LAST_FEW)
    low, high = np.sort(index[prior > 0])[[depth, -1 - depth]].tolist()
    expected = prior @ ((index < low) | (index > high)) / prior.sum() * n_rows
    # A slight excess is not thinned, since the rows drawn would depend on the units of X.
    share = TAIL_ROWS / expected if expected > 1.1 * TAIL_ROWS else 1.0

    coef = context.predictor(state).coef[: context.rows.n_index]
    middle = float(coef @ context.basis.centre[: len(coef)])
    rows = stack(problem.source.gather(partial(_beyond, coef, middle + low, middle + high, share)))
    smoother = problem.smoother._replace(bandwidth=WIDENING * problem.smoother.bandwidth)
    tails = replace(problem, source=source_of(rows), smoother=smoother)
    end, values = descend(tails, state, *TOLERANCE, turn=False), state.values.copy()
    for side in (state.knots < low, state.knots > high):
        if end.sums.mass[side].sum() > smoother.min_mass:
            values[side] = end.state.values[side]
    return state._replace(values=values)


def _beyond(coef: Floats, low: float, high: float, share: float, rows: Rows) -> Rows:
    """A share of the rows whose index is outside these bounds, weighted to stand for them all."""
    index = native.project(rows.x, coef)[0]
    found = rows.take((index < low) | (index > high))
    found = found.take(native.hash_rows(found.x, found.y) <= share * 2**64)
    return found._replace(frequency=found.counts / share)
