"""The pilot: a fit to the working sample, and the moves by which the steps improve it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsim._estimation.calibration import Scale, unspent_share
from rsim._estimation.layout import Layout
from rsim._estimation.link import MOST_CELLS, STRAIGHT, Link, usual_cells
from rsim._estimation.objective import (
    LINK,
    Objective,
    Solution,
    State,
    cross_products,
    index_moments,
)
from rsim._estimation.source import source_of
from rsim._native import native
from rsim._native.records import Control, Loss, Rows
from rsim._tune import T
from rsim._typing import Floats

# In standard errors, with the most steps allowed. The steps that follow will go further.
ROUGH = Control(0.3, 6, 3)
# A link that uses this share of its coefficients needs more.
CRAMPED = 0.7
# The bandwidth of a link before the data are asked.
FIRST_BANDWIDTH = 1.5


@dataclass(frozen=True, eq=False)
class Pilot:
    """The sample's rows with their τ, an objective over them, and the best fit so far."""

    rows: Rows
    objective: Objective
    scale: Scale
    state: State
    solution: Solution | None = None

    @cached_property
    def placed(self) -> Floats:
        """Each row's index, and its ``a``."""
        return self.state.place(self.rows)

    @property
    def used(self) -> float:
        return 1.0 if self.solution is None else self.solution.used

    def losses(self, loss: Loss) -> Floats:
        """Each row's."""
        return native.terms(loss, self.rows.y, self.rows.precision, self.placed[1])[1]

    def at(self, state: State) -> Pilot:
        """Moved to another state."""
        return Pilot(self.rows, self.objective, self.scale, state, self.solution)

    def minimised(
        self, loss: Loss, control: Control = ROUGH, moving: Floats | None = None
    ) -> Pilot:
        objective = self.objective if loss is self.objective.loss else self.objective.under(loss)
        solution = objective.minimise(self.state, control, moving)
        if T.debug:
            u = solution.state.place(self.rows)[0][self.rows.prior > 0]
            print("      start", f"{self.rows.prior @ self.losses(loss):.4g} -> {solution.sums.totals.loss:.4g}", np.quantile(u, [0, .05, .25, .5, .75, .95, 1]).round(2), " ".join(f"{getattr(getattr(k,'term',k),'name',k)!s:.5}:{v:.2g}/{solution.freedom[k]:.1f}" for k, v in solution.state.strengths.items()))
            print(
                f"   min convex={loss.convex} c={loss.tuning:.3g} steps={solution.n_steps} used={solution.used:.1f} rej={solution.sums.totals.rejected:.0f} K={len(self.state.values)} linkdf={solution.freedom.get(LINK, 0):.1f} mov={moving is not None} v={solution.value:.5g}"
            )
        return Pilot(self.rows, objective, self.scale, solution.state, solution)

    def keeping_every_row(self, moving: Floats | None = None) -> Pilot:
        """Minimised under a convex loss, whose knee follows the residuals."""
        return self.minimised(self.scale.convex_loss(self.rows, self.placed[1]), ROUGH, moving)

    def measured(self) -> Pilot:
        """With the scale of its own residuals."""
        unspent = unspent_share(self.objective.n_rows, self.used)
        measured = replace(self, scale=self.scale.measured(self.rows, self.placed[1], unspent))
        measured.__dict__["placed"] = self.placed
        return measured

    @property
    def is_cramped(self) -> bool:
        link = self.state.link
        if link is None or self.solution is None or self.solution.state.link is not link:
            return False
        room = min(MOST_CELLS, self.objective.n_rows / 8)
        return self.solution.freedom[LINK] > CRAMPED * (link.size - 2) and 1.2 * link.size < room

    def changed(self, rows: Rows, layout: Layout) -> Pilot:
        """With another τ, or other terms."""
        source = source_of(rows)
        products = cross_products(layout, source)
        objective = replace(
            self.objective,
            source=source,
            moments=index_moments(layout, products),
            n_rows=products.flat[0] / self.objective.row_weight,
        )
        state = self.state if layout is self.state.layout else self.state.in_layout(layout)
        return Pilot(rows, objective, self.scale, state, self.solution).relinked()

    def relinked(self, least_cells: int = 0, margin: float = 0.0) -> Pilot:
        """The same fit, with its index standardised and the link's knots placed on it afresh. They
        reach beyond the rows by a `margin` of their range."""
        layout, link, values, coef, strengths = self.state
        if link is None:
            return self
        n_rows, prior, index = self.objective.n_rows, self.rows.prior, self.placed[0]
        if self.rows.tau is not None:
            index, prior = index[prior > 0], prior[prior > 0]
        mean = float(prior @ index) / (total := float(prior.sum()))
        index = index - mean
        spread = math.sqrt(float(prior @ (index * index)) / total) or 1.0
        index.sort()
        index /= spread
        if margin:
            index[[0, -1]] += margin * (index[-1] - index[0]) * np.array([-1, 1])
        n_cells = len(link.widths) * (2 if self.is_cramped else 1)
        n_cells = max(n_cells, usual_cells(min(n_rows, 4 * len(index))), least_cells)
        fresh = Link.over(index, min(n_cells, MOST_CELLS))
        values = fresh.through(link.basis(mean + spread * fresh.line) @ values)
        if self.objective.monotone:
            values = np.maximum.accumulate(values)
        coef = coef * (1 + layout.in_index * (1 / spread - 1))
        coef[layout.constant] -= mean / spread
        bandwidth = FIRST_BANDWIDTH * len(STRAIGHT.widths)
        if LINK in strengths:
            bandwidth = link.bandwidth(n_rows, strengths[LINK]) / link.width * fresh.width
            bandwidth *= len(fresh.widths) / len(link.widths)
        else:
            bandwidth *= fresh.width * len(fresh.widths) / 4
        strengths = {**strengths, LINK: fresh.strength(n_rows, bandwidth)}
        return self.at(State(layout, fresh, values, coef, strengths))
