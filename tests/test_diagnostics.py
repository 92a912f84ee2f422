"""A noisier group among counts, or amounts with zeros, is named; sound groups are not."""

import warnings

import numpy as np
import pandas as pd
import pytest

import rsim

FAMILIES = pytest.mark.parametrize("family", ["negbinomial", "tweedie"])


def outcome(family, seed, level, noise):
    """A tenth of the rows have the others' mean, and `noise` times their dispersion.

    Returns whether they are named in a warning, and their fitted total over their observed one.
    """
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["a", "b"])
    X["use"] = np.where(rng.random(1000) < 0.1, "taxi", "private")
    X["area"] = rng.choice(list("ABCDEFGHIJKLMNOP"), 1000)
    mean, factor = level * np.exp(np.tanh(X.a + X.b)), np.where(X.use == "taxi", noise, 1)
    if family == "negbinomial":
        y = rng.poisson(rng.gamma(5 / factor, mean * factor / 5))
    else:
        y = rng.gamma(rng.poisson(2 * np.sqrt(mean) / factor), factor * np.sqrt(mean) / 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = rsim.fit(X, y, family=family, linear="use")
    said = [text for w in caught if "noisier" in (text := str(w.message))]
    assert noise == 1 or all("'use[taxi]'" in text for text in said)
    return bool(said), fit.fitted[X.use == "taxi"].sum() / y[X.use == "taxi"].sum()


@FAMILIES
def test_a_group_with_a_longer_tail_is_named_unless_it_gets_its_mean(family):
    outcomes = [outcome(family, seed, 20, 20) for seed in range(10)]
    assert all(is_named or abs(ratio - 1) < 0.15 for is_named, ratio in outcomes)
    assert any(is_named for is_named, _ in outcomes)


@FAMILIES
@pytest.mark.parametrize("level", [0.1, 20])
def test_groups_of_one_law_are_not(family, level):
    assert not any(outcome(family, seed, level, 1)[0] for seed in range(10))
