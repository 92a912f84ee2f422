"""Directions worth a robust descent, found cheaply from the ranks of the response.

Ranks cap what an outlier can do, and let least squares stand in for the robust loss.
"""

from __future__ import annotations

import math

import numpy as np

from rsim._estimation.sampling.sample import effective_size, evenly
from rsim._native import native
from rsim._native.records import NORMAL, Loss, Rows
from rsim._paper.basis import Basis, unit
from rsim._paper.binned import FEWEST_BINS, BinnedSums, Placed, Smoother, standard_knots
from rsim._paper.setup import Setup
from rsim._typing import Floats

# The rows used, the random directions screened, and the best of them polished. The second, far
# longer look is taken only if the first finds nothing convincing.
SEARCH_SIZES = ((1000, 192, 4), (4000, 4096, 16))
SEARCH_ROWS_PER_FEATURE = 30
# A direction convinces if it explains this many times what searching through noise would.
CONVINCING_GAIN = 2.5
# Directions with a larger cosine than this count as the same one.
SAME_START, SAME_END = 0.9, 0.98
# A screening batch holds this many index values, which fit in the L2 cache.
SCREENED_AT_ONCE = 2**15
# The linear fit means something if it explains this share of what the best curve does.
STRAIGHT_SHARE = 0.6
# A polish takes at most this many steps, with windows of at least this many rows.
POLISH_STEPS, SEARCH_WINDOW_ROWS = 6, 12
# In radians. The link's slope says nothing about directions further off than this.
MOST_POLISH_TURN = 0.4
# Bounds on how far the observed steps may stretch or shrink the next one.
LEAST_STRETCH, MOST_STRETCH = 0.02, 4.0
LEAST_SQUARES = Loss(NORMAL, math.inf, 1.0, None)


def find_starts(setup: Setup) -> list[Floats]:
    """Unit vectors over the kept features, best first; or just the start that was given."""
    basis, settings, rank = setup.basis, setup.settings, len(setup.basis.kept)
    if settings.start is not None:
        return [unit(settings.start[basis.kept])]
    rng = np.random.default_rng(settings.seed)
    for most_rows, most_random, n_polished in SEARCH_SIZES:
        rows = evenly(setup.rows, max(most_rows, SEARCH_ROWS_PER_FEATURE * rank))
        n_random = min(most_random, 6 ** min(rank, 6))  # few directions fill a low dimension
        directions, explained = _look(rows, basis, n_random, n_polished, rng)
        n_rows = effective_size(rows.case_weight)
        null_r2 = (3 * rank + 4 / _bandwidth(n_rows)) / n_rows
        exhausted = n_random < most_random and len(rows.y) < most_rows
        if exhausted or explained > CONVINCING_GAIN * null_r2:
            break
    return [unit(basis.root[basis.kept] @ direction) for direction in directions]


def _bandwidth(n_rows: float) -> float:
    """A biweight bandwidth narrow enough to follow any link that this many rows could reveal."""
    return float(3.6 * n_rows**-0.25)


