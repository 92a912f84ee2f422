"""The panels: what they draw, and that hard data leave them legible."""

import io
import itertools
import sys
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

import rsim

matplotlib = pytest.importorskip("matplotlib")
pyplot = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::rsim.FitWarning")

KINDS = ("link", "effects", "qq", "leverage", "cv", "influence")


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def sample(n=300, q=3):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, q))
    return X, np.tanh(X[:, :2].sum(axis=1)) + rng.normal(size=n) / 10


@pytest.fixture(scope="module")
def fit():
    X, y = sample()
    y[:6] += 1.5
    return rsim.fit(X, y)


def labelled(ax, start):
    return next(artist for artist in ax.get_children() if str(artist.get_label()).startswith(start))


def render(ax):
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=30)


def test_the_figure_has_every_panel_and_changes_no_setting(fit):
    before = dict(matplotlib.rcParams)
    figure = fit.plot()
    assert len({ax.get_title("left") for ax in figure.axes}) == len(KINDS)
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize("kind", KINDS)
def test_a_panel_goes_on_the_given_axes_and_opens_no_figure(fit, kind):
    ax = matplotlib.figure.Figure().subplots()
    assert fit.plot(kind, ax) is ax
    assert ax.has_data()
    assert not pyplot.get_fignums()


def test_bad_arguments_are_refused_with_the_choices(fit):
    with pytest.raises(ValueError, match="'link', 'effects', 'qq'"):
        fit.plot("residuals")
    with pytest.raises(ValueError, match="needs a kind"):
        fit.plot(ax=matplotlib.figure.Figure().subplots())
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        fit.plot("link", matplotlib.figure.Figure().subplots(2))
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_names_the_extra(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"robust-single-index\[plot\]"):
        fit.plot()


def test_the_link_panel_shows_the_link_and_marks_the_outliers(fit):
    ax = fit.plot("link")
    u, curve = labelled(ax, "link").get_data()
    np.testing.assert_allclose(curve, fit.link(u))
    marked = labelled(ax, "outliers").get_offsets()[:, 0]
    np.testing.assert_allclose(marked, fit.index(sample()[0])[fit.outliers])


def test_a_gamma_link_is_drawn_in_the_units_of_the_response():
    X, y = sample()
    fit = rsim.fit(X, 500 * np.exp(y), family="gamma")
    u, curve = labelled(ax := fit.plot("link"), "link").get_data()
    assert ax.get_yscale() == "log"
    np.testing.assert_allclose(curve, np.exp(fit.link(u)))


def test_partial_residuals_lie_about_the_link():
    X, y = sample()
    X[:, 2] += 2000
    offset = np.linspace(0, 50, len(y))
    ax = rsim.fit(X, y + 5 * X[:, 2] + offset, linear=2, offset=offset).plot("link")
    u, partial = max((each.get_offsets() for each in ax.collections), key=len).T
    assert np.std(partial - np.interp(u, *labelled(ax, "link").get_data())) < 0.15
    assert np.ptp(ax.get_ylim()) < 4


@pytest.mark.parametrize("wild", [1e3, 1e300, -1e300])
def test_a_wild_row_is_marked_at_the_edge_and_stretches_no_axis(wild):
    X, y = sample()
    y[0], X[1, 0] = wild, wild
    fit = rsim.fit(X, y)
    for kind in ("link", "qq", "leverage", "influence"):
        ax = fit.plot(kind)
        assert max(np.abs([ax.get_xlim(), ax.get_ylim()]).flat) < 20
        assert len(labelled(ax, "off scale").get_offsets())


@pytest.mark.parametrize("averaged", [False, True])
def test_sound_rows_stay_on_the_qq_line_beside_a_tenth_of_outliers(averaged):
    rng = np.random.default_rng(1)
    X, size = rng.normal(size=(4000, 2)), rng.choice([1.0, 10.0] if averaged else [1.0], 4000)
    y = np.exp(X[:, 0] / 2) * rng.gamma(2 * size, 1 / (2 * size))
    y[:400] *= 1e4
    ax = rsim.fit(X, y, family="gamma", var_weight=size if averaged else None).plot("qq")
    expected, found = ax.collections[1].get_offsets().T
    middle = abs(expected) < NormalDist().inv_cdf(0.975)
    assert abs(found - expected)[middle].max() < 0.15


def test_classes_that_fit_stay_on_the_qq_line_into_its_tails():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 2))
    ax = rsim.fit(X, rng.logistic(X[:, 0] / 2) > 0, family="binomial").plot("qq")
    expected, _ = ax.collections[1].get_offsets().T
    assert expected.max() == pytest.approx(NormalDist().inv_cdf(1 - 0.5 / 20_000))
    assert expected.min() == pytest.approx(-expected.max())


