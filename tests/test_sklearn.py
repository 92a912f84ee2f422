"""The scikit-learn estimator: it is `rsim.fit`, under scikit-learn's conventions."""

import inspect
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import rsim
from rsim import SingleIndexClassifier, SingleIndexRegressor
from rsim.families import Custom

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

NUMBERS = ["a", "b", "c"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 3)), columns=NUMBERS, index=np.arange(300) + 1000)
    X["area"] = rng.choice(["north", "south", "west"], 300)
    link = np.sin(X.a + 0.5 * X.b) + 0.3 * (X.area == "west")
    return X, (link + rng.normal(0, 0.1, 300)).rename("level")


def expected_failures(_):
    reason = "in some releases of scikit-learn, it fits fewer rows than columns"
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }


@parametrize_with_checks(
    [SingleIndexRegressor(), SingleIndexClassifier()], expected_failed_checks=expected_failures
)
def test_scikit_learns_own_checks_pass(estimator, check):
    check(estimator)


def test_every_option_of_fit_is_a_parameter_with_the_same_default():
    per_row = {"X", "y", "sample_weight", "var_weight", "offset", "cluster"}
    options = inspect.signature(rsim.fit).parameters
    defaults = {name: options[name].default for name in options.keys() - per_row} | {"tidy": False}
    assert SingleIndexRegressor().get_params() == defaults
    assert SingleIndexClassifier().get_params() | {"family": "gaussian"} == defaults


def test_the_estimator_gives_the_bits_of_fit(data):
    X, y = data
    rng = np.random.default_rng(1)
    vectors = {name: rng.uniform(0.5, 1, 300) for name in ("sample_weight", "var_weight", "offset")}
    options = {"linear": "area", "efficiency": 0.9, "cv": KFold(3)}
    estimator = SingleIndexRegressor(**options).fit(X, y, **vectors)
    fit = rsim.fit(X, y, **options, **vectors)
    assert_array_equal(estimator.coef_, fit.coef)
    assert_array_equal(estimator.predict(X, offset=0.5), fit.predict(X, offset=0.5))
    assert_array_equal(estimator.transform(X), fit.index(X)[:, None])


