"""A panel for each term, the most important first."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rsim._inference.components import Component
from rsim._results.findings import Findings, FittedRows
from rsim._results.panels import main_effects, pairs, style
from rsim._results.panels.ruler import Ruler
from rsim._results.panels.scene import Scene
from rsim._results.text import plain
from rsim._terms.term import Dimension, Term
from rsim._typing import Ints

# More panels than this cannot be taken in; `Model.term_curve` has the rest.
MOST_PANELS, MOST_ACROSS = 20, 4
CELL_SIZE = (3.7, 2.9)  # inches
PAIR_ROOM = 6  # in characters of height, for a pair's legend and the line beneath it
# In inches, for each character of a level's name that stands upright.
CHARACTER_HEIGHT = 0.06


class View(NamedTuple):
    """One panel, before it is drawn."""

    title: str
    label: str  # of its y axis
    paint: Callable[[Axes], None]
    cells: int = 1  # its width, in cells of the grid
    longest_name: int = 0  # along its x axis

    @property
    def height(self) -> float:
        """In inches."""
        return CELL_SIZE[1] + CHARACTER_HEIGHT * min(self.longest_name, main_effects.LEVEL_WIDTH)

    def draw(self, ax: Axes) -> None:
        style.frame(ax, self.title, "", self.label)
        self.paint(ax)


def draw(found: Findings, fitted: FittedRows, ax: Axes) -> None:
    """Draw all the panels within one Axes, which is divided among them."""
    views, _ = choose(found, fitted)
    if len(views) == 1:
        views[0].draw(ax)
        return
    ax.set_axis_off()
    rows = arrange(views)
    for down, row in enumerate(rows):
        edges = np.cumsum([0, *(view.cells for view in row)]) / _across(rows)
        for view, left, width in zip(row, edges.tolist(), np.diff(edges).tolist(), strict=False):
            margin, bottom = 0.24 / _across(rows), 1 - (down + 0.8) / len(rows)
            view.draw(ax.inset_axes((left + margin, bottom, width - margin, 0.66 / len(rows))))


def fill(found: Findings, fitted: FittedRows, figure: Figure) -> None:
    """Size the figure, and give each panel an Axes of its own."""
    views, caption = choose(found, fitted)
    rows = arrange(views)
    heights, across = [max(view.height for view in row) for row in rows] or [1.0], _across(rows)
    figure.set_size_inches(max(across, 1.8) * CELL_SIZE[0], max(sum(heights), 3.6) + 0.5)
    figure.suptitle(caption.replace(". ", ".\n", 1), fontsize=9, color=style.CAPTION, wrap=True)
    grid = figure.add_gridspec(len(heights), across, height_ratios=heights)
    for down, row in enumerate(rows):
        left = 0
        for view in row:
            view.draw(figure.add_subplot(grid[down, left : (left := left + view.cells)]))


def choose(found: Findings, fitted: FittedRows) -> tuple[list[View], str]:
    """The panels of the most important terms, and a caption for them."""
    scene, ranked, views, n_shown = Scene(found, fitted), found.ranked, list[View](), 0
    while n_shown < len(ranked) and len(views) < MOST_PANELS:
        views += _views(scene, ranked[n_shown])
        n_shown += 1
    which = f"The {n_shown} most important of {len(ranked):,} terms"
    caption = which if n_shown < len(ranked) else "The terms by importance"
    if found.has_index and found.parameters.near_monotone:
        caption += ", each through the link and averaged over the rows"
    caption += (
        ". Blue: fitted, with 95% intervals. Orange: observed, without outliers. Grey: exposure."
    )
    return views, caption


def arrange(views: list[View], most_across: int = MOST_ACROSS) -> list[list[View]]:
    """The panels in rows, in order. A row's widest takes any cells that the next cannot use."""
    total = sum(view.cells for view in views)
    across = total if total < 4 else 2 if total == 4 else 3 if total < 10 else 4
    across = min(max([across, *(view.cells for view in views)]), most_across)
    rows: list[list[View]] = []
    for view in (view._replace(cells=min(view.cells, across)) for view in views):
        free = across - sum(each.cells for each in rows[-1]) if rows else 0
        if view.cells <= free:
            rows[-1].append(view)
            continue
        if free:
            k = max(range(len(rows[-1])), key=lambda k: rows[-1][k].cells)
            rows[-1][k] = rows[-1][k]._replace(cells=rows[-1][k].cells + free)
        rows.append([view])
    return rows


def _across(rows: list[list[View]]) -> int:
    return sum(view.cells for view in rows[0]) if rows else 1


def _views(scene: Scene, component: Component) -> Iterator[View]:
    """The panels of one column or pair. A date has one for its trend and one for each cycle."""
    gaps = (scene.found.flag(component.axes[0]),) if len(component.axes) == 1 else ()
    terms = [*component.terms, *(t for t in component.model_terms if t.axes == gaps)]
    groups: dict[tuple[Dimension, ...], list[Term]] = {}
    for term in terms:
        groups.setdefault((terms[0] if term.axes == gaps else term).dimensions, []).append(term)
    for dimensions, group in groups.items():
        part = replace(component, terms=tuple(group))
        if len(dimensions) == 2:
            yield _pair_view(scene, part)
        elif part.n_levels:
            yield _levels_view(scene, part)
        else:
            ruler = Ruler.of(scene, part, dimensions[0])
            painter = main_effects.draw_switch if ruler.names else main_effects.draw_curve
            title = plain(part.name) + f", by {ruler.name}" * bool(ruler.cycle)
            cells = 2 if ruler.is_date and len(group) > 1 else 1  # room for its detail
            yield View(title, scene.label(part), partial(painter, scene, part, ruler), cells)


def _levels_view(scene: Scene, term: Component) -> View:
    codes, label = main_effects.shown_levels(scene, term), scene.label(term)
    label = f"slope, {label}" if term.is_interaction else label
    paint, cells = (
        partial(main_effects.draw_levels, scene, term),
        main_effects.cells_for(len(codes)),
    )
    return View(plain(term.name), label, paint, cells, _longest(term, 0, codes))


def _pair_view(scene: Scene, term: Component) -> View:
    sizes = [axis.n_levels for axis in term.axes]
    if not all(sizes):
        painter = pairs.draw_curves if any(sizes) else pairs.draw_surface
        title = plain(term.name) + ", its changing cycle" * (len(sizes) == 1)
        return View(title, "", partial(painter, scene, term), longest_name=PAIR_ROOM)
    wide = int(sizes[1] > sizes[0])
    codes = main_effects.shown_levels(scene, term, wide, pairs.CELLS_ACROSS)
    paint, cells = partial(pairs.draw_cells, scene, term), main_effects.cells_for(len(codes) + 8)
    return View(plain(term.name), "", paint, cells, PAIR_ROOM + _longest(term, wide, codes))


def _longest(term: Component, axis: int, codes: Ints) -> int:
    """The characters of the longest of these levels' names, if they will stand upright."""
    names = [term.levels(axis)[code] for code in codes]
    return max(map(len, names)) if main_effects.stand_upright(names) else 0
