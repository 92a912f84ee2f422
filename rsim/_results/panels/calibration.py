"""Observed against fitted means, by decile of the fitted rate."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from rsim._inference.validation import add_by_group, by_rate
from rsim._results.findings import Findings, FittedRows
from rsim._results.panels import style
from rsim._results.panels.cloud import Window, mark_edges, robust_limits

# Means that differ by more than this factor are shown on logarithmic axes.
WIDE = 12.0


def draw(found: Findings, fitted: FittedRows, ax: Axes) -> None:
    """Draw each decile's mean with outliers in full, as in a budget. Hollow points omit them."""
    scored, sound = fitted.scored, ~fitted.results.outliers
    groups = by_rate(scored)
    totals = add_by_group(scored, groups)
    x, y = totals.predicted / totals.exposure, totals.observed / totals.exposure
    bars = totals.observed_bounds(0.95) / totals.exposure
    if sound.all() or not sound.any():
        bulk = None
    else:
        bulk = add_by_group(scored._replace(counts=scored.counts * sound), groups)

    centre = x if bulk is None else bulk.predicted / bulk.exposure
    cover = [centre.min(), centre.max()]
    ends = np.concatenate([x, y, *bars])
    limits = robust_limits(ends, np.arange(len(ends)) < len(x), 3.0, cover)
    if found.is_multiplicative:
        limits = max(limits[0], 0.0), limits[1]
    if found.link_function == "logit":
        limits = limits[0], min(limits[1], 1.02)
    window = Window(ax, limits, limits).open()
    across, up = window.shares(x, y)
    inside = (across >= 0) & (across <= 1) & (up >= 0) & (up <= 1)

    ax.plot(limits, limits, color=style.GUIDE, lw=0.8)
    lower, upper = window.height(bars[:, inside])
    ax.vlines(x[inside], lower, upper, colors=style.CURVE, lw=1.2)
    ax.plot(x[inside], y[inside], "o", color=style.CURVE, ms=5, label="all rows, with 95% interval")
    if bulk is not None:
        means = window.height(bulk.observed / bulk.exposure)
        ax.plot(centre, means, "o", color=style.OUTLIERS, mfc="none", ms=7, label="less outliers")
    mark_edges(window, across, up, [(~inside, style.CURVE)], np.count_nonzero(~inside))
    if (
        found.link_function == "log"
        and inside.all()
        and 0 < WIDE * np.minimum(x, y).min() < x.max()
    ):
        limits = np.minimum(x, y).min() / 1.4, limits[1] * 1.2
        ax.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
        ax.lines[0].set_data(limits, limits)
        for axis in (ax.xaxis, ax.yaxis):
            style.plain_log_ticks(axis, *limits)
    name = found.response(22)
    name = f"{name} per unit of exposure" if found.has_exposure else f"mean {name}"
    style.frame(ax, "Calibration", f"fitted {name}, by decile", f"observed {name}")
    style.legend(ax)
