"""Every kind of model comes back from its file as it was."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from fixtures.kinds import KINDS, fitted, policies, results, rows_for
from numpy.testing import assert_array_equal, assert_equal

import rsim
from rsim._estimation.plain import Plain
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
    without_rows = rsim.Model(fit._parameters, fit._uncertainty, fit._tally, fit._relativities)
    assert str(model.summary()) == str(without_rows.summary())
    model.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "model.json").read_text()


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


def test_a_large_covariance_is_packed_and_exact(tmp_path):
    rows, n_levels = policies(3000), 150
    X = rows[["age", "power"]].assign(make=[f"m{k % n_levels}" for k in range(len(rows))])
    fit = rsim.fit(X, rows["cost"], family="gamma")
    assert_array_equal(reloaded(fit, tmp_path).cov(), fit.cov())
    packed = json.loads((tmp_path / "model.json").read_text())["uncertainty"]["covariance"]
    assert len(packed["float64"]) < 6 * len(fit.coef) ** 2
