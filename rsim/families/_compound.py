"""The Tweedie distribution: a sum of Gamma amounts, whose number is Poisson.

Here it is free of units. `rate` is the mean number of amounts, `shape` is each one's shape, and a
response is given by the log of its ratio to its mean.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from rsim._typing import Floats
from rsim.families._mean_law import reach

# From this rate on, the saddlepoint formula for a tail replaces the series. Extreme shapes need
# more, up to a rate whose chance of a zero is about to underflow.
LARGE_RATE, LARGEST_SERIES = 25.0, 600.0
# The series for a tail ends when the Poisson chances left add up to less than about this.
SERIES_ERROR = 1e-13
# Quantiles are solved for on a lattice with this spacing in the log of the rate, and interpolated.
LATTICE = 0.1
# Beyond this shape the density is a comb, which needs finer grids.
SMOOTH_SHAPE = 8.0


def compound_deviance(log_ratio: Floats, rate: Floats, shape: float) -> Floats:
    """The log-likelihood of the saturated fit, less that of the mean."""
    root = np.expm1(log_ratio * (shape / (1 + shape)))
    return rate * (shape * np.expm1(log_ratio) - (1 + shape) * root)


def _fineness(shape: float) -> int:
    return min(math.ceil(shape / SMOOTH_SHAPE), 16)


@functools.lru_cache(maxsize=8)
def _saturated_table(shape: float) -> tuple[Floats, Floats]:
    """Logs of rates, and at each the log density of ``log y`` at the mean, less half that log."""
    from scipy.special import gammaln

    log_rate = 0.5 + 0.6 * np.sinh(np.linspace(-3.7, 3.5, 160 * _fineness(shape)))
    rate = np.exp(log_rate)[:, None]
    # The series' terms make a bell, which a stride of part of its width sums as well as all do.
    width = np.sqrt(rate / (1 + shape))
    stride = np.maximum(np.round(0.55 * width), 1)
    number = np.maximum(np.round(rate) - 11 * stride, 1) + stride * np.arange(24)
    terms = number * ((1 + shape) * log_rate[:, None] + shape * math.log(shape))
    terms -= gammaln(number + 1) + gammaln(number * shape) + (1 + shape) * rate
    top = terms.max(axis=1)
    total = np.exp(np.maximum(terms - top[:, None], -200)).sum(axis=1) * stride[:, 0]
    return log_rate, top + np.log(total) - log_rate / 2


def log_saturated(log_ratio: Floats, log_rate: Floats, shape: float) -> Floats:
    """The log density of ``log y`` under the law whose mean is `y`."""
    own = log_rate + log_ratio * (shape / (1 + shape))  # the log of that law's rate
    knots, values = _saturated_table(shape)
    # Below the table, the series is its first term.
    tabled: Floats = np.interp(own, knots, values)
    return tabled + own / 2 + (shape + 0.5) * np.minimum(own - float(knots[0]), 0)


def compound_outcomes(rate: Floats, shape: float, limit: float) -> tuple[Floats, Floats, Floats]:
    """Ratios to the mean, their chances and their deviances, out to a deviance of `limit`."""
    ends = reach(lambda ratio: compound_deviance(ratio, rate, shape), len(rate), limit, 300.0)
    # Towards 0 the density of log y falls as y**shape, from about the size of one amount.
    floor = np.minimum(-np.log(rate), 0) if shape < 1 else -np.log(rate)
    low, high = np.maximum(ends[0], np.minimum(floor - 1 - 12 / shape, ends[1] - 1)), ends[1]
    count = 48 * _fineness(shape) * (2 if shape < 0.25 else 1)
    even = (np.arange(count) + 0.5) / count
    # The midpoint rule, with nodes that thin out along the long left tail.
    scale = 1 / math.sqrt(min(shape, 1))
    span = np.arcsinh((high - low) / (2 * scale))[:, None]
    log_ratio = high[:, None] - 2 * scale * np.sinh(span * even)
    widths = 2 * scale * np.cosh(span * even) * span / count

    rate = rate[:, None]
    deviance = compound_deviance(log_ratio, rate, shape)
    chance = widths * np.exp(log_saturated(log_ratio, np.log(rate), shape) - deviance)
    return (
        np.hstack([0 * rate, np.exp(log_ratio)]),
        np.hstack([np.exp(-rate), chance]),
        np.hstack([rate, deviance]),
    )


def compound_cdf(log_ratio: Floats, rate: Floats, shape: float) -> Floats:
    """The chance of at most a positive response."""
    chance = np.empty_like(rate)
    is_large = rate >= min(LARGE_RATE * max(1, shape / 4, 1 / (3 * shape)), LARGEST_SERIES)
    chance[is_large] = _saddlepoint_cdf(log_ratio[is_large], rate[is_large], shape)
    chance[~is_large] = _series_cdf(log_ratio[~is_large], rate[~is_large], shape)
    return np.clip(chance, np.exp(-rate), 1)


def _saddlepoint_cdf(log_ratio: Floats, rate: Floats, shape: float) -> Floats:
    """Barndorff-Nielsen's formula."""
    from scipy.special import ndtr

    log_ratio = np.maximum(log_ratio, -600)
    spread = np.sqrt(rate * shape * (1 + shape))
    tilt = log_ratio / (1 + shape)
    is_central = np.abs(log_ratio) < 1e-4  # where the formula is 0/0, and its limit serves
    away = np.where(is_central, 1.0, log_ratio)
    root = np.sign(away) * np.sqrt(2 * compound_deviance(away, rate, shape))
    wald = spread * np.expm1(away / (1 + shape)) * np.exp(away * shape / (2 + 2 * shape))
    central = spread * tilt + (shape + 2) / (6 * spread)
    chance: Floats = ndtr(np.where(is_central, central, root + np.log(wald / root) / root))
    return chance


