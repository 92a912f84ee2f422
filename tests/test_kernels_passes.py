"""The passes over rows, in every build, against dense matrices."""

import itertools

import numpy as np
import pytest
import reference as ref
import reference_fits as dense
from kernel_inputs import (
    LAWS,
    MEAN_LAWS,
    ROW_COUNTS,
    SPARSE_KINDS,
    WIDTHS,
    assert_close,
    make_correction,
    make_design,
    make_knots,
    make_loss,
    make_pass,
    make_response,
)
from numpy.testing import assert_allclose, assert_array_equal

import rsim
from rsim._native import native
from rsim._native.records import Rows

pytestmark = pytest.mark.usefixtures("each_build")

# An index off by a rounding error moves a residual by more, and a weight near 0 by more again.
ROUNDING = 1e-10
# Each kind of sparse term alone, and before and after each other kind.
MIXES = [mix for size in (1, 2) for mix in itertools.product(SPARSE_KINDS, repeat=size)]
STRENGTHS = np.geomspace(0.01, 1e4, 7)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def spread_out(entries, columns, n_all):
    matrix = np.zeros((len(entries), n_all))
    np.add.at(matrix, (np.arange(len(entries))[:, None], columns), entries)
    return matrix


def assert_sweep_matches(*inputs):
    actual, expected = native.sweep(*inputs), dense.sweep(*inputs)
    n, n_all = native.N_TOTALS, len(inputs[2])
    assert_allclose(actual[:n], expected[:n], rtol=ROUNDING, atol=ROUNDING)
    edges = n + n_all * np.arange(4)
    for part, wanted in zip(
        np.split(actual, edges)[1:], np.split(expected, edges)[1:], strict=True
    ):
        assert_close(part, wanted, ROUNDING)


def assert_passes_match(rng, n, design, optional):
    law, weighting = rng.choice(LAWS), rng.choice(native.WEIGHTINGS)
    rows, coef = make_pass(rng, n, design, law, optional)
    at = rows, design, coef
    assert_close(native.place(*at), dense.place(*at))
    assert_close(spread_out(*native.jacobian(*at), len(coef)), dense.jacobian(*at))
    assert_sweep_matches(*at, make_loss(law), 2.0, weighting)


@pytest.mark.parametrize("n_numbers", [0, *WIDTHS])
def test_passes_match_for_any_count_of_numbers(rng, n_numbers):
    kinds = SPARSE_KINDS if n_numbers else ["factor"]
    for n_knots, sparse in itertools.product((0, 6), ((), kinds)):
        assert_passes_match(rng, 70, make_design(rng, n_numbers, sparse, n_knots), bool(sparse))


@pytest.mark.parametrize("kinds", MIXES, ids="-".join)
def test_passes_match_for_any_mix_of_terms_in_the_index_and_beside_it(rng, kinds):
    assert_passes_match(rng, 70, make_design(rng, 2, kinds, n_knots=0), optional=True)
    for inside in itertools.product((False, True), repeat=len(kinds)):
        design = make_design(rng, 2, kinds)
        sparse = [t._replace(in_index=flag) for t, flag in zip(design.sparse, inside, strict=True)]
        assert_passes_match(rng, 70, design._replace(sparse=tuple(sparse)), optional=True)


@pytest.mark.parametrize("n", ROW_COUNTS)
def test_passes_match_at_the_edges_of_tiles(rng, n):
    for n_numbers, n_knots, optional in itertools.product((1, 7), (0, 6), (False, True)):
        design = make_design(rng, n_numbers, rng.permutation(SPARSE_KINDS), n_knots)
        assert_passes_match(rng, n, design, optional)


@pytest.mark.parametrize("n_knots", [2, 3, 4, 5, 9, 10, 17, 18, 121])
def test_passes_match_for_any_count_of_knots(rng, n_knots):
    assert_passes_match(rng, 200, make_design(rng, 3, ["factor"], n_knots), optional=True)


def test_passes_match_with_more_terms_than_one_call_holds_buffers_for(rng):
    assert_passes_match(rng, 70, make_design(rng, 3, ["curve"] * 70), optional=True)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("weighting", native.WEIGHTINGS)
def test_a_sweep_matches_under_every_loss_and_weighting(rng, law, weighting):
    design = make_design(rng, 3, ["curve", "product", "factor"])
    rows, coef = make_pass(rng, 100, design, law)
    tukey = make_loss(law)._replace(
        correction=make_correction(rng, 3) if law in MEAN_LAWS else None
    )
    for loss, cutoff in (
        (tukey, 1.0),
        (make_loss(law, 0.7, True), 2.0),
        (make_loss(law, np.inf), np.inf),
    ):
        assert_sweep_matches(rows, design, coef, loss, cutoff, weighting)


@pytest.mark.parametrize("n_knots", [0, 6])
def test_the_jacobian_and_the_score_are_derivatives_in_the_coefficients(rng, n_knots):
    design, loss = make_design(rng, 3, SPARSE_KINDS, n_knots), make_loss()
    rows, coef = make_pass(rng, 100, design)
    steps = 1e-6 * np.eye(len(coef))

    def slopes(function):
        return np.array([function(coef + h) - function(coef - h) for h in steps]).T / 2e-6

    def sweep(at):
        return native.sweep(rows, design, at, loss, 2.0, "working")

    jacobian = spread_out(*native.jacobian(rows, design, coef), len(coef))
    assert_close(jacobian, slopes(lambda at: native.place(rows, design, at)[1]), 1e-8)
    score = sweep(coef)[native.N_TOTALS :][: len(coef)]
    assert_close(score, -slopes(lambda at: sweep(at)[1]), 1e-7)


