"""All the terms of a model, and their sums over a row."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rsim._data.arrays import row_blocks
from rsim._data.block import Block
from rsim._data.design import Encoding
from rsim._native import native
from rsim._native.records import as_floats
from rsim._terms.expansion import Expansion
from rsim._terms.kinds.curve import Curve
from rsim._terms.kinds.factor import Factor
from rsim._terms.kinds.number import Number
from rsim._terms.kinds.product import Product
from rsim._terms.kinds.table import Carrier, Table, pack
from rsim._terms.term import Term
from rsim._typing import Floats, Mask


@dataclass(frozen=True, eq=False)
class Terms:
    """A term for each column, with those of the index first; then any further terms."""

    items: tuple[Term, ...]
    left_out: frozenset[str] = frozenset()  # while fitting: the names of those that are kept at 0
    filled: tuple[int, ...] = ()  # while fitting: the numbers that had gaps, and their flags
    carriers: tuple[Carrier, ...] = ()  # while fitting: the block terms that came first
    # While fitting: for each product of several numbers, the simpler terms that it contains.
    contained: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        encoding: Encoding,
        curves: Collection[int] = (),
        directions: Iterable[tuple[int, int]] = (),
    ) -> Terms:
        """The terms of these columns, before any is fitted.

        `curves` are the positions of the numbers that may bend. `directions` pairs positions with
        1 for a number that may only rise, or -1.
        """
        products, signs = encoding.products, dict(directions)
        fixed_df = encoding.fixed_df if isinstance(encoding, Expansion) else {}
        numbers = {j: k for k, j in enumerate(encoding.number_columns)}
        factors = {j: k for k, j in enumerate(encoding.code_columns)}
        inside = [j for j in range(len(encoding.levels)) if j not in encoding.linear]
        items: list[Term] = []
        first = 0
        for j in (*inside, *encoding.linear):
            n_levels = len(encoding.levels[j] or ())
            if j in encoding.large:
                name = encoding.column_names[j]
                items.append(Table.of_factor(name, len(items) < len(inside), factors[j], n_levels))
                continue
            places = np.arange(first, first := first + max(n_levels - 1, 1))
            common = encoding.column_names[j], len(items) < len(inside), places
            if j in numbers and j in curves:
                df, direction = fixed_df.get(j, 0.0), signs.get(j, 0)
                items.append(Curve(*common, numbers[j], df=df, direction=direction))
            elif j in numbers:
                items.append(Number(*common, numbers[j], direction=signs.get(j, 0)))
            elif j in products:
                number, is_centred = products[j]
                items.append(Product(*common, factors[j], n_levels, numbers[number], is_centred))
            else:
                items.append(Factor(*common, factors[j], n_levels))
        filled = {numbers[j] for pair in encoding.gaps.items() for j in pair}
        contained = encoding.contained if isinstance(encoding, Expansion) else {}
        return cls(tuple(items), filled=tuple(sorted(filled)), contained=contained)

    def __iter__(self) -> Iterator[Term]:
        return iter(self.items)

    @cached_property
    def in_index(self) -> Mask:
        """For each coefficient."""
        flags = np.zeros(sum(len(term.places) for term in self), bool)
        for term in self:
            flags[term.places] = term.in_index
        return flags

    @cached_property
    def numbers(self) -> list[Number]:
        """The numbers and curves, in the order of `Block.numbers`."""
        return sorted((t for t in self if isinstance(t, Number)), key=lambda term: term.number)

    @cached_property
    def curves(self) -> list[Curve]:
        """The numbers that may bend."""
        return [term for term in self.numbers if isinstance(term, Curve)]

    @cached_property
    def constrained(self) -> frozenset[str]:
        """The names of the numbers that take no fine detail, cycles or pairs."""
        return frozenset(term.name for term in self.numbers if term.is_constrained)

    @cached_property
    def factors(self) -> list[Factor]:
        """The factors by themselves that have dense coefficients."""
        return [term for term in self if type(term) is Factor]

    @cached_property
    def tables(self) -> list[Table]:
        """The block terms."""
        return [term for term in self if isinstance(term, Table)]

    def with_tables(self, tables: list[Table]) -> Terms:
        """With these block terms. A large factor's takes the place that was kept for it."""
        large = {term.name for term in self.tables}
        own = {table.name: table for table in tables if table.name in large}
        items = [own.get(term.name, term) for term in self]
        return Terms((*items, *(table for table in tables if table.name not in large)))

    @cached_property
    def uncentred(self) -> list[int]:
        """The columns of numbers whose 0 has a meaning, since some lines must cross there."""
        return [term.number for term in self if isinstance(term, Product) and not term.is_centred]

    @cached_property
    def unshrunk(self) -> frozenset[str]:
        """The terms whose coefficients depend on where some column's 0 lies."""
        return frozenset().union(*self.contained.values())

    def with_needed(self, names: frozenset[str]) -> frozenset[str]:
        """These terms' names, with those that they contain, and each number that they read."""
        names = names.union(*(self.contained.get(name, ()) for name in names))
        axes = (axis for term in self if term.name in names for axis in term.reads)
        return names.union(self.numbers[axis.column].name for axis in axes if not axis.n_levels)

    def entries(self, block: Block) -> Floats:
        """What the coefficients multiply, as a dense matrix. It is for a few rows at a time."""
        entries = np.empty((block.n_rows, len(self.in_index)))
        for term in self:
            entries[:, term.places] = term.entries(block)
        return entries

    def summing(self, coef: Floats, in_index: bool) -> Sum:
        """The sum of the terms in the index, or of those beside it, with these coefficients."""
        slopes, addends, tables, others = np.zeros(len(self.numbers)), [], [], []
        for term in (term for term in self if term.in_index == in_index):
            if type(term) is Number:
                slopes[term.number] = coef[term.places[0]]
            elif isinstance(term, Table):
                tables.append((term.margins, term.values))
            elif (addend := term.addend(coef[term.places])) is not None:
                addends.append(addend)
            else:
                others.append((term, coef[term.places]))
        n_factors = max((a.column + 1 for t in self for a in t.reads if a.n_levels), default=0)
        return Sum(native.Adder(slopes, n_factors, addends, pack(tables)), tuple(others))


@dataclass(frozen=True, eq=False)
class Sum:
    """Some terms with their coefficients. A row's sum is the same in any batch."""

    adder: native.Adder
    others: tuple[tuple[Term, Floats], ...]  # those that the C core cannot add

    def __call__(self, block: Block) -> Floats:
        matrix, codes = block.numbers, np.ascontiguousarray(block.codes, np.int32)
        if len(matrix) < 4096 or (matrix.dtype == np.float64 and matrix.flags.c_contiguous):
            total = self.adder(as_floats(matrix), codes)
        else:  # without a copy of the whole matrix
            total = np.empty(len(matrix))
            for rows in row_blocks(*matrix.shape):
                total[rows] = self.adder(as_floats(matrix[rows]), codes[rows])
        for term, coef in self.others:
            total += term.part(block, coef)
        return total
