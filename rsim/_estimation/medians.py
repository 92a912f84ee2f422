"""Running medians: a first curve that no minority of rows can move."""

from __future__ import annotations

import math

import numpy as np

from rsim._native import native
from rsim._native.records import NORMAL, Loss, Scatter
from rsim._typing import Floats

_UNUSED_LOSS = Loss(NORMAL, math.inf, 1.0, None)


def running_medians(u: Floats, y: Floats, weights: Floats, window: float) -> tuple[Floats, Floats]:
    """Rising places along `u`, and the median of `y` over about `window` rows around each.

    Windows hold equal numbers of rows, so the sparse tails are as well protected as the middle.
    """
    n = len(u)
    order = np.argsort(u, kind="stable")
    ranks = np.arange(n, dtype=np.float64)
    margin = min(window / 2, (n - 1) / 2)
    centres = np.linspace(margin, n - 1 - margin, 1 + math.ceil(2 * (n - 1 - 2 * margin) / window))
    scatter = Scatter(ranks, y[order], weights[order], None, "epanechnikov", 0.7 * window + 0.1)
    medians = native.local(scatter, _UNUSED_LOSS, "median", centres)[0]
    return np.interp(centres, ranks, u[order]), medians
