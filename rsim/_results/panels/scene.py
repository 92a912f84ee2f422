"""What the panels of the terms share: their vertical scale, and the rows behind them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsim._data.columns import Array
from rsim._inference.components import Component
from rsim._inference.intervals import around
from rsim._inference.rows import block_of
from rsim._native import native
from rsim._results.findings import Findings, FittedRows
from rsim._terms.term import Axis
from rsim._typing import Floats, Mask
from rsim.families._law import ErrorLaw

# Ratios are held within the exponential of this, so that a logarithmic axis cannot overflow.
LARGEST_LOG_RATIO = 50.0


@dataclass(frozen=True, eq=False)
class Scene:
    """A term is drawn on the family's scale. One in the index is multiplied by the link's mean
    slope; or if the link rises and falls, is measured in standard deviations of the index."""

    found: Findings
    fitted: FittedRows

    def is_on_scale(self, term: Component) -> bool:
        """Whether the term can be shown on the family's scale."""
        return self.found.parameters.near_monotone or not term.in_index

    def is_ratio(self, term: Component) -> bool:
        """Whether the term multiplies the mean, or the odds. A slope for each level does not."""
        is_slope = term.is_interaction and len(term.axes) == 1
        return self.is_on_scale(term) and self.found.is_multiplicative and not is_slope

    def unit(self, term: Component) -> float:
        """The factor from the term's part to its effect."""
        if not self.is_on_scale(term):
            return 1 / self.found.parameters.fit.link.reach  # the index's standard deviation
        return self.found.tally.mean_slope if term.in_index else 1.0

    def label(self, term: Component) -> str:
        """The name of the scale."""
        if not self.is_on_scale(term):
            return "SDs of the index"
        if self.is_ratio(term):
            return (
                "× odds" if self.found.link_function == "logit" else f"× {self.found.response(22)}"
            )
        return f"+ {self.found.modelled(22)}"

    def height(self, term: Component, effect: Floats) -> Floats:
        """An effect as it is drawn."""
        if not self.is_ratio(term):
            return effect
        return np.exp(np.clip(effect, -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO))

    def effect(
        self, term: Component, *values: Floats, is_gap: bool = False
    ) -> tuple[Floats, Floats]:
        """The effect at these values of the term's axes, and the ends of its 95% interval.

        A number's is measured from its mean, and a level's as in `Model.term_curve`.
        """
        uncertainty, unit, block = self.found.uncertainty, self.unit(term), term.at(*values)
        if is_gap and (flag := self.found.flag(term.axes[0])) is not None:
            flag.of(block)[:] = 1.0
        part, variance = term.in_rows(uncertainty, block)
        if len(term.axes) > 1 or not term.n_levels:
            part = part - term.mean_part(uncertainty)
        return unit * part, around(unit * part, unit**2 * variance, 0.95, uncertainty)

    def column(self, axis: Axis) -> Array:
        """The values or codes of an encoded column in the fitted rows."""
        return axis.of(block_of(self.fitted.results.rows))

    def known(self, axis: Axis) -> Mask:
        """The rows that were not trimmed, and have a value in this column."""
        return (self.fitted.results.rows.case_weight > 0) & ~self.empty(axis)

    def empty(self, axis: Axis) -> Mask:
        """The rows in which this number's cell was empty."""
        flag = self.found.flag(axis)
        return np.zeros(len(self.exposure), bool) if flag is None else self.column(flag) > 0

    @cached_property
    def exposure(self) -> Floats:
        """Each row's weight, times the exposure that its offset stands for."""
        results = self.fitted.results
        if self.found.link_function != "log":
            return results.volume
        return results.volume * np.exp(results.offset - np.max(results.offset))

    def residuals(
        self, term: Component, rows: Mask, groups: Array, n_groups: int
    ) -> tuple[Floats, Floats]:
        """For each group of these rows, its score in the term's effect, and its information."""
        score, information, slope = (each[rows] for each in self._working)
        slope = slope / (self.unit(term) or 1.0) if term.in_index else np.ones(len(slope))
        return (
            np.bincount(groups, score * slope, n_groups).astype(float),
            np.bincount(groups, information * slope**2, n_groups).astype(float),
        )

    def misfit(self, term: Component, score: Floats, information: Floats) -> Floats:
        """How far each group's responses lie from the fit, beyond how far they all do.

        Under a logarithmic link this is the log of observed over fitted. NaN for an empty group.
        """
        with np.errstate(all="ignore"):
            steps = np.append(score / information, score.sum() / information.sum())
            if self.is_ratio(term) and self.found.link_function == "log":
                is_log = self.found.parameters.family.name == "lognormal"
                steps = steps if is_log else np.log(np.maximum(1 + steps, 1e-9))
        return np.asarray(steps[:-1] - steps[-1])

    @cached_property
    def _working(self) -> tuple[Floats, Floats, Floats]:
        """Each row's score and Fisher information, which are 0 for an outlier; and its η′."""
        results, parameters = self.fitted.results, self.found.parameters
        law, rows, gamma = parameters.law, results.rows, parameters.gamma
        information = (
            results.precision * law.loss(gamma=gamma).curvature
            if isinstance(law, ErrorLaw)
            else law.information(results.a, rows.precision)
        )
        score, information = (
            gamma * rows.case_weight * np.where(results.sound, each, 0.0)
            for each in (results.score_at(results.a), information)
        )
        return score, information, native.evaluate(parameters.fit.link, results.index, True)
