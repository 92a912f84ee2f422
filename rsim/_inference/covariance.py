"""The sandwich covariance of the coefficients, and the variance of the link.

`gather` makes the one pass over the rows. `assemble` works on its sums alone, and waits until an
interval is asked for.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rsim._estimation.objective import LINK, Solution, Sums, cross_products
from rsim._estimation.result import Estimate
from rsim._estimation.source import source_of
from rsim._estimation.uncertainty import Uncertainty
from rsim._typing import Floats

# The link's error is tabulated at this many points in each cell of its spline.
POINTS_PER_CELL = 3
# The rows over which the link's slope is averaged.
SLOPE_ROWS = 2000
# As in the solver: the working weights are not trusted to overstate the curvature by more.
MOST_GAIN = 2.5


class Sandwich(NamedTuple):
    """The sum of the products of the rows' scores."""

    meat: Sums


def gather(estimate: Estimate) -> Sandwich:
    """The covariance's sums over all the rows."""
    return Sandwich(estimate.objective.sweep(estimate.index.state, "squared_score"))


def penalty_matrix(solution: Solution) -> Floats:
    """``Σ λ·S``, over the link's coefficients and then the terms'."""
    layout, link, values, _, strengths = solution.state
    k = len(values)
    total = np.zeros((k + layout.size,) * 2)
    if link is not None:
        total[:k, :k] = strengths[LINK] * solution.units[LINK] * link.matrix
    for key, penalty in layout.penalties.items():
        span = slice(k + penalty.first, k + penalty.first + len(penalty.matrix))
        matrix = np.diag(penalty.matrix) if penalty.matrix.ndim == 1 else penalty.matrix
        total[span, span] += strengths[key] * solution.units[key] * matrix
    return total


def assemble(estimate: Estimate, sandwich: Sandwich) -> Uncertainty:
    """The uncertainty of the estimate's `fit`.

    The link is profiled out. To the sampling variance is added what the penalties may have taken,
    as if the coefficients had been drawn from them, so that intervals hold on average.
    """
    solution, units, (fit, step, origin) = estimate.index, estimate.units, estimate.in_units
    layout, link, values, coef, _ = solution.state
    k, totals, row_weight = len(values), solution.sums.totals, estimate.objective.row_weight
    size, weight = totals.size or 1.0, totals.weight or 1.0
    gain = weight / min(max(totals.hessian, weight / MOST_GAIN), weight)
    working, penalty = solution.sums.matrix / gain, penalty_matrix(solution)
    working[np.diag_indices_from(working)] *= 1 + 1e-11
    meat = _with_spare_row(estimate, sandwich.meat.matrix, working)
    meat /= max(1 - estimate.link_used / size, 0.05)

    # Without a link, the constant plays its part.
    own = np.arange(k) if k else np.array([layout.constant])
    others = k + layout.is_free.nonzero()[0]
    others = others if k else others[others != layout.constant]
    hessian, floor = working + penalty, 1e-12 * weight * np.eye(len(own))
    lever = np.linalg.solve(hessian[np.ix_(own, own)] + floor, hessian[np.ix_(own, others)])

    def profiled(matrix: Floats) -> Floats:
        half = matrix[others] - lever.T @ matrix[own]
        return half[:, others] - half[:, own] @ lever

    moments = Sums(
        np.append(
            np.zeros(len(solution.sums.flat[:11]) + 3 * layout.size), estimate.objective.moments
        ),
        layout.size,
        layout.n_diagonal,
    ).matrix
    bread = profiled(hessian)
    free = others - k
    normals = np.array([moments[layout.constant], moments @ coef])[: 2 * bool(k), free]
    bread += 1e-9 * solution.noise * (moments[np.ix_(free, free)] + 1e-3 * np.eye(len(free)))
    inverse = _on_plane(bread, normals)
    embedded = np.zeros((layout.size, len(free)))
    embedded[free] = inverse
    to_model = units.to_model(embedded)[0]
    scaling = np.where(units.terms.in_index, step, 1.0)
    to_model *= scaling[:, None]
    sampling = to_model @ profiled(meat) @ to_model.T
    noise = solution.noise / row_weight
    covariance = sampling + noise * to_model @ penalty[np.ix_(others, others)] @ to_model.T

    knots = fit.link.knots
    knots = np.interp(
        np.arange(POINTS_PER_CELL * (len(knots) - 1) + 1) / POINTS_PER_CELL,
        np.arange(len(knots)),
        knots,
    )
    basis, averaging = np.ones((len(knots), 1)), np.zeros(1)
    if link is not None:
        stride = len(estimate.rows.y) // SLOPE_ROWS + 1
        prior = estimate.rows.prior[::stride]
        basis = link.basis((knots - origin) / step)
        averaging = prior @ link.basis(estimate.placed[0][::stride].copy(), 1) / prior.sum() / step
    stiff = penalty_matrix(estimate.link)[np.ix_(own, own)]
    smoother = np.linalg.inv(working[np.ix_(own, own)] + stiff + floor)
    link_covariance = smoother @ (meat[np.ix_(own, own)] + noise * stiff) @ smoother

    products = cross_products(layout, source_of(estimate.rows))
    means = (
        products.arrow[layout.n_diagonal :].reshape(layout.size, -1)[:, layout.constant]
        / products.flat[0]
    )
    response = np.zeros((layout.size, len(own)))
    response[free] = lever.T
    response -= np.outer(means, response[layout.constant]) * (layout.in_index * bool(k))[:, None]
    response -= (means * (1 - layout.in_index * bool(k)))[:, None]
    response = units.entries(response) / scaling[:, None]
    return Uncertainty(
        covariance=(covariance + covariance.T) / 2,
        centre=units.mean_entries(means),
        knots=knots,
        centres=basis @ response.T,
        link_variance=np.maximum(((basis @ link_covariance) * basis).sum(axis=1), 0),
        slope_gradient=-(response @ averaging),
        slope_variance=max(float(averaging @ link_covariance @ averaging), 0.0),
        degrees_of_freedom=max(size - estimate.used, 1.0),
        sampling=(sampling + sampling.T) / 2 if layout.penalties else None,
    )


def _with_spare_row(estimate: Estimate, meat: Floats, working: Floats) -> Floats:
    """A coefficient takes one row's worth from the squared scores of the rows that determine it.
    This gives it back, so that a level with two rows has a wide interval."""
    solution, rows = estimate.index, estimate.rows
    layout, k = solution.state.layout, len(solution.state.values)
    seen = solution.sums.vectors[1].copy()
    squares, prior = layout.standardised(rows.x) ** 2, rows.prior
    seen[k : k + layout.constant] *= (prior @ squares) / (prior @ squares**2 + 1e-300)
    counts = np.where(seen > 0, np.maximum(seen, 1.0), np.inf)
    counts[k + layout.constant] = np.inf
    noise = solution.noise / estimate.objective.row_weight
    spare = noise * working.diagonal() / counts
    spare[:k] = noise * np.minimum(
        working.diagonal()[:k], solution.sums.totals.weight / solution.sums.totals.size / 4
    )
    return meat + np.diag(spare)


def _on_plane(matrix: Floats, normals: Floats) -> Floats:
    """The inverse on the plane to which these rows are normal."""
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()) + 1e-300)
    matrix, normals = matrix * scale * scale[:, None], normals * scale
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    inverse = np.linalg.inv(matrix + normals.T @ normals + 1e-13 * np.eye(len(matrix)))
    solved = normals @ inverse
    inverse -= solved.T @ np.linalg.pinv(solved @ normals.T) @ solved
    return inverse * scale * scale[:, None]
