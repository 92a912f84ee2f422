"""Running quantiles: a first curve that no minority of rows can move."""

from __future__ import annotations

import math

import numpy as np

from rsim._native import native
from rsim._native.records import NORMAL, Loss, Scatter
from rsim._typing import Floats

_UNUSED_LOSS = Loss(NORMAL, math.inf, 1.0, None)


def running_quantiles(
    u: Floats, y: Floats, weights: Floats, window: float, kinds: tuple[str, ...] = ("median",)
) -> list[Floats]:
    """Rising places along `u`, then each kind of quantile of `y` over about `window` rows there.

    Windows hold equal numbers of rows, so the sparse tails are as well protected as the middle.
    """
    n = len(u)
    order = np.argsort(u)
    ranks = np.arange(n, dtype=np.float64)
    margin = min(window / 2, (n - 1) / 2)
    span = n - 1 - 2 * margin
    steps = max(math.ceil(2 * span / window), 1)
    centres = margin + span / steps * np.arange(steps + 1)
    scatter = Scatter(ranks, y[order], weights[order], None, "epanechnikov", 0.7 * window + 0.1)
    quantiles = (native.local(scatter, _UNUSED_LOSS, kind, centres)[0] for kind in kinds)
    return [np.interp(centres, ranks, u[order]), *quantiles]
