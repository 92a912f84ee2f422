"""A block term: a table of values over one or two margins.

A very large factor, a number's fine detail, a date's cycle and a pair are all of this kind. Each
holds its own coefficients and their variances, so nothing grows as the square of its size.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from rsim._codecs.arrays import knots, not_negative, packed_vector
from rsim._codecs.values import COUNT, NOT_NEGATIVE, Field, list_of, one_of, position, record
from rsim._data.block import Block
from rsim._native import native
from rsim._native.block_records import DAY, NO_CYCLE, WEEK, YEAR, Blocks, Margin
from rsim._native.records import Penalty, SparseTerm, as_floats
from rsim._terms.term import Axis, Dimension, Term
from rsim._typing import Floats

# The length of each cycle in days, and its name.
CYCLES = {YEAR: (365.2425, "yearly"), WEEK: (7.0, "weekly"), DAY: (1.0, "daily")}

_MARGIN = record(
    Margin,
    column=COUNT,
    size=COUNT,
    knots=knots().or_null(),
    flag=position("numbers").or_null(-1),
    cycle=one_of(none=NO_CYCLE, year=YEAR, week=WEEK, day=DAY),
)


@dataclass(frozen=True, eq=False)
class Table(Term):
    """The values are looked up along a factor's levels, and interpolated between a number's knots.

    So are their variances, which gives a bound that is exact at the knots.
    """

    margins: tuple[Margin, ...]  # in the order of the name
    values: Floats  # in the order of `outer_first`, with the inner margin running fastest
    variances: Floats
    statistic: float = 0.0  # Wald's χ² against a table of zeros
    edf: float = 0.0

    kind = "table"
    saved = (
        Field("margins", list_of(_MARGIN)),
        Field("values", packed_vector()),
        Field("variances", not_negative(packed_vector())),
        Field("statistic", NOT_NEGATIVE),
        Field("edf", NOT_NEGATIVE),
    )

    def __post_init__(self) -> None:
        spare = [m.size - len(m.knots) - (m.flag >= 0) for m in self.margins if m.knots is not None]
        sizes = {math.prod(m.size for m in self.margins), len(self.values), len(self.variances)}
        if len(self.margins) not in (1, 2) or len(self.places) or any(spare) or len(sizes) > 1:
            raise ValueError("a table must have a value for each place of its one or two margins")

    @classmethod
    def of_factor(cls, name: str, in_index: bool, factor: int, n_levels: int) -> Table:
        """A large factor before it is fitted."""
        zeros = np.zeros(n_levels + 1)
        return cls(
            name, in_index, np.empty(0, np.intp), (Margin(factor, len(zeros)),), zeros, zeros
        )

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        axes = (Axis(m.column, m.size - 1 if m.knots is None else 0) for m in self.margins)
        return tuple(dict.fromkeys(axes))

    @property
    def dimensions(self) -> tuple[Dimension, ...]:
        axes = self.axes[0], self.axes[-1]
        periods = (CYCLES[m.cycle][0] if m.cycle else 0.0 for m in self.margins)
        return tuple(map(Dimension, axes, periods))

    @property
    def description(self) -> str:
        first, *second = self.axes
        if second:
            n_factors = (first.n_levels > 0) + (second[0].n_levels > 0)
            return ("surface", "curves by level", "cells")[n_factors]
        if first.n_levels:
            return f"{first.n_levels:,} levels"
        if cycle := max(margin.cycle for margin in self.margins):
            return f"{CYCLES[cycle][1]} cycle"
        return "detail"

    @property
    def is_factor(self) -> bool:
        """Whether it is a large factor by itself. Its last entry is then for unseen levels."""
        return len(self.margins) == 1 and self.margins[0].knots is None

    @property
    def is_bent(self) -> bool:
        return any(margin.knots is not None for margin in self.margins)

    def part(self, block: Block, coef: Floats) -> Floats:
        return values_at(pack([(self.margins, self.values)]), block)

    def extra_variance(self, block: Block, coef: Floats, covariance: Floats) -> Floats:
        return values_at(pack([(self.margins, self.variances)]), block)

    def extra_test(self) -> tuple[float, float]:
        return self.statistic, self.edf

    def times(self, factor: float) -> Table:
        """The term multiplied by a number."""
        return replace(self, values=self.values * factor, variances=self.variances * factor**2)

    def renumbered(self, columns: Mapping[int, int]) -> Self:
        return replace(self, margins=tuple(_renumbered(each, columns) for each in self.margins))


@dataclass(frozen=True, eq=False)
class Carrier:
    """The block terms on one side of the link, as the dense solver sees them: their sum, with one
    coefficient. Its ridge is the sum of their penalties, so the objective stays the same one.

    That ridge and the degrees of freedom are stated for each observation, since the solver may be
    working on a sample of the rows to which the tables were fitted.
    """

    tables: tuple[Table, ...]
    ridge: float
    edf_share: float
    blocks: Blocks = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "blocks", pack((t.margins, t.values) for t in self.tables))

    @property
    def in_index(self) -> bool:
        return self.tables[0].in_index

    @property
    def record(self) -> SparseTerm:
        return SparseTerm(-1, -1, self.in_index, 1, None, self.blocks)

    @property
    def numbers(self) -> set[int]:
        """The columns of numbers that the tables read."""
        hats = [margin for margin in self.blocks.margins if margin.knots is not None]
        return {column for margin in hats for column in (margin.column, margin.flag)} - {-1}

    def penalty(self, first: int) -> Penalty:
        """The ridge, whose smoothing parameter is to be held at the number of observations."""
        return Penalty(first, np.array([self.ridge]), self.in_index, 1.0, 1.0, 1.0)

    def renumbered(self, columns: Mapping[int, int]) -> Carrier:
        return replace(self, tables=tuple(table.renumbered(columns) for table in self.tables))


def outer_first(margins: tuple[Margin, ...]) -> list[int]:
    """The order in which a table stores its margins: hats last, and otherwise the larger first."""
    keys = [(m.knots is not None, -m.size, m.column, m.cycle) for m in margins]
    return sorted(range(len(margins)), key=keys.__getitem__)


def pack(terms: Iterable[tuple[tuple[Margin, ...], Floats]]) -> Blocks:
    """Tables with their margins, for the C core. A margin that they share is located only once."""
    places: dict[object, int] = {}
    margins: list[Margin] = []
    tables = []
    for own, values in terms:
        at = [-1]
        for margin in (own[k] for k in outer_first(own)):
            key = (
                margin._replace(knots=None),
                b"" if margin.knots is None else margin.knots.tobytes(),
            )
            at.append(places.setdefault(key, len(margins)))
            margins += [margin] * (at[-1] == len(margins))
        tables.append((at[-2], at[-1], values))
    return Blocks(tuple(margins), tuple(tables))


def values_at(blocks: Blocks, block: Block) -> Floats:
    """The sum of some tables in each row."""
    return native.block_values(as_floats(block.numbers), np.ascontiguousarray(block.codes), blocks)


def _renumbered(margin: Margin, columns: Mapping[int, int]) -> Margin:
    if margin.knots is None:
        return margin
    return margin._replace(column=columns[margin.column], flag=columns.get(margin.flag, -1))
