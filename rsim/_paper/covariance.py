"""The sandwich covariance of the published direction, and the variance of its link."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rsim._estimation.objective.plain import Plain
from rsim._estimation.uncertainty import Uncertainty, interpolate_rows
from rsim._native import native
from rsim._native.records import Loss, Rows
from rsim._paper.basis import Basis, unit
from rsim._paper.binned import BinnedSums, Placed, Smoother, knots_for
from rsim._paper.setup import Setup
from rsim._typing import Floats

# A window holds at least this many of 100 rows, and a few more of more, or the link's tails are
# noise. The smaller the errors are beside the response's spread, the fewer it needs.
USUAL_WINDOW_ROWS, FEWEST_WINDOW_ROWS, MOST_WINDOW_ROWS = 10.0, 3.0, 20.0
# A few rows can make the observed curvature, or the squared score, vanish along some feature. They
# are kept above these shares of what the other features show.
LEAST_BREAD, LEAST_MEAT = 0.6, 0.05
# The errors' local variance is pooled over this many standard deviations of the index, and shrunk
# towards the overall variance with the weight of this many rows.
POOLING, SHRINKAGE_ROWS = 0.5, 40.0
# At the best bandwidth, a local-linear fit's squared bias is this share of its variance.
BIAS_SHARE = 0.25
# What Student's law with four degrees of freedom would need.
MOST_UNSTEADY = 2.0


class Linearised(NamedTuple):
    """A finished fit, on the grid for one of its bandwidths."""

    basis: Basis
    loss: Loss
    smoother: Smoother
    direction: Floats  # white
    values: Floats  # of the link at the knots

    @classmethod
    def of(cls, setup: Setup, fit: Plain, loss: Loss, bandwidth: float, scale: float) -> Linearised:
        """`scale` is that of the errors, about ``1/√γ``."""
        basis, kernel, spread = setup.basis, setup.settings.kernel, setup.basis.spread(fit.coef)
        dispersion = min(scale / math.sqrt(2) / setup.spread, 1.0)
        usual = min(USUAL_WINDOW_ROWS * (setup.n_rows / 100) ** 0.25, MOST_WINDOW_ROWS)
        n_rows = max(usual * min(2 * dispersion**0.75, 1.0), FEWEST_WINDOW_ROWS)
        least = n_rows * setup.row_weight * setup.mean_precision * loss.curvature
        knots = knots_for(bandwidth / spread, kernel)
        direction = unit(basis.root.T @ basis.covariance @ fit.coef)
        values = native.evaluate(fit.link, fit.coef @ basis.centre + spread * knots)
        smoother = Smoother(knots, kernel, bandwidth / spread, least)
        return cls(basis, loss, smoother, direction, values)

    def place(self, centred: Rows) -> Placed:
        coef = self.basis.root @ self.direction
        return Placed.of(centred, self.loss, coef, self.smoother.knots, self.values)

    def bias(self, mass: Floats) -> Floats:
        """What smoothing the link again would do to it."""
        return self.smoother.matrix(mass) @ (mass * self.values) - self.values


def unspent_share(n_rows: float, total_edf: float) -> float:
    """The ratio of the mean squared residual to the mean squared error."""
    return max(1 - total_edf / n_rows, 1 / n_rows, 0.05)


def find_uncertainty(
    setup: Setup,
    centred: Rows,
    index: Linearised,
    link: Linearised,
    fit: Plain,
    total_edf: float,
    scale: float,
) -> Uncertainty:
    """The uncertainty of `fit`, which is the one that was linearised or its mirror image."""
    basis, knots, everyone = setup.basis, link.smoother.knots, centred._replace(tau=None)
    placed, link_sums = index.place(everyone), BinnedSums.of(everyone, link.place(everyone))
    sums = BinnedSums.of(centred, index.place(centred))
    covariance, centres = _sandwich(centred, index, placed, sums, setup.row_weight * scale**2)
    # The meat already allows for what the coefficients take from the residuals.
    covariance *= _unsteadiness(index, sums) / unspent_share(
        sums.total, total_edf - len(basis.kept) + 1
    )
    centres = interpolate_rows(knots, index.smoother.knots, centres)

    squares = placed.at_knots((centred.counts * placed.terms.score**2)[:, None])[:, 0]
    pooling = SHRINKAGE_ROWS * setup.row_weight / sums.total
    variance = _score_variance(index.smoother.knots, squares, knots, link_sums.mass, pooling)
    variance /= unspent_share(sums.total, total_edf)
    response, bias = (
        link_sums.gain * link.smoother.matrix(link_sums.mass),
        link.bias(link_sums.mass),
    )
    # `bias` shows where the bias lies, but understates it, so its usual share is added too.
    link_variance = (1 + BIAS_SHARE) * response**2 @ variance + bias**2
    slopes = np.gradient(np.eye(len(knots)), knots, axis=0)
    averaging = link_sums.mass @ slopes / (link_sums.weight or 1.0)
    slope_error = float((averaging @ response) ** 2 @ variance + (averaging @ bias) ** 2)

    step = math.copysign(basis.spread(fit.coef), fit.coef @ basis.root @ index.direction)
    places = float(fit.coef @ basis.centre) + step * knots
    order = np.argsort(places)
    first, last = places[order].searchsorted(fit.link.knots[[0, -1]])
    covered = order[max(first - 1, 0) : last + 1]
    return Uncertainty(
        covariance=(covariance + covariance.T) / 2 * step * step,
        centre=basis.centre,
        knots=places[covered],
        centres=centres[covered] / step,
        link_variance=link_variance[covered],
        slope_gradient=-(averaging @ centres) / step / step,
        slope_variance=slope_error / step**2,
        degrees_of_freedom=max(sums.total - total_edf, 1.0),
    )


def _sandwich(
    rows: Rows, index: Linearised, placed: Placed, sums: BinnedSums, row_dispersion: float
) -> tuple[Floats, Floats]:
    """The covariance of the standardised index's coefficients, and ``S J`` at the knots. `placed`
    ignores τ, and `sums` does not."""
    centres = index.smoother.matrix(sums.mass) @ sums.moments
    plane, hessian = sums.tangent_hessian(
        index.basis.root, index.direction, centres, row_dispersion
    )
    root, terms = plane @ _inverse_root(hessian), placed.terms
    tau, drift = np.ones(len(rows.y)), np.zeros((len(centres), len(hessian)))
    if rows.tau is not None:
        # The paper's smoother ignores τ, so the score needs τν - E[τν | u] in place of τν.
        tau, everyone = rows.tau, BinnedSums.of(rows._replace(tau=None), placed)
        smooth = index.smoother.matrix(everyone.mass)
        centres = smooth @ everyone.moments
        drift = smooth @ (sums.moments - sums.mass[:, None] * centres) @ root
    nu = placed.slope[:, None] * rows.x - placed.at_rows(centres)
    nu = np.where((tau * terms.weight > 0)[:, None], nu, 0.0) @ root
    bread = (nu.T * (rows.case_weight * terms.hessian)) @ nu

    # Fitting shrinks a row's squared score by its leverage: give that share back.
    dispersion = sums.squared_score / (sums.weight or 1.0)
    leverage = np.minimum(tau * terms.weight * (nu * nu).sum(axis=1), 1)
    squares = rows.counts * (terms.score**2 + dispersion * terms.weight * leverage)
    nu = tau[:, None] * nu - placed.at_rows(drift)
    meat = _raised((nu.T * squares) @ nu, LEAST_MEAT * dispersion)
    lever = root @ _raised(bread, LEAST_BREAD / sums.gain, power=-1)
    return lever @ meat @ lever.T, centres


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


def _unsteadiness(index: Linearised, sums: BinnedSums) -> float:
    """``1 + 2/df``: a noisy variance gives Student's ratios this mean square. Satterthwaite's
    degrees of freedom are those of the rows where the link is steep, over a normal kurtosis."""
    squares = native.slopes(index.smoother.knots, index.values, False) ** 2
    information = sums.mass * squares
    if not information.sum() > 0:
        return 1.0
    kurtosis = 3 * (information / information.sum()) @ squares / (information.sum() / sums.weight)
    return min(1 + 2 * float(kurtosis / sums.total), MOST_UNSTEADY)


def _score_variance(
    places: Floats, squares: Floats, knots: Floats, mass: Floats, pooling: float
) -> Floats:
    """The variance of the summed score at each knot, from the squared scores summed at `places`.
    Their overall level has the weight `pooling`."""
    near = np.exp(-(np.minimum((knots[:, None] - places) / POOLING, 30) ** 2) / 2) + pooling
    mass_there = np.diff(np.interp(places, knots, np.cumsum(mass)), prepend=0.0)
    variance: Floats = (near @ squares) / (near @ mass_there + 1e-300) * mass
    return variance
