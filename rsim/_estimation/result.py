"""What the estimator hands on."""

from __future__ import annotations

from dataclasses import dataclass

from rsim._estimation.bandwidth import Choice
from rsim._estimation.context import Context
from rsim._estimation.leverage import Leverage
from rsim._estimation.nuisance import Scale
from rsim._estimation.sphere import Stage
from rsim._estimation.units import Plain
from rsim._typing import Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    """A finished fit."""

    context: Context  # the working sample, with its final τ
    leverage: Leverage | None
    index: Stage  # the direction, with bandwidth h1
    link: Stage  # the link along it, with bandwidth h2
    fit: Plain  # both, in the units of X
    h1: Choice
    h2: Choice
    scale: Scale
    gamma: float
    share: float  # of the rows that the sample holds
    used: float  # degrees of freedom
    rival: Floats | None  # the coefficients of another direction that fits about as well
    n_iter: int
    converged: bool
