"""Identities that the kernels keep, in every build, on inputs that Hypothesis chooses."""

import numpy as np
import pytest
import reference as ref
import reference_fits as dense
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from kernel_inputs import (
    LAWS,
    RESIDUAL_LAWS,
    SPARSE_KINDS,
    assert_close,
    make_correction,
    make_design,
    make_loss,
    make_pass,
    make_scatter,
)
from numpy.testing import assert_allclose, assert_array_equal

from rsim._native import loss_terms, native
from rsim._native.records import Control, Curve, Penalty, Problem, Rows, Scatter

pytestmark = pytest.mark.usefixtures("each_build")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)

laws, kernels = st.sampled_from(RESIDUAL_LAWS), st.sampled_from(native.KERNELS)
mixes = st.lists(st.sampled_from(SPARSE_KINDS), max_size=4)
generators = st.integers(0, 2**32).map(np.random.default_rng)


def vectors(elements, least=1):
    return arrays(np.float64, st.integers(least, 70), elements=elements)


@seeded
@given(laws, st.floats(1e-3, 1e3), vectors(st.floats()))
def test_the_loss_is_bounded_and_its_weight_covers_half_the_curvature(law, tuning, r):
    terms = loss_terms(make_loss(law, tuning), r)
    assert np.isfinite(terms).all()
    assert (terms.loss >= 0).all() and (terms.loss <= tuning**2 / 3 * (1 + 1e-15)).all()
    assert (terms.weight >= np.maximum(terms.hessian / 2, 0)).all()


@seeded
@given(vectors(st.floats(1e-100, 1e100)), st.floats(0.05, 0.95), generators)
def test_m_scale_solves_its_equation_at_any_spread(d, b, rng):
    weight = rng.uniform(0.1, 10, len(d))
    scale = native.m_scale(d, weight, b)
    assert_allclose(np.average(ref.rho(d, scale), weights=weight), b, rtol=1e-10)


@seeded
@given(vectors(st.floats(-1e6, 1e6)), kernels, st.floats(1e-3, 1e3), generators)
def test_local_quantiles_are_ordered_responses(y, kernel, bandwidth, rng):
    scatter = make_scatter(rng, len(y), kernel, bandwidth=bandwidth)._replace(y=y)
    at = rng.uniform(-2, 2, 5)
    levels = [native.local(scatter, make_loss(), fit, at)[0] for fit in native.LOCAL_FITS[:3]]
    assert np.isin(levels, y).all() and (np.diff(levels, axis=0) >= 0).all()


@seeded
@given(vectors(st.floats(-20, 20)), laws, st.sampled_from(["constant", "linear"]), generators)
def test_a_local_fit_is_no_worse_than_the_median(y, law, fit, rng):
    scatter, loss = make_scatter(rng, len(y), bandwidth=2.0)._replace(y=y), make_loss(law)
    level, slope = native.local(scatter, loss, fit, np.zeros(1))[:, 0]
    start = ref.local_loss(scatter, loss, 0.0, ref.local_quantile(scatter, 0.0, 0.5))
    assert ref.local_loss(scatter, loss, 0.0, level, slope) <= start * (1 + 1e-12) + 1e-20


@seeded
@given(st.integers(1, 150), st.integers(1, 24), mixes, st.sampled_from(LAWS), generators)
def test_a_sweep_adds_over_blocks_and_counts_a_frequency_as_repeats(n, k, kinds, law, rng):
    design = make_design(rng, k, kinds)
    rows, coef = make_pass(rng, n, design, law)
    counts, cut = rng.integers(0, 4, n), rng.integers(n)
    repeats = rows._replace(frequency=None).take(rng.permutation(np.repeat(np.arange(n), counts)))

    def sums(block):
        flat = native.sweep(block, design, coef, make_loss(law), 2.0, "working")
        return np.delete(flat, [native.N_TOTALS - 2, native.N_TOTALS - 1])  # the index's range

    assert_close(
        sums(repeats.take(slice(cut))) + sums(repeats.take(slice(cut, None))),
        sums(rows._replace(frequency=counts.astype(float))),
    )


@seeded
@given(vectors(st.floats(0, 100), least=2), generators)
def test_a_monotone_curve_rises_through_rising_values(steps, rng):
    knots, values = np.cumsum(rng.uniform(0.01, 1, len(steps))), 1 + np.cumsum(steps)
    curve = Curve(knots, values, native.slopes(knots, values, True), 1.0)
    assert_close(native.evaluate(curve, knots), values)
    along = native.evaluate(curve, np.linspace(-1, knots[-1] + 1, 500))
    assert np.diff(along).min() >= -1e-12 * values[-1]


