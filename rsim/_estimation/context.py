"""The sample, basis and settings that the steps of a fit share."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final

import numpy as np

from rsim._estimation.basis import Basis
from rsim._estimation.choice import EQUIVALENT
from rsim._estimation.grid import knots_for
from rsim._estimation.nuisance import (
    INLIER_RATIO,
    LEAST_CUTOFF,
    Scale,
    measure_scale,
    response_spread,
    unspent_share,
)
from rsim._estimation.sample import effective_size
from rsim._estimation.settings import Settings
from rsim._estimation.source import Source, source_of
from rsim._estimation.sphere import Problem, Stage, State
from rsim._native import native
from rsim._native.records import COUNT, DEVIANCE, INLIERS, Loss, Predictor, Rows, Smoother
from rsim._typing import Floats
from rsim.families._law import ErrorLaw

# A window holds at least this many of 100 rows, and a few more of more, or the link's tails are
# noise. The smaller the errors are beside the response's spread, the fewer it needs.
WINDOW_ROWS, FEWEST_WINDOW_ROWS, MOST_WINDOW_ROWS = 10.0, 3.0, 20.0
# From this bandwidth on a link is all but straight. Below, c stays above this share of the spread.
STRAIGHT, SMOOTHING_ERROR = 5.0, 4e-3
# The law of γ·d changes a little with a row's precision, so γ is calibrated over this many.
PRECISION_LEVELS = 7


@dataclass(frozen=True, eq=False)
class Context:
    """Some rows of the working sample, and how they are to be fitted."""

    rows: Rows
    basis: Basis
    settings: Settings
    everything: Source | None  # all the rows, unless the sample is all of them

    @property
    def law(self) -> ErrorLaw:
        return self.settings.family._law

    @cached_property
    def prior(self) -> Floats:
        return self.rows.prior

    @cached_property
    def n_rows(self) -> float:
        """The effective number of rows."""
        return effective_size(self.prior)

    @cached_property
    def row_weight(self) -> float:
        """The frequency of one effective row."""
        return float(self.prior.sum()) / self.n_rows

    @cached_property
    def row_mass(self) -> float:
        """The same, times its precision."""
        if self.rows.precision is None:
            return self.row_weight
        return float(self.prior @ self.rows.precision) / self.n_rows

    @cached_property
    def spread(self) -> float:
        """The response's interquartile range, in the units of ``√d``."""
        return max(float(self.size_of(np.array([response_spread(self.rows.y)]))[0]), 1e-140)

    @property
    def floor(self) -> float:
        """The least cut-off."""
        return LEAST_CUTOFF * self.spread

    def size_of(self, residuals: Floats) -> Floats:
        """``√d`` for a typical row with residuals this large, on the law's gentler side."""
        gentler = np.minimum(self.law.deviance(residuals), self.law.deviance(-residuals))
        return np.sqrt(gentler * (self.row_mass / self.row_weight))

    def with_rows(self, rows: Rows) -> Context:
        return replace(self, rows=rows)

    def loss(self, scale: Scale, tuning: float | None = None) -> Loss:
        """Tukey's loss for errors of this scale, by default at its cut-off."""
        return self.law.loss(tuning or scale.cutoff, 1 / scale.dispersion)

    def usable_cutoff(self, scale: Scale, bandwidth: float) -> float:
        """The cut-off, but no less than what smoothing leaves on a link that is not straight."""
        is_bent = bandwidth < STRAIGHT * EQUIVALENT[self.settings.kernel]
        return max(scale.cutoff, SMOOTHING_ERROR * self.spread if is_bent else 0.0)

    def smoother(self, bandwidth: float, scale: Scale, loss: Loss) -> Smoother:
        kernel = self.settings.kernel
        noise = min(math.sqrt(scale.dispersion / 2) / self.spread, 1.0)
        usual = min(WINDOW_ROWS * (self.n_rows / 100) ** 0.25, MOST_WINDOW_ROWS)
        rows = max(usual * min(2 * noise**0.75, 1.0), FEWEST_WINDOW_ROWS)
        least = rows * self.row_mass * loss.curvature
        return Smoother(knots_for(bandwidth, kernel), kernel, bandwidth, least, True)

    def problem(self, scale: Scale, loss: Loss, bandwidth: float) -> Problem:
        smoother, noise = self.smoother(bandwidth, scale, loss), self.row_weight * scale.dispersion
        source, monotone = source_of(self.rows), self.settings.monotone
        return Problem(source, self.basis, loss, smoother, monotone, scale.cutoff, noise)

    def residuals(self, state: State) -> Floats:
        """Two rows: the index and the residual of each row."""
        return native.residuals(self.rows, self.predictor(state))

    def predictor(self, state: State) -> Predictor:
        return state.predictor(self.basis, self.settings.monotone)

    def scale(self, state: State, trace: float) -> Scale:
        """The scale of the residuals, from a smoother with this trace."""
        deviance = self.law.deviance(self.residuals(state)[1], self.rows.precision)
        return self.scale_of(deviance, trace)

    def scale_of(self, deviance: Floats, trace: float) -> Scale:
        used = self.degrees_of_freedom(trace)
        return measure_scale(np.fmin(deviance, 1e300), self.prior, used, self.floor)

    def gamma(self, stage: Stage, used: float, share: float = 1.0) -> float:
        """γ from the Tukey-weighted mean deviance, which rejected rows do not enter. These rows
        are a `share` of those that the stage summed."""
        totals, cutoff = stage.end.sums.totals.tolist(), stage.problem.cutoff
        mean: float = totals[DEVIANCE] / max(totals[INLIERS], 1e-9 * totals[COUNT])
        mean = min(max(mean, self.floor**2 / INLIER_RATIO), cutoff**2 / 8)
        precisions = [1.0]
        if self.rows.precision is not None:
            marks = (np.arange(PRECISION_LEVELS) + 0.5) / PRECISION_LEVELS
            method: Final = "inverted_cdf"
            precisions = np.quantile(
                self.rows.precision, marks, weights=self.prior, method=method
            ).tolist()
        gamma = self.law.gamma_from_inliers(mean, cutoff, precisions)
        return gamma * unspent_share(self.n_rows / share, used)

    def degrees_of_freedom(self, trace: float) -> float:
        """What the fit takes from the residuals. Twicing adds about half to the smoother's
        trace, beyond the straight line that it reproduces anyway."""
        return len(self.basis.kept) - 1 + trace + max(trace - 2, 0) / 2
