"""The panel of one column: its curve or its levels, over the exposure and the observed values."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from rsim._inference.components import Component
from rsim._results.panels import style
from rsim._results.panels.ruler import Ruler
from rsim._results.panels.scene import Scene
from rsim._results.text import plain
from rsim._typing import Floats, Ints, Mask

CURVE_STEPS, N_BINS = 500, 40
# Bins are pooled into one observed point until its standard error is this share of the curve's
# range, or it holds this share of the information; but it has at least this many rows.
POINT_ERROR, POINT_SHARE, POINT_ROWS = 1 / 12, 1 / 14, 5
# A curve that travels this many times its own range is drawn thinner.
JAGGED = 6.0
# The share of the panel's height that the exposure takes.
BAR_HEIGHT = 0.18
# Of more levels than this, those with the most exposure are shown.
MOST_LEVELS_DRAWN, LARGEST_LEVELS = 96, 48
LEVEL_WIDTH = 22  # characters
CHARACTERS_PER_CELL, LEVELS_PER_CELL = 40, 24


class Marks(NamedTuple):
    """What is drawn at some levels or values."""

    effect: Floats
    lower: Floats
    upper: Floats
    observed: Floats  # the effect, plus how far the rows there lie from the fit
    exposure: Floats


def draw_curve(scene: Scene, term: Component, ruler: Ruler, ax: Axes) -> None:
    """Draw a number's effect, over the whole of its range."""
    x = ruler.trace(CURVE_STEPS)
    effect, lower, upper = scene.with_band(term, ruler.encode(x))
    edges = ruler.edges(N_BINS)
    bins, n_bins = ruler.bins(edges), len(edges) - 1
    exposure = np.bincount(bins, scene.exposure[ruler.rows], n_bins).astype(float)

    _, information = scene.residuals(term, ruler.rows, bins, n_bins)
    enough = min((POINT_ERROR * np.ptp(effect) + 1e-100) ** -2, POINT_SHARE * information.sum())
    groups = _pooled(information, np.bincount(bins, minlength=n_bins), enough)[bins]
    score, information = scene.residuals(term, ruler.rows, groups, groups.max() + 1)
    weights = scene.exposure[ruler.rows] + 1e-300
    across, on_curve = (
        np.bincount(groups, weights * each) / np.bincount(groups, weights)
        for each in (ruler.places, np.interp(ruler.places, x, effect))
    )
    observed = on_curve + scene.misfit(term, score, information)

    gap = _gap(scene, term)
    ruler.dress(ax, "x", edges[[0, -1]])
    if not ruler.cycle and ruler.name != plain(term.name):
        style.label(ax, ruler.name, scene.label(term))
    tallest = max(exposure.max(), 0.0 if gap is None else gap.exposure[0])
    _bars(ax, edges[:-1], edges[1:], exposure, exposure.max())
    drawn = [Marks(effect, lower, upper, observed, exposure), *([gap] if gap else [])]
    ends = _open(scene, term, ax, Marks(*map(np.concatenate, zip(*drawn, strict=True))))
    _observed(scene, term, ax, across, observed, ends)
    if gap is not None:
        side = ax.inset_axes((1.04, 0, 0.1, 1), sharey=ax)
        side.spines[["left", "top", "right"]].set_visible(False)
        side.tick_params(which="both", length=0, labelleft=False, labelsize=style.SMALL)
        side.tick_params(labelbottom=False, labeltop=True)
        _draw_marks(scene, term, side, gap, ["empty"], ends, tallest)
    line, lower, upper = scene.height(term, np.array([effect, lower, upper]))
    ax.fill_between(x, lower, upper, color=style.CURVE, alpha=0.2, lw=0)
    is_jagged = abs(np.diff(effect)).sum() > JAGGED * np.ptp(effect)
    ax.plot(x, line, color=style.CURVE, lw=0.8 if is_jagged else 1.7, label="fitted")


