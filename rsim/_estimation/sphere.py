"""The search on the sphere: Gauss-Newton steps on the direction and the link together.

With ``ψ`` the score and ``W`` the working weight of each row at the current fit, ``S`` the
``W``-weighted smoother along the index, and ``J = (η'(u)·x, z)``, the fit solves

    η = S(η + ψ/W)          the link is its own smooth, and
    Σ ψ·(J - S J) = 0       on the plane tangent to the direction.

One pass over the rows gives the sums for a step on both; the rest is work on the knots.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from rsim._estimation.basis import Basis
from rsim._estimation.grid import through
from rsim._estimation.source import Source
from rsim._native import native
from rsim._native.records import HESSIAN, LOSS, Loss, Point, Predictor, Rows, Smoother
from rsim._typing import Floats

# In radians. The link's slope says nothing about directions further off than this.
MAX_TURN = 0.4
# Beyond this, squares of the sums overflow.
MAX_LOSS = 1e290
# Bounds on how far the observed steps may stretch or shrink the next one.
LEAST_STRETCH, MOST_STRETCH = 0.02, 4.0
# A loss with a cusp has equations that jump over 0, and its steps never vanish. So a search has
# also converged if this many steps move it by less than this many standard errors.
PATIENCE, STANDSTILL = 20, 0.1


class DevianceOverflowError(ValueError):
    """The classical loss of some row is too large to work with."""


class State(NamedTuple):
    """A point of the search: parameters in the whitened basis, and the link at its knots."""

    parameters: Floats
    knots: Floats
    values: Floats

    def on(self, knots: Floats) -> State:
        """The same fit on another grid."""
        if len(knots) == len(self.knots):
            return self
        values = native.evaluate(through(self.knots, self.values, monotone=True), knots)
        return State(self.parameters, knots, values)

    def predictor(self, basis: Basis, monotone: bool, tolerance: Floats | None = None) -> Predictor:
        """The same fit as the C core takes it."""
        coef = basis.root @ self.parameters
        return Predictor(basis.centre, coef, self.knots, self.values, monotone, tolerance)


class Sums(NamedTuple):
    """What one pass gathers; see `rsim_sums` in src_c/rsim.h."""

    totals: Floats
    gram: Floats
    nodes: Floats

    @classmethod
    def unpack(cls, flat: Floats, n_features: int) -> Sums:
        table = flat[native.N_TOTALS :].reshape(-1, n_features + 2)
        return cls(flat[: native.N_TOTALS], table[: n_features + 2], table[n_features + 2 :])

    @property
    def mass(self) -> Floats:
        """The working weight at each knot."""
        return self.nodes[:, -2]

    @property
    def gain(self) -> float:
        """The working weights overstate the curvature; this brings a step up to Newton's."""
        weight = float(self.gram[-2, -2])
        return weight / min(max(float(self.totals[HESSIAN]), 0.6 * weight), weight) if weight else 1


