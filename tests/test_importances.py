"""`Model.importances` is the spread of each term's effect on the family's scale."""

import numpy as np
import pandas as pd
import pytest
from fixtures.kinds import FOLDER, fitted
from numpy.testing import assert_allclose

import rsim


@pytest.mark.parametrize("linear", [None, ["area"], ["area", "wide", "bent", "noise"]])
def test_importances_are_the_spreads_of_the_true_effects(linear):
    rng, n = np.random.default_rng(0), 2000
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 3)) * [1, 1000, 1], columns=["noise", "wide", "bent"])
    X["area"] = rng.choice(["coast", "town"], n)
    effects = pd.DataFrame(
        {"wide": X.wide / 1000, "bent": X.bent**2, "area": 0.3 * (X.area == "town"), "noise": 0.0}
    )
    y = np.exp(effects.sum(axis=1)) * rng.gamma(30, 1 / 30, n)
    found = rsim.fit(X, y, family="gamma", smooth="auto", linear=linear).importances()
    assert list(found.index) == list(effects)
    assert_allclose(found, effects.std(), atol=0.015)


def test_a_column_matters_under_a_link_whose_mean_slope_is_zero():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(500, 2))
    found = rsim.fit(X, X[:, 1] ** 2 + rng.normal(0, 0.2, 500)).importances()
    assert_allclose(found[["x1", "x0"]], [np.std(X[:, 1] ** 2), 0], atol=0.1)


@pytest.mark.filterwarnings("ignore::rsim.FitWarning")
@pytest.mark.parametrize("name", ["gam", "products"])
def test_importances_are_saved_and_those_of_an_older_file_are_near(name, tmp_path):
    fitted(name).save(tmp_path / "model.json")
    found = rsim.load(tmp_path / "model.json").importances()
    assert found.equals(fitted(name).importances())
    older = rsim.load(FOLDER / f"v2-{name}.model.json").importances()
    assert_allclose(older[found.index], found, atol=0.25 * found.max())
