"""How much copies of a row say, whether they come as a weight or by repetition."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsim._estimation.sampling.sample import effective_size
from rsim._native import native
from rsim._native.records import Rows
from rsim._typing import Floats

# Equal rows are put down to chance if they are at most this many times as frequent as they would be
# if the covariates said nothing of the response.
MOST_COINCIDENCE = 10.0


def observation_weight(rows: Rows, share: float) -> float:
    """The frequency of one independent observation, among distinct rows that are a share of all.

    Where rows are equal by chance, as in a table of a few discrete columns, each copy counts. Then
    rows with the same covariates and different responses are common too, and those tell how many
    equal ones to expect. Copies far beyond that are one piece of evidence.
    """
    weights = rows.case_weight
    total, squares = float(weights.sum()), float(weights @ weights)
    typical = total / effective_size(weights)
    if typical <= 1:
        return typical
    patterns = native.hash_rows(rows._replace(y=np.zeros(len(weights))))
    tied, unequal = (_pairs(key, weights) - squares for key in (rows.y, patterns))
    odds_of_a_tie = tied / max(total**2 - squares - tied, 1e-9 * squares)
    expected = odds_of_a_tie * unequal / share
    return 1.0 if squares - total < MOST_COINCIDENCE * expected else typical


def _pairs(key: NDArray[Any], weights: Floats) -> float:
    """The weight of the ordered pairs of rows that have the same key."""
    sums = np.bincount(np.unique(key, return_inverse=True)[1], weights)
    return float(sums @ sums)
