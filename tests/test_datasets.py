"""The bundled data and the paper's designs."""

import numpy as np
import pytest

from rsim.datasets import concrete, simulate


def test_concrete_is_complete_and_numeric():
    frame = concrete()
    assert frame.shape == (1030, 9)
    assert frame.columns[-1] == "compressive_strength"
    assert np.isfinite(frame.to_numpy(float)).all()
    assert (frame["compressive_strength"] > 0).all()


def test_a_seed_fixes_the_sample():
    first, second = simulate("M1", 30, 4), simulate("M1", 30, np.random.default_rng(4))
    assert all(map(np.array_equal, first, second))


def test_clean_errors_are_the_log_of_a_gamma_with_mean_one_and_shape_three():
    X, y = simulate("C0", 50_000, 0)
    ratio = np.exp(y - np.sin(2 * np.pi * X.sum(axis=1) / np.sqrt(2)))
    assert (ratio.mean(), ratio.var()) == pytest.approx((1, 1 / 3), abs=0.015)


@pytest.mark.parametrize(
    ("scheme", "factor"), [("M1", 3), ("M2", 4), ("M3", 5), ("S1", 100), ("S2", 500), ("S3", 1000)]
)
def test_a_scheme_replaces_a_tenth_of_the_clean_responses(scheme, factor):
    X, y = simulate(scheme, 20_000, 1)
    X_clean, y_clean = simulate("C0", 20_000, 1)
    spoiled = y != y_clean
    trend = np.sin(2 * np.pi * (X[:, 0] - X[:, 1]) / np.sqrt(2)) * scheme.startswith("M")
    assert np.array_equal(X, X_clean)
    assert spoiled.mean() == pytest.approx(0.1, abs=0.01)
    assert np.exp(y - trend)[spoiled].mean() == pytest.approx(factor, rel=0.05)


def test_bad_arguments_are_explained():
    with pytest.raises(ValueError, match=r"'C0', 'M1'.*'S3'"):
        simulate("C1")
    with pytest.raises(ValueError, match="positive whole number"):
        simulate(n=0)
