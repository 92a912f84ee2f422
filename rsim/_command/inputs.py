"""Reading new rows for a saved model, as its fit read its own."""

from __future__ import annotations

import contextlib
import re
from argparse import Namespace
from collections.abc import Collection, Mapping, Sequence

import pandas as pd

import rsim
from rsim._command.arguments import UsageError
from rsim._command.columns import Columns, log_name, open_data, resolve
from rsim._command.recipe import Recipe
from rsim._data.columns import as_level
from rsim._data.wording import counted, listing
from rsim._files import Table
from rsim._files.frame import read_each, refuse_together
from rsim._files.words import MISSING, clean
from rsim._terms.expansion import Expansion
from rsim._terms.formula import Formula, Variable
from rsim._warnings import warn

_UNSEEN = "correct the cell, or fit with --unseen average"


class Inputs:
    """What a model needs from a file.

    Attributes
    ----------
    model : Model
    recipe : Recipe
    formula : Formula or None
    missing : str
        What becomes of gaps: as ``--missing`` says, or else "keep" if the fit kept them.
    table : Table
    """

    formula: Formula | None
    _offsets: tuple[Variable, ...]

    def __init__(self, arguments: Namespace) -> None:
        self.model = rsim.load(arguments.model)
        self.recipe = Recipe.restore(self.model.metadata)
        self._parameters, self._offset = self.model._parameters, arguments.offset
        encoding = self._parameters.encoding
        self._named = encoding.named
        if isinstance(encoding, Expansion):
            self.formula, encoding = encoding.formula, encoding.variables
            self._variables, self._offsets = self.formula.variables, self.formula.offsets
        else:
            logged = {log_name(name): Variable(name, ("log",)) for name in self.recipe.log}
            self.formula = None
            self._variables = tuple(logged.get(n, Variable(n)) for n in encoding.inputs)
            name = self.recipe.offset
            self._offsets = () if name is None else (logged.get(log_name(name), Variable(name)),)
        self._levels = encoding.levels[: len(self._variables)]
        self._dates = {self._variables[j].column for j in encoding.clocks}
        self._check_offset()
        self.missing = arguments.missing or ("keep" if encoding.keeps_gaps else "raise")
        if self.missing == "keep" and not encoding.keeps_gaps:
            raise UsageError("--missing keep needs a model that was fitted with it, or with --auto")
        expected = [variable.column for variable in self._variables if self._named]
        self.table = open_data(arguments, expected, self.missing, self.recipe)

    def complete(self, X: pd.DataFrame, vectors: Mapping[str, pd.Series]) -> pd.Series:
        """Mark the rows that lack nothing that the model needs."""
        needed = [X.iloc[:, :0] if self.missing == "keep" else X, *vectors.values()]
        return pd.concat(needed, axis=1).notna().all(axis=1)

    @property
    def response(self) -> Variable | None:
        """The response's column and what was done to it, if the model knows."""
        if self.formula is not None:
            return self.formula.response
        name = self.recipe.response
        return None if name is None else Variable(name, ("log",) * (name in self.recipe.log))

    def levels_of(self, table: Table, name: str) -> Sequence[str]:
        """The levels of a column of the file, if the model has it as a factor."""
        for variable, levels in zip(self._variables, self._levels, strict=True):
            if levels and variable.is_stored and table.find(variable.column) == name:
                return levels
        return ()

    def covariates(self, columns: Columns, taken: Collection[str | None]) -> pd.DataFrame:
        """Read X. A model without names passes over the columns that are `taken` otherwise."""
        table, X = columns.table, {}
        sources = [variable.column for variable in self._variables]
        if not self._named:
            sources = _by_position(table, sources, {*taken, table.find(self._offset or "")})
        # A column that is both a number and a factor is read as a number.
        numeric = {
            v.column
            for v, levels in zip(self._variables, self._levels, strict=True)
            if not (levels and v.is_stored)
        }

        def read(j: int) -> None:
            variable, levels = self._variables[j], self._levels[j]
            name = resolve(table, "a covariate of the model is absent", sources[j])
            if levels and variable.column not in numeric:
                remedy = None if self._parameters.settings.unseen else _UNSEEN
                X[variable.column] = column = read_levels(columns, name, levels, remedy)
                _note_unseen(column, levels)
                return
            column = columns.read(name, "date" if variable.column in self._dates else "number")
            if self.formula is None:
                X[variable.name] = columns.logged(column) if variable.functions else column
            else:
                columns.require_domain(column, variable)
                X[variable.column] = column

        refuse_together(read_each(read, range(len(sources)))[1])
        return pd.DataFrame(X)

    def offset(self, columns: Columns) -> dict[str, pd.Series]:
        """Read the offset, as the keyword argument of a model that has one."""
        table, name = columns.table, self._offset
        if name is not None and re.fullmatch(r"[-+]?[\d.]+", name) and not table.find(name):
            raise UsageError(
                "--offset takes a column, not a number; to predict for one unit of exposure, add "
                "a column of 1s if the fit logged it, or else of 0s"
            )
        flag = "the model's offset (see --offset)" if name is None else "--offset"
        parts = []
        for variable in self._offsets or ([] if name is None else [Variable(name)]):
            column = columns.read(resolve(table, flag, variable.column if name is None else name))
            columns.require_domain(column, variable)
            parts.append(variable.of(column.to_numpy(), columns.used))
        return {"offset": pd.Series(sum(parts), table.index)} if parts else {}

    def _check_offset(self) -> None:
        if self._offset is None:
            if self._parameters.has_offset and not self._offsets:
                raise ValueError(
                    "the model was fitted with an offset; name its column with --offset"
                )
        elif len(self._offsets) > 1:
            names = listing([variable.column for variable in self._offsets])
            raise UsageError(f"the model has several offsets; call them {names}, without --offset")
        elif self.recipe.response is not None and not self._offsets:
            raise UsageError("--offset is given, but the model was fitted without one")


