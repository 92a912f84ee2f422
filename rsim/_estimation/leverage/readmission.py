"""Trimming rows for their covariates, which has to be earned.

Real covariates are seldom elliptical, so most leverage candidates are sound, and the most
informative rows of all. A group is trimmed only if fitting it clearly harms the fit of the others.
Losses here are in units of log-likelihood.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rsim._estimation.leverage.candidates import TOO_FAR, LeverageCandidates
from rsim._estimation.leverage.distances import Leverage
from rsim._estimation.objective.solver import State
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.rejection.tukey import let_reject
from rsim._native import native
from rsim._native.records import Loss, Rows
from rsim._typing import Floats, Mask

# Candidates whose loss exceeds that of as many other rows by less than this agree with the fit, and
# harm that is less than this is chance.
CHANCE = 8.0
# The harm that a group may do for each of its rows. Sound groups of real tables seldom do 0.1.
PRICE = 0.5
# A group is tight if the fit's variance in it is below this share of that among the others. However
# many its rows are, they then speak of one point only, and buy no more harm than this for each of
# the others.
TIGHT, MOST_HARM = 0.35, 0.02
# A group that keeps less than this share of the others' weight has not been fitted.
IGNORED = 0.1
# A row is displaced if its deviance grows by this factor.
DISPLACED = 4.0
# Fewer rows than this cannot bear one another out, and are each judged by the fit to the rest.
FEWEST = 3
# A cut-off below this share of the response's spread would reject the mere shift to new knots.
PRECISE = 0.02


@dataclass(frozen=True, eq=False)
class TrimmingRule:
    """The rule from rows to τ. A far row stays if its group does, and the fit gives it weight."""

    leverage: Leverage
    state: State
    loss: Loss
    keeps_far: bool
    keeps_clump: bool
    weighting: Callable[[Rows], Rows] | None = None  # gives rows their dispersions

    def distance(self, rows: Rows) -> Floats:
        """Squared robust distances, scaled so that a row is far above 1."""
        return self.leverage.distance(rows)

    def __call__(self, rows: Rows) -> Floats:
        far, clumped = self.leverage.candidates(rows)
        tau = np.where(far if self.keeps_clump else far | clumped, 0.0, 1.0)
        if self.keeps_far and len(places := far.nonzero()[0]):
            some = rows.take(places)
            some = some if self.weighting is None else self.weighting(some)
            weights = native.terms(self.loss, some.y, some.precision, self.state.place(some)[1])[4]
            tau[places] = (weights > 0) & (self.distance(some) < TOO_FAR)
        return tau


def readmit(
    working: WorkingFit, candidates: LeverageCandidates | None
) -> tuple[WorkingFit, TrimmingRule | None]:
    """From a robust fit without the leverage candidates, the fit with those that may stay."""
    if candidates is None:
        return working, None
    if working.rows.tau is None:
        return working, TrimmingRule(
            candidates.leverage, working.state, working.scale.loss(), True, True
        )
    working, keeps_far = _test_group(working, candidates, candidates.far)
    working, keeps_clump = _test_group(working, candidates, candidates.clumped)
    loss = working.scale.loss()
    trimming = TrimmingRule(candidates.leverage, working.state, loss, keeps_far, keeps_clump)
    rows = working.rows._replace(tau=trimming(working.rows))
    if np.array_equal(rows.case_weight, working.rows.case_weight):
        return working, trimming
    joined = working.changed(rows, working.state.layout)
    if working.scale.cutoff < PRECISE * working.scale.spread:
        joined = let_reject(joined.keeping_every_row())
    return joined, trimming


def _test_group(
    working: WorkingFit, candidates: LeverageCandidates, group: Mask
) -> tuple[WorkingFit, bool]:
    """The fit by which the group's rows are to be judged, and whether any of them may stay."""
    if np.count_nonzero(group) < FEWEST or _agrees(working, group):
        return working, True
    trial, is_harmful, displaced = _try_with(working, candidates, group)
    if not is_harmful:
        return trial, True
    if displaced.any():  # the group is divided, and its smaller part may be the sound one
        trial, is_harmful, _ = _try_with(working, candidates, displaced)
        if not is_harmful:
            return trial, _agrees(trial, group & (trial.terms(trial.scale.loss()).weight > 0))
    return working, False


def _agrees(working: WorkingFit, group: Mask) -> bool:
    """Whether the group's rows are fitted about as well as those in the fit."""
    losses, rows = working.losses(working.scale.loss()) / working.scale.dispersion, working.rows
    excess = (rows.counts * group) @ (losses - np.average(losses, None, rows.case_weight))
    return bool(excess / working.objective.row_weight < CHANCE)


def _try_with(
    working: WorkingFit, candidates: LeverageCandidates, group: Mask
) -> tuple[WorkingFit, bool, Mask]:
    """The fit with the group, whether that clearly harms the other rows, and the group's own rows
    that it displaces: those that it rejects, and has moved far from."""
    rows, loss, row_weight = working.rows, working.scale.loss(), working.objective.row_weight
    tau = np.where(group, candidates.within_reach(rows), 1.0 if rows.tau is None else rows.tau)
    joined = working.changed(rows._replace(tau=tau), working.state.layout)
    trial = joined.keeping_every_row().relinked().minimised(loss)
    before, after = working.terms(loss), trial.terms(loss)
    displaced = group & (after.weight == 0) & (after.deviance > DISPLACED * before.deviance)

    others, members = rows.case_weight / row_weight, rows.counts * group / row_weight
    harm = others @ (after.loss - before.loss)
    harm += (members * displaced) @ (after.loss - np.average(before.loss, None, others))
    # Even the true model would fit the others worse than their own fit does, by about half its
    # degrees of freedom.
    harm = harm / working.scale.dispersion - trial.total_edf / 2
    allowed = PRICE * float(members.sum())
    is_ignored = False
    if _variance(working, members) < TIGHT * _variance(working, others):
        allowed = min(allowed, MOST_HARM * float(others.sum()))
        # If the fit does not reach that point it is wrong, and would pull again once c has grown.
        own, usual = (np.average(after.weight, None, each) for each in (members, others))
        is_ignored = bool(own < IGNORED * usual)
    allowed *= working.scale.row_information(rows, working.placed[1])
    return trial.measured(), is_ignored or bool(harm > CHANCE + allowed), displaced


def _variance(working: WorkingFit, weights: Floats) -> float:
    """That of the index, or of ``a`` if there is none."""
    values = working.placed[int(working.state.link is None)]
    return float(native.moments(values[:, None], weights)[1, 0])