def test_the_distance_is_mahalanobis_when_nothing_is_trimmed():
    X, y = sample()
    X[:, 2] += X[:, 0]
    fit = rsim.fit(X, y, linear=2, trim=None)
    centred = X - X.mean(axis=0)
    squared = (centred @ np.linalg.inv(np.cov(X.T, bias=True)) * centred).sum(axis=1)
    shown = fit.plot("leverage").collections[0].get_offsets()[:, 0]
    np.testing.assert_allclose(shown, np.sqrt(squared)[~fit.outliers], rtol=1e-6)


@pytest.mark.parametrize("n", [300, 2500])
def test_the_influence_panel_holds_the_most_influential_row(n):
    X, y = sample(n)
    fit = rsim.fit(X, y)
    shifts = (abs(fit.influence(X, y)) / n / fit.stderr()).max(axis=1)
    ax = fit.plot("influence")
    heights = np.concatenate([each.get_offsets()[:, 1] for each in ax.collections])
    assert heights.max() == pytest.approx(shifts.max())
    assert ax.texts[0].get_text() == str(shifts.argmax())


def test_the_largest_of_many_effects_are_shown_first():
    X, y = sample(900, 100)
    fit = rsim.fit(X, y, start=np.eye(100)[0], index_bandwidth=1.0, link_bandwidth=1.0)
    ax = fit.plot("effects")
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert set(names[:2]) == {"x0", "x1"}
    assert f"largest {len(names)} of 100" in ax.get_title("left")


def test_many_rows_become_a_density_and_few_points():
    X, y = sample(150_000)
    y[::10] += 2
    fit = rsim.fit(X, y)
    for kind in ("link", "qq", "leverage", "influence"):
        assert sum(len(each.get_offsets()) for each in fit.plot(kind).collections) < 7000
    X[:, 0] += 1
    with pytest.raises(ValueError, match="X has changed"):
        fit.plot("leverage")


@pytest.mark.filterwarnings("error:Glyph")
def test_names_are_drawn_as_written():
    X, y = sample(q=4)
    y[0] = 3
    names = [r"$\nonsense{$", "_hidden", "<script>", "日数"]
    labels = [rf"$\row{i}$" for i in range(len(y))]
    fit = rsim.fit(pd.DataFrame(X, labels, names), pd.Series(y, labels, name=names[0]))
    ax = fit.plot("effects")
    assert set(names[:3]) < {label.get_text() for label in ax.get_yticklabels()}
    for each in (ax, fit.plot("link"), fit.plot("leverage")):
        render(each)


def varieties():
    X, y = sample(120)
    holed = np.where(np.arange(120)[:, None] % 9 == 0, np.nan, X)
    return {
        "fixed bandwidths": (X, y, {"index_bandwidth": 1.0, "link_bandwidth": 0.8}),
        "one feature": (X[:, :1], y, {"link_bandwidth": [0.5]}),
        "classical": (X, y, {"loss": "deviance"}),
        "paper": (X, y, {"method": "paper", "family": "loggamma"}),
        "dropped rows": (holed, y, {"missing": "drop"}),
        "weights": (X, y, {"sample_weight": np.arange(120) % 3, "var_weight": 1 + X[:, 0] ** 2}),
        "constant response": (X, np.ones(120), {}),
        "dummies only": (X > 0, y, {}),
    }


@pytest.mark.parametrize("name", varieties())
def test_every_kind_of_fit_has_finite_panels(name):
    X, y, options = varieties()[name]
    for ax in rsim.fit(X, y, **options).plot().axes:
        assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()


def policies(n=1500, n_levels=300):
    rng = np.random.default_rng(3)
    X = pd.DataFrame({"age": rng.normal(size=n), "area": rng.choice(["$a", "b$", "c"], n)})
    X["make"] = [f"m{k}" for k in rng.integers(n_levels, size=n)]
    return X, rng.poisson(np.exp(np.sin(X.age) + (X.area == "c"))), rng


@pytest.mark.parametrize(
    ("family", "columns", "linear"),
    [
        ("poisson", ["age", "area", "make"], None),
        ("negbinomial", ["area"], "area"),
        ("binomial", ["age", "area"], None),
        ("tweedie", ["age", "area"], ["age", "area"]),
    ],
)
def test_counts_classes_and_zeros_have_every_panel_and_no_legend_covers_one(
    family, columns, linear
):
    X, y, rng = policies()
    y = {"binomial": y > 1, "tweedie": rng.gamma(y, 1.0)}.get(family, y)
    fit = rsim.fit(X[columns], y, family=family, linear=linear)
    cells = matplotlib.figure.Figure((20, 8)).subplots(2, 4).flat
    axes = [
        fit.plot(kind, ax) for kind, ax in zip((*KINDS, "calibration", "terms"), cells, strict=True)
    ]
    render(axes[0])
    for ax in axes:
        assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()
        assert ax.get_legend() is None or not ax.get_legend().get_window_extent().overlaps(ax.bbox)
    expected, found = axes[2].collections[1].get_offsets().T
    assert abs(found - expected)[abs(expected) < 1.5].max() < 0.25


