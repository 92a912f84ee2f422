"""Which rows are unusual in their covariates: far out, or in a tight clump of their own.

That only makes them suspects. Whether they are set aside is for `hearing` to decide.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsim._estimation.sample import evenly
from rsim._native import native
from rsim._native.records import Rows
from rsim._typing import Floats, Ints, Mask

# The rows from which the covariates' centre and scatter are found, and those searched for a clump.
SCATTER_ROWS, SCATTER_ROWS_PER_COLUMN, CLUMP_ROWS = 800, 20, 96
# The normal score of 0.9999: only gross outliers are far.
FAR_SCORE = 3.72
# In a column that is not continuous, a value is far at this many typical steps from the usual one.
FAR_STEPS = 15
# Added to the correlations' diagonal, so that columns which nearly determine one another do not
# make every departure from their line look far.
SLACK = 0.02
# A clump holds this share of the rows within a ball whose squared radius is this share of the one
# that would hold as many at the centre of a normal cloud.
CLUMP_SHARE, TIGHT = 0.11, 0.4
QUARTILE = 0.6745


class Ellipsoid(NamedTuple):
    """The points with ``|root'(x - centre)| ≤ 1``."""

    centre: Floats
    root: Floats

    def distance(self, x: Floats) -> Floats:
        """Squared."""
        return native.distances(x, self.centre, self.root)


class Skews(NamedTuple):
    """Columns whose long tail is drawn in by a logarithm, as in Tukey's g transformation."""

    columns: Ints
    medians: Floats
    rates: Floats  # g over the column's scale; negative for a long left tail

    def drawn_in(self, x: Floats) -> Floats:
        if len(self.columns) == 0:
            return x
        x = x.copy()
        with np.errstate(over="ignore"):
            away = (x[:, self.columns] - self.medians) * self.rates
        x[:, self.columns] = (
            self.medians + np.where(away > 0, np.log1p(abs(away)), away) / self.rates
        )
        return x


@dataclass(frozen=True, eq=False)
class Leverage:
    """Where the bulk of the covariates lies."""

    skews: Skews
    bulk: Ellipsoid
    clump: Ellipsoid | None

    def distance(self, rows: Rows) -> Floats:
        """Squared, and such that a row is far above 1."""
        return self.bulk.distance(self.skews.drawn_in(rows.x))

    def suspects(self, rows: Rows) -> tuple[Mask, Mask]:
        """The rows that are far, and those in the clump."""
        far = self.distance(rows) > 1
        if self.clump is None:
            return far, np.zeros(len(far), bool)
        clumped = self.clump.distance(rows.x) <= 1
        return far & ~clumped, clumped


