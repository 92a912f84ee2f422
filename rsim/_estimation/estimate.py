"""The whole estimator, from rows to an `Estimate`. What it minimises is in `Objective`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rsim._estimation.dispersion.fitting import after_rejection, before_rejection
from rsim._estimation.evidence import allowing_for_clusters
from rsim._estimation.finish.decision import Decision
from rsim._estimation.finish.final import finish
from rsim._estimation.growth.offers import Plan
from rsim._estimation.growth.rounds import Growth
from rsim._estimation.leverage.candidates import find_candidates
from rsim._estimation.leverage.readmission import readmit
from rsim._estimation.objective.plain import Earlier
from rsim._estimation.refit import resume
from rsim._estimation.rejection.levels import keeping_levels
from rsim._estimation.rejection.tukey import let_reject
from rsim._estimation.result import Estimate
from rsim._estimation.sampling.folds import Split
from rsim._estimation.sampling.sample import Sample, enlarged
from rsim._estimation.sampling.source import Source
from rsim._estimation.settings import Settings
from rsim._estimation.start.convex import constant_fit, straight_fit
from rsim._estimation.start.search import find_direction
from rsim._estimation.start.unfolding import unfolded
from rsim._estimation.structure.bends import bend
from rsim._terms.terms import Terms

# A sample whose fit explains less χ² than this shows too little of the link and the curves.
FAINT = 500.0


def estimate(
    source: Source,
    sample: Sample,
    terms: Terms,
    plan: Plan,
    settings: Settings,
    splits: list[Split] | None,
    announce: Callable[[str], None],
    earlier: Earlier | None = None,
) -> Estimate:
    """Decide everything on the sample, and then minimise over all the rows.

    `announce` is told of each stage as it begins. A refit has an `earlier` fit, and no search.
    """
    announce("searching")
    growth = Growth(plan, source, sample) if plan else None
    if growth and plan.comes_first:
        constant = constant_fit(sample.rows, source, None, sample, terms, settings)
        terms = replace(terms, carriers=growth.start(constant))
    decision = _decide_terms(source, sample, terms, settings, earlier)
    if sample.share < 1 and splits is None and (signal := _signal(decision)) < FAINT:
        sample = enlarged(sample, source, 4 * FAINT / max(signal, 1.0))
        decision = _decide_terms(source, sample, terms, settings, earlier)
    if growth:
        decision = growth.grow(decision, settings)
    decision = _dispersed(decision, sample, settings)
    if growth and (revived := growth.revived(decision, settings)):
        decision = _dispersed(revived, sample, settings)
    return finish(decision, source, sample, settings, splits, announce)


def _dispersed(decision: Decision, sample: Sample, settings: Settings) -> Decision:
    if settings.dispersion_by is None:
        return decision
    working, varying = after_rejection(decision.working, decision.varying, sample, settings)
    return decision._replace(working=working, varying=varying)


def _signal(decision: Decision) -> float:
    """About the χ² that the fit explains, beyond what it would of pure noise."""
    return decision.working.solution.signal - decision.working.total_edf


def _decide_terms(
    source: Source, sample: Sample, terms: Terms, settings: Settings, earlier: Earlier | None
) -> Decision:
    decide = partial(_decide, source, sample, settings, earlier)
    if not settings.select:
        return decide(terms)
    if earlier is not None:
        return decide(replace(terms, left_out=earlier.left_out))
    from rsim._estimation.structure.selection import select  # which loads SciPy

    return select(decide, source, sample, terms, settings, earlier)


def _decide(
    source: Source, sample: Sample, settings: Settings, earlier: Earlier | None, terms: Terms
) -> Decision:
    candidates = find_candidates(sample, terms, settings)
    rows = sample.rows if candidates is None else candidates.left_out(sample.rows)
    reachable = None if candidates is None else candidates.within_reach
    constant = constant_fit(rows, source, reachable, sample, terms, settings)
    if earlier is None:
        convex, rival = find_direction(constant, settings)
    else:
        convex, rival = resume(straight_fit(constant), earlier, candidates), None
    convex, varying = bend(allowing_for_clusters(convex), candidates), None
    if settings.dispersion_by is not None:
        convex, varying = before_rejection(convex, sample, settings)
    robust = keeping_levels(convex, unfolded(convex, let_reject(convex)))
    robust, trimming = readmit(robust, candidates)
    if trimming is None and robust.rows.tau is not rows.tau:  # rows that a level would have masked
        robust = robust.changed(robust.rows._replace(tau=rows.tau), robust.state.layout)
    if trimming is not None and varying is not None:
        trimming = replace(trimming, weighting=varying.weighting)
    return Decision(robust, trimming, rival, varying)
