"""The paper's objectives, with the local problem solved afresh for every direction."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsim._estimation.objective.choice import EQUIVALENT
from rsim._native import loss_terms, native
from rsim._native.records import NORMAL, Loss, Rows, Scatter
from rsim._typing import Floats, Ints

# Up to this many distinct rows, the local problem is solved at each of them. Beyond, it is solved
# at nodes this many to a half-width, and interpolated.
EXACT_ROWS, NODES_PER_BANDWIDTH = 500, 8
# Rows times points in one call to the core, which keeps Ctrl-C prompt.
WORK_PER_CALL = 2**21
FIRST_TURN, MAX_TURN = 0.05, 0.3  # radians
MOST_DESCENT_STEPS = 200


def local_fits(scatter: Scatter, loss: Loss, kind: str, points: Floats) -> Floats:
    """Two rows: the level at each point, and the slope or scale that goes with it."""
    size = max(WORK_PER_CALL // len(scatter.u), 1)
    if len(points) <= size:
        return native.local(scatter, loss, kind, points)
    starts = range(0, len(points), size)
    return np.hstack([native.local(scatter, loss, kind, points[k : k + size]) for k in starts])


def nodes_around(u: Floats, spacing: float) -> Floats:
    """The multiples of `spacing` on either side of each value."""
    cells = np.unique(np.floor(u / spacing))
    nodes: Floats = spacing * np.union1d(cells, cells + 1)
    return nodes


@dataclass(frozen=True, eq=False)
class Profile:
    """Rows, a kernel and a bandwidth. All the rows are smoothed; τ weights only the objective."""

    rows: Rows
    kernel: str
    bandwidth: float
    rough: bool = False  # the objective is needed only to compare directions

    @cached_property
    def _shares(self) -> Floats:
        case_weight = self.rows.case_weight
        return case_weight / (case_weight.sum() or 1.0)

    def along(self, direction: Floats) -> tuple[Scatter, Ints]:
        """The rows sorted by their index, and the order that sorts them."""
        rows = self.rows
        u = rows.x @ direction
        order = u.argsort()
        precision = None if rows.precision is None else rows.precision[order]
        columns = u[order], rows.y[order], rows.counts[order], precision
        return Scatter(*columns, self.kernel, self.bandwidth), order

    def smooth(self, scatter: Scatter, loss: Loss, kind: str, at: Floats) -> Floats:
        """The local fit at any points."""
        exact = len(scatter.u) <= EXACT_ROWS
        nodes = at if exact else self._nodes(at)
        level: Floats = local_fits(scatter, loss, kind, nodes)[0]
        return level if exact else np.asarray(np.interp(at, nodes, level))

    def s_scale(self, direction: Floats, law: Loss, kind: str = "s_location") -> float:
        """Steps ILG.1 and ILG.2, or IS.1 and IS.2: the M-scale about the local S-location, or for
        symmetric errors about the local median."""
        scatter, order = self.along(direction)
        level = self.smooth(scatter, law, "median" if law.law == NORMAL else kind, scatter.u)
        deviance = native.terms(law, scatter.y - level, scatter.precision)[0]
        return native.m_scale(deviance, self._shares[order], 0.5)

    def objective(self, direction: Floats, loss: Loss) -> tuple[float, Callable[[], Floats]]:
        """Step 2's mean loss about the local-constant fit, and a function for its gradient."""
        scatter, order = self.along(direction)
        u, case_weight = scatter.u, self._shares[order]
        exact = len(u) <= EXACT_ROWS
        nodes = u if exact else self._nodes(u)
        level = local_fits(scatter, loss, "rough" if self.rough else "constant", nodes)[0]
        fitted = level if exact else np.interp(u, nodes, level)
        terms = loss_terms(
            loss, np.where(case_weight > 0, scatter.y - fitted, 0.0), scatter.precision
        )

        def gradient() -> Floats:
            by_fitted = -case_weight * terms.score
            if exact:
                by_row, slope = native.local_gradient(scatter, loss, u, level, by_fitted)
            else:
                cell = np.clip(nodes.searchsorted(u, "right") - 1, 0, len(nodes) - 2)
                span = nodes[cell + 1] - nodes[cell]
                right = by_fitted * (u - nodes[cell]) / span
                by_level = np.zeros(len(nodes))
                np.add.at(by_level, cell, by_fitted - right)
                np.add.at(by_level, cell + 1, right)
                by_row, _ = native.local_gradient(scatter, loss, nodes, level, by_level)
                slope = (level[cell + 1] - level[cell]) / span
            by_index = np.empty(len(u))
            by_index[order] = by_row + by_fitted * slope
            return by_index @ self.rows.x

        return float(case_weight @ terms.loss), gradient

    def _nodes(self, u: Floats) -> Floats:
        return nodes_around(u, self.bandwidth / EQUIVALENT[self.kernel] / NODES_PER_BANDWIDTH)


class ProfileMinimum(NamedTuple):
    """Where a descent of the profile objective ended."""

    value: float
    direction: Floats
    n_iter: int
    converged: bool
    inverse: Floats | None  # of the Hessian, as far as BFGS has learnt it


def minimise(
    profile: Profile,
    loss: Loss,
    direction: Floats,
    metric: Floats,
    tolerance: float,
    inverse: Floats | None = None,
) -> ProfileMinimum:
    """A local minimum of the objective on the sphere, by BFGS with a backtracking search.

    `metric` is the covariance of the features. Angles and `tolerance` are measured in it, so that
    features in very different units do not slow the search.
    """
    value, gradient = profile.objective(direction, loss)
    slope, move = None, np.zeros(len(direction))
    variance = float(direction @ metric @ direction)
    for n_iter in range(1, MOST_DESCENT_STEPS + 1):
        before, slope = slope, gradient()
        slope -= (slope @ direction) * direction
        if inverse is None:
            white = np.linalg.inv(metric).astype(np.float64)
            inverse = white * FIRST_TURN * math.sqrt(variance / (slope @ white @ slope + 1e-300))
        elif before is not None:
            inverse = _updated(inverse, move, slope - before)
        move = -(inverse @ slope)
        move -= (move @ direction) * direction
        turn = math.sqrt(max(float(move @ metric @ move), 0) / variance)
        if turn > MAX_TURN:
            move, turn = move * (MAX_TURN / turn), MAX_TURN
        # A borrowed Hessian may be too stiff, so the first step is tried however short it is.
        elif n_iter == 1 and 0 < turn < 2 * tolerance:
            move, turn = move * (2 * tolerance / turn), 2 * tolerance
        while turn > tolerance:
            trial = (direction + move) / math.sqrt(1 + move @ move)
            trial_value, gradient = profile.objective(trial, loss)
            if trial_value < value:
                value, direction = trial_value, trial
                break
            move, turn = move / 3, turn / 3
        else:
            return ProfileMinimum(value, direction, n_iter, True, inverse)
    return ProfileMinimum(value, direction, MOST_DESCENT_STEPS, False, inverse)


def _updated(inverse: Floats, move: Floats, change: Floats) -> Floats:
    """The BFGS update; where the objective curves down, just a bolder step."""
    curvature = float(move @ change)
    if not curvature > 0:
        return 2 * inverse
    image = inverse @ change / curvature
    half = move[:, None] * ((1 + change @ image) / (2 * curvature) * move - image)
    updated: Floats = inverse + half + half.T
    return updated
