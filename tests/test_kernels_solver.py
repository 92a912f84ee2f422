"""The solver, in every build, against dense algebra and SciPy's optimisers."""

from typing import NamedTuple

import numpy as np
import pytest
import reference_fits as dense
from kernel_inputs import (
    LAWS,
    assert_close,
    make_design,
    make_loss,
    make_pass,
    make_problem,
    make_response,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from rsim._native import native
from rsim._native.records import Control, SparseTerm

pytestmark = pytest.mark.usefixtures("each_build")

HELD, FOLLOWED = Control(1e-7, 300, 0), Control(1e-7, 300, 2)
MIXES = [(), ("factor",), ("factor", "curve"), ("curve", "factor", "product")]
LEAST_SQUARES = make_loss("normal", np.inf)._replace(curvature=1.0)


class Solution(NamedTuple):
    coef: np.ndarray
    smoothing: np.ndarray
    edf: np.ndarray
    sums: np.ndarray
    unit: float
    steepness: float
    used: float
    noise: float
    value: float
    n_steps: int
    converged: bool


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def make_objective(rng, n_numbers=3, kinds=(), n_knots=5, law="log_gamma", n=300, monotone=False):
    """An objective under the convex loss, and the coefficients that its rows were drawn from."""
    design = make_design(rng, n_numbers, kinds, n_knots)
    rows, coef = make_pass(rng, n, design)
    problem = make_problem(rows, design, monotone)
    smoothing = rng.uniform(0.5, 3, len(problem.penalties))
    f = dense.Objective(rows, design, make_loss(law, 1.0, True), problem, smoothing, 0.8)
    coef = f.standardised(coef * problem.is_free)  # standardising would move any other held value
    y = make_response(rng, law, dense.place(rows, design, coef)[1])
    return f._replace(rows=rows._replace(y=y)), coef


def with_little_noise(rng, f, coef):
    """So that every term clearly shows, and no strength runs off to its bound."""
    y = rng.normal(dense.place(f.rows, f.design, coef)[1], 0.05)
    return f._replace(rows=f.rows._replace(y=y))


def with_penalties(f, **changes):
    penalties = tuple(penalty._replace(**changes) for penalty in f.problem.penalties)
    return f._replace(problem=f.problem._replace(penalties=penalties))


def solve(f, start, control=HELD, elsewhere=None):
    coef, weights = start.copy(), np.array([f.smoothing, np.zeros_like(f.smoothing)])
    rows = f.rows if elsewhere is None else f.rows.take(slice(0))
    inputs = (rows, f.design, f.loss, 2.0, elsewhere, f.problem, control, coef, weights, f.unit)
    ending = native.minimise(*inputs)
    return Solution(coef, *weights, *ending)


def sweep(f, coef):
    return native.sweep(f.rows, f.design, coef, f.loss, 2.0, "working")


def scipys_minimum(f, anchor, start):
    """By sequential quadratic programming over the free coefficients."""
    function, free = f.anchored(anchor), np.eye(len(start))[f.problem.is_free != 0]
    rises = np.diff(np.eye(dense.shape_of(f.design)[0], len(start)), axis=0)

    def moved(by):
        return start + by @ free

    def objective(by):
        value, gradient = function(moved(by))
        return value / len(f.rows.y), free @ gradient / len(f.rows.y)

    standard = {
        "type": "eq",
        "fun": lambda by: f.constraints(moved(by))[0],
        "jac": lambda by: f.constraints(moved(by))[1] @ free.T,
    }
    rising = optimize.LinearConstraint(rises @ free.T, -rises @ start)
    constraints = [standard] * (f.problem.moments is not None) + [rising] * f.problem.monotone
    found = optimize.minimize(
        objective, np.zeros(len(free)), method="SLSQP", jac=True, constraints=constraints,
        options={"ftol": 1e-13, "maxiter": 500},
    )  # fmt: skip
    assert found.success, found.message
    return moved(found.x), found.fun * len(f.rows.y)


@pytest.mark.parametrize("n_knots", [0, 5])
@pytest.mark.parametrize("kinds", MIXES, ids="-".join)
def test_a_step_and_the_degrees_of_freedom_are_those_of_a_dense_solve(rng, kinds, n_knots):
    for n_numbers in [2, 3, 4, 5, 11, 16, 30]:  # every remainder of the panels of four
        f, start = make_objective(rng, n_numbers, kinds, n_knots)
        step, edf, used = f.newton(start)
        at = solve(f, start, Control(0, 0, 0))
        assert_array_equal(at.coef, start)
        assert_allclose([at.used, *at.edf], [used, *edf], rtol=1e-6)
        assert_allclose(at.value, f.anchored(start)(start)[0], rtol=1e-12)
        moved = solve(f, start, Control(0, 1, 0)).coef
        assert_close(moved - start, f.searched(start, step) - start, 1e-6)


def test_eliminating_a_large_factor_gives_the_dense_ridge_fit(rng):
    design = make_design(rng, 3, ["product"], 0)
    design = design._replace(sparse=(*design.sparse, SparseTerm(1, -1, False, 201)))
    rows, start = make_pass(rng, 400, design, "normal")  # some levels have no rows
    f = dense.Objective(rows, design, LEAST_SQUARES, make_problem(rows, design), np.ones(3), 0.5)
    X, weight = dense.entries(rows, design)[0], rows.case_weight * rows.precision
    smoother = np.linalg.solve(X.T * weight @ X + f.forms.sum(axis=0), X.T * weight)
    found = solve(f, 0 * start, Control(0, 1, 0))
    assert_close(found.coef, smoother @ rows.target, 1e-7)
    assert_allclose(found.used, np.trace(smoother @ X), rtol=1e-8)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("n_knots", [0, 4])
def test_the_minimum_is_scipys(rng, law, n_knots):
    f, start = make_objective(rng, 3, MIXES[LAWS.index(law) % len(MIXES)], n_knots, law)
    found = solve(f, start)
    if n_knots:  # a link may give the objective other minima, so SciPy starts near this one
        start = f.standardised(rng.normal(found.coef, 0.03 * f.problem.is_free))
    coef, value = scipys_minimum(f, found.coef, start)
    assert found.converged
    assert_allclose(found.value, value, rtol=1e-9)
    assert_allclose(found.coef, coef, atol=1e-4)


def test_under_tukeys_loss_too_the_minimum_is_scipys(rng):
    f, start = make_objective(rng, 3, ["factor"])
    f = f._replace(loss=make_loss())
    found = solve(f, start)
    assert found.converged and found.sums[5] > 10  # rows are rejected
    assert_allclose(found.coef, scipys_minimum(f, found.coef, start)[0], atol=1e-4)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("monotone", [False, True])
def test_from_afar_the_objective_never_rises_and_the_index_stays_standardised(rng, law, monotone):
    f, start = make_objective(rng, 3, ["curve", "factor"], law=law, monotone=monotone)
    f = with_penalties(f._replace(loss=make_loss(law)), in_index=False)  # so no anchor matters
    start[:7] = np.sort(start[:7])
    start[7:] += rng.standard_normal(len(start) - 7)
    start = f.standardised(start)
    path = [solve(f, start, Control(0, n_steps, 0)) for n_steps in range(12)]
    function = f.anchored(start)
    values = np.array([function(at.coef)[0] for at in path])
    for at, value in zip(path, values, strict=True):  # the step that converges is not swept
        assert at.value == pytest.approx(value, rel=1e-3 if at.converged else 1e-11)
    assert np.diff(values).max() <= 1e-11 * values[0] and values[-1] < values[0] - 1
    for at in path:
        index = native.place(f.rows, f.design, at.coef)[0]
        assert_allclose([index.mean(), index.var()], [0, 1], atol=1e-9)


def test_with_penalties_in_the_index_each_step_helps_under_its_own_weights(rng):
    f, coef = make_objective(rng, 4, ["factor", "product"])
    f, coef = f._replace(smoothing=20 * f.smoothing), f.standardised(rng.normal(coef, 0.5))
    for _ in range(6):
        function, after = f.anchored(coef), solve(f, coef, Control(0, 1, 0)).coef
        assert function(after)[0] < function(coef)[0]
        coef = after


def test_a_monotone_link_never_falls_and_ends_at_scipys_constrained_minimum(rng):
    f, start = make_objective(rng, 2, n_knots=8, law="normal", monotone=True)
    start[:10] = np.linspace(-1, 1, 10)
    index = dense.place(f.rows, f.design, start)[0]
    f = f._replace(rows=f.rows._replace(y=rng.normal(index - 1.5 * np.sin(2 * index), 0.3)))
    for n_steps in range(1, 8):
        assert np.diff(solve(f, start, Control(0, n_steps, 2)).coef[:10]).min() >= 0
    found = solve(f, start)
    coef, value = scipys_minimum(f, found.coef, start)
    assert (np.diff(coef[:10]) < 1e-9).sum() >= 2  # the constraint binds
    assert_allclose(found.value, value, rtol=1e-5)
    assert_allclose(found.coef, coef, atol=1e-3)


@pytest.mark.parametrize("n_knots", [0, 7])
def test_the_strengths_end_at_fellner_and_schalls_fixed_point(rng, n_knots):
    f, start = make_objective(rng, 4, ["product", "factor"], n_knots, n=600)
    f = with_little_noise(rng, f, start)
    found = solve(f, start, FOLLOWED)
    f, coef = f._replace(smoothing=found.smoothing), found.coef
    floor, form = f.steepness(coef)
    assert found.converged
    assert_allclose(found.steepness, floor + coef @ form @ coef, rtol=1e-5)
    penalties = f.forms @ coef @ coef * found.steepness**f.in_index
    assert_allclose(penalties, found.noise * found.edf, rtol=1e-4)
    assert_allclose(found.edf, f.newton(coef)[1], rtol=1e-3)


def test_under_least_squares_the_strengths_maximise_the_restricted_likelihood(rng):
    design = make_design(rng, 4, ["factor"], 0)
    rows, start = make_pass(rng, 200, design, "normal", optional=False)
    f = dense.Objective(rows, design, LEAST_SQUARES, make_problem(rows, design), np.ones(2), 1.0)
    f = with_little_noise(rng, f, start)
    rows = f.rows
    X, ranks = dense.entries(rows, design)[0], [penalty.rank for penalty in f.problem.penalties]

    def criterion(logs):
        hessian = X.T @ X + np.tensordot(np.exp(logs), f.forms, 1)
        left = rows.y @ (rows.y - X @ np.linalg.solve(hessian, X.T @ rows.y))
        return (len(X) - 1) * np.log(left) + np.linalg.slogdet(hessian)[1] - logs @ ranks

    best = optimize.minimize(criterion, np.zeros(2), method="Nelder-Mead", tol=1e-8).x
    assert_allclose(solve(f, start, FOLLOWED).smoothing, np.exp(best), rtol=1e-4)


@pytest.mark.parametrize("control", [HELD, FOLLOWED], ids=["held", "followed"])
@pytest.mark.parametrize(("least", "most", "bound"), [(1e4, 1e5, 1e4), (1e-5, 1e-4, 1e-4)])
def test_strengths_stay_within_their_bounds(rng, control, least, most, bound):
    f, start = make_objective(rng, 3, ["factor"])
    smoothing = solve(with_penalties(f, least=least, most=most), start, control).smoothing
    assert ((least <= smoothing) & (smoothing <= most)).all() and bound in smoothing


def test_a_coefficient_that_is_not_free_stays_while_the_rest_go_to_their_minimum(rng):
    f, start = make_objective(rng, 4, ["factor"])
    is_free = 1.0 * (np.arange(len(start)) % 3 > 0)
    f = f._replace(problem=f.problem._replace(is_free=is_free, moments=None))
    found = solve(f, start)
    assert_array_equal(found.coef[::3], start[::3])
    assert_allclose(found.coef, scipys_minimum(f, found.coef, start)[0], atol=1e-4)


def test_rows_beyond_the_knots_do_not_make_the_links_steepness_negative(rng):
    f, start = make_objective(rng, law="normal")
    start[7:] *= 20
    f = f._replace(problem=f.problem._replace(moments=None))
    floor, form = f.steepness(start)
    steepness = solve(f, start, Control(0, 0, 0)).steepness
    assert steepness > 0 and steepness == pytest.approx(floor + start @ form @ start)


def test_a_column_that_repeats_another_leaves_the_fit_as_it_was(rng):
    design = make_design(rng, 3, n_knots=0)
    rows, start = make_pass(rng, 100, design, "normal", optional=False)
    rows.x[:, 2], design.numbers[:, 2] = rows.x[:, 1], design.numbers[:, 1]
    problem = make_problem(rows, design)._replace(penalties=())
    found = solve(dense.Objective(rows, design, LEAST_SQUARES, problem, np.ones(0), 1.0), 0 * start)
    X = dense.entries(rows, design)[0]
    assert_close(X @ found.coef, X @ np.linalg.lstsq(X, rows.y, rcond=None)[0], 1e-8)
    assert abs(found.coef).max() < 10


def test_an_unmeasured_unit_is_the_mean_weight_of_an_observation_at_the_start(rng):
    f, start = make_objective(rng)
    totals = dense.totals(f.rows, f.design, start, f.loss, 2.0)
    f = f._replace(unit=0.0, problem=f.problem._replace(row_weight=3.0))
    assert_allclose(solve(f, start).unit, 3 * totals.weight / totals.size, rtol=1e-12)


def test_the_solver_says_when_it_ran_out_of_steps(rng):
    found = solve(*make_objective(rng), Control(1e-7, 2, 2))
    assert (found.n_steps, found.converged) == (2, False)


@pytest.mark.parametrize("n_kept", [0, 300])
def test_with_no_row_to_hear_the_solver_stays_where_it_is(rng, n_kept):
    f, start = make_objective(rng)
    rows = f.rows._replace(y=f.rows.y + 1e3).take(slice(n_kept))
    found = solve(f._replace(rows=rows, loss=make_loss()), start, FOLLOWED)
    assert_array_equal(found.coef, start)
    assert (found.n_steps, found.converged) == (0, False)


def test_sums_from_a_callback_give_the_same_bits(rng):
    f, start = make_objective(rng, 3, ["curve", "factor"])
    elsewhere = solve(f, start, FOLLOWED, lambda coef: sweep(f, coef))
    for actual, expected in zip(elsewhere, solve(f, start, FOLLOWED), strict=True):
        assert_array_equal(actual, expected)


@pytest.mark.parametrize("error", [OSError("the worker is gone"), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize("n_good", [0, 1, 3])
def test_an_error_in_the_callback_comes_back_at_once(rng, error, n_good):
    (f, start), calls = make_objective(rng), []

    def failing(coef):
        calls.append(coef)
        if len(calls) > n_good:
            raise error
        return sweep(f, coef)

    with pytest.raises(type(error)) as caught:
        solve(f, start, FOLLOWED, failing)
    assert caught.value is error and len(calls) == n_good + 1


@pytest.mark.parametrize("sums", [None, np.ones(3), "sums"], ids=["none", "short", "text"])
def test_a_callback_that_returns_no_sums_is_refused(rng, sums):
    with pytest.raises((TypeError, ValueError)):
        solve(*make_objective(rng), HELD, lambda coef: sums)
