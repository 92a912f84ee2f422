"""Which rows are unusual in their covariates: far out, or in a tight clump of their own.

That only makes them leverage candidates. The readmission test decides whether they are trimmed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsim._estimation.sampling.sample import effective_size, evenly
from rsim._native import native
from rsim._native.records import Rows
from rsim._typing import Floats, Ints, Mask

# The rows from which the covariates' centre and scatter are found.
SCATTER_ROWS, SCATTER_ROWS_PER_COLUMN = 500, 25
# The normal score of 0.9999: only gross outliers are far.
FAR_SCORE = 3.72
# In a column that is not continuous, a value is far at this many typical steps from the usual one.
FAR_STEPS = 15
# Added to the correlations' diagonal, so that columns which nearly determine one another do not
# make every departure from their line look far.
SLACK = 0.02
# A clump holds this share of the rows within a ball whose squared radius is this share of the one
# that would hold as many at the centre of a normal cloud ...
CLUMP_SHARE, CLUMP_SCORE, TIGHT, FEWEST_CLUMPED = 0.11, -1.2, 0.55, 18
# ... and lies at least this squared distance off that centre. So many rows are tried as its middle.
OFF_CENTRE, CLUMP_TRIES = 0.6, 48
# The cloud thins outwards, so from this squared distance on, the ball may be twice that.
THINNING = 2.5
# A clump grows by the rows within this normal score. With more, it would creep into the cloud.
GROWTH_SCORE = 2.3
# A larger share of the rows is a population, and not a clump.
MOST_CLUMPED = 0.45
# Beyond this many robust standard deviations, a value would only blur the cloud.
CLOUD_REACH = 30.0
# The ratio of a column's two half-spreads is taken to be no more than this.
MOST_SKEW = 5.0
# A normal column's interquartile range.
QUARTILES = 1.349


class Ellipsoid(NamedTuple):
    """The points with ``|root'(x - centre)| ≤ 1``."""

    centre: Floats
    root: Floats

    def distance(self, x: Floats) -> Floats:
        """Squared distances from the centre."""
        return native.distances(x, self.centre, self.root)


class Skews(NamedTuple):
    """Columns whose long tail is symmetrised by a logarithm, as in Tukey's g transformation."""

    columns: Ints
    medians: Floats
    rates: Floats  # g over the column's scale; negative for a long left tail

    def symmetrised(self, x: Floats) -> Floats:
        if len(self.columns) == 0:
            return x
        x = x.copy()
        with np.errstate(over="ignore"):
            away = (x[:, self.columns] - self.medians) * self.rates
        away = np.where(away > 0, np.log1p(abs(away)), away)
        x[:, self.columns] = self.medians + away / self.rates
        return x


@dataclass(frozen=True, eq=False)
class Leverage:
    """Where the bulk of the covariates lies."""

    skews: Skews
    bulk: Ellipsoid
    clump: Ellipsoid | None

    def distance(self, rows: Rows) -> Floats:
        """Squared robust distances, scaled so that a row is far above 1."""
        return self.bulk.distance(self.skews.symmetrised(rows.x))

    def candidates(self, rows: Rows) -> tuple[Mask, Mask]:
        """The rows that are far, and those in the clump."""
        far = self.distance(rows) > 1
        if self.clump is None:
            return far, np.zeros(len(far), bool)
        clumped = self.clump.distance(rows.x) <= 1
        return far & ~clumped, clumped


