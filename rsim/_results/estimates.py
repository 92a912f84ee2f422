"""Each kind of coefficient with its uncertainty, as the summary and the plots show it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rsim._inference.intervals import wald
from rsim._typing import Floats, Mask

if TYPE_CHECKING:
    from rsim._results.model import Model


class Estimates(NamedTuple):
    """One of ``coef``, ``effects`` and ``linear_coef``, with 95% intervals."""

    of: str
    names: list[str]
    estimate: Floats
    stderr: Floats
    lower: Floats
    upper: Floats
    pvalue: Floats  # NaN where there is nothing to test
    unit: Floats  # the factor that makes each one comparable with the others

    @property
    def per_sd(self) -> Floats:
        return self.estimate * self.unit

    @property
    def idle(self) -> Mask:
        """The features that the fit left out."""
        mask: Mask = (self.estimate == 0) & (self.stderr == 0)
        return mask


def collect(model: Model) -> dict[str, Estimates]:
    """The coefficients, the effects if they mean something, and any linear part."""
    parameters, q = model._parameters, len(model.coef)
    spreads = parameters.spreads
    pvalues = np.array([_pvalue(model, j) for j in range(len(spreads))])

    def estimates(of: str, names: list[str], part: slice, unit: Floats) -> Estimates:
        lower, upper = model.conf_int(of=of).T
        values = getattr(model, of) + 0.0  # no negative zero
        return Estimates(of, names, values, model.stderr(of), lower, upper, pvalues[part], unit)

    # The link's reach is the standard deviation of the index.
    found = [
        estimates("coef", model.feature_names, slice(q), spreads[:q] / parameters.fit.link.reach)
    ]
    if parameters.near_monotone:
        effects = estimates("effects", model.feature_names, slice(q), spreads[:q])
        found.append(effects._replace(pvalue=_student_pvalues(model, effects)))
    if model.linear_names:
        found.append(estimates("linear_coef", model.linear_names, slice(q, None), spreads[q:]))
    return {each.of: each for each in found}


def _pvalue(model: Model, position: int) -> float:
    """As `Model.wald_test` of one feature, without a search for its name among all the others."""
    fit = model._parameters.fit
    if np.flatnonzero(fit.coef).tolist() == [position]:
        return math.nan
    test = wald(fit, model._uncertainty, [position])
    return test.pvalue if test.df else math.nan


def _student_pvalues(model: Model, estimates: Estimates) -> Floats:
    """The tests that agree with the intervals."""
    from scipy.special import stdtr

    stderr = np.where(estimates.stderr > 0, estimates.stderr, np.nan)
    tails: Floats = stdtr(model._uncertainty.degrees_of_freedom, -abs(estimates.estimate) / stderr)
    return 2 * tails