@pytest.mark.parametrize(
    ("absent", "value"), [("frequency", 1.0), ("precision", 1.0), ("tau", 1.0), ("offset", 0.0)]
)
def test_an_absent_vector_stands_for_one_that_changes_nothing(rng, absent, value):
    design = make_design(rng, 5, SPARSE_KINDS)
    rows, coef = make_pass(rng, 70, design)
    without, given = (
        native.sweep(rows._replace(**{absent: vector}), design, coef, make_loss(), 2.0, "working")
        for vector in (None, np.full(70, value))
    )
    assert_close(without, given)


def test_a_wild_number_is_held_at_its_bound_and_spoils_no_neighbour(rng):
    design = make_design(rng, 3, SPARSE_KINDS)
    rows, coef = make_pass(rng, 9, design)
    rows.x[1::2, 0] = [-1e308, -1e5, 1e5, 1e308]
    assert_close(native.place(rows, design, coef), dense.place(rows, design, coef))


@pytest.mark.parametrize("tuning", [1.6, np.inf])
@pytest.mark.parametrize("vector", ["frequency", "tau"])
def test_a_row_of_no_weight_has_no_effect_however_wild(rng, vector, tuning):
    design = make_design(rng, 5, SPARSE_KINDS)
    rows, coef = make_pass(rng, 70, design)
    getattr(rows, vector)[::7] = 0
    inputs = (rows, design, coef, make_loss(tuning=tuning), 2.0, "working")
    tame = native.sweep(*inputs)
    rows.x[::7], rows.y[::7], rows.offset[::7] = 1e300, 1e300, -1e300
    assert_array_equal(native.sweep(*inputs), tame)


def make_folds(rng, n, law, n_knots=7, optional=True):
    """The arguments of `validate` before the loss. Some rows are in no fold."""
    knots, u = make_knots(rng, n_knots), rng.standard_normal(n)
    coef, rows = np.tanh(np.linspace(-2, 2, n_knots + 2)), Rows(u[:, None], np.zeros(n))
    if optional:
        rows = Rows(rows.x, rows.y, *rng.uniform(0.5, 2, (2, n)), offset=rng.normal(0, 0.3, n))
    rows = rows._replace(y=make_response(rng, law, ref.spline_basis(knots, u) @ coef))
    fold = rng.integers(-1, 4, n, np.int32)
    return rows, fold, 4, knots, coef, dense.roughness(n_knots + 2, order=3)


@pytest.mark.parametrize("law", LAWS)
def test_validation_matches_a_dense_step_in_each_fold(rng, law):
    for m, n in enumerate([40, 63, 64, 65, 127, 128, 129], 1):
        folds = make_folds(rng, n, law, n_knots=m + 1, optional=m % 2)
        inputs = (*folds, make_loss(law), STRENGTHS[-m:])
        assert_allclose(native.validate(*inputs), dense.validate(*inputs), rtol=1e-7)


def test_under_least_squares_validation_is_a_whole_fit_without_each_fold(rng):
    rows, fold, n_folds, knots, _, penalty = folds = make_folds(rng, 200, "normal")
    basis, weight = ref.spline_basis(knots, rows.x[:, 0]), rows.frequency * rows.precision
    mass, expected = weight * (basis**2).sum(axis=1), np.zeros(len(STRENGTHS))
    for k, (c, smoothing_parameter) in itertools.product(range(n_folds), enumerate(STRENGTHS)):
        train, share = weight * (fold != k), np.average(fold != k, weights=mass)
        gram = basis.T * train @ basis + share * smoothing_parameter * penalty
        link = np.linalg.solve(gram, basis.T * train @ rows.target)
        expected[c] += (weight - train) @ (rows.target - basis @ link) ** 2 / 2
    loss = make_loss("normal", np.inf)._replace(curvature=1.0)
    assert_allclose(native.validate(*folds, loss, STRENGTHS), expected, rtol=1e-7)


def test_validation_that_holds_out_no_row_loses_nothing(rng):
    for n in (0, 30):
        rows, fold, *rest = make_folds(rng, n, "normal")
        assert not native.validate(
            rows, np.full_like(fold, -1), *rest, make_loss(), STRENGTHS
        ).any()


@pytest.mark.parametrize(
    ("n", "q", "options"),
    [
        (300, 3, {"family": "loggamma"}),
        (300, 9, {"family": "gaussian", "linear": [8], "kernel": "gaussian"}),
        (300, 2, {"family": rsim.families.Custom(lambda s: -np.hypot(1, s)), "monotone": True}),
        (100, 2, {"family": "loggamma", "method": "paper"}),
        (40_000, 5, {"family": "loggamma", "n_threads": 2}),
    ],
    ids=["default", "linear", "custom", "paper", "threads"],
)
def test_a_whole_fit_finds_the_direction_through_outliers(rng, n, q, options):
    X, n_index = rng.standard_normal((n, q)), q - len(options.get("linear", []))
    beta = np.full(n_index, n_index**-0.5)
    u = X[:, :n_index] @ beta
    y = u + np.tanh(u) + np.log(rng.gamma(20, 1 / 20, n)) + 8 * (np.arange(n) % 20 == 0)
    fit = rsim.fit(X, y, **options)
    assert fit.coef @ beta > 0.99
    assert np.isfinite(fit.stderr()).all() and np.isfinite(fit.mean_interval(X[:9])).all()
