"""Keeping a large level whose rows are sound, but noisier than the one scale allows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rsim._estimation.objective.calibration import ResidualScale
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.rejection.tukey import let_reject
from rsim._typing import Mask

# A level is large from this share of the rows, and this many of them.
LARGE_SHARE, LARGE_ROWS = 0.05, 30
# Keeping it may move the other rows' fit by this share of the response's spread.
LITTLE = 0.1
# The share of its own dispersion at which a level still keeps nearly all its rows.
LEVEL_SHARE = 0.5


def keeping_levels(convex: WorkingFit, robust: WorkingFit) -> WorkingFit:
    """The robust fit; or if that rejects most of a large level, the one at the level's own scale,
    unless that costs the other rows much."""
    scale, rows, weights = robust.scale, convex.rows, convex.rows.case_weight
    if not isinstance(scale, ResidualScale) or robust.solution.kept_share > 1 - LARGE_SHARE / 2:
        return robust
    rejected = weights * (robust.terms(scale.loss()).weight == 0)
    least = max(LARGE_SHARE * weights.sum(), LARGE_ROWS * robust.objective.row_weight)
    lost = [
        level
        for level in _levels(robust, least)
        if rejected @ level > weights @ level / 2 >= least / 2
    ]
    if not lost:
        return robust
    own = (scale.measured(rows.take(k), convex.placed[1][k], convex.unspent) for k in lost)
    trial = let_reject(convex.floored(LEVEL_SHARE * max(each.dispersion for each in own)))
    others = (weights - rejected) * ~np.any(lost, axis=0)
    moves = np.where(others > 0, trial.placed[1] - robust.placed[1], 0.0)
    return trial if others @ moves**2 < (LITTLE * scale.spread) ** 2 * others.sum() else robust


def _levels(working: WorkingFit, least: float) -> Iterator[Mask]:
    """The rows of each factor's level of at least this weight, and of each value of a flag."""
    rows = working.rows
    for codes in () if rows.codes is None else rows.codes.T:
        yield from (
            codes == k for k in np.flatnonzero(np.bincount(codes, rows.case_weight) >= least)
        )
    for column in rows.x.T[[len(set(each)) <= 2 for each in rows.x[:8].T.tolist()]]:
        low, high = column == column.min(), column == column.max()
        yield from (low, high) if (low ^ high).all() else ()
