"""Shrinkage does not depend on where a column's 0 lies, and erases nothing that the rows show."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rsim


def places(n=800, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=["east", "north", "size"])
    rows["kind"] = rng.choice(["flat", "house", "shop"], n)
    rows["noise"] = rng.normal(0, 0.4, n)
    return rows


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ east * north + size",
        "y ~ linear(east * north + size)",
        "y ~ east * north * size",
        "y ~ east * north * kind + size",
    ],
)
def test_shifting_the_columns_of_a_product_leaves_the_fit(formula):
    rows = places()
    truth = rows["size"] + 0.2 * rows.east + 0.5 * rows.east * rows.north
    rows["y"] = truth + rows.noise
    shifted = rows.assign(east=rows.east + 4, north=rows.north + 500)
    near, far = (rsim.from_formula(formula, each).fitted for each in (rows, shifted))
    assert_allclose(far, near, atol=0.02)
    assert np.std(far - truth) < 0.07


@pytest.mark.parametrize(
    ("n", "size", "linear"), [(800, 0.5, None), (800, 0.5, "made"), (40_000, 0.05, None)]
)
def test_a_square_or_product_made_by_hand_keeps_its_effect(n, size, linear):
    rows = places(n)
    X = rows[["east", "north", "size"]] + [50, 2000, 0]
    for other in ("north", "east"):
        hidden = size * rows.north * rows[other]
        y = rows["size"] + hidden + rows.noise
        fit = rsim.fit(X.assign(made=X.north * X[other]), y, linear=linear)
        assert np.polyfit(hidden, fit.fitted - rows["size"], 1)[0] == pytest.approx(1, abs=0.35)


def test_columns_that_nearly_repeat_each_other_are_still_shrunk():
    rows = places()
    X = pd.DataFrame({"east": rows.east, "again": rows.east + 1e-4 * rows.north})
    fit = rsim.fit(X, rows.east + rows.noise, linear=list(X))
    assert_allclose(fit.linear_coef, 0.5, atol=0.05)
