"""The default fit finds the truth, in the cases that defeat simpler methods."""

import warnings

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
from sklearn.model_selection import KFold

import rsim
from rsim._estimation.finish.bandwidths import TIE_ROWS, TIE_SHARE
from rsim._estimation.leverage.distances import find_leverage
from rsim._native.records import Rows

LINKS = {"wave": wave, "even": lambda u: 2 * np.exp(-(u**2)), "wiggly": lambda u: np.sin(3 * u)}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("link", LINKS)
@spoiled_on_purpose
def test_the_search_is_global(link, seed):
    X, y, beta, truth, _ = draw(1000, 7, LINKS[link], share=0.1, seed=seed)
    fit = rsim.fit(X, y, family="loggamma")
    assert distance(fit.coef, beta) < 0.1
    assert np.mean((fit.fitted - truth) ** 2) < 0.03


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("shift", [-9, 5])
@spoiled_on_purpose
def test_two_fifths_of_outliers_do_not_break_it(shift, seed):
    X, y, beta, *_ = draw(1000, 5, share=0.4, shift=shift, seed=seed)
    fit = rsim.fit(X, y, family="loggamma")
    assert distance(fit.coef, beta) < 0.12
    assert fit.shape == pytest.approx(3, rel=0.25)


@pytest.mark.parametrize("share", [0.1, 0.3])
@spoiled_on_purpose
def test_a_leverage_cluster_is_trimmed(share):
    X, y, beta, _, spoiled = draw(1000, 5, share=share, shift=-3)
    X[spoiled] = 0.3 * X[spoiled] + [10, 0, 0, 0, 0]
    fit = rsim.fit(X, y, family="loggamma")
    assert np.array_equal(fit.leverage_points, spoiled)
    assert distance(fit.coef, beta) < 0.08


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("place", [[3, 0, 0, 0, 0], [2, 2, 2, 2, -2], [0, -5, 0, 0, 0]])
@spoiled_on_purpose
def test_a_tight_cluster_at_a_moderate_distance_is_trimmed(place, seed):
    X, y, beta, _, spoiled = draw(1000, 5, share=0.23, shift=-3, seed=seed)
    X[spoiled] = 0.3 * X[spoiled] + place
    fit = rsim.fit(X, y, family="loggamma")
    assert (fit.robustness_weights[spoiled] == 0).mean() > 0.95
    assert distance(fit.coef, beta) < 0.1


def test_a_second_population_is_kept_though_it_does_not_quite_agree():
    X, y, *_ = draw(4000, 5, np.tanh)
    second = np.arange(4000) < 1200
    X[second, 0] = 0.2 * X[second, 0] + 12
    y[second] += 0.5 * X[second, 1]
    assert fit_with_doubts(X, y, family="loggamma")[0].leverage_points.mean() < 0.01


@pytest.mark.parametrize("seed", [9, 17, 26])
def test_a_wiggly_link_is_found_among_many_outliers(seed):
    X, y, beta, *_ = draw(1000, 5, LINKS["wiggly"], share=0.3, shift=4.6, seed=seed)
    assert distance(fit_with_doubts(X, y, family="loggamma")[0].coef, beta) < 0.1


@pytest.mark.parametrize("seed", [177, 269, 286])
@spoiled_on_purpose
def test_the_link_does_not_follow_outliers_that_are_most_of_its_tail(seed):
    X, y, _, truth, _ = draw(1000, 5, share=0.3, shift=np.log(100), seed=seed)
    assert abs(rsim.fit(X, y, family="loggamma").fitted - truth).max() < 2.5


@spoiled_on_purpose
def test_the_covariance_that_rides_on_the_last_pass_is_that_of_a_pass_of_its_own():
    X, y, *_ = draw(60_000, share=0.1)
    estimate = rsim.fit(X, y, family="loggamma")._estimate
    own = estimate.objective.sweep(estimate.index.state, "squared_score").matrix.diagonal()
    assert estimate.index.squared_scores.matrix.diagonal()[-5:] == pytest.approx(own[-5:], rel=0.01)


