"""Formulas: what they mean, what they refuse, and that every entry point applies them."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rsim
from rsim._terms.grammar import parse

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

COLUMNS = ["y", "a", "b", "c", "a b"]
CLASSICAL = {"loss": "deviance", "trim": None, "shrink": None}
FULL = "log(y) ~ a*x + a*b + s(log(v)) + x:z + linear(z) + C(k) + offset(log(e))"


def draw(n=500, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(3, 1, n), "z": rng.normal(1, 1, n)})
    data = data.assign(v=rng.lognormal(size=n), e=rng.uniform(1, 3, n), k=rng.integers(1, 4, n))
    data = data.assign(a=rng.choice(list("ABC"), n), b=rng.choice(list("XY"), n))
    mean = 0.3 * data.x * (1 + (data.a == "B")) + 0.4 * data.z + np.sin(np.log(data.v))
    mean += (data.a == "C") & (data.b == "Y")
    return data.assign(y=data.e * np.exp(mean + rng.normal(0, 0.2, n)))


@pytest.fixture(scope="module")
def data():
    return draw()


@pytest.fixture(scope="module")
def full(data):
    return rsim.from_formula(FULL, data)


@pytest.mark.parametrize(
    ("right", "meaning"),
    [
        ("a*b*c - a:b:c - c:a", "a + b + a:b + c + b:c"),
        ("(a + b):c + 1", "a:c + b:c"),
        ("a + b:a + a:b + a:a", "a + b:a"),
        (". - b", "a + c + `a b`"),
        (". + s(a) + linear(b) + offset(log(c))", "s(a) + linear(b) + `a b` + offset(log(c))"),
        ("linear(s(a + log(sqrt(`a b`))))", "linear(s(a)) + linear(s(log(sqrt(`a b`))))"),
        ("a*linear(C(b))", "a + linear(C(b)) + linear(a:C(b))"),
        ("a - a + b\n + a", "b + a"),
    ],
)
def test_a_formula_is_written_out_as_it_is_meant(right, meaning):
    assert str(parse(f"y ~ {right}", COLUMNS)) == f"y ~ {meaning}"


@pytest.mark.parametrize(
    ("marked", "words"),
    [
        ("@a + b", "response and a '~'"),
        ("@y + a ~ b", "response is one column"),
        ("y ~ a +@", "name should come"),
        ("y ~ a + @bb", "Did you mean 'b'"),
        ("y ~ b @c", "backticks"),
        ("y ~ a + @(b + c", "never closed"),
        ("y ~ a + b@)", "closes nothing"),
        ("y ~ a + @`b", "backtick is never closed"),
        ("y ~ a@^2", "no powers"),
        ("y ~ a - @1", "constant cannot"),
        ("y ~ @0 + a", "constant cannot"),
        ("y ~ log(a @+ 1)", "takes one column"),
        ("y ~ log(@C(a))", "takes one column"),
        ("y ~ linear(a@, b)", "comma belongs only"),
        ("y ~ @s(a):b:c", "just one other column"),
        ("y ~ s(@a, log(a))", "just one other column"),
        ("y ~ s(a, @b + c)", "of two columns"),
        ("y ~ a*b + @s(a, b)", "includes a:b already"),
        ("y ~ s(a, df=@0.5)", "df must be a number"),
        ("y ~ s(a, k@=4)", "the only option"),
        ("y ~ s(a, b, df=@4)", "a pair has no df"),
        ("y ~ s(a, df=4) + @s(a):b", "would add to the df"),
        ("y ~ s(a, df=4) + @s(a, df=3)", "two df"),
        ("y ~ b:@offset(a)", "offset cannot interact"),
        ("y ~ b - @offset(a)", "always added"),
        ("y ~ a + @log(y)", "explain itself"),
        ("y ~ @a - a", "no term is left"),
        ("y ~ a + @print('run')", "not a function"),
    ],
)
def test_a_wrong_formula_gets_an_error_that_points_at_the_place(marked, words):
    with pytest.raises(ValueError, match=re.escape(words)) as caught:
        parse(marked.replace("@", ""), COLUMNS)
    _, line, pointer = str(caught.value).split("\n")
    assert pointer.index("^") - 4 == marked.index("@")
    assert line[4:] == marked.replace("@", "")


@settings(derandomize=True, database=None, max_examples=300, deadline=None)
@given(
    st.lists(
        st.sampled_from(
            [*"abcab++-:*().1~` ", "s(", "log(", "C(", "linear(", "offset(", ",", ",df=3"]
        )
    )
)
def test_any_text_is_refused_or_survives_being_written_out(pieces):
    try:
        written = str(parse("y ~ " + "".join(pieces), COLUMNS))
    except ValueError as error:
        assert str(error).endswith("^")
    else:
        assert str(parse(written)) == written


@pytest.mark.parametrize(
    ("short", "full"),
    [
        ("s(a, b)", "s(a) + s(b) + s(a, b)"),
        ("s(a):s(b) + a", "s(a) + s(b) + s(a, b)"),
        ("b*s(log(a))", "b + s(log(a)) + s(log(a)):b"),
        ("linear(s(a + c):b)", "linear(s(a)) + linear(b) + linear(s(c)) + s(a):b + s(c):b"),
        ("linear(s(a + b, df=4.50))", "linear(s(a, df=4.5)) + linear(s(b, df=4.5))"),
    ],
)
def test_a_pair_brings_its_main_effects_and_a_curve_keeps_its_df(short, full):
    assert str(parse(f"y ~ {short}")) == str(parse(f"y ~ {full}")) == f"y ~ {full}"


def test_too_many_terms_are_refused_from_the_text_alone():
    with pytest.raises(ValueError, match="2,047 terms, and the limit is 2,000"):
        parse("y ~ " + "*".join("abcdefghijk"))


@pytest.mark.parametrize("cell", ["AX", "AY", "BX", "CY"])
def test_any_cell_that_the_fit_never_saw_is_refused_or_less_sure(data, cell, tmp_path):
    is_out = data.a + data.b == cell
    rsim.from_formula("log(y) ~ a*b + x", data[~is_out]).save(tmp_path / "model.json")
    model = rsim.load(tmp_path / "model.json")
    assert np.isfinite(model.predict(data[~is_out])).all()
    with pytest.raises(ValueError, match="never saw the combination of levels that 'a:b'"):
        model.predict(data[is_out])
    lenient = rsim.from_formula("log(y) ~ a*b + x", data[~is_out], unseen="average")
    widths = np.diff(lenient.mean_interval(data))
    assert widths[is_out].mean() > widths[~is_out].mean()


def test_a_formula_gives_the_fit_of_its_columns(data):
    found = rsim.from_formula(
        "y ~ x + s(log(v)) + linear(sqrt(e)) + a + C(k)", data, family="gamma"
    )
    X = pd.DataFrame({"x": data.x, "v": np.log(data.v), "e": data.e**0.5, "a": data.a, "k": data.k})
    plain = rsim.fit(X, data.y, family="gamma", smooth="v", linear="e", categorical="k")
    assert found.feature_names == ["x", "log(v)", "a[B]", "a[C]", "C(k)[2]", "C(k)[3]"]
    assert_allclose(found.predict(data), plain.predict(X), rtol=1e-9)


@pytest.mark.parametrize(
    "right",
    ["x*z", "x:z", "a*b", "a:b", "a + a:b", "a*x", "a:x", "x + a:x", "a + a:x", "a:x + b:x + a",
     "a*b*x", "a:b:x", "a*x*z", "a*b*C(k)", "a:b + b:C(k)", "a*log(v) + b:x:z"],
)  # fmt: skip
def test_interactions_span_what_they_do_in_least_squares(data, right):
    ols = pytest.importorskip("statsmodels.formula.api").ols
    peer = ols(f"np.log(y) ~ {right.replace('log', 'np.log')}", data).fit()
    found = rsim.from_formula(f"log(y) ~ linear({right})", data, **CLASSICAL)
    new = draw(50, 1)
    assert_allclose(found.predict(new), peer.predict(new), atol=1e-5)
    assert len(found.linear_coef) == np.count_nonzero(found.linear_coef) == peer.df_model


def test_interactions_have_the_coefficients_and_errors_of_treatment_coding(data):
    ols = pytest.importorskip("statsmodels.formula.api").ols
    peer = ols("np.log(y) ~ a*b + a*x", data.assign(x=data.x - data.x.mean())).fit(cov_type="HC1")
    found = rsim.from_formula("log(y) ~ linear(a*b + a*x)", data, **CLASSICAL)
    names = {"a[B]": "a[T.B]", "x": "x", "a:b[C:Y]": "a[T.C]:b[T.Y]", "a:x[B]": "a[T.B]:x"}
    places, theirs = [found.linear_names.index(name) for name in names], list(names.values())
    assert_allclose(found.linear_coef[places], peer.params[theirs], atol=1e-5)
    assert_allclose(found.stderr("linear_coef")[places], peer.bse[theirs], rtol=0.05)


@pytest.mark.parametrize(
    "right", ["a*x", "x + a:x", "x + linear(a:x)", "linear(x) + a:x", "s(x) + a:x"]
)
def test_slopes_that_vary_by_level_are_found_on_either_side_of_the_link(right):
    data = draw(1500)
    truth = data.x * np.where(data.a == "B", 1.0, 0.5) + data.z
    y = truth + np.random.default_rng(1).normal(0, 0.1, 1500) + 9 * (data.index % 20 == 0)
    found = rsim.from_formula(f"y ~ z + {right}", data.assign(y=y))
    assert np.mean(abs(found.predict(data) - truth)) < 0.02
    assert_allclose(found.predict(data), found.fitted)


def test_the_spread_of_a_number_does_not_depend_on_where_its_lines_cross(data):
    found = rsim.from_formula("log(y) ~ x + z + a:x", data, trim=None)
    assert_allclose(found._parameters.spreads[0], data.x.std(ddof=0))


def test_every_entry_point_takes_the_offset_and_the_functions_from_the_frame(data):
    found = rsim.from_formula("log(y) ~ x + log(v) + a + offset(log(e))", data)
    new = draw(200, 1)
    (X, X_new), offset = (
        (d[["x", "v", "a"]].assign(v=np.log(d.v)) for d in (data, new)),
        np.log(new.e),
    )
    plain = rsim.fit(X, np.log(data.y), offset=np.log(data.e))
    for method in ("predict", "mean_interval", "predict_interval"):
        assert_allclose(getattr(found, method)(new), getattr(plain, method)(X_new, offset=offset))
    for method in ("index", "terms"):
        assert_allclose(
            getattr(found, method)(new.drop(columns="e")), getattr(plain, method)(X_new)
        )
    calls = {
        "robust_loss": lambda loss: loss,
        "validate": np.array,
        "influence": np.array,
        "refit": lambda fit: fit.fitted,
    }
    for method, numbers in calls.items():
        wanted = numbers(getattr(plain, method)(X_new, np.log(new.y), offset=offset))
        for y in (new.y, np.log(new.y)):
            assert_allclose(numbers(getattr(found, method)(new, y)), wanted, rtol=1e-6, atol=1e-9)


def test_an_offset_given_at_prediction_replaces_that_of_the_formula(full, data):
    per_unit = full.predict(data.drop(columns="e"), offset=0)
    assert_allclose(per_unit + np.log(data.e), full.predict(data))
    with pytest.raises(ValueError, match="lacks 'e'"):
        full.predict(data.drop(columns="e"))


def test_options_may_name_columns_which_then_leave_the_dot(data):
    data = data[["y", "x", "z", "k", "e", "v"]].assign(g=data.index // 5)
    roles = {"sample_weight": "k", "var_weight": "v", "offset": "e", "cluster": "g"}
    found = rsim.from_formula("y ~ .", data, family="gamma", **roles)
    plain = rsim.fit(
        data[["x", "z"]], data.y, family="gamma", **{k: data[v] for k, v in roles.items()}
    )
    assert_array_equal(found.conf_int(), plain.conf_int())
    assert_allclose(found.predict(data), plain.fitted)


def test_a_saved_or_pickled_model_keeps_its_formula(full, data, tmp_path):
    full.save(tmp_path / "model.json")
    new = draw(50, 1).assign(x=np.linspace(-1, 8, 50))
    for copy in (rsim.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(full))):
        assert_array_equal(copy.mean_interval(new), full.mean_interval(new))
        assert_array_equal(copy.refit(data, data.y).coef, full.refit(data, data.y).coef)


def test_any_names_and_levels_survive_saving(data, tmp_path):
    odd = data.rename(columns={"x": "x` ~ (1", "a": "1"})
    odd = odd.assign(**{"1": data.a.map({"A": "p", "B": "p:q", "C": "`"})})
    odd = odd.assign(b=data.b.map({"X": "q:r", "Y": "r"}))
    found = rsim.from_formula("log(y) ~ `x`` ~ (1` + `1`:b", odd)
    found.save(tmp_path / "model.json")
    assert len(found.coef) == 6
    assert_allclose(rsim.load(tmp_path / "model.json").predict(odd), found.fitted)


@pytest.mark.parametrize("library", ["dict", "polars", "pyarrow"])
def test_every_kind_of_frame_gives_the_same_fit(full, data, library):
    frame = {name: data[name].tolist() for name in data}
    if library != "dict":
        module = pytest.importorskip(library)
        frame = module.DataFrame(frame) if library == "polars" else module.table(frame)
    assert_array_equal(rsim.from_formula(FULL, frame).predict(frame), full.predict(data))


def test_one_row_no_rows_and_dask_are_predicted_alike(full, data):
    assert full.predict(data.iloc[3]) == full.predict(data)[3] == full.predict(dict(data.iloc[3]))
    assert full.predict(data[:0]).shape == (0,)
    lazy = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    assert_array_equal(full.predict(lazy).compute(), full.predict(data))


def test_the_log_of_a_non_positive_value_names_its_column_and_row(full, data):
    for column in ("v", "e", "y"):
        bad = data.assign(**{column: data[column].mask(data.index == 7, 0.0)})
        with pytest.raises(ValueError, match=f"'{column}' is zero or negative.* row 7"):
            rsim.from_formula(FULL, bad)
        if column != "y":
            with pytest.raises(ValueError, match=f"'{column}' is zero or negative.* row 7"):
                full.predict(bad)


def test_rows_that_are_dropped_or_have_no_weight_may_hold_anything(data):
    bad = data.assign(w=1.0 * (data.index > 1))
    bad.loc[0, ["v", "e", "y"]], bad.loc[1, "a"], bad.loc[2, "b"] = -1.0, "Z", None
    bad.loc[3, "e"] = np.nan
    found = rsim.from_formula(FULL, bad, sample_weight="w", missing="drop")
    clean = rsim.from_formula(FULL, data[4:])
    assert_allclose(found.coef, clean.coef)
    again = found.refit(bad, bad.y, sample_weight=bad.w, missing="drop")
    assert_allclose(again.coef, clean.refit(data[4:], data.y[4:]).coef)


def test_an_unseen_combination_is_refused_unless_it_may_be_averaged(data):
    seen = (data.a != "C") | (data.b != "Y")
    with pytest.raises(ValueError, match=f"'a:b' has in row {seen.argmin()} "):
        rsim.from_formula("log(y) ~ x + a*b", data[seen]).predict(data)
    found = rsim.from_formula("log(y) ~ x + a*b", data[seen], unseen="average")
    assert np.isfinite(found.mean_interval(data)).all()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x + s(a)", {}, "only numbers can bend"),
        ("y ~ x + log(a)", {}, "must hold numbers"),
        ("y ~ x + offset(e)", {"offset": 1.0}, "has an offset already"),
        ("y ~ x", {"cluster": "none"}, "cluster names 'none'"),
        ("y ~ a*x", {"method": "paper"}, "published procedure"),
        ("y ~ s(x)", {"method": "paper"}, "published procedure"),
        ("y ~ x", {"weights": "e"}, "unexpected keyword argument 'weights'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(data, formula, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        rsim.from_formula(formula, data, **options)
