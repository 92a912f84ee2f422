"""``rsim fit``: from a file to a fit, and from the fit to what was asked for."""

from __future__ import annotations

import importlib.util
import json
import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import rsim
from rsim._command.columns import open_file, refuse, require_positive, require_usable, take_log
from rsim._command.doubts import warn_of_labels
from rsim._command.files import Kind, Table
from rsim._command.output import check_outputs, write_csv
from rsim._command.recipe import Recipe
from rsim._command.roles import Roles, assign_roles, names_given

# Flags that mean just what the argument of the same name means to `rsim.fit`.
_PASSED_ON = (
    *("family", "monotone", "missing", "loss", "efficiency", "tuning", "trim", "method"),
    *("index_bandwidth", "link_bandwidth", "kernel", "cv", "random_state", "n_threads"),
)


def run(arguments: Namespace) -> None:
    """Fit the file, write the requested files and print the result."""
    outputs = {f"--{key}": getattr(arguments, key) for key in ("save", "report", "diagnostics")}
    check_outputs(outputs, {"the data": arguments.file})
    if arguments.report and importlib.util.find_spec("matplotlib") is None:
        raise ImportError("--report needs matplotlib: pip install 'robust-single-index[plot]'")

    table = open_file(arguments, names_given(arguments))
    roles = assign_roles(table, arguments)
    X, y, per_row = _gather(table, roles, arguments)
    fit = rsim.fit(X, y, **per_row, **_settings(roles, arguments))
    Recipe(roles.response, roles.log, roles.offset).store(fit.metadata)

    # Files first, so that they exist even if the reader of the summary has gone.
    if arguments.save:
        fit.save(arguments.save)
    if arguments.diagnostics:
        write_csv(_diagnostics(fit, y), arguments.diagnostics)
    if arguments.report:
        fit.report(arguments.report)
    if arguments.json:
        print(json.dumps(_as_json(fit, y, arguments), indent=2, allow_nan=False))
    else:
        print(fit.summary())


def _settings(roles: Roles, arguments: Namespace) -> dict[str, Any]:
    settings = {key: value for key in _PASSED_ON if (value := getattr(arguments, key)) is not None}
    if arguments.trim == "none":
        settings["trim"] = None
    if roles.categorical:
        settings["categorical"] = roles.categorical
    if roles.linear:
        settings["linear"] = [roles.shown(name) for name in roles.linear]
    if sys.stderr.isatty():
        settings["progress"] = True
    return settings


def _gather(
    table: Table, roles: Roles, arguments: Namespace
) -> tuple[pd.DataFrame, pd.Series, dict[str, Any]]:
    """Convert the columns in use into X, y and the other arguments that have a value per row."""

    def read(name: str, kind: Kind) -> pd.Series:
        return require_usable(table, table.column(name, kind), arguments.missing)

    def term(name: str, kind: Kind) -> pd.Series:
        return take_log(table, read(name, "number")) if name in roles.log else read(name, kind)

    y = term(roles.response, "number")
    if arguments.family == "gamma":
        if roles.response in roles.log:
            raise ValueError(
                "--family gamma takes the log of the response itself; "
                "leave the response out of --log, or use --family loggamma"
            )
        require_positive(
            table,
            y,
            "--family gamma needs a positive response: use --family loggamma if it is already "
            "a logarithm, or --family gaussian for either sign",
        )
    covariates = [
        term(name, "category" if name in roles.categorical else "auto") for name in roles.covariates
    ]
    for name, column in zip(roles.covariates, covariates, strict=True):
        if name not in (*roles.categorical, *roles.log):
            warn_of_labels(table, column, chosen=bool(arguments.columns) or name in roles.linear)

    per_row = {}
    if roles.offset is not None:
        per_row["offset"] = term(roles.offset, "number")
    if roles.sample_weight is not None:
        per_row["sample_weight"] = weights = read(roles.sample_weight, "number")
        refuse(table, weights, weights < 0, "negative", "--sample-weight must be 0 or more")
    if roles.var_weight is not None:
        per_row["var_weight"] = weights = read(roles.var_weight, "number")
        require_positive(table, weights, "--var-weight must be positive")
    return pd.DataFrame({column.name: column for column in covariates}), y, per_row


def _diagnostics(fit: rsim.Fit, y: pd.Series) -> pd.DataFrame:
    frame = fit.diagnostics()
    name = str(y.name)
    frame.insert(0, f"{name} (response)" if name in ("row", *frame.columns) else name, y.to_numpy())
    frame.insert(0, "row", y.index)
    return frame


def _as_json(fit: rsim.Fit, y: pd.Series, arguments: Namespace) -> dict[str, Any]:
    family = arguments.family or "gaussian"
    nuisance = "scale" if family == "gaussian" else "shape"
    n_dropped = int(np.isnan(fit.fitted).sum())
    result = {
        "response": y.name,
        "family": family,
        "n_rows": len(y) - n_dropped,
        "n_dropped": n_dropped,
        "coef": _by_name(fit.feature_names, fit.coef),
        "stderr": _by_name(fit.feature_names, fit.stderr()),
        "effects": _by_name(fit.feature_names, fit.effects),
    }
    if linear_names := fit.linear_names:
        result["linear_coef"] = _by_name(linear_names, fit.linear_coef)
        result["linear_stderr"] = _by_name(linear_names, fit.stderr(of="linear_coef"))
    for key in (nuisance, "tuning", "index_bandwidth", "link_bandwidth"):
        result[key] = _finite(getattr(fit, key))
    return result | {
        "converged": bool(fit.converged),
        "outliers": y.index[fit.outliers].tolist(),
        "leverage_points": y.index[fit.leverage_points].tolist(),
    }


def _by_name(names: Sequence[str], values: ArrayLike) -> dict[str, float | None]:
    return dict(zip(names, map(_finite, np.asarray(values)), strict=True))


def _finite(value: float | None) -> float | None:
    """JSON has no NaN or infinity, so they become null."""
    return float(value) if value is not None and math.isfinite(value) else None
