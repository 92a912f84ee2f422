"""The data against the index, with the link and its band."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from scipy.special import logit

from rsim._inference import intervals
from rsim._inference.validation import by_decile
from rsim._native import native
from rsim._results.findings import Findings, FittedRows
from rsim._results.panels import style
from rsim._results.panels.cloud import MOST_POINTS, Window, draw_rows, robust_limits
from rsim._results.text import plain, shorten
from rsim._typing import Floats
from rsim.families._mean_law import MeanLaw

# Logarithms beyond this are shown as they are, since a logarithmic axis could overflow.
LARGEST_AXIS_LOG = 50.0
# Counts and classes are shown as the means of groups: so many rows to each, within these limits.
GROUP_ROWS, FEWEST_GROUPS, MOST_GROUPS = 100, 5, 40


def draw(found: Findings, fitted: FittedRows, ax: Axes) -> None:
    """The rows are moved to where the terms beside the link have their means, and no offset.

    Without an index, the sum of the terms takes its place, and the link is a straight line.
    """
    results, fit, uncertainty = fitted.results, found.parameters.fit, found.uncertainty
    inside = found.parameters.terms.in_index
    level = float(uncertainty.centre[~inside] @ fit.vector[~inside])
    x = results.index if found.has_index else results.link + results.linear_part
    x_limits = robust_limits(x, fitted.results.sound, reach=2.5)
    counted = x[results.rows.case_weight > 0]
    grid = np.linspace(max(counted.min(), x_limits[0]), min(counted.max(), x_limits[1]), 400)
    curve, band, on_curve = grid, None, x
    if found.has_index:
        curve, on_curve = native.evaluate(fit.link, grid) + level, results.link + level
        centred = np.zeros((len(grid), len(inside)))
        variance = intervals.link_variance(fit, inside, uncertainty, grid, centred)
        band = intervals.around(curve, variance, 0.95, uncertainty)

    height: Callable[[Floats], Floats]
    if isinstance(law := found.parameters.law, MeanLaw):
        height, name = law.mean, _group_means(found, fitted, law, x, on_curve, ax)
        ax.set_xlim(x_limits)
    else:
        y, name = results.errors + on_curve, found.response(26)
        y_limits = robust_limits(y, fitted.results.sound, 1.5, cover=[curve.min(), curve.max()])
        logged = found.is_multiplicative and max(map(abs, y_limits)) < LARGEST_AXIS_LOG
        window = Window(ax, x_limits, y_limits, logged).open()
        height, name = window.height, f"{name} (log scale)" if logged else found.modelled(26)
        draw_rows(window, fitted, x, y)
        if logged:
            style.plain_log_ticks(ax.yaxis, math.exp(y_limits[0]), math.exp(y_limits[1]))

    halo = [withStroke(linewidth=3.2, foreground="white")] * (len(x) > MOST_POINTS)
    title = "Link" if found.has_index else "Fit"
    ax.plot(
        grid, height(curve), c=style.CURVE, lw=1.8, zorder=3, path_effects=halo, label=title.lower()
    )
    ax.set_ylim(ax.get_ylim())  # a band that flares at its ends must not flatten the rest
    if band is not None:
        lower, upper = height(band).T
        ax.fill_between(
            grid, lower, upper, color=style.CURVE, alpha=0.22, lw=0, zorder=2.1, label="95% band"
        )
    style.frame(ax, title, _x_label(found), name + _net_of(found))
    style.legend(ax)


def _group_means(
    found: Findings, fitted: FittedRows, law: MeanLaw, x: Floats, on_curve: Floats, ax: Axes
) -> str:
    """Draw each group off the curve by as much as its total is off the fit's; and name the axis."""
    results, sound = fitted.results, fitted.results.sound
    n_groups = min(max(int(sound.sum()) // GROUP_ROWS, FEWEST_GROUPS), MOST_GROUPS)
    weights = results.volume[sound]
    groups = np.unique(by_decile(x[sound], weights, n_groups).codes, return_inverse=True)[1]
    place, curve, observed, expected = (
        np.bincount(groups, weights * each[sound]) / np.bincount(groups, weights)
        for each in (x, law.mean(on_curve), results.rows.y, law.mean(results.a))
    )
    if is_probability := found.link_function == "logit":
        curve, observed, expected = np.clip([curve, observed, expected], 1e-12, 1 - 1e-12)
        means = law.mean(logit(curve) + logit(observed) - logit(expected))
    else:
        means = curve * observed / np.maximum(expected, 1e-300)
    label = f"means of {len(means)} groups" + ", less outliers" * bool(results.outliers.any())
    ax.scatter(place, means, 22, style.ROWS, edgecolors="#33475b", lw=0.6, zorder=4, label=label)
    if is_probability:
        return found.modelled(20).replace("log-odds", "probability", 1)
    if means.min() > 0:  # where a GLM's link would be straight
        ax.set_yscale("log")
        style.plain_log_ticks(ax.yaxis, means.min() / 2, means.max() * 2)
    return f"mean {found.response(22)}" + " (log scale)" * bool(means.min() > 0)


def _x_label(found: Findings) -> str:
    coef, first = found.parameters.fit.coef, found.parameters.components[0]
    if len(coef) == 0:
        return "linear predictor"
    if len(coef) > 1 or first.is_bent:
        return "index"
    name = shorten(plain(found.estimates["coef"].names[0]), 36)
    return f"index ({'−' * int(coef[0] < 0)}{name})"


def _net_of(found: Findings) -> str:
    parts = {
        "linear part": found.has_index and found.parameters.beside is not None,
        "offset": found.parameters.has_offset,
        "mode": found.parameters.family.mode,
    }
    removed = " and ".join(part for part, present in parts.items() if present)
    return f",\nnet of {removed}" if removed else ""
