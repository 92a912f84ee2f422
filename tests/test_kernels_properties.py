"""Identities that the kernels keep, in every build, on inputs that Hypothesis chooses."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close

from rsim._native import loss_terms, native
from rsim._native.records import Curve, Point, Predictor, Rows, Scatter, Smoother

pytestmark = pytest.mark.usefixtures("each_build")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)

laws, kernels = st.sampled_from(list(ref.LAWS)), st.sampled_from(native.KERNELS)
generators = st.integers(0, 2**32).map(np.random.default_rng)


def vectors(elements, least=1):
    return arrays(np.float64, st.integers(least, 70), elements=elements)


@seeded
@given(laws, st.floats(1e-3, 1e3), vectors(st.floats()))
def test_the_loss_is_bounded_and_its_weight_covers_half_the_curvature(law, tuning, r):
    terms = loss_terms(ref.make_loss(law, tuning), r)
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
    scatter = ref.make_scatter(rng, len(y), kernel, bandwidth=bandwidth)._replace(y=y)
    at = rng.uniform(-2, 2, 5)
    levels = [native.local(scatter, ref.make_loss(), fit, at)[0] for fit in native.LOCAL_FITS[:3]]
    assert np.isin(levels, y).all() and (np.diff(levels, axis=0) >= 0).all()


@seeded
@given(vectors(st.floats(-20, 20)), laws, st.sampled_from(["constant", "linear"]), generators)
def test_a_local_fit_is_no_worse_than_the_median(y, law, fit, rng):
    scatter, loss = ref.make_scatter(rng, len(y), bandwidth=2.0)._replace(y=y), ref.make_loss(law)
    level, slope = native.local(scatter, loss, fit, np.zeros(1))[:, 0]
    start = ref.local_loss(scatter, loss, 0.0, ref.local_quantile(scatter, 0.0, 0.5))
    assert ref.local_loss(scatter, loss, 0.0, level, slope) <= start * (1 + 1e-12) + 1e-20


@seeded
@given(st.integers(1, 150), st.integers(1, 24), laws, generators)
def test_a_sweep_adds_over_blocks_and_counts_a_frequency_as_repeats(n, k, law, rng):
    rows, predictor = ref.make_pass(rng, n, k, n_linear=rng.integers(k))
    counts = rng.integers(0, 4, n)
    repeats = rows._replace(frequency=None).take(rng.permutation(np.repeat(np.arange(n), counts)))
    cut, loss = rng.integers(n), ref.make_loss(law)
    blocks = repeats.take(slice(cut)), repeats.take(slice(cut, None))
    assert_close(
        sum(native.sweep(block, loss, predictor, 2.0) for block in blocks),
        native.sweep(rows._replace(frequency=counts.astype(float)), loss, predictor, 2.0),
    )


@seeded
@given(kernels, st.floats(0.3, 5), st.booleans(), generators)
def test_the_smoother_reproduces_a_line(kernel, bandwidth, refined, rng):
    knots = np.linspace(-3, 3, 25)
    mass, line = rng.uniform(1, 10, 25), rng.normal() + rng.normal() * knots
    nodes = np.column_stack([mass * line, mass, np.zeros(25)])
    smoother = Smoother(knots, kernel, bandwidth, 20.0, refined)
    centres, smoothed, _ = native.smooth(smoother, nodes, line, 1.0)
    assert_close([centres[:, 0], smoothed], [line, line], 1e-10)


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
    assert len(set(native.hash_rows(x, np.ones(2), steps))) == 1
    assert len(set(native.hash_rows(x, np.ones(2)))) == 1 + (x[0] != x[1]).any()


@seeded
@given(vectors(st.floats()), st.floats(), laws, kernels, generators)
def test_no_values_at_all_make_a_kernel_write_to_its_input(pool, number, law, kernel, rng):
    """NaN, unsorted knots, negative weights. Under the sanitizers this also checks the bounds."""
    drawn = []

    def draw(*shape):
        array = np.where(rng.random(shape) < 0.3, rng.choice(pool, shape), rng.random(shape))
        drawn.append((array, array.copy()))
        return array

    n, k, m = rng.integers(1, 70), rng.integers(1, 10), rng.integers(2, 20)
    loss, bandwidth = ref.make_loss(law, number), abs(number) if abs(number) > 0 else 1.0
    rows = Rows(draw(n, k), draw(n), draw(n), draw(n), draw(n), rng.integers(k + 1))
    predictor = Predictor(draw(k), draw(k), draw(m), draw(m), True, draw(m))
    scatter = Scatter(draw(n), draw(n), draw(n), draw(n), kernel, bandwidth)
    native.sweep(rows, loss, predictor, number)
    native.sandwich(rows, loss, predictor, draw(m, k), draw(k, k), draw(m, k), number)
    native.smooth(Smoother(draw(m), kernel, bandwidth, number, True), draw(m, k + 2), draw(m), 1)
    smoother = Smoother(draw(m), kernel, bandwidth, number, True)
    native.smooth_each(smoother, draw(m, k + 2), draw(m), 1, draw(3))
    point = Point(draw(k, k), draw(k), rng.integers(k + 1), draw(m, k), number, number)
    sums = (draw(native.N_TOTALS), draw(k + 2, k + 2), draw(m, k + 2))
    native.step(point, sums, draw(m).copy(), True)
    native.whiten(draw(k, k))
    native.ranges(draw(n, k))
    native.local(scatter, loss, rng.choice(native.LOCAL_FITS), draw(3))
    native.local_gradient(scatter, loss, draw(3), draw(3), draw(3))
    native.m_scale(draw(n), draw(n), number)
    native.inlier_cutoff(draw(n), draw(n), number, number)
    native.explained(draw(2, n), draw(n), draw(n), m)
    native.evaluate(Curve(draw(m), draw(m), draw(m), number), draw(rng.choice([9, 4096])))
    for array, before in drawn:
        assert_array_equal(array.view(np.uint64), before.view(np.uint64))
