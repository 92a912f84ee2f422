"""The global search, which offers rivals to the direction of the straight fit.

That direction is the right one when the link is near monotone. Even and wiggly links hide from it,
so other directions are screened on the ranks of the response, which outliers cannot move far.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsim._estimation.evidence import is_clear, lead_of
from rsim._estimation.objective.layout import IN_INDEX
from rsim._estimation.objective.solver import State, mean_squares
from rsim._estimation.objective.units import Units
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.rejection.restart import high_breakdown_restart
from rsim._estimation.sampling.sample import ROUGH_ROWS, effective_size, spaced
from rsim._estimation.settings import Settings
from rsim._estimation.start.convex import along, straight_fit, with_link
from rsim._native import native
from rsim._typing import Floats


class Effort(NamedTuple):
    """How hard to look."""

    n_rows: int
    n_random: int
    n_followed: int


# The second, far longer look is taken only if the first finds nothing convincing.
EFFORTS = (Effort(1000, 192, 3), Effort(3000, 3072, 8))
ROWS_PER_COLUMN = 30
# A direction convinces if it explains this many times what searching through noise would.
CONVINCING = 2.5
# A fit that explains this share of the variance leaves too little for a different direction.
DOMINANT = 0.45
# A rival is followed up if it explains this share of what the best direction does.
CONTENDER = 0.6
# The straight fit means something if a line explains this share of what the best curve does.
NEARLY_STRAIGHT = 0.6
# Directions with a larger cosine than this count as the same one.
SAME = 0.9
# In standard errors: two directions fit about as well if neither leads by more.
TIED = 2.0
# A screening batch holds this many index values, which fit in the L2 cache.
BATCH = 2**15


class Screen:
    """A few of the rows, in coordinates where every direction's index has variance 1.

    The columns are the numbers of the index, and as one more, its other terms as they were fitted.
    """

    def __init__(self, straight: WorkingFit, n_rows: int) -> None:
        layout, _, _, coef, _ = straight.state
        self._layout, self._coef, p = layout, coef, layout.constant
        self._numbers = (layout.numbers[IN_INDEX] * layout.is_free[:p]).nonzero()[0]
        chosen = spaced(straight.rows, max(n_rows, ROWS_PER_COLUMN * len(self._numbers)))
        rows = straight.rows.take(chosen)
        self.is_everyone = len(chosen) == np.count_nonzero(straight.rows.case_weight)
        self.weights = weights = rows.case_weight / rows.case_weight.sum()
        self.n_rows = 1 / float(weights @ weights)

        columns, others = layout.standardised(rows.x)[:, self._numbers], coef * layout.in_index
        others[: p + 1] = 0
        if others.any():
            part = straight.state._replace(coef=others).place(rows._replace(offset=None))[1]
            columns = np.column_stack([columns, part / (part.std() or 1.0)])
            others /= part.std() or 1.0
        self._others = others
        columns -= weights @ columns
        variances, axes = np.linalg.eigh((columns.T * weights) @ columns)
        useful = variances > 1e-6 * variances[-1:]
        self._root = axes[:, useful] / np.sqrt(variances[useful])
        self.white = self._root.T @ columns.T

        rest = coef * (1 - layout.in_index)
        rest[p] = coef[p]
        a = straight.state._replace(coef=rest).place(rows)[1]
        scores = native.terms(straight.objective.loss, rows.y, None, a)[2]
        self.scores = _rank_scores(scores, weights)
        self.n_bins = min(max(round(1.5 * len(scores) ** (1 / 3)), 3), 20)
        self._rows = rows

    @property
    def null_r_squared(self) -> float:
        """About the share of these rows' noise that the best direction and link would explain."""
        return _null_r_squared(len(self.white), self.n_rows)

    def direction_of(self, working: WorkingFit) -> Floats:
        """The nearest direction to a fit's index."""
        return _unit(self.white @ (self.weights * working.state.place(self._rows)[0]))

    def explained(self, directions: Floats) -> Floats:
        """The share of the ranks' variance that a step function along each explains."""
        size = max(BATCH // len(self.scores), 4)
        batches = (directions[k : k + size] @ self.white for k in range(0, len(directions), size))
        return np.concatenate(
            [native.explained(batch, self.scores, self.weights, self.n_bins) for batch in batches]
        )

    def candidates(self, count: int, rng: np.random.Generator) -> Floats:
        """The two directions along which the ranks bend most, and some random ones. Those are drawn
        in a frame made from the rows, so reordering or rescaling the columns changes nothing."""
        (r, n), white = self.white.shape, self.white
        bends = np.linalg.eigh((white * (self.weights * self.scores)) @ white.T)[1].T[[0, -1]]
        frame, triangle = np.linalg.qr(white @ (rng.random((n, r)) - 0.5))
        if r == 2:  # a circle is covered best by even steps
            angles = np.pi * (np.arange(count) + rng.random()) / count
            coordinates = np.column_stack([np.cos(angles), np.sin(angles)])
        else:
            coordinates = rng.standard_normal((count, r))
        random = (coordinates * np.copysign(1, triangle.diagonal())) @ frame.T
        return _unit(np.concatenate([bends, random]))

    def coefficients(self, direction: Floats) -> Floats:
        """A direction as the layout's coefficients, with the sign along which the ranks rise."""
        rise = direction @ self.white @ (self.weights * self.scores)
        slopes = self._root @ direction * math.copysign(1, rise)
        coef: Floats = self._others * slopes[-1]
        coef[self._numbers] = slopes[: len(self._numbers)]
        return coef


def find_direction(constant: WorkingFit, settings: Settings) -> tuple[WorkingFit, State | None]:
    """The convex fit with a free link, and another direction that fits about as well, if any."""
    layout = constant.state.layout
    few = _few_rows(constant) if layout.in_index.all() and settings.start is None else None
    if few is not None and _convinces(first := with_link(straight_fit(few)), DOMINANT):
        return replace(constant, state=first.state, latest=first.latest).relinked(), None
    straight = straight_fit(constant)
    if not layout.has_index:
        return straight, None
    if settings.start is not None:
        given = along(straight, Units(layout).from_features(settings.start))
        return given.minimised(straight.objective.loss), None
    if _convinces(first := with_link(straight), DOMINANT):
        return first, None
    return _search(straight, first, settings.seed)


def _few_rows(working: WorkingFit) -> WorkingFit | None:
    """Enough of many rows to find a strong direction, if they show every term as all of them do."""
    rows, layout = working.rows, working.state.layout
    few = rows.take(spaced(rows, max(ROUGH_ROWS, 2 * ROWS_PER_COLUMN * layout.size)))
    if 3 * len(few.y) > len(rows.y) or effective_size(few.case_weight) < len(few.y) / 2:
        return None
    glance = working.changed(few, layout)
    seen, whole = (mean_squares(layout, each.objective.moments) for each in (glance, working))
    return glance if (abs(seen - whole) <= whole / 2).all() else None


def _convinces(working: WorkingFit, least: float = 0.0) -> bool:
    """Whether it explains this share of the variance, and far more than noise would give it."""
    n_rows = working.objective.n_rows
    explained = 1 - n_rows / (n_rows + working.solution.signal)
    return explained > max(least, CONVINCING * _null_r_squared(working.total_edf - 2, n_rows))


def _search(straight: WorkingFit, first: WorkingFit, seed: int) -> tuple[WorkingFit, State | None]:
    """The best fit, and another direction that fits about as well, if there is one.

    `first` grew from the straight fit. If that means something, it stands unless a rival leads it
    clearly, and by more than searching through noise would gain.
    """
    rivals: list[WorkingFit] = []
    for effort in EFFORTS:
        screen = Screen(straight, effort.n_rows)
        if (r := len(screen.white)) < 2:
            return first, None
        known = np.array([screen.direction_of(working) for working in (first, *rivals)])
        merits = screen.explained(known)
        n_random = min(effort.n_random, 6 ** min(r, 6))  # few directions fill a low dimension
        directions = screen.candidates(n_random, np.random.default_rng(seed))
        promise = screen.explained(directions)
        for _ in range(effort.n_followed):
            # A direction is passed over if it only reflects one that is known.
            squares = (directions @ known.T) ** 2
            echoes = squares * merits + screen.null_r_squared / 3
            promise[((squares > SAME**2) | (promise[:, None] < echoes)).any(axis=1)] = -1.0
            if promise[k := promise.argmax()] < CONTENDER * merits.max():
                break
            rival = along(straight, screen.coefficients(directions[k]))
            rivals.append(rival.minimised(first.objective.loss))
            known = np.vstack([known, directions[k], screen.direction_of(rivals[-1])])
            merits = np.append(merits, screen.explained(known[-2:]))
        convinces = merits.max() > CONVINCING * screen.null_r_squared
        is_exhausted = screen.is_everyone and n_random < effort.n_random
        # A signal can be too faint for the screen's rows, and yet plain in all of them.
        if convinces or is_exhausted or (not screen.is_everyone and _convinces(first)):
            break
    if not rivals:
        return first, None
    trend = screen.white @ (screen.weights * screen.scores)
    is_favoured = trend @ trend > NEARLY_STRAIGHT * (merits.max() - screen.null_r_squared)
    best, second = _compare([first, *rivals], screen, is_favoured)
    return best, second.state if second is not None and convinces else None


def _compare(
    fits: list[WorkingFit], screen: Screen, favour_first: bool
) -> tuple[WorkingFit, WorkingFit | None]:
    """The best fit, and another direction that fits about as well, if there is one."""
    bulks = [high_breakdown_restart(working) for working in fits]
    leads = [0.0, *(lead_of(rival, bulks[0]).log_bayes_factor for rival in bulks[1:])]
    leader = int(np.argmax(leads))
    luck = screen.null_r_squared * screen.n_rows / 2
    best = fits[0 if favour_first and not is_clear(leads[leader] - luck) else leader]
    direction = screen.direction_of(best)
    for working, bulk in zip(fits, bulks, strict=True):
        if abs(screen.direction_of(working) @ direction) < SAME:
            lead = lead_of(bulks[leader], bulk)
            if lead.log_bayes_factor <= TIED * lead.error:
                return best, working
    return best, None


def _null_r_squared(n_columns: float, n_rows: float) -> float:
    """About the share of pure noise that the best direction and link explain, by simulation."""
    return (3 * n_columns + 1.1 * math.pow(n_rows, 0.25)) / n_rows


def _rank_scores(values: Floats, weights: Floats) -> Floats:
    """Mid-ranks of values whose weights sum to 1, with mean 0 and variance about 1."""
    order = values.argsort()
    rising, below = values[order], np.append(0.0, weights[order].cumsum())
    scores = np.empty(len(values))
    scores[order] = below[rising.searchsorted(rising)] + below[rising.searchsorted(rising, "right")]
    return math.sqrt(3) * (scores - 1)


def _unit(vectors: Floats) -> Floats:
    unit: Floats = vectors / np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True) + 1e-300)
    return unit
