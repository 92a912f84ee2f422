"""What every kind of term supplies. Nothing outside this package asks which kind a term is.

A model's dense coefficients are one vector: `coef`, `linear_coef`, and then the bends of its
curves. A term has `places` in that vector, and gives a row the entries that they multiply. A term
that is too large for a dense covariance has no places, and holds its coefficients itself.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rsim._codecs.values import Field
from rsim._data.block import Block
from rsim._data.columns import Array
from rsim._native.records import Addend
from rsim._terms.sparse import Scaling, SparseBlock
from rsim._typing import Floats, Ints


class Axis(NamedTuple):
    """An encoded column: of `Block.codes` if it has levels, and otherwise of `Block.numbers`."""

    column: int
    n_levels: int = 0

    def of(self, block: Block) -> Array:
        """A view of the column in these rows."""
        return (block.codes if self.n_levels else block.numbers)[:, self.column]


class Dimension(NamedTuple):
    """An axis; or with a `period` in days, the place of a date within that cycle."""

    axis: Axis
    period: float = 0.0


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """One addend of the index, or of the sum beside the link, in the units of X.

    Terms with the same name are shown as one. A pair of columns is named ``a:b``.
    """

    name: str
    in_index: bool
    places: Ints

    kind: ClassVar[str]  # the tag under which it is saved
    saved: ClassVar[tuple[Field, ...]]  # the fields that it adds to the three above

    # Its values

    @property
    @abstractmethod
    def axes(self) -> tuple[Axis, ...]:
        """The one or two columns along which the term is tabulated and drawn."""

    @property
    def reads(self) -> tuple[Axis, ...]:
        """Every column that the term's value depends on."""
        return self.axes

    def entries(self, block: Block) -> Floats:
        """What its dense coefficients multiply, with a column for each of its `places`."""
        return np.empty((block.n_rows, 0))

    def sparse_entries(self, block: Block) -> list[tuple[Floats, Array]]:
        """The `entries` that need not be 0, as pairs of a value and a place for each row. A place
        that all the rows share is a scalar. The rows must have no unseen level."""
        return list(zip(self.entries(block).T, self.places, strict=True))

    def total_entries(self, block: Block, weights: Floats) -> Floats:
        """The weighted sum of `entries` over the rows."""
        return weights @ self.entries(block)

    @abstractmethod
    def part(self, block: Block, coef: Floats) -> Floats:
        """The term's value in each row, given the dense coefficients at its `places`."""

    def addend(self, coef: Floats) -> Addend | None:
        """Its `part` as the C core adds it up with others, if it has such a form."""
        return None

    def extra_variance(self, block: Block, coef: Floats, covariance: Floats) -> Floats | float:
        """The variance of `part` that its `entries` and their `covariance` do not account for: that
        of coefficients which it holds itself, or of a level that the fit never saw."""
        return 0.0

    def extra_test(self) -> tuple[float, float]:
        """Wald's χ² for the coefficients that it holds itself, and its degrees of freedom."""
        return 0.0, 0.0

    def tabulate(self, block: Block, *values: Floats) -> None:
        """Set the rows of a block of zeros to these values or codes of its `axes`."""
        for axis, column in zip(self.axes, values, strict=True):
            axis.of(block)[:] = column

    # Its words

    @property
    @abstractmethod
    def description(self) -> str:
        """What it is, in a word or two, such as ``curve`` or ``12 levels``."""

    @property
    def is_bent(self) -> bool:
        """Whether it follows a number in more than a straight line."""
        return False

    @property
    def dimensions(self) -> tuple[Dimension, ...]:
        """The one or two things that it varies with: its axes, or the cycles of a date."""
        return tuple(map(Dimension, self.axes))

    # The dense solver's side, which a term without places has no need of

    @property
    def sparse_block(self) -> SparseBlock | None:
        """Its coefficients in the solver, beyond the slope that every number has."""
        return None

    def fitted(self, scaling: Scaling) -> Self:
        """The term with what the fit settled about its columns."""
        return self

    def renumbered(self, columns: Mapping[int, int]) -> Self:
        """The same term, for a `Block` whose numbers have moved to these columns."""
        return self
