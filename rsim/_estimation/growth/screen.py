"""The screen of pairs: a rough log Bayes factor for each, from one small table of its bins."""

from __future__ import annotations

from functools import partial

import numpy as np

from rsim._estimation.blocks.bases import Basis
from rsim._estimation.sampling.source import Workers
from rsim._native import native
from rsim._native.block_records import Binned
from rsim._typing import Floats

# A thread takes pairs until their rows add up to this: about a millisecond's work.
BATCH_ROWS = 10**6


def screen(
    score: Floats, weight: Floats, pairs: list[tuple[Basis, ...]], workers: Workers
) -> Floats:
    """The promise of each pair, where each row's score has its weight for a variance."""
    binned = [tuple(basis.binned for basis in pair) for pair in pairs]
    task = partial(_promises, np.column_stack([score, weight]), binned)
    batches = workers.in_batches(task, len(pairs), -(-BATCH_ROWS // len(score)))
    return np.concatenate([[], *batches])


def _promises(scores_and_weights: Floats, pairs: list[tuple[Binned, ...]], some: slice) -> Floats:
    """The score statistic is taken for a multiple of a χ², as Satterthwaite would have it. With
    that many equal eigenvalues, this would be the exact log Bayes factor."""
    sums = [native.screen_pair(scores_and_weights, *pair) for pair in pairs[some]]
    statistic, mean, variance = np.transpose(sums)
    ratio = np.maximum(statistic / (mean + 1e-300), 1.0)
    return np.asarray(mean**2 / (variance + 1e-300) * (ratio - 1 - np.log(ratio)))
