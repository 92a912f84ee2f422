"""The bootstrap agrees with the sandwich, resists outliers, and is the same wherever it runs."""

import pickle
from functools import cache

import joblib
import numpy as np
import pytest
from samples import spoiled_on_purpose

import rsim
from rsim._estimation.objective import solver
from rsim._inference import bootstrap_fits
from rsim._inference.bootstrap_fits import Descent
from rsim._native.records import Control

BETA = np.array([1, 2, 2]) / 3
U = np.linspace(-1.8, 1.8, 25)
PAPER = {"method": "paper", "index_bandwidth": 0.6, "link_bandwidth": 0.6}
CASES = {"default": {}, "paper": PAPER, "linear": {"linear": 0}, "monotone": {"monotone": True}}


def link(u):
    return np.tanh(u) + u / 2


def draw(n=400, spoiled=0.0):
    rng = np.random.default_rng(3)
    X = rng.standard_normal((n, 3))
    y = link(X @ BETA) + 0.3 * rng.standard_normal(n)
    y[: int(spoiled * n)] = 30
    return X, y


@cache
def fitted(case):
    return rsim.fit(*draw(), **CASES[case])


@cache
def resampled(case):
    return fitted(case).bootstrap(199)


def widths(intervals):
    return intervals[:, 1] - intervals[:, 0]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("of", ["coef", "theta", "effects", "linear_coef"])
def test_intervals_agree_with_the_sandwich(case, of):
    found, expected = resampled(case).conf_int(0.9, of), fitted(case).conf_int(0.9, of)
    assert found.shape == expected.shape
    assert (abs(found - expected) <= 0.25 * widths(expected)[:, None] + 1e-12).all()


@pytest.mark.parametrize("case", ["default", "paper", "monotone"])
def test_the_band_holds_the_link_and_is_wider_than_the_pointwise_one(case):
    band = resampled(case).link_band(U)
    assert ((band[:, 0] < link(U)) & (link(U) < band[:, 1])).all()
    assert band.mean(axis=1) == pytest.approx(fitted(case).link(U))
    assert 1.1 < np.median(widths(band) / widths(fitted(case).link_interval(U))) < 2
    assert (widths(resampled(case).link_band(U, 0.5)) < widths(band)).all()


@pytest.mark.parametrize("case", CASES)
def test_the_band_at_one_point_is_the_pointwise_one(case):
    expected = widths(fitted(case).link_interval(0.5))
    assert widths(resampled(case).link_band(0.5)) == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("case", ["default", "paper"])
def test_the_band_does_not_depend_on_where_the_features_are_centred(case):
    X, y = draw()
    fit = rsim.fit(X + 100, y, **CASES[case])
    band = fit.bootstrap(20).link_band(U + 100 * fit.coef.sum())
    assert band == pytest.approx(fitted(case).bootstrap(20).link_band(U), abs=0.01)


@pytest.mark.filterwarnings("ignore:the residuals do not match")
@pytest.mark.parametrize("case", ["default", "paper"])
@spoiled_on_purpose
def test_outliers_break_no_resample(case):
    result = rsim.fit(*draw(spoiled=0.3), **CASES[case]).bootstrap(50)
    assert result.n_failed == 0
    assert (result.coef @ BETA > 0.98).all()


@pytest.mark.parametrize("case", ["default", "paper"])
@pytest.mark.parametrize("sign", [1, -1])
def test_signs_follow_the_fit(case, sign):
    X, y = draw()
    fit = rsim.fit(X, sign * y, start=sign * BETA, **CASES[case])
    result = fit.bootstrap(39)
    assert (result.coef @ fit.coef > 0.98).all()
    assert np.linalg.norm(result.coef, axis=1) == pytest.approx(1)
    assert (sign * result.conf_int(of="effects") > 0).all()
    assert (widths(result.link_band(U)) < 1).all()


def test_a_weight_of_two_is_a_repeated_row():
    X, y = draw()
    counts = 1 + np.arange(len(y)) % 2
    weighted = rsim.fit(X, y, sample_weight=counts).bootstrap(10)
    repeated = rsim.fit(X.repeat(counts, axis=0), y.repeat(counts)).bootstrap(10)
    assert weighted.coef == pytest.approx(repeated.coef, abs=1e-9)


@pytest.mark.parametrize("weight", [0.5, 4.0])
def test_weights_count_as_frequencies_fractions_too(weight):
    X, y = draw()
    spread = rsim.fit(X, y, sample_weight=np.full(len(y), weight)).bootstrap(199).coef.std(axis=0)
    assert spread * weight**0.5 == pytest.approx(resampled("default").coef.std(axis=0), rel=0.2)


@pytest.mark.filterwarnings("ignore::rsim.FitWarning")
def test_weights_that_add_up_to_one_are_refused():
    X, y = draw()
    with pytest.raises(ValueError, match="weights are frequencies"):
        rsim.fit(X, y, sample_weight=np.full(len(y), 1 / len(y))).bootstrap(10)


