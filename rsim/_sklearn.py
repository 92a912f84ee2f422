"""`rsim.fit` as a scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import narwhals as nw
import numpy as np

from rsim._data.columns import as_array
from rsim._data.frames import is_pandas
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
        for name in ("fit_", "coef_"):
            self.__dict__.pop(name, None)
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        X = self._checked(X, reset=True)
        if not (is_pandas(y) and y.ndim == 1):  # a series keeps its name and its row labels
            y = column_or_1d(_unmasked(y, "y"), warn=True)
        options = {name: getattr(self, name) for name in SingleIndexRegressor._get_param_names()}
        self.fit_ = fit(
            X, y, sample_weight=sample_weight, var_weight=var_weight, offset=offset, **options
        )
        self.coef_ = self.fit_.coef
        self._n_features_out = 1
        return self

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
        return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def _checked(self, X: Any, *, reset: bool) -> Any:
        """X, after scikit-learn's checks of its shape and names. Its values are left to rsim."""
        if nw.dependencies.is_into_dataframe(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        X = validate_data(
            self,
            _unmasked(X, "X"),
            reset=reset,
            dtype=None,
            ensure_all_finite=False,
            ensure_min_samples=2 if reset else 1,
        )
        if X.dtype == object and not any(isinstance(cell, str | bytes) for cell in X.flat):
            return X.astype(np.float64)
        return X


def _unmasked(values: Any, name: str) -> Any:
    """Masked cells as NaN, since scikit-learn's checks would drop the mask and keep the values."""
    return as_array(values, name) if isinstance(values, np.ma.MaskedArray) else values
