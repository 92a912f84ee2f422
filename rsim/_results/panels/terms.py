"""Each term's curve or levels, with its band."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rsim._inference.components import CURVE_POINTS, Component
from rsim._inference.intervals import around
from rsim._results.findings import Findings, FittedRows
from rsim._results.panels import style
from rsim._results.text import plain
from rsim._typing import Floats

# More panels than this cannot be taken in; `Model.term_curve` has the rest.
MOST_TERMS, MOST_ACROSS = 16, 4
CELL_SIZE = (3.5, 2.8)  # inches
# More levels than this cannot be named, and are sorted by their parts instead.
MOST_NAMED = 16
NAME_WIDTH, AXIS_WIDTH = 16, 38  # characters


def draw(found: Findings, fitted: FittedRows, ax: Axes) -> None:
    """All of them within one Axes, which is divided among them."""
    terms, _ = choose(found)
    if len(terms) == 1:
        draw_term(found, terms[0], ax)
        return
    down, across = _grid(len(terms))
    ax.set_axis_off()
    for k, term in enumerate(terms):
        left, bottom = (k % across + 0.24) / across, 1 - (k // across + 0.8) / down
        draw_term(found, term, ax.inset_axes((left, bottom, 0.72 / across, 0.66 / down)))


def fill(found: Findings, figure: Figure) -> None:
    """Size the figure, and give each term an Axes of its own."""
    terms, caption = choose(found)
    down, across = _grid(len(terms))
    figure.set_size_inches(max(across, 1.6) * CELL_SIZE[0], max(down, 1.3) * CELL_SIZE[1] + 0.3)
    figure.suptitle(caption, fontsize=9.5, color="#55626f")
    for k, term in enumerate(terms, 1):
        draw_term(found, term, figure.add_subplot(down, across, k))


def choose(found: Findings) -> tuple[list[Component], str]:
    """The terms that move the prediction most, in the model's order; and a caption for them."""
    kept = [term for term in found.parameters.tabulated if term.is_kept]

    def spread(term: Component) -> float:
        margin, contrast, _ = found.relativities[term]
        return float(np.cov(contrast, aweights=margin.rows, ddof=0))

    largest = sorted(kept, key=spread)[-MOST_TERMS:]
    caption = "Each term's part, with a pointwise 95% band"
    if len(largest) < len(kept):
        caption += f": the {len(largest)} largest of {len(kept):,}"
    return [term for term in kept if term in largest], caption


def draw_term(found: Findings, term: Component, ax: Axes) -> None:
    """A number's part is measured from its mean, and a level's from the reference's."""
    fit, uncertainty = found.parameters.fit, found.uncertainty
    values = found.relativities[term].margin.values
    if not term.n_levels and len(values) > 2:
        values = np.linspace(values[0], values[-1], CURVE_POINTS)
    part, variance = term.along(uncertainty, values)
    if not term.n_levels:
        part -= term.mean_part(uncertainty)
    # The link's reach is the standard deviation of the index.
    unit = fit.link.reach if term.in_index else 1.0
    part, band = part / unit, around(part, variance, 0.95, uncertainty) / unit
    label = "SDs of the index" if term.in_index else found.modelled(14)
    label = f"slope, in {label}" if term.is_interaction else label
    style.frame(ax, plain(term.name), "", label)
    style.guide(ax, y=0)
    if term.n_levels:
        _levels(ax, found.levels(term), part, band)
    elif len(values) <= 2:
        _levels(ax, [f"{value:.12g}" for value in values], part, band)
    else:
        ax.plot(values, part, color=style.CURVE, lw=1.8)
        ax.fill_between(values, *band.T, color=style.CURVE, alpha=0.22, lw=0)
        ax.locator_params(axis="x", nbins=5)


def _levels(ax: Axes, names: list[str], part: Floats, band: Floats) -> None:
    is_few, places = len(names) <= MOST_NAMED, np.arange(len(names))
    order = places if is_few else np.argsort(part)
    weight = float(np.clip(12 / len(names) ** 0.75, 0.25, 1.4))
    lower, upper = band[order].T
    ax.vlines(places, lower, upper, colors=style.CURVE if is_few else style.ROWS, lw=weight)
    ax.plot(places, part[order], "o", color=style.CURVE, ms=4.5 if is_few else 2)
    ax.set_xlim(-0.6 - len(names) / 50, 1.02 * len(names) - 0.4)
    texts, options = style.literal(
        names if is_few else [names[k] for k in order[[0, -1]]], NAME_WIDTH
    )
    if is_few and len(texts) * (max(map(len, texts)) + 1) > AXIS_WIDTH:
        options |= {"rotation": 60, "ha": "right", "va": "center", "rotation_mode": "anchor"}
    labels = ax.set_xticks(places if is_few else places[[0, -1]], texts, **options)
    if not is_few:
        labels[0].label1.set_horizontalalignment("left")
        labels[1].label1.set_horizontalalignment("right")
        ax.set_xlabel(f"{len(names):,} levels, from lowest to highest")


def _grid(count: int) -> tuple[int, int]:
    across = min(count if count < MOST_ACROSS else math.ceil(count**0.5), MOST_ACROSS) or 1
    return -(-count // across) or 1, across
