"""Prediction intervals hold on new rows, whatever the errors' tails and however many the levels."""

import numpy as np
import pandas as pd
import pytest
from samples import draw, fit_with_doubts, wave

import rsim

MARKS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])


def shares_below(fit, X, y):
    return (y[:, None] <= fit.predict_quantile(X, MARKS)).mean(axis=0)


def normal(rng, n):
    return 0.3 * rng.normal(size=n)


def student(rng, n):
    return 0.3 * rng.standard_t(2.5, n)


def skewed(rng, n):
    return 0.3 * rng.exponential(size=n)


@pytest.mark.parametrize("noise", [student, skewed])
def test_quantiles_follow_errors_of_another_shape(noise, tmp_path):
    old, new = draw(4000, noise=noise), draw(20_000, noise=noise, seed=1)
    fit, _ = fit_with_doubts(old.X, old.y)
    error = 4 * np.sqrt(MARKS * (1 - MARKS) / 4000)
    assert (abs(shares_below(fit, new.X, new.y) - MARKS) < error).all()
    fit.save(tmp_path / "model.json")
    loaded = rsim.load(tmp_path / "model.json")
    np.testing.assert_allclose(loaded.predict_interval(new.X[:9]), fit.predict_interval(new.X[:9]))


@pytest.mark.parametrize("share", [0.0, 0.1])
def test_gross_errors_do_not_pass_for_a_long_tail(share):
    old = draw(4000, noise=normal, share=share)
    fit, _ = fit_with_doubts(old.X, old.y)
    assert fit._uncertainty.residual_shape is None
    width = np.ptp(fit.predict_interval(old.X[:100], 0.99), axis=1)
    assert np.median(width) == pytest.approx(2 * 2.576 * 0.3, rel=0.05)


def test_the_residuals_of_small_levels_count_as_if_left_out():
    rng = np.random.default_rng(0)
    effects, level = rng.normal(size=300), np.tile(np.repeat(np.arange(300), 3), 11)
    X = pd.DataFrame({"x": rng.normal(size=len(level)), "g": level.astype(str)})
    y = X.x.to_numpy() + effects[level] + 0.3 * rng.laplace(size=len(level))
    fit, _ = fit_with_doubts(X[:900], y[:900], linear=["x", "g"])
    below = shares_below(fit, X[900:], y[900:])
    assert below[3] - below[1] == pytest.approx(0.9, abs=0.03)


def test_counts_that_vary_more_than_poisson_get_wider_intervals():
    rng, X = np.random.default_rng(0), draw(8000).X
    y = rng.poisson(30 * np.exp(0.3 * wave(X[:, 0])) * rng.gamma(15, 1 / 15, 8000))
    fit, _ = fit_with_doubts(X[:3000], y[:3000], family="poisson")
    low, high = fit.predict_interval(X[3000:], 0.9).T
    assert np.mean((low <= y[3000:]) & (y[3000:] <= high)) == pytest.approx(0.91, abs=0.025)


def test_a_row_s_few_entries_give_the_variance_that_all_of_them_do():
    rng, n = np.random.default_rng(0), 900
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"]).add([0, 1e8, 0])
    X["g"], X["h"] = rng.choice(list("uvw"), n), rng.choice(list("pq"), n)
    X["y"] = np.tanh(np.sin(2 * X.a) + (X.b - 1e8) * (X.g == "v")) + X.c + normal(rng, n)
    formula = "y ~ s(a) + b * g + linear(c) + linear(h)"
    fit = rsim.from_formula(formula, X, unseen="average")
    block = fit._block(X)
    index, variance = fit._index(block), fit._row_variance
    np.testing.assert_allclose(variance(block, index), variance._of_dense_rows(block, index), 1e-6)
    widths = [np.ptp(fit.mean_interval(X[:1].assign(h=level))) for level in ("p", "new")]
    assert widths[1] > widths[0]


@pytest.mark.filterwarnings("ignore::rsim.FitWarning")
def test_intervals_hold_for_long_tails_in_levels_of_two_rows():
    rng, held = np.random.default_rng(0), []
    for _ in range(8):
        X = pd.DataFrame({"x": rng.normal(size=600), "person": (np.arange(600) % 300).astype(str)})
        truth = X["x"] + np.tile(rng.normal(size=300), 2)
        y, new = truth.to_numpy() + rng.standard_t(2, (2, 600)) / 10
        fit = rsim.fit(X, y, linear="all")
        low, high = fit.predict_interval(X, 0.9).T
        held.append(np.mean((low < new) & (new < high)))
    assert 0.87 < np.mean(held) < 0.94
