"""The bread and the meat of the sandwich: the inverse Hessian, and the variance of the score.

Each is what the rows show where many of them share the work. Where a few rows decide a
coefficient, their own residuals say little, and both lean on what the family expects.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rsim._estimation.objective.solver import State, Sums
from rsim._estimation.result import Estimate
from rsim._inference.clusters import Clusters
from rsim._inference.curvature import Curvature, Inverse, Linearisation
from rsim._inference.levels import LargeFactor, large_factors
from rsim._native import native
from rsim._native.records import Loss, Rows
from rsim._typing import Floats, Ints

# Where this many rows share the work, their own curvature and the expected one count alike.
TRUSTED_ROWS = 4.0
# The least share of the expected curvature that any direction keeps. An objective that is flatter
# than this is far from quadratic within a standard error.
LEAST_CURVATURE = 0.25
# Of the largest factor, this many of the commonest levels get their observed curvature.
OBSERVED_LEVELS = 100
# The fit follows a cluster noticeably if the leverages of its rows add up to this.
DECISIVE = 0.25
# An exact fit has no dispersion, yet sums over its rows are divided by it and must stay finite.
LEAST_DISPERSION = 1e-250


class Sandwich(NamedTuple):
    """The covariance's sums over all the rows. Products of scores are divided by the dispersion, or
    they would have the response's units to the fourth power, and could overflow."""

    squared_scores: Sums
    clusters: Clusters | None
    large_factors: list[LargeFactor]


def gather(estimate: Estimate) -> Sandwich:
    """The only part of the covariance that reads all the rows."""
    objective, state, dispersion = estimate.objective, estimate.index.state, _dispersion(estimate)
    if (known := estimate.index.squared_scores) is not None:
        flat = known.flat / dispersion
    else:
        flat = objective.source.total(partial(_squared_scores, state, objective.loss, dispersion))
    clusters = None if estimate.rows.cluster is None else Clusters.of(estimate, dispersion)
    sums = Sums(flat, len(state.vector), state.layout.n_diagonal)
    return Sandwich(sums, clusters, large_factors(estimate))


def _dispersion(estimate: Estimate) -> float:
    return max(estimate.index.dispersion / estimate.objective.row_weight, LEAST_DISPERSION)


def _squared_scores(state: State, loss: Loss, dispersion: float, rows: Rows) -> Floats:
    rows = rows._replace(frequency=rows.counts / dispersion)
    return native.sweep(rows, state.design, state.vector, loss, np.inf, "squared_score")


