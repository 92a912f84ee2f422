"""The command gives the library's results, and every failure is one helpful line."""

import csv
import io
import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import shell
from shell import FIT, SPOILED_ROW, Result, library_fit, spoil

import rsim

run, data = shell.run, shell.data  # fixtures

SHARED = Path(__file__).parents[2] / "shared" / "data"


def test_fit_gives_the_coefficients_of_the_library(run, data):
    result = run(f"{FIT} --json --log STAY --categorical grade --exclude years").json()
    X = data[["stay", "age", "ward", "grade"]].assign(stay=np.log(data.stay))
    fit = library_fit(X.rename(columns={"stay": "log(stay)"}), data.cost, categorical=["grade"])
    assert result["coef"] == pytest.approx(dict(zip(fit.feature_names, fit.coef, strict=True)))
    assert result["n_rows"] == len(data)
    assert SPOILED_ROW in result["outliers"]


def test_the_default_output_is_the_summary(run, data):
    result = run(FIT)
    assert result.status == 0
    assert "age" in result.out
    assert str(SPOILED_ROW) in result.out


def test_every_flag_reaches_the_library(run, data, monkeypatch):
    received = {}

    def record(X, y, **settings):
        received.update(settings, columns=list(X), labels=list(X.index))
        raise ValueError("seen")

    monkeypatch.setattr(rsim, "fit", record)
    run(
        "fit data.csv --response cost --columns age,grade --linear stay --log stay --log years "
        "--categorical grade --offset years --sample-weight age --var-weight stay --monotone "
        "--family Gamma --missing drop --loss tukey --efficiency 0.9 --tuning 2 --method paper "
        "--index-bandwidth 0.2,0.4 --link-bandwidth cv --kernel biweight --cv 3 --trim none "
        "--random-state 0 --threads 1 --shrink none --smooth stay --select --unseen average "
        "--balance --cluster ward"
    )
    np.testing.assert_array_equal(received.pop("offset"), np.log(data.years))
    np.testing.assert_array_equal(received.pop("sample_weight"), data.age)
    np.testing.assert_array_equal(received.pop("var_weight"), data.stay)
    np.testing.assert_array_equal(received.pop("cluster"), data.ward)
    assert received == {
        "shrink": None,
        "smooth": ["log(stay)"],
        "select": True,
        "unseen": "average",
        "balance": True,
        "columns": ["age", "grade", "log(stay)"],
        "labels": list(range(1, 121)),
        "linear": ["log(stay)"],
        "categorical": ["grade"],
        "monotone": True,
        "family": "gamma",
        "missing": "drop",
        "loss": "tukey",
        "efficiency": 0.9,
        "tuning": 2,
        "method": "paper",
        "index_bandwidth": [0.2, 0.4],
        "link_bandwidth": "cv",
        "kernel": "biweight",
        "cv": 3,
        "trim": None,
        "random_state": 0,
        "n_threads": 1,
    }


def test_progress_is_shown_on_a_terminal(run, data, monkeypatch):
    received = {}
    monkeypatch.setattr(rsim, "fit", lambda X, y, **settings: received.update(settings))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run(FIT)
    assert received["progress"] is True


def test_a_messy_file_gives_the_fit_of_the_clean_one(run, data):
    clean = run(f"{FIT} --json").json()
    text = "Kosten 2024\n\n" + data.to_csv(sep=";", decimal=",")
    Path("data.csv").write_text(text, encoding="utf-16")
    assert run(f"{FIT} --json").json()["coef"] == pytest.approx(clean["coef"])


@pytest.mark.parametrize("form", ["xlsx", "parquet"])
def test_the_format_changes_neither_the_fit_nor_the_predictions(run, data, form):
    pytest.importorskip({"xlsx": "openpyxl", "parquet": "pyarrow"}[form])
    frame = data.assign(ward=data.ward.replace({"east": "NA", "07": "EU"}), flag=data.age > 50)
    frame = pd.concat([frame, frame[["stay", "cost"]].sum().to_frame().T], ignore_index=True)
    frame.to_csv("data.csv", index=False)
    getattr(frame, "to_" + form.replace("xlsx", "excel"))(f"data.{form}", index=False)
    results = []
    for name in ("data.csv", f"data.{form}"):
        fit = run(f"{FIT} --json --categorical grade --save model".replace("data.csv", name))
        results.append((fit.json(), run(f"predict model {name} --keep ward,age").frame().to_csv()))
    assert results[0] == results[1]
    assert results[0][0]["n_rows"] == len(data)


