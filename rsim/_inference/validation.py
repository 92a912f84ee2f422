"""Observed against predicted totals in groups of rows, and how well the predictions rank them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsim._data.columns import Column, Labels, Level, as_labels
from rsim._inference.parameters import Parameters
from rsim._inference.rows import exposure_of, link_of, relative_variance
from rsim._typing import Floats, Mask
from rsim.families import LogNormal
from rsim.families._law import ErrorLaw

DECILES = 10
# A number with more distinct values than this is cut into deciles.
MOST_VALUES = 25
_FIRST_NUMBER = re.compile(r"(?<![\w)])-?(?:\d[\d,]*\.?\d*|inf\b)|\d+")
_COMPARISON = re.compile(r"^\W*(?:under|below|less than|up to|over|above|more than)?\W*$", re.I)
_BELOW = re.compile(r"\s*(?:[<≤]|under\b|below\b|less\b|up to\b)", re.IGNORECASE)


class Groups(NamedTuple):
    """Each row's group, as a place among the labels."""

    labels: Sequence[Level]
    codes: NDArray[np.integer[Any]]


class Scored(NamedTuple):
    """Rows with their predictions, in the units of the response."""

    observed: Floats
    predicted: Floats
    deviance: Floats  # as a GLM reports it, with the row's `precision` in it
    counts: Floats
    precision: Floats | None
    rate: Floats  # the prediction without its offset, by which the rows are ranked
    unit: Floats | float  # the exposure of one observation
    variance: Floats  # of one observation, up to a common factor

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        y: Floats,
        a: Floats,
        predicted: Floats,
        counts: Floats,
        precision: Floats | None,
        offset: Floats | None,
    ) -> Scored:
        """Score responses by their predictions. `a` has the offset in it, but not the loading."""
        loaded = link_of(parameters.family, predicted)
        # The log-normal law is centred on `a`, and not on the mean.
        is_loaded = parameters.settings.balance and not isinstance(parameters.family, LogNormal)
        deviance = _deviance(parameters, y, loaded if is_loaded else a, precision)
        with np.errstate(all="ignore"):
            variance = relative_variance(parameters, loaded, predicted)
            # Rounded, or taking the offset off again would part equal rates.
            rate = predicted if offset is None else (loaded - offset).round(10)
        unit = exposure_of(parameters.family, offset)
        return cls(y, predicted, deviance, counts, precision, rate, unit, variance)

    @property
    def weights(self) -> Floats:
        """A row that averages five claims counts five times in a total."""
        return self.counts if self.precision is None else self.counts * self.precision

    @property
    def exposure(self) -> Floats:
        return self.weights * self.unit