@dataclass(frozen=True, eq=False)
class BreadAndMeat:
    """To first order, the error in the solver's coefficients is `bread` times a score whose
    covariance is `dispersion` times `meat`."""

    estimate: Estimate
    sandwich: Sandwich

    @cached_property
    def minimum(self) -> Curvature:
        return Curvature(self.estimate.objective, self.estimate.index)

    @cached_property
    def sample(self) -> Linearisation:
        estimate = self.estimate
        return Linearisation.of(estimate.index.state, estimate.objective.loss, estimate.rows)

    @property
    def score(self) -> Floats:
        """The score of all the rows."""
        return np.asarray(self.dispersion * self.sandwich.squared_scores.vectors[0])

    @property
    def dispersion(self) -> float:
        """The variance of the score, for each unit of curvature."""
        return _dispersion(self.estimate)

    @cached_property
    def expected(self) -> Floats:
        """The rows' Hessian, as the working weights give it."""
        return self.estimate.index.sums.matrix / self._gain

    @cached_property
    def bread(self) -> Inverse:
        """The inverse of the observed Hessian. How that differs from the expected one is measured
        on the working sample."""
        sample, share, terms = self.sample, self.estimate.share, self.sample.terms
        if self._is_glm:
            return self.minimum.invert(sample.products(sample.rows.case_weight * terms.hessian))
        weights = sample.rows.case_weight / (share + TRUSTED_ROWS * self._leverage)
        change = sample.products(weights * (terms.hessian - terms.weight / self._gain))
        change -= sample.second_derivatives(weights * terms.score)
        change += self.minimum.coupling(self.score)
        usual = self.expected.diagonal()
        return self._expected_inverse.corrected(change, self._observed, usual, LEAST_CURVATURE)

    @cached_property
    def meat(self) -> Floats:
        """The variance of the score, from the rows and from the levels of any large factor."""
        given = self.minimum, self._gain, self.dispersion
        return sum((each.meat(*given) for each in self.sandwich.large_factors), self._row_meat)

    @property
    def _row_meat(self) -> Floats:
        """The products of the scores, and what the fit took from them by following the rows."""
        squared_scores, clusters, _ = self.sandwich
        if clusters is None:
            return squared_scores.matrix + (0.0 if self._is_glm else self._absorbed)
        if self._is_glm:  # the usual correction, as in Stata and statsmodels
            n, count = self.estimate.index.sums.totals.size, clusters.n_clusters
            factor = count / max(count - 1, 1) * (n - 1) / max(n - self.estimate.total_edf, 1)
            return clusters.products * factor + self._absorbed_within
        between = clusters.absorbed(self._expected_inverse, self._gain)
        return clusters.products + self._absorbed + self._absorbed_within + between

    @property
    def degrees_of_freedom(self) -> float:
        """The degrees of freedom with which `meat` is estimated."""
        clusters = self.sandwich.clusters
        left = self.estimate.index.sums.totals.size - self.estimate.total_edf
        return max(left if clusters is None else min(left, clusters.effective_count - 1), 1.0)

    @property
    def _is_glm(self) -> bool:
        """A classical GLM gets the textbook sandwich, so that it can be checked elsewhere."""
        estimate, state = self.estimate, self.estimate.index.state
        is_plain = state.link is None and not state.layout.penalties
        return is_plain and not estimate.settings.robust and estimate.share == 1

    @cached_property
    def _gain(self) -> float:
        return self.estimate.index.sums.totals.gain

    @cached_property
    def _expected_inverse(self) -> Inverse:
        return self.minimum.invert(self.expected)

    @cached_property
    def _leverage(self) -> Floats:
        """The share of its own fitted value that one observation of each sample row decides."""
        inverse = self._expected_inverse.columns(np.arange(len(self.expected)))
        weight = self.estimate.objective.row_weight * self.sample.terms.weight / self._gain
        return np.asarray(np.clip(weight * self.sample.quadratic(inverse), 0, 1))

    @property
    def _observed(self) -> Ints:
        size, n_levels = len(self.expected), self.estimate.index.sums.n_diagonal
        commonest = np.argsort(-self.expected.diagonal()[size - n_levels :], kind="stable")
        return np.append(np.arange(size - n_levels), size - n_levels + commonest[:OBSERVED_LEVELS])

    @property
    def _absorbed_within(self) -> Floats:
        """What a cluster's squared score lacks because the fit follows its rows together.

        A level that lies in one cluster leaves that cluster no score at all. The textbook sandwich
        is mended only for such clusters.
        """
        sample, share, size = self.sample, self.estimate.share, len(self.expected)
        assert sample.rows.cluster is not None
        weights = sample.rows.case_weight * sample.terms.weight / self._gain
        codes = np.unique(sample.rows.cluster, return_inverse=True)[1]
        decided = np.bincount(codes, self._leverage * sample.rows.case_weight)
        chosen = np.flatnonzero(decided > DECISIVE * share * self.estimate.row_weight)
        inverse, jacobian = self._expected_inverse.columns(np.arange(size)), sample.jacobian
        total = np.zeros((size, size))
        for code in chosen:
            entries = jacobian[members := np.flatnonzero(codes == code)]
            places = np.unique(entries.indices)
            entries, block = entries[:, places].toarray(), np.ix_(places, places)
            hessian = entries.T * weights[members] @ entries / share
            hat = hessian @ inverse[block]
            if not self._is_glm or np.linalg.eigvals(hat).real.max() > 1 - 1e-6:
                total[block] += hat @ hessian
        if self._is_glm:
            return total
        counted = weights * self._leverage * np.isin(codes, chosen)  # `_absorbed` has this part
        return total - sample.products(counted / share**2)

    @property
    def _absorbed(self) -> Floats:
        """A row's squared score falls short by its leverage. A sample misses the rows of rare
        levels, so with one, each level's own sums stand in for its rows."""
        estimate, sample = self.estimate, self.sample
        if estimate.share == 1:
            weights = sample.rows.case_weight * sample.terms.weight / self._gain
            return sample.products(weights * self._leverage)
        from scipy.sparse import csr_array

        layout, _, values, *_ = estimate.index.state
        is_level = np.zeros(len(self.expected), bool)
        for block in layout.grouped:
            is_level[len(values) :][layout.spans[block]] = True
        counts = estimate.index.sums.vectors[1] / estimate.objective.row_weight
        curvature = (self.expected.diagonal() + self.minimum.penalty.diagonal()) * counts.clip(1)
        pulls = csr_array(self.expected[is_level] / np.sqrt(curvature[is_level, None] + 1e-300))
        return np.asarray((pulls.T @ pulls).toarray())
