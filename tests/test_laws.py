"""The laws of counts, shares and amounts with zeros, against SciPy and simulation."""

import numpy as np
import pytest
from scipy import interpolate, special, stats

from rsim.families._count_laws import BinomialLaw, NegativeBinomialLaw, PoissonLaw
from rsim.families._tweedie_law import TweedieLaw

COUNT_LAWS = [PoissonLaw(), *map(NegativeBinomialLaw, (0.2, 2.0, 500.0)), BinomialLaw()]
TWEEDIE_LAWS = [TweedieLaw(*x) for x in ((1.05, 1.0), (1.2, 0.3), (1.5, 2.0), (1.7, 30), (1.9, 1))]
LAWS = COUNT_LAWS + TWEEDIE_LAWS
LOG_MEANS = np.linspace(np.log(0.01), np.log(1000), 19)


def count_law(law, a, v):
    """SciPy's law of v·y."""
    if isinstance(law, BinomialLaw):
        return stats.binom(np.asarray(v, int), special.expit(a))
    if isinstance(law, PoissonLaw):
        return stats.poisson(v * np.exp(a))
    return stats.nbinom(v * law.parameter, law.parameter / (law.parameter + np.exp(a)))


def compound(law, a, v):
    """The rate of a Tweedie law's amounts, their shape and their scale."""
    p, dispersion = law.parameter, 1 / (law.gamma * v)
    rate = np.exp((2 - p) * a) / (dispersion * (2 - p))
    return rate, (2 - p) / (p - 1), dispersion * (p - 1) * np.exp((p - 1) * a)


def draw(law, a, v, rng):
    if isinstance(law, TweedieLaw):
        rate, shape, scale = compound(law, a, v)
        return rng.gamma(shape * rng.poisson(rate), scale)
    return count_law(law, a, v).rvs(random_state=rng) / v


def likely_numbers(rate):
    number = np.arange(max(1, int(rate - 8 * rate**0.5)), int(rate + 8 * rate**0.5) + 12)
    return number, stats.poisson.pmf(number, rate)


def brute_force(law, a, v):
    """Every response of one row, with its chance."""
    if not isinstance(law, TweedieLaw):
        counts = np.arange(count_law(law, a, v).isf(1e-11) + 1)
        return counts / v, count_law(law, a, v).pmf(counts)
    rate, shape, scale = compound(law, a, v)
    number, chance = likely_numbers(rate)
    z = np.linspace(-6, 6, 201 if rate < 30 else 17)
    amounts = scale * special.gammainccinv(shape * number[:, None], special.ndtr(z))
    chances = np.outer(chance, stats.norm.pdf(z) * (z[1] - z[0]))
    return np.r_[0, amounts.ravel()], np.r_[np.exp(-rate), chances.ravel()]


def read_slope(table, a, v):
    """dG/da, as the core reads it."""
    knots = table.start + table.step * np.arange(table.values.shape[1])
    curves = interpolate.CubicHermiteSpline(knots, table.values, table.slopes, axis=1)
    slopes = curves(np.clip(a + table.shift * np.log(v), knots[0], knots[-1]), 1)
    return np.interp(np.log(v), table.log_precisions, slopes)


def worst_bias(law, tuning, table, precisions, log_means=LOG_MEANS):
    """The largest expected score, in its standard deviations."""
    biases = []
    for v in precisions:
        for a in log_means:
            y, chance = brute_force(law, a, v)
            at = np.full_like(y, a)
            weight = (1 - np.minimum(v * law.deviance(y, at) / tuning**2, 1)) ** 2
            score = weight * v * law.score(y, at)
            mean = chance @ score
            biases.append((read_slope(table, a, v) - mean) / np.sqrt(chance @ (score - mean) ** 2))
    return np.abs(biases).max()


def simulate(law, level, spread=0.5, n=20_000, spoiled=0.0, seed=0, v=1.0):
    rng = np.random.default_rng(seed)
    a = np.log(level) + spread * rng.normal(size=n)
    y = draw(law, a, v, rng)
    return np.where(rng.random(n) < spoiled, 100 * (y + 1), y), a


