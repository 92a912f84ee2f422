"""Saved models: they come back the same, follow their documentation, and are never half-read."""

import copy
import json
import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fixtures import kinds
from fixtures.plain_reader import as_bytes, predict_with_interval, with_checksum
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rsim
from rsim.families import Custom, Gamma, Gaussian

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

FIXTURES = Path(__file__).parent / "fixtures"
NAMES = ["v1-claims", "v1-custom"]
TEXT = (FIXTURES / "v1-claims.model.json").read_text()
seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)


def claims(n=300, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "area": rng.choice(["Zürich", "Bern", "Genève"], n),
            "age": rng.uniform(18, 80, n),
            "urban": rng.random(n) < 0.4,
            "power": rng.normal(100, 20, n),
            "band": rng.integers(1, 4, n),
        }
    )
    index = (X.age - 50) / 25 + (X.power - 100) / 30 + 0.1 * X.band
    offset = np.log(rng.uniform(0.5, 2, n))
    mean = np.exp(np.tanh(index) + 0.3 * (X.area == "Bern") - 0.2 * X.urban + offset)
    cost = mean * rng.gamma(5, 1 / 5, n) * np.where(rng.random(n) < 0.05, 50, 1)
    return X, cost.rename("cost"), offset


def logistic(s):
    return -2 * np.logaddexp((s - 0.5) / 2, (0.5 - s) / 2)


CASES = {
    "everything": {"family": "gamma", "linear": ["urban", "area"], "categorical": "band"},
    "classical": {"family": Gamma(shape=5), "loss": "deviance", "trim": None},
    "monotone": {"family": Gaussian(scale=0.7), "monotone": True, "efficiency": 0.9},
    "paper": {"family": "gamma", "method": "paper", "index_bandwidth": 9.0, "link_bandwidth": 9.0},
    "custom": {"family": Custom(logistic, mode=0.5), "link_bandwidth": [1.0, 2.0], "tuning": 2.0},
    "splits": {"cv": [(np.arange(200), np.arange(200, 300))], "start": [0, 0, 1, 0, 1, 0]},
}


@pytest.fixture(scope="module", params=CASES)
def fit(request):
    X, y, offset = claims()
    return rsim.fit(X, y, offset=offset, **CASES[request.param])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("saving") / "model.json"


def reloaded(model, path):
    model.save(path)
    return rsim.load(path)


def load_text(text, path):
    path.write_bytes(text.encode())
    return rsim.load(path)


def results(model, X, offset):
    grid = np.linspace(-300, 300, 50)
    return {
        "index": model.index(X),
        "predict": model.predict(X, offset=offset),
        "mean_interval": model.mean_interval(X, offset=offset),
        "predict_interval": model.predict_interval(X, offset=offset),
        "link": model.link(grid),
        "link_interval": model.link_interval(grid),
        **{of: model.conf_int(of=of) for of in ("coef", "effects", "linear_coef")},
    }


def assert_same_results(model, other):
    X, _, offset = claims(40, seed=1)
    expected = results(other, X, offset)
    for name, found in results(model, X, offset).items():
        assert_array_equal(found, expected[name], name)


def test_the_documentation_is_enough_to_predict(fit, path):
    fit.save(path)
    saved = json.loads(path.read_text())
    X, _, offset = claims(30, seed=2)
    X.loc[:1, "age"] = [-200, 400]  # beyond both ends of the link
    rows = zip(X.to_dict("records"), offset, strict=True)
    found = np.array([predict_with_interval(saved, row, shift) for row, shift in rows])
    assert_allclose(found[:, 0], fit.predict(X, offset=offset), rtol=1e-11)
    assert_allclose(found[:, 1:], fit.mean_interval(X, offset=offset), rtol=1e-9)


def test_a_loaded_model_gives_the_same_bits(fit, path):
    model = reloaded(fit, path)
    assert type(model) is rsim.Model
    assert model.family == fit.family
    assert (model.tuning, model.feature_names) == (fit.tuning, fit.feature_names)
    np.testing.assert_equal(model.cv_results, fit.cv_results)
    assert_same_results(model, fit)


