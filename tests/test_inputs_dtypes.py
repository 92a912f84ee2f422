"""The same values give the same numbers and codes, whichever library and dtype hold them."""

from decimal import Decimal

import narwhals as nw
import numpy as np
import pandas as pd
import pytest
from inputs import learn_encoding
from scipy import sparse

from rsim import FitWarning
from rsim._data.dataset import prepare

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

pytestmark = pytest.mark.filterwarnings("error")


def in_chunks(make):
    return lambda cells: pa.chunked_array([make(cells[:2]), make(cells[:0] + cells[2:])])


def arrow(dtype):
    return lambda cells: pa.array(cells, dtype)


def on_arrow(make):
    return lambda cells: pd.Series(pd.arrays.ArrowExtensionArray(make(cells)))


def dictionary(cells, **options):
    return pa.array(cells).dictionary_encode(**options)


def read(column, **options):
    """Each row's level or number, from a column whose fourth cell may be empty."""
    data = prepare({"g": column}, np.ones(len(column)), support="real", missing="drop", **options)
    if levels := data.encoding.levels[0]:
        return [levels[code] for code in data.X.codes[:, 0]]
    return data.X.numbers[:, 0].tolist()


ANY_CELLS = [
    list,
    lambda cells: pd.Series(cells, dtype=object),
    lambda cells: pl.Series(cells, dtype=pl.Object),
    pa.array,
    in_chunks(pa.array),
    on_arrow(pa.array),
    pl.Series,
    lambda cells: nw.from_native(pl.Series(cells), series_only=True),
    lambda cells: pa.compute.run_end_encode(pa.array(cells)),
]
DECLARED = [
    lambda cells: pd.Categorical(pd.array(cells)),
    lambda cells: pd.CategoricalIndex(pd.array(cells)),
    dictionary,
    lambda cells: dictionary(cells, null_encoding="encode"),
    in_chunks(dictionary),
    on_arrow(in_chunks(dictionary)),
]
TEXT = [
    pd.Series,
    lambda cells: pd.array(cells, "string[python]"),
    lambda cells: pd.array(cells, "string[pyarrow]"),
    lambda cells: pd.Series(cells, dtype=pd.SparseDtype(object)),
    arrow(pa.large_string()),
    arrow(pa.binary()),
    in_chunks(arrow(pa.string_view())),
    on_arrow(arrow(pa.string_view())),
    lambda cells: pl.Series(["other", *cells], dtype=pl.Categorical)[1:],
    lambda cells: pl.Series(cells, dtype=pl.Enum(["c", "b", "unused", "a"])),
]


@pytest.fixture(params=[False, True], ids=["full", "with a null"])
def cells(request):
    return lambda values: [*values[:3], *[None] * request.param, *values[3:]]


@pytest.mark.parametrize("hold", ANY_CELLS + DECLARED + TEXT)
@pytest.mark.parametrize("repeats", [1, 200])
def test_text_is_read_from_any_dtype(hold, cells, repeats):
    values = list("bacab") * repeats
    assert read(hold(cells(values))) == values


@pytest.mark.parametrize("hold", DECLARED)
def test_declared_numbers_are_categories(hold, cells):
    assert read(hold(cells([10, 1, 2, 1, 10]))) == ["10", "1", "2", "1", "10"]


@pytest.mark.parametrize("hold", [*ANY_CELLS, *DECLARED, pd.array])
@pytest.mark.parametrize("base", [-2, 2**60])
def test_whole_numbers_stay_distinct_as_categories(hold, cells, base):
    values = [base + k for k in (1, 0, 2, 0, 1)]
    assert read(hold(cells(values)), categorical="g") == list(map(str, values))


@pytest.mark.parametrize("hold", [arrow(pa.decimal128(38, 0)), pl.Series, list])
def test_long_decimals_stay_distinct_as_categories(hold, cells):
    values = [Decimal(10**25 + k) for k in (1, 0, 2, 0, 1)]
    assert read(hold(cells(values)), categorical="g") == list(map(str, values))


def test_long_codes_stay_distinct_in_a_list_of_rows_and_under_a_mask():
    codes = [2**60, 2**60 + 1, 2**60, 0]
    rows, masked = [[code, 0.5] for code in codes[:3]], np.ma.masked_equal(codes, 0)
    for X in (rows, masked):
        assert learn_encoding(X, categorical=0).levels[0][:2] == (str(2**60), str(2**60 + 1))


@pytest.mark.parametrize("hold", [*ANY_CELLS[:3], arrow(pa.decimal128(9, 3)), *ANY_CELLS[5:7]])
def test_decimals_become_the_nearest_floats(hold, cells):
    values = [Decimal(k).scaleb(-3) for k in range(1001, 1200)]
    assert read(hold(cells(values))) == list(map(float, values))