def test_one_feature_has_a_band_and_a_fixed_direction():
    X, y = draw()
    result = rsim.fit(X @ BETA, y).bootstrap(39)
    assert result.conf_int().tolist() == [[1, 1]]
    assert (widths(result.link_band(U)) > 0).all()


def test_large_data_are_resampled_whole_unless_they_have_changed():
    X, y = draw(40_000)
    X = np.asfortranarray(X, dtype=np.float32)
    fit = rsim.fit(X, y)
    ratios = fit.bootstrap(40).coef.std(axis=0) / fit.stderr()
    assert ratios.mean() == pytest.approx(1, rel=0.25)
    X[0, 0] += 1
    with pytest.raises(ValueError, match="X has changed"):
        fit.bootstrap(2)


def test_failed_resamples_are_counted_left_out_and_warned_of(monkeypatch):
    whole, solve, calls = resampled("default"), Descent.__call__, iter(range(10))

    def failing(self, rows):
        if (call := next(calls)) == 0:
            raise np.linalg.LinAlgError
        return None if call == 1 else solve(self, rows)

    monkeypatch.setattr(Descent, "__call__", failing)
    with pytest.warns(rsim.FitWarning, match="2 of 10 resamples"):
        result = fitted("default").bootstrap(10)
    assert result.n_failed == 2
    assert np.array_equal(result.coef, whole.coef[2:10])


def test_a_fault_in_the_program_is_not_a_failed_resample(monkeypatch):
    monkeypatch.setattr(Descent, "__call__", lambda *_: np.ones(2) + np.ones(3))
    with pytest.raises(ValueError, match="broadcast"):
        fitted("default").bootstrap(10)


def test_an_overflow_is_a_failed_resample(monkeypatch):
    fit = fitted("default")
    monkeypatch.setattr(solver, "MAX_LOSS", 0.0)
    with pytest.raises(ValueError, match="10 of 10 resamples"):
        fit.bootstrap(10)


@pytest.mark.filterwarnings("ignore::rsim.FitWarning")
def test_a_resample_with_one_value_of_the_index_has_failed():
    x = np.arange(12) == 0
    result = rsim.fit(x, x + draw(12)[1], **PAPER).bootstrap(30)
    assert 0 < result.n_failed < 20


def test_a_bootstrap_in_which_nothing_converges_is_an_error(monkeypatch):
    monkeypatch.setattr(bootstrap_fits, "RESAMPLE_CONTROL", Control(0.02, 1, 0))
    with pytest.raises(ValueError, match="10 of 10 resamples did not converge"):
        fitted("default").bootstrap(10)


def test_too_few_resamples_for_the_level_are_warned_of():
    with pytest.warns(rsim.FitWarning, match="at least 1,999"):
        resampled("default").conf_int(0.999)


def test_the_seed_alone_decides_the_resamples(capsys):
    fit, expected = fitted("default"), resampled("default").coef[:20]
    assert np.array_equal(fit.bootstrap(20, progress=True).coef, expected)
    assert "resampling" in capsys.readouterr().err
    assert not np.array_equal(fit.bootstrap(20, random_state=1).coef, expected)
    assert np.array_equal(pickle.loads(pickle.dumps(fit)).bootstrap(20).coef, expected)


def assert_same_as_serial(n_jobs):
    for case in ("default", "paper"):
        found, expected = fitted(case).bootstrap(20, n_jobs), fitted(case).bootstrap(20, 1)
        assert np.array_equal(found.coef, expected.coef)
        assert np.array_equal(found.link_band(U), expected.link_band(U))


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_do_not_change_the_result(backend):
    with joblib.parallel_config(backend=backend):
        assert_same_as_serial(2)


def test_a_dask_cluster_does_not_change_the_result():
    distributed = pytest.importorskip("distributed")
    expected = resampled("default").coef[:20]
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert np.array_equal(fitted("default").bootstrap(20).coef, expected)
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        assert_same_as_serial(None)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.bootstrap(1), ValueError, "n_resamples is 1"),
        (lambda fit: fit.bootstrap(9.5), TypeError, "n_resamples"),
        (lambda fit: fit.bootstrap(9, 0), ValueError, "n_jobs is 0"),
        (lambda fit: fit.bootstrap(9, "all"), TypeError, "n_jobs"),
        (lambda fit: fit.bootstrap(9, random_state="a"), TypeError, "random_state"),
        (lambda fit: fit.bootstrap(9).conf_int(95), ValueError, "level is 95"),
        (lambda fit: fit.bootstrap(9).conf_int(of="link"), ValueError, "of is 'link'"),
        (lambda fit: fit.bootstrap(9).link_band([np.nan]), ValueError, "missing"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(fitted("default"))
