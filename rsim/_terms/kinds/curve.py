"""A column of numbers whose line may bend."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Self

import numpy as np

from rsim._codecs.arrays import knots
from rsim._codecs.values import NOT_NEGATIVE, NUMBER, Field
from rsim._data.block import Block
from rsim._data.columns import Array
from rsim._native import native
from rsim._native.records import Addend, Constraint, Penalty, SparseTerm
from rsim._terms.kinds.number import Number
from rsim._terms.sparse import HORIZON, Scaling, SparseBlock
from rsim._terms.splines import Spline
from rsim._typing import Floats

# The smoothing parameters of a bend, from free to straight.
LOOSEST, STIFFEST = 1e-9, 1e10
RANGE = Field("low", NUMBER.or_null(-math.inf)), Field("high", NUMBER.or_null(math.inf))


@dataclass(frozen=True, eq=False)
class Curve(Number):
    """A slope, which is the curve's mean slope, and then the B-splines of a bend about it.

    Beyond `low` and `high` only its trend goes on, and only for the `horizon`. The trend is the
    lesser of the slope at that end and the chord from end to end, or 0 if they differ in sign.
    A curve that the data left straight has no spline.
    """

    low: float = -np.inf
    high: float = np.inf
    spline: Spline | None = None
    horizon: float = 0.0
    df: float = 0.0  # the degrees of freedom that it was given, or 0 if the data chose them

    kind = "curve"
    saved = (
        *Number.saved,
        *RANGE,
        Field("spline", knots().held_as(Spline, attrgetter("knots")).or_null()),
        Field("horizon", NOT_NEGATIVE, since=3),
        Field("df", NOT_NEGATIVE, since=3),
    )

    def __post_init__(self) -> None:
        if len(self.places) != 1 + (0 if self.spline is None else self.spline.size):
            raise ValueError("'places' must have one for the slope, and one for each B-spline")
        if self.horizon and not -math.inf < self.low <= self.high < math.inf:
            raise ValueError("a curve with a 'horizon' must have a 'low', and a 'high' above it")

    @property
    def is_bent(self) -> bool:
        return self.spline is not None

    @property
    def is_constrained(self) -> bool:
        return super().is_constrained or self.df > 0

    @property
    def description(self) -> str:
        return "curve" if self.is_bent else "line"

    def entries(self, block: Block) -> Floats:
        held, beyond = self._split(block)
        line = held + beyond
        return np.column_stack([line] if self.spline is None else [line, self.spline.basis(held)])

    def sparse_entries(self, block: Block) -> list[tuple[Floats, Array]]:
        held, beyond = self._split(block)
        pairs = [(held + beyond, self.places[0])]
        if self.spline is not None:
            basis, first = native.local_basis(self.spline.knots, held)
            pairs += [(basis[:, k], self.places[1 + k :].take(first)) for k in range(4)]
        return pairs

    def part(self, block: Block, coef: Floats) -> Floats:
        held, beyond = self._split(block)
        if self.spline is None:
            return np.asarray((held + beyond) * coef[0])
        part: Floats = held * coef[0] + self.spline.at(coef[1:], held)
        if beyond.any():
            part += np.where(beyond < 0, *self._trends(self.spline, coef)) * beyond
        return part

    def addend(self, coef: Floats) -> Addend:
        slope, spline = float(coef[0]), self.spline
        line = Addend(self.number, None, slope, self.low, self.high, self.horizon, (slope, slope))
        if spline is None:
            return line
        trends = self._trends(spline, coef) if self.horizon else (0.0, 0.0)
        return line._replace(trends=trends, bend=spline.curve(coef[1:], spline.knots, 0.0))

    def extra_variance(self, block: Block, coef: Floats, covariance: Floats) -> Floats | float:
        """Beyond the range, the rows cannot choose between the tangent and the chord."""
        if self.spline is None or not (beyond := self._split(block)[1]).any():
            return 0.0
        tangents, chord = self._end_slopes(self.spline, coef)
        return np.asarray((np.where(beyond < 0, *(tangents - chord)) * beyond / 2) ** 2)

    def fitted(self, scaling: Scaling) -> Self:
        low, high, _, per_unit = (float(row[self.number]) for row in scaling)
        return replace(self, low=low, high=high, horizon=HORIZON / (per_unit or math.inf))

    def _split(self, block: Block) -> tuple[Floats, Floats]:
        """The column held within the range, and how far it goes on from there."""
        column = block.numbers[:, self.number].astype(np.float64)
        # Infinity must not pass for the end of the range: it becomes NaN, which callers refuse.
        with np.errstate(invalid="ignore", over="ignore"):
            held = column.clip(self.low, self.high) + (column - column)
            return held, (column - held).clip(-self.horizon, self.horizon)

    def _trends(self, spline: Spline, coef: Floats) -> tuple[float, float]:
        """The slopes below `low` and above `high`."""
        tangents, chord = self._end_slopes(spline, coef)
        below, above = tangents.clip(min(chord, 0), max(chord, 0)).tolist()
        return below, above

    def _end_slopes(self, spline: Spline, coef: Floats) -> tuple[Floats, float]:
        """The slopes at `low` and `high`, and that of the chord between them."""
        ends = np.array([self.low, self.high])
        first, last = spline.at(coef[1:], ends)
        chord = (last - first) / (self.high - self.low)
        return coef[0] + spline.at(coef[1:], ends, True), float(coef[0] + chord)


@dataclass(frozen=True, eq=False)
class Bend(SparseBlock):
    """What a curve adds to its number's straight line, as a spline in the standardised number."""

    term: Curve
    spline: Spline
    matrix: Floats  # its roughness, and a stiff hold on its mean and its trend
    mean_slopes: Floats  # of each B-spline over the rows
    fixed_edf: float = 0.0  # what the curve's `df` leaves for the bend

    @property
    def record(self) -> SparseTerm:
        term, spline = self.term, self.spline
        return SparseTerm(-1, term.number, term.in_index, spline.size, spline.knots)

    def penalty(self, first: int) -> Penalty:
        free = Penalty(first, self.matrix, self.term.in_index, self.spline.size, LOOSEST, STIFFEST)
        return free._replace(fixed_edf=self.fixed_edf)

    def constraints(self, first: int) -> list[Constraint]:
        """Those of the curve's `direction`. A spline rises wherever its coefficients do, and the
        curve's are the bend's plus the slope times those of a line."""
        sign, slope = self.term.direction, self.term.number
        return [
            Constraint((place + 1, place, slope), (sign, -sign, sign * run))
            for place, run in enumerate(np.diff(self.spline.line).tolist(), first)
        ]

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
