"""From the convex fit, which keeps every row, to one whose loss may reject."""

from __future__ import annotations

import math

import numpy as np

from rsim._estimation.objective.calibration import ResidualScale
from rsim._estimation.objective.solver import LINK
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.sampling.sample import stride
from rsim._native import native
from rsim._native.records import NORMAL, Loss, Scatter
from rsim._typing import Floats

# The scale is settled when a round changes it by less than this factor.
SETTLED, MAX_ROUNDS = 0.85, 16
# c falls by no more than this factor in a round, or it would reject a stretch where the link lags.
STEEPEST_FALL = 0.2
# The residuals' interquartile range is about twice their shortest quarter, unless so many outliers
# lie on one side that they have dragged the convex fit away from the bulk.
ONE_SIDED = 2.7
# A fit through the bulk must bring the S-scale down to this share of what it was, in a few tries.
CLEAR_GAIN, BULK_ROUNDS = 0.9, 3
# Its c is this multiple of the S-scale, so that only the bulk has any weight.
BULK_TUNING = 1.2
# The bandwidth at which a link is drawn through running quantiles.
BULK_BANDWIDTH = 0.5


def let_reject(convex: WorkingFit) -> WorkingFit:
    """Minimise under Tukey's loss, in turns with its scale. Noisy data need one round; with precise
    data each round lets the next see finer detail."""
    working = high_breakdown_restart(convex).measured()
    tuning = working.scale.cutoff
    for n_done in range(MAX_ROUNDS):
        if n_done or working.has_drifted or working.needs_knots:
            working = working.relinked().measured()  # a precise fit may not survive new knots
            tuning = max(tuning, working.scale.cutoff)
        working = working.minimised(working.scale.loss(tuning)).measured()
        if SETTLED < working.scale.cutoff / tuning < 1 / SETTLED and not working.needs_knots:
            break
        tuning = max(working.scale.cutoff, STEEPEST_FALL * tuning)
    return working


def high_breakdown_restart(convex: WorkingFit) -> WorkingFit:
    """Where outliers have dragged the convex fit, one that follows a running quantile instead."""
    scale = convex.scale
    if not isinstance(scale, ResidualScale) or not _is_one_sided(convex):
        return convex

    def s_scale(working: WorkingFit) -> float:
        return scale.s_scale(working.rows, working.placed[1])

    def refined(start: WorkingFit) -> WorkingFit:
        loss = scale.law.loss(max(BULK_TUNING * s_scale(start), scale.floor))
        return start.minimised(loss).relinked()

    best = convex
    for _ in range(BULK_ROUNDS):
        starts = [_drawn_through(best, *each) for each in _running_quantiles(best)]
        # Along a direction that is still wrong, the outliers may look more like a bulk.
        tried = starts[::2] if best is convex else [min(starts, key=s_scale)]
        working = min(map(refined, tried), key=s_scale)
        if not s_scale(working) < CLEAR_GAIN * s_scale(best):
            return best if best is convex else min(best, working, key=s_scale)
        best = working
    return best


def _is_one_sided(working: WorkingFit) -> bool:
    rows, some = working.rows, slice(None, None, stride(len(working.rows.y)))
    residuals = rows.y[some] - working.placed[1][some]
    residuals = residuals if rows.tau is None else residuals[rows.tau[some] > 0]
    residuals.sort()
    if (quarter := len(residuals) // 4) < 5:
        return False
    shortest = (residuals[quarter:] - residuals[:-quarter]).min()
    limit = ONE_SIDED + 8 / math.sqrt(len(residuals))  # the ratio's own sampling error
    return bool(residuals[-1 - quarter] - residuals[quarter] > limit * shortest)


def _running_quantiles(working: WorkingFit) -> list[tuple[Floats, Floats]]:
    """Places along the index, with the residuals' 30%, 50% or 70% quantile near each. Windows hold
    equal numbers of rows, so the sparse tails are as well protected as the middle."""
    rows, (index, a), (_, link, values, *_) = working.rows, working.placed, working.state
    kept = rows.case_weight.nonzero()[0]
    order, n = kept[index[kept].argsort()], len(kept)
    partial = rows.y[order] - a[order] + (0.0 if link is None else link.at(values, index[order]))
    ranks, window = np.arange(float(n)), 2 * math.sqrt(n)
    centres = np.linspace(window / 2, n - 1 - window / 2, round(2 * n / window))
    scatter = Scatter(ranks, partial, rows.case_weight[order], None, "epanechnikov", 0.7 * window)
    places, unused = np.interp(centres, ranks, index[order]), Loss(NORMAL, math.inf)
    kinds = ("low", "median", "high")
    return [(places, native.local(scatter, unused, kind, centres)[0]) for kind in kinds]


def _drawn_through(working: WorkingFit, places: Floats, levels: Floats) -> WorkingFit:
    """With its link near these points, or without a link, its constant."""
    state, link = working.state, working.state.link
    if link is None:
        coef = state.coef.copy()
        coef[state.layout.constant] += np.median(levels)
        return working.at(state._replace(coef=coef))
    # It starts level beyond them. A curve carried on into a sparse tail might meet outliers there.
    places, levels = np.append(places, link.knots[[0, -1]]), np.append(levels, levels[[0, -1]])
    basis, penalty = (
        link.basis(places),
        link.smoothing_parameter(len(places), BULK_BANDWIDTH) * link.matrix,
    )
    values = np.asarray(np.linalg.lstsq(basis.T @ basis + penalty, basis.T @ levels)[0], float)
    if working.objective.monotone:
        values = np.maximum.accumulate(values)
    smoothing = state.smoothing | {
        LINK: link.smoothing_parameter(working.objective.n_rows, BULK_BANDWIDTH)
    }
    return working.at(state._replace(values=values, smoothing=smoothing))
