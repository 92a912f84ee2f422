"""Claim counts in the French motor portfolio, on Wüthrich and Merz's split, beside LightGBM.

FOLDER holds freMTPL2freq and freMTPL2sev of R's CASdatasets, as Parquet or CSV files. The split is
drawn by R, which must be installed.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import duration, run_r, table
from designs import Array
from peers import Coding, boosted
from scipy.special import xlogy
from threadpoolctl import threadpool_limits
from timing import least_times, ratio_table

import rsim

NUMBERS = ["VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"]
FACTORS = ["Area", "VehBrand", "VehGas", "Region"]
SPLIT = 'suppressWarnings(RNGversion("3.5.0")); set.seed(500); result <- sample(n, round(0.9 * n))'


def read(folder: Path, name: str) -> pd.DataFrame:
    paths = [path for kind in ("parquet", "csv") if (path := folder / f"{name}.{kind}").exists()]
    if not paths:
        raise SystemExit(f"{folder} has neither {name}.parquet nor {name}.csv.")
    return rsim.read_table(paths[0]).astype({"IDpol": float})


def portfolio(folder: Path) -> tuple[pd.DataFrame, Array, Array]:
    """The rating columns, the claims that have a cost, and the years, cleaned as in their book."""
    policies = read(folder, "freMTPL2freq").set_index("IDpol").sort_index()
    claims = read(folder, "freMTPL2sev")["IDpol"].value_counts().reindex(policies.index).fillna(0)
    policies, claims = policies[claims <= 5], claims[claims <= 5]
    X = policies[NUMBERS + FACTORS].astype(dict.fromkeys(FACTORS, "category"))
    return X, claims.to_numpy(float), policies["Exposure"].to_numpy().clip(None, 1)


def deviance(claims: Array, mean: Array) -> str:
    """The mean Poisson deviance, times 100."""
    return f"{200 * np.mean(xlogy(claims, claims / mean) - claims + mean):.3f}"


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return call(), time.process_time() - began


def report(X: pd.DataFrame, claims: Array, years: Array) -> None:
    train = np.zeros(len(X), bool)
    train[run_r(SPLIT, n=np.array([len(X)])).astype(int) - 1] = True
    rows, new, coded, offset = X[train], X[~train], Coding(X[train]), np.log(years)
    fitting = partial(
        rsim.autofit, rows, claims[train], family="poisson", offset=offset[train], n_threads=1
    )
    rates = (claims / years)[train]
    trees, their_time = timed(partial(boosted, coded(rows), rates, "poisson", years[train]))
    means = {"LightGBM": (trees.predict(coded(new)) * years[~train], their_time)}
    tariff = {"linear": "all", "monotone": {"BonusMalus": 1}}
    for label, options in (("rsim, a monotone tariff", tariff), ("rsim", {})):
        fit, seconds = timed(partial(fitting, balance=True, **options))
        means[f"{label}, {len(fit.pairs)} pairs"] = fit.predict(new, offset=offset[~train]), seconds
    cells = [
        [label, deviance(claims[~train], mean), duration(seconds), f"{seconds / their_time:.2f}"]
        for label, (mean, seconds) in means.items()
    ]
    print(table("French motor claims", ["Method", "Deviance", "Time", "÷ LightGBM"], cells))

    predict, interval = (partial(f, rows, offset=0.0) for f in (fit.predict, fit.mean_interval))
    quote = partial(fit.predict, new[:1].to_dict("list"), offset=0.0)
    their_quote = partial(trees.predict, coded(new[:1]).to_numpy(float), num_threads=1)
    theirs = partial(trees.predict, coded(rows), num_threads=1)
    works = [
        (f"`predict`, {len(rows):,} rows", "LightGBM", (predict, theirs)),
        ("`predict`, one row from a dict", "LightGBM, from an array", (quote, their_quote)),
        ("`mean_interval`", "`predict`", (interval, predict)),
        ("A fit with `balance`", "One without", (partial(fitting, balance=True), fitting)),
    ]
    pairs = ((work, against, least_times(*calls)) for work, against, calls in works)
    print(ratio_table("Other work on the French portfolio", pairs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    warnings.simplefilter("ignore", rsim.FitWarning)
    with threadpool_limits(1):
        report(*portfolio(parser.parse_args().folder))


if __name__ == "__main__":
    main()
