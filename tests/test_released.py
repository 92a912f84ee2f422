"""Models saved in each version of the format, and the published procedure, give what they gave."""

import numpy as np
import pandas as pd
import pytest
from fixtures import kinds, recorded

import rsim
from rsim._command import main

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")


def load(name):
    return rsim.load(recorded.FOLDER / f"{name}.model.json")


def fields_of(document):
    """Each field's value under its path."""
    return pd.json_normalize(document).iloc[0].to_dict()


@pytest.mark.parametrize("name", recorded.MODELS)
def test_a_saved_model_predicts_and_gives_intervals_as_recorded(name):
    found = recorded.model_results(load(name), name)
    recorded.assert_as_recorded(found, recorded.read(f"{name}.expected.json"), 1e-9)


@pytest.mark.parametrize("name", recorded.MODELS)
def test_a_saved_model_moves_to_the_present_format_whole(name, tmp_path):
    load(name).save(tmp_path / "again.json")
    again = rsim.load(tmp_path / "again.json")
    found = recorded.model_results(again, name)
    recorded.assert_as_recorded(found, recorded.read(f"{name}.expected.json"), 1e-9)
    assert str(again.summary()) == str(load(name).summary())
    assert all(feature in str(again.summary()) for feature in again.feature_names)

    before, after = recorded.read(f"{name}.model.json"), recorded.read(tmp_path / "again.json")
    assert (before.pop("version"), after["version"]) == (1, 3)
    del before["checksum"]
    after["columns"] = [{key: each[key] for key in ("name", "levels")} for each in after["columns"]]
    assert fields_of(before).items() <= fields_of(after).items()


@pytest.mark.parametrize("name", recorded.MODELS)
def test_a_saved_model_refitted_to_its_own_rows_stays_within_its_intervals(name):
    model, (X, y, vectors) = load(name), recorded.model_rows(name)
    fit = model.refit(X, y, **vectors)
    assert (fit.feature_names, fit.linear_names) == (model.feature_names, model.linear_names)
    assert fit.index_bandwidth == model.index_bandwidth
    assert fit.link_bandwidth == model.link_bandwidth
    assert (abs(fit.coef - model.coef) < 2 * model.stderr()).all()
    low, high = model.mean_interval(X, offset=vectors.get("offset")).T
    assert np.mean((low < fit.fitted) & (fit.fitted < high)) > 0.95


@pytest.mark.parametrize("name", kinds.RECORDED)
def test_a_model_saved_in_a_later_version_gives_its_recorded_results(name):
    expected = recorded.read(f"{name}.expected.json")
    found = kinds.results(load(name), name.partition("-")[2], pd.DataFrame(expected["rows"]))
    recorded.assert_as_recorded(found, expected["results"], 1e-9)


def test_the_command_repeats_the_logs_of_a_model_that_it_saved(tmp_path):
    model, rows = (recorded.FOLDER / name for name in ("v1-command.model.json", "v1-rows.csv"))
    assert main(["predict", str(model), str(rows), "--output", str(tmp_path / "out.csv")]) == 0
    expected = recorded.read("v1-command.expected.json")["predict"][:5]
    assert pd.read_csv(tmp_path / "out.csv").iloc[:5, -1].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("name", recorded.published_cases())
def test_the_published_procedure_gives_its_recorded_results(name):
    X, y, options = recorded.published_cases()[name]
    found = recorded.published_results(rsim.fit(X, y, method="paper", **options), X, y)
    # The direction is sought to 1e-7 radians, and influences are derivatives at it.
    recorded.assert_as_recorded(found, recorded.read("published.expected.json")[name], 1e-5)