def shown_levels(scene: Scene, term: Component, axis: int = 0, most: int = 0) -> Ints:
    """The codes of all the levels; or if there are over `most`, of those with most exposure."""
    n_levels = term.axes[axis].n_levels
    if n_levels <= (most or MOST_LEVELS_DRAWN):
        return np.arange(n_levels)
    exposure = np.bincount(scene.column(term.axes[axis]), scene.exposure, n_levels)
    return np.sort(np.argsort(-exposure, kind="stable")[: most or LARGEST_LEVELS])


def draw_levels(scene: Scene, term: Component, ax: Axes) -> None:
    """Draw the effect of each level, in the factor's order; or of the largest, from low to high."""
    codes = shown_levels(scene, term)
    if len(codes) < term.n_levels:
        codes = codes[np.argsort(scene.effect(term, codes.astype(float)))]
        ax.set_xlabel(f"the {len(codes)} largest of {term.n_levels:,} levels")
    levels = term.levels()
    names = [plain(levels[code]) for code in codes]
    rows = scene.known(term.axes[0])
    groups = scene.column(term.axes[0])[rows]
    marks = _marks(scene, term, rows, groups, term.n_levels, codes, codes.astype(float))
    _draw_marks(scene, term, ax, marks, names, _open(scene, term, ax, marks), marks.exposure.max())


def draw_switch(scene: Scene, term: Component, ruler: Ruler, ax: Axes) -> None:
    """Draw the weekdays, or a number's one or two values, as if they were levels."""
    values, groups = ruler.distinct, ruler.distinct.searchsorted(ruler.places)
    names, shown = ruler.names or [], np.arange(len(values))
    marks = _marks(scene, term, ruler.rows, groups, len(values), shown, ruler.encode(values))
    if (gap := _gap(scene, term)) is not None:
        marks, names = Marks(*map(np.concatenate, zip(marks, gap, strict=True))), [*names, "empty"]
    _draw_marks(scene, term, ax, marks, names, _open(scene, term, ax, marks), marks.exposure.max())


