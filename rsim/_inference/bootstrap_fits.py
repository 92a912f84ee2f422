"""The fit to one resample, which descends from the fit to the data with everything else held.

With ``c`` fixed, a redescending loss gives an outlier no weight however often it is drawn, and no
search or scale estimate is run for it to break.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rsim._estimation.default import plain_fit
from rsim._estimation.plain import Plain
from rsim._estimation.result import Estimate
from rsim._estimation.source import OneBlock, source_of
from rsim._estimation.sphere import DevianceOverflowError, Stage, State, descend
from rsim._inference.rows import project
from rsim._native import native
from rsim._native.records import Rows
from rsim._paper.published import Published
from rsim._typing import Floats

# In standard errors, with the most steps allowed. A resample is about one standard error away.
TOLERANCE, MAX_STEPS = 0.02, 200
# NumPy counts draws in 64 bits.
MOST_DRAWS = 2**62


@dataclass(frozen=True, eq=False)
class Resampler:
    """All that a worker needs. A resample depends only on the seed and on its own number."""

    estimate: Estimate | Published
    fit: Plain  # the estimate's own, or its mirror image
    rows: Rows
    seed: int

    @classmethod
    def of(cls, estimate: Estimate | Published, fit: Plain, rows: Rows, seed: int) -> Resampler:
        """Without the estimate's own references to all the rows, so that they travel only once."""
        if isinstance(estimate, Published):
            return cls(estimate, fit, rows, seed)
        context = replace(estimate.context, everything=None)
        index, link = (
            Stage(replace(stage.problem, source=OneBlock(context.rows)), stage.end)
            for stage in (estimate.index, estimate.link)
        )
        link = index if estimate.link is estimate.index else link
        return cls(replace(estimate, context=context, index=index, link=link), fit, rows, seed)

    def batch(self, numbers: range) -> list[Floats | None]:
        """For each resample, `summarise` of its fit, or None if that failed."""
        return [self._attempt(number) for number in numbers]

    def draw(self, number: int) -> Rows:
        """As many draws as the frequencies add up to, as new frequencies."""
        counts = self.rows.counts
        total = float(counts.sum())
        draws = min(max(round(total), 1), MOST_DRAWS)
        drawn = np.random.default_rng([self.seed, number]).multinomial(draws, counts / total)
        frequency = drawn.astype(np.float64) * (total / draws)
        return self.rows._replace(frequency=frequency).take(frequency * counts > 0)

    def summarise(self, found: Plain, rows: Rows) -> Floats:
        """β, δ, the mean slope, and the link at the fit's knots, end to end. The link is read where
        the index lies as many standard deviations from its mean as those knots do."""
        basis, coef, q = self.estimate.basis, self.fit.coef, len(self.fit.coef)
        if found.coef @ basis.covariance[:q, :q] @ coef < 0:
            found = found.mirrored()
        stretch = basis.spread(found.coef) / basis.spread(coef)
        centre = basis.centre[:q]
        places = found.coef @ centre + stretch * (self.fit.link.knots - coef @ centre)
        index = np.clip(project(rows.x, found.coef), -1e300, 1e300)
        slope = np.average(native.evaluate(found.link, index, True), weights=rows.prior)
        link = native.evaluate(found.link, places)
        return np.concatenate([found.coef, found.linear_coef, [slope], link])

    def _attempt(self, number: int) -> Floats | None:
        rows = self.draw(number)
        try:
            with np.errstate(all="ignore"):
                found = self._refit(rows) if np.count_nonzero(rows.prior) > 1 else None
                summary = None if found is None else self.summarise(found, rows)
        except (np.linalg.LinAlgError, ArithmeticError, DevianceOverflowError):
            return None
        return summary if summary is not None and np.isfinite(summary).all() else None

    def _refit(self, rows: Rows) -> Plain | None:
        estimate = self.estimate
        if isinstance(estimate, Published):
            return estimate.resample(rows)

        def solve(stage: Stage, state: State, turn: bool) -> Stage:
            problem = replace(stage.problem, source=source_of(rows))
            return Stage(problem, descend(problem, state, TOLERANCE, MAX_STEPS, turn))

        link = index = solve(estimate.index, estimate.index.end.state, True)
        if estimate.link is not estimate.index:
            link = solve(estimate.link, index.end.state, False)
        if not (index.end.converged and link.end.converged):
            return None
        return plain_fit(estimate.context.with_rows(rows), link)
