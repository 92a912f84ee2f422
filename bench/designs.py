"""Simulation designs with a known truth, and the yardstick that goes with them.

A design draws covariates, applies a link to one index, adds noise and then spoils some
rows. Index error is measured in whitened coordinates, so it does not depend on the units
of the covariates; for isotropic covariates it is the paper's ||b - beta||^2, sign aligned.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

Array = np.ndarray
Rng = np.random.Generator
# Overwrites the marked rows in place: (design, rng, X, y, rows).
Spoiler = Callable[["Design", Rng, Array, Array, Array], None]


@dataclass(frozen=True)
class Sample:
    X: Array
    y: Array
    truth: Array  # the link at each row's index
    spoiled: Array  # True where the row was replaced by an outlier


@dataclass(frozen=True)
class Design:
    n: int
    beta: tuple[float, ...]
    link: Callable[[Array], Array]
    covariates: Callable[[Rng, int, int], Array]
    family: str = "loggamma"  # or "gaussian"
    nuisance: float = 3.0  # the shape, or the standard deviation
    spoil: Spoiler | None = None
    share: float = 0.0

    def noise(self, rng: Rng, n: int) -> Array:
        if self.family == "gaussian":
            return rng.normal(0, self.nuisance, n)
        return np.log(rng.gamma(self.nuisance, 1 / self.nuisance, n))

    def draw(self, seed: int) -> Sample:
        rng = np.random.default_rng(seed)
        X = self.covariates(rng, self.n, len(self.beta))
        truth = self.link(X @ self.beta)
        y = truth + self.noise(rng, self.n)
        spoiled = rng.random(self.n) < self.share
        if self.spoil is not None:
            self.spoil(self, rng, X, y, spoiled)
        return Sample(X, y, truth, spoiled)

    @cached_property
    def _population(self) -> Array:
        return self.covariates(np.random.default_rng(0), 200_000, len(self.beta))

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(np.cov(self._population.T))

    def index_error(self, estimate: Array) -> float:
        a, b = (unit(self._root.T @ v) for v in (estimate, self.beta))
        return float(min(np.sum((a - b) ** 2), np.sum((a + b) ** 2)))

    @cached_property
    def bound(self) -> float:
        """Asymptotic index error of an efficient fit to the unspoiled rows alone."""
        order = np.argsort(self._population @ self.beta)
        X = self._population[order]
        u = X @ self.beta
        slope = (self.link(u + 1e-5) - self.link(u - 1e-5)) / 2e-5
        Z = np.linalg.solve(self._root, X.T).T.reshape(1000, -1, X.shape[1])
        Z = (Z - Z.mean(axis=1, keepdims=True)).reshape(X.shape)
        direction = self._root.T @ self.beta
        tangent = np.linalg.svd(direction[None, :])[2][1:].T
        score = Z @ tangent * slope[:, None] * np.linalg.norm(direction)
        fisher = self.nuisance**-2 if self.family == "gaussian" else self.nuisance
        information = fisher * score.T @ score / len(u)
        return float(np.trace(np.linalg.inv(information)) / (self.n * (1 - self.share)))


def unit(v: ArrayLike) -> Array:
    return np.asarray(v, float) / np.linalg.norm(v)


def square(rng: Rng, n: int, q: int) -> Array:
    return rng.random((n, q))


def normal(rng: Rng, n: int, q: int) -> Array:
    return rng.standard_normal((n, q))


def correlated(rng: Rng, n: int, q: int) -> Array:
    lag = np.abs(np.subtract.outer(range(q), range(q)))
    return normal(rng, n, q) @ np.linalg.cholesky(0.7**lag).T


UNITS = np.array([1e-3, 1.0, 50.0, 1e5, 1.0, 1.0])


def mixed(rng: Rng, n: int, q: int) -> Array:
    """Four correlated columns in very different units, then two 0/1 columns."""
    X = correlated(rng, n, q)
    X[:, 4] = X[:, 4] > 0
    X[:, 5] = X[:, 5] > 1
    return X * UNITS


def at_level(k: float) -> Spoiler:
    """The response becomes log(k) plus noise, whatever the covariates."""

    def spoil(design: Design, rng: Rng, X: Array, y: Array, rows: Array) -> None:
        y[rows] = np.log(k) + design.noise(rng, rows.sum())

    return spoil


def across(k: float) -> Spoiler:
    """The response follows the orthogonal direction, raised by log(k)."""

    def spoil(design: Design, rng: Rng, X: Array, y: Array, rows: Array) -> None:
        other = X[rows] @ unit([1, -1])
        y[rows] = np.log(k) + design.link(other) + design.noise(rng, rows.sum())

    return spoil


def shifted(k: float) -> Spoiler:
    """The response on its original scale is multiplied by k."""

    def spoil(design: Design, rng: Rng, X: Array, y: Array, rows: Array) -> None:
        y[rows] += np.log(k)

    return spoil


def clustered(distance: float) -> Spoiler:
    """A tight cluster this far out along the first covariate, with a wrong response."""

    def spoil(design: Design, rng: Rng, X: Array, y: Array, rows: Array) -> None:
        X[rows] = 0.3 * normal(rng, rows.sum(), X.shape[1])
        X[rows, 0] += distance
        y[rows] = -3 + design.noise(rng, rows.sum())

    return spoil


def ramp(q: int) -> tuple[float, ...]:
    return tuple(unit(np.arange(1, q + 1)))


_paper = Design(100, tuple(unit([1, 1])), lambda u: np.sin(2 * np.pi * u), square)
PAPER = {
    "C0": _paper,
    **{f"M{i}": replace(_paper, spoil=across(k), share=0.1) for i, k in enumerate((3, 4, 5), 1)},
    **{
        f"S{i}": replace(_paper, spoil=at_level(k), share=0.1)
        for i, k in enumerate((100, 500, 1000), 1)
    },
}

_wave = Design(1000, ramp(5), lambda u: np.sin(np.pi * u / 2) + u / 2, normal)
_dirty = replace(_wave, spoil=at_level(100), share=0.1)
WIDER = {
    "clean": _wave,
    "outliers": _dirty,
    "heavy": replace(_dirty, share=0.3),
    "leverage": replace(_wave, spoil=clustered(10), share=0.1),
    "even": replace(_dirty, beta=ramp(8), link=lambda u: 2 * np.exp(-(u**2))),
    "wiggly": replace(_dirty, link=lambda u: np.sin(3 * u)),
    "units": replace(
        _dirty, beta=tuple(np.array([0.5, -0.4, 0.6, 0.3, 0.5, -0.8]) / UNITS), covariates=mixed
    ),
    "wide": replace(
        _dirty, n=2000, beta=ramp(30), covariates=correlated, link=lambda u: 2 * np.tanh(u / 2)
    ),
    "gaussian": replace(_dirty, family="gaussian", nuisance=0.5),
}


def speed(n: int, q: int = 10) -> Design:
    """The design that timings use, with a tenth of the rows spoiled."""
    return replace(_dirty, n=n, beta=ramp(q))


# For each family, a draw from it given the link's value.
RESPONSES: dict[str, Callable[[Rng, Array], Array]] = {
    "gaussian": lambda rng, a: rng.normal(a, 0.5),
    "gamma": lambda rng, a: rng.gamma(3, np.exp(a) / 3),
    "lognormal": lambda rng, a: rng.lognormal(a, 0.6),
    "poisson": lambda rng, a: rng.poisson(np.exp(a)),
    "negbinomial": lambda rng, a: rng.poisson(rng.gamma(2, np.exp(a) / 2)),
    "binomial": lambda rng, a: 1.0 * (rng.logistic(a) > 0),
    "tweedie": lambda rng, a: rng.gamma(rng.poisson(np.exp(a / 2)), np.exp(a / 2)),
}


@dataclass(frozen=True)
class Portfolio:
    """A frame of six numbers, two of which bend, and factors whose levels are far from even."""

    levels: tuple[int, ...] = (4, 12, 50, 400)
    family: str = "gamma"
    share: float = 0.05  # of the responses are multiplied by 100; classes are left as they are

    def draw(self, n: int, seed: int) -> tuple[pd.DataFrame, Array, Array]:
        """The frame, its responses, and the link at each row. Seeds share the levels' effects."""
        rng = np.random.default_rng(seed)
        X = pd.DataFrame({f"x{j}": rng.standard_normal(n) for j in range(4)})
        index = X.to_numpy() @ ramp(4) / 2
        X["age"], X["value"] = rng.uniform(18, 90, n), rng.lognormal(9, 0.5, n)
        index += ((X["age"].to_numpy() - 55) / 35) ** 2 + 0.6 * (np.log(X["value"].to_numpy()) - 9)
        for size in self.levels:
            codes = (size * rng.random(n) ** 3).astype(int)
            X[f"factor{size}"] = pd.Categorical.from_codes(codes, [f"L{k:03}" for k in range(size)])
            index += np.random.default_rng(size).normal(0, 0.2, size)[codes]
        link = np.logaddexp(0, 2 * index) / 2 + index / 3 - 0.5
        y = RESPONSES[self.family](rng, link).astype(float)
        if self.family != "binomial":
            y[rng.random(n) < self.share] *= 100
        return X, y, link