def precisions_for(law):
    return np.array([1.0, 3, 40] if isinstance(law, BinomialLaw) else [0.3, 1, 3])


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_score_and_information_are_the_derivatives_of_the_deviance(law):
    for a, v in zip((-2.0, 0.3, 3.0), precisions_for(law), strict=True):
        y, chance = brute_force(law, a, v)
        at, v, h = np.full_like(y, a), np.full_like(y, v), 1e-4
        lower, middle, upper = (law.deviance(y, at + step, v) for step in (-h, 0, h))
        assert law.score(y, at, v) == pytest.approx((lower - upper) / (2 * h), rel=1e-6, abs=1e-6)
        bend = chance @ (lower - 2 * middle + upper) / h**2
        assert law.information(at, v) == pytest.approx(bend, rel=1e-4)
        assert law.deviance(law.mean(at), at, v) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("law", COUNT_LAWS, ids=repr)
def test_deviance_is_a_log_likelihood_ratio(law):
    counts, a = np.arange(1.0, 7), np.full(6, 0.4)
    best = special.logit(counts / 7) if isinstance(law, BinomialLaw) else np.log(counts / 7)
    ratio = count_law(law, best, 7).logpmf(counts) - count_law(law, a, 7).logpmf(counts)
    assert law.deviance(counts / 7, a, np.full(6, 7.0)) == pytest.approx(ratio)


@pytest.mark.parametrize("law", TWEEDIE_LAWS, ids=repr)
def test_tweedie_likelihood_is_the_mixture_of_gamma_densities(law):
    for a in LOG_MEANS[::3]:
        rate, shape, scale = compound(law, a, 0.5)
        y = draw(law, np.full(50, a), 0.5, np.random.default_rng(0))
        y = np.r_[y[y > 0], max(rate, 1) * shape * scale]
        number, chance = likely_numbers(rate)
        density = stats.gamma.pdf(y[:, None], number * shape, scale=scale) @ chance
        ours = law.log_likelihood(y, np.full_like(y, a), np.full_like(y, 0.5))
        assert ours == pytest.approx(np.log(y * density), abs=3e-3)


@pytest.mark.parametrize("limit", [4, 16, 100])
@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_expected_score_is_zero(law, limit):
    tuning, precisions = np.sqrt(limit / law.gamma), precisions_for(law)
    table = law.correction(tuning, precisions)
    bias = worst_bias(law, tuning, table, precisions, LOG_MEANS[:: 1 if limit == 16 else 3])
    assert bias < (2e-3 if limit == 4 else 3e-4)


@pytest.mark.parametrize(
    ("law", "precisions"),
    [
        (NegativeBinomialLaw(0.5), np.geomspace(0.003, 5, 299)),
        (NegativeBinomialLaw(10.0), np.geomspace(0.003, 5, 299)),
        (BinomialLaw(), np.arange(1.0, 300)),
    ],
)
def test_expected_score_is_zero_between_levels(law, precisions):
    table = law.correction(4.0, precisions)
    assert len(table.log_precisions) < 25
    assert worst_bias(law, 4.0, table, precisions[[1, 10, 17, 140, 200, 270]]) < 2e-3


@pytest.mark.parametrize("law", [*LAWS, TweedieLaw(1.001, 1.0), TweedieLaw(1.999, 1.0)], ids=repr)
@pytest.mark.parametrize("tuning", [0.5, 4.0, 1e6, np.inf])
def test_correction_is_finite_and_bounded(law, tuning):
    table = law.correction(tuning, np.array([1e-4, 0.5, 1, 2.5, 1e6]))
    assert table.values.shape == table.slopes.shape
    assert len(table.values) == len(table.log_precisions)
    assert table.values.flags.c_contiguous and table.slopes.flags.c_contiguous
    assert np.all(np.diff(table.log_precisions) > 0)
    assert np.isfinite(table.values).all() and not table.slopes[:, [0, -1]].any()
    if tuning > 100:
        assert np.abs(table.values).max() < 0.01


@pytest.mark.parametrize("spoiled", [0, 0.1])
@pytest.mark.parametrize(("shape", "level"), [(2, 3), (0.5, 3), (0.1, 0.3), (20, 1000), (0.3, 1e6)])
def test_shape_is_recovered(shape, level, spoiled):
    y, a = simulate(NegativeBinomialLaw(shape), level, spoiled=spoiled)
    assert NegativeBinomialLaw().measure(y, a).parameter == pytest.approx(shape, rel=0.1)


