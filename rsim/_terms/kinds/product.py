"""A factor times a number."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rsim._codecs.values import FLAG, NUMBER, Field, position
from rsim._data.block import Block
from rsim._data.columns import Array
from rsim._native.records import SparseTerm
from rsim._terms.kinds.curve import RANGE
from rsim._terms.kinds.factor import Factor, Levels
from rsim._terms.sparse import HORIZON, Scaling
from rsim._terms.term import Axis
from rsim._typing import Floats


@dataclass(frozen=True, eq=False)
class Product(Factor):
    """How a number's slope differs at each level of a factor. The lines cross at `centre`.

    That is the number's mean where the factor has effects of its own, so that they compare the
    levels at a typical value. Otherwise it is 0. The number is held as in its own term.
    """

    number: int = 0
    is_centred: bool = False
    centre: float = 0.0
    low: float = -np.inf
    high: float = np.inf

    kind = "product"
    saved = (
        *Factor.saved,
        Field("number", position("numbers")),
        *RANGE,
        Field("is_centred", FLAG),
        Field("centre", NUMBER),
    )

    @property
    def reads(self) -> tuple[Axis, ...]:
        return *self.axes, Axis(self.number)

    @property
    def description(self) -> str:
        return f"{self.n_levels:,} slopes"

    @property
    def sparse_block(self) -> Slopes:
        return Slopes(self)

    def entries(self, block: Block) -> Floats:
        return super().entries(block) * self._away(block)[:, None]

    def sparse_entries(self, block: Block) -> list[tuple[Floats, Array]]:
        return [(mark * self._away(block), at) for mark, at in super().sparse_entries(block)]

    def total_entries(self, block: Block, weights: Floats) -> Floats:
        return super().total_entries(block, weights * self._away(block))

    def part(self, block: Block, coef: Floats) -> Floats:
        return super().part(block, coef) * self._away(block)

    def addend(self, coef: Floats) -> None:
        return None

    def extra_variance(self, block: Block, coef: Floats, covariance: Floats) -> Floats | float:
        return super().extra_variance(block, coef, covariance) * self._away(block) ** 2

    def tabulate(self, block: Block, *values: Floats) -> None:
        """A product is shown for one unit of its number."""
        super().tabulate(block, *values)
        block.numbers[:, self.number] = self.centre + 1

    def fitted(self, scaling: Scaling) -> Self:
        low, high, centre, per_unit = (float(row[self.number]) for row in scaling)
        horizon = HORIZON / (per_unit or np.inf)
        return replace(self, low=low - horizon, high=high + horizon, centre=centre)

    def renumbered(self, columns: Mapping[int, int]) -> Self:
        return replace(self, number=columns[self.number])

    def _away(self, block: Block) -> Floats:
        column = block.numbers[:, self.number].astype(np.float64)
        away: Floats = column.clip(self.low, self.high) - self.centre
        return away


@dataclass(frozen=True, eq=False)
class Slopes(Levels):
    """A slope for every level, in the standardised number."""

    term: Product

    @property
    def record(self) -> SparseTerm:
        return super().record._replace(number=self.term.number)

    def to_model(self, coef: Floats, scaling: Scaling) -> tuple[Floats, Floats]:
        common, own = super().to_model(coef, scaling)
        return common, own * scaling.per_unit[self.term.number]

    def from_model(self, term: Factor, coef: Floats, scaling: Scaling) -> Floats:
        return super().from_model(term, coef * scaling.spread[self.term.number], scaling)

    def entries(self, centred: Floats, scaling: Scaling) -> Floats:
        return super().entries(centred * scaling.spread[self.term.number], scaling)
