"""The kernels of block terms, in every build, against dense algebra in NumPy."""

import datetime
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rsim._native import native
from rsim._native.block_records import (
    DAY,
    WEEK,
    YEAR,
    Binned,
    BlockRows,
    Blocks,
    BlockShape,
    BlockSystem,
    Margin,
)
from rsim._native.records import Rows

pytestmark = pytest.mark.usefixtures("each_build")

N = 701  # several tiles, and a ragged end
SHAPES = [(1, 5, 0), (3, 4, 0), (1, 9, 1), (4, 6, 1), (5, 4, 2), (2, 2, 2)]


class Term(NamedTuple):
    rows: BlockRows
    entries: np.ndarray


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def hats(places, size):
    """At whole places these are a factor's indicators."""
    return np.maximum(1 - abs(places[:, None] - np.arange(size)), 0)


def products(outer, inner):
    return (outer[:, :, None] * inner[:, None, :]).reshape(len(outer), -1)


@pytest.fixture(params=SHAPES, ids=str)
def term(request, rng):
    shape = BlockShape(*request.param)
    outer, inner = (rng.uniform(-0.5, size - 0.5, N).clip(0, size - 1) for size in shape[:2])
    outer = outer if shape.n_hats > 1 else outer.round()
    inner = inner if shape.n_hats > 0 else inner.round()
    rows = BlockRows(outer if shape.n_outer > 1 else None, inner, shape)
    return Term(rows, products(hats(outer, shape.n_outer), hats(inner, shape.n_inner)))


def diagonals(matrix, offsets):
    return np.column_stack([np.append(matrix.diagonal(k), np.zeros(k)) for k in offsets])


def test_a_table_is_read_and_added_to_by_its_entries(term, rng):
    table, total = rng.normal(size=term.entries.shape[1]), np.ones(N)
    factor = rng.normal(size=N)
    native.block_add(term.rows, table, factor, total)
    native.block_add(term.rows, table, None, total)
    assert_allclose(total, 1 + (factor + 1) * (term.entries @ table), atol=1e-12)
    assert_allclose(native.block_scores(term.rows, factor), factor @ term.entries, atol=1e-11)


