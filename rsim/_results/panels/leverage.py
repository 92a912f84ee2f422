"""The residuals against each row's distance from the centre of the features."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from rsim._estimation.source import Workers
from rsim._inference.rows import FALSE_ALARM_RATE
from rsim._native import native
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
from rsim._typing import Floats

if TYPE_CHECKING:
    from rsim._estimation.leverage import Leverage
    from rsim._paper.trimming import Trimming
    from rsim._results.fit import Fit


def draw(fit: Fit, ax: Axes) -> None:
    """Dashed lines mark where a row becomes far, and where a response becomes an outlier."""
    results, robust = fit._results, fit._estimate.tau is not None
    distance, z, sound = (
        distances(fit, fit._estimate.tau),
        flagged.standard_residuals(fit),
        sound_rows(fit),
    )
    right = robust_limits(distance, sound, reach=3.0, cover=[0.0, 1.0 * robust])[1]
    window = Window(ax, (0.0, right), robust_limits(z, sound, 2.0, cover=[-3.5, 3.5])).open()
    draw_rows(window, fit, distance, z)
    worst = flagged.worst(fit, results.outliers, NAMED_ROWS)
    name_rows(window, fit, worst, distance[worst], z[worst])

    style.guide(ax, y=0)
    if robust:
        style.guide(ax, x=1, dashed=True)
    if results.rows.precision is None:  # otherwise each row has cut-offs of its own
        law, gamma = fit.family._law, fit._parameters.gamma
        errors = law.quantile(gamma, np.array([FALSE_ALARM_RATE / 2, 1 - FALSE_ALARM_RATE / 2]))
        for error, deviance in zip(errors, law.deviance(errors), strict=True):
            style.guide(ax, y=math.copysign(math.sqrt(2 * gamma * deviance), error), dashed=True)
    label = (
        "robust distance\n(rows beyond 1 are trimmed unless they fit)"
        if robust
        else "Mahalanobis distance"
    )
    style.frame(ax, "Residuals and leverage", label, "standardised residual")
    style.legend(ax)


def distances(fit: Fit, leverage: Leverage | Trimming | None) -> Floats:
    """Each complete row's distance under this rule, or else its Mahalanobis distance."""
    fit._require_unchanged()
    rows, basis = fit._results.rows, fit._estimate.basis
    # The basis whitens the index and the linear features apart, so their overlap is taken out.
    overlap = basis.root.T @ basis.covariance @ basis.root
    values, vectors = np.linalg.eigh(overlap)
    root = np.ascontiguousarray(basis.root @ vectors / np.sqrt(np.maximum(values, 1e-12)))

    def squared(block: slice) -> Floats:
        part = rows.take(block)
        if leverage is not None:
            return leverage.distance(part)
        return np.fmin(native.distances(part.x, basis.centre, root), np.inf)

    return np.sqrt(Workers().column(squared, rows.x.shape))
