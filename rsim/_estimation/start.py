"""The start: a convex fit that keeps every row, first with a straight link and then a free one."""

from __future__ import annotations

import numpy as np

from rsim._estimation.calibration import Scale
from rsim._estimation.layout import Layout
from rsim._estimation.link import STRAIGHT
from rsim._estimation.objective import LINK, Objective, State, Sums, index_moments
from rsim._estimation.pilot import Pilot
from rsim._estimation.source import source_of
from rsim._native.records import Rows
from rsim._tune import T
from rsim._typing import Floats

# The knee is settled when a round lowers it by less than this factor.
SETTLED, MAX_ROUNDS = 0.5, 4


def constant_fit(
    rows: Rows, layout: Layout, products: Sums, scale: Scale, row_weight: float, monotone: bool
) -> Pilot:
    """The pilot before any term has a coefficient."""
    coef = np.zeros(layout.size)
    coef[layout.constant] = level = scale.level(rows)
    a = np.full(len(rows.y), level) if rows.offset is None else level + rows.offset
    objective = Objective(
        source=source_of(rows),
        loss=scale.convex_loss(rows, a),
        moments=index_moments(layout, products),
        n_rows=products.flat[0] / row_weight,
        row_weight=row_weight,
        least_noise=scale.floor**2 / 100,
        monotone=monotone,
    )
    return Pilot(rows, objective, scale, State(layout, None, np.empty(0), coef, {}))


def straight_fit(pilot: Pilot) -> Pilot:
    """With no link, so that the objective has one minimum."""
    loss = pilot.objective.loss
    for _ in range(MAX_ROUNDS):
        pilot, before = pilot.minimised(loss), loss.tuning
        loss = pilot.scale.convex_loss(pilot.rows, pilot.placed[1])
        if loss.tuning > SETTLED * before:
            break
    return Pilot(pilot.rows, pilot.objective.under(loss), pilot.scale, pilot.state, pilot.solution)


def with_link(straight: Pilot) -> Pilot:
    """The same fit, with a link that is free to bend."""
    layout, _, _, coef, strengths = straight.state
    level, coef = coef[layout.constant], coef.copy()
    coef[layout.constant] = 0.0
    if not (coef * layout.in_index).any():  # the response is constant, so any direction will do
        return along(straight, layout.in_index * layout.is_free)
    return straight.at(State(layout, STRAIGHT, level + STRAIGHT.line, coef, strengths)).relinked()


def along(straight: Pilot, direction: Floats) -> Pilot:
    """The link along another direction, given by the coefficients in the index."""
    layout, _, _, coef, strengths = straight.state
    inside = layout.in_index
    level = np.full(STRAIGHT.size, coef[layout.constant])
    state = State(layout, STRAIGHT, level, inside * direction + (1 - inside) * coef, strengths)
    pilot = straight.at(state).relinked()
    moving = np.append(np.ones(len(pilot.state.values)), 1 - inside)
    return pilot.minimised(straight.objective.loss, moving=moving)
