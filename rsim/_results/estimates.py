"""Each kind of coefficient with its uncertainty, as the summary and the plots show it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from rsim._inference.intervals import pvalues_of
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

    def estimates(of: str, names: list[str], unit: Floats) -> Estimates:
        lower, upper = model.conf_int(of=of).T
        values = getattr(model, of) + 0.0  # no negative zero
        stderr = model.stderr(of)
        pvalues = pvalues_of(of, values, stderr**2, model._uncertainty)
        return Estimates(of, names, values, stderr, lower, upper, pvalues, unit)

    # The link's reach is the standard deviation of the index.
    found = [estimates("coef", model.feature_names, spreads[:q] / parameters.fit.link.reach)]
    if parameters.near_monotone:
        found.append(estimates("effects", model.feature_names, spreads[:q]))
    if model.linear_names:
        found.append(estimates("linear_coef", model.linear_names, spreads[q:]))
    return {each.of: each for each in found}