def test_a_weight_of_two_is_a_repeated_row(data):
    X, y = data
    counts = np.random.default_rng(2).integers(0, 3, 300)
    rows = np.repeat(np.arange(300), counts)
    weighted = SingleIndexRegressor().fit(X, y, counts)
    repeated = SingleIndexRegressor().fit(X.iloc[rows], y.iloc[rows])
    assert_allclose(weighted.predict(X), repeated.predict(X), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_text_columns_reach_the_encoding_of_rsim(data, library):
    X, y = data
    frame = library(X.to_dict("list"))
    estimator = SingleIndexRegressor().fit(frame, y.to_numpy())
    assert estimator.fit_.feature_names == [*NUMBERS, "area[south]", "area[west]"]
    assert estimator.n_features_in_ == 4
    assert list(estimator.feature_names_in_) == [*NUMBERS, "area"]
    assert estimator.score(frame, y) > 0.8


def test_text_in_an_object_array_is_coded_as_in_a_frame(data):
    X, y = data
    from_array = SingleIndexRegressor().fit(X.to_numpy(), y)
    assert_array_equal(from_array.coef_, SingleIndexRegressor().fit(X, y).coef_)
    assert not hasattr(from_array, "feature_names_in_")


def test_incomplete_rows_can_be_dropped(data):
    X, y = data[0][NUMBERS].to_numpy(copy=True), data[1].to_numpy(copy=True)
    X[0, 0] = y[1] = np.nan
    dropped = SingleIndexRegressor(missing="drop").fit(X, y)
    assert_array_equal(dropped.coef_, SingleIndexRegressor().fit(X[2:], y[2:]).coef_)


def test_masked_cells_are_missing_values():
    X, y = map(np.ma.masked_array, rsim.datasets.simulate(random_state=0))
    X[3, 1] = y[7] = np.ma.masked
    estimator = rsim.SingleIndexRegressor(family="loggamma", missing="drop").fit(X, y)
    assert np.flatnonzero(np.isnan(estimator.fit_.fitted)).tolist() == [3, 7]
    with pytest.raises(ValueError, match="row 3"):
        estimator.predict(X)


def test_the_index_is_a_named_column_for_the_next_step(data):
    X, y = data
    pipeline = make_pipeline(SingleIndexRegressor(), LinearRegression())
    pipeline.set_output(transform="pandas").fit(X, y)
    index = pipeline[0].transform(X)
    assert list(index) == list(pipeline[0].get_feature_names_out()) == ["singleindexregressor0"]
    assert index.index.equals(X.index)
    assert pipeline[1].coef_[0] > 0


def test_a_grid_search_over_a_pipeline_prefers_the_bandwidth_that_fits(data):
    X, y = data
    search = GridSearchCV(
        make_pipeline(StandardScaler(), SingleIndexRegressor()),
        {"singleindexregressor__link_bandwidth": [20.0, 1.0]},
        scoring="neg_median_absolute_error",
        cv=3,
        error_score="raise",
    )
    assert list(search.fit(X[NUMBERS], y).best_params_.values()) == [1.0]


def test_an_offset_is_routed_to_fitting_and_scoring(data):
    X, y = data
    offset = np.linspace(0, 50, 300)
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = SingleIndexRegressor().set_fit_request(offset=True)
        estimator.set_score_request(offset=True)
        scores = cross_validate(estimator, X, y + offset, params={"offset": offset}, cv=2)
    assert (scores["test_score"] > 0.99).all()


def test_a_custom_family_survives_cloning_and_pickling(data):
    X, y = data
    estimator = SingleIndexRegressor(family=Custom(lambda s: -np.logaddexp(s, -s)))
    copy = clone(estimator)
    assert copy.family == estimator.family
    restored = pickle.loads(pickle.dumps(copy.fit(X, y)))
    assert_array_equal(restored.predict(X), estimator.fit(X, y).predict(X))


def test_a_failed_fit_leaves_no_earlier_model_behind(data):
    X, y = data
    estimator = SingleIndexRegressor().fit(X, y)
    with pytest.raises(ValueError, match="family is 'cauchy'"):
        estimator.set_params(family="cauchy").fit(X, y)
    with pytest.raises(NotFittedError):
        estimator.predict(X)


def test_a_sparse_encoding_gives_the_fit_of_the_text(data):
    X, y = data
    steps = ("passthrough", NUMBERS), (OneHotEncoder(drop="first"), ["area"])
    encoder = make_column_transformer(*steps, sparse_threshold=1)
    pipeline = make_pipeline(encoder, SingleIndexRegressor(shrink=None)).fit(X, y)
    assert hasattr(encoder.transform(X), "nnz")
    assert_allclose(
        pipeline.predict(X), SingleIndexRegressor(shrink=None).fit(X, y).predict(X), atol=1e-9
    )


@pytest.mark.parametrize("blank", [np.nan, None, pd.NA])
def test_an_empty_cell_in_a_list_is_no_level(data, blank):
    rows = data[0].to_numpy().tolist()
    rows[0][3] = rows[1][0] = blank
    fit = SingleIndexRegressor(missing="drop").fit(rows, data[1].tolist()).fit_
    assert fit.feature_names[3:] == ["x3[south]", "x3[west]"]
    assert np.isnan(fit.fitted).sum() == 2


@pytest.mark.parametrize("option", ["linear", "categorical"])
def test_selectors_rank_the_columns_of_x(data, option):
    X, y = data
    group = np.arange(300) % 4
    X, y = np.c_[group, X.a, X.c, X.b], y + 0.3 * group
    estimator = SingleIndexRegressor(**{option: 0})
    for selector in (
        RFE(estimator, n_features_to_select=3),
        SelectFromModel(estimator, max_features=3, threshold=-np.inf),
    ):
        assert selector.fit(X, y).get_support().tolist() == [True, True, False, True]
    assert_array_equal(estimator.fit(X, y).coef_, estimator.fit_.coef)


def test_a_score_doubts_other_row_labels_and_ignores_rows_of_no_weight(data):
    X, y = data
    estimator = SingleIndexRegressor().fit(X, y)
    with pytest.warns(rsim.FitWarning, match="row labels"):
        estimator.score(X, y.reset_index(drop=True))
    with pytest.raises(ValueError, match="row labels of X in another order"):
        estimator.score(X, y[::-1])
    used = np.arange(300) >= 10
    spoiled = X.assign(area=X.area.where(used, "east")), y.where(used)
    assert estimator.score(*spoiled, used) == pytest.approx(estimator.score(X[used], y[used]))


def run(code, folder):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def test_importing_rsim_imports_no_heavy_library(tmp_path):
    result = run("import sys, rsim; print(*sys.modules)", tmp_path)
    imported = set(result.stdout.split())
    assert "rsim" in imported, result.stderr
    assert not imported & {"sklearn", "pandas", "matplotlib", "scipy", "dask"}


def test_without_scikit_learn_the_error_names_the_extra(tmp_path):
    code = "import sys, rsim; sys.modules['sklearn'] = None; rsim.SingleIndexRegressor"
    assert "robust-single-index[sklearn]" in run(code, tmp_path).stderr
