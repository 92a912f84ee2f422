"""Every kind of model comes back from its file as it was."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from fixtures.kinds import KINDS, fitted, policies, results, rows_for
from fixtures.plain_reader import predict_with_interval
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import rsim
from rsim._estimation.objective.plain import Plain
from rsim._estimation.settings import Settings
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.parameters import Parameters
from rsim._inference.tally import Tally
from rsim._results.saving import columns, families, schema

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")


def reloaded(model, folder):
    model.save(folder / "model.json")
    return rsim.load(folder / "model.json")


@pytest.mark.parametrize(
    ("kind", "record"),
    [
        (Parameters, schema.PARAMETERS),
        (Settings, schema.SETTINGS),
        (Plain, schema.FIT),
        (Uncertainty, schema.UNCERTAINTY),
        (Tally, schema.TALLY),
        *columns.KINDS.values(),
        *families.LAWS.values(),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_the_format_declares_every_attribute(kind, record):
    is_data = dataclasses.is_dataclass(kind)
    names = [f.name for f in dataclasses.fields(kind)] if is_data else getattr(kind, "_fields", ())
    assert sorted(field.name for field in record.fields) == sorted(names)


@pytest.mark.parametrize("name", KINDS)
def test_a_loaded_model_gives_the_same_bits_and_saves_the_same_text(name, tmp_path):
    fit = fitted(name)
    model = reloaded(fit, tmp_path)
    assert_equal(results(model, name), results(fit, name))
    assert model.family == fit.family
    assert model.relativities().equals(fit.relativities())
    without_rows = rsim.Model(
        fit._parameters, fit._uncertainty, fit._tally, fit._relativities, fit._importances
    )
    assert str(model.summary()) == str(without_rows.summary())
    model.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "model.json").read_text()


@pytest.mark.parametrize("name", KINDS)
def test_the_documentation_is_enough_to_predict(name, tmp_path):
    fit, (X, _, vectors) = fitted(name), rows_for(name, policies(20, seed=2))
    fit.save(tmp_path / "model.json")
    saved = json.loads((tmp_path / "model.json").read_text())
    X.loc[:1, "age"], X.loc[2:3, "power"] = [5.0, 120.0], [10.0, 300.0]  # beyond the ranges
    if saved["options"]["unseen"] == "average":
        X.loc[19, "area"] = "moor"
    offset = vectors.get("offset")
    rows = zip(X.to_dict("records"), np.zeros(len(X)) if offset is None else offset, strict=True)
    found = np.array([predict_with_interval(saved, row, shift) for row, shift in rows])
    assert_allclose(found[:, 0], fit.predict(X, offset=offset), rtol=1e-11)
    assert_allclose(found[:19, 1:], fit.mean_interval(X, offset=offset)[:19], rtol=1e-9)


@pytest.mark.parametrize("name", KINDS)
def test_a_pickled_fit_gives_the_same_bits(name):
    copied = pickle.loads(pickle.dumps(fitted(name)))
    assert_equal(results(copied, name), results(fitted(name), name))
    assert_array_equal(copied.residuals, fitted(name).residuals)


@pytest.mark.parametrize("labels", [("no", "yes"), (False, True), (3, 7), (0.5, 2.5)], ids=repr)
def test_classes_keep_their_values_and_types(labels, tmp_path):
    X, y, _ = rows_for("binomial")
    fit = rsim.fit(X, np.array(labels)[(y == "yes").astype(int)], family="binomial")
    assert repr(reloaded(fit, tmp_path)._parameters.classes) == repr(labels)


def test_a_large_covariance_is_packed(tmp_path):
    fitted("many-levels").save(tmp_path / "model.json")
    known = json.loads((tmp_path / "model.json").read_text())["uncertainty"]
    assert len(known["covariance"]["float64"]) < 6 * len(known["feature_means"]) ** 2


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("pairs", {"surface", "curves by level"}),
        ("tariff", {"surface", "curves by level"}),
        ("dated", {"yearly cycle", "weekly cycle", "daily cycle", "detail"}),
        ("large-factor", {"1,200 levels"}),
    ],
)
def test_the_kinds_hold_every_shape_of_table(name, wanted):
    assert {table.description for table in fitted(name)._parameters.terms.tables} >= wanted
