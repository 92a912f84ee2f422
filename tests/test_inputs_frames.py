"""Data frames and their encoding."""

import datetime
import decimal
import pickle
import subprocess
import sys
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs import learn_encoding

from rsim import FitWarning
from rsim._data.dataset import prepare

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

pytestmark = pytest.mark.filterwarnings("error")

LIBRARIES = {
    "pandas": pd.DataFrame,
    "pandas objects": lambda columns: pd.DataFrame(columns, dtype=object),
    "pandas nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "pandas on arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "pyarrow": pa.table,
    "record batch": pa.record_batch,
    "dict": dict,
}
HOUSES = {
    "area": ["C", "A", "B", "A", "C", "B", "A", "B"],
    "size": [1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5, 8.5],
    "lift": [True, False, True, True, False, False, True, False],
    "zone": [10, 9, 10, 9, 10, 9, 9, 9],
}
PRICE = np.arange(1.0, 9.0)


def dense(encoding, X):
    return encoding.dummies(encoding.transform(X))


@pytest.fixture(params=LIBRARIES)
def frame(request):
    return LIBRARIES[request.param]


def test_every_library_gives_the_same_encoding_and_matrix(frame):
    data = prepare(frame(HOUSES), PRICE, support="positive", categorical="zone", linear=["zone", 0])
    assert data.encoding.feature_names == ("size", "lift")
    assert data.encoding.linear_names == ("zone[10]", "area[B]", "area[C]")
    assert data.encoding.sources == ("size", "lift", "zone", "area", "area")
    assert data.encoding.dummies(data.X)[:3].tolist() == [
        [1.5, 1, 1, 0, 1],
        [2.5, 0, 0, 0, 0],
        [3.5, 1, 1, 1, 0],
    ]


@pytest.mark.parametrize("name", HOUSES)
def test_an_empty_cell_is_located_or_dropped(frame, name):
    X = frame(HOUSES | {name: [*HOUSES[name][:2], None, *HOUSES[name][3:]]})
    whole = prepare(frame(HOUSES), PRICE, support="positive", categorical="zone")
    data = prepare(X, PRICE, support="positive", categorical="zone", missing="drop")
    assert np.array_equal(
        data.encoding.dummies(data.X), np.delete(whole.encoding.dummies(whole.X), 2, axis=0)
    )
    with pytest.raises(ValueError, match=f"'{name}' of X has a missing value .* row 2"):
        prepare(X, PRICE, support="positive")
    with pytest.raises(ValueError, match=f"'{name}' of X has a missing value .* row 2"):
        whole.encoding.transform(X)


def test_a_row_alone_is_encoded_as_in_a_batch():
    X = pd.DataFrame(HOUSES)
    encoding = learn_encoding(X, categorical="zone")
    for i, expected in enumerate(dense(encoding, X)):
        row = X.iloc[i]
        for alone in (X.iloc[[i]], row, row.tolist(), [row.tolist()], row.to_numpy(), dict(row)):
            assert np.array_equal(dense(encoding, alone), [expected])


@pytest.mark.parametrize("name", ["area", "size"])
def test_a_model_of_one_column_tells_a_row_from_a_column(name):
    X = pd.DataFrame(HOUSES)
    encoding = learn_encoding(X[[name]])
    expected = dense(encoding, X)
    assert np.array_equal(dense(encoding, X[name]), expected)
    for row in (X.iloc[1], X[[name]].iloc[1]):
        assert np.array_equal(dense(encoding, row), expected[1:2])


def test_new_frames_are_matched_by_name(frame):
    encoding = learn_encoding(pd.DataFrame(HOUSES))
    extra = {"sold": [datetime.date(2020, 1, 1)] * 8}
    shuffled = frame(extra | dict(reversed(HOUSES.items())))
    assert np.array_equal(dense(encoding, shuffled), dense(encoding, HOUSES))
    assert dense(encoding, pl.DataFrame(HOUSES)[:0]).shape == (0, 5)
    with pytest.raises(ValueError, match="lacks 'area', 'lift', 'zone'"):
        dense(encoding, frame({"size": [1.0]}))
    with pytest.raises(ValueError, match=r"'area' of X has the level 'D' in row 7.*'A', 'B', 'C'"):
        dense(encoding, frame(HOUSES | {"area": [*"AAAAAAA", "D"]}))


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(st.lists(st.tuples(st.sampled_from("abcd"), st.integers(1, 30)), min_size=1), st.randoms())
def test_the_reference_ignores_row_order_and_treats_weights_as_copies(rows, random):
    levels, weights = zip(*rows, strict=True)
    copies = np.repeat(levels, weights).tolist()
    random.shuffle(copies)
    X, y = pd.DataFrame({"g": levels}), np.ones(len(levels))
    expected = prepare(X, y, support="positive", sample_weight=weights, check_size=False).encoding
    assert learn_encoding(pl.DataFrame({"g": pl.Series(copies, dtype=pl.Categorical)})) == expected
    assert learn_encoding(pa.table({"g": pa.array(copies).dictionary_encode()})) == expected


