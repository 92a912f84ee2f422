"""Relativities: the mean prediction if every row had one value of a column, against the same at
the column's reference. The other columns, the offsets and the weights stay as they were."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rsim._data.block import Block
from rsim._estimation.sampling.sample import evenly
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.components import Component
from rsim._inference.intervals import around
from rsim._inference.loading import SegmentLoading
from rsim._inference.margins import Margin, find_margin
from rsim._inference.parameters import Parameters
from rsim._inference.protocols import Result
from rsim._inference.rows import block_of
from rsim._native import native
from rsim._native.records import Rows
from rsim._terms.origins import Origin
from rsim._typing import Floats
from rsim.families import Binomial, Family
from rsim.families._law import ErrorLaw

# Means are taken over as many of the sample's rows as keep rows × values within this ...
MOST_CELLS = 3_000_000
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
    parameters: Parameters, uncertainty: Uncertainty, estimate: Result, levels: Floats
) -> tuple[Relativities, ...]:
    """For each of `Parameters.tabulated`. `levels` are the `level_counts` of all the rows."""
    components, sample = parameters.tabulated, estimate.sample.rows._replace(tau=estimate.rows.tau)
    margins = [find_margin(each, sample, estimate.total, levels) for each in components]
    width = max(len(parameters.terms.in_index), sum(len(margin.values) for margin in margins))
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
        if len(component.places) or len(values) <= N_PROBES:
            contrast, variance, slope = self._contrasts(component, values, reference)
        else:  # to first order, a level acts only through its part
            part = component.part(rows)
            steps = np.linspace(part.min(), part.max(), N_PROBES)
            probes = np.unique([reference, *(abs(part - step).argmin() for step in steps)])
            probes = probes[np.argsort(part[probes])]
            found = self._contrasts(component, values[probes], probes.tolist().index(reference))
            contrast, variance, slope = (np.interp(part, part[probes], each) for each in found)
        extra = component.extra_variance(self.uncertainty, rows) * slope**2
        variance += (extra + extra[reference]) * (np.arange(len(values)) != reference)
        return Relativities(margin, contrast, np.maximum(variance, 0))

    def _contrasts(
        self, component: Component, values: Floats, reference: int
    ) -> tuple[Floats, Floats, Floats]:
        """The contrasts, their variances by the dense covariance, and their slopes in the part."""
        uncertainty, inside = self.uncertainty, self.parameters.terms.in_index
        origin = component.origin
        at = _Point(*map(np.array, zip(*self._points(origin, values), strict=True)))
        gradient = np.where(inside, at.pulls[:, 1] @ self.entries, at.pulls[:, 0] @ self.entries)
        gradient[:, np.concatenate([term.places for term in origin.moved])] = at.on_moved
        gradient -= at.pulls.sum(axis=2)[:, inside.astype(np.intp)] * uncertainty.centre
        gradient -= at.on_knots @ uncertainty.centres
        contrast, shift, gradient, on_loading = (
            each - each[reference] for each in (at.mean, at.index, gradient, at.on_loading)
        )
        variance = ((gradient @ uncertainty.covariance) * gradient).sum(axis=1)
        # The link's own error enters through its slope over the distance that the index moves.
        variance += (shift * at.pulls[:, 0].sum(axis=1)) ** 2 * uncertainty.slope_variance
        variance += (on_loading**2).sum(axis=1)
        return contrast, variance, at.pulls[:, int(component.in_index)].sum(axis=1)

    def _points(self, origin: Origin, values: Floats) -> Iterator[_Point]:
        fit, loading, moved = self.parameters.fit, self.parameters.loading, origin.moved
        block, coef = Block(self.block.numbers.copy(), self.block.codes.copy()), fit.vector

        def parts() -> Floats:
            sums = np.zeros_like(self.sums)
            for term in moved:
                sums[int(term.in_index)] += term.part(block, coef[term.places])
            return sums

        others = self.sums - parts()
        for value in values.tolist():
            origin.assign(block, value)
            beside, index = others + parts()
            a = native.evaluate(fit.link, index) + beside
            mean, pull = self._mean(a + loading.shift(block, a) + self.offset)
            pulls = np.array([pull, pull * native.evaluate(fit.link, index, True)])
            totals = [term.total_entries(block, pulls[int(term.in_index)]) for term in moved]
            errors = [_segment_errors(part, block, pull) for part in loading.parts]
            yield _Point(
                mean,
                self.shares @ index,
                pulls,
                _spread_over(self.uncertainty.knots, index, pull),
                np.concatenate(totals),
                np.concatenate([np.empty(0), *errors]),
            )

    def _mean(self, a: Floats) -> tuple[float, Floats]:
        """The mean prediction or its logarithm, and the derivative of that in each ``a``."""
        family = self.parameters.family
        if not is_multiplicative(family):
            return float(self.shares @ a), self.shares
        is_chance = isinstance(family, Binomial)
        logs = -np.logaddexp(0, -a) if is_chance else a
        amounts = self.shares * np.exp(logs - logs.max())
        pull = amounts / amounts.sum() * (-np.expm1(logs) if is_chance else 1.0)
        return float(logs.max() + np.log(amounts.sum())), pull


class _Point(NamedTuple):
    """The portfolio at one value of a column, or at each of several."""

    mean: Any  # on the scale of contrasts
    index: Any  # its mean
    pulls: Floats  # the derivatives of `mean` in each row's two sums ...
    on_knots: Floats  # ... in the link at its knots ...
    on_moved: Floats  # ... in the coefficients of the terms that moved ...
    on_loading: Floats  # ... and in each segment's loading, times its standard error


def _segment_errors(part: SegmentLoading, block: Block, pull: Floats) -> Floats:
    return np.asarray(part.segments.sums(block, pull[None], (1,))[0] * np.sqrt(part.variances))


def _spread_over(knots: Floats, at: Floats, weights: Floats) -> Floats:
    """The weights on the knots that give the same sum of any linearly interpolated table."""
    place = np.interp(at, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(np.intp), len(knots) - 2)
    right = weights * (place - left)
    totals = np.bincount(np.r_[left, left + 1], np.r_[weights - right, right], len(knots))
    return np.asarray(totals, float)
