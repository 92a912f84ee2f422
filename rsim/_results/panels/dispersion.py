"""The dispersion at each level or value of the columns that it depends on."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from rsim._results.findings import Findings, FittedRows
from rsim._results.noise import Profile, profiles
from rsim._results.panels import style
from rsim._typing import Ints

# The lines that a panel holds, and those of one term.
MOST_LINES, LINES_PER_TERM = 27, 8
NAME_WIDTH = 24  # characters


def draw(found: Findings, fitted: FittedRows, ax: Axes) -> None:
    """The widest terms, each under its name, with 95% intervals where they are known."""
    style.frame(ax, "Dispersion", "factor on the dispersion, with the other terms held", "")
    if not (every := profiles(found)):
        is_offered = found.parameters.settings.dispersion_by is not None
        advice = "" if is_offered or not found.parameters.nuisances else "\nsee dispersion_by"
        style.message(ax, f"one dispersion serves all the rows{advice}")
        return
    names: list[str] = []
    headings: list[int] = []
    reach = 0.0
    for profile in every:
        shown = _shown(profile)
        if len(names) + 1 + len(shown) > MOST_LINES:
            ax.set_xlabel(f"{ax.get_xlabel()}\nthe {len(headings)} widest of {len(every)} terms")
            break
        headings.append(len(names))
        y = len(names) + 1 + np.arange(len(shown))
        names += [profile.name, *(profile.labels[k] for k in shown)]
        logs, half = profile.logs[shown], 1.96 * np.nan_to_num(profile.errors[shown])
        ax.hlines(y, np.exp(logs - half), np.exp(logs + half), colors=style.ROWS, lw=1.3)
        ax.plot(np.exp(logs), y, "o", color=style.CURVE, ms=4.2)
        reach = max(reach, float((abs(logs) + half).max()))
    limits = np.exp([-1.1 * reach, 1.1 * reach])
    ax.set(xscale="log", xlim=limits, ylim=(len(names), -1))
    style.plain_log_ticks(ax.xaxis, limits[0], limits[1], 8)
    style.guide(ax, x=1.0)
    texts, options = style.literal(names, NAME_WIDTH)
    ax.set_yticks(np.arange(len(texts)), texts, **options)
    ax.tick_params(axis="y", length=0, labelsize=style.SMALL - (len(names) > 18))
    for line in headings:
        ax.get_yticklabels()[line].set_fontweight("bold")


def _shown(profile: Profile) -> Ints:
    """All its places; or of many levels, the quietest and the noisiest."""
    if len(profile.logs) <= LINES_PER_TERM:
        return np.arange(len(profile.logs))
    order, half = profile.logs.argsort(), LINES_PER_TERM // 2
    return np.append(order[:half], order[-half:])
