"""Pairs are found where they exist and nowhere else, and work with every other option."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from fixtures.kinds import policies, rows_for
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import rsim

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

AUTO = {"smooth": "auto", "interactions": "auto"}
RESPONSES = {
    "gaussian": lambda rng, a: a + rng.normal(0, 0.3, len(a)),
    "gamma": lambda rng, a: rng.gamma(10, np.exp(a) / 10),
    "lognormal": lambda rng, a: np.exp(a + rng.normal(0, 0.3, len(a))),
    "poisson": lambda rng, a: rng.poisson(np.exp(a + 1)),
    "negbinomial": lambda rng, a: rng.poisson(rng.gamma(8, np.exp(a + 1) / 8)),
    "binomial": lambda rng, a: rng.random(len(a)) < expit(3 * a),
    "tweedie": lambda rng, a: rng.gamma(2 * rng.poisson(2 * np.exp(a)), 1.0),
}


def draw(n=2500, seed=0):
    """A generator, the columns, the sum of their main effects, and that of two pairs."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcde"))
    X["g"], X["h"] = rng.choice(list("uvw"), n), rng.choice(list("pqrs"), n)
    main = 0.5 * X.a + 0.4 * np.tanh(X.b) + 0.3 * (X.g == "v")
    pairs = 0.7 * np.tanh(X.c) * np.tanh(X.d) + 0.25 * X.e * np.where(X.h == "q", 3, -1)
    return rng, X, main.to_numpy(), pairs.to_numpy()


def found(fit):
    return {"".join(sorted(pair)) for pair in fit.pairs}


def error(fitted, truth):
    return np.sqrt(np.mean((fitted - truth) ** 2))


@pytest.fixture(scope="module")
def paired():
    rng, X, main, pairs = draw()
    y = RESPONSES["gaussian"](rng, main + pairs) + 8 * (rng.random(len(X)) < 0.05)
    return X, y, main + pairs, rsim.fit(X, y, **AUTO)


@pytest.mark.parametrize("linear", [None, "all"])
@pytest.mark.parametrize("family", RESPONSES)
def test_every_family_finds_the_true_pairs(family, linear):
    rng, X, main, pairs = draw()
    fit = rsim.fit(X, RESPONSES[family](rng, main + pairs), family=family, linear=linear, **AUTO)
    assert {"cd", "eh"} <= found(fit) and len(fit.pairs) <= 3


@pytest.mark.parametrize("mimic", ["bent link", "outliers", "crowded outliers", "noisy cell"])
def test_nothing_else_passes_for_a_pair(mimic):
    rng, X, main, _ = draw()
    noise, chance = rng.normal(0, 0.3, len(X)), rng.random(len(X))
    cell = ((X.g == "u") & (X.h == "p")).to_numpy()
    y = {
        "bent link": 3 * np.tanh(main) + noise,
        "outliers": main + noise + 6 * (chance < 0.15),
        "crowded outliers": main + noise + 6 * (chance < 0.35) * cell,
        "noisy cell": main + noise * np.where(cell, 1.5, 1),
    }[mimic]
    assert rsim.fit(X, y, **AUTO).pairs == []


def test_clusters_do_not_pass_for_a_pair_nor_hide_one():
    rng, X, *_ = draw()
    group = rng.integers(0, 60, len(X))
    X["e"], X["b"], shared = rng.normal(size=(3, 60))[:, group]
    y = 0.5 * X.a + 0.6 * np.tanh(X.c) * np.tanh(X.d) + 0.4 * shared + rng.normal(0, 0.3, len(X))
    assert found(rsim.fit(X, y, interactions="auto")) > {"cd"}
    assert found(rsim.fit(X, y, cluster=group, interactions="auto")) == {"cd"}


def test_pairs_are_terms_that_leave_the_main_effects_alone(paired):
    X, _, truth, fit = paired
    assert fit.pairs == [("e", "h"), ("c", "d")]
    assert error(fit.fitted, truth) < 0.08
    terms = fit.terms(X)
    assert_allclose(np.ptp(terms.sum(axis=1) - fit.index(X)), 0, atol=1e-9)
    assert fit.importances().index[0] in ("a", "e:h") and fit.wald_test("c:d").pvalue < 1e-9
    for name, by in (("c:d", X.c > 0), ("c:d", X.d > 0), ("e:h", X.h), ("e:h", X.e > 0)):
        assert terms[name].groupby(by).mean().std() < 0.15 * terms[name].std()


def test_a_pair_s_intervals_hold(paired):
    _, X, main, pairs = draw(seed=1)
    low, high = paired[-1].mean_interval(X).T
    assert 0.9 < np.mean((low < main + pairs) & (main + pairs < high)) < 0.999


def test_a_number_caps_the_pairs(paired):
    X, y, *_ = paired
    assert found(rsim.fit(X, y, interactions=1)) in ({"cd"}, {"eh"})
    assert_array_equal(rsim.fit(X, y, interactions=0).fitted, rsim.fit(X, y).fitted)


def test_a_formula_s_pairs_are_fitted_whatever_the_evidence(paired):
    X, y, truth, _ = paired
    fit = rsim.from_formula("y ~ a + s(b) + g + s(c, d) + s(e):h + s(a, b)", X.assign(y=y))
    assert found(fit) == {"cd", "eh", "ab"} and error(fit.fitted, truth) < 0.08


