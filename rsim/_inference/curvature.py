"""The Hessian at a fit, and its inverse on the plane where the index stays standardised.

Matrices here run over the solver's coefficients, the link's first.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rsim._estimation.objective.solver import LINK, Objective, Solution, State, Sums, cross_products
from rsim._estimation.sampling.source import source_of
from rsim._native import loss_terms, native
from rsim._native.records import Loss, LossTerms, Rows
from rsim._typing import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Added to the rows' Hessian, as a share of its diagonal, to hold what nothing determines.
DAMPING = 1e-11
# Directions of a scaled inverse that are this small beside the largest are rounding.
RELATIVE_ROUNDING = 1e-14


class Inverse(NamedTuple):
    """``diag(diagonal) + outer·core·outerᵀ``. It stays thin however large the largest factor is."""

    diagonal: Floats
    outer: Floats
    core: Floats

    def times(self, matrix: Floats) -> Floats:
        """The product of this inverse with a matrix."""
        thin = self.outer @ (self.core @ (self.outer.T @ matrix))
        product: Floats = thin + self.diagonal[:, None] * matrix
        return product

    def columns(self, places: Ints) -> Floats:
        """Some of its columns."""
        columns: Floats = self.outer @ (self.core @ self.outer[places].T)
        columns[places, np.arange(len(places))] += self.diagonal[places]
        return columns

    def corrected(self, change: Floats, places: Ints, usual: Floats, least: float) -> Inverse:
        """After a change to the Hessian, as far as it bears on the coefficients at `places`. No
        direction is left with less than the share `least` of its curvature.

        The `usual` curvature of each coefficient sets its scale. The inverse's own diagonal would
        not do, since a constraint can leave nothing there but rounding.
        """
        columns, scale = self.columns(places), np.sqrt(usual[places])
        sizes, axes = np.linalg.eigh(columns[places] * scale * scale[:, None])
        real = sizes > RELATIVE_ROUNDING * sizes.max(initial=0.0)
        root = columns * scale @ (axes[:, real] / np.sqrt(sizes[real]))
        gains, turn = np.linalg.eigh(root.T @ change @ root)
        core = np.diag(np.append(np.zeros(len(self.core)), 1 / np.maximum(1 + gains, least) - 1))
        core[: len(self.core), : len(self.core)] = self.core
        return Inverse(self.diagonal, np.hstack([self.outer, root @ turn]), core)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Some rows about a state: the derivatives of their losses in ``a``, and of ``a`` in the
    coefficients. The latter are a row's ``J``."""

    state: State
    loss: Loss
    rows: Rows  # none may have a τ or a frequency of 0, since those may be too wild to evaluate

    @classmethod
    def of(cls, state: State, loss: Loss, rows: Rows) -> Linearisation:
        """The linearisation at the rows that have any weight."""
        return cls(state, loss, rows.take(rows.case_weight > 0))

    @cached_property
    def placed(self) -> Floats:
        return self.state.place(self.rows)

    @cached_property
    def terms(self) -> LossTerms:
        return loss_terms(self.loss, self.rows.y, self.rows.precision, self.placed[1])

    @property
    def jacobian(self) -> csr_array:
        """``J`` for each row."""
        return _jacobian(self.state, self.rows)

    @property
    def entries(self) -> csr_array:
        """What the terms' coefficients multiply in each row."""
        return _jacobian(self.state._replace(link=None, values=np.empty(0)), self.rows)

    def link_derivative(self, order: int) -> Floats:
        """A derivative of η at each row's index; 0 without a link."""
        _, link, values, *_ = self.state
        return 0 * self.rows.y if link is None else link.basis(self.placed[0], order) @ values

    def products(self, weights: Floats) -> Floats:
        """``Σ weight·J·Jᵀ``."""
        rows, vector = self.rows._replace(frequency=weights, tau=None), self.state.vector
        flat = native.sweep(rows, self.state.design, vector, self.loss, 1.0, "plain")
        return Sums(flat, len(vector), self.state.layout.n_diagonal).matrix

    def second_derivatives(self, weights: Floats) -> Floats:
        """``Σ weight·∇²a``, the part of the Hessian that Gauss and Newton leave out."""
        layout, link, values, *_ = self.state
        k, inside = len(values), layout.in_index
        total = np.zeros((k + layout.size,) * 2)
        if link is not None:
            rows = self.rows._replace(frequency=weights * self.link_derivative(2), tau=None)
            squares = cross_products(layout, source_of(rows)).matrix
            total[k:, k:] = squares * inside * inside[:, None]
            slopes = link.basis(self.placed[0], 1) * weights[:, None]
            total[k:, :k] = self.entries.T @ slopes * inside[:, None]
            total[:k, k:] = total[k:, :k].T
        return total

    def quadratic(self, matrix: Floats) -> Floats:
        """``Jᵀ·matrix·J`` for each row."""
        entries, places = native.jacobian(self.rows, self.state.design, self.state.vector)
        return native.quadratic_forms(np.ascontiguousarray(matrix), entries, places)


