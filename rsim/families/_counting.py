"""The Poisson, negative binomial and binomial distributions, as one.

A count has a `mean` and a variance of ``mean + mean²/size``. The size is a negative binomial's
shape, minus a binomial's trials, or None for a Poisson count.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from rsim._typing import Floats, Ints
from rsim.families._mean_law import reach

# Counts below this are summed one by one. Above it, a sum is as good as an integral.
HEAD = 16
# Gauss–Legendre nodes for that integral.
NODES = 20
# These keep finite a logarithm whose product with 0 is wanted.
TINY, ABOVE_MINUS_ONE = 1e-300, -1 + 2.0**-53
# Above this, floating point no longer holds every whole number.
LARGEST_COUNT = 2.0**52


def count_deviance(count: Floats, mean: Floats, size: Floats | None) -> Floats:
    """The log-likelihood of the saturated fit, less that of `mean`."""
    gap = count - mean
    deviance: Floats
    if size is None:
        deviance = count * np.log(count / mean + TINY) - gap
    elif np.all(size < 0):
        failures = np.log1p(np.maximum(gap / (mean + size), ABOVE_MINUS_ONE))
        deviance = count * np.log(count / mean + TINY) - (count + size) * failures
    else:  # arranged to keep its digits whether the size is tiny or huge
        odds = np.log1p(np.maximum(size * gap / (mean * (count + size)), ABOVE_MINUS_ONE))
        growth = np.copysign(np.log1p(np.abs(gap) / (np.minimum(count, mean) + size)), gap)
        deviance = count * odds - size * growth
    return deviance


def log_saturated(count: Floats, size: Floats | None) -> Floats:
    """The log of the chance of `count` when that is also the mean."""
    if size is None:
        return -_log_factorial_excess(count)
    whole, total = _log_factorial_excess(np.abs(size)), _log_factorial_excess(np.abs(count + size))
    if np.all(size < 0):
        return whole - total - _log_factorial_excess(count)
    return total - whole - _log_factorial_excess(count) - np.log1p(count / size)


def _log_factorial_excess(x: Floats) -> Floats:
    """``log(x!) − x·log x + x``, without the cancellation at large `x`."""
    from scipy.special import gammaln

    large = np.maximum(x, HEAD - 1)
    excess: Floats = np.log(2 * math.pi * large) / 2 + (1 - 1 / (30 * large**2)) / (12 * large)
    is_small = x < HEAD - 1
    small = x[is_small]
    excess[is_small] = gammaln(small + 1) - small * np.log(small + TINY) + small
    return excess


@functools.cache
def _legendre() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    return (nodes + 1) / 2, weights / 2


def count_outcomes(
    mean: Floats, size: Floats | None, limit: float
) -> tuple[Floats, Floats, Floats]:
    """Counts, their chances and their deviances, (rows, nodes), out to a deviance of `limit`.

    A binomial's mean must be at most half its trials, since only small counts are summed exactly.
    """
    most = np.full_like(mean, np.inf) if size is None else np.where(size < 0, -size, np.inf)

    def deviance_at(log_ratio: Floats) -> Floats:
        return count_deviance(np.minimum(mean * np.exp(log_ratio), most), mean, size)

    ends = np.maximum(mean * np.exp(reach(deviance_at, len(mean), limit, 40.0)), HEAD - 0.5)
    low, high = np.sqrt(np.sqrt(np.minimum(ends, most)))[:, :, None]
    nodes, weights = _legendre()
    root = low + (high - low) * nodes  # a fourth root evens out the most skewed of the laws
    cube = root * root * root

    head = np.arange(HEAD + 1.0)
    # Euler and Maclaurin's term for the joint between the sum and the integral.
    head_weights = np.r_[np.ones(HEAD - 1), 23 / 24, 1 / 24] * (head <= most[:, None])
    counts = np.minimum(np.hstack([head + 0 * low, cube * root]), most[:, None])
    spans = np.hstack([head_weights, 4 * cube * (high - low) * weights])

    if size is None:
        sizes, head_peaks = None, log_saturated(head, None) + 0 * low
    else:
        sizes = size[:, None]
        _, first, which = np.unique(size, return_index=True, return_inverse=True)
        head_peaks = log_saturated(counts[first, : HEAD + 1], sizes[first])[which]
    peaks = np.hstack([head_peaks, log_saturated(counts[:, HEAD + 1 :], sizes)])
    deviance = count_deviance(counts, mean[:, None], sizes)
    # The floor spares the exponential its slow path, underflow.
    return counts, spans * np.exp(np.clip(peaks - deviance, -200, 0)), deviance


def count_cdf(count: Floats, mean: Floats, size: Floats | None) -> Floats:
    """The chance of at most `count`. It rises smoothly between whole numbers, from 0 at −1."""
    from scipy.special import betainc, gammaincc

    chance = np.where(count > -1, 1.0, 0.0)
    inside = count > -1 if size is None else (count > -1) & ((size > 0) | (count < -size))
    count, mean = count[inside], mean[inside]
    if size is None:
        chance[inside] = gammaincc(count + 1, mean)
    elif np.all((size := size[inside]) < 0):
        chance[inside] = betainc(-size - count, count + 1, 1 + mean / size)
    else:
        chance[inside] = betainc(size, count + 1, size / (size + mean))
    return chance


def count_quantile(p: Floats, mean: Floats, size: Floats | None) -> Floats:
    """The least count whose `count_cdf` is at least `p`. The arguments broadcast."""
    from scipy.special import ndtri

    z = np.clip(ndtri(p), -9, 9)
    excess = 0.0 if size is None else mean / size
    guess = mean + z * np.sqrt(mean * (1 + excess)) + (z * z - 1) * (1 + 2 * excess) / 6
    shape = guess.shape
    levels, means = np.broadcast_to(p, shape).ravel(), np.broadcast_to(mean, shape).ravel()
    sizes = None if size is None else np.broadcast_to(size, shape).ravel()

    def surplus(count: Floats, rows: Ints) -> Floats:
        return count_cdf(count, means[rows], None if sizes is None else sizes[rows]) - levels[rows]

    return _least_whole(surplus, np.round(guess).ravel()).reshape(shape)


def _least_whole(rising: Callable[[Floats, Ints], Floats], guess: Floats) -> Floats:
    """The least count at which each row's function is not negative: gallop, then bisect."""
    found = np.empty_like(guess)
    rows = np.arange(len(guess))
    low, high = np.full_like(guess, -1), np.full_like(guess, np.inf)
    probe, stride = np.maximum(guess, 0), 1.0
    while len(rows):
        enough = rising(probe, rows) >= 0
        low, high = np.where(enough, low, probe), np.where(enough, probe, high)
        found[rows] = np.where(np.isfinite(high), high, probe)
        is_open = (high - low > 1) & (probe < LARGEST_COUNT)
        rows, low, high, enough = rows[is_open], low[is_open], high[is_open], enough[is_open]
        middle = np.floor((low + high) / 2)
        probe = np.where(
            enough, np.maximum(high - stride, middle), np.minimum(low + stride, middle)
        )
        stride *= 2
    return found