def cells_for(n_levels: int) -> int:
    """The cells of the figure's grid that so many named levels need."""
    return -(-n_levels // LEVELS_PER_CELL)


def stand_upright(names: list[str]) -> bool:
    """Whether these names would touch if they were written across."""
    return len(names) * (max(map(len, names)) + 1) > CHARACTERS_PER_CELL * cells_for(len(names))


def name_levels(ax: Axes, names: list[str]) -> None:
    """Name the levels along the x axis, upright if they would touch."""
    texts, options = style.literal(names, LEVEL_WIDTH)
    if stand_upright(texts):
        options |= {"rotation": 90, "fontsize": style.SMALL - 1}
    ax.set_xticks(np.arange(len(texts)), texts, **options)


def _marks(
    scene: Scene, term: Component, rows: Mask, groups: Any, n_groups: int, shown: Ints, at: Floats
) -> Marks:
    """The marks of the `shown` among these rows' groups, which lie `at` these values or codes."""
    effect, lower, upper = scene.with_band(term, at)
    misfit = scene.misfit(term, *scene.residuals(term, rows, groups, n_groups))[shown]
    exposure = np.bincount(groups, scene.exposure[rows], n_groups).astype(float)
    observed = effect + (np.nan if term.is_interaction else misfit)
    return Marks(effect, lower, upper, observed, exposure[shown])


def _gap(scene: Scene, term: Component) -> Marks | None:
    """The mark of a number's empty cells, if it has any."""
    axis = term.axes[0]
    if not (empty := scene.empty(axis)).any() or term.terms[0].dimensions[0].period:
        return None
    typical = np.asarray(scene.column(axis)[empty][:1], float)
    effect, lower, upper = scene.with_band(term, typical, is_gap=True)
    misfit = scene.misfit(term, *scene.residuals(term, empty | ~empty, empty, 2))[1:]
    return Marks(effect, lower, upper, effect + misfit, scene.exposure[empty].sum(keepdims=True))


def _draw_marks(
    scene: Scene,
    term: Component,
    ax: Axes,
    marks: Marks,
    names: list[str],
    ends: Floats,
    tallest: float,
) -> None:
    x = np.arange(float(len(names)))
    _bars(ax, x - 0.4, x + 0.4, marks.exposure, tallest)
    _observed(
        scene, term, ax, x + (0.4 if len(x) == 1 else min(0.25, len(x) / 35)), marks.observed, ends
    )
    lower, upper = scene.height(term, np.array([marks.lower, marks.upper]))
    ax.vlines(x, lower, upper, colors=style.CURVE, lw=1.3)
    ax.plot(x, scene.height(term, marks.effect), "o", color=style.CURVE, ms=4.2, label="fitted")
    ax.set_xlim(-0.7, len(x) - 0.3)
    name_levels(ax, names)


def _open(scene: Scene, term: Component, ax: Axes, marks: Marks) -> Floats:
    """Set the y axis, with room for the bars below; and give the range that is left for points.

    A band that flares, or one wild point, must not flatten the rest.
    """
    effect, lower, upper, observed, _ = marks
    low, high, observed = effect.min(), effect.max(), observed[np.isfinite(observed)]
    others, beyond = np.r_[lower, upper, observed], abs(observed - observed.clip(low, high))
    usual = max(np.median(upper - lower), np.quantile(np.r_[0, beyond], 0.7, method="lower"))
    reach = max(0.4 * (high - low), 1.5 * usual)
    ends = np.clip([others.min(), others.max()], low - reach, high + reach)
    span = float(np.ptp(ends)) or 1.0
    limits = scene.height(term, ends + span * np.array([-0.1 - 1.3 * BAR_HEIGHT, 0.06]))
    style.effect_axis(ax, limits, scene.is_ratio(term))
    return np.asarray(ends + span * np.array([-0.04, 0.04]))


def _observed(scene: Scene, term: Component, ax: Axes, x: Floats, y: Floats, ends: Floats) -> None:
    """Draw the observed values. One that is off the scale is a triangle at the edge."""
    for marker, where in (
        ("o", (ends[0] <= y) & (y <= ends[1])),
        ("v", y < ends[0]),
        ("^", y > ends[1]),
    ):
        if where.any():
            heights = scene.height(term, np.clip(y[where], *ends))
            label = "observed" if marker == "o" else None
            ax.scatter(
                x[where], heights, 11, style.OUTLIERS, marker=marker, lw=0, zorder=1.9, label=label
            )


def _bars(ax: Axes, left: Floats, right: Floats, exposure: Floats, tallest: float) -> None:
    """Draw the exposure along the foot of the panel. Any bin with rows is tall enough to see."""
    top = np.where(exposure > 0, np.maximum(BAR_HEIGHT * exposure / tallest, 0.006), 0.0)
    corners = np.array([[left, 0 * top], [left, top], [right, top], [right, 0 * top]])
    bars = PolyCollection(
        list(corners.transpose(2, 0, 1)), color=style.BARS, lw=0, label="exposure"
    )
    bars.set_transform(ax.get_xaxis_transform())
    ax.add_collection(bars, autolim=False)


def _pooled(information: Floats, counts: Ints, enough: float) -> Ints:
    """A group for each bin: neighbours are joined until they have enough information and rows."""
    groups, group, held, n_rows = np.zeros(len(counts), np.intp), 0, 0.0, 0
    for k in range(len(counts)):
        groups[k], held, n_rows = group, held + information[k], n_rows + counts[k]
        if held >= enough and n_rows >= POINT_ROWS:
            group, held, n_rows = group + 1, 0.0, 0
    is_short = held < enough / 2 or n_rows < POINT_ROWS
    return np.minimum(groups, max(group - 1, 0)) if is_short else groups
