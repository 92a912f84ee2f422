"""The size of the errors: the cut-off between them and outliers, the tuning constant c, and γ."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from rsim._data.response import is_whole
from rsim._estimation.sampling.sample import stride
from rsim._native import native
from rsim._native.records import BINOMIAL, NORMAL, PLATEAU, TWEEDIE, Loss, Rows, Totals, as_floats
from rsim._typing import Floats
from rsim.families._comparison import weighted_quantile
from rsim.families._law import ErrorLaw, tukey_weights
from rsim.families._mean_law import MeanLaw, or_ones
from rsim.families._measure import TYPICAL_DEVIANCE

# For normal errors, c = 4.685·σ/√2 has efficiency 0.95, and its square is INLIER_RATIO times the
# Tukey-weighted mean deviance. As γ·d has much the same law in every family, that defines the
# cut-off in all of them.
CUTOFF_SIGMAS, INLIER_RATIO = 4.685, 26.51
# The candidates for c, as multiples of the cut-off: efficiencies from 0.84 to 0.995.
TUNING_LADDER = np.array([0.72, 0.83, 1.0, 1.2, 1.45, 1.75])
# As a share of the S-scale of √d: about a third of a standard deviation. So the convex loss is
# nearly a median's, which outliers drag least.
HUBER_THRESHOLD = 0.32
# The least cut-off, as a share of the response's spread.
LEAST_CUTOFF = 1e-6
# The same where the link bends. A spline's own error would be rejected where it is steepest.
SPLINE_ERROR = 1e-3
# The law of γ·d changes a little with a row's precision, so γ is calibrated over this many.
PRECISION_LEVELS = 7
# For counts and classes, γ·c² is at least the first. Where the law holds it grows to about the
# second, which is the ratio of c² to the mean deviance when each row is weighted by its pull.
LEAST_LIMIT, PULL_RATIO = 10.0, 24.0
# Rows that would move ``a`` by more than this are too many, or too large, to be the bulk's tail.
LARGEST_SHIFT = 0.2
# Zeros in more than this share of the rows are not errors.
MANY_ZEROS = 0.12
# A row is never flagged below this share of c², which for normal errors is 3.1 deviations.
ORDINARY_SHARE = 0.2
_SQUARES = Loss(NORMAL, math.inf)


def unspent_share(n_rows: float, total_edf: float) -> float:
    """How much smaller the squared residuals are than the errors."""
    return min(max(1 - total_edf / n_rows, 1 / n_rows, 0.05), 1.0)


@dataclass(frozen=True, eq=False)
class ResidualScale:
    """The scale of errors that are added to ``a``."""

    law: ErrorLaw
    spread: float  # of the response, in the units of √d
    cutoff: float = math.inf  # the c with efficiency about 0.95
    least_cutoff: float = 0.0  # so that rows with no noise do not set the scale of those with some

    @classmethod
    def of(cls, law: ErrorLaw, rows: Rows) -> ResidualScale:
        """Before any fit. The rows are in the order of their targets."""
        rising, n = rows.target, len(rows.y)
        low, middle, high = rising[n // 4], rising[n // 2], rising[n - 1 - n // 4]
        if high == low:
            gaps = np.abs(rising - middle)
            high = low + (np.median(gaps[gaps > 0]) if gaps.any() else abs(middle) or 1.0)
        width = max(high - low, 1e-7 * abs(middle))
        gentler = min(law.deviance(np.array([width, -width])).tolist())
        precision = 1.0 if rows.precision is None else np.average(rows.precision, None, rows.counts)
        return cls(law, max(math.sqrt(gentler * precision), 1e-140))

    @property
    def floor(self) -> float:
        return LEAST_CUTOFF * self.spread

    @property
    def least_dispersion(self) -> float:
        return self.floor**2 / 100

    @property
    def dispersion(self) -> float:
        """About ``1/γ``."""
        return 2 * (self.cutoff / CUTOFF_SIGMAS) ** 2

    def level(self, rows: Rows) -> float:
        """A constant ``a`` to start from."""
        rising, n = rows.target, len(rows.y)
        return float(rising[n // 2] / 2 + rising[(n - 1) // 2] / 2)

    def convex_loss(self, rows: Rows, a: Floats) -> Loss:
        """Huber's kind, on the residuals themselves: a Gamma deviance grows too fast to tame."""
        some = slice(None, None, stride(len(a)))
        precision = None if rows.precision is None else as_floats(rows.precision[some])
        deviance = np.fmin(native.terms(_SQUARES, rows.y[some] - a[some], precision)[0], 1e300)
        threshold = HUBER_THRESHOLD * native.m_scale(
            deviance, as_floats(rows.case_weight[some]), 0.5
        )
        return Loss(NORMAL, max(threshold, self.floor), convex=True)

    def s_scale(self, rows: Rows, a: Floats, breakdown: float = 0.5) -> float:
        """The S-scale of the residuals."""
        deviance = np.fmin(self.law.deviance(rows.y - a, rows.precision), 1e300)
        return native.m_scale(deviance, rows.case_weight, breakdown)

    def measured(self, rows: Rows, a: Floats, unspent: float) -> ResidualScale:
        """From the residuals of a fit."""
        deviance = self.law.deviance(rows.y - a, rows.precision)
        cutoff = _inlier_cutoff(deviance, rows.case_weight, self.floor)
        stretch = 1 / math.sqrt(unspent) if cutoff > self.floor else 1.0
        return replace(self, cutoff=max(cutoff * stretch, self.least_cutoff))

    def loss(self, tuning: float | None = None) -> Loss:
        """Tukey's, by default at the cut-off."""
        return self.law.loss(tuning or self.cutoff, 1 / self.dispersion)

    def final_loss(self, tuning: float, is_given: bool) -> Loss:
        """The loss of the last minimisations, which is the same whoever set c."""
        return self.loss(tuning)

    def best_tuning(self, rows: Rows, a: Floats, edf_share: float, gamma: float | None) -> float:
        """The c on the ladder with the least estimated error in the fitted values.

        That error is a variance, ``used·E[ψ²]/E[χ]²/n``, plus the square of how far c moves the
        level from where the most robust rung puts it. Clean data climb the ladder; outliers near
        enough to pull on the fit hold c down. A fit with few rows for each coefficient passes
        through some and rejects their neighbours, so its residuals favour a small c falsely: c is
        at the top by the time that half of the rows' freedom is used.
        """
        tunings = TUNING_LADDER * (self.law.tuning(gamma, 0.95) if gamma else self.cutoff)
        case_weight, residuals = (
            rows.case_weight,
            (rows.y - a) / math.sqrt(max(1 - edf_share, 0.05)),
        )
        sums = native.tuning_sums(self.law.loss(), residuals, rows.precision, case_weight, tunings)
        risks, first = [], None
        for square, score, hessian, weight in (sums / case_weight.sum()).tolist():
            curvature = max(hessian, 1e-3 * weight, 1e-150)
            first = score / curvature if first is None else first
            risks.append(edf_share * square / curvature**2 + (score / curvature - first) ** 2)
        return float(max(tunings[risks.index(min(risks))], tunings[-1] * min(2 * edf_share, 1)))

    def row_information(self, rows: Rows, a: Floats) -> float:
        """What a row says of ``a``, as a share of what a continuous response does."""
        return 1.0

    def tuning_at(self, efficiency: float, gamma: float) -> float:
        return self.law.tuning(gamma, efficiency)

    def gamma(self, rows: Rows, totals: Totals, cutoff: float, unspent: float) -> float:
        """From the Tukey-weighted mean deviance, which rejected rows do not enter."""
        mean = totals.deviance / max(totals.inliers, 1e-9 * totals.size)
        least = max(self.floor**2, self.least_cutoff**2 * unspent)
        mean = min(max(mean, least / INLIER_RATIO), cutoff**2 / 8)
        precisions = [1.0]
        if rows.precision is not None:
            marks = (np.arange(PRECISION_LEVELS) + 0.5) / PRECISION_LEVELS
            method: Final = "inverted_cdf"
            precisions = np.quantile(
                rows.precision, marks, weights=rows.case_weight, method=method
            ).tolist()
        return self.law.gamma_from_inliers(mean, cutoff, precisions) * unspent


