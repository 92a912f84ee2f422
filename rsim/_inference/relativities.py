"""Relativities: the mean prediction if every row had one value of a column, against the same at
the column's reference. The other columns, the offsets and the weights stay as they were."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsim._data.block import Block
from rsim._estimation.result import Estimate
from rsim._estimation.sample import evenly
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.margins import Margin, find_margins
from rsim._inference.parameters import Parameters
from rsim._inference.rows import block_of
from rsim._native import native
from rsim._native.records import Rows
from rsim._paper.published import Published
from rsim._terms.kinds import Factor, Number, Product, Term
from rsim._typing import Floats
from rsim.families import Binomial, Family
from rsim.families._law import ErrorLaw

# Means are taken over as many of the sample's rows as keep rows × values within this ...
MOST_CELLS = 3_000_000
# ... but over no fewer than this, which leaves an error far below the interval's width.
FEWEST_ROWS = 300


class Relativities(NamedTuple):
    """One term's, at each value of its margin."""

    margin: Margin
    contrast: Floats  # the logarithm of the ratio, or the difference
    variance: Floats


def is_multiplicative(family: Family) -> bool:
    """Whether means are compared by their ratio, and not by their difference."""
    return family._logged or not isinstance(family._law, ErrorLaw)


def find_relativities(
    parameters: Parameters, uncertainty: Uncertainty, estimate: Estimate | Published, levels: Floats
) -> tuple[Relativities, ...]:
    """Each term's, over the estimate's sample. `levels` are the `level_counts` of all the rows."""
    terms, sample = parameters.terms, estimate.rows
    if isinstance(estimate, Published):
        sample = _without_dummies(sample, parameters)
    margins = find_margins(terms, sample, estimate.total, levels)
    width = max(len(terms.in_index), sum(len(margin.values) for margin in margins))
    portfolio = _Portfolio.of(
        parameters, uncertainty, evenly(sample, max(MOST_CELLS // width, FEWEST_ROWS))
    )
    return tuple(map(portfolio.relativities, terms, margins))


@dataclass(frozen=True, eq=False)
class _Portfolio:
    """The rows over which means are taken."""

    parameters: Parameters
    uncertainty: Uncertainty
    block: Block
    shares: Floats
    sums: Floats  # beside the link with the offset, and in the index
    entries: Floats

    @classmethod
    def of(cls, parameters: Parameters, uncertainty: Uncertainty, rows: Rows) -> _Portfolio:
        block, sums = block_of(rows), np.zeros((2, len(rows.y)))
        sums[0] += 0.0 if rows.offset is None else rows.offset
        sums[0] += 0.0 if parameters.beside is None else parameters.beside(block)
        sums[1] += parameters.index(block)
        weights = rows.counts * (1.0 if rows.precision is None else rows.precision)
        entries = parameters.terms.entries(block)
        return cls(parameters, uncertainty, block, weights / weights.sum(), sums, entries)

    def relativities(self, term: Term, margin: Margin) -> Relativities:
        """With variances by the delta method, given the portfolio."""
        uncertainty, inside = self.uncertainty, self.parameters.terms.in_index
        moved = [each for each in self.parameters.terms if _shares_column(each, term)]
        points = list(self._at_each(term, margin.values, moved))
        means, shifts, pulls, on_knots, own = map(np.array, zip(*points, strict=True))
        gradient = np.where(inside, pulls[:, 1] @ self.entries, pulls[:, 0] @ self.entries)
        gradient[:, np.concatenate([each.places for each in moved])] = own
        gradient -= pulls.sum(axis=2)[:, inside.astype(np.intp)] * uncertainty.centre
        gradient -= on_knots @ uncertainty.centres
        means, shifts, gradient = (v - v[margin.reference] for v in (means, shifts, gradient))
        variance = ((gradient @ uncertainty.covariance) * gradient).sum(axis=1)
        # The link's own error enters through its slope over the distance that the index moves.
        variance += (shifts * pulls[:, 0].sum(axis=1)) ** 2 * uncertainty.slope_variance
        return Relativities(margin, means, np.maximum(variance, 0))

    def _at_each(
        self, term: Term, values: Floats, moved: list[Term]
    ) -> Iterator[tuple[float, float, Floats, Floats, Floats]]:
        """At each value: the mean on the scale of contrasts, and the mean index; then the former's
        derivatives in each row's two `sums`, in the link at its knots, and in the moved terms."""
        fit, knots, coef = self.parameters.fit, self.uncertainty.knots, self.parameters.fit.vector
        block = Block(self.block.numbers.copy(), self.block.codes.copy())

        def parts() -> Floats:
            sums = np.zeros_like(self.sums)
            for each in moved:
                sums[int(each.in_index)] += each.part(block, coef[each.places])
            return sums

        others = self.sums - parts()
        for value in values.tolist():
            if isinstance(term, Factor):
                block.codes[:, term.factor] = value
            else:
                block.numbers[:, term.number] = value
            beside, index = others + parts()
            mean, pull = self._mean(block, native.evaluate(fit.link, index) + beside)
            pulls = np.array([pull, pull * native.evaluate(fit.link, index, True)])
            own = [_total_entries(each, block, pulls[int(each.in_index)]) for each in moved]
            on_knots = _spread_over(knots, index, pull)
            yield mean, self.shares @ index, pulls, on_knots, np.concatenate(own)

    def _mean(self, block: Block, a: Floats) -> tuple[float, Floats]:
        """The mean prediction or its logarithm, and the derivative of that in each ``a``."""
        family = self.parameters.family
        if not is_multiplicative(family):
            return float(self.shares @ a), self.shares
        is_chance = isinstance(family, Binomial)
        logs = -np.logaddexp(0, -a) if is_chance else a
        amounts = self.shares * np.exp(logs - logs.max())
        pull = amounts / amounts.sum() * (-np.expm1(logs) if is_chance else 1.0)
        return float(logs.max() + np.log(amounts.sum())), pull


def _shares_column(one: Term, changed: Term) -> bool:
    if isinstance(changed, Number):
        return isinstance(one, Number | Product) and one.number == changed.number
    return one is changed


def _total_entries(term: Term, block: Block, weights: Floats) -> Floats:
    """The weighted sum of its entries, in rows that share one value of the column that changed."""
    if isinstance(term, Product):
        return weights @ term.entries(block)
    total: Floats = weights.sum() * term.entries(block.take(slice(1)))[0]
    return total


def _spread_over(knots: Floats, at: Floats, weights: Floats) -> Floats:
    """The weights on the knots that give the same sum of any linearly interpolated table."""
    place = np.interp(at, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(np.intp), len(knots) - 2)
    right = weights * (place - left)
    return np.bincount(np.r_[left, left + 1], np.r_[weights - right, right], len(knots))


def _without_dummies(rows: Rows, parameters: Parameters) -> Rows:
    """The published procedure's rows, as numbers and codes again."""
    terms = parameters.terms
    codes = np.zeros((len(rows.y), len(parameters.encoding.code_columns)), np.int32)
    for term in terms:
        if isinstance(term, Factor):
            marks = np.arange(term.n_levels)[-len(term.places) :]
            codes[:, term.factor] = rows.x[:, term.places] @ marks
    return rows._replace(x=rows.x[:, [term.places[0] for term in terms.numbers]], codes=codes)
