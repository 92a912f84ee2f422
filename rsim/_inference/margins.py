"""What a model keeps of each column once its rows are gone: some values, and the rows at each."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rsim._native.records import Rows
from rsim._terms.kinds import Factor
from rsim._terms.origins import Origin
from rsim._terms.terms import Terms
from rsim._typing import Floats

# A number with no more distinct values than this is shown at each of them.
FEW_VALUES = 12
# Otherwise it is shown at these quantiles, and the median is its reference.
QUANTILES = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)


class Margin(NamedTuple):
    """One term's column. A factor's `values` are its codes."""

    values: Floats
    rows: Floats  # at each level, or nearest to each value
    reference: int  # its place in `values`


def level_counts(terms: Terms, rows: Rows) -> Floats:
    """The rows at each level of each factor in turn. It adds up over blocks."""
    counts = [
        np.bincount(rows.codes[:, term.factor], rows.frequency, term.n_levels)
        for term in terms
        if isinstance(term, Factor) and rows.codes is not None
    ]
    return np.concatenate([np.empty(0), *counts])


def find_margins(origins: list[Origin], sample: Rows, total: float, levels: Floats) -> list[Margin]:
    """Each term's, from the `level_counts` of all the rows and a sample that stands for `total`."""
    margins, counts = [], sample.counts * (total / sample.counts.sum())
    for origin in origins:
        if isinstance(term := origin.term, Factor):
            rows, levels = np.split(levels, [term.n_levels])
            margins.append(Margin(np.arange(float(term.n_levels)), rows, 0))
        else:
            margin = _of_number(
                origin.in_column(sample.x[:, term.number]), counts, sample.case_weight
            )
            margins.append(margin._replace(values=origin.variable.of(margin.values, None)))
    return margins


def _of_number(column: Floats, counts: Floats, case_weight: Floats) -> Margin:
    order = np.argsort(column)
    shares = np.cumsum(case_weight[order]) / case_weight.sum()
    marks = column[order[shares.searchsorted(QUANTILES)]]
    values, median = np.unique(column[case_weight > 0]), len(QUANTILES) // 2
    if len(values) > FEW_VALUES:
        values = np.unique(marks := _rounded(marks))
    nearest = (values[:-1] / 2 + values[1:] / 2).searchsorted(column)
    reference = int(values.searchsorted(marks[median])) if len(values) > 2 else 0
    return Margin(values, np.asarray(np.bincount(nearest, counts, len(values)), float), reference)


def _rounded(marks: Floats) -> Floats:
    """Each to the fewest digits that move it by under a quarter of the way to its neighbour."""
    rounded = []
    for mark in marks.tolist():
        gaps = abs(marks - mark)
        gap = gaps[gaps > 0].min(initial=math.inf)
        near = round(mark, -math.floor(math.log10(gap / 2))) if 1e-300 < gap < 1e300 else mark
        rounded.append(near or float(f"{mark:.1g}"))  # a logarithm may be taken of it
    return np.array(rounded)
