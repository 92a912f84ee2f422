"""What each special case of the estimator earns: it is turned off, and the errors are compared.

The product has no switches. A case is turned off by patching a function or a constant for one run.
Each figure is the error without the case over the error with it, so a case that earns its place
has a worst ratio well above 1, or a time above 1.
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from common import add_run_options, add_subset_option, fit_quietly, stream, table
from designs import PAPER, RESPONSES, WIDER, Array, Design, clustered, ramp, shifted, unit
from public_tables import FAMILIAR, load
from real_data import ENTRIES, measure

from rsim._estimation.start.search import EFFORTS

TABLE_ROWS = 3000


def unchanged(value: Any, *_: Any) -> Any:
    return value


# For each special case, what replaces it. The names are within `rsim._estimation`.
CASES: dict[str, dict[str, Any]] = {
    "larger-sample": {"estimate.FAINT": -math.inf},
    "far-rows": {"leverage.distances.FAR_SCORE": 1e3},
    "clump": {"leverage.distances.CLUMP_SHARE": 1.0},
    "skew": {"leverage.distances.MOST_SKEW": 1.0001},
    "tight-group": {"leverage.readmission.TIGHT": 0.0},
    "displaced-rows": {"leverage.readmission.DISPLACED": math.inf},
    "precise-readmission": {"leverage.readmission.PRECISE": 0.0},
    "huber-rounds": {"start.convex.MAX_ROUNDS": 1},
    "first-on-few-rows": {"start.search._few_rows": lambda working: None},
    "search": {"start.search._search": lambda straight, first, seed: (first, None)},
    "longer-search": {"start.search.EFFORTS": EFFORTS[:1]},
    "straight-favoured": {"start.search.NEARLY_STRAIGHT": math.inf},
    "restart-in-search": {"start.search.high_breakdown_restart": unchanged},
    "regrown-link": {"structure.bends.regrown": lambda working: working.keeping_every_row()},
    "bend-rounds": {"structure.bends.ROUNDS": 1},
    "quantile-restart": {"rejection.restart._from_quantiles": unchanged},
    "subset-restart": {"rejection.restart._from_subsets": unchanged},
    "gradual-fall": {"rejection.tukey.STEEPEST_FALL": 0.0},
    "more-knots": {"objective.working_fit.TOO_FEW_KNOTS": math.inf},
    "drift": {"objective.working_fit.DRIFT": math.inf},
    "released-ridge": {"objective.ridges.HARMLESS": math.inf},
    "idle-ridges": {"finish.final.IDLE": -math.inf},
    "tie-to-likeliest": {"finish.bandwidths.TIE_ROWS": 0.0, "finish.bandwidths.TIE_SHARE": 0.0},
    "lost-levels": {"finish.final.recover": lambda objective, found, *_: found},
    "masking": {"rejection.masking.WILD": math.inf},
    "noisy-level": {"estimate.keeping_levels": lambda convex, robust: robust},
    "unfolding": {"estimate.unfolded": lambda convex, robust: robust},
    "resolution": {"objective.working_fit.COARSEST": 0.0},
    "ignored-group": {"leverage.readmission.IGNORED": 0.0},
    "outgrown-link": {"growth.rounds.OUTGROWN": 0.0},
    "lost-cells": {"growth.rounds.Growth.revived": lambda *_: None},
}


def simulated(design: Design, seed: int, bend: bool = False, **options: Any) -> float:
    """The mean squared error of the fit at the sound rows."""
    sample = design.draw(seed)
    if bend:
        sample.X[:, -1], sample.X[:, -2] = np.exp(sample.X[:, -1]), np.tanh(sample.X[:, -2] / 2)
    fit = fit_quietly(sample.X, sample.y, family=design.family, **options)
    return float(np.mean((fit.fitted - sample.truth)[~sample.spoiled] ** 2))


def dear_level(seed: int) -> float:
    """The same, where a rare level among many is a hundred times as dear as the rest."""
    rng, n = np.random.default_rng(seed), 60_000
    level = np.where(np.arange(n) < 12, 0, rng.integers(1, 30, n))
    X = pd.DataFrame({"x": rng.normal(size=n), "level": pd.Categorical(level)})
    truth = np.tanh(X["x"].to_numpy()) + math.log(100) * (level == 0)
    fit = fit_quietly(X, RESPONSES["gamma"](rng, truth), family="gamma", linear="level")
    return float(np.mean((np.log(fit.fitted) - truth) ** 2))


def spike(seed: int) -> float:
    """The same, where one value of a column lies many deviations off its curve."""
    rng, n = np.random.default_rng(seed), 3000
    X = np.column_stack([rng.normal(size=n), rng.integers(0, 50, n)])
    truth = X[:, 0] + (X[:, 1] == 20)
    fit = fit_quietly(X, rng.normal(truth, 0.1), smooth="auto")
    return float(np.mean((fit.fitted - truth) ** 2))


def strong_pairs(seed: int) -> float:
    """The same, where two pairs matter more than the columns' own effects."""
    rng, n = np.random.default_rng(seed), 1500
    X = pd.DataFrame({"a": rng.uniform(-3, 3, n), "b": rng.normal(size=n)})
    X["level"] = rng.choice(list("uvw"), n)
    truth = np.tanh(X.a**2 / 6 + X.b / 2) + X.b / 2 * (np.sin(X.a) + 2 * (X.level == "u"))
    fit = fit_quietly(X, rng.normal(truth, 0.1), smooth="auto", interactions="auto")
    return float(np.mean((fit.fitted - truth) ** 2))


