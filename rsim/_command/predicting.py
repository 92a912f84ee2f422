"""``rsim predict``: reading new rows as the fit read its own, and writing their predictions."""

from __future__ import annotations

import contextlib
import re
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import rsim
from rsim._command.arguments import UsageError
from rsim._command.columns import (
    log_name,
    open_file,
    refuse,
    require_usable,
    resolve,
    resolve_lists,
    take_log,
)
from rsim._command.files import Table, note
from rsim._command.files.words import MISSING, clean
from rsim._command.output import check_outputs, write_csv
from rsim._command.recipe import Recipe
from rsim._data.columns import as_level
from rsim._data.encoding import Encoding
from rsim._data.wording import counted, listing


def run(arguments: Namespace) -> None:
    """Write one line of CSV for each data row of the file."""
    if arguments.level is not None and arguments.interval is None:
        raise UsageError("--level needs --interval mean or --interval prediction")
    output = None if arguments.output == "-" else arguments.output
    check_outputs({"--output": output}, {"the data": arguments.file, "the model": arguments.model})

    model = rsim.load(arguments.model)
    recipe = Recipe.restore(model.metadata)
    if model._parameters.has_offset and recipe.offset is None and arguments.offset is None:
        raise ValueError("the model was fitted with an offset; name its column with --offset")
    encoding = model._encoding
    unlogged = {log_name(name): name for name in recipe.log}
    sources = [unlogged.get(name, name) for name in encoding.column_names]
    table = open_file(arguments, sources if encoding.named else ())
    kept = resolve_lists(table, "--keep", arguments.keep)
    offset = _offset(table, recipe, arguments)
    if not encoding.named:
        sources = _by_position(table, sources, {*kept, table.find(arguments.offset or "")})

    X = _covariates(table, encoding, sources, arguments.missing)
    results = _predict(model, X, offset, arguments)
    if recipe.response is not None and recipe.response in recipe.log:
        note(f"the predictions are of {log_name(recipe.response)}, as fitted")
    copies = {
        f"{name} (input)" if name in ("row", *results) else name: table.as_written(name)
        for name in kept
    }
    write_csv(pd.DataFrame({"row": table.index, **copies, **results}, table.index), output)


def _offset(table: Table, recipe: Recipe, arguments: Namespace) -> pd.Series | None:
    if arguments.offset is not None:
        if recipe.response is not None and recipe.offset is None:
            raise UsageError("--offset is given, but the model was fitted without one")
        if re.fullmatch(r"[-+]?[\d.]+", arguments.offset) and not table.find(arguments.offset):
            raise UsageError(
                "--offset takes a column, not a number; to predict for one unit of exposure, add "
                "a column of 1s if the fit logged it, or else of 0s"
            )
        name = resolve(table, "--offset", arguments.offset)
    elif recipe.offset is not None:
        name = resolve(table, "the model's offset (see --offset)", recipe.offset)
    else:
        return None
    column = require_usable(table, table.column(name, "number"), arguments.missing)
    return take_log(table, column) if recipe.offset in recipe.log else column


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


def _covariates(
    table: Table, encoding: Encoding, sources: Sequence[str], missing: str | None
) -> pd.DataFrame:
    columns = {}
    for name, source, levels in zip(encoding.column_names, sources, encoding.levels, strict=True):
        found = resolve(table, "a covariate of the model is absent", source)
        column = _levels(table, found, levels) if levels else table.column(found, "number")
        column = require_usable(table, column, missing)
        columns[name] = take_log(table, column) if name == log_name(source) else column
    return pd.DataFrame(columns)


def _levels(table: Table, name: str, levels: Sequence[str]) -> pd.Series:
    """Read categories by their spelling, and failing that by value, so that 3.0 is the level 3.

    A word such as NA is a gap only if the model has no such level.
    """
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
    if unseen.any():
        level = text[unseen].iloc[0]
        remedy = f"the fit saw only {listing(levels)}"
        refuse(table, text, text == level, repr(level), remedy)
    return matched


def _is_long(code: str) -> bool:
    return re.fullmatch("[0-9]{16,300}", code) is not None


def _other_spellings(level: str, levels: Sequence[str]) -> list[str]:
    """List what a level becomes in a spreadsheet, which drops leading zeros and midnight."""
    if level.isdecimal() and level.startswith("0"):
        number = level.lstrip("0")
        return [number or "0"] if sum(other.lstrip("0") == number for other in levels) == 1 else []
    return [re.sub(r" 00:00:00(\.0+)?$", "", level)]


def _predict(
    model: rsim.Model, X: pd.DataFrame, offset: pd.Series | None, arguments: Namespace
) -> dict[str, Any]:
    """Predict the complete rows, and leave NaN in the others."""
    complete = X.notna().all(axis=1).to_numpy()
    if offset is not None:
        complete = complete & offset.notna().to_numpy()
    names = ["prediction", "lower", "upper"] if arguments.interval else ["prediction"]
    results = np.full((len(X), len(names)), np.nan)
    if complete.any():
        X = X[complete]
        settings = {} if offset is None else {"offset": offset.to_numpy()[complete]}
        results[complete, 0] = model.predict(X, **settings)
        if arguments.interval:
            bounds = model.mean_interval if arguments.interval == "mean" else model.predict_interval
            results[complete, 1:] = bounds(X, arguments.level or 0.95, **settings)
    if n_empty := int((~complete).sum()):
        note(f"left the prediction empty in {counted(n_empty, 'incomplete row')}")
    return dict(zip(names, results.T, strict=True))
