"""The passes over rows and the smoother, in every build, against plain NumPy."""

import itertools

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from reference import LAWS, ROW_COUNTS, WIDTHS, assert_close

import rsim
from rsim._native import native
from rsim._native.records import Point, Smoother

pytestmark = pytest.mark.usefixtures("each_build")

# An index off by a rounding error moves a residual by more, and a weight near 0 by more again.
ROUNDING = 1e-10


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def cases(rng, k):
    """Rows, a loss and a predictor for each row count, with and without the optional vectors."""
    for n, optional in itertools.product(ROW_COUNTS, (False, True)):
        n_linear, monotone = rng.choice([0, k // 2]), rng.random() < 0.5
        rows, predictor = ref.make_pass(rng, n, k, optional, n_linear, monotone)
        loss = ref.make_loss(rng.choice(list(LAWS)), rng.choice([1.6, np.inf]))
        yield rows, loss, predictor


def assert_parts_close(flat, parts):
    pieces = np.split(flat, np.cumsum([part.size for part in parts])[:-1])
    for piece, part in zip(pieces, parts, strict=True):
        assert_close(piece, part.ravel(), ROUNDING)


@pytest.mark.parametrize("k", WIDTHS)
def test_residuals_and_losses_match_numpy(rng, k):
    for rows, loss, predictor in cases(rng, k):
        assert_close(native.residuals(rows, predictor), ref.residuals(rows, predictor))
        links = predictor.values + 0.1 * rng.standard_normal((3, len(predictor.knots)))
        terms = [ref.scored(rows, loss, predictor._replace(values=link))[1] for link in links]
        expected = [each.loss @ rows.prior for each in terms]
        actual = native.losses(rows, loss, predictor._replace(values=links), 3)
        assert_close(actual, expected, ROUNDING)


@pytest.mark.parametrize("k", WIDTHS)
def test_sweep_matches_numpy(rng, k):
    for case in cases(rng, k):
        cutoff = rng.choice([2.0, np.inf])
        assert_parts_close(native.sweep(*case, cutoff), ref.sweep(*case, cutoff))


@pytest.mark.parametrize("k", WIDTHS)
def test_sandwich_matches_numpy(rng, k):
    for case in cases(rng, k):
        rank, n_knots = rng.choice([k, k - 1, k // 2]), len(case[2].knots)
        centres, root = rng.standard_normal((n_knots, k)), rng.standard_normal((k, rank)) / k
        for drift in (None, 0.1 * rng.standard_normal((n_knots, rank))):
            inputs = (*case, centres, root, drift, 0.7)
            assert_parts_close(native.sandwich(*inputs), ref.sandwich(*inputs))


@pytest.mark.parametrize("absent", ["frequency", "precision", "tau"])
def test_an_absent_vector_stands_for_ones(rng, absent):
    rows, predictor = ref.make_pass(rng, 70, 5)
    without, ones = (
        native.sweep(rows._replace(**{absent: vector}), ref.make_loss(), predictor, 2.0)
        for vector in (None, np.ones(70))
    )
    assert_close(without, ones)


def test_an_index_beyond_the_end_knots_counts_as_at_them(rng):
    rows, predictor = ref.make_pass(rng, 9, 1)
    rows.x[:4, 0] = [-1e12, -1e5, 1e5, 1e12]
    assert_allclose(native.residuals(rows, predictor), ref.residuals(rows, predictor), atol=1e-12)


@pytest.mark.parametrize("tuning", [1.6, np.inf])
@pytest.mark.parametrize("vector", ["frequency", "tau"])
def test_a_row_of_no_weight_has_no_effect_however_wild(rng, vector, tuning):
    rows, predictor = ref.make_pass(rng, 70, 5, n_linear=2)
    getattr(rows, vector)[::7] = 0
    loss = ref.make_loss(tuning=tuning)
    tame = native.sweep(rows, loss, predictor, 2.0)
    rows.x[::7], rows.y[::7] = 1e300, -1e300
    assert_array_equal(native.sweep(rows, loss, predictor, 2.0), tame)


@pytest.mark.parametrize("q", WIDTHS)
def test_distances_match_numpy(rng, q):
    for n, rank in itertools.product(ROW_COUNTS, (q, q // 2)):
        x, centre, root = (rng.standard_normal(shape) for shape in ((n, q), q, (q, rank)))
        assert_close(native.distances(x, centre, root), (((x - centre) @ root) ** 2).sum(axis=1))


@pytest.mark.parametrize("n_bins", [1, 3, 20, 64])
def test_explained_matches_binning(rng, n_bins):
    for n in ROW_COUNTS[1:]:
        indices, scores, weight = rng.normal(0, 2, (3, n)), rng.normal(size=n), rng.random(n)
        expected = [ref.explained(index, scores, weight, n_bins) for index in indices]
        assert_close(native.explained(indices, scores, weight, n_bins), expected)


def make_nodes(rng, k):
    """Sums at 49 knots, with none in the tails or in a gap."""
    knots = ref.make_knots(48)
    mass = rng.uniform(1, 20, len(knots)) * np.exp(-(knots**2) / 4) * (abs(knots) < 4)
    mass[20:23] = 0
    nodes = mass[:, None] * rng.standard_normal((len(knots), k + 2))
    nodes[:, k] = mass
    return knots, nodes


@pytest.mark.parametrize("kernel", native.KERNELS)
@pytest.mark.parametrize("refined", [False, True])
def test_smooth_matches_a_dense_smoother_matrix(rng, kernel, refined):
    for k in [0, *WIDTHS]:
        knots, nodes = make_nodes(rng, k)
        smoother = Smoother(knots, kernel, rng.uniform(0.2, 2), rng.choice([8.0, 40, 1e3]), refined)
        inputs = (smoother, nodes, np.tanh(knots), 0.8)
        for actual, expected in zip(native.smooth(*inputs), ref.smooth(*inputs), strict=True):
            assert_close(actual, expected, ROUNDING)


def test_smoothing_with_many_bandwidths_at_once_is_smoothing_with_each(rng):
    knots, nodes = make_nodes(rng, 3)
    smoother, bandwidths = Smoother(knots, "biweight", 1.0, 8.0, True), np.array([2, 0.1, 0.7, 30])
    together = native.smooth_each(smoother, nodes, np.tanh(knots), 0.8, bandwidths)
    for h, found in zip(bandwidths, together, strict=True):
        alone = native.smooth(smoother._replace(bandwidth=h), nodes, np.tanh(knots), 0.8)[1]
        assert_array_equal(found, alone)


@pytest.mark.parametrize("k", WIDTHS)
def test_the_step_matches_dense_linear_algebra(rng, k):
    for p in {k, max(k - 1, 1)}:  # with every feature, and with one left out
        r, design = rng.integers(1, p + 1), rng.standard_normal((5 * k + 20, k + 2))
        parameters = rng.standard_normal(p)
        parameters[:r] /= np.linalg.norm(parameters[:r])
        knots, nodes = make_nodes(rng, k)
        root = np.linalg.qr(rng.standard_normal((k, p)))[0].copy()
        point = Point(root, parameters, r, rng.standard_normal((len(knots), k)), 1.2, 0.3)
        sums = (rng.uniform(1, 2, native.N_TOTALS), design.T @ design, nodes)
        change = rng.standard_normal(len(knots))
        *expected, link = ref.step(point, sums, change)
        held = native.step(point, sums, change, False)
        assert not held[0].any() and held[1] == pytest.approx(nodes[:, -2] @ change**2)
        for actual, wanted in zip(native.step(point, sums, change, True), expected, strict=True):
            assert_allclose(actual, wanted, rtol=1e-7, atol=1e-7 * (1 + np.abs(wanted).max()))
        assert_allclose(change, link, atol=1e-7 * np.abs(link).max())


def test_smooth_leaves_the_link_alone_when_every_row_is_rejected():
    knots = ref.make_knots()
    smoother = Smoother(knots, "biweight", 1.0, 5.0, True)
    centres, smoothed, trace = native.smooth(smoother, np.zeros((len(knots), 5)), knots, 1.0)
    assert_array_equal(smoothed, knots)
    assert trace == 0 and not centres.any()


def test_smooth_does_not_depend_on_the_unit_of_mass(rng):
    knots, nodes = make_nodes(rng, 3)
    small, huge = (
        native.smooth(Smoother(knots, "biweight", 1.0, 8 * unit, True), unit * nodes, knots, 1.0)
        for unit in (1.0, 2.0**600)
    )
    for actual, expected in zip(huge, small, strict=True):
        assert_close(actual, expected)


def test_smooth_gives_nan_for_an_infinite_mass(rng):
    knots, nodes = make_nodes(rng, 3)
    nodes[25, 3] = np.inf
    assert np.isnan(native.smooth(Smoother(knots, "biweight", 1.0, 8, True), nodes, knots, 1)[2])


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
