"""Intervals hold the truth as often as they claim, and warnings fire when they should."""

import numpy as np
import pandas as pd
import pytest
from samples import (
    distance,
    draw,
    fit_with_doubts,
    log_gamma,
    reference_data,
    spoiled_on_purpose,
    wave,
)

import rsim
from rsim._estimation.finish import final
from rsim._native.records import Control

NO_INDEX = "no evidence that y depends on any index"


def share_inside(truth, interval):
    return np.mean((interval[:, 0] <= truth) & (truth <= interval[:, 1]))


def test_intervals_cover_and_tests_keep_their_size():
    units, u, found = np.array([1, 2, 0.5, 1, 1]), np.linspace(-2, 2, 9), []
    mean_slope = 0.5 + np.pi / 2 * np.exp(-(np.pi**2) / 8)
    for seed in range(200):
        X, y, beta, truth, _ = draw(500, 4, share=0.15, seed=seed)
        X = np.column_stack([np.random.default_rng(-seed - 1 + 2**32).random(500), X]) * units
        raw = np.append(0, beta) / units
        fit, _ = fit_with_doubts(X, y, family="loggamma")
        new = truth + log_gamma(np.random.default_rng(seed + 10**6), 500)
        plain, _ = fit_with_doubts(X[:, 1:] / units[1:], y, family="loggamma")
        found.append([
            share_inside(raw / np.linalg.norm(raw), fit.conf_int()),
            share_inside((raw / raw[-1])[:-1], fit.conf_int(of="theta")[:-1]),
            share_inside(mean_slope * raw, fit.conf_int(of="effects")),
            share_inside(truth, fit.mean_interval(X)),
            share_inside(wave(u), plain.link_interval(u)),
            share_inside(new, fit.predict_interval(X)),
            np.mean(new < fit.predict_quantile(X, 0.95)),
            fit.wald_test(0).pvalue > 0.05,
        ])  # fmt: skip
    assert np.mean(found, axis=0) == pytest.approx(0.95, abs=0.025)


def test_a_link_that_smoothing_flattens_does_not_inflate_the_standard_errors():
    scores = []
    for seed in range(150):
        X, y, beta, *_ = draw(1000, 6, seed=seed, link=lambda u: np.sin(3 * u))
        fit, _ = fit_with_doubts(X, y, family="loggamma", index_bandwidth=1.1, start=beta)
        scores.append((fit.coef * np.sign(fit.coef @ beta) - beta) / fit.stderr())
    assert np.mean(np.square(scores)) == pytest.approx(1, abs=0.15)


def test_the_papers_standard_errors_hold_under_lopsided_trimming():
    options = {"method": "paper", "index_bandwidth": 0.5, "link_bandwidth": 0.6, "tuning": 1.9}
    fits = [
        fit_with_doubts(X, y, family="loggamma", start=beta, trim=lambda X: X[:, 0] > 0, **options)[
            0
        ]
        for X, y, beta, *_ in (draw(200, 2, seed=seed) for seed in range(120))
    ]
    spread = np.std([fit.coef[0] for fit in fits])
    assert np.mean([fit.stderr()[0] for fit in fits]) == pytest.approx(spread, rel=0.15)


def test_a_level_with_two_rows_is_not_given_a_tiny_standard_error():
    X, y, _, truth, _ = draw(1000)
    rare = np.arange(1000) < 2
    fit = rsim.fit(
        np.column_stack([X, rare]), np.where(rare, truth, y), family="loggamma", linear=4
    )
    assert fit.stderr("linear_coef")[0] > 0.25


def test_the_wald_test_does_not_depend_on_units():
    X, y, *_ = draw(300, 6)
    one, other = (
        rsim.fit(X * k, y, family="loggamma").wald_test([0, 1])
        for k in (1, [1e-5, 1e4, 1, 1, 1, 9])
    )
    assert (one.df, one.statistic) == (2, pytest.approx(other.statistic, rel=1e-6))


