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
from rsim._typing import Floats, Ints, Mask
from rsim.families._law import ErrorLaw

# The rows over which a term's effect through the link is averaged.
AVERAGED_ROWS = 300
# Ratios are held within the exponential of this, so that a logarithmic axis cannot overflow.
LARGEST_LOG_RATIO = 50.0


@dataclass(frozen=True, eq=False)
class Scene:
    """A term is drawn on the family's scale. One in the index is carried there through the link,
    and averaged over the rows; but if the link rises and falls, it is left in the index's SDs."""

    found: Findings
    fitted: FittedRows

    def is_on_scale(self, term: Component) -> bool:
        """Whether the term can be shown on the family's scale."""
        return self.found.parameters.near_monotone or not term.in_index

    def is_ratio(self, term: Component) -> bool:
        """Whether the term multiplies the mean, or the odds. A slope for each level does not."""
        return self.is_on_scale(term) and self.found.is_multiplicative and not _is_slope(term)

    def carried(self, term: Component, parts: Floats, base: float = 0.0) -> Floats:
        """The effect of changing the term's part, in every row, from `base` to each of these."""
        link, results = self.found.parameters.fit.link, self.fitted.results
        if not term.in_index:
            return parts - base
        if not self.is_on_scale(term):
            return (parts - base) / link.reach  # the index's standard deviation
        if _is_slope(term):
            return (parts - base) * self.found.tally.mean_slope
        rows = self._averaged
        rest = results.index[rows] - term.part(block_of(results.rows.take(rows)))
        index = np.append(parts, base).clip(-1e300, 1e300)[:, None] + rest
        means = native.evaluate(link, index.ravel()).reshape(index.shape).mean(axis=1)
        return np.asarray(means[:-1] - means[-1]).reshape(parts.shape)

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

    def effect(self, term: Component, *values: Floats) -> Floats:
        """The effect at these values of the term's axes."""
        return self.carried(term, term.loaded_part(term.at(*values)), self._base(term))

    def with_band(self, term: Component, values: Floats, is_gap: bool = False) -> Floats:
        """The effect along the term's one axis, and the ends of its 95% interval, as three rows."""
        uncertainty, block = self.found.uncertainty, term.at(values)
        if is_gap and (flag := self.found.flag(term.axes[0])) is not None:
            flag.of(block)[:] = 1.0
        part, variance = term.in_rows(uncertainty, block)
        parts = np.vstack([part, around(part, variance, 0.95, uncertainty).T])
        effects = self.carried(term, parts, self._base(term))
        return np.vstack([effects[0], np.sort(effects[1:], axis=0)])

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
        reach = self.found.parameters.fit.link.reach
        slope = np.ones(len(slope)) if self.is_on_scale(term) else slope * reach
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

    def _base(self, term: Component) -> float:
        """A number's part is measured from its mean, and a level's as in `Model.term_curve`."""
        is_levels = len(term.axes) == 1 and term.n_levels
        return 0.0 if is_levels else term.mean_part(self.found.uncertainty)

    @cached_property
    def _averaged(self) -> Ints:
        """Rows that are spread evenly, by weight, along the index."""
        results = self.fitted.results
        order = results.index.argsort()
        reached = results.rows.case_weight[order].cumsum()
        marks = (np.arange(AVERAGED_ROWS) + 0.5) / AVERAGED_ROWS
        return np.asarray(order[reached.searchsorted(marks * reached[-1])])

    @cached_property
    def _working(self) -> tuple[Floats, Floats, Floats]:
        """Each row's score and Fisher information, which are 0 for an outlier; and its η′."""
        results, parameters = self.fitted.results.judged, self.found.parameters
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


def _is_slope(term: Component) -> bool:
    return term.is_interaction and len(term.axes) == 1
