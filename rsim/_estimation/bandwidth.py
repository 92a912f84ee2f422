"""Robust K-fold cross-validation of the bandwidths, along a given direction."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rsim._estimation.context import Context
from rsim._estimation.folds import Split, deal
from rsim._estimation.grid import EQUIVALENT
from rsim._estimation.nuisance import Scale
from rsim._estimation.settings import Bandwidth
from rsim._estimation.sphere import State, Sums, make_rising
from rsim._native import native
from rsim._native.records import Loss, Predictor, Rows, Smoother
from rsim._typing import Floats

# Biweight half-widths, in standard deviations of the index. The last is all but a straight line.
# The finer set is tried only when the coarser one's narrowest wins.
CANDIDATES = np.array([0.32, 0.4, 0.5, 0.63, 0.8, 1.0, 1.25, 1.6, 2.0, 2.5, 3.5, 6.0, 20.0])
FINER = np.array([0.05, 0.07, 0.1, 0.14, 0.19, 0.25])
# No default candidate is tried whose window holds fewer rows than this in the middle of the index.
FEWEST_ROWS = 12
# The best bandwidth for all the rows is the sample's times its share of them to this power.
RATE = 1 / 6
# The direction was fitted to the held-out rows too, which flatters a flexible link by about this
# share of a row's loss for each of its parameters. So h1 is the smoothest candidate within that of
# the best. Smoothing too much costs the direction little, and keeps it steady.
OPTIMISM = 1.0

_ORIGIN, _IDENTITY = np.zeros(1), np.ones(1)


class Choice(NamedTuple):
    """A bandwidth, and for any candidates the mean held-out ρ, or d if c is infinite."""

    bandwidth: float
    candidates: Floats
    criterion: Floats

    @classmethod
    def fixed(cls, bandwidth: float) -> Choice:
        return cls(bandwidth, np.empty(0), np.empty(0))

    @classmethod
    def best(cls, candidates: Floats, mean_loss: Floats, loss: Loss, slack: float = 0.0) -> Choice:
        """The smoothest within a share `slack` of the least loss."""
        criterion = mean_loss * (3 / loss.tuning / loss.tuning if loss.tuning < math.inf else 1)
        winner = np.flatnonzero(mean_loss <= mean_loss.min() * (1 + 1e-9 + slack))[-1]
        return cls(float(candidates[winner]), candidates, criterion)


class Validation(NamedTuple):
    """How the sample is split, and how its bandwidths relate to those for all the rows."""

    splits: list[Split] | None
    share: float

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
    for_index: bool,
) -> Choice:
    """The bandwidth for all the rows, by cross-validating the link on the sample."""
    if isinstance(option, float):
        return Choice.fixed(option)
    index, residuals = context.residuals(state)
    splits = validation.splits
    if splits is None:
        # Neighbours along the index fall in different folds, which makes five folds nearly as
        # steady as leaving out one row at a time.
        splits = list(deal(np.argsort(index, kind="stable"), context.settings.n_folds))
    line = context.predictor(state)._replace(centre=_ORIGIN, coef=_IDENTITY)
    rows = Rows(
        index[:, None], np.zeros(len(index)), context.prior, context.rows.precision, None, 1
    )
    rows = rows._replace(y=residuals - native.residuals(rows, line)[1])

    def score(bandwidths: Floats) -> Floats:
        finest = context.smoother(1.5 * bandwidths[0], scale, loss)
        smoothers = [finest._replace(bandwidth=h) for h in bandwidths.tolist()]
        return _held_out_loss(rows, state, loss, splits, smoothers, context.settings.monotone)

    slack = OPTIMISM * (context.basis.n_directions - 1) / context.n_rows if for_index else 0.0
    if option is not None:
        return Choice.best(option, score(option * validation.widening), loss, slack)
    unit = EQUIVALENT[context.settings.kernel]
    narrowest = min(FEWEST_ROWS / (0.4 * context.n_rows), 2.0)
    candidates = unit * CANDIDATES[narrowest <= CANDIDATES]
    losses = score(candidates)
    if losses.argmin() == 0 and FINER[-1] >= narrowest:
        candidates = unit * np.concatenate([FINER[narrowest <= FINER], CANDIDATES])
        losses = score(candidates)
    return Choice.best(candidates / validation.widening, losses, loss, slack)


def _held_out_loss(
    rows: Rows,
    state: State,
    loss: Loss,
    splits: Iterable[Split],
    smoothers: list[Smoother],
    monotone: bool,
) -> Floats:
    """Each training link is one Newton step from the current one, so a split costs two passes
    over its rows however many candidates there are."""
    state = state.on(smoothers[0].knots)
    current = Predictor(_ORIGIN, _IDENTITY, state.knots, state.values, monotone)
    total, weight = np.zeros(len(smoothers)), 0.0
    for train, test in splits:
        sums = Sums.unpack(native.sweep(rows._replace(tau=train), loss, current, math.inf), 1)
        nodes, gain = np.ascontiguousarray(sums.nodes[:, 1:]), sums.gain
        links = [native.smooth(smoother, nodes, state.values, gain)[1] for smoother in smoothers]
        if monotone:
            links = [make_rising(link, sums.mass) for link in links]
        held_out = rows._replace(tau=test).take(np.flatnonzero(test))
        total += native.losses(held_out, loss, current._replace(values=np.array(links)), len(links))
        weight += float(held_out.prior.sum())
    return total / (weight or 1.0)