def test_weights_and_offsets_mean_what_they_always_do(paired):
    X, y, _, fit = paired
    counts, offset = 1 + np.arange(len(y)) % 2, np.sin(np.arange(len(y)))
    weighted = rsim.fit(X, y, sample_weight=counts, **AUTO)
    repeated = rsim.fit(X.loc[X.index.repeat(counts)], y.repeat(counts), **AUTO)
    assert_allclose(weighted.fitted, repeated.predict(X), atol=1e-6)
    shifted = rsim.fit(X, y + offset, offset=offset, **AUTO)
    assert error(shifted.fitted - offset, fit.fitted) < 0.01
    averaged = rsim.fit(X, y, var_weight=np.full(len(y), 7.0), **AUTO)
    assert error(averaged.fitted, fit.fitted) < 0.01


def test_a_column_that_is_left_out_or_constrained_is_in_no_pair(paired):
    X, y, *_ = paired
    assert found(rsim.fit(X, y, monotone={"c": 1}, **AUTO)) == {"eh"}
    fit = rsim.fit(X, y + 0.3 * (X.e + (X.h == "p")), select=True, **AUTO)
    assert "eh" in found(fit) and {name for pair in fit.pairs for name in pair} <= set(fit.selected)


def test_a_refit_and_the_bootstrap_keep_the_pairs(paired):
    rng, X, main, pairs = draw(seed=1)
    refit = paired[-1].refit(X, RESPONSES["gaussian"](rng, main - pairs))
    assert found(refit) == {"cd", "eh"} and error(refit.fitted, main - pairs) < 0.08
    spread = np.ptp(refit.bootstrap(99).conf_int(of="effects"), axis=1)
    assert_allclose(spread[0], np.ptp(refit.conf_int(of="effects")[0]), rtol=0.35)


def test_an_unseen_level_falls_back_on_the_common_curve(paired):
    X, y, *_ = paired
    fit, new = rsim.fit(X, y, unseen="average", **AUTO), X[:50].assign(h="new")
    assert_allclose(np.ptp(fit.terms(new)["e:h"]), 0, atol=1e-12)
    assert (
        np.ptp(fit.mean_interval(new), axis=1) > np.ptp(fit.mean_interval(X[:50]), axis=1)
    ).all()


def test_many_rows_give_the_same_bits_on_any_threads_and_the_same_fit_on_dask():
    rng, X, main, pairs = draw(70_000)
    y = RESPONSES["gaussian"](rng, main + pairs)
    one, three = (rsim.fit(X, y, n_threads=k, **AUTO) for k in (1, 3))
    assert_array_equal(one.fitted, three.fitted)
    scattered = rsim.dask.fit(dd.from_pandas(X.assign(y=y), npartitions=3), "y", **AUTO)
    assert found(scattered) == found(one) == {"cd", "eh"}
    assert_allclose(scattered.predict(X), one.fitted, atol=1e-4)


def test_one_pair_is_found_among_a_hundred_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 100))
    y = X[:, 0] + 0.5 * np.tanh(X[:, 17]) * np.tanh(X[:, 71]) + rng.normal(0, 0.5, 4000)
    assert rsim.fit(X, y, interactions="auto").pairs == [("x17", "x71")]


@pytest.mark.parametrize("height", [0.5, 3.0])
@pytest.mark.parametrize("dispersion_by", [None, "auto"])
def test_a_cell_that_lies_far_out_is_fitted_and_not_rejected(height, dispersion_by):
    rng, X, main, _ = draw()
    cell = ((X.g == "u") & (X.h == "p")).to_numpy()
    keep = ~cell | (rng.random(len(X)) < 0.3)
    y = main + height * cell + rng.normal(0, 0.1, len(X)) + 5 * (rng.random(len(X)) < 0.05)
    fit = rsim.fit(X[keep], y[keep], dispersion_by=dispersion_by, **AUTO)
    assert found(fit) == {"gh"}
    assert error(fit.predict(X[cell]), main[cell] + height) < 0.05


@pytest.mark.parametrize("seed", range(4))
def test_a_link_does_not_keep_the_shape_of_strong_pairs(seed):
    X, y, _ = rows_for("pairs", policies(1500, seed))
    new, y_new, _ = rows_for("pairs", policies(2000, 9))
    misses = np.log(y_new / rsim.fit(X, y, family="gamma", **AUTO).predict(new))
    assert abs(misses).mean() < 0.095  # the noise alone gives 0.08


@pytest.mark.parametrize(("n_levels", "n_hats"), [(40, 16), (200, 7)])
def test_a_curve_by_level_has_as_many_hats_as_a_level_has_rows_for(n_levels, n_hats):
    rng, n = np.random.default_rng(0), 3000
    x, level = rng.uniform(-1, 1, n), rng.integers(0, n_levels, n)
    y = x * (1 + rng.normal(size=n_levels)[level]) + rng.normal(0, 0.5, n)
    X = pd.DataFrame({"x": x, "level": level.astype(str)})
    fit = rsim.fit(X, y, linear="all", interactions="auto")
    sizes = [margin.size for margin in fit._parameters.terms.tables[0].margins]
    assert min(sizes) == n_hats


@pytest.mark.parametrize("seed", range(3))
def test_clusters_do_not_pass_for_a_pair_under_uneven_weights(seed):
    rng, X, *_ = draw(seed=seed)
    group = rng.integers(0, 60, len(X))
    X["e"], X["b"], shared = rng.normal(size=(3, 60))[:, group]
    y = 0.5 * X.a + 0.4 * shared + rng.normal(0, 0.3, len(X))
    weights = rng.lognormal(0, 1, len(X))
    assert not rsim.fit(X, y, cluster=group, sample_weight=weights, interactions="auto").pairs
