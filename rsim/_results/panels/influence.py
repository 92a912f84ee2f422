"""How far each row moves the fit, against its residual."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from rsim._inference.influence_points import FARTHEST
from rsim._native import loss_terms
from rsim._results import flagged
from rsim._results.panels import style
from rsim._results.panels.cloud import (
    NAMED_ROWS,
    Window,
    draw_rows,
    name_rows,
    robust_limits,
    sound_rows,
)
from rsim._results.panels.leverage import distances
from rsim._typing import Floats, Ints

if TYPE_CHECKING:
    from rsim._results.fit import Fit

# Exact influence costs a solver's step for each row. Of more rows than this, a sample is shown,
# together with this many that a rough measure ranks highest.
MOST_ROWS, SUSPECTS = 1500, 250
# A row lower in the panel than this is one of the crowd.
WORTH_NAMING = 0.25


def draw(fit: Fit, ax: Axes) -> None:
    """Under Tukey's loss the influence rises with the residual, and then falls back to nothing.

    An index of one feature has no direction to move, so the rows' pull on the link is shown.
    """
    n, xlabel = len(fit._results.index), "standardised residual"
    if np.count_nonzero(fit.coef) > 1:
        rows = _chosen_rows(fit)
        size, title = _shifts(fit, rows), "Influence on the direction"
        ylabel = "largest shift of a coefficient,\nin standard errors"
        if len(rows) < n:
            xlabel += f"\n({len(rows):,} rows: the likeliest to matter, and a sample)"
    else:
        rows, size = np.arange(n), _pulls(fit)
        title, ylabel = "Influence on the link", "pull, relative to a typical row's"
    z, sound = flagged.standard_residuals(fit)[rows], sound_rows(fit)[rows]
    # The largest influences are what this panel is for, so only an absurd one is off scale.
    top = 1.03 * robust_limits(size, sound, reach=100.0, cover=[0.0])[1]
    x_limits = robust_limits(z, sound, reach=1.0, cover=[-3.5, 3.5])
    window = Window(ax, x_limits, (-0.04 * top, top)).open()
    draw_rows(window, fit, z, size, rows)
    largest = _largest(np.where(size > WORTH_NAMING * top, size, 0.0), NAMED_ROWS)
    name_rows(window, fit, rows[largest], z[largest], size[largest])
    style.frame(ax, title, xlabel, ylabel)
    style.legend(ax)


def _shifts(fit: Fit, rows: Ints) -> Floats:
    """The most that one copy of each of these rows moves any coefficient, to first order."""
    everyone, stderr = fit._results.rows, fit.stderr()
    influence, points = fit._influence(), everyone.take(rows)._replace(frequency=None)
    points = points._replace(x=np.clip(points.x, -FARTHEST, FARTHEST))
    moves = abs(influence.on_coef(points)) / everyone.counts.sum()
    shifts: Floats = (moves / np.where(stderr > 0, stderr, np.inf)).max(axis=1)
    return np.where(everyone.counts[rows] > 0, shifts, 0.0)


def _chosen_rows(fit: Fit) -> Ints:
    index = fit._results.index
    if len(index) <= MOST_ROWS:
        return np.arange(len(index))
    rough = _pulls(fit) * abs(fit.link(index, 1)) * np.minimum(distances(fit, None), FARTHEST)
    sample = np.random.default_rng(0).choice(len(index), MOST_ROWS - SUSPECTS, replace=False)
    return np.union1d(sample, _largest(rough, SUSPECTS))


def _largest(values: Floats, count: int) -> Ints:
    """The positions of the largest values that are not 0, in falling order."""
    top = np.argpartition(-values, min(count, len(values) - 1))[:count]
    top = top[values[top] > 0]
    return top[np.argsort(-values[top])]


def _pulls(fit: Fit) -> Floats:
    """The size of each complete row's score, over the root mean square of the sound rows'."""
    results = fit._results
    rows, loss = results.rows, fit.family._law.loss(fit.tuning)
    score = abs(loss_terms(loss, results.errors, rows.precision).score)
    if rows.tau is not None:
        score = np.where(rows.tau > 0, score, 0.0) * rows.tau
    sound = score[sound_rows(fit)]
    typical = float(np.sqrt(sound @ sound / max(len(sound), 1)))
    return score / (typical or 1.0)
