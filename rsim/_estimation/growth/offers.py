"""The block terms that a fit may take, and the bases that they are made of."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from rsim._data.design import Encoding
from rsim._estimation.blocks import bases
from rsim._estimation.blocks.bases import Basis, Ranks
from rsim._estimation.settings import Settings
from rsim._native.block_records import YEAR
from rsim._native.records import Rows
from rsim._terms.kinds.table import CYCLES
from rsim._terms.term import Axis
from rsim._terms.terms import Terms

# The number of hats, and their correlation length: in a number's detail, and in the finer detail
# that is offered once that has been taken; and in the finer part of a pair.
DETAIL, FINER_DETAIL, FINER_PAIR = (200, 0.03), (4000, 0.001), (32, 0.02)
# A finer term must have this many times the hats.
LEAST_FINER = 1.5
# The least and the most hats on a number in a pair. Between them, each entry has this many rows.
FEWEST_HATS, MOST_HATS, ROWS_PER_ENTRY = 7, 16, 3.0
SURFACE_HATS = 7
# The cells of a yearly or daily cycle by itself, and in a pair.
CYCLE_CELLS, PAIRED_CELLS = 24, 8
# A cycle cannot be told from a trend until the times span this many of its periods.
LEAST_PERIODS = 1.5
# A pair's table may have this many entries for each row.
MOST_ENTRIES = 4


class Column(NamedTuple):
    """An encoded column that a block term may read."""

    name: str
    axis: Axis
    in_index: bool
    flag: int  # the number that marks its empty cells, or -1
    is_time: bool
    is_large: bool
    has_detail: bool


class Offer(NamedTuple):
    """A block term that is not yet fitted."""

    columns: tuple[Column, ...]  # one, or the two of a pair
    bases: tuple[Basis, ...]

    @property
    def name(self) -> str:
        return ":".join(column.name for column in self.columns)

    @property
    def size(self) -> int:
        """The entries of its table."""
        return math.prod(basis.margin.size for basis in self.bases)

    @property
    def in_index(self) -> bool:
        return all(column.in_index for column in self.columns)


@dataclass(frozen=True)
class Plan:
    """What the options and the columns allow, before any row is read."""

    columns: tuple[Column, ...]
    asked: tuple[tuple[Column, Column], ...]  # the pairs that are fitted whatever the evidence
    most_pairs: float  # of the others
    taken_names: frozenset[str]

    @classmethod
    def of(cls, encoding: Encoding, terms: Terms, settings: Settings, before: Terms | None) -> Plan:
        """A refit keeps the pairs that the model had `before`, and looks for no others."""
        numbers = {j: k for k, j in enumerate(encoding.number_columns)}
        by_name, columns = {term.name: term for term in terms}, {}
        for j, name in enumerate(encoding.column_names):
            term = by_name[name]
            if len(term.reads) == 1 and encoding.owners[j] == j and name not in terms.constrained:
                flag = numbers[encoding.gaps[j]] if j in encoding.gaps else -1
                marks = j in encoding.clocks, j in encoding.large, settings.detail and j in numbers
                columns[j] = Column(name, term.axes[0], term.in_index, flag, *marks)
        asked = [(columns[j], columns[k]) for j, k in encoding.pairs]
        most_pairs = settings.interactions
        if before is not None:
            along = {column.axis: column for column in columns.values()}
            kept = dict.fromkeys(table.axes for table in before.tables if len(table.axes) == 2)
            asked, most_pairs = [(along[a], along[b]) for a, b in kept], 0
        return cls(tuple(columns.values()), tuple(asked), most_pairs, frozenset(by_name))

    @property
    def comes_first(self) -> bool:
        """Whether some block terms may matter too much to be left until the link is known."""
        return bool(self.asked) or any(c.is_large or c.is_time for c in self.columns)

    def __bool__(self) -> bool:
        return self.comes_first or self.most_pairs > 0 or any(c.has_detail for c in self.columns)


class Offers:
    """The plan's terms on some rows. Each basis is made once, with its knots on the `sample`."""

    def __init__(self, plan: Plan, rows: Rows, sample: Rows) -> None:
        self.plan, self.rows, self._sample = plan, rows, sample
        self._ranks, self._in_pairs = cache(self._rank), cache(self._for_pairs)
        self._hats, self._fine = cache(self._coarse_hats), cache(self._fine_hats)

    def required(self) -> Iterator[Offer]:
        """Large factors, and the pairs that were asked for."""
        for column in self.plan.columns:
            if column.is_large:
                yield Offer((column,), (bases.levels(self.rows, *column.axis),))
        for pair in self.plan.asked:
            if all(own := [self._in_pairs(column)[:1] for column in pair]):
                yield self.sharpened(Offer(pair, (*own[0], *own[1])))

    def cycles(self) -> Iterator[Offer]:
        """Each cycle that the times are long and fine enough to show."""
        for column in self.plan.columns:
            for basis in self._cycles(column, CYCLE_CELLS):
                yield Offer((column,), (basis,))

    def details(self) -> Iterator[Offer]:
        """Fine detail of numbers; for a time, also holidays and cycles that change."""
        for column in self.plan.columns:
            if not column.has_detail or len(self._ranks(column).values) < 3:
                continue
            yield Offer((column,), (self._fine(column, *DETAIL),))
            if column.is_time:
                own = self._in_pairs(column)
                yield from (Offer((column,), pair) for pair in combinations(own, 2))
                if any(basis.margin.cycle == YEAR for basis in own):
                    yield Offer(
                        (column,),
                        (bases.days_of_year(self.rows, column.axis.column, column.flag),),
                    )

    def pairs(self, columns: list[Column]) -> Iterator[Offer]:
        """The terms of every two of these columns, unless a formula has them in another form."""
        for pair in combinations(columns, 2):
            first, second = (column.name for column in pair)
            if self.plan.taken_names.isdisjoint((f"{first}:{second}", f"{second}:{first}")):
                products = product(*map(self._in_pairs, pair))
                for offer in (Offer(pair, each) for each in products if self._has_room(each)):
                    yield offer
                    # The levels' own effects can hide the coarse part of their curves.
                    if any(basis.has_many_levels for basis in offer.bases):
                        yield from self.finer(offer)

    def sharpened(self, pair: Offer) -> Offer:
        """A screened pair as it is fitted: a number beside a factor of many levels gets more hats,
        since each level may cover only a short stretch of it."""
        for k, (column, basis) in enumerate(zip(pair.columns, pair.bases, strict=True)):
            other = pair.bases[1 - k]
            if other.has_many_levels and basis.is_along_number and basis.covariance is not None:
                count = int(len(self.rows.y) / ROWS_PER_ENTRY / other.margin.size)
                hats = self._hats(column, min(max(count, FEWEST_HATS), MOST_HATS))
                return pair._replace(bases=(other, hats) if k else (hats, other))
        return pair

    def finer(self, offer: Offer) -> Iterator[Offer]:
        """A term that has been taken, on more hats, if it has a number with the values for them."""
        if len(offer.bases) != len(offer.columns):
            return
        count, length = FINER_PAIR if len(offer.bases) == 2 else FINER_DETAIL
        finer = tuple(
            self._fine(column, count, length)
            if basis.is_along_number
            and LEAST_FINER * basis.margin.size < min(len(self._ranks(column).values), count)
            else basis
            for column, basis in zip(offer.columns, offer.bases, strict=True)
        )
        if finer != offer.bases and self._has_room(finer):
            yield offer._replace(bases=finer)

    def _has_room(self, product: Iterable[Basis]) -> bool:
        return math.prod(basis.margin.size for basis in product) <= MOST_ENTRIES * len(self.rows.y)

    def _fine_hats(self, column: Column, count: int, length: float) -> Basis:
        place = self.rows, column.axis.column, column.flag
        return bases.fine_hats(*place, self._ranks(column), count, length)

    def _coarse_hats(self, column: Column, count: int) -> Basis:
        place = self.rows, column.axis.column, column.flag
        return bases.coarse_hats(*place, self._ranks(column), count)

    def _rank(self, column: Column) -> Ranks:
        rows = self._sample
        known = slice(None) if column.flag < 0 else rows.x[:, column.flag] == 0
        return Ranks(rows.x[known, column.axis.column], rows.counts[known])

    def _for_pairs(self, column: Column) -> tuple[Basis, ...]:
        if column.axis.n_levels:
            is_single = column.axis.n_levels == 1
            return () if is_single else (bases.levels(self.rows, *column.axis, centred=True),)
        if len(self._ranks(column).values) < 2:
            return ()
        return self._hats(column, SURFACE_HATS), *self._cycles(column, PAIRED_CELLS)

    def _cycles(self, column: Column, n_cells: int) -> Iterator[Basis]:
        if not column.is_time or len(times := self._ranks(column).values) < 2:
            return
        step, span = float(np.quantile(np.diff(times), 0.25)), times[-1] - times[0]
        for cycle, (period, _) in CYCLES.items():
            if span >= LEAST_PERIODS * period and step < 0.6 * period:
                yield bases.cyclic_hats(self.rows, column.axis.column, column.flag, cycle, n_cells)
