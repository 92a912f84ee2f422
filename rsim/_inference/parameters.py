"""What defines a fitted model, apart from its uncertainty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rsim._data.encoding import Encoding
from rsim._estimation.bandwidth import Choice
from rsim._estimation.grid import through
from rsim._estimation.result import Estimate
from rsim._estimation.settings import Settings
from rsim._estimation.units import Plain
from rsim._typing import Floats
from rsim.families import Family

# A link is near monotone if its mean slope is this share of its mean absolute slope.
NEAR_MONOTONE = 0.6


@dataclass(frozen=True, eq=False)
class Parameters:
    """The estimates, and how they were reached."""

    settings: Settings
    encoding: Encoding
    response_name: str
    has_offset: bool
    fit: Plain
    near_monotone: bool
    spreads: Floats  # the standard deviation of each feature, then of each linear one
    gamma: float
    tuning: float
    h1: Choice
    h2: Choice
    converged: bool
    n_iter: int
    doubts: tuple[str, ...]  # the warnings that the fit gave

    @property
    def family(self) -> Family:
        return self.settings.family


def describe(
    estimate: Estimate,
    encoding: Encoding,
    response_name: str,
    has_offset: bool,
    doubts: tuple[str, ...],
) -> Parameters:
    """The parameters of an estimate, with the sign of its index settled."""
    settings, link = estimate.context.settings, estimate.link.end
    slopes = link.sums.mass * through(link.state.knots, link.state.values).slopes
    near_monotone = settings.monotone or abs(slopes.sum()) > NEAR_MONOTONE * abs(slopes).sum()
    fit = estimate.fit
    if near_monotone and not settings.paper:
        sign = 1.0 if settings.monotone else slopes.sum()
    else:
        sign = fit.coef[np.flatnonzero(fit.coef)[-1]]
    return Parameters(
        settings=settings,
        encoding=encoding,
        response_name=response_name,
        has_offset=has_offset,
        fit=fit if sign > 0 else fit.mirrored(),
        near_monotone=bool(near_monotone),
        spreads=np.sqrt(np.maximum(estimate.context.basis.covariance.diagonal(), 0)),
        gamma=estimate.gamma,
        tuning=estimate.index.problem.loss.tuning,
        h1=estimate.h1,
        h2=estimate.h2,
        converged=estimate.converged,
        n_iter=estimate.n_iter,
        doubts=doubts,
    )
