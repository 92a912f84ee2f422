"""Parquet, whose columns carry their own types, and those that pandas or Arrow declared."""

from __future__ import annotations

import base64
import json
import re
from typing import Any

import pandas as pd

from rsim._data.columns import as_labels, sorted_levels
from rsim._data.frames import Table, open_table
from rsim._files.grid import Grid
from rsim._files.layout import check_width
from rsim._files.numerals import Decimals
from rsim._files.options import ReadOptions
from rsim._files.packages import reading, require
from rsim._files.source import check_cells, check_size
from rsim._files.words import clean


def read_parquet(data: bytes, options: ReadOptions) -> Grid:
    """Read a Parquet file. A stored row index is kept apart if it has a name, or else dropped."""
    arrow = require("pyarrow", "Parquet")
    with reading("Parquet file"):
        file = require("pyarrow.parquet", "Parquet").ParquetFile(arrow.BufferReader(data))
    metadata = file.metadata
    check_width(metadata.num_columns)
    check_cells(metadata.num_rows, metadata.num_columns)
    check_size(sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups)))
    with reading("Parquet file"):
        stored, index = _with_index(file.read(), arrow)
        declared = _declared_categories(metadata.metadata or {}, arrow)
        fields = list(stored.schema)
        columns = [
            _plain(field, column, arrow)
            for field, column in zip(fields, stored.columns, strict=True)
        ]
        frame = open_table(stored, wanted=stored.column_names)
        cells = {
            j: _categories(frame, j) if fields[j].name in declared else _cells(column, arrow)
            for j, column in enumerate(columns)
        }
        for j, field in enumerate(fields):
            if (periods := _periods(field, stored.column(j), arrow)) is not None:
                cells[j] = pd.Series(periods.to_timestamp())
    units = {j: f.type.unit for j, f in enumerate(fields) if arrow.types.is_duration(f.type)}
    return Grid(
        [clean(field.name) for field in fields],
        pd.DataFrame(cells),
        Decimals(options.decimal, usual="."),
        exact_text=lambda j: _text(columns[j], arrow),
        aside={j: "the stored row index" for j, field in enumerate(fields) if field.name in index},
        durations={j: pd.Timedelta(days=1) / pd.Timedelta(1, unit) for j, unit in units.items()},
    )


def _with_index(stored: Any, arrow: Any) -> tuple[Any, list[str]]:
    """Keep the named parts of pandas' row index as columns, and list them."""
    names = []
    for part in (stored.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(part, str):
            names.append(part)
        elif part.get("name") and str(part["name"]) not in stored.column_names:
            labels = range(part["start"], part["stop"], part["step"])  # It is stored as its ends.
            if len(labels) == stored.num_rows:
                stored = stored.append_column(str(part["name"]), arrow.array(labels))
                names.append(str(part["name"]))
    unnamed = re.compile(r"__index_level_\d+__|__null_dask_index__").fullmatch
    kept = [j for j, name in enumerate(stored.column_names) if not unnamed(name)]
    return stored.select(kept), names


def _declared_categories(metadata: dict[bytes, bytes], arrow: Any) -> set[str]:
    """Name the categorical columns. Parquet gives back those of numbers as plain numbers."""
    columns = json.loads(metadata.get(b"pandas", b"{}")).get("columns", [])
    names = {c.get("field_name", c["name"]) for c in columns if c["pandas_type"] == "categorical"}
    if encoded := metadata.get(b"ARROW:schema"):
        schema = arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(encoded)))
        names |= {field.name for field in schema if arrow.types.is_dictionary(field.type)}
    return names


def _periods(field: Any, column: Any, arrow: Any) -> pd.PeriodIndex | None:
    """Read a column of pandas' periods, whether or not their type is registered yet."""
    metadata = field.metadata or {}
    if getattr(field.type, "extension_name", None) == "pandas.period":
        frequency = field.type.freq
    elif metadata.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    else:
        return None
    ordinals = column.cast(arrow.int64()).fill_null(pd.NaT.value).to_numpy()
    return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)


def _plain(field: Any, column: Any, arrow: Any) -> Any:
    """Spell out periods and identifiers, and take the time off dates that have none."""
    if (periods := _periods(field, column, arrow)) is not None:
        texts = [None if period is pd.NaT else str(period) for period in periods]
        return arrow.chunked_array([texts], arrow.string())
    if isinstance(field.type, arrow.BaseExtensionType):
        return arrow.chunked_array([_spelled(column)], arrow.string())
    if arrow.types.is_duration(field.type):
        return column.cast(arrow.int64())
    if arrow.types.is_timestamp(field.type) and field.type.tz is None:
        days = column.cast(arrow.date32())
        return days if days.cast(field.type).equals(column) else column
    return column


def _categories(frame: Table, position: int) -> pd.Series:
    """Read a declared column as `rsim.fit` reads it from an Arrow table."""
    labels = as_labels(frame.read(position, "", categories=True))
    levels = pd.Index(labels.levels, dtype=object)
    values = pd.Categorical.from_codes(labels.codes, levels)
    return pd.Series(values if labels.ordered else values.reorder_categories(sorted_levels(levels)))


def _cells(column: Any, arrow: Any) -> pd.Series:
    types = arrow.types
    if types.is_integer(column.type):  # Beside a null, floats would merge long ones.
        nullable = pd.UInt64Dtype() if types.is_uint64(column.type) else pd.Int64Dtype()
        return column.to_pandas(types_mapper=lambda _: nullable if column.null_count else None)
    if types.is_timestamp(column.type) or types.is_date(column.type):
        return column.to_pandas(date_as_object=False)
    if types.is_floating(column.type):
        return column.cast(arrow.float64()).to_pandas()
    if types.is_decimal(column.type):  # Arrow's own cast is not always to the nearest float.
        return column.cast(arrow.string()).cast(arrow.float64()).to_pandas()
    return _text(column, arrow)


def _text(column: Any, arrow: Any) -> pd.Series:
    if arrow.types.is_decimal(column.type):  # Arrow would write 1E-8.
        return pd.Series([v if v is None else f"{v:f}" for v in column.to_pylist()], dtype=object)
    try:
        return column.cast(arrow.string()).to_pandas()
    except arrow.ArrowException:  # Lists, structures and raw bytes.
        return pd.Series(_spelled(column), dtype=object)


def _spelled(column: Any) -> list[str | None]:
    return [None if value is None else str(value) for value in column.to_pylist()]
