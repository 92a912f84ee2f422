"""Inputs that trip smoothers and robust regressions, and the right result for each."""

import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from samples import FIXED, distance, draw, fit_with_doubts, log_gamma, wave

import rsim

X, Y, BETA, TRUTH, _ = draw()
METHODS = pytest.mark.parametrize("method", ["auto", "paper"])


def assert_finite(fit, x):
    results = fit.coef, fit.effects, fit.fitted, fit.robustness_weights, fit.stderr("effects")
    for values in (*results, fit.mean_interval(x), fit.predict_interval(x)):
        assert np.isfinite(values).all()
    assert min(fit.index_bandwidth, fit.link_bandwidth, fit.tuning) > 0
    assert "nan" not in str(fit.summary()).lower().split()


@METHODS
@pytest.mark.parametrize("levels", [(2,), (2, 2), (2, 3, 5)])
def test_an_index_with_few_distinct_values_gives_a_finite_fit(levels, method):
    rng = np.random.default_rng(0)
    x = rng.integers(0, levels, (300, len(levels)))
    truth = x @ np.linspace(1, 0.4, len(levels))
    fit, _ = fit_with_doubts(x, truth + log_gamma(rng, 300), family="loggamma", method=method)
    assert_finite(fit, x)
    assert np.mean((fit.fitted - truth) ** 2) < 0.04


def test_rare_and_mostly_zero_columns_are_estimated_and_not_trimmed():
    rng = np.random.default_rng(1)
    rare, sparse = rng.random(3000) < 0.02, rng.exponential(2, 3000) * (rng.random(3000) < 0.1)
    x, beta = np.column_stack([rng.standard_normal((3000, 2)), rare, sparse]), [1, 0.5, 1, 0.3]
    fit = rsim.fit(x, x @ beta / 2 + log_gamma(rng, 3000), family="loggamma")
    assert distance(fit.coef, beta) < 0.15
    assert not fit.leverage_points[rare | (sparse > 0)].any()


def test_a_level_too_rare_for_the_sample_is_still_estimated():
    x, y, *_ = draw(200_000, 2, link=lambda u: u)
    rare = np.arange(len(y)) < 12
    fit = rsim.fit(np.column_stack([x, rare]), y + 0.8 * rare, family="loggamma")
    assert fit.effects[-1] == pytest.approx(0.8, abs=0.45)
    assert 0.1 < fit.stderr("effects")[-1] < 0.35


@METHODS
@pytest.mark.parametrize("idle", [np.full(200, 0.1), 2 * X[:200, 0] - X[:200, 1] + 7])
def test_a_constant_or_collinear_column_is_named_and_gets_zero(idle, method):
    frame = pd.DataFrame(X[:200], columns=list("abcd"))
    options = {"family": "loggamma", "method": method, "trim": None, **FIXED}
    fit, doubts = fit_with_doubts(frame.assign(idle=idle), Y[:200], **options)
    assert "'idle'" in doubts
    assert (fit.coef[-1], fit.stderr()[-1]) == (0, 0)
    assert fit.coef[:-1] == pytest.approx(rsim.fit(frame, Y[:200], **options).coef, abs=1e-5)
    with pytest.raises(ValueError, match="theta divides"):
        _ = fit.theta


@pytest.mark.parametrize("family", ["gaussian", "loggamma"])
def test_most_rows_exactly_on_a_line_give_that_line(family):
    truth = 1 + 2 * X @ BETA
    noisy = np.arange(len(Y)) % 10 < 3
    fit, doubts = fit_with_doubts(X, truth + noisy * (Y - TRUTH), family=family)
    assert "on the curve exactly" in doubts
    assert fit.fitted == pytest.approx(truth, abs=1e-5)
    assert_finite(fit, X)


@pytest.mark.parametrize("link", [wave, np.tanh, np.square])
def test_most_rows_exactly_on_a_curve_give_that_curve(link):
    truth = link(X @ BETA)
    fit, doubts = fit_with_doubts(X, truth + (np.arange(len(Y)) % 10 < 3) * (Y - TRUTH))
    assert "on the curve exactly" in doubts
    assert distance(fit.coef, BETA) < 1e-3
    assert np.quantile(abs(fit.fitted - truth), 0.95) < 0.01


@METHODS
@pytest.mark.parametrize("loss", ["tukey", "deviance"])
@pytest.mark.parametrize(
    ("family", "value"), [("gaussian", 0.0), ("gaussian", 7.3), ("gamma", 7.3)]
)
def test_a_constant_response_is_predicted_with_a_warning(family, value, loss, method):
    x, y = X[:100], np.full(100, value)
    fit, doubts = fit_with_doubts(x, y, family=family, loss=loss, method=method)
    assert "not identified" in doubts
    assert fit.fitted == pytest.approx(y, abs=1e-9)
    assert_finite(fit, x)


