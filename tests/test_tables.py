"""Terms, their curves, relativities and validation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import xlogy

import rsim

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

COLUMNS = ["age", "area", "value", "urban"]
FAMILIES = ("gaussian", "gamma", "lognormal", "poisson", "negbinomial", "binomial", "tweedie")


def portfolio(family="gamma", n=600, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(index=pd.RangeIndex(n) + 100)
    X["age"], X["area"] = rng.uniform(18, 80, n), rng.choice(list("ABC"), n, p=[0.5, 0.3, 0.2])
    X["value"], X["urban"] = rng.normal(size=n), rng.integers(2, size=n)
    u = ((X.age - 50) / 30) ** 2 + 0.6 * (X.area == "B") + 0.4 * X.value + 0.3 * X.urban
    mean = np.exp(u.to_numpy() - 0.5)
    draws = {
        "gaussian": lambda: np.log(mean) + rng.normal(size=n) / 4,
        "poisson": lambda: rng.poisson(mean),
        "negbinomial": lambda: rng.poisson(rng.gamma(3, mean / 3)),
        "binomial": lambda: rng.random(n) < mean / (1 + mean),
        "tweedie": lambda: rng.gamma(rng.poisson(mean), 1.0),
    }
    return X, draws.get(family, lambda: rng.gamma(8, mean / 8))()


@pytest.fixture(scope="module")
def fit():
    return rsim.fit(*portfolio(), family="gamma", smooth="age", linear="urban", trim=None)


def test_the_terms_add_up_to_the_index_and_the_prediction(fit):
    X, _ = portfolio()
    parts = fit.terms(X)
    assert parts.index.equals(X.index)
    assert_allclose(parts[["age", "area", "value"]].sum(axis=1), fit.index(X), atol=1e-12)
    assert_allclose(np.exp(fit.link(fit.index(X)) + parts.urban), fit.predict(X))


@pytest.mark.parametrize("column", COLUMNS)
def test_a_curve_passes_through_the_terms_of_the_rows(fit, column):
    X, _ = portfolio()
    curve = fit.term_curve(column, X[column])
    assert_allclose(curve.part, fit.terms(X)[column], atol=1e-12)
    assert ((curve.lower <= curve.part) & (curve.part <= curve.upper)).all()


def test_bands_are_centred_on_the_reference_level_and_on_a_numbers_mean():
    X, y = portfolio("gaussian")
    fit = rsim.fit(X, y, linear=COLUMNS, trim=None)
    bounds = dict(zip(fit.linear_names, fit.conf_int(0.9, "linear_coef"), strict=True))
    levels = fit.term_curve("area", level=0.9)
    assert list(levels.value) == list("ABC")
    assert_allclose(levels[["lower", "upper"]], [[0, 0], bounds["area[B]"], bounds["area[C]"]])
    line = fit.term_curve("age", X.age.mean() + np.array([0, 10]), 0.9)
    assert_allclose(line.upper - line.lower, [0, 10 * np.ptp(bounds["age"])], atol=1e-9)


def test_a_curve_refuses_what_the_model_does_not_know(fit):
    with pytest.raises(ValueError, match="'height', which is not a column"):
        fit.term_curve("height")
    with pytest.raises(ValueError, match="'Z', which the fit never saw"):
        fit.term_curve("area", ["A", "Z"])
    with pytest.raises(ValueError, match="values"):
        fit.term_curve("age", [np.nan])


def test_an_idle_column_is_not_selected():
    X, y = portfolio("gaussian")
    assert rsim.fit(X.assign(same=2.0), y).selected == COLUMNS


def assert_ratios_of_mean_predictions(fit, X, weights=None, offset=None, columns=None):
    table = fit.relativities()
    for column in columns or X:
        rows = table[table.column == column]
        each = (fit.predict(X.assign(**{column: value}), offset=offset) for value in rows.value)
        means = np.array([np.average(predicted, weights=weights) for predicted in each])
        (base,) = means[rows.reference]
        wanted = means - base if fit.family.name == "gaussian" else means / base
        assert_allclose(rows.relativity, wanted, atol=1e-9)
        assert ((rows.lower < rows.upper) == ~rows.reference).all()


@pytest.mark.parametrize("linear", ["urban", COLUMNS], ids=["index", "none"])
@pytest.mark.parametrize("family", FAMILIES)
def test_relativities_compare_mean_predictions(family, linear):
    X, y = portfolio(family)
    assert_ratios_of_mean_predictions(
        rsim.fit(X, y, family=family, smooth="age", linear=linear, trim=None), X
    )


def test_relativities_count_the_offset_and_both_weights():
    X, y = portfolio()
    counts, sizes, offset = 1 + np.arange(600) % 3, 1 + np.arange(600) % 2, X.value.to_numpy()
    options = {"sample_weight": counts, "var_weight": sizes, "offset": offset, "trim": None}
    fit = rsim.fit(X, y, family="gamma", **options)
    assert_ratios_of_mean_predictions(fit, X, counts * sizes, offset)
    table = fit.relativities()
    assert_array_equal(
        table.rows[table.column == "area"], X.assign(n=counts).groupby("area").n.sum()
    )
    assert (table.groupby("column").rows.sum() == counts.sum()).all()


def test_the_published_procedure_has_relativities():
    X, y = portfolio("gaussian", n=150)
    options = {"index_bandwidth": 1.0, "link_bandwidth": 1.0, "trim": None}
    X = X[["area", "value"]]
    assert_ratios_of_mean_predictions(rsim.fit(X, y, method="paper", **options), X)


def test_a_glms_relativities_are_its_exponentiated_coefficients():
    fit = rsim.fit(*portfolio("poisson"), family="poisson", linear=COLUMNS)
    table = fit.relativities(0.8).set_index(["column", "value"])
    wanted = np.exp(fit.conf_int(0.8, "linear_coef")[fit.linear_names.index("area[B]")])
    assert_allclose(table.loc[[("area", "B")], ["lower", "upper"]], [wanted])


def test_a_relativitys_interval_matches_its_spread_over_samples():
    found = []
    for seed in range(60):
        X, y = portfolio(seed=seed)
        fit = rsim.fit(X.assign(age=(X.age - 50) ** 2), y, family="gamma")
        found.append(fit.relativities().query("value == 'B'")[["relativity", "lower", "upper"]])
    estimate, lower, upper = np.log(pd.concat(found).to_numpy().T)
    assert estimate.mean() == pytest.approx(0.6, abs=0.02)
    assert (upper - lower).mean() / 3.92 == pytest.approx(estimate.std(), rel=0.25)


@pytest.mark.parametrize("family", FAMILIES)
def test_validation_adds_up_to_the_totals(family):
    fit, (X, y) = rsim.fit(*portfolio(family), family=family), portfolio(family, seed=1)
    table, predicted = fit.validate(X, y), fit.predict(X)
    assert list(table.index) == list(range(1, 11))
    assert_array_equal(table.rows, 60)
    order = np.argsort(predicted)
    assert_allclose(table.observed, y[order].reshape(10, -1).sum(axis=1))
    assert_allclose(table.predicted, predicted[order].reshape(10, -1).sum(axis=1))


@pytest.mark.parametrize(("family", "power"), [("gaussian", 0), ("poisson", 1), ("gamma", 2)])
def test_the_deviance_is_a_glms(family, power):
    metrics = pytest.importorskip("sklearn.metrics")
    X, y = portfolio(family)
    fit = rsim.fit(X, y, family=family)
    wanted = metrics.mean_tweedie_deviance(y, fit.predict(X), power=power)
    assert fit.validate(X, y).deviance.mean() == pytest.approx(wanted)


def test_validation_by_a_column_takes_the_offset_and_both_weights(fit):
    X, y = portfolio(seed=1)
    counts, sizes, offset = np.arange(600) % 3, 1 + np.arange(600) % 2, X.value / 10
    X["year"] = 2020 + np.arange(600) % 4
    vectors = {"sample_weight": counts, "var_weight": sizes, "offset": offset}
    amounts = X.assign(n=counts, y=y * counts * sizes)
    amounts["p"] = fit.predict(X, offset=offset) * counts * sizes
    for by in ("area", "year", X.year):
        table = fit.validate(X, y, by, **vectors)
        wanted = amounts.groupby(by)[["n", "y", "p"]].sum()
        assert table.index.equals(wanted.index)
        assert_allclose(table[["rows", "observed", "predicted"]], wanted)


def test_a_number_is_banded_and_its_gaps_are_a_group(fit):
    X, y = portfolio()
    table = fit.validate(X, y, np.r_[np.arange(500.0), np.full(100, np.nan)])
    assert list(table.index[[0, 9, 10]]) == ["0 to 49", "450 to 499", "(missing)"]
    assert list(table.rows) == [50] * 10 + [100]
    with pytest.raises(ValueError, match="each of its 600 rows"):
        fit.validate(X, y, [1, 2])


def policies(n, seed):
    rng = np.random.default_rng(seed)
    X, years = pd.DataFrame({"x": rng.normal(size=n)}), rng.uniform(0.02, 1, n)
    return X, rng.poisson(years * np.exp(0.5 * X.x - 1)), years


def test_deciles_rank_the_rate_and_have_equal_exposure():
    X, y, years = policies(2000, 0)
    fit = rsim.fit(X, y, family="poisson", linear="x", offset=np.log(years))
    table = fit.validate(X, y, offset=np.log(years))
    assert_allclose(table.exposure, years.sum() / 10, atol=1)
    order = np.argsort(X.x.to_numpy())
    assert table.observed[10] == y[order][-table.rows[10] :].sum()
    shares = [np.append(0, np.cumsum(v[order]) / v.sum()) for v in (y, years)]
    assert table.attrs["gini"] == pytest.approx(1 - 2 * np.trapezoid(*shares))
    means = fit.predict(X, offset=np.log(years)), years * y.sum() / years.sum()
    model, null = ((xlogy(y, y / mean) - y + mean).sum() for mean in means)
    assert table.attrs["deviance_explained"] == pytest.approx(1 - model / null)


@pytest.mark.parametrize("family", ["poisson", "gamma", "gaussian"])
def test_the_interval_of_a_ratio_holds_1_for_a_right_model(family):
    X, y, years = policies(1000, 0)
    fit = rsim.fit(X, y + (family == "gamma"), family=family, linear="x", offset=np.log(years))
    X, _, years = policies(40_000, 1)
    mean, rng = fit.predict(X, offset=np.log(years)), np.random.default_rng(2)
    if family == "gaussian":
        y = rng.normal(mean)
    else:
        y = rng.poisson(mean) if family == "poisson" else rng.exponential(mean)
    groups = pd.Categorical(np.arange(40_000) % 200)
    table = fit.validate(X, y, groups, offset=np.log(years), level=0.8)
    assert 0.75 < ((table.lower < 1) & (table.upper > 1)).mean() < 0.93


@pytest.mark.parametrize(
    "bands",
    [
        ["<18", "18-25", "26-99", "100+", "unknown"],
        ["under 5", "5 to 9", "10 to 1,999", "over 2,000"],
        ["(-inf, -2.5]", "(-2.5, 3.0]", "(3.0, 10.0]", "(10.0, inf]"],
        ["B2", "B10", "C-2", "C-10"],
        pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True),
    ],
)
def test_bands_come_in_their_natural_order(fit, bands):
    by = pd.Series(bands).iloc[np.arange(600)[::-1] % len(bands)].array
    assert list(fit.validate(*portfolio(), by).index) == list(bands)


def test_dates_are_banded(fit):
    table = fit.validate(*portfolio(), pd.date_range("2020-01-01", periods=600))
    assert table.index[0] == "2020-01-01 to 2020-02-29"


def test_equal_predictions_share_a_decile():
    X, y = portfolio()
    table = rsim.fit(X[["area"]], y, family="gamma").validate(X, y)
    assert sorted(table.rows) == sorted(X.area.value_counts())


def test_relativities_include_the_loading():
    X, y = portfolio(n=1500)
    y *= np.where((X.area == "C") & (np.arange(1500) % 8 == 0), 30, 1)
    plain, loaded = (rsim.fit(X, y, family="gamma", trim=None, balance=b) for b in (False, True))
    assert_ratios_of_mean_predictions(loaded, X)
    before, after = (fit.relativities().query("value == 'C'").iloc[0] for fit in (plain, loaded))
    assert after.relativity > 2 * before.relativity
    assert after.upper / after.lower > 1.2 * before.upper / before.lower


@pytest.mark.parametrize(
    "terms",
    ["log(age) + area + value", "age + sqrt(age) + area * value", "area * C(urban) + age * value"],
)
def test_every_term_that_a_formula_makes_from_a_column_moves_with_it(terms):
    X, y = portfolio()
    fit = rsim.from_formula(f"y ~ {terms}", X.assign(y=y), family="gamma", trim=None)
    assert_ratios_of_mean_predictions(fit, X, columns=["age", "area", "value"])
    ages = fit.relativities().query("column == 'age'").value.astype(float)
    assert ages.equals(ages.round(1))
    assert ages.min() <= X.age.min() < X.age.max() <= ages.max()


def test_a_loaded_model_gives_the_same_tables(fit, tmp_path):
    fit.save(tmp_path / "model.json")
    model, (X, y) = rsim.load(tmp_path / "model.json"), portfolio(seed=1)
    assert model.relativities().equals(fit.relativities())
    assert model.term_curve("age").equals(fit.term_curve("age"))
    assert model.validate(X, y).equals(fit.validate(X, y))


def test_a_version_1_model_has_curves_but_must_be_refitted_for_relativities():
    model = rsim.load(Path(__file__).parent / "fixtures" / "v1-factors.model.json")
    for column in model.selected:
        assert np.ptp(model.term_curve(column).part) > 0
    assert set(model.feature_names) <= set(str(model.summary()).split())
    with pytest.raises(ValueError, match="Refit it"):
        model.relativities()


def test_dask_gives_the_same_relativities():
    frames, (X, y) = pytest.importorskip("dask.dataframe"), portfolio()
    from rsim.dask import fit

    model = fit(frames.from_pandas(X.assign(y=y), npartitions=3), "y", family="gamma")
    pd.testing.assert_frame_equal(
        model.relativities(), rsim.fit(X, y, family="gamma").relativities()
    )
