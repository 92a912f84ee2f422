"""The seven sampling schemes of the paper's simulation study."""

from __future__ import annotations

import numbers

import numpy as np
from numpy.typing import NDArray

_SHAPE = 3.0
_OUTLIER_SHARE = 0.1

# The factor k by which each scheme multiplies the mean of its outliers.
_FACTORS = {"C0": 1, "M1": 3, "M2": 4, "M3": 5, "S1": 100, "S2": 500, "S3": 1000}


def simulate(
    scheme: str = "C0", n: int = 100, random_state: int | np.random.Generator | None = None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Draw a sample from one of the paper's designs.

    The covariates are uniform on the unit square and ``y = sin(2π βᵀx) + ε``, where
    ``β = (1, 1)/√2`` and ``exp(ε)`` is Gamma with shape 3 and mean 1. Under every scheme but
    the first, each row is an outlier with probability 0.1.

    Parameters
    ----------
    scheme : {"C0", "M1", "M2", "M3", "S1", "S2", "S3"}
        ``"C0"`` is clean. The moderate outliers of ``"M1"`` to ``"M3"`` follow the direction
        orthogonal to β, raised by the log of 3, 4 or 5. The severe ones of ``"S1"`` to ``"S3"``
        lie at the log of 100, 500 or 1000, whatever the covariates.
    n : int
        The number of rows.
    random_state : int or numpy.random.Generator, optional
        With the same seed, the schemes differ only in their outliers.

    Returns
    -------
    X : ndarray of shape (n, 2)
    y : ndarray of shape (n,)
        On the log scale: fit it with ``family="loggamma"``, or ``exp(y)`` with ``"gamma"``.
    """
    if not isinstance(scheme, str) or scheme not in _FACTORS:
        raise ValueError(f"scheme is {scheme!r}. Choose from {', '.join(map(repr, _FACTORS))}.")
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1:
        raise ValueError(f"n is {n!r}. Give the number of rows as a positive whole number.")
    rng = np.random.default_rng(random_state)

    def noise(size: int) -> NDArray[np.float64]:
        return np.log(rng.gamma(_SHAPE, 1 / _SHAPE, size))

    X = rng.random((n, 2))
    y = _curve(X, (1, 1)) + noise(n)
    outliers = np.flatnonzero(rng.random(n) < _OUTLIER_SHARE)
    if scheme != "C0":
        trend = _curve(X[outliers], (1, -1)) if scheme.startswith("M") else 0.0
        y[outliers] = np.log(_FACTORS[scheme]) + trend + noise(len(outliers))
    return X, y


def _curve(X: NDArray[np.float64], diagonal: tuple[int, int]) -> NDArray[np.float64]:
    index = X @ (np.array(diagonal) / np.sqrt(2))
    curve: NDArray[np.float64] = np.sin(2 * np.pi * index)
    return curve
