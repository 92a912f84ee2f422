"""Whether a refit can set out from the earlier fit's link, or must find one afresh."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rsim._estimation.context import Context
from rsim._estimation.grid import knots_for
from rsim._estimation.nuisance import Scale
from rsim._estimation.plain import Plain
from rsim._estimation.sphere import State
from rsim._estimation.tolerance import MOST
from rsim._estimation.units import in_basis
from rsim._typing import Floats

# Dispersions within this factor count as the same. Half a standard deviation of drift exceeds it.
SAME_DISPERSION = 1.25
# The link has moved if it rejects most of this many neighbours along the index.
NEIGHBOURS = 25
# In standard deviations of the index: how far past its ends the link may be trusted.
MARGIN = 0.2


class Earlier(NamedTuple):
    """The fit to other rows that a refit is given."""

    fit: Plain
    gamma: float
    bandwidth: float


def resume(context: Context, earlier: Earlier) -> tuple[State, Scale] | None:
    """The earlier fit and these rows' scale about it, if they scatter as its own rows did."""
    knots = knots_for(earlier.bandwidth, context.settings.kernel)
    state = in_basis(context.basis, earlier.fit, knots)
    index, residuals = context.residuals(state)
    deviance = context.law.deviance(residuals, context.rows.precision)
    scale = context.scale_of(deviance, 0.0)
    if not 1 / SAME_DISPERSION < scale.dispersion * earlier.gamma < SAME_DISPERSION:
        return None
    # Precise data must be approached in rounds: one step from a link that is a little off at its
    # ends can leave every row rejected.
    if scale.cutoff < MOST * context.spread or _outruns(context, earlier.fit, index):
        return None
    # The scale cannot tell: it takes a stretch that has moved far enough for outliers.
    order = index.argsort()
    rejected = (deviance[order] > scale.cutoff**2)[context.prior[order] > 0].cumsum()
    if len(rejected) <= NEIGHBOURS:
        return None
    most = np.max(rejected[NEIGHBOURS:] - rejected[:-NEIGHBOURS])
    return (state, scale) if most < 0.6 * NEIGHBOURS else None


def _outruns(context: Context, fit: Plain, index: Floats) -> bool:
    """Whether some rows lie well beyond the fit's link, where it is only levelled off."""
    middle = fit.coef @ context.basis.centre[: len(fit.coef)]
    low, high = (fit.link.knots[[0, -1]] - middle) / context.basis.spread(fit.coef)
    index = index[context.prior > 0]
    return bool(index.min() < low - MARGIN or index.max() > high + MARGIN)
