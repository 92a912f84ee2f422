"""Time whole fits, search and cross-validation included, in turns with their yardsticks.

A time is the least of several calls, on one thread unless stated. Where there are several samples,
the one with the median ratio is shown. The largest fits need about 4 GB of memory.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
from common import (
    THREAD_VARIABLES,
    add_subset_option,
    duration,
    fit_quietly,
    has_r,
    noting_warnings,
    positive,
    table,
)
from designs import PAPER, Array, Design, Portfolio, Sample, speed
from peers import glum_gamma, standardised
from study_fits import ESTIMATORS
from threadpoolctl import threadpool_limits
from timing import Pair, hardware, least_times, peak_bytes, ratio_table, time_ppr, time_statement

import rsim
from rsim._native import native

MILLION, FEWEST_ROWS, IMPORT_REPEATS = 10**6, 1000, 10
KINDS = ("ten numbers", "factors", "factors and curves")


@dataclass(frozen=True)
class Scale:
    """How much work a run does."""

    reps: int
    shrink: int

    def rows(self, n: int) -> int:
        return max(n // self.shrink, FEWEST_ROWS)

    def design(self, n: int, q: int = 10) -> Design:
        return speed(self.rows(n), q)

    def median_pair(self, design: Design, measure: Callable[[Sample], Pair]) -> Pair:
        pairs = [measure(design.draw(seed)) for seed in range(self.reps)]
        return sorted(pairs, key=lambda pair: pair[0] / pair[1])[self.reps // 2]


def fitting(sample: Sample, **options: Any) -> partial[rsim.Fit]:
    return partial(fit_quietly, sample.X, sample.y, family="loggamma", **options)


def workload(kind: str, n: int) -> partial[rsim.Fit]:
    """A fit of one of `KINDS`, ready to be called."""
    if kind == KINDS[0]:
        return fitting(speed(n).draw(0))
    X, y, _ = Portfolio().draw(n, 0)
    return partial(fit_quietly, X, y, family="gamma", smooth="auto" if "curves" in kind else None)


def size(design: Design) -> str:
    return f"{design.n:,} × {len(design.beta)}"


def beside_ppr(sample: Sample, **options: Any) -> Pair:
    """R runs apart. Taking turns with it keeps a slow spell from falling on one side."""
    turns = [(*least_times(fitting(sample, **options)), time_ppr(sample)) for _ in range(2)]
    return np.min(turns, axis=0)


def beside_lstsq(sample: Sample) -> Pair:
    return least_times(fitting(sample), partial(np.linalg.lstsq, sample.X, sample.y))


def arrays(scale: Scale) -> str:
    rows = []
    if has_r("stats"):
        for design in (PAPER["S1"], *map(scale.design, (1000, 10_000, 100_000))):
            rows.append((size(design), "`ppr`", scale.median_pair(design, beside_ppr)))
        published = partial(beside_ppr, **ESTIMATORS["robust"])
        work = f'{size(PAPER["S1"])}, `method="paper"`'
        rows.append((work, "`ppr`", scale.median_pair(PAPER["S1"], published)))
    else:
        print("ppr is skipped: R is not installed.\n")
    for design in (scale.design(MILLION), scale.design(100_000, 100)):
        rows.append((size(design), "`lstsq`", scale.median_pair(design, beside_lstsq)))
    return ratio_table("Fits to arrays", rows)


def factors(scale: Scale) -> str:
    def measured() -> Iterator[tuple[str, str, Pair]]:
        for n, more in ((100_000, ()), (100_000, (400,)), (100_000, (1000,)), (MILLION, (400,))):
            levels = (4, 12, 50, *more)
            X, y, _ = Portfolio(levels).draw(scale.rows(n), 0)
            glm = partial(glum_gamma(len(y)).fit, standardised(X), y)
            pair = least_times(partial(fit_quietly, X, y, family="gamma"), glm)
            yield f"{len(y):,} rows, {sum(levels):,} levels", "glum", pair

    return ratio_table("Fits to frames with factors", measured())


def families(scale: Scale) -> str:
    names, columns = ("gamma", "lognormal", "poisson", "negbinomial", "binomial", "tweedie"), []
    for levels in ((), Portfolio().levels):
        draws = (Portfolio(levels, name).draw(scale.rows(MILLION), 0) for name in names)
        calls = (
            partial(fit_quietly, X, y, family=name)
            for name, (X, y, _) in zip(names, draws, strict=True)
        )
        times = least_times(*calls)
        columns += [map(duration, times), [f"{each / times[0]:.2f}" for each in times]]
    header = ["Family", "Six numbers", "÷ Gamma", "With factors", "÷ Gamma"]
    return table("A million rows in each family", header, zip(names, *columns, strict=True))


def threads(scale: Scale) -> str:
    if joblib.cpu_count() < 2:
        return "The threads are skipped: there is only one core.\n"
    found = []
    for n in map(scale.rows, (MILLION, 4 * MILLION)):
        for kind in KINDS:
            call = workload(kind, n)
            found.append((f"{n:,} rows, {kind}", least_times(call, partial(call, n_threads=2))))
    # Where memory feeds two threads no faster than one, a light pass cannot halve.
    X = scale.design(MILLION).draw(0).X
    with ThreadPoolExecutor(2) as pool:
        halves = np.array_split(X, 2)
        pair = least_times(partial(np.vdot, X, X), lambda: list(pool.map(np.vdot, halves, halves)))
    found.append((f"Only reading {len(X):,} × 10 numbers", pair))
    rows = [[work, duration(one), duration(two), f"{two / one:.2f}"] for work, (one, two) in found]
    return table("Two threads against one", ["Work", "One thread", "Two threads", "Ratio"], rows)


def growth(scale: Scale) -> str:
    rows = []
    for kind in (KINDS[0], KINDS[-1]):
        for n in map(scale.rows, (MILLION, 3 * MILLION, 10 * MILLION)):
            call = workload(kind, n)
            X = call.args[0]
            held = X.nbytes if isinstance(X, np.ndarray) else X.memory_usage().sum()
            (seconds,), extra = least_times(call), peak_bytes(call)
            memory = [f"{extra / 1e6:,.0f} MB", f"{extra / held:.2f}"]
            rows.append(
                [kind, f"{n:,}", duration(seconds), f"{seconds / n * 1e9:,.0f} ns", *memory]
            )
    header = ["Columns", "Rows", "Time", "For a row", "Extra memory", "÷ size of `X`"]
    return table("Time and memory as the rows grow", header, rows)


def raw_table(n_rows: int, n_levels: int, n_columns: int) -> tuple[pd.DataFrame, Array]:
    """A factor and some numbers, of which two bend and interact. A twentieth of y is in cents."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n_rows, n_columns))).add_prefix("x")
    X["level"] = pd.Categorical(codes := rng.integers(0, n_levels, n_rows))
    link = X.x0 / 2 + np.tanh(X.x1) * (1 + np.tanh(X.x0) / 2) + rng.normal(0, 0.3, n_levels)[codes]
    y = rng.gamma(10, np.exp(link) / 10)
    return X, np.where(rng.random(n_rows) < 0.05, 100 * y, y)


