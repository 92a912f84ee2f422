"""Drawing any number of rows within limits that no wild value can stretch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, to_rgba

from rsim._results.findings import Findings, FittedRows
from rsim._results.panels.style import CURVE, LEVERAGE, OUTLIERS, ROWS, SMALL, literal
from rsim._typing import Floats, Ints, Mask

Limits = tuple[float, float]
# More points than this hide each other, so their density is drawn.
MOST_POINTS = 6000
# Up to this many marks can be bold without running together.
FEW_MARKS = 300
CELLS = (150, 110)
# Off-scale points nearer together than this share of an edge are marked once.
EDGE_STEP = 1 / 70
# Limits stop short of this, where matplotlib's own arithmetic would overflow.
LARGEST = 1e300
NAMED_ROWS = 5


def robust_limits(values: Floats, sound: Mask, reach: float, cover: Sequence[float] = ()) -> Limits:
    """The range of `cover` and of the values within `reach` widths of the sound rows' bulk."""
    values = np.clip(np.nan_to_num(values), -LARGEST, LARGEST)
    bulk = values[sound] if sound.any() else values
    low = float(np.quantile(bulk, 0.05, method="higher"))
    high = float(np.quantile(bulk, 0.95, method="lower"))
    low, high = min(low, high, *cover), max(low, high, *cover)
    if low == high:  # nearly all one value, so there is no width to go by
        low, high = float(bulk.min()), float(bulk.max())
    margin = reach * (high - low)
    near = values[(values >= low - margin) & (values <= high + margin)]
    low, high = float(near.min(initial=low)), float(near.max(initial=high))
    pad = max(0.05 * (high - low), 1e-12 * abs(high)) if high > low else abs(high) / 20 or 1.0
    return low - pad, high + pad


