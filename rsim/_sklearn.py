"""`rsim.fit` as a scikit-learn estimator."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from typing import Any, Self

import narwhals as nw
import numpy as np

from rsim._data.arrays import as_vector, read_vector
from rsim._data.cells import as_array
from rsim._data.dataset import prepare
from rsim._data.frames import is_pandas
from rsim._data.pairing import check_pairing
from rsim._estimation.settings import DEFAULT_FOLDS
from rsim._fitting import fit
from rsim._typing import Floats
from rsim.families import Family

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        RegressorMixin,
        TransformerMixin,
    )
    from sklearn.metrics import r2_score
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "rsim.SingleIndexRegressor needs scikit-learn 1.6 or later. Install it with "
        "`pip install 'robust-single-index[sklearn]'`."
    ) from error


class SingleIndexRegressor(
    ClassNamePrefixFeaturesOutMixin,  # type: ignore[misc]
    RegressorMixin,  # type: ignore[misc]
    TransformerMixin,  # type: ignore[misc]
    BaseEstimator,  # type: ignore[misc]
):
    """Robust single-index regression, ``y = η(βᵀx) + δᵀz + ε``, for scikit-learn.

    As a transformer, it reduces `X` to the index. Text and categorical columns need no encoder.

    Parameters
    ----------
    family, linear, monotone, categorical, missing
        The model and its data, as for `rsim.fit`.
    loss, efficiency, tuning, trim
        Robustness, as for `rsim.fit`.
    method, index_bandwidth, link_bandwidth, kernel, cv, start
        Smoothing and search, as for `rsim.fit`.
    random_state, n_threads, progress
        As for `rsim.fit`.

    Attributes
    ----------
    fit_ : rsim.Fit
        The whole fit, with its summary, intervals and diagnostics.
    coef_ : ndarray of shape (n_features,)
        β, with an entry for each of ``fit_.feature_names``.
    feature_importances_ : ndarray of shape (n_features_in_,)
        For each column of `X`, its Wald statistic over its degrees of freedom. scikit-learn's
        selectors, such as `RFE`, rank by it when `coef_` is not one entry for each column.
    n_features_in_ : int
        The number of columns of `X`, before dummy coding.
    feature_names_in_ : ndarray of str
        Their names, if `X` was a data frame whose names are all strings.

    Examples
    --------
    >>> X, y = rsim.datasets.simulate("S1", random_state=0)
    >>> rsim.SingleIndexRegressor(family="loggamma").fit(X, y).transform(X).shape
    (100, 1)
    """

    __module__ = "rsim"

    def __init__(
        self,
        *,
        family: str | Family = "gaussian",
        linear: Any = None,
        monotone: bool = False,
        categorical: Any = None,
        missing: str = "raise",
        loss: str = "tukey",
        efficiency: float | str = "auto",
        tuning: float | None = None,
        trim: str | Callable[[Any], Any] | None = "auto",
        method: str = "auto",
        index_bandwidth: Any = "cv",
        link_bandwidth: Any = "cv",
        kernel: str | None = None,
        cv: Any = DEFAULT_FOLDS,
        start: Any = None,
        random_state: Any = 0,
        n_threads: int | None = None,
        progress: bool = False,
    ) -> None:
        self.family = family
        self.linear = linear
        self.monotone = monotone
        self.categorical = categorical
        self.missing = missing
        self.loss = loss
        self.efficiency = efficiency
        self.tuning = tuning
        self.trim = trim
        self.method = method
        self.index_bandwidth = index_bandwidth
        self.link_bandwidth = link_bandwidth
        self.kernel = kernel
        self.cv = cv
        self.start = start
        self.random_state = random_state
        self.n_threads = n_threads
        self.progress = progress

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        var_weight: Any = None,
        offset: Any = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features_in_)
        y : array-like of shape (n,)
        sample_weight, var_weight, offset : array-like of shape (n,), optional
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
        y = _as_column(y)
        options = {name: getattr(self, name) for name in SingleIndexRegressor._get_param_names()}
        self.fit_ = fit(
            X, y, sample_weight=sample_weight, var_weight=var_weight, offset=offset, **options
        )
        self._n_features_out = 1
        return self

    @property
    def coef_(self) -> Floats:
        """β, with an entry for each of ``fit_.feature_names``."""
        fit = self.fit_
        # The selectors take `coef_`, if it exists, for one entry per column, and offer no other
        # way to say that it is not. Without it they use `feature_importances_`.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("sklearn.feature_selection"):
            encoding = fit._encoding
            if encoding.code_columns or len(fit.coef) != self.n_features_in_:
                raise AttributeError(
                    "coef_ does not line up with the columns of X, since some are linear or hold "
                    "categories. Rank them by feature_importances_."
                )
        return fit.coef

    @property
    def feature_importances_(self) -> Floats:
        """For each column of `X`, its Wald statistic over its degrees of freedom."""
        used = self.fit_._encoding.column_names
        tests = {name: self.fit_.wald_test(name) for name in used}
        ratios = {name: test.statistic / test.df if test.df else 0 for name, test in tests.items()}
        return np.array(
            [ratios.get(name, 0.0) for name in getattr(self, "feature_names_in_", used)]
        )

    def predict(self, X: Any, offset: Any = None) -> Floats:
        """The mean ``exp(η)`` for the Gamma family, and η itself for the others.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features_in_)
        offset : float or array-like of shape (n,), optional
            Required if the fit had one.

        Returns
        -------
        ndarray of shape (n,)
        """
        check_is_fitted(self, "fit_")
        return self.fit_.predict(self._checked(X, reset=False), offset=offset)

    def transform(self, X: Any) -> Floats:
        """The index, as one column.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features_in_)

        Returns
        -------
        ndarray of shape (n, 1)
        """
        check_is_fitted(self, "fit_")
        return self.fit_.index(self._checked(X, reset=False))[:, None]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """R², as for every regressor.

        Outliers in `y` dominate it. To choose between models on such data, pass
        ``scoring="neg_median_absolute_error"`` to the search.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features_in_)
        y : array-like of shape (n,)
        sample_weight, offset : array-like of shape (n,), optional

        Returns
        -------
        float
        """
        check_is_fitted(self, "fit_")
        for name, values in (("y", y), ("sample_weight", sample_weight)):
            check_pairing(values, X.index if is_pandas(X) else None, name, strict=False)
        if sample_weight is not None:
            sample_weight = as_vector(sample_weight, "sample_weight")
        if sample_weight is None or sample_weight.all():
            predicted = self.predict(X, offset)
            return float(
                r2_score(as_vector(y, "y", len(predicted)), predicted, sample_weight=sample_weight)
            )
        rows = prepare(
            self._checked(X, reset=False),
            read_vector(y, "y", len(sample_weight), used=sample_weight != 0),
            support="real",
            sample_weight=sample_weight,
            offset=offset,
            encoding=self.fit_._encoding,
            wide=True,
        )
        predicted = self.fit_.predict(rows.X, offset=rows.offset)
        return float(r2_score(rows.y, predicted, sample_weight=rows.weights))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.string = True
        return tags

    def _checked(self, X: Any, *, reset: bool) -> Any:
        """X, after scikit-learn's checks of its shape and names. Its values are left to rsim."""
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
