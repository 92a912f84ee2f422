"""Calibration of the error laws ``Q(γ)·exp(-γ·d(r))``, by quadrature."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from rsim._native import loss_terms, native
from rsim._native.records import TABULATED, DevianceTable, Loss
from rsim._typing import Floats

# The nodes are r = FINEST·sinh(t) for evenly spaced t. They resolve the density at any γ in RANGE,
# and the trapezoidal rule on them is good to about 1e-6 despite the kink in Tukey's ρ.
FINEST, WIDEST, STEP = 1e-5, 1e5, 0.02
# Beyond this range of γ the law keeps its form, and only its scale changes.
RANGE = (1e-3, 1e7)
# Where γ·d is larger than this, the density is lost in rounding.
NEGLIGIBLE = 40.0


class ErrorLaw:
    """The errors of one family, measured from their mode, at any value of γ."""

    def __init__(self, code: int, table: DevianceTable | None = None) -> None:
        self.code = code
        self.table = table

    def __reduce__(self) -> tuple[object, ...]:
        """Without its cached quadrature, which would go to the workers with every task."""
        return ErrorLaw, (self.code, self.table)

    def loss(self, tuning: float = math.inf, gamma: float | None = None) -> Loss:
        """The loss with this tuning constant. γ affects only the solvers' step lengths."""
        curvature = 1.0  # exactly so, for the built-in laws
        if self.table is not None:
            gamma = min(max(gamma or 1.0, RANGE[0]), RANGE[1])
            _, _, d1, mass = self._density(gamma)
            curvature = gamma * float(mass @ d1**2)
        return Loss(self.code, tuning, curvature, self.table)

    def deviance(self, residuals: Floats, precision: Floats | None = None) -> Floats:
        """``d(r)``, times each row's precision."""
        deviance: Floats = native.terms(
            Loss(self.code, math.inf, 1.0, self.table), residuals, precision
        )[0]
        return deviance

    def s_scale(self, gamma: float) -> float:
        """``S*(γ)``: the population M-scale of ``√d``, with ``b = 1/2``."""
        gamma, stretch = _within_range(gamma)
        _, d, _, mass = self._density(gamma)
        return stretch * native.m_scale(d, mass, 0.5)

    def gamma_from_s_scale(self, scale: float) -> float:
        """The inverse of `s_scale`."""
        return _solve(lambda gamma: (scale / self.s_scale(gamma)) ** 2, 1.2 / scale**2)

    def gamma_from_inliers(self, mean: float, cutoff: float, precisions: list[float]) -> float:
        """The γ at which ``d`` has this mean under Tukey's weights at ``c = cutoff``, averaged over
        rows of these precisions."""
        guess = 0.42 / mean
        kinds = [self._inlier_nodes(guess, cutoff, v) for v in precisions]

        def expected(gamma: float) -> float:
            sums = [(weights @ np.exp(-gamma * d)).tolist() for d, weights in kinds]
            return float(sum(first / mass for mass, first in sums)) / len(sums)

        return _solve(lambda gamma: mean / expected(gamma), guess)

    def _inlier_nodes(self, gamma: float, cutoff: float, precision: float) -> tuple[Floats, Floats]:
        """For a γ near this one: a row's deviances, and their weights alone and times them."""
        (d, spacing), stretch = self._by_deviance, _within_range(gamma * precision)[1]
        unit = precision * stretch**2
        d = unit * d[: d.searchsorted(min(cutoff**2, 4 * NEGLIGIBLE / gamma) / unit)]
        weight = spacing[: len(d)] * tukey_weights(d, cutoff)
        return d, np.array([weight, weight * d])

    def efficiency(self, gamma: float, tuning: float) -> float:
        """The asymptotic efficiency of Tukey's loss, relative to the classical fit."""
        gamma, stretch = _within_range(gamma)
        _, d, d1, mass = self._density(gamma)
        weight, information = tukey_weights(d, tuning / stretch), mass * d1**2
        # Integration by parts turns E[χ] into γ·E[ψ·d'], so d'' is not needed.
        spread = float(information @ weight**2 * information.sum())
        return float(information @ weight) ** 2 / spread if spread > 0 else 0.0

    def tuning(self, gamma: float, efficiency: float) -> float:
        """The ``c`` that has this efficiency."""

        def odds_ratio(tuning: float) -> float:
            found = min(max(self.efficiency(gamma, tuning), 1e-15), 1 - 1e-15)
            return float((found / (1 - found) * (1 - efficiency) / efficiency) ** 0.25)

        return _solve(odds_ratio, 2.2 * self.s_scale(gamma))

    def deviances(self, gammas: Floats) -> tuple[Floats, Floats]:
        """A quadrature rule for each γ: the nodes' probabilities, and their values of ``γ·d``."""
        _, d, _, spacing = self._nodes
        products = np.multiply.outer(gammas.clip(*RANGE), np.minimum(d[::2], 1e200))
        scaled = np.minimum(products, 10 * NEGLIGIBLE)
        mass = np.exp(-scaled) * spacing[::2]
        return mass / mass.sum(axis=1, keepdims=True), scaled

    def quantile(self, gamma: float, p: Floats) -> Floats:
        """The quantile function, accurate in both tails."""
        gamma, stretch = _within_range(gamma)
        r, _, _, mass = self._density(gamma)
        r, mass = r[mass > 0], mass[mass > 0]
        below, above = np.cumsum(mass)[:-1], np.cumsum(mass[::-1])[-2::-1]
        # The midpoint rule's leading error, which matters where the density falls steeply.
        error = np.clip(np.diff(mass) / 24, -below / 2, above / 2)
        below, above = below + error, above - error
        edges = stretch * (r[:-1] + r[1:]) / 2
        return np.interp(np.log(p / (1 - p)), np.log(below / above), edges)

    @cached_property
    def _nodes(self) -> tuple[Floats, Floats, Floats, Floats]:
        half = round(math.asinh(WIDEST / FINEST) / STEP)
        t = STEP * np.arange(-half, half + 1)
        r = FINEST * np.sinh(t) * (self.table.width if self.table else 1.0)
        terms = loss_terms(Loss(self.code, math.inf, 1.0, self.table), r)
        return r, terms.deviance, terms.score, np.cosh(t)

    @cached_property
    def _by_deviance(self) -> tuple[Floats, Floats]:
        """The nodes' deviances in rising order, and their spacings."""
        _, d, _, spacing = self._nodes
        order = d.argsort()
        return d[order], spacing[order]

    def _density(self, gamma: float) -> tuple[Floats, Floats, Floats, Floats]:
        """Nodes, with the deviance, its derivative and the probability at each."""
        r, d, d1, spacing = self._nodes
        near = d < NEGLIGIBLE / gamma
        span = slice(max(int(near.argmax()) - 1, 0), len(d) + 1 - int(near[::-1].argmax()))
        mass = np.exp(-gamma * d[span]) * spacing[span] * near[span]
        return r[span], d[span], d1[span], mass / mass.sum()


