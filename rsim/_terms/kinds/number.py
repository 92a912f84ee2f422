"""A column of numbers, with one slope."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from rsim._codecs.values import ANY, Field, is_number, position
from rsim._data.block import Block
from rsim._terms.term import Axis, Term
from rsim._typing import Floats

DIRECTION = ANY.where(lambda x: is_number(x) and x in (-1, 0, 1), "1, -1 or 0").held_as(int, int)


@dataclass(frozen=True, eq=False)
class Number(Term):
    """A straight line. The solver has a slope for each column of numbers, and this is its term."""

    number: int  # its column of `Block.numbers`
    direction: int = field(default=0, kw_only=True)  # 1 if it may only rise, -1 if only fall

    kind = "number"
    saved: ClassVar[tuple[Field, ...]] = (
        Field("number", position("numbers")),
        Field("direction", DIRECTION, since=3),
    )

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis(self.number),)

    @property
    def description(self) -> str:
        return "line"

    @property
    def is_constrained(self) -> bool:
        """Whether the user has fixed something of its shape, so that nothing may be added to it."""
        return self.direction != 0

    def entries(self, block: Block) -> Floats:
        return block.numbers[:, self.number, None].astype(np.float64)

    def part(self, block: Block, coef: Floats) -> Floats:
        part: Floats = self.entries(block)[:, 0] * coef[0]
        return part

    def renumbered(self, columns: Mapping[int, int]) -> Self:
        return replace(self, number=columns[self.number])
