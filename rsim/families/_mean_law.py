"""Laws of a response that are set by its mean.

Throughout, ``a`` is the linear predictor, a row of precision ``v`` is the mean of ``v``
observations, and the deviance ``d`` is half the usual one. A row's loss is ``v·d`` itself up to
``c²/2``, and levels off by ``c²``. So while every sound row is on that plateau, the fit is a GLM's,
and is right whether or not the law holds. If the caller sets ``c``, the loss is Tukey's, with
Bianco and Yohai's correction ``G(a, v)``, which makes the expected derivative zero under the law.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rsim._native.records import Correction
from rsim._typing import Floats, Mask
from rsim.families._law import tukey_weights

# Responses whose γ·v·d exceeds this are too rare to change an expectation.
NEGLIGIBLE_DEVIANCE = 25.0
# One whose γ·v·d is below this is never an outlier, which spares most rows their tail chances.
ORDINARY_DEVIANCE = 1.0
# One whose deviance is this many times the ordinary ones' always is.
FAR_FROM_ORDINARY = 5.0
# Within this, a mean and its inverse can be squared.
LARGEST_LINK = 340.0
# The spacing of a correction, in the log of an expected count.
STEP = 0.125
# A correction is flat outside these logs of a row's information: all but 0, and all but normal.
LOG_RARE, LOG_COMMON = -18.0, 12.0
# Knots are worked out this many at a time, which fits the cache.
BLOCK = 400
# Up to this many rows, NumPy's overhead outweighs its work.
FEW_ROWS = 40


class Outcomes(NamedTuple):
    """A quadrature rule over the responses of each row. All are (rows, nodes)."""

    y: Floats
    chance: Floats
    deviance: Floats  # v·d


@dataclass(frozen=True, kw_only=True)
class MeanLaw(ABC):
    """The law of a response given its linear predictor. A precision of None means ones."""

    ordinary: float = 0.0  # a fit's sound rows reached this deviance, whatever the law says
    code: ClassVar[int]
    greatest: ClassVar[float] = math.inf  # of the responses; the least is 0

    @property
    def parameter(self) -> float:
        """The shape or power that the deviance depends on, or 0."""
        return 0.0

    @property
    def gamma(self) -> float:
        """The inverse of the dispersion."""
        return 1.0

    def mean(self, a: Floats) -> Floats:
        """The mean of the response."""
        return held_exp(a)

    @abstractmethod
    def deviance(self, y: Floats, a: Floats, precision: Floats | None = None) -> Floats:
        """``v·d(y, a)``."""

    @abstractmethod
    def score(self, y: Floats, a: Floats, precision: Floats | None = None) -> Floats:
        """Minus the derivative of `deviance` in `a`."""

    @abstractmethod
    def information(self, a: Floats, precision: Floats | None = None) -> Floats:
        """The expected second derivative of `deviance`. Times `gamma` it is Fisher's."""

    @abstractmethod
    def outcomes(self, a: Floats, precision: Floats, limit: float) -> Outcomes:
        """A rule for the means of functions that fade to 0 where `deviance` reaches `limit`."""

    @abstractmethod
    def tails(self, y: Floats, a: Floats, precision: Floats | None = None) -> tuple[Floats, Floats]:
        """``P(Y < y)`` and ``P(Y ≤ y)``."""

    @abstractmethod
    def quantile(
        self, a: Floats, p: Floats, precision: Floats | None = None, variance: Floats | None = None
    ) -> Floats:
        """Quantiles of a new response, (rows, len(p)), widened for the `variance` of `a`."""

    def outliers(self, y: Floats, a: Floats, precision: Floats | None, rate: float) -> Mask:
        """The responses so far out that about this `rate` of sound ones would be marked.

        A discrete response is placed in the middle of its own chance, where a randomised quantile
        residual puts it on average. A tail that holds no outcome so rare leaves its half of the
        rate to the other.
        """
        deviance = self.deviance(y, a, precision)
        flags: Mask = deviance > max(self.ordinary, ORDINARY_DEVIANCE / self.gamma)
        y, a, precision = y[flags], a[flags], or_ones(precision, y)[flags]
        below, up_to = self.tails(y, a, precision)
        place = (below + up_to) / 2
        is_high = place > 0.5
        other_end = np.where(is_high, 0.0, self.greatest)
        is_alone = np.zeros(len(y), bool)
        ends = np.isfinite(other_end)
        rarity = self.gamma * self.deviance(other_end[ends], a[ends], precision[ends])
        is_alone[ends] = rarity < -math.log(rate)  # at an end, that is minus the log of its chance
        flags[flags] = np.where(is_high, 1 - place, place) < np.where(is_alone, rate, rate / 2)
        return flags | (deviance > (FAR_FROM_ORDINARY * self.ordinary or math.inf))

    def measure(
        self,
        y: Floats,
        a: Floats,
        precision: Floats | None = None,
        weights: Floats | None = None,
        total_edf: float = 0.0,
    ) -> Self:
        """This law, with robust estimates of the parameters that were not given.

        `weights` count rows, and `total_edf` is the degrees of freedom of the fit that gave `a`.
        """
        return self

    def correction(self, tuning: float, precisions: Floats | None = None) -> Correction:
        """The table of ``G`` for ``c = tuning``, to serve precisions like those given."""
        if math.isinf(tuning):
            return Correction(0.0, 1.0, np.zeros((1, 2)), np.zeros((1, 2)), np.zeros(1), 0.0)
        return self._tabulate(tuning, np.ones(1) if precisions is None else precisions)

    @abstractmethod
    def _tabulate(self, tuning: float, precisions: Floats) -> Correction:
        """`correction`, for a finite ``c``."""

    def _drift(self, a: Floats, precision: Floats, tuning: float) -> Floats:
        """``dG/da``, the mean of the weighted score, in the shape of the broadcast arguments."""
        a, precision = np.broadcast_arrays(a, precision)
        limit = min(tuning**2, NEGLIGIBLE_DEVIANCE / self.gamma)
        # A plain score has mean 0, so where the rule covers the law, taking it off cancels error.
        plain = 1.0 if limit < tuning**2 else 0.0
        drift = np.zeros(a.shape)
        skewed = np.flatnonzero(self.gamma * self.information(a, precision) < math.exp(LOG_COMMON))
        for first in range(0, len(skewed), BLOCK):
            rows = skewed[first : first + BLOCK]
            at, v = a.flat[rows], precision.flat[rows]
            y, chance, deviance = self.outcomes(at, v, limit)
            weight = tukey_weights(deviance, tuning) - plain
            score = self.score(y, at[:, None], v[:, None])
            drift.flat[rows] = np.einsum("ij,ij,ij->i", chance, weight, score)
        return drift


