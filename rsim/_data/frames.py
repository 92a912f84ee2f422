"""Opening whatever the caller passed as a table: an array, a series, a frame or a dict of columns.

pandas, polars and Arrow are read directly, and other libraries through narwhals.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsim._data.cells import as_array
from rsim._data.columns import REAL_CODES, Array, Column
from rsim._data.pairing import check_pairing
from rsim._data.records import columns_by_name
from rsim._data.series import is_pandas, library_of, read_any, read_series
from rsim._data.times import Times
from rsim._data.wording import column_of_x, counted

__all__ = ["Table", "is_pandas", "open_table", "with_shape"]

# The names under which pandas and Dask store row labels that have none.
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


@dataclass(slots=True)
class Table:
    """Columns that are converted only on request, so that unused ones may hold anything.

    Attributes
    ----------
    names : tuple of str or None
        The column names, or None for an array.
    n_rows, n_columns : int
    fetch : callable
        Gives the column at a position, for `read_series`.
    matrix : ndarray or None
        The whole table, if it is a 2-D array of a real dtype.
    row_labels : pandas.Index or None
    stored_index : tuple of str
        The named columns that were left out because pandas stored them as row labels.
    """

    names: tuple[str, ...] | None
    n_rows: int
    n_columns: int
    fetch: Callable[[int], Any]
    matrix: Array | None = None
    row_labels: Any = None
    stored_index: tuple[str, ...] = ()

    def read(self, position: int, name: str, *, categories: bool = False) -> Column:
        """Convert one column as `read_series` does; messages call it `name`."""
        return read_series(self.values(position), column_of_x(name), categories=categories)

    def read_any(self, position: int, name: str) -> Column | Times:
        """Convert one column that may also hold dates or durations."""
        return read_any(self.values(position), column_of_x(name))

    def without(self, unwanted: Collection[str]) -> Table:
        """Leave out some columns, by name."""
        kept = [j for j, name in enumerate(self.names or ()) if name not in unwanted]
        names = tuple(name for name in self.names or () if name not in unwanted)
        return replace(self, names=names, n_columns=len(kept), fetch=lambda j: self.fetch(kept[j]))

    def values(self, position: int) -> Any:
        """Fetch a column without its row labels."""
        fetch = self.fetch.values if isinstance(self.fetch, _PandasColumns) else self.fetch
        return fetch(position)


class _PandasColumns:
    """`Table.fetch` for a pandas frame."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def __call__(self, position: int) -> Any:
        return self._frame.iloc[:, position]

    def values(self, position: int) -> Any:
        """The column without a series around it, which takes longer to make than to read."""
        # pandas has no public way to this, so one that lacks the private one gets the series.
        return getattr(self._frame, "_get_column_array", self)(position)


def open_table(
    X: Any, subject: str = "X", wanted: Collection[str] = (), *, as_row: bool = False
) -> Table:
    """Wrap the caller's data without converting or copying it.

    Parameters
    ----------
    X : array-like, sparse matrix, series, data frame or mapping from names to columns
    subject : str
        What messages call `X`.
    wanted : collection of str
        Columns that the caller knows by name. They are kept even if they are stored row labels.
    as_row : bool
        Whether 1-D input is a single row, and not a column.

    Returns
    -------
    Table
    """
    if isinstance(X, Table):
        return X
    if isinstance(X, (list, tuple, np.void)) and (named := columns_by_name(X, wanted)):
        return _open_mapping(named, subject)
    is_plain = isinstance(X, (np.ndarray, list, tuple))
    if not is_plain and (table := _open_frame(X, subject, wanted, as_row)) is not None:
        return _without_index(table, wanted)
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
        array = array[None, :] if as_row else array[:, None]
    matrix = array if array.dtype.char in REAL_CODES else None
    return Table(None, len(array), array.shape[1], array.T.__getitem__, matrix)


class _Columns(dict[Any, Any]):
    shape: tuple[int, int]


def with_shape(X: Any, n_rows: int) -> Any:
    """Give X as a splitter needs it: scikit-learn takes a dict's length for its number of rows."""
    if not isinstance(X, Mapping):
        return X
    columns = _Columns(X)
    columns.shape = (n_rows, len(X))
    return columns


def _open_frame(X: Any, subject: str, wanted: Collection[str], as_row: bool) -> Table | None:
    if is_pandas(X):
        return _open_row(X, wanted) if X.ndim == 1 and as_row else _open_pandas(X)
    if isinstance(X, Mapping):
        return None if hasattr(X, "nnz") else _open_mapping(X, subject)
    library, pandas = library_of(X), sys.modules.get("pandas")
    if library == "dask" and not hasattr(type(X), "columns"):  # NumPy would drop labels and masks
        return open_table(X.compute(), subject, wanted, as_row=as_row)
    if library == "narwhals":
        return _open_frame(X.to_native(), subject, wanted, as_row)
    if pandas and isinstance(X, pandas.Index | pandas.api.extensions.ExtensionArray):
        if as_row or isinstance(X, pandas.MultiIndex):
            return None
        return replace(_open_pandas(pandas.Series(X)), row_labels=None)
    if library == "pyarrow":
        return _open_arrow(X, as_row)
    if polars := sys.modules.get("polars"):
        if isinstance(X, polars.DataFrame):
            return Table(tuple(X.columns), X.height, X.width, X.to_series)
        if isinstance(X, polars.Series) and not as_row:
            return Table((X.name,) if X.name else None, len(X), 1, lambda _: X)
    return _open_narwhals(X, subject) if hasattr(type(X), "columns") else None


