"""The global search: from candidate directions to one robust fit that is worth refining."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rsim._estimation.candidates import (
    SAME_START,
    Candidate,
    Effort,
    find_candidates,
    search_bandwidth,
)
from rsim._estimation.context import Context
from rsim._estimation.grid import EQUIVALENT, FEWEST_CELLS, standard_knots
from rsim._estimation.medians import running_medians
from rsim._estimation.nuisance import Scale
from rsim._estimation.sample import evenly
from rsim._estimation.sphere import State, descend, make_rising
from rsim._native import loss_terms
from rsim._typing import Floats

# The second, far longer look is taken only if the first finds nothing convincing.
EFFORTS = (Effort(1000, 192, 4), Effort(4000, 4096, 16))
ROWS_PER_FEATURE = 30
# A candidate convinces if it explains this many times what searching through noise would.
CONVINCING = 2.5
# A candidate is refined if it explains this share of what the best one does.
CONTENDER, MOST_CONTENDERS = 0.5, 3
ROBUST_STEPS = 8
# In standard errors of the difference in loss: a lead that overrules the linear fit's direction,
# and one that leaves no doubt.
CLEAR_LEAD, DECISIVE_LEAD = 1.0, 2.0


class Start(NamedTuple):
    """A robust but rough fit."""

    state: State
    scale: Scale
    rival: Floats | None  # the coefficients of a different direction that fits about as well


def search(context: Context) -> Start:
    """The best robust fit that a global search finds, or the one from the given start."""
    if context.settings.start is not None:
        return _from_given_start(context, context.settings.start)
    small, candidates = look_around(context)
    least = CONTENDER * candidates[0].explained
    contenders = [
        candidate
        for rank, candidate in enumerate(candidates)
        if rank == 0
        or (candidate.explained >= least and (rank < MOST_CONTENDERS or candidate.is_linear))
    ]
    return _compete(small, contenders)


def look_around(context: Context) -> tuple[Context, list[Candidate]]:
    """Candidates, best first, and the part of the sample on which they were found."""
    rng = np.random.default_rng(context.settings.seed)
    r = context.basis.n_directions
    for effort in EFFORTS:
        small = _shrink(context, effort.n_rows)
        n_random = min(effort.n_random, 6 ** min(r, 6))  # few directions fill a low dimension
        candidates = find_candidates(small, effort._replace(n_random=n_random), rng)
        chance = (3 * r + 4 / search_bandwidth(small.n_rows)) / small.n_rows
        exhausted = n_random < effort.n_random and len(small.rows.y) < effort.n_rows
        if exhausted or candidates[0].explained > CONVINCING * chance:
            break
    return small, candidates


def _shrink(context: Context, n_rows: int) -> Context:
    size = max(n_rows, ROWS_PER_FEATURE * context.basis.root.shape[1])
    return context.with_rows(evenly(context.rows, size))


def _from_given_start(context: Context, start: Floats) -> Start:
    coef = np.zeros(len(context.basis.centre))
    coef[: len(start)] = start
    parameters = context.basis.parameters(coef, len(start))
    return _compete(_shrink(context, EFFORTS[0].n_rows), [Candidate(parameters, 1.0, True)])


def _compete(context: Context, contenders: list[Candidate]) -> Start:
    """Refine each contender, and compare them under one loss."""
    bandwidth = search_bandwidth(context.n_rows) * EQUIVALENT[context.settings.kernel]
    states = [_median_fit(context, candidate.parameters) for candidate in contenders]
    scale = min(context.scale(state, 0.0) for state in states)
    problem = context.problem(scale, context.loss(scale), bandwidth)
    ends = [descend(problem, state, 0.5, ROBUST_STEPS) for state in states]
    scales = [context.scale(end.state, end.step.trace) for end in ends]
    if len(ends) == 1:
        return Start(ends[0].state, scales[0], None)

    loss, share = context.loss(min(scales)), context.prior / context.prior.sum()
    residuals = (context.residuals(end.state)[1] for end in ends)
    losses = np.array([loss_terms(loss, r, context.rows.precision).loss for r in residuals])
    excess = losses - losses[(losses @ share).argmin()]
    mean = excess @ share
    deficit = mean / np.sqrt((excess - mean[:, None]) ** 2 @ share / context.n_rows + 1e-300)

    # A dummy with a huge coefficient can fit as well as the plain answer, and mean nothing.
    plain = [k for k, c in enumerate(contenders) if c.is_linear and deficit[k] < CLEAR_LEAD]
    best = plain[0] if plain else int(mean.argmin())
    r = context.basis.n_directions
    rivals = (
        context.predictor(end.state).coef
        for end, behind in zip(ends, deficit, strict=True)
        if behind < DECISIVE_LEAD
        and end.converged
        and abs(end.state.parameters[:r] @ ends[best].state.parameters[:r]) < SAME_START
    )
    return Start(ends[best].state, scales[best], next(rivals, None))


def _median_fit(context: Context, parameters: Floats) -> State:
    """Running medians along a direction, after the linear part is taken out."""
    rows, basis, r = context.rows, context.basis, context.basis.n_directions
    centred = rows.x - basis.centre
    index, target = centred @ (basis.root[:, :r] @ parameters[:r]), rows.y
    parameters = parameters.copy()
    if len(parameters) > r:
        linear = centred @ basis.root[:, r:]
        parameters[r:] = _median_regression(index, linear, target, context.prior)
        target = target - linear @ parameters[r:]
    window = max(1.5 * math.sqrt(len(index)), 5)
    places, medians = running_medians(index, target, context.prior, window)
    knots = standard_knots(FEWEST_CELLS)
    values = np.interp(knots, places, medians)
    if context.settings.monotone:
        if (places - places.mean()) @ medians < 0:
            parameters[:r] *= -1
            values = values[::-1].copy()
        values = make_rising(values, np.exp(-(knots**2) / 2))
    return State(parameters, knots, values)


def _median_regression(index: Floats, linear: Floats, y: Floats, weights: Floats) -> Floats:
    """The linear coefficients with least absolute residuals, beside a broken line in the index."""
    corners = np.unique(np.quantile(index, np.linspace(0, 1, min(2 + len(y) // 25, 12))))
    hats = [np.interp(index, corners, peak) for peak in np.eye(len(corners))]
    design = np.column_stack([linear, *hats])
    low, middle, high = np.quantile(y, [0.25, 0.5, 0.75])
    spread = (high - low) or 1.0
    y = np.clip((y - middle) / spread, -1e3, 1e3)
    residuals = np.maximum(abs(y), 1.0)
    for _ in range(12):
        weighted = design.T * (
            weights / np.maximum(abs(residuals), 0.1 * np.median(abs(residuals)) + 1e-9)
        )
        gram = weighted @ design
        coef: Floats = np.linalg.solve(
            gram + 1e-10 * gram.trace() * np.eye(len(gram)), weighted @ y
        )
        residuals = y - design @ coef
    return coef[: linear.shape[1]] * float(spread)
