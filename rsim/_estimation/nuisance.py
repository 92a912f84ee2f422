"""The residuals' scale, the nuisance parameter γ, and the tuning constant c."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rsim._estimation.sample import effective_size
from rsim._native import loss_terms, native
from rsim._native.records import Rows
from rsim._typing import Floats
from rsim.families._law import ErrorLaw

# For normal errors, c = 4.685·σ/√2 has efficiency 0.95, and its square is INLIER_RATIO times the
# Tukey-weighted mean deviance. As γ·d has much the same law in every family, that defines the
# cut-off in all of them.
CUTOFF_SIGMAS = 4.685
INLIER_RATIO = 26.51
# The candidates for c, as multiples of the cut-off: efficiencies from 0.84 to 0.995.
TUNING_LADDER = (0.72, 0.83, 1.0, 1.2, 1.45, 1.75)
# As shares of the response's spread: the least cut-off, and the one that smoothing alone leaves on
# a curved link. Data below the second lie on the curve exactly.
LEAST_CUTOFF, EXACT_FIT = 1e-6, 1e-3


class Scale(NamedTuple):
    """The spread of the rows that are not outliers."""

    cutoff: float  # the c with efficiency about 0.95
    floor: float

    @property
    def dispersion(self) -> float:
        """About ``1/γ``."""
        return 2 * (self.cutoff / CUTOFF_SIGMAS) ** 2

    @property
    def is_exact(self) -> bool:
        return self.cutoff <= self.floor * (EXACT_FIT / LEAST_CUTOFF)


def response_spread(rising: Floats) -> float:
    """The interquartile range of the sorted responses, kept above 0."""
    n = len(rising)
    low, middle, high = rising[[n // 4, n // 2, n - 1 - n // 4]].tolist()
    if high == low:
        gaps = np.abs(rising - middle)
        high = low + (float(np.median(gaps[gaps > 0])) if gaps.any() else abs(middle) or 1.0)
    return float(max(high - low, 1e-7 * abs(middle)))


def measure_scale(deviance: Floats, weights: Floats, used: float, floor: float) -> Scale:
    """The cut-off, from residuals of a fit that used up `used` degrees of freedom.

    Outliers inflate the S-scale, without bound as they near half the rows. So it serves only as
    a start, from which the cut-off grows until it has taken in the bulk and no more.
    """
    start = max(native.m_scale(deviance, weights, 0.5) * 0.8, floor)
    cutoff = native.inlier_cutoff(deviance, weights, INLIER_RATIO, start)
    if cutoff > floor:
        cutoff /= math.sqrt(unspent_share(effective_size(weights), used))
    return Scale(cutoff, floor)


def unspent_share(n_rows: float, used: float) -> float:
    """How much smaller the squared residuals are than the errors."""
    return max(1 - used / n_rows, 1 / n_rows, 0.05)


def choose_tuning(
    law: ErrorLaw, rows: Rows, residuals: Floats, cutoff: float, used: float
) -> float:
    """The c on the ladder with the least estimated error in the fitted values.

    That error is a variance, ``used·E[ψ²]/E[χ]²/n``, plus the square of how far c moves the level
    from where the most robust rung puts it. Clean data climb the ladder; outliers near enough to
    pull on the fit hold c down.
    """
    prior = rows.prior
    n_rows, share = effective_size(prior), prior / prior.sum()
    residuals = residuals / math.sqrt(unspent_share(n_rows, used))
    variances, shifts = [], []
    for multiple in TUNING_LADDER:
        terms = loss_terms(law.loss(multiple * cutoff), residuals, rows.precision)
        curvature = max(float(share @ terms.hessian), 1e-3 * float(share @ terms.weight), 1e-300)
        variances.append(float(share @ terms.score**2) / curvature / curvature)
        shifts.append(float(share @ terms.score) / curvature)
    risk = used / n_rows * np.array(variances) + (np.array(shifts) - shifts[0]) ** 2
    return TUNING_LADDER[int(risk.argmin())] * cutoff
