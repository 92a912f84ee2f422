"""Penalised cubic splines, which serve both as the link and as a column's curve."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from rsim._native import native
from rsim._native.records import Curve
from rsim._typing import Floats, Ints

# However wide a gap is, it gets no more than a cell for this many of its rows.
ROWS_PER_CELL = 2.0
# Knots are placed by about this many quantiles.
N_LANDMARKS = 41


class Spline:
    """The cubic B-splines on some rising knots, of which there are two more than knots."""

    def __init__(self, knots: Floats) -> None:
        self.knots, self.size = knots, len(knots) + 2
        self.widths = knots[1:] - knots[:-1]

    def basis(self, points: Floats, derivative: int = 0) -> Floats:
        """Each B-spline at each point. Beyond the end knots they follow their tangents."""
        return native.spline_basis(self.knots, points, derivative)

    @cached_property
    def line(self) -> Floats:
        """The coefficients of the function ``x`` itself, which are Greville's points."""
        ends = self.knots.take(np.arange(-2, self.size), mode="clip")
        line: Floats = (ends[:-2] + ends[1:-1] + ends[2:]) / 3
        return line

    @cached_property
    def width(self) -> float:
        """That of a typical cell."""
        return float(sorted(self.widths.tolist())[len(self.widths) // 3])

    def roughness(self, crossover: float, stiffening: float) -> Floats:
        """The penalty ``∫ f‴² + k²·f″²``, which is 0 only for a straight line.

        Length is measured in typical cells, and ``k`` is `crossover` radians over all of them. A
        wider cell, where rows are sparse, has its derivatives multiplied by its relative width to
        the power `stiffening`.
        """
        second, stiffness = self.basis(self.knots, 2), np.zeros((self.size - 1, 1))
        stiffness[1:-1, 0] = (self.widths / self.width) ** stiffening * self.width**2
        third = (second[1:] - second[:-1]) * stiffness[1:-1]
        second *= np.maximum(stiffness[1:], stiffness[:-1]) * (crossover / len(self.widths))
        matrix: Floats = third.T @ third + second.T @ second
        return matrix

    def at(self, coef: Floats, points: Floats, derivative: bool = False) -> Floats:
        """The spline with these coefficients, or its slope, at any number of points."""
        return native.evaluate(self.curve(coef, self.knots, 1e100), points, derivative)

    def through(self, values: Floats) -> Floats:
        """The coefficients of the spline that has these values at the points of `line`."""
        return np.asarray(np.linalg.solve(self.basis(self.line), values))

    def curve(self, coef: Floats, knots: Floats, reach: float) -> Curve:
        """The same function between `knots`, which must include any of its own among them."""
        return Curve(knots, self.basis(knots) @ coef, self.basis(knots, 1) @ coef, reach)


def place_knots(rising: Floats, n_cells: int, crowding: float) -> Floats:
    """Knots over these values, as dense as the values are to the power `crowding`.

    Even knots would be lost on a skewed column, and quantiles would leave its tail one cell.
    """
    ranks, counts, pull = _landmarks(len(rising), crowding)
    marks = rising[ranks]
    # No stretch counts for more than the middle half does, or a far group would take all the knots.
    middle = rising[len(rising) - 1 - len(rising) // 4] - rising[len(rising) // 4]
    lengths = np.minimum(marks[1:] - marks[:-1], middle or np.inf) ** (1 - crowding) * pull
    if not (total := float(lengths.sum())) > 0:
        return np.array([marks[0] - 0.5, marks[0] + 0.5])
    for _ in range(3):
        lengths = np.minimum(lengths, counts * (total / n_cells / ROWS_PER_CELL))
        total, before = float(lengths.sum()), total
        if total > 0.9 * before:
            break
    reached = np.zeros(len(marks))
    lengths.cumsum(out=reached[1:])
    knots = np.interp(np.arange(n_cells + 1) * (total / n_cells), reached, marks)
    knots[0], knots[-1] = marks[0], marks[-1]
    apart = knots[1:] - knots[:-1] > 1e-9 * (marks[-1] - marks[0])
    return knots if apart.all() else np.append(knots[:-1][apart], marks[-1])


@lru_cache(maxsize=16)
def _landmarks(n: int, crowding: float) -> tuple[Ints, Floats, Floats]:
    """Ranks that close up towards both ends, the rows between them, and those to a power."""
    once = np.sin(np.linspace(0, np.pi / 2, N_LANDMARKS)) ** 2
    twice = np.sin(once * np.pi / 2) ** 2
    lower = np.round((once + twice) / 2 * (n - 1))[: N_LANDMARKS // 2 + 1]
    ranks = np.union1d(lower, n - 1 - lower)  # so that a column's sign does not matter
    counts = np.diff(ranks)
    return ranks.astype(np.intp), counts, counts**crowding
