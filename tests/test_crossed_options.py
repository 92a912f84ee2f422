"""Options drawn at random, and all at once, against a known truth and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import rsim

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

N = 2500
# For each family: the mean of `size` observations, each with this mean; and statsmodels' family.
LOG = sm.families.links.Log()
FAMILIES = {
    "gaussian": (lambda rng, mean, size: rng.normal(mean, 0.4 / size**0.5), sm.families.Gaussian()),
    "gamma": (lambda rng, mean, size: rng.gamma(6 * size, mean / 6 / size), sm.families.Gamma(LOG)),
    "lognormal": (
        lambda rng, mean, size: rng.lognormal(np.log(mean) - 0.02 / size, 0.2 / size**0.5),
        None,
    ),
    "poisson": (lambda rng, mean, size: rng.poisson(size * mean) / size, sm.families.Poisson()),
    "negbinomial": (
        lambda rng, mean, size: rng.poisson(rng.gamma(5 * size, mean / 5)) / size,
        None,
    ),
    "binomial": (lambda rng, mean, size: rng.binomial(size, mean) / size, sm.families.Binomial()),
    "tweedie": (lambda rng, mean, size: rng.gamma(2 * rng.poisson(size * mean), 0.5) / size, None),
}
SCALES = {"gaussian": (np.positive, np.positive), "binomial": (logit, expit)}


def draw(seed, family, is_plain):
    """Columns in any units, the response, its mean on the family's scale, and the row vectors."""
    rng = np.random.default_rng(seed)
    has = dict(
        zip(("sample_weight", "var_weight", "offset", "cluster"), rng.random(4) < 0.5, strict=True)
    )
    group, z = rng.integers(0, 250, N), rng.normal(size=(4, N))
    X = pd.DataFrame(z.T, columns=["u", "v", "w", "idle"]) * 10.0 ** rng.integers(-3, 4, 4)
    X += X.std() * rng.choice([0, 300], 4)
    X["zone"] = rng.choice(list("abcd"), N, p=[0.5, 0.3, 0.15, 0.05])
    vectors = {
        "sample_weight": rng.integers(1, 4, N),
        "var_weight": rng.integers(1, 6, N),
        "offset": rng.normal(0, 0.5, N),
        "cluster": group,
    }
    vectors = {name: vector for name, vector in vectors.items() if has[name]}
    a = 0.5 * z[0] + 0.3 * z[1] - 0.2 * z[2] + 0.5 * (X.zone == "b").to_numpy()
    if not is_plain:
        a += 0.5 * np.tanh(2 * z[1]) + 0.5 * np.tanh(z[0]) * np.tanh(z[2])
    a += vectors.get("offset", 0.0) + (family != "binomial")
    shared = rng.normal(0, 0.1, 250)[group] * has["cluster"]
    mean = SCALES.get(family, (np.log, np.exp))[1](a + shared)
    return rng, X, FAMILIES[family][0](rng, mean, vectors.get("var_weight", 1)), a, vectors


@pytest.mark.parametrize("seed", range(56))
def test_any_mixture_of_options_recovers_the_mean_in_every_segment(seed):
    family = list(FAMILIES)[seed % len(FAMILIES)]
    rng, X, y, a, vectors = draw(seed, family, is_plain=seed % 4 == 0)
    choices = {"linear": ["all", "zone", None], "select": [True, False], "monotone": [True, False]}
    if family not in ("poisson", "binomial"):
        choices["dispersion_by"] = ["auto", None]
    options = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    options["monotone"] &= options["linear"] != "all"
    if family != "binomial":
        y = np.where(rng.random(N) < rng.choice([0, 0.05]), 100 * (abs(y) + y.mean()), y)
    fit = rsim.fit(X, y, family=family, smooth="auto", interactions="auto", **vectors, **options)

    to_scale = SCALES.get(family, (np.log, np.exp))[0]
    misses, noise = pd.Series(to_scale(fit.fitted) - a), 2.5 if family == "binomial" else 1.0
    assert fit.converged and misses.std() < 0.13 * noise
    for segments in (X.zone == "b", X.u > X.u.median(), X.v > X.v.median()):
        assert abs(misses.groupby(segments).mean()).max() < 0.06 * noise
    assert not any("idle" in pair for pair in fit.pairs)
    # Intervals take these weights for frequencies, though no row was drawn twice.
    weights = vectors.get("sample_weight", np.ones(N))
    widths = np.ptp(to_scale(fit.mean_interval(X, offset=vectors.get("offset"))), axis=1)
    assert np.mean(abs(misses) < widths / 2 * np.sqrt(weights @ weights / weights.sum())) > 0.7


@pytest.mark.parametrize("seed", range(24))
def test_without_robustness_or_a_link_any_mixture_is_statsmodels_glm(seed):
    family = ["gaussian", "gamma", "poisson", "binomial"][seed % 4]
    _, X, y, _, vectors = draw(seed, family, is_plain=True)
    classical = {"linear": "all", "loss": "deviance", "shrink": None, "trim": None}
    fit = rsim.fit(X, y, family=family, **classical, **vectors)
    design = pd.get_dummies(X, drop_first=True, dtype=float)
    weights = vectors.get("sample_weight", 1) * vectors.get("var_weight", np.ones(N))
    standard = sm.add_constant((design - design.mean()) / design.std())
    peer = sm.GLM(
        y, standard, FAMILIES[family][1], vectors.get("offset"), var_weights=weights
    ).fit()
    misses = fit.linear_coef * design.std() - peer.params[1:]
    assert_allclose(misses / peer.bse[1:], 0, atol=0.1)