@pytest.mark.parametrize(("n_first", "features"), [(5, ("g[b]", "g[c]")), (4, ("g[a]", "g[b]"))])
def test_a_rare_first_level_is_not_the_reference(n_first, features):
    X = {"g": ["a"] * n_first + ["b"] * 20 + ["c"] * 75}
    assert learn_encoding(X).feature_names == features


def test_a_declared_order_is_kept_without_its_unused_levels():
    order, values = ["none", "low", "mid", "high"], ["high", "low", "mid"]
    ordered = pd.DataFrame({"g": pd.Categorical(values, order, ordered=True)})
    for X in (ordered, pa.table(ordered), pl.Series("g", values, pl.Enum(order))):
        assert learn_encoding(X).feature_names == ("g[mid]", "g[high]")


def test_levels_of_dropped_rows_are_not_learned():
    y = np.where(np.array(HOUSES["area"]) == "C", np.nan, PRICE)
    data = prepare(HOUSES, y, support="positive", missing="drop")
    assert data.encoding.feature_names == ("area[B]", "size", "lift", "zone")


def test_a_lone_level_is_a_constant_feature():
    encoding = learn_encoding({"g": ["a", "a"]})
    assert encoding.feature_names == ("g[a]",)
    assert dense(encoding, ["a"]).tolist() == [[1]]


def test_feature_names_are_unique():
    encoding = learn_encoding({"g": ["a", "b"], "g[b]": [1, 2]})
    assert len(set(encoding.feature_names)) == 2
    assert encoding.positions("g[b]") == [1]


def test_positions_follow_columns_into_the_matrix():
    encoding = learn_encoding(HOUSES, linear="area")
    assert encoding.positions("area") == encoding.positions(np.array([0])) == [3, 4]
    assert encoding.positions(["area[C]", "size", -3]) == [4, 0]
    with pytest.raises(ValueError, match=r"'zone', 'area\[B\]'"):
        encoding.positions("rooms")


def test_objects_that_are_all_numbers_are_numbers():
    X = pd.DataFrame({"a": [1, 2.5, decimal.Decimal("3.5"), np.float32(4)]}, dtype=object)
    assert learn_encoding(X).transform(X).numbers.ravel().tolist() == [1, 2.5, 3.5, 4]


@pytest.mark.parametrize("spell", [float, str])
@pytest.mark.parametrize("n", [30, 30_000])
def test_a_stray_text_cell_is_located_and_never_makes_categories(spell, n):
    cells = [spell(i / 2) for i in range(n)]
    cells[n - 3] = "n/a"
    with pytest.raises(ValueError, match=f"'a' of X mixes .* row {n - 3} .*'n/a'"):
        learn_encoding(pd.DataFrame({"a": cells}))


def test_short_codes_that_look_like_numbers_are_categories():
    assert learn_encoding({"rooms": ["1", "2", "3+"]}).feature_names == ("rooms[2]", "rooms[3+]")


@pytest.mark.parametrize("n", [200, 3000, 30_000])
def test_identifiers_are_refused(frame, n):
    with pytest.raises(ValueError, match=r"'id' of X has .* identifier"):
        prepare(frame({"id": [f"k{i}" for i in range(n)]}), np.ones(n), support="positive")


def test_the_widest_factor_gives_no_features_where_they_would_be_too_many():
    X = {name: np.arange(3000) % k for name, k in (("a", 800), ("b", 900), ("c", 700))}
    encoding = learn_encoding(X, categorical=list(X))
    assert 1 in encoding.large
    assert encoding.n_features <= 2000


