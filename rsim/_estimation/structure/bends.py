"""Letting curves bend: each is offered a spline, and keeps it only if the data ask."""

from __future__ import annotations

import math

import numpy as np

from rsim._estimation.evidence import Residuals, allowing_for_clusters, is_clear, term_evidence
from rsim._estimation.leverage.candidates import LeverageCandidates
from rsim._estimation.objective.layout import Layout
from rsim._estimation.objective.solver import Sums
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.sampling.sample import stride
from rsim._estimation.start.convex import regrown
from rsim._native import native
from rsim._native.records import NORMAL, Design, Loss, Rows
from rsim._terms.kinds.curve import LOOSEST, STIFFEST, Bend, Curve
from rsim._terms.splines import Spline, place_knots
from rsim._typing import Floats

# One bend can hide another, so those that are left are asked again, this many times in all.
ROUNDS = 3
# A curve that is given its degrees of freedom has at least this many cells for each.
CELLS_PER_DF = 1.5
# The penalty's hold on a bend's mean and trend, which the number and the constant already give.
ANCHOR = 1e3
# As for the link, but columns are more skewed, and their tails are not to be trusted.
CROWDING, STIFFENING, CROSSOVER = 0.5, 2.0, 8.0
_AS_IT_IS = np.array([[-1e300], [1e300], [0.0], [1.0], [0.0]])


class Offer:
    """A bend that a curve might take, and the rows' values of its standardised number."""

    def __init__(self, term: Curve, z: Floats, case_weight: Floats, n_cells: int) -> None:
        rising = np.sort(z[case_weight > 0])
        n_values = 1 + int(np.count_nonzero(rising[1:] > rising[:-1]))
        self.is_possible, self._z = n_values > 2, z[:, None].copy()
        if not self.is_possible:
            return
        n_cells = min(max(n_cells, math.ceil(CELLS_PER_DF * term.df)), n_values - 1)
        spline = Spline(place_knots(rising, n_cells, CROWDING))
        some = rising[:: stride(len(rising))].copy()
        basis = spline.basis(some)
        mean, trend = basis.mean(axis=0), (some - some.mean()) @ basis / len(some)
        anchors = np.array([mean, trend / (some.std() or 1.0)])
        matrix = spline.roughness(CROSSOVER, STIFFENING) / (
            1 + (CROSSOVER / len(spline.widths)) ** 2
        )
        matrix += ANCHOR * anchors.T @ anchors
        # It can only come near to passing through every value.
        fixed_edf = min(max(term.df - 1, 0.0), 0.98 * min(n_values - 2, spline.size - 2))
        self.bend = Bend(term, spline, matrix, spline.basis(some, 1).mean(axis=0), fixed_edf)
        definite = matrix + 1e-12 * matrix.trace() * np.eye(len(matrix))
        self._root = np.linalg.inv(np.linalg.cholesky(definite))

    def evidence(self, residuals: Residuals) -> tuple[float, float]:
        """The log Bayes factor against a straight line, and the best smoothing parameter.

        A bend whose degrees of freedom are fixed needs no evidence.
        """
        unit = residuals.weights.sum() / residuals.counts.sum() + 1e-300
        rows = Rows(self._z, residuals.values * math.sqrt(unit), residuals.weights / unit)
        design = Design(None, _AS_IT_IS, (self.bend.record._replace(number=0),))
        size = 2 + self.bend.spline.size
        flat = native.sweep(rows, design, np.zeros(size), Loss(NORMAL, math.inf), 1.0, "working")
        sums = Sums(flat, size, 0)  # the slope and the constant come first
        matrix, score = sums.front, sums.vectors[0]
        lever = np.linalg.solve(matrix[:2, :2] + 1e-9 * np.eye(2), matrix[:2, 2:]).T
        information = self._root @ (matrix[2:, 2:] - lever @ matrix[:2, 2:]) @ self._root.T
        sizes, axes = np.linalg.eigh(information)
        if self.bend.fixed_edf:
            grid = np.geomspace(LOOSEST, STIFFEST, 200)
            edf = (sizes.clip(0) / (sizes.clip(0) + grid[:, None])).sum(axis=1)
            return math.inf, float(grid[abs(edf - self.bend.fixed_edf).argmin()])
        scores = self._root @ (score[2:] - lever @ score[:2]) @ axes
        return term_evidence(sizes, scores, residuals.design_effect(self._z[:, 0]))


def make_offers(layout: Layout, rows: Rows, n_rows: float) -> list[Offer]:
    """For each curve that has values enough to bend."""
    n_cells = max(round(1.3 * math.pow(n_rows, 0.25)), 2)
    offers = (
        Offer(term, layout.standardised(rows.x, term.number), rows.case_weight, n_cells)
        for term in layout.terms.curves
        if layout.is_free[term.number] and term.df != 1
    )
    return [offer for offer in offers if offer.is_possible]


def bend(working: WorkingFit, candidates: LeverageCandidates | None) -> WorkingFit:
    """The convex fit with the bends that the data ask for."""
    layout, rows = working.state.layout, working.rows
    if not layout.terms.curves:
        return working
    if candidates is not None:  # the splines must reach any row that may be let in
        rows = rows._replace(tau=candidates.within_reach(rows))
    offers = make_offers(layout, rows, working.objective.n_rows)
    offers = [offer for offer in offers if all(offer.bend.term != b.term for b in layout.bends)]
    for _ in range(ROUNDS):
        bends = working.state.layout.bends
        if not (asked := _ask(working, offers)):
            break
        working = working.changed(working.rows, layout.with_bends([*bends, *asked]))
        working = working.at(working.state._replace(smoothing=working.state.smoothing | asked))
        working = allowing_for_clusters(working)
        working = working.keeping_every_row() if bends else regrown(working)
        offers = [offer for offer in offers if offer.bend not in asked]
    return working


def _ask(working: WorkingFit, offers: list[Offer]) -> dict[Bend, float]:
    """The bends that the scores call for, each with a strength to start from."""
    if not offers:
        return {}
    beside = Residuals.of(working)
    inside, found = beside.through(working.slopes), {}
    for offer in offers:
        evidence, smoothing_parameter = offer.evidence(
            inside if offer.bend.term.in_index else beside
        )
        if is_clear(evidence):
            found[offer.bend] = smoothing_parameter
    return found
