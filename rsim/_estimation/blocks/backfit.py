"""Fitting block terms in turns to a weighted least-squares problem.

A term's coefficients θ have the penalty ``½·λ·θᵀQθ``, where ``Q`` is the product of its margins'
prior precisions. Its λ maximises the marginal likelihood of its partial residuals.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rsim._estimation.blocks.bases import Basis, by_diagonals, in_full
from rsim._native import native
from rsim._native.block_records import BlockRows, Blocks, BlockShape, BlockSystem
from rsim._terms.kinds.table import outer_first, pack
from rsim._typing import Floats

# The bounds of a smoothing parameter, in observations.
LEAST_SMOOTHING, MOST_SMOOTHING = 1e-4, 1e9
# In its logarithm: the step by which derivatives are taken, and the longest move at one time.
PROBE, LONGEST_MOVE = 0.5, 1.5
_PROBES = np.exp([0.0, -PROBE, PROBE])
_FIRST_GRID = np.linspace(0, 1, 8)


class BlockFit:
    """One block term while it is fitted: the product of one or two bases, and its table."""

    def __init__(self, *bases: Basis) -> None:
        self.margins = tuple(basis.margin for basis in bases)
        self.bases = [bases[k] for k in outer_first(self.margins)]
        outer, inner = self.bases[0] if len(bases) > 1 else None, self.bases[-1]
        n_outer = 1 if outer is None else outer.margin.size
        shape = BlockShape(n_outer, inner.margin.size, sum(basis.has_hats for basis in bases))
        self.rows = BlockRows(None if outer is None else outer.places, inner.places, shape)
        self.prior = _group_precision(outer, inner)
        self.table = np.zeros(n_outer * inner.margin.size)
        self.gram = np.zeros((len(self.table), (1, 2, 5)[shape.n_hats]))
        self.smoothing = self.next_smoothing = 1.0
        self.edf = self.statistic = self.evidence = 0.0  # as its latest update found them
        self.design_effect = 1.0  # the factor by which clusters inflate the variance of its scores

    @cached_property
    def log_det_prior(self) -> float:
        size, (_, n_inner, n_hats) = len(self.prior), self.rows.shape
        shape = BlockShape(*((size // n_inner, n_inner) if size > 1 else (1, 1)), n_hats)
        shape = shape._replace(n_hats=min(n_hats, 1)) if shape.n_outer == 1 else shape
        zeros = np.zeros(size)
        alone = BlockSystem(shape, self.prior, np.zeros_like(self.gram[:size]), zeros, zeros)
        return float(native.block_solve(alone, np.ones(1))[1, 0]) * (len(self.table) // size)

    def roughness(self, table: Floats) -> float:
        """``θᵀQθ`` for these coefficients."""
        size, width = self.prior.shape
        padded = np.zeros((len(table) // size, size + width - 1))
        padded[:, :size] = groups = table.reshape(-1, size)
        products = np.einsum("gj,gjd->jd", groups, sliding_window_view(padded, width, 1))
        return float(2 * np.vdot(products, self.prior) - products[:, 0] @ self.prior[:, 0])

    def values(self, table: Floats | None = None) -> Floats:
        """The term at each row, or another table of its shape."""
        values = np.zeros(len(self.rows.inner))
        native.block_add(self.rows, self.table if table is None else table, None, values)
        return values

    def system(self, score: Floats) -> BlockSystem:
        """Its equations, given each row's score."""
        scores = native.block_scores(self.rows, score)
        return BlockSystem(self.rows.shape, self.prior, self.gram, scores, self.table)


