"""Adding the block terms that the data ask for, in turns with Newton steps on the dense ones.

Block terms have many coefficients that few rows decide, so they are fitted to all the rows, while
the link's knots and the scale still follow the sample.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rsim._estimation.blocks.backfit import BlockFit
from rsim._estimation.evidence import is_clear, lead_of
from rsim._estimation.finish.decision import Decision
from rsim._estimation.finish.final import MARGIN, choose_tuning
from rsim._estimation.growth.lost_cells import Cells
from rsim._estimation.growth.offers import Offer, Offers, Plan
from rsim._estimation.growth.screen import screen
from rsim._estimation.growth.side import Side
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.rejection.masking import masked, without
from rsim._estimation.sampling.sample import Sample, draw_sample, stack
from rsim._estimation.sampling.source import InMemory, OneBlock, Source, Workers
from rsim._estimation.settings import Settings
from rsim._estimation.start.convex import is_near_monotone, straight_fit, with_link, without_link
from rsim._native.records import NORMAL, Control, Loss, Rows
from rsim._terms.kinds.table import Carrier

# The rounds before the link is known; those in which terms may be added; and all of them.
FIRST_ROUNDS, GROWING_ROUNDS, MOST_ROUNDS = 3, 8, 12
# The sweeps over the block terms after each round's offers, and the dense solver's steps.
SWEEPS, DENSE = 2, Control(0.3, 2, 2)
# The rounds end once the terms move by less than this χ² for each degree of freedom.
SETTLED = 0.05
# However few terms are offered, each must overcome prior odds of one in this many.
LEAST_ODDS = 50
# A round takes this many pairs at most, and stops asking after this many refusals.
PAIRS_IN_ROUND, REFUSALS = 8, 6
# A pair waits for the next round if its evidence is below this share of the round's best.
WAITS = 0.15
# The most pairs that a fit finds, and those that are screened again after the first round.
MOST_PAIRS, SHORTLIST = 30, 300
# The convex loss is near a median's. Few rows for each coefficient need one nearer a mean's.
WIDER_THRESHOLD = 4.0
# A link is in doubt if new terms cut the dispersion to this share, and a tenth of the rows lie
# where it has less than this share of its mean slope.
OUTGROWN, FLAT = 0.5, 0.7
# Rows that must be fetched or converted first are held up to this many cells: 160 MB.
MOST_HELD = 20_000_000


class Growth:
    """The block terms of one fit, from their offer to their last update."""

    def __init__(self, plan: Plan, source: Source, sample: Sample) -> None:
        self._workers = source.workers if isinstance(source, InMemory | OneBlock) else Workers()
        self._given = self._rows = _rows_for_blocks(source, sample)
        self._offers = Offers(plan, self._rows, sample.rows)
        self._sides = [Side(inside) for inside in sorted({c.in_index for c in plan.columns})]
        self._required = list(self._offers.required())
        self._waiting, self._pairs = list(self._offers.cycles()), list[Offer]()
        self._offered, self._every_pair = set(self._waiting), list[Offer]()

    def start(self, constant: WorkingFit) -> tuple[Carrier, ...]:
        """Large factors, cycles and the pairs that were asked for, beside straight lines."""
        working = self._on_all_rows(Decision(straight_fit(constant), None, None))
        working = self._by_levels(working)
        for n_done in range(FIRST_ROUNDS):
            if n_done and (wild := masked(working, self._rows)).any():
                self._rows = without(self._rows, wild)
            working = self._round(working, _starting_loss(working), self._offer_to)[0]
            if not working.state.layout.carriers:
                break
        return working.state.layout.carriers

    def grow(self, decision: Decision, settings: Settings) -> Decision:
        """The robust fit, with detail and pairs. Its rows and objective are still the sample's."""
        working, plan = self._on_all_rows(decision), self._offers.plan
        self._offers.rows, left_out = self._rows, working.state.layout.terms.left_out
        self._waiting += [each for each in self._offers.details() if each.name not in left_out]
        columns = [column for column in plan.columns if column.name not in left_out]
        self._every_pair = list(self._offers.pairs(columns)) if plan.most_pairs else []
        self._pairs = list(self._every_pair)
        self._offered.update(self._pairs, self._waiting)
        if working.rows is not self._rows and (self._waiting or self._pairs):
            # Otherwise the sample's own error in the dense terms would pass for a new term.
            loss = working.scale.loss(choose_tuning(working, settings))
            working = working.relinked(0, MARGIN).minimised(loss, DENSE)
        grown = self._rounds(decision, working, settings)
        return self._with_fresh_link(grown, settings) if _has_outgrown(grown, decision) else grown

    def _with_fresh_link(self, grown: Decision, settings: Settings) -> Decision:
        """The same terms under a link grown again from a line, if that is clearly better."""
        sides, self._sides = self._sides, [side.copied() for side in self._sides]
        trial = without_link(self._on_all_rows(grown))
        for _ in range(FIRST_ROUNDS):
            trial = self._round(trial, _starting_loss(trial), None)[0]
        trial = with_link(trial).measured()
        lead = lead_of(trial, grown.working)
        if is_clear(lead.log_bayes_factor - lead.error):
            return self._rounds(grown, trial, settings)
        self._sides = sides
        return grown

    def revived(self, decision: Decision, settings: Settings) -> Decision | None:
        """The grown fit with terms that reach its lost cells, if it has any. Those are approached
        under the classical loss, without the rows that are far from their own cell too."""
        working = self._on_all_rows(decision)
        loss = working.scale.loss(choose_tuning(working, settings))
        taken = [offer for side in self._sides for offer in side.taken.values()]
        cells = Cells(working, self._rows, loss, {*self._offered, *taken})
        pairs = cells.likeliest(self._every_pair, self._workers)
        pairs += [finer for pair in pairs for finer in self._offers.finer(pair)]
        if not (lost := cells.find([*taken, *self._waiting, *filter(self._has_room, pairs)])):
            return None
        self._rows = without(self._rows, cells.wild_rows())
        trial = working.changed(self._rows, working.state.layout)
        offering = partial(self._offer_each, [offer for offer in lost if offer not in taken])
        for _ in range(FIRST_ROUNDS):
            trial = self._round(trial, working.scale.loss(math.inf), offering)[0]
        back = replace(trial, scale=working.scale).changed(working.rows, trial.state.layout)
        return self._rounds(decision, self._on_all_rows(decision._replace(working=back)), settings)

    def _rounds(self, decision: Decision, working: WorkingFit, settings: Settings) -> Decision:
        if decision.varying is not None:  # pairs may yet explain most of the noise
            least = working.scale.least_dispersion
            working = replace(working, objective=replace(working.objective, least_dispersion=least))
        is_growing = True
        for n_done in range(MOST_ROUNDS):
            loss = working.scale.loss(choose_tuning(working, settings))
            working, moved, n_added = self._round(
                working, loss, self._offer_to if is_growing else None
            )
            if not (n_done or working.state.layout.carriers):
                return decision
            working, is_growing = working.measured(), n_added > 0 and n_done + 1 < GROWING_ROUNDS
            if not n_added and moved < SETTLED * working.total_edf:
                break
        before = decision.working.objective
        objective = replace(working.objective, source=before.source, n_rows=before.n_rows)
        return decision._replace(working=replace(working, objective=objective))

    def _by_levels(self, working: WorkingFit) -> WorkingFit:
        """The fit in which a large factor's level counts for little more than one row. A column
        that is constant in each level must start right, since later rounds hardly move it."""
        rows, objective = self._rows, working.objective
        sizes = np.zeros(len(rows.y))
        for axis in (column.axis for column in self._offers.plan.columns if column.is_large):
            assert rows.codes is not None
            codes = rows.codes[:, axis.column]
            sizes += np.bincount(codes, rows.case_weight)[codes]
        if not sizes.any():
            return working
        weights = rows.counts / (objective.row_weight + sizes)
        rows = rows._replace(frequency=weights * (rows.counts.sum() / weights.sum()))
        objective = replace(objective, source=InMemory(rows, self._workers))
        return working.at(objective.minimise(working.state, DENSE).state)

    def _on_all_rows(self, decision: Decision) -> WorkingFit:
        """The working fit, with its objective over all the rows that the block terms see."""
        working, trimming, _, varying = decision
        if self._given.x is working.rows.x:
            self._rows = working.rows
            return working
        source = InMemory(self._given, self._workers)
        rows = (source if trimming is None else source.trimmed(trimming)).rows
        self._rows = rows if varying is None else varying.weighting(rows)
        n_rows = float(rows.case_weight.sum()) / working.objective.row_weight
        source = InMemory(self._rows, self._workers)
        return replace(working, objective=replace(working.objective, source=source, n_rows=n_rows))

    def _round(
        self, working: WorkingFit, loss: Loss, offering: Callable[[Side], None] | None
    ) -> tuple[WorkingFit, float, int]:
        """Also the χ² by which the block terms moved at first, and how many were added."""
        moved, n_added, before = 0.0, 0, working
        for side in self._sides:
            side.start_from(working, self._rows, loss)
            moved += side.sweep()
            had_any = bool(side.fits)
            for fit, offer in list(side.taken.items()):
                if offer not in self._required and not is_clear(fit.evidence):
                    side.remove(fit)
            n_before = len(side.fits)
            if offering is not None:
                offering(side)
            n_added += len(side.fits) - n_before
            for _ in range(SWEEPS):
                side.sweep()
            if had_any or side.fits:
                working = side.carried_by(working, loss)
        if working is not before:
            margin = MARGIN * (working.rows is not self._rows)
            working = working.relinked(0, margin).minimised(loss, DENSE)
        return working, moved, n_added

    def _offer_to(self, side: Side) -> None:
        for offer in self._required:
            if offer.in_index == side.in_index and offer not in side.taken.values():
                self._take(side, offer, side.ask(offer)[0])
        self._offer_each(list(self._waiting), side)
        self._offer_pairs(side, [each for each in self._pairs if each.in_index == side.in_index])

    def _offer_each(self, offers: list[Offer], side: Side) -> None:
        for offer in offers:
            is_new = offer.in_index == side.in_index and offer not in side.taken.values()
            if is_new and self._has_room(offer) and self._is_clear((asked := side.ask(offer))[1]):
                self._take(side, offer, asked[0])

    def _offer_pairs(self, side: Side, pairs: list[Offer]) -> None:
        """Strongest first, and each is asked again once those before it have been fitted."""
        scaled = side.score / math.sqrt(side.dispersion)
        promise = screen(scaled, side.weight, [offer.bases for offer in pairs], self._workers)
        order = np.argsort(-promise, kind="stable").tolist()
        if hopeless := {pairs[k] for k in order[SHORTLIST:]}:
            self._pairs = [offer for offer in self._pairs if offer not in hopeless]
        n_taken, n_refused, best = 0, 0, 0.0
        for k in order[:SHORTLIST]:
            if not is_clear(promise[k]) or n_refused == REFUSALS or n_taken == PAIRS_IN_ROUND:
                break
            if not self._has_room(pairs[k]):
                continue
            offer = self._offers.sharpened(pairs[k])
            fit, evidence = side.ask(offer)
            if self._is_clear(evidence) and evidence > WAITS * min(best, promise[k]):
                self._pairs.remove(pairs[k])
                self._every_pair[self._every_pair.index(pairs[k])] = offer
                self._take(side, offer, fit)
                n_taken, best = n_taken + 1, max(best, evidence)
            else:
                n_refused += 1

    def _take(self, side: Side, offer: Offer, fit: BlockFit) -> None:
        side.take(offer, fit)
        for waiting in (self._waiting, self._pairs):
            if offer in waiting:
                waiting.remove(offer)
        self._waiting += [each for each in self._offers.finer(offer) if each not in self._offered]

    def _is_clear(self, evidence: float) -> bool:
        return is_clear(evidence, max(len(self._offered), LEAST_ODDS))

    def _has_room(self, offer: Offer) -> bool:
        taken = (each for side in self._sides for each in side.taken.values())
        names = {each.name for each in taken if len(each.columns) == 2}
        names -= {each.name for each in self._required}
        most = min(self._offers.plan.most_pairs, MOST_PAIRS)
        return len(offer.columns) == 1 or offer.name in names or len(names) < most


