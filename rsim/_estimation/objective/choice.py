"""A bandwidth, and the cross-validation that chose it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rsim._native.records import Loss
from rsim._typing import Floats

# Each kernel's bandwidth when its window is as wide as that of a biweight with bandwidth 1.
EQUIVALENT = {"biweight": 1.0, "epanechnikov": 0.85, "gaussian": 0.38}


class Choice(NamedTuple):
    """A bandwidth, and for any candidates the mean held-out ρ, or d if c is infinite."""

    bandwidth: float
    candidates: Floats
    criterion: Floats

    @classmethod
    def fixed(cls, bandwidth: float) -> Choice:
        return cls(bandwidth, np.empty(0), np.empty(0))

    @classmethod
    def best(cls, candidates: Floats, mean_loss: Floats, loss: Loss) -> Choice:
        """The candidate with the least loss."""
        criterion = mean_loss * (3 / loss.tuning / loss.tuning if loss.tuning < math.inf else 1)
        least = criterion.min()  # which a count's corrected loss can make negative
        smoothest = np.flatnonzero(criterion <= least + 1e-9 * abs(least))[-1]
        return cls(float(candidates[smoothest]), candidates, criterion)
