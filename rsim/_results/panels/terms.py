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
from rsim._results.panels import main_effects, style
from rsim._results.panels.ruler import Ruler
from rsim._results.panels.scene import Scene
from rsim._results.text import plain

# More terms than this cannot be taken in; `Model.term_curve` has the rest.
MOST_TERMS, MOST_ACROSS = 20, 4
CELL_SIZE = (3.7, 2.9)  # inches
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
    flags = {found.flag(term.axes[0]) for term in found.ranked}
    ranked = [term for term in found.ranked if term.axes[0] not in flags]
    scene, shown = Scene(found, fitted), ranked[:MOST_TERMS]
    which = f"The {len(shown)} most important of {len(ranked):,} terms"
    caption = which if len(shown) < len(ranked) else "The terms by importance"
    if found.has_index and found.parameters.near_monotone:
        caption += ", at the link's mean slope"
    caption += (
        ". Blue: fitted, with 95% intervals. Orange: observed, without outliers. Grey: exposure."
    )
    return [view for term in shown for view in _views(scene, term)], caption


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


def _views(scene: Scene, term: Component) -> Iterator[View]:
    title, label = plain(term.name), scene.label(term)
    if len(term.axes) == 2:
        yield from _pair_views(scene, term)
    elif term.n_levels:
        codes, levels = main_effects.shown_levels(scene, term), term.levels()
        longest = max(len(levels[code]) for code in codes) if len(codes) > 2 else 0
        label = f"slope, {label}" if term.is_interaction else label
        paint = partial(main_effects.draw_levels, scene, term)
        yield View(title, label, paint, main_effects.cells_for(len(codes)), longest)
    else:  # a date has its trend, and then a panel for each cycle
        flag = (scene.found.flag(term.axes[0]),)
        gaps = (t for t in term.model_terms if t.axes == flag and t not in term.terms)
        term = replace(term, terms=(*term.terms, *gaps))
        for period in sorted({each.period for each in term.terms}, key=lambda p: (p > 0, -p)):
            part = replace(term, terms=tuple(t for t in term.terms if t.period == period))
            ruler = Ruler.of(scene, part)
            is_switch = len(ruler.distinct) <= 2 and not (ruler.is_date or period)
            painter = main_effects.draw_switch if is_switch else main_effects.draw_curve
            name = f"{title}: {ruler.name}" if period else ruler.name
            yield View(name, label, partial(painter, scene, part, ruler))


def _pair_views(scene: Scene, term: Component) -> Iterator[View]:
    yield from ()
