"""The two steps at which a working fit's rows are given their own dispersions.

Before the loss may reject, far rows count as large ones, so that a noisy level is recognised. At
the end they count for nothing, so that wild rows do not pass for noise.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rsim._estimation.dispersion.model import with_dispersion
from rsim._estimation.dispersion.scoring import Varying, fit_dispersion
from rsim._estimation.objective.calibration import MeanScale
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.sampling.sample import Sample
from rsim._estimation.sampling.source import source_of
from rsim._estimation.settings import Settings

# The γ·d beyond which a row is wild, and says nothing of the noise: six standard deviations.
WILD = 18.0
# The fit's own scale may fall to these shares of the typical dispersion: while the fit is still
# improving, and in the end.
EARLY_SHARE, FINAL_SHARE = 0.25, 0.8


def before_rejection(
    convex: WorkingFit, sample: Sample, settings: Settings
) -> tuple[WorkingFit, Varying | None]:
    """The convex fit, with each row's dispersion in its precision if the data ask for that."""
    varying = fit_dispersion(convex.measured(), None, sample.rows, settings, math.inf)
    if varying is None:
        return convex, None
    return _reweighted(convex, varying, sample, EARLY_SHARE), varying


def after_rejection(
    robust: WorkingFit, earlier: Varying | None, sample: Sample, settings: Settings
) -> tuple[WorkingFit, Varying | None]:
    """The same for a robust fit, whose rows carry the `earlier` dispersions."""
    varying = fit_dispersion(robust, earlier, sample.rows, settings, WILD)
    if varying is None and earlier is None:
        return robust, None
    working = _reweighted(robust, varying, sample, FINAL_SHARE).measured()
    return working.minimised(working.scale.loss()).measured(), varying


def _reweighted(
    working: WorkingFit, varying: Varying | None, sample: Sample, share: float
) -> WorkingFit:
    rows, least = sample.rows._replace(tau=working.rows.tau), 0.0
    if varying is not None:
        rows = with_dispersion(working.scale.law, rows, np.exp(varying.logs))
        least = share * varying.typical
    objective, scale = replace(working.objective, source=source_of(rows)), working.scale
    if isinstance(scale, MeanScale):
        scale = replace(scale, precisions=rows.precision)
    return replace(working, rows=rows, objective=objective, scale=scale).floored(least)
