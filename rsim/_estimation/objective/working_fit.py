"""The working fit: a fit to the working sample, and the moves by which the steps improve it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsim._estimation.objective.calibration import (
    CUTOFF_SIGMAS,
    SPLINE_ERROR,
    ResidualScale,
    Scale,
    unspent_share,
)
from rsim._estimation.objective.layout import Layout
from rsim._estimation.objective.link import FIRST_BANDWIDTH, MOST_CELLS, Link, usual_cells
from rsim._estimation.objective.solver import (
    LINK,
    Objective,
    Solution,
    State,
    cross_products,
    index_moments,
)
from rsim._estimation.sampling.sample import stride
from rsim._estimation.sampling.source import source_of
from rsim._native import native
from rsim._native.records import Control, Loss, LossTerms, Rows
from rsim._typing import Floats

# In standard errors, with the most steps allowed. The steps that follow will go further.
ROUGH = Control(0.3, 6, 3)
# A link that uses this share of its coefficients needs more, while each still has this many rows.
TOO_FEW_KNOTS, ROWS_PER_COEFFICIENT = 0.7, 10
# In standard deviations. Knots are placed afresh once an end of the index has moved this far.
DRIFT = 0.3
# The link's bandwidth is at least this many times the error in a row's index. Finer detail is only
# steps, on to which an index of many coefficients has moved the rows. Few coefficients cannot do
# that, and a rough direction must still show its bends. So the floor is at most this many times the
# degrees of freedom for each row, and at most this.
RESOLUTION, FREEDOM, COARSEST = 8.0, 25.0, 2.0


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """The sample's rows with their τ, an objective over them, and the best fit so far."""

    rows: Rows
    objective: Objective
    scale: Scale
    state: State
    latest: Solution | None = None

    @property
    def solution(self) -> Solution:
        """That of its latest minimisation."""
        assert self.latest is not None
        return self.latest

    @cached_property
    def placed(self) -> Floats:
        """Each row's index, and its ``a``."""
        return self.state.place(self.rows)

    @property
    def slopes(self) -> Floats:
        """The link's slope at each row."""
        link, index = self.state.link, self.placed[0]
        return np.ones(len(index)) if link is None else link.at(self.state.values, index, True)

    @property
    def total_edf(self) -> float:
        """Its degrees of freedom."""
        return 1.0 if self.latest is None else self.latest.total_edf

    @property
    def unspent(self) -> float:
        """The share of the kept rows that its degrees of freedom leave. Were rejected rows counted,
        a flexible fit could shrink its scale without end by rejecting ever more."""
        kept = 1.0 if self.latest is None else self.latest.kept_share
        return unspent_share(kept * self.objective.n_rows, self.total_edf)

    @property
    def narrowest(self) -> float:
        """The least bandwidth that the link may choose."""
        if self.latest is None or self.state.link is None:
            return 0.0
        freedom = (self.total_edf - self.latest.edf.get(LINK, 0.0)) / self.objective.n_rows
        return min(RESOLUTION * self.latest.index_error, FREEDOM * freedom, COARSEST)

    def terms(self, loss: Loss) -> LossTerms:
        """What this loss says of each row."""
        return LossTerms(*native.terms(loss, self.rows.y, self.rows.precision, self.placed[1]))

    def losses(self, loss: Loss) -> Floats:
        """The loss of each row."""
        return self.terms(loss).loss

    def at(self, state: State) -> WorkingFit:
        """Moved to another state."""
        return WorkingFit(self.rows, self.objective, self.scale, state, self.latest)

    def minimised(
        self, loss: Loss, control: Control = ROUGH, moving: Floats | None = None
    ) -> WorkingFit:
        """At the minimum under this loss."""
        objective = replace(self.objective, loss=loss, narrowest=self.narrowest)
        solution = objective.minimise(self.state, control, moving)
        return WorkingFit(self.rows, objective, self.scale, solution.state, solution)

    def keeping_every_row(self) -> WorkingFit:
        """Minimised under a convex loss, whose Huber threshold follows the residuals."""
        return self.minimised(self.scale.convex_loss(self.rows, self.placed[1]))

    def measured(self) -> WorkingFit:
        """With the scale of its own residuals."""
        scale = self.scale.measured(self.rows, self.placed[1], self.unspent)
        if scale.cutoff < (least := SPLINE_ERROR * scale.spread) and self._bending > least:
            scale = replace(scale, cutoff=least)
        measured = WorkingFit(self.rows, self.objective, scale, self.state, self.latest)
        vars(measured)["placed"] = self.placed
        return measured

    @property
    def _bending(self) -> float:
        """How far the link lies from a straight line."""
        _, link, values, *_ = self.state
        if link is None:
            return 0.0
        return float(abs(values - np.interp(link.line, link.line[[0, -1]], values[[0, -1]])).max())

    def floored(self, dispersion: float) -> WorkingFit:
        """With a scale that stays above this dispersion. Where quiet rows are fitted exactly, the
        loss would otherwise reject the noisy ones, and the link pass through them."""
        if not isinstance(self.scale, ResidualScale):
            return self
        least = max(self.scale.least_dispersion, dispersion)
        scale = replace(self.scale, least_cutoff=CUTOFF_SIGMAS * math.sqrt(dispersion / 2))
        return replace(self, scale=scale, objective=replace(self.objective, least_dispersion=least))

    def changed(self, rows: Rows, layout: Layout) -> WorkingFit:
        """With another τ, or other terms."""
        source = source_of(rows)
        products = cross_products(layout, source)
        objective = replace(
            self.objective,
            source=source,
            moments=index_moments(layout, products),
            n_rows=products.totals.size / self.objective.row_weight,
        )
        state = self.state if layout is self.state.layout else self.state.in_layout(layout)
        return WorkingFit(rows, objective, self.scale, state, self.latest).relinked()

    @property
    def needs_knots(self) -> bool:
        """Whether the link needs more knots, and can have them."""
        link = self.state.link
        if link is None or self.solution.state.link is not link:
            return False
        room = min(MOST_CELLS, self.objective.n_rows / ROWS_PER_COEFFICIENT)
        return link.size < room and self.solution.edf[LINK] > TOO_FEW_KNOTS * (link.size - 2)

    @property
    def has_drifted(self) -> bool:
        """Whether the latest minimisation took the index away from the link's knots."""
        link = self.state.link
        if link is None or self.solution.state.link is not link:
            return False
        *_, least, greatest = self.solution.sums.totals
        return bool(max(abs(least - link.knots[0]), abs(greatest - link.knots[-1])) > DRIFT)

    def relinked(self, least_cells: int = 0, margin: float = 0.0) -> WorkingFit:
        """The same fit, with its index standardised and the link's knots placed on it afresh. They
        reach beyond the rows by a `margin` of their range."""
        layout, link, values, coef, smoothing = self.state
        if link is None:
            return self
        n_rows, case_weight, index = self.objective.n_rows, self.rows.case_weight, self.placed[0]
        mean, variance = native.moments(index[:, None], case_weight).ravel().tolist()
        spread = math.sqrt(variance) or 1.0
        index = index if self.rows.tau is None else index[case_weight > 0]
        n_cells = len(link.widths) * (2 if self.needs_knots else 1)
        n_cells = max(n_cells, usual_cells(min(n_rows, 4 * len(index))), least_cells)
        fresh = Link.over(_landscape(index, margin), mean, spread, min(n_cells, MOST_CELLS))

        points = mean + spread * fresh.line
        if len(link.widths) == 1 and LINK not in smoothing:  # a line, which needs no interpolating
            values = values[0] + (values[-1] - values[0]) / link.width * (points - link.knots[0])
            bandwidth = FIRST_BANDWIDTH * fresh.extent
        else:
            values = fresh.through(link.basis(points) @ values)
            bandwidth = link.bandwidth(n_rows, smoothing[LINK]) * fresh.extent / link.extent
        if self.objective.monotone:
            values = np.maximum.accumulate(values)
        coef = np.where(layout.in_index, coef / spread, coef)
        coef[layout.constant] -= mean / spread
        smoothing = {**smoothing, LINK: fresh.smoothing_parameter(n_rows, bandwidth)}
        return self.at(State(layout, fresh, values, coef, smoothing))


def _landscape(index: Floats, margin: float) -> Floats:
    """Enough of the values to place knots by, in rising order and with both ends."""
    rising = np.sort(index[:: stride(len(index))])
    if margin or len(rising) < len(index):
        low, high = index.min(), index.max()
        rising[0], rising[-1] = low - margin * (high - low), high + margin * (high - low)
    return rising
