"""The block terms on one side of the link, with the objective linearised about a dense fit."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from rsim._estimation.blocks.backfit import Backfit, BlockFit
from rsim._estimation.evidence import Residuals
from rsim._estimation.growth.offers import Offer
from rsim._estimation.objective.calibration import unspent_share
from rsim._estimation.objective.solver import cross_products, index_moments
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.sampling.source import source_of
from rsim._native import loss_terms
from rsim._native.records import Loss, Rows
from rsim._terms.kinds.table import Carrier, Table
from rsim._typing import Floats

# The working weights overstate the curvature. Allowing for more than this factor would overshoot.
MOST_GAIN = 1.5
# A step that makes the objective worse is halved, at most this many times.
MOST_HALVINGS = 6


class Side(Backfit):
    """Weights are scaled to 1 for each observation, as the dense solver's penalties have them."""

    def __init__(self, in_index: bool) -> None:
        super().__init__()
        self.in_index = in_index
        self.taken: dict[BlockFit, Offer] = {}

    def copied(self) -> Side:
        """Another with the same terms, which can be changed without changing these."""
        other = Side(self.in_index)
        other.taken = {copy(fit): offer for fit, offer in self.taken.items()}
        other.fits = list(other.taken)
        return other

    def start_from(self, working: WorkingFit, rows: Rows, loss: Loss) -> None:
        """Linearise this loss of all the rows, at the working fit."""
        state, objective = working.state, working.objective
        self._n_rows, self._other_edf = objective.n_rows, working.total_edf
        for carrier, place in state.layout.carried.items():
            if carrier.in_index == self.in_index:
                self._other_edf -= carrier.edf_share * objective.n_rows
                for fit, table in zip(self.fits, carrier.tables, strict=True):
                    fit.table = table.values * state.coef[place]
        self._before = {fit: fit.table for fit in self.fits}

        index, a = working.placed if rows is working.rows else state.place(rows)
        counts = rows.case_weight / objective.row_weight
        y = rows.y
        if rows.tau is not None:  # a trimmed row may be too wild for the loss to stay finite
            y, a = np.where(counts > 0, y, 0.0), np.where(counts > 0, a, 0.0)
        terms = loss_terms(loss, y, rows.precision, a)
        self._n_kept = float(counts @ (terms.weight > 0)) + 1e-9
        score, weight = counts * terms.score, counts * terms.weight
        gain = min(max(weight.sum() / max(counts @ terms.hessian, 1e-300), 1.0), MOST_GAIN)
        if self.in_index and state.link is not None:
            slope = state.link.at(state.values, index, True)
            score *= slope
            weight *= slope * slope
        unit = float(weight.sum()) / self._n_rows + 1e-300
        score /= unit
        weight /= unit * gain
        self._per_count, self._gain = 1 / np.maximum(counts, 1e-300), gain
        self._least = working.scale.least_dispersion / unit
        self.linearise(score, weight, 1.0)
        self._measure()
        self._residuals = None
        if rows.cluster is not None:
            each = score * self._per_count, weight * self._per_count
            self._residuals = Residuals.from_scores(rows, *each, objective.row_weight)
            for fit in self.fits:
                fit.design_effect = self._residuals.design_effect(fit.values())

    def ask(self, offer: Offer) -> tuple[BlockFit, float]:
        """A new term, and the log Bayes factor for it from independent evidence."""
        fit = BlockFit(*offer.bases)
        evidence = self.evidence(fit)
        if self._residuals is not None and evidence > 0:
            fit.design_effect = self._residuals.design_effect(fit.values(self.solved(fit)[0]))
            evidence = self.evidence(fit)
        return fit, evidence

    def take(self, offer: Offer, fit: BlockFit) -> None:
        """Add the term that was the last to be asked about."""
        self.taken[fit] = offer
        self.add(fit)
        self._measure()

    def remove(self, fit: BlockFit) -> None:
        super().remove(fit)
        del self.taken[fit]

    def sweep(self) -> float:
        moved = super().sweep()
        self._measure()
        return moved

    def carried_by(self, working: WorkingFit, loss: Loss) -> WorkingFit:
        """The fit from which the side started, with its tables as they are now. Where the
        linearisation was too bold, they are taken back part of the way."""
        rows, row_weight = working.rows, working.objective.row_weight
        counted = np.flatnonzero(rows.case_weight)
        weights, losses = rows.case_weight[counted], working.losses(loss)[counted]
        before = {fit: self._before.get(fit, 0 * fit.table) for fit in self.fits}
        for _ in range(MOST_HALVINGS):
            moved = self._in_layout(working)
            changes = moved.losses(loss)[counted] - losses
            # A penalty that falls may raise the loss, though not by more than it has gained.
            noise = 2 * np.sqrt(row_weight * weights @ changes**2)
            if weights @ changes <= noise + working.solution.dispersion * self.edf:
                break
            for fit in self.fits:
                fit.table = (fit.table + before[fit]) / 2
        return moved

    def _in_layout(self, working: WorkingFit) -> WorkingFit:
        layout = working.state.layout
        carriers = [carrier for carrier in layout.carriers if carrier.in_index != self.in_index]
        if self.fits:
            ridge = sum(fit.smoothing * fit.roughness(fit.table) for fit in self.fits)
            shares = ridge / self._n_rows, max(self.edf - 1, 0.0) / self._n_rows
            carriers.append(Carrier(tuple(map(self._table, self.fits)), *shares))
        layout = replace(layout, carriers=tuple(carriers))
        moments = index_moments(layout, cross_products(layout, source_of(working.rows)))
        objective = replace(working.objective, moments=moments)
        return replace(working, objective=objective, state=working.state.in_layout(layout))

    def _table(self, fit: BlockFit) -> Table:
        name, values = self.taken[fit].name, (fit.table, self.variances(fit))
        places = np.empty(0, np.intp)
        return Table(name, self.in_index, places, fit.margins, *values, fit.statistic, fit.edf)

    def _measure(self) -> None:
        """The dispersion of the scores that are left."""
        squares: Floats = self.score @ (self.score * self._per_count) * self._gain / self._n_rows
        unspent = unspent_share(self._n_kept, self._other_edf + self.edf)
        self.dispersion = max(float(squares) / unspent, self._least, 1e-300)
