"""The residuals' quantiles against those of the fitted error law."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtr, ndtri

from rsim._inference.rows import FALSE_ALARM_RATE
from rsim._results.findings import Findings, FittedRows
from rsim._results.panels import style
from rsim._results.panels.cloud import Window, mark_edges, residual_name, robust_limits
from rsim._typing import Floats
from rsim.families._law import ErrorLaw

# Points drawn for each group of rows, evenly spaced in normal scores so that the tails are whole.
MOST_QUANTILES = 400
# Rows of unequal precision follow a mixture of laws, which this many stand for.
PRECISIONS = 15
_SCORES = np.linspace(-6.5, 6.5, 261)


def draw(found: Findings, fitted: FittedRows, ax: Axes) -> None:
    """The outliers are ranked within the law's two tails, and the other rows between those.

    Ranked together, a tenth of outliers would push every sound row off the line.
    """
    results, z, tail = fitted.results, fitted.scores, FALSE_ALARM_RATE / 2
    counts, law = results.rows.counts, _law_on_scores(fitted)
    sound, outlying = ~results.outliers, results.outliers

    def expected(p: Floats) -> Floats:
        quantiles: Floats = np.interp(ndtri(p), _SCORES, law)
        return quantiles

    below, above = outlying & (z < 0), outlying & (z > 0)
    # A class, or a count of 0, is not flagged however far out its randomised residual falls.
    first, last = (tail * (found.has_errors or side.any()) for side in (below, above))
    groups = ((sound, first, 1 - last), (below, 0, tail), (above, 1 - tail, 1))
    ranked = [_ranked(z[group], counts[group], start, end) for group, start, end in groups]
    p, y = np.hstack(ranked)
    x, is_sound = expected(p), np.arange(len(p)) < ranked[0].shape[1]
    x_limits = robust_limits(x, np.ones(len(x), bool), math.inf, cover=[-2, 2])
    y_limits = robust_limits(y, is_sound, 2.0, cover=[x.min(), x.max()])
    window = Window(ax, x_limits, y_limits).open()

    ax.axline((0, 0), slope=1, color=style.CURVE, lw=1.2, zorder=3, label="fitted law")
    if (n := np.count_nonzero(sound)) > 1:
        shares = ndtr(np.linspace(1, -1, 100) * ndtri(0.5 / n))
        rank = n * shares + 0.5
        low, high = (betaincinv(rank, n + 1 - rank, level) for level in (0.025, 0.975))
        at, lower, upper = (expected(first + (1 - first - last) * s) for s in (shares, low, high))
        ax.fill_between(at, lower, upper, color=style.CURVE, alpha=0.15, lw=0, label="95% band")
    across, up = window.shares(x, y)
    inside = (up >= 0) & (up <= 1)
    ax.scatter(x[is_sound & inside], y[is_sound & inside], 12, style.ROWS, linewidths=0, zorder=2)
    if outlying.any():
        shown, label = ~is_sound & inside, f"outliers ({np.count_nonzero(outlying):,})"
        ax.scatter(x[shown], y[shown], 16, style.OUTLIERS, marker="x", linewidths=1.1, label=label)
    off_scale = [(is_sound & ~inside, style.ROWS), (~is_sound & ~inside, style.OUTLIERS)]
    mark_edges(
        window, across, up, off_scale, np.count_nonzero((z < y_limits[0]) | (z > y_limits[1]))
    )
    name = f"fitted {found.parameters.family.name}" if found.has_errors else "normal"
    style.frame(ax, "Residual QQ", f"quantile of the {name} law", residual_name(found))
    style.legend(ax)


def _ranked(z: Floats, counts: Floats, start: float, end: float) -> Floats:
    """Probabilities between `start` and `end`, and the residuals at them, as two rows."""
    order = np.argsort(z)
    counts = counts[order]
    shares = (np.cumsum(counts) - counts / 2) / (counts.sum() or 1.0)
    shares = np.clip(shares, 1e-9, 1 - 1e-9)
    if len(z) > MOST_QUANTILES:
        marks = ndtr(np.linspace(ndtri(shares[0]), ndtri(shares[-1]), MOST_QUANTILES))
        kept = np.unique(np.r_[0, shares.searchsorted(marks[1:-1]), len(z) - 1])
        shares, order = shares[kept], order[kept]
    return np.array([start + (end - start) * shares, z[order]])


def _law_on_scores(fitted: FittedRows) -> Floats:
    """The standardised residual's quantiles at the normal scores `_SCORES`."""
    parameters, precision = fitted.results.parameters, fitted.results.judged.rows.precision
    law, gamma = parameters.law, parameters.gamma
    if not isinstance(law, ErrorLaw):
        return _SCORES
    p = ndtr(_SCORES)

    def quantiles(shape: float) -> Floats:
        errors = law.quantile(shape, p)
        z: Floats = np.sign(errors) * np.sqrt(2 * shape * law.deviance(errors))
        return z

    if precision is None:
        return quantiles(gamma)
    levels = np.quantile(precision, (np.arange(PRECISIONS) + 0.5) / PRECISIONS)
    each = np.array([quantiles(gamma * level) for level in levels.tolist()])
    grid = np.linspace(each.min(), each.max(), 1000)
    mixed = np.mean([ndtr(np.interp(grid, z, _SCORES)) for z in each], axis=0)
    return np.interp(_SCORES, ndtri(mixed), grid)