def tabulated_law(table: DevianceTable) -> ErrorLaw:
    """The law whose deviance is this table."""
    return ErrorLaw(TABULATED, table)


def tukey_weights(deviance: Floats, tuning: float, plateau: float = 0.0) -> Floats:
    """Each row's share of its classical weight: ``(1 - d/c²)²`` up to ``d = c²``, and 0 beyond.

    With a `plateau`, it is 1 up to that share of ``c²``, and falls in the same way from there.
    """
    c2 = tuning * tuning
    return np.minimum((1 - np.minimum(deviance, min(c2, 1e308)) / c2) / (1 - plateau), 1) ** 2


def _within_range(gamma: float) -> tuple[float, float]:
    """The nearest γ that the nodes resolve, and the factor on its ``√d``."""
    inside = min(max(gamma, RANGE[0]), RANGE[1])
    return inside, math.sqrt(inside / gamma)


def _solve(ratio: Callable[[float], float], guess: float) -> float:
    """The x at which `ratio`, which is roughly proportional to x, is 1.

    This is the secant method on logarithms. It takes three or four evaluations, and spares a fit
    the half second that importing SciPy's root finders costs.
    """
    x, slope, step = math.log(guess), 1.0, 1.0
    miss = math.log(ratio(guess))
    for _ in range(40):
        last, step = step, min(max(-miss / slope, -2.0), 2.0)
        x += step
        if abs(step) < 1e-7 or abs(step * last) < 1e-8:  # the second is about the error left
            break
        before, miss = miss, math.log(ratio(math.exp(x)))
        slope = max((miss - before) / step, 0.05)
    return math.exp(x)
