"""τ from robust distances: a row that is far out in the covariates has no part in the objective."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rsim._native import native
from rsim._native.records import Rows
from rsim._paper.basis import inverse_root
from rsim._typing import Floats

# The rows from which the covariates' centre and scatter are found.
MCD_ROWS, MCD_ROWS_PER_COLUMN = 1000, 20
# The normal score of 0.9999: only gross outliers are far.
FAR_SCORE = 3.72
# In a column that is not continuous, a value is far at this many typical steps from the usual one.
FAR_STEPS = 15
# Far rows keep this weight in the whitening, so that a feature that varies only there survives.
FAR_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Trimming:
    """A rule from rows to τ."""

    centre: Floats
    root: Floats

    def __call__(self, rows: Rows) -> Floats:
        return (self.distance(rows) <= 1).astype(np.float64)

    def distance(self, rows: Rows) -> Floats:
        """The squared robust distance, scaled so that a row is far if it exceeds 1."""
        return native.distances(rows.x, self.centre, self.root)

    def faintly(self, rows: Rows) -> Floats:
        """Weights for the whitening."""
        distance = self.distance(rows)
        return np.where(distance <= 1, 1.0, FAR_WEIGHT / np.maximum(distance, 1))


def find_trimming(sample: Rows) -> Trimming | None:
    """A robust distance, or None if there is nothing to go by.

    The continuous features are measured together. The rare values of a dummy or of a mostly
    constant column are not outliers, so such a column counts only for a value far beyond those.
    """
    n_features = sample.x.shape[1]
    size = max(MCD_ROWS, MCD_ROWS_PER_COLUMN * n_features)
    x = sample.x[:: max(len(sample.y) // size, 1)]
    n = len(x)
    low, centre, high = np.sort(x.T.copy())[:, [n // 4, n // 2, n - 1 - n // 4]].T.copy()
    is_continuous = (low < centre) & (centre < high)
    root, columns = np.zeros((n_features, n_features)), np.flatnonzero(is_continuous)
    if 0 < len(columns) <= (n - 8) / 4:
        shift, block = _concentrate(x[:, columns], centre[columns])
        centre[columns] += shift
        root[np.ix_(columns, columns[: block.shape[1]])] = block
    for j in np.flatnonzero(~is_continuous):
        with np.errstate(over="ignore"):
            steps = np.abs(sample.x[:, j] - centre[j])
        if len(steps := steps[steps > 0]):
            root[j, j] = 1 / FAR_STEPS / np.partition(steps, len(steps) // 2)[len(steps) // 2]
    return Trimming(centre, root) if root.any() else None


def _concentrate(x: Floats, median: Floats) -> tuple[Floats, Floats]:
    """The centre's shift from the median, and the root that makes the far distance 1.

    This is the concentration step of the minimum covariance determinant, started from the rows
    nearest the coordinate-wise median.
    """
    n, q = x.shape
    with np.errstate(over="ignore"):
        z = np.ascontiguousarray(x - median)
        spread = np.partition(np.abs(z.T), n // 2)[:, n // 2]
        z = np.clip(z / spread, -1e6, 1e6)

    distance = np.einsum("ij,ij->i", z, z)
    for step in range(2):
        limit = np.partition(distance, n // 2)[n // 2]
        if step > 0:  # from the nearest half to all the rows that fit its scatter
            limit *= _chi_square(q, 2.5) / _chi_square(q, 0.0)
        inside = z.compress(distance <= limit, axis=0)
        mean = np.full(len(inside), 1 / len(inside)) @ inside
        root = _scatter_root(inside - mean)
        distance = native.distances(z, mean, root)
    typical = np.partition(distance, n // 2)[n // 2]
    if not typical > 0:
        return np.zeros(q), np.zeros((q, 0))

    rank = root.shape[1]
    far = typical * _chi_square(rank, FAR_SCORE) / _chi_square(rank, 0.0)
    far *= 1 + (10 + 2 * rank) / (n - rank)  # a small sample's scatter is itself uncertain
    return spread * mean, root / spread[:, None] / math.sqrt(far)


def _scatter_root(centred: Floats) -> Floats:
    products = centred.T @ centred
    # The added term keeps a column that is constant here, so that its other values count as far.
    products.reshape(-1)[:: len(products) + 1] += 1e-3
    return inverse_root(products)[0]


def _chi_square(df: int, score: float) -> float:
    """Wilson and Hilferty's approximation to the χ² quantile with this normal score."""
    return float(df * (1 - 2 / (9 * df) + score * math.sqrt(2 / (9 * df))) ** 3)