def read_levels(
    columns: Columns, name: str, levels: Sequence[str], remedy: str | None
) -> pd.Series:
    """Read categories by their spelling, and failing that by value, so that 3.0 is the level 3.

    A word such as NA is a gap only if the model has no such level. Other levels are refused with
    the `remedy`, or without one are left as they are written.
    """
    table = columns.table
    known = {key: level for level in levels for key in _other_spellings(level, levels)}
    known |= {clean(level): level for level in levels}
    text = table.column(name, "text")
    matched = text.map(known).astype(object)
    unseen = matched.isna() & text.notna() & ~text.isin(MISSING)
    if unseen.any():
        with contextlib.suppress(ValueError):  # The unseen level is the fault to report.
            values = table.column(name, "category").astype(object)
            spelled = {value: known.get(str(as_level(value))) for value in values.dropna().unique()}
            matched = matched.where(~unseen, values.map(spelled))
            unseen &= matched.isna() & values.notna()
    if unseen.any() and all(float(level) == int(level) for level in levels if _is_long(level)):
        # Earlier versions saved a code of many digits as the nearest float.
        rounded = {cell: f"{float(cell):.0f}" for cell in text[unseen].unique() if _is_long(cell)}
        matched = matched.where(~unseen, text.map(rounded).map(known))
        unseen &= matched.isna()
    if remedy is not None and (refused := unseen & columns.used).any():
        level = text[refused].iloc[0]
        columns.refuse(
            text, text == level, repr(level), f"the fit saw only {listing(levels)}; {remedy}"
        )
    return columns.checked(matched.where(~unseen, text))


def _note_unseen(column: pd.Series, levels: Sequence[str]) -> None:
    """Name the levels that are taken as typical, since some may be misspelt."""
    known = set(levels)
    if unseen := [level for level in column.dropna().unique() if level not in known]:
        warn(f"took {listing(unseen)} in column {column.name!r} as typical, being new to the fit")


def _by_position(table: Table, names: list[str], taken: set[str | None]) -> list[str]:
    """Match a model fitted to an array: by its names x0, x1, ... if they are there, or in order."""
    if all(map(table.find, names)):
        return names
    remaining = [name for name in table.names if name not in taken and name not in table.aside]
    if len(remaining) != len(names):
        raise ValueError(
            f"the model was fitted to {counted(len(names), 'unnamed column')}, but the file has "
            f"{len(remaining):,}; give just those, in order, or call them {listing(names)}"
        )
    return remaining


def _is_long(code: str) -> bool:
    return re.fullmatch("[0-9]{16,300}", code) is not None


def _other_spellings(level: str, levels: Sequence[str]) -> list[str]:
    """List what a level becomes in a spreadsheet, which drops leading zeros and midnight."""
    if level.isdecimal() and level.startswith("0"):
        number = level.lstrip("0")
        return [number or "0"] if sum(other.lstrip("0") == number for other in levels) == 1 else []
    return [re.sub(r" 00:00:00(\.0+)?$", "", level)]
