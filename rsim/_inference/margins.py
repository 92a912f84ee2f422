"""What a model keeps of each column once its rows are gone: some values, and the rows at each."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rsim._data.design import Encoding
from rsim._inference.components import Component
from rsim._native.records import Rows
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


def level_counts(encoding: Encoding, rows: Rows) -> Floats:
    """The rows at each level of each column of codes in turn. It adds up over blocks."""
    counts = [
        np.bincount(rows.codes[:, k], rows.frequency, len(encoding.levels[j] or ()))
        for k, j in enumerate(encoding.code_columns)
        if rows.codes is not None
    ]
    return np.concatenate([np.empty(0), *counts])


def find_margin(component: Component, sample: Rows, total: float, levels: Floats) -> Margin:
    """From the `level_counts` of all the rows, and a sample that stands for `total` of them."""
    (column, n_levels), encoding = component.axes[0], component.encoding
    if n_levels:
        first = sum(len(encoding.levels[j] or ()) for j in encoding.code_columns[:column])
        return Margin(np.arange(float(n_levels)), levels[first : first + n_levels], 0)
    origin, counts = component.origin, sample.counts * (total / sample.counts.sum())
    margin = _of_number(origin.in_column(sample.x[:, column]), counts, sample.case_weight)
    return margin._replace(values=origin.variable.of(margin.values, None))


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
