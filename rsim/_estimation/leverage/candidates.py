"""The rows that are unusual in their covariates, and wait outside the fit to be readmitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rsim._estimation.leverage.distances import Leverage, find_leverage
from rsim._estimation.sampling.sample import Sample
from rsim._estimation.settings import Settings
from rsim._native.records import Rows
from rsim._terms.terms import Terms
from rsim._typing import Floats, Mask

# A row is never let in at this squared distance, since it would decide a coefficient alone.
TOO_FAR = 1e6


@dataclass(frozen=True, eq=False)
class LeverageCandidates:
    """The rows that are far out, and those in a clump."""

    leverage: Leverage
    far: Mask
    clumped: Mask

    def left_out(self, rows: Rows) -> Rows:
        """The sample, with a τ of 0 for them."""
        either = self.far | self.clumped
        return rows._replace(tau=np.where(either, 0.0, 1.0)) if either.any() else rows

    def within_reach(self, rows: Rows) -> Floats:
        """A τ that keeps any rows that might be let in."""
        return (self.leverage.distance(rows) < TOO_FAR).astype(np.float64)


def find_candidates(sample: Sample, terms: Terms, settings: Settings) -> LeverageCandidates | None:
    """None if the caller decides on τ, or there are no numbers to go by."""
    rows = sample.rows
    if settings.trim != "auto" or not terms.numbers:
        return None
    if terms.left_out:  # no row is unusual in a constant column
        rows = rows._replace(x=rows.x * [t.name not in terms.left_out for t in terms.numbers])
    leverage = find_leverage(rows, terms.filled)
    return LeverageCandidates(leverage, *leverage.candidates(sample.rows))
