"""Learning from the training rows how the caller's X becomes numbers and codes."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from rsim._data.columns import Array, Column, Labels, Level, Mask, as_labels
from rsim._data.design import Encoding, find_incomplete
from rsim._data.frames import Table, open_table
from rsim._data.levels import arrange_levels, refuse_identifier_early, require_categories, tally
from rsim._data.limits import MAX_FEATURES
from rsim._data.selection import require_distinct, select
from rsim._data.wording import counted

__all__ = ["Encoding", "learn_encoding"]

LevelCounts = Mapping[str, Mapping[Level, float]]


def learn_encoding(
    X: Any,
    *,
    categorical: Any = None,
    linear: Any = None,
    level_counts: LevelCounts | None = None,
) -> Encoding:
    """Decide how to encode X.

    Parameters
    ----------
    X : array-like or data frame
    categorical : str, int or a list of them, optional
        Columns to treat as categories although they hold numbers.
    linear : str, int or a list of them, optional
        Columns that enter beside the link. Their features keep this order.
    level_counts : mapping, optional
        For each column of categories, the weight of each level in all parts of the data. These
        replace the counts in X, which then need hold no rows.

    Returns
    -------
    Encoding
    """
    table = open_table(X)
    if level_counts:
        listed = select(categorical, name_columns(table), "categorical")
        categorical = list({*listed, *select(list(level_counts), name_columns(table), "counts")})
    columns = read_columns(table, categorical)
    return choose_encoding(table, columns, linear, None, None, level_counts)


def name_columns(table: Table) -> tuple[str, ...]:
    """Give the names of the columns that a new model is to use."""
    if not 0 < table.n_columns <= MAX_FEATURES:
        raise ValueError(
            f"X has {counted(table.n_columns, 'column')} and {counted(table.n_rows, 'row')}. "
            f"Pass 1 to {MAX_FEATURES:,} columns, with one row for each observation."
        )
    if table.names is None:
        return plain_encoding(table.n_columns).column_names
    require_distinct(table.names)
    return table.names


@functools.lru_cache(maxsize=32)
def plain_encoding(n_columns: int) -> Encoding:
    """Give the encoding that leaves an array as it is."""
    return Encoding(tuple(f"x{j}" for j in range(n_columns)), False, (None,) * n_columns)


def read_columns(table: Table, categorical: Any, *, judge_text: bool = True) -> list[Column]:
    """Read every column for a new model: as labels if it is to hold categories."""
    names = name_columns(table)
    listed = select(categorical, names, "categorical")
    columns = []
    for position, name in enumerate(names):
        refuse_identifier_early(table, position, name)
        column = table.read(position, name)
        if position in listed:
            find_incomplete([column], [name], allow=True)  # infinity is not a level
            column = as_labels(column)
        elif judge_text and isinstance(column, Labels) and not column.declared:
            require_categories(column, name)
        columns.append(column)
    return columns


def choose_encoding(
    table: Table,
    columns: Sequence[Column],
    linear: Any,
    weights: Array | None,
    kept: Mask | None,
    level_counts: LevelCounts | None = None,
) -> Encoding:
    """Learn the levels from the kept rows of what `read_columns` gave."""
    names = name_columns(table)
    beside = select(linear, names, "linear")
    levels: list[tuple[str, ...] | None] = []
    for name, column in zip(names, columns, strict=True):
        if isinstance(column, Labels):
            counts = (level_counts or {}).get(name) or tally(column, name, weights, kept)
            levels.append(arrange_levels(counts, column, name))
        else:
            levels.append(None)
    encoding = Encoding(names, table.names is not None, tuple(levels), beside)
    if len(encoding.sources) > MAX_FEATURES:
        raise ValueError(
            f"X gives {encoding.describe_width()}, and the limit is {MAX_FEATURES:,}. Leave out "
            "columns, or merge rare levels."
        )
    return encoding
