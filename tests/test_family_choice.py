"""`family="auto"`, and the advice to try another family."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import rsim

N = 2500


def table(seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.normal(size=N), "b": rng.random(N), "g": rng.choice(list("pqr"), N)})
    return rng, X, np.exp(0.5 * X.a - 0.6 * X.b + 0.3 * (X.g == "q")).to_numpy()


RESPONSES = {
    "gamma": lambda rng, mean: mean * rng.gamma(2.5, 0.4, N),
    "lognormal": lambda rng, mean: np.ceil(300 * mean * rng.lognormal(0, 0.8, N)),
    "gaussian": lambda rng, mean: 12 + 4 * np.log(mean) + rng.normal(size=N),
    "poisson": lambda rng, mean: rng.poisson(40 * mean),
    "negbinomial": lambda rng, mean: rng.poisson(rng.gamma(1.5, 2 * mean)),
    "tweedie": lambda rng, mean: np.round(rng.gamma(rng.poisson(mean), 400.0)),
}


@pytest.mark.filterwarnings("ignore:the fitted values add up")
@pytest.mark.parametrize("spoiled", [0, 0.08])
@pytest.mark.parametrize("name", RESPONSES)
def test_the_family_of_the_sound_rows_is_chosen_and_not_doubted(name, spoiled):
    rng, X, mean = table()
    y = RESPONSES[name](rng, mean) * np.where(rng.random(N) < spoiled, 100, 1)
    assert rsim.fit(X, y, family="auto").family.name == name


@pytest.mark.parametrize("labels", [("no", "yes"), (False, True), (1, 2)])
def test_two_values_are_classes(labels):
    rng, X, mean = table()
    y = np.where(rng.random(N) < mean / (1 + mean), labels[1], labels[0])
    chosen, named = (rsim.fit(X, y, family=family) for family in ("auto", "binomial"))
    assert np.array_equal(chosen.fitted, named.fitted)


def test_exposures_and_trials_are_allowed_for():
    rng, X, mean = table()
    years, trials = rng.uniform(0.05, 1, N), rng.integers(1, 40, N)
    claims = rng.poisson(4 * mean * years)
    cases = [
        ("poisson", claims, {"offset": np.log(years)}),
        ("poisson", claims / years, {"var_weight": years}),
        ("gamma", mean * rng.gamma(trials / 5, 5 / trials), {"var_weight": trials}),
        ("binomial", rng.binomial(trials, mean / (1 + mean)) / trials, {"var_weight": trials}),
        ("gaussian", 30 * years + 9 + X.a + rng.normal(size=N), {"offset": 30 * years}),
    ]
    for name, y, options in cases:
        assert rsim.fit(X, y, family="auto", **options).family.name == name


def test_a_few_refunds_among_amounts_are_outliers_unless_every_row_is_real():
    rng, X, mean = table()
    is_refund = rng.random(N) < 0.02
    y = RESPONSES["gamma"](rng, mean) * np.where(is_refund, -1, 1)
    told = f"negative in {is_refund.mean():.2%} of the rows.* taken for outliers"
    with pytest.warns(rsim.FitWarning, match=told):
        fit = rsim.fit(X, y, family="auto")
    assert fit.family.name == "gamma" and fit.outliers[is_refund].all()
    assert np.abs(np.log(fit.fitted / mean)).mean() < 0.05
    assert fit.refit(X, y).family == fit.family
    with warnings.catch_warnings(action="ignore"):
        assert rsim.fit(X, y, family="auto", balance=True).family.name == "gaussian"


def test_the_choice_is_saved_and_is_the_same_on_dask_and_in_a_formula(tmp_path):
    rng, X, mean = table()
    data = X.assign(y=RESPONSES["gamma"](rng, mean), sold=np.where(mean > rng.random(N), "y", "n"))
    fit = rsim.from_formula("y ~ a + b + g", data, family="auto")
    fit.save(tmp_path / "model.json")
    parts = dd.from_pandas(data, npartitions=2)
    scattered = rsim.dask.fit(parts.drop(columns="sold"), "y", family="auto")
    for model in (fit, rsim.load(tmp_path / "model.json"), scattered):
        assert (model.family.name, model._parameters.settings.runner_up) == ("gamma", "lognormal")
    assert rsim.dask.fit(parts[["b", "sold"]], "sold", family="auto").family.name == "binomial"


def test_what_no_family_takes_is_refused():
    _, X, mean = table()
    with pytest.raises(ValueError, match=r"does not take .*family='auto'"):
        rsim.fit(X, mean, family="auto", method="paper")
    with pytest.raises((TypeError, ValueError), match=r"y .*'[pqr]'"):
        rsim.fit(X[["a", "b"]], X.g, family="auto")


@pytest.mark.parametrize("loss", ["tukey", "deviance"])
def test_a_fixed_fee_among_long_tailed_costs_does_not_call_for_the_gaussian(loss):
    rng, X, mean = table()
    y = np.where(rng.random(N) < 0.35, rng.normal(1, 0.03, N), mean**0.2 * rng.lognormal(0, 1.3, N))
    with pytest.warns(rsim.FitWarning) as said:
        rsim.fit(X, y, family="gamma", loss=loss)
    texts = " ".join(str(each.message) for each in said)
    assert "Try family='lognormal'" in texts and "gaussian" not in texts
