"""What is settled on the sample, before the last minimisation over all the rows."""

from __future__ import annotations

from typing import NamedTuple

from rsim._estimation.hearing import Verdict
from rsim._estimation.objective import State
from rsim._estimation.pilot import Pilot


class Decision(NamedTuple):
    """The robust fit, the rule for τ, and another direction that fits about as well."""

    pilot: Pilot
    verdict: Verdict | None
    rival: State | None