def held_exp(a: Floats) -> Floats:
    """``exp(a)``, short of overflow for a row with a wild covariate."""
    return np.exp(np.minimum(np.maximum(a, -LARGEST_LINK), LARGEST_LINK))


def or_ones(values: Floats | None, like: Floats) -> Floats:
    """The values, or ones in place of None."""
    return np.ones(np.shape(like)) if values is None else values


def relative_variance(variance: Floats) -> Floats:
    """The squared coefficient of variation of ``exp(a)``, held short of the absurd."""
    return np.expm1(np.minimum(variance, 2.0))


def integrate(
    start: float, step: float, slopes: Floats, levels: Floats, shift: float
) -> Correction:
    """The correction that has these slopes, (levels, knots), and starts from 0."""
    slopes = np.array(slopes, order="C")
    slopes[:, [0, -1]] = 0  # flat beyond its ends, so that the loss stays bounded
    bends = np.gradient(slopes, axis=1)
    cells = step * ((slopes[:, 1:] + slopes[:, :-1]) / 2 - np.diff(bends, axis=1) / 12)
    values = np.zeros_like(slopes)
    np.cumsum(cells, axis=1, out=values[:, 1:])
    return Correction(float(start), float(step), values, slopes, np.log(levels), float(shift))


def reach(
    deviance: Callable[[Floats], Floats], n_rows: int, limit: float, farthest: float
) -> Floats:
    """How far ``log(y/mean)`` can fall and rise before `deviance` of it passes `limit`: (2, rows).

    It errs outwards by up to 3%, and stops at `farthest`.
    """
    # A search in the log of the distance. For few rows a call costs more than its arithmetic, so
    # each tries many points.
    n_parts, n_rounds = (32, 2) if n_rows <= FEW_ROWS else (2, 10)
    ends, span = np.array([[-farthest], [farthest]]), 24.0
    for _ in range(n_rounds):
        span /= n_parts
        nearer = ends * np.exp(-span * np.arange(1, n_parts))[:, None, None]
        ends = ends * np.exp(-span * (deviance(nearer) > limit).sum(axis=0))
    return ends
