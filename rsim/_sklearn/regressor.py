"""The regressor, for every family."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from rsim._data.arrays import find_gaps, read_column, read_vector
from rsim._data.response import code_classes
from rsim._sklearn.base import SingleIndexEstimator
from rsim._typing import Floats
from rsim.families._families import Family, as_family


@dataclass(kw_only=True, eq=False, repr=False)
class SingleIndexRegressor(RegressorMixin, SingleIndexEstimator):  # type: ignore[misc]
    """Robust single-index regression, ``y = η(βᵀx) + δᵀz + ε``, for scikit-learn.

    As a transformer, it reduces `X` to the index. Text and categorical columns need no encoder.

    Parameters
    ----------
    family, linear, monotone, categorical, smooth, shrink, select, balance, unseen, missing
        The model and its data, as for `rsim.fit`.
    loss, efficiency, tuning, trim
        Robustness, as for `rsim.fit`.
    method, index_bandwidth, link_bandwidth, kernel, cv, start
        Smoothing and search, as for `rsim.fit`.
    random_state, n_threads, progress
        As for `rsim.fit`.
    tidy : bool, default False
        Read the columns as `rsim.autofit` does. `auto` sets this, with that function's options.

    Attributes
    ----------
    fit_ : rsim.Fit
        The whole fit, with its summary, intervals and diagnostics.
    coef_ : ndarray of shape (n_features,)
        β, with an entry for each of ``fit_.feature_names``.
    feature_importances_ : ndarray of shape (n_features_in_,)
        For each column of `X`, its Wald statistic over its degrees of freedom. scikit-learn's
        selectors, such as `RFE`, rank by it unless every column has one slope in `coef_`.
    n_features_in_ : int
        The number of columns of `X`. A categorical one counts once.
    feature_names_in_ : ndarray of str
        Their names, if `X` was a data frame whose names are all strings.

    Examples
    --------
    >>> X, y = rsim.datasets.simulate("S1", random_state=0)
    >>> rsim.SingleIndexRegressor(family="loggamma").fit(X, y).transform(X).shape
    (100, 1)
    """

    __module__ = "rsim"

    family: str | Family = "gaussian"

    def predict(self, X: Any, offset: Any = None) -> Floats:
        """The prediction on the scale of `y`, as `rsim.Model.predict` gives it.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features_in_)
        offset : float or array-like of shape (n,), optional
            Required if the fit had one.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._means(X, offset)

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
        used, means, weights = self._scored(X, y, sample_weight, offset)
        if (classes := self.fit_._parameters.classes) is None:
            y = read_vector(y, "y", len(used), used=used)
        else:
            y = read_column(y, "y", len(used), categories=True)
        find_gaps(y, "y", allow=False, used=used)
        y = y if classes is None else code_classes(y, classes, used)
        return float(r2_score(y[used], means, sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(ValueError, TypeError):  # only `fit` may refuse a parameter
            tags.target_tags.positive_only = as_family(self.family)._support != "real"
        return tags

    def _response(self, y: Any, sample_weight: Any) -> tuple[Any, Any]:
        return y, self.family
