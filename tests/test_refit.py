"""A refit keeps what the earlier model decided, and follows the new rows as a full fit would."""

import numpy as np
import pytest
from fixtures.kinds import KINDS, N_ROWS, fit, fitted, policies, results, rows_for
from numpy.testing import assert_array_equal, assert_equal

import rsim
from rsim._estimation import estimate, refit
from rsim._estimation.finish import bandwidths
from rsim._estimation.start import convex
from rsim._inference.rows import block_of

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

LATER = policies(800, seed=1)


def later(name):
    return policies(N_ROWS[name], seed=1) if name in N_ROWS else LATER


def refitted(model, name):
    X, y, vectors = rows_for(name, later(name))
    return model.refit(X, y, **vectors)


@pytest.mark.parametrize("name", KINDS)
def test_a_refit_keeps_the_bandwidths_and_agrees_with_a_full_fit(name):
    model, (X, _, vectors) = fitted(name), rows_for(name, later(name))
    quick = refitted(model, name)
    fixed = {key: getattr(model, key) for key in ("index_bandwidth", "link_bandwidth")}
    assert (quick.index_bandwidth, quick.link_bandwidth) == tuple(fixed.values())
    assert (quick.family, quick.cv_results) == (model.family, {})
    full = fit(name, later(name), **(fixed if model.feature_names else {}))
    low, high = full.mean_interval(X, 0.68, offset=vectors.get("offset")).T
    assert np.mean((low < quick.fitted) & (quick.fitted < high)) > 0.95


@pytest.mark.parametrize("name", KINDS)
def test_a_loaded_model_refits_to_the_same_bits_and_the_refit_is_saved(name, tmp_path):
    fitted(name).save(tmp_path / "first.json")
    refitted(rsim.load(tmp_path / "first.json"), name).save(tmp_path / "second.json")
    expected = results(refitted(fitted(name), name), name)
    assert_equal(results(rsim.load(tmp_path / "second.json"), name), expected)


def test_a_refit_neither_searches_nor_cross_validates(monkeypatch):
    model = fitted("curves")
    monkeypatch.delattr(estimate, "find_direction")
    monkeypatch.delattr(bandwidths, "Validation")
    assert refitted(model, "curves").converged


@pytest.mark.parametrize("name", ["curves", "products"])
def test_a_refit_sets_out_from_the_earlier_index_with_its_bends(name, monkeypatch):
    starts = []

    def along(working, direction):
        starts.append((working.rows, working.state._replace(coef=direction).place(working.rows)[1]))
        return convex.along(working, direction)

    monkeypatch.setattr(refit, "along", along)
    fitted(name).refit(*rows_for(name)[:2])
    ((rows, index),) = starts
    assert len(fitted(name)._parameters.fit.bends)
    assert np.corrcoef(index, fitted(name).index(block_of(rows)))[0, 1] > 0.9999


def test_a_curve_that_was_straight_may_bend_in_a_refit():
    rng = np.random.default_rng(0)
    X, noise = rng.uniform(-1, 1, (600, 2)), rng.normal(0, 0.1, 600)
    model = rsim.fit(X, X.sum(axis=1) + noise, smooth="auto", linear=[0, 1])
    truth = X[:, 0] ** 2 + X[:, 1]
    assert np.std(model.refit(X, truth + noise).fitted - truth) < 0.03


def test_a_balanced_refit_adds_up_to_the_new_total():
    assert refitted(fitted("balanced"), "balanced").fitted.sum() == pytest.approx(LATER.large.sum())


def test_a_refit_keeps_the_selected_columns_whatever_the_new_rows_say():
    model, (X, y, _) = fitted("selected"), rows_for("selected", LATER)
    assert "noise" not in model.selected
    quick = model.refit(X, y * np.exp(X["noise"] / 4))
    assert quick.selected == model.selected
    assert_array_equal(quick.coef == 0, model.coef == 0)


def test_the_clusters_of_a_refit_are_those_of_its_own_rows():
    X, y, _ = rows_for("clustered", LATER)
    shared = np.random.default_rng(0).normal(0, 0.3, 60)[LATER.broker]
    X, y = X.assign(noise=LATER.broker / 60), y * np.exp(shared)
    model = fitted("clustered")
    apart, together = model.refit(X, y), model.refit(X, y, cluster=LATER.broker)
    noise = model.feature_names.index("noise")
    assert together.stderr()[noise] > 1.5 * apart.stderr()[noise]


def test_the_published_procedure_refuses_clusters_in_a_refit_too():
    X, y = rsim.datasets.simulate("S1", random_state=0)
    model = rsim.fit(X, y, method="paper", index_bandwidth=0.3, link_bandwidth=0.3)
    with pytest.raises(ValueError, match="does not take 'cluster'"):
        model.refit(X, y, cluster=np.arange(len(y)) // 2)


def test_a_refit_keeps_which_class_is_predicted():
    X, y, _ = rows_for("binomial", LATER)
    model = fitted("binomial")
    reordered = y.astype("category").cat.reorder_categories(["yes", "no"])
    assert_array_equal(model.refit(X, reordered).fitted, model.refit(X, y).fitted)


@pytest.mark.parametrize("name", ["curves", "glm", "products", "poisson"])
def test_a_refit_on_rows_that_lack_a_level_still_predicts_it(name):
    X, y, vectors = rows_for(name, LATER[LATER.area != "hills"])
    bounds = results(fitted(name).refit(X, y, **vectors), name)["mean_interval"]
    assert np.isfinite(bounds).all()


@pytest.mark.parametrize(("name", "noise"), [("selected", LATER.noise), ("lognormal", 0.0)])
def test_a_refit_on_rows_with_a_constant_index_is_refused(name, noise):
    X, y, _ = rows_for(name, LATER.assign(age=40.0, power=90.0, area="town", noise=noise))
    with pytest.raises(ValueError, match="constant in these rows"):
        fitted(name).refit(X, y)