@pytest.mark.parametrize(
    ("value", "days", "clocks"),
    [
        (datetime.date(1970, 2, 1), 31, {0: None}),
        (datetime.datetime(1969, 12, 31, 6), -0.75, {0: None}),
        (datetime.datetime(1970, 1, 2, 6, tzinfo=ZoneInfo("Asia/Tokyo")), 1.25, {0: "Asia/Tokyo"}),
        ("1970-02-01", 31, {0: None}),
        (datetime.timedelta(hours=36), 1.5, {}),
        (datetime.time(18), 0.75, {}),
    ],
)
def test_dates_and_durations_are_counted_in_days(frame, value, days, clocks):
    X = frame({"when": [value] * 3})
    if isinstance(X, pl.DataFrame) and getattr(X["when"].dtype, "time_zone", None) == "UTC":
        X = X.with_columns(pl.col("when").dt.convert_time_zone("Asia/Tokyo"))  # polars 1.0 drops it
    encoding = learn_encoding(X)
    assert encoding.clocks == clocks
    assert dense(encoding, X).tolist() == [[days]] * 3


def test_unusable_frames_are_refused():
    with pytest.raises(ValueError, match="several columns named 'a'"):
        learn_encoding(pd.DataFrame([[1, 2]], columns=["a", "a"]))
    with pytest.raises(TypeError, match="collect"):
        learn_encoding(pl.LazyFrame(HOUSES))


def test_labels_are_carried_and_a_reordered_response_is_refused():
    X = pd.DataFrame(HOUSES, index=list("abcdefgh"))
    y = pd.Series(PRICE, X.index, name="price")
    data = prepare(X, y, support="positive")
    assert (data.response_name, list(data.row_labels)) == ("price", list(X.index))
    with pytest.warns(FitWarning, match="other row labels than X.*its 0 goes with 'a'"):
        assert prepare(X, y.reset_index(drop=True), support="positive").y.tolist() == y.tolist()
    assert prepare(X, pl.Series("cost", PRICE), support="positive").response_name == "cost"
    assert prepare(X, pa.array(PRICE), support="positive").response_name == "y"
    with pytest.raises(ValueError, match=r"y\.loc\[X\.index\]"):
        prepare(X, y[::-1], support="positive")


def test_an_encoding_survives_pickle():
    encoding = learn_encoding(HOUSES, categorical="zone", linear="area")
    expected, copy = dense(encoding, HOUSES), pickle.loads(pickle.dumps(encoding))
    assert copy == encoding
    assert np.array_equal(dense(copy, HOUSES), expected)


def test_no_library_is_imported_before_it_is_needed(tmp_path):
    program = """
import sys
from rsim._data.dataset import prepare
prepare([1, 2, 3], [1, 2, 3], support="positive")
assert not {"narwhals", "pandas", "polars", "pyarrow"} & sys.modules.keys()
sys.modules["pandas"] = sys.modules["pyarrow"] = None
import polars
X = polars.DataFrame({"g": list("abab"), "b": [True, None, False, True]})
prepare(X, polars.Series([1, 2, 3, 4]), support="positive", missing="drop")
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path)


@pytest.mark.parametrize("dtype", [pa.large_string(), pa.string_view()])
def test_every_kind_of_arrow_text_is_read(dtype):
    assert learn_encoding(pa.table({"g": pa.array(["b", "a"], dtype)})).feature_names == ("g[b]",)


def test_a_block_holds_numbers_and_codes_in_the_order_of_x(frame):
    block = prepare(frame(HOUSES), PRICE, support="real", categorical="zone", linear=[1, 0]).X
    for part in (block, block.take(np.arange(3)), block.take(PRICE < 4)):
        assert part.numbers[:3].tolist() == [[1.5, 1], [2.5, 0], [3.5, 1]]
        assert part.codes[:3].tolist() == [[2, 1], [0, 0], [1, 1]]
        assert (part.numbers.dtype, part.codes.dtype) == (np.float64, np.int32)
        assert part.numbers.flags.c_contiguous and part.codes.flags.c_contiguous


def test_an_unseen_level_gets_a_code_of_its_own_if_allowed(frame):
    encoding, new = learn_encoding(HOUSES), frame(HOUSES | {"area": [*"AAAAAAB", "D"]})
    data = prepare(new, PRICE, support="real", encoding=encoding, allow_unseen=True)
    for block in (data.X, encoding.transform(new, allow_unseen=True)):
        assert block.codes[-3:, 0].tolist() == [0, 1, -1]