@dataclass(frozen=True, eq=False)
class MeanScale:
    """The same for counts, classes and amounts with zeros, whose law is set by their mean."""

    law: MeanLaw
    precisions: Floats | None
    least_dispersion: float
    cutoff: float = math.inf
    floor = spread = 0.0

    @classmethod
    def of(cls, law: MeanLaw, rows: Rows) -> MeanScale:
        """Classes that a fit separates leave no residuals, but are no less random for that. Shares
        that count no trials may scatter by any amount."""
        is_random = (
            law.code == BINOMIAL and is_whole(rows.y * or_ones(rows.precision, rows.y)).mean() > 0.5
        )
        return cls(law, rows.precision, 0.5 if is_random else 1e-100)

    @property
    def dispersion(self) -> float:
        return 1 / self.law.gamma

    def level(self, rows: Rows) -> float:
        if self.law.code == BINOMIAL:
            share = np.average(rows.y, None, rows.case_weight).clip(1e-6, 1 - 1e-6)
            return math.log(share / (1 - share)) - (
                0.0 if rows.offset is None else rows.offset.mean()
            )
        if len(events := rows.y[rows.y > 0]) == 0:
            raise ValueError(
                "y is 0 in every row, or in all but a vanishing share, so there is nothing to "
                "explain. Add rows with a count or an amount above 0."
            )
        capped = np.minimum(rows.y, np.quantile(events, 0.8))
        exposure = (
            rows.case_weight.sum()
            if rows.offset is None
            else rows.case_weight @ np.exp(rows.offset)
        )
        return math.log(rows.case_weight @ capped / exposure + 1e-300)

    def convex_loss(self, rows: Rows, a: Floats) -> Loss:
        """The starting loss, which rejects no row, but is convex only for the binomial law.

        The events set its threshold, or all would be far beside the zeros.
        """
        loss = Loss(self.law.code, math.inf, parameter=self.law.parameter)
        deviance = np.fmin(native.terms(loss, rows.y, rows.precision, a)[0], 1e300)
        threshold = native.m_scale(deviance, rows.case_weight * (rows.y > 0), 0.5)
        return loss._replace(tuning=threshold or 1.0, convex=True)

    def measured(self, rows: Rows, a: Floats, unspent: float) -> MeanScale:
        total_edf = (1 - unspent) * float(rows.case_weight.sum())
        law = self.law.measure(rows.y, a, rows.precision, rows.case_weight, total_edf)
        loss = Loss(law.code, math.inf, parameter=law.parameter)
        deviance, _, score, *_ = native.terms(loss, rows.y, rows.precision, a)
        deviance, weights = np.fmin(deviance, 1e100), rows.case_weight
        zeros = _reach_of_zeros(rows, deviance)
        least = max(_least_limit(law, rows, deviance), zeros / PLATEAU)
        cutoff = _inlier_cutoff(deviance, weights, math.sqrt(least))

        # A mean is unbiased only if the loss keeps nearly all of the rows' pull. So the cut-off
        # grows again, with each row counted by its pull, and takes in a tail longer than the law's.
        pull = weights * np.where(deviance < 1e100, score, 0.0)
        grown = native.inlier_cutoff(deviance, abs(pull), PULL_RATIO, cutoff)
        before, after = (tukey_weights(deviance, c, PLATEAU) for c in (cutoff, grown))
        information = (weights * after) @ law.information(a, rows.precision)
        if abs(pull @ (after - before)) < LARGEST_SHIFT * information:
            cutoff = grown
        law = replace(law, ordinary=max(ORDINARY_SHARE * cutoff**2, zeros))
        return replace(self, law=law, cutoff=cutoff)

    def loss(self, tuning: float | None = None) -> Loss:
        """The loss with a plateau, by default at the cut-off."""
        return Loss(self.law.code, tuning or self.cutoff, parameter=self.law.parameter)

    def final_loss(self, tuning: float, is_given: bool) -> Loss:
        """A c that the caller set may discount sound rows, and needs the law to correct for it."""
        correction = self.law.correction(tuning, self.precisions) if is_given else None
        return self.loss(tuning)._replace(correction=correction)

    def best_tuning(self, rows: Rows, a: Floats, edf_share: float, gamma: float | None) -> float:
        return self.cutoff

    def row_information(self, rows: Rows, a: Floats) -> float:
        """A class or a rare event says little, so a badly wrong fit costs it little likelihood."""
        information = self.law.gamma * self.law.information(a, rows.precision)
        return float(np.average(np.minimum(information, 1), None, rows.case_weight))

    def tuning_at(self, efficiency: float, gamma: float) -> float:
        """The c that has this efficiency once the counts are large enough to be normal."""
        return ErrorLaw(NORMAL).tuning(gamma, efficiency)

    def gamma(self, rows: Rows, totals: Totals, cutoff: float, unspent: float) -> float:
        return self.law.gamma


