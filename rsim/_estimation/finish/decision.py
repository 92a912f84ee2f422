"""What is settled on the sample, before the last minimisation over all the rows."""

from __future__ import annotations

from typing import NamedTuple

from rsim._estimation.dispersion.scoring import Varying
from rsim._estimation.leverage.readmission import TrimmingRule
from rsim._estimation.objective.solver import State
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.sampling.source import Mapped, Source


class Decision(NamedTuple):
    """The robust fit, the rule for τ, and another direction that fits about as well."""

    working: WorkingFit
    trimming: TrimmingRule | None
    rival: State | None
    varying: Varying | None = None  # the dispersion that the working fit's rows carry

    def everything(self, source: Source) -> Source:
        """All the rows as the working fit has its own: with their τ and their dispersions."""
        source = source if self.trimming is None else source.trimmed(self.trimming)
        return source if self.varying is None else Mapped(source, self.varying.weighting)
