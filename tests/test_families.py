"""Calibration of the error laws, and families of the user's own."""

import math
import pickle

import numpy as np
import pytest
from samples import distance, draw, log_gamma, spoiled_on_purpose
from scipy import stats

import rsim
from rsim.families import Custom, Gamma, Gaussian, LogGamma

# γ, S*(γ), and c at efficiencies 0.85, 0.90 and 0.95, by adaptive numerical integration.
CALIBRATION = [
    (0.2, 3.185027, 5.813536, 6.535542, 7.859515),
    (0.5, 1.785791, 3.588992, 4.042022, 4.870820),
    (1, 1.184029, 2.495974, 2.813198, 3.393129),
    (2, 0.806079, 1.744942, 1.967229, 2.373554),
    (3, 0.649420, 1.418665, 1.599460, 1.929938),
    (5, 0.497587, 1.094991, 1.234561, 1.489683),
    (10, 0.348953, 0.772165, 0.870592, 1.050510),
    (20, 0.245725, 0.545250, 0.614754, 0.741801),
    (100, 0.109526, 0.243573, 0.274622, 0.331376),
]
LOG_GAMMA_TABLE = Custom(lambda s: s - np.exp(s))
INVERSE_GAMMA = Custom(lambda s: -s - np.exp(-s))
LOGISTIC = Custom(lambda s: -2 * np.logaddexp(1.5 * s, -1.5 * s))


@pytest.mark.parametrize("family", [LogGamma(), LOG_GAMMA_TABLE], ids=repr)
@pytest.mark.parametrize("row", CALIBRATION)
def test_calibration_matches_numerical_integration(family, row):
    gamma, scale, *tunings = row
    law = family._law
    assert law.s_scale(gamma) == pytest.approx(scale, rel=1e-5)
    assert law.gamma_from_s_scale(scale) == pytest.approx(gamma, rel=3e-5)
    assert [law.tuning(gamma, e) for e in (0.85, 0.9, 0.95)] == pytest.approx(tunings, rel=1e-5)


def test_the_papers_constant_has_efficiency_0_9084():
    assert LogGamma()._law.efficiency(3, 1.6394) == pytest.approx(0.9084, abs=5e-5)


@pytest.mark.parametrize("sigma", [1e-12, 1e-3, 1.0, 1e9])
def test_normal_constants_are_the_textbook_ones_at_any_scale(sigma):
    law, unit = Gaussian()._law, sigma / math.sqrt(2)
    assert law.s_scale(sigma**-2) / unit == pytest.approx(1.54764, abs=2e-5)
    assert law.tuning(sigma**-2, 0.95) / unit == pytest.approx(4.68506, abs=5e-5)


@pytest.mark.parametrize("shape", [0.1, 0.7, 3, 400])
def test_quantiles_match_scipy_in_both_tails(shape):
    p = np.array([1e-6, 5e-4, 0.025, 0.5, 0.975, 1 - 5e-4, 1 - 1e-6])
    found = stats.gamma(shape, scale=1 / shape).cdf(np.exp(LogGamma()._law.quantile(shape, p)))
    assert found / (1 - found) == pytest.approx(p / (1 - p), rel=0.01)


def test_a_table_of_the_log_gamma_gives_the_built_in_fit():
    X, y, *_ = draw(share=0.1)
    built_in, table = (rsim.fit(X, y, family=family) for family in ("loggamma", LOG_GAMMA_TABLE))
    assert table.coef == pytest.approx(built_in.coef, abs=1e-6)
    assert table.fitted == pytest.approx(built_in.fitted, abs=1e-5)
    assert table.shape == pytest.approx(built_in.shape, rel=1e-5)


@pytest.mark.parametrize("share", [0, 0.15])
@pytest.mark.parametrize(
    ("family", "noise", "gamma"),
    [
        (LogGamma(), log_gamma, 3),
        (LogGamma(), lambda rng, n: log_gamma(rng, n, 0.8), 0.8),
        (Gaussian(), lambda rng, n: rng.normal(0, 0.5, n), 4),
        (INVERSE_GAMMA, lambda rng, n: -log_gamma(rng, n), 3),
        (LOGISTIC, lambda rng, n: rng.logistic(0, 1 / 3, n), 1),
        (Custom(lambda s: -abs(s - 2), mode=2), lambda rng, n: rng.laplace(2, 0.4, n), 2.5),
    ],
)
@spoiled_on_purpose
def test_every_family_recovers_its_own_truth(family, noise, gamma, share):
    X, y, beta, truth, spoiled = draw(6000, noise=noise, share=share, shift=25)
    fit = rsim.fit(X, y, family=family)
    assert distance(fit.coef, beta) < 0.06
    assert np.mean((fit.fitted - truth) ** 2) < 0.015
    assert fit._parameters.gamma == pytest.approx(gamma, rel=0.07)
    assert fit.outliers[spoiled].all()
    assert fit.outliers[~spoiled].mean() < 0.004


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_known_nuisance_parameter_is_used_as_given(method):
    X, y, *_ = draw(150, 2)
    gamma = rsim.fit(X, np.exp(y), family=Gamma(shape=3), efficiency=0.9, method=method)
    assert (gamma.shape, gamma.tuning) == (3, pytest.approx(1.59946, rel=1e-5))
    normal = rsim.fit(X, y, family=Gaussian(scale=0.6), efficiency=0.95, method=method)
    assert (normal.scale, normal.tuning) == (0.6, pytest.approx(4.68506 * 0.6 / 2**0.5, rel=1e-5))
    assert not hasattr(normal, "shape")


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_an_efficiency_is_honoured_at_the_reported_shape(method):
    X, y, *_ = draw(200, 2, share=0.1)
    fit = rsim.fit(X, y, family="loggamma", efficiency=0.87, method=method)
    assert fit.family._law.efficiency(fit.shape, fit.tuning) == pytest.approx(0.87, abs=1e-6)


@pytest.mark.parametrize(
    ("t", "options", "cause"),
    [
        (lambda s: -((s * s - 1) ** 2), {"mode": 1.0}, "rises again"),
        (lambda s: -((s - 1) ** 2), {}, "greater at"),
        (lambda s: s * s, {}, "not unimodal"),
        (lambda s: 0 * s, {}, "not integrable"),
        (lambda s: -3 * s * s / (1 + s * s), {}, "not integrable"),
        (lambda s: -(np.maximum(s, 0) ** 2), {}, "left tail"),
        (lambda s: -np.log1p(s * s), {"shape": 0.4}, "not integrable at shape=0.4"),
        (lambda s: np.log(s), {}, "at the mode"),
    ],
)
def test_an_invalid_t_is_refused_with_its_cause(t, options, cause):
    with pytest.raises(ValueError, match=cause):
        Custom(t, **options)


def test_t_may_take_one_number_at_a_time_and_is_not_kept():
    family = pickle.loads(pickle.dumps(Custom(lambda s: s - math.exp(s))))
    assert family._law.s_scale(3) == pytest.approx(0.649420, rel=1e-5)