def test_a_loaded_model_has_the_same_summary(fit, path):
    summary = reloaded(fit, path).summary()
    without_rows = rsim.Model(
        fit._parameters, fit._uncertainty, fit._tally, fit._relativities, fit._importances
    )
    assert str(summary) == str(without_rows.summary())
    assert summary.to_frame().equals(fit.summary().to_frame())


def test_a_loaded_model_refits_as_the_original_does(fit, path):
    X, y, offset = claims(seed=3)
    again = reloaded(fit, path).refit(X, y, offset=offset)
    assert_same_results(again, fit.refit(X, y, offset=offset))
    assert_same_results(reloaded(again, path), again)


def test_saving_a_loaded_model_gives_the_same_strict_json(fit, path):
    model = reloaded(fit, path)
    first = path.read_text()
    model.save(path)
    assert path.read_text() == first
    saved = json.loads(first, parse_constant=pytest.fail)
    assert (saved["tuning"] is None) == (fit.tuning == math.inf)


def test_fits_and_models_pickle(fit, path):
    model = reloaded(fit, path)
    assert_same_results(pickle.loads(pickle.dumps(model)), fit)
    copied = pickle.loads(pickle.dumps(fit))
    assert_same_results(copied, fit)
    assert_array_equal(copied.outliers, fit.outliers)


def test_a_trimming_function_is_asked_for_again(path):
    X, y, _ = claims()
    model = reloaded(rsim.fit(X, y, trim=lambda X: X.age < 75), path)
    with pytest.raises(ValueError, match="Pass `trim` again"):
        model.refit(X, y)


@pytest.mark.parametrize(
    "change",
    [
        lambda X, y: (X, np.ones(len(y))),
        lambda X, y: (X[:, :1], y),
        lambda X, y: (X > 0, y),
        lambda X, y: (X + 1e12, y),
        lambda X, y: (X[:10], y[:10]),
        lambda X, y: (np.column_stack([X, X[:, 0], 0 * y]), y),
        lambda X, y: (X, np.where(np.arange(len(y)) < 3, 1e300, y)),
    ],
    ids=["constant y", "one column", "dummies", "shifted", "few rows", "collinear", "huge y"],
)
def test_degenerate_fits_are_saved_too(change, path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3))
    X, y = change(X, np.exp(X.sum(axis=1) / 2 + rng.normal(0, 0.2, 200)))
    fit = rsim.fit(X, y, family="gamma")
    assert_array_equal(reloaded(fit, path).mean_interval(X), fit.mean_interval(X))


def test_the_file_holds_no_rows(path):
    X, y, _ = claims(20_000)
    rsim.fit(X, y, family="gamma").save(path)
    saved = json.loads(path.read_text())
    numbers = {p: at(saved, p) for p in places(saved) if isinstance(at(saved, p), float)}
    assert len(numbers) < len(y) / 5
    # As the format's page says, a column's ends are kept, and a lone row is its cell's total.
    others = [value for place, value in numbers.items() if not {"ranges", "observed"} & {*place}]
    assert not np.isin(others, [X.age, X.power, y]).any()


@pytest.mark.parametrize("name", NAMES)
def test_files_of_version_1_still_open(name):
    model = rsim.load(FIXTURES / f"{name}.model.json")
    expected = json.loads((FIXTURES / f"{name}.expected.json").read_text())
    X, offset = pd.DataFrame(expected["X"]), expected["offset"]
    assert model.feature_names == expected["feature_names"]
    assert_allclose(model.predict(X, offset=offset), expected["predict"], rtol=1e-12)
    assert_allclose(model.mean_interval(X, offset=offset), expected["mean_interval"], rtol=1e-9)
    assert_allclose(model.stderr(), expected["stderr"], rtol=1e-9)
    loss = model.robust_loss(X, expected["y"], offset=offset)
    assert_allclose(loss, expected["robust_loss"], rtol=1e-9)


scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**70), 2**70)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(max_size=5)
)
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=5,
)


@settings(seeded, max_examples=30)
@given(st.dictionaries(st.text(), values, max_size=3))
def test_metadata_comes_back(path, metadata):
    model = rsim.load(FIXTURES / "v1-claims.model.json")
    model.metadata = metadata
    assert reloaded(model, path).metadata == metadata


