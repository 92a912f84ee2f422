"""`rsim.read_table`: a file as a pandas frame."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import TypeVar

import pandas as pd

from rsim._data.dates import DATE_ORDERS
from rsim._data.wording import listing
from rsim._files.formats import open_file
from rsim._files.options import ReadOptions, as_decimal, as_delimiter

_Key = TypeVar("_Key")
_T = TypeVar("_T")


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    exclude: str | Sequence[str] | None = None,
    categorical: str | Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    keep_totals: bool = False,
) -> pd.DataFrame:
    """Read a table from a file as people save it, the way that ``rsim fit --auto`` does.

    Titles, totals and footnotes are left out. ``1.234,50 €`` is a number, ``28NOV2023`` a date and
    ``n/a`` a gap. Every option is detected unless it is given.

    Parameters
    ----------
    path : str or path-like
        Delimited text, xlsx, Parquet, Stata or SAS, whatever its name, and perhaps compressed.
        ``"-"`` is standard input.
    columns, exclude : str or a list of them, optional
        The columns to read, or to leave out. Names may be typed in any case.
    categorical : str or a list of them, optional
        Columns that hold categories, though they look like numbers or dates.
    delimiter : str, optional
        One character, or "comma", "semicolon", "tab", "pipe" or "space".
    decimal : {"point", "comma", ".", ","}, optional
        The decimal mark. The other one then separates thousands.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read a date such as 01/02/03.
    encoding : str, optional
        The name of a Python codec.
    sheet : str or int, optional
        A worksheet's name, or its position counted from 1.
    header_row : int, optional
        The line that names the columns, counted from 1. With 0 they are x1, x2, ...
    keep_totals : bool, default False
        Take every row as data, even one that sums up others.

    Returns
    -------
    DataFrame
        Of floats, dates, truth values, text and categories, with the rows numbered from 0.
        Durations are numbers of days.

    Raises
    ------
    ValueError
        If the file holds no table, or is ambiguous. One message names every such column.

    Warns
    -----
    FitWarning
        For whatever is left out or assumed, such as a stray word among numbers that becomes a gap.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}.")
    if date_order not in (None, *DATE_ORDERS):
        raise ValueError(f"date_order must be 'dmy', 'mdy' or 'ymd', not {date_order!r}.")
    if header_row is not None and not (isinstance(header_row, Integral) and header_row >= 0):
        raise ValueError(f"header_row must be a whole number of 0 or more, not {header_row!r}.")
    options = ReadOptions(
        delimiter=None if delimiter is None else as_delimiter(delimiter),
        decimal=None if decimal is None else as_decimal(decimal),
        date_order=date_order,
        encoding=encoding,
        sheet=None if sheet is None else str(sheet),
        header_row=header_row,
        keep_totals=keep_totals,
        missing="keep",
    )
    lists = [_as_names(names) for names in (columns, exclude, categorical)]
    table = open_file(path, options, [name for names in lists for name in names])
    chosen, excluded, codes = ([table.resolve(name) for name in names] for names in lists)
    if columns is None:
        # A frame to predict from may well have an empty column that the model needs.
        chosen = table.with_data(excluded, codes, keep_empty=True)
    names = [name for name in dict.fromkeys(chosen) if name not in excluded]
    if idle := [name for name in codes if name not in names]:
        raise ValueError(f"categorical names {listing(idle)}, which is not among the columns read.")

    def read(name: str) -> pd.Series:
        if name not in codes:
            column = table.column(name)
            is_whole_truth = column.dtype == "boolean" and not column.hasnans
            return column.astype(bool) if is_whole_truth else column
        column = table.column(name, "category").astype("category")
        levels = column.cat.categories
        are_whole = (
            levels.dtype.kind == "f" and (abs(levels) < 2**53).all() and not (levels % 1).any()
        )
        return column.cat.rename_categories(levels.astype(int)) if are_whole else column

    found, faults = read_each(read, names)
    refuse_together(faults)
    return pd.DataFrame(dict(zip(names, found, strict=True)), table.index).reset_index(drop=True)


def read_each(read: Callable[[_Key], _T], names: Iterable[_Key]) -> tuple[list[_T], list[str]]:
    """Read every column that can be read, and list the faults of the others."""
    found, faults = [], []
    for name in names:
        try:
            found.append(read(name))
        except ValueError as error:
            faults.append(str(error).removesuffix("."))
    return found, faults


def refuse_together(faults: Sequence[str], advice: str = "") -> None:
    """Raise one error for all the faults of a table's columns, if there are any."""
    if len(faults) > 1:
        numbered = [f"({k}) {fault}" for k, fault in enumerate(faults, 1)]
        faults = [f"{len(faults)} faults are in the way: {'. '.join(numbered)}"]
    if faults:
        raise ValueError(faults[0] + advice)


def _as_names(names: str | Sequence[str] | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(map(str, names))
