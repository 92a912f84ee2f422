"""The C core's structs as named tuples; src_c/rsim.h describes their fields."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rsim._typing import Floats

LOG_GAMMA, NORMAL, TABULATED = range(3)
# Positions in a sweep's totals.
COUNT, LOSS, HESSIAN, SCORE2, INLIERS, DEVIANCE, SLOPE2 = range(7)


class Curve(NamedTuple):
    """A cubic Hermite curve, which levels off over `reach` beyond its end knots."""

    knots: Floats
    values: Floats
    slopes: Floats
    reach: float


class DevianceTable(NamedTuple):
    """A deviance as a Hermite curve whose knots ``r / (width + |r|)`` spaces evenly."""

    knots: Floats
    values: Floats
    slopes: Floats
    width: float


class Loss(NamedTuple):
    """``(c²/3)·ρ(√d/c)``, which is the deviance itself for an infinite ``c``."""

    law: int
    tuning: float
    curvature: float
    table: DevianceTable | None


class Terms(NamedTuple):
    """What a loss says about each row. Derivatives are taken in the residual."""

    deviance: Floats
    loss: Floats
    score: Floats
    hessian: Floats
    weight: Floats


class Rows(NamedTuple):
    """A block of rows. An absent vector stands for ones."""

    x: Floats
    y: Floats
    frequency: Floats | None
    precision: Floats | None
    tau: Floats | None
    n_index: int

    def take(self, which: Any) -> Rows:
        """The chosen rows, with `x` as contiguous float64 whatever it was."""
        if isinstance(which, slice):
            x = self.x[which]
        else:
            which = np.flatnonzero(which) if which.dtype == np.bool_ else which
            # `take` is the quicker, but would first copy an array that is not contiguous.
            x = self.x.take(which, axis=0) if self.x.flags.c_contiguous else self.x[which]
        frequency, precision, tau = (None if v is None else v[which] for v in self[2:5])
        return Rows(as_floats(x), self.y[which], frequency, precision, tau, self.n_index)

    @property
    def counts(self) -> Floats:
        """How often each row occurs."""
        return np.ones(len(self.y)) if self.frequency is None else self.frequency

    @property
    def prior(self) -> Floats:
        """Each row's weight before its residual is seen."""
        return self.counts if self.tau is None else self.counts * self.tau


class Predictor(NamedTuple):
    """``η(b'(x - centre)) + δ'(z - centre)``, with η given at the knots of the standard grid."""

    centre: Floats
    coef: Floats
    knots: Floats
    values: Floats
    monotone: bool
    tolerance: Floats | None = None


class Smoother(NamedTuple):
    """The local-linear smoother on binned sums."""

    knots: Floats
    kernel: str
    bandwidth: float
    min_mass: float
    refined: bool


class Point(NamedTuple):
    """A point on the sphere, and what the smoother made of the sums there."""

    root: Floats
    parameters: Floats
    n_directions: int
    centres: Floats
    gain: float
    noise: float


class Scatter(NamedTuple):
    """Rows sorted along one axis, for the exact local fits."""

    u: Floats
    y: Floats
    frequency: Floats
    precision: Floats | None
    kernel: str
    bandwidth: float


def as_floats(array: Any) -> Floats:
    """The array as the C core needs it: contiguous, aligned float64. Copies only if it must."""
    floats: Floats = np.ascontiguousarray(array, dtype=np.float64)
    # A dtype that spells out the native byte order is equal to float64, but exports another format.
    return floats.view(np.float64) if floats.flags.aligned else floats.copy().view(np.float64)
