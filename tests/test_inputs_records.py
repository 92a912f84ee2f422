"""Rows that name their cells, and levels that another library has spelt its own way."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from inputs import learn_encoding
from numpy.testing import assert_array_equal

import rsim
from rsim._data.block import UNSEEN
from rsim._data.dataset import prepare

FRAME = pd.DataFrame({"a": [0.5, 1.5, 4.0], "b": [3.0, 2.0, 7.0], "area": ["x", "y", "x"]})
RECORDS = {
    "dicts": lambda frame: frame.to_dict("records"),
    "named tuples": lambda frame: list(frame.itertuples()),
    "NumPy's records": lambda frame: list(frame.to_records()),
    "series": lambda frame: [row for _, row in frame.iterrows()],
}


@pytest.mark.parametrize("form", RECORDS)
def test_records_are_matched_by_name_alone_or_in_a_list(form):
    encoding, rows = learn_encoding(FRAME), RECORDS[form](FRAME[["area", "b", "a"]])
    for given, n in ((rows, 3), (rows[0], 1)):
        numbers, codes = encoding.transform(given)
        assert_array_equal(numbers, FRAME[["a", "b"]][:n])
        assert codes[:, 0].tolist() == [0, 1, 0][:n]


def test_named_tuples_without_the_fitted_names_are_read_by_position():
    encoding = learn_encoding(FRAME[["a", "b"]].to_numpy())
    rows = list(FRAME[["b", "a"]].itertuples(index=False))
    assert_array_equal(encoding.transform(rows).numbers, FRAME[["b", "a"]])


def test_a_key_that_one_dict_lacks_is_a_missing_value():
    rows = FRAME.to_dict("records")
    del rows[0]["b"]
    with pytest.raises(ValueError, match=r"column 'b' of X has a missing value .* row 0"):
        learn_encoding(FRAME).transform(rows)


def test_dask_series_and_masked_arrays_keep_their_gaps():
    da, dd = pytest.importorskip("dask.array"), pytest.importorskip("dask.dataframe")
    x, y = dd.from_pandas(FRAME.a, npartitions=2), da.from_array(np.array([1.0, -999, 2]), 2)
    dataset = prepare(x, da.ma.masked_equal(y, -999), support="real", missing="drop")
    assert (dataset.X.numbers[:, 0].tolist(), dataset.y.tolist()) == ([0.5, 4.0], [1.0, 2.0])


def code_of(level, fitted):
    encoding = learn_encoding(pd.DataFrame({"k": pd.Categorical(fitted, fitted)}))
    return encoding.transform({"k": [level]}, allow_unseen=True).codes.item()


@pytest.mark.parametrize(
    ("level", "fitted"),
    [
        (7, ["010", "007"]),
        (-7, ["x", "-07"]),
        (3, ["4.5", "3.0"]),
        (True, ["False", "True"]),
        (Decimal("0.10"), [0.25, 0.1]),
        (np.float32(0.1), [0.25, 0.1]),
        (0.1, [0.25, float(np.float32(0.1))]),
        (2**60 + 1, [f"0{2**60}", f"0{2**60 + 1}"]),
        ("2024-03-01 00:00:00", ["2024-02-01", "2024-03-01"]),
    ],
)
def test_a_level_is_found_in_another_form(level, fitted):
    assert code_of(level, fitted) == 1


@pytest.mark.parametrize(
    ("level", "fitted"),
    [
        ("7", ["010", "007"]),
        (7, ["07", "007"]),
        (1_000_000.26, [5.0, 1_000_000.25]),
        (8_000_001.2, [5, 8_000_001]),
        (10, ["x", "9" * 5000]),
    ],
)
def test_a_level_that_only_resembles_one_is_unseen(level, fitted):
    assert code_of(level, fitted) == UNSEEN


@pytest.mark.parametrize(
    ("classes", "y"), [(("False", "True"), [True, False]), (("01", "02"), [2, 1])]
)
def test_classes_are_found_in_another_form(classes, y):
    dataset = prepare([1.0, 2.0], y, support="binary", classes=classes)
    assert dataset.y.tolist() == [1, 0]


@pytest.mark.parametrize("store", [pd.DataFrame.reset_index, pd.DataFrame.to_records])
def test_row_labels_that_became_a_column_are_doubtful(store):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(100, 2)), columns=["a", "b"])
    y = X.a + rng.normal(0, 0.3, 100)
    with pytest.warns(rsim.FitWarning, match="'index' seems to hold stored row labels"):
        rsim.fit(store(X), y)
    assert "row labels" not in str(rsim.fit(X.rename(columns={"a": "index"}), y).summary())
