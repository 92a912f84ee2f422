"""Counts, shares and amounts with zeros: the mean is a GLM's when the law does not hold."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rsim

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

N = 5000
RNG = np.random.default_rng(5)
X = pd.DataFrame({"age": RNG.normal(size=N), "brief": RNG.random(N) < 0.35})
RISK = np.exp(0.4 * X.age.to_numpy())
YEARS = np.where(X.brief, RNG.uniform(0.03, 0.2, N), RNG.uniform(0.4, 1, N))
TRIALS, CHANCE = RNG.integers(300, 9000, N), RISK / (RISK + 25)


def costs(rng, rate):
    return rng.gamma(rng.poisson(rate), 150.0)


CASES = {
    "claim rates": lambda rng: (
        rng.poisson(0.5 * RISK * YEARS) / YEARS,
        {"family": "poisson", "sample_weight": YEARS},
    ),
    "claims a day": lambda rng: (
        rng.poisson(0.5 * RISK * YEARS) / np.ceil(365 * YEARS),
        {"family": "poisson", "sample_weight": np.ceil(365 * YEARS)},
    ),
    "premiums": lambda rng: (
        costs(rng, RISK * YEARS) / YEARS,
        {"family": "tweedie", "sample_weight": YEARS},
    ),
    "costs with an offset": lambda rng: (
        costs(rng, 3 * RISK * YEARS),
        {"family": "tweedie", "offset": np.log(YEARS)},
    ),
    "extra zeros": lambda rng: (
        rng.poisson(25 * RISK) * (rng.random(N) > 0.25),
        {"family": "poisson"},
    ),
    "overdispersed counts": lambda rng: (
        rng.poisson(rng.gamma(2, 6 * RISK)),
        {"family": "poisson"},
    ),
    "fractions": lambda rng: (rng.beta(20 * CHANCE, 20 - 20 * CHANCE), {"family": "binomial"}),
    "overdispersed shares": lambda rng: (
        rng.binomial(TRIALS, rng.beta(80 * CHANCE, 80 - 80 * CHANCE)) / TRIALS,
        {"family": "binomial", "var_weight": TRIALS},
    ),
}


@pytest.mark.parametrize("spoiled", [0, 0.04])
@pytest.mark.parametrize("case", CASES)
def test_each_segments_mean_is_the_classical_one_of_the_sound_rows(case, spoiled):
    rng = np.random.default_rng(0)
    y, options = CASES[case](rng)
    is_wrong = (rng.random(N) < spoiled) & (y > 0)
    given = np.where(is_wrong, 1 - y if options["family"] == "binomial" else 1000 * y, y)
    robust = rsim.fit(X, given, linear=list(X), **options)
    classical = rsim.fit(X, y, linear=list(X), loss="deviance", **options)
    for segment in (X.brief, ~X.brief):
        ratio = robust.fitted[segment].sum() / classical.fitted[segment].sum()
        assert ratio == pytest.approx(1, abs=0.07 if spoiled else 0.025)
    assert robust.outliers[~is_wrong].mean() < 0.01
    assert robust.outliers[is_wrong].sum() >= 0.9 * is_wrong.sum()


def test_exposures_as_frequencies_are_precisions_in_memory_and_on_dask():
    y, options = CASES["claim rates"](np.random.default_rng(1))
    expected = rsim.fit(X, y, family="poisson", var_weight=YEARS)
    parts = dd.from_pandas(X.assign(y=y, years=YEARS), npartitions=2)
    scattered = rsim.dask.fit(parts, "y", family="poisson", sample_weight="years")
    for model in (rsim.fit(X, y, **options), scattered):
        assert_allclose(model.stderr("effects"), expected.stderr("effects"), rtol=1e-4)


def test_true_frequencies_of_amounts_stay_frequencies():
    rng = np.random.default_rng(2)
    y, copies = costs(rng, RISK), rng.integers(1, 4, N)
    options = {"family": "tweedie", "linear": list(X), "loss": "deviance"}
    short = rsim.fit(X, y, sample_weight=copies, **options)
    long = rsim.fit(X.loc[X.index.repeat(copies)], y.repeat(copies), **options)
    assert_allclose(short.stderr("effects"), long.stderr("effects"), rtol=1e-4)


def test_a_low_efficiency_is_corrected_for_rare_events():
    y = np.random.default_rng(3).poisson(0.1 * RISK)
    fit = rsim.fit(X, y, family="poisson", efficiency=0.85)
    assert fit.robustness_weights[y > 0].mean() < 0.9
    assert fit.fitted.sum() == pytest.approx(y.sum(), rel=0.04)


@pytest.mark.parametrize("seed", range(3))
def test_a_segment_of_rare_large_costs_keeps_its_relativity_under_a_free_link(seed):
    rng = np.random.default_rng(seed)
    years = np.where(X.brief, 0.04, 1.0)
    fit = rsim.fit(X, costs(rng, 3 * RISK**0.5 * years), family="tweedie", offset=np.log(years))
    assert abs(fit.effects[1]) < 0.3


@pytest.mark.parametrize("kind", ["few trials", "overdispersed", "rounded"])
def test_a_share_s_trials_in_sample_weight_do_not_pass_for_copies(kind):
    rng = np.random.default_rng(0)
    trials = rng.integers(2, 8, N) if kind == "few trials" else TRIALS
    chance = RISK / (1 + RISK)
    y = rng.binomial(trials, rng.beta(20 * chance, 20 - 20 * chance)) / trials
    y = y.round(2) if kind == "rounded" else y
    options = {"family": "binomial", "smooth": "auto", "interactions": "auto"}
    fit = rsim.fit(X, y, sample_weight=trials, **options)
    assert np.std(fit.fitted - chance) < 0.01