class Backfit:
    """Block terms, and the weighted residuals that they leave.

    A row's `score` is its weight times its residual, of variance `dispersion` over the weight.
    """

    def __init__(self) -> None:
        self.fits: list[BlockFit] = []
        self.score = self.weight = np.empty(0)
        self.dispersion = 1.0

    @property
    def edf(self) -> float:
        return sum(fit.edf for fit in self.fits)

    @property
    def blocks(self) -> Blocks:
        """The terms as the C core evaluates them on any rows."""
        return pack([(fit.margins, fit.table) for fit in self.fits])

    def linearise(self, score: Floats, weight: Floats, dispersion: float) -> None:
        """Take a new problem, whose residuals are those of the present tables. `score` is then
        kept up to date in place."""
        self.score, self.weight, self.dispersion = score, weight, dispersion
        for fit in self.fits:
            fit.gram = native.block_gram(fit.rows, weight)

    def evidence(self, fit: BlockFit) -> float:
        """The log Bayes factor for a new term, which is left at its best smoothing parameter."""
        fit.gram = native.block_gram(fit.rows, self.weight)
        system, most = fit.system(self.score), float(fit.gram[:, 0].sum()) + 1
        logs = math.log(0.1) + math.log(10 * most) * _FIRST_GRID
        gains = self._gains(fit, native.block_solve(system, np.exp(logs)))
        best = min(max(int(gains.argmax()), 1), len(logs) - 2)
        step = logs[1] - logs[0]
        middle = logs[best] + step * _towards_peak(gains[best - 1 : best + 2], 1.0)
        logs = middle + step / 4 * np.array([-1.5, -0.5, 0.5, 1.5])
        gains = self._gains(fit, native.block_solve(system, np.exp(logs)))
        fit.smoothing = fit.next_smoothing = math.exp(logs[gains.argmax()])
        return float(gains.max()) + fit.log_det_prior / 2

    def add(self, fit: BlockFit) -> None:
        """Fit a term whose `evidence` was the last to be asked for."""
        self.fits.append(fit)
        self.update(fit)

    def solved(self, fit: BlockFit) -> tuple[Floats, Floats]:
        """A term's best table with the others held, and the totals of `native.block_solve`."""
        table = np.empty(len(fit.table))
        return table, native.block_solve(fit.system(self.score), fit.smoothing * _PROBES, table)

    def update(self, fit: BlockFit) -> float:
        """Solve for one term with the others held. Returns the χ² by which it moved."""
        fit.smoothing = fit.next_smoothing
        table, totals = self.solved(fit)
        fit.edf = max(float(totals[1, 1] - totals[1, 2]) / (2 * PROBE), 0.0)
        gains = self._gains(fit, totals)
        fit.statistic = float(totals[0, 0]) / (self.dispersion * fit.design_effect)
        fit.evidence = float(gains[0]) + fit.log_det_prior / 2
        move = PROBE * _towards_peak(gains[[1, 0, 2]], LONGEST_MOVE / PROBE)
        fit.next_smoothing = min(
            max(fit.smoothing * math.exp(move), LEAST_SMOOTHING), MOST_SMOOTHING
        )
        undo, fit.table = fit.table - table, table
        native.block_add(fit.rows, undo, self.weight, self.score)
        return float(undo**2 @ fit.gram[:, 0]) / self.dispersion

    def remove(self, fit: BlockFit) -> None:
        """Give a term's share of the response back to the residuals."""
        native.block_add(fit.rows, fit.table, self.weight, self.score)
        self.fits.remove(fit)

    def sweep(self) -> float:
        """Update each term in turn. Returns the χ² by which they moved."""
        return sum(map(self.update, self.fits))

    def variances(self, fit: BlockFit) -> Floats:
        """The posterior variance of each entry of a term's table, with the other terms held."""
        diagonal, zeros = np.empty(len(fit.table)), np.zeros(len(fit.table))
        system = BlockSystem(fit.rows.shape, fit.prior, fit.gram, zeros, zeros)
        native.block_solve(system, np.array([fit.smoothing]), None, diagonal)
        return self.dispersion * fit.design_effect * np.maximum(diagonal, 0)

    def _gains(self, fit: BlockFit, totals: Floats) -> Floats:
        """The log marginal likelihood at each smoothing parameter, up to a constant."""
        gains: Floats = (totals[0] / (self.dispersion * fit.design_effect) - totals[1]) / 2
        return gains


def _towards_peak(values: Floats, most: float) -> float:
    """How many steps away the peak of a parabola through three values lies, up to `most`."""
    before, here, after = map(float, values)
    slope, bend = (after - before) / 2, 2 * here - before - after
    return slope / max(bend, abs(slope) / most, 1e-300)


def _group_precision(outer: Basis | None, inner: Basis) -> Floats:
    """The prior precision of one group of a table, by diagonals."""
    if inner.precision is None:
        return np.ones((1, 1))
    if outer is None or outer.precision is None:
        return inner.precision
    width = (outer.precision.shape[1] - 1) * inner.margin.size + inner.precision.shape[1]
    product = in_full(outer.precision)[:, None, :, None] * in_full(inner.precision)[:, None]
    return by_diagonals(product.reshape(outer.margin.size * inner.margin.size, -1), width)
