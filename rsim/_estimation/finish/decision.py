"""What is settled on the sample, before the last minimisation over all the rows."""

from __future__ import annotations

from typing import NamedTuple

from rsim._estimation.leverage.readmission import TrimmingRule
from rsim._estimation.objective.solver import State
from rsim._estimation.objective.working_fit import WorkingFit


class Decision(NamedTuple):
    """The robust fit, the rule for τ, and another direction that fits about as well."""

    working: WorkingFit
    trimming: TrimmingRule | None
    rival: State | None
