"""Taking columns from the file, with every fault reported by the file's own rows."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from rsim._command.arguments import UsageError
from rsim._command.files import ReadOptions, Table, read_table
from rsim._command.files.words import DASHES


def open_file(arguments: Namespace, expected: Sequence[str]) -> Table:
    """Read the command's FILE under its reading options."""
    options = ReadOptions(
        delimiter=arguments.delimiter,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
        header_row=arguments.header_row,
        keep_totals=arguments.keep_totals,
        gaps_expected=arguments.missing == "drop",
        predicting=arguments.command == "predict",
    )
    return read_table(arguments.file, options, expected)


def resolve_lists(table: Table, flag: str, lists: Iterable[str]) -> list[str]:
    """Find the columns in lists such as ``age,sex``, where a name may itself hold a comma."""
    names = []
    for text in lists:
        parts = text.split(",")
        if not any(map(str.strip, parts)):
            raise UsageError(f"{flag} needs the name of a column")
        while parts:
            runs = range(len(parts), 1, -1)
            length = next((n for n in runs if table.find(",".join(parts[:n]))), 1)
            name, parts = ",".join(parts[:length]), parts[length:]
            if name.strip():
                names.append(resolve(table, flag, name))
    return list(dict.fromkeys(names))


def resolve(table: Table, flag: str, name: str) -> str:
    """Find the column that a flag names."""
    try:
        return table.resolve(name)
    except ValueError as error:
        raise ValueError(f"{flag}: {error}") from None


def log_name(name: str) -> str:
    """Name the logarithm of a column."""
    return f"log({name})"


def take_log(table: Table, column: pd.Series) -> pd.Series:
    """Return the natural logarithm of a column, under a name that says so."""
    require_positive(table, column, "--log needs positive numbers")
    return pd.Series(np.log(column.to_numpy()), column.index, name=log_name(str(column.name)))


def require_positive(table: Table, column: pd.Series, remedy: str) -> None:
    """Refuse zero and negative values."""
    refuse(table, column, column <= 0, "zero or negative", remedy)


def require_usable(table: Table, column: pd.Series, missing: str | None) -> pd.Series:
    """Refuse infinite values, and missing ones unless they are to be dropped."""
    if column.dtype.kind == "f":
        refuse(table, column, np.isinf(column), "infinite", "correct or empty the cell")
    if missing != "drop":
        remedy = "fill it in, or use --missing drop to pass over incomplete rows"
        if column.hasnans:
            written = table.as_written(str(column.name))[column.isna()].iloc[0]
            if written in DASHES and column.dtype.kind == "f":
                remedy = "write 0 if that is what its dash means, or use --missing drop"
            elif written == "NA" and column.dtype.kind == "O":
                remedy += "; if NA is a level, name the column in --categorical"
        refuse(table, column, column.isna(), "missing", remedy)
    return column


def refuse(table: Table, column: pd.Series, bad: pd.Series, fault: str, remedy: str) -> None:
    """Raise an error with the count and the first of the `bad` rows, if there are any."""
    rows = np.flatnonzero(bad)
    if len(rows):
        count = f"{len(rows):,} rows, first in " if len(rows) > 1 else ""
        place = table.locate(int(rows[0]))
        raise ValueError(f"column {column.name!r} is {fault} in {count}{place}; {remedy}")
