"""The laws of counts and of shares."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rsim._native.records import BINOMIAL, NEGATIVE_BINOMIAL, POISSON, Correction
from rsim._typing import Floats
from rsim.families._counting import (
    TINY,
    count_cdf,
    count_deviance,
    count_outcomes,
    count_quantile,
    log_saturated,
)
from rsim.families._mean_law import (
    LOG_COMMON,
    LOG_RARE,
    STEP,
    MeanLaw,
    Outcomes,
    held_exp,
    integrate,
    or_ones,
    relative_variance,
)
from rsim.families._measure import TYPICAL_DEVIANCE, Sample, solve, thin

# A negative binomial's correction fades slowly, and is kept out to this log of the mean.
LOG_LARGEST_MEAN = 21.5
# The most levels in a correction.
MAX_LEVELS = 32
# An estimated shape adds at least this share to the variance of a Poisson count...
LEAST_EXCESS = 1e-4
# ...and is no smaller than this.
LEAST_SHAPE = 1e-3
# Overdispersion is reported from this many standard errors, and this ratio of variances.
EVIDENT, MATERIAL = 2.5, 1.05


class CountLaw(MeanLaw):
    """A law under which ``v·y`` is a count."""

    def _size(self, precision: Floats) -> Floats | None:
        """The size of that count, as `_counting` defines it."""
        return None

    def deviance(self, y: Floats, a: Floats, precision: Floats | None = None) -> Floats:
        unit = np.maximum(count_deviance(y, self.mean(a), self._size(np.ones(1))), 0)
        return or_ones(precision, a) * unit

    def score(self, y: Floats, a: Floats, precision: Floats | None = None) -> Floats:
        mean = self.mean(a)
        return (y - mean) * (self.information(a, precision) / mean)

    def outcomes(self, a: Floats, precision: Floats, limit: float) -> Outcomes:
        counts, *rest = count_outcomes(precision * self.mean(a), self._size(precision), limit)
        return Outcomes(counts / precision[:, None], *rest)

    def tails(self, y: Floats, a: Floats, precision: Floats | None = None) -> tuple[Floats, Floats]:
        v = or_ones(precision, a)
        count, mean, size = _snap(v * y), v * self.mean(a), self._size(v)
        return count_cdf(count - 1, mean, size), count_cdf(count, mean, size)

    def quantile(
        self, a: Floats, p: Floats, precision: Floats | None = None, variance: Floats | None = None
    ) -> Floats:
        v = or_ones(precision, a)[:, None]
        mean, size = v * self.mean(a)[:, None], self._size(v)
        if variance is not None:  # the negative binomial with the variance of the mixture
            own = 0.0 if size is None else 1 / size
            excess = own + (1 + own) * relative_variance(variance)[:, None]
            size = 1 / np.maximum(excess, 1e-8 / np.maximum(mean, 1))
        return count_quantile(np.asarray(p), mean, size) / v


@dataclass(frozen=True)
class PoissonLaw(CountLaw):
    """Counts whose variance is their mean."""

    code: ClassVar[int] = POISSON

    def information(self, a: Floats, precision: Floats | None = None) -> Floats:
        return or_ones(precision, a) * held_exp(a)

    def overdispersion(
        self,
        y: Floats,
        a: Floats,
        precision: Floats | None = None,
        weights: Floats | None = None,
        total_edf: float = 0.0,
    ) -> bool:
        """Whether the bulk of the counts clearly varies more than this law allows."""
        # Pearson's statistic is quick, and outliers only raise it.
        weights = or_ones(weights, y)
        with np.errstate(all="ignore"):
            squares = weights @ (self.score(y, a, precision) ** 2 / self.information(a, precision))
        left = max(weights.sum() - total_edf, 1.0)
        if squares / left < max(MATERIAL, 1 + EVIDENT / math.sqrt(left)):
            return False
        _, log_ratio, error = _measure_shape(
            thin(PoissonLaw(), y, a, precision, weights), total_edf
        )
        return log_ratio > max(EVIDENT * error, math.log(MATERIAL))

    def _tabulate(self, tuning: float, precisions: Floats) -> Correction:
        knots, one = np.arange(LOG_RARE, LOG_COMMON, STEP), np.ones(1)
        return integrate(LOG_RARE, STEP, self._drift(knots, one[:, None], tuning), one, 1.0)


@dataclass(frozen=True)
class NegativeBinomialLaw(CountLaw):
    """Counts with variance ``μ + μ²/θ``. θ is `shape` if that is given, and else `estimate`."""

    shape: float | None = None
    estimate: float = 1.0
    code: ClassVar[int] = NEGATIVE_BINOMIAL

    def __post_init__(self) -> None:
        if not 0 < self.parameter < math.inf:
            raise ValueError(
                f"shape must be positive and finite, not {self.parameter}. "
                "Leave it as None to have it estimated."
            )

    @property
    def parameter(self) -> float:
        return self.estimate if self.shape is None else self.shape

    def _size(self, precision: Floats) -> Floats:
        return precision * self.parameter

    def information(self, a: Floats, precision: Floats | None = None) -> Floats:
        return or_ones(precision, a) / (held_exp(-a) + 1 / self.parameter)

    def log_likelihood(self, y: Floats, a: Floats, precision: Floats) -> Floats:
        """The log of the chance of `y`."""
        return log_saturated(precision * y, self._size(precision)) - self.deviance(y, a, precision)

    def measure(
        self,
        y: Floats,
        a: Floats,
        precision: Floats | None = None,
        weights: Floats | None = None,
        total_edf: float = 0.0,
    ) -> Self:
        if self.shape is not None:
            return self
        return replace(
            self,
            estimate=_measure_shape(thin(PoissonLaw(), y, a, precision, weights), total_edf)[0],
        )

    def _tabulate(self, tuning: float, precisions: Floats) -> Correction:
        levels = _levels(precisions, exact=4, spacing=0.8)
        step = STEP if len(levels) <= 2 else 2 * STEP  # for speed
        knots = np.arange(LOG_RARE, LOG_LARGEST_MEAN + math.log(max(levels[-1], 1)) + step, step)
        slopes = self._drift(knots - np.log(levels)[:, None], levels[:, None], tuning)
        return integrate(LOG_RARE, step, slopes, levels, 1.0)


@dataclass(frozen=True)
class BinomialLaw(CountLaw):
    """The share of successes in ``v`` trials, with `a` the log of the odds."""

    code: ClassVar[int] = BINOMIAL
    greatest: ClassVar[float] = 1.0

    def _size(self, precision: Floats) -> Floats:
        return -precision

    def mean(self, a: Floats) -> Floats:
        chance: Floats = np.exp(-np.logaddexp(0, -a))
        return chance

    def deviance(self, y: Floats, a: Floats, precision: Floats | None = None) -> Floats:
        successes: Floats = y * (np.log(y + TINY) + np.logaddexp(0, -a))
        failures: Floats = (1 - y) * (np.log(1 - y + TINY) + np.logaddexp(0, a))
        return or_ones(precision, a) * np.maximum(successes + failures, 0)

    def score(self, y: Floats, a: Floats, precision: Floats | None = None) -> Floats:
        return or_ones(precision, a) * (y - self.mean(a))

    def information(self, a: Floats, precision: Floats | None = None) -> Floats:
        return or_ones(precision, a) * self.mean(a) * self.mean(-a)

    def outcomes(self, a: Floats, precision: Floats, limit: float) -> Outcomes:
        rarer = super().outcomes(-np.abs(a), precision, limit)
        return rarer._replace(y=np.where(a[:, None] > 0, 1 - rarer.y, rarer.y))

    def quantile(
        self, a: Floats, p: Floats, precision: Floats | None = None, variance: Floats | None = None
    ) -> Floats:
        from scipy.special import ndtr, ndtri

        trials, p = or_ones(precision, a)[:, None], np.asarray(p)
        if variance is not None:  # a shared error correlates the trials, and leaves one as it is
            correlation = np.minimum(variance * self.information(a), 1)[:, None]
            p = ndtr(ndtri(p) * np.sqrt(1 + np.maximum(trials - 1, 0) * correlation))
        return np.minimum(count_quantile(p, trials * self.mean(a)[:, None], -trials) / trials, 1)

    def _tabulate(self, tuning: float, precisions: Floats) -> Correction:
        # Only whole numbers of trials have a law.
        whole = np.maximum(np.r_[np.floor(precisions), np.ceil(precisions)], 1)
        levels = np.unique(np.round(_levels(whole, exact=8, spacing=0.35)))
        step = STEP if len(levels) <= 8 else 2 * STEP  # for speed
        knots = step * np.arange(
            math.floor((LOG_RARE - math.log(levels[-1])) / step), 1, dtype=np.float64
        )
        left = self._drift(knots, levels[:, None], tuning)
        left[:, -1] = 0  # G is even
        return integrate(knots[0], step, np.hstack([left, -left[:, -2::-1]]), levels, 0.0)


def _snap(count: Floats) -> Floats:
    """Counts, freed of the rounding error of a division and a product."""
    whole = np.round(count)
    return np.where(np.abs(count - whole) <= 1e-6 * whole, whole, count)


def _levels(precisions: Floats, exact: int, spacing: float) -> Floats:
    """The distinct precisions, or if it is shorter a grid about `spacing` apart in their log.

    The grid holds those of the whole numbers up to `exact` that occur.
    """
    distinct = np.unique(precisions)
    span = math.log(distinct[-1] / distinct[0])
    count = min(math.ceil(span / spacing) + 1, MAX_LEVELS - exact)
    grid = np.geomspace(distinct[0], distinct[-1], count)
    grid = np.union1d(grid, np.intersect1d(distinct, np.arange(1.0, exact + 1)))
    if len(distinct) <= max(len(grid), exact):
        grid = distinct
    return grid[np.r_[True, np.diff(np.log(grid)) > 1e-9]]


def _measure_shape(sample: Sample, total_edf: float) -> tuple[float, float, float]:
    """θ, the log of a typical row's variance over its mean, and that log's standard error."""
    # That log is what is searched for, since its information stays finite at the Poisson law.
    mean = float(held_exp(sample.a[sample.typical]).mean())

    def law_at(point: Floats) -> NegativeBinomialLaw:
        return NegativeBinomialLaw(mean / math.expm1(point[0]))

    bounds = np.log1p([[LEAST_EXCESS * min(mean, 1)], [mean / LEAST_SHAPE]])
    start = bounds[0]
    for _ in range(4):  # widen the Poisson law until it covers half the rows
        usual = sample.median(law_at(start).deviance(sample.y, sample.a, sample.precision))
        if usual < 2 * TYPICAL_DEVIANCE:
            break
        start = np.minimum(start + math.log(usual / TYPICAL_DEVIANCE), bounds[1])
    point, errors = solve(sample, law_at, start, bounds)
    if point[0] > bounds[0, 0]:
        point = np.minimum(point + sample.log_inflation(total_edf), bounds[1])
    return law_at(point).parameter, float(point[0]), float(errors[0])
