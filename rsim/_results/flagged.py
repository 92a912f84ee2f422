"""The rows that a fit flags, worst first and under the caller's labels."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from rsim._data.wording import counted
from rsim._results.layout import Section
from rsim._results.text import figure, plain
from rsim._typing import Floats, Ints, Mask

if TYPE_CHECKING:
    from rsim._results.fit import Fit


def standard_residuals(fit: Fit) -> Floats:
    """The complete rows' deviance residuals, scaled to be about standard normal."""
    with np.errstate(over="ignore"):
        return fit._results.residuals * math.sqrt(fit._parameters.gamma)


def observed(fit: Fit) -> Floats:
    """The complete rows' responses."""
    results, family = fit._results, fit.family
    with np.errstate(over="ignore"):
        return family._respond(results.rows.y + results.offset + family.mode)


def worst(fit: Fit, flags: Mask, limit: int) -> Ints:
    """The positions, among the complete rows, of the flagged ones with the largest residuals."""
    rows, results = np.flatnonzero(flags), fit._results
    # A deviance can overflow, and then the error itself settles the order.
    order = np.lexsort((-abs(results.errors[rows]), -results.deviance[rows]))
    return rows[order[:limit]]


def labels(fit: Fit, rows: Ints) -> list[str]:
    """These complete rows' labels in the input, or else their positions there."""
    positions = rows if fit._kept is None else np.flatnonzero(fit._kept)[rows]
    names = positions if fit._row_labels is None else fit._row_labels[positions]
    return [plain(name) for name in names.tolist()]


def with_rows(section: Section, fit: Fit, flags: Mask, limit: int, noun: str) -> Section:
    """The section with a table of the worst flagged rows."""
    rows, results, count = worst(fit, flags, limit), fit._results, int(flags.sum())
    if count == 0:
        return section
    columns = (
        labels(fit, rows),
        [figure(value, zeros=True) for value in observed(fit)[rows]],
        [figure(value, zeros=True) for value in results.fitted[rows]],
        [f"{z:.1f}" if abs(z) < 1e5 else figure(z, 3) for z in standard_residuals(fit)[rows]],
        [f"{weight:.2f}" for weight in results.robustness_weights[rows]],
    )
    notes = [f"The worst {limit} of {counted(count, noun)} are listed."] * (count > limit)
    if fit._row_labels is None:
        notes.append("Rows are counted from 0.")
    return section._replace(
        header=("row", "observed", "fitted", "std resid", "weight"),
        rows=list(zip(*columns, strict=True)),
        notes=[" ".join(notes)] if notes else [],
    )
