"""Gross errors that a rare level would mask, by taking them for its own effect.

No loss can reject a response that is fitted exactly. Such rows must be kept out of the convex fit,
and are then judged like any other by the loss that rejects.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rsim._estimation.objective.calibration import ResidualScale
from rsim._estimation.objective.solver import State
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.sampling.sample import spaced
from rsim._native.records import Rows
from rsim._typing import Floats, Mask
from rsim.families._comparison import weighted_quantile

# Fewer wild rows than this are as likely to be outliers as a level of their own.
FEWEST_WITNESSES = 2.5
# A factor needs this many levels to show how large their effects are. With fewer, an effect
# may be as large as the response's own spread.
FEWEST_LEVELS = 10
# A row is wild at this many median deviations from the typical level: about 4.7 standard ones.
WILD = 7.0


def masked(straight: WorkingFit, rows: Rows) -> Mask:
    """Those of the rows that are wild for any level, and have drawn their own one after them."""
    found, state = np.zeros(len(rows.y), bool), straight.state
    if not isinstance(straight.scale, ResidualScale):
        return found
    case_weight, row_weight = rows.case_weight, straight.objective.row_weight
    for factor, effects in _factors(state):
        assert rows.codes is not None
        codes = rows.codes[:, factor]
        sizes = np.bincount(codes, case_weight, len(effects)) / row_weight
        if not (is_rare := (sizes > 0) & (sizes < 2 * FEWEST_WITNESSES)).any():
            continue
        effects = effects - np.median(effects[sizes > 0])
        limit = _limit(straight, factor, effects, sizes)
        suspects = np.flatnonzero((is_rare & (abs(effects) > limit / 3) & (limit > 0))[codes])
        some, own = rows.take(suspects), codes[suspects]
        away = abs(some.y - state.place(some)[1] + effects[own])
        is_wild = (away > limit) & (some.case_weight > 0)
        n_wild = np.bincount(own, some.case_weight * is_wild) / row_weight
        found[suspects] |= is_wild & (n_wild[own] < FEWEST_WITNESSES)
    return found


def _limit(straight: WorkingFit, factor: int, effects: Floats, sizes: Floats) -> float:
    """How far from the typical level's fit a response is wild. Each level has an equal say."""
    rows = straight.rows.take(spaced(straight.rows))
    assert rows.codes is not None
    codes = rows.codes[:, factor]
    away = abs(rows.y - straight.state.place(rows)[1] + effects[codes])
    spread = weighted_quantile(away, rows.case_weight / sizes[codes].clip(1e-9))
    if np.count_nonzero(sizes) < FEWEST_LEVELS:
        middle = weighted_quantile(rows.target, rows.case_weight)
        spread = max(spread, weighted_quantile(abs(rows.target - middle), rows.case_weight))
    return WILD * spread


def without(rows: Rows, chosen: Mask) -> Rows:
    """The rows, with a τ of 0 for the chosen ones."""
    return rows._replace(tau=np.where(chosen, 0.0, 1.0 if rows.tau is None else rows.tau))


def _factors(state: State) -> Iterator[tuple[int, Floats]]:
    """The column and the effects of each factor whose levels are shrunk."""
    layout, coef = state.layout, state.coef
    for block in layout.grouped:
        if block.record.number < 0 and block in layout.penalties:
            yield block.record.factor, coef[layout.spans[block]]
    for carrier, place in layout.carried.items():
        for table in (table for table in carrier.tables if table.is_factor):
            yield table.axes[0].column, coef[place] * table.values
