"""The records from which the summary, the plots and the page are made."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rsim._data.conversion import Conversion
from rsim._data.wording import EMPTY
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference import intervals
from rsim._inference.components import Component
from rsim._inference.parameters import Parameters
from rsim._inference.relativities import Relativities, is_multiplicative
from rsim._inference.rows import RowResults
from rsim._inference.tally import Tally
from rsim._inference.validation import Scored
from rsim._native.records import Rows
from rsim._results.text import plain, shorten
from rsim._terms.term import Axis
from rsim._typing import Floats, Ints, Mask
from rsim.families import Binomial
from rsim.families._law import ErrorLaw

# A factor with more levels than this is shown as a whole, and not level by level.
MOST_LEVELS = 12
# Beyond this normal score a probability runs out of digits, and the deviance residual serves.
FARTHEST_SCORE = 6.0


class Estimates(NamedTuple):
    """One of ``coef``, ``effects`` and ``linear_coef``, with 95% intervals."""

    names: list[str]
    places: Ints  # among the model's coefficients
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


@dataclass(frozen=True, eq=False)
class Findings:
    """What a model says without its rows."""

    parameters: Parameters
    uncertainty: Uncertainty
    tally: Tally
    relativities: dict[Component, Relativities]  # empty for a model saved in version 1
    importances: dict[str, float]  # by component, largest first

    @cached_property
    def estimates(self) -> dict[str, Estimates]:
        """The coefficients and effects that the model has, and that mean something."""
        parameters, fit, found = self.parameters, self.parameters.fit, {}
        if self.has_index:  # the link's reach is the standard deviation of the index
            found["coef"] = self._estimates("coef", fit.coef, 1 / fit.link.reach)
        if self.has_index and parameters.near_monotone:
            found["effects"] = self._estimates("effects", self.tally.mean_slope * fit.coef)
        if len(fit.linear_coef):
            found["linear_coef"] = self._estimates("linear_coef", fit.linear_coef)
        return found

    @cached_property
    def ranked(self) -> list[Component]:
        """The columns and pairs that play a part, the most important first."""
        components = self.parameters.components
        owners = {term.owner for term in components if term.is_kept}
        kept = (term for term in components if term.name in owners)
        return sorted(kept, key=lambda term: -self.importances[term.name])

    def with_gaps(self, term: Component) -> list[Component]:
        """A column's component, and that of its empty cells if it holds their effect."""
        return [each for each in self.parameters.components if each.owner == term.name]

    def pvalue(self, term: Component) -> float:
        """The P value that a column plays no part, even by being empty."""
        terms = tuple(one for each in self.with_gaps(term) for one in each.terms)
        return replace(term, terms=terms).pvalue(self.uncertainty)

    @property
    def link_test(self) -> intervals.WaldTest | None:
        if not self.has_index or not self.uncertainty.n_bends:
            return None
        return intervals.link_test(self.parameters.fit, self.uncertainty)

    @property
    def has_index(self) -> bool:
        return len(self.parameters.fit.coef) > 0

    @property
    def has_errors(self) -> bool:
        """Whether the response is the fit plus an error on some scale, which a count is not."""
        return isinstance(self.parameters.law, ErrorLaw)

    @property
    def has_exposure(self) -> bool:
        """Whether there is an offset that is the logarithm of an exposure."""
        return self.parameters.has_offset and self.link_function == "log"

    @property
    def is_multiplicative(self) -> bool:
        return is_multiplicative(self.parameters.family)

    @property
    def link_function(self) -> str:
        """The scale on which the terms add up, as a GLM would name it."""
        if isinstance(self.parameters.family, Binomial):
            return "logit"
        return "log" if self.is_multiplicative else "identity"

    def response(self, columns: int = 1000) -> str:
        """The response's name, within this width."""
        return shorten(plain(self.parameters.response_name), columns)

    def modelled(self, columns: int = 1000) -> str:
        """The quantity that the terms add up to."""
        name, classes = self.response(columns), self.parameters.classes
        if self.link_function == "logit":
            event = f" = {shorten(plain(classes[1]), columns)}" if classes else ""
            return f"log-odds({name}{event})"
        if self.link_function == "log":
            return f"log({name})" if self.has_errors else f"log(mean {name})"
        return name

    def conversion(self, axis: Axis) -> Conversion:
        """How a number's column was read. A factor has the plain conversion."""
        encoding = self.parameters.encoding
        if axis.n_levels:
            return Conversion()
        return encoding.conversion(encoding.number_columns[axis.column])

    def flag(self, axis: Axis) -> Axis | None:
        """The encoded column that marks a number's empty cells, if it had any."""
        flag = self.conversion(axis).flag
        return None if flag is None else Axis(self.parameters.encoding.number_columns.index(flag))

    def is_date(self, axis: Axis) -> bool:
        clock = self.conversion(axis).clock
        return clock is not None and not clock.is_duration

    def bulk(self, term: Component) -> Ints:
        """The positions in a term's relativities of every level, or of a number's middle 98%."""
        margin = self.relativities[term].margin
        rows = margin.rows[~np.isnan(margin.values)]
        shares = np.cumsum(rows) / rows.sum()
        if term.n_levels or len(rows) <= MOST_LEVELS:
            return np.arange(len(rows))
        return np.arange(shares.searchsorted(0.01), min(shares.searchsorted(0.99) + 1, len(rows)))

    def value_name(self, term: Component, value: float) -> str:
        """A name for a term at one code or value, such as ``area[B]`` or ``age = 30``."""
        if term.n_levels:
            return plain(f"{term.name}[{term.levels()[int(value)]}]")
        if np.isnan(value):
            return plain(f"{term.origin.name} = {EMPTY}")
        (value,) = term.origin.in_column(np.array([value])).tolist()
        shown = f"{value:.12g}"
        if self.is_date(term.axes[0]):
            shown = str(np.datetime64(round(1440 * value), "m")).removesuffix("T00:00")
        return plain(f"{term.origin.name} = {shown}")

    def _estimates(self, of: str, values: Floats, unit: float = 1.0) -> Estimates:
        parameters, uncertainty = self.parameters, self.uncertainty
        encoding = parameters.encoding
        is_beside = of == "linear_coef"
        places = np.arange(len(values)) + is_beside * len(parameters.fit.coef)
        variance = intervals.covariance_of(of, parameters.fit, uncertainty, self.tally).diagonal()
        lower, upper = intervals.interval_of(of, values, variance, 0.95, uncertainty).T
        return Estimates(
            list(encoding.linear_names if is_beside else encoding.feature_names),
            places,
            values + 0.0,  # no negative zero
            np.sqrt(np.maximum(variance, 0)),
            lower,
            upper,
            intervals.pvalues_of(of, values, variance, uncertainty),
            parameters.spreads[places] * unit,
        )


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The rows of a fit, without those that are incomplete or of weight 0."""

    results: RowResults
    kept: Mask | None  # which of the input's rows they are
    row_labels: Any
    is_trimmed: bool  # by robust distances, which are then what `distances` gives
    distances: Callable[[], Floats]  # from the centre of the features
    influence: Callable[[Rows], Floats]  # on `coef`

    @cached_property
    def standard_residuals(self) -> Floats:
        """The deviance residuals, over the square root of the dispersion."""
        with np.errstate(over="ignore"):
            residuals: Floats = self.results.residuals * self.results.parameters.gamma**0.5
        return residuals

    @cached_property
    def scores(self) -> Floats:
        """Residuals that are about standard normal. Deviance residuals of counts are not, so for
        those these are Dunn and Smyth's randomised quantile residuals."""
        from scipy.special import ndtri

        law, judged = self.results.parameters.law, self.results.judged
        if isinstance(law, ErrorLaw):
            return self.standard_residuals
        below, up_to = law.tails(judged.rows.y, judged.a, judged.rows.precision)
        scores = ndtri(below + np.random.default_rng(0).random(len(below)) * (up_to - below))
        deviances = self.standard_residuals
        far = np.copysign(np.maximum(abs(deviances), FARTHEST_SCORE), deviances)
        return np.where(abs(scores) < FARTHEST_SCORE, scores, far)

    @cached_property
    def scored(self) -> Scored:
        """The rows with their predictions, for the totals of groups."""
        results, rows = self.results, self.results.rows
        with np.errstate(over="ignore"):
            y, predicted = results.observed, results.fitted
        vectors = rows.counts, rows.precision, rows.offset
        return Scored.of(results.parameters, y, results.a, predicted, *vectors)

    def worst(self, flags: Mask, limit: int) -> Ints:
        """The positions of the flagged rows with the largest residuals."""
        rows, results = np.flatnonzero(flags), self.results
        # A deviance can overflow, and then the error itself settles the order.
        order = np.lexsort((-abs(results.errors[rows]), -results.deviance[rows]))
        return rows[order[:limit]]

    def labels(self, rows: Ints) -> list[str]:
        """These rows' labels in the input, or else their positions there."""
        positions = rows if self.kept is None else np.flatnonzero(self.kept)[rows]
        names = positions if self.row_labels is None else self.row_labels[positions]
        return [plain(name) for name in names.tolist()]


def is_large(term: Component) -> bool:
    """Whether a term has too many levels to list."""
    return term.n_levels > MOST_LEVELS
