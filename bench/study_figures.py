"""The study's four figures: samples, direction arrows, functional boxplots and bagplots."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from pathlib import Path

import numpy as np
from common import BLUE, GREY, RED, new_figure, save_figure
from depth import bagplot, functional_box
from designs import PAPER
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from study_fits import CURVE_POINTS, Records

PALE, LIGHT, PURPLE = "#dcecf7", "#9ccbe8", "#a020c0"
DESIGN = PAPER["C0"]
BETA = np.array(DESIGN.beta)


def draw_all(results: dict[str, dict[str, Records]], out: Path) -> None:
    save_figure(samples(), out / "study_samples.png")
    save_figure(panels(results, arrows, 1.05, "", "", "all"), out / "study_directions.png")
    save_figure(panels(results, boxplot, 1.9, "true index", "η", "none"), out / "study_links.png")
    save_figure(panels(results, bag, 1.7, "$h_1$", "$h_2$", "row"), out / "study_bandwidths.png")


def samples() -> Figure:
    figure, axes = new_figure(2, 4, (11, 5.2), sharex=True, sharey="row")
    places = [*axes[0], *axes[1, 1:]]
    u = np.linspace(0, np.sqrt(2), 200)
    # The first sample that has the expected number of contaminated rows.
    seed = next(s for s in count() if PAPER["S1"].draw(s).spoiled.mean() == PAPER["S1"].share)
    for ax, (scheme, design) in zip(places, PAPER.items(), strict=True):
        sample = design.draw(seed)
        index, wrong = sample.X @ BETA, sample.spoiled
        ax.plot(u, design.link(u), color="black", lw=1.2, label="true link")
        ax.plot(index[~wrong], sample.y[~wrong], "o", ms=3, color=BLUE, label="regular rows")
        ax.plot(index[wrong], sample.y[wrong], "^", ms=5, color=RED, label="contaminated rows")
        ax.set_title(scheme)
    for ax in (axes[0, 0], axes[1, 1]):
        ax.set_ylabel("y")
        ax.tick_params(labelleft=True)
    for ax in (axes[0, 0], *axes[1, 1:]):
        ax.set_xlabel("true index")
        ax.tick_params(labelbottom=True)
    axes[1, 0].set_axis_off()
    axes[1, 0].legend(*places[-1].get_legend_handles_labels(), loc="center", frameon=False)
    return figure


def panels(
    results: dict[str, dict[str, Records]],
    draw: Callable[[Axes, Records], None],
    height: float,
    across: str,
    up: str,
    shared: str,
) -> Figure:
    """A row of panels for each estimator, with a column for each scheme."""
    size = (12, 0.8 + height * len(results))
    figure, axes = new_figure(len(results), len(PAPER), size, sharex=shared, sharey=shared)
    for row, (estimator, schemes) in zip(axes, results.items(), strict=True):
        for ax, records in zip(row, schemes.values(), strict=True):
            draw(ax, records)
        row[0].set_ylabel(f"{estimator.capitalize()}\n{up}")
    for top, bottom, scheme in zip(axes[0], axes[-1], PAPER, strict=True):
        top.set_title(scheme)
        bottom.set_xlabel(across)
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    return figure


def arrows(ax: Axes, records: Records) -> None:
    coef = records["coef"] * np.where(records["coef"][:, 1:] < 0, -1, 1)
    # Fainter as they multiply, so that the darkness shows where they gather.
    alpha = float(np.clip(2 / np.sqrt(len(coef)), 0.2, 0.7))
    style = {"angles": "xy", "scale_units": "xy", "scale": 1}
    ax.quiver(*np.zeros_like(coef).T, *coef.T, color=GREY, alpha=alpha, width=0.007, **style)
    ax.quiver(0, 0, *BETA, color=RED, width=0.014, **style)
    ax.plot([], [], color=GREY, label="estimates")
    ax.plot([], [], color=RED, lw=2, label="true direction")
    turn = np.linspace(0, np.pi, 100)
    ax.plot([*np.cos(turn), 1], [*np.sin(turn), 0], color="#bbbbbb", lw=0.7, zorder=0)
    ax.set(xlim=(-1.05, 1.05), ylim=(-0.05, 1.05), aspect="equal", xticks=[], yticks=[])
    ax.spines[:].set_visible(False)


def boxplot(ax: Axes, records: Records) -> None:
    u, curves = CURVE_POINTS @ BETA, records["curve"]
    box = functional_box(curves)
    outlying = [np.column_stack([u, curve]) for curve in curves[box.outliers]]
    alpha = float(np.clip(2 / np.sqrt(len(outlying) + 1), 0.15, 0.8))
    ax.add_collection(LineCollection(outlying, colors=RED, lw=0.5, alpha=alpha, zorder=0))
    ax.fill_between(u, *box.central, color=LIGHT, lw=0, label="central half")
    ax.plot(u, box.whiskers.T, color=BLUE, lw=0.9, label=["whiskers", "_"])
    ax.plot([], [], color=RED, lw=0.7, label="outlying curves")
    ax.plot(u, box.deepest, color="black", lw=1.2, label="deepest curve")
    ax.plot(u, DESIGN.link(u), "--", color=PURPLE, lw=1.4, label="true link")
    # A few curves run far, so the range is fixed, and widened only where the typical one leaves it.
    top = 3.0 if np.median(box.deepest) < 1 else 7.5
    ax.set(xlim=u[[0, -1]], ylim=(-2.5, top), xticks=[0.3, 0.7, 1.1])
    ax.set_yticks(np.arange(-2, top, 2))


def bag(ax: Axes, records: Records) -> None:
    points = records["bandwidths"]
    plot = bagplot(points)
    ax.fill(*plot.loop.T, facecolor=PALE, edgecolor=LIGHT, lw=0.8, label="loop")
    ax.fill(*plot.bag.T, facecolor=LIGHT, edgecolor=BLUE, lw=0.8, label="bag")
    kinds = (
        (~plot.outliers, "#333333", "samples (area: how many)"),
        (plot.outliers, RED, "outliers"),
    )
    for rows, colour, label in kinds:
        distinct, counts = np.unique(points[rows], axis=0, return_counts=True)
        areas = np.maximum(counts * min(5, 800 / len(points)), 3)
        ax.scatter(*distinct.T, s=areas, color=colour, lw=0, alpha=0.7, zorder=2, clip_on=False)
        ax.plot([], [], "o", ms=3, color=colour, label=label)
    ax.plot(*plot.median, "*", ms=10, color="#f5c400", mec="black", mew=0.6, label="depth median")
    ax.update_datalim([(0.05, 0.05), (0.35, 0.35)])  # the paper's candidates
    ax.locator_params(nbins=4)
