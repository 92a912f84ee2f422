"""Observed against predicted totals, in groups of rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsim._data.columns import Column, Labels, as_labels, sorted_levels
from rsim._inference.parameters import Parameters
from rsim._typing import Floats, Mask
from rsim.families import Binomial, LogNormal
from rsim.families._law import ErrorLaw

DECILES = 10
# A number with more distinct values than this is cut into deciles.
MOST_VALUES = 25


class Groups(NamedTuple):
    """Each row's group, as a place among the labels."""

    labels: Sequence[str | int | float]
    codes: NDArray[np.integer[Any]]


class Scored(NamedTuple):
    """Rows with their predictions, in the units of the response."""

    observed: Floats
    predicted: Floats
    deviance: Floats  # as a GLM reports it, with the row's `precision` in it
    counts: Floats
    precision: Floats | None

    @property
    def weights(self) -> Floats:
        """A row that averages five claims counts five times in a total."""
        return self.counts if self.precision is None else self.counts * self.precision


class Totals(NamedTuple):
    """A line for each group that has rows."""

    labels: list[str | int | float]
    rows: Floats
    weight: Floats
    observed: Floats
    predicted: Floats
    deviance: Floats  # the mean

    @property
    def ratio(self) -> Floats:
        """Observed over predicted."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.observed / self.predicted


def deviance_of(
    parameters: Parameters, y: Floats, a: Floats, predicted: Floats, precision: Floats | None
) -> Floats:
    """Each row's, from its prediction. The log-normal law is not centred on that, but on `a`."""
    family, law = parameters.family, parameters.law
    if parameters.settings.balance and not isinstance(family, LogNormal):
        is_logged = family._logged or not isinstance(law, ErrorLaw)
        a = np.log(np.maximum(predicted, 1e-300)) if is_logged else predicted
        if isinstance(family, Binomial):
            a -= np.log1p(-np.minimum(predicted, 1 - 1e-16))
    target = family._target(y, None)
    if isinstance(law, ErrorLaw):
        return 2 * law.deviance(target - a, precision)
    return 2 * law.deviance(target, a, precision)


def by_decile(values: Floats, counts: Floats, n_groups: int = DECILES) -> Groups:
    """Groups of equal weight, from 1 for the least values. Equal values are never parted."""
    distinct, codes = np.unique(values, return_inverse=True)
    weights = np.bincount(codes, counts, len(distinct))
    middles = (np.cumsum(weights) - weights / 2) / weights.sum()
    groups = np.minimum((n_groups * middles).astype(np.intp), n_groups - 1)
    return Groups(list(range(1, n_groups + 1)), groups[codes])


def by_column(column: Column, counts: Floats, order: tuple[str, ...] = ()) -> Groups:
    """A group for each level, those in `order` first, and one for any rows without a value."""
    if not isinstance(column, Labels) and not order:
        known = ~np.isnan(column)
        if len(np.unique(column[known])) > MOST_VALUES:
            column = _banded(column, known, counts)
            order = tuple(map(str, column.levels))
    column = as_labels(column)
    rank = {level: k for k, level in enumerate(order)}
    levels = sorted(sorted_levels(column.levels), key=lambda x: rank.get(str(x), len(rank)))
    places = {level: k for k, level in enumerate(levels)}
    codes = column.spread([places[level] for level in column.levels], len(levels), np.intp)
    return Groups([*levels, "(missing)"], codes)


def add_by_group(scored: Scored, groups: Groups) -> Totals:
    """The totals."""
    counts, weights = scored.counts, scored.weights
    with np.errstate(over="ignore"):
        amounts = weights * scored.observed, weights * scored.predicted, counts * scored.deviance
    sums = np.array([np.bincount(groups.codes, each) for each in (counts, weights, *amounts)])
    present = np.flatnonzero(sums[0])
    rows, weight, observed, predicted, deviance = sums[:, present]
    labels = [groups.labels[k] for k in present.tolist()]
    return Totals(labels, rows, weight, observed, predicted, deviance / rows)


def _banded(column: Floats, known: Mask, counts: Floats) -> Labels:
    values, codes = column[known], np.full(len(column), -1)
    used, codes[known] = np.unique(by_decile(values, counts[known]).codes, return_inverse=True)
    bands = (values[codes[known] == k] for k in range(len(used)))
    ends = [dict.fromkeys(f"{end:.12g}" for end in (band.min(), band.max())) for band in bands]
    return Labels(codes=codes, levels=tuple(" to ".join(each) for each in ends))
