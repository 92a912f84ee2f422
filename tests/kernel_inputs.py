"""Inputs to try the C core's kernels on."""

import numpy as np
import reference_fits as dense
from scipy.special import expit

from rsim._native import records
from rsim._native.records import (
    Correction,
    Design,
    DevianceTable,
    Loss,
    Penalty,
    Problem,
    Rows,
    Scatter,
    SparseTerm,
)
from rsim._terms.splines import Spline

RESIDUAL_LAWS = ["log_gamma", "normal", "tabulated"]
MEAN_LAWS = ["poisson", "negative_binomial", "binomial", "tweedie"]
LAWS = RESIDUAL_LAWS + MEAN_LAWS
WIDTHS = [*range(1, 21), 40]
# Around one and two tiles of 64 rows, and around the vectors within a tile.
ROW_COUNTS = [0, 1, 2, 3, 7, 9, 63, 64, 65, 127, 128, 129]
SPARSE_KINDS = ["factor", "product", "curve"]


def assert_close(actual, expected, tolerance=1e-12):
    """Equal up to rounding at the scale of the largest entry, as sums in two orders are."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    assert np.isfinite(expected).all()
    scale = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def make_loss(law="log_gamma", tuning=1.6, convex=False):
    table = None
    if law == "tabulated":
        even = np.arange(-31, 32) / 32
        inner = 1.5 * even / (1 - np.abs(even))
        knots = np.concatenate([2 * inner[:1], inner, 2 * inner[-1:]])
        table = DevianceTable(knots, np.hypot(1, knots) - 1, knots / np.hypot(1, knots), 1.5)
    parameter = {"negative_binomial": 2.5, "tweedie": 1.4}.get(law, 0.0)
    return Loss(getattr(records, law.upper()), tuning, 0.9, table, convex, parameter)


def make_correction(rng, n_levels, n_knots=9):
    """From -2 to 2, and for precisions of about 1, so that rows fall beyond it on every side."""
    values, slopes = 0.1 * rng.standard_normal((2, n_levels, n_knots))
    levels = np.sort(rng.uniform(-0.5, 0.5, n_levels))
    return Correction(-2.0, 4 / (n_knots - 1), values, slopes, levels, 0.7)


def make_response(rng, law, a):
    """About `a`, on the law's own scale. Those of the residual laws have outliers."""
    n = len(a)
    if law in RESIDUAL_LAWS:
        return a + 0.4 * rng.standard_normal(n) + 4 * (rng.random(n) < 0.1)
    if law == "binomial":
        trials = rng.choice([1, 4], n)
        return rng.binomial(trials, expit(a)) / trials
    counts = rng.poisson(np.exp(a)).astype(float)
    return rng.gamma(2 * counts, 0.5) if law == "tweedie" else counts


def make_knots(rng, n_knots):
    """Uneven, from -1.5 to 1.5, so that a standardised value often lies beyond them."""
    rising = np.cumsum(rng.uniform(0.4, 1, n_knots))
    return np.interp(rising, rising[[0, -1]], [-1.5, 1.5])


def make_design(rng, n_numbers, kinds=(), n_knots=6):
    """The first number is in the index, and so are most other terms. No knots means no link."""
    centre, spread = rng.normal(2, 0.1, n_numbers), rng.uniform(0.8, 1.2, n_numbers)
    in_index = (rng.random(n_numbers) < 0.7) | (np.arange(n_numbers) == 0)
    numbers = np.array([centre - 2.2, centre + 2, centre, 1 / spread, in_index])
    sparse = []
    for k, kind in enumerate(kinds):
        number, size = -1 if kind == "factor" else k % n_numbers, rng.integers(4, 10)
        knots = make_knots(rng, size - 2) if kind == "curve" else None
        sparse.append(
            SparseTerm(k if knots is None else -1, number, rng.random() < 0.6, size, knots)
        )
    return Design(make_knots(rng, n_knots) if n_knots else None, numbers, tuple(sparse))


def make_pass(rng, n, design, law="log_gamma", optional=True):
    """Rows, and coefficients that fit them. Some weights are 0, and some codes are no level."""
    x, codes = rng.normal(2, 1, (n, design.numbers.shape[1])), None
    if design.sparse:
        sizes = np.array([term.size for term in design.sparse])
        codes = rng.integers(-1, sizes + 1, (n, len(sizes)), np.int32)
    rows = Rows(x, np.zeros(n), codes=codes)
    if optional:
        frequency, tau = rng.uniform(0.3, 2, (2, n)) * (rng.random((2, n)) > 0.1)
        precision, offset = rng.uniform(0.5, 2, n), rng.normal(0, 0.3, n)
        rows = rows._replace(frequency=frequency, precision=precision, tau=tau, offset=offset)
    n_link, _, n_all = dense.shape_of(design)
    link = np.tanh(np.linspace(-2, 2, n_link)) + rng.normal(0, 0.1, n_link)
    spread = (design.numbers.shape[1] + len(design.sparse) + 1) ** -0.5
    coef = np.append(link, rng.normal(0, spread, n_all - n_link))
    return rows._replace(y=make_response(rng, law, dense.place(rows, design, coef)[1])), coef


def make_problem(rows, design, monotone=False):
    """Roughness for the link and each curve; a ridge for each factor, and for the numbers."""
    n_link, n_front, n_all = dense.shape_of(design)
    matrix, in_index, _ = dense.entries(rows, design)
    first = design.numbers.shape[1] + 1

    def penalty(first, matrix, inside):
        rank = len(matrix) - 2 if matrix.ndim == 2 else np.count_nonzero(matrix)
        return Penalty(first, matrix, bool(inside and n_link), rank, 1e-6, 1e6)

    penalties = [penalty(0, Spline(design.link).roughness(4, 0), False)] if n_link else []
    penalties.append(penalty(0, np.ones(first - 1), True))
    is_free = np.ones(n_all)
    for term in design.sparse:
        form = np.ones(term.size) if term.knots is None else dense.roughness(term.size)
        penalties.append(penalty(first, form, term.in_index))
        if term.knots is not None:  # a curve holds a line and a constant, which others hold too
            is_free[n_link + first : n_link + first + 2] = 0
        first += term.size
    inside = matrix * in_index
    moments = dense.as_arrow(inside.T @ inside / len(inside), n_front - n_link) if n_link else None
    return Problem(tuple(penalties), is_free, 1.0 * in_index, moments, monotone, 1.0, 1e-12)


def make_scatter(rng, n, kernel="biweight", optional=True, bandwidth=0.8):
    u = np.sort(rng.uniform(-1, 1, n))
    y = np.sin(2 * u) + 0.3 * rng.standard_normal(n) + 6 * (np.arange(n) % 10 == 9)
    precision = rng.uniform(0.5, 2, n) if optional else None
    return Scatter(u, y, rng.uniform(0.5, 2, n), precision, kernel, bandwidth)