def find_leverage(sample: Rows) -> Leverage | None:
    """None if there is nothing to go by.

    The continuous numbers are measured together. The rare values of a mostly constant column are
    not outliers, so such a column counts only for a value far beyond those.
    """
    if (p := sample.x.shape[1]) == 0:
        return None
    x = evenly(sample, max(SCATTER_ROWS, SCATTER_ROWS_PER_COLUMN * p), True).x
    _, low, centre, high, _ = quantiles = _quantiles(x)
    is_continuous = (low < centre) & (centre < high)
    columns, unit = is_continuous.nonzero()[0], (high - low) / (2 * QUARTILE)
    jointly = 0 < len(columns) <= (len(x) - 8) / 4

    def standardised(x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return ((x - centre).take(columns, axis=1) / unit[columns]).clip(-1e6, 1e6)

    def widened(found: Ellipsoid) -> Ellipsoid:
        middle, root = centre.copy(), np.zeros((p, p))
        middle[columns] += unit[columns] * found.centre
        root[columns[:, None], columns] = found.root / unit[columns, None]
        return Ellipsoid(middle, root)

    clump = _find_clump(standardised(x)) if jointly and len(columns) > 1 else None
    if clump is not None:
        clump = widened(clump)
        quantiles = _quantiles(x := x[clump.distance(x) > 1])
        centre = np.where(is_continuous, quantiles[2], centre)
    skews = _find_skews(quantiles, len(x))
    if jointly:
        bulk = widened(_concentrate(standardised(skews.drawn_in(x))))
    else:
        bulk = Ellipsoid(centre, np.zeros((p, p)))
    for j in range(p) if not jointly else (~is_continuous).nonzero()[0]:
        with np.errstate(over="ignore"):
            steps = np.abs(sample.x[:, j] - centre[j])
        if len(steps := steps[steps > 0]):
            step = max(np.partition(steps, len(steps) // 2)[len(steps) // 2], 1e-290)
            bulk.root[j, j] = 1 / FAR_STEPS / step / (1 if jointly else math.sqrt(1 + p / 10))
    return Leverage(skews, bulk, clump)


def _quantiles(x: Floats) -> Floats:
    """Each column's at 5%, 25%, 50%, 75% and 95%."""
    n, columns = len(x), x.T.copy()
    columns.sort()
    return columns.T[[n // 20, n // 4, n // 2, n - 1 - n // 4, n - 1 - n // 20]]


def _find_skews(quantiles: Floats, n_rows: int) -> Skews:
    """From the ratio of the two half-spreads, where that is beyond its own sampling error. The
    short tail must be cut short too, which a cluster of outliers on the long side does not do."""
    left, below, above, right = quantiles[1:] - quantiles[:-1]
    limit = math.exp(6 / math.sqrt(n_rows))
    is_skewed = (above / limit > below) & (below > left) | (below / limit > above) & (above > right)
    columns = (is_skewed & (above > 0) & (below > 0)).nonzero()[0]
    if len(columns) == 0:
        return Skews(columns, left[:0], left[:0])
    ratio = (above[columns] / below[columns]).clip(0.2, 5.0)
    rates = np.where(ratio > 1, (ratio - 1) / above[columns], (1 - 1 / ratio) / below[columns])
    return Skews(columns, quantiles[2, columns], rates)


def _concentrate(z: Floats) -> Ellipsoid:
    """The concentration steps of the minimum covariance determinant, started from the rows nearest
    the coordinate-wise median."""
    n, q = z.shape
    distance, median = (z * z).sum(axis=1), _chi_square(q, 0.0)
    for widening in (1.0, _chi_square(q, 2.5) / median):  # the nearest half, then all that fit it
        limit = widening * np.partition(distance, n // 2)[n // 2]
        found = _scatter(z.compress(distance <= limit, axis=0), SLACK)
        distance = found.distance(z)
    far = max(np.partition(distance, n // 2)[n // 2], 1e-3) * _chi_square(q, FAR_SCORE) / median
    far *= 1 + (10 + 2 * q) / (n - q)  # a small sample's scatter is itself uncertain
    return Ellipsoid(found.centre, found.root / math.sqrt(far))


def _find_clump(z: Floats) -> Ellipsoid | None:
    """A tight group of under half the rows, off the centre of the others. Such a group draws robust
    distances to itself, so it has to be found first."""
    n, q = z.shape
    few = z[:: -(-n // CLUMP_ROWS)].clip(-30, 30)
    cloud, count = _scatter(few, SLACK), max(round(CLUMP_SHARE * len(few)), 5)
    white = (few - cloud.centre) @ cloud.root
    lengths = (white * white).sum(axis=1)
    between = lengths[:, None] + lengths - 2 * white @ white.T
    radii = np.partition(between, count)[:, count]
    densest = radii.argmin()
    if radii[densest] > TIGHT * _chi_square(q, -1.2) or lengths[densest] < 0.7:
        return None
    found = _scatter(few[between[densest] <= radii[densest]], 0.0)
    found = Ellipsoid(found.centre, cloud.root * math.sqrt(q / (radii[densest] + 1e-4)))
    limit = _chi_square(q, FAR_SCORE)
    for share in (0.5, 0.7, 1.0, 1.0):
        inside = found.distance(z) <= share * limit
        if not q + 2 < np.count_nonzero(inside) < 0.45 * n:
            return None
        found = _scatter(z[inside], 1e-3)
    others = _scatter(z[~inside].clip(-30, 30), SLACK)
    if others.distance(found.centre[None])[0] < _chi_square(q, 0.5):
        return None
    return Ellipsoid(found.centre, found.root / math.sqrt(1.2 * limit))


def _scatter(z: Floats, slack: float) -> Ellipsoid:
    """The rows' mean, and the root that whitens them."""
    mean = z.sum(axis=0) / len(z)
    z = z - mean
    covariance = z.T @ z / len(z)
    covariance.reshape(-1)[:: len(mean) + 1] += slack + 1e-9 * (1 + covariance.trace())
    return Ellipsoid(mean, np.linalg.inv(np.linalg.cholesky(covariance)).T.copy())


def _chi_square(df: int, score: float) -> float:
    """Wilson and Hilferty's χ² quantile at a normal score. SciPy's would cost a fit its import."""
    return float(df * (1 - 2 / (9 * df) + score * math.sqrt(2 / (9 * df))) ** 3)
