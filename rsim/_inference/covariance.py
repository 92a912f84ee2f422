"""From the sandwich over the solver's coefficients to a model's `Uncertainty`.

To the sampling variance is added what the penalties may have taken, as if the coefficients had
been drawn from them. So intervals hold on average over a curve, or over a factor's levels.
"""

from __future__ import annotations

import numpy as np

from rsim._estimation.result import Estimate
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.curvature import DAMPING, Curvature, per_root
from rsim._inference.residual_shape import residual_shape
from rsim._inference.sandwich import BreadAndMeat, Sandwich
from rsim._inference.straightness import straightness
from rsim._typing import Floats

# The link's error is tabulated at this many points in each cell of its spline.
POINTS_PER_CELL = 3
# A correlation matrix is singular along the constraints. This is added to its diagonal.
CORRELATION_RIDGE = 1e-9


def assemble(estimate: Estimate, sandwich: Sandwich) -> Uncertainty:
    """The uncertainty of the estimate's `fit`. It needs no rows but the working sample."""
    parts, (fit, step, origin) = BreadAndMeat(estimate, sandwich), estimate.in_units
    sample, link, clusters = parts.sample, estimate.index.state.link, sandwich.clusters
    shares = sample.rows.case_weight / sample.rows.case_weight.sum()
    means = sample.entries.T @ shares
    functionals = _Functionals(parts, shares, means)

    n = len(fit.vector)
    sampling = parts.dispersion * functionals.covariance(parts.meat)
    joint = sampling + parts.dispersion * functionals.covariance(functionals.penalty)
    # The link's error is a multiple of the coefficients' error, and a part independent of that.
    scale = per_root(joint.diagonal()[:n])
    correlation = joint[:n, :n] * scale * scale[:, None] + CORRELATION_RIDGE * np.eye(n)
    lever = np.linalg.solve(correlation, joint[:n, n:] * scale[:, None]).T * scale
    own = joint[n:, n:] - lever @ joint[:n, n:]

    cells = np.arange(len(fit.link.knots))
    knots = np.interp(
        np.linspace(0, cells[-1], POINTS_PER_CELL * cells[-1] + 1), cells, fit.link[0]
    )
    basis = np.ones((len(knots), 1)) if link is None else link.basis((knots - origin) / step)
    slope_variance = max(float(own[-1, -1]), 0.0)
    if clusters is not None:  # the tally knows only what independent rows would give
        slopes = sample.link_derivative(1)
        independent = shares @ (slopes - shares @ slopes) ** 2 / clusters.totals[:, 2].sum()
        slope_variance += max(clusters.mean_slope_variance - float(independent), 0.0) / step**2
    bend_statistic, n_bends = (None, 0) if link is None else straightness(parts)
    layout = estimate.index.state.layout
    return Uncertainty(
        covariance=joint[:n, :n].copy(),
        centre=estimate.units.mean_entries(means),
        knots=knots,
        centres=-basis @ lever[:-1],
        link_variance=np.maximum(((basis @ own[:-1, :-1]) * basis).sum(axis=1), 0),
        slope_gradient=lever[-1],
        slope_variance=slope_variance,
        degrees_of_freedom=parts.degrees_of_freedom,
        sampling=sampling[:n, :n] + functionals.shrinkage_bias()
        if layout.penalties or layout.sparse
        else None,
        bend_statistic=bend_statistic,
        n_bends=n_bends,
        n_clusters=None if clusters is None else clusters.n_clusters,
        fieller=True,
        residual_shape=residual_shape(estimate),
    )


def link_bias(estimate: Estimate) -> Floats:
    """The typical size of what smoothing takes from the link, at the knots of the `fit`."""
    (fit, step, origin), solution = estimate.in_units, estimate.link
    link, k = solution.state.link, len(solution.state.values)
    if link is None:
        return np.zeros(len(fit.link.knots))
    penalty = Curvature(estimate.objective, solution).penalty[:k, :k]
    smoother = _smoother(solution.sums.matrix[:k, :k], penalty)
    functionals = link.basis((fit.link.knots - origin) / step) @ smoother
    squares = (
        solution.dispersion / estimate.objective.row_weight * (functionals @ penalty * functionals)
    )
    return np.asarray(np.sqrt(np.maximum(squares.sum(axis=1), 0)))


def _smoother(from_rows: Floats, penalty: Floats) -> Floats:
    """The inverse of the link's own Hessian, with the terms held."""
    floor = DAMPING * (from_rows.diagonal().mean() or 1.0)
    return np.asarray(np.linalg.inv(from_rows + penalty + floor * np.eye(len(penalty))))


class _Functionals:
    """The linear map from the score to the errors that matter: in the model's coefficients, then
    in the link's with every term at its mean, and last in the link's mean slope."""

    def __init__(self, parts: BreadAndMeat, shares: Floats, means: Floats) -> None:
        self._parts, self._shares, self._means = parts, shares, means
        estimate = parts.estimate
        k = len(estimate.index.state.values)
        self.penalty = parts.minimum.penalty
        self._smoother = None
        if estimate.link is not estimate.index:  # the link was fitted again, with the terms held
            penalty = Curvature(estimate.objective, estimate.link).penalty[:k, :k]
            self._smoother = _smoother(parts.expected[:k, :k], penalty)
            self.penalty = self.penalty.copy()
            self.penalty[:k, :k] = penalty

    def covariance(self, of_score: Floats) -> Floats:
        """The covariance of the errors, given that of the score."""
        covariance = self.of(self.of(of_score).T)
        return (covariance + covariance.T) / 2

    def of(self, scores: Floats) -> Floats:
        """The errors that each of these columns would cause."""
        parts, estimate = self._parts, self._parts.estimate
        layout, link, values, *_ = estimate.index.state
        k, step, units = len(values), estimate.in_units[1], estimate.units
        levels, terms = np.vsplit(parts.bread.times(scores), [k])
        coefficients = units.to_model(terms)[0] * np.where(units.terms.in_index, step, 1)[:, None]
        if link is None:
            return np.vstack([coefficients, self._means @ terms, np.zeros(scores.shape[1])])
        if self._smoother is not None:
            levels = self._smoother @ (scores[:k] - parts.expected[:k, k:] @ terms)
        sample = parts.sample
        along = sample.entries.T @ (self._shares * sample.link_derivative(2)) * layout.in_index
        slope = self._shares @ link.basis(sample.placed[0], 1) @ levels + along @ terms
        beside = (self._means * (1 - layout.in_index)) @ terms
        return np.vstack([coefficients, levels + beside, slope / step])

    def shrinkage_bias(self) -> Floats:
        """For each term, the covariance of what shrinking the others may have passed to it."""
        estimate = self._parts.estimate
        layout, k, n = (
            estimate.index.state.layout,
            len(estimate.index.state.values),
            len(estimate.fit.vector),
        )
        plain, pulled = self.of(np.eye(len(self.penalty))), self.of(self.penalty)
        shrinkage_bias = np.zeros((n, n))
        for term in (term for term in estimate.terms if len(term.places)):
            others = np.arange(len(self.penalty)) >= k
            others[k:][layout.positions[term.name]] = False
            block = np.ix_(term.places, others.nonzero()[0])
            shrinkage_bias[np.ix_(term.places, term.places)] = pulled[block] @ plain[block].T
        return self._parts.dispersion * (shrinkage_bias + shrinkage_bias.T) / 2
