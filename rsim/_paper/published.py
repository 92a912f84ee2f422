"""A finished fit by the published procedure, and what inference asks of it."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from rsim._data.design import Encoding
from rsim._estimation.objective.choice import EQUIVALENT, Choice
from rsim._estimation.objective.plain import Plain
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.protocols import Refit
from rsim._native import native
from rsim._native.records import Loss, Rows, as_floats
from rsim._paper.binned import BinnedSums, Placed
from rsim._paper.covariance import BIAS_SHARE, Linearised, find_uncertainty, unspent_share
from rsim._paper.dummies import CodedInfluence, CodedTrimming, with_dummies
from rsim._paper.influence import PublishedInfluence
from rsim._paper.link import local_linear_link
from rsim._paper.profile import Profile, ProfileMinimum, minimise
from rsim._paper.setup import Setup
from rsim._terms.terms import Terms
from rsim._typing import Floats
from rsim.families._law import tukey_weights

# For normal errors, c = 4.685·σ/√2 has efficiency 0.95, and its square is INLIER_RATIO times the
# Tukey-weighted mean deviance. As γ·d has much the same law in every family, so does this cut-off.
CUTOFF_SIGMAS, INLIER_RATIO = 4.685, 26.51
# The cut-off that smoothing alone leaves on a curved link, as a share of the response's spread.
EXACT_FIT = 1e-3
# A link is near monotone if its mean slope is this share of its mean absolute slope.
NEAR_MONOTONE = 0.6
# The law of γ·d changes a little with a row's precision, so γ is calibrated over this many.
PRECISION_LEVELS = 7
# A resample's tolerance, in radians at one row; it shrinks as 1/√n.
ANGLE_TOLERANCE = 2e-3
# In the fit's standard deviations. Rows that span less of the index give no curve.
LEAST_RANGE = 1e-6


class Published:
    """The published procedure's `Result`, and its `Inference` too.

    Of the data, it keeps only the working sample. The last non-zero coefficient of `fit` is
    positive.
    """

    source = dispersion = None

    def __init__(
        self,
        setup: Setup,
        encoding: Encoding,
        rows: Rows,
        everything: Rows,
        fit: Plain,
        end: ProfileMinimum,
        loss: Loss,
        gamma: float,
        cutoff: float,
        h1: Choice,
        h2: Choice,
    ) -> None:
        """`rows` are the sample's with their codes, and `everything` has dummies. `gamma` is the
        S-estimate's, and `cutoff` is the c with efficiency 0.95 at it."""
        self.settings, self.basis, self.law = setup.settings, setup.basis, setup.law
        self.sample, self.rows, self.share = setup.sample, rows, setup.share
        self.n_rows, self.row_weight = setup.n_rows, setup.row_weight
        self._encoding, self.terms = encoding, Terms.of(encoding)
        self.ranges = setup.sample.ranges[:, [term.places[0] for term in self.terms.numbers]]
        self.tau = None if setup.tau is None else CodedTrimming(setup.tau, encoding)
        self.h1, self.h2, self.n_iter, self.converged = h1, h2, end.n_iter, end.converged
        self.loss, self.tuning = loss, loss.tuning
        self.spreads = np.sqrt(np.maximum(self.basis.covariance.diagonal(), 0))
        self.idle = np.delete(np.arange(len(fit.coef)), self.basis.kept)
        self.n_coefficients = len(self.basis.kept)
        self._sign = float(np.sign(fit.coef[np.flatnonzero(fit.coef)[-1]]))
        self.fit = fit if self._sign > 0 else fit.mirrored()
        self._setup, self._coef = setup, fit.coef
        self._scale = math.sqrt(2) * cutoff / CUTOFF_SIGMAS

        self._index = Linearised.of(setup, fit, loss, h1.bandwidth, self._scale)
        self._link = link = Linearised.of(setup, fit, loss, h2.bandwidth, self._scale)
        centred = self._centred(everything)
        everyone = centred._replace(tau=None)  # τ weights the objective, not the smoother
        placed = link.place(everyone)
        self._sums = sums = BinnedSums.of(everyone, placed)
        self.total, self._untrimmed = sums.total, float(everything.case_weight.sum())
        trace = float(link.smoother.matrix(sums.mass).diagonal() @ sums.mass)
        self.total_edf = len(self.basis.kept) - 1 + trace
        slopes = sums.mass * native.slopes(link.smoother.knots, link.values, False)
        self.near_monotone = bool(abs(slopes.sum()) > NEAR_MONOTONE * abs(slopes).sum())
        self.narrow = dict.fromkeys(self._narrow(centred), "the link follows the noise")

        robust, known = self.settings.robust, self.settings.family._known_gamma
        self._cutoff = cutoff if robust else math.inf
        self._inlier_deviance = self._mean_deviance(everyone, placed)
        self.gamma = known or (gamma if robust else self.residual_gamma)
        # A classical fit's γ takes in every row, so its scale may be far above the cut-off's.
        self.is_exact = cutoff <= EXACT_FIT * setup.spread and (
            robust or 1 / self.gamma < 100 * self._scale**2
        )
        self._uncertainty = None if self.share == 1 else self._find_uncertainty(centred)

    @property
    def evidence(self) -> float:
        """The Wald statistic for a flat link, over what fitting pure noise seldom exceeds."""
        setup, sums, rank = self._setup, self._sums, len(self.basis.kept)
        if not sums.weight * sums.squared_score > 0:
            return math.inf if np.ptp(self.fit.link.values) > setup.floor else 0.0
        values = self._link.values - sums.mass @ self._link.values / sums.weight
        dispersion = max(sums.gain**2 * sums.squared_score / sums.weight, setup.floor**2)
        link_edf = self.total_edf - rank + 1
        # On noise, a direction under a straight link gains a χ² variable, and one under a flexible
        # link several times as much. This bound was set by simulation, near the 98th percentile.
        null_bound = 4 + min(link_edf, 4.4) * rank + 1.5 * link_edf
        null_bound *= 1 + 3 * self.total_edf * self.share / setup.n_rows
        return float(sums.mass @ values**2 / (dispersion * setup.row_weight) / null_bound)

    @property
    def index_and_predictor(self) -> tuple[Floats, Floats]:
        rows = self._setup.rows
        residuals = self._link.place(self._centred(rows._replace(tau=None))).residuals
        return rows.x @ self.fit.coef, rows.y - residuals

    @cached_property
    def residual_gamma(self) -> float:
        """The γ to judge the residuals by: the S-estimate's own bias is no fault of the family."""
        if known := self.settings.family._known_gamma:
            return known
        setup, rows, precisions = self._setup, self.rows, [1.0]
        if rows.precision is not None:
            marks = (np.arange(PRECISION_LEVELS) + 0.5) / PRECISION_LEVELS
            levels = np.quantile(
                rows.precision, marks, weights=rows.case_weight, method="inverted_cdf"
            )
            precisions = levels.tolist()
        gamma = setup.law.gamma_from_inliers(self._inlier_deviance, self._cutoff, precisions)
        return gamma * unspent_share(setup.n_rows / self.share, self.total_edf)

    def read_rows(self) -> None:
        """Nothing is left to read: the constructor did it, if the sample lacks any row."""

    def uncertainty(self) -> Uncertainty:
        return self._uncertainty or self._find_uncertainty(self._centred(self._setup.rows))

    def link_bias(self) -> tuple[Floats, float]:
        """The bias is what smoothing the link again does to it."""
        if self._sums.weight == 0:  # every row is rejected, so there is nothing to move the link
            return np.zeros(len(self.fit.link.knots)), BIAS_SHARE
        index = self._sign * self.fit.link.knots - self._coef @ self.basis.centre
        knots, bias = self._link.smoother.knots, self._link.bias(self._sums.mass)
        return np.interp(index / self.basis.spread(self._coef), knots, bias), BIAS_SHARE

    def influence(self, rows: Rows) -> CodedInfluence:
        rows = with_dummies(rows, self._encoding)
        profile = Profile(rows, self.settings.kernel, self.h1.bandwidth)
        influence = PublishedInfluence(
            profile, self.basis, self.loss, self._coef, self._sign, self._scale
        )
        return CodedInfluence(influence, self._encoding)

    def refit(self) -> Refit:
        return self._refit

    def _refit(self, rows: Rows) -> Floats | None:
        rows, basis, fit = with_dummies(rows, self._encoding), self.basis, self.fit
        if (found := self._descend(rows)) is None:
            return None
        if found.coef @ basis.covariance @ fit.coef < 0:
            found = found.mirrored()
        stretch = basis.spread(found.coef) / basis.spread(fit.coef)
        places = found.coef @ basis.centre + stretch * (fit.link.knots - fit.coef @ basis.centre)
        index = np.clip(native.project(as_floats(rows.x), found.coef)[0], -1e300, 1e300)
        slope = np.average(native.evaluate(found.link, index, True), weights=rows.case_weight)
        return np.concatenate([found.coef, [slope], native.evaluate(found.link, places)])

    def _descend(self, rows: Rows) -> Plain | None:
        """The fit to these rows, which have their τ, descending from this one with all else held.
        Its sign is not settled. None if it did not converge, or the rows span no index."""
        basis, metric, rows = self.basis, self.basis.metric, self.basis.reduced(rows)
        profile = Profile(rows, self.settings.kernel, self.h1.bandwidth)
        tolerance = ANGLE_TOLERANCE / math.sqrt(self._untrimmed)
        found = minimise(profile, self.loss, self._coef[basis.kept], metric, tolerance)
        index = rows.x[rows.case_weight > 0] @ found.direction
        spread = float(found.direction @ metric @ found.direction) ** 0.5
        if not found.converged or np.ptp(index) < LEAST_RANGE * spread:
            return None
        profile = replace(profile, bandwidth=self.h2.bandwidth)
        return local_linear_link(basis, profile, self.loss, found.direction)

    def _centred(self, rows: Rows) -> Rows:
        return rows._replace(x=self.basis.centred(rows.x))

    def _find_uncertainty(self, centred: Rows) -> Uncertainty:
        return find_uncertainty(
            self._setup, centred, self._index, self._link, self.fit, self.total_edf, self._scale
        )

    def _mean_deviance(self, rows: Rows, placed: Placed) -> float:
        """The mean deviance under Tukey's weights, so that rejected rows do not enter."""
        deviance, cutoff = placed.terms.deviance, self._cutoff
        inliers = rows.counts * tukey_weights(deviance, cutoff)
        mean = float(inliers @ np.minimum(deviance, cutoff**2))
        mean /= max(float(inliers.sum()), 1e-9 * self.total)
        return min(max(mean, self._setup.floor**2 / INLIER_RATIO), cutoff**2 / 8)

    def _narrow(self, centred: Rows) -> tuple[str, ...]:
        names = []
        for name, fit, rows in (
            ("index_bandwidth", self._index, centred),
            ("link_bandwidth", self._link, centred._replace(tau=None)),
        ):
            if isinstance(getattr(self.settings, name), float):
                _, kernel, bandwidth, least_mass = fit.smoother
                mass = rows.case_weight @ fit.place(rows).terms.weight
                # About half its half-width of a standardised index lies in a typical window.
                if 0.5 * bandwidth / EQUIVALENT[kernel] * mass < least_mass:
                    names.append(name)
        return tuple(names)
