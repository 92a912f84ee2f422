"""The linear part, offsets, variance weights and monotone links, in every family."""

import numpy as np
import pandas as pd
import pytest
from samples import distance, draw, log_gamma, spoiled_on_purpose, wave

import rsim
from rsim.families import Custom

FAMILIES = pytest.mark.parametrize(
    ("family", "noise"),
    [
        ("loggamma", log_gamma),
        ("gaussian", lambda rng, n, shape=3.0: rng.normal(0, shape**-0.5, n)),
        (Custom(lambda s: -s - np.exp(-s)), lambda rng, n, shape=3.0: -log_gamma(rng, n, shape)),
    ],
    ids=["loggamma", "gaussian", "custom"],
)


@FAMILIES
@pytest.mark.parametrize("link", [wave, lambda u: np.sin(3 * u)], ids=["wave", "wiggly"])
def test_the_linear_part_is_recovered_beside_the_link(family, noise, link):
    X, y, beta, truth, _ = draw(2000, link=link, noise=noise, share=0.1, shift=20)
    rng = np.random.default_rng(5)
    frame = pd.DataFrame(X, columns=list("abcd"))
    frame.insert(1, "age", 40 + 5 * X[:, 0] + rng.normal(0, 10, 2000))
    frame["sex"] = rng.choice(["f", "m"], 2000)
    part = 0.05 * frame.age + 4 * (frame.sex == "m")
    fit = rsim.fit(frame, y + part, family=family, linear=["age", "sex"])
    assert (fit.feature_names, fit.linear_names) == (list("abcd"), ["age", "sex[m]"])
    assert distance(fit.coef, beta) < 0.06
    assert (abs(fit.linear_coef - [0.05, 4]) < 3.5 * fit.stderr("linear_coef")).all()
    assert fit.stderr("linear_coef") == pytest.approx([0.00136, 0.0272], rel=0.15)
    assert np.mean((fit.predict(frame) - truth - part) ** 2) < 0.015
    assert fit.wald_test("sex").pvalue < 1e-10


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_an_offset_is_a_known_factor_on_a_gamma_mean(method):
    X, y, *_ = draw(200, 2)
    exposure = np.random.default_rng(1).uniform(0.1, 5, len(y))
    options = {"family": "gamma", "method": method}
    rate = rsim.fit(X, np.exp(y), **options)
    total = rsim.fit(X, exposure * np.exp(y), offset=np.log(exposure), **options)
    assert total.fitted == pytest.approx(exposure * rate.fitted, rel=1e-5)
    assert total.predict_interval(X, offset=np.log(exposure)) == pytest.approx(
        exposure[:, None] * rate.predict_interval(X), rel=1e-4
    )
    with pytest.raises(ValueError, match="fitted with an offset"):
        total.predict(X)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("predict", "offset"),
        ("mean_interval", "offset"),
        ("predict_interval", "offset"),
        ("predict_interval", "var_weight"),
    ],
)
def test_prediction_refuses_a_series_in_another_order_than_x(method, name):
    X, y, *_ = draw(200, 2)
    X, vector = pd.DataFrame(X), pd.Series(np.linspace(1, 2, 200))
    call = getattr(rsim.fit(X, y, family="loggamma"), method)
    assert np.array_equal(call(X, **{name: vector}), call(X, **{name: vector.to_numpy()}))
    with pytest.raises(ValueError, match=f"{name} has the row labels of X in another order"):
        call(X.sort_values(0), **{name: vector})


def test_robust_loss_refuses_an_offset_in_another_order():
    X, y, *_ = draw(200)
    X, offset = pd.DataFrame(X), pd.Series(np.linspace(0, 0.1, 200))
    fit = rsim.fit(X, y, family="loggamma", offset=offset)
    with pytest.raises(ValueError, match="offset has the row labels of X in another order"):
        fit.robust_loss(X, y, offset=offset[::-1])


def test_quantiles_need_a_probability():
    X, y, *_ = draw(200)
    with pytest.raises(ValueError, match="p is empty"):
        rsim.fit(X, y, family="loggamma").predict_quantile(X, [])


@FAMILIES
def test_a_variance_weight_multiplies_a_rows_gamma(family, noise):
    counts = np.random.default_rng(2).choice([1.0, 4.0, 25.0], 4000)
    X, y, _, truth, _ = draw(4000, noise=lambda rng, n: noise(rng, n, 2 * counts))
    fit = rsim.fit(X, y, family=family, var_weight=counts)
    assert fit._parameters.gamma == pytest.approx(2, rel=0.06)
    assert np.mean((fit.fitted - truth) ** 2) < 0.0008
    low, high = fit.predict_interval(X, 0.9, var_weight=counts).T
    for count in (1, 25):
        assert ((low < y) & (y < high))[counts == count].mean() == pytest.approx(0.9, abs=0.03)


@FAMILIES
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("link", [wave, lambda u: np.tanh(4 * u)], ids=["wave", "step"])
@spoiled_on_purpose
def test_a_monotone_link_never_falls(family, noise, sign, link):
    X, y, beta, *_ = draw(1000, link=lambda u: sign * link(u), noise=noise, share=0.1, shift=12)
    fit = rsim.fit(X, y, family=family, monotone=True)
    assert fit.converged
    assert np.linalg.norm(fit.coef - sign * beta) < 0.1
    assert np.diff(fit.link(np.linspace(-9, 9, 5001))).min() > -1e-12