@seeded
@given(vectors(st.floats(allow_nan=False, allow_infinity=False)), generators)
def test_only_the_exact_hash_sees_the_order_of_columns(row, rng):
    x, steps = np.array([row, rng.permutation(row)]), np.ones((2, len(row) + 1))
    steps[1] = 1e4 / (1 + np.abs(x).max())  # the most steps that the core allows
    assert len(set(native.hash_rows(Rows(x, np.ones(2)), steps))) == 1
    assert len(set(native.hash_rows(Rows(x, np.ones(2))))) == 1 + (x[0] != x[1]).any()


@pytest.mark.parametrize("wild", [np.inf, -np.inf, np.nan, 1e308, -1e308])
@pytest.mark.parametrize("at", [0, 3, -1])
def test_a_wild_knot_keeps_every_point_in_a_cell(wild, at):
    rng = np.random.default_rng(0)
    design = make_design(rng, 1, [], 8)
    rows, coef = make_pass(rng, 40, design, RESIDUAL_LAWS[0])
    design.link[at], rows.x[:2, 0] = wild, [np.inf, -np.inf]
    _, columns = native.jacobian(rows, design, coef)
    assert ((columns >= 0) & (columns < len(coef))).all()


@seeded
@given(vectors(st.floats()), st.floats(), laws, kernels, mixes, generators)
def test_no_values_at_all_make_a_kernel_write_to_its_input(pool, number, law, kernel, kinds, rng):
    """NaN, unsorted knots, negative weights. Under the sanitizers this also checks the bounds."""
    drawn = []

    def draw(*shape):
        array = np.where(rng.random(shape) < 0.3, rng.choice(pool, shape), rng.random(shape))
        drawn.append((array, array.copy()))
        return array

    n, k, m = rng.integers(1, 70), rng.integers(1, 10), rng.integers(2, 20)
    loss, bandwidth = make_loss(law, number), abs(number) if abs(number) > 0 else 1.0
    any_loss = make_loss(rng.choice(LAWS), number, rng.random() < 0.5)._replace(
        parameter=number,
        correction=make_correction(rng, 3)._replace(start=number, log_precisions=draw(3)),
    )
    design = make_design(rng, k, kinds, m)._replace(link=draw(m), numbers=draw(5, k))
    codes = rng.integers(-(2**31), 2**31, (n, len(kinds)), np.int32) >> rng.integers(32)
    rows = Rows(draw(n, k), draw(n), draw(n), draw(n), draw(n), codes.astype(np.int32), draw(n))
    n_link, n_front, n_all = dense.shape_of(design)
    native.place(rows, design, draw(n_all))
    native.jacobian(rows, design, draw(n_all))
    native.sweep(rows, design, draw(n_all), any_loss, number, rng.choice(native.WEIGHTINGS))

    size, front = n_all - n_link, n_front - n_link
    penalties = (
        Penalty(0, draw(n_link, n_link), False, *draw(3)),
        Penalty(0, draw(size), True, *draw(3)),
    )
    moments = draw(size * front + size - front)
    problem = Problem(penalties, draw(n_all), draw(size), moments, True, number, number)
    start = draw(n_all).copy(), draw(2, 2).copy()
    native.minimise(rows, design, any_loss, number, None, problem, Control(number, 2), *start, 0)
    along, fold = rows._replace(x=draw(n, 1)), rng.integers(-3, 3, n, np.int32)
    native.validate(along, fold, 3, draw(m), draw(n_link), draw(n_link, n_link), any_loss, draw(k))

    scatter = Scatter(draw(n), draw(n), draw(n), draw(n), kernel, bandwidth)
    native.spline_basis(draw(m), draw(n), rng.integers(3))
    native.hash_rows(rows, draw(2, k + 1))
    native.ranges(draw(n, k))
    native.moments(draw(n, k), draw(n))
    native.concentrate(draw(n, k), draw(n).copy(), number, number)
    native.local(scatter, loss, rng.choice(native.LOCAL_FITS), draw(3))
    native.local_gradient(scatter, loss, draw(3), draw(3), draw(3))
    native.m_scale(draw(n), draw(n), number)
    native.inlier_cutoff(draw(n), draw(n), number, number)
    native.explained(draw(2, n), draw(n), draw(n), m)
    native.evaluate(Curve(draw(m), draw(m), draw(m), number), draw(rng.choice([9, 4096])))
    for array, before in drawn:
        assert_array_equal(array.view(np.uint64), before.view(np.uint64))
