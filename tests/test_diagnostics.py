"""A noisier group among counts, or amounts with zeros, is named; sound groups are not."""

import warnings

import numpy as np
import pandas as pd
import pytest

import rsim

FAMILIES = pytest.mark.parametrize("family", ["negbinomial", "tweedie"])


def is_warned(family, seed, level, noise):
    """A tenth of the rows have the others' mean, and `noise` times their dispersion."""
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
        rsim.fit(X, y, family=family, linear="use")
    said = [text for w in caught if "noisier" in (text := str(w.message))]
    assert noise == 1 or all("'use[taxi]'" in text for text in said)
    return bool(said)


@FAMILIES
def test_a_group_with_a_longer_tail_is_named(family):
    assert sum(is_warned(family, seed, 20, 20) for seed in range(10)) >= 8


@FAMILIES
@pytest.mark.parametrize("level", [0.1, 20])
def test_groups_of_one_law_are_not(family, level):
    assert not any(is_warned(family, seed, level, 1) for seed in range(10))
