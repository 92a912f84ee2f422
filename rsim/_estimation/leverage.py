"""τ: which rows are far out in the covariates, and which of those may stay.

Robust distances find the far rows. Real covariates are seldom elliptical, though, so many far rows
are sound and highly informative. Once the others have been fitted, a far row is let back in if it
lies on their curve, and so on the whole do the far rows near it along the index.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rsim._estimation.nuisance import CUTOFF_SIGMAS
from rsim._estimation.quantiles import running_quantiles
from rsim._native import loss_terms, native
from rsim._native.records import Loss, Predictor, Rows
from rsim._typing import Floats

# The rows from which the covariates' centre and scatter are found.
SCATTER_ROWS, SCATTER_ROWS_PER_COLUMN = 1000, 20
# The normal score of 0.9999: only gross outliers are far.
FAR_SCORE = 3.72
# In a column that is not continuous, a value is far at this many typical steps from the usual one.
FAR_STEPS = 15
# In standard deviations of the errors: how near the curve a far row must be, and its neighbours'
# median.
ON_CURVE, NEIGHBOURS_ON_CURVE = 3.0, 1.25
# Beyond this multiple of the far distance, τ falls as 1/distance², which bounds a row's leverage.
FULL_WEIGHT = 5.0
# Far rows keep this weight in the whitening, so that a feature that varies only there survives.
FAINT = 1e-3


@dataclass(frozen=True, eq=False)
class Verdict:
    """A fit to judge far rows by. The loss's tuning constant is the cut-off."""

    predictor: Predictor
    loss: Loss
    places: Floats  # along the index ...
    medians: Floats  # ... the far rows' running median of the standardised residuals


@dataclass(frozen=True, eq=False)
class Leverage:
    """A rule from rows to τ."""

    centre: Floats
    root: Floats  # scaled so that a row is far if its distance exceeds 1
    verdict: Verdict | None = None

    def __call__(self, rows: Rows) -> Floats:
        return self._tau(rows, self.distance(rows))

    def _tau(self, rows: Rows, distance: Floats) -> Floats:
        tau = (distance <= 1).astype(np.float64)
        if self.verdict is not None and len(far := np.flatnonzero(distance > 1)):
            verdict = self.verdict
            index, scores = _standardise(rows.take(far), verdict.predictor, verdict.loss)
            neighbours = np.interp(index, verdict.places, verdict.medians)
            stays = (abs(scores) <= ON_CURVE) & (abs(neighbours) <= NEIGHBOURS_ON_CURVE)
            tau[far] = stays * np.minimum(FULL_WEIGHT**2 / distance[far], 1)
        return tau

    def faintly(self, rows: Rows) -> Floats:
        """Weights for the whitening."""
        distance = self.distance(rows)
        return np.maximum(self._tau(rows, distance), FAINT / np.maximum(distance, 1))

    def judged_by(self, sample: Rows, predictor: Predictor, loss: Loss) -> Leverage:
        """The rule that lets far rows back in if they agree with this fit."""
        far = sample.take(self.distance(sample) > 1)
        places = medians = np.zeros(1)
        if len(far.y):
            index, scores = _standardise(far, predictor, loss)
            places, medians = running_quantiles(index, scores, far.counts, max(len(index) / 6, 7))
            # Beyond the rows fitted so far the curve is a guess, and free to bend.
            fitted = native.residuals(sample, predictor)[0][sample.prior > 0]
            low, high = np.quantile(fitted, [0.001, 0.999])
            medians[(places < low) | (places > high)] /= 2
        return replace(self, verdict=Verdict(predictor, loss, places, medians))

    def distance(self, rows: Rows) -> Floats:
        return native.distances(rows.x, self.centre, self.root)


def find_leverage(sample: Rows) -> Leverage | None:
    """A robust distance, or None if there is nothing to go by.

    The continuous features are measured together. The rare values of a dummy or of a mostly
    constant column are not outliers, so such a column counts only for a value far beyond those.
    """
    n_features = sample.x.shape[1]
    size = max(SCATTER_ROWS, SCATTER_ROWS_PER_COLUMN * n_features)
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
    return Leverage(centre, root) if root.any() else None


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
        root = _inverse_root(inside - mean)
        distance = native.distances(z, mean, root)
    typical = np.partition(distance, n // 2)[n // 2]
    if not typical > 0:
        return np.zeros(q), np.zeros((q, 0))

    rank = root.shape[1]
    far = typical * _chi_square(rank, FAR_SCORE) / _chi_square(rank, 0.0)
    far *= 1 + (10 + 2 * rank) / (n - rank)  # a small sample's scatter is itself uncertain
    return spread * mean, root / spread[:, None] / math.sqrt(far)


def _inverse_root(centred: Floats) -> Floats:
    products = centred.T @ centred
    # The added term keeps a column that is constant here, so that its other values count as far.
    products.reshape(-1)[:: len(products) + 1] += 1e-3
    root = native.whiten(products)
    return root.compress(root.diagonal() > 0, axis=1)


def _chi_square(df: int, score: float) -> float:
    """Wilson and Hilferty's approximation to the χ² quantile with this normal score."""
    return float(df * (1 - 2 / (9 * df) + score * math.sqrt(2 / (9 * df))) ** 3)


def _standardise(rows: Rows, predictor: Predictor, loss: Loss) -> tuple[Floats, Floats]:
    """Each row's index, and its signed deviance residual in standard deviations."""
    index, residuals = np.nan_to_num(native.residuals(rows, predictor), nan=1e300)
    deviance = loss_terms(loss, residuals, rows.precision).deviance
    sizes = np.minimum(np.sqrt(deviance), 10 * loss.tuning) * (CUTOFF_SIGMAS / loss.tuning)
    return index, np.sign(residuals) * sizes