def find_leverage(sample: Rows, filled: Sequence[int] = ()) -> Leverage:
    """The continuous numbers are measured together. The rare values of a mostly constant column are
    not outliers, so such a column counts only for a value far beyond those. Nor are the
    values that `filled` some columns' gaps, so those columns count alike."""
    p = sample.x.shape[1]
    size = min(max(SCATTER_ROWS, SCATTER_ROWS_PER_COLUMN * p), effective_size(sample.counts))
    x = evenly(sample._replace(tau=None), round(size)).x
    _, low, centre, high, _ = quantiles = _quantiles(x)
    is_continuous = (low < centre) & (centre < high)
    is_continuous[list(filled)] = False
    columns = is_continuous.nonzero()[0]
    jointly, units = 0 < len(columns) <= (len(x) - 8) / 4, (high - low)[columns] / QUARTILES

    def standardised(x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return _within((x - centre).take(columns, axis=1) / units, 1e6)

    def in_units(found: Ellipsoid) -> Ellipsoid:
        middle, root = centre.copy(), np.zeros((p, p))
        middle[columns] += units * found.centre
        root[columns[:, None], columns] = found.root / units[:, None]
        return Ellipsoid(middle, root)

    z = standardised(x)
    if (clump := _find_clump(z) if jointly and len(columns) > 1 else None) is not None:
        clump = in_units(clump)
        quantiles = _quantiles(x := x[clump.distance(x) > 1])
        centre = np.where(is_continuous, quantiles[2], centre)
    skews = _find_skews(quantiles, len(x))
    if clump is not None or len(skews.columns):
        z = standardised(skews.symmetrised(x))
    bulk = in_units(_concentrate(z)) if jointly else Ellipsoid(centre, np.zeros((p, p)))
    for j in (~is_continuous).nonzero()[0] if jointly else range(p):
        reach = FAR_STEPS * _typical_step(sample.x[:, j], centre[j])
        bulk.root[j, j] = 1 / reach / (1 if jointly else math.sqrt(1 + p / 10))
    return Leverage(skews, bulk, clump)


def _typical_step(column: Floats, usual: float) -> float:
    """The median distance from the usual value, among the rows that differ from it."""
    with np.errstate(over="ignore"):
        steps = np.abs(column[column != usual] - usual)
    return max(float(_middle(steps)), 1e-290) if len(steps) else math.inf


def _quantiles(x: Floats) -> Floats:
    """Each column's quantiles at 5%, 25%, 50%, 75% and 95%."""
    n, columns = len(x), x.T.copy()
    columns.sort()
    return columns.T[[n // 20, n // 4, n // 2, n - 1 - n // 4, n - 1 - n // 20]]


def _find_skews(quantiles: Floats, n_rows: int) -> Skews:
    """From the ratio of the two half-spreads, where that is beyond its own sampling error. The
    short tail must be cut short too, which a cluster of outliers on the long side does not do."""
    limit, rates = math.exp(6 / math.sqrt(n_rows)), {}
    for j, (left, below, above, right) in enumerate((quantiles[1:] - quantiles[:-1]).T.tolist()):
        if above / limit > below > left:
            rates[j] = (min(above / below, MOST_SKEW) - 1) / above
        elif below / limit > above > right:
            rates[j] = (1 - min(below / above, MOST_SKEW)) / below
    columns = np.array(list(rates), np.intp)
    return Skews(columns, quantiles[2].take(columns), np.array(list(rates.values())))


def _concentrate(z: Floats) -> Ellipsoid:
    """The concentration steps of the minimum covariance determinant, started from the rows nearest
    the coordinate-wise median."""
    n, q = z.shape
    distance, median = np.einsum("ij,ij->i", z, z), _chi_square(q, 0.0)
    for widening in (1.0, _chi_square(q, 2.5) / median):  # the nearest half, then all that fit it
        centre, root = native.concentrate(z, distance, widening * _middle(distance), SLACK)
    far = max(_middle(distance), 1e-3) * _chi_square(q, FAR_SCORE) / median
    far *= 1 + (10 + 2 * q) / (n - q)  # a small sample's scatter is itself uncertain
    return Ellipsoid(centre, root / math.sqrt(far))


def _find_clump(z: Floats) -> Ellipsoid | None:
    """A tight group of under half the rows, off the centre of the others. Such a group draws robust
    distances to itself, so it has to be found first."""
    (n, q), z, lengths = z.shape, _within(z, CLOUD_REACH), np.zeros(len(z))
    cloud = Ellipsoid(*native.concentrate(z, lengths, 0.0, SLACK))
    white, step = (z - cloud.centre) @ cloud.root, -(-n // CLUMP_TRIES)
    tried = lengths[::step, None]
    radius = TIGHT * _chi_square(q, CLUMP_SCORE) * (1 + np.minimum(tried / THINNING, 1))
    closeness = (2 * white[::step]) @ white.T
    closeness -= lengths
    is_near = closeness > tried - radius
    counts = is_near.sum(axis=1) * (tried[:, 0] > OFF_CENTRE)
    if counts[densest := counts.argmax()] < max(CLUMP_SHARE * n, q + 3, FEWEST_CLUMPED):
        return None
    # Grow it from that ball, in its own shape, until it has all the rows that belong to it.
    distance, limit = 1.0 - is_near[densest], _chi_square(q, FAR_SCORE)
    for reach in (0.0, *[_chi_square(q, GROWTH_SCORE)] * 4):
        if not q + 2 < np.count_nonzero(distance <= reach) < n / 2:
            return None
        centre, root = native.concentrate(z, distance, reach, 1e-3)
    if np.count_nonzero(inside := distance <= 1.2 * limit) > MOST_CLUMPED * n:
        return None
    if np.ptp(z[distance <= reach], axis=0).min() == 0 and z[inside].std(axis=0).max() > TIGHT:
        return None  # a common value of one column, whose rows are spread out in another
    others = Ellipsoid(*native.concentrate(z, 1.0 * inside, 0.0, SLACK))
    if others.distance(centre[None])[0] < _chi_square(q, 0.5):
        return None
    return Ellipsoid(centre, root / math.sqrt(1.2 * limit))


def _middle(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _within(z: Floats, reach: float) -> Floats:
    return np.minimum(np.maximum(z, -reach), reach)


def _chi_square(df: int, score: float) -> float:
    """Wilson and Hilferty's χ² quantile at a normal score. SciPy's would cost a fit its import."""
    return float(df * (1 - 2 / (9 * df) + score * math.sqrt(2 / (9 * df))) ** 3)
