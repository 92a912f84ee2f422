"""The summary as text, as HTML and as a data frame."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from scipy.special import kl_div

import rsim

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

SPOILED = {"case 7": 1000.0, "case 40": 200.0, "case 3": 50.0}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    labels = [f"case {i}" for i in range(400)]
    X = pd.DataFrame(rng.normal(size=(400, 3)), labels, ["stay", "age", "noise"])
    X["ward"] = rng.choice(["a", "b", "c"], 400)
    mean = np.exp(5 + 0.8 * X.stay + 0.4 * X.age + 0.3 * (X.ward == "b"))
    y = (mean * rng.gamma(20, 1 / 20, 400)).rename("cost")
    for label, factor in SPOILED.items():
        y[label] *= factor
    return X, y


@pytest.fixture(scope="module")
def fit(data):
    return rsim.fit(*data, family="gamma", linear="ward")


def prose(model):
    return " ".join(str(model.summary()).split())


def terms_table(model):
    lines = str(model.summary()).partition("Terms, by importance")[2].split("-" * 80)[1]
    return {name: cells for name, *cells in map(str.split, lines.strip().splitlines())}


def listed_rows(model):
    return re.findall(r"^(case \d+) ", str(model.summary()), re.MULTILINE)


def widest(model):
    lines = str(model.summary()).splitlines()
    return max(sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in line) for line in lines)


@pytest.mark.parametrize(("errors", "is_narrow"), [(0.5, False), (2.4, True), (6.0, False)])
def test_a_narrow_result_is_named_and_sent_to_the_bootstrap(errors, is_narrow):
    rng = np.random.default_rng(0)
    X, noise = pd.DataFrame(rng.normal(size=(400, 2)), columns=["a", "b"]), rng.normal(size=400)
    noise -= X @ np.linalg.lstsq(X, noise)[0]  # so that b's slope is just this many errors
    fit = rsim.fit(X, X.a + X.b * errors / 20 + noise, linear=["a", "b"], loss="deviance")
    text = prose(fit)
    assert ("Only narrowly significant: 'b'." in text) == ("bootstrap()" in text) == is_narrow


def test_the_frame_holds_the_models_own_numbers(fit):
    frame = fit.summary().to_frame()
    assert list(frame.index) == fit.feature_names + fit.linear_names
    index, linear = frame[frame.part == "index"], frame[frame.part == "linear"]
    np.testing.assert_array_equal(index.coef, fit.coef)
    np.testing.assert_array_equal(index.stderr, fit.stderr())
    np.testing.assert_array_equal(index[["lower", "upper"]], fit.conf_int())
    np.testing.assert_array_equal(index.effect, fit.effects)
    np.testing.assert_array_equal(index.effect_stderr, fit.stderr("effects"))
    np.testing.assert_array_equal(linear.coef, fit.linear_coef)
    assert list(frame.pvalue < 0.05) == list(frame.lower * frame.upper > 0)


def test_printed_numbers_are_within_a_tenth_of_a_standard_error(data):
    X, y = data
    summary = rsim.fit(X.iloc[:, :3] * [1e-9, 1, 1e9], y, family="gamma").summary()
    for name, row in summary.to_frame().iloc[1:].iterrows():
        cells = re.findall(rf"^{name} +(.*)", str(summary), re.MULTILINE)[-1].split()
        shown = [float(cells[k]) for k in (0, 1, 3, 4)]
        wanted = [row.coef, row.stderr, row.lower, row.upper]
        np.testing.assert_allclose(shown, wanted, atol=row.stderr / 10, rtol=0)


def test_coefficients_per_sd_and_p_values_do_not_depend_on_units(data):
    X, y = data[0].iloc[:, :3], data[1]
    options = {"family": "gamma", "index_bandwidth": 1.0, "link_bandwidth": 1.0}
    one, other = (rsim.fit(X * k, y, **options).summary().to_frame() for k in (1, [1e3, 1, 1e-4]))
    columns = ["per_sd", "effect_per_sd", "pvalue"]
    np.testing.assert_allclose(one[columns], other[columns], atol=2e-3)


def test_it_says_how_the_model_was_fitted(fit):
    text = prose(fit)
    assert repr(fit.summary()) == str(fit.summary())
    for fact in ("Response: cost", "Family: gamma", "Loss: tukey", "Rows: 400", "Converged: yes"):
        assert fact in text
    assert f"Shape: {fit.shape:.4g}" in text
    assert f"Link bandwidth: {fit.link_bandwidth:.3g}" in text
    assert "false alarms (0.1%)" in text


def test_a_requested_efficiency_is_the_one_shown(data):
    assert "Efficiency: 85.0%" in prose(rsim.fit(*data, family="gamma", efficiency=0.85))
    assert "Efficiency: 100.0%" in prose(rsim.fit(*data, family="gamma", loss="deviance"))


def test_outlying_rows_come_by_label_and_worst_first(fit):
    assert listed_rows(fit)[:3] == list(SPOILED)


def test_labels_stay_with_their_rows_when_others_are_dropped(data):
    X, y = data[0].copy(), data[1]
    X.iloc[[0, 1, 20], 0] = np.nan
    fit = rsim.fit(X, y, family="gamma", missing="drop")
    assert listed_rows(fit)[:3] == list(SPOILED)
    assert "397 (3 dropped)" in prose(fit)


def test_a_long_list_of_outliers_is_cut_and_counted(data):
    X, y = data
    fit = rsim.fit(X, y * np.where(np.arange(400) % 10, 1, 100), family="gamma")
    assert len(listed_rows(fit)) == 10
    assert f"worst 10 of {fit.outliers.sum()} outliers" in prose(fit)


def test_the_outlying_share_is_given_only_for_a_positive_response(data, fit):
    X, y = data
    assert f"hold {y[fit.outliers].sum() / y.sum():.1%} of the total of cost" in prose(fit)
    assert "budget" in prose(fit)
    assert "of the total" not in prose(rsim.fit(X, np.log(y) - 5))


def test_a_loaded_model_has_the_same_summary_without_the_rows(fit, tmp_path):
    fit.save(tmp_path / "model.json")
    model = rsim.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(model.summary().to_frame(), fit.summary().to_frame())
    assert set(str(model.summary()).splitlines()) <= set(str(fit.summary()).splitlines())
    assert not listed_rows(model)


@pytest.mark.parametrize(
    "name",
    ["n" * 300, "入院日数" * 20, "two\nlines\t\x1b[31m", "many words " * 20, "\ud800"],
    ids=ascii,
)
def test_any_name_fits_in_80_columns(data, name):
    X, y = data
    labels = pd.Index([name + label for label in X.index], dtype=object)
    X = X.set_axis(pd.Index([name, "age", "noise", "ward"], dtype=object), axis=1).set_axis(labels)
    fit = rsim.fit(X, y.set_axis(labels).rename(name), family="gamma")
    assert widest(fit) <= 80
    assert str(fit.summary()).replace("\n", "").isprintable()


@pytest.mark.parametrize("scale", [1e-100, 1e7, 1e100])
def test_any_number_fits_in_80_columns(data, scale):
    X, y = data[0].iloc[:, :3] * [1e-30, 1, 1e30], np.log(data[1]) * scale
    y.iloc[5] = -1e300
    fit = rsim.fit(X, y)
    assert widest(fit) <= 80
    assert listed_rows(fit)[0] == "case 5"


def test_of_many_features_the_first_have_lines_and_the_rest_are_named():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(900, 120))
    y = X[:, 0] + rng.normal(size=900) / 4
    fit = rsim.fit(X, y, start=np.eye(120)[0], index_bandwidth=2.0, link_bandwidth=2.0)
    assert widest(fit) <= 80
    assert set(fit.feature_names) <= set(re.findall(r"x\d+", prose(fit)))
    assert list(terms_table(fit)) == list(fit.importances().index[:20])


def test_a_constant_column_shows_no_nan_and_its_warning_is_repeated(data):
    X, y = data
    fit = rsim.fit(X.assign(same=1.0), y, family="gamma")
    assert "nan" not in prose(fit).lower().split()
    assert "same" not in terms_table(fit)
    assert "'same': constant" in prose(fit)


def test_a_lone_feature_has_no_test_but_its_effect_has(data):
    X, y = data
    row = rsim.fit(X[["stay"]], y, family="gamma").summary().to_frame().loc["stay"]
    assert np.isnan(row.pvalue)
    assert row.per_sd == pytest.approx(1)
    assert row.effect_pvalue < 1e-6


def test_effects_are_withheld_when_the_link_rises_and_falls(data):
    X = data[0].iloc[:, :2]
    fit = rsim.fit(X, (X.stay + X.age) ** 2 + data[0].noise / 5)
    assert "the link rises and falls" in prose(fit)
    assert "effect" not in fit.summary().to_frame()


def test_a_best_bandwidth_at_the_end_of_a_given_grid_is_noted(data, fit):
    X = data[0].iloc[:, :2]
    y = np.sin(2 * (X.stay + X.age)) + data[0].noise / 5
    assert "(its smallest value)" in prose(rsim.fit(X, y, link_bandwidth=[1.0, 2.0, 4.0]))
    assert "given grid" not in prose(rsim.fit(X, y, link_bandwidth=[0.02, 0.2, 4.0]))
    assert "given grid" not in prose(fit)


def test_markup_in_a_name_is_text_in_html(data):
    X, y = data
    name = "<script>alert(1)</script>"
    fit = rsim.fit(X.rename(columns={"age": name}), y.rename(name), family="gamma")
    html = fit.summary()._repr_html_()
    assert "<script" not in html
    assert "&lt;script&gt;alert(1)" in html


def test_the_concrete_data_fit_in_80_columns_of_ascii():
    X = rsim.datasets.concrete()
    y = X.pop("compressive_strength")
    text = str(rsim.fit(X, y, family="gamma").summary())
    assert text.isascii()
    assert max(map(len, text.splitlines())) == 80


def test_the_fitted_total_is_set_against_the_observed_one(data):
    X, y = data
    weights = np.arange(len(y)) % 3
    fit = rsim.fit(X, y, family="gamma", linear="ward", sample_weight=weights)
    assert f"Fitted / observed total: {weights @ fit.fitted / (weights @ y):.1%}" in prose(fit)


def test_the_reference_level_is_named_and_can_be_chosen(data, fit):
    X, y = data
    assert "ward[a] 1.000 reference" in prose(fit)
    X = X.assign(ward=pd.Categorical(X.ward, ["c", "a", "b"]))
    assert "ward[c] 1.000 reference" in prose(rsim.fit(X, y, family="gamma"))


def test_a_straight_link_is_called_one(data):
    x = data[0].stay.to_numpy()
    noise = np.random.default_rng(1).normal(size=len(x))
    assert "straight line" in prose(rsim.fit(x, x + noise, link_bandwidth=20))
    assert "straight line" not in prose(rsim.fit(x, x * x + noise))


def line_of(model, name):
    return re.findall(rf"^{re.escape(name)} +(.*)", str(model.summary()), re.MULTILINE)[-1].split()


def test_a_level_is_shown_as_its_ratio_to_the_reference(data):
    fit = rsim.fit(*data, family="gamma")
    wanted = fit.relativities().set_index("value").loc["b"]
    ratio, lower, upper, p, rows = line_of(fit, "ward[b]")
    assert [ratio, lower, upper] == [f"{v:.3f}" for v in wanted[["relativity", "lower", "upper"]]]
    assert (p, rows) == ("<0.001", str((data[0].ward == "b").sum()))
    assert line_of(fit, "ward[a]")[:2] == ["1.000", "reference"]


def test_a_curve_and_a_large_factor_have_one_line_each(data):
    X = data[0].assign(make=[f"m{k % 40}" for k in range(400)])
    y = X.stay + np.sin(2 * X.age) + X.noise / 5
    fit = rsim.fit(X[["stay", "age", "make"]], y, smooth="age")
    assert len(re.findall("^(age|make)[ []", str(fit.summary()), re.MULTILINE)) == 2
    assert line_of(fit, "age")[::4] == ["curve", "<0.001"]
    assert line_of(fit, "make")[::5] == ["40", f"{fit.wald_test('make').pvalue:.3f}"]
    assert len(fit.summary().to_frame()) == 41


def test_the_test_of_the_link_is_put_into_words(data):
    X, noise = data[0][["stay", "age"]], data[0].noise / 3
    assert "straight line" in prose(rsim.fit(X, X.stay + X.age + noise))
    assert "It bends (P < 0.001)" in prose(rsim.fit(X, np.tanh(X.stay + X.age) + noise))


def test_a_bend_that_is_certain_but_slight_is_not_announced():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 40_000)
    fit = rsim.fit(x, x + 0.1 * x * x + rng.normal(size=len(x)) / 2)
    assert fit.link_test().pvalue < 0.001
    assert "bends" not in prose(fit)


def explained(model):
    return float(re.search(r"Deviance explained: (\S+)%", prose(model))[1]) / 100


def test_the_share_explained_is_r_squared_and_outliers_leave_it_alone():
    rng = np.random.default_rng(0)
    x, offset = rng.normal(size=(2, 4000))
    y = x + 5 * offset + rng.normal(size=4000)
    assert explained(rsim.fit(x, y, offset=5 * offset)) == pytest.approx(0.5, abs=0.025)
    y[::10] += 1000
    assert explained(rsim.fit(x, y, offset=5 * offset)) == pytest.approx(0.5, abs=0.025)


def test_the_share_explained_of_counts_is_that_of_the_deviance():
    rng = np.random.default_rng(0)
    x, exposure = rng.normal(size=5000), rng.uniform(0.5, 4, 5000)
    y = rng.poisson(mean := exposure * np.exp(x / 2))
    fitted, null = (kl_div(y, m).sum() for m in (mean, exposure * y.sum() / exposure.sum()))
    fit = rsim.fit(x, y, family="poisson", offset=np.log(exposure))
    assert explained(fit) == pytest.approx(1 - fitted / null, abs=0.01)


@pytest.mark.parametrize("shrink", ["auto", None])
def test_many_idle_levels_do_not_flatter_the_share_explained(shrink):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=900), "g": [f"g{k % 150}" for k in range(900)]})
    y = X.x / 2 + rng.normal(size=900)
    alone = explained(rsim.fit(X[["x"]], y))
    assert explained(rsim.fit(X, y, linear="g", shrink=shrink)) < alone + 0.02


def test_it_reads_from_the_fit_to_the_terms_to_the_outliers_to_the_tuning(data):
    X, y = data
    fit = rsim.fit(X.assign(same=1.0), y, family="auto")
    text = prose(fit)
    marks = ["Deviance explained", "runner-up", "Terms, by", "Outlying", "[1]", "bandwidth:"]
    assert sorted(marks, key=text.index) == marks
    table = terms_table(fit)
    assert list(table) == ["stay", "age", "ward", "noise"]
    shown = [float(cells[-4]) for cells in table.values()]
    np.testing.assert_allclose(shown, fit.importances()[list(table)], atol=0.005)


def test_selection_is_declared_with_what_it_left_out(data, fit):
    selecting = rsim.fit(*data, family="gamma", select=True)
    assert selecting.selected == ["stay", "age", "ward"]
    assert "left out 'noise'. Intervals and P values ignore the selection" in prose(selecting)
    assert "selection" not in prose(fit)


@pytest.mark.parametrize(
    ("family", "modelled", "fact"),
    [
        ("poisson", "log(mean y)", "poisson, log scale"),
        ("negbinomial", "log(mean y)", "Shape:"),
        ("tweedie", "log(mean y)", "Power:"),
        ("binomial", "log-odds(y = True)", "binomial, logit scale"),
    ],
)
def test_a_glm_is_described_in_its_familys_words(data, family, modelled, fact):
    X, rng = data[0], np.random.default_rng(2)
    y = rng.poisson(rng.gamma(3, np.exp(X.stay / 2) / 3))
    y = {"binomial": y > 0, "tweedie": rng.gamma(y, 1.0)}.get(family, y)
    fit = rsim.fit(X, y, family=family, linear=list(X))
    text = prose(fit)
    assert f"{modelled} ~ constant + terms" in text
    assert fact in text
    assert not re.search("bandwidth|Kernel|Index|Efficiency", text)
    np.testing.assert_array_equal(fit.summary().to_frame().coef, fit.linear_coef)


def test_rows_of_weight_zero_are_nowhere_in_it(data):
    X, y = data
    used = np.arange(400) >= 50
    weighted = rsim.fit(X, y, family="gamma", sample_weight=1.0 * used)
    assert prose(weighted) == prose(rsim.fit(X[used], y[used], family="gamma"))
