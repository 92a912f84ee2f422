"""The terms' coefficients as the solver sees them: standardised numbers, a constant, and strips."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from rsim._estimation.objective.strips import Bend, Levels, Strip, ridge
from rsim._native import native
from rsim._native.records import Penalty, Rows, SparseTerm
from rsim._terms.kinds import Factor, Product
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
    strips: tuple[Strip, ...]  # the largest factor is last, where the solver can eliminate it
    shrink: bool
    held: frozenset[tuple[str, int]] = frozenset()  # coefficients kept at 0, by term and level
    ridged: tuple[bool, ...] = (True, False)  # the numbers that are shrunk, by `in_index`

    @classmethod
    def of(cls, terms: Terms, numbers: Floats, shrink: bool) -> Layout:
        """With every curve still straight."""
        factors = sorted((t for t in terms if isinstance(t, Factor)), key=lambda t: t.n_levels)
        held = [(t.name, 0) for t in factors if not shrink or t.n_levels == 1]
        # Across the link, the first level's slope could not be handed over to the number.
        products = (t for t in factors if isinstance(t, Product))
        held += [(t.name, 0) for t in products if t.in_index != terms.numbers[t.number].in_index]
        for term in (t for t in terms if t.name in terms.left_out):
            held += [
                (term.name, k) for k in range(term.n_levels if isinstance(term, Factor) else 1)
            ]
        return cls(terms, numbers, tuple(map(Levels, factors)), shrink, frozenset(held))

    @property
    def constant(self) -> int:
        """Its place, which is the number of numbers."""
        return int(self.numbers.shape[1])

    @cached_property
    def records(self) -> tuple[SparseTerm, ...]:
        return tuple(strip.record for strip in self.strips)

    @cached_property
    def spans(self) -> dict[Strip, slice]:
        """Where each strip's coefficients lie."""
        ends = list(accumulate((r.size for r in self.records), initial=self.constant + 1))
        return {strip: slice(*ends[k : k + 2]) for k, strip in enumerate(self.strips)}

    @cached_property
    def size(self) -> int:
        return self.constant + 1 + sum(record.size for record in self.records)

    @cached_property
    def n_diagonal(self) -> int:
        """The last coefficients, whose own block of the Hessian is diagonal."""
        return self.records[-1].size if self.records and self.records[-1].factor >= 0 else 0

    @cached_property
    def has_index(self) -> bool:
        return self.terms.items[0].in_index

    @cached_property
    def in_index(self) -> Floats:
        """1 or 0 for each coefficient. The constant centres the index."""
        flags = np.ones(self.size)
        flags[: self.constant] = self.numbers[IN_INDEX]
        for strip, span in self.spans.items():
            flags[span] = strip.term.in_index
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
        levels = {s.term.name: span.start for s, span in self.spans.items() if type(s) is Levels}
        return {term.name: term.number for term in self.terms.numbers} | levels

    @cached_property
    def penalties(self) -> dict[object, Penalty]:
        """Under their strips. The numbers share two ridges, under whether they are in the index."""
        found: dict[object, Penalty] = {}
        for in_index in self.ridged if self.shrink else ():
            weights = self.is_free[: self.constant] * (self.numbers[IN_INDEX] == in_index)
            if weights.any():
                found[in_index] = ridge(0, weights, in_index)
        for strip, span in self.spans.items():
            if (self.shrink or type(strip) is Bend) and strip.term.name not in self.terms.left_out:
                found[strip] = strip.penalty(span.start)
        return found

    def standardised(self, x: Floats, columns: slice | int = slice(None)) -> Floats:
        """Some columns of the numbers, as the coefficients multiply them."""
        low, high, centre, per_unit = self.numbers[:IN_INDEX, columns]
        z: Floats = (np.minimum(np.maximum(x[:, columns], low), high) - centre) * per_unit
        return z

    def with_bends(self, bends: list[Bend]) -> Layout:
        """With these bends in place of its own."""
        return replace(self, strips=(*bends, *(s for s in self.strips if type(s) is Levels)))

    def carry(self, coef: Floats, earlier: Layout) -> Floats:
        """The coefficients of an earlier layout, in this one. New ones are 0."""
        carried = np.zeros(self.size)
        carried[: self.constant + 1] = coef[: self.constant + 1]
        for strip, span in self.spans.items():
            if strip in earlier.spans:
                carried[span] = coef[earlier.spans[strip]]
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
    for term in terms:
        if isinstance(term, Product) and not term.is_centred:
            numbers[CENTRE, term.number] = 0.0
    return numbers