@pytest.mark.parametrize("note", [math.nan, 10**400, {1: 2}, {2}, [print]], ids=range(5))
def test_metadata_beyond_json_is_refused_and_the_old_file_kept(note, path):
    model = load_text(TEXT, path)
    model.metadata["note"] = note
    with pytest.raises((TypeError, ValueError), match=r"metadata\['note'\]"):
        model.save(path)
    assert path.read_text() == TEXT


def test_reformatting_is_harmless(path):
    def as_javascript_writes(number):
        return int(float(number)) if float(number).is_integer() else float(number)

    document = json.loads(TEXT, parse_float=as_javascript_writes)
    text = json.dumps(document, sort_keys=True, indent="\t", ensure_ascii=False)
    model = load_text("\ufeff" + text.replace("\n", "\r\n"), path)
    assert_same_results(model, rsim.load(FIXTURES / "v1-claims.model.json"))


def test_a_file_cut_anywhere_is_called_truncated(path):
    end = len(TEXT.rstrip())
    for length in [*range(800), *range(800, end, 97), *range(end - 400, end)]:
        with pytest.raises(ValueError, match="is truncated"):
            load_text(TEXT[:length], path)


@pytest.mark.parametrize(
    "data",
    [b"a,b\n1,2\n", b"[1]", b"{}", b'{"format": 3}', b"{a: 1, b: 2}", pickle.dumps({"coef": 1})],
)
def test_other_files_are_called_not_a_model(data, path):
    path.write_bytes(data)
    with pytest.raises(ValueError, match="is not an rsim model"):
        rsim.load(path)


def test_a_later_format_is_named_whatever_it_holds(path):
    with pytest.raises(ValueError, match="later format: it has version 4"):
        load_text('{"format": "rsim-model", "version": 4}', path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"has_offset": true', '"has_offset": false'),
        ('"has_offset": true', '"has_offset": false, "has_offset": true'),
        ('"has_offset": true,', '"has_offset": true'),
        ('"has_offset": true', '"has_offset": NaN'),
        ('"has_offset": true', '"has_offset": 1e999'),
        ('"has_offset": true', '"has_offset": ' + "9" * 400),
        ('"has_offset": true', '"has_offset": ' + "[" * 5000 + "]" * 5000),
        ('"version": 1', '"version": "1"'),
        ('"checksum"', '"sum"'),
        ("\n}\n", "\n}\n}"),
    ],
    ids=range(10),
)
def test_a_changed_file_is_called_edited(old, new, path):
    with pytest.raises(ValueError, match="was edited"):
        load_text(TEXT.replace(old, new), path)


def places(value, place=()):
    """The path of everything inside a document."""
    keys = value if isinstance(value, dict) else range(len(value))
    for key in keys:
        yield (*place, key)
        if isinstance(value[key], dict | list):
            yield from places(value[key], (*place, key))


def at(document, place):
    for key in place:
        document = document[key]
    return document


def changed(document, place, value):
    document = copy.copy(document)
    document[place[0]] = changed(document[place[0]], place[1:], value) if place[1:] else value
    return document


DOCUMENT = json.loads(TEXT)
DOCUMENTS = {
    name: json.loads((FIXTURES / f"{name}.model.json").read_text())
    for name in (
        *("v1-claims", "v2-products", "v2-balanced", "v2-tweedie", "v2-binomial"),
        *("v3-dispersed", "v3-pairs", "v3-tariff", "v3-dated", "v3-large-factor"),
    )
}
# Each place is taken from the first document of its version that has it. Two entries stand for
# each list, or nearly every draw would land in the longest ones.
PLACES = list(
    {
        (document["version"], place): (name, place)
        for name, document in reversed(DOCUMENTS.items())
        for place in places(document)
        if place[0] not in ("format", "version", "checksum", "metadata")
        and all(key < 2 for key in place if isinstance(key, int))
    }.values()
)


@seeded
@given(st.sampled_from(PLACES), values)
def test_no_change_of_a_value_goes_unnoticed(path, where, value):
    document, place = DOCUMENTS[where[0]], where[1]
    if as_bytes(value) != as_bytes(at(document, place)):
        with pytest.raises(ValueError, match="does not match its checksum"):
            load_text(json.dumps(changed(document, place, value)), path)


