"""The short local bases of which block terms are made, each with its prior."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsim._native import native
from rsim._native.block_records import DAY, WEEK, YEAR, Binned, BlockRows, BlockShape, Margin
from rsim._native.records import Rows
from rsim._typing import Floats

# The prior correlation of two coarse hats falls by a factor e over this share of the ranks.
COARSE_LENGTH = 0.7
# A factor with more levels than this is left uncentred, so that each level is solved for alone.
MOST_CENTRED = 8
# The share of its prior variance that centring leaves to a margin's mean.
LEFT_TO_MEAN = 1e-5
# The end knots of a coarse basis leave this share of the rows outside, where it is level.
TAIL = 0.005
# The greatest phase of each cycle; see `rsim_cycle`.
PERIODS = {YEAR: 366.0, WEEK: 6.0, DAY: 1.0}
# The prior variance of a cycle's harmonics falls as their order to this power.
HARMONIC_DECAY = 3.0


@dataclass(frozen=True, eq=False)
class Basis:
    """A margin, and the places of some rows along it. Its coefficients are independent a priori."""

    margin: Margin
    rows: Rows

    @cached_property
    def places(self) -> Floats:
        return native.locate(self.rows, self.margin)

    @property
    def has_hats(self) -> bool:
        return self.margin.knots is not None

    @property
    def has_many_levels(self) -> bool:
        """Whether it is a factor that is left uncentred."""
        return not self.has_hats and self.covariance is None

    @property
    def is_along_number(self) -> bool:
        """Whether its hats lie along the number itself, and not around a cycle."""
        return self.has_hats and not self.margin.cycle

    @property
    def covariance(self) -> Floats | None:
        """The prior covariance of the coefficients, or None for the identity."""
        return None

    @property
    def precision(self) -> Floats | None:
        """The inverse of the prior covariance, or None for the identity. Row j has its entries from
        the diagonal on, as far as the band reaches."""
        return None

    @cached_property
    def binned(self) -> Binned:
        return Binned(self.margin.size, (self.places + 0.5).astype(np.int32), self.covariance)

    @cached_property
    def shares(self) -> Floats:
        """The mean of each basis function over the rows. Levels count by their precision too, or
        a pair could not move a noisy level without moving the precise ones."""
        weights = self.rows.case_weight
        if not self.has_hats and self.rows.precision is not None:
            weights = weights * self.rows.precision
        rows = BlockRows(None, self.places, BlockShape(1, self.margin.size, self.has_hats))
        shares: Floats = native.block_scores(rows, weights) / weights.sum()
        return shares


@dataclass(frozen=True, eq=False)
class Centred(Basis):
    """A basis whose functions have a mean of 0 over the rows. A pair of such margins holds only
    what the columns' own terms cannot."""

    correlation: Floats  # before centring, and without the place of unseen levels

    @cached_property
    def covariance(self) -> Floats:
        size = len(self.correlation)
        centring = np.eye(size) - self.shares[:size]
        centred = centring @ self.correlation @ centring.T
        covariance = np.eye(self.margin.size)
        covariance[:size, :size] = centred / (self.shares[:size] @ centred.diagonal() + 1e-3)
        covariance[:size, :size] += LEFT_TO_MEAN * (1 + 1e-2 * np.eye(size))
        return covariance

    @cached_property
    def precision(self) -> Floats:
        return by_diagonals(np.asarray(np.linalg.inv(self.covariance)), self.margin.size)


@dataclass(frozen=True, eq=False)
class Markov(Basis):
    """Many hats, each correlated with the next. Their precision is tridiagonal."""

    neighbours: Floats  # those correlations

    @cached_property
    def precision(self) -> Floats:
        odds = np.append(self.neighbours**2 / (1 - self.neighbours**2), 0.0)
        return np.column_stack([1 + odds + np.roll(odds, 1), -np.sqrt(odds * (1 + odds))])


def by_diagonals(matrix: Floats, width: int) -> Floats:
    """A symmetric matrix as `Basis.precision` holds one. What lies beyond a row's end is idle."""
    return np.append(matrix, np.zeros(len(matrix))).reshape(len(matrix), -1)[:, :width].copy()


def in_full(diagonals: Floats) -> Floats:
    """The inverse of `by_diagonals`."""
    size, width = diagonals.shape
    sheared = np.zeros((size, size + 1))
    sheared[:, :width] = diagonals
    upper = np.triu(sheared.ravel()[: size * size].reshape(size, size))
    return upper + np.triu(upper, 1).T


