"""Scales, local fits, curves and screens, in every build, against plain NumPy."""

import itertools
import pickle

import numpy as np
import pytest
import reference as ref
from kernel_inputs import (
    RESIDUAL_LAWS,
    ROW_COUNTS,
    WIDTHS,
    assert_close,
    make_knots,
    make_loss,
    make_scatter,
)
from numpy.testing import assert_allclose, assert_array_equal

from rsim._native import native
from rsim._native.block_records import Blocks
from rsim._native.records import Addend, Curve, Rows

pytestmark = pytest.mark.usefixtures("each_build")

POINTS = np.array([-0.9, -0.2, 0.0, 0.55, 1.0])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("b", [0.1, 0.5, 0.9])
def test_m_scale_matches_bisection(rng, b):
    for n in ROW_COUNTS:
        d, weight = rng.lognormal(0, 4, n), rng.uniform(0.1, 2, n)
        assert_allclose(native.m_scale(d, weight, b), ref.m_scale(d, weight, b), rtol=1e-10)


def test_m_scale_is_zero_from_half_the_weight_on_the_curve():
    d = np.array([0.0, 1.0])
    assert native.m_scale(d, np.array([1.0, 1.0]), 0.5) == 0
    assert native.m_scale(d, np.array([1.0, 1.01]), 0.5) > 0


def test_m_scale_takes_an_infinite_deviance_as_any_other_outlier(rng):
    d, weight = rng.exponential(size=70), np.append(0.0, np.ones(69))
    d[:10] = 1e9
    expected = ref.m_scale(d, weight, 0.5)
    d[:10] = np.inf
    assert_allclose(native.m_scale(d, weight, 0.5), expected, rtol=1e-10)


def test_inlier_cutoff_is_the_first_root_above_its_start(rng):
    for n in ROW_COUNTS[1:]:
        d = rng.chisquare(1, n) * np.where(rng.random(n) < 0.2, 1e4, 1)
        weight, start = rng.uniform(0.5, 2, n), np.sqrt(np.median(d))
        cutoff = native.inlier_cutoff(d, weight, 20.0, start)
        assert abs(ref.inlier_excess(d, weight, 20.0, cutoff)) <= 1e-6 or cutoff == start
        passed = np.linspace(start, cutoff, 30)[:-1] if cutoff > start else []
        assert all(ref.inlier_excess(d, weight, 20.0, c) > 0 for c in passed)
        assert ref.inlier_excess(d, weight, 20.0, cutoff) <= 1e-6


@pytest.mark.parametrize("kernel", native.KERNELS)
@pytest.mark.parametrize(("fit", "share"), [("low", 0.3), ("median", 0.5), ("high", 0.7)])
def test_local_quantiles_match_sorting(rng, kernel, fit, share):
    # The search strides through the rows by 7919, so a window of just that many is a special case.
    for n in [*ROW_COUNTS[1:], 7919]:
        scatter = make_scatter(rng, n, kernel, bandwidth=2.1 if n < 9 or n > 200 else 0.8)
        for y in (scatter.y, scatter.y.round()):
            data = scatter._replace(y=y)
            level, second = native.local(data, make_loss(), fit, POINTS)
            assert_array_equal(level, [ref.local_quantile(data, at, share) for at in POINTS])
            assert not second.any()


@pytest.mark.parametrize("law", RESIDUAL_LAWS)
@pytest.mark.parametrize("kernel", native.KERNELS)
@pytest.mark.parametrize("fit", ["constant", "linear"])
def test_local_fits_match_reweighted_least_squares(rng, law, kernel, fit):
    for n, optional, tuning in [(63, True, 1.6), (129, False, 1.6), (65, True, np.inf)]:
        scatter, loss = make_scatter(rng, n, kernel, optional), make_loss(law, tuning)
        if np.isinf(tuning):
            scatter = scatter._replace(y=np.minimum(scatter.y, 1.5))
        expected = [ref.local_line(scatter, loss, at, fit == "linear") for at in POINTS]
        assert_close(native.local(scatter, loss, fit, POINTS).T, expected, 1e-8)