@seeded
@given(st.integers(0, len(TEXT) - 1), st.integers(0, 3), st.binary(max_size=3))
def test_damaged_bytes_give_an_error_or_the_same_model(path, position, length, patch):
    data = TEXT.encode()
    path.write_bytes(data[:position] + patch + data[position + length :])
    try:
        rsim.load(path)
    except ValueError as error:
        assert path.name in str(error)
    else:
        assert json.loads(path.read_bytes()) == DOCUMENT


@seeded
@given(st.sampled_from(PLACES), values)
def test_a_right_checksum_gives_an_error_or_a_model_that_runs(path, where, value):
    try:
        model = load_text(with_checksum(changed(DOCUMENTS[where[0]], where[1], value)), path)
    except ValueError as error:
        assert "written by another program" in str(error)
    else:
        with warnings.catch_warnings(action="ignore"):  # absurd values may overflow
            assert model.link_interval([0.0, 50.0]).shape == (2, 2)
            assert model.conf_int(of="effects").shape == (len(model.coef), 2)
            X = claims(5)[0] if where[0] == "v1-claims" else kinds.policies(5)
            try:
                assert model.predict(X, offset=0.0).shape == (5,)
            except ValueError as error:  # a column or a level has been given another name
                assert where[1][0] == "columns", error


def test_every_field_is_required_and_checked_for_its_type(path):
    for name, place in PLACES:
        without = json.loads(json.dumps(DOCUMENTS[name]))
        del at(without, place[:-1])[place[-1]]
        wrong = [changed(DOCUMENTS[name], place, [{}])]
        for document in wrong + ([without] if isinstance(place[-1], str) else []):
            with pytest.raises(ValueError, match="written by another program"):
                load_text(with_checksum(document), path)


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("v1-claims", ("link", "knots", 1), -1e9, "'link.knots' must be two or more rising"),
        ("v1-claims", ("link", "slopes"), [1.0], "'link.slopes' must be a list of"),
        ("v1-claims", ("link", "reach"), 0, "'link.reach' must be above 0"),
        ("v1-claims", ("link", "values", 0), math.inf, "'link.values' must be .* finite"),
        ("v1-claims", ("link", "degree"), 5, "'link.degree' is not part of the format"),
        ("v1-claims", ("coef", 0), 2.0, "'coef' must be of length 1"),
        ("v1-claims", ("gamma",), True, "'gamma' must be a finite number"),
        ("v1-claims", ("tuning",), None, "'tuning' must be null just when"),
        ("v1-claims", ("linear_columns", 0), 9, "'linear_columns'"),
        ("v1-claims", ("family", "name"), "cauchy", "'family.name' must be one of"),
        ("v1-claims", ("bends",), [], "'bends' is not part of the format"),
        ("v2-products", ("bends",), [0.0], "'bends' must be a list of"),
        ("v2-products", ("terms", 0, "places", 1), 0, "'age' has the wrong places"),
        ("v2-products", ("terms", 0, "number"), 9, r"'terms\[0\].number' must be below"),
        ("v2-products", ("formula", "text"), "cost ~ exp(age)", "in the formula"),
        ("v2-poisson", ("law", "name"), "binomial", "'law' must be that of the family"),
        ("v2-tweedie", ("law", "power_estimate"), 2.5, "power must be between 1 and 2"),
        ("v2-binomial", ("classes", 1), "no", "two different labels"),
        ("v2-many-levels", ("uncertainty", "covariance", "float64"), "AAAA", "numbers in base 64"),
        ("v2-many-levels", ("uncertainty", "covariance", "symmetric"), False, "in base 64"),
        ("v1-custom", ("family", "deviance", "width"), 3.0, "evenly spaced"),
        ("v1-custom", ("family", "deviance", "values", 0), -1.0, "must be 0 or more"),
    ],
)
def test_an_invalid_field_is_named(name, place, value, message, path):
    document = json.loads((FIXTURES / f"{name}.model.json").read_text())
    text = with_checksum(changed(document, place, value)).replace("Infinity", "1e999")
    with pytest.raises(ValueError, match=message):
        load_text(text, path)
