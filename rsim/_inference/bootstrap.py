"""The bootstrap: running the resamples, and the intervals that they give."""

from __future__ import annotations

import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from rsim._data.arrays import as_vector
from rsim._data.scalars import choice, number
from rsim._estimation.objective.plain import Plain
from rsim._estimation.uncertainty import interpolate_rows
from rsim._inference.bootstrap_fits import Resampler
from rsim._inference.intervals import QUANTITIES, theta_of, widened
from rsim._inference.protocols import Inference
from rsim._native import native
from rsim._native.records import Rows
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
        self, summaries: Floats, n_failed: int, fit: Plain, bias: Floats, share: float
    ) -> None:
        """`bias` is the link's at its knots, and `share` that of its variance which is added for
        the bias that cannot be seen."""
        ends = np.cumsum([len(fit.coef), len(fit.linear_coef), 1])
        self.coef, self._linear_coef, self._slope, links = np.hsplit(summaries, ends)
        self.n_failed = n_failed
        self._errors = (links - fit.link.values).T
        self._link = fit.link
        self._variance = bias**2 + (1 + share) * np.mean(self._errors**2, axis=1)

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
        points, link = as_vector(np.ravel(u), "u"), self._link
        errors = interpolate_rows(points, link.knots, self._errors)
        spread = np.sqrt(np.mean(errors**2, axis=1, keepdims=True))
        largest = (abs(errors) / np.where(spread > 0, spread, 1.0)).max(axis=0, initial=0.0)
        (multiple,) = _quantiles(largest, [number(level, "level", 0, 1)])

        half = multiple * np.sqrt(widened(link, points, link.knots, self._variance))
        centre = native.evaluate(link, points)
        return np.column_stack([centre - half, centre + half])

    def __repr__(self) -> str:
        return f"<Bootstrap: {len(self.coef)} resamples, and {self.n_failed} that failed>"


def run_bootstrap(
    fit: Plain,
    inference: Inference,
    rows: Rows,
    n_resamples: int,
    seed: int,
    n_jobs: Any,
    progress: bool,
) -> Bootstrap:
    """Fit resamples of these rows, which are all the fit's, with their τ."""
    total = float(rows.counts.sum())
    if round(total) <= min(len(fit.coef) + len(fit.linear_coef), len(rows.y) - 1):
        raise ValueError(
            f"sample_weight adds up to {total:.3g}, and weights are frequencies, so a resample "
            "would have too few rows. Scale them to add up to the number of observations."
        )
    results = _fit_resamples(
        Resampler(inference.refit(), rows, seed), n_resamples, _check_jobs(n_jobs), progress
    )
    summaries = [summary for summary in results if summary is not None]
    n_failed = n_resamples - len(summaries)
    failure = f"{n_failed} of {n_resamples} resamples did not converge or could not be fitted"
    remedy = "The direction may be weakly determined: try wider bandwidths, or fewer features."
    if len(summaries) < 2:
        raise ValueError(f"{failure}. {remedy}")
    if n_failed > MANY_FAILED * n_resamples:
        warn(f"{failure}. They are left out, so the intervals may be too narrow. {remedy}")
    return Bootstrap(np.array(summaries), n_failed, fit, *inference.link_bias())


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
