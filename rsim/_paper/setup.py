"""The trimmed and whitened sample that the procedure's steps share, and its yardsticks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsim._estimation.sampling.sample import Sample, effective_size
from rsim._estimation.sampling.source import Source
from rsim._estimation.settings import Settings
from rsim._native.records import Rows
from rsim._paper.basis import Basis, whiten
from rsim._paper.trimming import Trimming, find_trimming
from rsim.families._law import ErrorLaw

# The least scale of the errors, as a share of the response's spread.
LEAST_SCALE = 1e-6
# The best bandwidth for all the rows is the sample's times its share of them to this power.
BANDWIDTH_EXPONENT = 1 / 6


@dataclass(frozen=True, eq=False)
class Setup:
    """The working sample, and how it is to be fitted."""

    rows: Rows  # with τ, and ordered by their response
    sample: Sample
    basis: Basis
    tau: Trimming | None
    settings: Settings

    @classmethod
    def of(cls, source: Source, sample: Sample, settings: Settings) -> Setup:
        rows, everything = sample.rows, source if sample.share < 1 else None
        tau = find_trimming(rows) if settings.trim == "auto" else None
        if tau is not None:
            basis = whiten(rows._replace(tau=tau.faintly(rows)), everything, tau.faintly)
            return cls(rows._replace(tau=tau(rows)), sample, basis, tau, settings)
        if np.count_nonzero(rows.case_weight) < 2:
            raise ValueError(
                "fewer than two distinct rows have any weight. Add rows, or trim fewer of them."
            )
        return cls(rows, sample, whiten(rows, everything), None, settings)

    @property
    def share(self) -> float:
        return self.sample.share

    @property
    def law(self) -> ErrorLaw:
        law: ErrorLaw = self.settings.family._law
        return law

    @property
    def widening(self) -> float:
        """A bandwidth for the sample, over the one that it stands for."""
        return float(self.share**-BANDWIDTH_EXPONENT)

    @cached_property
    def n_rows(self) -> float:
        """The effective number of rows."""
        return effective_size(self.rows.case_weight)

    @cached_property
    def row_weight(self) -> float:
        """The frequency of one effective row."""
        return float(self.rows.case_weight.sum()) / self.n_rows

    @cached_property
    def mean_precision(self) -> float:
        precision, weights = self.rows.precision, self.rows.case_weight
        return 1.0 if precision is None else float(np.average(precision, weights=weights))

    @cached_property
    def spread(self) -> float:
        """The response's interquartile range, kept above 0, in the units of ``√d`` on the law's
        gentler side."""
        y, n = self.rows.y, len(self.rows.y)
        low, middle, high = y[[n // 4, n // 2, n - 1 - n // 4]].tolist()
        if high == low:
            gaps = np.abs(y - middle)
            high = low + (float(np.median(gaps[gaps > 0])) if gaps.any() else abs(middle) or 1.0)
        width = max(high - low, 1e-7 * abs(middle))
        deviance = float(self.law.deviance(np.array([width, -width])).min())
        return max(float(np.sqrt(deviance * self.mean_precision)), 1e-140)

    @property
    def floor(self) -> float:
        """The least scale of the errors."""
        return LEAST_SCALE * self.spread
