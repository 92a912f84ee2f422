"""Robust K-fold cross-validation of the bandwidths, along a given direction."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rsim._estimation.choice import EQUIVALENT, Choice
from rsim._estimation.context import Context
from rsim._estimation.folds import Split
from rsim._estimation.grid import knots_for
from rsim._estimation.nuisance import Scale
from rsim._estimation.settings import Bandwidth
from rsim._estimation.sphere import State, Sums, make_rising
from rsim._estimation.tolerance import find_tolerance
from rsim._native import native
from rsim._native.records import Loss, Predictor, Rows, Smoother
from rsim._typing import Floats

# Biweight half-widths, in standard deviations of the index. The last is all but a straight line.
# The finer set is tried only when the coarser one's narrowest wins.
CANDIDATES = np.array([0.32, 0.4, 0.5, 0.63, 0.8, 1.0, 1.25, 1.6, 2.0, 2.5, 3.5, 6.0, 20.0])
FINER = np.array([0.05, 0.07, 0.1, 0.14, 0.19, 0.25])
# Among narrow windows the criterion is ragged, so one must gain this many rows' loss to count.
CLEAR_GAIN = 10
# Default candidates within this many rows' loss are tied, and the smoother is the safer.
TIE = 0.7
# A stiffer link that fits worse than this, as a share of the loss, is a different model.
MOST_OPTIMISM = 0.04
# No default candidate is tried whose window holds fewer rows than this in the middle of the index.
FEWEST_ROWS = 12
MANY_PATTERNS = 200
# The best bandwidth for all the rows is the sample's times its share of them to this power.
RATE = 1 / 6

_ORIGIN, _IDENTITY = np.zeros(1), np.ones(1)


class Validation(NamedTuple):
    """How the sample is split, and how its bandwidths relate to those for all the rows."""

    splits: list[Split] | None
    share: float
    faint: bool = False  # the search saw no more than noise would show

    @property
    def widening(self) -> float:
        """A bandwidth for the sample, over the one that it stands for."""
        return float(self.share**-RATE)


def choose_bandwidth(
    context: Context,
    state: State,
    scale: Scale,
    loss: Loss,
    option: Bandwidth,
    validation: Validation,
) -> Choice:
    """The bandwidth for all the rows, by cross-validating the link on the sample."""
    if isinstance(option, float):
        return Choice.fixed(option)
    rows, monotone = _along_index(context, state), context.settings.monotone
    folds = _Folds.of(rows, validation.splits, context.settings.n_folds)

    def score(bandwidths: Floats) -> Floats:
        finest = context.smoother(1.5 * bandwidths[0], scale, loss)
        tolerance = find_tolerance(context, state, loss.tuning, finest.knots)
        current = Predictor(_ORIGIN, _IDENTITY, *state.on(finest.knots)[1:], monotone, tolerance)
        return _held_out_loss(folds, current, loss, finest, bandwidths)

    if option is not None:
        return Choice.best(option, score(option * validation.widening), loss)
    unit = EQUIVALENT[context.settings.kernel]
    narrowest = min(FEWEST_ROWS / (0.4 * context.n_rows), 2.0)
    candidates = unit * CANDIDATES[narrowest <= CANDIDATES]
    losses = score(candidates)
    # A link that is already fine may have a c so small that every coarser one scores alike.
    is_fine = len(state.knots) > len(knots_for(CANDIDATES[0], "biweight"))
    if (losses.argmin() == 0 or is_fine) and narrowest <= FINER[-1]:
        finer = unit * FINER[narrowest <= FINER]
        *finer_losses, yardstick = score(np.append(finer, candidates[0]))
        if min(finer_losses) < yardstick * (1 - CLEAR_GAIN / context.n_rows):
            candidates, losses = np.append(finer, candidates), np.append(finer_losses, losses)
    return Choice.best(candidates / validation.widening, losses, loss).within(TIE / context.n_rows)


def for_direction(choice: Choice, context: Context, validation: Validation) -> Choice:
    """The choice for h1.

    The direction was fitted to the held-out rows too, which flatters a flexible link by about one
    row's loss for each of its parameters. So h1 is the smoothest candidate within that of the
    best. Smoothing too much costs the direction little, and keeps it steady.
    """
    # All the rows steady the direction better than the sample does, if there is one to steady.
    n_rows = context.n_rows / (1.0 if validation.faint else validation.share)
    optimism = (context.basis.n_directions - 1) * (2 if validation.faint else 1) / n_rows
    return choice.within(min(optimism, MOST_OPTIMISM))


class _Folds(NamedTuple):
    """Held-out rows, and the training rows for each; or None if those are the other folds."""

    test: list[Rows]
    train: list[Rows] | None

    @classmethod
    def of(cls, rows: Rows, splits: list[Split] | None, n_folds: int) -> _Folds:
        if splits is not None:
            test = [rows._replace(tau=split.test).take(split.test > 0) for split in splits]
            return cls(test, [rows._replace(tau=split.train) for split in splits])
        # Neighbours along the index fall in different folds, which makes five folds nearly as
        # steady as leaving out one row at a time.
        order = rows.x[:, 0].argsort()
        index = rows.x[order, 0]
        is_new = index[1:] > index[:-1]
        if is_new.all() or np.count_nonzero(is_new) < MANY_PATTERNS:
            return cls(
                [rows.take(order[k::n_folds]) for k in range(min(n_folds, len(order)))], None
            )
        # Rows with the same covariates stay together, or a ragged link that merely remembers each
        # pattern would win. Where patterns are few, there is no other way to fit them.
        fold = np.append(0, is_new.cumsum()) % n_folds
        return cls([rows.take(order[fold == k]) for k in range(fold.max() + 1)], None)

    def training_sums(self, loss: Loss, current: Predictor) -> Floats:
        sums = np.array([native.sweep(r, loss, current, math.inf) for r in self.train or self.test])
        if self.train is not None:
            return sums
        # Added up, since subtracting from the total would leave rounding dust on empty knots.
        others = np.zeros_like(sums)
        others[1:] += sums[:-1].cumsum(axis=0)
        others[:-1] += sums[:0:-1].cumsum(axis=0)[::-1]
        return others


def _along_index(context: Context, state: State) -> Rows:
    """The rows with the index as their one feature, and the linear part taken out."""
    rows, predictor = context.rows, context.predictor(state)
    index, target = native.residuals(rows, predictor._replace(values=np.zeros(len(state.knots))))
    return Rows(index[:, None], target, context.prior, rows.precision, None, 1)


def _held_out_loss(
    folds: _Folds, current: Predictor, loss: Loss, smoother: Smoother, bandwidths: Floats
) -> Floats:
    """Each training link is one Newton step from the current one, so the rows are summed once
    however many candidates there are."""
    total, weight = np.zeros(len(bandwidths)), 0.0
    for test, flat in zip(folds.test, folds.training_sums(loss, current), strict=True):
        sums = Sums.unpack(flat, 1)
        links = native.smooth_each(smoother, sums.nodes, current.values, sums.gain, bandwidths)
        if current.monotone:
            links = np.array([make_rising(link, sums.mass) for link in links])
        # Scored under the one c, or a few tail rows would outweigh all the others.
        rivals = current._replace(values=links, tolerance=None)
        total += native.losses(test, loss, rivals, len(links))
        weight += float(test.prior.sum())
    return total / (weight or 1.0)
