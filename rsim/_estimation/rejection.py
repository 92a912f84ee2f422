"""From the convex fit, which keeps every row, to one whose loss may reject."""

from __future__ import annotations

import math

import numpy as np

from rsim._estimation.calibration import ResidualScale
from rsim._estimation.objective import LINK
from rsim._estimation.pilot import Pilot
from rsim._native import native
from rsim._native.records import NORMAL, Loss, Scatter
from rsim._tune import T
from rsim._typing import Floats

# The scale is settled when a round changes it by less than this factor.
SETTLED, MAX_ROUNDS = 0.85, 14
# The residuals' interquartile range is about twice their shortest quarter, unless so many outliers
# lie on one side that they have dragged the convex fit away from the bulk.
LOPSIDED = 2.7
# A fit through the bulk must bring the S-scale down to this share of the convex fit's.
CLEAR_GAIN = 0.9
# The first c, as a share of the cut-off: a rough fit overstates the errors' scale.
CAUTION = 0.7


def let_reject(convex: Pilot) -> Pilot:
    """Minimise under Tukey's loss, in turns with its scale. Noisy data need one round; with precise
    data each round lets the next see finer detail."""
    pilot = through_the_bulk(convex).measured()
    for _ in range(MAX_ROUNDS):
        cutoff = pilot.scale.cutoff
        pilot = pilot.relinked().minimised(pilot.scale.loss()).measured()
        if SETTLED < pilot.scale.cutoff / cutoff < 1 / SETTLED and not pilot.is_cramped:
            break
    return pilot


def through_the_bulk(convex: Pilot) -> Pilot:
    """Where outliers have dragged the convex fit, one that follows a running quantile instead."""
    if not isinstance(convex.scale, ResidualScale) or not _is_lopsided(convex):
        return convex
    scale, pilot = convex.scale, convex
    best, least = convex, CLEAR_GAIN * scale.s_scale(convex.rows, convex.placed[1])
    for _ in range(3):
        shifted = (_shifted(pilot, *curve) for curve in _running_quantiles(pilot))
        size, pilot = min(
            ((scale.s_scale(p.rows, p.placed[1]), p) for p in shifted), key=lambda x: x[0]
        )
        # As an S-estimate would: with c at the S-scale, only the bulk has any weight.
        pilot = pilot.minimised(scale.law.loss(max(T.b * size, scale.floor))).relinked()
        size = scale.s_scale(pilot.rows, pilot.placed[1])
        if T.debug:
            print("  bulk", size, least)
        if not size < least:
            break
        best, least = pilot, CLEAR_GAIN * size
    return best


def _is_lopsided(pilot: Pilot) -> bool:
    residuals = (pilot.rows.y - pilot.placed[1])[pilot.rows.prior > 0]
    residuals.sort()
    if (quarter := len(residuals) // 4) < 5:
        return False
    shortest = (residuals[quarter:] - residuals[:-quarter]).min()
    limit = LOPSIDED + 8 / math.sqrt(len(residuals))
    return bool(residuals[-1 - quarter] - residuals[quarter] > limit * shortest)


def _running_quantiles(pilot: Pilot) -> list[tuple[Floats, Floats]]:
    """Places along the index, with the residuals' 30%, 50% or 70% quantile near each. Windows hold
    equal numbers of rows, so the sparse tails are as well protected as the middle."""
    kept, (index, a) = pilot.rows.prior.nonzero()[0], pilot.placed
    order = kept[index[kept].argsort()]
    link, n = pilot.state.link, len(order)
    eta = 0.0 if link is None else link.at(pilot.state.values, index[order])
    window = 2 * math.sqrt(n)
    ranks, centres = (
        np.arange(float(n)),
        np.linspace(window / 2, n - 1 - window / 2, round(n / window * 2)),
    )
    partial = pilot.rows.y[order] - a[order] + eta
    scatter = Scatter(ranks, partial, pilot.rows.prior[order], None, "epanechnikov", 0.7 * window)
    places = np.interp(centres, ranks, index[order])
    unused = Loss(NORMAL, math.inf)
    return [
        (places, native.local(scatter, unused, kind, centres)[0])
        for kind in ("low", "median", "high")
    ]


def _shifted(pilot: Pilot, places: Floats, levels: Floats) -> Pilot:
    state = pilot.state
    if state.link is None:
        coef = state.coef.copy()
        coef[state.layout.constant] += np.median(levels)
        return pilot.at(state._replace(coef=coef))
    values = np.interp(state.link.line, places, levels)
    if pilot.objective.monotone:
        values = np.maximum.accumulate(values)
    basis = state.link.basis(places)
    strength = state.link.strength(len(places), T.c)
    values = np.linalg.solve(basis.T @ basis + strength * state.link.matrix, basis.T @ levels)
    strengths = state.strengths | {LINK: state.link.strength(pilot.objective.n_rows, T.c)}
    return pilot.at(state._replace(values=values, strengths=strengths))
