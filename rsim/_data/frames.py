"""Reading the columns of whatever the caller passed: an array, a series or a data frame.

pandas is read directly, because its object columns, non-text names and row labels have no
counterpart elsewhere. Other libraries are read through narwhals. Neither is imported until the
caller passes such a frame.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsim._data.columns import (
    REAL_CODES,
    Array,
    Column,
    Labels,
    as_array,
    as_level,
    as_numbers,
    parse,
    read_array,
    read_cells,
    unsupported,
)
from rsim._data.wording import column_of_x, counted


@dataclass(frozen=True)
class Table:
    """Columns that are converted only on request, so that unused ones may hold anything.

    Attributes
    ----------
    names : tuple of str or None
        The column names, or None for an array.
    n_rows, n_columns : int
    fetch : callable
        Gives the column at a position, as its library holds it.
    matrix : ndarray or None
        The whole table, if it is a 2-D array of a real dtype.
    row_labels : pandas.Index or None
    """

    names: tuple[str, ...] | None
    n_rows: int
    n_columns: int
    fetch: Callable[[int], Any]
    matrix: Array | None = None
    row_labels: Any = None

    def read(self, position: int, name: str, n_rows: int | None = None) -> Column:
        """Convert one column, or its first `n_rows` rows; messages call it `name`."""
        series = self.fetch(position)
        if n_rows is not None:
            series = series.iloc[:n_rows] if is_pandas(series) else series[:n_rows]
        return read_series(series, column_of_x(name))


def open_table(X: Any, subject: str = "X", row_width: int = 1) -> Table:
    """Wrap the caller's data without converting or copying it.

    Parameters
    ----------
    X : array-like, series, data frame or mapping from names to columns
    subject : str
        What messages call `X`.
    row_width : int
        With the default, 1-D input is a column. With more, it is a single row.

    Returns
    -------
    Table
    """
    if not isinstance(X, np.ndarray | list | tuple):
        if is_pandas(X):
            return _open_pandas(X, row_width)
        if isinstance(X, Mapping):
            return _open_mapping(X, subject)
        if (table := _open_narwhals(X, subject, row_width)) is not None:
            return table
    array = as_array(X, subject)
    if array.dtype.names and array.ndim == 1:
        return _open_mapping({name: X[name] for name in array.dtype.names}, subject)
    if array.ndim == 0:
        raise TypeError(f"{subject} must be an array or a data frame, not {type(X).__name__}.")
    if array.ndim > 2:
        raise ValueError(
            f"{subject} has shape {array.shape}. Reshape it to one row for each observation."
        )
    if array.ndim == 1:
        array = array[None, :] if row_width > 1 else array[:, None]
    matrix = array if array.dtype.char in REAL_CODES else None
    return Table(None, len(array), array.shape[1], array.T.__getitem__, matrix)


def is_pandas(value: object) -> bool:
    """Tell a pandas frame or series, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.DataFrame, pandas.Series))


def require_same_order(values: Any, of_x: Any, name: str) -> None:
    """Refuse X's row labels, if any, in another order: one of the two was sorted alone."""
    if of_x is None or not is_pandas(values):
        return
    labels = values.index
    if labels.nlevels != of_x.nlevels or labels.equals(of_x):
        return
    if labels.isin(of_x).all() and of_x.isin(labels).all() and list(labels) != list(of_x):
        raise ValueError(
            f"{name} has the row labels of X in another order, and rows are paired by position. "
            f"Pass {name}.loc[X.index] to align them, or {name}.to_numpy() if the order is right."
        )


def read_series(series: Any, subject: str) -> Column:
    """Convert a column that `Table.fetch` gave."""
    if isinstance(series, np.ndarray):
        column = read_array(series, subject)
        # An array of text has no other way to hold numbers than to spell them.
        is_text = series.dtype.kind in "UST"
        if is_text and isinstance(column, Labels) and None not in map(parse, column.levels):
            return as_numbers(column, subject)
        return column
    return _read_pandas(series, subject) if is_pandas(series) else _read_narwhals(series, subject)


def _open_pandas(X: Any, row_width: int) -> Table:
    if X.ndim == 1 and row_width > 1:  # a row, such as frame.iloc[0]
        cells = X.to_numpy()[:, None]
        labelled = X.index.dtype.kind not in "iu"
        return Table(tuple(map(str, X.index)) if labelled else None, 1, len(X), cells.__getitem__)
    if X.ndim == 1:
        name = None if X.name is None else (str(X.name),)
        return Table(name, len(X), 1, lambda _: X, row_labels=X.index)
    names = tuple(map(str, X.columns))
    return Table(names, len(X), len(names), lambda j: X.iloc[:, j], row_labels=X.index)