@pytest.mark.parametrize("spoiled", [0, 0.1])
def test_shape_is_recovered_from_rare_claims_with_exposures(spoiled):
    v, inverses = np.random.default_rng(99).uniform(0.2, 2, 30_000), []
    for seed in range(12):
        y, a = simulate(NegativeBinomialLaw(0.5), 0.05, n=len(v), spoiled=spoiled, seed=seed, v=v)
        inverses.append(1 / NegativeBinomialLaw().measure(y, a, v).parameter)
    assert np.mean(inverses) == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("level", [0.5, 5, 1e5])
def test_equidispersed_counts_get_nearly_the_poisson_variance(level):
    y, a = simulate(PoissonLaw(), level)
    assert level / NegativeBinomialLaw().measure(y, a).parameter < 0.04


@pytest.mark.parametrize("spoiled", [0, 0.1])
@pytest.mark.parametrize(
    ("power", "dispersion", "level", "spread"),
    [(1.5, 2, 3, 0.7), (1.5, 2, 3, 0), (1.5, 9, 0.05, 0.5), (1.15, 1, 2, 0.5), (1.8, 3, 3, 0.5)],
)
def test_power_and_dispersion_are_recovered(power, dispersion, level, spread, spoiled):
    y, a = simulate(TweedieLaw(power, dispersion), level, spread, 30_000, spoiled)
    law = TweedieLaw().measure(y, a)
    assert law.parameter == pytest.approx(power, abs=0.025)
    assert 1 / law.gamma == pytest.approx(dispersion, rel=0.1)


@pytest.mark.parametrize("bias", [-1, 2])
@pytest.mark.parametrize(
    ("law", "blank"),
    [(NegativeBinomialLaw(2.0), NegativeBinomialLaw()), (TweedieLaw(1.5, 2.0), TweedieLaw())],
)
def test_a_biased_fit_does_not_pass_for_dispersion(law, blank, bias):
    y, a = simulate(law, 3, spoiled=0.05)
    found = blank.measure(y, a + bias)
    assert (found.parameter, found.gamma) == pytest.approx((law.parameter, law.gamma), rel=0.06)


def test_given_parameters_are_kept_and_the_others_measured_again():
    y, a = simulate(TweedieLaw(1.3, 2.0), 3)
    assert NegativeBinomialLaw(7.0).measure(np.round(y), a).parameter == 7
    law = TweedieLaw(power=1.3).measure(50 * y, a + np.log(50)).measure(y, a)
    assert law.parameter == 1.3 and law.gamma == pytest.approx(0.5, rel=0.05)
    law = TweedieLaw(dispersion=2.0).measure(y, a)
    assert law.gamma == 0.5 and law.parameter == pytest.approx(1.3, abs=0.02)


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_tweedie_is_equivariant_to_units(unit):
    y, a = simulate(TweedieLaw(1.6, 2.0), 3)
    law, other = TweedieLaw().measure(y, a), TweedieLaw().measure(unit * y, a + np.log(unit))
    factor = unit ** (2 - law.parameter)
    assert other.parameter == pytest.approx(law.parameter, rel=1e-7)
    assert other.gamma * factor == pytest.approx(law.gamma, rel=1e-6)
    table, moved = (x.correction(4 / np.sqrt(x.gamma)) for x in (law, other))
    assert moved.start == pytest.approx(table.start + np.log(unit), abs=1e-4)
    assert moved.values / factor == pytest.approx(table.values, abs=1e-4)


@pytest.mark.parametrize("blank", [NegativeBinomialLaw(), TweedieLaw()])
def test_a_weight_of_two_is_a_repeated_row_and_order_is_nothing(blank):
    y, a = simulate(NegativeBinomialLaw(2.0), 3, n=300)
    weights = np.arange(300) % 3
    rows = np.repeat(np.arange(300), weights)[::-1]
    law, other = (
        blank.measure(y, a, None, 1.0 * weights, 5),
        blank.measure(y[rows], a[rows], total_edf=5),
    )
    assert (law.parameter, law.gamma) == pytest.approx((other.parameter, other.gamma), rel=1e-6)


def test_degrees_of_freedom_restore_the_dispersion_that_a_fit_hides():
    y = draw(TweedieLaw(1.5, 0.02), np.zeros((500, 4)), 1.0, np.random.default_rng(0))
    a = np.log(y.mean(axis=1)).repeat(4)
    law = TweedieLaw(1.5).measure(y.ravel(), a, total_edf=500)
    assert 1 / law.gamma == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("blank", [NegativeBinomialLaw(), TweedieLaw(), TweedieLaw(dispersion=1)])
