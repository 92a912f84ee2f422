"""Each feature's effect, with its interval."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from rsim._results.estimates import collect
from rsim._results.panels import style
from rsim._results.summary import link_scale
from rsim._results.text import plain, shorten

if TYPE_CHECKING:
    from rsim._results.fit import Fit

# More names than this cannot be read at a panel's height.
MOST_FEATURES = 18
NAME_WIDTH = 22


def draw(fit: Fit, ax: Axes) -> None:
    """Per standard deviation, so that one axis serves every feature, and the largest first.

    Where the link is far from monotone, the index's coefficients stand in for the effects.
    """
    found = collect(fit)
    if "effects" in found:
        parts = [found[of] for of in ("effects", "linear_coef") if of in found]
        title, label = (
            "Effects",
            f"change in {shorten(link_scale(fit), 28)}\nper SD of the feature, with 95% interval",
        )
    else:
        parts, title = [found["coef"]], "Index coefficients"
        label = "SDs of the index per SD of the feature\n(no effects: the link rises and falls)"
    names = [plain(name) for part in parts for name in part.names]
    centre, lower, upper = np.hstack(
        [np.array([p.estimate, p.lower, p.upper]) * p.unit for p in parts]
    )
    shown = np.argsort(-abs(centre), kind="stable")[:MOST_FEATURES]
    if len(shown) < len(names):
        title += f" (largest {len(shown)} of {len(names):,})"

    places, linear = np.arange(len(shown)), shown >= len(fit.coef)
    groups = ((~linear, style.CURVE, "o", "index"), (linear, "#009e73", "D", "linear part"))
    for group, colour, marker, name in groups:
        if group.any():
            rows, y = shown[group], places[group]
            ax.hlines(y, lower[rows], upper[rows], color=colour, lw=1.5)
            ax.plot(centre[rows], y, marker, color=colour, ms=4.5, label=name)
    style.guide(ax, x=0)
    texts, options = style.literal([names[j] for j in shown], NAME_WIDTH)
    ax.set_yticks(places, texts, **options)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=6)
    ax.grid(axis="y", color=style.GUIDE, alpha=0.15, lw=0.6)
    ax.set_axisbelow(True)
    ax.tick_params(axis="y", length=0)
    style.frame(ax, title, label, "")
    if linear.any():
        style.legend(ax)
