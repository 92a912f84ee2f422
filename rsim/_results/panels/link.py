"""The data against the index, with the link and its band."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from rsim._inference import intervals
from rsim._results.panels import style
from rsim._results.panels.cloud import MOST_POINTS, Window, draw_rows, robust_limits, sound_rows
from rsim._results.text import plain, shorten

if TYPE_CHECKING:
    from rsim._results.fit import Fit

# Logarithms beyond this are shown as they are, since a logarithmic axis could overflow.
LARGEST_LOG = 50.0


def draw(fit: Fit, ax: Axes) -> None:
    """Partial residuals are taken at the linear features' means, where the band is narrowest."""
    results, parameters, uncertainty = fit._results, fit._parameters, fit._uncertainty
    level = float(uncertainty.centre[len(fit.coef) :] @ fit.linear_coef)
    index, y, sound = results.index, results.rows.y - results.linear_part + level, sound_rows(fit)

    x_limits = robust_limits(index, sound, reach=2.5)
    counted = index[results.rows.prior > 0]
    ends = np.clip([counted.min(), counted.max()], *x_limits)
    grid = np.linspace(ends[0], ends[1], 400)
    curve = fit.link(grid) + level
    centred = np.zeros((len(grid), len(uncertainty.centre)))
    variance = intervals.link_variance(parameters.fit, uncertainty, grid, centred)
    band = intervals.around(curve, variance, 0.95, uncertainty)

    y_limits = robust_limits(y, sound, reach=1.5, cover=[curve.min(), curve.max()])
    logged = fit.family._logged and max(map(abs, y_limits)) < LARGEST_LOG
    window = Window(ax, x_limits, y_limits, logged).open()
    halo = [withStroke(linewidth=3.2, foreground="white")] * (len(y) > MOST_POINTS)
    ax.plot(
        grid, window.height(curve), c=style.CURVE, lw=1.8, zorder=3, path_effects=halo, label="link"
    )
    lower, upper = window.height(band).T
    ax.fill_between(
        grid, lower, upper, color=style.CURVE, alpha=0.22, lw=0, zorder=2.1, label="95% band"
    )
    draw_rows(window, fit, index, y)

    if logged:
        style.plain_log_ticks(ax.yaxis, *map(math.exp, y_limits))
    style.frame(ax, "Link", _x_label(fit), _y_label(fit, logged))
    style.legend(ax)


def _x_label(fit: Fit) -> str:
    if len(fit.coef) > 1:
        return "index"
    return f"index ({'−' * int(fit.coef[0] < 0)}{shorten(plain(fit.feature_names[0]), 36)})"


def _y_label(fit: Fit, logged: bool) -> str:
    name = shorten(plain(fit._parameters.response_name), 26)
    if fit.family._logged:
        name = f"{name} (log scale)" if logged else f"log({name})"
    parts = {
        "linear part": fit.linear_names,
        "offset": fit._parameters.has_offset,
        "mode": fit.family.mode,
    }
    removed = " and ".join(part for part, present in parts.items() if present)
    return f"{name},\nnet of {removed}" if removed else name
