"""What defines a fitted model, apart from its uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rsim._data.design import Encoding
from rsim._data.response import Classes
from rsim._estimation.dispersion.model import Dispersion
from rsim._estimation.objective.choice import Choice
from rsim._estimation.objective.plain import Plain
from rsim._estimation.settings import Settings
from rsim._inference.components import Component, components_of
from rsim._inference.loading import NO_LOADING, Loading
from rsim._inference.protocols import Result
from rsim._terms.sparse import HORIZON
from rsim._terms.terms import Sum, Terms
from rsim._typing import Floats
from rsim.families import Family
from rsim.families._law import ErrorLaw
from rsim.families._mean_law import MeanLaw


@dataclass(frozen=True, eq=False)
class Parameters:
    """The estimates, and how they were reached."""

    settings: Settings
    encoding: Encoding
    response_name: str
    has_offset: bool
    fit: Plain
    near_monotone: bool
    spreads: Floats  # the standard deviation of each feature, then of each linear one
    gamma: float
    tuning: float
    h1: Choice
    h2: Choice
    converged: bool
    n_iter: int
    warnings: tuple[str, ...]  # the warnings that the fit gave
    terms: Terms
    law: ErrorLaw | MeanLaw  # the family's, with what was estimated of it
    classes: Classes | None = None  # the labels that a binary response's 0 and 1 stand for
    loading: Loading = NO_LOADING
    dispersion: Dispersion | None = None  # None if all the rows have the same
    total_ratio: float | None = None  # fitted over observed, in money, if no response is negative
    ranges: Floats | None = None  # the least and the greatest value of each column of numbers

    @property
    def family(self) -> Family:
        return self.settings.family

    @property
    def nuisances(self) -> dict[str, float]:
        """The family's own parameters by name, as given or estimated."""
        name = self.family._nuisance
        if isinstance(self.law, MeanLaw):
            dispersion = {"dispersion": 1 / self.gamma} if name == "power" else {}
            return {name: self.law.parameter, **dispersion} if name else {}
        estimate = self.gamma if name == "shape" else self.gamma**-0.5
        return {name: getattr(self.family, name) or estimate}

    @cached_property
    def components(self) -> tuple[Component, ...]:
        """The fitted terms, as one for each column or pair."""
        return components_of(self.terms, self.fit, self.encoding, self.loading)

    @property
    def is_straight(self) -> bool:
        """Whether the terms simply add up on the family's scale: the link is a line, or idle."""
        slopes = self.fit.link.slopes
        has_index = any(each.in_index and each.is_kept for each in self.components)
        return not has_index or bool(np.ptp(slopes) <= 1e-9 * abs(slopes).max())

    @property
    def tabulated(self) -> list[Component]:
        """The components that have one axis, and so a margin and relativities."""
        return [component for component in self.components if len(component.axes) == 1]

    @cached_property
    def limits(self) -> Floats | None:
        """For each column of numbers, the values below and above which a new one is far outside
        the fitted rows. A skewed column's standard deviation says little of its tail, so the
        margin is at least half the range. A column that plays no part has no limits."""
        if self.ranges is None or not self.ranges.size:
            return None
        slopes = [term.places[0] for term in self.terms.numbers]
        margin = np.maximum(HORIZON * self.spreads[slopes], self.ranges[1] / 2 - self.ranges[0] / 2)
        margin[self.fit.vector[slopes] == 0] = np.inf
        with np.errstate(over="ignore"):
            return np.asarray(self.ranges + np.outer([-1, 1], margin))

    @cached_property
    def index(self) -> Sum:
        """The function from a block of rows to their index."""
        return self.terms.summing(self.fit.vector, True)

    @cached_property
    def beside(self) -> Sum | None:
        """The function from a block of rows to the sum of the terms beside the link, if any."""
        has_any = not all(term.in_index for term in self.terms)
        return self.terms.summing(self.fit.vector, False) if has_any else None


def describe(estimate: Result, encoding: Encoding, **about: Any) -> Parameters:
    """The parameters of an estimate. `about` has the fields that only the caller knows."""
    return Parameters(
        settings=estimate.settings,
        encoding=encoding,
        fit=estimate.fit,
        near_monotone=estimate.near_monotone,
        spreads=estimate.spreads,
        dispersion=estimate.dispersion,
        gamma=estimate.gamma,
        tuning=estimate.tuning,
        h1=estimate.h1,
        h2=estimate.h2,
        converged=estimate.converged,
        n_iter=estimate.n_iter,
        terms=estimate.terms,
        law=estimate.law,
        ranges=estimate.ranges,
        **about,
    )
