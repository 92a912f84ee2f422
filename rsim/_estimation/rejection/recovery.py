"""A second chance for coefficients whose rows the loss has mostly rejected.

Rejected rows exert no pull, so a level that the sample hardly saw can be stuck far from its rows.
"""

from __future__ import annotations

import math

import numpy as np

from rsim._estimation.objective.solver import Objective, Solution
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.rejection.masking import FEWEST_WITNESSES
from rsim._native.records import Control, Penalty
from rsim._typing import Floats

ROUGH = Control(0.5, 8, 0)


def recover(
    objective: Objective, found: Solution, working: WorkingFit, control: Control
) -> Solution:
    """Move those coefficients alone under the convex loss, and keep that if the loss falls clearly.

    Their ridges were measured without them, and would hold them back. So they move freely, and the
    ridges are then measured again.
    """
    state, (_, seen, rejected) = found.state, found.sums.vectors
    lost = (rejected > seen / 2) & (rejected > FEWEST_WITNESSES * objective.row_weight)
    lost[len(state.values) + state.layout.constant] = False
    if not lost.any():
        return found
    moving = lost.astype(np.float64)
    ridges = {
        key: penalty
        for key, penalty in state.layout.penalties.items()
        if penalty.matrix.ndim == 1 and _size(penalty, moving[len(state.values) :]) > 0
    }
    free = state._replace(smoothing=state.smoothing | dict.fromkeys(ridges, 0.0))
    convex = objective.under(working.scale.convex_loss(working.rows, working.placed[1]))
    moved = convex.minimise(free, ROUGH, moving).state

    smoothing = dict(state.smoothing)
    for key, penalty in ridges.items():
        if size := found.units[key] * _size(penalty, moved.coef):  # Fellner and Schall's update
            smoothing[key] = min(smoothing[key], found.dispersion * max(found.edf[key], 1) / size)
    trial = objective.minimise(moved._replace(smoothing=smoothing), ROUGH, moving, found.units)
    # Among more coefficients, it is likelier that outliers crowd into one by chance.
    price = found.dispersion * moving.sum() * 2 * math.log(len(moving))
    if not trial.sums.totals.loss < found.sums.totals.loss - price:
        return found
    final = objective.minimise(trial.state, control)
    return final._replace(n_steps=found.n_steps + final.n_steps)


def _size(ridge: Penalty, coef: Floats) -> float:
    return float(ridge.matrix @ coef[ridge.first : ridge.first + len(ridge.matrix)] ** 2)
