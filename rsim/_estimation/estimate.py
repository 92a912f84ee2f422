"""The whole estimator, from rows to an `Estimate`. What it minimises is in `Objective`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rsim._estimation.bends import bend
from rsim._estimation.decision import Decision
from rsim._estimation.finish import finish
from rsim._estimation.folds import Split
from rsim._estimation.hearing import hear
from rsim._estimation.rejection import let_reject
from rsim._estimation.result import Estimate
from rsim._estimation.resume import Earlier, resume
from rsim._estimation.sample import Sample, enlarged
from rsim._estimation.search import find_direction
from rsim._estimation.settings import Settings
from rsim._estimation.source import Source
from rsim._estimation.start import constant_fit, straight_fit
from rsim._estimation.suspects import find_suspects
from rsim._terms.terms import Terms

# A sample whose fit explains less χ² than this shows too little of the link and the curves.
FAINT = 500.0


def estimate(
    source: Source,
    sample: Sample,
    terms: Terms,
    settings: Settings,
    splits: list[Split] | None,
    announce: Callable[[str], None],
    earlier: Earlier | None = None,
) -> Estimate:
    """Decide everything on the sample, and then minimise over all the rows.

    `announce` is told of each stage as it begins. A refit has an `earlier` fit, and no search.
    """
    announce("searching")
    decision = _decide_terms(source, sample, terms, settings, earlier)
    if sample.share < 1 and splits is None and (signal := decision.pilot.signal) < FAINT:
        sample = enlarged(sample, source, 4 * FAINT / max(signal, 1.0))
        decision = _decide_terms(source, sample, terms, settings, earlier)
    return finish(decision, source, sample, settings, splits, announce)


def _decide_terms(
    source: Source, sample: Sample, terms: Terms, settings: Settings, earlier: Earlier | None
) -> Decision:
    decide = partial(_decide, source, sample, settings, earlier)
    if not settings.select:
        return decide(terms)
    if earlier is not None:
        return decide(replace(terms, left_out=earlier.left_out))
    from rsim._estimation.selection import select  # which loads SciPy

    return select(decide, source, sample, terms, settings, earlier)


def _decide(
    source: Source, sample: Sample, settings: Settings, earlier: Earlier | None, terms: Terms
) -> Decision:
    suspects = find_suspects(sample, terms, settings)
    constant = constant_fit(source, sample, suspects, terms, settings)
    if earlier is None:
        convex, rival = find_direction(constant, settings)
    else:
        convex, rival = resume(straight_fit(constant), earlier, suspects), None
    robust = let_reject(bend(convex, suspects))
    return Decision(*hear(robust, suspects), rival)