def _open_mapping(X: Mapping[Any, Any], subject: str) -> Table:
    names = tuple(map(str, X))
    parts = [
        open_table([part] if np.isscalar(part) else part, f"column {name!r} of {subject}")
        for name, part in zip(names, X.values(), strict=True)
    ]
    n_rows = parts[0].n_rows if parts else 0
    for name, part in zip(names, parts, strict=True):
        if (part.n_rows, part.n_columns) != (n_rows, 1):
            raise ValueError(
                f"column {name!r} of {subject} has shape ({part.n_rows}, {part.n_columns}). "
                f"Make each column a vector of {counted(n_rows, 'value')}, like the first."
            )
    return Table(names, n_rows, len(names), lambda j: parts[j].fetch(0))


def _open_narwhals(X: Any, subject: str, row_width: int) -> Table | None:
    library = type(X).__module__.partition(".")[0]
    if library not in ("polars", "pyarrow", "narwhals") and not hasattr(type(X), "columns"):
        return None
    import narwhals as nw

    if library == "pyarrow":
        arrow = sys.modules["pyarrow"]
        if isinstance(X, arrow.Array):
            X = arrow.chunked_array([X])
        elif isinstance(X, arrow.RecordBatch):
            X = arrow.Table.from_batches([X])
    data = nw.from_native(X, allow_series=True, pass_through=True)
    if isinstance(data, nw.LazyFrame):
        raise TypeError(
            f"{subject} is a lazy frame. Call .collect() or .compute() on it first, or use "
            "rsim.dask.fit for a Dask frame that does not fit in memory."
        )
    if isinstance(data, nw.Series) and row_width == 1:
        return Table((data.name,) if data.name else None, len(data), 1, lambda _: data)
    if isinstance(data, nw.DataFrame):
        names = tuple(data.columns)
        return Table(names, len(data), len(names), lambda j: data.get_column(names[j]))
    return None


def _read_pandas(series: Any, subject: str) -> Column:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return read_array(series.to_numpy(), subject)
    if dtype.name == "category":
        levels = tuple(map(as_level, dtype.categories))
        return Labels(series.array.codes, levels, declared=True, ordered=True)
    if dtype.kind in "biuf":
        # Whole numbers stay whole where they can: float64 would merge long codes.
        exact = dtype.kind in "iu" and not series.hasnans
        values = series.to_numpy() if exact else series.to_numpy(np.float64, na_value=np.nan)
        return read_array(values, subject)
    if dtype.type is str:
        codes, distinct = series.factorize()
        return Labels(codes, tuple(distinct.tolist()))
    return read_cells(series.tolist(), subject)


def _read_narwhals(series: Any, subject: str) -> Column:
    import narwhals as nw

    dtype = series.dtype
    if dtype == nw.Enum:
        return _label(series.cast(nw.String), dtype.categories, declared=True, ordered=True)
    if dtype == nw.Categorical:
        return _read_dictionary(series)
    if dtype == nw.String:
        return _label(series.cast(nw.String))  # Arrow cannot look up string views
    if dtype.is_integer() and not series.null_count() and dtype not in (nw.Int128, nw.UInt128):
        return read_array(series.to_numpy(), subject)
    if dtype.is_numeric() or dtype == nw.Boolean:
        return read_array(series.cast(nw.Float64).to_numpy(), subject)
    if dtype.is_temporal() or dtype.is_nested():
        raise unsupported(subject, dtype, is_time=dtype.is_temporal())
    return read_cells(series.to_list(), subject)


def _read_dictionary(series: Any) -> Labels:
    """Read a categorical column; unless it is ordered, its dictionary follows the rows."""
    import narwhals as nw

    if not series.implementation.is_pyarrow():
        return _label(series.cast(nw.String), declared=True)
    merged = series.to_native().combine_chunks()
    codes = merged.indices.cast("int64").fill_null(-1).to_numpy()
    entries = merged.dictionary.to_pylist()
    if None in entries:  # a null may be stored as an entry of the dictionary
        codes = np.where(codes == entries.index(None), -1, codes)
    return Labels(codes, tuple(map(as_level, entries)), declared=True, ordered=merged.type.ordered)


def _label(
    text: Any, order: Any = None, *, declared: bool = False, ordered: bool = False
) -> Labels:
    import narwhals as nw

    levels = text.drop_nulls().unique().to_list() if order is None else list(order)
    if not levels:
        return Labels(np.full(len(text), -1), (), declared, ordered)
    codes = text.replace_strict(levels, list(range(len(levels))), return_dtype=nw.Int64)
    return Labels(codes.fill_null(-1).to_numpy(), tuple(levels), declared, ordered)
