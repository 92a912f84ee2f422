"""The default procedure: settle everything on the sample, then finish on all the rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsim._estimation.bandwidth import Choice, Validation, choose_bandwidth, for_direction
from rsim._estimation.basis import whiten
from rsim._estimation.context import Context
from rsim._estimation.grid import REACH, through
from rsim._estimation.leverage import Leverage
from rsim._estimation.nuisance import Scale, choose_tuning
from rsim._estimation.result import Estimate
from rsim._estimation.search import search
from rsim._estimation.settings import Bandwidth
from rsim._estimation.sphere import Problem, Stage, State, descend
from rsim._estimation.tolerance import find_tolerance
from rsim._estimation.units import in_basis, in_units
from rsim._native import native
from rsim._native.records import Curve, Loss

# Tolerances in standard errors, with the most steps allowed. A pass over large data is dear, and
# more digits than these would be lost in its sampling error anyway.
ROUGH, FINE, LARGE = (0.3, 12), (1e-4, 200), (0.5, 50)
# The scale is settled when a round lowers it by less than this factor.
SETTLED, MAX_ROUNDS = 0.88, 12
# Letting in no more than this share of the rows does not call for another round.
FEW_ROWS = 0.005


class Pilot(NamedTuple):
    """A fit to the sample, near enough to the end to fix τ, c and h1."""

    context: Context
    leverage: Leverage | None
    stage: Stage
    scale: Scale
    h1: Choice


def fit_default(
    context: Context,
    leverage: Leverage | None,
    validation: Validation,
    announce: Callable[[str], None],
) -> Estimate:
    """Search, settle the scale and h1 on the sample, choose c, descend, and fit the link."""
    settings, everything = context.settings, context.everything
    start = search(context)
    announce("cross-validating")
    pilot = _settle(context, leverage, start.state, start.scale, validation)
    if pilot.leverage is not None:
        pilot = _admit_far_rows(pilot, pilot.leverage, validation)
    context, scale, h1 = pilot.context, pilot.scale, pilot.h1

    announce("fitting")
    loss = context.loss(scale, _tuning(pilot))
    if everything is not None and pilot.leverage is not None:
        everything = everything.trimmed(pilot.leverage)
    cutoff = scale.cutoff if settings.robust else math.inf

    def solve(state: State, loss: Loss, bandwidth: float, turn: bool) -> Stage:
        problem = replace(context.problem(scale, loss, bandwidth), cutoff=cutoff)
        if settings.tuning is settings.efficiency is None:
            problem = _tolerant(context, problem, state)
        if everything is None:
            return Stage(problem, descend(problem, state, *FINE, turn))
        problem = replace(problem, source=everything)
        return Stage(problem, descend(problem, state, *LARGE, turn))

    def choose(state: State, option: Bandwidth) -> Choice:
        return choose_bandwidth(context, state, scale, loss, option, validation)

    def solve_link(index: Stage) -> Stage:
        same = h2.bandwidth == h1.bandwidth
        return index if same else solve(index.end.state, loss, h2.bandwidth, False)

    index = solve(pilot.stage.end.state, loss, h1.bandwidth, True)
    if not settings.robust:  # the classical fit has its own criterion
        h1 = for_direction(choose(index.end.state, settings.index_bandwidth), context, validation)
        index = solve(index.end.state, loss, h1.bandwidth, True)
    if everything is not None and settings.index_bandwidth is settings.link_bandwidth is None:
        h2 = h1.within(0.0)  # the sample would only say the same again
    else:
        h2 = choose(index.end.state, settings.link_bandwidth)
    link = solve_link(index)
    gamma = _gamma(context, link, validation.share)
    if settings.efficiency is not None:  # c belongs to the γ that is reported
        loss = context.loss(scale, context.law.tuning(gamma, settings.efficiency))
        index = solve(index.end.state, loss, h1.bandwidth, True)
        link = solve_link(index)
    return Estimate(
        context=context,
        leverage=pilot.leverage,
        index=index,
        link=link,
        fit=in_units(
            context.basis,
            context.rows.n_index,
            link.end.state.parameters,
            _covered_part(context, link),
        ),
        h1=h1,
        h2=h2,
        scale=scale,
        gamma=gamma,
        share=validation.share,
        used=context.degrees_of_freedom(link.end.step.trace),
        rival=start.rival,
        n_iter=index.end.n_iter,
        converged=index.end.converged and link.end.converged,
    )


def _covered_part(context: Context, link: Stage) -> Curve:
    """The link over the knots that hold weight."""
    state, monotone = link.end.state, link.problem.monotone
    values = np.maximum.accumulate(state.values) if monotone else state.values
    curve = through(state.knots, values, monotone)
    held = np.flatnonzero(link.end.sums.mass)
    if len(held) < 2:
        held = np.array([1, len(values) - 2])
    knots = state.knots[held[0] : held[-1] + 1].copy()
    if held[0] == 0 or held[-1] == len(values) - 1:  # stop at the rows, not at the far end knot
        index = context.residuals(state)[0][context.prior > 0]
        knots = np.clip(knots, min(index.min(), knots[1] - 1), max(index.max(), knots[-2] + 1))
    return Curve(knots, native.evaluate(curve, knots), native.evaluate(curve, knots, True), REACH)


def _settle(
    context: Context, leverage: Leverage | None, state: State, scale: Scale, validation: Validation
) -> Pilot:
    """Alternate the bandwidth, the fit and the scale. Noisy data need one round; with precise
    data each round lets the next see finer detail."""
    for _ in range(MAX_ROUNDS):
        loss = context.loss(scale)
        option = context.settings.index_bandwidth
        h1 = choose_bandwidth(context, state, scale, loss, option, validation)
        h1 = for_direction(h1, context, validation)
        problem = context.problem(scale, loss, h1.bandwidth * validation.widening)
        problem = _tolerant(context, problem, state)
        end = descend(problem, state, *ROUGH)
        state, before, scale = end.state, scale, context.scale(end.state, end.step.trace)
        if SETTLED < scale.cutoff / before.cutoff < 1 / SETTLED:
            break
    return Pilot(context, leverage, Stage(problem, end), scale, h1)


def _admit_far_rows(pilot: Pilot, leverage: Leverage, validation: Validation) -> Pilot:
    """Let in the far rows on the curve. They extend it, which may bring more within reach."""
    for _ in range(MAX_ROUNDS):
        context, _, (_, end), scale, _ = pilot
        rows, basis = context.rows, context.basis
        leverage = leverage.judged_by(rows, context.predictor(end.state), context.loss(scale))
        rows = rows._replace(tau=leverage(rows))
        gained = np.count_nonzero(rows.prior) - np.count_nonzero(context.prior)
        if gained <= FEW_ROWS * len(rows.y):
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


def _tolerant(context: Context, problem: Problem, state: State) -> Problem:
    tolerance = find_tolerance(context, state, problem.loss.tuning, problem.smoother.knots)
    return problem if tolerance is None else replace(problem, tolerance=tolerance)


def _gamma(context: Context, stage: Stage, share: float) -> float:
    used = context.degrees_of_freedom(stage.end.step.trace)
    return context.settings.family._known_gamma or context.gamma(stage, used, share)


def _tuning(pilot: Pilot) -> float:
    context, _, stage, scale, _ = pilot
    settings, law = context.settings, context.law
    if not settings.robust:
        return math.inf
    if settings.tuning is not None:
        return settings.tuning
    if settings.efficiency is not None:
        return law.tuning(_gamma(context, stage, 1.0), settings.efficiency)
    known = settings.family._known_gamma
    cutoff = scale.cutoff if known is None else law.tuning(known, 0.95)
    used = context.degrees_of_freedom(stage.end.step.trace)
    return choose_tuning(law, context.rows, context.residuals(stage.end.state)[1], cutoff, used)
