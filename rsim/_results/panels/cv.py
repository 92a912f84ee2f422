"""The cross-validation curves of both bandwidths."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from rsim._results.findings import Findings, FittedRows
from rsim._results.panels import style
from rsim._results.text import figure

# In per cent. The scale is linear up to the first, so that the floor of a curve can be read, and a
# candidate worse than the second runs off the top.
LINEAR_UP_TO, MOST_EXCESS = 1.0, 1000.0
# The axis reaches at least this far, or a tie would look like a poor choice.
LEAST_AXIS = 0.1
_TICKS = (0, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)


def draw(found: Findings, fitted: FittedRows, ax: Axes) -> None:
    """Draw each criterion as its excess over its own least value, so that both fit one axis."""
    parameters = found.parameters
    unit = parameters.settings.bandwidth_unit
    if not (len(parameters.h1.candidates) or len(parameters.h2.candidates)) or not found.has_index:
        style.frame(ax, "Cross-validation", "", "")
        given = f"index {figure(parameters.h1.bandwidth)}, link {figure(parameters.h2.bandwidth)}"
        given = f"Both bandwidths were given:\n{given}"
        style.message(ax, given if found.has_index else "With no index, there is no bandwidth.")
        return

    top = LEAST_AXIS
    curves = [
        ("index", parameters.h1, style.SECOND, "s--"),
        ("link", parameters.h2, style.CURVE, "o-"),
    ]
    if np.array_equal(np.hstack(parameters.h1), np.hstack(parameters.h2)):
        curves = [("index and link", parameters.h2, style.CURVE, "o-")]
    for name, (chosen, candidates, criterion), colour, look in curves:
        label = f"{name} bandwidth: {figure(chosen, 3)}"
        if len(candidates) == 0:
            ax.axvline(chosen, color=colour, lw=1, ls=":", label=f"{label} (given)")
            continue
        finite = np.where(np.isfinite(criterion), criterion, np.inf)
        least = float(finite.min())
        with np.errstate(all="ignore"):  # an exact fit has a least loss of 0
            excess = np.where(finite == least, 0.0, 100 * (finite - least) / abs(least))
        excess = np.fmin(excess, 10 * MOST_EXCESS)
        top = max(top, min(float(excess.max()), MOST_EXCESS))
        ax.plot(candidates, excess, look, color=colour, lw=1.2, ms=3.5, label=label)
        ring = 13 if name == "index" else 9.5  # both show when they coincide
        at = excess[abs(candidates - chosen).argmin()]
        ax.plot(chosen, at, "o", color=colour, mfc="none", ms=ring, mew=1.3, clip_on=False)

    ax.set_xscale("log")
    style.plain_log_ticks(ax.xaxis, *ax.get_xlim())
    if top > 5 * LINEAR_UP_TO:
        ax.set_yscale("symlog", linthresh=LINEAR_UP_TO, linscale=0.5)
        ax.yaxis.set_major_locator(FixedLocator(_TICKS))
        ax.yaxis.set_minor_locator(NullLocator())
        ax.set_ylim(-0.2 * LINEAR_UP_TO, 1.3 * top)
    else:
        ax.set_ylim(-0.06 * top, 1.08 * top)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:zg}%"))
    style.frame(
        ax,
        "Cross-validation",
        f"bandwidth, in {unit} (choice ringed)",
        "held-out loss above the least",
    )
    style.legend(ax)
