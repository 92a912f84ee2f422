"""The command on files as they come: with gaps, dates, identifiers and stray words."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import shell
from shell import FIT, QUICK

import rsim

run, data = shell.run, shell.data  # fixtures
pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

DAYS = pd.date_range("2023-01-01", periods=120)


@pytest.fixture
def raw(data):
    frame = data.astype({"age": object, "stay": object})
    frame["cost"] *= np.exp(np.arange(120) / 100)
    frame.loc[::9, "age"], frame.loc[5, "stay"] = "", "pending"
    frame = frame.assign(key=[f"K{k}" for k in range(120)], opened=DAYS.strftime("%d/%m/%Y"))
    frame.to_csv("data.csv", index=False)
    return frame


def test_one_error_names_every_column_in_the_way(run, raw):
    line = run(FIT).error()
    assert all(part in line for part in ("'age'", "'stay'", "'key'", "--auto"))
    assert "'opened'" not in line


def test_auto_fits_a_raw_file_as_the_library_does_and_predicts_it(run, raw):
    result = run(f"fit data.csv --response cost --auto {QUICK} --json --save model").json()
    assert result["n_rows"] == 120
    assert "opened" in result["selected"]
    assert "key" not in result["selected"]
    fit = rsim.autofit(rsim.read_table("data.csv"), "cost", index_bandwidth=0.8, link_bandwidth=0.8)
    raw.drop(columns="key").to_csv("new.csv", index=False)
    np.testing.assert_allclose(run("predict model new.csv").frame().prediction, fit.fitted)
    assert run("validate model new.csv").frame().rows.sum() == 120
    assert "'age'" in run("predict model new.csv --missing raise").error()


@pytest.mark.parametrize("flags", ["--columns opened,years", "--formula cost~opened+years"])
def test_new_dates_are_never_swapped(run, raw, flags):
    run(f"{FIT} {flags} --save model")
    expected = rsim.load("model").predict(raw.assign(opened=DAYS))
    for rows, form, said in (
        (slice(1, 12), "%d/%m/%Y", "day first"),
        (slice(None), "%m/%d/%Y", ""),
        (slice(1, 12), "%Y%m%d", "as dates"),
        (slice(1, 12), None, "as dates"),
    ):
        opened = DAYS.strftime(form) if form else 44927 + np.arange(120)
        raw.assign(opened=opened)[rows].to_csv("new.csv", index=False)
        result = run("predict model new.csv")
        np.testing.assert_allclose(result.frame().prediction, expected[rows])
        assert said in result.err


def test_dates_that_nothing_settles_need_the_option(run, raw):
    raw.assign(opened=DAYS).to_csv("data.csv", index=False)
    run(f"{FIT} --columns opened,years --save model")
    raw[1:5].to_csv("new.csv", index=False)
    assert "--date-order dmy" in run("predict model new.csv").error()
    assert run("predict model new.csv --date-order dmy").status == 0


def test_points_between_thousands_are_read_alike_in_a_short_file(run, data):
    sums = 30 * data.age.round()
    written = data.assign(age=[f"{value:,.0f}".replace(",", ".") for value in sums])
    written.to_csv("data.csv", index=False)
    run(f"{FIT} --save model")
    written[sums > 1000].to_csv("new.csv", index=False)
    expected = rsim.load("model").predict(data.assign(age=sums)[sums > 1000])
    np.testing.assert_allclose(run("predict model new.csv").frame().prediction, expected)


def test_gaps_are_kept_only_by_a_model_that_kept_them(run, data):
    run(f"{FIT} --save model")
    assert "fitted with it" in run("predict model data.csv --missing keep").error()


@pytest.mark.parametrize(
    ("change", "flags", "doubt"),
    [
        ({"remark": np.resize(["late", "", "", "ok"], 120)}, "--missing drop", "'remark' (60)"),
        ({"PolicyNum": np.resize([471123, 815004, 902100], 120)}, "", "named like a code"),
        ({"num_police": np.resize([471123, 815004, 902100], 120)}, "", "named like a code"),
        ({"claim_number": np.resize([0, 1, 4], 120)}, "", None),
        ({}, "--offset years", "--log"),
        ({"t": np.resize([0.1, 1, 1], 120)}, "--formula cost~age+offset(t)", "offset(log(t))"),
        ({}, "--offset years --log years", None),
        ({"t": np.resize([-0.1, 1, 1], 120)}, "--offset t", None),
    ],
)
def test_a_likely_mistake_is_pointed_out(run, data, monkeypatch, change, flags, doubt):
    for name in ("fit", "from_formula"):
        monkeypatch.setattr(rsim, name, Mock(side_effect=ValueError("seen")))
    data.assign(**change).to_csv("data.csv", index=False)
    said = run(f"{FIT} {flags}").err
    assert "seen" in said
    assert doubt in said if doubt else "warning" not in said