@pytest.mark.parametrize("law", RESIDUAL_LAWS)
def test_a_rough_fit_is_near_the_exact_one_even_after_a_jump(rng, law):
    scatter, loss = make_scatter(rng, 129, bandwidth=0.3), make_loss(law)
    scatter = scatter._replace(y=rng.normal(0, 0.3, 129) + 9 * (scatter.u > np.median(scatter.u)))
    at = scatter.u[abs(scatter.u - np.median(scatter.u)) > 0.3]
    exact = native.local(scatter, loss, "constant", at)
    assert_allclose(native.local(scatter, loss, "rough", at), exact, atol=1e-3)


def test_a_local_fit_finds_the_deeper_minimum_when_the_median_is_in_the_other(rng):
    y = np.concatenate([np.linspace(-3, 3, 36), np.full(24, 9.0)])
    scatter, loss = make_scatter(rng, 60)._replace(y=rng.permutation(y)), make_loss()
    scatter = scatter._replace(bandwidth=50.0, frequency=np.ones(60), precision=None)
    grid = np.linspace(-4, 10, 1401)
    best = grid[ref.local_loss(scatter, loss, 0.0, grid).argmin()]
    assert best - ref.local_quantile(scatter, 0.0, 0.5) > 5
    assert_allclose(native.local(scatter, loss, "constant", np.zeros(1))[0], best, atol=0.01)


@pytest.mark.parametrize("law", RESIDUAL_LAWS)
def test_the_s_location_has_the_least_scale(rng, law):
    scatter, loss = make_scatter(rng, 129), make_loss(law)
    for at, level, scale in zip(
        POINTS, *native.local(scatter, loss, "s_location", POINTS), strict=True
    ):
        weight = ref.window(scatter, at)
        d = ref.terms(loss, scatter.y - level, scatter.precision).deviance
        assert_allclose(scale, ref.m_scale(d, weight, 0.5), rtol=1e-10)
        # Another level has a smaller scale only if its mean rho at this one is below a half.
        losses = ref.local_loss(scatter, loss._replace(tuning=scale), at, np.linspace(-2, 8, 501))
        assert losses.min() / (weight.sum() * scale**2 / 3) > 0.5 * (1 - 1e-3)


@pytest.mark.parametrize("fit", native.LOCAL_FITS)
def test_an_empty_window_moves_to_the_nearest_row(rng, fit):
    scatter = make_scatter(rng, 3)._replace(u=np.array([0.0, 10.0, 20.0]))
    at = np.array([-np.inf, -5, 4, 6, 16, 1e300, np.inf])
    level = native.local(scatter, make_loss(), fit, at)[0]
    assert_array_equal(level, scatter.y[[0, 0, 0, 1, 2, 2, 2]])


@pytest.mark.parametrize("kernel", native.KERNELS)
def test_local_gradient_matches_finite_differences(rng, kernel):
    scatter, loss = make_scatter(rng, 65, kernel), make_loss()
    factors, turn = rng.standard_normal(len(POINTS)), rng.standard_normal(65)

    def levels(rows_by=0.0, points_by=0.0):
        moved = scatter._replace(u=scatter.u + rows_by * turn)
        return np.array([ref.local_line(moved, loss, at + points_by, False)[0] for at in POINTS])

    by_row, by_point = native.local_gradient(scatter, loss, POINTS, levels(), factors)
    assert_close(by_row @ turn, factors @ (levels(1e-5) - levels(-1e-5)) / 2e-5, 1e-5)
    assert_close(by_point, (levels(0, 1e-5) - levels(0, -1e-5)) / 2e-5, 1e-5)


@pytest.mark.parametrize("monotone", [False, True])
@pytest.mark.parametrize("n_knots", [2, 3, 4, 50])
def test_a_curve_matches_the_hermite_basis(rng, n_knots, monotone):
    knots, values = np.cumsum(rng.uniform(0.1, 1, n_knots)), rng.standard_normal(n_knots)
    curve = Curve(knots, values, native.slopes(knots, values, monotone), 0.7, 1.5 * (n_knots > 2))
    assert_close(curve.slopes, ref.slopes(knots, values, monotone))
    for n in [*ROW_COUNTS, 5000]:
        u = rng.uniform(knots[0] - 2, knots[-1] + 2, n)
        for derivative in (False, True):
            assert_close(native.evaluate(curve, u, derivative), ref.evaluate(curve, u, derivative))


