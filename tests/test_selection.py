"""`select` keeps the terms that matter, whole, and gives the fit to those alone."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import spoiled_on_purpose

import rsim

ACTIVE = [1, 4, 7]
NAMES = [f"x{j}" for j in ACTIVE]


def draw(n, p, seed=0, link=lambda u: u + np.sin(u), spoiled=0.1):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = link(X[:, ACTIVE].sum(axis=1) / 3**0.5) + rng.normal(0, 0.4, n)
    return rng, X, np.where(rng.random(n) < spoiled, 9.0, y)


def framed(X):
    return pd.DataFrame(X).add_prefix("x")


@pytest.mark.parametrize(
    ("n", "p", "link"),
    [
        (500, 40, np.arcsinh),
        (150, 400, lambda u: u + np.sin(u)),
        (600, 40, lambda u: 3 * np.exp(-u * u)),
        (600, 10, lambda u: 2 * np.sin(3 * u)),
    ],
)
@spoiled_on_purpose
def test_the_columns_that_matter_are_found_among_outliers(n, p, link):
    found = [rsim.fit(*draw(n, p, seed, link)[1:], select=True).selected for seed in range(5)]
    assert all({*NAMES} <= {*names} for names in found)
    assert sum(map(len, found)) <= 5 * len(NAMES) + 2


@pytest.mark.parametrize("p", [10, 60])
@spoiled_on_purpose
def test_the_fit_and_its_errors_are_those_of_the_kept_columns_alone(p):
    _, X, y = draw(500, p)
    found, alone = rsim.fit(X, y, select=True, trim=None), rsim.fit(X[:, ACTIVE], y, trim=None)
    assert not np.delete([found.coef, found.stderr()], ACTIVE, axis=1).any()
    assert_allclose(found.mean_interval(X), alone.mean_interval(X[:, ACTIVE]), atol=2e-3)
    assert_allclose(found.stderr()[ACTIVE], alone.stderr(), rtol=0.01)


@pytest.mark.parametrize("p", [10, 90])
@pytest.mark.parametrize("options", [{}, {"shrink": None}, {"linear": ["u", "w", "x0", "kind"]}])
@spoiled_on_purpose
def test_a_factor_or_a_curve_stays_or_goes_as_a_whole(p, options):
    rng, X, y = draw(400, p, link=lambda u: u)
    kind, u, w = rng.integers(0, 6, 400), *rng.uniform(-2, 2, (2, 400))
    X = framed(X).assign(kind=kind, idle=rng.integers(0, 12, 400), u=u, w=w)
    y = y + (kind == 2) + 0.6 * u**2
    found = rsim.fit(X, y, categorical=["kind", "idle"], smooth=["u", "w"], select=True, **options)
    assert found.selected == [*NAMES, "kind", "u"]
    assert not found.terms(X)[["idle", "w"]].to_numpy().any()


@pytest.mark.parametrize(
    "family", ["poisson", "negbinomial", "binomial", "tweedie", "gamma", "lognormal"]
)
@pytest.mark.parametrize("is_glm", [False, True])
def test_every_family_selects(family, is_glm):
    rng, X, _ = draw(800, 20, 2)
    mean = np.exp(0.5 * X[:, ACTIVE].sum(axis=1))
    y = {
        "poisson": rng.poisson(mean),
        "negbinomial": rng.poisson(rng.gamma(2, mean / 2)),
        "binomial": rng.random(800) < mean**2 / (1 + mean**2),
        "tweedie": rng.gamma(rng.poisson(mean**0.5), mean**0.5),
        "gamma": rng.gamma(3, mean / 3),
        "lognormal": mean * rng.lognormal(0, 0.5, 800),
    }[family]
    linear = range(20) if is_glm else None
    assert rsim.fit(X, y, family=family, linear=linear, select=True).selected == NAMES


def test_constant_copied_and_wild_columns_are_left_out_without_a_warning():
    _, X, y = draw(300, 12, spoiled=0)
    X[:, 0], X[:, 9], X[5, 10] = 3.0, X[:, 1], 1e12
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = rsim.fit(framed(X).assign(one="a"), y, select=True)
    assert found.selected == NAMES and not found.leverage_points[5]


@spoiled_on_purpose
def test_a_wild_value_does_not_hide_a_column_that_matters():
    _, X, y = draw(150, 300)
    X[0, ACTIVE[0]] = 1e9
    assert rsim.fit(X, y, select=True).selected == NAMES


@spoiled_on_purpose
def test_columns_that_matter_only_together_are_kept():
    rng, X, y = draw(400, 30)
    X[:, 20] = X[:, 21] + rng.normal(0, 0.05, 400)
    found = rsim.fit(X, y + 10 * (X[:, 20] - X[:, 21]), select=True)
    assert found.selected == [*NAMES, "x20", "x21"]


@spoiled_on_purpose
def test_neither_order_nor_units_change_the_choice():
    rng, X, y = draw(120, 200, 3)
    rows, columns, X = rng.permutation(120), rng.permutation(200), framed(X)
    moved = (X * 10.0 ** rng.integers(-5, 6, 200) + 3).iloc[rows, columns]
    assert {*rsim.fit(moved, y[rows], select=True).selected} == {
        *rsim.fit(X, y, select=True).selected
    }


def test_a_kept_product_keeps_its_number():
    rng, X, y = draw(600, 10)
    kind = rng.choice([-1, 1], 600)
    data = framed(X).assign(kind=kind, y=y + 0.5 * kind * X[:, 0])
    found = rsim.from_formula("y ~ . - kind + C(kind)*(x0 + x2)", data, select=True)
    assert found.selected == ["x0", *NAMES, "C(kind):x0"]
    assert_allclose(found.predict(data), found.fitted)


def test_noise_leaves_one_column_in_the_index_and_none_beside_it():
    rng, X, _ = draw(300, 15)
    y = rng.normal(size=300)
    with pytest.warns(rsim.FitWarning, match="no evidence"):
        assert len(rsim.fit(X, y, select=True).selected) == 1
    flat = rsim.fit(X, y, select=True, linear=range(15))
    assert flat.selected == [] and np.ptp(flat.mean_interval(X), axis=0).max() == 0


def test_all_the_rows_decide_on_an_effect_that_the_sample_cannot_show():
    _, X, y = draw(300_000, 8)
    assert rsim.fit(X, y + 0.005 * X[:, 0], select=True).selected == ["x0", *NAMES]


@spoiled_on_purpose
def test_refit_the_bootstrap_and_saving_keep_the_choice(tmp_path):
    _, X, y = draw(150, 200)
    found = rsim.fit(X, y, select=True)
    found.save(tmp_path / "model.json")
    loaded = rsim.load(tmp_path / "model.json")
    assert loaded.selected == loaded.refit(*draw(150, 200, 1)[1:]).selected == NAMES
    assert_array_equal(found.bootstrap(30).coef.std(axis=0).nonzero()[0], ACTIVE)
