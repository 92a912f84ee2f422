"""The screen of pairs: a rough log Bayes factor for each, from one small table of its bins."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from rsim._estimation.blocks.backfit import Backfit
from rsim._estimation.blocks.bases import Basis
from rsim._native import native
from rsim._typing import Floats

Pair = tuple[Basis, ...]
Mapper = Callable[[Callable[[Pair], float], list[Pair]], Iterable[float]]


def screen(backfit: Backfit, pairs: list[Pair], over: Mapper = map) -> list[float]:
    """The promise of each pair. `over` may share them out among threads."""
    for basis in {basis for pair in pairs for basis in pair}:
        basis.binned  # noqa: B018  (once, before any thread asks)
    scaled = backfit.score / math.sqrt(backfit.dispersion)
    return list(over(partial(_promise, np.column_stack([scaled, backfit.weight])), pairs))


def _promise(scores_and_weights: Floats, pair: Pair) -> float:
    """The score statistic is taken for a multiple of a χ², as Satterthwaite would have it. With
    that many equal eigenvalues, this would be the exact log Bayes factor."""
    statistic, mean, variance = native.screen_pair(scores_and_weights, *(b.binned for b in pair))
    if not statistic > mean > 0:
        return 0.0
    ratio = statistic / mean
    return mean**2 / variance * (ratio - 1 - math.log(ratio))
