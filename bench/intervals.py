"""Do bands, intervals and tests hold their levels? Each command prints a Markdown table."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import add_run_options, fit_quietly, noting_warnings, percent_cell, stream, table
from designs import RESPONSES, Array, Rng, correlated, normal, ramp, unit

import rsim

# From a generator and a case to the share of intervals that held, or of tests that rejected.
Trial = Callable[..., dict[str, float]]

NO_INDEX = "no evidence that y depends on any index"
LINKS: dict[str, Callable[[Array], Array]] = {
    "straight": lambda u: u,
    "bent": lambda u: u + u**2 / 10,
    "tanh": lambda u: np.tanh(u) + u / 2,
    "square": lambda u: u**2 / 2,
    "wave": lambda u: np.sin(3 * u),
}


def inside(truth: Array, interval: Array) -> float:
    return float(np.mean((interval[:, 0] <= truth) & (truth <= interval[:, 1])))


def coef_inside(beta: Array, found: rsim.Fit, interval: Array) -> float:
    return inside(unit(beta) * np.sign(found.coef @ beta), interval)


def bands(rng: Rng, family: str, n: int, link: str | None = None) -> dict[str, float]:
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
    found = fit_quietly(
        X, y, family=family, smooth=list(parts), categorical="factor", linear=beside
    )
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


def coverage(rng: Rng, family: str, n: int, signal: float = 1.0) -> dict[str, float]:
    X, beta = normal(rng, n, 5), np.array(ramp(4))
    a = signal * LINKS["tanh"](X[:, :4] @ beta) + 0.3 * X[:, 4]
    found = fit_quietly(X, RESPONSES[family](rng, a), family=family, linear=4)
    means = {"gaussian": a, "lognormal": np.exp(a + 0.18), "binomial": 1 / (1 + np.exp(-a))}
    slope = signal * 1.1057  # the mean of the link's slope over a standard normal index
    return {
        "`coef`": coef_inside(beta, found, found.conf_int()),
        "`effects`": inside(slope * beta, found.conf_int(of="effects")),
        "`linear_coef`": inside(0.3, found.conf_int(of="linear_coef")),
        "Mean": inside(means.get(family, np.exp(a)), found.mean_interval(X)),
    }


def clusters(rng: Rng, n_groups: int, size: int, uneven: bool = False) -> dict[str, float]:
    """Groups share covariates and errors, and a twentieth of the responses are outliers."""
    sizes = np.ceil(size * rng.exponential(size=n_groups)).astype(int) if uneven else size
    group, beta = np.repeat(np.arange(n_groups), sizes), np.array(ramp(5))
    X = 0.8 * normal(rng, n_groups, 5)[group] + 0.6 * normal(rng, len(group), 5)
    a = LINKS["tanh"](X @ beta)
    y = rng.normal(a + rng.normal(0, 0.35, n_groups)[group], 0.35) + 8 * (rng.random(len(a)) < 0.05)
    found, naive = fit_quietly(X, y, cluster=group), fit_quietly(X, y)
    return {
        "`coef`": coef_inside(beta, found, found.conf_int()),
        "`effects`": inside(1.1057 * beta, found.conf_int(of="effects")),
        "Mean": inside(a, found.mean_interval(X)),
        "`coef`, without `cluster`": coef_inside(beta, naive, naive.conf_int()),
    }


def link_test(rng: Rng, family: str, n: int, q: int, signal: float = 1.0) -> dict[str, float]:
    X = normal(rng, n, q)
    responses = {name: RESPONSES[family](rng, signal * f(X @ ramp(q))) for name, f in LINKS.items()}
    return {
        name: fit_quietly(X, y, family=family).link_test().pvalue < 0.05
        for name, y in responses.items()
    }


def wald(
    rng: Rng, family: str, n: int, spoiled: float = 0.0, shrink: str | None = "auto"
) -> dict[str, float]:
    """Terms that play no part, among correlated columns that do."""
    X = pd.DataFrame(correlated(rng, n, 7), columns=["a", "number", "b", "curve", "c", "d", "e"])
    X = X.assign(**{f"{k} levels": rng.integers(k, size=n).astype(str) for k in (4, 40)})
    a = LINKS["tanh"]((X.a + X.b - X.c).to_numpy() / 1.5)
    y = RESPONSES[family](rng, a) * np.where(rng.random(n) < spoiled, 100, 1)
    found = fit_quietly(X, y, family=family, smooth="curve", shrink=shrink)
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
        _, messages = noting_warnings(lambda: rsim.fit(X, y, family=family, n_threads=1))
        return any(NO_INDEX in message for message in messages)

    return {"pure noise": warns(0 * signal), "faint signal": warns(signal)}


WORDING = {
    "family": "{}",
    "n": "{:,} rows",
    "q": "{} numbers",
    "levels": "{} levels",
    "link": "{} link",
    "signal": "signal × {}",
    "n_groups": "{} groups",
    "size": "{} rows each",
    "uneven": "uneven",
    "shrink": "`shrink={}`",
    "spoiled": "{:.0%} spoiled",
}
COMMANDS = {
    "bands": (
        "Coverage of each term's band, %",
        bands,
        [
            {"family": "gaussian", "n": 400},
            {"family": "poisson", "n": 2000},
            {"family": "gaussian", "n": 400, "link": "tanh"},
            {"family": "gamma", "n": 2000, "link": "tanh"},
        ],
    ),
    "coverage": (
        "Coverage by family, %",
        coverage,
        [
            *({"family": family, "n": 1000} for family in RESPONSES),
            *({"family": "gamma", "n": 300, "signal": signal} for signal in (0.2, 0.1)),
        ],
    ),
    "clusters": (
        "Coverage when rows come in groups, %",
        clusters,
        [
            {"n_groups": 80, "size": 15},
            {"n_groups": 80, "size": 15, "uneven": True},
            {"n_groups": 25, "size": 30},
            {"n_groups": 12, "size": 50},
        ],
    ),
    "link": (
        "Rejections by `link_test`, %",
        link_test,
        [
            {"family": "gaussian", "n": 100, "q": 3},
            {"family": "gamma", "n": 500, "q": 5},
            {"family": "gamma", "n": 500, "q": 10, "signal": 0.25},
            {"family": "poisson", "n": 500, "q": 5},
            {"family": "binomial", "n": 1000, "q": 5},
        ],
    ),
    "wald": (
        "Rejections by `wald_test` of terms that play no part, %",
        wald,
        [
            {"family": "gaussian", "n": 300},
            {"family": "gamma", "n": 1500},
            {"family": "gamma", "n": 1500, "shrink": None},
            {"family": "gamma", "n": 1500, "spoiled": 0.1},
            {"family": "binomial", "n": 1500},
        ],
    ),
    "noise": (
        "Warnings that there is no index, %",
        no_index,
        [
            {"family": "gamma", "n": 60, "q": 2},
            {"family": "gaussian", "n": 100, "q": 8},
            {"family": "gamma", "n": 300, "q": 5},
            {"family": "gaussian", "n": 1000, "q": 15},
            {"family": "gamma", "n": 1000, "q": 3, "levels": 40},
            {"family": "poisson", "n": 500, "q": 5, "levels": 5},
            {"family": "binomial", "n": 500, "q": 5},
        ],
    ),
}


def run(trial: Trial, case: dict[str, Any], seed: int) -> dict[str, float]:
    return trial(np.random.default_rng(seed), **case)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=COMMANDS)
    add_run_options(parser, 400, "samples of each design")
    args = parser.parse_args()
    title, trial, cases = COMMANDS[args.command]
    rows = []
    for case in cases:
        label = ", ".join(WORDING[key].format(value) for key, value in case.items())
        tasks = [(trial, case, seed) for seed in range(args.reps)]
        found = pd.DataFrame(stream(run, tasks, args.jobs, label))
        rows.append([label, *(percent_cell(found[name]) for name in found)])
    print(table(title, ["Design", *found], rows))


if __name__ == "__main__":
    main()
