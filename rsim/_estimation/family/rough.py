"""Rough means of a sample's responses, from a robust additive fit that needs no family."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from rsim._native.records import Rows
from rsim._typing import Codes, Floats
from rsim.families._comparison import weighted_quantile

# For each sweep of the terms, and then of the link: residuals are winsorised at this many times
# their median size, which is about 1.7 standard deviations.
TERM_LIMITS, LINK_LIMITS = [2.5] * 5, [2.5] * 2
# The numbers that enter, at most, and the rows that each of their coefficients needs.
MOST_NUMBERS, ROWS_PER_COEFFICIENT = 16, 12
# A number is held between the outer two of these quantiles, and may bend at the others.
KNOTS = np.array([0.005, 0.2, 0.5, 0.8, 0.995])
# The mean of a response with zeros is taken in groups of this many events, or in this many groups.
GROUP_EVENTS, MOST_GROUPS = 30, 16

Smoother = Callable[[Floats], Floats]


def rough_fit(rows: Rows, target: Floats, weights: Floats, is_log: bool = True) -> Floats:
    """The fitted values of `target`: curves and levels added up, and a curve of their sum.

    No logarithm is wild enough to wreck least squares, so there the first sweep is not winsorised,
    and reaches at once a group of rows that lies orders of magnitude from the rest.
    """
    codes = () if rows.codes is None else rows.codes.T
    smoothers = [_levels(column, weights) for column in codes]
    if rows.x.shape[1]:
        smoothers.insert(0, _curves(_strongest(rows.x, target), weights))
    events = rows.counts * (rows.y != 0)  # the zeros alone would give the residuals no size
    middle = weighted_quantile(target, weights)
    index = _backfit(target, middle, smoothers, events, [math.inf] * is_log + TERM_LIMITS)
    return _backfit(target, index, [_curves(index[:, None], weights)], events, LINK_LIMITS)


def rough_rates(rows: Rows, exposure: Floats, weights: Floats) -> Floats:
    """The means per exposure of a response with zeros, whose logarithm cannot be fitted."""
    rates, weights, events = rows.y / exposure, weights * exposure, rows.y > 0
    index = rough_fit(rows, np.log1p(2 * rates / np.median(rates[events])), weights)
    n_groups = min(max(int(events.sum()) // GROUP_EVENTS, 1), MOST_GROUPS)
    edges = np.unique(np.quantile(index[events], np.arange(1, n_groups) / n_groups))
    group, centres, logs = edges.searchsorted(index), [], []
    for k in np.unique(group[events]):
        own = group == k
        capped = np.minimum(rates[own], 4 * np.quantile(rates[own & events], 0.7))
        centres.append(np.average(index[own], None, weights[own]))
        logs.append(np.log(np.average(capped, None, weights[own])))
    slope = (logs[-1] - logs[0]) / (centres[-1] - centres[0]) if len(logs) > 1 else 0.0
    beyond = (slope * (index - index.clip(centres[0], centres[-1]))).clip(-3, 3)
    means: Floats = np.exp(np.interp(index, centres, logs) + beyond)
    return means


def _backfit(
    target: Floats,
    start: Floats | float,
    smoothers: list[Smoother],
    weights: Floats,
    limits: list[float],
) -> Floats:
    """Huber's iteration: each smoother in turn fits its own part plus the winsorised residuals."""
    residuals, parts = target - start, np.zeros((len(smoothers), len(target)))
    for multiple in limits:
        limit = multiple * (weighted_quantile(abs(residuals), weights) + 1e-300)
        for smoother, part in zip(smoothers, parts, strict=True):
            step = smoother(part + residuals.clip(-limit, limit)) - part
            part += step
            residuals -= step
    return target - residuals


def _levels(codes: Codes, weights: Floats) -> Smoother:
    """The shrunken mean of the other rows of each row's level, so none fits its own noise."""
    sizes, total = np.bincount(codes, weights), weights.sum()
    others, typical = sizes[codes] - weights, total / len(weights)
    unspent = max(1 - np.count_nonzero(sizes) / len(codes), 1e-3)

    def smoother(values: Floats) -> Floats:
        weighted = weights * values
        sums, squares = np.bincount(codes, weighted), weighted @ values
        within = max(squares - sums**2 @ (1 / (sizes + 1e-300)), 1e-6 * squares) / unspent
        shrinkage = typical * within / max(squares - within, 1e-3 * squares, 1e-300)
        effects: Floats = (sums[codes] - weighted) / (others + shrinkage + 0.05 * typical)
        return effects

    return smoother


def _curves(x: Floats, weights: Floats) -> Smoother:
    """Least squares on a broken line in each column, or a straight one if the rows are few."""
    knots = _quantiles(x)
    widths = np.where(knots[-1] > knots[0], knots[-1] - knots[0], np.inf)
    if len(x) < ROWS_PER_COEFFICIENT * (len(KNOTS) - 1) * x.shape[1]:
        knots = knots[[0, -1]]
    pieces = (x.T.clip(knots[:-1, :, None], knots[1:, :, None]) - knots[:-1, :, None]) / widths[
        :, None
    ]
    basis = np.vstack([np.ones(len(x)), *pieces])
    weighted = basis * (weights / weights.sum())
    inverse = np.linalg.inv(weighted @ basis.T + 1e-8 * np.eye(len(basis)))
    return lambda values: inverse @ (weighted @ values) @ basis


def _strongest(x: Floats, target: Floats) -> Floats:
    """As many of the columns as the rows can bear, by their quadrant correlation with `target`."""
    most = min(max(len(x) // ROWS_PER_COEFFICIENT, 1), MOST_NUMBERS)
    if x.shape[1] <= most:
        return x
    signs = np.sign(x - np.median(x, axis=0))
    signs -= signs.mean(axis=0)
    strength = abs(np.sign(target - np.median(target)) @ signs) / (signs.std(axis=0) + 1e-9)
    return x[:, np.argsort(-strength, kind="stable")[:most]]


def _quantiles(x: Floats) -> Floats:
    ranks = np.round(KNOTS * (len(x) - 1)).astype(int)
    knots: Floats = np.sort(x, axis=0)[ranks]
    return knots
