"""The residuals against each row's distance from the centre of the features."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from rsim._inference.rows import FALSE_ALARM_RATE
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
from rsim.families._law import ErrorLaw


def draw(found: Findings, fitted: FittedRows, ax: Axes) -> None:
    """Dashed lines mark where a row becomes far, and where a response becomes an outlier.

    Levels are no distance apart, so a model without numbers has its fit along the axis.
    """
    results, x, z, sound = fitted.results, fitted.distances(), fitted.scores, fitted.results.sound
    if has_distances := bool(x.any()):
        limits = 0.0, robust_limits(x, sound, 3.0, cover=[0.0, 1.0 * fitted.is_trimmed])[1]
        title, label = "Residuals and leverage", "Mahalanobis distance"
    else:
        limits = robust_limits(x := results.a, sound, 3.0)
        title, label = "Residuals", f"fitted {found.modelled(26)}"
    window = Window(ax, limits, robust_limits(z, sound, 2.0, cover=[-3.5, 3.5])).open()
    draw_rows(window, fitted, x, z)
    worst = fitted.worst(results.outliers, NAMED_ROWS)
    name_rows(window, fitted, worst, x[worst], z[worst])

    style.guide(ax, y=0)
    if has_distances and fitted.is_trimmed:
        style.guide(ax, x=1, dashed=True)
        label = "robust distance\n(rows beyond 1 are trimmed unless they fit)"
    for cutoff in _cutoffs(fitted):
        style.guide(ax, y=cutoff, dashed=True)
    style.frame(ax, title, label, residual_name(found))
    style.legend(ax)


def _cutoffs(fitted: FittedRows) -> list[float]:
    law, gamma = fitted.results.parameters.law, fitted.results.parameters.gamma
    tails = np.array([FALSE_ALARM_RATE / 2, 1 - FALSE_ALARM_RATE / 2])
    if not isinstance(law, ErrorLaw):
        return list(ndtri(tails))
    if fitted.results.judged.rows.precision is not None:  # each row has cut-offs of its own
        return []
    errors = law.quantile(gamma, tails)
    return list(np.sign(errors) * np.sqrt(2 * gamma * law.deviance(errors)))
