"""Simulations of the default fit: its errors, intervals, tests and breakdown.

A figure after ± is a Monte Carlo standard error.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from common import (
    BLUE,
    GREY,
    ORANGE,
    add_out_option,
    add_run_options,
    count_kinds,
    mean_cell,
    new_figure,
    noting_warnings,
    percent_cell,
    save_figure,
    stream,
    table,
    verdict,
)
from designs import PAPER, WIDER, Array, Design, Sample, correlated, ramp, shifted, unit

import rsim

NEW_ROWS_SEED = 10**9  # far from any training sample's seed
# The link's band is checked at these standard scores of the index.
SCORES = np.linspace(-2, 2, 21)
WALD_LEVEL, WALD_RANGE, N_NULL = 0.05, (0.03, 0.07), 3
NOISE_BAR, FALSE_ALARM_BAR = 0.90, 0.01
NOISE_SIZES = ((100, 2), (100, 5), (300, 10), (1000, 1), (1000, 5), (1000, 30), (10_000, 10))
SHARES = np.linspace(0, 0.45, 10)
CONTAMINATIONS = {
    "Far outliers (mean set to 100)": WIDER["outliers"],
    "Near outliers (response × 4)": replace(WIDER["outliers"], spoil=shifted(4)),
    "Leverage cluster": WIDER["leverage"],
}
RIVALS: dict[str, dict[str, Any]] = {"default": {}, "classical": {"loss": "deviance", "trim": None}}

Measure = Callable[[Design, Sample, rsim.Fit, int], Any]


def trial(
    measure: Measure, design: Design, seed: int, options: dict[str, Any]
) -> tuple[Any, set[str]]:
    sample = design.draw(seed)
    call = partial(rsim.fit, sample.X, sample.y, family=design.family, n_threads=1, **options)
    fit, warned = noting_warnings(call)
    return noting_warnings(partial(measure, design, sample, fit, seed))[0], warned


def simulate(
    measure: Measure, design: Design, args: argparse.Namespace, label: str, **options: Any
) -> tuple[Array, list[set[str]]]:
    """The measure of each sample's fit, and the kinds of warning that the fit raised."""
    design = replace(design)  # without its cached population, which is too large to send
    tasks = [(measure, design, seed, options) for seed in range(args.reps)]
    values, warned = zip(*stream(trial, tasks, args.jobs, label), strict=True)
    return np.array(values), list(warned)


def link_error_and_coef(design: Design, sample: Sample, fit: rsim.Fit, seed: int) -> Array:
    regular = ~sample.spoiled
    return np.r_[np.mean((fit.predict(sample.X[regular]) - sample.truth[regular]) ** 2), fit.coef]


def errors(
    design: Design, args: argparse.Namespace, label: str, **options: Any
) -> tuple[Array, Array]:
    """For each sample, the index error over the bound and the link error at unspoiled rows."""
    values, _ = simulate(link_error_and_coef, design, args, label, **options)
    return np.array([design.index_error(c) for c in values[:, 1:]]) / design.bound, values[:, 0]


def run_designs(args: argparse.Namespace) -> None:
    """Index and link error on the nine wider designs."""
    rows, ratios = [], []
    for name, design in WIDER.items():
        index, link = errors(design, args, name)
        ratios.append(index)
        size = [f"{design.n:,}", len(design.beta), f"{design.share:.0%}"]
        rows.append([name, *size, mean_cell(index, 3), f"{index.max():.1f}", mean_cell(link, 5)])
    # The designs share their seeds, so they are averaged within each seed first.
    rows.append(["mean", "", "", "", mean_cell(np.mean(ratios, axis=0), 3), "", ""])
    header = ["Design", "Rows", "Columns", "Outliers", "Index error / bound", "Worst", "Link error"]
    print(table(f"Errors of the default fit over {args.reps:,} samples", header, rows))