@METHODS
@pytest.mark.parametrize(("n", "q"), [(2, 1), (4, 3), (10, 3), (12, 1), (25, 20)])
@pytest.mark.parametrize("seed", range(3))
def test_very_few_rows_give_a_fit_and_a_warning(n, q, seed, method):
    x, y, *_ = draw(n, q, seed=seed)
    fit, doubts = fit_with_doubts(x, y, family="loggamma", method=method)
    assert "very few" in doubts
    assert_finite(fit, x)


@METHODS
@pytest.mark.parametrize("family", ["gamma", "gaussian"])
def test_astronomical_responses_get_no_weight(family, method):
    x, y = X[:200], np.exp(Y[:200] / 4)
    wild = np.concatenate([[1e300, 1e300, 1e-300 if family == "gamma" else -1e300], y[3:]])
    fit, _ = fit_with_doubts(x, wild, family=family, method=method)
    assert not fit.robustness_weights[:3].any()
    assert fit.outliers[:3].all()
    assert distance(fit.coef, BETA) < 0.25
    assert_finite(fit, x)


@METHODS
@pytest.mark.parametrize("value", [1e6, -1e300])
def test_an_astronomical_covariate_is_trimmed(value, method):
    x = X[:200].copy()
    x[5, 1] = value
    fit = rsim.fit(x, Y[:200], family="loggamma", method=method)
    assert fit.leverage_points[5]
    assert distance(fit.coef, BETA) < 0.25
    assert np.isfinite(fit.fitted).all()


def test_a_classical_fit_that_overflows_says_so():
    with pytest.raises(ValueError, match="overflows"):
        rsim.fit(X, np.concatenate([[1e300], Y[1:]]), loss="deviance")


@pytest.mark.parametrize("n", [600, 70_000])
def test_any_array_layout_gives_the_result_for_a_float64_copy(n, tmp_path):
    x, y, *_ = draw(n)
    x = np.round(8 * x)
    np.save(tmp_path / "x.npy", x)
    unaligned = np.frombuffer(b"\0" + x.tobytes(), offset=1).reshape(x.shape)
    forms = [x.astype(t) for t in ("f4", "i2", ">f8", np.dtype("f8").newbyteorder("<"))] + [
        np.asfortranarray(x),
        x.repeat(2, axis=1)[:, ::2],
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        unaligned,
        x.tolist(),
    ]
    base = rsim.fit(x, y, family="loggamma")
    for form in forms:
        fit = rsim.fit(form, y.astype(">f8"), family="loggamma")
        assert np.array_equal(fit.predict(form), base.fitted)


@pytest.mark.parametrize("n", [600, 70_000])
def test_nan_is_an_error_that_names_its_place(n):
    x, y, *_ = draw(n)
    fit = rsim.fit(x, y, family="loggamma")
    x[n - 2, 3] = np.nan
    for call in (lambda: rsim.fit(x, y), lambda: fit.predict(x), lambda: fit.mean_interval(x)):
        with pytest.raises(ValueError, match=rf"x3.*row {n - 2:,}|x3.*row {n - 2}"):
            call()


def test_dropped_rows_keep_the_outputs_aligned():
    frame = pd.DataFrame(X, index=np.arange(len(Y)) + 100, copy=True)
    frame.iloc[3, 1] = np.nan
    y = np.where(np.arange(len(Y)) == 9, 30, Y)
    rows = rsim.fit(frame, y, family="loggamma", missing="drop").diagnostics()
    assert rows.loc[103].tolist()[3:] == [False, False]
    assert rows.fitted.isna().tolist() == [k == 3 for k in range(len(Y))]
    assert rows.robustness_weights.idxmin() == 109


@pytest.mark.parametrize("n", [600, 70_000])
def test_changing_the_inputs_afterwards_never_changes_a_result(n):
    x, y, *_ = draw(n)
    weights, offset = np.ones(n), np.zeros(n)
    fit, twin = (
        rsim.fit(*arrays[:2], family="loggamma", sample_weight=arrays[2], offset=arrays[3])
        for arrays in ([x, y, weights, offset], [v.copy() for v in (x, y, weights, offset)])
    )
    for array in (x, y, weights, offset):
        array += 1
    assert fit.diagnostics().equals(twin.diagnostics())
    assert np.array_equal(fit.conf_int(of="effects"), twin.conf_int(of="effects"))
    if n == 600:
        assert np.array_equal(fit.bootstrap(20).coef, twin.bootstrap(20).coef)
    else:
        with pytest.raises(ValueError, match="X has changed"):
            fit.bootstrap(20)


