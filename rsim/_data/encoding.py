"""Learning from the training rows how the caller's X becomes numbers and codes."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from rsim._data.arrays import find_gaps
from rsim._data.columns import Array, Column, Labels, Level, Mask, as_labels, as_numbers
from rsim._data.design import Encoding
from rsim._data.frames import Table, open_table
from rsim._data.levels import arrange_levels, refuse_identifier_early, require_categories, tally
from rsim._data.limits import MAX_FEATURES
from rsim._data.selection import as_keys, require_distinct, select
from rsim._data.wording import column_of_x, listing, too_wide
from rsim._warnings import warn

__all__ = ["Encoding"]


class Levels(NamedTuple):
    """The weight of each level that occurs in a column, and the orders that its dtypes declare."""

    weights: dict[Level, float]
    orders: frozenset[tuple[Level, ...]]


def open_for_fit(
    X: Any, categorical: Any, linear: Any
) -> tuple[Table, tuple[int, ...], tuple[int, ...]]:
    """Open X for a new model, and find the positions of the columns that each option lists."""
    wanted: list[str] = []
    if categorical is not None or linear is not None:
        # Listed once, since either may be an iterator. A tuple may be one label, and stays.
        categorical, linear = (
            c if isinstance(c, tuple) else as_keys(c) for c in (categorical, linear)
        )
        wanted = [key for key in (*categorical, *linear) if isinstance(key, str)]
    table = open_table(X, wanted=wanted)
    names = name_columns(table)
    if table.stored_index:
        warn(
            f"X stores {listing(table.stored_index)} as pandas' row labels, which are left out of "
            "the fit. Drop them, or if they are covariates pass X.replace_schema_metadata()."
        )
    return table, select(categorical, names, "categorical"), select(linear, names, "linear")


def name_columns(table: Table) -> tuple[str, ...]:
    """Give the names of the columns that a new model is to use."""
    if not 0 < table.n_columns <= MAX_FEATURES:
        raise too_wide("X", table.n_rows, table.n_columns)
    if table.names is None:
        return plain_encoding(table.n_columns).column_names
    require_distinct(table.names)
    return table.names


@functools.lru_cache(maxsize=32)
def plain_encoding(n_columns: int, linear: tuple[int, ...] = ()) -> Encoding:
    """Give the encoding that leaves an array as it is."""
    return Encoding(tuple(f"x{j}" for j in range(n_columns)), False, (None,) * n_columns, linear)


def read_columns(
    table: Table, listed: Sequence[int], used: Mask | None = None, *, is_whole: bool = True
) -> list[Column]:
    """Read every column for a new model: as labels if its used rows hold categories."""
    n_used = table.n_rows if used is None else int(used.sum())
    columns: list[Column] = []
    for position, name in enumerate(name_columns(table)):
        if position in listed:
            column = table.read(position, name, categories=True)
            find_gaps(column, column_of_x(name), allow=True, used=used)  # infinity is no level
            columns.append(as_labels(column))
            continue
        if used is None:
            refuse_identifier_early(table, position, name)
        column = table.read(position, name)
        if isinstance(column, Labels) and not column.declared:
            judged = column if used is None else column.within(used)
            if any(isinstance(level, str) for level in judged.levels):
                require_categories(judged, name, n_used if is_whole else None)
            else:
                column = as_numbers(column, column_of_x(name), used)
        columns.append(column)
    return columns


def count_levels(
    table: Table, columns: Sequence[Column], weights: Array | None, kept: Mask | None
) -> dict[str, Levels]:
    """Count the levels in the kept rows of what `read_columns` gave."""
    return {
        name: Levels(
            tally(column, name, weights, kept), frozenset([column.levels] if column.ordered else [])
        )
        for name, column in zip(name_columns(table), columns, strict=True)
        if isinstance(column, Labels)
    }


def choose_encoding(
    table: Table, counts: Mapping[str, Levels], linear: tuple[int, ...]
) -> Encoding:
    """Settle the encoding from the counts of the levels in all the rows."""
    names = name_columns(table)
    levels = tuple(arrange_levels(*counts[n], n) if n in counts else None for n in names)
    encoding = Encoding(names, table.names is not None, levels, linear)
    if len(encoding.sources) > MAX_FEATURES:
        raise ValueError(
            f"X gives {encoding.describe_width()}, and the limit is {MAX_FEATURES:,}. Leave out "
            "columns, or merge rare levels."
        )
    return encoding