def true_effects(design: Design) -> Array:
    u = design.covariates(np.random.default_rng(0), 10**6, len(design.beta)) @ design.beta
    return np.mean(design.link(u + 1e-5) - design.link(u - 1e-5)) / 2e-5 * np.array(design.beta)


def covered(truth: Array, bounds: Array) -> float:
    return float(np.mean((truth >= bounds[:, 0]) & (truth <= bounds[:, 1])))


def intervals(
    effects: Array, design: Design, sample: Sample, fit: rsim.Fit, seed: int
) -> list[float]:
    true_index, index = sample.X @ design.beta, fit.index(sample.X)
    sign = np.copysign(1, np.cov(true_index, index)[0, 1])
    # The band is for the curve on the fitted index's own axis, so the two axes are matched.
    curve = design.link(true_index.mean() + sign * SCORES * true_index.std())
    new = replace(design, share=0.0).draw(NEW_ROWS_SEED + seed)
    return [
        covered(sign * unit(design.beta), fit.conf_int()),
        covered(effects, fit.conf_int(of="effects")),
        covered(curve, fit.link_interval(index.mean() + SCORES * index.std())),
        covered(sample.truth, fit.mean_interval(sample.X)),
        covered(new.y, fit.predict_interval(new.X)),
        (fit.scale if design.family == "gaussian" else fit.shape) / design.nuisance,
    ]


def run_coverage(args: argparse.Namespace) -> None:
    """How often 95% intervals hold the truth, and how near the nuisance estimate comes."""
    rows = []
    for name in ("clean", "outliers", "heavy", "gaussian", "C0", "S1"):
        design = (WIDER | PAPER)[name]
        measure = partial(intervals, true_effects(design))
        *shares, nuisance = simulate(measure, design, args, name)[0].T
        size = [f"{design.n:,}", f"{design.share:.0%}"]
        rows.append([name, *size, *map(percent_cell, shares), f"{np.median(nuisance):.3f}"])
    kinds = ["`coef`", "`effects`", "Link", "Mean", "Prediction"]
    header = ["Design", "Rows", "Outliers", *kinds, "Median nuisance / true"]
    print(table(f"Coverage of 95% intervals over {args.reps:,} samples, in %", header, rows))


def null_pvalues(design: Design, sample: Sample, fit: rsim.Fit, seed: int) -> list[float]:
    # The single column is the one most correlated with those that matter.
    return [fit.wald_test(columns).pvalue for columns in ([N_NULL - 1], list(range(N_NULL)))]


def nothing(design: Design, sample: Sample, fit: rsim.Fit, seed: int) -> None:
    """For simulations that count only the warnings."""


def wald_table(args: argparse.Namespace) -> str:
    null = replace(WIDER["outliers"], beta=(0.0,) * N_NULL + ramp(4), covariates=correlated)
    rows = []
    for n, share in ((200, 0.0), (200, 0.1), (1000, 0.0), (1000, 0.1), (1000, 0.3)):
        pvalues, _ = simulate(null_pvalues, replace(null, n=n, share=share), args, "Wald")
        rejected = (pvalues < WALD_LEVEL).T
        holds = all(WALD_RANGE[0] <= each.mean() <= WALD_RANGE[1] for each in rejected)
        rows.append([f"{n:,}", f"{share:.0%}", *map(percent_cell, rejected), verdict(holds)])
    within = f"Within {100 * WALD_RANGE[0]:.0f}–{WALD_RANGE[1]:.0%}"
    header = ["Rows", "Outliers", "One column", f"{N_NULL} columns", within]
    return table(f"True nulls rejected by a {WALD_LEVEL:.0%} Wald test, in %", header, rows)


