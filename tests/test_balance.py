"""The loading reaches the levels that can bear it, and shows in the terms."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rsim

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

QUICK = {"index_bandwidth": 1.0, "link_bandwidth": 1.0, "trim": None}


def book(n, seed=0):
    """Amounts of which a few in the zones a and b are many times the usual."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"zone": rng.choice(list("abcd"), n), "age": rng.uniform(-1, 1, n)})
    X["make"] = np.where(rng.random(n) < 0.5, X.zone, rng.choice(list("abcd"), n))
    y = np.exp(0.5 * X.age + 0.3 * (X.zone == "c")) * rng.gamma(20, 1 / 20, n)
    share = X.zone.map({"a": 0.15, "b": 0.02}).fillna(0)
    return X, (y * np.where(rng.random(n) < share, 5, 1)).to_numpy()


@pytest.mark.parametrize("n", [6_000, 40_000], ids=["whole", "sampled"])
@pytest.mark.parametrize("family", ["gamma", "gaussian"])
def test_every_large_level_adds_up(n, family):
    X, y = book(n)
    fit = rsim.fit(X, y, family=family, linear=list(X), balance=True, trim=None)
    assert fit.fitted.sum() == pytest.approx(y.sum(), rel=1e-9)
    for column in ("zone", "make"):
        assert_allclose(fit.validate(X, y, column).ratio, 1, atol=0.015)


def test_small_levels_are_not_loaded_for_their_luck():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"zone": rng.integers(40, size=2000).astype(str), "x": rng.normal(size=2000)})
    y = rng.lognormal(0.3 * X.x, 1.2)
    plain, loaded = (rsim.fit(X, y, family="gamma", balance=b, **QUICK) for b in (False, True))
    assert np.log(loaded.fitted / plain.fitted).std() < 1e-9


@pytest.mark.parametrize("linear", [["zone", "age", "make"], ["age"]])
def test_the_terms_are_the_price(linear):
    X, y = book(3000)
    fit = rsim.fit(X, y, family="gamma", linear=linear, balance=True, trim=None)
    parts, curve = fit.terms(X), fit.term_curve("zone", X.zone)
    inside = [name for name in X if name not in linear]
    rest = np.log(fit.predict(X)) - fit.link(fit.index(X)) - parts.drop(columns=inside).sum(axis=1)
    assert np.ptp(rest) < 1e-9
    assert_allclose(curve.part, parts.zone)
    if inside:
        assert np.ptp(curve.loading) > 0.2
        assert_allclose(curve.loading, parts["zone (loading)"])


@pytest.mark.parametrize(("share", "is_warned"), [(0.01, False), (0.06, True)])
def test_one_claim_that_moves_every_price_is_pointed_out(share, is_warned):
    X, y = book(3000)
    y = np.append(share * y.sum(), y[1:])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rsim.fit(X, y, family="gamma", balance=True, **QUICK)
    assert any("one response alone is 6%" in str(w.message) for w in caught) == is_warned
    assert any("rests on a few rows" in str(w.message) for w in caught) == is_warned
