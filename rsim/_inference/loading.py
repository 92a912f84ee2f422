"""What is added to ``a`` to turn the robust fit into a mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rsim._data.block import Block
from rsim._estimation.dispersion.model import Dispersion
from rsim._terms.term import Axis
from rsim._typing import Floats


@dataclass(frozen=True, eq=False)
class Segments:
    """One way to divide the rows: by a factor's levels, or along a number.

    Along a number, a row belongs in part to the knot on either side of it, so that a loading has no
    jumps, and is flat beyond the last knots. Models of version 0.1 may also go along the fit.
    """

    by: Literal["factor", "number", "fit"]
    column: int  # of `Block.codes`, or of `Block.numbers`
    knots: Floats  # a factor's are its codes

    def at(self, table: Floats, block: Block, fit: Any, unseen: float = 0.0) -> Floats:
        """Each row's value, from one for each segment. `fit` is ``a`` without the offset."""
        if self.by == "factor":
            values: Floats = np.append(table, unseen)[block.codes[:, self.column]]
            return values
        along = fit if self.by == "fit" else block.numbers[:, self.column].astype(np.float64)
        return np.interp(along, self.knots, table)

    def sums(self, block: Block, terms: Floats, powers: Sequence[int]) -> Floats:
        """For each line of `terms`, each segment's sum, in which a row counts by a power of its
        share in that segment."""
        if self.by == "factor":
            codes, size = block.codes[:, self.column].astype(np.intp) + 1, len(self.knots) + 1
            return np.array([np.bincount(codes, line, size)[1:] for line in terms])
        knots, values = self.knots[:, None], block.numbers[:, self.column].astype(np.float64)
        ramps = ((values - knots[:-1]) / np.diff(knots, axis=0)).clip(0, 1)
        shares = {1: -np.diff(ramps, axis=0, prepend=1.0, append=0.0)}
        while max(shares) < max(powers):
            shares[2 * max(shares)] = np.square(shares[max(shares)])
        return np.array([shares[power] @ line for power, line in zip(powers, terms, strict=True)])


@dataclass(frozen=True, eq=False)
class SegmentLoading:
    """How the loading differs between some segments."""

    segments: Segments
    shifts: Floats
    variances: Floats

    def shift(self, block: Block, fit: Floats | None = None) -> Floats:
        """The loading of each row."""
        return self.segments.at(self.shifts, block, fit)

    def variance(self, block: Block, fit: Floats | None = None) -> Floats:
        """The variance of `shift`. A level never seen may lie as far out as the others do."""
        unseen = (self.shifts**2 + self.variances).mean()
        return self.segments.at(self.variances, block, fit, unseen)


@dataclass(frozen=True, eq=False)
class Smearing:
    """A log-normal's step from its median to its mean, as a broken line in a row's dispersion."""

    dispersion: Dispersion
    knots: Floats
    shifts: Floats

    def shift(self, block: Block, fit: Floats) -> Floats:
        """The step of each row."""
        return np.interp(self.dispersion(block, fit), self.knots, self.shifts)

    def variance(self, block: Block, fit: Floats) -> Floats:
        """The variance of `shift`, which is about proportional to the dispersion."""
        variance = self.dispersion.log_variance(block) if self.dispersion.terms else 0.0
        return self.shift(block, fit) ** 2 * variance


@dataclass(frozen=True, eq=False)
class Loading:
    """A log-normal's step from its median to its mean, and whatever `balance` adds to that."""

    level: float = 0.0
    variance: float = 0.0  # beyond that of the robust fit's own level
    parts: tuple[SegmentLoading, ...] = ()
    smearing: Smearing | None = None

    def shift(self, block: Block, fit: Floats) -> Floats | float:
        """For each row. `fit` is ``a`` without the offset."""
        return sum((part.shift(block, fit) for part in self._varying), self.level)

    def shift_variance(self, block: Block, fit: Floats) -> Floats | float:
        """The variance of `shift`."""
        return sum((part.variance(block, fit) for part in self._varying), self.variance)

    @property
    def _varying(self) -> tuple[SegmentLoading | Smearing, ...]:
        return self.parts if self.smearing is None else (*self.parts, self.smearing)

    def along(self, axis: Axis) -> SegmentLoading | None:
        """The part that varies with an encoded column, if there is one."""
        key = "factor" if axis.n_levels else "number", axis.column
        return next((p for p in self.parts if (p.segments.by, p.segments.column) == key), None)


NO_LOADING = Loading()
