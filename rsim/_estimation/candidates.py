"""Directions worth a robust descent, found cheaply from the ranks of the response.

Ranks cap what an outlier can do, and let least squares stand in for the robust loss.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rsim._estimation.basis import unit
from rsim._estimation.context import Context
from rsim._estimation.grid import FEWEST_CELLS, standard_knots
from rsim._estimation.source import source_of
from rsim._estimation.sphere import Problem, State, descend
from rsim._native import native
from rsim._native.records import LOSS, NORMAL, Loss, Smoother
from rsim._typing import Floats

# Directions with a larger cosine than this count as the same one.
SAME_START, SAME_END = 0.9, 0.98
# A screening batch holds this many index values, which fit in the L2 cache.
BATCH = 2**15
POLISH_STEPS = 6
# The linear fit means something if it explains this share of what the best curve does.
NEARLY_STRAIGHT = 0.6


class Effort(NamedTuple):
    """How hard to look."""

    n_rows: int
    n_random: int
    n_polished: int


class Candidate(NamedTuple):
    parameters: Floats
    explained: float  # the share of the ranks' variance
    is_linear: bool  # it grew from a linear fit that means something


def search_bandwidth(n_rows: float) -> float:
    """A biweight bandwidth narrow enough to follow any link that this many rows could reveal."""
    return float(3.6 * n_rows**-0.25)


def find_candidates(context: Context, effort: Effort, rng: np.random.Generator) -> list[Candidate]:
    """Distinct polished directions, best first. The rows must be ordered by their response."""
    r = context.basis.n_directions
    weights, white, ranks, gram, linear = _fit_ranks(context)
    scores = ranks - white[:, r:] @ linear[r:]
    # The extreme eigenvectors of the rank-weighted second moments find even links.
    bends = np.linalg.eigh((white[:, :r].T * (weights * scores)) @ white[:, :r])[1].T[[0, -1]]
    white = np.ascontiguousarray(white[:, :r].T)
    random = _random_directions(white, gram[:r, :r], effort.n_random, rng)
    directions = unit(np.concatenate([linear[None, :r], bends, random]))

    n_bins = min(max(round(1.5 * len(ranks) ** (1 / 3)), 3), 20)
    size = max(BATCH // len(ranks), 4)
    promise = np.concatenate(
        [
            native.explained(directions[first : first + size] @ white, scores, weights, n_bins)
            for first in range(0, len(directions), size)
        ]
    )
    promise[0] = np.inf  # the linear fit is always followed up

    problem = _least_squares(context, ranks)
    found = []
    for k in _distinct(directions, promise, SAME_START, effort.n_polished):
        direction = directions[k] * math.copysign(1, directions[k] @ linear[:r])
        found.append(_polish(problem, np.concatenate([direction, linear[r:]])))
    ends = np.array([parameters[:r] for parameters, _ in found])
    merit = np.array([explained for _, explained in found])
    best = _distinct(ends, merit, SAME_END, len(found))
    straight = float(linear @ gram @ linear) >= NEARLY_STRAIGHT * merit.max()
    plain = straight & (np.abs(ends @ ends[0]) > SAME_END)
    # Polishing lets a dummy drift off to split the index, so the plain answer starts afresh.
    unpolished = np.concatenate([directions[0], linear[r:]])
    return [Candidate(unpolished if plain[k] else found[k][0], merit[k], plain[k]) for k in best]


def linear_candidate(context: Context) -> Candidate:
    """The linear fit to the ranks, as it is."""
    *_, gram, linear = _fit_ranks(context)
    r = context.basis.n_directions
    return Candidate(np.append(unit(linear[:r]), linear[r:]), float(linear @ gram @ linear), True)


def _fit_ranks(context: Context) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Weights that sum to 1, the whitened rows, the ranks, the Gram matrix, and the linear fit."""
    rows, weights = context.rows, context.prior / context.prior.sum()
    white = (rows.x - weights @ rows.x) @ context.basis.root
    ranks, weighted = rank_scores(rows.y, weights), white.T * weights
    gram = weighted @ white
    linear = np.linalg.solve(gram + 1e-6 * np.eye(len(gram)), weighted @ ranks)
    return weights, white, ranks, gram, np.asarray(linear, np.float64)


def rank_scores(rising: Floats, weights: Floats) -> Floats:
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


def _least_squares(context: Context, ranks: Floats) -> Problem:
    source = source_of(context.rows._replace(y=ranks, precision=None))
    bandwidth, least = search_bandwidth(context.n_rows), 12 * context.row_weight
    smoother = Smoother(standard_knots(FEWEST_CELLS), "biweight", bandwidth, least, False)
    loss = Loss(NORMAL, math.inf, 1.0, None)
    return Problem(source, context.basis, loss, smoother, False, math.inf, context.row_weight)


def _polish(problem: Problem, parameters: Floats) -> tuple[Floats, float]:
    knots = problem.smoother.knots
    flat = State(parameters, knots, np.zeros(len(knots)))
    sums = problem.sums(flat)
    start = flat._replace(values=problem.smooth(sums.nodes, flat.values, 1.0)[1])
    end = descend(problem, start, 1.0, POLISH_STEPS)
    before = float(sums.totals[LOSS])
    return end.state.parameters, 1 - float(end.sums.totals[LOSS]) / before if before > 0 else 0.0
