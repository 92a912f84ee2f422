"""The bootstrap: running the resamples, and the intervals that they give."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from rsim._data.arrays import as_vector
from rsim._data.scalars import choice, number
from rsim._estimation.plain import Plain
from rsim._estimation.result import Estimate
from rsim._estimation.uncertainty import Uncertainty, interpolate_rows
from rsim._inference.bootstrap_fits import Resampler
from rsim._inference.covariance import BIAS_SHARE
from rsim._inference.intervals import QUANTITIES, link_variance, theta_of
from rsim._native import native
from rsim._paper.published import Published
from rsim._typing import Floats
from rsim._warnings import warn

# Enough to outweigh the cost of sending a task, and few enough to keep every worker busy.
MOST_PER_BATCH, BATCHES_PER_WORKER = 50, 4
# Losing more than this share of the resamples could move the ends of a 95% interval.
MANY_FAILED = 0.02


class Bootstrap:
    """The fits to resamples of the rows, as `Fit.bootstrap` returns them.

    Attributes
    ----------
    coef : ndarray of shape (n_resamples - n_failed, q)
        The direction in each resample that succeeded, with its sign aligned with the fit's.
    n_failed : int
        The resamples that did not converge or could not be fitted. They are left out.
    """

    def __init__(
        self, summaries: Floats, n_failed: int, fit: Plain, uncertainty: Uncertainty, share: float
    ) -> None:
        """`uncertainty` holds the link's squared bias alone, and `share` that of its variance
        which is added for the bias that cannot be seen."""
        ends = np.cumsum([len(fit.coef), len(fit.linear_coef), 1])
        self.coef, self._linear_coef, self._slope, links = np.hsplit(summaries, ends)
        self.n_failed = n_failed
        self._errors = (links - fit.link.values).T
        self._fit, self._uncertainty, self._share = fit, uncertainty, share

    def conf_int(self, level: float = 0.95, of: str = "coef") -> Floats:
        """Percentile intervals.

        Parameters
        ----------
        level : float, default 0.95
        of : {"coef", "theta", "effects", "linear_coef"}

        Returns
        -------
        ndarray of shape (k, 2)
        """
        tail = (1 - number(level, "level", 0, 1)) / 2
        if choice(of, "of", QUANTITIES) == "theta":
            draws = theta_of(self.coef)
        elif of == "effects":
            draws = self._slope * self.coef + 0.0
        else:
            draws = self.coef if of == "coef" else self._linear_coef
        return _quantiles(draws, [tail, 1 - tail]).T

    def link_band(self, u: Any, level: float = 0.95) -> Floats:
        """A confidence band for η that holds at all the given points at once.

        It allows for smoothing bias. As in `Model.link_interval`, the index keeps its fitted mean
        and spread, so the band shows the curve's own uncertainty.

        Parameters
        ----------
        u : float or array-like of shape (m,)
            Values of the index. The wider their range, the wider the band.
        level : float, default 0.95

        Returns
        -------
        ndarray of shape (m, 2)
        """
        points, link = as_vector(np.ravel(u), "u"), self._fit.link
        errors = interpolate_rows(points, link.knots, self._errors)
        spread = np.sqrt(np.mean(errors**2, axis=1, keepdims=True))
        largest = (abs(errors) / np.where(spread > 0, spread, 1.0)).max(axis=0, initial=0.0)
        (multiple,) = _quantiles(largest, [number(level, "level", 0, 1)])

        own = (1 + self._share) * np.mean(self._errors**2, axis=1)
        uncertainty = replace(
            self._uncertainty, link_variance=self._uncertainty.link_variance + own
        )
        away = np.zeros((len(points), len(uncertainty.centre)))
        half = multiple * np.sqrt(link_variance(self._fit, uncertainty, points, away))
        centre = native.evaluate(link, points)
        return np.column_stack([centre - half, centre + half])

    def __repr__(self) -> str:
        return f"<Bootstrap: {len(self.coef)} resamples, and {self.n_failed} that failed>"


def run_bootstrap(
    resampler: Resampler, uncertainty: Uncertainty, n_resamples: int, n_jobs: Any, progress: bool
) -> Bootstrap:
    """Fit the resamples. `uncertainty` is that of the resampler's fit."""
    estimate, fit = resampler.estimate, resampler.fit
    total, n_features = float(resampler.rows.counts.sum()), len(estimate.basis.kept)
    if round(total) <= n_features:
        raise ValueError(
            f"sample_weight adds up to {total:.3g}, and weights are frequencies, so a resample "
            "would have too few rows. Scale them to add up to the number of observations."
        )
    results = _fit_resamples(resampler, n_resamples, _check_jobs(n_jobs), progress)
    summaries = [summary for summary in results if summary is not None]
    n_failed = n_resamples - len(summaries)
    failure = f"{n_failed} of {n_resamples} resamples did not converge or could not be fitted"
    remedy = "The direction may be weakly determined: try wider bandwidths, or fewer features."
    if len(summaries) < 2:
        raise ValueError(f"{failure}. {remedy}")
    if n_failed > MANY_FAILED * n_resamples:
        warn(f"{failure}. They are left out, so the intervals may be too narrow. {remedy}")
    if isinstance(estimate, Published):
        link_bias, share = estimate.link_bias(), estimate.bias_share
    else:
        link_bias, share = (
            _link_bias(estimate, fit),
            BIAS_SHARE[estimate.link.problem.smoother.refined],
        )
    # The resamples carry the error in the coefficients, so only the bias is left to add.
    bias = replace(
        uncertainty,
        covariance=np.zeros_like(uncertainty.covariance),
        knots=fit.link.knots,
        centres=np.zeros((len(fit.link.knots), len(uncertainty.centre))),
        link_variance=link_bias**2,
    )
    return Bootstrap(np.array(summaries), n_failed, fit, bias, share)