def test_far_rows_on_the_curve_stay_and_the_link_covers_them():
    rng = np.random.default_rng(0)
    X = rng.lognormal(0, 1, (4000, 3))
    truth = np.sqrt(X @ [1, 2, 1])
    fit = rsim.fit(X, truth + log_gamma(rng, 4000, 10), family="loggamma")
    assert fit.leverage_points.mean() < 0.01
    largest = truth > np.quantile(truth, 0.99)
    assert np.median(abs(fit.fitted - truth)[largest]) < 0.1


@pytest.mark.parametrize("seed", range(3))
@spoiled_on_purpose
def test_precise_data_keep_the_tails_of_their_link(seed):
    X, y, _, truth, _ = draw(
        1000, noise=lambda rng, n: rng.normal(0, 0.01, n), share=0.1, seed=seed
    )
    assert np.quantile(abs(rsim.fit(X, y).fitted - truth), 0.997) < 0.05


def test_c_is_large_on_clean_data_and_small_when_outliers_are_near():
    fits = [rsim.fit(*draw(3000, share=s, shift=3)[:2], family="loggamma") for s in (0, 0.1)]
    clean, spoiled = (fit.family._law.efficiency(fit.shape, fit.tuning) for fit in fits)
    assert clean > 0.98 > 0.96 > spoiled


@pytest.mark.parametrize("bandwidth", [0.2, 0.5, 1.2])
def test_neither_outliers_nor_the_bandwidth_bias_the_shape(bandwidth):
    fixed = {"index_bandwidth": bandwidth, "link_bandwidth": bandwidth}
    samples = (draw(600, share=0.2, seed=seed) for seed in range(30))
    shapes = [fit_with_doubts(X, y, family="loggamma", **fixed)[0].shape for X, y, *_ in samples]
    assert np.mean(shapes) == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("kernel", ["epanechnikov", "biweight", "gaussian"])
@pytest.mark.parametrize("cv", [3, KFold(4, shuffle=True, random_state=0), 10**6], ids=str)
@spoiled_on_purpose
def test_every_kernel_and_way_of_splitting_works(kernel, cv):
    X, y, _, truth, _ = draw(300, share=0.1)
    fit = rsim.fit(X, y, family="loggamma", kernel=kernel, cv=cv)
    assert np.mean((fit.fitted - truth) ** 2) < 0.04
    results = fit.cv_results["link_bandwidth"]
    chosen = results["criterion"][results["candidates"] == fit.link_bandwidth]
    assert chosen == pytest.approx([results["criterion"].min()], rel=TIE_SHARE + TIE_ROWS / 300)


@pytest.mark.parametrize("n", [600, 70_000])
def test_a_bandwidth_is_one_of_the_given_candidates(n):
    X, y, *_ = draw(n)
    fit = rsim.fit(X, y, family="loggamma", index_bandwidth=0.77, link_bandwidth=[0.61, 5.0])
    assert (fit.index_bandwidth, fit.link_bandwidth) == (0.77, 0.61)
    assert list(fit.cv_results) == ["link_bandwidth"]


def test_a_start_replaces_the_search():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 3))
    y = np.cos(2 * X[:, 0]) + np.cos(2 * X[:, 1]) + rng.normal(0, 0.3, 2000)
    for start in np.eye(3)[:2]:
        assert distance(fit_with_doubts(X, y, start=start)[0].coef, start) < 0.1


def test_the_sign_makes_a_monotone_link_rise_and_otherwise_the_last_entry_positive():
    X, y, *_ = draw(link=lambda u: -u)
    falling = rsim.fit(X, y, family="loggamma")
    assert (falling.coef < 0).all()
    assert falling.link(1.0) > falling.link(-1.0)
    X, y, *_ = draw(link=LINKS["even"])
    assert rsim.fit(X * [1, 1, 1, -1], y, family="loggamma").coef[-1] > 0


