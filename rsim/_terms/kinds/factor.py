"""A column of categories."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rsim._codecs.values import COUNT, Field, position
from rsim._data.block import Block
from rsim._data.columns import Array
from rsim._native.records import Addend, Penalty, SparseTerm
from rsim._terms.sparse import Scaling, SparseBlock, ridge
from rsim._terms.term import Axis, Term
from rsim._typing import Floats

# With K levels, their variance is itself uncertain. A factor of 1 + this / K widens a 95% interval
# about as Student's law would.
FEW_LEVELS = 5.0


@dataclass(frozen=True, eq=False)
class Factor(Term):
    """An effect for each level but the first.

    A level that the fit never saw has the code -1, and the mean effect of all the levels.
    """

    factor: int  # its column of `Block.codes`
    n_levels: int

    kind = "factor"
    saved: ClassVar[tuple[Field, ...]] = (
        Field("factor", position("factors")),
        Field("n_levels", COUNT),
    )

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis(self.factor, self.n_levels),)

    @property
    def description(self) -> str:
        return f"{self.n_levels:,} levels"

    @property
    def sparse_block(self) -> Levels:
        return Levels(self)

    def entries(self, block: Block) -> Floats:
        codes = block.codes[:, self.factor, None]
        marks = np.arange(self.n_levels)[-len(self.places) :]
        return np.where(codes < 0, 1 / self.n_levels, codes == marks)

    def sparse_entries(self, block: Block) -> list[tuple[Floats, Array]]:
        own = block.codes[:, self.factor] - (self.n_levels - len(self.places))
        return [((own >= 0).astype(np.float64), self.places.take(own, mode="clip"))]

    def total_entries(self, block: Block, weights: Floats) -> Floats:
        totals = np.bincount(block.codes[:, self.factor] + 1, weights, self.n_levels + 1)
        return np.asarray(totals[-len(self.places) :] + totals[0] / self.n_levels)

    def part(self, block: Block, coef: Floats) -> Floats:
        part: Floats = self._effects(coef)[block.codes[:, self.factor] + 1]
        return part

    def addend(self, coef: Floats) -> Addend | None:
        return Addend(self.factor, self._effects(coef))

    def extra_variance(self, block: Block, coef: Floats, covariance: Floats) -> Floats | float:
        """For an unseen level, the variance of the levels' effects. Shrinkage hides as much of it
        as they are uncertain."""
        is_unseen, n = block.codes[:, self.factor] < 0, self.n_levels
        if not is_unseen.any():
            return 0.0
        hidden = max(np.trace(covariance) / n - covariance.sum() / n**2, 0.0)
        return is_unseen * float(np.append(0.0, coef).var(ddof=1) + hidden) * (1 + FEW_LEVELS / n)

    def _effects(self, coef: Floats) -> Floats:
        """The effect of an unseen level, and then that of each level."""
        return np.append(coef.sum() / self.n_levels, np.append(0.0, coef)[-self.n_levels :])


@dataclass(frozen=True, eq=False)
class Levels(SparseBlock):
    """A coefficient for every level, so that shrinking does not depend on the reference."""

    term: Factor

    @property
    def record(self) -> SparseTerm:
        return SparseTerm(self.term.factor, -1, self.term.in_index, self.term.n_levels)

    def penalty(self, first: int) -> Penalty:
        return ridge(first, np.ones(self.term.n_levels), self.term.in_index)

    def to_model(self, coef: Floats, scaling: Scaling) -> tuple[Floats, Floats]:
        return coef[0], coef[1:] - coef[0] if len(coef) > 1 else 0 * coef

    def from_model(self, term: Factor, coef: Floats, scaling: Scaling) -> Floats:
        return np.append(0.0, coef)[: self.term.n_levels]

    def entries(self, centred: Floats, scaling: Scaling) -> Floats:
        return centred[-len(self.term.places) :]
