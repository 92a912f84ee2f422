"""The fit to one resample, which descends from the fit to the data with everything else held.

With ``c`` fixed, a redescending loss gives an outlier no weight however often it is drawn, and no
search or scale estimate is run for it to break. The penalties are held too: a resample's repeated
rows would pass for evidence that less smoothing or shrinking is needed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsim._estimation.finish.final import link_alone
from rsim._estimation.objective.solver import LINK, DevianceOverflowError, Objective, Solution
from rsim._estimation.objective.units import Units
from rsim._estimation.result import Estimate
from rsim._estimation.sampling.source import OneBlock, source_of
from rsim._inference.protocols import Refit
from rsim._native.records import Control, Rows
from rsim._typing import Floats, Ints

# In standard errors, with the most steps allowed. A resample is about one standard error away.
RESAMPLE_CONTROL = Control(0.02, 200, 0)
# NumPy counts draws in 64 bits.
MOST_DRAWS = 2**62


@dataclass(frozen=True, eq=False)
class Resampler:
    """All that a worker needs. A resample depends only on the seed and on its own number."""

    refit: Refit
    rows: Rows
    seed: int

    def batch(self, numbers: range) -> list[Floats | None]:
        """The result of `refit` for each of these resamples."""
        return [self._attempt(self.draw(number)) for number in numbers]

    def draw(self, number: int) -> Rows:
        """One resample: as many draws as there are clusters, or as the frequencies add up to."""
        counts, rng = self.rows.counts, np.random.default_rng([self.seed, number])
        if self.rows.cluster is None:
            total = float(counts.sum())
            draws = min(max(round(total), 1), MOST_DRAWS)
            frequency = rng.multinomial(draws, counts / total).astype(float) * (total / draws)
        else:
            size = int(self._groups.max()) + 1
            frequency = counts * rng.multinomial(size, np.full(size, 1 / size))[self._groups]
        return self.rows._replace(frequency=frequency).take(frequency * counts > 0)

    @cached_property
    def _groups(self) -> Ints:
        assert self.rows.cluster is not None
        return np.unique(self.rows.cluster, return_inverse=True)[1]

    def _attempt(self, rows: Rows) -> Floats | None:
        try:
            with np.errstate(all="ignore"):
                found = self.refit(rows) if np.count_nonzero(rows.case_weight) > 1 else None
        except (np.linalg.LinAlgError, ArithmeticError, DevianceOverflowError):
            return None
        return found if found is not None and np.isfinite(found).all() else None


@dataclass(frozen=True, eq=False)
class Descent:
    """The default estimator's `Refit`. It holds no rows, so that they travel only once."""

    objective: Objective
    index: Solution
    link_bandwidth: float | None  # if the link was fitted again, with the terms held
    units: Units
    sign: float  # of the model's index in the solver's
    knots: Floats  # the fit's, in the solver's index
    n_index: int

    @classmethod
    def of(cls, estimate: Estimate) -> Descent:
        (fit, step, origin), link = estimate.in_units, estimate.link.state.link
        bandwidth = None
        if link is not None and estimate.link is not estimate.index:
            smoothing_parameter = estimate.link.state.smoothing[LINK]
            bandwidth = link.bandwidth(estimate.objective.n_rows, smoothing_parameter)
        objective = replace(estimate.objective, source=OneBlock(estimate.rows.take(slice(0))))
        knots, sign = (fit.link.knots - origin) / step, float(np.sign(step))
        return cls(objective, estimate.index, bandwidth, estimate.units, sign, knots, len(fit.coef))

    def __call__(self, rows: Rows) -> Floats | None:
        objective = replace(self.objective, source=source_of(rows))
        last = first = objective.minimise(
            self.index.state, RESAMPLE_CONTROL, units=self.index.units
        )
        if self.link_bandwidth is not None:
            last = link_alone(objective, first, self.link_bandwidth, RESAMPLE_CONTROL)
        if not (first.converged and last.converged):
            return None
        _, link, values, coef, _ = last.state
        vector, (level, _) = self.units.to_model(coef)
        coef, linear_coef = np.split(vector[: self.units.n_features], [self.n_index])
        if link is None:
            return np.concatenate([linear_coef, [0.0], np.full(len(self.knots), level)])
        rows = rows.take(rows.case_weight > 0)
        index = last.state.place(rows)[0]
        # A resample whose index has turned right round has the mirror image of the link.
        turn = 1.0 if rows.case_weight @ (index * self.index.state.place(rows)[0]) >= 0 else -1.0
        length = turn * self.sign * np.linalg.norm(coef)
        slope = np.average(link.at(values, index, True), weights=rows.case_weight) * length
        curve = link.at(values, turn * self.knots) + level
        return np.concatenate([coef / length + 0.0, linear_coef, [slope], curve])
