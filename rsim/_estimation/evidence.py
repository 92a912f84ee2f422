"""The one rule for whether a term, or another fit, is better.

The question is always whether the marginal likelihood clearly prefers it, and the likelihood counts
independent evidence. Copies of a row count as `Objective.row_weight` says. Rows that share a
cluster's error count for less, by the design effect of the term that is asked about.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsim._estimation.objective.calibration import ResidualScale, Scale, unspent_share
from rsim._estimation.objective.layout import Layout
from rsim._estimation.objective.solver import LINK
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._native import native
from rsim._native.records import Rows, SparseTerm
from rsim._typing import Floats, Ints

# The least log Bayes factor that is clear: odds of about 4 to 1.
CLEAR = 1.5
# The smoothing parameters that a term is tried at, in observations.
SMOOTHING_GRID = np.geomspace(1e-3, 1e7, 21)
# Its multiples give a factor's levels distinct and evenly spread values.
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def is_clear(log_bayes_factor: float, n_offered: int = 1) -> bool:
    """Whether the data clearly prefer a term or a fit. The best of many that were offered must also
    overcome prior odds of one in that many."""
    return log_bayes_factor > max(CLEAR, math.log(n_offered))


def term_evidence(
    information: Floats, scores: Floats, design_effect: float = 1.0
) -> tuple[float, float]:
    """The log Bayes factor for a penalised term at its best smoothing parameter, and that one.

    The term's `information` and `scores` are given along axes on which the first is diagonal and
    the penalty is the identity, for residuals of variance 1.
    """
    totals = np.maximum(information, 0) + SMOOTHING_GRID[:, None]
    fit, complexity = scores**2 / totals / design_effect, np.log(totals / SMOOTHING_GRID[:, None])
    gains = (fit - complexity).sum(axis=1) / 2
    return float(gains.max()), float(SMOOTHING_GRID[gains.argmax()])


class Lead(NamedTuple):
    """How far one fit is ahead of another."""

    log_bayes_factor: float
    error: float  # its standard error, which is large if the two are good on different rows


def lead_of(fit: WorkingFit, other: WorkingFit) -> Lead:
    """The gain in log-likelihood on the rows that both keep, less 1 for each degree of freedom.

    The likelihood is that of one bounded loss, at the smaller of the two fits' scales.
    """
    scale = min(map(_fair_scale, (fit, other)), key=lambda scale: scale.dispersion)
    counts = np.minimum(fit.rows.case_weight, other.rows.case_weight) / fit.objective.row_weight
    gains = (other.losses(scale.loss()) - fit.losses(scale.loss())) / scale.dispersion
    gain, effect = float(counts @ gains), 1.0
    if fit.rows.cluster is not None:
        effect = Residuals.of(fit).design_effect(fit.placed[1] - other.placed[1])
    variance = float(counts @ (gains - gain / counts.sum()) ** 2)
    return Lead(gain / effect - fit.total_edf + other.total_edf, math.sqrt(variance / effect))


def _fair_scale(working: WorkingFit) -> Scale:
    """A fit's scale, less the flattery of choosing which rows to follow.

    Among few rows a fit can pass close to just over half of them by chance. So the scale grows as
    the S-scale does when the rows that the degrees of freedom can fit are left out of that half.
    """
    scale, rows, a = working.measured().scale, working.rows, working.placed[1]
    unspent = unspent_share(working.objective.n_rows, working.total_edf)
    if not isinstance(scale, ResidualScale):
        return scale
    fair, plain = (max(scale.s_scale(rows, a, b), scale.floor) for b in (unspent / 2, 0.5))
    return replace(scale, cutoff=scale.cutoff * fair / plain)


def allowing_for_clusters(working: WorkingFit, share: float = 1.0) -> WorkingFit:
    """The fit with each penalty's design effect, so that smoothing counts independent evidence.

    The effects are those of data of which the fit's rows are this share.
    """
    rows, layout = working.rows, working.state.layout
    if rows.cluster is None:
        return working
    beside = Residuals.of(working)
    inside = beside.through(working.slopes)
    effects: dict[object, float] = {LINK: beside.design_effect(working.placed[0], share)}
    for key in layout.sparse:
        record = key.record
        residuals = inside if record.in_index else beside
        effects[key] = residuals.design_effect(typical_column(layout, record, rows), share)
    return replace(working, objective=replace(working.objective, design_effects=effects))


def typical_column(layout: Layout, record: SparseTerm, rows: Rows) -> Floats:
    """A column that varies between and within clusters as a sparse term's entries do."""
    column = 1.0 if record.number < 0 else layout.standardised(rows.x, record.number)
    if record.factor < 0 or rows.codes is None:
        return np.asarray(column)
    return np.asarray(np.cos(GOLDEN_ANGLE * rows.codes[:, record.factor]) * column)