def test_the_links_derivative_and_the_effects_agree_with_the_link():
    X, y, *_ = draw()
    fit, u = rsim.fit(X, y, family="loggamma"), np.linspace(-8, 8, 81)
    slopes = (fit.link(u + 1e-6) - fit.link(u - 1e-6)) / 2e-6
    assert fit.link(u, derivative=1) == pytest.approx(slopes, abs=1e-5)
    assert fit.effects == pytest.approx(fit.link(fit.index(X), 1).mean() * fit.coef)


@pytest.mark.parametrize("n", [600, 10_000])
@spoiled_on_purpose
def test_a_refit_keeps_the_bandwidths_and_matches_a_full_fit(n):
    model = rsim.fit(*draw(n, share=0.1)[:2], family="loggamma")
    X, y, *_ = draw(n, share=0.1, seed=1)
    fixed = {"index_bandwidth": model.index_bandwidth, "link_bandwidth": model.link_bandwidth}
    quick, full = model.refit(X, y + 5), rsim.fit(X, y + 5, family="loggamma", **fixed)
    assert (quick.index_bandwidth, quick.link_bandwidth) == tuple(fixed.values())
    assert (abs(quick.coef - full.coef) < full.stderr() / 3).all()
    assert quick.robust_loss(X, y + 5, 2.0) == pytest.approx(
        full.robust_loss(X, y + 5, 2.0), rel=1e-3
    )


@pytest.mark.parametrize("jump", [0.0, 4.0], ids=["unchanged", "one end moved"])
@spoiled_on_purpose
def test_a_refit_follows_the_new_rows_whatever_the_earlier_link_was(jump):
    model = rsim.fit(*draw(5000, share=0.1)[:2], family="loggamma")
    X, y, beta, truth, _ = draw(5000, link=lambda u: wave(u) - jump * (u > 1), share=0.1, seed=1)
    away = abs(X @ beta - 1) > 0.5
    with warnings.catch_warnings(action="ignore", category=rsim.FitWarning):
        errors = model.refit(X, y).fitted - truth
    assert np.mean(errors[away] ** 2) < 0.02


@pytest.mark.parametrize(
    ("sigma", "before", "after"), [(1e-6, 400, 400), (1e-3, 2000, 20_000), (0.1, 200, 1000)]
)
def test_a_refit_of_precise_data_keeps_a_straight_link_to_its_ends(sigma, before, after):
    def rows(n, seed):
        return draw(n, 3, lambda u: u, lambda rng, n: rng.normal(0, sigma, n), seed=seed)

    for seed in range(5):
        X, y, _, truth, _ = rows(after, 100 + seed)
        with warnings.catch_warnings(action="ignore", category=rsim.FitWarning):
            fit = rsim.fit(*rows(before, seed)[:2]).refit(X, y)
        assert abs(fit.fitted - truth).max() < 3 * sigma


def test_a_large_fit_reaches_the_ends_of_the_index_in_two_passes():
    X, y, beta, truth, _ = draw(1_000_000, 3, share=0.1)
    fit, ends = rsim.fit(X, y, family="loggamma"), abs(X @ beta) > 3.8
    assert fit.n_iter == 2
    assert np.mean((fit.fitted - truth)[ends] ** 2) < 0.03


def test_near_replicates_in_real_data_do_not_give_a_ragged_link():
    X = rsim.datasets.concrete()
    assert rsim.fit(X, X.pop("compressive_strength"), family="gamma").link_bandwidth > 0.25


def test_a_link_does_not_memorise_repeated_covariate_patterns():
    rng = np.random.default_rng(0)
    patterns, own_effect = rng.standard_normal((300, 2)), rng.normal(0, 0.4, 300)
    pattern = rng.integers(0, 300, 12_000)
    y = patterns[pattern] @ [1, 1] + own_effect[pattern] + rng.normal(0, 0.3, 12_000)
    assert fit_with_doubts(patterns[pattern], y)[0].link_bandwidth > 0.3


