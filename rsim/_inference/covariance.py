"""The sandwich covariance of the coefficients, and the variance of the link.

`gather` makes the one pass over the rows. `assemble` works on its sums alone, and waits until an
interval is asked for.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rsim._estimation.grid import through
from rsim._estimation.nuisance import unspent_share
from rsim._estimation.plain import Plain
from rsim._estimation.result import Estimate
from rsim._estimation.sphere import Descent, Stage
from rsim._estimation.uncertainty import Uncertainty, interpolate_rows
from rsim._native import native
from rsim._native.records import COUNT, SCORE2, Loss, Predictor, Rows, Smoother
from rsim._typing import Floats

# A few rows can make the observed curvature, or the squared score, vanish along some feature. They
# are kept above these shares of what the other features show.
LEAST_BREAD, LEAST_MEAT = 0.6, 0.05
# The errors' local variance is pooled over this many standard deviations of the index, and shrunk
# towards the overall variance with the weight of this many rows.
POOLING, PRIOR_ROWS = 0.5, 40.0
# At the best bandwidth a smoother's squared bias is a fixed share of its variance: 1/8 once the
# leading term is removed, and 1/4 before.
BIAS_SHARE = {True: 0.125, False: 0.25}
# The true slope is judged by a smoother with this share of the bandwidth. Beyond these bounds, the
# ratio of the two slopes is mostly noise.
SHARPER, STEEPENING_RANGE = 0.5, (0.8, 1.4)
# What Student's law with four degrees of freedom would need.
MOST_UNSTEADY = 2.0


class Sandwich(NamedTuple):
    """The sums of `rsim_sandwich` in src_c/rsim.h, with what they were taken about."""

    root: Floats
    centres: Floats
    noise: float
    bread: Floats
    meat: Floats
    nodes: Floats


def gather(estimate: Estimate) -> Sandwich:
    """The covariance's sums over all the rows."""
    problem, end = estimate.index.problem, estimate.index.end
    root = end.step.plane @ _inverse_root(end.step.hessian)
    centres = end.step.centres
    noise = float(end.sums.totals[SCORE2] / (end.sums.gram[-2, -2] or 1.0))
    task = partial(_sandwich, problem.loss, problem.predictor(end.state), centres, root, noise)
    flat, rank = problem.source.total(task), root.shape[1]
    bread, meat = flat[: 2 * rank**2].reshape(2, rank, rank)
    return Sandwich(root, centres, noise, bread, meat, flat[2 * rank**2 :])


def assemble(estimate: Estimate, sandwich: Sandwich, fit: Plain) -> Uncertainty:
    """The uncertainty of `fit`, which is the estimate's own or its mirror image."""
    basis, sums, q = estimate.context.basis, estimate.index.end.sums, len(fit.coef)
    n_rows = float(sums.totals[COUNT])
    # The meat already allows for what the coefficients take from the residuals.
    link_used = estimate.used - basis.root.shape[1] + 1
    lever = sandwich.root @ _raised(sandwich.bread, LEAST_BREAD / sums.gain, power=-1)
    meat = _raised(sandwich.meat, LEAST_MEAT * sandwich.noise) / unspent_share(n_rows, link_used)
    lever[:q] *= math.sqrt(_unsteadiness(estimate.index.end)) / _steepening(estimate, sandwich)
    covariance = lever @ meat @ lever.T

    knots = estimate.link.end.state.knots
    centres = interpolate_rows(knots, estimate.index.end.state.knots, sandwich.centres)
    response = _response(estimate.link.problem.smoother, estimate.link.end)
    node_variance = _node_variance(estimate, sandwich) / unspent_share(n_rows, estimate.used)
    link_variance = _link_error(estimate.link, response, node_variance)
    averaging = _mean_slope(estimate.link)
    slope_bias = averaging @ _bias(estimate.link, response)
    slope_error = float((averaging @ response) ** 2 @ node_variance + slope_bias**2)

    step = basis.spread(fit.coef) * float(np.sign(fit.coef @ estimate.fit.coef))
    units = np.concatenate([np.full(q, step), np.ones(len(fit.linear_coef))])
    index = float(fit.coef @ basis.centre[:q]) + step * knots
    order = np.argsort(index)
    first, last = index[order].searchsorted(fit.link.knots[[0, -1]])
    covered = order[max(first - 1, 0) : last + 1]
    return Uncertainty(
        covariance=(covariance + covariance.T) / 2 * units * units[:, None],
        centre=basis.centre,
        knots=index[covered],
        centres=centres[covered] / units,
        link_variance=link_variance[covered],
        slope_gradient=-(averaging @ centres) / units / step,
        slope_variance=slope_error / step**2,
        degrees_of_freedom=max(n_rows - estimate.used, 1.0),
    )