@dataclass(frozen=True, eq=False)
class Residuals:
    """A fit's working residuals, scaled so that each has a variance of 1 over its `precision`."""

    values: Floats
    precision: Floats
    counts: Floats  # the observations that each row stands for
    cluster: Ints | None

    @classmethod
    def of(cls, working: WorkingFit) -> Residuals:
        """Those of a working fit on the family's scale, under its present loss."""
        rows, objective = working.rows, working.objective
        terms = native.terms(objective.loss, rows.y, rows.precision, working.placed[1])
        return cls.from_scores(rows, terms[2], terms[4], objective.row_weight, working.unspent)

    @classmethod
    def from_scores(
        cls, rows: Rows, score: Floats, weight: Floats, row_weight: float, unspent: float = 1.0
    ) -> Residuals:
        """From each row's score and working weight under any loss."""
        counts = rows.case_weight / row_weight
        variance = (counts @ score**2) / (counts @ weight + 1e-300) / unspent + 1e-300
        values = score / np.maximum(weight, 1e-300) / math.sqrt(variance)
        return cls(values, weight, counts, rows.cluster)

    @property
    def weights(self) -> Floats:
        """Each row's weight in a least-squares fit to the `values`."""
        return self.counts * self.precision

    def through(self, slope: Floats) -> Residuals:
        """The residuals as a term in the index sees them, through the link's slope at each row."""
        is_steep = abs(slope) > 1e-6 * abs(slope).max()
        values = self.values / np.where(is_steep, slope, np.inf)
        return Residuals(values, self.precision * slope**2 * is_steep, self.counts, self.cluster)

    def design_effect(self, column: Floats, share: float = 1.0) -> float:
        """The factor by which clusters inflate the variance of a term's score (Kish and Moulton).

        `column` is the term's number, or its effect on each row. If that is constant in a cluster
        and the errors are wholly shared, the factor is the cluster's size: one observation each.
        It is stated for data of which these rows are a `share`, since sampling thins the clusters.
        """
        if self.cluster is None or self._correlation == 0:
            return 1.0
        centred = column - self.weights @ column / (self.weights.sum() + 1e-300)
        entries = np.sqrt(self.precision) * centred
        overlap = self._over_pairs(entries) / (self.counts @ entries**2 + 1e-300)
        return 1 + self._correlation * max(float(overlap), 0.0) / share

    @cached_property
    def _correlation(self) -> float:
        """The correlation between the errors of two observations in one cluster."""
        errors = np.sqrt(self.precision) * self.values
        variance = self.counts @ errors**2 / self.counts.sum()
        perfect = variance * self._over_pairs(np.ones(len(errors)))
        return min(max(float(self._over_pairs(errors) / perfect), 0.0), 1.0) if perfect > 0 else 0.0

    @cached_property
    def _codes(self) -> Ints:
        assert self.cluster is not None
        return np.unique(self.cluster, return_inverse=True)[1]

    def _over_pairs(self, entries: Floats) -> float:
        """The sum of the entries' products, over all pairs of observations that share a cluster."""
        sums = np.bincount(self._codes, self.counts * entries)
        return float(sums @ sums - (self.counts * np.minimum(self.counts, 1)) @ entries**2)
