"""The variance of each row's prediction, at a cost set by the row's own terms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rsim._data.block import Block
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.intervals import link_variance, widened
from rsim._inference.parameters import Parameters
from rsim._native import native
from rsim._typing import Floats

# Rows are taken this many at a time, so that their entries stay in the cache.
RUN_ROWS = 4096


@dataclass(frozen=True, eq=False)
class RowVariance:
    """A model's map from rows to the variance of their ``a``.

    A row's gradient is its few entries, less the dense centres of `Uncertainty`. Those centres
    border the covariance, so that they become four more entries.
    """

    parameters: Parameters
    uncertainty: Uncertainty

    def __call__(self, block: Block, index: Floats) -> Floats:
        variance = np.empty(block.n_rows)
        for first in range(0, block.n_rows, RUN_ROWS):
            run = slice(first, first + RUN_ROWS)
            variance[run] = self._of_sparse_rows(block.take(run), index[run])
        if block.codes.min(initial=0) < 0:  # an unseen level has a share in every level's entry
            unseen = np.flatnonzero((block.codes[:, self._dense_factors] < 0).any(axis=1))
            for rows in np.split(unseen, range(RUN_ROWS, len(unseen), RUN_ROWS)):
                variance[rows] = self._of_dense_rows(block.take(rows), index[rows])
        return variance + self._beyond_covariance(block, index)

    def _of_sparse_rows(self, block: Block, index: Floats) -> Floats:
        link, uncertainty = self.parameters.fit.link, self.uncertainty
        slope = native.evaluate(link, index, True)
        pairs: list[tuple[Any, Any]] = []
        for term in self.parameters.terms:
            for value, place in term.sparse_entries(block):
                value = value if np.ndim(place) else value - uncertainty.centre[place]
                pairs.append((value * slope if term.in_index else value, place))
        size, knots = len(uncertainty.centre), uncertainty.knots
        between = np.interp(index, knots, np.arange(len(knots)))
        left = np.minimum(between.astype(np.int32), len(knots) - 2)
        share = between - left
        pairs += [(slope, size), (1.0, size + 1)]
        pairs += [(1 - share, size + 2 + left), (share, size + 3 + left)]
        entries = np.empty((len(index), len(pairs)))
        columns = np.empty(entries.shape, np.int32)
        for k, (value, place) in enumerate(pairs):
            entries[:, k], columns[:, k] = value, place
        own = widened(link, index, knots, uncertainty.link_variance)
        return own + native.quadratic_forms(self._bordered, entries, columns)

    def _of_dense_rows(self, block: Block, index: Floats) -> Floats:
        fit, terms = self.parameters.fit, self.parameters.terms
        away = terms.entries(block) - self.uncertainty.centre
        return link_variance(fit, terms.in_index, self.uncertainty, index, away)

    def _beyond_covariance(self, block: Block, index: Floats) -> Floats:
        """What the terms' `extra_variance` adds. Two chords follow the link where its tangent would
        not."""
        fit, covariance = self.parameters.fit, self.uncertainty.covariance
        beside, inside = variances = np.zeros((2, block.n_rows))
        for term in self.parameters.terms:
            own = fit.vector[term.places], covariance[np.ix_(term.places, term.places)]
            variances[int(term.in_index)] += term.extra_variance(block, *own)
        if inside.any():
            reach = np.sqrt(inside)
            low, middle, high = (native.evaluate(fit.link, index + k * reach) for k in (-1, 0, 1))
            beside += ((middle - low) ** 2 + (high - middle) ** 2) / 2
        return np.asarray(beside)

    @cached_property
    def _dense_factors(self) -> list[int]:
        terms = (term for term in self.parameters.terms if len(term.places))
        return [axis.column for term in terms for axis in term.reads if axis.n_levels]

    @cached_property
    def _bordered(self) -> Floats:
        """A place that all the rows share is centred in its own entry, which keeps its digits."""
        encoding, terms = self.parameters.encoding, self.parameters.terms
        none = Block(
            np.empty((0, len(encoding.number_columns))),
            np.empty((0, len(encoding.code_columns)), np.int32),
        )
        centre, covariance = self.uncertainty.centre.copy(), self.uncertainty.covariance
        centre[[at for t in terms for _, at in t.sparse_entries(none) if np.ndim(at) == 0]] = 0
        borders = -np.vstack([centre * terms.in_index, centre * ~terms.in_index])
        borders = np.vstack([borders, -self.uncertainty.centres])
        across = borders @ covariance
        return np.block([[covariance, across.T], [across, across @ borders.T]])