def test_parquet_gives_the_covariates_that_its_frame_does(run, data):
    pytest.importorskip("pyarrow")
    frame = data.astype({"grade": "category"}).rename_axis("case").sample(frac=1, random_state=0)
    frame["ward"] = pd.Categorical(frame.ward, ["west", "east", "07"], ordered=True)
    frame.to_parquet("data.csv")
    result = run(f"{FIT} --json --save model")
    fit = library_fit(frame.drop(columns="cost"), frame.cost)
    assert result.json()["coef"] == pytest.approx(
        dict(zip(fit.feature_names, fit.coef, strict=True))
    )
    assert "row index" in result.err
    predicted = run("predict model data.csv --keep case").frame()
    assert list(predicted.case) == list(frame.index)
    np.testing.assert_allclose(predicted.prediction, fit.predict(frame))


@pytest.mark.parametrize(
    ("name", "values", "doubt"),
    [
        ("x", ["470"] * 119 + ["065"], "leading zeros"),
        ("x", 100_001 + np.arange(120), "counts the rows"),
        ("x", np.arange(120) * 7 % 120, "counts the rows"),
        ("x", 5_000 - np.cumsum(np.resize([2, 5, 3], 120)), "counts the rows"),
        ("x", 1_001 + np.arange(120) // 2, "counts the rows"),
        ("PolicyID", np.resize([4711, 815, 90210], 120), "named like a code"),
        ("x", np.resize([20240131, 20231128], 120), "dates"),
        ("x", np.resize([2019, 2020, 2024], 120), None),
        ("paid", np.arange(120) ** 2 * 37 % 9973, None),
    ],
)
def test_numbers_that_may_be_labels_are_pointed_out(run, data, monkeypatch, name, values, doubt):
    monkeypatch.setattr(rsim, "fit", Mock(side_effect=ValueError("seen")))
    data.assign(**{name: values}).to_csv("data.csv", index=False)
    said = run(FIT).err
    assert doubt in said if doubt else "warning" not in said
    assert name in rsim.fit.call_args.args[0]
    assert "warning" not in run(f"{FIT} --categorical {name}").err


def test_a_level_is_found_after_a_spreadsheet_dropped_its_zeros(run, data):
    run(f"{FIT} --save model")
    rows = data[data.ward == "07"]
    rows.to_csv("a.csv", index=False)
    rows.assign(ward=7).to_csv("b.csv", index=False)
    assert run("predict model b.csv").frame().equals(run("predict model a.csv").frame())


def test_a_name_may_hold_a_comma(run, data):
    data.rename(columns={"age": "age, years"}).to_csv("data.csv", index=False)
    result = run(f"{FIT} --json --columns", "stay,Age, years").json()
    assert list(result["coef"]) == ["stay", "age, years"]


@pytest.mark.parametrize(
    ("column", "value", "flags", "remedy"),
    [
        ("age", "forty", "", "--categorical"),
        ("age", "NA", "", "--missing drop"),
        ("ward", "", "", "--missing drop"),
        ("ward", "NA", "", "--categorical"),
        ("age", "-", "", "write 0"),
        ("age", "inf", "--missing drop", "infinite"),
        ("cost", 0, "", "--family gaussian"),
        ("stay", 0, "--log stay", "--log"),
        ("years", -1, "--sample-weight years", "--sample-weight"),
        ("years", 0, "--var-weight years", "--var-weight"),
    ],
)
def test_a_bad_cell_is_named_by_column_and_row(run, data, column, value, flags, remedy):
    spoil(data, column, value)
    line = run(f"{FIT} {flags}").error()
    assert all(part in line for part in (repr(column), "data row 5 (line 6)", remedy))


def test_unused_columns_cause_no_errors(run, data):
    spoil(data.assign(day="2024-01-31", blank=None), "age", "forty")
    assert run(f"{FIT} --exclude age,day").status == 0
    assert run(f"{FIT} --columns stay,years").status == 0


def test_an_identifier_is_refused_in_the_terms_of_the_command(run, data):
    data.assign(key=[f"k{i}" for i in range(len(data))]).to_csv("data.csv", index=False)
    assert "--categorical key" in run(FIT).error()


def test_diagnostics_stay_aligned_when_rows_are_dropped(run, data):
    spoil(data, "age", "")
    result = run(f"{FIT} --missing drop --diagnostics rows.csv --json").json()
    rows = pd.read_csv("rows.csv", index_col="row")
    assert (result["n_rows"], result["n_dropped"]) == (119, 1)
    assert list(rows.index[rows.isna().any(axis=1)]) == [5]
    np.testing.assert_allclose(rows.cost, data.cost)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("fit data.csv", "--response"),
        ("fit absent.csv --response cost", "absent.csv"),
        ("fit data.csv --response costs", "did you mean 'cost'"),
        (f"{FIT} --family weibull", "gamma"),
        (f"{FIT} --efficiency 95", "between 0 and 1"),
        (f"{FIT} --link-bandwidth nan", "positive"),
        (f"{FIT} --columns age stay", "commas"),
        (f"{FIT} --columns age,cost", "both --"),
        (f"{FIT} --log grade --categorical grade", "both --"),
        (f"{FIT} --log ward", "not a number"),
        (f"{FIT} --log cost", "loggamma"),
        (f"{FIT} --columns age --log stay", "not among"),
        (f"{FIT} --exclude stay,age,ward,grade,years", "no column is left"),
        (f"{FIT} --keep ward", "--diagnostics"),
        (f"{FIT} --smooth grade --categorical grade", "both --"),
        (f"{FIT} --relativities data.csv", "overwrite the data"),
        (f"{FIT} --formula age~stay", "another response"),
        (f"{FIT} --formula cost~stay --log stay", "log() in it"),
        (f"{FIT} --formula cost~stay --exclude stay", "both --"),
        (f"{FIT} --formula log(cost)~stay", "loggamma"),
        (f"{FIT} --formula cost~stay+aeg*ward", "'age'? The place is 'aeg*ward'"),
        ("predict model.json data.csv --var-weight years", "--interval prediction"),
        (f"{FIT} --save absent/model.json", "folder"),
        (f"{FIT} --save .", "folder"),
        (f"{FIT} --diagnostics ./data.csv", "overwrite the data"),
        (f"{FIT} --save out --diagnostics out", "overwrite"),
        ("predict model.json data.csv --level 0.9", "--interval"),
        ("predict model.json data.csv --output model.json", "overwrite the model"),
    ],
)
def test_a_mistake_is_one_line_before_any_fit(run, data, monkeypatch, line, cause):
    monkeypatch.setattr(rsim, "fit", lambda *_, **__: pytest.fail("the fit was started"))
    assert cause in run(line).error()
    assert os.listdir() == ["data.csv"]


