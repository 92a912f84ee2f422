"""Reading one column from the library that holds it, which also codes its text.

No library is imported until the caller passes one of its objects.
"""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from rsim._data.cells import label_cells, read_array, read_cells, unsupported
from rsim._data.columns import Column, Labels, has_long_numbers, merge_orders
from rsim._data.times import Times

# Below this many rows, Python codes text in less time than polars takes to plan the work.
_MIN_POLARS_ROWS = 3000


def library_of(value: object) -> str:
    """Name the package that defines a value's type."""
    return type(value).__module__.partition(".")[0]


def is_pandas(value: object) -> bool:
    """Tell a pandas frame or series, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.DataFrame, pandas.Series))


def read_series(series: Any, subject: str, *, categories: bool = False) -> Column:
    """Convert a column that `Table.fetch` gave.

    Parameters
    ----------
    series : 1-D array, or a pandas, polars or Arrow column
    subject : str
        What messages call it.
    categories : bool
        Whether the values are to be categories. Then dates and other objects will do, and long
        whole numbers are kept exact. Other numbers still come back as numbers.
    """
    try:
        column = read_any(series, subject)
        if isinstance(column, Times):
            raise TypeError(
                f"{subject} holds {column.clock.noun}. Convert them to numbers, such as days."
            )
    except TypeError as error:
        if not categories:
            raise
        try:
            return _label_exactly(series)
        except (TypeError, NotImplementedError):  # lists and the like, which cannot be hashed
            raise error from None
    if categories and not isinstance(column, Labels) and column.dtype.kind == "f":
        return _label_exactly(series) if has_long_numbers(column) else column
    return column


def read_any(series: Any, subject: str) -> Column | Times:
    """Convert a column that may also hold dates or durations."""
    if isinstance(series, np.ndarray):
        return read_array(series, subject)
    if is_pandas(series):
        is_plain = isinstance(series.dtype, np.dtype)
        return read_any(series.values if is_plain else series.array, subject)
    if _is_pandas_array(series):
        return _read_pandas(series, subject)
    if library_of(series) == "pyarrow":
        return _read_arrow(series, subject)
    return _read_polars(series, subject)


def _is_pandas_array(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.api.extensions.ExtensionArray)


def _label_exactly(series: Any) -> Labels:
    if library_of(series) == "pyarrow":
        if not _is_from_pandas(series.type):
            return label_cells(series.to_pylist())
        series = _to_pandas(series)
    elif library_of(series) == "polars":
        return label_cells(series.to_list())
    import pandas as pd

    codes, distinct = pd.Series(
        series, dtype=object if series.dtype == object else None
    ).factorize()
    return Labels.of(codes, distinct.tolist())


def _read_pandas(array: Any, subject: str) -> Column | Times:
    """Read an extension array."""
    dtype = array.dtype
    if isinstance(dtype, np.dtype):
        return read_array(np.asarray(array), subject)
    if dtype.name == "category":
        if dtype.categories.inferred_type == "string":  # which are distinct, and none is missing
            return Labels(array.codes, tuple(dtype.categories.to_numpy(object)), True, True)
        return Labels.of(array.codes, dtype.categories.tolist(), True, True)
    if getattr(dtype, "storage", "").startswith("pyarrow"):
        return _read_arrow(array.__arrow_array__(), subject)
    if dtype.name.startswith("Sparse"):
        return read_array(np.asarray(array), subject)
    if dtype.kind == "M" or dtype.name.startswith("period"):
        return Times.of_pandas(array)
    if dtype.kind in "biuf":
        exact = dtype.kind != "f" and not array.isna().any()
        values = array.to_numpy(dtype.type) if exact else array.to_numpy(float, na_value=np.nan)
        return read_array(values, subject)
    if dtype.type is str or dtype.name.startswith("interval"):
        codes, distinct = array.factorize()
        return Labels.of(codes, distinct.tolist())
    return read_cells(array.tolist(), subject)


def _read_arrow(array: Any, subject: str) -> Column | Times:
    """Read a chunked array."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind, types = array.type, pa.types
    if types.is_float64(kind):
        return read_array(array.to_numpy(), subject)
    if types.is_dictionary(kind):
        return replace(_join_dictionaries(array.chunks), declared=True, ordered=kind.ordered)
    if _is_from_pandas(kind):
        return _read_pandas(_to_pandas(array).array, subject)
    if types.is_run_end_encoded(kind):
        return _read_arrow(pc.run_end_decode(array), subject)
    if types.is_string_view(kind):
        return _read_arrow(array.cast(pa.large_string()), subject)
    if types.is_string(kind) or types.is_large_string(kind):
        chunks = array.dictionary_encode().chunks
        # The chunks share one dictionary.
        entries = tuple(chunks[-1].dictionary.to_numpy(False)) if chunks else ()
        return Labels(np.concatenate([np.empty(0, np.int32), *map(_indices, chunks)]), entries)
    if types.is_decimal(kind):  # a direct cast can miss the nearest float
        return _read_arrow(array.cast(pa.string()).cast(pa.float64()), subject)
    if types.is_boolean(kind) and array.null_count:
        array = array.cast(pa.float64())
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return read_array(array.to_numpy(), subject)
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return Times.of(array.to_numpy(), getattr(kind, "tz", None))
    if types.is_nested(kind):
        raise unsupported(subject, kind)
    return read_cells(array.to_pylist(), subject)


