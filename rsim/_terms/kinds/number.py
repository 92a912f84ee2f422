"""A column of numbers, with one slope."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rsim._codecs.values import Field, position
from rsim._data.block import Block
from rsim._terms.term import Axis, Term
from rsim._typing import Floats


@dataclass(frozen=True, eq=False)
class Number(Term):
    """A straight line. The solver has a slope for each column of numbers, and this is its term."""

    number: int  # its column of `Block.numbers`

    kind = "number"
    saved: ClassVar[tuple[Field, ...]] = (Field("number", position("numbers")),)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis(self.number),)

    @property
    def description(self) -> str:
        return "line"

    def entries(self, block: Block) -> Floats:
        return block.numbers[:, self.number, None].astype(np.float64)

    def part(self, block: Block, coef: Floats) -> Floats:
        part: Floats = self.entries(block)[:, 0] * coef[0]
        return part

    def renumbered(self, columns: Mapping[int, int]) -> Self:
        return replace(self, number=columns[self.number])
