"""The panel of a pair: a surface, curves by level, or the cells of two factors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from scipy.ndimage import maximum_filter

from rsim._inference.components import Component
from rsim._inference.rows import block_of
from rsim._results.panels import style
from rsim._results.panels.main_effects import name_levels, shown_levels
from rsim._results.panels.ruler import Ruler
from rsim._results.panels.scene import Scene
from rsim._results.text import plain
from rsim._terms.term import Dimension
from rsim._typing import Floats, Mask

# A pair is drawn on top of its main effects if it has this share of their greatest importance.
# A smaller one would be lost in them.
VISIBLE_SHARE = 0.3
SURFACE_BINS, LEVEL_STEPS = 44, 120
# The curves of this many levels are drawn, and the largest are named in these colours.
MOST_CURVES = 60
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
# The levels of the two factors whose cells are drawn: across, and down.
CELLS_ACROSS, CELLS_DOWN = 40, 16


def draw_surface(scene: Scene, term: Component, ax: Axes) -> None:
    """Draw a heat map over two numbers, or two cycles of one date. It is blank far from any row."""
    dimensions = term.terms[0].dimensions
    x, y = (Ruler.of(scene, term, dimension) for dimension in dimensions)
    (across, x_middles), (up, y_middles) = _bins(x), _bins(y)
    rows, shape = x.rows & y.rows, (len(up) - 1, len(across) - 1)
    cells = y.bins(up)[rows[y.rows]] * shape[1] + x.bins(across)[rows[x.rows]]
    counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
    is_shown, whole = counts > 0, term
    if len(term.axes) == 1:  # not every pair of places is a time, so the rows' own effects are used
        parts = term.part(block_of(scene.fitted.results.rows))[rows]
        sums = np.bincount(cells, parts, counts.size).reshape(shape)
        effect = scene.carried(term, sums / np.maximum(counts, 1))
    else:
        whole = _with_main_effects(scene, term, dimensions)
        grid = np.meshgrid(x.encode(x_middles), y.encode(y_middles))
        effect = scene.effect(whole, *(each.ravel() for each in grid)).reshape(shape)
        if min(len(x.distinct), len(y.distinct)) > SURFACE_BINS:
            is_shown = _without_pinholes(is_shown)
    _heat_map(scene, term, ax, across, up, effect, is_shown)
    x.dress(ax, "x", across[[0, -1]])
    y.dress(ax, "y", up[[0, -1]])
    style.label(ax, x.name + _remark(scene, term, whole), y.name)


def draw_curves(scene: Scene, term: Component, ax: Axes) -> None:
    """Draw a number's curve at each of the largest levels, over the range of that level's rows."""
    factor = int(term.axes[1].n_levels > 0)
    dimension = term.terms[0].dimensions[1 - factor]
    ruler, whole = Ruler.of(scene, term, dimension), _with_main_effects(scene, term, (dimension,))
    codes, n_levels = scene.column(term.axes[factor])[ruler.rows], term.axes[factor].n_levels
    exposure = np.bincount(codes, scene.exposure[ruler.rows], n_levels)
    largest = np.argsort(-exposure, kind="stable")[: min(MOST_CURVES, np.count_nonzero(exposure))]
    steps = ruler.distinct if ruler.names else ruler.steps(LEVEL_STEPS)
    lines, effects = [], []
    for rank, code in enumerate(largest.tolist()):
        own = ruler.places[codes == code]
        x = np.union1d(steps[(own.min() < steps) & (steps < own.max())], [own.min(), own.max()])
        at = [ruler.encode(x)]
        at.insert(factor, np.full(len(x), float(code)))
        effects.append(scene.effect(whole, *at))
        look: dict[str, Any] = {"color": style.ROWS, "lw": 0.6, "alpha": 0.45, "zorder": 1.8}
        if rank < len(COLOURS):
            look = {"color": COLOURS[rank], "lw": 1.6, "marker": "o" * (len(x) < 8), "ms": 3}
        lines += ax.plot(x, scene.height(term, effects[-1]), **look)
    ruler.dress(ax, "x", ruler.edges(LEVEL_STEPS)[[0, -1]])
    drawn = np.concatenate(effects)
    margin = 0.06 * (float(np.ptp(drawn)) or 1.0)
    limits = scene.height(term, np.array([drawn.min() - margin, drawn.max() + margin]))
    style.effect_axis(ax, limits, scene.is_ratio(term))
    levels = term.levels(factor)
    style.legend(ax, lines[: len(COLOURS)], [plain(levels[k]) for k in largest[: len(COLOURS)]])
    count = f", for the {len(lines)} largest of {n_levels:,} levels" * (n_levels > MOST_CURVES)
    style.label(ax, ruler.name + count + _remark(scene, term, whole), scene.label(term))


def draw_cells(scene: Scene, term: Component, ax: Axes) -> None:
    """Draw a heat map over the largest levels of two factors. A cell without rows is blank."""
    wide = int(term.axes[1].n_levels > term.axes[0].n_levels)
    sides = {wide: CELLS_ACROSS, 1 - wide: CELLS_DOWN}
    codes = [shown_levels(scene, term, k, sides[k]) for k in (0, 1)]
    grid = np.meshgrid(*codes, indexing="ij")
    effect = scene.effect(term, *(each.ravel().astype(float) for each in grid))
    size, (first, second) = term.axes[1].n_levels, map(scene.column, term.axes)
    is_shown = np.isin(grid[0] * size + grid[1], first.astype(np.int64) * size + second)
    table = effect.reshape(is_shown.shape)
    across, down = (np.arange(len(codes[k]) + 1, dtype=np.float64) - 0.5 for k in sides)
    _heat_map(
        scene, term, ax, across, down, *((table, is_shown) if wide else (table.T, is_shown.T))
    )
    names = [[plain(term.levels(k)[code]) for code in codes[k]] for k in sides]
    name_levels(ax, names[0])
    texts, options = style.literal(names[1], 14)
    ax.set_yticks(np.arange(len(texts)), texts, **options)
    ax.invert_yaxis()
    labels = [
        plain(term.axis_name(k)) + f" ({most} largest)" * (term.axes[k].n_levels > most)
        for k, most in sides.items()
    ]
    style.label(ax, labels[0] + _remark(scene, term, term), labels[1])


def _with_main_effects(scene: Scene, term: Component, along: tuple[Dimension, ...]) -> Component:
    """The pair with the terms along each of these dimensions alone, unless they would hide it."""
    mains = [
        each
        for each in term.model_terms
        if each.in_index == term.in_index and len(each.reads) == len(each.dimensions) == 1
        if each.dimensions[0] in along
    ]
    importances = scene.found.importances
    greatest = max((importances[each.name] for each in mains), default=0.0)
    is_visible = importances[term.name] >= VISIBLE_SHARE * greatest
    return replace(term, terms=(*term.terms, *mains)) if is_visible else term


def _remark(scene: Scene, term: Component, drawn: Component) -> str:
    """A line under the panel that says what it holds."""
    mains = "with" if len(drawn.terms) > len(term.terms) else "beyond"
    has_gaps = any(scene.found.flag(axis) for axis in term.axes)
    return f"\n({mains} the main effects{'; no empty cells' * has_gaps})"


def _bins(ruler: Ruler) -> tuple[Floats, Floats]:
    """The edges of a heat map's cells, and the place at which each is evaluated."""
    values, edges = ruler.distinct, ruler.edges(SURFACE_BINS, 1)
    if len(values) > SURFACE_BINS:
        return edges, np.clip(edges[:-1] / 2 + edges[1:] / 2, values[0], values[-1])
    return np.hstack([edges[0], values[:-1] / 2 + values[1:] / 2, edges[-1]]), values


