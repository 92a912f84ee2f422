"""Setting rows aside for their covariates, which has to be earned.

Real covariates are seldom elliptical, so most suspects are sound, and the most informative rows of
all. A group of them is set aside only if fitting it does clear harm to the fit of the other rows.
Losses here are in units of log-likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rsim._estimation.leverage import Leverage
from rsim._estimation.objective import State
from rsim._estimation.pilot import Pilot
from rsim._estimation.rejection import let_reject
from rsim._estimation.start import or_from_scratch
from rsim._estimation.suspects import TOO_FAR, Suspects
from rsim._native import native
from rsim._native.records import Loss, Rows
from rsim._typing import Floats, Mask

# Suspects whose loss exceeds that of as many other rows by less than this agree with the fit, and
# harm that is less than this is chance.
CHANCE = 8.0
# The harm that a group may do for each of its rows. Sound groups of real tables seldom do 0.1.
PRICE = 0.5
# A group is tight if the fit's variance in it is below this share of that among the others. However
# many its rows are, they then speak of one point only, and buy no more harm than this for each of
# the others.
TIGHT, MOST_HARM = 0.35, 0.02
# Fewer rows than this cannot bear one another out, and are each judged by the fit to the rest.
FEWEST = 3
# A cut-off below this share of the response's spread would reject the mere shift to new knots.
PRECISE = 0.02


@dataclass(frozen=True, eq=False)
class Verdict:
    """The rule from rows to τ. A far row stays if its group does, and the fit gives it weight."""

    leverage: Leverage
    state: State
    loss: Loss
    keeps_far: bool
    keeps_clump: bool

    def distance(self, rows: Rows) -> Floats:
        """Squared, and such that a row is far above 1."""
        return self.leverage.distance(rows)

    def __call__(self, rows: Rows) -> Floats:
        far, clumped = self.leverage.suspects(rows)
        tau = np.where(far if self.keeps_clump else far | clumped, 0.0, 1.0)
        if self.keeps_far and len(places := far.nonzero()[0]):
            some = rows.take(places)
            weights = native.terms(self.loss, some.y, some.precision, self.state.place(some)[1])[4]
            tau[places] = (weights > 0) & (self.distance(some) < TOO_FAR)
        return tau


def hear(pilot: Pilot, suspects: Suspects | None) -> tuple[Pilot, Verdict | None]:
    """From a robust fit without the suspects, the fit with those that may stay."""
    if suspects is None:
        return pilot, None
    if pilot.rows.tau is None:
        return pilot, Verdict(suspects.leverage, pilot.state, pilot.scale.loss(), True, True)
    stays = []
    for group in (suspects.far, suspects.clumped):
        heard = _hear_group(pilot, suspects, group)
        stays.append(heard is not None)
        pilot = heard or pilot
    verdict = Verdict(suspects.leverage, pilot.state, pilot.scale.loss(), *stays)
    rows = pilot.rows._replace(tau=verdict(pilot.rows))
    if np.array_equal(rows.prior, pilot.rows.prior):
        return pilot, verdict
    joined = pilot.changed(rows, pilot.state.layout)
    if pilot.scale.cutoff < PRECISE * pilot.scale.spread:
        joined = let_reject(joined.keeping_every_row())
    return joined, verdict


def _hear_group(pilot: Pilot, suspects: Suspects, group: Mask) -> Pilot | None:
    """The fit by which the group's rows are to be judged, or None if they are all set aside."""
    if np.count_nonzero(group) < FEWEST:
        return pilot
    rows, loss, row_weight = pilot.rows, pilot.scale.loss(), pilot.objective.row_weight
    others, members = rows.prior / row_weight, rows.counts * group / row_weight
    before, size = pilot.losses(loss) / pilot.scale.dispersion, float(members.sum())
    if members @ before - size * (others @ before) / others.sum() < CHANCE:
        return pilot

    tau = np.where(group, suspects.within_reach(rows), 1.0 if rows.tau is None else rows.tau)
    joined = pilot.changed(rows._replace(tau=tau), pilot.state.layout)
    trial = or_from_scratch(joined.keeping_every_row()).relinked().minimised(loss)
    # Even the true model would fit the others worse than their own fit does, by about half its
    # degrees of freedom.
    harm = float(others @ (trial.losses(loss) / pilot.scale.dispersion - before)) - trial.used / 2
    allowed = PRICE * size
    if _variance(pilot, members) < TIGHT * _variance(pilot, others):
        allowed = min(allowed, MOST_HARM * float(others.sum()))
    allowed *= pilot.scale.row_information(rows, pilot.placed[1])
    return trial.measured() if harm < CHANCE + allowed else None


def _variance(pilot: Pilot, weights: Floats) -> float:
    """That of the index, or of ``a`` if there is none."""
    values = pilot.placed[int(pilot.state.link is None)]
    return float(native.moments(values[:, None], weights)[1, 0])
