"""Which family fits a response best, given rough means. It serves `family="auto"` and the advice.

Each family is scored by the log-likelihood of a mixture: its own law, with the level and the
dispersion that suit it best, and a wide law of outliers that is the same for all. So a wild row
costs every family the same, and cannot choose between them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from rsim._data.response import outside
from rsim._typing import Floats
from rsim.families._counting import count_deviance, log_saturated
from rsim.families._families import as_family

# The mixture starts with the first share of outliers, and stays between the other two.
FIRST_SHARE, LEAST_SHARE, MOST_SHARE = 0.05, 1e-3, 0.2
# Outliers are likeliest at this many times the residuals' scale, with the tails of a Cauchy law.
OUTLIER_WIDTH = 4.0
EM_STEPS = 4
# The median absolute value of a standard normal variable.
NORMAL_MAD = 0.6745
# Of positive responses with normal errors, at most the first share lie within one deviation of 0,
# or above this multiple of their median.
EXTREME_SHARE, VAST = 0.03, 2000.0


class Responses(NamedTuple):
    """Responses, with their means up to a common factor or shift."""

    y: Floats
    mean: Floats
    precision: Floats
    weights: Floats  # the observations that each row stands for


# From the responses and the weight of each as a sound row, the log of each one's density.
Density = Callable[[Responses, Floats], Floats]


def weighted_quantile(values: Floats, weights: Floats, p: float = 0.5) -> float:
    """The least value that has this share of the weight at or below it."""
    order = values.argsort()
    reached = weights[order].cumsum()
    return float(values[order[reached.searchsorted(p * reached[-1])]])


def compare(names: Iterable[str], rows: Responses, robust: bool = True) -> dict[str, Floats]:
    """Each row's log-likelihood under each of these families."""
    with np.errstate(all="ignore"):
        wild, is_near = _outlier_density(rows) if robust else (None, np.ones(len(rows.y)))
        return {name: _likelihood(name, rows, wild, is_near) for name in names}


def needs_logarithm(rows: Responses) -> bool:
    """Whether the responses are positive amounts that errors of one size cannot describe.

    However well they suit the bulk, they would take some below 0, or mean nothing for the largest.
    """
    y, weights = rows.y, rows.weights
    if y.min() <= 0:
        return False
    residuals = y - rows.mean
    residuals -= weighted_quantile(residuals, weights)
    scale = weighted_quantile(abs(residuals), weights) / NORMAL_MAD
    are_extreme = (y < scale) | (y > VAST * weighted_quantile(y, weights))
    return bool(weights @ are_extreme > EXTREME_SHARE * weights.sum())


def _outlier_density(rows: Responses) -> tuple[Floats, Floats]:
    """The outliers' density at each response, and 1 for the rows that are surely not among them."""
    y, mean, precision, weights = rows
    if mean.min() <= 0:
        residuals, slope = y - mean, np.ones(1)
    else:
        shift = 0.0 if y.all() else 1 / precision  # one event
        residuals, slope = np.log((abs(y) + shift) / (mean + shift)), 1 / (abs(y) + shift)
    if y.all():
        residuals -= weighted_quantile(residuals, weights)
    scale = weighted_quantile(abs(residuals), weights * (y != 0)) / NORMAL_MAD + 1e-50
    width = OUTLIER_WIDTH * scale
    squares = np.minimum((residuals / width) ** 2, 1e100)
    density = slope * (0.1 + squares) / (0.55 * math.pi * width * (1 + squares) ** 2)
    return density + 1e-300, np.where(abs(residuals) <= 2.5 * scale, 1.0, 0.0)


def _likelihood(name: str, rows: Responses, wild: Floats | None, is_sound: Floats) -> Floats:
    """The log-likelihoods after a few steps of EM, or with no outliers if `wild` is None."""
    is_possible = ~outside(rows.y, as_family(name)._support)
    if not is_possible.all():
        rows, is_sound = rows._replace(y=np.where(is_possible, rows.y, 1.0)), is_sound * is_possible
    share = FIRST_SHARE
    for _ in range(EM_STEPS):
        logs = np.fmax(_DENSITIES[name](rows, rows.weights * is_sound), -700)
        if wild is None:
            return np.where(is_possible, logs, -700)
        sound = (1 - share) * is_possible * np.exp(logs)
        total = sound + share * wild
        is_sound = sound / total
        share = min(max(1 - _average(is_sound, rows.weights), LEAST_SHARE), MOST_SHARE)
    return np.asarray(np.log(total))


def _average(values: Floats, weights: Floats) -> float:
    return float(np.minimum(values, 1e200) @ weights / weights.sum())


def _normal(residuals: Floats, precision: Floats, weights: Floats) -> Floats:
    squares = precision * (residuals - _average(residuals, weights * precision)) ** 2
    variance = _average(squares, weights) + 1e-200
    return -(squares / variance + np.log(2 * math.pi * variance / precision)) / 2


def _log_gamma(residuals: Floats, precision: Floats, weights: Floats) -> Floats:
    ratios = np.exp(np.minimum(residuals, 300))
    level = _average(ratios, weights * precision) + 1e-300
    deviance = precision * (ratios / level - 1 - residuals + math.log(level))
    # Thom's estimate of the shape, which is close to the likelihood's.
    mean, spread = max(_average(deviance, weights), 1e-14), _average(1 / precision, weights)
    gamma = (1 + math.sqrt(1 + 4 * mean * spread / 3)) / (4 * mean)
    shape = gamma * (precision if np.ptp(precision) else precision[:1])
    return np.log(shape) + log_saturated(shape, None) - gamma * deviance


def _added(law: Callable[[Floats, Floats, Floats], Floats]) -> Density:
    """The density of a response whose error has this law."""
    return lambda rows, weights: law(rows.y - rows.mean, rows.precision, weights)


def _multiplied(law: Callable[[Floats, Floats, Floats], Floats]) -> Density:
    """The density of a response whose logarithm's error has this law."""

    def density(rows: Responses, weights: Floats) -> Floats:
        return law(np.log(rows.y / rows.mean), rows.precision, weights) - np.log(rows.y)

    return density


def _counted(is_mixed: bool) -> Density:
    """The density of a Poisson rate, or of a negative binomial one with its shape by moments."""

    def density(rows: Responses, weights: Floats) -> Floats:
        count, mean = rows.y * rows.precision, rows.mean * rows.precision
        mean = mean * (_average(count, weights) / _average(mean, weights) + 1e-100)
        size = None
        if is_mixed:
            excess = _average(((count - mean) ** 2 - count) / mean, weights)
            size = rows.precision / max(excess / _average(mean / rows.precision, weights), 1e-9)
        chance = log_saturated(count, size) - count_deviance(count, mean, size)
        return chance + np.log(rows.precision)

    return density


_DENSITIES: dict[str, Density] = {
    "gaussian": _added(_normal),
    "loggamma": _added(_log_gamma),
    "lognormal": _multiplied(_normal),
    "gamma": _multiplied(_log_gamma),
    "poisson": _counted(False),
    "negbinomial": _counted(True),
}
