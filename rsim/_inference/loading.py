"""What is added to ``a`` to turn the robust fit into a mean."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rsim._data.block import Block
from rsim._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Segments:
    """One way to divide the rows: by a factor's levels, along a number, or along the fit itself.

    Along a number or the fit, a row belongs in part to the knot on either side of it, so that a
    loading has no jumps, and is flat beyond the last knots.
    """

    by: Literal["factor", "number", "fit"]
    column: int  # of `Block.codes`, or of `Block.numbers`
    knots: Floats  # a factor's are its codes

    def at(self, table: Floats, block: Block, fit: Floats, unseen: float = 0.0) -> Floats:
        """Each row's value, from one for each segment. `fit` is ``a`` without the offset."""
        if self.by == "factor":
            values: Floats = np.append(table, unseen)[block.codes[:, self.column]]
            return values
        return np.interp(self._along(block, fit), self.knots, table)

    def members(self, block: Block, fit: Floats) -> list[tuple[Ints, Floats]]:
        """The segments that each row belongs to, with its shares in them."""
        if self.by == "factor":
            return [(block.codes[:, self.column].astype(np.intp), np.ones(len(fit)))]
        place = self.at(np.arange(len(self.knots), dtype=np.float64), block, fit)
        left = np.minimum(place.astype(np.intp), len(self.knots) - 2)
        return [(left, 1 + left - place), (left + 1, place - left)]

    def _along(self, block: Block, fit: Floats) -> Floats:
        return fit if self.by == "fit" else block.numbers[:, self.column].astype(np.float64)


@dataclass(frozen=True, eq=False)
class SegmentLoading:
    """How the loading differs between some segments."""

    segments: Segments
    shifts: Floats
    variances: Floats


@dataclass(frozen=True, eq=False)
class Loading:
    """A log-normal's step from its median to its mean, and whatever `balance` adds to that."""

    level: float = 0.0
    variance: float = 0.0  # beyond that of the robust fit's own level
    parts: tuple[SegmentLoading, ...] = ()

    def shift(self, block: Block, fit: Floats) -> Floats | float:
        """For each row. `fit` is ``a`` without the offset."""
        return sum((part.segments.at(part.shifts, block, fit) for part in self.parts), self.level)

    def shift_variance(self, block: Block, fit: Floats) -> Floats | float:
        """The variance of `shift`. A level never seen may lie as far out as the others do."""
        each = (
            part.segments.at(part.variances, block, fit, (part.shifts**2 + part.variances).mean())
            for part in self.parts
        )
        return sum(each, self.variance)


NO_LOADING = Loading()
