"""What defines a fitted model, apart from its uncertainty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rsim._data.encoding import Encoding
from rsim._estimation.choice import Choice
from rsim._estimation.grid import through
from rsim._estimation.plain import Plain
from rsim._estimation.result import Estimate
from rsim._estimation.settings import Settings
from rsim._paper.published import Published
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
    estimate: Estimate | Published,
    encoding: Encoding,
    response_name: str,
    has_offset: bool,
    doubts: tuple[str, ...],
) -> Parameters:
    """The parameters of an estimate, with the sign of its index settled."""
    if isinstance(estimate, Published):
        fit, near_monotone = estimate.fit, estimate.near_monotone
    else:
        fit, near_monotone = _settle_sign(estimate)
    return Parameters(
        settings=estimate.settings,
        encoding=encoding,
        response_name=response_name,
        has_offset=has_offset,
        fit=fit,
        near_monotone=near_monotone,
        spreads=np.sqrt(np.maximum(estimate.basis.covariance.diagonal(), 0)),
        gamma=estimate.gamma,
        tuning=estimate.tuning,
        h1=estimate.h1,
        h2=estimate.h2,
        converged=estimate.converged,
        n_iter=estimate.n_iter,
        doubts=doubts,
    )


def _settle_sign(estimate: Estimate) -> tuple[Plain, bool]:
    """The fit or its mirror image, and whether its link is near monotone."""
    monotone, link, fit = estimate.settings.monotone, estimate.link.end, estimate.fit
    slopes = link.sums.mass * through(link.state.knots, link.state.values).slopes
    near_monotone = monotone or bool(abs(slopes.sum()) > NEAR_MONOTONE * abs(slopes).sum())
    if near_monotone:
        sign = 1.0 if monotone else slopes.sum()
    else:
        sign = fit.coef[np.flatnonzero(fit.coef)[-1]]
    return fit if sign > 0 else fit.mirrored(), near_monotone