def _without_pinholes(has_rows: Mask) -> Mask:
    """The cells with rows, and those in a hole no wider than two cells: a morphological closing."""
    near = maximum_filter(np.pad(has_rows, 2), 3)
    return np.asarray(~maximum_filter(~near, 3)[2:-2, 2:-2])


def _heat_map(
    scene: Scene, term: Component, ax: Axes, x: Floats, y: Floats, effect: Floats, is_shown: Mask
) -> None:
    """Draw the cells, in colours that are even about no effect and that one cell cannot fade."""
    reach = float(np.quantile(abs(effect[is_shown]), 0.99)) if is_shown.any() else 0.0
    low, high = scene.height(term, np.array([-1.0, 1.0]) * (reach or 1.0)).tolist()
    norm = (LogNorm if scene.is_ratio(term) else Normalize)(low, high)
    heights = np.ma.masked_array(scene.height(term, effect), ~is_shown)
    mesh = ax.pcolormesh(x, y, heights, cmap="coolwarm", norm=norm, rasterized=True)
    key = ax.inset_axes((1.03, 0, 0.04, 1))
    ax.figure.colorbar(mesh, cax=key).outline.set_linewidth(0)
    if scene.is_ratio(term):
        style.plain_log_ticks(key.yaxis, low, high, 7)
    style.label(key, "", scene.label(term))
