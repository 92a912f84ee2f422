"""Beyond the fitted rows a straight trend goes on, less and less surely, and nothing runs wild."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rsim

RNG = np.random.default_rng(0)
X = pd.DataFrame({"year": RNG.integers(2000, 2021, 3000), "size": RNG.normal(size=3000)})
NOISE = RNG.normal(0, 0.1, 3000)
FUTURE = pd.DataFrame({"year": [2021, 2025, 2030], "size": 0.0})
OPTIONS = [{}, {"smooth": "auto"}, {"smooth": "auto", "linear": "year"}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_trend_goes_on_with_a_widening_interval(options):
    fit = rsim.fit(X, 0.05 * (X.year - 2000) + 0.05 * X["size"] + NOISE, **options)
    truth = 0.05 * (FUTURE.year - 2000)
    assert_allclose(fit.predict(FUTURE), truth, atol=0.04)
    low, high = fit.mean_interval(FUTURE).T
    assert (np.diff(high - low) > 0).all()
    assert ((low < truth) & (truth < high)).all()


@pytest.mark.parametrize(
    ("curve", "slope"),
    [
        (lambda t: 3 * t**3, 3.0),
        (lambda t: np.tanh(6 * t), 0.0),
        (lambda t: (3 * t - 1.5) ** 2, 0.0),
    ],
    ids=["steepening", "saturating", "turning"],
)
def test_of_a_bent_curve_only_the_trend_goes_on(curve, slope):
    fit = rsim.fit(X, curve((X.year - 2000) / 20) + NOISE, smooth="year", linear=list(X))
    assert_allclose(np.diff(fit.predict(FUTURE)), slope * np.diff(FUTURE.year) / 20, atol=0.05)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_wild_value_is_named_and_moves_the_prediction_only_so_far(options):
    fit = rsim.fit(X, 0.01 * X.year + X["size"] + NOISE, **options)
    rows = pd.DataFrame({"year": [2010, 2060, 2e9], "size": 0.0}, index=["a", "b", "c"])
    with pytest.warns(rsim.FitWarning, match="rows 'c', 'b' lie far beyond .* of 'year'"):
        predicted = fit.predict(rows)
    assert np.ptp(predicted) < 2 * np.ptp(fit.fitted)