def _starting_loss(working: WorkingFit) -> Loss:
    loss = working.scale.convex_loss(working.rows, working.placed[1])
    return loss._replace(tuning=WIDER_THRESHOLD * loss.tuning) if loss.law == NORMAL else loss


def _has_outgrown(grown: Decision, before: Decision) -> bool:
    """Whether the link may owe its shape to the terms that were missing when it was fitted. Where
    that made it flat, those terms can do little, and so cannot straighten it."""
    working = grown.working
    if working.scale.dispersion > OUTGROWN * before.working.scale.dispersion:
        return False
    slopes = abs(working.slopes)
    return is_near_monotone(working) and np.quantile(slopes, 0.1) < FLAT * slopes.mean()


def _rows_for_blocks(source: Source, sample: Sample) -> Rows:
    """All the rows, or where they cannot be held, as large a sample as can."""
    if sample.share == 1:
        return sample.rows
    n_numbers, codes = sample.rows.x.shape[1], sample.rows.codes
    room = MOST_HELD // (n_numbers + (0 if codes is None else codes.shape[1]) + 4)
    if isinstance(source, InMemory):
        x = source.rows.x
        if source.n_rows <= room or (x.dtype == np.float64 and x.flags.c_contiguous):
            return source.rows.take(slice(None))
    if source.n_rows <= room:
        return stack(source.gather(_itself))
    return draw_sample(source, n_numbers, sample.total / source.n_rows, room // 2).rows


def _itself(rows: Rows) -> Rows:
    return rows