def _sandwich(
    loss: Loss,
    predictor: Predictor,
    centres: Floats,
    root: Floats,
    noise: float,
    rows: Rows,
) -> Floats:
    return native.sandwich(rows, loss, predictor, centres, root, None, noise)


def _inverse_root(matrix: Floats) -> Floats:
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    root: Floats = scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-15))
    return root


def _raised(matrix: Floats, least: float, power: int = 1) -> Floats:
    """A power of the symmetric matrix, after its eigenvalues are raised to `least`."""
    values, vectors = np.linalg.eigh(matrix)
    result: Floats = (vectors * np.maximum(values, least) ** power) @ vectors.T
    return result


def _unsteadiness(end: Descent) -> float:
    """``1 + 2/df``: a noisy variance gives Student's ratios this mean square. Satterthwaite's
    degrees of freedom are those of the rows where the link is steep, over a normal kurtosis."""
    mass, squares = end.sums.mass, through(end.state.knots, end.state.values).slopes ** 2
    information = mass * squares
    if not information.sum() > 0:
        return 1.0
    kurtosis = 3 * (information / information.sum()) @ squares / (information.sum() / mass.sum())
    return min(1 + 2 * float(kurtosis / end.sums.totals[COUNT]), MOST_UNSTEADY)


def _steepening(estimate: Estimate, sandwich: Sandwich) -> float:
    """``E[η̂'·η'] / E[η̂'²]``. The score's true derivative holds the first, and the bread the second,
    which is smaller since smoothing flattens the link."""
    problem, end = estimate.index
    knots, values, mass = end.state.knots, end.state.values, end.sums.mass
    sharper = problem.smoother._replace(bandwidth=SHARPER * problem.smoother.bandwidth)
    truer = native.smooth(sharper, end.sums.nodes, values, end.sums.gain)[1]
    slopes = _slope_matrix(knots)
    # The two share their noise, which would pass for signal.
    noises = [slopes @ _response(smoother, end) for smoother in (problem.smoother, sharper)]
    shared = sandwich.noise * np.sum((mass[:, None] * noises[0]) * (noises[1] * mass))
    fitted = slopes @ values
    ratio = (mass @ (fitted * (slopes @ truer)) - shared) / (mass @ fitted**2 or math.inf)
    return float(np.clip(ratio, *STEEPENING_RANGE))


def _response(smoother: Smoother, end: Descent) -> Floats:
    """How the link at each knot responds to the summed score at each knot."""
    sums = end.sums
    nodes = np.hstack([np.eye(len(smoother.knots)), sums.nodes[:, -2:]])
    once = native.smooth(smoother, nodes, end.state.values, 1.0)[0]
    return sums.gain * (2 * once - (once * sums.mass) @ once if smoother.refined else once)


def _node_variance(estimate: Estimate, sandwich: Sandwich) -> Floats:
    """The variance of the summed score at each of the link's knots."""
    link, index = estimate.link.end, estimate.index.end
    squares = sandwich.nodes
    near = np.exp(
        -(np.minimum((link.state.knots[:, None] - index.state.knots) / POOLING, 30) ** 2) / 2
    )
    prior = PRIOR_ROWS * estimate.context.row_weight / float(index.sums.totals[COUNT])
    # The knots' working weight, over the same rows as the squares.
    mass = interpolate_rows(index.state.knots, link.state.knots, np.cumsum(link.sums.mass)[:, None])
    mass = np.diff(mass[:, 0], prepend=0.0)
    per_mass = (near @ squares + prior * squares.sum()) / (
        near @ mass + prior * mass.sum() + 1e-300
    )
    variance: Floats = per_mass * link.sums.mass
    return variance


def _bias(link: Stage, response: Floats) -> Floats:
    """What smoothing the fitted link again would do to it."""
    values, sums = link.end.state.values, link.end.sums
    bias: Floats = response @ (sums.mass * values) / sums.gain - values
    return bias


def _link_error(link: Stage, response: Floats, node_variance: Floats) -> Floats:
    """The mean squared error at each knot. `_bias` shows where the bias lies, but understates it,
    so the usual share of the variance is added too."""
    share = BIAS_SHARE[link.problem.smoother.refined]
    error: Floats = (1 + share) * response**2 @ node_variance + _bias(link, response) ** 2
    return error


def _mean_slope(link: Stage) -> Floats:
    """The weights on the link's values that give its mean slope over the rows."""
    mass = link.end.sums.mass
    weights: Floats = mass @ _slope_matrix(link.end.state.knots) / (mass.sum() or 1.0)
    return weights


def _slope_matrix(knots: Floats) -> Floats:
    """From a curve's values to its slopes."""
    return np.array([native.slopes(knots, peak, False) for peak in np.eye(len(knots))]).T
