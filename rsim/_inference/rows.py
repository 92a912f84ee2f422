"""What a fit says about each of its rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsim._data.block import Block
from rsim._estimation.dispersion.model import with_dispersion
from rsim._estimation.sampling.source import Workers
from rsim._inference.parameters import Parameters
from rsim._inference.predictive import error_quantiles
from rsim._native import loss_terms, native
from rsim._native.records import PLATEAU, Rows
from rsim._terms.terms import Sum
from rsim._typing import Floats, Mask
from rsim.families import Family
from rsim.families._law import ErrorLaw, tukey_weights

# The share of sound rows that are flagged as outliers, half in each tail.
FALSE_ALARM_RATE = 0.001


def block_of(rows: Rows) -> Block:
    """The covariates of these rows."""
    return Block.of_rows(rows.x, rows.codes)


def link_of(family: Family, mean: Floats) -> Floats:
    """The ``a`` that gives this mean."""
    if family._support == "real":
        return mean
    a: Floats = np.log(np.maximum(mean, 1e-300))
    return a - np.log1p(-np.minimum(mean, 1 - 1e-16)) if family._support == "binary" else a


def exposure_of(family: Family, offset: Floats | None) -> Floats | float:
    """The exposure of one observation: ``exp(offset)``, where that multiplies the mean."""
    if offset is None or family._support in ("real", "binary"):
        return 1.0
    return np.exp(np.minimum(offset, 300.0))


def relative_variance(parameters: Parameters, a: Floats, mean: Floats) -> Floats:
    """The family's variance of one observation with this mean, times its `gamma`."""
    law, slope = parameters.law, parameters.family._mean_slope(mean)
    if isinstance(law, ErrorLaw):
        return slope**2 / law.loss(gamma=parameters.gamma).curvature
    variance: Floats = slope**2 / np.maximum(law.information(a), 1e-300)
    return variance


def add_up(terms: Sum, rows: Rows, workers: Workers | None = None) -> Floats:
    """The terms' sum for each row, held short of overflow."""
    block = block_of(rows)
    with np.errstate(over="ignore"):
        total = (workers or Workers()).column(lambda part: terms(block.take(part)), rows.x.shape)
    return total.clip(-1e300, 1e300, out=total)


@dataclass(frozen=True, eq=False)
class RowResults:
    """The complete rows of a fit. Nothing here reads X again, and nothing is computed early."""

    parameters: Parameters
    rows: Rows
    index: Floats
    linear_part: Floats | float
    load: Floats | float  # what the loading adds to ``a``
    n_dropped: int
    dispersions: Floats | None = None  # over the typical one, if they vary

    @classmethod
    def of(
        cls, parameters: Parameters, rows: Rows, n_dropped: int = 0, workers: Workers | None = None
    ) -> RowResults:
        index, loading = add_up(parameters.index, rows, workers), parameters.loading
        linear = 0.0 if parameters.beside is None else add_up(parameters.beside, rows, workers)
        load: Floats | float = loading.level
        dispersions = None
        if loading.parts or parameters.dispersion:
            block, fit = block_of(rows), native.evaluate(parameters.fit.link, index) + linear
            load = loading.shift(block, fit)
            dispersions = parameters.dispersion(block, fit) if parameters.dispersion else None
        return cls(parameters, rows, index, linear, load, n_dropped, dispersions)

    @property
    def judged(self) -> RowResults:
        """The results as the loss sees the rows: with their dispersions in their precisions."""
        if self.dispersions is None:
            return self
        rows = with_dispersion(self.parameters.law, self.rows, self.dispersions)
        return replace(self, rows=rows, dispersions=None)

    @property
    def precision(self) -> Floats | float:
        return 1.0 if self.rows.precision is None else self.rows.precision

    @property
    def volume(self) -> Floats:
        """The observations that each row stands for, by which it counts in a total."""
        return self.rows.counts * self.precision

    @property
    def observed(self) -> Floats:
        """The responses, on their own scale."""
        return self.parameters.family._observed(self.rows.y)

    @property
    def offset(self) -> Floats | float:
        return 0.0 if self.rows.offset is None else self.rows.offset

    @cached_property
    def a(self) -> Floats:
        """The link, the terms beside it and the offset, added up."""
        return self.link + self.linear_part + self.offset

    @cached_property
    def link(self) -> Floats:
        """η at each row's index."""
        return native.evaluate(self.parameters.fit.link, self.index)

    @cached_property
    def errors(self) -> Floats:
        """The residuals from the errors' mode, on the link's scale; for counts, from the mean."""
        law = self.parameters.law
        return self.rows.y - (self.a if isinstance(law, ErrorLaw) else law.mean(self.a))

    @cached_property
    def deviance(self) -> Floats:
        if self.dispersions is not None:
            return self.judged.deviance
        return self.deviance_at(self.a)

    @property
    def fitted(self) -> Floats:
        return self.parameters.family._respond(self.a + self.load)

    @property
    def residuals(self) -> Floats:
        """``sign(r)·√(2d)``, which is ``r`` itself for normal errors."""
        return np.sign(self.errors) * math.sqrt(2) * np.sqrt(self.deviance)

    @property
    def robustness_weights(self) -> Floats:
        """The robustness weight of each row, times its τ."""
        law, settings = self.parameters.law, self.parameters.settings
        plateau = 0.0 if isinstance(law, ErrorLaw) or settings.sets_tuning else PLATEAU
        weights = tukey_weights(self.deviance, self.parameters.tuning, plateau)
        return weights if self.rows.tau is None else weights * self.rows.tau

    @cached_property
    def outliers(self) -> Mask:
        if self.dispersions is not None:
            return self.judged.outliers
        law, gamma = self.parameters.law, self.parameters.gamma
        if not isinstance(law, ErrorLaw):
            return law.outliers(self.rows.y, self.a, self.rows.precision, FALSE_ALARM_RATE)
        tails = np.array([FALSE_ALARM_RATE / 2, 1 - FALSE_ALARM_RATE / 2])
        low, high = error_quantiles(law, gamma, tails, self.rows.precision).T
        flags: Mask = (self.errors < low) | (self.errors > high)
        return flags

    @property
    def leverage_points(self) -> Mask:
        return np.zeros(len(self.index), bool) if self.rows.tau is None else self.rows.tau == 0

    @cached_property
    def sound(self) -> Mask:
        """The rows that count in the fit, and are neither outliers nor trimmed."""
        return ~self.outliers & (self.rows.case_weight > 0)

    def deviance_at(self, a: Floats) -> Floats:
        """Each row's deviance from any linear predictor."""
        law, rows = self.parameters.law, self.rows
        if isinstance(law, ErrorLaw):
            return law.deviance(rows.y - a, rows.precision).copy()
        return law.deviance(rows.y, a, rows.precision)

    def score_at(self, a: Floats) -> Floats:
        """Minus the derivative of `deviance_at`."""
        law, rows = self.parameters.law, self.rows
        if isinstance(law, ErrorLaw):
            return loss_terms(law.loss(), rows.y - a, rows.precision).score
        return law.score(rows.y, a, rows.precision)
