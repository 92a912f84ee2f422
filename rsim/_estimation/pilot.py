"""The pilot fit: to the sample only, and just near enough to the end to fix τ, c and h1."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsim._estimation.bandwidth import Validation, choose_bandwidth, for_direction
from rsim._estimation.basis import whiten
from rsim._estimation.choice import Choice
from rsim._estimation.context import Context
from rsim._estimation.grid import through
from rsim._estimation.leverage import Leverage
from rsim._estimation.nuisance import Scale
from rsim._estimation.search import Start
from rsim._estimation.sphere import Stage, State, descend, stand_at
from rsim._estimation.tolerance import with_tolerance
from rsim._estimation.units import in_basis, in_units
from rsim._native.records import Rows

# In standard errors, with the most steps allowed.
ROUGH = (0.3, 12)
# The scale is settled when a round lowers it by less than this factor.
SETTLED, MAX_ROUNDS = 0.88, 12
# Another round is called for by letting in this share of the rows, or by extending the index this
# many standard deviations.
FEW_ROWS, MORE_RANGE = 0.005, 0.3


class Pilot(NamedTuple):
    context: Context
    leverage: Leverage | None
    stage: Stage
    scale: Scale
    h1: Choice


def fit_pilot(
    context: Context, leverage: Leverage | None, start: Start, validation: Validation
) -> Pilot:
    """Settle the fit to the rows that are not far out, then let in the far ones that agree."""
    pilot = _settle(context, leverage, start.state, start.scale, validation, start.settled)
    return pilot if leverage is None else _admit_far_rows(pilot, leverage, validation)


def _settle(
    context: Context,
    leverage: Leverage | None,
    state: State,
    scale: Scale,
    validation: Validation,
    settled: bool = False,
) -> Pilot:
    """Alternate the bandwidth, the fit and the scale. Noisy data need one round; with precise
    data each round lets the next see finer detail."""
    h1 = Choice.fixed(1.0)
    for _ in range(MAX_ROUNDS):
        cutoff = context.usable_cutoff(scale, h1.bandwidth)
        loss = context.loss(scale, cutoff)
        option = context.settings.index_bandwidth
        h1 = choose_bandwidth(context, state, scale, loss, option, validation)
        h1 = for_direction(h1, context, validation)
        problem = context.problem(scale, loss, h1.bandwidth * validation.widening)
        problem = with_tolerance(context, problem, state)
        if settled:  # the final descent is all that it needs
            return Pilot(context, leverage, stand_at(problem, state), scale, h1)
        end = descend(problem, state, *ROUGH)
        state, scale = end.state, context.scale(end.state, end.step.trace)
        if SETTLED < context.usable_cutoff(scale, h1.bandwidth) / cutoff < 1 / SETTLED:
            break
    return Pilot(context, leverage, Stage(problem, end), scale, h1)


def _admit_far_rows(pilot: Pilot, leverage: Leverage, validation: Validation) -> Pilot:
    """Let in the far rows on the curve. They extend it, which may bring more within reach."""
    for _ in range(MAX_ROUNDS):
        context, _, (_, end), scale, _ = pilot
        rows, basis = context.rows, context.basis
        none_far = leverage.verdict is None and context.prior.all()
        leverage = leverage.judged_by(rows, context.predictor(end.state), context.loss(scale))
        if none_far:
            return pilot._replace(leverage=leverage)
        rows = rows._replace(tau=leverage(rows))
        gained = np.count_nonzero(rows.prior) - np.count_nonzero(context.prior)
        if gained <= 0 or (gained <= FEW_ROWS * len(rows.y) and _growth(pilot, rows) < MORE_RANGE):
            return pilot._replace(context=context.with_rows(rows), leverage=leverage)
        wider = whiten(
            rows._replace(tau=leverage.faintly(rows)), context.everything, leverage.faintly
        )
        fit = in_units(basis, rows.n_index, end.state.parameters, through(*end.state[1:]))
        state = in_basis(wider, fit, end.state.knots)
        pilot = _settle(
            replace(context, rows=rows, basis=wider), leverage, state, scale, validation
        )
    return pilot


def _growth(pilot: Pilot, rows: Rows) -> float:
    """How much the range of the index grows when these rows' τ replaces the pilot's."""
    index = pilot.context.residuals(pilot.stage.end.state)[0]
    return float(np.ptp(index[rows.prior > 0]) - np.ptp(index[pilot.context.prior > 0]))
