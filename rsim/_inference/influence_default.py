"""The influence on the default estimator, by implicit differentiation of its equations.

The fit is the state at which `Problem.step` is 0, and a step is a cheap function of sums that are
linear in the rows' weights. So a point's influence is ``-(∂step/∂state)⁻¹·∂step/∂ε``.

The mixture ``(1 - ε)·Pₙ + ε·δ`` is taken as the rows at their own frequencies plus the point. The
smoother's least mass is in units of frequency, so this holds the widened windows fixed too.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsim._estimation.grid import REACH, through
from rsim._estimation.result import Estimate
from rsim._estimation.source import InMemory, OneBlock
from rsim._estimation.sphere import Problem, Stage, State, Sums
from rsim._native import native
from rsim._native.records import COUNT, SLOPE2, Curve, Rows, as_floats
from rsim._typing import Floats

# Differences move the fitted values by this share of the errors' scale, and the sums by this share
# of themselves: far above rounding, and seldom across one of the smoother's kinks.
NUDGE = 1e-5
# The derivative in the direction is a difference of those differences, and needs a longer step.
TURN = 5e-5
# Keeps the Jacobian invertible along a feature whose rows are all rejected.
RIDGE = 1e-10


@dataclass(frozen=True, eq=False)
class Equations:
    """A stage's equations near a state. Without `turn`, the link alone is unknown.

    A change of state is a vector: its coordinates along `tangents`, then the link at each knot.
    """

    problem: Problem
    state: State
    home: State  # the fit, at which each row's c is read
    rows: Rows
    scale: float  # of the errors
    turn: bool

    @classmethod
    def of(cls, estimate: Estimate, stage: Stage, rows: Rows, turn: bool) -> Equations:
        state, scale = stage.end.state, math.sqrt(estimate.scale.dispersion)
        return cls(stage.problem, state, state, rows, scale, turn)

    @cached_property
    def sums(self) -> Sums:
        return self._sums_of(self.rows, self.state)

    @cached_property
    def tangents(self) -> Floats:
        """Orthonormal columns: the turns of the direction, then the linear coefficients."""
        parameters, r = self.state.parameters, self.problem.basis.n_directions
        tangents = np.eye(len(parameters))
        tangents[:r, :r] = np.linalg.svd(parameters[None, :r])[2].T
        return tangents[:, 1:]

    @cached_property
    def turn_scale(self) -> float:
        """The angle that moves the fitted values by about the errors' scale."""
        slope = math.sqrt(self.sums.totals[SLOPE2] / self.sums.totals[COUNT])
        return self.scale / max(slope, self.scale)

    @cached_property
    def inverse(self) -> Floats:
        """``-(∂step/∂state)⁻¹``, on all the rows."""
        columns = [*(self._by_parameters() if self.turn else ()), *self._by_values()]
        jacobian: Floats = np.column_stack(columns) - RIDGE * np.eye(len(columns))
        return as_floats(-np.linalg.inv(jacobian))

    def influence(self, points: Rows, reading: Floats) -> Floats:
        """For each point, `reading` times its influence on the state."""
        lever, state, sums = reading @ self.inverse, self.state, self.sums
        before, total = self._step(state, sums), float(self.rows.counts.sum())
        # What a point's sums are small beside: the features' squares, and the mass near its knots.
        squares = sums.gram.diagonal()[:-1]
        per_square = np.divide(1, squares, out=np.zeros(len(squares)), where=squares > 0)
        per_mass = 1 / (sums.mass + self.problem.smoother.min_mass)
        found = np.zeros((len(points.y), len(reading)))
        for i in np.flatnonzero(points.prior):
            own = self._sums_of(points.take(slice(i, i + 1)), state)
            size = float(own.gram.diagonal()[:-1] @ per_square + own.mass @ per_mass)
            if size > 0:  # forwards only, since an empty knot has no mass to give up
                weight = NUDGE / size
                after = self._step(state, _added(sums, own, weight))
                found[i] = lever @ (after - before) * (total / weight)
        return found

    def link_response(self, tangent: Floats) -> Floats:
        """The derivative of the link at its knots, as it is refitted along a turn."""
        return self.inverse @ self._by_parameter(tangent, NUDGE * self.turn_scale)

    def moved(self, parameters: Floats, values: Floats | float = 0.0) -> State:
        """The state after this change, back on the sphere."""
        moved, r = self.state.parameters + parameters, self.problem.basis.n_directions
        moved[:r] /= np.linalg.norm(moved[:r])
        return State(moved, self.state.knots, self.state.values + values)

    @cached_property
    def _level(self) -> float:
        return float(self.state.values[self.sums.mass.argmax()])

    def _step(self, state: State, sums: Sums) -> Floats:
        # A step ignores the link's level, which would only cost the differences their digits.
        level_free = State(state.parameters, state.knots, state.values - self._level)
        step = self.problem.step(level_free, sums, self.turn)
        if not self.turn:
            return step.values
        return np.concatenate([step.parameters @ self.tangents, step.values])

    def _sums_of(self, rows: Rows, state: State) -> Sums:
        """Where c varies along the index, it goes in steps. Each row keeps the one that it has at
        home, or a row that crossed a knot would put a jump into a difference."""
        problem, factors = self.problem, self.problem.tolerance
        if factors is None or state.parameters is self.home.parameters:
            return _sweep(problem, rows, state)
        own, now = (
            factors[state.knots[1:-1].searchsorted(_index_of(rows, problem, at), "right")]
            for at in (self.home, state)
        )
        sums = _sweep(problem, rows, state)
        for factor in np.unique(own[own != now]):
            crossed = rows.take((own != now) & (own == factor))
            held = replace(problem, tolerance=np.full(len(factors), factor))
            gap = _added(_sweep(held, crossed, state), _sweep(problem, crossed, state), -1.0)
            sums = _added(sums, gap, 1.0)
        return sums

    def _by_parameters(self) -> Iterator[Floats]:
        n_turns = self.problem.basis.n_directions - 1
        for j, tangent in enumerate(self.tangents.T):
            scale = self.turn_scale if j < n_turns else self.scale
            yield self._by_parameter(tangent, NUDGE * scale)

    def _by_parameter(self, tangent: Floats, nudge: float) -> Floats:
        states = self.moved(nudge * tangent), self.moved(-nudge * tangent)
        up, down = (self._step(state, self._sums_of(self.rows, state)) for state in states)
        return (up - down) / (2 * nudge)

    def _by_values(self) -> Iterator[Floats]:
        """A knot's value reaches only the rows within two cells, so only those are swept again."""
        knots, values = self.state.knots, self.state.values
        index, nudge = _index_of(self.rows, self.problem, self.state), NUDGE * self.scale
        order = index.argsort()
        edges = np.concatenate([[0] * 3, index[order].searchsorted(knots[1:-1]), [len(index)] * 3])
        for k in range(len(knots)):
            near = self.rows.take(order[edges[k] : edges[k + 4]])
            change = nudge * (np.arange(len(knots)) == k)
            up, down = (self.state._replace(values=values + c) for c in (change, -change))
            gap = _added(self._sums_of(near, up), self._sums_of(near, down), -1.0)
            above = self._step(up, _added(self.sums, gap, 0.5))
            yield (above - self._step(down, _added(self.sums, gap, -0.5))) / (2 * nudge)


