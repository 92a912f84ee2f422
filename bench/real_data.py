"""Held-out error and time of `rsim.autofit` on raw public tables, beside boosted trees.

Spoiling multiplies a tenth of the training responses by 100, as if they had been typed in cents.
"""

from __future__ import annotations

import argparse
import time
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import add_jobs_option, add_subset_option, duration, stream, table
from designs import Array
from peers import Method, automatic, cat_boost, explainable_boosting, light_gbm
from public_tables import FRESH, TABLES, load, splits
from threadpoolctl import threadpool_limits

SPOILED_SHARE, CENTS = 0.1, 100


class Entry(NamedTuple):
    """A method, and the rows that it is given."""

    label: str
    method: Method
    is_spoiled: bool = False
    most_cells: float = np.inf


# The first is the yardstick. Under absolute error, trees best withstand wrong responses.
ENTRIES = {
    "lightgbm": Entry("LightGBM", light_gbm),
    "rsim": Entry("rsim", automatic),
    "catboost": Entry("CatBoost", cat_boost),
    "ebm": Entry("EBM", explainable_boosting, most_cells=5500),
    "rsim-spoiled": Entry("rsim, spoiled", automatic, True),
    "lightgbm-spoiled": Entry("LightGBM, spoiled", partial(light_gbm, objective="l1"), True),
}


def spoiled(y: Array) -> Array:
    """The responses, with a tenth in cents."""
    return y * np.where(
        np.random.default_rng(0).permutation(len(y)) < SPOILED_SHARE * len(y), CENTS, 1
    )


def centred_error(residuals: Array) -> float:
    """The mean absolute residual about their median, since some methods aim at means."""
    return float(np.mean(abs(residuals - np.median(residuals))))


def measure(entry: Entry, X: pd.DataFrame, y: Array) -> Array:
    """The held-out error, and the processor seconds of a fit."""
    if X.size > entry.most_cells:
        return np.full(2, np.nan)
    found = []
    with threadpool_limits(1):
        for train in splits(len(y)):
            rows, responses = X[train], spoiled(y[train]) if entry.is_spoiled else y[train]
            began = time.process_time()
            predict = entry.method(rows, responses)
            seconds = time.process_time() - began
            found.append([centred_error(np.log(y[~train]) - predict(X[~train])), seconds])
    return np.mean(found, axis=0)


def warm_and_measure(key: str, name: str) -> Array:
    """A small fit goes first, so that no time includes an import."""
    entry, small = ENTRIES[key], pd.DataFrame({"x": np.arange(60.0), "g": list("abc") * 20})
    if entry.method in (automatic, light_gbm):
        entry.method(small, 2 + np.sin(small["x"].to_numpy()))
    return measure(entry, *load(name))


def ratio_table(title: str, found: pd.DataFrame, sizes: pd.Series, show: str) -> str:
    """Each table's figures over the yardstick's, and their geometric means."""
    ratios, yardstick = found.iloc[:, 1:].div(found.iloc[:, 0], axis=0), found.iloc[:, 0]
    own = yardstick.map(duration if show == "time" else "{:.3f}".format)
    is_fresh = ratios.index.isin(list(FRESH))
    groups = {"fresh tables": is_fresh, "familiar tables": ~is_fresh, "all": np.ones_like(is_fresh)}
    if ratios.isna().any(axis=None):
        groups["fresh tables that EBM fitted"] = is_fresh & ratios.notna().all(axis=1)

    def cells(row: pd.Series) -> list[str]:
        return ["" if np.isnan(x) else f"{x:.2f}" if x < 10 else f"{x:.0f}" for x in row]

    rows = [[name, sizes[name], own[name], *cells(row)] for name, row in ratios.iterrows()]
    for label, chosen in groups.items():
        if chosen.any():
            means = np.exp(np.log(ratios[chosen]).mean(skipna=False))
            rows.append([f"**Mean, {label}**", "", "", *cells(means)])
    return table(title, ["Table", "Size", *found.columns], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_jobs_option(parser)
    add_subset_option(parser, "--data", TABLES)
    add_subset_option(parser, "--methods", ENTRIES)
    args = parser.parse_args()
    keys = [key for key in ENTRIES if key in ("lightgbm", *args.methods)]
    tasks = [(key, name) for name in args.data for key in keys]
    found = np.array(list(stream(warm_and_measure, tasks, args.jobs, "tables")))
    labels = [ENTRIES[key].label for key in keys]
    errors, fitting = (
        pd.DataFrame(each.reshape(-1, len(keys)), args.data, labels) for each in found.T
    )
    sizes = pd.Series({name: "{:,} × {}".format(*load(name)[0].shape) for name in args.data})
    print(ratio_table("Held-out error, as a ratio to LightGBM's", errors, sizes, "error"))
    clean = [ENTRIES[key].label for key in keys if not ENTRIES[key].is_spoiled]
    print(ratio_table("Time of one fit, as a ratio to LightGBM's", fitting[clean], sizes, "time"))


if __name__ == "__main__":
    main()
