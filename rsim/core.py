"""The compiled pieces, on plain arrays.

Throughout, ``y`` is a response and ``a`` a value of the link, ``d(y, a)`` is the family's
deviance, and ``φ(y, a, c) = ρ(√d/c)`` is the robust loss with Tukey's ρ. As in `rsim.fit`, the
family ``"gamma"`` takes ``y`` itself and works on its logarithm.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rsim._data.arrays import as_vector
from rsim._data.scalars import choice, number, tuning_constant
from rsim._native import loss_terms, native
from rsim._native.records import Scatter, as_floats
from rsim._paper.profile import local_fits
from rsim._typing import Floats
from rsim.families._families import Family, as_family

__all__ = ["chi", "deviance", "local_constant", "local_linear", "m_scale", "psi", "rho"]


def deviance(y: Any, a: Any = 0.0, *, family: str | Family = "loggamma") -> Floats:
    """``d(y, a) = t(mode) - t(y - a)``.

    Parameters
    ----------
    y, a : array-like
        Broadcast together.
    family : str or a family, default "loggamma"

    Returns
    -------
    ndarray
    """
    return _term("deviance", y, a, math.inf, family)


def rho(y: Any, a: Any, c: float, *, family: str | Family = "loggamma") -> Floats:
    """The robust loss ``φ(y, a, c)``, between 0 and 1.

    Parameters
    ----------
    y, a : array-like
        Broadcast together.
    c : float
        The tuning constant.
    family : str or a family, default "loggamma"

    Returns
    -------
    ndarray
    """
    return np.minimum(_term("loss", y, a, tuning_constant(c, "c"), family) * (3 / c / c), 1.0)


def psi(y: Any, a: Any, c: float, *, family: str | Family = "loggamma") -> Floats:
    """``∂φ/∂a``.

    Parameters
    ----------
    y, a, c, family
        As for `rho`.

    Returns
    -------
    ndarray
    """
    return _term("score", y, a, tuning_constant(c, "c"), family) * (-3 / c / c)


def chi(y: Any, a: Any, c: float, *, family: str | Family = "loggamma") -> Floats:
    """``∂²φ/∂a²``.

    Parameters
    ----------
    y, a, c, family
        As for `rho`.

    Returns
    -------
    ndarray
    """
    return _term("hessian", y, a, tuning_constant(c, "c"), family) * (3 / c / c)


def m_scale(values: Any, weights: Any = None, b: float = 0.5) -> float:
    """The ``s`` at which the weighted mean of ``ρ(values/s)`` is `b`.

    For the S-scale of a fit, pass ``np.sqrt(deviance(y, a))``.

    Parameters
    ----------
    values : array-like of shape (n,)
    weights : array-like of shape (n,), optional
    b : float in (0, 1), default 0.5

    Returns
    -------
    float
        0 if no more than a share `b` of the values differ from 0.
    """
    sizes = np.abs(as_vector(values, "values"))
    counts = _weights(weights, len(sizes))
    unit = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    squares = (np.minimum(sizes, unit * 1e100) / unit) ** 2
    return unit * native.m_scale(squares, counts, number(b, "b", 0, 1))


def local_constant(
    u: Any,
    y: Any,
    at: Any,
    bandwidth: float,
    c: float | None = None,
    *,
    family: str | Family = "loggamma",
    kernel: str = "epanechnikov",
    weights: Any = None,
) -> Floats:
    """At each point, the ``a`` that minimises ``Σ K((uᵢ - at)/h)·φ(yᵢ, a, c)``.

    The loss is not convex. The descent starts from the local median, and from two other quantiles
    when the window is contested. A point whose window is empty takes the fit at the nearest row.

    Parameters
    ----------
    u, y : array-like of shape (n,)
    at : array-like of shape (m,)
    bandwidth : float
        The kernel's half-width, or the Gaussian's standard deviation.
    c : float, optional
        The tuning constant. Without it, the loss is the deviance.
    family : str or a family, default "loggamma"
    kernel : {"epanechnikov", "biweight", "gaussian"}
    weights : array-like of shape (n,), optional

    Returns
    -------
    ndarray of shape (m,)
    """
    level: Floats = _local("constant", u, y, at, bandwidth, c, family, kernel, weights)[0]
    return level


def local_linear(
    u: Any,
    y: Any,
    at: Any,
    bandwidth: float,
    c: float | None = None,
    *,
    family: str | Family = "loggamma",
    kernel: str = "epanechnikov",
    weights: Any = None,
) -> tuple[Floats, Floats]:
    """At each point, the line that minimises ``Σ K((uᵢ - at)/h)·φ(yᵢ, a + b·(uᵢ - at), c)``.

    Parameters
    ----------
    u, y, at, bandwidth, c, family, kernel, weights
        As for `local_constant`.

    Returns
    -------
    level, slope : ndarray of shape (m,)
        The slope is 0 where the window holds only one value of `u`.
    """
    level, slope = _local("linear", u, y, at, bandwidth, c, family, kernel, weights)
    return level, slope


def _term(name: str, y: Any, a: Any, c: float, family: Any) -> Floats:
    family = as_family(family)
    y, a = np.broadcast_arrays(y, a)
    residuals = _target(y.ravel(), family) - as_vector(a.ravel(), "a")
    values: Floats = getattr(loss_terms(family._law.loss(c), residuals), name)
    return values.reshape(y.shape)[()].copy()


def _vector(values: Any, name: str, length: int | None) -> Floats:
    vector = as_vector(values, name)
    if length not in (None, len(vector)):
        raise ValueError(
            f"{name} has length {len(vector)}. Give one value for each of {length} rows."
        )
    return vector


def _target(y: Any, family: Family, length: int | None = None) -> Floats:
    y = _vector(y, "y", length)
    if family._logged and not (y > 0).all():
        raise ValueError("family='gamma' needs y > 0. Use 'loggamma' if y is already a logarithm.")
    return as_floats(family._target(y, None))


def _weights(weights: Any, length: int) -> Floats:
    counts = np.ones(length) if weights is None else _vector(weights, "weights", length)
    if (counts < 0).any() or not counts.any():
        raise ValueError("there must be rows, with weights that are 0 or more and not all 0.")
    return as_floats(counts)


def _local(
    kind: str,
    u: Any,
    y: Any,
    at: Any,
    bandwidth: float,
    c: float | None,
    family: Any,
    kernel: str,
    weights: Any,
) -> Floats:
    family, u = as_family(family), as_vector(u, "u")
    y, counts = _target(y, family, len(u)), _weights(weights, len(u))
    order = np.argsort(u)
    order = order[counts[order] > 0]
    kernel, bandwidth = choice(kernel, "kernel", native.KERNELS), number(bandwidth, "bandwidth")
    scatter = Scatter(as_floats(u[order]), y[order], counts[order], None, kernel, bandwidth)
    loss = family._law.loss(math.inf if c is None else tuning_constant(c, "c"), family._known_gamma)
    return local_fits(scatter, loss, kind, as_floats(as_vector(np.ravel(at), "at")))