def noise_table(args: argparse.Namespace) -> str:
    rows = []
    for n, q in NOISE_SIZES:
        fired = []
        for name in ("clean", "outliers"):
            design = replace(WIDER[name], n=n, beta=ramp(q), link=np.zeros_like)
            _, warned = simulate(nothing, design, args, f"noise, {n} × {q}")
            fired.append(["no index" in kinds for kinds in warned])
        holds = np.mean(fired, axis=1).min() >= NOISE_BAR
        rows.append([f"{n:,}", q, *map(percent_cell, fired), verdict(holds)])
    header = ["Rows", "Columns", "Clean", "With outliers", f"At least {NOISE_BAR:.0%}"]
    return table("Samples of pure noise that raise the no-index warning, in %", header, rows)


def false_alarm_table(args: argparse.Namespace) -> str:
    rows = []
    for name, design in WIDER.items():
        _, warned = simulate(nothing, design, args, name)
        fired = ["no index" in kinds for kinds in warned]
        others = [kinds - {"no index"} for kinds in warned]
        no_index = [percent_cell(fired), verdict(np.mean(fired) < FALSE_ALARM_BAR)]
        rows.append([name, *no_index, percent_cell(list(map(bool, others))), count_kinds(others)])
    header = ["Design", "No index", f"Under {FALSE_ALARM_BAR:.0%}", "Any other", "Which (samples)"]
    return table("Samples with a true index that raise a warning, in %", header, rows)


def run_tests(args: argparse.Namespace) -> None:
    """The size of the Wald test, and how often the warnings fire."""
    print(f"Each row has {args.reps:,} samples.\n")
    for make in (wald_table, noise_table, false_alarm_table):
        print(make(args), flush=True)


def run_breakdown(args: argparse.Namespace) -> None:
    """Error against the share of outliers, for the default and the classical fit."""
    measures = ("index error / bound", "link error")
    header = ["Outliers", *(f"{r.capitalize()}: {each}" for each in measures for r in RIVALS)]
    figure, axes = new_figure(2, len(CONTAMINATIONS), (10, 5.8), sharex=True, sharey="row")
    for column, (name, base) in zip(axes.T, CONTAMINATIONS.items(), strict=True):
        found = np.empty((len(SHARES), len(measures), len(RIVALS), args.reps))
        for i, share in enumerate(SHARES):
            design = replace(base, share=share)
            for j, options in enumerate(RIVALS.values()):
                found[i, :, j] = errors(design, args, f"{name}, {share:.0%}", **options)
        rows = [
            [f"{share:.0%}", *(mean_cell(v, 2) for v in index), *(mean_cell(v, 4) for v in link)]
            for share, (index, link) in zip(SHARES, found, strict=True)
        ]
        print(table(f"{name}: means over {args.reps:,} samples", header, rows), flush=True)
        for k, ax in enumerate(column):
            for j, (rival, colour) in enumerate(zip(RIVALS, (BLUE, ORANGE), strict=True)):
                values, x = found[:, k, j], 100 * SHARES
                ax.plot(x, values.mean(axis=1), "o-", ms=4, color=colour, label=f"{rival}: mean")
                low, high = np.quantile(values, [0.1, 0.9], axis=1)
                label = f"{rival}: middle 80% of samples"
                ax.fill_between(x, low, high, color=colour, alpha=0.2, lw=0, label=label)
            ax.set_yscale("log")
        column[0].axhline(1, color=GREY, lw=0.8, ls=":")
        column[0].set_title(name)
        column[-1].set_xlabel("outliers, % of rows")
    for ax, measure in zip(axes[:, 0], measures, strict=True):
        ax.set_ylabel(measure)
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=4, frameon=False)
    save_figure(figure, args.out / "breakdown.png")


COMMANDS = {
    "designs": (run_designs, 400),
    "coverage": (run_coverage, 400),
    "tests": (run_tests, 1000),
    "breakdown": (run_breakdown, 100),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for name, (run, reps) in COMMANDS.items():
        command = commands.add_parser(name, help=str(run.__doc__).replace("%", "%%"))
        command.set_defaults(run=run)
        add_run_options(command, reps, "samples of each design")
        if run is run_breakdown:
            add_out_option(command)
    args = parser.parse_args()
    args.run(args)


if __name__ == "__main__":
    main()