@METHODS
@pytest.mark.parametrize("bandwidth", [1e-9, 0.01])
def test_too_small_a_bandwidth_gives_a_fit_and_a_warning(bandwidth, method):
    tiny = {"index_bandwidth": bandwidth, "link_bandwidth": bandwidth}
    fit, doubts = fit_with_doubts(X[:200], Y[:200], family="loggamma", method=method, **tiny)
    assert "too small" in doubts
    assert fit.link_bandwidth == bandwidth
    assert_finite(fit, X[:200])


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"family": "weibull"}, "'gamma'"),
        ({"loss": "huber"}, "'deviance'"),
        ({"method": "fast"}, "'paper'"),
        ({"kernel": "box"}, "'biweight'"),
        ({"trim": 0.1}, "'auto'"),
        ({"trim": lambda X: 2 * np.ones(len(X))}, r"\[0, 1\]"),
        ({"trim": lambda X: np.zeros(len(X))}, "trim fewer"),
        ({"trim": lambda X: np.ones(3)}, "trim"),
        ({"efficiency": 1.0}, "below 1"),
        ({"efficiency": "high"}, "'auto'"),
        ({"efficiency": 0.9, "tuning": 2}, "one or the other"),
        ({"loss": "deviance", "tuning": 2}, "no tuning constant"),
        ({"method": "paper", "monotone": True}, "method='auto'"),
        ({"method": "paper", "linear": [0]}, "method='auto'"),
        ({"index_bandwidth": 0}, "above 0"),
        ({"link_bandwidth": []}, "'cv'"),
        ({"link_bandwidth": [1, np.nan]}, "candidate"),
        ({"cv": 1}, "2 or more"),
        ({"cv": "loo"}, "number of folds"),
        ({"cv": [([0, 1], [1])]}, "both sides"),
        ({"cv": [([0, 1], [600])]}, "0 to 599"),
        ({"start": [1, 2]}, "4 features"),
        ({"start": [0, 0, 0, 0]}, "not all 0"),
        ({"tuning": 1e-200}, "tuning is 1e-200"),
        ({"n_threads": 0}, "1 or more"),
        ({"random_state": "x"}, "integer"),
        ({"monotone": "yes"}, "True or False"),
    ],
)
def test_a_bad_option_is_an_error_that_says_what_is_allowed(options, says):
    with pytest.raises((ValueError, TypeError), match=says):
        rsim.fit(X, Y, **options)


@pytest.mark.parametrize("tuning", [1e-149, 1e200])
def test_an_extreme_tuning_constant_gives_finite_results(tuning):
    fit, _ = fit_with_doubts(X, Y, family="loggamma", tuning=tuning)
    assert np.isfinite([*fit.coef, *fit.stderr(), fit.robust_loss(X, Y)]).all()


def test_weights_that_add_up_to_one_fit_with_a_warning():
    fit, doubts = fit_with_doubts(X, Y, family="loggamma", sample_weight=np.full(600, 1 / 600))
    assert "They are frequencies" in doubts
    assert fit.coef == pytest.approx(rsim.fit(X, Y, family="loggamma").coef)
    assert_finite(fit, X)


@pytest.mark.parametrize("seed", range(5))
def test_a_rare_level_whose_rows_are_all_outliers_does_not_disturb_the_rest(seed):
    x, y, beta, truth, _ = draw(3000, link=np.tanh, seed=seed)
    rare = np.arange(3000)[:, None] // 2 == np.arange(4)
    fit, doubts = fit_with_doubts(np.hstack([x, rare]), y + 9 * rare.any(axis=1), family="loggamma")
    assert fit.converged, doubts
    assert distance(fit.coef[:4], beta) < 0.08
    assert np.mean((fit.fitted - truth)[8:] ** 2) < 0.004


def test_an_option_without_effect_is_not_ignored_silently():
    with pytest.warns(rsim.FitWarning, match="cv has no effect"):
        rsim.fit(X, Y, family="loggamma", cv=3, **FIXED)


def test_one_row_is_predicted_exactly_as_in_any_batch():
    x, y, *_ = draw(9000, 7)
    frame = pd.DataFrame(x).rename(columns=str).assign(kind=np.resize(list("abc"), len(y)))
    for data, row in ((x, lambda k: x[k]), (frame, lambda k: frame.iloc[[k]])):
        fit = rsim.fit(data, np.exp(y), family="gamma")
        rows = range(0, len(y), 97)
        assert [fit.predict(row(k))[0] for k in rows] == fit.predict(data)[rows].tolist()


