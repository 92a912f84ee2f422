"""Whitening: coordinates in which every direction's index has mean 0 and variance 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rsim._estimation.sampling.source import Source
from rsim._native.records import Rows
from rsim._typing import Floats, Ints

# A dummy is rare if it marks less than this share of the rows, or this many.
RARE_SHARE, RARE_ROWS = 0.01, 10
# A feature that varies less than this counts as constant, since the link's cubics would overflow.
LEAST_SPREAD = 1e-100
# A column with less than this share of its variance unexplained is a combination of others.
COLLINEAR = 1e-11
# Far rows are held this near the centre, where their index and its square are finite.
LARGEST_CENTRED = 1e150


@dataclass(frozen=True, eq=False)
class Basis:
    """``(x - centre) @ root`` is white."""

    centre: Floats
    root: Floats
    covariance: Floats
    kept: Ints  # the features that are neither constant nor combinations of earlier ones

    @property
    def metric(self) -> Floats:
        """The covariance of the kept features."""
        return self.covariance[np.ix_(self.kept, self.kept)]

    def spread(self, coef: Floats) -> float:
        """The standard deviation of the index with these coefficients."""
        return math.sqrt(max(float(coef @ self.covariance @ coef), 1e-300))

    def centred(self, x: Floats) -> Floats:
        return np.clip(x - self.centre, -LARGEST_CENTRED, LARGEST_CENTRED)

    def reduced(self, rows: Rows) -> Rows:
        """The rows with only the kept features, centred."""
        return rows._replace(x=self.centred(rows.x).take(self.kept, axis=1))


def unit(vectors: Floats) -> Floats:
    """Each vector along the last axis scaled to length 1; a zero vector becomes the last axis."""
    if vectors.ndim == 1 and 1e-300 < (length := math.hypot(*vectors.tolist())) < math.inf:
        return vectors / length  # the usual case, and far quicker
    largest = np.abs(vectors).max(axis=-1, keepdims=True)
    scaled: Floats = vectors / np.where(largest > 0, largest, 1.0)
    scaled[..., -1:] += largest == 0
    scaled /= np.sqrt((scaled * scaled).sum(axis=-1, keepdims=True))
    return scaled


def inverse_root(covariance: Floats) -> tuple[Floats, Ints]:
    """The inverse of the Cholesky factor, and the columns that it keeps. LAPACK's would stop at a
    dependent column, or pivot and so give up an earlier column in its place."""
    root = np.zeros_like(covariance)
    for j, variance in enumerate(covariance.diagonal().tolist()):
        overlap = covariance[j] @ root
        if (unexplained := variance - overlap @ overlap) > COLLINEAR * variance:
            root[:, j] = -(root @ overlap)
            root[j, j] = 1
            root[:, j] /= math.sqrt(unexplained)
    kept = np.flatnonzero(root.diagonal())
    return root.take(kept, axis=1), kept


def whiten(
    sample: Rows, everything: Source | None, trim: Callable[[Rows], Floats] | None = None
) -> Basis:
    """The basis for the sample's rows, weighted by τ.

    A rare category can be absent from a sample, so before a feature is given up, `everything`
    is consulted, with τ from `trim` if that is given.
    """
    origin = sample.x[sample.case_weight.argmax()]
    basis = _from_moments(_moments(sample, origin), origin)
    if len(basis.kept) < len(origin) and everything is not None:
        everything = everything if trim is None else everything.trimmed(trim)
        basis = _from_moments(everything.total(partial(_moments, origin=origin)), origin)
    if len(basis.kept) == 0:
        raise ValueError(
            "every feature of the index is constant over the rows that count, so there is no "
            f"direction to fit. Add a column that varies, by more than {LEAST_SPREAD:g}."
        )
    return _centre_rare_features(basis, sample.x)


def _centre_rare_features(basis: Basis, x: Floats) -> Basis:
    """Centre a rare dummy on its usual value rather than its mean. Should its few rows be rejected,
    its coefficient then moves no other row, and so feels no force from them."""
    some = np.sort(x[:: max(len(x) // 15, 1)], axis=0)
    low, usual, high = some[[len(some) // 4, len(some) // 2, -1 - len(some) // 4]]
    if not (rare := low == high).any():
        return basis
    # For a dummy with a share p of ones, the squared distance in standard deviations is about p.
    share = max(RARE_SHARE, min(RARE_ROWS / len(x), 0.1))
    rare &= (basis.centre - usual) ** 2 < share * basis.covariance.diagonal()
    return replace(basis, centre=np.where(rare, usual, basis.centre))


def _moments(rows: Rows, origin: Floats) -> Floats:
    """The weighted cross-products of ``(x - origin, 1)``. Taking one of the rows as the origin
    makes a constant column exactly 0, and keeps the digits of a column with a large mean."""
    with np.errstate(over="ignore", invalid="ignore"):
        table = np.column_stack([rows.x - origin, np.ones(len(rows.y))])
        moments: Floats = (table.T * rows.case_weight) @ table
    return moments


def _from_moments(moments: Floats, origin: Floats) -> Basis:
    if not np.isfinite(moments).all():
        raise ValueError(
            f"feature {np.isfinite(moments.diagonal()).argmin()} (counted from 0) has values too "
            "large to square. Rescale it, or correct the rows that hold them."
        )
    mean = moments[-1, :-1] / moments[-1, -1]
    covariance = moments[:-1, :-1] / moments[-1, -1] - mean[:, None] * mean
    # Variation in the last few bits of a column is rounding, not data.
    varies = np.sqrt(np.abs(covariance.diagonal())) > 1e-15 * abs(origin) + LEAST_SPREAD
    root, kept = inverse_root(covariance * (varies & varies[:, None]))
    return Basis(origin + mean, root, covariance, kept)
