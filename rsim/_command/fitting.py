"""``rsim fit``: from a file to a fit, and from the fit to what was asked for."""

from __future__ import annotations

import importlib.util
import sys
from argparse import Namespace
from collections.abc import Collection
from typing import Any

import pandas as pd

import rsim
from rsim._command.arguments import flag_of
from rsim._command.columns import Columns, open_data, resolve_lists
from rsim._command.doubts import warn_of_dropping, warn_of_exposure, warn_of_labels
from rsim._command.output import check_outputs, with_copies, write_csv
from rsim._command.recipe import Recipe
from rsim._command.results import as_json, rating_table
from rsim._command.roles import Roles, assign_roles, names_given
from rsim._data.frames import open_table
from rsim._data.recognition import Recogniser
from rsim._files import Kind, Table
from rsim._files.frame import read_each, refuse_together
from rsim._fitting import AUTO_OPTIONS
from rsim._terms.formula import Formula

# Flags that mean just what the argument of the same name means to `rsim.fit`.
_PASSED_ON = (
    *("family", "monotone", "missing", "loss", "efficiency", "tuning", "trim", "method"),
    *("index_bandwidth", "link_bandwidth", "kernel", "cv", "random_state", "n_threads"),
    *("shrink", "select", "unseen", "balance", "interactions"),
)
_LOG_SCALE = ("gamma", "lognormal", "tweedie", "poisson", "negbinomial", "auto")
_ADVICE = ". Or use --auto, which keeps gaps, passes over stray words and leaves out identifiers"
_OUTPUTS = ("save", "report", "diagnostics", "relativities", "rating_table")


def run(arguments: Namespace) -> None:
    """Fit the file, write the requested files and print the result."""
    outputs = {flag_of(key): getattr(arguments, key) for key in _OUTPUTS}
    check_outputs(outputs, {"the data": arguments.file})
    if arguments.report and importlib.util.find_spec("matplotlib") is None:
        raise ImportError("--report needs matplotlib: pip install 'robust-single-index[plot]'")

    defaults = AUTO_OPTIONS if arguments.auto else {}
    missing = arguments.missing or defaults.get("missing", "raise")
    table = open_data(arguments, names_given(arguments), missing)
    roles = assign_roles(table, arguments)
    kept = resolve_lists(table, "--keep", arguments.keep)
    settings = defaults | _settings(roles, arguments)
    columns = Columns(table, missing, roles.sample_weight, roles.var_weight)
    data = _read_columns(columns, roles, settings.get("family"), arguments.auto)
    y = data[roles.response]
    if settings.get("family") in _LOG_SCALE:
        _check_offsets(data, roles)
    if missing == "drop":
        warn_of_dropping(
            pd.DataFrame({name: data[name] for name in roles.covariates})[columns.used]
        )
    if not arguments.auto:
        _check_numbers(table, data, roles, roles.covariates)
    if roles.formula is None:
        fit = _fit_columns(columns, roles, data, settings, arguments.auto)
    else:
        fit = _fit_formula(columns, roles, roles.formula, data, settings)
    if arguments.auto:
        _check_numbers(table, data, roles, fit.feature_names + fit.linear_names)
    offset = None if roles.formula else roles.offset  # A formula keeps its own.
    weights = roles.sample_weight, roles.var_weight
    recipe = Recipe(roles.response, roles.log, offset, *weights, table.conventions)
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
    if arguments.rating_table:
        logged = {name: data[name] for name in roles.log if name in roles.covariates}
        write_csv(rating_table(fit, logged), arguments.rating_table)
    print(
        as_json(fit, table.index, columns.used, arguments.auto) if arguments.json else fit.summary()
    )


def _settings(roles: Roles, arguments: Namespace) -> dict[str, Any]:
    given = {key: value for key in _PASSED_ON if (value := getattr(arguments, key)) is not None}
    settings = {key: None if value == "none" else value for key, value in given.items()}
    for key in ("categorical", "linear", "smooth", "dispersion_by", "monotone"):
        if names := getattr(roles, key):
            settings[key] = names
    if sys.stderr.isatty():
        settings["progress"] = True
    return settings


