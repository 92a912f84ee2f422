"""Empirical influence: how the fit moves when a point joins the rows with a small weight.

At the fit, the objective's gradient is 0. So a point moves the coefficients by the inverse of the
exact Hessian times its score. The standardisation, τ, ``c`` and the penalties are held fixed.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rsim._estimation.objective.solver import Objective, Solution, State
from rsim._estimation.objective.units import REACH
from rsim._estimation.result import Estimate
from rsim._estimation.sampling.source import source_of
from rsim._inference.curvature import DAMPING, Curvature, Linearisation
from rsim._native import native
from rsim._native.records import Loss, Rows
from rsim._typing import Floats

# For differences in the direction, in standard deviations of the index.
TURN_STEP = 1e-5
# Neighbouring coefficients of a monotone link are tied if they differ by less than this share of
# its rise, and are then held together with this multiple of the largest curvature.
TIE_GAP, TIE_STIFFNESS = 1e-6, 1e6


class LinkInfluence(NamedTuple):
    """The influence of ``m`` points on the curve ``η_β(u)``, at ``k`` values of the index.

    Attributes
    ----------
    value : ndarray of shape (m, k)
        On the curve itself.
    by_direction : ndarray of shape (m, k, q)
        On its derivative in each entry of β.
    by_index : ndarray of shape (m, k)
        On its derivative in ``u``.
    """

    value: Floats
    by_direction: Floats
    by_index: Floats


class Influence:
    """The influence on an estimate, given all its rows with their τ.

    What does not depend on the points is computed on first use, and kept.
    """

    def __init__(self, estimate: Estimate, rows: Rows) -> None:
        self._estimate, self._total = estimate, float(rows.counts.sum())
        self._objective = replace(estimate.objective, source=source_of(rows.take(slice(None))))

    def on_coef(self, points: Rows) -> Floats:
        """Each point's influence on β; or without an index, on the coefficients beside it."""
        points = self._estimate.weighted(points)
        return self._moves(self._estimate.index.state, points, self._coef_functionals) + 0.0

    def on_link(self, points: Rows, u: Floats) -> tuple[Floats, Floats, Floats]:
        """The fields of `LinkInfluence`, at these values of the fit's index."""
        (fit, step, origin), state = self._estimate.in_units, self._estimate.link.state
        points = self._estimate.weighted(points)
        by_direction = np.zeros((len(points.y), len(u), len(fit.coef)))
        if state.link is None:  # the link is the constant
            functionals, constant = np.zeros((state.layout.size, len(u))), state.layout.constant
            functionals[constant] = 1 / self._objective.sweep(state, "observed").totals.hessian
            value = self._moves(state, points, functionals)
            return value, by_direction, np.zeros_like(value)
        for j in range(len(fit.coef)):
            if (turn := self._turn(j)) is not None:
                ahead, behind = (
                    self._turned(turn[0] * h, points, u) for h in (TURN_STEP, -TURN_STEP)
                )
                by_direction[..., j] = (ahead - behind) / (2 * TURN_STEP * turn[1])
        value, slope = (
            self._on_curve(state, points, (u - origin) / step, d) for d in (False, True)
        )
        return value, by_direction, slope / step

    def _moves(self, state: State, points: Rows, functionals: Floats) -> Floats:
        """Each point's score, as if it counted as much as all the rows, times `functionals`."""
        near, moves = Linearisation.of(state, self._objective.loss, points), points.case_weight > 0
        found = np.zeros((len(moves), functionals.shape[1]))
        score = self._total * near.rows.case_weight * near.terms.score
        found[moves] = score[:, None] * (near.jacobian[:, : len(functionals)] @ functionals)
        return found

    @cached_property
    def _coef_functionals(self) -> Floats:
        estimate = self._estimate
        (fit, step, _), solution = estimate.in_units, estimate.index
        minimum, k = Curvature(self._objective, solution), len(solution.state.values)
        hessian = _exact_hessian(self._objective, solution.state)
        hessian += minimum.coupling(self._objective.sweep(solution.state).vectors[0])
        inverse = minimum.invert(hessian, self._penalty(solution)).columns(np.arange(len(hessian)))
        moves, q = estimate.units.to_model(inverse[k:])[0].T, len(fit.coef)
        if q == 0:
            return moves[:, : len(fit.linear_coef)]
        return step * (moves[:, :q] - np.outer(moves[:, :q] @ fit.coef, fit.coef))

    def _penalty(self, solution: Solution) -> Floats:
        """The penalty, with the ties of a monotone link, which a small weight does not break."""
        penalty, values = Curvature(self._objective, solution).penalty, solution.state.values
        if self._objective.monotone and (k := len(values)):
            ties = np.diff(np.eye(k), axis=0)[np.diff(values) <= TIE_GAP * np.ptp(values)]
            penalty[:k, :k] += TIE_STIFFNESS * solution.sums.totals.weight * ties.T @ ties
        return penalty

    @cached_property
    def _link_penalty(self) -> Floats:
        solution = self._estimate.link
        k, floor = len(solution.state.values), DAMPING * (solution.sums.totals.weight or 1.0)
        return self._penalty(solution)[:k, :k] + floor * np.eye(k)

    def _on_curve(self, state: State, points: Rows, index: Floats, derivative: bool) -> Floats:
        """The influence on the link alone, or on its slope, at these values of the index."""
        (fit, step, origin), k = self._estimate.in_units, len(state.values)
        assert state.link is not None
        knots = np.sort((fit.link.knots - origin) / step)
        curves = (state.link.curve(each, knots, REACH) for each in np.eye(k))
        basis = np.array([native.evaluate(curve, index, derivative) for curve in curves])
        sums = self._objective.sweep(state, "observed")
        hessian = sums.arrow[sums.n_diagonal :].reshape(sums.size, -1)[:k, :k]
        return self._moves(state, points, np.linalg.solve(hessian + self._link_penalty, basis))

    @cached_property
    def _following(self) -> Floats:
        """The derivative of the link's coefficients in the terms'."""
        state = self._estimate.link.state
        hessian, k = _exact_hessian(self._objective, state), len(state.values)
        return np.asarray(-np.linalg.solve(hessian[:k, :k] + self._link_penalty, hessian[:k, k:]))

    @cached_property
    def _moments(self) -> Floats:
        k = len(self._estimate.link.state.values)
        return Curvature(self._objective, self._estimate.link).moments[k:, k:]

    def _turn(self, feature: int) -> tuple[Floats, float] | None:
        """The change in the solver's coefficients that moves this entry of β alone, and how far it
        moves it. None for a feature that was left out."""
        units, step = self._estimate.units, self._estimate.in_units[1]
        change = units.from_features(1.0 * (np.arange(feature + 1) == feature))
        moved = step * float(units.to_model(change)[0][feature])
        return (change, moved) if moved else None

    def _turned(self, change: Floats, points: Rows, u: Floats) -> Floats:
        """The influence on the curve along a slightly different β."""
        estimate, state = self._estimate, self._estimate.link.state
        layout, coef = state.layout, state.coef + change
        coef[layout.constant] -= self._moments[layout.constant] @ coef
        spread = math.sqrt(coef @ self._moments @ coef)
        index = (u / estimate.in_units[1] + estimate.units.to_model(coef)[1][1]) / spread
        coef /= np.where(layout.in_index > 0, spread, 1.0)
        values = state.values + self._following @ (coef - state.coef)
        return self._on_curve(state._replace(values=values, coef=coef), points, index, False)


def _exact_hessian(objective: Objective, state: State) -> Floats:
    """The Hessian of the rows' losses."""
    curved = objective.source.total(partial(_second_derivatives, state, objective.loss))
    return objective.sweep(state, "observed").matrix - curved


def _second_derivatives(state: State, loss: Loss, rows: Rows) -> Floats:
    near = Linearisation.of(state, loss, rows)
    return near.second_derivatives(near.rows.case_weight * near.terms.score)
