"""`Fit.plot`: all the panels as a figure, or one by name."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from rsim._data.scalars import choice
from rsim._data.wording import listing
from rsim._results.findings import Findings, FittedRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each is a module of `rsim._results.panels`.
PANELS = (
    "link",
    "effects",
    "qq",
    "leverage",
    "cv",
    "influence",
    "calibration",
    "terms",
    "dispersion",
)
# In inches.
PANEL_SIZE, FIGURE_SIZE = (6.4, 4.6), (14.0, 8.8)


def plot(found: Findings, fitted: FittedRows, kind: str | None, ax: Axes | None) -> Any:
    """`Fit.plot`. Without `ax`, pyplot makes a new figure, so that `pyplot.show` shows it."""
    if kind is not None:
        choice(kind, "kind", PANELS)
    elif ax is not None:
        raise ValueError(f"ax holds one panel, so it needs a kind. Choose from {listing(PANELS)}.")
    require_matplotlib()
    if ax is not None:
        from matplotlib.axes import Axes

        if not isinstance(ax, Axes):
            raise TypeError(f"ax is of type {type(ax).__name__}. Give one matplotlib Axes.")
        return draw(found, fitted, str(kind), ax)

    from matplotlib import pyplot

    from rsim._results.panels import terms

    figure = pyplot.figure(figsize=PANEL_SIZE if kind else FIGURE_SIZE, layout="constrained")
    try:
        if kind == "terms":
            terms.fill(found, fitted, figure)
        elif kind is not None:
            return draw(found, fitted, kind, figure.subplots())
        else:
            grid = figure.subplots(2, 3, gridspec_kw={"hspace": 0.06, "wspace": 0.04})
            for each, cell in zip(overview(found), grid.flat, strict=True):
                draw(found, fitted, each, cell)
    except BaseException:
        pyplot.close(figure)  # or a notebook would show half a figure under the error
        raise
    return figure


def overview(found: Findings) -> list[str]:
    """The six panels of the whole figure. Without an index there is no bandwidth to show."""
    return ["calibration" if kind == "cv" and not found.has_index else kind for kind in PANELS[:6]]


def draw(found: Findings, fitted: FittedRows, kind: str, ax: Axes) -> Axes:
    """Draw one of `PANELS`, without pyplot."""
    importlib.import_module(f"rsim._results.panels.{kind}").draw(found, fitted, ax)
    return ax


def require_matplotlib() -> None:
    """Say how to get matplotlib if it is missing."""
    try:
        importlib.import_module("matplotlib")
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib: pip install 'robust-single-index[plot]'", name="matplotlib"
        ) from error
