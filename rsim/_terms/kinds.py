"""The kinds of term, in the units of X.

A model's coefficients are one vector: `coef`, `linear_coef`, and then the bends of its curves.
Each term knows its `places` in that vector, and the entries of a row that they multiply.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rsim._data.block import Block
from rsim._terms.splines import Spline
from rsim._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Number:
    """A column of numbers, with one slope."""

    name: str
    in_index: bool
    places: Ints
    number: int  # its column of `Block.numbers`

    def entries(self, block: Block) -> Floats:
        """What its coefficients multiply, with a column for each."""
        return block.numbers[:, self.number, None].astype(np.float64)

    def part(self, block: Block, coef: Floats) -> Floats:
        """The entries times its own coefficients."""
        part: Floats = self.entries(block)[:, 0] * coef[0]
        return part


@dataclass(frozen=True, eq=False)
class Curve(Number):
    """A slope, which is the curve's mean slope, and then the B-splines of a bend about it.

    The column is held between `low` and `high`, so the curve is flat beyond the fitted range.
    One that the data left straight has no spline.
    """

    low: float = -np.inf
    high: float = np.inf
    spline: Spline | None = None

    def entries(self, block: Block) -> Floats:
        held = self._held(block)
        return np.column_stack([held] if self.spline is None else [held, self.spline.basis(held)])

    def part(self, block: Block, coef: Floats) -> Floats:
        held = self._held(block)
        part: Floats = held * coef[0]
        if self.spline is not None:
            part += self.spline.at(coef[1:], held)
        return part

    def _held(self, block: Block) -> Floats:
        column = block.numbers[:, self.number].astype(np.float64)
        # Infinity must not pass for the end of the range: it becomes NaN, which callers refuse.
        with np.errstate(invalid="ignore"):
            held: Floats = column.clip(self.low, self.high) + (column - column)
        return held


@dataclass(frozen=True, eq=False)
class Factor:
    """A column of categories, with an effect for each level but the first.

    A level that the fit never saw has the code -1, and the mean effect of all the levels.
    """

    name: str
    in_index: bool
    places: Ints
    factor: int  # its column of `Block.codes`
    n_levels: int

    def entries(self, block: Block) -> Floats:
        """What its coefficients multiply, with a column for each."""
        codes = block.codes[:, self.factor, None]
        marks = np.arange(self.n_levels)[-len(self.places) :]
        return np.where(codes < 0, 1 / self.n_levels, codes == marks)

    def part(self, block: Block, coef: Floats) -> Floats:
        """The entries times its own coefficients."""
        effects = np.concatenate([[0.0], coef, [coef.sum() / self.n_levels]])
        part: Floats = effects[-self.n_levels - 1 :][block.codes[:, self.factor]]
        return part


@dataclass(frozen=True, eq=False)
class Product(Factor):
    """How a number's slope differs at each level of a factor. The lines cross at `centre`.

    That is the number's mean where the factor has effects of its own, so that they compare the
    levels at a typical value. Otherwise it is 0. The number is held as in its own `Curve`.
    """

    number: int = 0
    is_centred: bool = False
    centre: float = 0.0
    low: float = -np.inf
    high: float = np.inf

    def entries(self, block: Block) -> Floats:
        return super().entries(block) * self._away(block)[:, None]

    def part(self, block: Block, coef: Floats) -> Floats:
        return super().part(block, coef) * self._away(block)

    def _away(self, block: Block) -> Floats:
        column = block.numbers[:, self.number].astype(np.float64)
        away: Floats = column.clip(self.low, self.high) - self.centre
        return away


Term = Number | Factor
