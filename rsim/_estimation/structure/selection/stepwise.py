"""Dropping and adding terms, in the quadratic approximation to the objective about one fit."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import chdtrc

from rsim._estimation.evidence import Residuals, typical_column
from rsim._estimation.objective.layout import IN_INDEX
from rsim._estimation.objective.solver import Sums
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.sampling.source import Source
from rsim._estimation.structure.selection.screening import explained, scaled, turns, winsorised
from rsim._native import native
from rsim._native.records import Design, Loss, Rows
from rsim._typing import Floats, Ints

# The share of the kept terms that may be there by chance.
FALSE_SHARE = 0.012
# At this P value a number's gain just pays for its variance, as in Akaike's criterion.
BREAK_EVEN = 0.157
# The numbers that are left out matter together if their joint P value is below this.
JOINT_CHANCE = 0.02
# In observations: the ridge under which a level is tested, so that rare ones add little noise.
LEVEL_RIDGE = 3.0
# A term that repeats others leaves only this share of its information, and so has none.
TINY_RIDGE = 1e-7
# The straight curves that are also tested for a turn, likeliest first.
MOST_TURNS = 50
# One round adds no more terms than one for this many rows, since its noise is not measured again.
ROWS_PER_ADDITION = 10


def revise(working: WorkingFit, source: Source, share: float = 1.0) -> frozenset[str]:
    """The terms that the source's rows call for, of which the fit saw a `share`. The index always
    keeps one term.

    The ``k``-th of ``m`` terms needs a P value below ``q·k / (m + 1 - k·(1 - q))``. That is the
    rule of Gavrilov, Benjamini and Sarkar: strict where few terms matter, lenient where most do.
    Numbers that are too weak for it are still added for as long as they matter together.
    """
    layout = working.state.layout
    terms, tableau = layout.terms.items, Tableau(working, source, share)
    in_index, m = np.array([term.in_index for term in terms]), len(terms)
    for k, places in enumerate(tableau.places):
        if layout.is_free[places[places < layout.size]].any():
            tableau.flip(k)
    most, seen = tableau.kept.sum() + working.objective.n_rows / ROWS_PER_ADDITION, set()

    def limit(k: int) -> float:
        return min(FALSE_SHARE * k / (m + 1 - k * (1 - FALSE_SHARE)), BREAK_EVEN)

    while (key := tableau.kept.tobytes()) not in seen:
        seen.add(key)
        (chance, gain), kept, count = tableau.tests(), tableau.kept, int(tableau.kept.sum())
        order = np.lexsort((-gain, chance))
        may_go = kept & ~in_index if (kept & in_index).sum() == 1 else kept
        weakest, strongest = order[may_go[order]][-1:], order[~kept[order]][:1]
        if (chance[weakest] > limit(count)).any():
            tableau.flip(weakest[0])
        elif (chance[strongest] < limit(count + 1)).any() and count < most:
            tableau.flip(strongest[0])
    while True:
        chance, gain = tableau.tests()
        waiting = [k for k in np.lexsort((-gain, chance)).tolist() if not tableau.kept[k]]
        numbers = [k for k in waiting if not terms[k].axes[0].n_levels]
        if tableau.kept.sum() >= most or tableau.joint_test(numbers) > JOINT_CHANCE:
            return frozenset(terms[k].name for k in np.flatnonzero(tableau.kept))
        tableau.flip(numbers[0])


class Tableau:
    """The normal equations, with the kept terms swept out, and the link fixed but for its level.

    Its coefficients are the layout's, two for each curve that is tested for a turn, and that level.
    """

    def __init__(self, working: WorkingFit, source: Source, share: float) -> None:
        layout, _, _, coef, smoothing = working.state
        turning = _likeliest_turns(working)
        information, score, unit = _measure(working, source, turning)
        self._ridge = TINY_RIDGE * (information.diagonal() + 1e-6 * unit)
        groups = {name: places.copy() for name, places in layout.positions.items()}
        for k, j in enumerate(turning):
            groups[layout.terms.numbers[j].name] += [
                layout.size + k,
                layout.size + len(turning) + k,
            ]
        right = score + information[:, : layout.size] @ coef
        for bend in layout.bends:  # at its own stiffness, along the axes of its penalty
            span, (sizes, axes) = layout.spans[bend], np.linalg.eigh(bend.matrix)
            information[span], right[span] = axes.T @ information[span], axes.T @ right[span]
            information[:, span] = information[:, span] @ axes
            self._ridge[span] += smoothing[bend] * working.solution.units[bend] * abs(sizes)
        for block in layout.grouped:
            self._ridge[layout.spans[block]] += LEVEL_RIDGE * unit
        self.places = [np.array(groups[term.name]) for term in layout.terms]
        self.kept = np.zeros(len(self.places), bool)
        self._dispersions = working.solution.dispersion * _design_effects(working, share)
        self._table = np.column_stack([information + np.diag(self._ridge), right])
        self._sweep(np.array([layout.constant, len(right) - 1]), 1.0)

    def flip(self, k: int) -> None:
        """Add the `k`-th term, or drop it."""
        self._sweep(self.places[k], -1.0 if self.kept[k] else 1.0)
        self.kept[k] ^= True

    def tests(self) -> tuple[Floats, Floats]:
        """For each term, given the other kept ones: its P value, and what it gains.

        Under a ridge the gain is a weighted sum of χ² variables, taken as a multiple of one.
        """
        chance, gain = np.empty((2, len(self.places)))
        sizes = np.array([len(places) for places in self.places])
        for size in np.unique(sizes):
            which = np.flatnonzero(sizes == size)
            places, kept = np.array([self.places[k] for k in which]), self.kept[which, None, None]
            block = self._table[places[:, :, None], places[:, None]] * np.where(kept, -1, 1)
            inverse, right = np.linalg.inv(block), self._table[places, -1]
            gain[which] = (
                np.einsum("ki,kij,kj->k", right, inverse, right) / self._dispersions[which]
            )
            hat = np.eye(size) - np.where(kept, block, inverse) * self._ridge[places][:, None]
            mean, spread = np.einsum("kii->k", hat), np.einsum("kij,kji->k", hat, hat)
            mean, spread = np.maximum(mean, 1e-6), np.maximum(spread, 1e-12)
            chance[which] = chdtrc(mean**2 / spread, np.maximum(gain[which], 0) * mean / spread)
        return chance, gain

    def joint_test(self, which: list[int]) -> float:
        """The P value of the sum of these numbers' gains. None of them is kept."""
        places = np.array([self.places[k][0] for k in which], np.intp)
        is_informed = self._table[places, places] > 10 * self._ridge[places]
        places, dispersions = places[is_informed], self._dispersions[which][is_informed]
        if len(places) < 2:
            return 1.0
        root = np.sqrt(self._table[places, places])
        spread = ((self._table[np.ix_(places, places)] / root / root[:, None]) ** 2).sum()
        gain = ((self._table[places, -1] / root) ** 2 / dispersions).sum()
        return float(chdtrc(len(places) ** 2 / spread, gain * len(places) / spread))

    def _sweep(self, places: Ints, sign: float) -> None:
        """The sweep operator. A `sign` of -1 undoes it."""
        table = self._table
        inverse = np.linalg.inv(table[np.ix_(places, places)])
        solved = inverse @ table[places]
        table -= table[:, places] @ solved
        table[places], table[:, places] = sign * solved, sign * solved[:, :-1].T
        table[np.ix_(places, places)] = -inverse


