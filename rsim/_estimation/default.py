"""The default procedure: settle everything on the sample, then finish on all the rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsim._estimation.bandwidth import Validation, choose_bandwidth, for_direction
from rsim._estimation.choice import Choice
from rsim._estimation.context import Context
from rsim._estimation.earlier import Earlier
from rsim._estimation.grid import REACH, knots_for, through
from rsim._estimation.levels import recover_levels
from rsim._estimation.leverage import Leverage
from rsim._estimation.nuisance import Scale, choose_tuning
from rsim._estimation.pilot import Pilot, fit_pilot
from rsim._estimation.plain import Plain
from rsim._estimation.result import Estimate
from rsim._estimation.search import search
from rsim._estimation.settings import Bandwidth
from rsim._estimation.source import Source
from rsim._estimation.sphere import Problem, Stage, State, descend, smooth_again
from rsim._estimation.tails import reach_tails
from rsim._estimation.tolerance import with_tolerance
from rsim._estimation.units import in_units
from rsim._native import loss_terms, native
from rsim._native.records import Curve, Loss

# Tolerances in standard errors, with the most steps allowed. A pass over large data is dear, and
# more digits than these would be lost in its sampling error anyway.
FINE, LARGE = (1e-4, 200), (0.5, 50)


def fit_default(
    context: Context,
    leverage: Leverage | None,
    validation: Validation,
    announce: Callable[[str], None],
    earlier: Earlier | None,
) -> Estimate:
    """Search, settle the scale, τ and h1 on the sample, choose c, descend, and fit the link."""
    settings = context.settings
    start = search(context, earlier)
    validation = validation._replace(faint=start.faint)
    announce("cross-validating")
    pilot = fit_pilot(context, leverage, start, validation)

    announce("fitting")
    finish = _Finish.after(pilot, validation)
    h1 = pilot.h1
    state = recover_levels(pilot.context, pilot.stage.end.state, pilot.stage.problem.loss)
    index = finish.direction(state, h1, from_sample=True)
    if not settings.robust:  # the classical fit has its own criterion
        h1 = for_direction(
            finish.choose(index, settings.index_bandwidth), pilot.context, validation
        )
        index = finish.direction(index.end.state, h1)
    if (
        context.everything is not None
        and settings.index_bandwidth is settings.link_bandwidth is None
    ):
        h2 = h1.within(0.0)  # the sample would only say the same again
    else:
        h2 = finish.choose(index, settings.link_bandwidth)
    link = finish.link(index, h2)
    gamma = _gamma(pilot.context, link, validation.share)
    if settings.efficiency is not None:  # c belongs to the γ that is reported
        finish = replace(finish, tuning=context.law.tuning(gamma, settings.efficiency))
        index = finish.direction(index.end.state, h1)
        link = finish.link(index, h2)

    return Estimate(
        context=pilot.context,
        leverage=pilot.leverage,
        index=index,
        link=link,
        fit=plain_fit(pilot.context, link),
        h1=h1,
        h2=h2,
        scale=pilot.scale,
        gamma=gamma,
        share=validation.share,
        used=pilot.context.degrees_of_freedom(link.end.step.trace),
        rival=start.rival,
        n_iter=index.end.n_iter,
        converged=index.end.converged and link.end.converged,
    )


@dataclass(frozen=True, eq=False)
class _Finish:
    """The final descents, over all the rows and under the final loss."""

    context: Context
    everything: Source | None  # with the final τ
    scale: Scale
    tuning: float
    validation: Validation

    @classmethod
    def after(cls, pilot: Pilot, validation: Validation) -> _Finish:
        everything = pilot.context.everything
        if everything is not None and pilot.leverage is not None:
            everything = everything.trimmed(pilot.leverage)
        return cls(pilot.context, everything, pilot.scale, _tuning(pilot), validation)

    @cached_property
    def loss(self) -> Loss:
        return self.context.loss(self.scale, self.tuning)

    def choose(self, stage: Stage, option: Bandwidth) -> Choice:
        state = stage.end.state
        return choose_bandwidth(self.context, state, self.scale, self.loss, option, self.validation)

    def direction(self, state: State, h1: Choice, from_sample: bool = False) -> Stage:
        problem = self._problem(state, h1.bandwidth)
        if from_sample and self.everything is not None:
            state = reach_tails(self.context, problem, state)
        return self._solve(problem, state, turn=True)

    def link(self, index: Stage, h2: Choice) -> Stage:
        if h2.bandwidth == index.problem.smoother.bandwidth:
            return index
        state, smoother = index.end.state, index.problem.smoother
        resolves = len(smoother.knots) >= len(knots_for(h2.bandwidth, smoother.kernel))
        # Precise data are left out: their tolerance has to follow the link as it is now.
        if self.everything is not None and resolves and index.problem.tolerance is None:
            problem = replace(index.problem, smoother=smoother._replace(bandwidth=h2.bandwidth))
            return Stage(problem, smooth_again(problem, index.end, *LARGE))
        return self._solve(self._problem(state, h2.bandwidth), state, turn=False)

    def _problem(self, state: State, bandwidth: float) -> Problem:
        context, settings = self.context, self.context.settings
        problem = context.problem(self.scale, self.loss, bandwidth)
        if self.everything is not None and isinstance(h2 := settings.link_bandwidth, float):
            knots = knots_for(min(bandwidth, h2), settings.kernel)  # so that the sums serve both
            problem = replace(problem, smoother=problem.smoother._replace(knots=knots))
        if not settings.robust:
            problem = replace(problem, cutoff=math.inf)
        elif settings.tuning is settings.efficiency is None:  # a given c is kept to exactly
            problem = with_tolerance(context, problem, state)
        return problem if self.everything is None else replace(problem, source=self.everything)

    def _solve(self, problem: Problem, state: State, turn: bool) -> Stage:
        tolerance = FINE if self.everything is None else LARGE
        return Stage(problem, descend(problem, state, *tolerance, turn))


def plain_fit(context: Context, link: Stage) -> Plain:
    """The fit in the units of X, with the link cut down to the knots that hold weight."""
    state, monotone = link.end.state, link.problem.monotone
    values = np.maximum.accumulate(state.values) if monotone else state.values
    curve = through(state.knots, values, monotone)
    held = np.flatnonzero(link.end.sums.mass)
    if len(held) < 2:
        held = np.array([1, len(values) - 2])
    knots = state.knots[held[0] : held[-1] + 1].copy()
    if held[0] == 0 or held[-1] == len(values) - 1:  # stop at the rows, not at the far end knot
        index, residuals = context.residuals(state)
        weights = loss_terms(link.problem.loss, residuals, context.rows.precision).weight
        index = np.append(index[(context.prior > 0) & (weights > 0)], 0.0)
        knots = np.clip(knots, min(index.min(), knots[1] - 1), max(index.max(), knots[-2] + 1))
    covered = Curve(
        knots, native.evaluate(curve, knots), native.evaluate(curve, knots, True), REACH
    )
    return in_units(context.basis, context.rows.n_index, state.parameters, covered)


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
    cutoff = law.tuning(known, 0.95) if known else context.usable_cutoff(scale, pilot.h1.bandwidth)
    used = context.degrees_of_freedom(stage.end.step.trace)
    return choose_tuning(law, context.rows, context.residuals(stage.end.state)[1], cutoff, used)
