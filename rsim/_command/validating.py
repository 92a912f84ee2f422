"""``rsim validate``: observed beside predicted totals, on a file that has the response."""

from __future__ import annotations

import contextlib
import math
from argparse import Namespace

import pandas as pd

from rsim._command.arguments import flag_of
from rsim._command.columns import Columns, resolve
from rsim._command.inputs import Inputs, read_levels
from rsim._command.messages import say
from rsim._command.output import check_output, write_csv
from rsim._data.columns import as_level
from rsim._data.wording import counted
from rsim._files import Table
from rsim._warnings import warn


def run(arguments: Namespace) -> None:
    """Write one line of CSV for each decile of the predicted rate, or each group of ``--by``."""
    output = check_output(arguments)
    inputs = Inputs(arguments)
    table = inputs.table
    model, recipe = inputs.model, inputs.recipe
    fitted = inputs.response.column if inputs.response else model._parameters.response_name
    response = _find(table, arguments, "response", fitted) or fitted
    weights = [
        _find(table, arguments, key, getattr(recipe, key))
        for key in ("sample_weight", "var_weight")
    ]
    columns = Columns(table, inputs.missing, *weights)
    vectors = inputs.offset(columns) | columns.weights
    vectors["y"] = _read_response(columns, response, inputs)
    by = _find(table, arguments, "by", None)
    if by is not None:
        vectors["by"] = _read_groups(columns, by, inputs)
    X = inputs.covariates(columns, [response, *weights])

    complete = inputs.complete(X, vectors) & columns.used
    if n_dropped := int((~complete & columns.used).sum()):
        warn(f"left out {counted(n_dropped, 'incomplete row')}")
    if not complete.any():
        raise ValueError("no row is both complete and of positive weight")
    totals = model.validate(X[complete], **{key: v[complete] for key, v in vectors.items()})
    if totals.index.name in totals.columns:
        totals.index.name = f"{by} (input)"
    write_csv(totals.reset_index(), output)
    gini, explained = totals.attrs["gini"], totals.attrs["deviance_explained"]
    ranking = "" if math.isnan(gini) else f", and the Gini index is {gini:.3f}"
    say("note", f"the model explains {explained:.1%} of the deviance{ranking}")


def _find(table: Table, arguments: Namespace, key: str, fitted: str | None) -> str | None:
    """Find the column that a flag names, or else the one that had its part in the fit."""
    if (name := getattr(arguments, key)) is not None:
        return resolve(table, flag_of(key), name)
    return fitted and resolve(table, f"a column of the fit is absent (see {flag_of(key)})", fitted)


def _read_response(columns: Columns, name: str, inputs: Inputs) -> pd.Series:
    if (classes := inputs.model._parameters.classes) is not None:
        levels = [str(as_level(label)) for label in classes]
        return read_levels(columns, name, levels, "correct or empty the cell")
    y = columns.read(name)
    if inputs.formula is not None:  # It applies its own functions.
        columns.require_domain(y, inputs.formula.response)
    elif inputs.recipe.response in inputs.recipe.log:
        y = columns.logged(y)
    columns.require_support(y, inputs.model.family.name)
    return y


def _read_groups(columns: Columns, name: str, inputs: Inputs) -> pd.Series:
    """Read numbers or dates, which may be cut into deciles, or failing that labels."""
    if levels := inputs.levels_of(columns.table, name):
        return read_levels(columns, name, levels, None)
    with contextlib.suppress(ValueError):
        return columns.read(name, "auto")
    return columns.read(name, "category")
