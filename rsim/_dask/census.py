"""The first pass: how many rows there are, and which levels each column has over all of them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rsim._dask.partitions import Partition, Partitions
from rsim._data.arrays import find_missing, read_vector
from rsim._data.columns import Labels, Level
from rsim._data.design import find_incomplete
from rsim._data.encoding import Encoding, learn_encoding, name_columns, read_columns
from rsim._data.frames import open_table
from rsim._data.levels import require_categories, tally
from rsim._data.limits import MAX_LEVELS
from rsim._data.selection import select
from rsim._data.wording import column_of_x, counted, no_rows, too_few_rows


class Census(NamedTuple):
    """Counts that add up over partitions. All but the first are of the complete rows."""

    n_input: int
    n_rows: int
    n_weighted: int  # with a positive weight
    weight: float
    levels: dict[str, dict[Level, float]]


def take_census(
    partitions: Partitions, categorical: Any, linear: Any, drop: bool
) -> tuple[Census, Encoding]:
    """Count and check the rows, and learn the encoding that all partitions share."""
    names = name_columns(open_table(partitions.empty))
    listed = select(categorical, names, "categorical")
    beside = select(linear, names, "linear")  # a misspelling should not cost a pass
    census = partitions.merge(partial(_count, categorical=listed, drop=drop), _add)
    if census.n_rows == 0:
        raise no_rows(census.n_input)
    encoding = learn_encoding(
        partitions.empty, categorical=listed, linear=beside, level_counts=census.levels
    )
    if census.n_weighted <= len(encoding.sources):
        rows = counted(census.n_weighted, "complete row") + " of positive weight"
        raise too_few_rows(rows, encoding.describe_width())
    return census, encoding


def _count(partition: Partition, categorical: tuple[int, ...], drop: bool) -> Census:
    table = open_table(partition.X)
    if table.n_rows == 0:  # whatever its dtypes, which Dask may have had to guess
        return Census(0, 0, 0, 0.0, {})
    names = name_columns(table)
    vectors = {
        name: read_vector(values, name, table.n_rows, allow_scalar=True)
        for name, values in partition.vectors.items()
    }
    gaps = [find_missing(vector, name, allow=drop) for name, vector in vectors.items()]
    columns = read_columns(table, categorical, judge_text=False)
    gaps.append(find_incomplete(columns, names, allow=drop))
    kept = np.ones(table.n_rows, bool)
    for gap in gaps:
        if gap is not None:
            kept &= ~gap

    weights, levels = vectors.get("sample_weight"), {}
    for position, (name, column) in enumerate(zip(names, columns, strict=True)):
        if isinstance(column, Labels):
            if position not in categorical and not column.declared:
                _refuse_numbers_as_text(column, name)
            levels[name] = tally(column, name, weights, kept)
    # A negative weight counts here, so that the next pass gets to name its row.
    counts = kept if weights is None else weights[kept]
    n_weighted = int(np.count_nonzero(counts))
    return Census(table.n_rows, int(kept.sum()), n_weighted, float(counts.sum()), levels)


def _refuse_numbers_as_text(column: Labels, name: str) -> None:
    # A short partition may have a level for each row although the whole is no identifier.
    # Padding it with empty cells switches off that one check.
    padded = np.pad(column.codes, (0, 2 * MAX_LEVELS), constant_values=-1)
    require_categories(replace(column, codes=padded), name)


def _add(left: Census, right: Census) -> Census:
    levels = {name: dict(counts) for name, counts in left.levels.items()}
    for name, counts in right.levels.items():
        merged = levels.setdefault(name, {})
        for level, count in counts.items():
            merged[level] = merged.get(level, 0.0) + count
        if len(merged) > MAX_LEVELS:  # here, or an identifier's levels would grow with the rows
            raise ValueError(
                f"{column_of_x(name)} has more than {MAX_LEVELS:,} different values, which is the "
                "limit for categories. Leave it out if it is an identifier, or merge rare levels."
            )
    return Census(
        left.n_input + right.n_input,
        left.n_rows + right.n_rows,
        left.n_weighted + right.n_weighted,
        left.weight + right.weight,
        levels,
    )