def _join_dictionaries(chunks: list[Any]) -> Labels:
    """Join chunks that each have a dictionary of their own."""
    parts = []
    for chunk in chunks:
        entries = chunk.dictionary
        cells = (
            _to_pandas(entries).tolist() if _is_from_pandas(entries.type) else entries.to_pylist()
        )
        parts.append(Labels.of(_indices(chunk), cells))
    if len(parts) == 1:
        return parts[0]
    levels = merge_orders({part.levels for part in parts})
    place = {level: k for k, level in enumerate(levels)}
    codes = [part.spread(map(place.get, part.levels), -1) for part in parts]
    return Labels(np.concatenate([np.empty(0, np.intp), *codes]), tuple(levels))


def _indices(chunk: Any) -> Any:
    indices = chunk.indices
    indices = indices if indices.type == "int32" else indices.cast("int32")
    return (indices.fill_null(-1) if indices.null_count else indices).to_numpy()


def _is_from_pandas(kind: Any) -> bool:
    """Tell bands and periods, which Arrow stores as pairs and as counts."""
    return str(getattr(kind, "extension_name", "")).startswith("pandas.")


def _to_pandas(array: Any) -> Any:
    import pandas as pd

    return pd.Series(array.type.to_pandas_dtype().__from_arrow__(array))


def _read_polars(series: Any, subject: str) -> Column | Times:
    pl, dtype = sys.modules["polars"], series.dtype
    if dtype == pl.Float64:
        return read_array(series.to_numpy(), subject)
    if dtype == pl.Enum:
        return Labels(_physical(series), tuple(dtype.categories.to_list()), True, True)
    if dtype == pl.Categorical:  # its codes may be shared with other columns
        distinct, codes = series.unique().drop_nulls(), _physical(series)
        place = np.full(codes.max(initial=-1) + 2, -1)
        place[_physical(distinct)] = np.arange(len(distinct))
        return Labels(place.take(codes), tuple(distinct.to_list()), declared=True)
    if dtype == pl.String and len(series) < _MIN_POLARS_ROWS:
        return label_cells(series.to_list())
    if dtype == pl.String:
        distinct = series.unique().drop_nulls()
        return Labels(_physical(series.cast(pl.Enum(distinct))), tuple(distinct.to_list()))
    if dtype == pl.Decimal:  # a direct cast can miss the nearest float
        series = series.cast(pl.String).cast(pl.Float64)
    if dtype.is_numeric() or dtype == pl.Boolean:
        is_exact = not (series.null_count() or dtype.is_float() or str(dtype).endswith("128"))
        return read_array((series if is_exact else series.cast(pl.Float64)).to_numpy(), subject)
    if dtype.is_temporal() and dtype != pl.Time:
        # By way of integers, since polars 1.0 crashes when it hands dates to NumPy 2.
        ticks = series.to_physical().cast(pl.Int64).fill_null(np.iinfo(np.int64).min).to_numpy()
        kind = f"{'m' if dtype == pl.Duration else 'M'}8[{getattr(dtype, 'time_unit', 'D')}]"
        return Times.of(ticks.view(kind), getattr(dtype, "time_zone", None))
    if dtype.is_nested():
        raise unsupported(subject, dtype)
    return read_cells(series.to_list(), subject)


def _physical(series: Any) -> Any:
    return series.to_physical().cast(sys.modules["polars"].Int32).fill_null(-1).to_numpy()
