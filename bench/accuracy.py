"""Simulations of the default fit: its errors, intervals and breakdown.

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
    mean_cell,
    new_figure,
    noting_warnings,
    percent_cell,
    save_figure,
    stream,
    table,
)
from designs import PAPER, WIDER, Array, Design, Sample, clustered, shifted, unit

import rsim

NEW_ROWS_SEED = 10**9  # far from any training sample's seed
# The link's band is checked at these standard scores of the index.
SCORES = np.linspace(-2, 2, 21)
SHARES = np.linspace(0, 0.45, 10)
CONTAMINATIONS = {
    "Far outliers": WIDER["outliers"],
    "Near outliers": replace(WIDER["outliers"], spoil=shifted(4)),
    "Far cluster": WIDER["leverage"],
    "Near cluster": replace(WIDER["leverage"], spoil=clustered(4)),
}
RIVALS: dict[str, dict[str, Any]] = {"default": {}, "classical": {"loss": "deviance", "trim": None}}

Measure = Callable[[Design, Sample, rsim.Fit, int], Any]


def trial(measure: Measure, design: Design, seed: int, options: dict[str, Any]) -> tuple[Any, bool]:
    sample = design.draw(seed)
    call = partial(rsim.fit, sample.X, sample.y, family=design.family, n_threads=1, **options)
    fit, messages = noting_warnings(call)
    return noting_warnings(partial(measure, design, sample, fit, seed))[0], bool(messages)


def simulate(
    measure: Measure, design: Design, args: argparse.Namespace, label: str, **options: Any
) -> tuple[Array, Array]:
    """The measure of each sample's fit, and whether the fit warned."""
    design = replace(design)  # without its cached population, which is too large to send
    tasks = [(measure, design, seed, options) for seed in range(args.reps)]
    values, warned = zip(*stream(trial, tasks, args.jobs, label), strict=True)
    return np.array(values), np.array(warned)


def link_error_and_coef(design: Design, sample: Sample, fit: rsim.Fit, seed: int) -> Array:
    regular = ~sample.spoiled
    return np.r_[np.mean((fit.predict(sample.X[regular]) - sample.truth[regular]) ** 2), fit.coef]


def errors(
    design: Design, args: argparse.Namespace, label: str, **options: Any
) -> tuple[Array, Array, Array]:
    """For each sample: index error over the bound, link error at unspoiled rows, any warning."""
    values, warned = simulate(link_error_and_coef, design, args, label, **options)
    index = np.array([design.index_error(coef) for coef in values[:, 1:]]) / design.bound
    return index, values[:, 0], warned


def run_designs(args: argparse.Namespace) -> None:
    """Index and link error on the nine wider designs."""
    rows, ratios = [], []
    for name, design in WIDER.items():
        index, link, warned = errors(design, args, name)
        ratios.append(index)
        size = [f"{design.n:,} × {len(design.beta)}", f"{design.share:.0%}"]
        found = [mean_cell(index, 2), mean_cell(1000 * link, 1), f"{warned.mean():.0%}"]
        rows.append([name, *size, *found])
    # The designs share their seeds, so they are averaged within each seed first.
    rows.append(["Mean", "", "", mean_cell(np.mean(ratios, axis=0), 2), "", ""])
    header = ["Design", "Size", "Outliers", "Index error ÷ bound", "Link error × 1,000", "Warned"]
    print(table("Errors of the default fit", header, rows))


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
    header = ["Design", "Rows", "Outliers", *kinds, "Shape or scale ÷ true"]
    print(table("Coverage with outliers, %", header, rows))


def run_breakdown(args: argparse.Namespace) -> None:
    """Error against the share of outliers, for the default and the classical fit."""
    measures = ("index error ÷ bound", "link error")
    header = ["Outliers", *(f"{r.capitalize()}: {each}" for each in measures for r in RIVALS)]
    figure, axes = new_figure(2, len(CONTAMINATIONS), (11, 5.6), sharex=True, sharey="row")
    for column, (name, base) in zip(axes.T, CONTAMINATIONS.items(), strict=True):
        found = np.empty((len(SHARES), len(measures), len(RIVALS), args.reps))
        for i, share in enumerate(SHARES):
            design = replace(base, share=share)
            for j, options in enumerate(RIVALS.values()):
                found[i, :, j] = errors(design, args, f"{name}, {share:.0%}", **options)[:2]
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
    "breakdown": (run_breakdown, 50),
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
