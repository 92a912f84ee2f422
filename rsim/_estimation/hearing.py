"""Setting rows aside for their covariates, which has to be earned.

Real covariates are seldom elliptical, so most suspects are sound, and the most informative rows of
all. A group of them is set aside only if fitting it does clear harm to the fit of the other rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rsim._estimation.leverage import Leverage
from rsim._estimation.objective import State
from rsim._estimation.pilot import Pilot
from rsim._native import native
from rsim._native.records import Loss, Rows
from rsim._tune import T
from rsim._typing import Floats, Mask

# Losses here are in units of log-likelihood. Suspects whose loss exceeds that of as many other rows
# by less than this agree with the fit, and harm that is less than this is chance.
CHANCE = 8.0
# The harm, for each of its rows, that a group may do: the far rows, and a clump.
PRICES = (T.far_price, T.clump_price)
# Fewer rows than this cannot bear one another out, and are each judged by the fit to the rest.
FEWEST = 3
# Nor is a row ever let in at this squared distance, since it would decide a coefficient alone.
TOO_FAR = 1e6


@dataclass(frozen=True, eq=False)
class Suspects:
    """The sample's rows that are far out, and those in a clump."""

    leverage: Leverage
    far: Mask
    clumped: Mask

    @classmethod
    def among(cls, rows: Rows, leverage: Leverage) -> Suspects:
        return cls(leverage, *leverage.suspects(rows))

    def left_out(self, rows: Rows) -> Rows:
        """The sample, with a τ of 0 for them."""
        either = self.far | self.clumped
        return rows._replace(tau=1.0 - either) if either.any() else rows

    def within_reach(self, rows: Rows) -> Floats:
        """A τ that keeps any rows that might be let in."""
        return (self.leverage.distance(rows) < TOO_FAR).astype(np.float64)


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
        tau = 1.0 - (far if self.keeps_clump else far | clumped)
        if self.keeps_far and len(places := far.nonzero()[0]):
            some = rows.take(places)
            weights = native.terms(self.loss, some.y, some.precision, self.state.place(some)[1])[4]
            tau[places] = (weights > 0) & (self.distance(some) < TOO_FAR)
        return tau


def hear(pilot: Pilot, suspects: Suspects | None) -> tuple[Pilot, Verdict | None]:
    """From a robust fit without the suspects, the fit with those that may stay."""
    if suspects is None:
        return pilot, None
    kept, leverage = [], suspects.leverage
    for group, price in zip((suspects.far, suspects.clumped), PRICES, strict=True):
        heard = _hear_group(pilot, leverage, group, price) if group.any() else pilot
        kept.append(heard is not None)
        pilot = heard or pilot
    verdict = Verdict(leverage, pilot.state, pilot.scale.loss(), *kept)
    if pilot.rows.tau is None:
        return pilot, verdict
    tau = verdict(pilot.rows)
    if not np.array_equal(tau, pilot.rows.tau):
        pilot = pilot.changed(pilot.rows._replace(tau=tau), pilot.state.layout)
    return pilot, verdict


def _hear_group(pilot: Pilot, leverage: Leverage, group: Mask, price: float) -> Pilot | None:
    """The fit by which the group's rows are to be judged, or None if they are all set aside."""
    rows, loss, row_weight = pilot.rows, pilot.scale.loss(), pilot.objective.row_weight
    others, members = rows.prior / row_weight, rows.counts * group / row_weight
    before = pilot.losses(loss) / pilot.scale.dispersion
    size = float(members.sum())
    excess = members @ before - size * (others @ before) / others.sum()
    if T.debug:
        print("  group", price, size, "excess", excess)
    if np.count_nonzero(group) < FEWEST or excess < CHANCE:
        return pilot
    tau = rows.tau + (group & (leverage.distance(rows) < TOO_FAR))
    trial = pilot.changed(rows._replace(tau=tau), pilot.state.layout)
    trial = trial.keeping_every_row().relinked().minimised(loss)
    harm = others @ (trial.losses(loss) / pilot.scale.dispersion - before)
    if T.debug:
        print("  harm", harm, harm / size)
    price *= pilot.scale.row_information(rows, pilot.placed[1])
    # Even the true model would fit the others worse than their own fit does, by half its freedom.
    return trial.measured() if harm < CHANCE + trial.used / 2 + price * size else None
