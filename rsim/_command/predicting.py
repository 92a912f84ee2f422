"""``rsim predict``: a prediction for each row of a file."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
import pandas as pd

import rsim
from rsim._command.columns import Columns, resolve, resolve_lists
from rsim._command.inputs import Inputs
from rsim._command.output import check_output, with_copies, write_csv
from rsim._data.wording import counted
from rsim._warnings import warn


def run(arguments: Namespace) -> None:
    """Write one line of CSV for each data row of the file."""
    output = check_output(arguments)
    inputs = Inputs(arguments)
    table = inputs.table
    kept = resolve_lists(table, "--keep", arguments.keep)
    weight = arguments.var_weight and resolve(table, "--var-weight", arguments.var_weight)
    columns = Columns(table, inputs.missing, var_weight=weight)
    vectors = inputs.offset(columns) | columns.weights
    X = inputs.covariates(columns, [*kept, weight])

    complete = inputs.complete(X, vectors)
    vectors = {key: vector[complete] for key, vector in vectors.items()}
    results = _predict(inputs.model, X[complete], vectors, arguments).reindex(table.index)
    if n_empty := int((~complete).sum()):
        warn(f"left the prediction empty in {counted(n_empty, 'incomplete row')}")
    if (response := inputs.response) is not None and not response.is_stored:
        warn(f"the predictions are of {response.name}, as fitted")
    write_csv(with_copies(results, table, kept), output)


def _predict(
    model: rsim.Model, X: pd.DataFrame, vectors: dict[str, pd.Series], arguments: Namespace
) -> pd.DataFrame:
    names = ["prediction", "lower", "upper"] if arguments.interval else ["prediction"]
    figures = np.empty((len(X), len(names)))
    if len(X):
        figures[:, 0] = model.predict(X, offset=vectors.get("offset"))
        if arguments.interval:
            bounds = model.mean_interval if arguments.interval == "mean" else model.predict_interval
            figures[:, 1:] = bounds(X, arguments.level or 0.95, **vectors)
    results = pd.DataFrame(figures, X.index, names)
    if (classes := model._parameters.classes) is not None:
        results["class"] = np.where(figures[:, 0] > 0.5, str(classes[1]), str(classes[0]))
    return results
