"""A column of numbers whose line may bend."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Self

import numpy as np

from rsim._codecs.arrays import knots
from rsim._codecs.values import NUMBER, Field
from rsim._data.block import Block
from rsim._data.columns import Array
from rsim._native import native
from rsim._native.records import Penalty, SparseTerm
from rsim._terms.kinds.number import Number
from rsim._terms.sparse import Scaling, SparseBlock
from rsim._terms.splines import Spline
from rsim._typing import Floats

# The smoothing parameters of a bend, from free to straight.
LOOSEST, STIFFEST = 1e-9, 1e10
RANGE = Field("low", NUMBER.or_null(-math.inf)), Field("high", NUMBER.or_null(math.inf))


@dataclass(frozen=True, eq=False)
class Curve(Number):
    """A slope, which is the curve's mean slope, and then the B-splines of a bend about it.

    The column is held between `low` and `high`, so the curve is flat beyond the fitted range.
    One that the data left straight has no spline.
    """

    low: float = -np.inf
    high: float = np.inf
    spline: Spline | None = None

    kind = "curve"
    saved = (
        *Number.saved,
        *RANGE,
        Field("spline", knots().held_as(Spline, attrgetter("knots")).or_null()),
    )

    def __post_init__(self) -> None:
        if len(self.places) != 1 + (0 if self.spline is None else self.spline.size):
            raise ValueError("'places' must have one for the slope, and one for each B-spline")

    @property
    def is_bent(self) -> bool:
        return self.spline is not None

    @property
    def description(self) -> str:
        return "curve" if self.is_bent else "line"

    def entries(self, block: Block) -> Floats:
        held = self._held(block)
        return np.column_stack([held] if self.spline is None else [held, self.spline.basis(held)])

    def sparse_entries(self, block: Block) -> list[tuple[Floats, Array]]:
        held = self._held(block)
        pairs = [(held, self.places[0])]
        if self.spline is not None:
            basis, first = native.local_basis(self.spline.knots, held)
            pairs += [(basis[:, k], self.places[1 + k :].take(first)) for k in range(4)]
        return pairs

    def part(self, block: Block, coef: Floats) -> Floats:
        held = self._held(block)
        part: Floats = held * coef[0]
        if self.spline is not None:
            part += self.spline.at(coef[1:], held)
        return part

    def fitted(self, scaling: Scaling) -> Self:
        low, high = float(scaling.low[self.number]), float(scaling.high[self.number])
        return replace(self, low=low, high=high)

    def _held(self, block: Block) -> Floats:
        column = block.numbers[:, self.number].astype(np.float64)
        # Infinity must not pass for the end of the range: it becomes NaN, which callers refuse.
        with np.errstate(invalid="ignore"):
            held: Floats = column.clip(self.low, self.high) + (column - column)
        return held


@dataclass(frozen=True, eq=False)
class Bend(SparseBlock):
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

    def fitted(self, scaling: Scaling, first: int) -> Curve:
        """The curve with this bend, whose dense coefficients begin at `first`."""
        places = np.append(self.term.places, first + np.arange(self.spline.size))
        spline = Spline(self._in_units(self.spline.knots, scaling))
        return replace(self.term.fitted(scaling), places=places, spline=spline)

    def to_model(self, coef: Floats, scaling: Scaling) -> tuple[Floats, Floats]:
        slope = self.mean_slopes @ coef
        return slope, coef - np.multiply.outer(self.spline.line, slope)

    def from_model(self, term: Curve, coef: Floats, scaling: Scaling) -> Floats:
        if term.spline is None:
            return np.zeros(self.spline.size)
        points = self._in_units(self.spline.line, scaling)
        return self.spline.through(term.spline.at(coef[1:], points))

    def _in_units(self, z: Floats, scaling: Scaling) -> Floats:
        x: Floats = scaling.centre[self.term.number] + z / scaling.per_unit[self.term.number]
        return x
