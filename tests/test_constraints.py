"""Columns whose effects may only rise or fall, curves of given stiffness, and ``linear="all"``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import rsim
from rsim._inference.curvature import Linearisation

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")


def drivers(n=1500, seed=0):
    """The cost rises with the score but for a dip, which is deeper in the north."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"score": rng.uniform(1, 11, n), "age": rng.uniform(-1, 1, n)})
    X["area"] = rng.choice(["north", "south"], n)
    dip = np.exp(-((X.score - 6) ** 2)) * np.where(X.area == "north", 1.2, 0.6)
    mean = np.exp(0.2 * X.score - dip - 0.5 * X.age)
    return X, mean * rng.gamma(10, 0.1, n), mean


X, Y, MEAN = drivers()


def steps(model, column="score", low=-20, high=30):
    """The changes in the logarithm of some rows' predictions, as one column rises."""
    grid = np.linspace(low, high, 400)
    quotes = (X.iloc[[row] * len(grid)].assign(**{column: grid}) for row in range(8))
    return np.diff(np.log([model.predict(each) for each in quotes]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"linear": "score"},
        {"linear": "all", "balance": True},
        {"interactions": "auto", "select": True},
        {"family": "lognormal", "dispersion_by": "auto"},
        {"family": "poisson", "sample_weight": 1 + np.arange(1500) % 3, "cluster": X.index // 5},
    ],
    ids=lambda options: "-".join(options) or "index",
)
def test_a_monotone_column_moves_the_prediction_one_way_and_still_follows_the_data(options):
    options = {"family": "gamma", "smooth": "auto"} | options
    y = Y.round() if options["family"] == "poisson" else Y
    fit = rsim.fit(X, y, monotone={"score": 1, "age": -1}, **options)
    assert steps(fit).min() > -1e-12
    assert steps(fit, "age").max() < 1e-12
    assert np.std(np.log(fit.fitted / MEAN)) < 0.22  # a straight line leaves 0.31


def test_the_fit_is_the_constrained_minimum_and_the_free_one_where_that_is_monotone():
    rows, y = X[["score"]], np.log(Y)
    options = {"smooth": "score", "linear": "all", "loss": "deviance", "shrink": None}
    estimate = rsim.fit(rows, y, monotone={"score": 1}, **options)._estimate
    layout, _, _, coef, smoothing = state = estimate.index.state
    entries = Linearisation(state, estimate.objective.loss, estimate.rows).entries.toarray()
    (bend,) = layout.bends
    slacks = np.array([np.bincount(*each, layout.size) for each in layout.constraints])

    def objective(coef):
        roughness = smoothing[bend] * coef[2:] @ bend.matrix @ coef[2:]
        return (np.sum((estimate.rows.y - entries @ coef) ** 2) + roughness) / len(y)

    constraints = {"type": "ineq", "fun": slacks.dot}
    best = minimize(objective, 0 * coef, method="SLSQP", constraints=constraints, tol=1e-13)
    assert (slacks @ best.x).min() < 1e-9
    assert_allclose(entries @ coef, entries @ best.x, atol=1e-4)

    rising = np.sqrt(rows.score) + y - np.log(MEAN)
    free, held = (rsim.fit(rows, rising, monotone=m, **options) for m in (False, {0: 1}))
    assert_allclose(held.fitted, free.fitted, atol=1e-3)


@pytest.mark.parametrize("columns", [["age"], ["age", "score"]], ids=str)
@pytest.mark.parametrize("options", [{}, {"smooth": "auto"}, {"linear": "all"}], ids=str)
def test_a_column_that_is_held_against_the_data_has_no_effect(columns, options):
    fit = rsim.fit(X[columns], Y, family="gamma", monotone={"age": 1}, **options)
    assert abs(steps(fit, "age", -1, 1)).sum(axis=1).max() < 0.02
    assert np.isfinite(fit.mean_interval(X)).all()


def test_the_constraint_outlives_a_formula_saving_and_a_refit(tmp_path):
    options = {"family": "gamma", "monotone": {"score": 1}}
    fit = rsim.from_formula("y ~ s(log(score)) + age + area", X.assign(y=Y), **options)
    fit.save(tmp_path / "model.json")
    again = rsim.load(tmp_path / "model.json").refit(*drivers(seed=1)[:2])
    assert steps(again, low=0.5).min() > -1e-12
    del options["monotone"]
    free = rsim.from_formula("y ~ s(log(score)) + age + area", X.assign(y=Y), **options)
    assert steps(free, low=0.5).min() < -0.01


@pytest.mark.parametrize(
    ("right", "options", "words"),
    [
        ("score + age", {"monotone": {"score": 2}}, "Choose 1 for"),
        ("score + age", {"monotone": {"scores": 1}}, "not a column"),
        ("score + area", {"monotone": {"area": 1}}, "holds categories"),
        ("score * area", {"monotone": {"score": 1}}, "score:area could turn its effect"),
        ("s(score, age)", {"monotone": {"age": 1}}, "could turn its effect"),
        ("score + log(score)", {"monotone": {"log(score)": 1}}, "could turn its effect"),
        ("score + age", {"monotone": {"age": 1}, "method": "paper"}, "not take 'monotone'"),
    ],
)
def test_a_constraint_that_cannot_hold_is_refused(right, options, words):
    with pytest.raises(ValueError, match=words):
        rsim.from_formula(f"y ~ {right}", X.assign(y=Y), **options)


@pytest.mark.parametrize("df", [1, 4.5, 12])
def test_a_curve_has_the_degrees_of_freedom_that_it_was_given(df):
    """They are the trace of the map from the responses to the fit, less 1 for the constant."""
    rows, options = X[:40].assign(y=np.log(Y)), {"loss": "deviance", "trim": None, "shrink": None}

    def fitted(y):
        return rsim.from_formula(
            f"y ~ linear(s(score, df={df}))", rows.assign(y=y), **options
        ).fitted

    before = fitted(rows.y)
    trace = sum((fitted(rows.y + unit) - before) @ unit for unit in np.eye(len(rows)))
    assert trace - 1 == pytest.approx(df, abs=0.1)


def test_linear_all_is_every_column_unless_one_has_that_name():
    every = rsim.fit(X, Y, linear=list(X))
    assert_array_equal(rsim.fit(X, Y, linear="all").fitted, every.fitted)
    assert not rsim.from_formula("y ~ .", X.assign(y=Y), linear="all").feature_names
    assert rsim.fit(X.rename(columns={"age": "all"}), Y, linear="all").linear_names == ["all"]
    named = X.assign(policy=[f"P{k}" for k in X.index])
    assert "policy" not in rsim.autofit(named, Y, linear="all").selected