def levels(rows: Rows, column: int, n_levels: int, *, centred: bool = False) -> Basis:
    """A factor's levels. `centred` is for a pair."""
    margin = Margin(column, n_levels + 1)
    if centred and n_levels <= MOST_CENTRED:
        return Centred(margin, rows, np.eye(n_levels))
    return Basis(margin, rows)


class Ranks:
    """The distinct values of a number, and the share of the rows below each."""

    def __init__(self, values: Floats, weights: Floats) -> None:
        if weights.min(initial=1.0) == weights.max(initial=1.0):
            rising, below = np.sort(values), np.arange(len(values) + 1.0)
        else:
            order = values.argsort()
            rising, below = values[order], np.append(0.0, weights[order].cumsum())
        starts = np.flatnonzero(np.diff(rising, prepend=-np.inf) > 0)
        edges = below[np.append(starts, len(rising))] / (below[-1] or 1.0)
        self.values, self._ends, self._middles = (
            rising[starts],
            edges[1:],
            (edges[1:] + edges[:-1]) / 2,
        )

    def knots(self, count: int, tail: float = 0.0) -> tuple[Floats, Floats]:
        """At most `count` of the values, evenly spread in rank; and their ranks. Ranks count
        distinct values as well as rows, or a value that most rows share would take most knots."""
        n_values = len(self.values)
        ranks = (self._middles + np.linspace(0, 1, n_values)) / 2
        if n_values <= count:
            return self.values, ranks
        ends = np.minimum(self._ends.searchsorted([tail, 1 - tail]), n_values - 1)
        ends = ends if ends[1] - ends[0] >= count else np.array([0, n_values - 1])
        wanted = np.linspace(ranks[ends[0]], ranks[ends[1]], count)
        chosen = np.unique(np.interp(wanted, ranks, np.arange(n_values)).round().astype(np.intp))
        return self.values[chosen], ranks[chosen]


def coarse_hats(rows: Rows, column: int, flag: int, ranks: Ranks, count: int) -> Centred:
    """A few hats on a number with at least two values, and one more if it has a `flag`."""
    knots, along = ranks.knots(count, TAIL)
    margin = Margin(column, len(knots) + (flag >= 0), knots, flag)
    correlation = np.eye(margin.size)
    correlation[: len(knots), : len(knots)] = np.exp(-abs(along - along[:, None]) / COARSE_LENGTH)
    return Centred(margin, rows, correlation)


def fine_hats(
    rows: Rows, column: int, flag: int, ranks: Ranks, count: int, length: float
) -> Markov:
    """Hats for steps, spikes and single values. An idle one at each end takes the term back to 0,
    since such detail says nothing of what lies beyond the rows. For `length`, see above."""
    inner, along = ranks.knots(count)
    reach = length * (inner[-1] - inner[0]) + 4 * np.spacing(abs(inner).max())
    knots = np.concatenate([inner[:1] - reach, inner, inner[-1:] + reach])
    neighbours = np.concatenate(
        [[0.0], np.exp(-np.diff(along) / length), [0.0] * (1 + (flag >= 0))]
    )
    return Markov(Margin(column, len(neighbours) + 1, knots, flag), rows, neighbours)


def cyclic_hats(rows: Rows, column: int, flag: int, cycle: int, n_cells: int) -> Centred:
    """Hats around a cycle of a time, whose two ends agree. The week has one for each day."""
    knots = np.arange(7.0) if cycle == WEEK else np.linspace(0, PERIODS[cycle], n_cells + 1)
    margin = Margin(column, len(knots) + (flag >= 0), knots, flag, cycle)
    correlation = np.eye(margin.size)
    if cycle != WEEK:
        orders = np.arange(1, n_cells // 2 + 1)
        angles = 2 * np.pi / PERIODS[cycle] * (knots - knots[:, None])
        variances = orders**-HARMONIC_DECAY
        correlation[: len(knots), : len(knots)] = np.cos(angles[..., None] * orders) @ variances
    return Centred(margin, rows, correlation)


def days_of_year(rows: Rows, column: int, flag: int) -> Markov:
    """A hat for each day of the calendar, for holidays."""
    margin = Margin(column, 366 + (flag >= 0), np.arange(366.0), flag, YEAR)
    return Markov(margin, rows, np.append(np.full(365, 0.5), [0.0] * (flag >= 0)))
