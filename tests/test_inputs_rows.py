"""Which rows count, and how they are paired, at each entry point."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

import rsim

N, IDLE = 300, 60


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(N, 2)), columns=["a", "b"])
    X["area"] = rng.choice(["north", "south"], N)
    mean = np.exp(np.tanh(0.8 * X.a + 0.6 * X.b))
    return X, mean * rng.gamma(8, 1 / 8, N)


@pytest.fixture(scope="module")
def fit(data):
    return rsim.fit(*data, family="gamma")


@pytest.fixture(scope="module")
def padded(data):
    """The rows of `data`, then rows of weight 0 of which the first few hold a fault each."""
    X, y = (pd.concat([part, part[:IDLE]], ignore_index=True) for part in data)
    X = X.astype({"b": object})
    X.loc[N, "a"], X.loc[N + 1, "a"], X.loc[N + 2, "b"] = np.nan, np.inf, "n/a"
    X.loc[N + 3, "area"], X.loc[N + 4, "area"] = "east", None
    y[N + 5 : N + 9] = [0, -1, np.nan, np.inf]
    y[N + 11] = 1e9
    precision = np.ones(N + IDLE)
    precision[N + 9 : N + 11] = 0, np.nan
    return X, y, {"sample_weight": np.arange(N + IDLE) < N, "var_weight": precision}


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_rows_of_no_weight_count_nowhere(data, padded, missing):
    X, y, weights = padded
    found = rsim.fit(X, y, family="gamma", missing=missing, **weights)
    alone = rsim.fit(*data, family="gamma", **{k: v[:N] for k, v in weights.items()})
    assert_array_equal(found.coef, alone.coef)
    assert str(found.summary()) == str(alone.summary())
    assert not (found.outliers | found.leverage_points)[N:].any()


def test_rows_of_no_weight_keep_the_results_that_they_allow(padded):
    X, y, weights = padded
    found = rsim.fit(X, y, family="gamma", **weights)
    assert np.flatnonzero(np.isnan(found.fitted)).tolist() == list(range(N, N + 5))
    assert np.flatnonzero(np.isnan(found.residuals)).tolist() == list(range(N, N + 11))
    assert_allclose(found.fitted[N + 5 :], found.fitted[5:IDLE])
    assert_allclose(found.residuals[N + 12 :], found.residuals[12:IDLE])
    assert found.diagnostics().index.equals(X.index)


def test_a_refit_and_a_loss_ignore_rows_of_no_weight(data, fit, padded):
    X, y, weights = padded
    assert_allclose(fit.refit(X, y, **weights).coef, fit.refit(*data).coef, atol=1e-9)
    assert fit.robust_loss(X, y, **weights) == pytest.approx(fit.robust_loss(*data))


def test_an_error_counts_rows_of_no_weight_in_its_position(data):
    X = data[0][["a", "b"]].to_numpy(copy=True)
    X[[0, 20], 1] = np.nan
    with pytest.raises(ValueError, match=r"'x1' of X has a missing value .* row 20"):
        rsim.fit(X, data[1], sample_weight=np.arange(N) > 5)


def test_other_row_labels_get_a_warning_everywhere(data, fit):
    X, y = data
    other = y.set_axis(y.index + 1)
    for call in (
        lambda: rsim.fit(X, other, family="gamma"),
        lambda: rsim.fit(X, y, family="gamma", offset=0 * other),
        lambda: rsim.fit(X.to_numpy(), y, family="gamma", var_weight=other**0),
        lambda: rsim.fit(dict(X), other, family="gamma"),
        lambda: rsim.fit({"a": X.a, "b": X.b.set_axis(other.index)}, y, family="gamma"),
        lambda: fit.refit(X, other),
        lambda: fit.robust_loss(X, other),
        lambda: fit.influence(X, other),
        lambda: fit.link_influence(X, other, 0.0),
        lambda: rsim.fit(X, y, family="gamma", trim=lambda _: other**0),
        lambda: fit.predict(X, offset=other),
        lambda: fit.predict_interval(X, var_weight=other),
    ):
        with pytest.warns(rsim.FitWarning, match="other row labels"):
            call()


def test_equal_row_labels_of_another_dtype_get_none(data, fit):
    X, y = data
    assert fit.robust_loss(X, y.set_axis(y.index.astype("Int32"))) == fit.robust_loss(X, y)


def test_a_splitter_counts_the_rows_of_a_dict(data):
    X, y = data
    fits = [rsim.fit(each, y, family="gamma", cv=KFold(3)) for each in (X, X.to_dict("list"))]
    assert_array_equal(fits[0].coef, fits[1].coef)
