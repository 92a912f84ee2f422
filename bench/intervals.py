"""Do bands, intervals and tests hold their levels? Each command prints a Markdown table."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import add_run_options, noting_warnings, percent_cell, stream, table
from designs import Array, Rng, correlated, normal, ramp, unit

import rsim

# From a seed's generator to the share of intervals that held, or of tests that rejected.
Trial = Callable[[Rng], dict[str, float]]

RESPONSES: dict[str, Callable[[Rng, Array], Array]] = {
    "gaussian": lambda rng, a: rng.normal(a, 0.5),
    "gamma": lambda rng, a: rng.gamma(3, np.exp(a) / 3),
    "lognormal": lambda rng, a: rng.lognormal(a, 0.6),
    "poisson": lambda rng, a: rng.poisson(np.exp(a)),
    "negbinomial": lambda rng, a: rng.poisson(rng.gamma(2, np.exp(a) / 2)),
    "binomial": lambda rng, a: 1.0 * (rng.logistic(a) > 0),
    "tweedie": lambda rng, a: rng.gamma(rng.poisson(np.exp(a / 2)), np.exp(a / 2)),
}
LINKS: dict[str, Callable[[Array], Array]] = {
    "straight": lambda u: u,
    "bent": lambda u: u + u**2 / 10,
    "tanh": lambda u: np.tanh(u) + u / 2,
    "square": lambda u: u**2 / 2,
    "wave": lambda u: np.sin(3 * u),
}


def fit(X: Any, y: Array, **options: Any) -> rsim.Fit:
    return noting_warnings(lambda: rsim.fit(X, y, n_threads=1, **options))[0]


def inside(truth: Array, interval: Array) -> float:
    return float(np.mean((interval[:, 0] <= truth) & (truth <= interval[:, 1])))


def coef_inside(beta: Array, found: rsim.Fit, interval: Array) -> float:
    return inside(unit(beta) * np.sign(found.coef @ beta), interval)


def bands(rng: Rng, family: str, n: int, link: str | None) -> dict[str, float]:
    """A wave, a parabola, a line, and a factor of 30 uneven levels. With no link, a GAM."""
    X = pd.DataFrame(rng.uniform(-2, 2, (n, 3)), columns=["wave", "parabola", "line"])
    effects, shares = rng.normal(0, 0.3, 30), 1 / np.arange(2, 32)
    X["factor"] = np.append(np.arange(30), rng.choice(30, n - 30, p=shares / shares.sum()))
    parts = {
        "wave": lambda x: np.sin(2 * x) / 2 + x / 2,
        "parabola": lambda x: x**2 / 4 + x / 4,
        "line": lambda x: x / 2,
    }
    total = sum(part(X[name]) for name, part in parts.items()) + effects[X.factor]
    y = RESPONSES[family](rng, LINKS[link or "straight"](total.to_numpy()))
    beside = None if link else list(X)
    found = fit(X, y, family=family, smooth=list(parts), categorical="factor", linear=beside)
    # An index has no scale of its own, so the truth is given the fitted one's spread.
    scale = found.index(X).std() / total.std(ddof=0) if link else 1.0
    held = {}
    for name in X:
        curve = found.term_curve(name)
        values = curve.value.to_numpy()
        if name == "factor":
            truth = (effects - effects[0])[values.astype(int)]
            truth, curve = truth[1:], curve[1:]
        else:
            truth = parts[name](values) - parts[name](X[name]).mean()
            truth += found.terms(X)[name].mean() / scale
        held[name] = inside(scale * truth, curve[["lower", "upper"]].to_numpy())
    return held


def coverage(rng: Rng, family: str, n: int, size: float = 1.0) -> dict[str, float]:
    X, beta = normal(rng, n, 5), np.array(ramp(4))
    a = size * LINKS["tanh"](X[:, :4] @ beta) + 0.3 * X[:, 4]
    found = fit(X, RESPONSES[family](rng, a), family=family, linear=4)
    means = {"gaussian": a, "lognormal": np.exp(a + 0.18), "binomial": 1 / (1 + np.exp(-a))}
    slope = size * 1.1057  # the mean of the link's slope over a standard normal index
    return {
        "coef": coef_inside(beta, found, found.conf_int()),
        "effects": inside(slope * beta, found.conf_int(of="effects")),
        "linear_coef": inside(0.3, found.conf_int(of="linear_coef")),
        "mean": inside(means.get(family, np.exp(a)), found.mean_interval(X)),
    }


def clusters(rng: Rng, n_groups: int, size: int, uneven: bool = False) -> dict[str, float]:
    """Groups share covariates and errors, and a twentieth of the responses are outliers."""
    sizes = np.ceil(size * rng.exponential(size=n_groups)).astype(int) if uneven else size
    group, beta = np.repeat(np.arange(n_groups), sizes), np.array(ramp(5))
    X = 0.8 * normal(rng, n_groups, 5)[group] + 0.6 * normal(rng, len(group), 5)
    a = LINKS["tanh"](X @ beta)
    y = rng.normal(a + rng.normal(0, 0.35, n_groups)[group], 0.35) + 8 * (rng.random(len(a)) < 0.05)
    found, naive = fit(X, y, cluster=group), fit(X, y)
    return {
        "coef": coef_inside(beta, found, found.conf_int()),
        "effects": inside(1.1057 * beta, found.conf_int(of="effects")),
        "mean": inside(a, found.mean_interval(X)),
        "coef, without `cluster`": coef_inside(beta, naive, naive.conf_int()),
    }


def link_test(rng: Rng, family: str, n: int, q: int, size: float = 1.0) -> dict[str, float]:
    X = normal(rng, n, q)
    responses = {name: RESPONSES[family](rng, size * f(X @ ramp(q))) for name, f in LINKS.items()}
    return {
        name: fit(X, y, family=family).link_test().pvalue < 0.05 for name, y in responses.items()
    }


def wald(rng: Rng, family: str, n: int, **options: Any) -> dict[str, float]:
    """Terms that play no part, among correlated columns that do."""
    X = pd.DataFrame(correlated(rng, n, 7), columns=["a", "number", "b", "curve", "c", "d", "e"])
    X = X.assign(**{f"{k} levels": rng.integers(k, size=n).astype(str) for k in (4, 40)})
    a = LINKS["tanh"]((X.a + X.b - X.c).to_numpy() / 1.5)
    found = fit(X, RESPONSES[family](rng, a), family=family, smooth="curve", **options)
    tested = {name: name for name in ("number", "curve", "4 levels", "40 levels")}
    tested["two numbers"] = ["d", "e"]
    return {name: found.wald_test(columns).pvalue < 0.05 for name, columns in tested.items()}


def no_index(rng: Rng, family: str, n: int, q: int, levels: int = 0) -> dict[str, float]:
    X = pd.DataFrame(normal(rng, n, q)).add_prefix("x")
    signal = X.to_numpy() @ ramp(q) * np.sqrt((6 * q + levels + 25) / n)
    signal *= {"gaussian": 0.5, "gamma": 0.6, "poisson": 1.0}.get(family, 2.0)
    if levels:
        X["factor"] = rng.integers(levels, size=n).astype(str)

    def warns(a: Array) -> bool:
        y = RESPONSES[family](rng, a)
        return "no index" in noting_warnings(lambda: rsim.fit(X, y, family=family))[1]

    return {"pure noise": warns(0 * signal), "faint signal": warns(signal)}


def cases(trial: Callable[..., Any], *each: dict[str, Any]) -> Mapping[str, Trial]:
    labels = (", ".join(f"{key}={value}" for key, value in case.items()) for case in each)
    return {label: partial(trial, **case) for label, case in zip(labels, each, strict=True)}


COMMANDS = {
    "bands": (
        "Share of each term's 95% band that holds the truth, %",
        cases(
            bands,
            {"family": "gaussian", "n": 400, "link": None},
            {"family": "poisson", "n": 2000, "link": None},
            {"family": "gaussian", "n": 400, "link": "tanh"},
            {"family": "gamma", "n": 2000, "link": "tanh"},
        ),
    ),
    "coverage": (
        "95% intervals that hold the truth, %",
        cases(
            coverage,
            *({"family": family, "n": 1000} for family in RESPONSES),
            *({"family": "gamma", "n": 300, "size": size} for size in (0.2, 0.1)),
        ),
    ),
    "clusters": (
        "95% intervals that hold the truth when rows come in groups, %",
        cases(
            clusters,
            {"n_groups": 80, "size": 15},
            {"n_groups": 80, "size": 15, "uneven": True},
            {"n_groups": 25, "size": 30},
            {"n_groups": 12, "size": 50},
        ),
    ),
    "link": (
        "Samples in which `link_test` rejects at the 5% level, %",
        cases(
            link_test,
            {"family": "gaussian", "n": 100, "q": 3},
            {"family": "gamma", "n": 500, "q": 5},
            {"family": "gamma", "n": 500, "q": 10, "size": 0.25},
            {"family": "poisson", "n": 500, "q": 5},
            {"family": "binomial", "n": 1000, "q": 5},
        ),
    ),
    "wald": (
        "Samples in which `wald_test` rejects a term that plays no part, at the 5% level, %",
        cases(
            wald,
            {"family": "gaussian", "n": 300},
            {"family": "gamma", "n": 1500},
            {"family": "gamma", "n": 1500, "shrink": None},
            {"family": "binomial", "n": 1500},
        ),
    ),
    "noise": (
        "Samples that get the warning that there is no index, %",
        cases(
            no_index,
            {"family": "gamma", "n": 60, "q": 2},
            {"family": "gaussian", "n": 100, "q": 8},
            {"family": "gamma", "n": 300, "q": 5},
            {"family": "gaussian", "n": 1000, "q": 15},
            {"family": "gamma", "n": 1000, "q": 3, "levels": 40},
            {"family": "poisson", "n": 500, "q": 5, "levels": 5},
            {"family": "binomial", "n": 500, "q": 5},
        ),
    ),
}


def run(trial: Trial, seed: int) -> dict[str, float]:
    return trial(np.random.default_rng(seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=COMMANDS)
    add_run_options(parser, 400, "samples of each design")
    args = parser.parse_args()
    title, trials = COMMANDS[args.command]
    rows = []
    for label, trial in trials.items():
        tasks = [(trial, seed) for seed in range(args.reps)]
        found = pd.DataFrame(stream(run, tasks, args.jobs, label))
        rows.append([label, *(percent_cell(found[name]) for name in found)])
    print(table(title, ["design", *found], rows))


if __name__ == "__main__":
    main()
