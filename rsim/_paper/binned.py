"""The fit made linear about a direction and a link, with the rows summed at the knots of a grid.

With ``ψ`` the score and ``W`` the working weight of each row, ``S`` the ``W``-weighted local-linear
smoother along the index and ``J = η'(u)·x``, the linear fit solves ``η = S(η + ψ/W)``, and
``Σ ψ·(J - S J) = 0`` on the plane tangent to the direction. The paper's estimate does not come
from here: only its starts and its covariance do.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from rsim._estimation.objective.choice import EQUIVALENT
from rsim._native import loss_terms, native
from rsim._native.records import Curve, Loss, LossTerms, Rows
from rsim._typing import Floats, Ints

# The knots are in standard deviations of the index, where ``u/√(BEND² + u²)`` is evenly spaced:
# dense in the middle and sparse in the tails. An index beyond the end knot counts as on it.
GRID_BEND, END_KNOT = 3.0, 100.0
FEWEST_BINS, MOST_BINS = 48, 768
KNOTS_PER_BANDWIDTH = 7.5  # in the middle of the grid
# No knot may supply more than this share of a window's least mass. A row is split between two
# knots, so a window always spans more than one cluster of tied rows, and has a slope.
MOST_FROM_ONE_KNOT = 0.25
# A bandwidth of this many mean distances to the nearest rows keeps them well inside the window.
WIDENING = {"epanechnikov": 2.3, "biweight": 2.7, "gaussian": 1.0}
# Keeps a step defined along a feature whose rows are all rejected or absent.
SMOOTHER_RIDGE = 1e-11
# Beyond this, squares of the sums overflow.
MAX_LOSS = 1e290


@cache
def standard_knots(n_cells: int) -> Floats:
    """The knots of the grid with this many cells."""
    even = np.arange(2 - n_cells, n_cells, 2) / n_cells
    knots = np.concatenate([[-END_KNOT], GRID_BEND * even / np.sqrt(1 - even**2), [END_KNOT]])
    knots.flags.writeable = False
    return knots


def knots_for(bandwidth: float, kernel: str) -> Floats:
    """The coarsest grid that resolves a link smoothed with this bandwidth."""
    needed = 2 * GRID_BEND * KNOTS_PER_BANDWIDTH * EQUIVALENT[kernel] / bandwidth
    n_cells = FEWEST_BINS
    while n_cells < min(needed, MOST_BINS):
        n_cells *= 2
    return standard_knots(n_cells)


class Smoother(NamedTuple):
    """A local-linear smoother, whose windows widen until they hold `least_mass`."""

    knots: Floats
    kernel: str
    bandwidth: float
    least_mass: float

    def matrix(self, mass: Floats) -> Floats:
        """The matrix from sums at knots that hold this mass to each knot's local linear fit."""
        matrix, held = np.zeros((len(mass), len(mass))), mass.nonzero()[0]
        if len(held) == 0:
            return matrix
        places, mass = self.knots[held], mass[held]
        distance = abs(places - self.knots[:, None])
        least = WIDENING[self.kernel] * self._nearest(distance, mass)
        squares = (distance / np.maximum(least, self.bandwidth)[:, None]) ** 2
        if self.kernel == "gaussian":
            weights = np.exp(-squares / 2)
        else:
            weights = np.maximum(1 - squares, 0) ** (2 if self.kernel == "biweight" else 1)
        total = weights @ mass
        mean = weights @ (mass * places) / total
        offsets = places - mean[:, None]
        # The small term turns the line flat when all the mass is at one knot.
        tilt = (self.knots - mean) / ((weights * offsets * offsets) @ mass + 1e-14 * total)
        matrix[:, held] = weights * (1 / total[:, None] + tilt[:, None] * offsets)
        return matrix

    def _nearest(self, distance: Floats, mass: Floats) -> Floats:
        """Each knot's mean distance to the nearest `least_mass`: unlike the distance to the last
        of it, this is continuous in the masses."""
        order = distance.argsort(kind="stable")
        capped = np.minimum(mass, MOST_FROM_ONE_KNOT * self.least_mass)[order]
        taken = np.minimum(capped, np.maximum(self.least_mass - capped.cumsum(axis=1) + capped, 0))
        mean: Floats = (taken * np.sort(distance)).sum(axis=1) / taken.sum(axis=1)
        return mean


