"""The sparse terms as the solver sees them. Each gives a row one or four entries, owns its
penalty, and says what its coefficients are in the units of X."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rsim._native.records import Penalty, SparseTerm
from rsim._terms.kinds import Curve, Factor, Product
from rsim._terms.splines import Spline
from rsim._typing import Floats

# A ridge is worth at least this many observations, and at most this many for each coefficient
# that shares it. So it never moves a coefficient that many rows determine.
LEAST_RIDGE, MOST_RIDGE = 1e-9, 5.0
# The strengths of a bend's penalty, from free to straight.
LOOSEST, STIFFEST = 1e-9, 1e10


def ridge(first: int, weights: Floats, in_index: bool) -> Penalty:
    """The penalty that draws the coefficients with a weight of 1 towards 0."""
    rank = float(weights.sum())
    return Penalty(first, weights, in_index, rank, LEAST_RIDGE, MOST_RIDGE * rank)


@dataclass(frozen=True, eq=False)
class Levels:
    """A factor, or its product with a number. Every level has a coefficient, so that shrinking
    does not depend on which is the reference."""

    term: Factor

    @property
    def record(self) -> SparseTerm:
        number = self.term.number if isinstance(self.term, Product) else -1
        return SparseTerm(self.term.factor, number, self.term.in_index, self.term.n_levels)

    def penalty(self, first: int) -> Penalty:
        return ridge(first, np.ones(self.term.n_levels), self.term.in_index)

    def split(self, coef: Floats) -> tuple[Floats, Floats]:
        """What belongs to the number or the constant, and what is left for the term itself."""
        return coef[0], coef[1:] - coef[0] if len(coef) > 1 else 0 * coef


@dataclass(frozen=True, eq=False)
class Bend:
    """What a curve adds to its number's straight line, as a spline in the standardised number."""

    term: Curve
    spline: Spline
    matrix: Floats  # its roughness, and a stiff hold on its mean and its trend
    mean_slopes: Floats  # of each B-spline over the rows

    @property
    def record(self) -> SparseTerm:
        term, spline = self.term, self.spline
        return SparseTerm(-1, term.number, term.in_index, spline.size, spline.knots)

    def penalty(self, first: int) -> Penalty:
        return Penalty(first, self.matrix, self.term.in_index, self.spline.size, LOOSEST, STIFFEST)

    def split(self, coef: Floats) -> tuple[Floats, Floats]:
        """Its mean slope, which belongs to the number, and the bend that is left."""
        slope = self.mean_slopes @ coef
        return slope, coef - np.multiply.outer(self.spline.line, slope)


Strip = Levels | Bend