@pytest.mark.parametrize("n_values", [1, 7])
def test_the_banded_solve_is_the_dense_one(term, rng, n_values):
    shape, entries, weight = term.rows.shape, term.entries, rng.random(N)
    band = (0, 1, shape.n_inner + 1)[shape.n_hats]
    size = (1, shape.n_inner, entries.shape[1])[shape.n_hats]
    root = np.eye(size) + np.tril(np.triu(rng.normal(0, 0.3, (size, size)), 1), band)
    prior = np.kron(np.eye(entries.shape[1] // size), root.T @ root)
    score, present = rng.normal(size=(2, len(prior)))
    smoothing, (coef, variance) = np.geomspace(0.1, 1e3, n_values), np.empty((2, len(prior)))
    banded = diagonals(root.T @ root, range(band + 1))
    system = BlockSystem(shape, banded, native.block_gram(term.rows, weight), score, present)
    explained, log_det = native.block_solve(system, smoothing, coef, variance)

    gram = (entries.T * weight) @ entries
    right, matrices = score + gram @ present, gram + smoothing[:, None, None] * prior
    inverses = np.linalg.inv(matrices)
    assert_allclose(coef, inverses[0] @ right, atol=1e-10)
    assert_allclose(variance, inverses[0].diagonal())
    assert_allclose(explained, inverses @ right @ right)
    assert_allclose(log_det, np.linalg.slogdet(matrices / smoothing[:, None, None])[1], atol=1e-9)


def test_numbers_gaps_and_levels_find_their_places_and_their_values(rng):
    x = np.column_stack([rng.normal(size=(N, 2)), rng.random(N) < 0.1])
    codes, knots = rng.integers(-1, 5, (N, 1), np.int32), np.array([-1.0, -0.2, 0.0, 1.5])
    margins = Margin(0, 5), Margin(0, 4, knots), Margin(1, 5, knots, flag=2)
    places = [
        np.where(codes[:, 0] < 0, 4, codes[:, 0]),
        np.interp(x[:, 0], knots, range(4)),
        np.where(x[:, 2], 4, np.interp(x[:, 1], knots, range(4))),
    ]
    for margin, wanted in zip(margins, places, strict=True):
        assert_allclose(native.locate(Rows(x, np.zeros(N), codes=codes), margin), wanted)

    bases = [hats(at, margin.size) for at, margin in zip(places, margins, strict=True)]
    bases.append(np.ones((N, 1)))
    pairs = [(-1, 0), (-1, 2), (0, 1), (1, 2)]
    entries = [products(bases[outer], bases[inner]) for outer, inner in pairs]
    tables = [rng.normal(size=each.shape[1]) for each in entries]
    terms = tuple((*pair, table) for pair, table in zip(pairs, tables, strict=True))
    total = native.block_values(x, codes, Blocks(margins, terms))
    assert_allclose(total, np.hstack(entries) @ np.concatenate(tables), atol=1e-12)


def test_cycles_follow_the_calendar(rng):
    times = np.append(rng.uniform(-200_000, 200_000, N), [-25509, -25508, 11016, 11017])
    dates = [datetime.date(1970, 1, 1) + datetime.timedelta(day) for day in np.floor(times)]
    rows, knots = Rows(times[:, None], np.zeros(len(times))), np.arange(367.0)
    day, week, year = (native.locate(rows, Margin(0, 367, knots, -1, c)) for c in (DAY, WEEK, YEAR))
    assert_allclose(day, times % 1)
    assert_array_equal(week, [date.weekday() for date in dates])
    assert_array_equal(
        year, [(d - datetime.date(d.year - (d.month < 3), 3, 1)).days for d in dates]
    )


@pytest.mark.parametrize("has_hats", [(False, False), (False, True), (True, True)])
def test_the_screen_gives_a_score_statistic_with_its_mean_and_variance(rng, has_hats):
    margins, kernel = [], np.ones((N, N))
    for size, is_smooth in zip((6, 9), has_hats, strict=True):
        bins, ranks = rng.integers(0, size, N, np.int32), np.arange(size)
        smooth = np.exp(-abs(ranks - ranks[:, None]) / 3) * np.outer(1 + ranks, 1 + ranks)
        margins.append(Binned(size, bins, smooth if is_smooth else None))
        kernel *= (smooth if is_smooth else np.eye(size))[np.ix_(bins, bins)]
    score, weight = rng.normal(size=N), rng.random(N)
    found = native.screen_pair(np.column_stack([score, weight]), *margins)
    wanted = score @ kernel @ score, weight @ kernel.diagonal(), 2 * weight @ kernel**2 @ weight
    assert_allclose(found, wanted)


def test_quadratic_forms_take_each_row_s_own_entries(rng):
    root, entries = rng.normal(size=(8, 8)), rng.normal(size=(N, 3))
    columns, dense = rng.integers(0, 8, (N, 3), np.int32), np.zeros((N, 8))
    np.add.at(dense, (np.arange(N)[:, None], columns), entries)
    found = native.quadratic_forms(root @ root.T, entries, columns)
    assert_allclose(found, ((dense @ root) ** 2).sum(axis=1), atol=1e-12)


def test_the_local_basis_is_the_whole_one_without_its_zeros(rng):
    knots, points = np.array([-2.0, -1.0, 0.5, 0.7, 3.0]), rng.uniform(-2, 3, N)
    (entries, firsts), dense = native.local_basis(knots, points), np.zeros((N, len(knots) + 2))
    np.put_along_axis(dense, firsts[:, None] + np.arange(4), entries, 1)
    assert_array_equal(dense, native.spline_basis(knots, points))