def uneven_level(family: str, seed: int) -> float:
    """The same, where a fifth of the rows are dearer, and far noisier or their events rarer."""
    rng, n = np.random.default_rng(seed), 4000
    X = pd.DataFrame({"x": rng.normal(size=n), "level": rng.random(n) < 0.2})
    truth, size = (X["x"] / 2 + X["level"]).to_numpy(), np.where(X["level"], 12.0, 1.0)
    if family == "gaussian":
        fitted = fit_quietly(X, rng.normal(truth, 0.05 * size)).fitted
    else:
        costs = rng.gamma(rng.poisson(np.exp(truth) / size**1.5), size**1.5)
        fitted = np.log(fit_quietly(X, costs, family=family).fitted)
    return float(np.mean((fitted - truth) ** 2))


def skewed(rng: np.random.Generator, n: int, q: int) -> Array:
    return rng.lognormal(0, 1, (n, q))


def years(rng: np.random.Generator, n: int, q: int) -> Array:
    """A year, its square and some normal columns."""
    year = rng.integers(2005, 2025, n)
    return np.column_stack([year, year**2, rng.normal(size=(n, q - 2))])


_wave, _dirty = WIDER["clean"], WIDER["outliers"]
_line = replace(_wave, link=unchanged, family="gaussian", nuisance=0.5)
_precise = replace(_line, nuisance=0.003, link=lambda u: 3 * u + np.sin(6 * u) / 2, beta=ramp(2))
SIMULATIONS: dict[str, Callable[[int], float]] = {
    **{name: partial(simulated, design) for name, design in WIDER.items()},
    **{name: partial(simulated, PAPER[name]) for name in ("C0", "M1", "S1")},
    "two fifths": partial(simulated, replace(_wave, spoil=shifted(150), share=0.4)),
    "wiggly, heavy": partial(simulated, replace(WIDER["wiggly"], share=0.3)),
    "wiggly, wide": partial(simulated, replace(WIDER["wiggly"], beta=ramp(8))),
    "even, heavy": partial(simulated, replace(WIDER["even"], share=0.35)),
    "near clump": partial(simulated, replace(_wave, spoil=clustered(3), share=0.23)),
    "skewed": partial(simulated, replace(_dirty, covariates=skewed, link=np.log)),
    "precise": partial(simulated, _precise),
    "precise, skewed": partial(simulated, replace(_precise, covariates=skewed, link=np.log)),
    "faint": partial(simulated, replace(_line, n=300, link=lambda u: u / 8)),
    "faint, large": partial(simulated, replace(_line, n=60_000, link=lambda u: np.cos(u) / 20)),
    "large": partial(simulated, replace(_dirty, n=15_000)),
    "needless bends": partial(simulated, _dirty, smooth="auto"),
    "bends": partial(simulated, _dirty, bend=True, smooth="auto"),
    "small line": partial(
        simulated, replace(_line, n=30, spoil=clustered(5), share=0.15), linear=range(5)
    ),
    "squared year": partial(
        simulated, replace(_line, covariates=years, beta=(-24.17, 0.006, 0.3)), linear=range(3)
    ),
    "selection": partial(
        simulated, replace(_dirty, n=200, beta=tuple(unit(np.arange(100) < 5))), select=True
    ),
    "dear level": dear_level,
    "spike": spike,
    "strong pairs": strong_pairs,
    "noisy level": partial(uneven_level, "gaussian"),
    "rare large costs": partial(uneven_level, "tweedie"),
}


def held_out(name: str, entry: str, _: int) -> float:
    """The error on rows that the fit never saw."""
    X, y = load(name)
    return float(measure(ENTRIES[entry], X[:TABLE_ROWS], y[:TABLE_ROWS])[0])


TABLES: dict[str, Callable[[int], float]] = {
    f"{name}, {entry}": partial(held_out, name, entry)
    for name in FAMILIAR
    for entry in ("rsim", "rsim-spoiled")
}


def run(case: str, reps: int) -> tuple[pd.Series, float]:
    """The mean error of each simulation and table without the case, and the seconds taken."""
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for name, replacement in CASES.get(case, {}).items():
            stack.enter_context(mock.patch(f"rsim._estimation.{name}", replacement))
        start, errors = time.process_time(), {}
        for trials, seeds in ((SIMULATIONS, range(reps)), (TABLES, range(1))):
            errors |= {name: np.mean(list(map(trial, seeds))) for name, trial in trials.items()}
        return pd.Series(errors), time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_run_options(parser, 5, "samples of each simulation")
    add_subset_option(parser, "--cases", CASES)
    args = parser.parse_args()
    tasks = [(case, args.reps) for case in ("none", *args.cases)]
    (base, seconds), *results = stream(run, tasks, args.jobs, "ablation")
    rows = []
    for case, (errors, taken) in zip(args.cases, results, strict=True):
        ratios = errors / base
        means = (np.exp(np.log(ratios[list(names)]).mean()) for names in (SIMULATIONS, TABLES))
        ends = (f"{ratios[name]:.3g} {name}" for name in (ratios.idxmax(), ratios.idxmin()))
        rows.append([case, *(f"{mean:.3f}" for mean in means), *ends, f"{taken / seconds:.2f}"])
    header = ["Turned off", "Simulations", "Tables", "Worst", "Best", "Time"]
    print(table("Error without each special case, over the error with it", header, rows))


if __name__ == "__main__":
    main()
