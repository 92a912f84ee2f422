"""Arrays and per-row vectors: what passes untouched, and what is refused and how."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from inputs import learn_encoding

from rsim._data.arrays import as_vector, require_finite
from rsim._data.dataset import prepare
from rsim._warnings import FitWarning, warn

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def X():
    return np.random.default_rng(0).integers(0, 9, (30, 3)).astype(float)


@pytest.fixture
def y():
    return np.arange(1.0, 31.0)


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X,
        lambda X: X.astype("f4"),
        lambda X: X.astype("f2"),
        lambda X: X.astype(">f8"),
        lambda X: X.astype("u1"),
        lambda X: X > 4,
        lambda X: X[::-1, ::2],
        lambda X: np.broadcast_to(X, X.shape),
        np.asfortranarray,
        np.ma.masked_invalid,
    ],
)
def test_real_arrays_are_never_copied(X, y, convert):
    X = convert(X)
    data = prepare(X, y, support="positive")
    for matrix in (data.X.numbers, data.encoding.transform(X).numbers):
        assert type(matrix) is np.ndarray
        assert np.shares_memory(matrix, X)
        assert np.array_equal(matrix, X)


@pytest.mark.parametrize("dtype", [object, str, np.longdouble, None])
def test_other_holders_of_numbers_give_the_same_matrix(X, y, dtype):
    given = X.tolist() if dtype is None else X.astype(dtype)
    assert np.array_equal(prepare(given, y.tolist(), support="positive").X.numbers, X)


def test_a_memory_map_is_scanned_without_a_large_temporary(tmp_path):
    X = np.memmap(tmp_path / "X", float, "w+", shape=(200_000, 40))
    X[-1, 7] = np.inf
    y = np.ones(len(X))
    tracemalloc.start()
    with pytest.raises(ValueError, match="'x7' of X is infinite in row 199999"):
        prepare(X, y, support="positive")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 32


def test_extreme_finite_values_are_legal(X, y):
    X[:5], y[:2] = 1.7e308, (1e300, 1e-300)
    assert prepare(X, y, support="positive").kept is None


def test_the_scan_can_be_left_to_the_caller(X, y):
    X[17, 1] = X[20, 0] = np.nan
    data = prepare(X, y, support="positive", scan=False)
    assert data.encoding.transform(X).numbers is X
    with pytest.raises(ValueError, match=r"'x1'.*row 17 \(counted from 0\).*drop"):
        require_finite(data.X.numbers, data.encoding.sources)
    assert len(prepare(X, y, support="positive", scan=False, missing="drop").y) == 28


def test_masked_cells_are_missing(X, y):
    masked = np.ma.array(X.astype(int))
    masked[4, 2] = np.ma.masked
    assert not prepare(masked, y, support="positive", missing="drop").kept[4]
    with pytest.raises(ValueError, match=r"'x2'.*row 4"):
        learn_encoding(X).transform(masked)
    with pytest.raises(ValueError, match=r"offset.*row 4"):
        as_vector(masked[:, 2], "offset")


def test_dropping_keeps_everything_aligned_and_the_input_unchanged(X, y):
    weights, var_weights, offset = y + 1, y + 2, y + 3
    X[0, 0] = y[1] = weights[2] = var_weights[3] = offset[4] = np.nan
    y[0] = -1  # in a row that goes anyway
    for array in (X, y, weights, var_weights, offset):
        array.flags.writeable = False
    vectors = {"sample_weight": weights, "var_weight": var_weights, "offset": offset}
    data = prepare(X, y, support="positive", missing="drop", **vectors)
    assert data.n_input == 30
    assert np.array_equal(data.kept, np.arange(30) >= 5)
    assert np.array_equal(data.X.numbers, X[5:])
    assert np.array_equal(
        [data.y, data.weights, data.var_weights, data.offset], y[5:] + np.arange(4)[:, None]
    )


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("name", ["y", "sample_weight", "var_weight", "offset"])
def test_infinity_is_never_dropped(X, y, name, missing):
    given = {"y": y, name: np.where(y == 8, np.inf, y)}
    with pytest.raises(ValueError, match=f"^{name} is infinite in row 7"):
        prepare(X, support="positive", missing=missing, **given)


def test_a_response_that_is_not_positive_is_counted_and_located_in_the_input(X, y):
    y[[0, 6, 9]] = np.nan, 0, -2
    assert len(prepare(X, y, support="real", missing="drop").y) == 29
    with pytest.raises(ValueError, match=r"2 rows; the first is row 6.*gaussian"):
        prepare(X, y, support="positive", missing="drop")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": np.empty((0, 3)), "y": []}, "0 rows"),
        ({"X": np.eye(3), "y": [1, 2, 3]}, "3 rows for 3 features"),
        ({"X": np.empty((30, 0))}, "0 columns"),
        ({"X": np.ones((30, 2001))}, "2,001 columns"),
        ({"X": np.ones((30, 2, 2))}, r"\(30, 2, 2\)"),
        ({"X": np.ones((30, 2), complex)}, "complex"),
        ({"X": [[1, 2], [3]]}, "differ in length"),
        ({"X": np.full((30, 2), np.nan), "missing": "drop"}, "no row is left"),
        ({"y": np.ones(29)}, "29 values, but X has 30 rows"),
        ({"y": np.ones((30, 2))}, "single column"),
        ({"y": [1] * 29 + ["n/a"]}, "row 29.*'n/a'"),
        ({"y": 1.0}, "single value"),
        ({"sample_weight": np.arange(30) - 1}, "negative in 1 row;"),
        ({"sample_weight": np.zeros(30)}, "zero in every row"),
        ({"sample_weight": np.arange(30) < 3}, "3 rows of positive weight for 3 features"),
        ({"var_weight": np.arange(30)}, "var_weight is zero or negative"),
        ({"linear": "x3"}, "'x0', 'x1', 'x2'"),
        ({"linear": [0, "x0"]}, "more than once"),
        ({"categorical": 3}, "from 0 to 2"),
        ({"missing": "omit"}, "'raise', 'drop', 'keep'"),
    ],
)
def test_bad_values_are_refused_with_the_cause(X, y, change, message):
    with pytest.raises(ValueError, match=message):
        prepare(**{"X": X, "y": y, "support": "positive"} | change)


def test_bad_types_are_refused_with_the_remedy(X, y):
    for change, message in [
        ({"X": None}, "array or a data frame"),
        ({"y": "price"}, "values themselves"),
        ({"linear": [True, False, False]}, "names or positions"),
    ]:
        with pytest.raises(TypeError, match=message):
            prepare(**{"X": X, "y": y, "support": "positive"} | change)


def test_a_partition_may_be_empty_or_weightless(X, y):
    options = {
        "support": "positive",
        "check_size": False,
        "encoding": learn_encoding(X, categorical=0),
    }
    assert prepare(X[:0], y[:0], **options).X.codes.shape == (0, 1)
    assert prepare(X[:1], y[:1], sample_weight=[0], **options).X.codes.shape == (0, 1)


def test_one_dimension_is_a_column_unless_the_model_has_several(X, y):
    data = prepare(X[:, 0], y[:, None], support="positive")
    assert data.X.numbers.shape == data.encoding.transform(X[:, 0]).numbers.shape == (30, 1)
    assert learn_encoding(X).transform(X[0]).numbers.shape == (1, 3)
    with pytest.raises(ValueError, match="30 columns, but the model was fitted with 3"):
        learn_encoding(X).transform(y)


@pytest.mark.parametrize(
    "values",
    [[1, 2], np.array([1, 0, 2], ">i2")[::2], pd.Series([1, 2], dtype="Int8"), [[1], [2]]],
)
def test_vectors_become_contiguous_float64(values):
    vector = as_vector(values, "offset", 2)
    assert vector.dtype == np.float64
    assert vector.flags.c_contiguous
    assert vector.tolist() == [1, 2]


def test_an_allowed_scalar_is_repeated():
    assert as_vector(2, "offset", 3, allow_scalar=True).tolist() == [2, 2, 2]
    assert as_vector(np.array(2), "u", allow_scalar=True).tolist() == [2]


def test_a_warning_points_at_the_first_caller_outside_the_package():
    inside = eval("lambda: warn('doubt')", {"__name__": "rsim._somewhere", "warn": warn})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        inside()
    assert (caught[0].category, caught[0].filename) == (FitWarning, __file__)