@pytest.mark.parametrize("derivative", [False, True])
@pytest.mark.parametrize(
    "knots", [np.sinh(np.linspace(-8, 8, 769)), np.arange(4097.0), np.array([0.0, 1.0])]
)
def test_the_guide_table_gives_the_bits_of_a_binary_search(rng, knots, derivative):
    curve = Curve(knots, *rng.standard_normal((2, len(knots))), 1.0)
    beside = [np.nextafter(knots, -np.inf), np.nextafter(knots, np.inf)]
    u = np.concatenate([knots, *beside, rng.normal(0, 4, 5000), [-np.inf, np.inf, np.nan, 1e300]])
    # The table is built from 4,096 points up.
    searched = [native.evaluate(curve, part, derivative) for part in np.array_split(u, 20)]
    assert_array_equal(native.evaluate(curve, u, derivative), np.concatenate(searched))


def test_a_curve_is_level_at_infinity_and_nan_at_nan():
    curve = Curve(np.array([0.0, 1.0]), np.array([1.0, 3.0]), np.array([2.0, 2.0]), 0.5)
    u = np.array([-np.inf, np.inf, np.nan])
    assert_array_equal(native.evaluate(curve, u), [0, 4, np.nan])
    assert_array_equal(native.evaluate(curve, u, True), [0, 0, np.nan])


@pytest.mark.parametrize("derivative", [0, 1, 2])
@pytest.mark.parametrize("n_knots", [2, 3, 4, 5, 8, 9, 10, 50])
def test_the_spline_basis_is_scipys(rng, n_knots, derivative):
    knots = make_knots(rng, n_knots)
    for u in [knots, *(rng.uniform(-2, 2, n) for n in ROW_COUNTS)]:
        assert_close(
            native.spline_basis(knots, u, derivative), ref.spline_basis(knots, u, derivative)
        )


@pytest.mark.parametrize("q", WIDTHS)
def test_project_is_a_matrix_product_with_its_range(rng, q):
    for n in ROW_COUNTS:
        x, coef = rng.standard_normal((n, q + 3)), rng.standard_normal(q)
        for first in (0, 3):
            u, least, most = native.project(x, coef, first)
            assert_close(u, x[:, first : first + q] @ coef)
            assert (least, most) == (u.min(initial=np.inf), u.max(initial=-np.inf))