class Totals(NamedTuple):
    """A line for each group that has rows."""

    labels: list[Level]
    rows: Floats
    exposure: Floats
    observed: Floats
    predicted: Floats
    deviance: Floats  # the mean
    squares: Floats  # the variance of `observed`, by the group's own residuals ...
    expected: Floats  # ... and by the family, with the dispersion of all the rows
    is_amount: bool  # whether no response is negative

    @property
    def ratio(self) -> Floats:
        """Observed over predicted."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.observed / self.predicted

    def observed_bounds(self, level: float) -> Floats:
        """An interval for the expectation of each observed total, as two rows.

        An amount is taken as a count of claims of one size, which has Garwood's interval. That
        leans upwards as a total of skewed amounts does, and is not empty at a total of 0.
        """
        from scipy.special import gammaincinv, ndtri

        tail = (1 - level) / 2
        with np.errstate(all="ignore"):
            if not self.is_amount:
                reach = ndtri(tail) * np.sqrt(np.fmax(self.squares, self.expected))
                return np.array([self.observed + reach, self.observed - reach])
            own = self.squares / np.maximum(self.observed, self.predicted)
            size = np.fmax(np.fmax(own, self.expected / self.predicted), 1e-12 * self.observed)
            count = self.observed / size
            lower = np.where(count > 0, gammaincinv(count, tail), 0.0)
            return np.array([size * lower, size * gammaincinv(count + 1, 1 - tail)])


def add_by_group(scored: Scored, groups: Groups) -> Totals:
    """The totals of each group."""
    counts, weights = scored.counts, scored.weights

    def total(values: Floats) -> Floats:
        return np.bincount(groups.codes, values).astype(np.float64)

    with np.errstate(all="ignore"):
        observed, predicted = total(weights * scored.observed), total(weights * scored.predicted)
        precision = 1.0 if scored.precision is None else scored.precision
        each = weights * precision * (scored.observed - scored.predicted) ** 2
        squares, expected = total(each), total(weights * scored.variance)
        # No wild row widens the intervals of the other groups by more than all the rest do.
        rest = np.delete(each, each.argmax()).sum()
        expected *= (rest + min(each.max(), rest)) / expected.sum()
        rows, deviance = total(counts), total(counts * scored.deviance)
        sums = rows, total(scored.exposure), observed, predicted, deviance / rows, squares, expected
    present = np.flatnonzero(rows)
    labels, is_amount = [groups.labels[k] for k in present.tolist()], scored.observed.min() >= 0
    return Totals._make([labels, *(each[present] for each in sums), bool(is_amount)])


def gini(scored: Scored) -> float:
    """Twice the area between the diagonal and the share of the observed total, against the share
    of the exposure, as the predicted rate rises. NaN if a response is negative."""
    codes = np.unique(scored.rate, return_inverse=True)[1]
    with np.errstate(all="ignore"):
        exposure = np.bincount(codes, scored.exposure)
        observed = np.bincount(codes, scored.weights * scored.observed)
        area = exposure @ (np.cumsum(observed) - observed / 2) / observed.sum() / exposure.sum()
    return float(1 - 2 * area) if scored.observed.min() >= 0 else math.nan


def deviance_explained(parameters: Parameters, scored: Scored, offset: Floats | None) -> float:
    """The share by which the deviance is below that of the best constant with the offset."""
    from scipy.optimize import minimize_scalar

    shift = np.zeros(len(scored.counts)) if offset is None else offset

    def null_deviance(constant: float) -> float:
        deviance = _deviance(parameters, scored.observed, constant + shift, scored.precision)
        return float(scored.counts @ deviance)

    with np.errstate(all="ignore"):
        fitted = link_of(parameters.family, scored.predicted) - shift
        start = float(np.median(fitted))
        least = minimize_scalar(null_deviance, (start, start + (fitted.std() or 1.0))).fun
        share = 1 - scored.counts @ scored.deviance / least
    return float(share) if np.isfinite(share) else math.nan


def by_rate(scored: Scored) -> Groups:
    """Ten groups of equal exposure, from 1 for the lowest predicted rates."""
    return by_decile(scored.rate, scored.exposure)


def by_decile(values: Floats, counts: Floats, n_groups: int = DECILES) -> Groups:
    """Groups of equal weight, from 1 for the least values. Equal values are never parted."""
    distinct, codes = np.unique(values, return_inverse=True)
    weights = np.bincount(codes, counts, len(distinct))
    middles = (np.cumsum(weights) - weights / 2) / weights.sum()
    groups = np.minimum((n_groups * middles).astype(np.intp), n_groups - 1)
    return Groups(list(range(1, n_groups + 1)), groups[codes])


def by_column(
    column: Column, counts: Floats, spell: Callable[[float], str] | None = None
) -> Groups:
    """A group for each level or band in its natural order, and one for rows without a value.

    `spell` names a number that stands for something else, such as a date.
    """
    if not isinstance(column, Labels):
        known = ~np.isnan(column)
        is_many = len(np.unique(column[known])) > MOST_VALUES
        if is_many or spell:
            column = _banded(column, known, counts, is_many, spell or "{:.12g}".format)
    column = as_labels(column)
    levels = list(column.levels) if column.ordered else sorted(column.levels, key=natural_order)
    places = {level: k for k, level in enumerate(levels)}
    codes = column.spread([places[level] for level in column.levels], len(levels), np.intp)
    return Groups([*levels, "(missing)"], codes)


def natural_order(level: Level) -> tuple[str, float, bool, str]:
    """A key that puts "<18" before "18-25" and "100+", and "B2" before "B10"."""
    if not isinstance(level, str):
        return "", level, True, ""
    if (found := _FIRST_NUMBER.search(level)) is None:
        return level, math.inf, True, level
    words = _COMPARISON.sub("", level[: found.start()])
    return words, float(found[0].replace(",", "")), not _BELOW.match(level), level


def _banded(
    column: Floats, known: Mask, counts: Floats, is_many: bool, spell: Callable[[float], str]
) -> Labels:
    values, codes = column[known], np.full(len(column), -1)
    keys = by_decile(values, counts[known]).codes if is_many else values
    used, codes[known] = np.unique(keys, return_inverse=True)
    bands = (values[codes[known] == k] for k in range(len(used)))
    ends = [dict.fromkeys(map(spell, (band.min(), band.max()))) for band in bands]
    return Labels(codes, tuple(" to ".join(each) for each in ends), ordered=True)


def _deviance(parameters: Parameters, y: Floats, a: Floats, precision: Floats | None) -> Floats:
    law, target = parameters.law, parameters.family._target(y, None)
    if isinstance(law, ErrorLaw):
        return 2 * law.deviance(target - a, precision)
    return 2 * law.deviance(target, a, precision)