class Step(NamedTuple):
    """A proposed move, and the pieces of it that inference reuses."""

    parameters: Floats
    values: Floats
    size: float  # its squared length in the working weights' metric
    centres: Floats  # S J at the knots
    hessian: Floats  # of the parameters, made invertible along the direction itself
    trace: float  # of S
    plane: Floats  # from parameters to the coefficients in which the equations are taken


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that stays fixed during a descent."""

    source: Source
    basis: Basis
    loss: Loss
    smoother: Smoother
    monotone: bool
    cutoff: float  # for the sums that estimate γ
    noise: float  # the size of a step of one standard error
    tolerance: Floats | None = None  # factors on c² along the index

    def predictor(self, state: State) -> Predictor:
        return state.predictor(self.basis, self.monotone, self.tolerance)

    def sums(self, state: State) -> Sums:
        """One pass over the rows."""
        task = partial(_sweep, loss=self.loss, predictor=self.predictor(state), cutoff=self.cutoff)
        sums = Sums.unpack(self.source.total(task), len(self.basis.centre))
        if not sums.totals[LOSS] < MAX_LOSS:
            raise DevianceOverflowError(
                "the deviance overflows, because some responses are astronomically far from the "
                "rest. Correct them, or use loss='tukey', which gives them no weight."
            )
        return sums

    def smooth(self, nodes: Floats, values: Floats, gain: float) -> tuple[Floats, Floats, float]:
        """``S J``, the next link, and the trace of ``S``."""
        centres, smoothed, trace = native.smooth(self.smoother, nodes, values, gain)
        return centres, make_rising(smoothed, nodes[:, -2]) if self.monotone else smoothed, trace

    def step(self, state: State, sums: Sums, turn: bool = True) -> Step:
        """The Gauss-Newton step. Without `turn`, only the link moves."""
        basis, gain = self.basis, sums.gain
        centres, smoothed, trace = self.smooth(sums.nodes, state.values, gain)
        point = Point(basis.root, state.parameters, basis.n_directions, centres, gain, self.noise)
        change = smoothed - state.values
        move, size, hessian, plane = native.step(point, sums, change, turn)
        return Step(move, change, size, centres, hessian, trace, plane)

    def advance(self, state: State, step: Step, stretch: float = 1.0) -> State:
        """Take a multiple of the step, and return to the sphere."""
        r = self.basis.n_directions
        turn = stretch * math.sqrt(step.parameters[:r] @ step.parameters[:r])
        if turn > MAX_TURN:
            stretch *= MAX_TURN / turn
        parameters = state.parameters + stretch * step.parameters
        parameters[:r] /= math.sqrt(parameters[:r] @ parameters[:r])
        return State(parameters, state.knots, state.values + stretch * step.values)


class Descent(NamedTuple):
    """How a descent ended. The sums and the step led to the state from its origin."""

    state: State
    origin: State
    sums: Sums
    step: Step
    n_iter: int
    converged: bool


class Stage(NamedTuple):
    """A set of estimating equations, and their solution."""

    problem: Problem
    end: Descent


def descend(
    problem: Problem,
    state: State,
    tolerance: float,
    max_iter: int,
    turn: bool = True,
    known: Sums | None = None,
) -> Descent:
    """Step until the distance still to go is about `tolerance` standard errors. The sums at the
    first state may be `known`."""
    checkpoint = state = state.on(problem.smoother.knots)
    stretch, before = 1.0, None
    converged, n_iter = False, 0
    while not converged and n_iter < max_iter:
        origin = state
        sums = known if n_iter == 0 and known is not None else problem.sums(state)
        step = problem.step(state, sums, turn)
        if before is None:
            rate = 0.5 if turn else 0.15  # the link alone is an almost linear problem
        else:
            rate = min(math.sqrt(step.size / before.size), 0.95)
            stretch = _aitken(stretch, before, step, sums)
        state = problem.advance(state, step, stretch)
        before, n_iter = step, n_iter + 1
        converged = step.size * (rate / (1 - rate)) ** 2 <= tolerance**2 * problem.noise
        if n_iter % PATIENCE == 0:
            parameters = state.parameters - checkpoint.parameters
            values = (
                state.values - checkpoint.values + step.centres @ problem.basis.root @ parameters
            )
            moved = float(parameters @ step.hessian @ parameters + sums.mass @ values**2)
            converged, checkpoint = converged or moved <= STANDSTILL**2 * problem.noise, state
    return Descent(state, origin, sums, step, n_iter, converged)


def stand_at(problem: Problem, state: State) -> Stage:
    """The sums at a state that was found in some other way."""
    state = state.on(problem.smoother.knots)
    sums = problem.sums(state)
    return Stage(problem, Descent(state, state, sums, problem.step(state, sums), 0, True))


def smooth_again(problem: Problem, end: Descent, tolerance: float, max_iter: int) -> Descent:
    """The link along a descent's last direction, for a problem that differs only in bandwidth.

    It starts from that descent's last sums, which saves a pass, and then follows its last turn.
    """
    link = descend(problem, end.origin, tolerance, max_iter, turn=False, known=end.sums)
    turn = problem.basis.root @ (end.state.parameters - end.origin.parameters)
    values = link.state.values - link.step.centres @ turn
    return link._replace(state=end.state._replace(values=values))


def _aitken(stretch: float, before: Step, step: Step, sums: Sums) -> float:
    """The factor on the next step, from how the last one changed it. It stays positive, so the
    search cannot settle on a maximum or a saddle."""
    overlap = float(
        before.parameters @ step.hessian @ step.parameters
        + (sums.mass * before.values) @ step.values
    )
    gap = before.size - 2 * overlap + step.size
    factor = (before.size - overlap) / gap if gap > 0 and overlap < before.size else 1.5
    return min(max(stretch * factor, LEAST_STRETCH), MOST_STRETCH)


def make_rising(values: Floats, mass: Floats) -> Floats:
    """The nearest values that never fall."""
    if (values[1:] >= values[:-1]).all():
        return values
    from scipy.optimize import isotonic_regression

    rising: Floats = isotonic_regression(values, weights=mass + (1e-12 * mass.sum() or 1.0)).x
    return rising


def _sweep(rows: Rows, loss: Loss, predictor: Predictor, cutoff: float) -> Floats:
    return native.sweep(rows, loss, predictor, cutoff)
