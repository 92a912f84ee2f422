"""Whitening: coordinates in which every direction's index has mean 0 and variance 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rsim._estimation.source import Source
from rsim._native import native
from rsim._native.records import Rows
from rsim._typing import Floats, Ints, Mask

# A dummy is rare if it marks less than this share of the rows, or this many.
RARE_SHARE, RARE_ROWS = 0.01, 10
# A feature that varies less than this counts as constant, since the link's cubics would overflow.
LEAST_SPREAD = 1e-100


@dataclass(frozen=True, eq=False)
class Basis:
    """``(x - centre) @ root`` is white within the index features, and within the linear ones.

    A vector of parameters in this basis is a unit direction, then the linear coefficients, and
    ``root @ parameters`` gives the coefficients in the units of X.
    """

    centre: Floats
    root: Floats
    n_directions: int  # the dimension of the index's space
    covariance: Floats  # of all the features
    kept: Ints  # the features that are neither constant nor combinations of earlier ones

    def spread(self, coef: Floats) -> float:
        """The standard deviation of the index with these coefficients."""
        q = len(coef)
        return math.sqrt(max(float(coef @ self.covariance[:q, :q] @ coef), 1e-300))

    def parameters(self, coef: Floats, n_index: int) -> Floats:
        """The parameters with the same linear part, and the same index up to its scale."""
        r = self.n_directions
        direction = self.root[:n_index, :r].T @ self.covariance[:n_index, :n_index] @ coef[:n_index]
        linear = self.root[n_index:, r:].T @ self.covariance[n_index:, n_index:] @ coef[n_index:]
        return np.concatenate([unit(direction), linear])


def unit(vectors: Floats) -> Floats:
    """Each vector along the last axis scaled to length 1; a zero vector becomes the last axis."""
    if vectors.ndim == 1 and 1e-300 < (length := math.hypot(*vectors.tolist())) < math.inf:
        return vectors / length  # the usual case, and far quicker
    largest = np.abs(vectors).max(axis=-1, keepdims=True)
    scaled: Floats = vectors / np.where(largest > 0, largest, 1.0)
    scaled[..., -1:] += largest == 0
    scaled /= np.sqrt((scaled * scaled).sum(axis=-1, keepdims=True))
    return scaled


def whiten(
    sample: Rows, everything: Source | None, trim: Callable[[Rows], Floats] | None = None
) -> Basis:
    """The basis for the sample's rows, weighted by τ.

    A rare category can be absent from a sample, so before a feature is given up, `everything`
    is consulted, with τ from `trim` if that is given.
    """
    origin = sample.x[sample.prior.argmax()]
    basis = _from_moments(_moments(sample, origin), origin, sample.n_index)
    if len(basis.kept) < len(origin) and everything is not None:
        everything = everything if trim is None else everything.trimmed(trim)
        moments = everything.total(partial(_moments, origin=origin))
        basis = _from_moments(moments, origin, sample.n_index)
    if basis.n_directions == 0:
        raise ValueError(
            "every feature of the index is constant over the rows that count, so there is no "
            f"direction to fit. Add a column that varies, by more than {LEAST_SPREAD:g}."
        )
    return _centre_rare_features(basis, sample)


def usual_values(x: Floats) -> tuple[Floats, Mask]:
    """From a glance at a few rows: each column's middle value, and whether most rows have it."""
    some = np.sort(x[:: max(len(x) // 15, 1)], axis=0)
    low, usual, high = some[[len(some) // 4, len(some) // 2, -1 - len(some) // 4]]
    return usual, low == high


def _centre_rare_features(basis: Basis, sample: Rows) -> Basis:
    """Centre a rare dummy on its usual value rather than its mean. Should its few rows be rejected,
    its coefficient then moves no other row, and so feels no force from them."""
    usual, rare = usual_values(sample.x)
    if not rare.any():
        return basis
    # For a dummy with a share p of ones, the squared distance in standard deviations is about p.
    share = max(RARE_SHARE, min(RARE_ROWS / len(sample.y), 0.1))
    rare &= (basis.centre - usual) ** 2 < share * basis.covariance.diagonal()
    return replace(basis, centre=np.where(rare, usual, basis.centre))


def _moments(rows: Rows, origin: Floats) -> Floats:
    """The weighted cross-products of ``(x - origin, 1)``. Taking one of the rows as the origin
    makes a constant column exactly 0, and keeps the digits of a column with a large mean."""
    prior, k = rows.prior, len(origin)
    moments = np.empty((k + 1, k + 1))
    with np.errstate(over="ignore", invalid="ignore"):
        centred = rows.x - origin
        weighted = centred if (prior == 1).all() else centred * prior[:, None]
        moments[:k, :k] = weighted.T @ centred
        moments[k, :k] = moments[:k, k] = prior @ centred
    moments[k, k] = prior.sum()
    return moments


def _from_moments(moments: Floats, origin: Floats, n_index: int) -> Basis:
    if not np.isfinite(moments).all():
        raise ValueError(
            f"feature {np.isfinite(moments.diagonal()).argmin()} (counted from 0) has values too "
            "large to square. Rescale it, or correct the rows that hold them."
        )
    mean = moments[-1, :-1] / moments[-1, -1]
    covariance = moments[:-1, :-1] / moments[-1, -1] - mean[:, None] * mean
    # Variation in the last few bits of a column is rounding, not data.
    varies = np.sqrt(np.abs(covariance.diagonal())) > 1e-15 * abs(origin) + LEAST_SPREAD
    root = native.whiten(covariance * (varies & varies[:, None]))
    kept = root.diagonal().nonzero()[0]
    r = int(kept.searchsorted(n_index))
    root = root.take(kept, axis=1)
    if r < len(kept):  # the linear features are whitened apart from the index
        root[:, r:] = 0
        root[kept[r:], r:] = native.whiten(covariance[np.ix_(kept[r:], kept[r:])])
    return Basis(origin + mean, root, r, covariance, kept)
