"""How far residuals are from an error law: Kolmogorov's distance, with the outliers left out."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from rsim._typing import Floats
from rsim.families._law import ErrorLaw

# The two are compared at these probabilities, among the rows between the first and the last.
MARKS = np.array([0.002, 0.025, 0.07, 0.16, 0.3, 0.5, 0.7, 0.84, 0.93, 0.975, 0.998])
EXPECTED = (MARKS[1:] - MARKS[0]) / (MARKS[-1] - MARKS[0])
# Times √γ, a quantile changes so slowly that it is worked out only at these steps in log γ.
STEP = 0.05


def mismatch(
    law: ErrorLaw, gamma: float, residuals: Floats, precision: Floats | None, weights: Floats
) -> tuple[float, float]:
    """The distance, and the weight of the rows that it was taken over."""
    if precision is None:
        bins = _marks(law, gamma).searchsorted(residuals)
    else:
        steps, which = np.unique(np.round(np.log(gamma * precision) / STEP), return_inverse=True)
        table = np.array([_standard_marks(law, step) for step in steps.tolist()])
        bins = ((residuals * np.sqrt(gamma * precision))[:, None] > table[which]).sum(axis=1)
    below = np.bincount(bins, weights, len(MARKS) + 1)[1:-1].cumsum()
    n_rows = float(below[-1])
    return (float(abs(below / n_rows - EXPECTED).max()) if n_rows > 0 else 0.0), n_rows


def _marks(law: ErrorLaw, gamma: float) -> Floats:
    return _standard_marks(law, round(math.log(gamma) / STEP)) / math.sqrt(gamma)


@lru_cache(maxsize=1024)
def _standard_marks(law: ErrorLaw, step: float) -> Floats:
    gamma = math.exp(STEP * step)
    return law.quantile(gamma, MARKS) * math.sqrt(gamma)
