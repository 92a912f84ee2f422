"""What the estimator hands on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rsim._estimation.basis import Basis
from rsim._estimation.choice import EQUIVALENT, Choice
from rsim._estimation.context import Context
from rsim._estimation.leverage import Leverage
from rsim._estimation.nuisance import Scale
from rsim._estimation.plain import Plain
from rsim._estimation.settings import Settings
from rsim._estimation.sphere import Stage
from rsim._native.records import COUNT, SCORE2, Rows
from rsim._typing import Floats, Ints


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

    @property
    def settings(self) -> Settings:
        return self.context.settings

    @property
    def basis(self) -> Basis:
        return self.context.basis

    @property
    def rows(self) -> Rows:
        return self.context.rows

    @property
    def tau(self) -> Leverage | None:
        return self.leverage

    @property
    def tuning(self) -> float:
        return self.index.problem.loss.tuning

    @property
    def total(self) -> float:
        return float(self.link.end.sums.totals[COUNT])

    @property
    def idle(self) -> Ints:
        return np.delete(np.arange(len(self.basis.centre)), self.basis.kept)

    @property
    def residuals(self) -> Floats:
        return np.asarray(self.context.residuals(self.link.end.state)[1])

    @property
    def residual_gamma(self) -> float:
        return self.gamma

    @property
    def is_exact(self) -> bool:
        """A classical fit's scale takes in every row, so it may be far above the pilot's."""
        return self.scale.is_exact and (
            self.settings.robust or 1 / self.gamma < 100 * self.scale.dispersion
        )

    @property
    def narrow(self) -> tuple[str, ...]:
        """The names of the given bandwidths that are too small for the data."""
        names = []
        for name, stage in (("index_bandwidth", self.index), ("link_bandwidth", self.link)):
            if isinstance(getattr(self.settings, name), float):
                smoother = stage.problem.smoother
                half_width = smoother.bandwidth / EQUIVALENT[smoother.kernel]
                # About 0.4·h of a standardised index lies within h of a typical row.
                in_window = 0.5 * half_width * float(stage.end.sums.mass.sum())
                if in_window < smoother.min_mass or half_width < 2 * np.diff(smoother.knots).min():
                    names.append(name)
        return tuple(names)

    @property
    def evidence(self) -> float:
        """The Wald statistic for a flat link, over what fitting pure noise seldom exceeds."""
        link, context = self.link.end, self.context
        sums, r, q = link.sums, context.basis.n_directions, context.rows.n_index
        weight = float(sums.gram[-2, -2])
        if not weight * sums.totals[SCORE2] > 0:
            return math.inf if np.ptp(self.fit.link.values) > context.floor else 0.0
        values = link.state.values - sums.mass @ link.state.values / weight
        explained = float(sums.mass @ values**2)
        if len(context.basis.centre) > q:  # less what the linear part could take over
            root = context.basis.root[q:, r:]
            overlap, mean = values @ sums.nodes[:, q:-2] @ root, sums.gram[-2, q:-2] @ root
            gram = root.T @ sums.gram[q:-2, q:-2] @ root - np.outer(mean, mean) / weight
            explained -= float(overlap @ np.linalg.lstsq(gram, overlap, rcond=None)[0])
        noise = max(sums.gain**2 * float(sums.totals[SCORE2]) / weight, context.floor**2)
        link_used = self.used - context.basis.root.shape[1] + 1
        # On noise, a direction under a straight link gains a χ² variable, and one under a flexible
        # link several times as much. This bound was set by simulation, near the 98th percentile.
        chance = 4 + min(link_used, 4.4) * r + 1.5 * link_used
        chance *= 1 + 3 * self.used * self.share / context.n_rows
        return float(explained / (noise * context.row_weight) / chance)
