"""Robust K-fold cross-validation of the link's bandwidth, along the fitted direction."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rsim._estimation.objective.choice import EQUIVALENT, Choice
from rsim._estimation.objective.solver import LINK
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.sampling.folds import Split
from rsim._estimation.settings import Bandwidth, Settings
from rsim._native import native
from rsim._native.records import Loss, Rows
from rsim._typing import Codes, Floats

# The default candidates are these multiples of the bandwidth that the marginal likelihood favours,
# which is at most `WIDEST`, and then one that is all but a straight line.
MULTIPLES, WIDEST, STRAIGHT = 1.2 ** np.arange(-2.0, 5.0), 6.0, 40.0
# That likelihood smooths a little more than is best for the link's peaks.
NARROWING = 0.92
# Candidates are tied with the best within so many rows' loss and this share. Every fold's direction
# was fitted to all the rows, which flatters a supple link.
TIE_ROWS, TIE_SHARE = 0.7, 0.01
# Rows with the same index share a fold if there are this many values, or a ragged link that merely
# remembers each would win. Where values are few, there is no other way to fit them.
MANY_VALUES = 200
MOST_SHARED_FOLDS = 20
# The best bandwidth for all the rows is the sample's times its share of them to this power.
RATE = 1 / 7


def choose_bandwidths(
    working: WorkingFit, loss: Loss, settings: Settings, splits: list[Split] | None, share: float
) -> tuple[Choice, Choice]:
    """The index's and the link's, for data of which the sample is this share, and in the
    units of the chosen kernel."""
    first, second = settings.index_bandwidth, settings.link_bandwidth
    if working.state.link is None:
        return Choice.fixed(math.inf), Choice.fixed(math.inf)
    if isinstance(first, float) and isinstance(second, float):
        return Choice.fixed(first), Choice.fixed(second)
    validation = Validation(working, loss, splits, settings.n_folds)
    factor = share**-RATE / EQUIVALENT[settings.kernel]

    def choose(option: Bandwidth) -> Choice:
        if isinstance(option, float):
            return Choice.fixed(option)
        if option is not None:
            return Choice.best(option, validation.score(option * factor), loss)
        bandwidth, candidates, criterion = validation.choose()
        return Choice(bandwidth / factor, candidates / factor, criterion)

    h1 = choose(first)
    return h1, h1 if first is second else choose(second)


class Validation:
    """The sample along its index, dealt into folds. Bandwidths are the biweight kernel's."""

    def __init__(
        self, working: WorkingFit, loss: Loss, splits: list[Split] | None, n_folds: int
    ) -> None:
        (index, a), rows = working.placed, working.rows
        _, link, values, _, smoothing = working.state
        assert link is not None
        self._link, self._values, self._loss = link, values, loss
        self._unit, self._narrowest = working.solution.units[LINK], working.narrowest
        self._n_rows, offset = working.objective.n_rows, rows.offset
        if not working.state.layout.in_index.all():
            offset = a - link.at(values, index)
        along = Rows(index[:, None], rows.y, rows.case_weight, rows.precision, offset=offset)
        if splits is not None:
            self._rounds = list(_given(along, splits))
        elif rows.cluster is not None:
            groups, turn = np.unique(rows.cluster, return_inverse=True)
            self._rounds = [(along, (turn % n_folds).astype(np.int32), min(n_folds, len(groups)))]
        elif rows.counts.max() > 2 * working.objective.row_weight == 2:
            self._rounds = [_shared_out(along, n_folds)]
        else:
            self._rounds = list(_deal(along, n_folds))
        self.likeliest = min(link.bandwidth(self._n_rows, smoothing[LINK]) * NARROWING, WIDEST)

    def score(self, candidates: Floats) -> Floats:
        """The mean held-out loss of each."""
        link, smoothing = self._link, self._link.smoothing_parameter(self._n_rows, candidates)
        smoothing = np.minimum(smoothing, link.penalty(self._n_rows, None).most) * self._unit
        total, weight = np.zeros(len(candidates)), 0.0
        for rows, fold, n_folds in self._rounds:
            total += native.validate(
                rows, fold, n_folds, link.knots, self._values, link.matrix, self._loss, smoothing
            )
            weight += float(rows.counts @ (fold >= 0))
        return total / (weight or 1.0)

    def choose(self) -> Choice:
        """From the default candidates. A tie goes to the one nearest the likeliest."""
        candidates = np.append(self.likeliest * MULTIPLES, STRAIGHT)
        candidates = candidates[candidates >= min(self._narrowest, self.likeliest)]
        choice = Choice.best(candidates, self.score(candidates), self._loss)
        least = choice.criterion.min()
        slack = abs(least) * (TIE_ROWS / self._n_rows + TIE_SHARE)
        tied = candidates[choice.criterion <= least + slack]
        wanted = STRAIGHT if self.likeliest == WIDEST else self.likeliest
        return choice._replace(bandwidth=float(tied[abs(np.log(tied / wanted)).argmin()]))


def _deal(rows: Rows, n_folds: int) -> Iterator[tuple[Rows, Codes, int]]:
    """Neighbours along the index fall in different folds, which makes five folds nearly as steady
    as leaving out one row at a time."""
    rows = rows if rows.counts.all() else rows.take(rows.counts > 0)
    order = rows.x[:, 0].argsort()
    index = rows.x[order, 0]
    turn = np.append(0, (index[1:] > index[:-1]).cumsum())
    if turn[-1] < len(order) - 1 and turn[-1] < MANY_VALUES:
        order, turn = rows.x[:, 0].argsort(kind="stable"), np.arange(len(order))
    n_folds = min(n_folds, int(turn[-1]) + 1)
    fold = np.empty(len(order), np.int32)
    fold[order] = turn % n_folds
    yield rows, fold, n_folds


def _shared_out(rows: Rows, n_folds: int) -> tuple[Rows, Codes, int]:
    """For rows that are the same by chance, each of which counts: the copies go at random."""
    n_folds, copies = min(n_folds, MOST_SHARED_FOLDS), np.ceil(rows.counts).astype(np.int64)
    counts = np.random.default_rng(0).multinomial(copies, np.full(n_folds, 1 / n_folds))
    places, fold = counts.nonzero()
    frequency = counts[places, fold] * rows.counts[places] / copies[places]
    return rows.take(places)._replace(frequency=frequency), fold.astype(np.int32), n_folds


def _given(rows: Rows, splits: list[Split]) -> Iterator[tuple[Rows, Codes, int]]:
    for train, test in splits:
        frequency = rows.counts * np.where(test > 0, test, train)
        fold = np.where(test > 0, 0, -1).astype(np.int32)
        yield rows._replace(frequency=frequency).take(frequency > 0), fold[frequency > 0], 1
