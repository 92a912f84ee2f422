"""The rows that a fit flags, worst first and under the caller's labels."""

from __future__ import annotations

import numpy as np

from rsim._data.wording import counted
from rsim._results.document import Section
from rsim._results.findings import FittedRows
from rsim._results.text import figure
from rsim._typing import Mask


def with_rows(section: Section, fitted: FittedRows, flags: Mask, limit: int, noun: str) -> Section:
    """The section with a table of the worst flagged rows."""
    rows, results, count = fitted.worst(flags, limit), fitted.results, int(flags.sum())
    if count == 0:
        return section
    with np.errstate(over="ignore"):
        observed, predicted = results.observed[rows], results.fitted[rows]
    are_whole = bool((observed == np.rint(observed)).all())
    columns = (
        fitted.labels(rows),
        [figure(value, zeros=not are_whole) for value in observed],
        [figure(value, zeros=True) for value in predicted],
        [f"{z:.1f}" if abs(z) < 1e5 else figure(z, 3) for z in fitted.standard_residuals[rows]],
        [f"{weight:.2f}" for weight in results.robustness_weights[rows]],
    )
    notes = [f"The worst {limit} of {counted(count, noun)} are listed."] * (count > limit)
    if fitted.row_labels is None:
        notes.append("Rows are counted from 0.")
    return section._replace(
        header=("row", "observed", "fitted", "std resid", "weight"),
        rows=list(zip(*columns, strict=True)),
        notes=[" ".join(notes)] if notes else [],
    )
