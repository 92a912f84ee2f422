"""The law of amounts with exact zeros."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rsim._native.records import TWEEDIE, Correction
from rsim._typing import Floats
from rsim.families._compound import (
    compound_cdf,
    compound_deviance,
    compound_outcomes,
    compound_quantile,
    log_saturated,
)
from rsim.families._mean_law import (
    LARGEST_LINK,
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

# An estimated power stays in this range. Below it the density is a comb, with many local fits.
LEAST_POWER, MOST_POWER = 1.05, 1.95
# A typical row's rate stays within these logs, which only a degenerate sample reaches.
LOG_RATE_BOUNDS = (-16.0, 20.0)


@dataclass(frozen=True)
class TweedieLaw(MeanLaw):
    """Amounts with variance ``φ·μ^p``. A `power` or `dispersion` not given is its estimate."""

    power: float | None = None
    dispersion: float | None = None
    power_estimate: float = 1.5
    dispersion_estimate: float = 1.0
    code: ClassVar[int] = TWEEDIE

    def __post_init__(self) -> None:
        remedy = "Leave it as None to have it estimated."
        if not 1 < self.parameter < 2:
            raise ValueError(f"power must be between 1 and 2, not {self.parameter}. {remedy}")
        if self.dispersion is not None and not 0 < self.dispersion < math.inf:
            raise ValueError(
                f"dispersion must be positive and finite, not {self.dispersion}. {remedy}"
            )

    @property
    def parameter(self) -> float:
        return self.power_estimate if self.power is None else self.power

    @property
    def gamma(self) -> float:
        return 1 / (self.dispersion_estimate if self.dispersion is None else self.dispersion)

    @property
    def _shape(self) -> float:
        """The shape of each of the Gamma amounts that add up to a response."""
        return (2 - self.parameter) / (self.parameter - 1)

    def _rate(self, a: Floats, precision: Floats | None) -> Floats:
        """The mean number of those amounts."""
        return self.information(a, precision) * (self.gamma / (2 - self.parameter))

    def deviance(self, y: Floats, a: Floats, precision: Floats | None = None) -> Floats:
        zero = self.information(a, precision) / (2 - self.parameter)
        positive = compound_deviance(_log_ratio(y, a), zero, self._shape)
        return np.where(y > 0, np.maximum(positive, 0), zero)

    def score(self, y: Floats, a: Floats, precision: Floats | None = None) -> Floats:
        return (y * held_exp(-a) - 1) * self.information(a, precision)

    def information(self, a: Floats, precision: Floats | None = None) -> Floats:
        return or_ones(precision, a) * held_exp((2 - self.parameter) * a)

    def log_likelihood(self, y: Floats, a: Floats, precision: Floats) -> Floats:
        """The log of the chance of a zero, or of the density of ``log y``."""
        log_ratio, rate = _log_ratio(y, a), self._rate(a, precision)
        peak = log_saturated(log_ratio, np.log(rate), self._shape)
        return np.where(y > 0, peak - compound_deviance(log_ratio, rate, self._shape), -rate)

    def outcomes(self, a: Floats, precision: Floats, limit: float) -> Outcomes:
        rate = self._rate(a, precision)
        ratio, chance, deviance = compound_outcomes(rate, self._shape, limit * self.gamma)
        return Outcomes(ratio * held_exp(a)[:, None], chance, deviance / self.gamma)

    def tails(self, y: Floats, a: Floats, precision: Floats | None = None) -> tuple[Floats, Floats]:
        rate, positive = self._rate(a, precision), y > 0
        at_most = np.exp(-rate)
        at_most[positive] = compound_cdf(_log_ratio(y, a)[positive], rate[positive], self._shape)
        return np.where(positive, at_most, 0.0), at_most

    def quantile(
        self, a: Floats, p: Floats, precision: Floats | None = None, variance: Floats | None = None
    ) -> Floats:
        rate = self._rate(a, precision)
        if variance is not None:  # the Tweedie law with the variance of the mixture
            rate = rate / (1 + relative_variance(variance) * (1 + (2 - self.parameter) * rate))
        ratios = np.column_stack([compound_quantile(level, rate, self._shape) for level in p])
        return ratios * held_exp(a)[:, None]

    def measure(
        self,
        y: Floats,
        a: Floats,
        precision: Floats | None = None,
        weights: Floats | None = None,
        total_edf: float = 0.0,
    ) -> TweedieLaw:
        is_free = np.array([self.dispersion is None, self.power is None])
        if not is_free.any():
            return self
        sample = thin(TweedieLaw(self.power), y, a, precision, weights)
        centre = float(sample.a[sample.typical].mean())
        precise = float(sample.precision[sample.typical].mean())

        # The search is over the logs of a typical row's rate and of the amounts' shape, which
        # have no units. It starts afresh, so that a poor earlier fit leaves no trace.
        def law_at(free: Floats) -> TweedieLaw:
            log_rate, log_shape = free[0], free[-1]
            power = self.power or 1 + 1 / (1 + math.exp(log_shape))
            dispersion = self.dispersion or (
                precise * math.exp((2 - power) * centre - log_rate) / (2 - power)
            )
            return replace(self, power_estimate=power, dispersion_estimate=dispersion)

        shapes = [(2 - power) / (power - 1) for power in (MOST_POWER, LEAST_POWER)]
        bounds = np.c_[LOG_RATE_BOUNDS, np.log(shapes)]
        start = np.array([law_at(np.zeros(2))._log_rate_to_cover(sample), 0.0])
        point, _ = solve(sample, law_at, start[is_free], bounds[:, is_free])
        if self.dispersion is None:
            point[0] -= sample.log_inflation(total_edf)
        return law_at(point)

    def _log_rate_to_cover(self, sample: Sample) -> float:
        """The log of a factor on the rates that covers half the rows, and explains the zeros."""
        usual = self.gamma * sample.median(self.deviance(sample.y, sample.a, sample.precision))
        factor = TYPICAL_DEVIANCE / max(usual, 1e-12)
        zeros = np.average(sample.y == 0, weights=sample.weights)
        if 0.05 < zeros < 1:  # fewer could be errors
            factor = min(factor, -math.log(zeros))
        return math.log(factor)

    def _tabulate(self, tuning: float, precisions: Floats) -> Correction:
        # The knots are even in the log of the rate, so the table is the same in any units.
        shift, one = 1 / (2 - self.parameter), np.ones(1)
        log_rates = np.arange(LOG_RARE, LOG_COMMON, STEP)
        knots = shift * (log_rates - math.log(self.gamma * shift))
        # The precision sets the rate here, since exp(a) would overflow at a power near 2.
        slopes = self._drift(np.zeros((1, 1)), np.exp(knots / shift), tuning)
        return integrate(knots[0], shift * STEP, slopes, one, shift)


def _log_ratio(y: Floats, a: Floats) -> Floats:
    """``log(y/μ)``, and 0 for a zero."""
    log_ratio = np.where(y > 0, np.log(np.where(y > 0, y, 1)) - a, 0.0)
    return np.clip(log_ratio, -LARGEST_LINK, LARGEST_LINK)