@pytest.mark.parametrize("seed", range(4))
def test_a_faint_signal_is_found_in_many_rows(seed):
    X, y, beta, *_ = draw(100_000, 10, lambda u: 0.04 * u, lambda r, n: r.normal(size=n), seed=seed)
    assert rsim.fit(X, y).coef @ beta > 0.9


def test_a_curve_too_faint_for_the_first_sample_is_found_in_many_rows():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400_000, 3))
    truth = -3 + 0.3 * X[:, 0] + 0.06 * X[:, 1] ** 2
    fit = rsim.fit(X, rng.poisson(np.exp(truth)), family="poisson", smooth="auto")
    assert np.mean((np.log(fit.fitted) - truth) ** 2) < 0.002


def test_a_steep_link_keeps_its_top_rows():
    errors = []
    for seed in range(8):
        X, y, _, truth, _ = draw(
            1000, 3, lambda u: np.exp(1.5 * u), lambda rng, n: rng.normal(0, 0.3, n), seed=seed
        )
        errors.append(abs(fit_with_doubts(X, y)[0].fitted / truth - 1)[truth.argsort()[-3:]])
    assert np.median(errors) < 0.1


def test_long_hospital_stays_are_covered_by_the_link():
    data = reference_data("hospital_stays.csv")
    fit, _ = fit_with_doubts(data[["LOS"]], data.Cost, family="gamma")
    long = data.LOS.between(60, 150)
    assert np.median((fit.fitted / data.Cost)[long]) == pytest.approx(1, abs=0.3)


def test_hospital_costs_agree_with_the_robust_glm():
    data = reference_data("hospital_costs.csv")
    X = data.drop(columns="costs").assign(los=np.log(data.los))
    fit = rsim.fit(X, data.costs, family="gamma")
    glm = X @ [0.8391, 0.2221, 0.0093, -0.0010, 0.0727, -0.1230]
    assert abs(np.corrcoef(fit.index(X), glm)[0, 1]) >= 0.995
    assert {14, 28, 44, 63} <= set(np.argsort(fit.robustness_weights)[:6] + 1)


@pytest.mark.parametrize("trim", ["auto", None])
def test_a_link_does_not_keep_waves_that_belong_to_a_curve(trim):
    X = rsim.datasets.concrete()
    fit = rsim.fit(X, X.pop("compressive_strength"), family="gamma", smooth="auto", trim=trim)
    rising = fit.fitted[np.argsort(fit.index(X))]
    assert (np.maximum.accumulate(rising) - rising).max() < 1


@pytest.mark.parametrize("smooth", [None, "auto"])
def test_an_exact_curve_over_whole_numbers_survives_the_hearing_of_far_rows(smooth):
    rng = np.random.default_rng(0)
    age, school = rng.integers(25, 70, 3000), rng.integers(8, 19, 3000)
    X = np.column_stack([age, school, rng.standard_t(2, (3000, 3))])
    y = age - school - 6.0
    fit, _ = fit_with_doubts(X, y, family="gamma", smooth=smooth)
    assert np.quantile(abs(fit.fitted / y - 1), 0.95) < 1e-3


def test_a_group_that_the_first_link_misses_is_kept_if_a_bend_serves_it():
    X, y, beta, *_ = draw(2000, 4, lambda u: u, lambda rng, n: rng.normal(0, 0.3, n))
    group, noise = np.arange(2000) < 400, y - X @ beta
    X[group, 3] = 0.2 * X[group, 3] + 9
    fit = rsim.fit(X, np.minimum(X @ beta, 3.5) + noise)
    assert fit.leverage_points.mean() < 0.01
    assert np.mean(fit.fitted[group]) == pytest.approx(3.5, abs=0.05)


def test_the_long_tail_of_a_skewed_column_is_not_far():
    X = np.random.default_rng(0).lognormal(0, 1.2, (1000, 3))
    rows = Rows(X, np.zeros(1000))
    assert find_leverage(rows).candidates(rows)[0].mean() < 0.01


