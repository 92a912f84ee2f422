"""A fitted model together with the rows that it was fitted to."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from rsim._estimation.result import Estimate
from rsim._inference.covariance import Sandwich, Uncertainty, assemble
from rsim._inference.rows import RowResults, project
from rsim._inference.tally import Tally
from rsim._model import Model
from rsim._typing import Floats, Mask

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Scalar = TypeVar("Scalar", bound=np.generic)


class Fit(Model):
    """What `rsim.fit` returns: a `Model`, and its verdict on each input row."""

    __module__ = "rsim"
    _trim: Callable[[Any], Any] | None = None  # the caller's function for τ

    def __init__(
        self,
        estimate: Estimate,
        sandwich: Sandwich,
        results: RowResults,
        kept: Mask | None,
        row_labels: Any,
    ) -> None:
        self._parameters, self.metadata = results.parameters, {}
        self._estimate, self._sandwich, self._results = estimate, sandwich, results
        self._kept, self._row_labels = kept, row_labels

    @cached_property
    def _uncertainty(self) -> Uncertainty:  # type: ignore[override]
        return assemble(self._estimate, self._sandwich, self._parameters.fit)

    @cached_property
    def _tally(self) -> Tally:  # type: ignore[override]
        return Tally.from_totals(self._results.totals)

    @cached_property
    def fitted(self) -> Floats:
        """The prediction for each input row; NaN for a dropped one."""
        return self._per_input_row(self._results.fitted, np.nan)

    @cached_property
    def residuals(self) -> Floats:
        """Signed deviance residuals, ``sign(r)·√(2d)``; NaN for a dropped row."""
        return self._per_input_row(self._results.residuals, np.nan)

    @cached_property
    def robustness_weights(self) -> Floats:
        """The share of its classical weight that each response keeps; NaN for a dropped row."""
        return self._per_input_row(self._results.robustness_weights, np.nan)

    @cached_property
    def outliers(self) -> Mask:
        """Responses too far out under the fitted error law. One sound row in 1,000 is flagged."""
        return self._per_input_row(self._results.outliers.copy(), False)

    @cached_property
    def leverage_points(self) -> Mask:
        """The rows that τ trimmed."""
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

    def plot(self, kind: str | None = None, ax: Axes | None = None) -> Any:
        """Draw the fit and its diagnostics. This needs matplotlib.

        Parameters
        ----------
        kind : {"link", "effects", "qq", "leverage", "cv", "influence"}, optional
            One panel. By default, all of them.
        ax : matplotlib.axes.Axes, optional
            Where to draw that panel.

        Returns
        -------
        matplotlib.figure.Figure or matplotlib.axes.Axes
            The figure of all the panels, or the Axes of one.
        """
        from rsim._report.plots import plot

        return plot(self, kind, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the summary, the plots and the flagged rows as one self-contained HTML page.

        Parameters
        ----------
        path : str or path-like
        """
        from rsim._report.page import write_report

        write_report(self, path)

    def __getstate__(self) -> dict[str, Any]:
        """A fit always pickles: a `trim` function that does not, such as a lambda, is left out."""
        state = self.__dict__.copy()
        try:
            pickle.dumps(self._trim)
        except Exception:  # the caller's object may fail in any way
            state["_trim"] = None
        return state

    def _per_input_row(self, values: NDArray[Scalar], fill: float) -> NDArray[Scalar]:
        if self._kept is None:
            return values
        spread = np.full(len(self._kept), fill, values.dtype)
        spread[self._kept] = values
        return spread

    def _require_unchanged(self) -> None:
        """Large data are not copied, so whatever reads X again first checks that it is the same."""
        results, (coef, linear_coef, _) = self._results, self._parameters.fit
        x = results.rows.x
        same = np.array_equal(np.clip(project(x, coef), -1e300, 1e300), results.index)
        if not (same and np.all(project(x, linear_coef, len(coef)) == results.linear_part)):
            raise ValueError("X has changed since the fit. Fit again, or fit to a copy of X.")
