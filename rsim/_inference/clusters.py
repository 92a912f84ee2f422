"""The rows' scores, added up within each cluster."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rsim._estimation.objective.solver import State
from rsim._estimation.result import Estimate
from rsim._estimation.sampling.sample import effective_size
from rsim._inference.curvature import Inverse, Linearisation
from rsim._native.records import Loss, Rows
from rsim._typing import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# With fewer clusters than this, 95% intervals begin to hold noticeably less often.
FEW_CLUSTERS = 20
# With more than this, no one of them pulls the fit far enough towards itself to matter.
MANY_CLUSTERS = 2000


class Clusters(NamedTuple):
    """Sums with a row for each cluster. Scores are divided by the root of the dispersion."""

    scores: csr_array  # of score·J
    pulls: csr_array  # of weight·J, with the working weight
    totals: Floats  # of the score, the weight, 1 and η′

    @classmethod
    def of(cls, estimate: Estimate, dispersion: float) -> Clusters:
        """The clusters' sums, from one pass. A cluster may lie in any number of blocks."""
        from scipy.sparse import vstack

        task = partial(_in_block, estimate.index.state, estimate.objective.loss, dispersion)
        labels, blocks = zip(*estimate.objective.source.gather(task), strict=True)
        scores, pulls, totals = zip(*blocks, strict=True)
        labels = np.concatenate(labels)
        adding = _adding(labels, np.ones(len(labels)))[1]
        return cls(adding @ vstack(scores), adding @ vstack(pulls), adding @ np.vstack(totals))

    @property
    def n_clusters(self) -> int:
        return len(self.totals)

    @property
    def effective_count(self) -> float:
        """The number of equal clusters that would be worth as much."""
        return effective_size(self.totals[:, 2])

    @property
    def products(self) -> Floats:
        """The sum of the products of their scores."""
        return np.asarray((self.scores.T @ self.scores).toarray())

    @property
    def mean_slope_variance(self) -> float:
        """The variance of the mean of η′, from the sampling of the clusters alone."""
        sizes, slopes = self.totals[:, 2:].T / self.totals[:, 2].sum()
        return float(np.sum((slopes - sizes * slopes.sum()) ** 2))

    def absorbed(self, inverse: Inverse, gain: float) -> Floats | float:
        """What `products` lacks because the fit has followed each cluster's mean error, beyond what
        it would lack if the rows were independent."""
        if self.n_clusters > MANY_CLUSTERS:
            return 0.0
        score, weight = self.totals[:, 0], self.totals[:, 1] / gain
        pulls = self.pulls.toarray().T / gain / np.sqrt(np.where(weight > 0, weight, np.inf))
        leverage = np.minimum(np.einsum("ij,ij->j", pulls, inverse.times(pulls)), 1.0)
        # A cluster's squared score is about (1 - leverage)·(weight + shared·weight²).
        left = (1 - leverage) * weight
        excess = max(float(score @ score - left.sum()), 0.0)
        least = float(weight @ weight) / self.n_clusters
        shared = excess / max(float(left @ weight), least, 1e-300)
        return np.asarray(pulls * (leverage * shared * weight) @ pulls.T)


def check_clusters(rows: Rows) -> Iterator[str]:
    """A warning if the working sample's clusters are too few to measure an error by."""
    if rows.cluster is None:
        return
    sizes = np.bincount(np.unique(rows.cluster, return_inverse=True)[1], rows.counts)
    if len(sizes) == 1:
        raise ValueError(
            "cluster has the same label in every row, and one group cannot show how groups vary. "
            "Give finer groups, or leave `cluster` out."
        )
    if (worth := round(effective_size(np.asarray(sizes, float)))) < FEW_CLUSTERS:
        uneven = "" if worth == len(sizes) else f", so uneven that they count as {worth}"
        yield (
            f"cluster has only {len(sizes):,} groups{uneven}. With fewer than {FEW_CLUSTERS}, "
            "standard errors are rough and intervals may be too narrow. Use finer groups if they "
            "are independent, or put the group in X as a factor."
        )


def _in_block(state: State, loss: Loss, dispersion: float, rows: Rows) -> tuple[Any, Clusters]:
    near = Linearisation.of(state, loss, rows)
    labels, adding = _adding(near.rows.cluster, near.rows.case_weight)
    score, weight, jacobian = near.terms.score / dispersion**0.5, near.terms.weight, near.jacobian
    totals = np.column_stack([score, weight, np.ones(len(score)), near.link_derivative(1)])
    scores, pulls = (adding.multiply(each).tocsr() @ jacobian for each in (score, weight))
    return labels, Clusters(scores, pulls, adding @ totals)


def _adding(labels: Any, weights: Floats) -> tuple[Any, csr_array]:
    """The distinct labels, and the matrix that adds up the weighted rows of each."""
    from scipy.sparse import csr_array

    distinct, which = np.unique(labels, return_inverse=True)
    places = which, np.arange(len(which))
    return distinct, csr_array((weights, places), (len(distinct), len(which)))
