"""The part of `Fit` that needs the rows which were fitted.

What a fit itself does not need is imported on first use, which keeps ``import rsim`` quick.
"""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from rsim._data.arrays import as_vector
from rsim._data.scalars import flag, integer
from rsim._estimation.sampling.source import InMemory
from rsim._estimation.settings import as_seed
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.importances import find_importances
from rsim._inference.protocols import Inference, PointInfluence, Result
from rsim._inference.relativities import Relativities, find_relativities
from rsim._inference.rows import RowResults, add_up
from rsim._inference.tally import Tally
from rsim._inference.tallying import take_tally
from rsim._native.records import Rows
from rsim._pipeline.memory import MOST_COPIED
from rsim._results.estimating import Estimating
from rsim._typing import Floats, Mask

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from rsim._inference.bootstrap import Bootstrap
    from rsim._inference.influence import LinkInfluence
    from rsim._results.findings import FittedRows

Scalar = TypeVar("Scalar", bound=np.generic)


class Diagnosing(Estimating):
    """The results for each row, influence, the bootstrap and the plots."""

    _estimate: Result
    _inference: Inference
    _results: RowResults
    _kept: Mask | None
    _row_labels: Any
    _trim: Callable[[Any], Any] | None = None  # the caller's function for τ
    _linearised: PointInfluence | None = None
    _weightless: tuple[Mask | None, RowResults] | None = None  # the rows of weight 0

    @cached_property
    def _uncertainty(self) -> Uncertainty:  # type: ignore[override]
        return self._inference.uncertainty()

    @cached_property
    def _tally(self) -> Tally:  # type: ignore[override]
        results = self._results
        return take_tally(
            self._estimate, self._parameters, lambda task: task(results), results.n_dropped
        )

    @cached_property
    def _relativities(self) -> tuple[Relativities, ...]:  # type: ignore[override]
        rows = self._results.rows
        # A large array is not copied, and the caller may have changed it since.
        is_own = self._encoding.named or rows.codes is not None or len(rows.y) <= MOST_COPIED
        source = InMemory(rows) if is_own else None
        return find_relativities(self._parameters, self._uncertainty, self._estimate, source)

    @cached_property
    def _importances(self) -> Floats:  # type: ignore[override]
        return find_importances(self._parameters, self._estimate.rows)

    @cached_property
    def fitted(self) -> Floats:
        """The prediction for each input row; NaN for a dropped one."""
        return self._with_weightless("fitted")

    @cached_property
    def residuals(self) -> Floats:
        """Signed deviance residuals, not standardised; NaN for a dropped row."""
        return self._with_weightless("residuals")

    @cached_property
    def robustness_weights(self) -> Floats:
        """The share of its classical pull that each row kept; NaN for a dropped row."""
        return self._with_weightless("robustness_weights")

    @cached_property
    def outliers(self) -> Mask:
        """Responses outside the central 99.9% of the fitted law."""
        return self._per_input_row(self._results.outliers.copy(), False)

    @cached_property
    def leverage_points(self) -> Mask:
        """The rows that were trimmed for their covariates."""
        return self._per_input_row(self._results.leverage_points, False)

    def diagnostics(self) -> pd.DataFrame:
        """The five results for each row, under the input's row labels.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd

        names = ("fitted", "residuals", "robustness_weights", "outliers", "leverage_points")
        return pd.DataFrame({name: getattr(self, name) for name in names}, index=self._row_labels)

    def influence(self, X0: Any, y0: Any, *, offset: Any = None, var_weight: Any = None) -> Floats:
        """The empirical influence of each given point on `coef`.

        This is the derivative in ε of the fit to ``(1 - ε)·Pₙ + ε·δ``, with the trimming,
        ``c`` and the penalties held fixed. One more row at the point moves `coef` by about its
        influence divided by the number of rows.

        Parameters
        ----------
        X0 : array-like or data frame of m rows
            A single row stands for all the points. A `trim` function is called on it.
        y0 : float or array-like of shape (m,)
            On the scale of the response that was fitted.
        offset, var_weight : float or array-like of shape (m,), optional
            As for `rsim.fit`. The offset is required if the fit had one.

        Returns
        -------
        ndarray of shape (m, q)
            Each row is orthogonal to `coef`. For a fit with every column in `linear`, which has no
            `coef`, it is the influence on `linear_coef`.

        Notes
        -----
        Under ``method="paper"`` this is Proposition 1(a). Its term ``mean(ψ·V)`` vanishes in large
        samples, and is left out where it does not exist: with the Epanechnikov kernel, and beyond
        500 distinct rows, where the profile is interpolated. The objective is rough there, so the
        result gives the trend of a refit and not its detail. That procedure smooths trimmed rows
        too, so a trimmed point keeps some influence if other rows share its window.
        """
        points = self._points(X0, y0, offset, var_weight)
        return self._influence().on_coef(points)

    def link_influence(
        self, X0: Any, y0: Any, u: Any, *, offset: Any = None, var_weight: Any = None
    ) -> LinkInfluence:
        """The empirical influence of each given point on the curve and on its derivatives.

        The curve is ``η_β(u)``, the one fitted along a direction β that is held at `coef`. By
        default it is `link`, with `linear_coef` held too. Under ``method="paper"`` it is that of
        Proposition 1(b): the local-constant fit with `index_bandwidth`, which has no value, and so
        gives NaN, where its window holds no row.

        Parameters
        ----------
        X0, y0, offset, var_weight
            As for `influence`.
        u : float or array-like of shape (k,)
            Values of the index.

        Returns
        -------
        LinkInfluence
            With ``value`` (m, k), ``by_direction`` (m, k, q) and ``by_index`` (m, k).
        """
        from rsim._inference.influence import LinkInfluence

        points = self._points(X0, y0, offset, var_weight)
        return LinkInfluence(*self._influence().on_link(points, as_vector(np.ravel(u), "u")))

    def bootstrap(
        self,
        n_resamples: int = 999,
        n_jobs: int | None = None,
        *,
        random_state: Any = 0,
        progress: bool = False,
    ) -> Bootstrap:
        """Refit to resamples of the rows, in a way that outliers cannot break.

        Each fit descends from this one, with the trimming, ``c``, the penalties and the
        selected columns held fixed, so outliers stay rejected even in a resample that holds many.
        Rows are drawn in proportion to `sample_weight`, as many times as it adds up to. A fit
        with `cluster` has whole clusters drawn instead.

        Parameters
        ----------
        n_resamples : int, default 999
        n_jobs : int, optional
            The number of joblib's workers, or -1 for all. None is one, unless
            `joblib.parallel_config` says otherwise; that also chooses a backend such as Dask.
            Neither changes the result.
        random_state : int, NumPy generator or None, default 0
        progress : bool, default False
            Show a progress bar on standard error.

        Returns
        -------
        Bootstrap
            With ``coef``, ``n_failed``, ``conf_int(level, of)`` and ``link_band(u, level)``.

        Warns
        -----
        FitWarning
            If more than 2% of the resamples failed.
        """
        from rsim._inference.bootstrap import run_bootstrap

        n_resamples, progress = integer(n_resamples, "n_resamples", 2), flag(progress, "progress")
        rows, seed = self._fitted_rows(), as_seed(random_state)
        return run_bootstrap(
            self._estimate.fit, self._inference, rows, n_resamples, seed, n_jobs, progress
        )

    def plot(self, kind: str | None = None, ax: Axes | None = None) -> Any:
        """Draw the fit and its diagnostics. This needs matplotlib.

        Parameters
        ----------
        kind : str, optional
            One of "link", "effects", "qq", "leverage", "cv", "influence", "calibration", "terms"
            and "dispersion". By default, the first six.
        ax : matplotlib.axes.Axes, optional
            Where to draw that panel.

        Returns
        -------
        matplotlib.figure.Figure or matplotlib.axes.Axes
            The Axes of one panel. The default and ``"terms"`` have several, and give the figure.
        """
        from rsim._results.plots import plot

        return plot(self._findings(), self._rows_shown(), kind, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the summary, plots, relativities, totals and flagged rows as one HTML page.

        Parameters
        ----------
        path : str or path-like
        """
        from rsim._results.page import write_report

        write_report(self._findings(), self._rows_shown(), path)

    def __getstate__(self) -> dict[str, Any]:
        """A fit always pickles: a `trim` function that does not, such as a lambda, is left out."""
        state = {**self.__dict__, "_linearised": None}
        try:
            pickle.dumps(self._trim)
        except Exception:  # the caller's object may fail in any way
            state["_trim"] = None
        return state

    def _rows_shown(self) -> FittedRows:
        from rsim._inference.distances import distances
        from rsim._results.findings import FittedRows

        def measure() -> Floats:
            self._require_unchanged()
            return distances(self._estimate, self._results.rows)

        def influence(points: Rows) -> Floats:
            return self._influence().on_coef(points)

        is_trimmed = self._estimate.tau is not None
        return FittedRows(
            self._results, self._kept, self._row_labels, is_trimmed, measure, influence
        )

    def _points(self, X0: Any, y0: Any, offset: Any, var_weight: Any) -> Rows:
        from rsim._inference.influence_points import read_points

        self._require_offset(offset)
        y0, offset = self._encoding.supply(X0, {"y": y0, "offset": offset}).values()
        given = {"y0": y0, "offset": offset, "var_weight": var_weight}
        return read_points(self._parameters, self._estimate.tau, self._trim, X0, given)

    def _influence(self) -> PointInfluence:
        rows = self._fitted_rows()
        if self._linearised is None:
            self._linearised = self._inference.influence(rows)
        return self._linearised

    def _fitted_rows(self) -> Rows:
        """All the rows with their τ: the estimator's own copy, unless that is only a sample."""
        if self._estimate.share == 1:
            return self._estimate.rows
        self._require_unchanged()
        return self._results.judged.rows

    def _with_weightless(self, name: str) -> Floats:
        values: Floats = self._per_input_row(getattr(self._results, name), np.nan)
        if self._weightless is not None:
            where, results = self._weightless
            known = name == "fitted" or ~np.isnan(results.rows.y)
            values[where] = np.where(known, getattr(results, name), np.nan)
        return values

    def _per_input_row(self, values: NDArray[Scalar], fill: float) -> NDArray[Scalar]:
        if self._kept is None:
            return values
        spread = np.full(len(self._kept), fill, values.dtype)
        spread[self._kept] = values
        return spread

    def _require_unchanged(self) -> None:
        """Large data are not copied, so whatever reads X again first checks that it is the same."""
        results, beside = self._results, self._parameters.beside
        same = np.array_equal(add_up(self._parameters.index, results.rows), results.index)
        if not (
            same
            and (
                beside is None or np.array_equal(add_up(beside, results.rows), results.linear_part)
            )
        ):
            raise ValueError("X has changed since the fit. Fit again, or fit to a copy of X.")
