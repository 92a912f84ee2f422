"""Relativities: the mean prediction if every row had one value of a column, against the same at
the column's reference. The other columns, the offsets and the weights stay as they were."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsim._data.block import Block
from rsim._estimation.sampling.sample import evenly
from rsim._estimation.sampling.source import OneBlock, Source
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.components import Component
from rsim._inference.intervals import around
from rsim._inference.loading import SegmentLoading
from rsim._inference.margins import Margin, find_margins
from rsim._inference.parameters import Parameters
from rsim._inference.protocols import Result
from rsim._inference.rows import block_of
from rsim._native import native
from rsim._native.records import Rows
from rsim._terms.term import Axis, Term
from rsim._typing import Floats, Ints
from rsim.families import Binomial, Family
from rsim.families._law import ErrorLaw

# Means are taken over as many of the sample's rows as keep rows × values within this ...
MOST_CELLS = 2_000_000
# ... but over no fewer than this, which leaves an error far below the interval's width.
FEWEST_ROWS = 300
# A factor without dense coefficients is evaluated at this many levels, and interpolated between.
N_PROBES = 65


class Relativities(NamedTuple):
    """One term's, at each value of its margin."""

    margin: Margin
    contrast: Floats  # the logarithm of the ratio, or the difference
    variance: Floats

    def with_bounds(self, level: float, family: Family, uncertainty: Uncertainty) -> Floats:
        """The ratios or differences, and the ends of their intervals, as three columns."""
        bounds = around(self.contrast, self.variance, level, uncertainty)
        figures = np.column_stack([self.contrast, bounds])
        return np.exp(np.minimum(figures, 700.0)) if is_multiplicative(family) else figures


def is_multiplicative(family: Family) -> bool:
    """Whether means are compared by their ratio, and not by their difference."""
    return family._logged or not isinstance(family._law, ErrorLaw)


