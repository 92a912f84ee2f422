"""Taking columns from the file, with every fault reported by the file's own rows."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from rsim._command.arguments import UsageError
from rsim._command.recipe import Recipe
from rsim._files import Kind, ReadOptions, Table, open_file
from rsim._files.options import as_decimal, as_delimiter
from rsim._files.words import DASHES
from rsim._terms.formula import Variable
from rsim._warnings import warn

_NOT_POSITIVE = (
    "use --family tweedie for amounts with zeros, --family loggamma if it is already a logarithm, "
    "or --family gaussian for either sign"
)


def open_data(
    arguments: Namespace, expected: Sequence[str], missing: str, recipe: Recipe | None = None
) -> Table:
    """Read the command's FILE under its reading options, and for a saved model its `recipe`."""
    try:
        delimiter = None if arguments.delimiter is None else as_delimiter(arguments.delimiter)
        decimal = None if arguments.decimal is None else as_decimal(arguments.decimal)
    except ValueError as error:
        raise UsageError(str(error)) from None
    options = ReadOptions(
        delimiter=delimiter,
        decimal=decimal,
        date_order=arguments.date_order,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
        header_row=arguments.header_row,
        keep_totals=arguments.keep_totals,
        missing=missing,
        predicting=recipe is not None,
        conventions=(recipe and recipe.conventions) or {},
        stored_durations=bool(recipe and recipe.response and recipe.conventions is None),
    )
    return open_file(arguments.file, options, expected)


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


class Columns:
    """Checked columns of a table. Rows of weight 0 may hold gaps, and any number.

    Attributes
    ----------
    table : Table
    used : ndarray of bool
        The rows whose weight is not 0.
    weights : dict of Series
        Those of ``sample_weight`` and ``var_weight`` whose columns were named.
    """

    def __init__(
        self,
        table: Table,
        missing: str,
        sample_weight: str | None = None,
        var_weight: str | None = None,
    ) -> None:
        self.table, self._missing = table, missing
        self.used = np.ones(len(table.index), bool)
        self.weights: dict[str, pd.Series] = {}
        if sample_weight is not None:
            self.weights["sample_weight"] = weights = self.read(sample_weight)
            self.refuse(weights, weights < 0, "negative", "--sample-weight must be 0 or more")
            self.used = weights.to_numpy() != 0
        if var_weight is not None:
            self.weights["var_weight"] = weights = self.read(var_weight)
            self._require_positive(weights, "--var-weight must be positive")

    def read(self, name: str, kind: Kind = "number") -> pd.Series:
        """Convert and check one column."""
        return self.checked(self.table.column(name, kind))

    def checked(self, column: pd.Series) -> pd.Series:
        """Refuse the infinite and the missing values that ``--missing`` does not allow."""
        if column.dtype.kind == "f" and (infinite := np.isinf(column)).any():
            if self._missing != "keep":
                self.refuse(column, infinite, "infinite", "correct or empty the cell")
            place = self.table.locate(int(np.argmax(infinite)))
            warn(f"column {column.name!r} is infinite, first in {place}; read as missing")
            column = column.mask(infinite)
        if self._missing == "raise" and (gaps := column.isna() & self.used).any():
            written = str(self.table.as_written(str(column.name))[gaps].iloc[0])
            remedy = "fill it in, or use --missing drop or --missing keep"
            if written in DASHES and column.dtype.kind == "f":
                remedy = "write 0 if that is what its dash means, or use --missing drop"
            elif column.dtype.kind == "O" and written == "NA":
                remedy += "; if NA is a level, name the column in --categorical"
            self.refuse(column, gaps, "missing", remedy)
        return column

    def logged(self, column: pd.Series) -> pd.Series:
        """Return the natural logarithm of a column, under a name that says so."""
        self._require_positive(column, "--log needs positive numbers")
        return pd.Series(np.log(column.where(column > 0)), name=log_name(str(column.name)))

    def require_domain(self, column: pd.Series, variable: Variable) -> None:
        """Refuse the values to which a formula cannot apply its functions."""
        for function in variable.functions:
            remedy = f"the model takes {variable.name}, so correct the cell"
            if function == "log":
                self._require_positive(column, remedy)
                column = self.logged(column)
            elif function == "sqrt":
                self.refuse(column, column < 0, "negative", remedy)

    def require_support(self, y: pd.Series, family: str | None) -> None:
        """Refuse the responses that a family cannot have produced."""
        if family in ("gamma", "lognormal"):
            self._require_positive(
                y, f"--family {family} needs a positive response: {_NOT_POSITIVE}"
            )
        elif family in ("poisson", "negbinomial", "tweedie"):
            remedy = f"--family {family} needs 0 or more: use --family gaussian for either sign"
            self.refuse(y, y < 0, "negative", remedy)

    def refuse(self, column: pd.Series, bad: pd.Series, fault: str, remedy: str) -> None:
        """Raise an error with the count and the first of the `bad` rows, if there are any."""
        rows = np.flatnonzero(bad & self.used)
        if len(rows):
            count = f"{len(rows):,} rows, first in " if len(rows) > 1 else ""
            place = self.table.locate(int(rows[0]))
            raise ValueError(f"column {column.name!r} is {fault} in {count}{place}; {remedy}")

    def _require_positive(self, column: pd.Series, remedy: str) -> None:
        self.refuse(column, column <= 0, "zero or negative", remedy)
