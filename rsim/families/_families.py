"""The families: which error law, on which scale, and what its nuisance parameter is called."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from rsim._data.response import Support
from rsim._data.scalars import number
from rsim._native.records import LOG_GAMMA, NORMAL, DevianceTable
from rsim._typing import Floats
from rsim.families._count_laws import BinomialLaw, NegativeBinomialLaw, PoissonLaw
from rsim.families._law import ErrorLaw, tabulated_law
from rsim.families._tabulate import tabulate
from rsim.families._tweedie_law import TweedieLaw

# That of the largest float.
LARGEST_LOG = 709.78
# What stands for a response of 0 or less under a logarithm.
NEAR_ZERO_RESPONSE = 1e-30


class Family:
    """The law of a sound response. Only the subclasses here are supported."""

    name: ClassVar[str]
    _nuisance: ClassVar[str] = "shape"
    _logged: ClassVar[bool] = False
    _support: ClassVar[Support] = "real"
    _law: Any
    mode = 0.0

    def __init__(self, shape: float | None = None) -> None:
        self.shape = None if shape is None else number(shape, "shape")

    @property
    def _known_gamma(self) -> float | None:
        return self.shape

    def _target(self, y: Floats, offset: Floats | None) -> Floats:
        """A new array of ``link + error``, with the error measured from its mode.

        A response below the support, which only ``family="auto"`` lets through, goes to its edge.
        """
        if self._logged:
            target: Floats = np.log(np.where(y <= 0, NEAR_ZERO_RESPONSE, y))
        else:
            target = y - self.mode if self._support == "real" else np.maximum(y, 0)
        if offset is not None:
            target -= offset
        return target

    def _observed(self, target: Floats) -> Floats:
        """The responses behind a `_target` that had no offset."""
        return np.exp(np.minimum(target, LARGEST_LOG)) if self._logged else target + self.mode

    def _respond(self, link: Floats) -> Floats:
        """From the link's scale to the response's, in place."""
        return np.exp(link, out=link) if self._logged else link

    def _mean_slope(self, mean: Floats) -> Floats:
        """The derivative of `_respond`, where it gives this mean."""
        if self._support == "real":
            return np.ones(len(mean))
        return mean * (1 - mean) if self._support == "binary" else mean

    def __repr__(self) -> str:
        known = getattr(self, self._nuisance, None)
        return f"{type(self).__name__}({'' if known is None else f'{self._nuisance}={known!r}'})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))


class LogGamma(Family):
    """A response that is the logarithm of a Gamma variable: ``t(s) = s - exp(s)``.

    Predictions are the link η itself.

    Parameters
    ----------
    shape : float, optional
        The Gamma shape, if it is known. By default it is estimated.
    """

    name = "loggamma"
    _law = ErrorLaw(LOG_GAMMA)


class Gamma(Family):
    """A positive response with a Gamma law whose mean is ``exp(η)``, which is what is predicted.

    Parameters
    ----------
    shape : float, optional
        The shape, ``1 / (coefficient of variation)²``, if it is known. By default it is estimated.
    """

    name = "gamma"
    _logged, _support = True, "positive"
    _law = LogGamma._law


class Gaussian(Family):
    """Symmetric errors, calibrated at the normal law: ``t(s) = -s²/2``.

    Parameters
    ----------
    scale : float, optional
        The errors' standard deviation, if it is known. By default it is estimated.
    """

    name = "gaussian"
    _nuisance = "scale"
    _law = ErrorLaw(NORMAL)

    def __init__(self, scale: float | None = None) -> None:
        self.scale = None if scale is None else number(scale, "scale")

    @property
    def _known_gamma(self) -> float | None:
        return None if self.scale is None else self.scale**-2


class LogNormal(Gaussian):
    """A positive response whose logarithm has symmetric errors. It suits amounts with long tails.

    The prediction is the mean: ``exp(η)`` times the mean of ``exp(residual)`` over the rows that
    are not outliers.

    Parameters
    ----------
    scale : float, optional
        The standard deviation of the logarithm, if it is known. By default it is estimated.
    """

    name = "lognormal"
    _logged, _support = True, "positive"


class _MeanFamily(Family):
    """A response whose law is set by its mean."""

    _nuisance = ""

    def __init__(self) -> None:
        pass

    @property
    def _known_gamma(self) -> float | None:
        return None

    def _respond(self, link: Floats) -> Floats:
        mean: Floats = self._law.mean(link)
        return mean


class Poisson(_MeanFamily):
    """Counts whose variance is their mean, ``exp(η)``."""

    name = "poisson"
    _support, _law = "count", PoissonLaw()


class NegativeBinomial(_MeanFamily):
    """Counts with the mean ``μ = exp(η)`` and the variance ``μ + μ²/shape``.

    Parameters
    ----------
    shape : float, optional
        If it is known. By default it is estimated.
    """

    name = "negbinomial"
    _nuisance, _support = "shape", "count"

    def __init__(self, shape: float | None = None) -> None:
        self.shape = None if shape is None else number(shape, "shape")
        self._law = NegativeBinomialLaw(self.shape)


class Binomial(_MeanFamily):
    """Two classes, or shares with their trials in `var_weight`. η is the log of the odds."""

    name = "binomial"
    _support, _law = "binary", BinomialLaw()


class Tweedie(_MeanFamily):
    """Amounts with exact zeros, whose mean is ``μ = exp(η)`` and variance ``dispersion·μ^power``.

    Parameters
    ----------
    power : float between 1 and 2, optional
        If it is known. By default it is estimated.
    """

    name = "tweedie"
    _nuisance, _support = "power", "nonnegative"

    def __init__(self, power: float | None = None) -> None:
        self.power = None if power is None else number(power, "power", 1, 2)
        self._law = TweedieLaw(self.power)


class Custom(Family):
    """Errors with density proportional to ``exp(shape·t(s))``, for any unimodal `t`.

    `t` is called only here, to fill a table. Fits, pickles and saved models use the table.

    Parameters
    ----------
    t : callable
        Takes an array, or one number. It must fall on both sides of `mode`.
    mode : float, default 0.0
        Where `t` is greatest.
    shape : float, optional
        γ, if it is known. By default it is estimated.

    Raises
    ------
    ValueError
        If `t` is not unimodal, or ``exp(shape·t)`` is not integrable.

    Examples
    --------
    >>> logistic = Custom(lambda s: -2 * np.logaddexp(s / 2, -s / 2))
    """

    name = "custom"

    def __init__(
        self, t: Callable[[Any], Any], mode: float = 0.0, shape: float | None = None
    ) -> None:
        if not callable(t):
            raise TypeError(f"t is {t!r}. Give a function, such as lambda s: s - np.exp(s).")
        super().__init__(shape)
        self.mode = number(mode, "mode", -math.inf)
        self._law = tabulated_law(tabulate(t, self.mode, self.shape))

    @classmethod
    def _from_table(cls, table: DevianceTable, mode: float, shape: float | None) -> Custom:
        family = cls.__new__(cls)
        family.shape, family.mode, family._law = shape, mode, tabulated_law(table)
        return family

    def __repr__(self) -> str:
        return f"Custom(<table>, mode={self.mode!r}, shape={self.shape!r})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Custom) or repr(other) != repr(self):
            return False
        tables: list[Any] = [self._law.table, other._law.table]
        return all(map(np.array_equal, *tables))

    __hash__ = Family.__hash__


BY_NAME: dict[str, Callable[..., Family]] = {
    family.name: family
    for family in (
        Gaussian,
        Gamma,
        LogGamma,
        LogNormal,
        Poisson,
        NegativeBinomial,
        Binomial,
        Tweedie,
    )
}


def as_family(family: Any) -> Family:
    """The family that a name or an object stands for."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family in BY_NAME:
        return BY_NAME[family]()
    raise (ValueError if isinstance(family, str) else TypeError)(
        f"family is {family!r}. Choose from {', '.join(map(repr, BY_NAME))}, or pass an instance "
        "from rsim.families, such as Gamma(shape=3)."
    )