def _design_effects(working: WorkingFit, share: float) -> Floats:
    """The design effect of each term."""
    layout, rows = working.state.layout, working.rows
    if rows.cluster is None:
        return np.ones(len(layout.terms.items))
    z = scaled(rows.x, winsorised(rows.x))
    columns = {term.name: z[:, term.number] for term in layout.terms.numbers}
    for strip in layout.sparse:
        record = strip.record
        columns[strip.term.name] = typical_column(layout, record, rows)
    beside = Residuals.of(working)
    seen = (beside, beside.through(working.slopes))
    return np.array([seen[t.in_index].design_effect(columns[t.name], share) for t in layout.terms])


def _likeliest_turns(working: WorkingFit) -> Ints:
    """The numbers of the curves that have no bend in this fit."""
    layout, rows = working.state.layout, working.rows
    bent = {bend.term.name for bend in layout.bends}
    straight = (term for term in layout.terms.curves if term.name not in bent)
    columns = np.array([t.number for t in straight if t.name in layout.terms.left_out], np.intp)
    if len(columns) <= MOST_TURNS:
        return columns
    scores = native.terms(working.objective.loss, rows.y, rows.precision, working.placed[1])[2]
    z, shares = (
        scaled(rows.x[:, columns], winsorised(rows.x[:, columns])),
        rows.case_weight / rows.case_weight.sum(),
    )
    promise = np.sum([explained(each, scores, shares) for each in (z, *turns(z))], axis=0)
    return columns[np.argsort(-promise)[:MOST_TURNS]]


def _measure(working: WorkingFit, source: Source, turning: Ints) -> tuple[Floats, Floats, float]:
    """The Hessian and the score of the tableau's coefficients, and one observation's Hessian."""
    state, objective = working.state, working.objective
    layout, p, k, n_turns = state.layout, state.layout.constant, len(state.values), 2 * len(turning)
    limits, numbers = winsorised(working.rows.x), layout.numbers.copy()
    is_out = layout.is_free[:p] == 0
    numbers[:IN_INDEX, is_out] = limits[:, is_out]
    numbers[:, layout.terms.uncentred] = layout.numbers[:, layout.terms.uncentred]
    added = np.outer([-1.0, 1.0, 0.0, 1.0, 0.0], np.ones(n_turns))
    added[IN_INDEX] = np.tile(numbers[IN_INDEX, turning], 2)
    design = state.design._replace(numbers=np.hstack([numbers, added]))
    vector = np.insert(state.vector, k + p, np.zeros(n_turns))
    task = partial(_sweep_rows, design, vector, objective.loss, turning, limits[:, turning])
    sums = Sums(source.total(task), len(vector), layout.n_diagonal)

    totals = sums.totals
    weight = max(totals.weight, 1e-300)
    gain = totals.gain
    order = k + np.r_[:p, p + n_turns : layout.size + n_turns, p : p + n_turns]

    def arranged(rows: Floats) -> Floats:  # the link's B-splines add up to its level
        return np.concatenate([rows[order], rows[:k].sum(axis=0, keepdims=True)])

    information = arranged(arranged(sums.matrix).T) / gain
    unit = objective.row_weight * weight / gain / max(totals.size, 1e-300)
    return information, arranged(sums.vectors[0]), unit


def _sweep_rows(
    design: Design, vector: Floats, loss: Loss, turning: Ints, limits: Floats, rows: Rows
) -> Floats:
    if len(turning):
        rows = rows._replace(x=np.hstack([rows.x, *turns(scaled(rows.x[:, turning], limits))]))
    return native.sweep(rows, design, vector, loss, np.inf, "working")
