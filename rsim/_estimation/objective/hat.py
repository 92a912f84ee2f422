"""The diagonal of the hat matrix: the share of its own fitted value that each row decides."""

from __future__ import annotations

import numpy as np

from rsim._data.block import Block
from rsim._estimation.objective.solver import Objective, Solution
from rsim._native import loss_terms
from rsim._native.records import Rows
from rsim._terms.kinds.table import pack, values_at
from rsim._typing import Floats

# No row is taken to decide more than this share, so that its residual still says something.
MOST_HAT = 0.9


def hat_values(objective: Objective, solution: Solution, rows: Rows, placed: Floats) -> Floats:
    """An approximation for one observation of each row, which needs no inverse.

    `placed` has each row's index and its ``a``. Only a small level or cell makes a hat value large.
    So a factor's degrees of freedom are shared out among its levels as its ridge would share them,
    the block terms' as their variances do, and all the others among the rows alike.
    """
    state, sums, (index, a) = solution.state, solution.sums, placed
    classical = objective.loss._replace(tuning=np.inf, convex=False, correction=None)
    weight = loss_terms(classical, rows.y, rows.precision, a).weight
    seen = rows.case_weight * weight * (objective.n_rows / rows.case_weight.sum())
    curvature = np.append(sums.front.diagonal(), sums.arrow[: sums.n_diagonal])[len(state.values) :]
    shares, left = np.zeros(len(a)), solution.total_edf
    for carrier in state.layout.carriers:
        blocks = pack((table.margins, table.variances) for table in carrier.tables)
        variance = values_at(blocks, Block.of_rows(rows.x, rows.codes))
        if carrier.in_index and state.link is not None:
            variance *= state.link.at(state.values, index, True) ** 2
        edf = min(carrier.edf_share * objective.n_rows, left)
        shares += variance * (edf / (seen @ variance or 1.0))
        left -= edf
    for key, span in state.layout.spans.items():
        record = key.record
        if record.factor < 0 or rows.codes is None:
            continue
        ridge = state.smoothing.get(key, 0.0) * solution.units.get(key, 0.0) * sums.totals.gain
        free = curvature[span] / (curvature[span] + ridge + 1e-300)
        edf = min(solution.edf.get(key, free.sum()), left)
        codes = rows.codes[:, record.factor]
        per_level = free * (edf / (free.sum() or 1.0))
        shares += (per_level / (np.bincount(codes, seen, record.size) + 1e-300))[codes]
        left -= edf
    return np.minimum(weight * (shares + left / (seen.sum() or 1.0)), MOST_HAT)
