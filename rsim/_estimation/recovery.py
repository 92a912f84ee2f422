"""A second chance for coefficients whose rows the loss has mostly rejected.

Rejected rows exert no pull, so a level that the sample hardly saw can be stuck far from its rows.
"""

from __future__ import annotations

import math

import numpy as np

from rsim._estimation.objective import Objective, Solution
from rsim._estimation.pilot import Pilot
from rsim._native.records import Control, Penalty
from rsim._typing import Floats

# Fewer rejected rows than this are as likely to be outliers as a level of their own.
FEWEST = 2.5
ROUGH = Control(0.5, 8, 0)


def recover(objective: Objective, found: Solution, pilot: Pilot, control: Control) -> Solution:
    """Move those coefficients alone under the convex loss, and keep that if the loss falls clearly.

    Their ridges were measured without them, and would hold them back. So they move freely, and the
    ridges are then measured again.
    """
    state, (_, seen, rejected) = found.state, found.sums.vectors
    lost = (rejected > seen / 2) & (rejected > FEWEST * objective.row_weight)
    lost[len(state.values) + state.layout.constant] = False
    if not lost.any():
        return found
    moving = lost.astype(np.float64)
    ridges = {
        key: penalty
        for key, penalty in state.layout.penalties.items()
        if penalty.matrix.ndim == 1 and _size(penalty, moving[len(state.values) :]) > 0
    }
    free = state._replace(strengths=state.strengths | dict.fromkeys(ridges, 0.0))
    convex = objective.under(pilot.scale.convex_loss(pilot.rows, pilot.placed[1]))
    moved = convex.minimise(free, ROUGH, moving).state

    strengths = dict(state.strengths)
    for key, penalty in ridges.items():
        if size := found.units[key] * _size(penalty, moved.coef):  # Fellner and Schall's update
            strengths[key] = min(strengths[key], found.noise * max(found.freedom[key], 1) / size)
    trial = objective.minimise(moved._replace(strengths=strengths), ROUGH, moving, found.units)
    # Among more coefficients, it is likelier that outliers crowd into one by chance.
    price = found.noise * moving.sum() * 2 * math.log(len(moving))
    if not trial.sums.totals.loss < found.sums.totals.loss - price:
        return found
    final = objective.minimise(trial.state, control)
    return final._replace(n_steps=found.n_steps + final.n_steps)


def _size(ridge: Penalty, coef: Floats) -> float:
    return float(ridge.matrix @ coef[ridge.first : ridge.first + len(ridge.matrix)] ** 2)
