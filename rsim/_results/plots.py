"""`Fit.plot`: all the panels as a figure, or one by name."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from rsim._data.scalars import choice
from rsim._data.wording import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from rsim._results.fit import Fit

# Each is a module of `rsim._results.panels`.
KINDS = ("link", "effects", "qq", "leverage", "cv", "influence")
# In inches.
PANEL_SIZE, FIGURE_SIZE = (6.4, 4.4), (14.0, 8.2)


def plot(fit: Fit, kind: str | None = None, ax: Axes | None = None) -> Any:
    """Draw a fit.

    Parameters
    ----------
    fit : Fit
    kind : {"link", "effects", "qq", "leverage", "cv", "influence"}, optional
        One panel. By default, all of them.
    ax : matplotlib.axes.Axes, optional
        Where to draw that panel. By default pyplot makes a new figure, so `pyplot.show` shows it.

    Returns
    -------
    matplotlib.figure.Figure or matplotlib.axes.Axes
        The figure of all the panels, or the Axes of one.
    """
    if kind is not None:
        choice(kind, "kind", KINDS)
    elif ax is not None:
        raise ValueError(f"ax holds one panel, so it needs a kind. Choose from {listing(KINDS)}.")
    require_matplotlib()
    if ax is not None:
        from matplotlib.axes import Axes

        if not isinstance(ax, Axes):
            raise TypeError(f"ax is of type {type(ax).__name__}. Give one matplotlib Axes.")
        return draw(fit, str(kind), ax)

    from matplotlib import pyplot

    figure = pyplot.figure(figsize=PANEL_SIZE if kind else FIGURE_SIZE, layout="constrained")
    try:
        return draw(fit, kind, figure.subplots()) if kind else _draw_all(fit, figure)
    except BaseException:
        pyplot.close(figure)  # or a notebook would show half a figure under the error
        raise


def draw(fit: Fit, kind: str, ax: Axes) -> Axes:
    """Draw one of `KINDS`, without pyplot."""
    importlib.import_module(f"rsim._results.panels.{kind}").draw(fit, ax)
    return ax


def require_matplotlib() -> None:
    """Say how to get matplotlib if it is missing."""
    try:
        importlib.import_module("matplotlib")
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib: pip install 'robust-single-index[plot]'", name="matplotlib"
        ) from error


def _draw_all(fit: Fit, figure: Figure) -> Figure:
    grid = figure.subplots(2, 3, gridspec_kw={"hspace": 0.06, "wspace": 0.04})
    for kind, ax in zip(KINDS, grid.flat, strict=True):
        draw(fit, kind, ax)
    return figure
