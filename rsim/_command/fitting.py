"""``rsim fit``: from a file to a fit, and from the fit to what was asked for."""

from __future__ import annotations

import importlib.util
import sys
from argparse import Namespace
from typing import Any

import pandas as pd

import rsim
from rsim._command.columns import Columns, open_file, resolve_lists
from rsim._command.doubts import warn_of_labels
from rsim._command.output import check_outputs, with_copies, write_csv
from rsim._command.recipe import Recipe
from rsim._command.results import as_json
from rsim._command.roles import Roles, assign_roles, names_given
from rsim._files import Kind
from rsim._terms.formula import Formula

# Flags that mean just what the argument of the same name means to `rsim.fit`.
_PASSED_ON = (
    *("family", "monotone", "missing", "loss", "efficiency", "tuning", "trim", "method"),
    *("index_bandwidth", "link_bandwidth", "kernel", "cv", "random_state", "n_threads"),
    *("shrink", "select", "unseen", "balance"),
)
_OUTPUTS = ("save", "report", "diagnostics", "relativities")


def run(arguments: Namespace) -> None:
    """Fit the file, write the requested files and print the result."""
    outputs = {f"--{key}": getattr(arguments, key) for key in _OUTPUTS}
    check_outputs(outputs, {"the data": arguments.file})
    if arguments.report and importlib.util.find_spec("matplotlib") is None:
        raise ImportError("--report needs matplotlib: pip install 'robust-single-index[plot]'")

    table = open_file(arguments, names_given(arguments))
    roles = assign_roles(table, arguments)
    kept = resolve_lists(table, "--keep", arguments.keep)
    columns = Columns(table, arguments.missing, roles.sample_weight, roles.var_weight)
    y = _response(columns, roles, arguments.family)
    settings = _settings(roles, arguments)
    if roles.formula is None:
        fit = _fit_columns(columns, roles, y, settings)
    else:
        fit = _fit_formula(columns, roles, roles.formula, y, settings)
    offset = None if roles.formula else roles.offset  # A formula keeps its own.
    recipe = Recipe(roles.response, roles.log, offset, roles.sample_weight, roles.var_weight)
    recipe.store(fit.metadata)

    # Files first, so that they exist even if the reader of the summary has gone.
    if arguments.save:
        fit.save(arguments.save)
    if arguments.diagnostics:
        write_csv(with_copies(_diagnostics(fit, y), table, kept), arguments.diagnostics)
    if arguments.relativities:
        write_csv(fit.relativities(), arguments.relativities)
    if arguments.report:
        fit.report(arguments.report)
    print(as_json(fit, table.index, columns.used) if arguments.json else fit.summary())


def _settings(roles: Roles, arguments: Namespace) -> dict[str, Any]:
    given = {key: value for key in _PASSED_ON if (value := getattr(arguments, key)) is not None}
    settings = {key: None if value == "none" else value for key, value in given.items()}
    for key in ("categorical", "linear", "smooth"):
        if names := getattr(roles, key):
            settings[key] = names
    if sys.stderr.isatty():
        settings["progress"] = True
    return settings


def _fit_columns(
    columns: Columns, roles: Roles, y: pd.Series, settings: dict[str, Any]
) -> rsim.Fit:
    X = pd.DataFrame({column.name: column for column in _covariates(columns, roles)})
    vectors: dict[str, Any] = dict(columns.weights)
    if roles.offset is not None:
        vectors["offset"] = _read(columns, roles, roles.offset)
    if roles.cluster is not None:
        vectors["cluster"] = columns.read(roles.cluster, "category")
    return rsim.fit(X, y, **vectors, **settings)


def _fit_formula(
    columns: Columns, roles: Roles, formula: Formula, y: pd.Series, settings: dict[str, Any]
) -> rsim.Fit:
    named = {key: getattr(roles, key) for key in ("offset", "cluster", *columns.weights)}
    data: dict[Any, Any] = {column.name: column for column in _covariates(columns, roles)}
    data |= {column.name: column for column in (y, *columns.weights.values())}
    for name in filter(None, [roles.offset, *(variable.column for variable in formula.offsets)]):
        data[name] = columns.read(name)
    if roles.cluster is not None and roles.cluster not in data:
        data[roles.cluster] = columns.read(roles.cluster, "category")
    for variable in (formula.response, *formula.variables, *formula.offsets):
        columns.require_domain(data[variable.column], variable)
    # The formula looks for those that it leaves out, but never reads them.
    data = dict.fromkeys(roles.idle, 0) | data
    frame = pd.DataFrame({name: data[name] for name in columns.table.names if name in data})
    return rsim.from_formula(formula.text, frame, **named, **settings)


def _response(columns: Columns, roles: Roles, family: str | None) -> pd.Series:
    functions = roles.formula.response.functions if roles.formula else ()
    if family in ("gamma", "lognormal") and (roles.response in roles.log or "log" in functions):
        raise ValueError(
            f"--family {family} takes the log of the response itself; do not log it, "
            f"or use --family {'loggamma' if family == 'gamma' else 'gaussian'}"
        )
    may_be_labels = family in ("binomial", "auto") and functions in ((), ("C",))
    y = _read(columns, roles, roles.response, "auto" if may_be_labels else "number")
    columns.require_support(y, family)
    return y


def _covariates(columns: Columns, roles: Roles) -> list[pd.Series]:
    kinds: dict[str, Kind] = dict.fromkeys(roles.categorical, "category")
    variables = roles.formula.variables if roles.formula else ()
    kinds |= {v.column: "category" for v in variables if v.functions == ("C",)}
    kinds |= {v.column: "number" for v in variables if not v.is_stored}
    found = [_read(columns, roles, name, kinds.get(name, "auto")) for name in roles.covariates]
    for name, column in zip(roles.covariates, found, strict=True):
        if name not in kinds and name not in roles.log:
            warn_of_labels(columns.table, column, chosen=name in roles.chosen)
    return found


def _read(columns: Columns, roles: Roles, name: str, kind: Kind = "number") -> pd.Series:
    return columns.logged(columns.read(name)) if name in roles.log else columns.read(name, kind)


def _diagnostics(fit: rsim.Fit, y: pd.Series) -> pd.DataFrame:
    frame = fit.diagnostics()
    name = str(y.name)
    frame.insert(0, f"{name} (response)" if name in ("row", *frame.columns) else name, y.to_numpy())
    return frame