@pytest.mark.parametrize("edges", [[17, 30, 50, 81], [17, 30.5, 50, np.inf]])
def test_bands_are_matched_however_they_are_held(edges):
    X = pd.DataFrame({"a": [1.0, 2, 3], "band": pd.cut([60, 20, 40], edges)})
    encoding = learn_encoding(X)
    assert learn_encoding(pa.table(X)) == encoding
    floats = X.assign(band=pd.cut([60, 20, 40], np.array(edges, float)))
    for new in (X, floats, X.to_numpy(), X.astype({"band": object}), pa.table(X)):
        assert encoding.transform(new).codes[:, 0].tolist() == [2, 0, 1]
    for row in (X.iloc[0], dict(X.iloc[0]), X.iloc[0].tolist(), floats.iloc[0]):
        assert encoding.transform(row).codes.tolist() == [[2]]


@pytest.mark.parametrize("make", [pd.date_range, pd.period_range])
def test_dates_are_categories_only_on_request(make):
    X = pd.DataFrame({"a": [1.0, 2, 3], "when": make("2020-01-01", periods=3, freq="D")})
    encoding = learn_encoding(X, categorical="when")
    assert encoding.transform(X.iloc[1]).codes.tolist() == [[1]]
    assert encoding.transform(pa.table(X)).codes[:, 0].tolist() == [0, 1, 2]
    for frame in (X, pa.table(X)):
        assert learn_encoding(frame).transform(frame).numbers[:, 1].tolist() == [
            18262,
            18263,
            18264,
        ]


def test_the_order_of_pandas_categories_survives_in_arrow():
    X = pd.DataFrame({"g": pd.Categorical(list("abc"), list("cab"))})
    table = pa.table(X)
    assert learn_encoding(pa.concat_tables([table[:1], table[1:]])) == learn_encoding(X)


def test_stored_row_labels_are_no_feature_unless_they_are_asked_for():
    X = pd.DataFrame({"a": [1.0, 2, 3]}, index=[5, 3, 9])
    table = pa.table(X)
    for frame in (table, table.to_batches()[0], pl.DataFrame(table.to_pydict())):
        assert learn_encoding(frame).column_names == ("a",)
    named = pa.table(X.rename_axis("year"))
    with pytest.warns(FitWarning, match="'year' as pandas' row labels"):
        assert learn_encoding(named).column_names == ("a",)
    encoding = learn_encoding(named, linear="year")
    assert encoding.transform(named).numbers[:, 1].tolist() == [5, 3, 9]


@pytest.mark.parametrize(
    "hold",
    [
        sparse.csr_matrix,
        sparse.csc_array,
        sparse.coo_array,
        sparse.dok_array,
        lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    ],
)
def test_sparse_input_gives_its_dense_numbers(hold):
    X = np.eye(5, 3)
    assert np.array_equal(prepare(hold(X), np.ones(5), support="real").X.numbers, X)
    assert np.array_equal(learn_encoding(X).transform(hold(X)).numbers, X)


def test_a_huge_sparse_matrix_is_refused_before_it_is_filled():
    with pytest.raises(ValueError, match="1,000,000 columns"):
        learn_encoding(sparse.coo_array((10**6, 10**6)))


@pytest.mark.parametrize(
    "labels", [[("x", 1), ("x", 2), ("z", 1)], [2019, 2020, 2021], [0.5, 1.5, 2.5]]
)
def test_a_column_is_picked_by_a_label_of_any_type(labels):
    X = pd.DataFrame(np.arange(9).reshape(3, 3), columns=pd.Index(labels))
    encoding = learn_encoding(X, linear=labels[0], categorical=[labels[2]])
    assert (encoding.linear, encoding.code_columns) == ((0,), (2,))
    assert encoding.positions(labels[1]) == [0]
    assert encoding.transform(X.iloc[1].iloc[::-1]).numbers.tolist() == [[3, 4]]


def test_a_position_that_is_another_columns_label_is_doubtful():
    assert learn_encoding(pd.DataFrame(np.eye(3)), linear=2).linear == (2,)
    with pytest.warns(FitWarning, match="position.*column '3'.*pass '2'"):
        assert learn_encoding(pd.DataFrame(np.eye(3), columns=[1, 2, 3]), linear=2).linear == (2,)


def test_an_empty_cell_spelled_as_text_is_doubtful():
    with pytest.warns(FitWarning, match="holds the text 'nan'"):
        learn_encoding(np.array([[1.0, "a"], [2.0, np.nan]]))