def test_the_whole_index_cannot_be_tested():
    with pytest.raises(ValueError, match="whole index"):
        rsim.fit(*draw()[:2], family="loggamma").wald_test([0, 1, 2, 3])


@spoiled_on_purpose
def test_one_sound_row_in_a_thousand_is_flagged():
    X, y, _, _, spoiled = draw(200_000, share=0.1)
    fit = rsim.fit(X, y, family="loggamma")
    assert fit.outliers[~spoiled].mean() == pytest.approx(0.001, rel=0.2)
    assert fit.outliers[spoiled].mean() > 0.999


def test_the_robust_loss_is_the_mean_of_rho():
    X, y, *_ = draw(share=0.1)
    fit = rsim.fit(X, y, family="loggamma")
    assert fit.robust_loss(X, y, 1.5) == pytest.approx(rsim.core.rho(y, fit.fitted, 1.5).mean())


@pytest.mark.parametrize(("n", "q"), [(60, 2), (300, 5), (1000, 15)])
def test_pure_noise_is_called_so(n, q):
    samples = (draw(n, q, link=np.zeros_like, seed=seed) for seed in range(30))
    assert (
        sum(NO_INDEX in fit_with_doubts(X, y, family="loggamma")[1] for X, y, *_ in samples) >= 27
    )


def test_a_linear_part_alone_is_no_evidence_of_an_index():
    X, y, *_ = draw(1000, link=np.zeros_like)
    z = X[:, 0] + 0.2 * np.random.default_rng(9).standard_normal(1000)
    assert (
        NO_INDEX in fit_with_doubts(np.column_stack([X, z]), y + z, family="loggamma", linear=4)[1]
    )


def test_car_claims_have_an_index_until_they_are_shuffled():
    X = reference_data("car_claims.csv")
    y = X.pop("claimcst0").to_numpy()
    assert NO_INDEX not in fit_with_doubts(X, y, family="gamma")[1]
    assert (
        NO_INDEX in fit_with_doubts(X, np.random.default_rng(0).permutation(y), family="gamma")[1]
    )


def test_a_second_direction_is_reported():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 3))
    y = np.cos(2 * X[:, 0]) + np.cos(2 * X[:, 1]) + rng.normal(0, 0.5, 1000)
    assert "a second direction" in fit_with_doubts(X, y)[1]


def test_a_dummy_that_splits_the_index_is_named_and_linear_cures_it():
    X, y, beta, *_ = draw(2000, 2, link=np.tanh)
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(group=np.arange(2000) % 2)
    y = y + 6 * frame.group
    assert "Pass linear=['group']" in fit_with_doubts(frame, y, family="loggamma")[1]
    assert distance(rsim.fit(frame, y, family="loggamma", linear="group").coef, beta) < 0.1


@pytest.mark.parametrize(("family", "sign", "shape"), [("gaussian", 1, 0.7), ("loggamma", -1, 2)])
def test_residuals_of_another_family_are_reported(family, sign, shape):
    X, y, *_ = draw(1500, noise=lambda rng, n: sign * log_gamma(rng, n, shape))
    assert "do not match" in fit_with_doubts(X, y, family=family)[1]


def test_running_out_of_steps_is_reported(monkeypatch):
    monkeypatch.setattr(final, "FINE", Control(1e-6, 0))
    fit, doubts = fit_with_doubts(*draw()[:2], family="loggamma")
    assert not fit.converged
    assert "did not converge" in doubts


@pytest.mark.parametrize("family", ["gamma", "gaussian"])
def test_a_response_left_among_the_features_is_named(family):
    X, y, *_ = draw()
    frame = pd.DataFrame(X).add_prefix("x").assign(cost=np.exp(y))
    doubts = fit_with_doubts(frame, frame.cost, family=family)[1]
    assert "'cost' is a copy of the response" in doubts and "family" not in doubts
