"""The global search: from candidate directions to one robust fit that is worth refining."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rsim._estimation.candidates import (
    SAME_START,
    Candidate,
    Effort,
    find_candidates,
    linear_candidate,
    search_bandwidth,
)
from rsim._estimation.choice import EQUIVALENT
from rsim._estimation.context import Context
from rsim._estimation.earlier import Earlier, resume
from rsim._estimation.first_fit import first_fit
from rsim._estimation.nuisance import Scale
from rsim._estimation.sample import evenly
from rsim._estimation.sphere import State, descend
from rsim._native import loss_terms
from rsim._typing import Floats

# The second, far longer look is taken only if the first finds nothing convincing.
EFFORTS = (Effort(1000, 192, 4), Effort(4000, 4096, 16))
ROWS_PER_FEATURE = 30
# A candidate convinces if it explains this many times what searching through noise would, and
# is no better than noise below the second figure.
CONVINCING, FAINT = 2.5, 1.4
# A candidate is refined if it explains this share of what the best one does.
CONTENDER, MOST_CONTENDERS = 0.5, 3
ROBUST_STEPS = 8
# The first descent's c, as a share of the cut-off: a rough fit overstates the errors' scale.
CAUTION = 0.75
# The linear fit's direction is refined under a stiffer link, which a dummy cannot split.
PLAIN_WIDENING = 2
# In standard errors of the difference in loss: the lead that overrules the linear fit's direction,
# and the lead that dismisses a rival.
CLEAR_LEAD, DECISIVE_LEAD = 2.0, 2.0


class Start(NamedTuple):
    """A robust but rough fit."""

    state: State
    scale: Scale
    rival: Floats | None  # the coefficients of a different direction that fits about as well
    faint: bool = False  # the candidates were unconvincing, and there were more rows to go by
    settled: bool = False  # it is not rough, but an earlier fit that these rows bear out


def search(context: Context, earlier: Earlier | None = None) -> Start:
    """The best robust fit that a global search finds, or the one from the given start."""
    if earlier is not None and (resumed := resume(context, earlier)) is not None:
        return Start(*resumed, None, settled=True)
    if context.settings.start is not None:
        return _from_given_start(context, context.settings.start)
    small, candidates = look_around(context)
    strength = candidates[0].explained / _chance(small)
    least = CONTENDER * candidates[0].explained
    contenders = [
        candidate
        for rank, candidate in enumerate(candidates)
        if rank == 0
        or (candidate.explained >= least and (rank < MOST_CONTENDERS or candidate.is_linear))
    ]
    if strength > CONVINCING:
        return _compete(small, contenders)
    if context.everything is None and small.n_rows > context.n_rows / 2:
        return _compete(small, contenders)._replace(rival=None)
    # These may be luck. They must beat the linear fit, which more rows can still improve, on rows
    # that they have not seen.
    everyone = _shrink(context, len(context.rows.y))
    rivals = [c for c in contenders if strength > FAINT and not c.is_linear]
    start = _compete(everyone, [linear_candidate(everyone), *rivals])
    return start._replace(rival=None, faint=True)


def look_around(context: Context) -> tuple[Context, list[Candidate]]:
    """Candidates, best first, and the part of the sample on which they were found."""
    rng = np.random.default_rng(context.settings.seed)
    r = context.basis.n_directions
    for effort in EFFORTS:
        small = _shrink(context, effort.n_rows)
        n_random = min(effort.n_random, 6 ** min(r, 6))  # few directions fill a low dimension
        candidates = find_candidates(small, effort._replace(n_random=n_random), rng)
        exhausted = n_random < effort.n_random and len(small.rows.y) < effort.n_rows
        if exhausted or candidates[0].explained > CONVINCING * _chance(small):
            break
    return small, candidates


def _chance(context: Context) -> float:
    """About the share of pure noise that the best direction and link would explain."""
    freedom = 3 * context.basis.n_directions + 4 / search_bandwidth(context.n_rows)
    return freedom / context.n_rows


def _shrink(context: Context, n_rows: int) -> Context:
    size = max(n_rows, ROWS_PER_FEATURE * context.basis.root.shape[1])
    return context.with_rows(evenly(context.rows, size))


def _from_given_start(context: Context, start: Floats) -> Start:
    coef = np.zeros(len(context.basis.centre))
    coef[: len(start)] = start
    parameters = context.basis.parameters(coef, len(start))
    small = _shrink(context, EFFORTS[0].n_rows)
    state = first_fit(small, parameters)
    scale = small.scale(state, 0.0)
    return Start(state, scale, None)


def _compete(context: Context, contenders: list[Candidate]) -> Start:
    """Refine each contender, and compare them under one loss."""
    narrow = search_bandwidth(context.n_rows) * EQUIVALENT[context.settings.kernel]
    bandwidths = [narrow * (PLAIN_WIDENING if c.is_linear else 1) for c in contenders]
    states = [first_fit(context, c.parameters) for c in contenders]
    scale = min(context.scale(state, 0.0) for state in states)
    loss = context.loss(scale, CAUTION * scale.cutoff)
    ends = [
        descend(context.problem(scale, loss, h), state, 0.5, ROBUST_STEPS)
        for state, h in zip(states, bandwidths, strict=True)
    ]
    scales = [context.scale(end.state, end.step.trace) for end in ends]
    if len(ends) == 1:
        return Start(ends[0].state, scales[0], None)

    loss, share = context.loss(min(scales)), context.prior / context.prior.sum()
    residuals = (context.residuals(end.state)[1] for end in ends)
    losses = np.array([loss_terms(loss, r, context.rows.precision).loss for r in residuals])
    excess = losses - losses[(losses @ share).argmin()]
    mean = excess @ share
    error = np.sqrt((excess - mean[:, None]) ** 2 @ share / context.n_rows + 1e-300)
    deficit, r = mean / error, context.basis.n_directions

    # A dummy with a huge coefficient can fit as well as the plain answer, and mean nothing. So
    # that answer stands unless a rival leads clearly, by more than searching alone would gain.
    luck = _chance(context) * (losses @ share).min()
    behind = (mean - luck) / error
    plain = [k for k, c in enumerate(contenders) if c.is_linear and behind[k] < CLEAR_LEAD]
    best = plain[0] if plain else int(mean.argmin())
    rivals = (
        context.predictor(end.state).coef
        for end, lag in zip(ends, deficit, strict=True)
        if lag < DECISIVE_LEAD
        and end.converged
        and abs(end.state.parameters[:r] @ ends[best].state.parameters[:r]) < SAME_START
    )
    return Start(ends[best].state, scales[best], next(rivals, None))
