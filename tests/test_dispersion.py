"""A dispersion that varies is learned robustly, and everything about a row uses its own."""

import re

import numpy as np
import pandas as pd
import pytest
from samples import fit_with_doubts

import rsim

FAMILIES = ["gaussian", "gamma", "lognormal", "negbinomial", "tweedie"]


def draw(family="gaussian", ratio=9.0, n=2000, seed=0):
    """The taxis have `ratio` times the others' dispersion. Returns X, y and the mean."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    X["use"] = rng.choice(["private", "taxi", "van"], n)
    a = 3 + np.tanh(X.a + X.b / 2 + 0.5 * (X.use == "van")).to_numpy()
    mean, phi = np.exp(a), 0.08 * np.where(X.use == "taxi", ratio, 1.0)
    if family == "gaussian":
        return X, a + rng.normal(size=n) * np.sqrt(phi), a
    if family == "lognormal":
        return X, mean * np.exp(rng.normal(size=n) * np.sqrt(phi) - phi / 2), mean
    if family == "tweedie":
        return X, rng.gamma(rng.poisson(np.sqrt(mean) / phi / 2), 2 * phi * np.sqrt(mean)), mean
    amounts = rng.gamma(1 / phi, mean * phi)
    return X, amounts if family == "gamma" else rng.poisson(amounts), mean


def taxi_ratio(model, X):
    dispersions, taxi = model.predict_dispersion(X), (X.use == "taxi").to_numpy()
    return np.median(dispersions[taxi]) / np.median(dispersions[~taxi])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_noisy_level_is_measured_and_its_intervals_and_flags_hold(family, tmp_path):
    (X, y, _), (new, y_new, _) = draw(family), draw(family, n=3000, seed=1)
    fit = rsim.fit(X, y, family=family, dispersion_by="auto")
    assert taxi_ratio(fit, X) == pytest.approx(9, rel=0.25)
    assert np.log(fit.predict_dispersion(X)).mean() == pytest.approx(0, abs=0.02)
    assert fit.outliers.mean() < 0.004
    low, high = fit.predict_interval(new, 0.9).T
    held = pd.Series((low <= y_new) & (y_new <= high)).groupby(new.use).mean()
    assert held.between(0.865, 0.95).all()

    fit.save(tmp_path / "model.json")
    model = rsim.load(tmp_path / "model.json")
    for method in ("predict", "predict_dispersion", "predict_interval"):
        assert np.array_equal(getattr(model, method)(new[:20]), getattr(fit, method)(new[:20]))
    fresh = rsim.fit(new, y_new, family=family, dispersion_by="auto")
    assert taxi_ratio(model.refit(new, y_new), X) == pytest.approx(taxi_ratio(fresh, X), rel=0.05)


@pytest.mark.parametrize("family", FAMILIES)
def test_rows_of_one_law_keep_one_dispersion(family):
    X, y, _ = draw(family, ratio=1.0, n=1000)
    fit = rsim.fit(X, y, family=family, dispersion_by="auto")
    assert np.array_equal(fit.fitted, rsim.fit(X, y, family=family).fitted)
    assert (fit.predict_dispersion(X) == 1).all()


@pytest.mark.parametrize("where", ["van", "everywhere"])
@pytest.mark.parametrize("ratio", [1.0, 400.0])
def test_wild_rows_do_not_pass_for_noise(where, ratio):
    X, y, _ = draw(ratio=ratio)
    van, taxi = (X.use == "van").to_numpy(), (X.use == "taxi").to_numpy()
    wild = (np.arange(len(y)) % 10 == 0) & (van if where == "van" else True)
    y = y + wild * 3 * np.where(taxi, ratio**0.5, 1)
    fit, _ = fit_with_doubts(X, y, dispersion_by="auto")
    sizes = pd.Series(fit.scale**2 * fit.predict_dispersion(X)).groupby(X.use).median()
    np.testing.assert_allclose(sizes, 0.08 * np.array([1, ratio, 1]), 0.2)
    assert fit.outliers[wild].all()


def test_the_noise_may_follow_a_number_or_the_fitted_value():
    X, _, a = draw()
    noise = np.random.default_rng(1).normal(size=len(a))
    for logs, by in ((1.5 * np.tanh(X.b), "b"), (2 * a, "use")):
        fit = rsim.fit(X, a + 0.1 * np.exp((logs - logs.mean()) / 2) * noise, dispersion_by=by)
        assert np.std(np.log(fit.predict_dispersion(X)) - logs) < 0.25


@pytest.mark.parametrize("linear", [None, ["a", "b", "use"]])
def test_a_log_normal_s_mean_takes_in_each_row_s_own_dispersion(linear):
    X, y, mean = draw("lognormal", n=6000)
    fit = rsim.fit(X, y, family="lognormal", dispersion_by="auto", linear=linear, smooth="auto")
    totals = pd.DataFrame({"fitted": fit.fitted, "mean": mean}).groupby(X.use).sum()
    np.testing.assert_allclose(totals["fitted"], totals["mean"], 0.05)


def test_the_summary_and_the_panel_say_what_is_noisier():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = rsim.fit(*draw()[:2], dispersion_by="auto")
    line = re.search(r"use +(private|van) +taxi +([\d.]+)", str(fit.summary()))
    assert float(line[2]) == pytest.approx(9, rel=0.3)
    ax = fit.plot("dispersion")
    names = [label.get_text() for label in ax.get_yticklabels()]
    across, down = ax.lines[0].get_data()
    assert names[down[across.argmax()]] == "taxi"
    pyplot.close(ax.figure)


def test_standard_errors_and_the_bootstrap_are_those_of_the_true_weights():
    X, y, _ = draw(ratio=25.0, n=1000)
    fit = rsim.fit(X, y, dispersion_by="use")
    told = rsim.fit(X, y, var_weight=np.where(X.use == "taxi", 0.04, 1))
    np.testing.assert_allclose(fit.stderr(), told.stderr(), 0.15)
    np.testing.assert_allclose(fit.bootstrap(60).coef.std(axis=0), told.stderr(), 0.35)
    points = X[:20], y[:20], np.where(X.use[:20] == "taxi", 0.04, 1)
    ours, theirs = fit.influence(*points[:2]), told.influence(*points[:2], var_weight=points[2])
    assert np.linalg.norm(ours - theirs) < 0.2 * np.linalg.norm(theirs)


def test_it_is_what_weights_offsets_and_clusters_leave():
    X, _, a = draw()
    rng = np.random.default_rng(2)
    size, offset = rng.uniform(1, 20, len(a)), rng.normal(size=len(a))
    y = a + offset + rng.normal(size=len(a)) * np.where(X.use == "taxi", 1.5, 0.5) / np.sqrt(size)
    vectors = {"var_weight": size, "offset": offset, "sample_weight": rng.integers(1, 4, len(a))}
    fit = rsim.fit(
        X.assign(size=size), y, dispersion_by="auto", cluster=np.arange(2000) // 4, **vectors
    )
    assert [term.name for term in fit._parameters.dispersion.terms] == ["use"]
    assert taxi_ratio(fit, X.assign(size=size)) == pytest.approx(9, rel=0.25)


def test_rows_beyond_the_sample_have_their_own_dispersions_also_on_dask():
    dd = pytest.importorskip("dask.dataframe")
    X, y, _ = draw(ratio=100.0, n=32_000)
    fit = rsim.fit(X, y, dispersion_by="use")
    assert (fit.robustness_weights == 0).mean() < 0.001
    frame = dd.from_pandas(X.assign(y=y), npartitions=2)
    model = rsim.dask.fit(frame, "y", dispersion_by="use")
    np.testing.assert_allclose(model.stderr(), fit.stderr(), 1e-3)
    np.testing.assert_allclose(
        model.predict_dispersion(frame).compute(), fit.predict_dispersion(X), 1e-3
    )


def test_the_other_front_ends_take_it(tmp_path):
    from rsim._command import main

    X, y, _ = draw(n=600)
    X.assign(y=y).to_csv(rows := tmp_path / "rows.csv", index=False)
    saved = str(tmp_path / "model.json")
    assert (
        main(["fit", str(rows), "--response", "y", "--dispersion-by", "use", "--save", saved]) == 0
    )
    models = [
        rsim.load(saved),
        rsim.from_formula("y ~ a + b * use", X.assign(y=y), dispersion_by="auto"),
        rsim.SingleIndexRegressor(dispersion_by=["use"]).fit(X, y).fit_,
        rsim.autofit(X, y, family="gaussian"),
    ]
    assert all(5 < taxi_ratio(model, X) < 15 for model in models)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson", "dispersion_by": "use"}, "has no dispersion.*negbinomial"),
        ({"method": "paper", "dispersion_by": "auto"}, "does not take 'dispersion_by'"),
        ({"dispersion_by": "colour"}, "dispersion_by.*'colour'"),
    ],
)
def test_what_it_cannot_serve_is_refused(options, message):
    X, y, _ = draw("negbinomial", n=100)
    with pytest.raises(ValueError, match=message):
        rsim.fit(X, y, **options)


@pytest.mark.parametrize("unit", [0.01, 100.0])
def test_the_unit_of_the_weights_changes_no_dispersion(unit):
    X, y, _ = draw()
    plain = rsim.fit(X, y, dispersion_by="auto")
    weighted = rsim.fit(X, y, sample_weight=np.full(len(y), unit), dispersion_by="auto")
    assert weighted.predict_dispersion(X) == pytest.approx(plain.predict_dispersion(X), rel=0.02)
