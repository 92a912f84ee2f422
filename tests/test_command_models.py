"""Every kind of model goes through the command: fitted, saved, applied and validated."""

import numpy as np
import pandas as pd
import pytest
import shell
from shell import FIT, QUICK, SETTINGS, library_fit, spoil

import rsim

run, data = shell.run, shell.data  # fixtures
pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

FORMULA = "cost ~ s(age) + log(stay) + ward + C(grade) + ward:age + offset(log(years))"
BY_FORMULA = f"fit data.csv --family gamma {QUICK} --save model"


def assert_same_table(written, expected):
    assert list(written) == list(expected)
    np.testing.assert_allclose(written.iloc[:, 1:], expected.iloc[:, 1:])
    assert written.iloc[:, 0].astype(str).tolist() == expected.iloc[:, 0].astype(str).tolist()


@pytest.mark.parametrize("family", ["lognormal", "poisson", "negbinomial", "tweedie"])
def test_each_family_predicts_what_the_library_does(run, data, family):
    data["cost"] = (data.cost // 1000).clip(upper=20) + (family == "lognormal")
    data.to_csv("data.csv", index=False)
    flags = f"--family {family} --columns stay,age --linear all --save model --json"
    result = run(f"fit data.csv --response cost {flags}").json()
    fit = rsim.fit(data[["stay", "age"]], data.cost, family=family, linear=["stay", "age"])
    assert (result["family"], result["coef"]) == (family, {})
    nuisance = {"lognormal": {"scale"}, "negbinomial": {"shape"}, "tweedie": {"power"}}
    assert result.keys() & {"scale", "shape", "power"} == nuisance.get(family, set())
    assert list(result["linear_coef"].values()) == pytest.approx(fit.linear_coef)
    np.testing.assert_allclose(run("predict model data.csv").frame().prediction, fit.fitted)


@pytest.mark.parametrize("classes", [("dear", "low"), (False, True), (0, 1), (2, 5)])
def test_two_labels_are_a_binomial_response(run, data, classes):
    is_second = data.stay + np.resize([-9, 0, 9, 4, -5], 120) > 15
    data.assign(kind=np.where(is_second, *classes[::-1])).to_csv("data.csv", index=False)
    flags = "--family binomial --columns stay,age --linear all --save model --json"
    assert run(f"fit data.csv --response kind {flags}").json()["classes"] == list(classes)
    predicted = run("predict model data.csv").frame()
    assert predicted.prediction[is_second].mean() > 0.6
    assert list(predicted["class"]) == [classes[int(p > 0.5)] for p in predicted.prediction]
    assert run("validate model data.csv").frame().observed.sum() == is_second.sum()


def test_json_has_the_errors_of_effects_and_the_fitted_share_of_the_total(run, data):
    result = run(f"{FIT} --columns stay,age --var-weight grade --json").json()
    fit = library_fit(data[["stay", "age"]], data.cost, var_weight=data.grade)
    assert list(result["effects_stderr"].values()) == pytest.approx(fit.stderr("effects"))
    assert result["total_ratio"] == pytest.approx(
        fit.fitted @ data.grade / (data.cost @ data.grade)
    )


def test_balanced_predictions_add_up_to_the_observed_total(run, data):
    assert "--balance" in run(f"{FIT} --json").err
    run(f"{FIT} --json --balance --save model")
    assert run("predict model data.csv").frame().prediction.sum() == pytest.approx(data.cost.sum())


def test_a_new_level_is_typical_only_if_the_fit_says_so(run, data):
    run(f"{FIT} --json --save strict")
    run(f"{FIT} --json --unseen average --save model")
    spoil(data, "ward", "north")
    assert "--unseen average" in run("predict strict data.csv").error()
    result = run("predict model data.csv")
    assert "'north'" in result.err
    data.loc[4, "ward"] = "north"
    np.testing.assert_allclose(result.frame().prediction, rsim.load("model").predict(data))


def test_a_formula_is_applied_to_new_files(run, data):
    assert run(f"{BY_FORMULA} --json --formula", FORMULA).json()["response"] == "cost"
    fit = rsim.from_formula(FORMULA, data, **SETTINGS)
    new = data.drop(columns="cost").rename(columns=str.upper).assign(twice=2 * data.years)
    new.to_csv("new.csv", index=False, sep=";", decimal=",")
    predicted = run("predict model new.csv --interval mean").frame()
    np.testing.assert_allclose(predicted.prediction, fit.fitted)
    np.testing.assert_allclose(predicted[["lower", "upper"]], fit.mean_interval(data))
    doubled = run("predict model new.csv --offset twice").frame()
    np.testing.assert_allclose(doubled.prediction, 2 * fit.fitted)


def test_a_value_outside_a_function_is_named_by_its_row(run, data):
    run(f"{BY_FORMULA} --json --formula", FORMULA)
    data.loc[0, "age"] = np.nan
    spoil(data, "years", 0)
    for result in (
        run(f"{BY_FORMULA} --missing drop --formula", FORMULA),
        run("predict model data.csv --missing drop"),
    ):
        assert "'years' is zero or negative in data row 5 (line 6)" in result.error()


def test_the_point_in_a_formula_is_the_default_covariates(run, data):
    data.assign(day="2024-01-31", blank=None, firm=data.index // 4).to_csv("data.csv", index=False)
    flags = "--exclude ward --var-weight grade --cluster firm --offset years --json"
    result = run(f"{BY_FORMULA} {flags} --formula", "cost ~ s(.) - day").json()
    assert list(result["coef"]) == ["stay", "age"]
    assert run("predict model data.csv").status == 0


def test_relativities_are_written_as_the_library_gives_them(run, data):
    data["ward"] = data.ward.replace("west", "=west")
    data.to_csv("data.csv", index=False)
    run(f"{FIT} --json --columns stay,ward --relativities out.csv")
    written = pd.read_csv("out.csv")
    expected = library_fit(data[["stay", "ward"]], data.cost).relativities()
    assert list(written) == list(expected)
    np.testing.assert_allclose(written.relativity, expected.relativity)
    assert set(written.value[written.column == "ward"]) == {"07", "east", "'=west"}


@pytest.mark.parametrize("by", [None, "ward", "age", "day"])
def test_validation_repeats_the_logs_the_offset_and_the_weights(run, data, by):
    flags = "--log stay,years --offset years --var-weight grade --columns stay,ward"
    run(f"{FIT} --json {flags} --save model")
    data["day"] = np.resize(["2024-01-31", "2024-02-29"], 120)
    spoil(data, "cost", "")
    assert "--missing drop" in run("validate model data.csv").error()
    written = run("validate model data.csv --missing drop" + f" --by {by}" * bool(by)).frame()
    rows = data.drop(index=4).assign(**{"log(stay)": np.log(data.stay)})
    vectors = {"offset": np.log(rows.years), "var_weight": rows.grade}
    expected = rsim.load("model").validate(rows, rows.cost, by, **vectors)
    assert_same_table(written, expected.reset_index())


@pytest.mark.parametrize("flags", ["--response cost --log cost", "--formula log(cost)~."])
def test_a_logged_response_is_logged_once_in_validation(run, data, flags):
    run(f"fit data.csv {flags} {QUICK} --json --save model")
    observed = run("validate model data.csv").frame().observed
    assert observed.sum() == pytest.approx(np.log(data.cost).sum())
    assert "of log(cost)" in run("predict model data.csv").err


def test_a_model_saved_from_python_can_be_validated(run, data):
    fit = library_fit(data[["stay", "age"]], data.cost)
    fit.save("model")
    assert_same_table(
        run("validate model data.csv").frame(), fit.validate(data, data.cost).reset_index()
    )


def test_an_average_of_many_has_a_narrower_interval(run, data):
    run(f"{FIT} --json --save model")
    written = run("predict model data.csv --interval prediction --var-weight stay").frame()
    expected = rsim.load("model").predict_interval(data, var_weight=data.stay)
    np.testing.assert_allclose(written[["lower", "upper"]], expected)


def test_diagnostics_carry_the_kept_columns(run, data):
    data.assign(key=[f"{k:04}" for k in data.index]).to_csv("data.csv", index=False)
    run(f"{FIT} --json --exclude key --keep key,ward --diagnostics rows.csv")
    rows = pd.read_csv("rows.csv", dtype=str)
    assert list(rows)[:5] == ["row", "key", "ward", "cost", "fitted"]
    assert (rows.key[7], list(rows.ward)) == ("0007", list(data.ward))


def test_rows_of_weight_zero_may_hold_anything_and_count_nowhere(run, data):
    line = f"{FIT} --json --sample-weight n --log stay"
    data[3:].assign(n=1).to_csv("data.csv", index=False)
    alone = run(line).json()
    data.loc[0, "cost"], data.loc[1, "stay"], data.loc[2, "age"] = 0, 0, np.nan
    data.assign(n=(data.index >= 3) * 1).to_csv("data.csv", index=False)
    result = run(line).json()
    assert (result["n_rows"], result["n_dropped"]) == (117, 0)
    assert result["coef"] == pytest.approx(alone["coef"])


def test_a_model_from_the_first_release_has_no_record_of_weights(run, data):
    fit = library_fit(np.log(data[["stay"]]).set_axis(["log(stay)"], axis=1), data.cost)
    fit.metadata["command"] = {"response": "cost", "log": ["stay"], "offset": None}
    fit.save("model")
    np.testing.assert_allclose(run("predict model data.csv").frame().prediction, fit.fitted)
