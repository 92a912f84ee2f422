"""A second chance for coefficients whose rows the loss has mostly rejected.

Rejected rows exert no pull, so a level that the sample hardly saw can be stuck far from its rows.
"""

from __future__ import annotations

import numpy as np

from rsim._estimation.objective import Objective, Solution
from rsim._estimation.pilot import Pilot
from rsim._native.records import Control

# Fewer rejected rows than this are as likely to be outliers as a level of their own.
FEWEST = 2.5
ROUGH = Control(0.5, 8, 0)


def recover(objective: Objective, found: Solution, pilot: Pilot, control: Control) -> Solution:
    """Move those coefficients alone under the convex loss, and keep that if the objective falls."""
    state, (_, seen, rejected) = found.state, found.sums.vectors
    lost = (rejected > seen / 2) & (rejected > FEWEST * objective.row_weight)
    lost[len(state.values) + state.layout.constant] = False
    if not lost.any():
        return found
    moving = lost.astype(np.float64)
    moved = objective.under(pilot.scale.convex_loss(pilot.rows, pilot.placed[1])).minimise(
        state, ROUGH, moving
    )
    trial = objective.minimise(moved.state, ROUGH, moving, found.units)
    if not trial.value < found.value - found.noise:
        return found
    final = objective.minimise(trial.state, control)
    return final._replace(n_steps=found.n_steps + final.n_steps)