class DefaultInfluence:
    """The influence of points on an estimate of the default procedure, with the estimate's sign."""

    def __init__(self, estimate: Estimate, rows: Rows) -> None:
        self._estimate = estimate
        self._index = Equations.of(estimate, estimate.index, rows, True)
        self._link = Equations.of(estimate, estimate.link, rows, False)

    def on_coef(self, points: Rows) -> Floats:
        """One row for each point."""
        equations, coef = self._index, self._estimate.fit.coef
        root = equations.problem.basis.root[: len(coef)]
        if equations.problem.basis.n_directions == 1:
            return np.zeros((len(points.y), len(coef)))
        turns = root @ equations.tangents / (coef @ root @ equations.state.parameters)
        turns -= np.outer(coef, coef @ turns)
        on_link = np.zeros((len(coef), len(equations.state.knots)))
        return equations.influence(points, np.hstack([turns, on_link]))

    def on_link(self, points: Rows, u: Floats) -> tuple[Floats, Floats, Floats]:
        """On the link at `u`, on its derivative in β, and on its derivative in ``u``."""
        equations, fit, basis = self._link, self._estimate.fit, self._estimate.context.basis
        q, r, spread = len(fit.coef), basis.n_directions, basis.spread(fit.coef)
        centre, covariance = basis.centre[:q], basis.covariance[:q, :q]
        at, covered = ((v - fit.coef @ centre) / spread for v in (u, fit.link.knots))

        reading = np.vstack([_reading(equations, covered, at, slope) for slope in (False, True)])
        value, by_index = np.hsplit(equations.influence(points, reading), 2)
        by_index /= spread
        # β moves the standardised index that `u` stands for, and the curve along that index.
        shift = centre + np.outer(at, covariance @ fit.coef / spread)
        by_direction = -by_index[:, :, None] * shift
        turn = TURN * equations.turn_scale
        for tangent in equations.tangents.T[: r - 1]:
            response = equations.link_response(tangent)
            ahead, behind = (
                replace(equations, state=equations.moved(t * tangent, t * response))
                for t in (turn, -turn)
            )
            gap = ahead.influence(points, _reading(ahead, covered, at, False))
            gap -= behind.influence(points, _reading(behind, covered, at, False))
            angle_by_coef = covariance @ basis.root[:q] @ tangent / spread
            by_direction += gap[:, :, None] * (angle_by_coef / (2 * turn))
        return value, by_direction, by_index


def _sweep(problem: Problem, rows: Rows, state: State) -> Sums:
    source = InMemory(rows) if len(rows.y) > 1 else OneBlock(rows)
    return replace(problem, source=source).sums(state)


def _index_of(rows: Rows, problem: Problem, state: State) -> Floats:
    predictor = problem.predictor(state)
    blocks = InMemory(rows).gather(lambda block: native.residuals(block, predictor)[0])
    return np.concatenate([np.empty(0), *blocks])


def _reading(equations: Equations, covered: Floats, at: Floats, slope: bool) -> Floats:
    """How the link or its slope at each point responds to its value at each knot. Beyond the
    `covered` knots it levels off, as the fitted link does."""
    knots, values = equations.state.knots, equations.state.values

    def read(values: Floats) -> Floats:
        whole = through(knots, values, equations.problem.monotone)
        heights, slopes = native.evaluate(whole, covered), native.evaluate(whole, covered, True)
        return native.evaluate(Curve(covered, heights, slopes, REACH), at, slope)

    if not equations.problem.monotone:  # the curve is then linear in its values
        return np.column_stack([read(peak) for peak in np.eye(len(knots))])
    nudge = NUDGE * equations.scale
    gaps = [read(values + peak) - read(values - peak) for peak in nudge * np.eye(len(knots))]
    return np.column_stack(gaps) / (2 * nudge)


def _added(sums: Sums, other: Sums, factor: float) -> Sums:
    return Sums(*(mine + factor * theirs for mine, theirs in zip(sums, other, strict=True)))