@dataclass(frozen=True, eq=False)
class Curvature:
    """What the Hessian at a solution holds beside the rows: the penalties and the constraints."""

    objective: Objective
    solution: Solution

    @cached_property
    def penalty(self) -> Floats:
        """``Σ λ·S``. A penalty in the index grows with the link's steepness, so it also bears on
        the link."""
        layout, link, values, _, smoothing = self.solution.state
        k, units = len(values), self.solution.units
        total = np.zeros((k + layout.size,) * 2)
        for key, penalty in layout.penalties.items():
            span = slice(k + penalty.first, k + penalty.first + len(penalty.matrix))
            matrix = np.diag(penalty.matrix) if penalty.matrix.ndim == 1 else penalty.matrix
            total[span, span] += smoothing[key] * units[key] * matrix
        if link is not None:
            index = self.solution.state.coef * layout.in_index
            total[:k, :k] = smoothing[LINK] * units[LINK] * link.matrix
            total[:k, :k] += index @ total[k:, k:] @ index * self._steepening
        return total

    @cached_property
    def _steepening(self) -> Floats:
        """The form that gives the link's mean squared slope, over its present value."""
        (layout, link, values, *_), sums, *_ = self.solution
        k, units = len(values), self.solution.units
        inside = [key for key, penalty in layout.penalties.items() if penalty.in_index]
        if link is None or not inside or not sums.totals.weight > 0:
            return np.zeros((k, k))
        mass = sums.arrow[sums.n_diagonal :].reshape(sums.size, -1)[:k, :k].sum(axis=1)
        slopes = np.diff(np.eye(k), axis=0) / np.diff(link.line)[:, None]
        shares = np.maximum(mass[1:] + mass[:-1], 0) / (2 * sums.totals.weight)
        return np.asarray(slopes.T * shares @ slopes * (units[LINK] / units[inside[0]]))

    @cached_property
    def moments(self) -> Floats:
        """The second moments of the index's entries; 0 for all else, and without a link."""
        state = self.solution.state
        if state.link is None:
            return np.zeros((state.layout.size,) * 2)
        size, k = state.layout.size, len(state.values)
        flat = np.append(np.zeros(native.N_TOTALS + 3 * size), self.objective.moments)
        return np.pad(Sums(flat, size, state.layout.n_diagonal).matrix, (k, 0))

    def coupling(self, score: Floats) -> Floats:
        """The rest of the exact Hessian, given the rows' score: from holding the index's variance
        at 1, and from the link's steepness in the index's penalties."""
        state, k = self.solution.state, len(self.solution.state.values)
        index = np.append(np.zeros(k), state.coef * state.layout.in_index)
        pull = self.penalty @ index
        total = float(index @ (score - pull)) * self.moments
        total[:k, k:] = 2 * np.outer(self._steepening @ state.values, pull[k:])
        total[k:, :k] = total[:k, k:].T
        return total

    def invert(self, from_rows: Floats, penalty: Floats | None = None) -> Inverse:
        """The inverse of their sum. It is 0 for the coefficients that are held.

        The two constraints border the Hessian, and the largest factor is eliminated first.
        """
        state = self.solution.state
        layout, k = state.layout, len(state.values)
        hessian = from_rows + (self.penalty if penalty is None else penalty)
        floor = DAMPING * (self.solution.sums.totals.weight or 1.0) / self.objective.n_rows
        # The curvature of a coefficient in the index has the units of the response, squared.
        is_inside = np.append(np.zeros(k), layout.in_index * bool(k)) > 0
        floors = np.where(is_inside, DAMPING * self.solution.dispersion or floor, floor)
        diagonal = hessian.diagonal() + DAMPING * abs(from_rows.diagonal()) + floors
        hessian[np.diag_indices_from(hessian)] = diagonal
        normals = np.array([self.moments[k + layout.constant], self.moments @ state.vector])
        normals = normals[: 2 * bool(k)]

        free = np.append(np.ones(k), layout.is_free) > 0
        is_corner = np.arange(len(free)) >= len(free) - layout.n_diagonal
        front, per_corner = np.flatnonzero(free & ~is_corner), (free & is_corner) / diagonal
        border = np.hstack([hessian[:, front], normals.T])
        outer = -per_corner[:, None] * border
        schur = border.T @ outer
        schur[: len(front)] += border[front]
        schur[len(front) :, : len(front)] += normals[:, front]
        outer[front, np.arange(len(front))] = 1
        scale = np.append(per_root(diagonal[front]), per_root(normals**2 @ (free / abs(diagonal))))
        core = np.linalg.inv(schur * scale * scale[:, None])
        return Inverse(per_corner, outer * scale, (core + core.T) / 2)


def per_root(squares: Floats) -> Floats:
    """``1/√|x|``, or 0 where x is 0."""
    roots = np.sqrt(abs(squares))
    return np.asarray(np.divide(1, roots, out=np.zeros(len(roots)), where=roots > 0))


def _jacobian(state: State, rows: Rows) -> csr_array:
    from scipy.sparse import csr_array

    entries, places = native.jacobian(rows, state.design, state.vector)
    starts = np.arange(len(entries) + 1) * entries.shape[1]
    return csr_array((entries.ravel(), places.ravel(), starts), (len(entries), len(state.vector)))
