"""Data with a known truth, shared by the tests."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import rsim

FIXED = {"index_bandwidth": 1.2, "link_bandwidth": 1.0}
# For a test whose sample has about a tenth of wrong rows, or more.
spoiled_on_purpose = pytest.mark.filterwarnings("ignore:.* no weight in the fit:rsim.FitWarning")


class Sample(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    beta: np.ndarray
    truth: np.ndarray
    spoiled: np.ndarray


def wave(u):
    return np.sin(np.pi * u / 2) + u / 2


def log_gamma(rng, n, shape=3.0):
    return np.log(rng.gamma(shape, 1 / shape, n))


def draw(n=600, q=4, link=wave, noise=log_gamma, share=0.0, shift=7.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, q))
    beta = np.arange(1, q + 1) / np.linalg.norm(np.arange(1, q + 1))
    truth = link(X @ beta)
    spoiled = rng.random(n) < share
    return Sample(X, np.where(spoiled, shift, truth) + noise(rng, n), beta, truth, spoiled)


def distance(a, b):
    """Between two directions, whatever their signs and lengths."""
    a, b = (np.asarray(v) / np.linalg.norm(v) for v in (a, b))
    return min(np.linalg.norm(a - b), np.linalg.norm(a + b))


def fit_with_doubts(*args, **options):
    """A fit, and all its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rsim.FitWarning)
        fit = rsim.fit(*args, **options)
    return fit, "\n".join(str(warning.message) for warning in caught)


def reference_data(name):
    """A data set that may not be shipped, if it lies beside the checkout."""
    import pandas as pd

    path = Path(__file__).parents[2] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not here")
    return pd.read_csv(path)
