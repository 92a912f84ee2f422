"""What must not change a fit, and the fits that must agree."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.api as sm
from samples import FIXED, distance, draw

import rsim
from rsim._estimation.sampling.source import Workers

X, Y, BETA, *_ = draw(share=0.1)
UNITS, SHIFT, ORDER = np.array([1e-4, 1, -50, 1e6]), np.array([0, 1e9, 0, 0]), [2, 0, 3, 1]
ROWS = np.random.default_rng(0).permutation(len(Y))
SHORT_TOTAL = pytest.mark.filterwarnings("ignore:the fitted values add up to")
CHANGES = {
    "rows": (lambda X: X[ROWS], Y[ROWS], lambda coef: coef),
    "columns": (lambda X: X[:, ORDER], Y, lambda coef: coef[np.argsort(ORDER)]),
    "units": (lambda X: X * UNITS + SHIFT, Y, lambda coef: coef * UNITS),
}


@pytest.mark.parametrize("options", [FIXED, {}], ids=["fixed", "cv"])
@pytest.mark.parametrize("change", CHANGES)
def test_order_and_units_do_not_matter(change, options):
    transform, y, restore = CHANGES[change]
    base = rsim.fit(X, Y, family="loggamma", **options)
    fit = rsim.fit(transform(X), y, family="loggamma", **options)
    assert distance(restore(fit.coef), base.coef) < 1e-6
    assert fit.predict(transform(X)) == pytest.approx(
        base.fitted[ROWS] if change == "rows" else base.fitted, abs=1e-5
    )


@SHORT_TOTAL
def test_the_responses_units_only_rescale_the_predictions():
    francs, cents = (rsim.fit(X, k * np.exp(Y), family="gamma") for k in (1, 100))
    assert cents.coef == pytest.approx(francs.coef, abs=1e-8)
    assert cents.fitted == pytest.approx(100 * francs.fitted, rel=1e-7)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_bandwidth_does_not_depend_on_the_responses_units(unit):
    x, y, *_ = draw(noise=lambda rng, n: rng.normal(0, 0.5, n))
    assert rsim.fit(x, unit * y).link_bandwidth == pytest.approx(rsim.fit(x, y).link_bandwidth)


@pytest.mark.parametrize(("a", "b"), [(1e-30, 0), (1e30, 0), (3, 1e6), (-2, 5)])
def test_a_gaussian_fit_follows_an_affine_change_of_y(a, b):
    x, y, *_ = draw(share=0.1, noise=lambda rng, n: rng.normal(0, 0.5, n))
    base, fit = rsim.fit(x, y, **FIXED), rsim.fit(x, a * y + b, **FIXED)
    assert distance(fit.coef, base.coef) < 1e-5
    assert (fit.fitted - b) / a == pytest.approx(base.fitted, abs=1e-4)
    assert fit.scale == pytest.approx(abs(a) * base.scale, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_weight_of_two_is_a_repeated_row(method):
    x, y, *_ = draw(150, 2, share=0.1)
    counts = np.random.default_rng(1).integers(0, 4, len(y))
    options = {"family": "loggamma", "method": method}
    weighted = rsim.fit(x, y, sample_weight=counts, **options)
    repeated = rsim.fit(x.repeat(counts, axis=0), y.repeat(counts), **options)
    assert weighted.coef == pytest.approx(repeated.coef, abs=1e-10)
    assert weighted.mean_interval(x) == pytest.approx(repeated.mean_interval(x), abs=1e-9)
    assert weighted.stderr("effects") == pytest.approx(repeated.stderr("effects"), rel=1e-8)


@pytest.mark.parametrize(
    "cv", [5, [(np.arange(600), np.arange(600, 900))]], ids=["folds", "splits"]
)
def test_copies_of_a_row_never_validate_each_other(cv):
    twice = rsim.fit(np.tile(X, (2, 1)), np.tile(Y, 2), family="loggamma", cv=cv)
    once = rsim.fit(X, Y, family="loggamma")
    assert twice.link_bandwidth >= 0.6 * once.link_bandwidth
    assert np.mean((twice.predict(X) - once.fitted) ** 2) < 0.005


def test_the_scale_of_the_weights_changes_only_the_uncertainty():
    weights = np.random.default_rng(2).uniform(0.5, 2, len(Y))
    one, other = (rsim.fit(X, Y, family="loggamma", sample_weight=k * weights) for k in (1, 100))
    assert other.coef == pytest.approx(one.coef, abs=1e-8)
    assert other.stderr() == pytest.approx(one.stderr() / 10, rel=0.05)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_huge_c_gives_the_classical_fit(method):
    x, y, *_ = draw(200, 3)
    options = {"family": "loggamma", "method": method, **FIXED}
    huge, classical = (
        rsim.fit(x, y, tuning=1e6, **options),
        rsim.fit(x, y, loss="deviance", **options),
    )
    assert huge.coef == pytest.approx(classical.coef, abs=1e-5)
    assert huge.fitted == pytest.approx(classical.fitted, abs=1e-4)


def test_the_classical_fit_with_a_straight_link_is_a_gamma_glm():
    x, y, *_ = draw(2000, link=lambda u: 1 + 0.6 * u)
    family = sm.families.Gamma(sm.families.links.Log())
    glm = sm.GLM(np.exp(y), sm.add_constant(x), family=family).fit(cov_type="HC0")
    straight = {"index_bandwidth": 1e4, "link_bandwidth": 1e4, "trim": None}
    fit = rsim.fit(x, np.exp(y), family="gamma", loss="deviance", **straight)
    assert fit.effects == pytest.approx(glm.params[1:], abs=2e-4)
    assert fit.fitted == pytest.approx(glm.fittedvalues, rel=2e-3)
    satterthwaite = np.sqrt(1 + 6 / len(y))
    assert fit.stderr("effects") == pytest.approx(satterthwaite * glm.bse[1:], rel=0.02)


def fit_large(n_threads=None):
    x, y, *_ = draw(100_000, share=0.1)
    fit = rsim.fit(x, y, family="loggamma", n_threads=n_threads)
    return [fit.coef.tolist(), fit.stderr().tolist(), fit.fitted[::999].tolist(), fit.shape]


def test_any_number_of_threads_gives_the_same_bits():
    assert fit_large(1) == fit_large(2) == fit_large(5)


def test_an_error_in_any_thread_reaches_the_caller():
    def task(block):
        if block.start > 0:
            raise KeyError("a later block")

    with Workers(3) as workers, pytest.raises(KeyError, match="a later block"):
        list(workers.map(task, (10**6, 4)))


@pytest.mark.parametrize("n", [600, 5000])
def test_changing_a_small_x_after_the_fit_changes_no_result(n):
    x, y, *_ = draw(n)
    model = rsim.fit(x, y, family="loggamma")
    expected, fit = model.refit(x.copy(), y), model.refit(x, y)
    x[:], y[:] = 0, 0
    assert np.array_equal(fit.conf_int(), expected.conf_int())
    assert np.array_equal(fit.influence(x[:1], 1.0), expected.influence(x[:1], 1.0))


def test_fits_in_several_threads_at_once_match_one_by_one():
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(fit_large, [1, 2, 2])) == [fit_large(1)] * 3


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_after_a_threaded_fit_can_fit():
    before = fit_large(2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(fit_large, [2]).get(timeout=120) == before


def test_large_data_give_the_same_fit_sorted_or_not():
    x, y, beta, *_ = draw(80_000, share=0.1)
    order = np.argsort(x @ beta)
    base, fit = rsim.fit(x, y, family="loggamma"), rsim.fit(x[order], y[order], family="loggamma")
    assert fit.coef == pytest.approx(base.coef, abs=1e-10)


@SHORT_TOTAL
def test_large_data_draw_the_same_sample_in_any_units():
    x, y, *_ = draw(80_000, share=0.1)
    base = rsim.fit(x, np.exp(y), family="gamma")
    fit = rsim.fit((x * UNITS + 50)[:, ORDER], 100 * np.exp(y), family="gamma")
    assert distance(fit.coef[np.argsort(ORDER)] * UNITS, base.coef) < 1e-6


def test_wild_values_in_every_column_do_not_spoil_the_sample_of_large_data():
    x, y, beta, *_ = draw(80_000, noise=lambda rng, n: rng.normal(0, 0.5, n))
    x = np.column_stack([x, np.arange(len(y)) % 2])
    x[0, :4] = y[0] = 1e100
    assert distance(rsim.fit(x, y).coef, [*beta, 0]) < 0.02


def test_a_fit_pickles_even_after_using_threads():
    x, y, *_ = draw(70_000)
    fit = rsim.fit(x, y, family="loggamma", n_threads=2)
    assert np.array_equal(pickle.loads(pickle.dumps(fit)).conf_int(), fit.conf_int())
