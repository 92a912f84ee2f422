"""The terms of every law under every loss, in every build, against NumPy and SciPy."""

import decimal

import numpy as np
import pytest
import reference as ref
from kernel_inputs import (
    LAWS,
    MEAN_LAWS,
    RESIDUAL_LAWS,
    ROW_COUNTS,
    assert_close,
    make_correction,
    make_loss,
    make_response,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import expit

from rsim._native import loss_terms, native

pytestmark = pytest.mark.usefixtures("each_build")

EPSILON = np.finfo(float).eps
LOSSES = {"tukey": (1.6, False), "convex": (0.7, True), "classical": (np.inf, False)}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def draw(rng, law, n):
    """Responses, precisions and values of a that miss the responses by a little or by a lot."""
    a = rng.uniform(-3, 3, n)
    return make_response(rng, law, a + rng.normal(0, 0.7, n)), rng.uniform(0.3, 3, n), a


def assert_terms_match(*inputs):
    for actual, expected in zip(native.terms(*inputs), ref.terms(*inputs), strict=True):
        assert_allclose(actual, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("kind", LOSSES)
def test_terms_match_their_formulas(rng, law, kind):
    for n in ROW_COUNTS:
        y, v, a = draw(rng, law, n)
        for precision in (None, v):
            assert_terms_match(make_loss(law, *LOSSES[kind]), y, precision, a)


@pytest.mark.parametrize("law", MEAN_LAWS)
@pytest.mark.parametrize(("n_levels", "n_knots"), [(1, 2), (1, 9), (2, 9), (3, 5), (7, 30)])
def test_a_correction_is_read_between_its_levels_and_beyond_its_ends(rng, law, n_levels, n_knots):
    loss = make_loss(law)._replace(correction=make_correction(rng, n_levels, n_knots))
    for n in (0, 1, 200):
        y, v, a = draw(rng, law, n)
        for precision in (None, v):
            assert_terms_match(loss, y, precision, a)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("kind", LOSSES)
def test_score_and_hessian_are_derivatives_of_the_loss(rng, law, kind):
    loss, (y, v, a) = make_loss(law, *LOSSES[kind]), draw(rng, law, 200)
    if law in MEAN_LAWS:
        loss = loss._replace(correction=make_correction(rng, 3))
    below, at, above = (loss_terms(loss, y, v, a - step) for step in (-1e-6, 0, 1e-6))
    assert_close(at.score, (above.loss - below.loss) / 2e-6, 1e-8)
    assert_close(at.hessian, (above.score - below.score) / 2e-6, 1e-8)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("convex", [False, True])
@pytest.mark.parametrize("tuning", [1e9, np.inf])
def test_a_huge_tuning_constant_gives_the_classical_loss(rng, law, convex, tuning):
    rows = draw(rng, law, 50)
    actual = native.terms(make_loss(law, tuning, convex), *rows)
    assert_close(actual, ref.terms(make_loss(law, np.inf), *rows))


@pytest.mark.parametrize("law", RESIDUAL_LAWS)
def test_without_a_the_response_is_a_residual(rng, law):
    loss, (y, v, a) = make_loss(law), draw(rng, law, 50)
    assert_array_equal(native.terms(loss, y - a, v), native.terms(loss, y, v, a))


@pytest.mark.parametrize(
    ("law", "likelihood"),
    [
        ("poisson", lambda y, mean: stats.poisson.logpmf(y, mean)),
        ("negative_binomial", lambda y, mean: stats.nbinom.logpmf(y, 2.5, 2.5 / (2.5 + mean))),
        ("binomial", lambda y, mean: stats.binom.logpmf(4 * y, 4, mean) / 4),
    ],
)
def test_a_deviance_is_the_log_likelihood_that_the_row_gives_up(rng, law, likelihood):
    y, _, a = draw(rng, law, 200)
    lost = likelihood(y, y) - likelihood(y, expit(a) if law == "binomial" else np.exp(a))
    assert_close(loss_terms(make_loss(law), y, None, a).deviance, lost)


@pytest.mark.parametrize("power", [1.01, 1.5, 1.99])
def test_tweedies_deviance_is_the_integral_of_its_quasi_score(power):
    y, loss = np.array([0.01, 0.7, 2.0, 40.0]), make_loss("tweedie")._replace(parameter=power)
    expected = [integrate.quad(lambda t, y=each: (y - t) / t**power, 1, each)[0] for each in y]
    assert_allclose(loss_terms(loss, y, None, np.zeros(4)).deviance, expected, rtol=1e-10)


def test_a_binary_response_needs_no_shares_beside_it(rng):
    y, a = rng.integers(0, 2, 100).astype(float), rng.uniform(-30, 30, 100)
    assert_terms_match(make_loss("binomial", np.inf), y, None, a)


def test_log_is_right_to_a_few_roundings_over_its_whole_range(rng):
    y = np.exp(rng.uniform(5, 690, 20_000))
    d = loss_terms(make_loss("poisson"), y, None, 0 * y).deviance
    assert_allclose(d, y * np.log(y) - (y - 1), rtol=4 * EPSILON)


def test_a_tabulated_deviance_goes_on_straight_past_its_table():
    loss, r = make_loss("tabulated", np.inf), np.array([-1e6, -94.0, -60.0, 60.0, 94.0, 1e6])
    assert_allclose(native.terms(loss, r), ref.terms(loss, r), rtol=1e-9)


def test_a_cusp_in_the_table_cannot_give_one_row_a_huge_weight(rng):
    loss, r = make_loss("tabulated"), rng.uniform(-0.1, 0.1, 100)
    knots = loss.table.knots
    loss = loss._replace(table=loss.table._replace(values=abs(knots), slopes=np.sign(knots)))
    terms = loss_terms(loss, r)
    assert_close(terms, ref.terms(loss, r))
    assert terms.weight.max() < 5 < terms.hessian.max() / 2


def test_exp_is_right_to_two_roundings_over_its_whole_range(rng):
    r = np.concatenate([rng.uniform(-700, 700, 20_000), rng.uniform(-2, 2, 20_000), [-700, 0, 700]])
    exp = loss_terms(make_loss(tuning=np.inf), r).hessian
    assert_allclose(exp, np.exp(r), rtol=2 * EPSILON)


def test_the_log_gamma_deviance_keeps_its_digits_near_zero():
    r = np.outer([-1, 1], np.geomspace(1e-15, 3, 200)).ravel()
    with decimal.localcontext(prec=60):
        exact = [float(x.exp() - 1 - x) for x in map(decimal.Decimal, r)]
    # Just past log(2)/2, exp(r) - 1 - r cancels by a factor of about 7.
    assert_allclose(native.terms(make_loss(), r)[0], exact, rtol=16 * EPSILON)


@pytest.mark.parametrize("law", RESIDUAL_LAWS)
def test_a_wild_residual_is_rejected_outright(law):
    r = np.array([1e3, -1e3, 1e308, -1e308, np.inf, -np.inf, np.nan])
    terms = loss_terms(make_loss(law, 2.0), r)
    assert_allclose(terms.loss, 4 / 3, rtol=2 * EPSILON)
    assert not np.any([terms.score, terms.hessian, terms.weight])


@pytest.mark.parametrize("law", MEAN_LAWS)
def test_a_wild_response_or_mean_is_rejected_outright(law):
    most = 1.0 if law == "binomial" else 1e308
    y, a = np.array(
        [[most, -50], [0, 1e3], [0, 1e308], [0, np.inf], [1, -1e308], [1, -np.inf]]
    ).T.copy()
    terms = loss_terms(make_loss(law, 2.0), y, None, a)
    assert_allclose(terms.loss, 2 + 2 / 3, rtol=2 * EPSILON)
    assert not np.any([terms.score, terms.hessian, terms.weight])


@pytest.mark.parametrize("law", RESIDUAL_LAWS)
def test_the_convex_loss_levels_off_before_a_wild_row_drowns_the_rest(law):
    r = np.array([1e100, -1e100, 1e308, np.inf, -np.inf, np.nan])
    terms = loss_terms(make_loss(law, 1.0, convex=True), r)
    assert_allclose(terms.loss, 2e6, rtol=1e-5)
    assert not np.any([terms.score, terms.hessian, terms.weight])


@pytest.mark.parametrize("law", RESIDUAL_LAWS)
def test_the_sums_at_each_tuning_constant_are_those_of_its_terms(law):
    rng, tunings = np.random.default_rng(0), np.array([0.5, 1.3, 4.0])
    for n in ROW_COUNTS:
        residuals, (precision, case_weight) = rng.normal(size=n), rng.uniform(0.5, 2, (2, n))
        for v in (None, precision):
            each = [ref.terms(make_loss(law, tuning), residuals, v) for tuning in tunings]
            expected = [
                np.array([t.score**2, t.score, t.hessian, t.weight]) @ case_weight for t in each
            ]
            assert_close(
                native.tuning_sums(make_loss(law), residuals, v, case_weight, tunings), expected
            )