def _series_cdf(log_ratio: Floats, rate: Floats, shape: float) -> Floats:
    """The sum, over the number of amounts, of its chance times a Gamma probability."""
    from scipy.special import gammainc

    total = np.exp(-rate)
    rows, term, number = np.arange(len(rate)), total.copy(), 0
    amount = rate * shape * np.exp(log_ratio)
    while len(rows):
        number += 1
        term = term * rate / number
        below = gammainc(number * shape, amount)
        total[rows] += term * below
        is_open = np.where(number > rate, term, 1) * below > SERIES_ERROR
        if not is_open.all():
            rows, term, rate, amount = rows[is_open], term[is_open], rate[is_open], amount[is_open]
    return total


def compound_quantile(p: float, rate: Floats, shape: float) -> Floats:
    """The ratio of the `p` quantile to the mean."""
    ratio = np.zeros_like(rate)
    least = -math.log(p)  # at lower rates the quantile is 0
    is_positive = rate > least
    if not is_positive.any():
        return ratio
    spacing = LATTICE / _fineness(shape)
    place = np.log(np.maximum(rate[is_positive] - least, 1e-8 * least)) / spacing
    cell = np.floor(place)
    knots = np.unique(np.unique(cell)[:, None] + np.arange(-1, 3))
    solved = _solve_quantile(p, least + np.exp(spacing * knots), shape)
    at, t = np.searchsorted(knots, cell), place - cell
    before, left, right, after = solved[at - 1], solved[at], solved[at + 1], solved[at + 2]
    bend = (2 - t) * (before - 2 * left + right) + (1 + t) * (left - 2 * right + after)
    ratio[is_positive] = np.exp(left + t * (right - left) - t * (1 - t) * bend / 6)
    return ratio


def _solve_quantile(p: float, rate: Floats, shape: float) -> Floats:
    """The log of that ratio, by Newton's method within a shrinking bracket."""
    low, high = np.full_like(rate, -700.0), np.full_like(rate, -math.log1p(-p))  # Markov's bound
    point, rows = np.minimum(np.maximum(-np.log(rate), 0), high), np.arange(len(rate))
    solved = point.copy()
    for _ in range(80):
        miss = compound_cdf(point, rate, shape) - p
        low, high = np.where(miss < 0, point, low), np.where(miss < 0, high, point)
        log_density = log_saturated(point, np.log(rate), shape)
        log_density -= compound_deviance(point, rate, shape)
        newton = point - miss * np.exp(np.minimum(-log_density, 200))
        middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
        solved[rows] = moved = np.where((low <= newton) & (newton <= high), newton, middle)
        is_open = np.abs(moved - point) > 1e-7 / np.sqrt(1 + rate)
        rows, point, rate, low, high = (x[is_open] for x in (rows, moved, rate, low, high))
        if not len(rows):
            break
    return solved