class Placed(NamedTuple):
    """Rows, each between two knots, with what the loss says of their residuals."""

    n_knots: int
    cell: Ints
    share: Floats  # of the way to the cell's right knot
    slope: Floats
    residuals: Floats
    terms: LossTerms

    @classmethod
    def of(cls, rows: Rows, loss: Loss, coef: Floats, knots: Floats, values: Floats) -> Placed:
        """The rows are centred, and `coef` gives their index in standard deviations."""
        u = np.minimum(np.maximum(rows.x @ coef, -END_KNOT), END_KNOT)
        cell = knots[1:-1].searchsorted(u, "right")
        share = (u - knots[cell]) / (knots[1:] - knots[:-1])[cell]
        link = Curve(knots, values, native.slopes(knots, values, False), 1.0)
        # A row that takes no part may be too wild for the classical loss to stay finite.
        residuals = np.where(rows.case_weight > 0, rows.y - native.evaluate(link, u), 0.0)
        terms = loss_terms(loss, residuals, rows.precision)
        return cls(len(knots), cell, share, native.evaluate(link, u, True), residuals, terms)

    def at_knots(self, table: Floats) -> Floats:
        """The sums at each knot of a table with a line for each row."""
        width, right = table.shape[1], self.share[:, None] * table
        slots, size = (width * self.cell[:, None] + np.arange(width)).ravel(), width * self.n_knots
        sums = np.asarray(np.bincount(slots, (table - right).ravel(), size), np.float64)
        sums += np.bincount(slots + width, right.ravel(), size)
        return sums.reshape(-1, width)

    def at_rows(self, table: Floats) -> Floats:
        """A table with a line for each knot, interpolated at each row."""
        left = table[self.cell]
        rows: Floats = left + self.share[:, None] * (table[self.cell + 1] - left)
        return rows


class BinnedSums(NamedTuple):
    """Sums over the rows, weighted by their frequency and τ."""

    mass: Floats  # of W at each knot
    scores: Floats  # of ψ at each knot
    moments: Floats  # of W·J at each knot
    gram: Floats  # of W·J·J'
    gradient: Floats  # of ψ·J
    total: float
    loss: float
    curvature: float  # of ψ'
    squared_score: float
    squared_slope: float

    @classmethod
    def of(cls, rows: Rows, placed: Placed) -> BinnedSums:
        case_weight, terms = rows.case_weight, placed.terms
        if not (loss := float(case_weight @ terms.loss)) < MAX_LOSS:
            raise ValueError(
                "the deviance overflows, because some responses are astronomically far from the "
                "rest. Correct them, or use loss='tukey', which gives them no weight."
            )
        weight, score = case_weight * terms.weight, case_weight * terms.score
        jacobian = placed.slope[:, None] * rows.x
        weighted = weight[:, None] * jacobian
        table = placed.at_knots(np.column_stack([weight, score, weighted]))
        with np.errstate(over="ignore", invalid="ignore"):  # only wild rows that τ leaves out
            gram, gradient = weighted.T @ jacobian, score @ jacobian
            totals = case_weight @ terms.hessian, score @ terms.score, case_weight @ placed.slope**2
        mass, scores, moments = table[:, 0], table[:, 1], table[:, 2:]
        total = float(case_weight.sum())
        return cls(mass, scores, moments, gram, gradient, total, loss, *map(float, totals))

    @property
    def weight(self) -> float:
        return float(self.mass.sum())

    @property
    def gain(self) -> float:
        """The working weights overstate the curvature; this brings a step up to Newton's."""
        weight = self.weight
        return weight / min(max(self.curvature, 0.6 * weight), weight) if weight else 1.0

    def tangent_hessian(
        self, root: Floats, direction: Floats, centres: Floats, dispersion: float
    ) -> tuple[Floats, Floats]:
        """The plane tangent to a white direction, and the sum of ``W·(J - centres)²`` on it.

        Stretching the index is like changing the bandwidth, and meets a faint force that must be
        left out. It is taken out along what the weighted rows see of the direction, so that none
        of it lands on a feature whose rows are all rejected, and sets that adrift.
        """
        coef = root @ direction
        seen = coef @ self.gram @ root
        length = seen @ direction
        plane = root - coef[:, None] * (seen / length if length > 1e-280 else direction)
        rest = self.moments - self.mass[:, None] * centres
        hessian = plane.T @ (self.gram - self.moments.T @ centres - centres.T @ rest) @ plane
        # The plane leaves it singular along the direction: give it a typical curvature there.
        typical = (self.weight or 1.0) * self.squared_slope / (self.total or 1.0)
        ridge = direction[:, None] * direction + SMOOTHER_RIDGE * np.eye(len(direction))
        hessian += (typical + 1e-9 * dispersion) * ridge
        return plane, hessian