class Window(NamedTuple):
    """The part of the plane that a panel shows. If `logged`, its y are logarithms."""

    ax: Axes
    x: Limits
    y: Limits
    logged: bool = False

    def height(self, y: Floats) -> Floats:
        """Where on the Axes these y belong, with wild ones held just out of sight."""
        span = self.y[1] - self.y[0]
        held = np.clip(y, self.y[0] - span, self.y[1] + span)
        return np.exp(held) if self.logged else held

    def open(self) -> Window:
        """Set the Axes to this window."""
        if self.logged:
            self.ax.set_yscale("log")
        self.ax.set(xlim=self.x, ylim=tuple(self.height(np.array(self.y))))
        return self

    def shares(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Positions from 0 to 1 across the window, and at most 1 beyond it."""

        def share(values: Floats, low: float, high: float) -> Floats:
            span = high - low
            return (np.clip(np.nan_to_num(values), low - span, high + span) - low) / span

        return share(x, *self.x), share(y, *self.y)

    def at(self, across: Floats, up: Floats) -> tuple[Floats, Floats]:
        """The inverse of `shares`, in the coordinates of the Axes."""
        (left, right), (bottom, top) = self.x, self.y
        return left + across * (right - left), self.height(bottom + up * (top - bottom))


def residual_name(found: Findings) -> str:
    """What `FittedRows.scores` are."""
    return "standardised residual" if found.has_errors else "randomised quantile residual"


def draw_rows(
    window: Window, fitted: FittedRows, x: Floats, y: Floats, rows: Ints | None = None
) -> None:
    """The complete rows, or those given, with the flagged and the off-scale ones marked."""
    chosen = slice(None) if rows is None else rows
    outlying, trimmed = fitted.results.outliers[chosen], fitted.results.leverage_points[chosen]
    across, up = window.shares(x, y)
    inside = (across >= 0) & (across <= 1) & (up >= 0) & (up <= 1)
    n = len(x)
    size = float(np.clip(500 / n**0.55, 4, 22))
    few = np.count_nonzero(outlying | trimmed) < FEW_MARKS
    marks, stroke = (max(1.5 * size, 14), 1.1) if few else (1.5 * size, 0.5)
    cross = {"marker": "x", "color": OUTLIERS, "linewidths": stroke}
    ring = {"marker": "s", "facecolors": "none", "edgecolors": LEVERAGE, "linewidths": 0.7 * stroke}
    dot = {"color": ROWS, "linewidths": 0, "alpha": 0.8 if n < FEW_MARKS else 0.55}
    groups: list[tuple[str, Mask, tuple[str, str], dict[str, Any]]] = [
        ("", ~outlying, (ROWS, "#33475b"), {"s": size, **dot}),
        ("outliers", outlying, (OUTLIERS, "#7a3500"), {"s": marks, **cross}),
        ("leverage points", trimmed, (LEVERAGE, CURVE), {"s": 2 * marks, **ring}),
    ]
    for order, (name, group, colours, look) in enumerate(groups):
        if not (count := np.count_nonzero(group)):
            continue
        shown, label = group & inside, f"{name} ({count:,})" if name else None
        if count > MOST_POINTS:
            _density(window, across[shown], up[shown], colours)
            shown, look = np.zeros(n, bool), {**dot, "s": 30, "marker": "s", "color": colours[0]}
        places = window.at(across[shown], up[shown])
        window.ax.scatter(*places, label=label, zorder=2 + order / 4, **look)
    off_scale = (
        (~outlying & ~trimmed, ROWS),
        (trimmed & ~outlying, LEVERAGE),
        (outlying, OUTLIERS),
    )
    beyond = [(group & ~inside, colour) for group, colour in off_scale]
    mark_edges(window, across, up, beyond, np.count_nonzero(~inside))


def mark_edges(
    window: Window, across: Floats, up: Floats, groups: list[tuple[Mask, str]], total: int | np.intp
) -> None:
    """Point from the edge at each group's off-scale rows, which stand for `total` in all."""
    label = True
    for group, colour in groups[::-1]:
        a, u = across[group], up[group]
        level = (u >= 0) & (u <= 1)
        sides = {"^": u > 1, "v": u < 0, ">": level & (a > 1), "<": level & (a < 0)}
        for marker, side in sides.items():
            if not side.any():
                continue
            places = np.clip([a[side], u[side]], 0, 1)
            cells = np.rint(places / EDGE_STEP).sum(axis=0)
            places = places[:, np.unique(cells, return_index=True)[1]]
            window.ax.scatter(
                *window.at(*places),
                s=26,
                marker=marker,
                color=colour,
                linewidths=0,
                clip_on=False,
                zorder=4,
                label=f"off scale ({total:,})" if label else None,
            )
            label = False


def name_rows(window: Window, fitted: FittedRows, rows: Ints, x: Floats, y: Floats) -> None:
    """Write these rows' labels beside them, the earlier ones first, where there is room."""
    texts, options = literal(fitted.labels(rows), 14)
    places = np.clip(window.shares(x, y), 0, 1).T.tolist()
    taken = [(across, across, up) for across, up in places]  # left end, right end, height
    for text, (across, up) in zip(texts, places, strict=True):
        length = 0.022 * (len(text) + 1)
        free = [
            start
            for start in (across + 0.005, across - 0.005 - length)
            if 0 < start < 1 - length
            and not any(
                abs(up - u) < 0.04 and a < start + length and start < b for a, b, u in taken
            )
        ]
        if not free:
            continue
        taken.append((free[0], free[0] + length, up))
        leftward = free[0] < across
        window.ax.annotate(
            text,
            (across, up),
            xycoords="axes fraction",
            xytext=(-5 if leftward else 5, 5 if up < 0.02 else 0),
            textcoords="offset points",
            ha="right" if leftward else "left",
            va="center",
            fontsize=SMALL - 1,
            annotation_clip=False,
            **options,
        ).set_in_layout(False)


def _density(window: Window, across: Floats, up: Floats, colours: tuple[str, str]) -> None:
    columns, rows = CELLS
    i = np.minimum((across * columns).astype(np.intp), columns - 1)
    j = np.minimum((up * rows).astype(np.intp), rows - 1)
    counts = np.bincount(j * columns + i, minlength=rows * columns).reshape(rows, columns)
    # Even a cell with one row is visible, since the stray rows are what a reader looks for.
    shades = [to_rgba(colours[0], 0.3), to_rgba(colours[0], 0.9), to_rgba(colours[1])]
    window.ax.pcolormesh(
        *window.at(np.linspace(0, 1, columns + 1), np.linspace(0, 1, rows + 1)),
        np.ma.masked_equal(counts, 0),
        cmap=LinearSegmentedColormap.from_list("density", shades),
        norm=LogNorm(1, max(3 * int(counts.max()), 30)),
        rasterized=True,
        zorder=1,
    )