@pytest.mark.parametrize("problem", [KeyboardInterrupt(), MemoryError(), KeyError("two\nlines")])
def test_no_failure_shows_a_traceback(run, data, monkeypatch, problem):
    def fail(*_, **__):
        warnings.warn("a doubt\nin two lines", rsim.FitWarning, stacklevel=1)
        raise problem

    monkeypatch.setattr(rsim, "fit", fail)
    result = run(FIT)
    assert result.error()
    assert result.err.startswith("rsim: warning: a doubt in two lines\n")


@pytest.mark.parametrize("line", [FIT, "predict model data.csv"])
def test_a_bad_rsim_simd_is_one_line(data, line):
    library_fit(data[["stay", "age"]], data.cost).save("model")
    command = [sys.executable, "-m", "rsim", *line.split()]
    environment = os.environ | {"RSIM_SIMD": "mmx"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "RSIM_SIMD is 'mmx'" in Result(done.returncode, done.stdout, done.stderr).error()


@pytest.mark.parametrize("line", ["--help", "fit --help", "predict --help", "validate --help"])
def test_help_has_examples(run, line):
    result = run(line)
    assert result.status == 0
    assert "examples:\n  rsim " in result.out


def test_version(run):
    assert run("--version") == (0, f"rsim {rsim.__version__}\n", "")


def test_report_is_one_page(run, data):
    pytest.importorskip("matplotlib")
    assert run(f"{FIT} --report page.html").status == 0
    assert "<html" in Path("page.html").read_text(encoding="utf-8")


def test_predict_repeats_the_logs_and_the_offset(run, data):
    run(f"{FIT} --log stay,years --offset years --linear ward --save model --diagnostics rows.csv")
    new = data.iloc[:, ::-1].rename(columns=str.upper).assign(COST="unknown yet")
    new.to_csv("new.csv", index=False)
    predicted = run("predict model new.csv").frame()
    assert list(predicted) == ["row", "prediction"]
    np.testing.assert_allclose(predicted.prediction, pd.read_csv("rows.csv").fitted, rtol=1e-9)
    assert "a column of 1s" in run("predict model new.csv --offset 0").err


def test_predict_reads_columns_with_the_types_of_the_fit(run, data):
    data.assign(flag=data.age > 50).to_csv("data.csv", index=False)
    run(f"{FIT} --categorical grade --save model")
    Path("a.csv").write_text("stay,age,ward,grade,years,flag\n3,40,07,2,1,False\n3,9,east,1,1,True")
    Path("b.csv").write_text("stay,age,ward,grade,years,flag\n3,40,07,2.0,1,FALSE")
    in_batch, alone = (run(f"predict model {name}.csv").frame().prediction[0] for name in "ab")
    assert alone == in_batch


def test_intervals_widen_with_their_level_and_for_a_new_observation(run, data):
    run(f"{FIT} --save model")
    widths = []
    for flags in ("mean --level 0.5", "mean", "prediction"):
        frame = run(f"predict model data.csv --interval {flags}").frame()
        widths.append((frame.upper - frame.lower).median())
    assert 0 < widths[0] < widths[1] < widths[2]


def test_predict_names_what_the_file_lacks(run, data):
    run(f"{FIT} --save model")
    spoil(data, "ward", "north")
    assert "'north' in data row 5" in run("predict model data.csv").error()
    data.drop(columns="age").to_csv("data.csv", index=False)
    assert "no column 'age'" in run("predict model data.csv").error()
    assert "without one" in run("predict model data.csv --offset years").error()


def test_predict_can_leave_incomplete_rows_empty(run, data):
    run(f"{FIT} --save model")
    spoil(data, "age", "n/a")
    assert "--missing drop" in run("predict model data.csv").error()
    frame = run("predict model data.csv --missing drop").frame()
    assert list(frame.row[frame.prediction.isna()]) == [5]


@pytest.mark.parametrize("level", ["missing", "NA", "?"])
def test_a_level_of_the_model_is_not_taken_for_a_gap(run, data, level):
    X = data[["stay", "ward"]].replace("east", level)
    fit = library_fit(X, data.cost)
    fit.save("model")
    spoil(X, "ward", "N/A")
    expected = np.where(X.index == 4, np.nan, fit.predict(X))
    predicted = run("predict model data.csv --missing drop").frame().prediction
    np.testing.assert_allclose(predicted, expected)


def test_kept_columns_are_copied_as_written(run, data):
    run(f"{FIT} --save model")
    cells = ["NA", "null", ".", "", "1.50"]
    data.head(5).assign(code=cells).to_csv("new.csv", index=False)
    written = csv.DictReader(io.StringIO(run("predict model new.csv --keep code").out))
    assert [row["code"] for row in written] == cells


@pytest.mark.parametrize("named", [True, False])
def test_predict_serves_a_model_saved_from_python(run, data, named):
    X = data[["stay", "age"]]
    fit = library_fit(X if named else X.to_numpy(), data.cost, offset=data.years)
    fit.save("model")
    data[["stay", "years", "age"]].to_csv("new.csv", index=False)
    assert "--offset" in run("predict model new.csv").error()
    assert run("predict model new.csv --offset years --output out.csv").status == 0
    expected = fit.predict(X.to_numpy(), offset=data.years)
    np.testing.assert_allclose(pd.read_csv("out.csv").prediction, expected)


@pytest.mark.parametrize(
    "recipe", [None, {}, {"response": "y", "offset": None, "log": "age"}, {"square": ["age"]}]
)
def test_a_damaged_recipe_is_refused(run, data, recipe):
    fit = library_fit(data[["stay", "age"]], data.cost)
    fit.metadata["command"] = recipe
    fit.save("model")
    assert "damaged" in run("predict model data.csv").error()


def test_text_in_the_output_is_never_a_formula(run, data):
    run(f"{FIT} --save model")
    cells = ["=cmd()", "+A1", "-2+3", "@SUM(A1)", "a;=B1", "-1.5", "007"]
    data.head(7).assign(**{"=id": cells}).to_csv("new.csv", index=False)
    written = [
        row[1] for row in csv.reader(io.StringIO(run("predict model new.csv --keep =id").out))
    ]
    assert written == ["'=id", "'=cmd()", "'+A1", "'-2+3", "'@SUM(A1)", "a;'=B1", "-1.5", "007"]


def test_a_closed_pipe_ends_the_command_quietly(run, data):
    run(f"{FIT} --save model")
    process = subprocess.Popen(
        [sys.executable, "-m", "rsim", "predict", "model", "-"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    with process:
        process.stdout.close()
        process.stdin.write(Path("data.csv").read_bytes())
        process.stdin.close()
        assert process.stderr.read() == b""
    assert process.returncode != 0


@pytest.mark.parametrize(
    ("name", "response", "n_rows"),
    [
        ("hospital_costs", "costs", 100),
        ("hospital_stays", "Cost", 70_323),
        ("car_claims", "claimcst0", 4_624),
    ],
)
def test_reference_files_fit_as_they_are(run, name, response, n_rows):
    if not SHARED.is_dir():
        pytest.skip("the reference data are not here")
    path = str(SHARED / f"{name}.csv")
    result = run(f"fit --response {response} --family gamma --json", path).json()
    assert result["n_rows"] == n_rows
    assert np.linalg.norm(list(result["coef"].values())) == pytest.approx(1)
