"""Cells of a block term whose rows the loss has given up: a spike, or a strong local interaction.

Such rows have no score, so no offer would show them. Wrong rows are scattered, whereas here most of
a cell lies far out on one side. Those rows are then judged about the cell's own median.
"""

from __future__ import annotations

import math

import numpy as np

from rsim._estimation.evidence import is_clear
from rsim._estimation.growth.offers import Offer
from rsim._estimation.growth.screen import screen
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.sampling.source import Workers
from rsim._native import loss_terms
from rsim._native.records import BINOMIAL, Loss, Rows
from rsim._typing import Codes, Ints, Mask
from rsim.families._law import ErrorLaw

# A row is far at this share of the deviance that is rejected. Tukey's weight has then halved.
FAR_SHARE = 0.3
# A cell is lost if this share of its rows is far on one side, against odds of one in this many for
# each cell that was looked at.
LOST_SHARE, CELL_ODDS = 0.6, 20
# The pairs whose cells are looked at, of those that the far rows' signs favour.
PAIRS_LOOKED_AT = 8


class Cells:
    """The rows that are far from a fit, as they fall into the cells of the terms on offer."""

    def __init__(self, working: WorkingFit, rows: Rows, loss: Loss, offered: set[Offer]) -> None:
        self._rows, self._loss, law = rows, loss, working.scale.law
        self._odds = CELL_ODDS * (1 + sum(offer.size for offer in offered))
        self._counts = rows.case_weight / working.objective.row_weight
        self._a = a = (working.placed if rows is working.rows else working.state.place(rows))[1]
        with np.errstate(all="ignore"):
            residuals = (rows.y if isinstance(law, ErrorLaw) else np.log(rows.y)) - a
            deviance = loss_terms(loss, rows.y, rows.precision, a).deviance
        # A zero or a class does not say how far the fit should move.
        is_known = np.isfinite(residuals) & (self._counts > 0) & (law.code != BINOMIAL)
        self._residuals = np.where(is_known, residuals, 0.0)
        is_far = deviance > FAR_SHARE * loss.tuning**2
        self._signs = np.sign(self._residuals).astype(np.int8) * is_far
        self._shifts = np.zeros(len(a))

    def likeliest(self, pairs: list[Offer], workers: Workers) -> list[Offer]:
        """The few pairs in whose cells the far rows crowd most."""
        if not pairs or not self._signs.any():
            return []
        centred = self._signs - np.average(self._signs, None, self._counts)
        spread = math.sqrt(np.average(centred**2, None, self._counts) + 1e-300)
        bases = [pair.bases for pair in pairs]
        promise = screen(self._counts * centred / spread, self._counts, bases, workers)
        best = np.argsort(-promise, kind="stable")[:PAIRS_LOOKED_AT]
        return [pairs[k] for k in best if is_clear(promise[k], len(pairs))]

    def find(self, offers: list[Offer]) -> list[Offer]:
        """Those that have lost cells, the clearest first. A row speaks for only one of them."""
        evidence = {offer: self._lost(offer)[0] for offer in offers if self._signs.any()}
        found = []
        for offer in sorted(filter(evidence.get, evidence), key=evidence.__getitem__, reverse=True):
            _, cells, lost = self._lost(offer)
            members = np.flatnonzero(np.isin(cells, lost) & (self._counts > 0))
            members = members[np.lexsort((self._residuals[members], cells[members]))]
            sizes = np.unique(cells[members], return_counts=True)[1]
            medians = self._residuals[members[sizes.cumsum() - 1 - sizes // 2]]
            self._shifts[members], self._signs[members] = medians.repeat(sizes), 0
            found += [offer] * bool(len(lost))
        return found

    def wild_rows(self) -> Mask:
        """Those that the loss rejects even once each lost cell is moved to its median."""
        rows, a = self._rows, self._a + self._shifts
        return ~(loss_terms(self._loss, rows.y, rows.precision, a).weight > 0)

    def _lost(self, offer: Offer) -> tuple[float, Codes, Ints]:
        """The evidence beyond chance, each row's cell, and the cells that are lost."""
        outer, *inner = (basis.binned for basis in offer.bases)
        cells = outer.bins * inner[0].size + inner[0].bins if inner else outer.bins
        table = np.bincount(3 * cells + (self._signs + 1), self._counts, 3 * offer.size)
        totals = (table := table.reshape(-1, 3)).sum(axis=1)
        at, side = np.nonzero(table[:, ::2] > LOST_SHARE * totals[:, None])
        n, k = totals[at], table[at, 2 * side]
        usual = (table.sum(axis=0)[2 * side] - k + 1) / (totals.sum() - n + 2)
        gains = k * np.log(k / n / usual) + (n - k) * np.log((1 - k / n + 1e-9) / (1 - usual))
        is_lost = np.array([is_clear(gain, self._odds) for gain in gains], bool)
        return float((gains[is_lost] - math.log(self._odds)).sum()), cells, at[is_lost]
