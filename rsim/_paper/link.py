"""The paper's last step: the local-linear link along the fitted direction."""

from __future__ import annotations

import math

import numpy as np

from rsim._estimation.objective.choice import EQUIVALENT
from rsim._estimation.objective.plain import Plain
from rsim._native import loss_terms, native
from rsim._native.records import Curve, Loss, Scatter
from rsim._paper.basis import Basis
from rsim._paper.profile import EXACT_ROWS, Profile, local_fits, nodes_around
from rsim._typing import Floats

# Beyond the rows, the link levels off over this many standard deviations of the index.
LEVELLING_SDS = 1.0
# The rows whose median tells an outlier from the link where windows are nearly empty.
NEAREST_ROWS = 11


def local_linear_link(basis: Basis, profile: Profile, loss: Loss, direction: Floats) -> Plain:
    """Step 3, at the rows if they are few, and at nodes between them. A node in a gap is left
    out, since a line fitted to one side of it may go anywhere."""
    half_width = profile.bandwidth / EQUIVALENT[profile.kernel]
    coef = np.zeros(len(basis.centre))
    coef[basis.kept] = direction
    spread = basis.spread(coef)
    scatter, _ = profile.along(direction)
    u, spacing = scatter.u[abs(scatter.u) < 1e6 * spread], min(half_width, spread) / 24
    nodes = nodes_around(u, 4 * spacing)[:, None] + spacing * np.arange(-2, 2)
    after = u.searchsorted(nodes).clip(1, len(u) - 1)
    nodes = nodes[(u[0] < nodes) & (nodes < u[-1]) & (u[after] - u[after - 1] < half_width / 2)]
    points = np.union1d(nodes, u if len(u) <= EXACT_ROWS else u[[0, -1]])
    knots = points + float(coef @ basis.centre)
    apart = np.append(True, np.diff(knots) > 1e-6 * spacing)
    values = local_fits(scatter, loss, "linear", points[apart])[0]
    _restart_from_median(scatter, loss, points[apart], values)
    link = Curve(
        knots[apart], values, native.slopes(knots[apart], values, True), LEVELLING_SDS * spread
    )
    return Plain(coef, np.empty(0), link)


def _restart_from_median(scatter: Scatter, loss: Loss, points: Floats, values: Floats) -> None:
    """In a window of a few rows, one outlier can hold the least loss. As in any MM-estimate, the
    minimum wanted is the one near the robust start: here, the median of the nearest rows. The rows
    left are too few for a slope."""
    u, half = scatter.u, NEAREST_ROWS // 2
    if loss.tuning == math.inf or len(u) < 2 * NEAREST_ROWS:
        return
    first = np.clip(u.searchsorted(points) - half, 0, len(u) - NEAREST_ROWS)
    medians = np.sort(scatter.y[first[:, None] + np.arange(NEAREST_ROWS)])[:, half]
    sparse = np.subtract(*(u.searchsorted(points + s * scatter.bandwidth) for s in (1, -1)))
    strays = (loss_terms(loss, values - medians).weight == 0) & (sparse < 2 * NEAREST_ROWS)
    for k in np.flatnonzero(strays):
        agree = loss_terms(loss, scatter.y - medians[k], scatter.precision).weight > 0
        # Where the link is steep beside the errors, the median is no guide.
        if agree[first[k] : first[k] + NEAREST_ROWS].sum() > half + 1:
            precision = None if scatter.precision is None else scatter.precision[agree]
            bulk = Scatter(
                u[agree], scatter.y[agree], scatter.frequency[agree], precision, *scatter[4:]
            )
            values[k] = local_fits(bulk, loss, "constant", points[k : k + 1])[0, 0]