def _look(
    rows: Rows, basis: Basis, n_random: int, n_polished: int, rng: np.random.Generator
) -> tuple[list[Floats], float]:
    """Distinct white directions, best first, and the share of the ranks' variance that the best
    explains."""
    weights = rows.case_weight / rows.case_weight.sum()
    white = (rows.x - weights @ rows.x) @ basis.root
    ranks, weighted = _rank_scores(rows.y, weights), white.T * weights
    gram = weighted @ white
    linear = np.linalg.solve(gram + 1e-6 * np.eye(len(gram)), weighted @ ranks)
    # The extreme eigenvectors of the rank-weighted second moments find even links.
    bends = np.linalg.eigh((weighted * ranks) @ white)[1].T[[0, -1]]
    white = np.ascontiguousarray(white.T)
    random = _random_directions(white, gram, n_random, rng)
    directions = unit(np.concatenate([linear[None], bends, random]))

    n_bins = min(max(round(1.5 * len(ranks) ** (1 / 3)), 3), 20)
    size = max(SCREENED_AT_ONCE // len(ranks), 4)
    batches = (directions[first : first + size] for first in range(0, len(directions), size))
    promise = np.concatenate([native.explained(b @ white, ranks, weights, n_bins) for b in batches])
    promise[0] = np.inf  # the linear fit is always followed up

    ranked = rows._replace(x=basis.centred(rows.x), y=ranks, precision=None)
    chosen = directions[_distinct(directions, promise, SAME_START, n_polished)]
    found = [_polish(ranked, basis.root, d * math.copysign(1, d @ linear)) for d in chosen]
    ends, merit = (np.array(column) for column in zip(*found, strict=True))
    straight = linear @ gram @ linear >= STRAIGHT_SHARE * merit.max()
    # Polishing lets a dummy drift off to split the index, so the linear fit is kept as it was.
    is_linear = straight & (np.abs(ends @ ends[0]) > SAME_END)
    best = _distinct(ends, merit, SAME_END, len(ends))
    return [directions[0] if is_linear[k] else ends[k] for k in best], float(merit.max())


def _rank_scores(rising: Floats, weights: Floats) -> Floats:
    """Mid-ranks of sorted values whose weights sum to 1, with mean 0 and variance about 1."""
    below = np.concatenate([[0.0], np.cumsum(weights)])
    first, last = (np.searchsorted(rising, rising, side) for side in ("left", "right"))
    scores: Floats = math.sqrt(3) * (below[first] + below[last] - 1)
    return scores


def _random_directions(white: Floats, gram: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Random directions in a frame made from the rows themselves, so that they turn with the
    data: reordering or rescaling the columns then leaves the search the same."""
    r, n = white.shape
    frame, triangle = np.linalg.qr(white @ (rng.random((n, r)) - 0.5))
    frame *= np.copysign(1, triangle.diagonal())
    if r == 2:  # a circle is covered best by even steps
        angles = np.pi * (np.arange(count) + rng.random()) / count
        coordinates = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        coordinates = rng.standard_normal((count, r))
    # The Gram matrix removes any part along a feature that these rows lack.
    directions: Floats = coordinates @ frame.T @ gram
    return directions


def _distinct(directions: Floats, merit: Floats, cosine: float, count: int) -> list[int]:
    """The best directions, passing over any that is near a better one."""
    merit = merit.copy()
    chosen: list[int] = []
    while len(chosen) < count and merit.max() > -np.inf:
        chosen.append(int(merit.argmax()))
        merit[np.abs(directions @ directions[chosen[-1]]) > cosine] = -np.inf
    return chosen


def _polish(rows: Rows, root: Floats, direction: Floats) -> tuple[Floats, float]:
    """Gauss-Newton steps on the direction and the link together, until the distance still to go
    is about one standard error. Also the share of the variance that they explain."""
    n_rows, knots = effective_size(rows.case_weight), standard_knots(FEWEST_BINS)
    row_weight = float(rows.case_weight.sum()) / n_rows
    smoother = Smoother(knots, "biweight", _bandwidth(n_rows), SEARCH_WINDOW_ROWS * row_weight)

    def sums_at(direction: Floats, values: Floats) -> BinnedSums:
        return BinnedSums.of(rows, Placed.of(rows, LEAST_SQUARES, root @ direction, knots, values))

    flat = sums_at(direction, np.zeros(len(knots)))
    smooth = smoother.matrix(flat.mass)
    values = smooth @ flat.scores
    stretch, rate, before = 1.0, 0.5, None
    for _ in range(POLISH_STEPS):
        sums = sums_at(direction, values)
        if before is not None:
            smooth = smoother.matrix(sums.mass)
        centres = smooth @ sums.moments
        change = smooth @ (sums.mass * values + sums.scores) - values
        plane, hessian = sums.tangent_hessian(root, direction, centres, row_weight)
        pull = sums.gradient - change @ sums.moments + (sums.mass * change - sums.scores) @ centres
        turn = np.linalg.solve(hessian, pull @ plane)
        size = float(sums.mass @ change**2 + pull @ plane @ turn)
        change -= centres @ (root @ turn)
        if before is not None:
            last_turn, last_change, last_size = before
            overlap = float(last_turn @ hessian @ turn + (sums.mass * last_change) @ change)
            stretch = _aitken(stretch, last_size, overlap, size)
            rate = min(math.sqrt(size / last_size), 0.95)
        taken = stretch * MOST_POLISH_TURN / max(stretch * math.sqrt(turn @ turn), MOST_POLISH_TURN)
        direction, values = unit(direction + taken * turn), values + taken * change
        before = turn, change, size
        if size * (rate / (1 - rate)) ** 2 <= row_weight:
            break
    return direction, 1 - sums.loss / flat.loss if flat.loss > 0 else 0.0


def _aitken(stretch: float, before: float, overlap: float, now: float) -> float:
    """The factor on the next step, from the squared lengths and the inner product of the last two.
    It stays positive, so the search cannot settle on a maximum or a saddle."""
    gap = before - 2 * overlap + now
    factor = (before - overlap) / gap if gap > 0 and overlap < before else 1.5
    return min(max(stretch * factor, LEAST_STRETCH), MOST_STRETCH)