def test_far_rows_are_trimmed_in_all_of_large_data_and_not_only_in_its_sample():
    X, y, *_ = draw(100_000, link=lambda u: u)
    X[:200, 0] = 1e5
    options = {"family": "loggamma", "loss": "deviance", "linear": [0, 1, 2, 3]}
    fit, without = rsim.fit(X, y, **options), rsim.fit(X[200:], y[200:], **options)
    assert fit.leverage_points[:200].all()
    assert fit.linear_coef == pytest.approx(without.linear_coef, abs=1e-3)


def test_the_sample_of_large_data_counts_a_weight_once():
    rng = np.random.default_rng(0)
    X, heavy = rng.standard_normal((100_000, 2)), rng.random(100_000) < 0.2
    fit = rsim.fit(X, X.sum(axis=1) + rng.normal(size=100_000), sample_weight=1 + 3.0 * heavy)
    sample = fit._estimate.sample
    drawn = sample.member_counts @ heavy[sample.members] / sample.member_counts.sum()
    assert drawn == pytest.approx(0.5, abs=0.03)


def test_the_link_bandwidth_changes_the_link_and_leaves_the_direction():
    X, y, _, truth, _ = draw(2000)
    supple, stiff = (
        fit_with_doubts(X, y, family="loggamma", index_bandwidth=0.6, link_bandwidth=h)[0]
        for h in (0.6, 20)
    )
    assert distance(supple.coef, stiff.coef) < 1e-9
    assert np.mean((supple.fitted - truth) ** 2) < 0.01 < 0.1 < np.mean((stiff.fitted - truth) ** 2)


def test_a_link_with_many_waves_gets_the_knots_that_it_needs():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (2000, 2))
    truth = 3 * X.sum(axis=1) + np.sin(16 * X.sum(axis=1)) / 2
    fit, _ = fit_with_doubts(X, truth + rng.normal(0, 0.003, 2000))
    assert np.mean((fit.fitted - truth) ** 2) < 0.003**2 / 10


def test_a_curve_is_flat_beyond_the_rows_that_count():
    X, y, *_ = draw(2000, 3, lambda u: u, lambda rng, n: rng.normal(0, 0.2, n))
    y += X[:, 0] ** 2 / 2
    X[0, 0] = 500
    fit, _ = fit_with_doubts(X, y, smooth=[0], linear=[0, 1, 2])
    with warnings.catch_warnings(action="ignore", category=rsim.FitWarning):
        edge, beyond = fit.predict([[X[1:, 0].max(), 0, 0], [400, 0, 0]])
    assert beyond == pytest.approx(edge)


def test_a_faint_straight_signal_is_not_given_up_for_a_lucky_curve():
    errors = []
    for seed in range(150):
        X, y, _, truth, _ = draw(
            150, 12, lambda u: 0.4 * u, lambda r, n: r.normal(size=n), seed=seed
        )
        errors.append(np.mean((fit_with_doubts(X, y)[0].fitted - truth) ** 2))
    assert np.quantile(errors, 0.95) < 0.1


def test_levels_of_few_rows_are_shrunk_in_the_final_fit():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=600), "idle": rng.integers(150, size=600).astype(str)})
    y = X.x + rng.normal(size=600)
    shrunk, plain = (fit_with_doubts(X, y, shrink=s)[0].fitted - X.x for s in ("auto", None))
    assert np.mean(shrunk**2) < np.mean(plain**2) / 4


def test_many_weak_numbers_are_shrunk_in_the_final_fit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 40))
    truth = X @ rng.normal(0, 0.1, 40)
    y, options = truth + rng.normal(size=120), {"linear": list(range(40))}
    shrunk, plain = (fit_with_doubts(X, y, shrink=s, **options)[0].fitted for s in ("auto", None))
    assert np.mean((shrunk - truth) ** 2) < 0.85 * np.mean((plain - truth) ** 2)
