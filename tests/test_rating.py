"""The rating table multiplies out to the prediction, and its totals are those of the rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shell
from numpy.testing import assert_allclose

import rsim

run, data = shell.run, shell.data  # fixtures
pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")


def book(family="poisson", n=1500):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.integers(18, 50, n), "area": rng.choice(list("ABC"), n)})
    X["value"], X["years"] = rng.lognormal(9, 0.5, n).round(), rng.uniform(0.2, 1, n)
    X["sex"] = rng.choice(["f", "m"], n)
    young = np.exp(-(X.age - 18) / 8)
    a = young * (1 + 2 * (X.sex == "m")) + 0.4 * (X.area == "B") + np.log(X.value / 8000)
    draws = {
        "poisson": lambda: rng.poisson(X.years * np.exp(a)) * (1 + 9 * (rng.random(n) < 0.02)),
        "gaussian": lambda: rng.normal(a, 0.3),
        "lognormal": lambda: rng.lognormal(a, 0.2 + 0.4 * (X.area == "C")),
        "binomial": lambda: rng.logistic(a) > 0,
    }
    return X.assign(y=draws[family]())


def priced(table, X, combine=np.multiply):
    price, X = np.full(len(X), table.relativity[0]), X.astype(object).where(X.notna(), "(empty)")
    for name, rows in table[1:].groupby("column"):
        keys = zip(*(X[part] for part in name.split(":")), strict=True) if ":" in name else X[name]
        lookup = dict(zip(rows.value, rows.relativity, strict=True))
        price = combine(price, [lookup[key] for key in keys])
    return price


@pytest.mark.parametrize("family", ["poisson", "gaussian", "lognormal", "binomial"])
def test_the_table_is_the_price(family):
    X = book(family)
    X.loc[::11, "age"], X.loc[::13, "area"] = np.nan, None
    X["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(X.index % 90, "D")
    y, years = X.pop("y"), X.pop("years")
    offset = np.log(years) if family == "poisson" else None
    fit = rsim.autofit(
        X, y, family=family, linear="all", offset=offset, balance=family == "poisson"
    )
    quotes = X[:60]
    table = fit.rating_table({"value": quotes.value})
    mean = fit.predict(quotes, offset=0.0)
    wanted = mean / (1 - mean) if family == "binomial" else mean
    combine = np.add if family == "gaussian" else np.multiply
    assert_allclose(priced(table, quotes, combine), wanted, rtol=1e-9)
    assert {":".join(pair) for pair in fit.pairs} <= set(table.column)
    assert fit.pairs or family == "binomial"
    totals = table.groupby("column")[["rows", "exposure", "observed"]].sum()
    exposure = years.sum() if family == "poisson" else len(X)
    assert_allclose(totals, [[len(X), exposure, y.sum()]] * len(totals))
    assert (table.relativity[table.reference] == (family != "gaussian")).all()


@pytest.mark.parametrize("terms", ["s(age) + area * sex", "age * sex + sqrt(age) + area"])
def test_a_formula_is_listed_in_the_units_of_its_columns(terms, tmp_path):
    X = book()
    formula = f"y ~ {terms} + log(value) + offset(log(years))"
    fit = rsim.from_formula(formula, X, family="poisson", linear="all")
    assert_allclose(priced(fit.rating_table({"value": X.value}), X) * X.years, fit.fitted)
    table = fit.rating_table()
    grid = table.value[table.column == "value"]
    assert grid.min() <= X.value.min() < X.value.max() <= grid.max()
    cells = table[table.column.str.contains(":")]
    wanted = X.groupby(cells.column.iloc[0].split(":"))[["years", "y"]].sum()
    assert_allclose(cells[["exposure", "observed"]], wanted.reindex(cells.value, fill_value=0))
    fit.save(tmp_path / "model")
    pd.testing.assert_frame_equal(rsim.load(tmp_path / "model").rating_table(), table)


def test_the_intervals_are_those_of_the_coefficients_and_of_the_mean():
    X = book()
    fit = rsim.from_formula("y ~ area + age", X, family="poisson", linear="all")
    table = fit.rating_table(level=0.8)
    bounds = table[["lower", "upper"]]
    wanted = fit.conf_int(0.8, "linear_coef")[fit.linear_names.index("area[B]")]
    assert_allclose(bounds[table.value == "B"], [np.exp(wanted)])
    base = table[table.reference].set_index("column").value.to_frame().T
    assert_allclose(bounds[:1], fit.mean_interval(base, 0.8))


def test_every_value_is_listed_though_the_sample_lacks_it():
    rng, n = np.random.default_rng(0), 40_000
    X = pd.DataFrame({"bonus": rng.integers(50, 100, n), "x": rng.normal(size=n)})
    X.loc[:19, "bonus"] = np.arange(100, 120)
    fit = rsim.fit(X, rng.normal(X.bonus / 50), linear="all")
    for table in (fit.rating_table(), fit.relativities()):
        rows = table[table.column == "bonus"]
        assert dict(zip(rows.value, rows.rows, strict=True)) == X.bonus.value_counts().to_dict()


def test_what_cannot_be_a_tariff_is_refused_with_the_remedy():
    X = book("gaussian")
    with pytest.raises(ValueError, match='linear="all"'):
        rsim.fit(X[["age", "value"]], X.y).rating_table()
    with pytest.raises(ValueError, match=r"a\*b"):
        rsim.from_formula("y ~ area:sex", X, linear="all").rating_table()
    with pytest.raises(ValueError, match="'height'"):
        rsim.fit(X[["age"]], X.y, linear="all").rating_table({"height": [1]})
    with pytest.raises(ValueError, match="Refit it"):
        rsim.load(Path(__file__).parent / "fixtures" / "v2-balanced.model.json").rating_table()


def test_the_command_writes_the_table_without_its_logs(run, data):
    flags = "--family gamma --columns stay,ward --log stay --linear all --save model"
    assert run(f"fit data.csv --response cost {flags} --rating-table rates.csv").status == 0
    table = pd.read_csv("rates.csv", dtype={"value": str})
    quotes = data.assign(stay=data.stay.astype(int).astype(str))
    assert_allclose(priced(table, quotes), run("predict model data.csv").frame().prediction)
    run("fit data.csv --formula cost~stay*ward --linear all --rating-table rates.csv")
    assert set(pd.read_csv("rates.csv", dtype=str).second_value.dropna()) == set(data.ward)