Scale = ResidualScale | MeanScale


def first_scale(law: ErrorLaw | MeanLaw, rows: Rows) -> Scale:
    """The scale that belongs to this law, not yet measured."""
    return ResidualScale.of(law, rows) if isinstance(law, ErrorLaw) else MeanScale.of(law, rows)


def _least_limit(law: MeanLaw, rows: Rows, deviance: Floats) -> float:
    """The least c² that the law allows."""
    if law.code == TWEEDIE:
        return LEAST_LIMIT / law.gamma
    weights = rows.case_weight
    events, counts = weights * (rows.y > 0), rows.y * or_ones(rows.precision, rows.y)
    if events @ is_whole(counts) < events.sum() / 2:  # the law says nothing of their scatter
        scatter = weighted_quantile(deviance, events) / TYPICAL_DEVIANCE
        return LEAST_LIMIT * min(max(scatter, 1e-12), 1.0)
    # A rare outcome's deviance is about minus the log of its chance, and must keep its weight.
    share = float(events.sum() / weights.sum())
    rarer = min(share, 1 - share) if law.code == BINOMIAL else share
    return max(LEAST_LIMIT, (1 - math.log(rarer or 1.0)) / PLATEAU)


def _reach_of_zeros(rows: Rows, deviance: Floats) -> float:
    """The deviance of nearly the farthest zero, or 0 if the zeros are few enough to be errors."""
    weights = rows.case_weight
    zeros = np.flatnonzero(weights * (rows.y == 0))
    if weights[zeros].sum() < MANY_ZEROS * weights.sum():
        return 0.0
    some = zeros[:: stride(len(zeros))]
    return weighted_quantile(deviance[some], weights[some], 0.98)


def _inlier_cutoff(deviance: Floats, weights: Floats, floor: float) -> float:
    """Outliers inflate the S-scale, without bound as they near half the rows. So it serves only as
    a start, from which the cut-off grows until it has taken in the bulk and no more."""
    deviance = np.fmin(deviance, 1e300)
    some = slice(None, None, stride(len(weights)))
    s_scale = native.m_scale(as_floats(deviance[some]), as_floats(weights[some]), 0.5)
    return native.inlier_cutoff(deviance, weights, INLIER_RATIO, max(0.8 * s_scale, floor))
