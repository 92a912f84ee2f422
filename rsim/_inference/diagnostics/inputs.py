"""Doubts about what the fit was given: its columns, its rows and its options."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rsim._data.recognition import ROW_LABELS
from rsim._data.wording import listing
from rsim._estimation.objective.layout import LEAST_SPREAD
from rsim._inference.diagnostics.findings import Findings
from rsim._inference.protocols import Result
from rsim._native.records import NORMAL
from rsim.families._law import ErrorLaw

FEW_ROWS, FEW_ROWS_PER_PARAMETER = 20, 5
# Between this spread and its inverse, the square of any two features' ratio is a normal float.
EXTREME = 1e75
# That of the S-estimate itself.
LOW_EFFICIENCY = 0.28


def idle_features(findings: Findings) -> Iterator[str]:
    """Those that were given no coefficient."""
    idle, x, names = findings.estimate.idle, findings.rows.x, findings.names
    # The gaps of some columns may be all that varies in them, or may follow from those of others.
    gaps, columns = findings.encoding.gaps, findings.encoding.column_names
    excused = {columns[j] for j in (*gaps, *gaps.values())}
    idle = idle[[names[j] not in excused for j in idle]]
    if len(idle) == 0:
        return
    tiny = (x != x[0]).any(axis=0) & (abs(x).max(axis=0) < 1e15 * LEAST_SPREAD)
    is_tiny = np.isin(idle, np.array(findings.numbers)[tiny])
    if is_tiny.any():
        yield (
            f"{listing([names[j] for j in idle[is_tiny]])}: too small to work with. The "
            "coefficient is set to 0 and the rest are fitted; rescale such columns."
        )
    if not (is_tiny.all() or findings.estimate.settings.tidy):  # or else the summary names them
        yield (
            f"{listing([names[j] for j in idle[~is_tiny]])}: constant, or an exact combination of "
            "earlier columns. The coefficient is set to 0 and the rest are fitted; leave such "
            "columns out."
        )


def extreme_features(findings: Findings) -> Iterator[str]:
    """Those whose units strain floating point."""
    spreads, idle = findings.estimate.spreads.tolist(), findings.estimate.idle.tolist()
    kept = (j for j in findings.numbers if j not in idle)
    if odd := [findings.names[j] for j in kept if not 1 / EXTREME < (spreads[j] or 1.0) < EXTREME]:
        yield (
            f"{listing(odd)}: so large or small that the link and the standard errors may overflow "
            "or lose their digits. Rescale such columns, or correct the rows with wild values."
        )


def stored_row_labels(findings: Findings) -> Iterator[str]:
    """Row numbers that a library turned into a column."""
    for column, feature in zip(findings.rows.x.T, findings.numbers, strict=True):
        name = findings.names[feature]
        if name in ROW_LABELS and not (column % 1).any() and len(np.unique(column)) == len(column):
            yield (
                f"{name!r} seems to hold stored row labels, and is fitted as a number. Leave it "
                "out, or rename it if it is a covariate."
            )


def few_rows(findings: Findings) -> Iterator[str]:
    """In number, or in weight."""
    estimate, n_rows = findings.estimate, max(len(findings.rows.y), round(findings.n_rows))
    n_features = len(findings.names) - len(estimate.idle)
    needed = max(FEW_ROWS_PER_PARAMETER * (estimate.n_coefficients + 1), FEW_ROWS)
    if n_rows < needed and estimate.share == 1:
        yield (
            f"{n_rows} distinct rows are very few for {n_features} features and a curve, so the "
            "estimates and intervals are unreliable. Use fewer features, or more rows."
        )
    elif estimate.total < min(needed, n_rows / 2):
        yield (
            f"the rows' weights add up to only {estimate.total:.3g}. They are frequencies, so the "
            "intervals are those of that many rows. Scale sample_weight to add up to the number of "
            "observations, or trim fewer rows."
        )
    elif findings.n_rows < min(needed, n_rows / 4):
        yield (
            f"sample_weight is so uneven that the rows count as only {findings.n_rows:.0f}, so the "
            "fit rests on the heaviest few. If the weights measure precision, pass var_weight."
        )


def poor_settings(estimate: Result) -> Iterator[str]:
    """A bandwidth or a tuning constant that was given, and is too small."""
    settings = estimate.settings
    for name, done in estimate.narrow.items():
        yield (
            f"{name}={getattr(settings, name):g} is too small for these data, so {done}. "
            "Give a larger one, or leave it to cross-validation."
        )
    if settings.tuning is settings.efficiency is None:
        return
    law = settings.family._law if isinstance(settings.family._law, ErrorLaw) else ErrorLaw(NORMAL)
    if (efficiency := law.efficiency(estimate.gamma, estimate.tuning)) < LOW_EFFICIENCY:
        yield (
            f"the tuning constant has efficiency {efficiency:.2f}: it rejects many sound rows, so "
            "the fit is erratic and its intervals too narrow. Give a larger one, or leave it out."
        )


def constant_response(findings: Findings) -> Iterator[str]:
    """One value in every row, which any direction fits."""
    y, estimate = findings.observed, findings.estimate
    if y[0] == y[-1] and findings.rows.offset is None and estimate.share == 1 and (y == y[0]).all():
        yield (
            f"y is constant, {y[0]:g} in every row, so the rows lie on the curve exactly, the "
            "direction is not identified and intervals mean nothing. Check that it is the right "
            "column."
        )


def copied_response(findings: Findings) -> Iterator[str]:
    """A column that is the response."""
    if len(findings.names) == 1:  # a line through its own points, which is an exact fit
        return
    x, y = findings.rows.x, findings.observed
    # A glance at the last row settles most columns.
    for j, last in enumerate(x[-1].tolist()):
        if math.isclose(last, y[-1]) and y[0] != y[-1] and np.allclose(x[:, j], y, 1e-9, 0):
            yield (
                f"{findings.names[findings.numbers[j]]!r} is a copy of the response, so the fit is "
                "exact and its intervals mean nothing. Leave that column out."
            )