def _read_columns(
    columns: Columns, roles: Roles, family: str | None, is_auto: bool
) -> dict[str, pd.Series]:
    """Read every column that has a part, or name in one error all that are in the way."""
    formula = roles.formula
    variables = (formula.response, *formula.variables, *formula.offsets) if formula else ()
    kinds = _kinds(roles, family)
    data: dict[str, pd.Series] = {}

    def read(name: str) -> None:
        column = columns.read(name, kinds[name])
        for variable in variables:
            if variable.column == name:
                columns.require_domain(column, variable)
        if name in roles.log:
            column = columns.logged(column)
        if name == roles.response:
            columns.require_support(column, family)
        data[name] = column

    def recognise(name: str) -> None:
        Recogniser().read(open_table(data[name].to_frame()), 0, name, columns.used)

    if faults := read_each(read, kinds)[1]:
        # The fit will not be reached, so ask now what it would say of the text.
        texts = [name for name in data if kinds[name] == "auto" and data[name].dtype.kind == "O"]
        faults += [] if is_auto else read_each(recognise, texts)[1]
        is_untidy = any(kinds[name] == "auto" for name in kinds.keys() - data.keys())
        refuse_together(faults, _ADVICE * (not is_auto and (is_untidy or len(faults) > 1)))
    return data


def _kinds(roles: Roles, family: str | None) -> dict[str, Kind]:
    """Say how each column is to be read, from the response on."""
    formula = roles.formula
    functions = formula.response.functions if formula else ("log",) * (roles.response in roles.log)
    if family in ("gamma", "lognormal") and "log" in functions:
        raise ValueError(
            f"--family {family} takes the log of the response itself; do not log it, "
            f"or use --family {'loggamma' if family == 'gamma' else 'gaussian'}"
        )
    may_be_labels = family in ("binomial", "auto") and functions in ((), ("C",))
    kinds: dict[str, Kind] = {roles.response: "auto" if may_be_labels else "number"}
    for name in roles.covariates:
        kinds[name] = "category" if name in roles.categorical else "auto"
    numbers = [*roles.log, *filter(None, [roles.offset])]
    if formula:
        kinds |= {v.column: "category" for v in formula.variables if v.functions == ("C",)}
        numbers += [v.column for v in formula.variables if not v.is_stored]
        numbers += [v.column for v in formula.offsets]
    return kinds | dict.fromkeys(numbers, "number")


def _check_numbers(
    table: Table, data: dict[str, pd.Series], roles: Roles, fitted: Collection[str]
) -> None:
    """Warn of the `fitted` numbers that may be labels, unless an option has said what they are."""
    for name, kind in _kinds(roles, None).items():
        if kind == "auto" and name in fitted:
            warn_of_labels(table, data[name], chosen=name in roles.chosen)


def _check_offsets(data: dict[str, pd.Series], roles: Roles) -> None:
    y = data[roles.response]
    if roles.offset is not None and roles.offset not in roles.log:
        remedy = (
            "write offset(log(...)) in the formula" if roles.formula else "name it in --log too"
        )
        warn_of_exposure(data[roles.offset], y, remedy)
    for variable in roles.formula.offsets if roles.formula else ():
        if not variable.functions:
            warn_of_exposure(data[variable.column], y, f"write offset(log({variable.name}))")


def _fit_columns(
    columns: Columns,
    roles: Roles,
    data: dict[str, pd.Series],
    settings: dict[str, Any],
    is_auto: bool,
) -> rsim.Fit:
    X = pd.DataFrame({data[name].name: data[name] for name in roles.covariates})
    vectors: dict[str, Any] = dict(columns.weights)
    if roles.offset is not None:
        vectors["offset"] = data[roles.offset]
    if roles.cluster is not None:
        vectors["cluster"] = columns.read(roles.cluster, "category")
    return (rsim.autofit if is_auto else rsim.fit)(X, data[roles.response], **vectors, **settings)


def _fit_formula(
    columns: Columns,
    roles: Roles,
    formula: Formula,
    data: dict[str, pd.Series],
    settings: dict[str, Any],
) -> rsim.Fit:
    named = {key: getattr(roles, key) for key in ("offset", "cluster", *columns.weights)}
    # The formula looks for the columns that it leaves out, but never reads them.
    found: dict[Any, Any] = dict.fromkeys(roles.idle, 0) | data
    found |= {column.name: column for column in columns.weights.values()}
    if roles.cluster is not None and roles.cluster not in data:
        found[roles.cluster] = columns.read(roles.cluster, "category")
    frame = pd.DataFrame({name: found[name] for name in columns.table.names if name in found})
    return rsim.from_formula(formula.text, frame, **named, **settings)


def _diagnostics(fit: rsim.Fit, y: pd.Series) -> pd.DataFrame:
    frame = fit.diagnostics()
    name = str(y.name)
    frame.insert(0, f"{name} (response)" if name in ("row", *frame.columns) else name, y.to_numpy())
    return frame
