"""What the regressor and the classifier share: the options, the fit and the index."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import narwhals as nw
import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from rsim._data.arrays import as_vector
from rsim._data.cells import as_array
from rsim._data.dataset import prepare
from rsim._data.frames import is_pandas
from rsim._data.pairing import check_pairing
from rsim._data.records import columns_by_name
from rsim._data.scalars import flag
from rsim._estimation.settings import DEFAULT_FOLDS
from rsim._fitting import AUTO_OPTIONS, autofit, fit
from rsim._typing import Floats, Mask

# The level of an interval that reaches one standard error to either side.
_ONE_SIGMA = 0.6827


class Scored(NamedTuple):
    """The rows that count in a score."""

    used: Mask
    means: Floats
    weights: Floats | None


@dataclass(kw_only=True, eq=False, repr=False)
class SingleIndexEstimator(
    ClassNamePrefixFeaturesOutMixin,  # type: ignore[misc]
    TransformerMixin,  # type: ignore[misc]
    BaseEstimator,  # type: ignore[misc]
):
    """Each field is the argument of `rsim.fit` of that name, but for `tidy`."""

    linear: Any = None
    monotone: Any = False
    categorical: Any = None
    smooth: Any = None
    dispersion_by: Any = None
    interactions: Any = None
    shrink: str | None = "auto"
    select: bool = False
    balance: bool = False
    unseen: str = "raise"
    missing: str = "raise"
    loss: str = "tukey"
    efficiency: float | str = "auto"
    tuning: float | None = None
    trim: str | Callable[[Any], Any] | None = "auto"
    method: str = "auto"
    index_bandwidth: Any = "cv"
    link_bandwidth: Any = "cv"
    kernel: str | None = None
    cv: Any = DEFAULT_FOLDS
    start: Any = None
    random_state: Any = 0
    n_threads: int | None = None
    progress: bool = False
    tidy: bool = False

    @classmethod
    def auto(cls, **options: Any) -> Self:
        """Make an estimator that fits as `rsim.autofit` does.

        Parameters
        ----------
        **options
            Any parameters of the estimator, which replace those of `rsim.autofit`.

        Returns
        -------
        estimator
        """
        own = {option.name for option in fields(cls)}
        automatic = {name: value for name, value in AUTO_OPTIONS.items() if name in own}
        automatic["tidy"] = True
        return cls(**automatic | options)

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        var_weight: Any = None,
        offset: Any = None,
        cluster: Any = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n, n_features_in_)
        y : array-like of shape (n,)
        sample_weight, var_weight, offset, cluster : array-like of shape (n,), optional
            As for `rsim.fit`.

        Returns
        -------
        self
        """
        # Otherwise a failure below would leave the old fit under the new columns' names.
        self.__dict__.pop("fit_", None)
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        X = self._checked(X, reset=True)
        y, family = self._response(_as_column(y), sample_weight)
        options = {
            option.name: getattr(self, option.name) for option in fields(SingleIndexEstimator)
        }
        self.fit_ = (autofit if flag(options.pop("tidy"), "tidy") else fit)(
            X,
            y,
            family=family,
            sample_weight=sample_weight,
            var_weight=var_weight,
            offset=offset,
            cluster=cluster,
            **options,
        )
        self._n_features_out = 1
        return self

    @property
    def coef_(self) -> Floats:
        """β, with an entry for each of ``fit_.feature_names``."""
        fit = self.fit_
        # The selectors take `coef_`, if it exists, for the worth of each column, and offer no other
        # way to say that it is not. Without it they use `feature_importances_`.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("sklearn.feature_selection"):
            encoding = fit._encoding
            is_plain = not (encoding.code_columns or encoding.gaps) and self.smooth is None
            if not is_plain or len(fit.coef) != self.n_features_in_:
                raise AttributeError(
                    "coef_ does not rank the columns of X, since some are linear, bend or hold "
                    "categories. Rank them by feature_importances_."
                )
        return fit.coef

    @property
    def feature_importances_(self) -> Floats:
        """For each column of `X`, its Wald statistic over its degrees of freedom.

        A column that is the whole index has no such test, and takes that of the link's slope.
        """
        fit, encoding = self.fit_, self.fit_._encoding
        ratios = {name: self._evidence(name) for name in fit.selected}
        names = list(encoding.inputs)
        for each in encoding.left_out:
            names.insert(each.position, each.name)
        return np.array(
            [ratios.get(name, 0.0) for name in getattr(self, "feature_names_in_", names)]
        )

    def transform(self, X: Any) -> Floats:
        """The index, as one column.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features_in_)

        Returns
        -------
        ndarray of shape (n, 1)
        """
        check_is_fitted(self)
        return self.fit_.index(self._checked(X, reset=False))[:, None]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.string = True
        tags.input_tags.allow_nan = isinstance(self.missing, str) and self.missing == "keep"
        return tags

    def _evidence(self, name: str) -> float:
        fit = self.fit_
        with suppress(ValueError):
            test = fit.wald_test(name)
            return float(test.statistic / test.df) if test.df else 0.0
        parameters = fit._parameters
        centre = (fit._uncertainty.centre * parameters.fit.vector) @ parameters.terms.in_index
        ends = centre + parameters.fit.link.reach * np.array([-1, 1])
        errors = np.ptp(fit.link_interval(ends, _ONE_SIGMA), axis=1) / 2
        return float(np.ptp(fit.link(ends)) ** 2 / max(errors @ errors, np.finfo(float).eps))

    def _response(self, y: Any, sample_weight: Any) -> tuple[Any, Any]:
        """y as `rsim.fit` is to have it, and its family."""
        raise NotImplementedError

    def _means(self, X: Any, offset: Any) -> Floats:
        check_is_fitted(self)
        return self.fit_.predict(self._checked(X, reset=False), offset=offset)

    def _scored(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Scored:
        """Predict the rows that have a weight. The others may hold anything."""
        check_is_fitted(self)
        for name, values in (("y", y), ("sample_weight", sample_weight)):
            check_pairing(values, X.index if is_pandas(X) else None, name, strict=True)
        weights = None if sample_weight is None else as_vector(sample_weight, "sample_weight")
        if weights is None or weights.all():
            means = self._means(X, offset)
            return Scored(np.ones(len(means), bool), means, weights)
        rows = prepare(
            self._checked(X, reset=False),
            weights,
            support="real",
            sample_weight=weights,
            offset=offset,
            encoding=self.fit_._encoding,
            allow_unseen=self.fit_._parameters.settings.unseen,
            wide=True,
        )
        return Scored(weights != 0, self.fit_.predict(rows.X, offset=rows.offset), rows.weights)

    def _checked(self, X: Any, *, reset: bool) -> Any:
        """X, after scikit-learn's checks of its shape and names. Its values are left to rsim."""
        if isinstance(X, np.ndarray) and X.dtype.names:
            X = {name: X[name] for name in X.dtype.names}
        elif isinstance(X, list | tuple):
            X = columns_by_name(X, ()) or X
        is_dict = isinstance(X, Mapping) and not hasattr(X, "nnz")
        if is_dict or isinstance(X, nw.DataFrame) or nw.dependencies.is_into_dataframe(X):
            validate_data(self, _header(X), reset=reset, skip_check_array=True)
            return X
        return validate_data(
            self,
            as_array(X, "X"),  # scikit-learn would drop a mask, and spell NaN beside text
            reset=reset,
            dtype=None,
            ensure_all_finite=False,
            ensure_min_samples=2 if reset else 1,
        )


def _header(X: Any) -> Any:
    """A frame that has the columns of X, in a form whose names scikit-learn can read."""
    if is_pandas(X):
        return X
    import pandas as pd

    labels = X if isinstance(X, Mapping) else nw.from_native(X).columns
    return pd.DataFrame(np.empty((0, len(labels))), columns=list(labels))


def _as_column(y: Any) -> Any:
    """y as it is, after scikit-learn's check of its shape."""
    if not hasattr(y, "shape") and not hasattr(y, "__len__"):
        y = as_array(y, "y")
    if getattr(y, "ndim", None) != 1:
        shape = y.shape if hasattr(y, "shape") else np.shape(y)
        column_or_1d(np.broadcast_to(0.0, shape), warn=True)
    return y
