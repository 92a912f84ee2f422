"""What a fit says about each of its rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsim._data.columns import Array
from rsim._estimation.plain import Plain
from rsim._estimation.source import Workers
from rsim._inference.intervals import error_quantiles
from rsim._inference.parameters import Parameters
from rsim._native import native
from rsim._native.records import Rows, as_floats
from rsim._typing import Floats, Mask
from rsim.families._law import tukey_weights

# The share of sound rows that are flagged as outliers, half in each tail.
FALSE_ALARM_RATE = 0.001


def project(matrix: Array, coef: Floats, first: int = 0, workers: Workers | None = None) -> Floats:
    """The matrix's columns from `first` on times `coef`, without a copy of the whole matrix."""
    return (workers or Workers()).column(
        lambda block: native.project(as_floats(matrix[block]), coef, first)[0], matrix.shape
    )


@dataclass(frozen=True, eq=False)
class RowResults:
    """The complete rows of a fit. Nothing here reads X again, and nothing is computed early."""

    parameters: Parameters
    rows: Rows
    index: Floats
    linear_part: Floats | float
    offset: Floats | float
    n_dropped: int

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        rows: Rows,
        offset: Floats | None,
        n_dropped: int,
        workers: Workers | None = None,
    ) -> RowResults:
        fit: Plain = parameters.fit
        index = np.clip(found := project(rows.x, fit.coef, 0, workers), -1e300, 1e300, out=found)
        linear = (
            project(rows.x, fit.linear_coef, len(fit.coef), workers)
            if len(fit.linear_coef)
            else 0.0
        )
        return cls(parameters, rows, index, linear, 0.0 if offset is None else offset, n_dropped)

    @cached_property
    def link(self) -> Floats:
        """η at each row's index."""
        return native.evaluate(self.parameters.fit.link, self.index)

    @cached_property
    def errors(self) -> Floats:
        """The residuals on the link's scale, measured from the errors' mode."""
        return self.rows.y - (self.link + self.linear_part)

    @cached_property
    def deviance(self) -> Floats:
        return self.parameters.family._law.deviance(self.errors, self.rows.precision).copy()

    @property
    def fitted(self) -> Floats:
        return self.parameters.family._respond(self.link + self.linear_part + self.offset)

    @property
    def residuals(self) -> Floats:
        """``sign(r)·√(2d)``, which is ``r`` itself for normal errors."""
        return np.sign(self.errors) * math.sqrt(2) * np.sqrt(self.deviance)

    @property
    def robustness_weights(self) -> Floats:
        return tukey_weights(self.deviance, self.parameters.tuning)

    @cached_property
    def outliers(self) -> Mask:
        tails = np.array([FALSE_ALARM_RATE / 2, 1 - FALSE_ALARM_RATE / 2])
        law, gamma = self.parameters.family._law, self.parameters.gamma
        low, high = error_quantiles(law, gamma, tails, self.rows.precision).T
        flags: Mask = (self.errors < low) | (self.errors > high)
        return flags

    @property
    def leverage_points(self) -> Mask:
        return np.zeros(len(self.index), bool) if self.rows.tau is None else self.rows.tau == 0

    @property
    def totals(self) -> Floats:
        """What `Tally.from_totals` needs; it adds up over blocks."""
        family, rows = self.parameters.family, self.rows
        response = family._respond(rows.y + self.offset + family.mode)
        # Scaled down, so that a few responses of 1e300 and more cannot overflow the total.
        amounts = response * 1e-30 * rows.counts
        slope, prior = native.evaluate(self.parameters.fit.link, self.index, True), rows.prior
        return np.array([
            len(self.index),
            self.n_dropped,
            np.count_nonzero(self.outliers),
            np.count_nonzero(self.leverage_points),
            family.name == "loggamma" or not (amounts > 0)[rows.counts > 0].all(),
            amounts[self.outliers].sum(),
            amounts.sum(),
            prior.sum(),
            prior @ slope,
            prior @ slope**2,
        ])  # fmt: skip
