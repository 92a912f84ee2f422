"""Fine detail, the cycles of a date, and factors of very many levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from test_pairs import RESPONSES, error

import rsim
from rsim._estimation.blocks.bases import Ranks

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def tables(fit):
    return [table.description for table in fit._parameters.terms.tables]


@pytest.mark.parametrize("height", [0.4, 3.0, -3.0])
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_a_single_value_gets_its_own_effect_however_far_out(rng, family, height):
    X = pd.DataFrame({"a": rng.normal(size=4000), "age": rng.integers(18, 70, 4000)})
    truth = X.a / 2 + X.age / 40 + height * (X.age == 30)
    y = truth + rng.normal(0, 0.1, 4000) + 5 * (rng.random(4000) < 0.05)
    fit = rsim.fit(X, y if family == "gaussian" else np.exp(y), family=family, smooth="auto")
    misses = (fit.fitted if family == "gaussian" else np.log(fit.fitted)) - truth
    assert abs(misses.groupby(X.age).mean()).max() < 0.1


def test_wrong_rows_that_happen_to_share_a_value_get_none(rng):
    X = pd.DataFrame({"a": rng.normal(size=2000), "age": rng.integers(0, 190, 2000)})
    truth = X.a + X.age / 100
    y = truth + rng.normal(0, 0.1, 2000) + 3 * (rng.random(2000) < 0.2)
    fit = rsim.fit(X, y, smooth="auto")
    assert tables(fit) == [] and abs(fit.fitted - truth).max() < 0.1


@pytest.mark.parametrize(
    ("options", "has_detail"),
    [
        ({"smooth": "auto"}, True),
        ({"smooth": "x"}, False),
        ({"smooth": "auto", "monotone": {"x": 1}}, False),
    ],
)
def test_only_an_automatic_and_free_curve_takes_detail(rng, options, has_detail):
    X = pd.DataFrame({"a": rng.normal(size=3000), "x": rng.integers(0, 60, 3000)})
    y = X.a + X.x // 10 / 3 + rng.normal(0, 0.2, 3000)
    assert tables(rsim.fit(X, y, **options)) == ["detail"] * has_detail


def hourly(rng, start, end, n):
    times = pd.Series(rng.choice(pd.date_range(start, end, freq="h"), n))
    years = (times - pd.Timestamp("2020")).dt.days / 365.25
    cycles = (
        np.cos(2 * np.pi * years) + np.sin(times.dt.hour * np.pi / 12) - (times.dt.day_of_week == 6)
    )
    X = pd.DataFrame({"when": times, "x": rng.normal(size=n)})
    return X, (0.2 * years + 0.4 * cycles + 0.3 * X.x).to_numpy()


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
def test_a_forecast_continues_the_trend_and_the_cycles(rng, family):
    (X, a), (new, future) = hourly(rng, "2020", "2024", 5000), hourly(rng, "2024", "2025", 500)
    fit = rsim.fit(X, RESPONSES[family](rng, a), family=family)
    assert sorted(tables(fit)) == ["daily cycle", "weekly cycle", "yearly cycle"]
    predicted = fit.predict(new) if family == "gaussian" else np.log(fit.predict(new))
    assert error(predicted - (family == "poisson"), future) < 0.08
    later = new.assign(when=new.when + pd.Timedelta(weeks=104))
    assert (
        np.mean(np.ptp(fit.mean_interval(later), axis=1) > np.ptp(fit.mean_interval(new), axis=1))
        > 0.9
    )


def test_a_date_without_cycles_gets_none(rng):
    X, _ = hourly(rng, "2020", "2024", 3000)
    assert tables(rsim.fit(X, X.x + rng.normal(size=3000))) == []


def customers(rng, n=12_000, n_levels=2500):
    codes = rng.integers(0, n_levels, n)
    X = pd.DataFrame({"x": rng.normal(size=n), "size": rng.normal(size=n_levels)[codes]})
    X["customer"] = pd.Categorical(codes)
    return X, (0.4 * X.x + 0.2 * X["size"] + rng.normal(0, 0.4, n_levels)[codes]).to_numpy()


@pytest.mark.parametrize("linear", [None, "all"])
@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
def test_thousands_of_levels_are_shrunk_and_their_intervals_hold(rng, family, linear):
    X, a = customers(rng)
    offset = rng.normal(0, 0.3, len(a))
    y = RESPONSES[family](rng, a + offset) * np.where(rng.random(len(a)) < 0.02, 50, 1)
    fit = rsim.fit(X, y, family=family, linear=linear, offset=offset)
    found = np.column_stack([fit.fitted, fit.mean_interval(X, offset=offset)])
    found = found if family == "gaussian" else np.log(found) - (family == "poisson")
    fitted, low, high = found.T - offset
    assert error(fitted, a) < (0.25 if family == "poisson" else 0.16)
    assert 0.91 < np.mean((low < a) & (a < high)) < 0.98


def test_a_column_that_is_constant_in_a_level_has_the_levels_for_its_sample(rng):
    X, a = customers(rng)
    fit = rsim.fit(X, RESPONSES["gaussian"](rng, a), linear="all")
    assert_allclose(fit.linear_coef, [0.4, 0.2], atol=0.025)
    assert fit.stderr(of="linear_coef")[1] == pytest.approx(0.43 / 2500**0.5, rel=0.25)


def test_a_wrong_response_does_not_hide_in_a_level_of_its_own(rng):
    X, a = customers(rng, 5000, 4000)
    wrong = rng.random(5000) < 0.05
    fit = rsim.fit(X, RESPONSES["gaussian"](rng, a) + 6 * wrong)
    assert fit.outliers[wrong].mean() > 0.97 and error(fit.fitted, a) < 0.3


def test_the_saved_file_grows_in_proportion_to_the_levels(rng, tmp_path):
    sizes = []
    for n_levels in (5000, 20_000):
        X, a = customers(rng, 3 * n_levels, n_levels)
        rsim.fit(X, RESPONSES["gaussian"](rng, a)).save(tmp_path / "model.json")
        sizes.append((tmp_path / "model.json").stat().st_size)
    assert sizes[1] < 4.2 * sizes[0] < 4.2 * 5000 * 300


def test_a_few_far_values_take_no_knot(rng):
    values = np.append(rng.uniform(size=998), [-1e6, 1e6])
    knots, _ = Ranks(values, np.ones(1000)).knots(7, tail=0.005)
    assert_allclose(knots, np.linspace(0, 1, 7), atol=0.05)


def test_the_sample_s_own_error_does_not_pass_for_detail_in_many_rows():
    rng = np.random.default_rng(4)
    X = rng.normal(size=(600_000, 6))
    y = np.tanh(X.sum(axis=1) / 3 + X[:, 0] ** 2 / 4) + rng.normal(size=len(X))
    assert tables(rsim.fit(X, y, smooth="auto")) == []


def test_a_short_table_gets_as_many_bends_as_it_shows(rng):
    X = rng.uniform(-2, 2, (110, 8))
    y = (np.cos(1.5 * X) + X).sum(axis=1) + rng.normal(0, 0.1, len(X))
    new = rng.uniform(-1.8, 1.8, (500, 8))
    fit = rsim.fit(X, y, smooth="auto", linear="all")
    assert error(fit.predict(new), (np.cos(1.5 * new) + new).sum(axis=1)) < 0.2
