"""Tables as they come: gaps, codes for unknown, dates, many levels and `rsim.autofit`."""

import datetime
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from inputs import learn_encoding
from numpy.testing import assert_allclose, assert_array_equal

import rsim
from rsim._data.dataset import prepare

pytestmark = pytest.mark.filterwarnings("error")
N = 600


@pytest.fixture(scope="module")
def parcels():
    """A fifth of the parcels were not measured, and those cost 1 more."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(20, 3, (N, 3)), columns=["width", "height", "miles"])
    X["depot"] = rng.choice(["east", "west", None], N)
    X["sent"] = pd.Timestamp("2022-01-01") + pd.to_timedelta(rng.integers(0, 700, N), "D")
    X.loc[rng.random(N) < 0.2, ["width", "height"]] = np.nan
    mean = 0.3 * X.miles + (0.1 * X.width).fillna(3) - 0.7 * X.depot.isna()
    mean += (X.sent - X.sent.min()).dt.days / 700
    return X, mean + rng.normal(0, 0.2, N), mean


@pytest.fixture(scope="module")
def kept(parcels):
    return rsim.fit(*parcels[:2], missing="keep")


def encoding_of(X, **options):
    y = np.arange(len(pd.DataFrame(X)), dtype=float)
    return prepare(X, y, support="real", missing="keep", wide=True, **options).encoding


def test_gaps_have_effects_and_those_in_the_same_rows_share_one(parcels, kept):
    X, _, mean = parcels
    assert kept._encoding.gaps == {0: 5, 1: 5}
    assert {"width[(empty)]", "depot[(empty)]"} < set(kept.feature_names)
    assert np.std(kept.predict(X) - mean) < 0.04
    assert not kept.leverage_points.any()


def test_results_are_given_by_the_columns_of_the_table(parcels, kept):
    X = parcels[0]
    assert kept.selected == list(kept.terms(X)) == list(X)
    assert set(kept.importances().index) == set(X)
    assert_allclose(kept.terms(X).sum(axis=1), kept.index(X))
    assert kept.wald_test("width").df == 2


def test_a_filled_cell_is_no_leverage_point_beside_a_column_that_predicts_it():
    rng = np.random.default_rng(1)
    a = rng.normal(size=N)
    b = np.where(abs(a) > 2, np.nan, a + rng.normal(0, 0.05, N))
    y = a + rng.normal(0, 0.1, N) + np.where(a > 2, 0.4, 0)
    assert not rsim.fit(np.c_[a, b], y, missing="keep", linear=[0, 1]).leverage_points.any()


def test_rows_without_a_response_or_an_offset_are_dropped_and_counted(parcels):
    X, y, _ = parcels
    offset = np.where(np.arange(N) == 7, np.nan, 0)
    fit = rsim.fit(X, y.where(y.index > 2), offset=offset, missing="keep")
    assert np.flatnonzero(np.isnan(fit.fitted)).tolist() == [0, 1, 2, 7]
    assert fit._tally.n_dropped == 4


@pytest.mark.parametrize("interval", ["mean_interval", "predict_interval"])
def test_a_first_gap_is_typical_and_adds_the_variance_of_its_effect(parcels, kept, interval):
    rows = parcels[0].iloc[[0, 0]].assign(miles=[parcels[0].miles.median(), np.nan])
    assert_allclose(*kept.predict(rows), rtol=1e-3)
    known, empty = np.ptp(getattr(kept, interval)(rows), axis=1) / (2 * 1.96)
    assert_allclose(np.sqrt(empty**2 - known**2), 0.3 * 3, rtol=0.12)


def test_a_factors_first_gap_is_a_typical_level_but_cannot_be_refitted(parcels):
    X, y = parcels[0].fillna({"depot": "north"}), parcels[1]
    fit = rsim.fit(X, y, missing="keep")
    rows = X.iloc[[0] * 4].assign(depot=["east", "north", "west", None])
    assert_allclose(fit.index(rows)[:3].mean(), fit.index(rows)[3])
    assert np.ptp(fit.mean_interval(rows), axis=1).argmax() == 3
    with pytest.raises(ValueError, match="'depot' of X has empty cells"):
        fit.refit(parcels[0], y)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*range(18, 80), *[999] * 3], (999,)),
        ([*range(18, 80), *[-999, 998, 999] * 3, 5000], (-999, 998, 999)),
        ([1, 2, 3, 4, 5, 9] * 5, (9,)),
        ([*range(100, 130), *[0] * 3, *[1234] * 6], (1234,)),
        ([*range(18, 100), *[99] * 20], ()),
        ([*range(18, 80), 999], ()),
        ([0, 1, 10, 100, 1000] * 20, ()),
        ([0, 999] * 20, ()),
    ],
)
def test_a_code_for_unknown_is_far_and_repeats(values, codes):
    encoding = encoding_of({"x": values})
    assert encoding.conversion(0).unknown == codes
    if codes:
        coded, empty = encoding.transform({"x": [codes[0], None]}).numbers
        assert_array_equal(coded, empty)
        assert f"{codes[0]} " in next(encoding.notes())


def test_a_weight_of_two_fills_gaps_as_a_repeated_row_does():
    x, weights = np.array([1, 2, 4, 8, np.nan]), [1, 1, 1, 4, 2]
    repeated = encoding_of({"x": x.repeat(weights)})
    assert encoding_of({"x": x}, sample_weight=weights) == repeated
    assert repeated.conversion(0).typical == 8


def test_gaps_and_dates_survive_saving_and_refitting(parcels, kept, tmp_path):
    X, y, _ = parcels
    kept.save(tmp_path / "model.json")
    loaded = rsim.load(tmp_path / "model.json")
    assert loaded._encoding == kept._encoding
    assert_array_equal(loaded.predict(X), kept.predict(X))
    assert_allclose(loaded.refit(X, y).fitted, kept.fitted, atol=0.02)
    assert json.loads((tmp_path / "model.json").read_text())["keeps_gaps"] is True


def test_a_formula_keeps_gaps_and_dates(parcels, kept, tmp_path):
    X, y, _ = parcels
    fit = rsim.from_formula("y ~ .", X.assign(y=y), missing="keep")
    assert_allclose(fit.fitted, kept.fitted, atol=0.01)
    formula = "y ~ log(width) * depot + linear(height) + s(sent) + miles"
    fit = rsim.from_formula(formula, X.assign(y=y), missing="keep")
    fit.save(tmp_path / "model.json")
    assert_allclose(rsim.load(tmp_path / "model.json").predict(X), fit.fitted)
    assert fit.term_curve("sent").value.dtype.kind == "M"
    assert np.isfinite(fit.relativities().relativity).all()


def test_dask_keeps_gaps_and_reads_dates_as_memory_does(parcels, kept):
    dd = pytest.importorskip("dask.dataframe")
    X, y, _ = parcels
    table = X.assign(y=y, sent=X.sent.dt.strftime("%d/%m/%Y")).sort_values("depot")
    model = rsim.dask.fit(dd.from_pandas(table, 4, sort=False), "y", missing="keep")
    assert model.feature_names == kept.feature_names
    assert_allclose(model.predict(X), kept.fitted, atol=0.01)


def test_keeping_gaps_is_refused_where_it_cannot_be_done(parcels):
    X, y = parcels[0][["miles", "sent"]], parcels[1]
    with pytest.raises(ValueError, match=r"published procedure does not take.*keep"):
        rsim.fit(X, y, missing="keep", method="paper")
    with pytest.raises(ValueError, match='fitted without missing="keep"'):
        rsim.fit(X, y).refit(X, y, missing="keep")


def test_a_curve_takes_and_gives_dates(kept):
    curve = kept.term_curve("sent", ["2022-01-01", "2023-01-01"])
    assert curve.value.tolist() == [pd.Timestamp("2022"), pd.Timestamp("2023")]
    assert_allclose(curve.part.diff()[1], 365 * kept.coef[kept.feature_names.index("sent")])
    assert kept.term_curve("sent").value.between("2022", "2024").all()


def test_new_times_are_put_on_the_fitted_clock():
    noons = pd.DatetimeIndex(["2023-01-01 12:00", "2023-07-01 12:00"], tz="Europe/Zurich")
    encoding = learn_encoding({"at": noons})
    for times in (
        noons,
        noons.tz_convert("Asia/Tokyo"),
        noons.tz_localize(None),
        noons.astype(str),
    ):
        for column in (times, times.tolist()):
            assert (encoding.transform({"at": column}).numbers % 1 == 0.5).all()
    with pytest.raises(ValueError, match="fitted times had none"):
        learn_encoding({"at": noons.tz_localize(None)}).transform({"at": noons})


@pytest.mark.parametrize("fitted", range(3))
def test_dates_durations_and_numbers_do_not_stand_for_each_other(fitted):
    kinds = [datetime.date(2020, 1, 1), datetime.timedelta(3), 3.0]
    encoding = learn_encoding({"x": [kinds.pop(fitted)]})
    for other in kinds:
        with pytest.raises(TypeError, match=r"'x' of X holds .* but the model was fitted with"):
            encoding.transform({"x": [other]})


def test_day_and_month_are_never_swapped_in_silence():
    encoding = learn_encoding({"on": ["28/11/2023", "01/02/2024"]})
    days = encoding.transform({"on": ["03/04/2024"]}).numbers[0]
    assert encoding.conversion(0).clock.shown(days)[0] == pd.Timestamp("2024-04-03")
    with pytest.raises(ValueError, match="not a date in the order 'dmy'"):
        encoding.transform({"on": ["11/28/2023"]})
    with pytest.warns(rsim.FitWarning, match="may be 2024-02-01.*categories"):
        assert learn_encoding({"on": ["01/02/2024", "03/04/2024"] * 2}).levels[0]
    with pytest.warns(rsim.FitWarning, match="read day first"):
        learn_encoding({"on": ["01.02.2024", "03.04.2024"]})


def test_one_error_names_every_column_in_the_way(parcels):
    X, y, _ = parcels
    X = X.assign(ref=[f"R{k}" for k in range(N)], miles=X.miles.astype(object).mask(y > 11, "far"))
    with pytest.raises(ValueError, match=r"(?s)5 columns.*width.*miles.*depot.*ref.*autofit"):
        rsim.fit(X, y)


def test_a_factor_beyond_the_limit_is_refused_or_left_out():
    X = {"x": np.arange(400_002.0), "g": pd.Categorical(np.arange(400_002) // 2)}
    with pytest.raises(ValueError, match=r"'g' of X has 200,001 .* limit .* 200,000"):
        learn_encoding(X)
    assert [each.name for each in encoding_of(X, tidy_but=()).left_out] == ["g"]


def test_autofit_leaves_out_what_is_of_no_use_and_says_so(parcels, tmp_path):
    X, y, mean = parcels
    rows = np.arange(N)
    table = X.assign(
        cost=y,
        ref=[f"R{k}" for k in rows],
        remark=[f"left at door {k % 400} today" for k in rows],
        order_no=rows * 7,
        blank=np.nan,
        land="CH",
        tags=[[k] for k in rows],
        driver_id=rows % 30,
        miles=X.miles.astype(str).mask(rows % 50 == 0, "unknown"),
    )
    with warnings.catch_warnings(action="ignore"):  # the rows of unknown miles are noisier
        fit = rsim.autofit(table, "cost", family="gaussian")
    fit.save(tmp_path / "model.json")
    model = rsim.load(tmp_path / "model.json")
    reasons = {name: reason for name, _, reason in model._encoding.left_out}
    assert list(reasons) == ["ref", "remark", "order_no", "blank", "land", "tags"]
    assert reasons["remark"] == "free text"
    assert all(repr(name) in str(model.summary()) for name in [*reasons, "miles"])
    assert len(model.term_curve("driver_id")) == 30
    assert np.median(abs(model.predict(table[[*X, "driver_id"]]) - mean)) < 0.05


def test_autofit_matches_an_array_by_the_positions_that_it_was_given(parcels):
    X = np.c_[np.ones(N), parcels[0][["miles", "width"]]]
    X[3, 1] = np.inf
    estimator = rsim.SingleIndexRegressor.auto(family="gaussian", smooth=[2])
    assert estimator.__sklearn_tags__().input_tags.allow_nan
    fit = estimator.fit(X, parcels[2]).fit_
    assert (fit.selected, fit._parameters.settings.smooth) == (["x1", "x2"], (1,))
    assert_allclose(estimator.predict(X), fit.fitted)
    assert estimator.feature_importances_.argsort().tolist() == [0, 2, 1]


def test_a_column_that_is_the_whole_index_has_an_importance(parcels):
    X, y = parcels[0][["miles"]], parcels[1]
    inside, beside = (rsim.SingleIndexRegressor(linear=k).fit(X, y) for k in (None, 0))
    assert_allclose(inside.feature_importances_, beside.feature_importances_, rtol=0.3)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow", "lists", "arrays", "cells"])
def test_a_few_rows_get_exactly_the_values_of_the_batch(parcels, library):
    X, y, _ = parcels
    X = X.assign(size=pd.Categorical(np.arange(N) % 3), miles=X.miles.mask(X.index % 20 == 0, 999))
    with warnings.catch_warnings(action="ignore"):
        fit = rsim.autofit(X, y + np.sin(X.width.fillna(0) / 2), family="gaussian")
    X = X.assign(depot=X.depot.mask(X.index == 1, "new"), height=X.height.mask(X.index == 2))
    hold = {
        "pandas": lambda rows: rows,
        "polars": lambda rows: pytest.importorskip("polars").from_pandas(
            rows.astype({"size": int})
        ),
        "pyarrow": lambda rows: pytest.importorskip("pyarrow").table(rows),
        "lists": lambda rows: rows.to_dict("list"),
        "arrays": lambda rows: {name: rows[name].to_numpy() for name in rows},
        "cells": lambda rows: rows.iloc[0].to_dict(),
    }[library]
    batch, encoding = fit.predict(X), fit._encoding
    for rows in (slice(0, 1), slice(1, 2), slice(2, 3), slice(3, 4 if library == "cells" else 30)):
        few = hold(X[rows])
        assert_array_equal(fit.predict(few), batch[rows])
        cells = encoding._few_cells(few, None if type(few) is dict else encoding.open(few))
        assert encoding._cell_encoder.encode(cells, True) is not None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"miles": [np.inf]}, "'miles' of X is infinite"),
        ({"miles": ["far"]}, "'miles' of X must hold numbers"),
        ({"miles": [1, 2]}, "Make each column a vector of 1 value"),
        ({"depot": ["north"]}, "the level 'north'"),
        ({"sent": ["soon"]}, "'sent' of X has 'soon'"),
    ],
)
def test_a_bad_cell_in_one_row_is_named(parcels, kept, change, message):
    with pytest.raises(ValueError, match=message):
        kept.predict(parcels[0][:1].to_dict("list") | change)


@pytest.mark.parametrize(("words", "is_kept"), [("", True), (" was left at the door", False)])
def test_text_that_seldom_repeats_is_kept_as_names_and_not_as_prose(words, is_kept):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"x": rng.normal(size=300), "text": [f"P{k % 200}{words}" for k in range(300)]}
    )
    fit = rsim.autofit(X, X["x"] + rng.normal(size=300))
    assert ("text" in fit.selected) == is_kept