def _open_pandas(X: Any) -> Table:
    if X.ndim == 1:
        name = None if X.name is None else (str(X.name),)
        return Table(name, len(X), 1, lambda _: X, row_labels=X.index)
    names = tuple(map(str, X.columns.tolist()))
    return Table(names, len(X), len(names), _PandasColumns(X), row_labels=X.index)


def _open_row(X: Any, wanted: Collection[str]) -> Table:
    """Open ``frame.iloc[0]``. Whole numbers are its labels only if they are the wanted ones."""
    names = tuple(map(str, X.index))
    is_counted = type(X.index).__name__ == "RangeIndex" and len(names) == len(wanted)
    labelled = X.index.dtype.kind not in "iu" or (set(wanted) <= set(names) and not is_counted)
    return Table(names if labelled else None, 1, len(X), X.to_numpy()[:, None].__getitem__)


def _open_mapping(X: Mapping[Any, Any], subject: str) -> Table:
    names = tuple(map(str, X))
    parts = [
        open_table([part] if _is_cell(part) else part, f"column {name!r} of {subject}")
        for name, part in zip(names, X.values(), strict=True)
    ]
    n_rows, labels, owner = parts[0].n_rows if parts else 0, None, ""
    for (key, values), name, part in zip(X.items(), names, parts, strict=True):
        if (part.n_rows, part.n_columns) != (n_rows, 1):
            raise ValueError(
                f"column {name!r} of {subject} has shape ({part.n_rows}, {part.n_columns}). "
                f"Make each column a vector of {counted(n_rows, 'value')}, like the first."
            )
        check_pairing(values, labels, f"{subject}[{key!r}]", owner, strict=False)
        if labels is None:
            labels, owner = part.row_labels, f"{subject}[{key!r}]"
    return Table(names, n_rows, len(names), lambda j: parts[j].fetch(0), row_labels=labels)


def _is_cell(value: Any) -> bool:
    return isinstance(value, str | bytes) or not hasattr(value, "__len__")


def _open_arrow(X: Any, as_row: bool) -> Table | None:
    import pyarrow as pa

    if isinstance(X, pa.Array | pa.ChunkedArray) and not as_row:
        chunked = pa.chunked_array([X]) if isinstance(X, pa.Array) else X
        return Table(None, len(X), 1, lambda _: chunked)
    if isinstance(X, pa.RecordBatch):
        X = pa.Table.from_batches([X])
    if not isinstance(X, pa.Table):
        return None
    names, stored = tuple(X.column_names), X.schema.pandas_metadata or {}
    # pandas' categories have an order of the user's choice even when they are not "ordered".
    declared = {
        entry.get("field_name")
        for entry in stored.get("columns", ())
        if entry.get("pandas_type") == "categorical"
    }

    def fetch(position: int) -> Any:
        column = X.column(position)
        if names[position] not in declared or not pa.types.is_dictionary(column.type):
            return column
        ordered = [
            pa.DictionaryArray.from_arrays(chunk.indices, chunk.dictionary, ordered=True)
            for chunk in column.chunks
        ]
        return pa.chunked_array(ordered) if ordered else column

    index = tuple(name for name in stored.get("index_columns", ()) if name in names)
    return Table(names, X.num_rows, len(names), fetch, stored_index=index)


def _open_narwhals(X: Any, subject: str) -> Table | None:
    import narwhals as nw

    data = nw.from_native(X, pass_through=True)
    if isinstance(data, nw.LazyFrame):
        raise TypeError(
            f"{subject} is a lazy frame. Call .collect() or .compute() on it first, or use "
            "rsim.dask.fit for a Dask frame that does not fit in memory."
        )
    if not isinstance(data, nw.DataFrame):
        return None
    names = tuple(data.columns)
    return Table(tuple(map(str, names)), *data.shape, lambda j: data[names[j]].to_pandas())


def _without_index(table: Table, wanted: Collection[str]) -> Table:
    """Leave out the columns that are row labels, unless they are wanted or all that there is."""
    names: Sequence[str] = table.names or ()
    index = {*table.stored_index, *filter(_UNNAMED_INDEX.fullmatch, names)}.difference(wanted)
    if not (index or table.stored_index):
        return table
    left_out = () if len(index) == len(names) else index
    stored = tuple(n for n in names if n in left_out and not _UNNAMED_INDEX.fullmatch(n))
    return replace(table.without(left_out), stored_index=stored)