@pytest.mark.parametrize("a", [[0.0] * 4, [-30.0, -5, 5, 30], [-60.0] * 4, [60.0] * 4])
@pytest.mark.parametrize("y", [[0.0] * 4, [1.0] * 4, [0, 0, 0, 1e9], [1.0, 2, 3, 4]])
def test_degenerate_samples_give_a_usable_law(blank, y, a):
    law = blank.measure(np.array(y), np.array(a), total_edf=4)
    assert np.isfinite(law.correction(4 / np.sqrt(law.gamma)).values).all()


@pytest.mark.parametrize("spoiled", [0, 0.05])
def test_overdispersion_is_rarely_found_in_poisson_counts(spoiled):
    alarms = [
        PoissonLaw().overdispersion(*simulate(PoissonLaw(), level, 0.7, n, spoiled, seed))
        for seed, (level, n) in enumerate(12 * [(0.05, 3000), (1, 100), (3, 3000), (500, 500)])
    ]
    assert sum(alarms) <= 1


@pytest.mark.parametrize(("shape", "level", "n"), [(2, 3, 300), (10, 5, 3000), (0.2, 0.05, 30_000)])
def test_overdispersion_is_found(shape, level, n):
    assert PoissonLaw().overdispersion(*simulate(NegativeBinomialLaw(shape), level, 0.5, n, 0.05))


@pytest.mark.parametrize("law", COUNT_LAWS, ids=repr)
def test_count_tails_and_quantiles_are_scipys(law):
    rng = np.random.default_rng(0)
    a, v = rng.uniform(-6, 12, 500), rng.choice(precisions_for(law), 500)
    reference, p = count_law(law, a, v), np.array([0.0005, 0.1, 0.5, 0.9, 0.9995])
    counts = reference.ppf(p[:, None])
    assert law.quantile(a, p, v) == pytest.approx((counts / v).T)
    assert law.quantile(a, p, v, np.zeros(500)) == pytest.approx((counts / v).T, rel=1e-4)
    for count in counts:
        below, at_most = law.tails(count / v, a, v)
        assert below == pytest.approx(reference.cdf(count - 1), abs=1e-9)
        assert at_most == pytest.approx(reference.cdf(count), abs=1e-9)


@pytest.mark.parametrize("law", TWEEDIE_LAWS, ids=repr)
def test_tweedie_tails_and_quantiles_match_the_mixture_of_gamma_laws(law):
    p, v = np.array([0.0005, 0.1, 0.5, 0.9, 0.9995]), np.full(len(LOG_MEANS), 2.0)
    for a, y in zip(LOG_MEANS, law.quantile(LOG_MEANS, p, v), strict=True):
        rate, shape, scale = compound(law, a, 2.0)
        number, chance = likely_numbers(rate)
        exact = np.exp(-rate) + stats.gamma.cdf(y[:, None], number * shape, scale=scale) @ chance
        below, at_most = law.tails(y, np.full(5, a), v[:5])
        assert special.ndtri(at_most) == pytest.approx(special.ndtri(exact), abs=2e-3)
        assert below == pytest.approx(np.where(y > 0, at_most, 0))
        wanted = np.maximum(p, np.exp(-rate))
        assert special.ndtri(exact) == pytest.approx(special.ndtri(wanted), abs=2e-3)


@pytest.mark.parametrize(
    "law", [PoissonLaw(), NegativeBinomialLaw(20.0), BinomialLaw(), TweedieLaw(1.5, 2.0)], ids=repr
)
def test_widened_quantiles_cover_a_response_whose_mean_is_uncertain(law):
    rng, v = np.random.default_rng(0), np.array([400.0])
    y = draw(law, rng.normal(0.5, 0.15, 20_000), v, rng)
    low, high = law.quantile(np.array([0.5]), np.array([0.05, 0.95]), v, np.array([0.15**2]))[0]
    assert np.mean((low <= y) & (y <= high)) == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize(
    ("law", "name", "value"),
    [
        (NegativeBinomialLaw, "shape", 0),
        (NegativeBinomialLaw, "shape", np.nan),
        (TweedieLaw, "power", 2),
        (TweedieLaw, "dispersion", -1),
    ],
)
def test_a_parameter_out_of_range_is_named(law, name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        law(**{name: value})