def test_prediction_beyond_the_range_levels_off_and_warns_only_when_far():
    fit = rsim.fit(X, np.exp(Y), family="gamma")
    edge = X[fit.index(X).argmax()]
    near = fit.predict(1.2 * edge)
    with pytest.warns(rsim.FitWarning, match="far beyond"):
        far, bounds = fit.predict(1e200 * edge), fit.mean_interval(50 * edge)
    assert 0.1 < (far / near)[0] < 10
    assert np.isfinite(bounds).all()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("options", ["n_threads=2", "method='paper'"])
def test_ctrl_c_stops_a_long_fit(options, tmp_path):
    program = f"""
import os, signal, threading, numpy as np, rsim
X = np.random.default_rng(0).standard_normal((200_000, 10))
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
while True:
    rsim.fit(X, np.sin(X[:, 0]) + X[::-1, 1], {options})
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, timeout=60
    )
    assert done.returncode == -signal.SIGINT
    assert b"KeyboardInterrupt" in done.stderr


@pytest.mark.parametrize("linear", [None, 2])
@pytest.mark.parametrize(("n", "count"), [(5000, 10), (100_000, 40)])
def test_a_small_level_with_a_large_effect_is_never_lost(n, count, linear):
    for seed in range(8):
        x, y, *_ = draw(n, 2, lambda u: u, lambda rng, n: rng.normal(0, 0.3, n), seed=seed)
        rare = np.arange(n) < count
        fit, _ = fit_with_doubts(np.column_stack([x, rare]), y + 2.5 * rare, linear=linear)
        effect = fit.effects[2] if linear is None else fit.linear_coef[0]
        assert effect == pytest.approx(2.5, abs=0.4)


@pytest.mark.parametrize("linear", [None, "kind"])
@pytest.mark.parametrize(("n_levels", "count"), [(1, 12), (200, 30)])
def test_a_dear_level_that_the_sample_lacks_is_not_held_back_by_its_ridge(n_levels, count, linear):
    for seed in range(3):
        x, y, _, truth, _ = draw(200_000, 2, lambda u: u, seed=seed)
        dear = np.arange(200_000) < count
        kind = pd.Categorical(np.where(dear, n_levels, np.arange(200_000) % n_levels))
        X = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "kind": kind})
        fit = rsim.fit(X, y + 6 * dear, family="loggamma", linear=linear)
        assert np.mean((fit.fitted - truth)[dear]) == pytest.approx(6, abs=0.7)


@pytest.mark.parametrize("rate", [0.05, 0.8])
def test_one_wild_value_in_a_count_column_is_trimmed(rate):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.poisson(rate, 2000), rng.standard_normal((2000, 2))])
    y = x.sum(axis=1) + rng.normal(0, 0.3, 2000)
    x[0, 0] = 999
    fit = rsim.fit(x, y)
    assert fit.leverage_points[0]
    assert distance(fit.coef, [1, 1, 1]) < 0.05


def test_counts_and_classes_are_called_out():
    y = (X @ BETA + Y - TRUTH > 0).astype(float)
    assert "exactly the same response" in fit_with_doubts(X, y)[1]
    assert "exactly" not in fit_with_doubts(X, y, loss="deviance")[1]


def test_extreme_weights_and_tuning_constants_are_called_out():
    weights = np.random.default_rng(0).lognormal(0, 4, len(Y))
    assert "so uneven" in fit_with_doubts(X, Y, sample_weight=weights)[1]
    assert "has efficiency" in fit_with_doubts(X, Y, tuning=0.02)[1]


@pytest.mark.parametrize("unit", [1e-74, 1e74])
def test_columns_in_very_different_units_keep_their_standard_errors(unit):
    units = np.array([unit, 1 / unit, 1, 1])
    base, fit = (rsim.fit(x, Y, family="loggamma", **FIXED) for x in (X, X * units))
    assert fit.stderr("effects") * units == pytest.approx(base.stderr("effects"), rel=1e-3)


@pytest.mark.parametrize("unit", [1e-300, 1e-160, 1e-105, 1e-90, 1e120])
def test_a_column_in_units_near_the_limits_of_floats_is_named(unit):
    x = X * [1, unit, 1, 1]
    fit, doubts = fit_with_doubts(x, Y, family="loggamma")
    assert "'x1': " in doubts
    assert "rescale such columns" in doubts.lower()
    assert np.isfinite([*fit.stderr("effects"), *fit.mean_interval(x).ravel()]).all()


def test_a_constant_variance_weight_only_rescales_gamma():
    base, fit = (fit_with_doubts(X, Y, var_weight=v)[0] for v in (1.0, 1e-8))
    assert fit.fitted == pytest.approx(base.fitted, abs=1e-6)
    assert fit.scale == pytest.approx(1e-4 * base.scale, rel=1e-4)
