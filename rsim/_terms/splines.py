"""Penalised cubic splines, which serve both as the link and as a column's curve."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from rsim._native import native
from rsim._native.records import Curve
from rsim._tune import T
from rsim._typing import Floats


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
        ends = self.knots[np.arange(-2, self.size).clip(0, self.size - 3)]
        line: Floats = (ends[:-2] + ends[1:-1] + ends[2:]) / 3
        return line

    @cached_property
    def width(self) -> float:
        """That of a typical cell."""
        return float(np.sort(self.widths)[len(self.widths) // 3])

    def roughness(self, balance: float, power: float) -> Floats:
        """The penalty ``∫ f‴² + balance·f″²``, which is 0 only for a straight line.

        Length is measured in typical cells. A cell that is wider, because rows are sparse there,
        has its derivatives multiplied by its relative width to this `power`, which stiffens it.
        """
        relative = self.widths / self.width
        second = self.basis(self.knots, 2) * self.width**2
        stiffness = relative**power
        third = (second[1:] - second[:-1]) * stiffness[:, None]
        at_knots = np.maximum(np.append(stiffness, 0.0), np.append(0.0, stiffness))
        second *= at_knots[:, None]
        matrix: Floats = third.T @ third + balance * (second.T @ second)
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
    lengths = (marks[1:] - marks[:-1]) ** (1 - crowding) * pull
    if not (total := float(lengths.sum())) > 0:
        return marks[0] + np.array([-0.5, 0.5])
    # A gap gets no more than a cell for each of its few rows, however wide it is.
    for _ in range(3):
        lengths = np.minimum(lengths, counts * (total / n_cells / T.rows_per_cell))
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
def _landmarks(n: int, crowding: float) -> tuple[np.ndarray, Floats, Floats]:
    """Ranks that close up towards both ends, the rows between them, and those to a power."""
    shares = np.sin(np.linspace(0, np.pi / 2, 41)) ** 2
    ranks = np.unique(
        np.round(np.sin(shares * np.pi / 2) ** 2 * (n - 1) / 2 + shares * (n - 1) / 2)
    )
    counts = np.diff(ranks)
    return ranks.astype(np.intp), counts, counts**crowding
