"""How far each row moves the fit, against its residual."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from rsim._inference.influence_points import LARGEST_FEATURE
from rsim._native import native
from rsim._results.findings import Findings, FittedRows
from rsim._results.panels import style
from rsim._results.panels.cloud import (
    NAMED_ROWS,
    Window,
    draw_rows,
    name_rows,
    residual_name,
    robust_limits,
)
from rsim._typing import Floats, Ints

# Exact influence costs a solver's step for each row. Of more rows than this, a sample is shown,
# together with this many that a rough measure ranks highest.
MOST_ROWS, LIKELIEST_ROWS = 1500, 250
# A row lower in the panel than this is one of the crowd.
WORTH_NAMING = 0.25


def draw(found: Findings, fitted: FittedRows, ax: Axes) -> None:
    """Draw each row's influence against its residual. Under Tukey's loss it rises, and then falls
    back to nothing."""
    n, xlabel = len(fitted.results.index), residual_name(found)
    if np.count_nonzero(found.parameters.fit.coef) > 1:
        rows = _chosen_rows(fitted)
        size, title = _shifts(found, fitted, rows), "Influence on the direction"
        ylabel = "largest shift of a coefficient,\nin standard errors"
        if len(rows) < n:
            xlabel += f"\n({len(rows):,} rows: the likeliest to matter, and a sample)"
    else:
        rows, size = np.arange(n), _pulls(fitted)
        title = f"Influence on the {'link' if found.has_index else 'fit'}"
        ylabel = "pull, relative to a typical row's"
    z, sound = fitted.scores[rows], fitted.results.sound[rows]
    # The largest influences are what this panel is for, so only an absurd one is off scale.
    top = 1.03 * robust_limits(size, sound, reach=100.0, cover=[0.0])[1]
    x_limits = robust_limits(z, sound, reach=1.0, cover=[-3.5, 3.5])
    window = Window(ax, x_limits, (-0.04 * top, top)).open()
    draw_rows(window, fitted, z, size, rows)
    largest = _largest(np.where(size > WORTH_NAMING * top, size, 0.0), NAMED_ROWS)
    name_rows(window, fitted, rows[largest], z[largest], size[largest])
    style.frame(ax, title, xlabel, ylabel)
    style.legend(ax)


def _shifts(found: Findings, fitted: FittedRows, rows: Ints) -> Floats:
    """The most that one copy of each of these rows moves any coefficient, to first order."""
    everyone, stderr = fitted.results.rows, found.estimates["coef"].stderr
    points = everyone.take(rows)._replace(frequency=None)
    points = points._replace(x=np.clip(points.x, -LARGEST_FEATURE, LARGEST_FEATURE))
    moves = abs(fitted.influence(points)) / everyone.counts.sum()
    shifts: Floats = (moves / np.where(stderr > 0, stderr, np.inf)).max(axis=1)
    return shifts


def _chosen_rows(fitted: FittedRows) -> Ints:
    index = fitted.results.index
    if len(index) <= MOST_ROWS:
        return np.arange(len(index))
    slopes = native.evaluate(fitted.results.parameters.fit.link, index, True)
    rough = _pulls(fitted) * abs(slopes) * np.clip(fitted.distances(), 1e-9, LARGEST_FEATURE)
    sample = np.random.default_rng(0).choice(len(index), MOST_ROWS - LIKELIEST_ROWS, replace=False)
    return np.union1d(sample, _largest(rough, LIKELIEST_ROWS))


def _largest(values: Floats, count: int) -> Ints:
    """The positions of the largest values that are not 0, in falling order."""
    top = np.argpartition(-values, min(count, len(values) - 1))[:count]
    top = top[values[top] > 0]
    return top[np.argsort(-values[top])]


def _pulls(fitted: FittedRows) -> Floats:
    """The size of each complete row's score, over the root mean square of the sound rows'."""
    results = fitted.results.judged
    score = results.score_at(results.a)
    weights = results.robustness_weights
    score = np.where(weights > 0, abs(score), 0.0) * weights
    sound = score[fitted.results.sound]
    typical = float(np.sqrt(sound @ sound / max(len(sound), 1)))
    pulls: Floats = score / (typical or 1.0)
    return pulls
