"""What the dense coefficients' variance gains because a large factor's levels are estimated too.

A column that is constant in each level, such as a hospital's size, has only as many observations
as there are levels. The dense Hessian takes the levels' effects as known, and would count rows.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rsim._estimation.result import Estimate
from rsim._estimation.sampling.sample import stack
from rsim._inference.curvature import Curvature, Linearisation
from rsim._native.records import Rows
from rsim._typing import Floats


class LargeFactor(NamedTuple):
    """All the rows of some of its levels: about as many as the working sample has."""

    column: int
    in_index: bool
    variance: float  # of a level's effect, before its rows are seen
    rows: Rows

    def meat(self, minimum: Curvature, gain: float, dispersion: float) -> Floats:
        """The meat that turns the Hessian's inverse into that of its Schur complement."""
        from scipy.sparse import csr_array

        state, objective = minimum.solution.state, minimum.objective
        near = Linearisation.of(state, objective.loss, self.rows)
        assert near.rows.codes is not None
        weights = near.rows.case_weight * near.terms.weight / gain
        slopes = near.link_derivative(1) if self.in_index and state.link else 1.0
        codes = near.rows.codes[:, self.column]
        pivots = np.bincount(codes, weights * slopes**2) + dispersion / (self.variance + 1e-300)
        places = codes, np.arange(len(codes))
        across = csr_array((weights * slopes / np.sqrt(pivots[codes]), places)) @ near.jacobian
        share = near.rows.case_weight.sum() / minimum.solution.sums.totals.size
        taken = (across.T @ across).toarray() / share
        left = near.products(weights) / share - taken
        return np.asarray(taken + taken @ minimum.invert(left).times(taken))


def large_factors(estimate: Estimate) -> list[LargeFactor]:
    """Each large factor of the fit. On large data, each takes a pass."""
    state, found = estimate.index.state, []
    for carrier, place in state.layout.carried.items():
        for table in (table for table in carrier.tables if table.is_factor):
            column, rows = table.axes[0].column, estimate.rows
            if estimate.share < 1:
                task = partial(_of_some_levels, column, math.ceil(1 / estimate.share))
                rows = stack(estimate.objective.source.gather(task))
            if rows.case_weight.any():
                variance = float(table.variances[-1] * state.coef[place] ** 2)
                found.append(LargeFactor(column, carrier.in_index, variance, rows))
    return found


def _of_some_levels(column: int, step: int, rows: Rows) -> Rows:
    assert rows.codes is not None
    return rows.take(rows.codes[:, column] % step == step // 2)
