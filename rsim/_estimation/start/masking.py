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
from rsim._native.records import Rows
from rsim._typing import Codes, Floats, Mask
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
    counts, residuals = rows.case_weight / straight.objective.row_weight, None
    for codes, effects in _factors(state, rows):
        sizes = np.bincount(codes, counts, len(effects))
        is_rare = (sizes > 0) & (sizes < 2 * FEWEST_WITNESSES)
        if not is_rare.any():
            continue
        effects = effects - np.median(effects[sizes > 0])
        if not (abs(effects[is_rare]) > WILD / 3 * np.median(abs(effects[sizes > 0]))).any():
            continue
        residuals = rows.y - state.place(rows)[1] if residuals is None else residuals
        away = abs(residuals + effects[codes])
        limit = WILD * weighted_quantile(away, counts / (sizes[codes] + 1e-300))
        if np.count_nonzero(sizes) < FEWEST_LEVELS:
            middle = weighted_quantile(rows.target, counts)
            limit = max(limit, WILD * weighted_quantile(abs(rows.target - middle), counts))
        is_wild = (away > limit) & (counts > 0)
        is_drawn = is_rare & (abs(effects) > limit / 3) & (limit > 0)
        is_drawn &= np.bincount(codes, counts * is_wild, len(effects)) < FEWEST_WITNESSES
        found |= is_wild & is_drawn[codes]
    return found


def without(rows: Rows, chosen: Mask) -> Rows:
    """The rows, with a τ of 0 for the chosen ones."""
    return rows._replace(tau=np.where(chosen, 0.0, 1.0 if rows.tau is None else rows.tau))


def _factors(state: State, rows: Rows) -> Iterator[tuple[Codes, Floats]]:
    """The codes and the effects of each factor whose levels are shrunk."""
    layout, coef = state.layout, state.coef
    if rows.codes is None:
        return
    for block in layout.grouped:
        if block.record.number < 0 and block in layout.penalties:
            yield rows.codes[:, block.record.factor], coef[layout.spans[block]]
    for carrier, place in layout.carried.items():
        for table in carrier.tables:
            if table.is_factor:
                yield rows.codes[:, table.axes[0].column], coef[place] * table.values