def test_counts_are_drawn_as_group_means_net_of_their_exposure():
    X, _, rng = policies(4000)
    exposure = rng.uniform(10, 100, 4000)
    y = rng.poisson(exposure * np.exp(X.age / 2))
    ax = rsim.fit(X.age, y, family="poisson", offset=np.log(exposure)).plot("link")
    age, means = labelled(ax, "means").get_offsets().T
    np.testing.assert_allclose(means, np.exp(age / 2), rtol=0.1)


def test_the_calibration_panel_shows_what_validate_gives():
    X, y = sample()
    y[:6] += 1.5
    fit = rsim.fit(X, y)
    table, shown = fit.validate(X, y), labelled(fit.plot("calibration"), "all rows").get_data()
    np.testing.assert_allclose(shown, [table.predicted / 30, table.observed / 30])


def panels(fit):
    return {ax.get_title("left"): ax for ax in fit.plot("terms").axes}


def tick_names(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


def test_the_terms_come_by_importance_with_their_whole_curves_and_every_level():
    X, y, _ = policies(n_levels=60)
    fit = rsim.fit(X, y, family="poisson", smooth="age", linear=list(X), trim=None)
    axes = panels(fit)
    assert list(axes) == list(fit.importances().index)
    values, ratios = labelled(axes["age"], "fitted").get_data()
    assert (values.min(), values.max()) == (X.age.min(), X.age.max())
    wanted = fit.term_curve("age", values).part - fit.terms(X).age.mean()
    np.testing.assert_allclose(np.log(ratios), wanted, atol=0.01)
    assert tick_names(axes["area"]) == ["$a", "b$", "c"]
    ratios = labelled(axes["area"], "fitted").get_ydata()
    np.testing.assert_allclose(np.log(ratios), fit.term_curve("area").part, atol=1e-12)
    render(axes["make"])
    boxes = [label.get_window_extent() for label in axes["make"].get_xticklabels()]
    assert len(boxes) == 60
    assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))


def test_of_very_many_levels_the_largest_are_named():
    X, y, _ = policies()
    ax = panels(rsim.fit(X, y, family="poisson"))["make"]
    counts = X.make.value_counts()
    assert counts[tick_names(ax)].min() >= counts.drop(tick_names(ax)).max()
    assert f"of {len(counts)} levels" in ax.get_xlabel()


def test_the_observed_values_show_what_a_straight_term_misses_over_the_exposure():
    rng = np.random.default_rng(0)
    x = rng.integers(5, size=4000).astype(float)
    rates, years = np.array([1, 1.2, 1.7, 1.6, 1.9]), 1 + x
    y = rng.poisson(years * rates[x.astype(int)])
    options = {"family": "poisson", "linear": 0, "loss": "deviance"}
    fit = rsim.fit(x, y, offset=np.log(years), **options)
    (ax,) = panels(fit).values()
    places, observed = labelled(ax, "observed").get_offsets().T
    rates = rates[places.astype(int)]
    np.testing.assert_allclose(observed / observed[0], rates / rates[0], rtol=0.08)
    bars = [path.vertices[:, 1].max() for path in labelled(ax, "exposure").get_paths()]
    exposure = np.bincount(x.astype(int), years)
    np.testing.assert_allclose(bars / np.max(bars), exposure / exposure.max())


def test_a_date_has_a_calendar_and_empty_cells_a_mark_of_their_own():
    rng = np.random.default_rng(0)
    days, size = rng.integers(1500, size=600), rng.normal(size=600)
    X = pd.DataFrame({"day": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"), "size": size})
    X.loc[:99, "size"] = np.nan
    y = days / 500 + X["size"].fillna(3) + rng.normal(size=600) / 10
    axes = panels(rsim.fit(X, y, missing="keep", linear=list(X)))
    assert set(axes) == {"size", "day"}
    render(axes["day"])
    assert {"2021", "2022", "2023"} <= set(tick_names(axes["day"]))
    (side,) = axes["size"].child_axes
    assert tick_names(side) == ["empty"]
    at_zero = np.interp(0, *labelled(axes["size"], "fitted").get_data())
    assert labelled(side, "fitted").get_ydata()[0] - at_zero == pytest.approx(3, abs=0.05)
