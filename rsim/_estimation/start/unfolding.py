"""A second link for counts and amounts, when the starting loss was biased in part of the rows.

That loss discounts large events but not zeros, so a segment whose events are rare and large starts
too low. The link can then lift the segment by a fold, and leave its coefficient wrong.
"""

from __future__ import annotations

import numpy as np

from rsim._estimation.evidence import is_clear, lead_of
from rsim._estimation.objective.calibration import MeanScale
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.start.convex import is_near_monotone, regrown
from rsim._native import native

# The standard deviation of the change in ``a``, from the start to the robust fit, that shows it.
UNEVEN_BIAS = 0.25


def unfolded(start: WorkingFit, robust: WorkingFit) -> WorkingFit:
    """The robust fit, or if it has bent a monotone link, one whose link is grown afresh."""
    if not isinstance(robust.scale, MeanScale) or start.state.link is None:
        return robust
    change, weights = (robust.placed[1] - start.placed[1])[:, None], start.rows.case_weight
    spread = np.sqrt(native.moments(change, weights)[1, 0])
    if spread < UNEVEN_BIAS or not is_near_monotone(start):
        return robust
    fresh = regrown(start, robust.scale.loss()).measured()
    lead = lead_of(robust, fresh)  # a fold also fits some noise, so it must lead beyond its error
    return robust if is_clear(lead.log_bayes_factor - lead.error) else fresh