def _check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    message = f"n_jobs is {n_jobs!r}. Give a number of workers, -1 for all the cores, or None."
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral):
        raise TypeError(message)
    if int(n_jobs) == 0:
        raise ValueError(message)
    return int(n_jobs)


def _fit_resamples(
    resampler: Resampler, n_resamples: int, n_jobs: int | None, progress: bool
) -> list[Floats | None]:
    from joblib import Parallel, delayed, effective_n_jobs

    n_batches = BATCHES_PER_WORKER * max(effective_n_jobs(n_jobs), 1)
    size = min(math.ceil(n_resamples / n_batches), MOST_PER_BATCH)
    numbers = range(n_resamples)
    tasks = (delayed(Resampler.batch)(resampler, numbers[k : k + size]) for k in numbers[::size])
    try:
        parallel = Parallel(n_jobs, return_as="generator" if progress else "list")
    except ValueError:  # this backend hands over nothing until it has everything
        parallel = Parallel(n_jobs)
    batches: Iterable[list[Floats | None]] = parallel(tasks)
    results = (result for batch in batches for result in batch)
    if not progress:
        return list(results)
    from tqdm.auto import tqdm

    return list(tqdm(results, desc="resampling", total=n_resamples, leave=False))


def _link_bias(estimate: Estimate, fit: Plain) -> Floats:
    """What smoothing the fitted link again does to it, at the fit's knots."""
    basis, link, coef = estimate.context.basis, estimate.link, estimate.fit.coef
    state = link.end.state
    again = link.problem.smooth(link.end.sums.nodes, state.values, 0.0)[1]
    index = np.sign(fit.coef @ coef) * fit.link.knots - coef @ basis.centre[: len(coef)]
    bias: Floats = np.interp(index / basis.spread(coef), state.knots, again - state.values)
    return bias


def _quantiles(draws: Floats, marks: list[float]) -> Floats:
    """The order statistics that one more draw would fall below with these rising probabilities."""
    needed = math.ceil(1 / max(1 - marks[-1], 1e-16) - 1 - 1e-9)
    if len(draws) < needed:
        warn(
            f"{len(draws)} resamples are too few for this level, so their extremes are used, and "
            f"the result is too narrow. Draw at least {needed:,}."
        )
    quantiles: Floats = np.quantile(draws, marks, axis=0, method="weibull")
    return quantiles
