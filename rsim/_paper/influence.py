"""The influence on the published estimator: Proposition 1 of the paper, corrected.

With ``L`` the loss of a residual, ``Kᵢ = K((βᵀxᵢ - u)/h)`` and means over the rows, the profile
``η = η_β(u)`` solves ``mean(Kᵢ·L'(yᵢ - η)) = 0``. A point's influence on it is ``K₀·L'₀/D``, where
``D = mean(Kᵢ·L''ᵢ)``, and the influences on its derivatives are the derivatives of that. They need
``D``'s own, which is where the printed ``D``, ``E``, ``F`` and ``g`` are one derivative short.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsim._estimation.objective.choice import EQUIVALENT
from rsim._estimation.sampling.source import BLOCK_ROWS
from rsim._estimation.uncertainty import interpolate_rows
from rsim._native import loss_terms
from rsim._native.records import Loss, LossTerms, Rows
from rsim._paper.basis import Basis
from rsim._paper.profile import EXACT_ROWS, NODES_PER_BANDWIDTH, Profile, local_fits, nodes_around
from rsim._typing import Floats

# In bandwidths, as in src_c/kernel.h.
KERNEL_REACH = {"epanechnikov": 1.0, "biweight": 1.0, "gaussian": 8.5}
# For differences, as a share of the errors' scale or of the bandwidth.
DIFFERENCE_STEP = 1e-5
# Points times nodes in one block, which bounds the memory.
BLOCK_CELLS = 2**18


class Windows(NamedTuple):
    """The profile at some values of the index. Where its window is empty, all but `level` is 0."""

    at: Floats
    level: Floats
    inverse: Floats  # 1/D
    slopes: Floats  # the derivatives of η in β, and last that in u
    growth: Floats  # the same of log D


class PublishedInfluence:
    """The influence of points on the fit whose coefficients are ``sign * coef``.

    Inside, the features and the index are centred, and the direction is `coef`.
    """

    def __init__(
        self, profile: Profile, basis: Basis, loss: Loss, coef: Floats, sign: float, scale: float
    ) -> None:
        self._basis, self._loss, self._scale = basis, loss, scale
        self._coef, self._sign = coef, sign
        rows = self._centred(profile.rows.take(profile.rows.counts > 0))
        rows = rows._replace(frequency=rows.counts / rows.counts.sum())
        self._profile = replace(profile, rows=rows)
        self._scatter, order = self._profile.along(self._coef)
        self._rows = rows.take(order)
        self._exact = len(order) <= EXACT_ROWS

    def on_coef(self, points: Rows) -> Floats:
        """Part (a): ``-M⁻¹·ℓ`` on the tangent plane, with one row for each point."""
        points, found = self._centred(points), np.zeros(points.x.shape)
        if len(self._basis.kept) == 1 or len(points.y) == 0:
            return found
        windows, (by_level, by_slope) = self._windows, self._sensitivity
        # ℓ is linear in the three terms of `_kernel_terms`; these are their coefficients.
        score, moment = by_slope[:, -1:], by_slope[:, :-1]
        of_value = by_level + score * windows.growth[:, :-1] + moment * windows.growth[:, -1:]
        of_curvature = score * windows.slopes[:, :-1] + moment * windows.slopes[:, -1:]
        size = max(BLOCK_CELLS // len(windows.at), 1)
        for first in range(0, len(found), size):
            block = points.take(slice(first, first + size))
            value, pull, curvature = self._kernel_terms(block, windows)
            through_others = value @ of_value + curvature @ of_curvature + pull @ moment
            found[first : first + size] = through_others - (pull @ score) * block.x
        terms, nu = self._fitted(points, self._windows_for(points.x @ self._coef))
        found -= (points.case_weight * terms.score)[:, None] * nu
        return 0.0 - self._sign * found @ self._inverse_hessian

    def on_link(self, points: Rows, u: Floats) -> tuple[Floats, Floats, Floats]:
        """Part (b): on the profile at `u`, on its derivative in β, and on its derivative in u."""
        points, centre = self._centred(points), self._basis.centre
        windows = self._windows_at(self._sign * u - self._coef @ centre)
        value, pull, curvature = self._kernel_terms(points, windows)
        by_offset = np.column_stack([points.x, np.full(len(points.y), -1.0)])
        slopes = pull[:, :, None] * by_offset[:, None]
        slopes -= curvature[:, :, None] * windows.slopes + value[:, :, None] * windows.growth
        empty = windows.inverse == 0
        value[:, empty] = slopes[:, empty] = np.nan
        slopes = self._sign * slopes + 0.0
        return value, slopes[..., :-1] - slopes[..., -1:] * centre, slopes[..., -1]

    def _centred(self, rows: Rows) -> Rows:
        return rows._replace(x=np.clip(rows.x - self._basis.centre, -1e100, 1e100))

    def _kernel_terms(self, points: Rows, windows: Windows) -> tuple[Floats, Floats, Floats]:
        """``K₀·L'₀/D``, ``K'₀·L'₀/(h·D)`` and ``K₀·L''₀/D``, by point and window."""
        weight, slope = self._kernel((points.x @ self._coef)[:, None] - windows.at)
        residuals = np.where(weight > 0, points.y[:, None] - windows.level, 0.0)
        precision = None if points.precision is None else points.precision.repeat(len(windows.at))
        terms = loss_terms(self._loss, residuals.ravel(), precision)
        score, hessian = (
            term.reshape(weight.shape) * windows.inverse for term in (terms.score, terms.hessian)
        )
        return weight * score, slope * score, weight * hessian

    def _kernel(self, offset: Floats) -> tuple[Floats, Floats]:
        """The kernel at this distance along the index, and its derivative in the distance."""
        kernel, bandwidth = self._profile.kernel, self._profile.bandwidth
        inside = np.abs(offset) < KERNEL_REACH[kernel] * bandwidth
        z = np.where(inside, offset, 0.0) / bandwidth
        if kernel == "gaussian":
            weight = np.where(inside, np.exp(-z * z / 2), 0.0)
            return weight, -z * weight / bandwidth
        arch = np.where(inside, 1 - z * z, 0.0)
        if kernel == "biweight":
            return arch * arch, -4 * z * arch / bandwidth
        return arch, -2 * z / bandwidth

    def _windows_at(self, at: Floats) -> Windows:
        rows, u, nudge = self._rows, self._scatter.u, DIFFERENCE_STEP * self._scale
        level = local_fits(self._scatter, self._loss, "constant", at)[0]
        reach = KERNEL_REACH[self._profile.kernel] * self._profile.bandwidth
        inverse, (slopes, growth) = np.zeros(len(at)), np.zeros((2, len(at), rows.x.shape[1] + 1))
        for k, (first, last) in enumerate(u.searchsorted(at[:, None] + [-reach, reach])):
            near = rows.take(slice(first, last))
            weight, slope = (term * near.counts for term in self._kernel(u[first:last] - at[k]))
            # L''' is a difference, since a custom family's deviance is only a table.
            below, terms, above = (
                loss_terms(self._loss, near.y - (level[k] - shift), near.precision)
                for shift in (-nudge, 0.0, nudge)
            )
            if (curvature := weight @ terms.hessian) > 0:
                third = weight @ (above.hessian - below.hessian) / (2 * nudge)
                pulls = slope * np.array([terms.score, terms.hessian])
                moments = np.column_stack([pulls @ near.x, -pulls.sum(axis=1)]) / curvature
                inverse[k], slopes[k] = 1 / curvature, moments[0]
                growth[k] = moments[1] - third / curvature * moments[0]
        return Windows(at, level, inverse, slopes, growth)

    def _windows_for(self, u: Floats) -> Windows:
        """Windows to interpolate between: like the estimator's, at the values if rows are few."""
        spacing = self._profile.bandwidth / EQUIVALENT[self._profile.kernel] / NODES_PER_BANDWIDTH
        nodes = np.unique(u) if self._exact else nodes_around(u, spacing)
        # One more, so that there is always a cell to interpolate in.
        return self._windows_at(np.append(nodes, nodes[-1] + max(spacing, abs(nodes[-1]))))

    @cached_property
    def _windows(self) -> Windows:
        return self._windows_for(self._scatter.u)

    def _fitted(self, rows: Rows, windows: Windows) -> tuple[LossTerms, Floats]:
        """Each row's loss about the profile, and ``ν = ∂η/∂β + x·∂η/∂u``."""
        table = np.column_stack([windows.level, windows.slopes])
        table = interpolate_rows(rows.x @ self._coef, windows.at, table)
        residuals = np.where(rows.case_weight > 0, rows.y - table[:, 0], 0.0)
        nu = table[:, 1:-1] + table[:, -1:] * rows.x
        return loss_terms(self._loss, residuals, rows.precision), nu

    def _blocks(self) -> list[Rows]:
        starts = range(0, len(self._rows.y), BLOCK_ROWS)
        return [self._rows.take(slice(first, first + BLOCK_ROWS)) for first in starts]

    @cached_property
    def _sensitivity(self) -> tuple[Floats, Floats]:
        """``mean(τ·L''·ν)`` and ``mean(τ·L'·(x, 1))``, with each row split between its windows."""
        at, q = self._windows.at, len(self._coef)
        sums = np.zeros((len(at), 2 * q + 1))
        for rows in self._blocks():
            terms, nu = self._fitted(rows, self._windows)
            score, hessian = terms.score[:, None], terms.hessian[:, None]
            table = rows.case_weight[:, None] * np.hstack([hessian * nu, score * rows.x, score])
            place = np.interp(rows.x @ self._coef, at, np.arange(len(at)))
            left = np.minimum(place.astype(np.intp), len(at) - 2)
            right = (place - left)[:, None] * table
            np.add.at(sums, left, table - right)
            np.add.at(sums, left + 1, right)
        return sums[:, :q], sums[:, q:]

    @cached_property
    def _inverse_hessian(self) -> Floats:
        """``M⁻¹`` on the tangent plane, with the sphere's curvature."""
        coef, tangents = self._coef, self._tangents()
        total = float(self._rows.case_weight.sum())  # the objective is a mean over τ

        def gradient(direction: Floats) -> Floats:
            return total * self._profile.objective(direction, self._loss)[1]()

        if self._exact and self._profile.kernel != "epanechnikov":
            nudge = DIFFERENCE_STEP * min(self._profile.bandwidth, self._basis.spread(coef))
            gaps = [gradient(coef + nudge * t) - gradient(coef - nudge * t) for t in tangents.T]
            hessian = np.array(gaps) @ tangents / (2 * nudge)
        else:
            # The gradient jumps wherever a row crosses a window's edge or a node, so the term
            # mean(ψ·V) does not exist. It vanishes in large samples, and is left out.
            hessian = np.zeros((tangents.shape[1],) * 2)
            for rows in self._blocks():
                terms, nu = self._fitted(rows, self._windows)
                nu = nu @ tangents
                hessian += (nu.T * (rows.case_weight * terms.hessian)) @ nu
        hessian = (hessian + hessian.T) / 2 - (coef @ gradient(coef)) * tangents.T @ tangents
        inverse: Floats = tangents @ np.linalg.pinv(hessian, hermitian=True) @ tangents.T
        return inverse

    def _tangents(self) -> Floats:
        """Columns that span the tangent plane, and each move the index by about 1."""
        kept = self._basis.kept
        spreads = np.sqrt(self._basis.covariance.diagonal()[kept])
        tangents = np.zeros((len(self._coef), len(kept) - 1))
        tangents[kept] = (np.linalg.svd((self._coef[kept] / spreads)[None])[2][1:] / spreads).T
        return tangents