def find_relativities(
    parameters: Parameters, uncertainty: Uncertainty, estimate: Result, source: Source | None
) -> tuple[Relativities, ...]:
    """For each of `Parameters.tabulated`. Without a `source` of all the rows, the sample stands
    for them."""
    components, fitted = parameters.tabulated, estimate.rows
    # With the responses and weights as given, before any dispersion was worked into them.
    sample = estimate.sample.rows._replace(x=fitted.x, codes=fitted.codes, tau=fitted.tau)
    enlarged = sample._replace(frequency=sample.counts * (estimate.total / sample.counts.sum()))
    margins = find_margins(parameters, sample, source or OneBlock(enlarged))
    n_points = (
        N_PROBES if _is_probed(c) else len(m.values)
        for c, m in zip(components, margins, strict=True)
    )
    width = max(len(parameters.terms.in_index), sum(n_points))
    portfolio = _Portfolio.of(
        parameters, uncertainty, evenly(sample, max(MOST_CELLS // width, FEWEST_ROWS))
    )
    return tuple(map(portfolio.relativities, components, margins))


@dataclass(frozen=True, eq=False)
class _Portfolio:
    """The rows over which means are taken."""

    parameters: Parameters
    uncertainty: Uncertainty
    block: Block
    shares: Floats
    offset: Floats | float
    sums: Floats  # beside the link, and in the index
    entries: Floats

    @classmethod
    def of(cls, parameters: Parameters, uncertainty: Uncertainty, rows: Rows) -> _Portfolio:
        block, sums = block_of(rows), np.zeros((2, len(rows.y)))
        offset = 0.0 if rows.offset is None else rows.offset
        sums[0] += 0.0 if parameters.beside is None else parameters.beside(block)
        sums[1] += parameters.index(block)
        weights = rows.counts * (1.0 if rows.precision is None else rows.precision)
        entries = parameters.terms.entries(block)
        return cls(parameters, uncertainty, block, weights / weights.sum(), offset, sums, entries)

    def relativities(self, component: Component, margin: Margin) -> Relativities:
        """With variances by the delta method, given the portfolio."""
        values, reference = margin.values, margin.reference
        rows = component.at(values)
        own = self._loadings(component)
        load = sum((part.shift(rows) for part in own), np.zeros(len(values)))
        if _is_probed(component):  # to first order, a level acts only through its part
            part = component.part(rows)
            steps = np.linspace(part.min(), part.max(), N_PROBES)
            probes = np.unique([reference, *(abs(part - step).argmin() for step in steps)])
            probes = probes[np.argsort(part[probes])]
            base, level = probes.tolist().index(reference), np.full(len(probes), load[reference])
            found = self._contrasts(component, values[probes], level, base)
            contrast, variance, *slopes = (np.interp(part, part[probes], each) for each in found)
            contrast += slopes[0] * (load - load[reference])
        else:
            contrast, variance, *slopes = self._contrasts(component, values, load, reference)
        extra = component.extra_variance(self.uncertainty, rows) * slopes[component.in_index] ** 2
        extra += sum(part.variance(rows) for part in own) * slopes[0] ** 2
        variance += (extra + extra[reference]) * (np.arange(len(values)) != reference)
        return Relativities(margin, contrast, np.maximum(variance, 0))

    def _contrasts(
        self, component: Component, values: Floats, load: Floats, reference: int
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The contrasts at these values and loadings, their variances by the dense covariance, and
        their slopes in a part beside the link and in the index."""
        fit, loading, uncertainty = self.parameters.fit, self.parameters.loading, self.uncertainty
        change, inside = _Change(component, values, self.block), self.parameters.terms.in_index
        beside, index = self.sums[:, None] + change.of_sums(fit.vector)
        others = (p.shift(self.block) for p in loading.parts if p not in self._loadings(component))
        beside += sum(others, loading.level) + self.offset + load[:, None]
        link, slope = (native.evaluate(fit.link, index.ravel(), way) for way in (False, True))
        mean, pull = self._mean(link.reshape(index.shape) + beside)
        pulls = np.array([pull, pull * slope.reshape(index.shape)])

        gradient = np.where(inside, pulls[1] @ self.entries, pulls[0] @ self.entries)
        for places, totals in change.total_entries(pulls):
            gradient[:, places] = totals
        slopes = pulls.sum(axis=2)
        gradient -= slopes[inside.astype(np.intp)].T * uncertainty.centre
        gradient -= _spread_over(uncertainty.knots, index, pull) @ uncertainty.centres
        contrast, shift, gradient = (
            v - v[reference] for v in (mean, index @ self.shares, gradient)
        )
        variance = ((gradient @ uncertainty.covariance) * gradient).sum(axis=1)
        # The link's own error enters through its slope over the distance that the index moves.
        variance += (shift * slopes[0]) ** 2 * uncertainty.slope_variance
        return contrast, variance, slopes[0], slopes[1]

    def _loadings(self, component: Component) -> list[SegmentLoading]:
        """The parts of the loading that move with a column."""
        return list(filter(None, map(self.parameters.loading.along, _axes_of(component))))

    def _mean(self, a: Floats) -> tuple[Floats, Floats]:
        """For each line of ``a``, the mean prediction or its logarithm, and its derivatives."""
        family = self.parameters.family
        if not is_multiplicative(family):
            return a @ self.shares, np.broadcast_to(self.shares, a.shape)
        is_binary = isinstance(family, Binomial)
        logs = -np.logaddexp(0, -a) if is_binary else a
        largest = logs.max(axis=1, keepdims=True)
        amounts = self.shares * np.exp(logs - largest)
        totals = amounts.sum(axis=1, keepdims=True)
        pull = amounts / totals * (-np.expm1(logs) if is_binary else 1.0)
        return (largest + np.log(totals)).ravel(), pull


class _Change:
    """What becomes of some rows' terms when the rows are all given each value of a column in turn.

    A term that reads nothing else is the same in every row, and is evaluated once for each value.
    """

    def __init__(self, component: Component, values: Floats, block: Block) -> None:
        self.component, self.block, self.at = component, block, component.at(values)
        self.axes = _axes_of(component)
        readers = (term for term in component.model_terms if set(self.axes) & set(term.reads))
        moved = dict.fromkeys([*component.origin.moved, *readers])
        self.alone = [term for term in moved if set(term.reads) <= set(self.axes)]
        self.joint = [term for term in moved if term not in self.alone]

    def of_sums(self, coef: Floats) -> Floats:
        """The change in the two sums, by side of the link, value and row."""
        change = np.zeros((2, self.at.n_rows, self.block.n_rows))
        for term in (*self.alone, *self.joint):
            change[int(term.in_index)] -= term.part(self.block, coef[term.places])
        for term in self.alone:
            change[int(term.in_index)] += term.part(self.at, coef[term.places])[:, None]
        for k, block in self._blocks(self.joint):
            for term in self.joint:
                change[int(term.in_index), k] += term.part(block, coef[term.places])
        return change

    def total_entries(self, weights: Floats) -> Iterator[tuple[Ints, Floats]]:
        """The places of each moved term, and for each value the weighted sum of its entries."""
        for term in self.alone:
            total = weights[int(term.in_index)].sum(axis=1, keepdims=True)
            yield term.places, total * term.entries(self.at)
        for term in (term for term in self.joint if len(term.places)):
            side = weights[int(term.in_index)]
            yield (
                term.places,
                np.array([term.total_entries(b, side[k]) for k, b in self._blocks([term])]),
            )

    def _blocks(self, terms: list[Term]) -> Iterator[tuple[int, Block]]:
        """The rows at each value in turn, if any term needs them. The block is overwritten."""
        if not terms:
            return
        block = Block(self.block.numbers.copy(), self.block.codes.copy())
        for k in range(self.at.n_rows):
            for flag in self.axes[1:]:
                flag.of(block)[:] = flag.of(self.at)[k]
            self.component.origin.assign(block, self.axes[0].of(self.at)[k])
            yield k, block


def _axes_of(component: Component) -> list[Axis]:
    """A component's column, and the flag of its gaps if it has one."""
    flag = component.flag()
    return [component.axes[0]] if flag is None else [component.axes[0], Axis(flag)]


def _is_probed(component: Component) -> bool:
    return component.n_levels > N_PROBES and not len(component.places)


def _spread_over(knots: Floats, at: Floats, weights: Floats) -> Floats:
    """For each line, the weights on the knots that give the same sum of any interpolated table."""
    place = np.interp(at, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(np.intp), len(knots) - 2)
    right, size = weights * (place - left), len(at) * len(knots)
    cells = (left + len(knots) * np.arange(len(at))[:, None]).ravel()
    totals = np.bincount(cells, (weights - right).ravel(), size)
    totals = totals + np.bincount(cells + 1, right.ravel(), size)
    return np.asarray(totals, float).reshape(len(at), -1)
