"""`rsim.core`: derivatives against finite differences, solvers against brute force."""

import numpy as np
import pytest
from samples import log_gamma
from scipy.optimize import minimize

from rsim import core
from rsim.families import Custom

FAMILIES = ["loggamma", "gaussian", Custom(lambda s: -2 * np.logaddexp(s / 2, -s / 2))]
KERNELS = {
    "epanechnikov": lambda z: np.maximum(1 - z * z, 0),
    "biweight": lambda z: np.maximum(1 - z * z, 0) ** 2,
    "gaussian": lambda z: np.exp(-z * z / 2),
}


def scatter():
    rng = np.random.default_rng(3)
    u = rng.random(150)
    return u, np.sin(4 * u) + log_gamma(rng, 150) + 6 * (rng.random(150) < 0.15), rng.random(150)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize(("function", "derivative"), [(core.rho, core.psi), (core.psi, core.chi)])
def test_derivatives_match_finite_differences(function, derivative, family):
    y, step = np.linspace(-6, 4, 173), 1e-6
    above, below = (function(y, 0.3 + e, 1.6, family=family) for e in (step, -step))
    expected = (above - below) / (2 * step)
    assert derivative(y, 0.3, 1.6, family=family) == pytest.approx(expected, abs=1e-6)


def test_rho_is_tukeys_function_of_the_root_deviance():
    r = np.linspace(-8, 4, 50)
    s = np.minimum(np.sqrt(np.expm1(r) - r) / 1.6, 1)
    assert core.rho(r + 2, 2, 1.6) == pytest.approx(1 - (1 - s**2) ** 3, abs=1e-14)
    assert core.rho(np.exp(r), 0, 1.6, family="gamma") == pytest.approx(core.rho(r, 0, 1.6))


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_the_m_scale_solves_its_equation(unit):
    _, y, weights = scatter()
    s = np.minimum(abs(y) / (core.m_scale(unit * y, weights, b=0.4) / unit), 1)
    assert np.average(1 - (1 - s**2) ** 3, weights=weights) == pytest.approx(0.4, abs=1e-12)


def test_the_m_scale_of_mostly_zeros_is_zero():
    assert core.m_scale([0, 0, 0, 1, 2]) == 0


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize("c", [1.6, None])
def test_local_fits_match_a_brute_force_minimiser(c, family, kernel):
    u, y, weights = scatter()
    options = {"family": family, "kernel": kernel, "weights": weights}
    for at in (0.05, 0.5, 0.9):
        near = weights * KERNELS[kernel]((u - at) / 0.2)

        def objective(a, b=0.0, near=near, at=at):
            line = np.asarray(a)[..., None] + b * (u - at)
            if c is None:
                return core.deviance(y, line, family=family) @ near
            return core.rho(y, line, c, family=family) @ near

        grid = np.linspace(-3, 8, 1101)
        level = core.local_constant(u, y, [at], 0.2, c, **options)[0]
        assert objective(level) <= objective(grid).min()
        assert level == pytest.approx(grid[objective(grid).argmin()], abs=0.01)

        brute = minimize(lambda p: objective(*p), [level, 0], method="Nelder-Mead", tol=1e-9)
        assert np.ravel(core.local_linear(u, y, [at], 0.2, c, **options)) == pytest.approx(
            brute.x, abs=1e-4
        )


def test_an_empty_window_takes_the_fit_at_the_nearest_row():
    u, y = [0.0, 0.1, 5.0, 5.1], [1.0, 2.0, 7.0, 9.0]
    away, nearest = (
        core.local_constant(u, y, at, 0.5, family="gaussian") for at in ([-9, 2, 3], [0, 0.1, 5])
    )
    assert away.tolist() == nearest.tolist()


@pytest.mark.parametrize(
    "call",
    [
        lambda: core.deviance([np.nan]),
        lambda: core.deviance([0.0], family="gamma"),
        lambda: core.rho([1.0], 0, -1),
        lambda: core.m_scale([]),
        lambda: core.local_constant([1, 2], [1], [1], 1),
        lambda: core.local_linear([1, 2], [1, 2], [1], 0),
        lambda: core.local_linear([1, 2], [1, 2], [1], 1, kernel="box"),
    ],
)
def test_bad_arguments_are_errors(call):
    with pytest.raises(ValueError):
        call()


@pytest.mark.parametrize("function", [core.rho, core.psi, core.chi])
def test_a_c_whose_square_underflows_is_refused(function):
    assert np.isfinite(function([0.0, 1.0], 0.0, 1e-149)).all()
    with pytest.raises(ValueError, match="c is 1e-200"):
        function(1.0, 0.0, 1e-200)


def test_a_wrong_length_is_reported_under_its_own_name():
    with pytest.raises(ValueError, match=r"weights has length 2\. Give one value for each of 3"):
        core.m_scale([1, 2, 3], [1, 1])