@pytest.mark.parametrize("q", WIDTHS)
def test_ranges_are_the_extremes_of_each_column(rng, q):
    for n in ROW_COUNTS:
        x = rng.standard_normal((n, q))
        expected = [x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
        assert_array_equal(native.ranges(x), expected)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_one_entry_that_is_not_finite_is_noticed_anywhere(bad):
    for place in np.ndindex(3, 5):
        x = np.full((3, 5), 1e300)
        x[place] = bad
        assert_array_equal(np.isnan(native.ranges(x)), [np.arange(5) == place[1]] * 2)
        assert np.isnan(native.project(x, np.ones(5))[1:]).all()
        assert_array_equal(
            native.distances(x, np.full(5, 1e300), np.eye(5)),
            np.where(np.arange(3) == place[0], np.inf, 0),
        )


@pytest.mark.parametrize("q", [0, *WIDTHS])
def test_hashes_match_integer_arithmetic(rng, q):
    for n in ROW_COUNTS:
        x, y = rng.standard_normal((n, q)).round(), rng.standard_normal(n).round(1)
        rows = Rows(x, y, codes=rng.integers(-1, 9, (n, n % 3), np.int32) if n % 3 else None)
        for steps in (None, rng.uniform(1, 50, (2, q + 1))):
            assert_array_equal(native.hash_rows(rows, steps), ref.hash_rows(rows, steps))


@pytest.mark.parametrize("q", WIDTHS)
def test_distances_match_numpy(rng, q):
    for n, rank in itertools.product(ROW_COUNTS, (q, q // 2)):
        x, centre, root = (rng.standard_normal(shape) for shape in ((n, q), q, (q, rank)))
        assert_close(native.distances(x, centre, root), (((x - centre) @ root) ** 2).sum(axis=1))


def test_moments_are_weighted_means_and_variances(rng):
    for n, q in itertools.product(ROW_COUNTS[1:], WIDTHS):
        x, weight = rng.normal(3, 2, (n, q)), rng.uniform(0.5, 2, n) * (np.arange(n) % 4 != 1)
        x[weight == 0] = rng.choice([np.nan, np.inf, 1e300], q)
        assert_close(native.moments(x, weight), ref.moments(x, weight))


def test_moments_keep_a_constant_exact_and_the_digits_of_a_timestamp(rng):
    seconds, weight = rng.integers(0, 60, 100).astype(float), rng.uniform(0.5, 2, 100)
    x = np.column_stack([np.full(100, 0.1), 1.7e15 + seconds, 1e200 * seconds])
    means, variances = native.moments(x, weight)
    assert (means[0], variances[0], variances[2]) == (0.1, 0, np.inf)
    assert_allclose(variances[1], ref.moments(seconds, weight)[1], rtol=1e-12)


def test_a_concentration_step_whitens_the_rows_within_the_limit(rng):
    for n, q in itertools.product(ROW_COUNTS[1:], WIDTHS):
        x, distance = rng.normal(3, 2, (n, q)), rng.random(n)
        limit = np.sort(distance)[2 * n // 3]  # a row at the limit is within it
        centre, covariance, expected = ref.concentrate(x, distance, limit, 0.05)
        found, root = native.concentrate(x, distance, limit, 0.05)
        assert_close(found, centre)
        assert_close(root.T @ covariance @ root, np.eye(q), 1e-10)
        assert_close(distance, expected, 1e-10)


def test_a_row_off_the_plane_of_the_others_is_far_but_not_infinitely(rng):
    x = rng.standard_normal((100, 2)) @ np.array([[1.0, 0, 1], [0, 1, 1]])
    x[0, 2] += 1
    distance = 1.0 * (np.arange(100) == 0)
    expected = ref.concentrate(x, distance, 0.5, 0.0)[2]
    native.concentrate(x, distance, 0.5, 0.0)
    assert_allclose(distance, expected, rtol=1e-5)
    assert distance[1:].max() < 20 and 1e6 < distance[0] < np.inf


@pytest.mark.parametrize("n_bins", [1, 3, 20, 64])
def test_explained_matches_binning(rng, n_bins):
    for n in ROW_COUNTS[1:]:
        indices, scores, weight = rng.normal(0, 2, (3, n)), rng.normal(size=n), rng.random(n)
        expected = [ref.explained(index, scores, weight, n_bins) for index in indices]
        assert_close(native.explained(indices, scores, weight, n_bins), expected)


def test_an_adder_sums_slopes_levels_and_held_curves():
    knots = np.array([0.0, 1.0, 2.0])
    square = Curve(knots, knots**2, 2 * knots, 0.0)
    addends = [
        Addend(0, np.array([-1.0, 10.0, 20.0])),
        Addend(1, None, 3.0, 0.0, 2.0, 1.5, (0.5, 7.0), square),
    ]
    adder = native.Adder(np.array([100.0, 0.0]), 1, addends, Blocks((), ()))
    x = np.array([[1, 0.5], [0, -1], [0, 9], [0, np.inf]])
    codes = np.array([[0], [1], [-1], [0]], np.int32)
    expected = [100 + 10 + 1.5 + 0.25, 20 - 0.5, -1 + 6 + 4 + 7 * 1.5, np.nan]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(adder))(x, codes), expected)
    with pytest.raises(ValueError, match="columns"):
        adder(x[:, :1].copy(), codes)
    with pytest.raises(ValueError, match="addend 1 has no column"):
        native.Adder(np.zeros(1), 1, addends, Blocks((), ()))
