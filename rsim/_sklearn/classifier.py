"""The classifier, over the binomial family."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import logit
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets

from rsim._data.arrays import find_gaps, read_column, read_vector
from rsim._data.cells import as_array
from rsim._data.frames import is_pandas
from rsim._data.wording import listing
from rsim._sklearn.base import SingleIndexEstimator
from rsim._typing import Floats, Mask

# The probabilities nearest to 0 and 1 whose log-odds are finite.
_SUREST = np.finfo(float).tiny, 1 - np.finfo(float).epsneg


class SingleIndexClassifier(ClassifierMixin, SingleIndexEstimator):  # type: ignore[misc]
    """Robust classification into two classes, with log-odds ``η(βᵀx) + δᵀz``, for scikit-learn.

    As a transformer, it reduces `X` to the index. Text and categorical columns need no encoder.
    For more classes, wrap it in `sklearn.multiclass.OneVsRestClassifier`.

    Parameters
    ----------
    linear, monotone, categorical, smooth, shrink, select, balance, unseen, missing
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
    classes_ : ndarray of shape (2,)
        The labels, sorted. The model is for the probability of the second.
    fit_, coef_, feature_importances_, n_features_in_, feature_names_in_
        As for `rsim.SingleIndexRegressor`.

    Examples
    --------
    >>> X, y = rsim.datasets.simulate("S1", random_state=0)
    >>> rsim.SingleIndexClassifier().fit(X, y > y.mean()).predict_proba(X).shape
    (100, 2)
    """

    __module__ = "rsim"

    def predict(self, X: Any, offset: Any = None) -> NDArray[Any]:
        """The likelier class.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features_in_)
        offset : float or array-like of shape (n,), optional
            Added to the log-odds. Required if the fit had one.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._likelier(self._means(X, offset))

    def predict_proba(self, X: Any, offset: Any = None) -> Floats:
        """The probability of each of `classes_`.

        Parameters
        ----------
        X, offset
            As for `predict`.

        Returns
        -------
        ndarray of shape (n, 2)
        """
        second = self._means(X, offset)
        return np.column_stack([1 - second, second])

    def predict_log_proba(self, X: Any, offset: Any = None) -> Floats:
        """The logarithm of `predict_proba`, which takes the same arguments."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X, offset))

    def decision_function(self, X: Any, offset: Any = None) -> Floats:
        """The log-odds of the second class.

        Parameters
        ----------
        X, offset
            As for `predict`.

        Returns
        -------
        ndarray of shape (n,)
        """
        odds: Floats = logit(self._means(X, offset).clip(*_SUREST))
        return odds

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The accuracy, as for every classifier.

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
        find_gaps(read_column(y, "y", len(used), categories=True), "y", allow=False, used=used)
        observed = _present(_labels(y), used)
        return float(accuracy_score(observed, self._likelier(means), sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _response(self, y: Any, sample_weight: Any) -> tuple[Any, Any]:
        labels, used = _labels(y), None
        if sample_weight is not None:
            used = read_vector(sample_weight, "sample_weight", len(labels), allow_scalar=True) != 0
        present = _present(labels, used)
        with np.errstate(invalid="ignore"):  # it casts infinity before it refuses it
            check_classification_targets(present)
        self.classes_ = np.unique(present)
        if len(self.classes_) > 2:
            raise ValueError(
                f"Only binary classification is supported. y holds {len(self.classes_)} classes, "
                f"{listing(self.classes_.tolist())}. Merge them into two, or wrap this estimator "
                "in sklearn.multiclass.OneVsRestClassifier."
            )
        # As plain objects: scikit-learn sorts the classes, whatever order their dtype declares.
        labels = labels.astype(object) if labels.dtype.kind in "UT" else labels
        if is_pandas(y):
            return pd.Series(labels, y.index, labels.dtype, getattr(y, "name", None)), "binomial"
        return labels, "binomial"

    def _likelier(self, probabilities: Floats) -> NDArray[Any]:
        likelier: NDArray[Any] = self.classes_[(probabilities > 0.5).astype(np.intp)]
        return likelier


def _labels(y: Any) -> NDArray[Any]:
    return as_array(y, "y").ravel()


def _present(labels: NDArray[Any], used: Mask | None) -> NDArray[Any]:
    """The labels of the used rows that have one, in the dtype that they would have alone."""
    present: NDArray[Any] = labels[~pd.isna(labels) & (True if used is None else used)]
    if present.dtype != object or all(isinstance(label, str) for label in present[:1]):
        return present
    return np.array(present.tolist())
