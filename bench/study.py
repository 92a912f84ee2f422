"""Reproduce the simulation study of Agostinelli, Bianco and Boente: two tables and four figures.

Seven schemes are fitted by the paper's classical and robust estimators and by the default one.
Finished batches are saved under OUT/study, so the same command resumes an interrupted run, and a
larger --reps extends a finished one. Saved results of estimators that were not asked for are
reported too, if they are complete and still current.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import designs
import joblib
import numpy as np
import study_fits
from common import (
    add_out_option,
    add_run_options,
    add_subset_option,
    mean_cell,
    positive,
    table,
)
from designs import PAPER, Array
from study_fits import ESTIMATORS, Records, fit_batch
from study_store import Store, write_whole
from tqdm import tqdm

Results = dict[str, dict[str, Records]]  # by estimator, then by scheme

# The paper's two tables, in the order of the schemes. Its classical MedSE under S2 is a misprint:
# it repeats the MSE.
PUBLISHED = {
    "classical": {
        "MSE β": (0.005, 0.209, 0.357, 0.534, 1.064, 1.098, 1.106),
        "MSE η": (0.041, 0.294, 0.408, 0.521, 5.393, 13.282, 18.057),
        "MedSE η": (0.020, 0.164, 0.226, 0.287, 4.510, 13.282, 17.436),
        "h1": (0.175, 0.225, 0.250, 0.250, 0.325, 0.325, 0.325),
        "h2": (0.175, 0.238, 0.250, 0.250, 0.350, 0.300, 0.338),
    },
    "robust": {
        "MSE β": (0.005, 0.008, 0.007, 0.007, 0.013, 0.008, 0.006),
        "MSE η": (0.046, 0.061, 0.060, 0.058, 0.059, 0.057, 0.053),
        "MedSE η": (0.021, 0.031, 0.030, 0.028, 0.024, 0.023, 0.022),
        "h1": (0.175, 0.175, 0.175, 0.175, 0.175, 0.200, 0.200),
        "h2": (0.188, 0.188, 0.188, 0.188, 0.188, 0.188, 0.188),
    },
}


def median_cell(values: Array, digits: int) -> str:
    # The usual formula needs a density, which bandwidths on a grid do not have.
    resamples = np.random.default_rng(0).choice(values, (500, len(values)))
    error = np.median(resamples, axis=1).std(ddof=1) if len(values) > 1 else math.nan
    return f"{np.median(values):.{digits}f} ± {error:.{digits}f}"


def direction_errors(records: Records, aligned: bool) -> Array:
    coef, beta = records["coef"], np.array(PAPER["C0"].beta)
    signs = np.where((coef @ beta if aligned else coef[:, -1]) < 0, -1, 1)
    return np.sum((signs[:, None] * coef - beta) ** 2, axis=1)


Measures = dict[str, Callable[[Records], str]]
ERRORS: Measures = {
    "MSE β": lambda records: mean_cell(direction_errors(records, aligned=True), 4),
    "MSE β, as signed": lambda records: mean_cell(direction_errors(records, aligned=False), 4),
    "MSE η": lambda records: mean_cell(records["mean_square"], 4),
    "MedSE η": lambda records: median_cell(records["median_square"], 4),
}
BANDWIDTHS: Measures = {
    "h1": lambda records: median_cell(records["bandwidths"][:, 0], 3),
    "h2": lambda records: median_cell(records["bandwidths"][:, 1], 3),
}


def comparison(title: str, measures: Measures, results: Results) -> str:
    header = ["Measure", "Scheme"]
    for estimator in results:
        header.append(estimator.capitalize())
        if estimator in PUBLISHED:
            header.append(f"Published {estimator}")
    rows = []
    for measure, cell in measures.items():
        for position, scheme in enumerate(PAPER):
            row = [measure if position == 0 else "", scheme]
            for estimator, schemes in results.items():
                row.append(cell(schemes[scheme]))
                if estimator in PUBLISHED:
                    row.append(f"{PUBLISHED[estimator][measure.split(',')[0]][position]:.3f}")
            rows.append(row)
    return table(title, header, rows)


@contextmanager
def backend(scheduler: str | None) -> Iterator[None]:
    """Send joblib's work to a Dask cluster, if there is one. Its workers need only rsim."""
    if scheduler is None:
        yield
        return
    from distributed import Client

    with Client(scheduler) as client:
        for module in (designs, study_fits):
            client.upload_file(module.__file__)
        client.wait_for_workers(1)
        with joblib.parallel_config(backend="dask"):
            yield


def run(stores: list[Store], reps: int, batch: int, jobs: int, scheduler: str | None) -> None:
    """Fit the samples that the stores lack, and save each batch as it arrives."""
    tasks = []
    for store in stores:
        for scheme in PAPER:
            seeds = store.missing(scheme, reps)
            tasks += [(store, scheme, seeds[i : i + batch]) for i in range(0, len(seeds), batch)]
    if not tasks:
        return
    total = len(stores) * len(PAPER) * reps
    done = total - sum(len(seeds) for *_, seeds in tasks)
    with backend(scheduler), tqdm(total=total, initial=done, unit="fit", disable=None) as bar:
        calls = (joblib.delayed(fit_batch)(store.estimator, *rest) for store, *rest in tasks)
        batches = joblib.Parallel(jobs, return_as="generator", batch_size=1)(calls)
        for (store, scheme, seeds), records in zip(tasks, batches, strict=True):
            store.append(scheme, records)
            bar.update(len(seeds))


def collect(root: Path, reps: int) -> Results:
    """The results of every estimator that has them all."""
    results = {}
    for estimator in ESTIMATORS:
        store = Store(root, estimator)
        schemes = {scheme: store.read(scheme, reps) for scheme in PAPER}
        if all(len(records["seed"]) == reps for records in schemes.values()):
            if reason := store.conflict():
                print(f"The saved {estimator} results are left out: {reason}.\n")
            else:
                results[estimator] = schemes
    return results


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_run_options(parser, 200, "samples of each scheme")
    add_out_option(parser)
    add_subset_option(parser, "--estimators", ESTIMATORS)
    parser.add_argument("--redo", action="store_true", help="discard those estimators' results")
    parser.add_argument("--batch", type=positive, default=25, help="fits per file (default 25)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("--no-figures", action="store_true", help="write the tables only")
    args = parser.parse_args(arguments)

    root = args.out / "study"
    stores = [Store(root, estimator) for estimator in dict.fromkeys(args.estimators)]
    for store in stores:
        if args.redo:
            store.clear()
        elif reason := store.conflict():
            raise SystemExit(
                f"{store.folder} holds results from other settings ({reason}). Choose another "
                f"--out, or discard them with --estimators {store.estimator} --redo."
            )
        store.begin()
    run(stores, args.reps, args.batch, args.jobs, args.scheduler)

    results = collect(root, args.reps)
    errors = comparison("Errors", ERRORS, results)
    bandwidths = comparison("Median cross-validated bandwidths", BANDWIDTHS, results)
    text = "\n".join([errors, bandwidths])
    write_whole(args.out / "study.md", text.encode())
    print(text)
    if not args.no_figures:
        from study_figures import draw_all

        draw_all(results, args.out)


if __name__ == "__main__":
    main()
