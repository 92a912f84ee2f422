"""Cells of a block term whose rows the loss has given up: a spike, or a strong local interaction.

Such rows have no score, so no offer would show them. Wrong rows are scattered, whereas here most of
a cell lies far out on one side. Those rows are then judged about the cell's own median.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsim._estimation.evidence import is_clear
from rsim._estimation.growth.offers import Offer
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._native import loss_terms
from rsim._native.records import BINOMIAL, Loss, Rows
from rsim._typing import Codes, Floats, Ints
from rsim.families._law import ErrorLaw

# A row is far once it keeps less than this share of its classical pull.
FAR_SHARE = 0.5
# A cell is lost if this share of its rows is far on one side, against odds of one in this many for
# each cell that was looked at.
LOST_SHARE, CELL_ODDS = 0.6, 20


class FarRows(NamedTuple):
    """Each row's residual on the family's scale, and its sign if the row is far, or else 0."""

    residuals: Floats
    signs: NDArray[np.int8]
    counts: Floats

    @classmethod
    def of(cls, working: WorkingFit, rows: Rows, loss: Loss) -> FarRows:
        """Those of a fit among these rows. A zero or a class says too little of how far it is."""
        law, counts = working.scale.law, rows.case_weight / working.objective.row_weight
        a = (working.placed if rows is working.rows else working.state.place(rows))[1]
        with np.errstate(all="ignore"):
            residuals = (rows.y if isinstance(law, ErrorLaw) else np.log(rows.y)) - a
            weights, full = (
                loss_terms(each, rows.y, rows.precision, a).weight
                for each in (loss, loss._replace(tuning=math.inf, correction=None))
            )
        is_known = np.isfinite(residuals) & (counts > 0) & (law.code != BINOMIAL)
        residuals = np.where(is_known, residuals, 0.0)
        signs = np.sign(residuals).astype(np.int8) * (weights < FAR_SHARE * full)
        return cls(residuals, signs, counts)

    @property
    def scores(self) -> Floats:
        """The signs as scores, each of which has its count for a variance."""
        centred = self.signs - np.average(self.signs, None, self.counts)
        variance = np.average(centred**2, None, self.counts)
        return np.asarray(self.counts * centred / math.sqrt(variance + 1e-300))


def lost_cells(far: FarRows, offers: list[Offer], n_cells: int) -> Iterator[tuple[Offer, Floats]]:
    """The offers that have lost cells, the clearest first, each with the shift of its rows."""
    evidence = {offer: _lost(far, offer, n_cells)[0] for offer in offers}
    for offer in sorted(filter(evidence.get, offers), key=evidence.__getitem__, reverse=True):
        _, cells, lost = _lost(far, offer, n_cells)
        if len(lost):
            members = np.flatnonzero(np.isin(cells, lost) & (far.counts > 0))
            members = members[np.lexsort((far.residuals[members], cells[members]))]
            sizes = np.unique(cells[members], return_counts=True)[1]
            shifts = np.zeros(len(cells))
            shifts[members] = far.residuals[members[sizes.cumsum() - 1 - sizes // 2]].repeat(sizes)
            far = far._replace(signs=far.signs * (shifts == 0))
            yield offer, shifts


def _lost(far: FarRows, offer: Offer, n_cells: int) -> tuple[float, Codes, Ints]:
    """The evidence beyond chance, each row's cell, and the cells that are lost."""
    outer, *inner = (basis.binned for basis in offer.bases)
    cells = outer.bins * inner[0].size + inner[0].bins if inner else outer.bins
    table = np.bincount(3 * cells + (far.signs + 1), far.counts, 3 * offer.size).reshape(-1, 3)
    totals = table.sum(axis=1)
    at, side = np.nonzero(table[:, ::2] > LOST_SHARE * totals[:, None])
    n, k = totals[at], table[at, 2 * side]
    usual = (table.sum(axis=0)[2 * side] - k + 1) / (totals.sum() - n + 2)
    gains = k * np.log(k / n / usual) + (n - k) * np.log((1 - k / n + 1e-9) / (1 - usual))
    is_lost = np.array([is_clear(gain, CELL_ODDS * n_cells) for gain in gains], bool)
    return float((gains[is_lost] - math.log(n_cells)).sum()), cells, at[is_lost]
