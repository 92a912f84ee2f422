"""The C core's structs as named tuples; src_c/rsim.h describes their fields."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsim._native.block_records import Blocks
from rsim._typing import Codes, Floats

LOG_GAMMA, NORMAL, TABULATED, POISSON, NEGATIVE_BINOMIAL, BINOMIAL, TWEEDIE = range(7)
# As in src_c/minimise.c.
MOST_GAIN = 2.5
# As in src_c/rsim.h.
PLATEAU = 0.5


class Curve(NamedTuple):
    """A cubic Hermite curve, which levels off over `reach` beyond its end knots.

    What an end's slope shares with the chord from end to end goes on for the `horizon` instead.
    """

    knots: Floats
    values: Floats
    slopes: Floats
    reach: float
    horizon: float = 0.0


class Addend(NamedTuple):
    """A function of one column, as ``rsim_addend`` describes it."""

    column: int
    effects: Floats | None = None  # of a factor: an unseen level's, and then each level's
    slope: float = 0.0
    low: float = -np.inf
    high: float = np.inf
    horizon: float = 0.0
    trends: tuple[float, float] = (0.0, 0.0)
    bend: Curve | None = None


class DevianceTable(NamedTuple):
    """A deviance as a Hermite curve whose knots ``r / (width + |r|)`` spaces evenly."""

    knots: Floats
    values: Floats
    slopes: Floats
    width: float


class Correction(NamedTuple):
    """``G(a, v)``, as cubic Hermite curves in ``t = a + shift·log v``, one for each level.

    The knots are ``start + step·k``. Between levels ``G`` is linear in ``log v``.
    """

    start: float
    step: float
    values: Floats  # (levels, knots)
    slopes: Floats  # (levels, knots)
    log_precisions: Floats  # (levels,), rising
    shift: float


class Loss(NamedTuple):
    """``(c²/3)·ρ(√d/c) + G``, or a convex loss. Either is the deviance itself for an infinite c."""

    law: int
    tuning: float
    curvature: float = 1.0
    table: DevianceTable | None = None
    convex: bool = False
    parameter: float = 0.0
    correction: Correction | None = None


class LossTerms(NamedTuple):
    """What a loss says about each row. Derivatives are taken in the residual."""

    deviance: Floats
    loss: Floats
    score: Floats
    hessian: Floats
    weight: Floats


class Rows(NamedTuple):
    """A block of rows. An absent weight stands for ones."""

    x: Floats
    y: Floats
    frequency: Floats | None = None
    precision: Floats | None = None
    tau: Floats | None = None
    codes: Codes | None = None
    offset: Floats | None = None
    cluster: NDArray[np.int64] | None = None

    def take(self, which: Any) -> Rows:
        """The chosen rows, laid out as the C core needs them whatever they were."""
        if not isinstance(which, slice) and which.dtype == np.bool_:
            which = which.nonzero()[0]
        x, y, *optional = self
        rest: Any = [None if part is None else _take(part, which) for part in optional]
        if self.codes is not None:
            rest[3] = np.ascontiguousarray(rest[3])
        return Rows(as_floats(_take(x, which)), as_floats(_take(y, which)), *rest)

    @property
    def target(self) -> Floats:
        """The response less the offset."""
        return self.y if self.offset is None else self.y - self.offset

    @property
    def counts(self) -> Floats:
        """How often each row occurs."""
        return np.ones(len(self.y)) if self.frequency is None else self.frequency

    @property
    def case_weight(self) -> Floats:
        """Each row's weight before its residual is seen."""
        return self.counts if self.tau is None else self.counts * self.tau


class SparseTerm(NamedTuple):
    """A factor's levels, perhaps times a number; a number's B-splines; or the sum of `blocks`."""

    factor: int
    number: int
    in_index: bool
    size: int
    knots: Floats | None = None
    blocks: Blocks | None = None


class Design(NamedTuple):
    """How rows become ``a``. The rows of `numbers` are low, high, centre, per_unit and in_index."""

    link: Floats | None  # its knots
    numbers: Floats
    sparse: tuple[SparseTerm, ...] = ()


class Penalty(NamedTuple):
    """A quadratic form, or its diagonal, on the terms' coefficients from `first` on."""

    first: int
    matrix: Floats
    in_index: bool
    rank: float
    least: float
    most: float
    design_effect: float = 1.0
    fixed_edf: float = 0.0  # if above 0, the smoothing parameter is whatever gives this


class Constraint(NamedTuple):
    """A weighted sum of up to three of the terms' coefficients, which may not be below 0."""

    places: tuple[int, ...]  # falling
    weights: tuple[float, ...]


class Problem(NamedTuple):
    """What the solver needs beside the sums. The link's penalty comes first, if it has one."""

    penalties: tuple[Penalty, ...]
    is_free: Floats
    in_index: Floats
    moments: Floats | None
    monotone: bool
    row_weight: float
    least_dispersion: float
    block_edf: float = 0.0
    constraints: tuple[Constraint, ...] = ()


class Control(NamedTuple):
    """When the solver stops: within `tolerance` standard errors, or after `max_steps`."""

    tolerance: float
    max_steps: int
    max_updates: int = 2  # of the penalties' strengths, at each step


class Totals(NamedTuple):
    """The first sums of a sweep."""

    size: float
    loss: float
    weight: float
    hessian: float
    squared_score: float
    rejected: float
    steepness: float
    inliers: float
    deviance: float
    least_index: float
    greatest_index: float

    @property
    def gain(self) -> float:
        """The factor by which the working weights overstate the curvature, as the solver has it."""
        weight = self.weight or 1.0
        return weight / min(max(self.hessian, weight / MOST_GAIN), weight)


class Scatter(NamedTuple):
    """Rows sorted along one axis, for the exact local fits."""

    u: Floats
    y: Floats
    frequency: Floats
    precision: Floats | None
    kernel: str
    bandwidth: float


def _take(array: Any, which: Any) -> Any:
    # `take` is the quicker, but would first copy an array that is not contiguous.
    if isinstance(which, slice) or not array.flags.c_contiguous:
        return array[which]
    return array.take(which, axis=0)


def as_floats(array: Any) -> Floats:
    """The array as the C core needs it: contiguous, aligned float64. Copies only if it must."""
    floats: Floats = np.ascontiguousarray(array, dtype=np.float64)
    # A dtype that spells out the native byte order is equal to float64, but exports another format.
    return floats.view(np.float64) if floats.flags.aligned else floats.copy().view(np.float64)
