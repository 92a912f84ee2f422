"""The terms' coefficients as the solver sees them: standardised numbers, a constant, and blocks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from rsim._native import native
from rsim._native.records import Constraint, Penalty, Rows, SparseTerm
from rsim._terms.kinds.curve import Bend
from rsim._terms.kinds.table import Carrier
from rsim._terms.sparse import Scaling, SparseBlock, ridge
from rsim._terms.terms import Terms
from rsim._typing import Floats

# The rows of `Layout.numbers`.
LOW, HIGH, CENTRE, PER_UNIT, IN_INDEX = range(5)
# A number that varies less than this counts as constant, since the link's cubics would overflow.
LEAST_SPREAD = 1e-100
# In standard deviations. A number is held within this, so that a wild one overflows nothing.
FARTHEST = 1e7


@dataclass(frozen=True, eq=False)
class Layout:
    """The order of the coefficients, and their penalties."""

    terms: Terms
    numbers: Floats  # how each is standardised, as in `rsim_design`
    grouped: tuple[SparseBlock, ...]  # the largest is last, where the solver can eliminate it
    shrink: bool
    held: frozenset[tuple[str, int]] = frozenset()  # coefficients kept at 0, by term and level
    ridged: tuple[bool, ...] = (True, False)  # the numbers that are shrunk, by `in_index`
    bends: tuple[Bend, ...] = ()
    carriers: tuple[Carrier, ...] = ()  # their coefficients come between the constant and the rest
    ridge_weights: Mapping[str, float] = field(default_factory=dict)  # by term, where not 1

    @classmethod
    def of(cls, terms: Terms, numbers: Floats, shrink: bool) -> Layout:
        """With every curve still straight."""
        blocks = (block for term in terms if (block := term.sparse_block))
        grouped = {block.term.name: block for block in sorted(blocks, key=lambda b: b.record.size)}
        held = {(name, 0) for name in terms.left_out}
        for name, block in grouped.items():
            _, number, in_index, size, *_ = block.record
            # Across the link, the first level's slope could not be handed over to the number.
            is_across = number >= 0 and in_index != terms.numbers[number].in_index
            is_plain = not shrink or name in terms.unshrunk
            n_held = size if name in terms.left_out else is_plain or size == 1 or is_across
            held.update((name, level) for level in range(n_held))
        layout = cls(terms, numbers, tuple(grouped.values()), shrink, frozenset(held))
        return replace(layout, carriers=terms.carriers)

    @property
    def constant(self) -> int:
        """The position of the intercept, after the numbers."""
        return int(self.numbers.shape[1])

    @property
    def scaling(self) -> Scaling:
        return Scaling(*self.numbers[:IN_INDEX])

    @property
    def sparse(self) -> tuple[SparseBlock, ...]:
        """The sparse blocks, in the order of their coefficients."""
        return *self.bends, *self.grouped

    @cached_property
    def records(self) -> tuple[SparseTerm, ...]:
        return *(each.record for each in self.carriers), *(each.record for each in self.sparse)

    @cached_property
    def spans(self) -> dict[SparseBlock, slice]:
        """Where each sparse block's coefficients lie."""
        ends = list(accumulate((r.size for r in self.records), initial=self.constant + 1))
        first = len(self.carriers)
        return {block: slice(*ends[k : k + 2]) for k, block in enumerate(self.sparse, first)}

    @cached_property
    def carried(self) -> dict[Carrier, int]:
        """The position of each carrier's coefficient."""
        return {carrier: k for k, carrier in enumerate(self.carriers, self.constant + 1)}

    @cached_property
    def size(self) -> int:
        return self.constant + 1 + sum(record.size for record in self.records)

    @cached_property
    def n_diagonal(self) -> int:
        """The last coefficients, whose own block of the Hessian is diagonal."""
        return self.records[-1].size if self.grouped else 0

    @cached_property
    def has_index(self) -> bool:
        return self.terms.items[0].in_index

    @cached_property
    def in_index(self) -> Floats:
        """1 or 0 for each coefficient. The constant centres the index."""
        flags = np.ones(self.size)
        flags[: self.constant] = self.numbers[IN_INDEX]
        for block, span in self.spans.items():
            flags[span] = block.term.in_index
        for carrier, place in self.carried.items():
            flags[place] = carrier.in_index
        return flags

    @cached_property
    def is_free(self) -> Floats:
        """1 or 0 for each coefficient."""
        flags = np.ones(self.size)
        for name, level in self.held:
            flags[self.firsts[name] + level] = 0
        return flags

    @cached_property
    def firsts(self) -> dict[str, int]:
        """The place of each term's slope, or of its first level."""
        levels = {block.term.name: self.spans[block].start for block in self.grouped}
        return {term.name: term.number for term in self.terms.numbers} | levels

    @cached_property
    def positions(self) -> dict[str, list[int]]:
        """The places of all of each term's coefficients."""
        found: dict[str, list[int]] = {term.name: [] for term in self.terms}
        found |= {term.name: [term.number] for term in self.terms.numbers}
        for block, span in self.spans.items():
            found[block.term.name].extend(range(span.start, span.stop))
        return found

    @cached_property
    def penalties(self) -> dict[object, Penalty]:
        """Under their blocks. The numbers share two ridges, under whether they are in the index."""
        found: dict[object, Penalty] = {}
        shrunk = [self.ridge_weights.get(term.name, 1.0) for term in self.terms.numbers]
        for in_index in self.ridged if self.shrink else ():
            weights = self.is_free[: self.constant] * (self.numbers[IN_INDEX] == in_index) * shrunk
            if weights.any():
                found[in_index] = ridge(0, weights, in_index)
        for bend in self.bends:
            found[bend] = bend.penalty(self.spans[bend].start)
        for block in self.grouped if self.shrink else ():
            weight = self.ridge_weights.get(block.term.name, 1.0)
            if weight and block.term.name not in self.terms.left_out:
                penalty = block.penalty(self.spans[block].start)
                found[block] = penalty._replace(matrix=weight * penalty.matrix)
        return found | {carrier: carrier.penalty(k) for carrier, k in self.carried.items()}

    @cached_property
    def constraints(self) -> tuple[Constraint, ...]:
        """What keeps each monotone term so."""
        bends, found = {bend.term.name: bend for bend in self.bends}, []
        for term in self.terms.numbers:
            if term.direction and (bend := bends.get(term.name)):
                found += bend.constraints(self.spans[bend].start)
            elif term.direction:
                found.append(Constraint((term.number,), (term.direction,)))
        return tuple(found)

    def standardised(self, x: Floats, columns: slice | int = slice(None)) -> Floats:
        """Some columns of the numbers, as the coefficients multiply them."""
        low, high, centre, per_unit = self.numbers[:IN_INDEX, columns]
        z: Floats = (np.minimum(np.maximum(x[:, columns], low), high) - centre) * per_unit
        return z

    def with_bends(self, bends: list[Bend]) -> Layout:
        """With these bends in place of its own."""
        return replace(self, bends=tuple(bends))

    def carry(self, coef: Floats, earlier: Layout) -> Floats:
        """The coefficients of an earlier layout, in this one. New ones are 0, or a carrier's 1."""
        carried = np.zeros(self.size)
        carried[: self.constant + 1] = coef[: self.constant + 1]
        for block, span in self.spans.items():
            if block in earlier.spans:
                carried[span] = coef[earlier.spans[block]]
        for carrier, place in self.carried.items():
            carried[place] = coef[earlier.carried[carrier]] if carrier in earlier.carried else 1.0
        return carried * self.is_free


def standardise(terms: Terms, rows: Rows, ranges: Floats) -> Floats:
    """`Layout.numbers`, from these rows. A number that is constant in them is measured by its range
    in all the data, or gets a `per_unit` of 0."""
    centre, variance = native.moments(rows.x, rows.case_weight)
    spread = np.sqrt(variance)
    if not np.isfinite(spread).all():
        raise ValueError(
            f"{terms.numbers[np.isfinite(spread).argmin()].name!r} has values too large to square. "
            "Rescale it, or correct the rows that hold them."
        )
    # Variation in the last few bits of a column is rounding, not data.
    least = 1e-15 * np.abs(centre) + LEAST_SPREAD
    spread = np.where(spread > least, spread, ranges[1] / 2 - ranges[0] / 2)
    varies, reach = spread > least, FARTHEST * np.minimum(spread, 1e300)
    in_index = [term.in_index for term in terms.numbers]
    numbers = np.array(
        [centre - reach, centre + reach, centre, varies / (spread + ~varies), in_index]
    )
    numbers[CENTRE, terms.uncentred] = 0.0
    return numbers
