"""What each kind of response may hold, and the labels of clusters."""

import datetime

import numpy as np
import pandas as pd
import pytest

import rsim
from rsim import FitWarning
from rsim._data.dataset import prepare

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

pytestmark = pytest.mark.filterwarnings("error")

X = np.arange(4.0)
HOLDERS = [list, np.array, pd.Series, pl.Series, pa.array]


@pytest.mark.parametrize("hold", HOLDERS)
@pytest.mark.parametrize("classes", [(0, 1), (False, True), (-1, 1), (1.5, 2), ("no", "yes")])
def test_the_second_of_two_labels_counts_as_one(hold, classes):
    no, yes = classes
    data = prepare(X, hold([no, yes, yes, no][::-1]), support="binary")
    assert (data.classes, data.y.tolist(), data.y.dtype) == (classes, [0, 1, 1, 0], np.float64)
    again = {"support": "binary", "encoding": data.encoding, "classes": data.classes}
    assert prepare(X, hold([yes] * 4), **again).y.tolist() == [1] * 4
    with pytest.raises(ValueError, match=r"holds 7 in row 0.*the classes"):
        prepare(X, [7] * 4, **again)


def test_classes_keep_their_declared_order():
    y = pd.Categorical(["ill", "well", None, "ill"], ["unused", "well", "ill"])
    data = prepare(X, pd.Series(y), support="binary", missing="drop")
    assert (data.classes, data.y.tolist()) == (("well", "ill"), [1, 0, 1])


def test_shares_have_no_classes():
    data = prepare(X, [0, 0.5, 0.5, 0], support="binary", var_weight=[1, 2, 4, 3])
    assert (data.classes, data.y.tolist()) == (None, [0, 0.5, 0.5, 0])


@pytest.mark.parametrize(
    ("support", "y", "message"),
    [
        ("binary", ["a", "b", "c", "a"], "3 classes, 'a', 'b', 'c'"),
        ("binary", [0, 1, 2, 1], "3 classes.*var_weight"),
        ("binary", [1, 1, 1, 1], "one class"),
        ("binary", ["a"] * 4, "one class"),
        ("count", [0, 1, -2, 1], "negative in 1 row; the first is row 2"),
        ("nonnegative", [0, 1, -2, 1], "negative in 1 row; the first is row 2"),
        ("positive", [0, 1, 2, 1], 'family="tweedie".*"poisson" or "negbinomial"'),
    ],
)
def test_a_response_outside_the_support_is_refused(support, y, message):
    with pytest.raises(ValueError, match=message):
        prepare(X, y, support=support)


def test_counts_that_are_not_whole_are_only_doubtful():
    rates = [0, 1 / 3, 2.5, 1]
    prepare(X, rates, support="count", var_weight=[1, 3, 2, 1])
    with pytest.warns(FitWarning, match="not a whole number in 2 rows"):
        assert prepare(X, rates, support="count").y.tolist() == rates


@pytest.mark.parametrize("hold", [list, pd.Series, pl.Series, pa.array])
@pytest.mark.parametrize(
    "labels",
    [
        "abc",
        (2**60, 2**60 + 1, -1),
        (0.5, 1.0, 2.0),
        [datetime.date(2020, 1, k) for k in (1, 2, 3)],
    ],
)
def test_a_cluster_number_depends_on_the_label_alone(hold, labels):
    a, b, c = labels
    first = prepare(X, X, support="real", cluster=hold([a, b, c, a])).cluster
    second = prepare(X, X, support="real", cluster=hold([c, c, a, b])).cluster
    assert (first.dtype, len(set(first))) == (np.int64, 3)
    assert second.tolist() == first[[2, 2, 0, 1]].tolist()


def test_a_missing_cluster_is_located_or_dropped():
    given = {"support": "real", "cluster": ["a", None, "b", "a"]}
    assert len(prepare(X, X, missing="drop", **given).cluster) == 3
    with pytest.raises(ValueError, match=r"cluster has a missing value .* row 1"):
        prepare(X, X, **given)


def test_more_columns_than_rows_pass_on_request():
    data = prepare(np.ones((4, 9)), X, support="real", wide=True, linear=range(9))
    assert (data.X.numbers.shape, data.encoding.feature_names) == ((4, 9), ())


@pytest.mark.parametrize("family", ["gaussian", "gamma", "lognormal", "poisson", "tweedie"])
def test_a_constant_response_is_named_as_the_one_cause(family):
    X = np.random.default_rng(0).normal(size=(100, 2))
    with pytest.warns(FitWarning) as caught:
        fit = rsim.fit(X, np.full(100, 3), family=family)
    assert [str(w.message).split(",")[0] for w in caught] == ["y is constant"]
    assert fit.fitted == pytest.approx(3, rel=0.01)
