"""The half of `Model` that takes new rows to predictions and their intervals."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from rsim._data.arrays import as_vector, require_finite
from rsim._data.block import Block
from rsim._data.encoding import Encoding
from rsim._data.frames import is_pandas
from rsim._data.pairing import check_pairing
from rsim._data.scalars import number
from rsim._data.wording import first_row
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference import intervals
from rsim._inference.parameters import Parameters
from rsim._inference.predictive import response_quantiles
from rsim._inference.row_variance import RowVariance
from rsim._native import native
from rsim._native.records import as_floats
from rsim._results.extrapolation import warn_if_far
from rsim._typing import Floats

_NEEDS_OFFSET = (
    "this model was fitted with an offset, so it needs one for these rows too. Pass `offset`; 0 "
    "gives the prediction for one unit of exposure."
)


class Predicting:
    """Predictions. Given a Dask collection as `X`, each method returns a lazy Dask array, and
    `offset` and `var_weight` may be Dask collections or the names of columns."""

    _parameters: Parameters
    _uncertainty: Uncertainty

    @property
    def _encoding(self) -> Encoding:
        return self._parameters.encoding

    @cached_property
    def _row_variance(self) -> RowVariance:
        return RowVariance(self._parameters, self._uncertainty)

    def index(self, X: Any) -> Floats:
        """The features times `coef`.

        Parameters
        ----------
        X : array-like or data frame
            A frame is matched by name, and an array by position.

        Returns
        -------
        ndarray of shape (n,)
        """
        if type(X) is not np.ndarray and _is_dask(X):
            return self._lazily(Predicting.index, X, {})
        return self._index(self._block(X))

    def link(self, u: Any, derivative: int = 0) -> Floats:
        """The link η, or its derivative.

        Beyond the fitted range, η leaves along its tangent. Its straight trend goes on for three
        standard deviations of the index, and any steeper part levels off within about one.

        Parameters
        ----------
        u : float or array-like
            Values of the index.
        derivative : {0, 1}

        Returns
        -------
        ndarray of the shape of `u`
        """
        if derivative not in (0, 1):
            raise ValueError(f"derivative is {derivative!r}. Choose 0 or 1.")
        points = as_vector(np.ravel(u), "u")
        values = native.evaluate(self._parameters.fit.link, as_floats(points), bool(derivative))
        return values.reshape(np.shape(u))[()]

    def predict(self, X: Any, *, offset: Any = None) -> Floats:
        """The mean of the response, or for the log-Gamma and custom families η itself.

        It includes the loading of ``balance=True``. For two classes, it is the second's chance.

        Parameters
        ----------
        X : array-like or data frame
        offset : float or array-like, optional
            Required if the fit had one.

        Returns
        -------
        ndarray of shape (n,)
        """
        if type(X) is not np.ndarray and _is_dask(X):
            return self._lazily(Predicting.predict, X, {"offset": offset})
        offset = self._offset(X, offset)
        return self._mean(self._block(X), offset, X)

    def predict_dispersion(self, X: Any) -> Floats:
        """Each row's dispersion over the typical one, which is their geometric mean in the fit.

        A dispersion is a variance: the square of `scale`, or the inverse of `shape`. It is 1 in
        every row unless `dispersion_by` was given and the data asked for more.

        Parameters
        ----------
        X : array-like or data frame

        Returns
        -------
        ndarray of shape (n,)
        """
        if _is_dask(X):
            return self._lazily(Predicting.predict_dispersion, X, {})
        block, dispersion = self._block(X), self._parameters.dispersion
        fit = self._without_offset(block, X)[1]
        return np.ones(len(fit)) if dispersion is None else dispersion(block, fit)

    def link_interval(self, u: Any, level: float = 0.95) -> Floats:
        """A pointwise confidence band for η that allows for smoothing bias.

        The index keeps its fitted mean and spread, so the band shows the curve's own uncertainty
        and not where on the axis a different β would put it.

        Parameters
        ----------
        u : float or array-like of shape (m,)
        level : float, default 0.95

        Returns
        -------
        ndarray of shape (m, 2)
        """
        fit, uncertainty = self._parameters.fit, self._uncertainty
        points, inside = as_floats(as_vector(np.ravel(u), "u")), self._parameters.terms.in_index
        # η is the prediction with the terms beside the link at 0.
        away = np.tile(np.where(inside, 0.0, -uncertainty.centre), (len(points), 1))
        variance = intervals.link_variance(fit, inside, uncertainty, points, away)
        return intervals.around(self.link(points), variance, level, uncertainty)

    def mean_interval(self, X: Any, level: float = 0.95, *, offset: Any = None) -> Floats:
        """A confidence interval for `predict`, with the error in the coefficients and the loading.

        Parameters
        ----------
        X : array-like or data frame
        level : float, default 0.95
        offset : float or array-like, optional

        Returns
        -------
        ndarray of shape (n, 2)
        """
        if _is_dask(X):
            return self._lazily(Predicting.mean_interval, X, {"offset": offset}, level=level)
        link, variance, _ = self._with_variance(X, offset, loaded=True)
        bounds = intervals.around(link, variance, level, self._uncertainty)
        return self._parameters.family._respond(bounds)

    def predict_quantile(
        self, X: Any, p: Any, *, offset: Any = None, var_weight: Any = None
    ) -> Floats:
        """Quantiles of a new observation that is not an outlier, estimation error included.

        They follow the family's law, unless the fit's residuals clearly have another shape.

        Parameters
        ----------
        X : array-like or data frame
        p : float or array-like of shape (m,)
            Probabilities strictly between 0 and 1.
        offset, var_weight : float or array-like, optional

        Returns
        -------
        ndarray of shape (n,), or (n, m) if `p` is a sequence
        """
        if _is_dask(X):
            vectors = {"offset": offset, "var_weight": var_weight}
            return self._lazily(Predicting.predict_quantile, X, vectors, p=p)
        marks = np.array([number(each, "p", 0, 1) for each in np.ravel(p).tolist()])
        if len(marks) == 0:
            raise ValueError("p is empty. Give one or more probabilities between 0 and 1.")
        link, variance, dispersions = self._with_variance(X, offset)
        precision = None
        if var_weight is not None:
            _require_aligned(X, var_weight, "var_weight")
            precision = as_vector(var_weight, "var_weight", len(link), allow_scalar=True)
            if (bad := precision <= 0).any():
                raise ValueError(
                    f"var_weight must be positive: it counts observations. See {first_row(bad)}."
                )
        fitted = self._parameters, self._uncertainty
        quantiles = response_quantiles(*fitted, marks, link, variance, precision, dispersions)
        return quantiles if np.ndim(p) else quantiles[:, 0]

    def predict_interval(
        self, X: Any, level: float = 0.95, *, offset: Any = None, var_weight: Any = None
    ) -> Floats:
        """The central interval for a new observation that is not an outlier.

        Parameters
        ----------
        X : array-like or data frame
        level : float, default 0.95
        offset, var_weight : float or array-like, optional

        Returns
        -------
        ndarray of shape (n, 2)
        """
        tail = (1 - number(level, "level", 0, 1)) / 2
        return self.predict_quantile(X, [tail, 1 - tail], offset=offset, var_weight=var_weight)

    def _lazily(
        self, method: Callable[..., Floats], X: Any, vectors: dict[str, Any], **options: Any
    ) -> Floats:
        from rsim._data.partitioned.lazy import lazily

        bare = Predicting()  # a Fit would take its training rows to the workers
        bare._parameters, bare._uncertainty = self._parameters, self._uncertainty
        task = partial(method, bare, **options)
        result: Floats = lazily(task, X, vectors, self._encoding.inputs)
        return result

    def _block(self, X: Any) -> Block:
        return self._encoding.transform(X, self._parameters.settings.unseen)

    def _index(self, block: Block) -> Floats:
        index = self._parameters.index(block)
        if not math.isfinite(index[0] if len(index) == 1 else index.sum()):
            self._refuse(block, index)
        return index

    def _mean(self, block: Block, offset: Any, X: Any = None) -> Floats:
        """`predict`, for rows that have been read."""
        return self._parameters.family._respond(self._on_link_scale(block, offset, X, True)[1])

    def _on_link_scale(
        self, block: Block, offset: Any, X: Any = None, loaded: bool = False
    ) -> tuple[Floats, Floats]:
        """The index, and ``a``. `X` serves to name rows."""
        index, link = self._without_offset(block, X)
        if loaded:
            link += self._parameters.loading.shift(block, link)
        return index, self._add_offset(link, offset)

    def _without_offset(self, block: Block, X: Any) -> tuple[Floats, Floats]:
        curve, index = self._parameters.fit.link, self._index(block)
        link = native.evaluate(curve, index)
        if self._parameters.beside is not None:
            link += self._parameters.beside(block)
            self._refuse(block, link)
        warn_if_far(self._parameters, block, index, X)
        return index, link

    def _add_offset(self, link: Floats, offset: Any) -> Floats:
        if type(offset) is float and math.isfinite(offset):
            link += offset
        elif offset is not None:
            link += as_vector(offset, "offset", len(link), allow_scalar=True)
        elif self._parameters.has_offset:
            raise ValueError(_NEEDS_OFFSET)
        return link

    def _with_variance(
        self, X: Any, offset: Any, loaded: bool = False
    ) -> tuple[Floats, Floats, Floats | None]:
        """``a`` and its variance: `loaded` for the mean, or else with any dispersions."""
        offset = self._offset(X, offset)
        block, loading = self._block(X), self._parameters.loading
        index, link = self._without_offset(block, X)
        variance = self._row_variance(block, index)
        for rows, *sides in self._encoding.first_gaps(X):
            moves = [self._without_offset(side, None)[1] - link[rows] for side in sides]
            variance[rows] += np.mean(np.square(moves), axis=0)
        dispersions = None
        if loaded:
            variance += loading.shift_variance(block, link)
            link += loading.shift(block, link)
        elif self._parameters.dispersion is not None:
            dispersions = self._parameters.dispersion(block, link)
        return self._add_offset(link, offset), variance, dispersions

    def _offset(self, X: Any, offset: Any) -> Any:
        """The one given, or else the one that the model's formula takes from X."""
        _require_aligned(X, offset, "offset")
        return self._encoding.supply(X, {"offset": offset})["offset"]

    def _require_offset(self, offset: Any) -> None:
        if offset is None and self._parameters.has_offset and not self._encoding.has_offset:
            raise ValueError(_NEEDS_OFFSET)

    def _refuse(self, block: Block, sums: Floats) -> None:
        """Raise an error if any of these sums over the rows' terms is not finite."""
        if not np.isfinite(sums).all():
            require_finite(block.numbers, [term.name for term in self._parameters.terms.numbers])
            raise ValueError(
                "X holds values so large that the index overflows. Correct those rows."
            )


def _require_aligned(X: Any, vector: Any, name: str) -> None:
    if vector is not None and is_pandas(X):
        check_pairing(vector, X.index, name, strict=True)


def _is_dask(X: Any) -> bool:
    """Tell a Dask collection, without importing Dask."""
    return type(X).__module__.partition(".")[0] == "dask"
