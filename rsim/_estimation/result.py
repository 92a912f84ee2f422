"""What the estimator hands on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsim._estimation.dispersion.model import Dispersion
from rsim._estimation.dispersion.scoring import Varying
from rsim._estimation.leverage.readmission import TrimmingRule
from rsim._estimation.objective.calibration import SPLINE_ERROR, Scale, unspent_share
from rsim._estimation.objective.choice import Choice
from rsim._estimation.objective.plain import Plain
from rsim._estimation.objective.solver import LINK, NEAR_MONOTONE, Objective, Solution, State
from rsim._estimation.objective.units import Units
from rsim._estimation.sampling.sample import Sample
from rsim._estimation.sampling.source import Mapped, Source
from rsim._estimation.settings import Settings
from rsim._native import native
from rsim._native.records import Rows
from rsim._terms.terms import Terms
from rsim._typing import Floats, Ints
from rsim.families._law import ErrorLaw
from rsim.families._mean_law import MeanLaw


@dataclass(frozen=True, eq=False)
class Estimate:
    """A finished fit by the default estimator: a `Result`, and the solutions behind it."""

    settings: Settings
    sample: Sample
    rows: Rows  # the sample's, with their final τ and their dispersions
    tau: TrimmingRule | None
    objective: Objective  # over all the rows, at the bandwidth h1
    index: Solution  # its minimum
    link: Solution  # the link along that index, at the bandwidth h2
    scale: Scale
    gamma: float
    h1: Choice
    h2: Choice
    widened: tuple[str, ...]  # the given bandwidths that are too small for the data
    rival: State | None  # another direction that fits about as well
    varying: Varying | None

    @property
    def share(self) -> float:
        """That of all the rows which the sample holds."""
        return self.sample.share

    @property
    def total(self) -> float:
        """The frequencies of all the rows, added up."""
        return self.sample.total

    @property
    def source(self) -> Source:
        source = self.objective.source
        return source.source if isinstance(source, Mapped) else source

    @property
    def dispersion(self) -> Dispersion | None:
        return None if self.varying is None else self.varying.weighting.dispersion

    def weighted(self, rows: Rows) -> Rows:
        """Any rows, with the dispersions that the fit would give them."""
        return rows if self.varying is None else self.varying.weighting(rows)

    @property
    def law(self) -> ErrorLaw | MeanLaw:
        return self.scale.law

    @property
    def n_rows(self) -> float:
        return self.objective.n_rows

    @property
    def row_weight(self) -> float:
        return self.objective.row_weight

    @property
    def residual_gamma(self) -> float:
        return self.gamma

    @property
    def narrow(self) -> dict[str, str]:
        return dict.fromkeys(self.widened, "it was widened")

    @property
    def index_and_predictor(self) -> tuple[Floats, Floats]:
        index, predictor = self.placed
        return index if self.in_units[1] > 0 else -index, predictor

    @property
    def n_coefficients(self) -> float:
        """The coefficients that are not 0, less those that the penalties spare, up to half. A
        factor whose levels are shrunk counts once, as it does in a mixed model."""
        layout, vector = self.link.state.layout, self.fit.vector[: self.units.n_features]
        shrunk = [block.term.places for block in layout.grouped if block in layout.penalties]
        n_kept = np.count_nonzero(vector) - sum(np.count_nonzero(vector[p][1:]) for p in shrunk)
        return float(np.clip(self.total_edf - self.link_edf + 1, n_kept / 2, n_kept))

    @property
    def ranges(self) -> Floats:
        return self.sample.ranges

    @cached_property
    def units(self) -> Units:
        return Units(self.link.state.layout)

    @cached_property
    def terms(self) -> Terms:
        return self.units.with_tables(self.link.state.coef, self.in_units[1])

    @cached_property
    def placed(self) -> Floats:
        """The solver's index, and ``a``, for each of `rows`."""
        return self.link.state.place(self.rows)

    @cached_property
    def _rise(self) -> float:
        """The link's mean slope over its mean absolute slope."""
        if self.settings.monotone:
            return 1.0
        return self.link.state.rise(self.placed[0], self.rows.case_weight)

    @property
    def near_monotone(self) -> bool:
        return abs(self._rise) > NEAR_MONOTONE

    @cached_property
    def in_units(self) -> tuple[Plain, float, float]:
        """The fit, and the step and origin that turn the solver's index into its own."""
        totals, sign = self.link.sums.totals, self._rise if self.near_monotone else 0.0
        ends = totals.least_index, totals.greatest_index
        if self.share == 1:  # the solver's last step came after its sums
            index = self.placed[0] if self.rows.tau is None else self.placed[0][self.rows.tau > 0]
            reach = (ends[1] - ends[0]) / 100
            index = index[(index > ends[0] - reach) & (index < ends[1] + reach)]
            ends = (float(index.min()), float(index.max())) if len(index) else ends
        return self.units.plain(self.link.state, ends, sign)

    @property
    def fit(self) -> Plain:
        return self.in_units[0]

    @property
    def tuning(self) -> float:
        return self.objective.loss.tuning

    @property
    def n_iter(self) -> int:
        return self.index.n_steps

    @property
    def converged(self) -> bool:
        return self.index.converged and self.link.converged

    @property
    def link_edf(self) -> float:
        """The link's degrees of freedom."""
        return 2 + self.link.edf.get(LINK, -1.0)

    @property
    def total_edf(self) -> float:
        """The degrees of freedom of the whole fit."""
        return self.index.total_edf + self.link_edf - 2 - self.index.edf.get(LINK, -1.0)

    @property
    def unspent(self) -> float:
        return unspent_share(self.link.kept_share * self.objective.n_rows, self.total_edf)

    @property
    def is_exact(self) -> bool:
        """A classical fit's γ takes in every row, so its scale may be far above the cut-off's."""
        return self.scale.cutoff <= SPLINE_ERROR * self.scale.spread and (
            self.settings.robust or 1 / self.gamma < 100 * self.scale.dispersion
        )

    @cached_property
    def idle(self) -> Ints:
        """The features that are constant, or combinations of earlier ones."""
        layout, idle = self.link.state.layout, []
        for term in layout.terms if layout.held else ():
            if len(term.places) and term.name not in layout.terms.left_out:
                size = term.axes[0].n_levels or 1
                levels = zip(term.places, range(size - len(term.places), size), strict=True)
                idle += [place for place, level in levels if (term.name, level) in layout.held]
        return np.array(idle, np.intp)

    @cached_property
    def spreads(self) -> Floats:
        """Each feature's standard deviation."""
        sums, layout = self.link.sums, self.link.state.layout
        squares = sums.vectors[1][len(self.link.state.values) :] / (sums.flat[0] or 1.0)
        for block in layout.grouped:
            if block.record.number < 0:
                squares[layout.spans[block]] *= np.maximum(1 - squares[layout.spans[block]], 0)
        for number in layout.terms.uncentred:
            z = layout.standardised(self.rows.x, slice(number, number + 1))
            squares[number] = native.moments(z, self.rows.case_weight)[1, 0]
        return self.units.entries(np.sqrt(squares))[: self.units.n_features]

    @property
    def evidence(self) -> float:
        """The Wald statistic for a flat link, over what fitting pure noise seldom exceeds."""
        state, totals = self.link.state, self.link.sums.totals
        if state.link is None:
            return math.inf
        if not totals.weight * totals.squared_score > 0:
            return math.inf if np.ptp(state.values) > self.scale.floor else 0.0
        design_effect = self.objective.design_effects.get(LINK, 1.0)
        return self.link.signal / design_effect / self.null_quantile

    @property
    def null_quantile(self) -> float:
        """The χ² that a fit with these degrees of freedom reaches on one sample of noise in 100.

        A direction under a straight link gains about its degrees of freedom, and more for each
        bend that the link may follow. The numbers were set by simulation; see bench/intervals.py.
        """
        layout, edf = self.index.state.layout, self.index.edf
        free = max(float(layout.in_index @ layout.is_free) - 2, 0.0)
        taken = sum(p.rank - edf[key] for key, p in layout.penalties.items() if p.in_index)
        turns, bends = max(free - taken, 0.0), max(self.link_edf - 2, 0.0)
        quantile = 6.5 + 3.3 * math.sqrt(free) + (0.9 + 0.2 * bends) * turns + 1.2 * bends
        if self.settings.select:  # each column that is kept was the best of many
            quantile += 2 * math.log(self.units.n_features) * (turns + 1)
        return quantile * (1 + 0.7 * self.total_edf / self.objective.n_rows)