def automatic(scale: Scale) -> str:
    n, found, rows = scale.rows(100_000), [], []
    for sizes in ((n, n // 50, 10), (10 * n, n // 50, 10), (n, n // 5, 10), (n, n // 50, 100)):
        call = partial(noting_warnings, partial(rsim.autofit, *raw_table(*sizes), n_threads=1))
        found.append(np.array([*least_times(call), peak_bytes(call)]))
        (seconds, extra), ratios = found[-1], (f"{r:.1f}" for r in found[-1] / found[0])
        rows.append(
            [*map("{:,}".format, sizes), duration(seconds), f"{extra / 1e6:,.0f} MB", *ratios]
        )
    header = ["Rows", "Levels", "Numbers", "Time", "Extra memory", "Time ÷ first", "Memory ÷ first"]
    return table("`autofit` with ten times the rows, levels or columns", header, rows)


def calls(scale: Scale) -> str:
    from sklearn.linear_model import LinearRegression

    def predict(sample: Sample) -> Pair:
        model = fitting(sample)()
        return least_times(partial(model.predict, sample.X), lambda: sample.X @ model.coef)

    def predict_one(sample: Sample) -> Pair:
        models = fitting(sample)(), LinearRegression().fit(sample.X, sample.y)
        return least_times(*(partial(model.predict, sample.X[:1]) for model in models))

    small, middling, large = map(scale.design, (1000, 10_000, MILLION))
    earlier = fitting(middling.draw(scale.reps))()  # a seed that the timed samples do not have

    def refit(sample: Sample) -> Pair:
        return least_times(partial(earlier.refit, sample.X, sample.y, n_threads=1), fitting(sample))

    # The second statement loads the estimator too, which the first leaves until it is used.
    statements = ("import rsim", "from rsim import fit", "import numpy")
    *ours, numpy = np.min([list(map(time_statement, statements)) for _ in range(IMPORT_REPEATS)], 0)
    rows = [
        (f"`predict`, {size(large)}", "`X @ coef`", scale.median_pair(large, predict)),
        ("`predict`, one row", "`LinearRegression.predict`", scale.median_pair(small, predict_one)),
        (f"`refit` to new rows, {size(middling)}", "`fit`", scale.median_pair(middling, refit)),
        *((f"`{statements[k]}`", "`import numpy`", (ours[k], numpy)) for k in range(2)),
    ]
    return ratio_table("Predicting, refitting and importing", rows)


def builds(scale: Scale) -> str:
    def fit_with(name: str, sample: Sample) -> None:
        native.use_build(name)
        fitting(sample)()

    names, before, rows = native.available_builds(), native.current_build(), []
    for design in map(scale.design, (1000, 10_000, MILLION)):
        sample = design.draw(0)
        times = least_times(*(partial(fit_with, name, sample) for name in names))
        baseline = times[names.index("baseline")]
        rows.append([size(design), *(f"{each / baseline:.2f}" for each in times)])
    native.use_build(before)
    return table("Time of each build, relative to the baseline", ["Fit", *names], rows)


MAKERS = arrays, factors, families, threads, growth, automatic, calls, builds
TABLES = {make.__name__: make for make in MAKERS}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_subset_option(parser, "--only", TABLES)
    parser.add_argument("--reps", type=positive, default=3, help="samples of arrays (default 3)")
    parser.add_argument(
        "--shrink", type=positive, default=1, help="divide the rows by this, for a trial run"
    )
    args = parser.parse_args(arguments)
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # for the fresh interpreters
    print(table("Hardware and software", ["Part", "This run"], hardware()), flush=True)
    scale = Scale(args.reps, args.shrink)
    for name in args.only:
        with threadpool_limits(1):
            print(TABLES[name](scale), flush=True)


if __name__ == "__main__":
    main()
