"""Leaving out the terms that play no part.

The estimator is run on some of the terms. About that fit the objective is taken to be quadratic in
all of them, and terms are dropped and added one by one. The two alternate until nothing changes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, reduce

from rsim._estimation.evidence import is_clear, lead_of
from rsim._estimation.finish.decision import Decision
from rsim._estimation.objective.plain import Earlier
from rsim._estimation.sampling.sample import Sample, effective_size
from rsim._estimation.sampling.source import Source
from rsim._estimation.settings import Settings
from rsim._estimation.structure.selection.screening import rank_terms
from rsim._estimation.structure.selection.stepwise import revise
from rsim._terms.terms import Terms

Names = frozenset[str]

# Every term is tried at once if each number has this many rows. Otherwise the likeliest are, with
# twice as many rows each, since they were picked for fitting those rows.
ROWS_PER_NUMBER = 5
# The search for an even or wiggly link's direction seldom fails among this many numbers.
FEW = 10
# Two or three are usual.
MAX_ROUNDS = 8


def select(
    decide: Callable[[Terms], Decision],
    source: Source,
    sample: Sample,
    terms: Terms,
    settings: Settings,
    earlier: Earlier | None,
) -> Decision:
    """What `decide` gives for the terms that matter. A refit starts from the `earlier` choice."""
    names = frozenset(term.name for term in terms)

    @cache
    def fit(kept: Names) -> Decision:
        return decide(replace(terms, left_out=names - kept))

    @cache
    def revised(kept: Names) -> Names:
        working = fit(kept).working
        return revise(working, working.objective.source)

    def settled(kept: Names) -> Names:
        path = [terms.with_needed(kept)]
        while (kept := terms.with_needed(revised(path[-1]))) not in path:
            if len(path) == MAX_ROUNDS:
                return kept
            path.append(kept)
        # A term that comes and goes is given the benefit of the doubt.
        return max(path[path.index(kept) :], key=len)

    def better(one: Names, other: Names) -> Names:
        if one == other:
            return one
        lead = lead_of(fit(other).working, fit(one).working)
        return other if is_clear(lead.log_bayes_factor) else one

    kept = reduce(better, map(settled, _starts(sample, terms, settings, earlier)))
    if sample.share < 1:  # all the rows can show effects that the sample cannot
        working, everything = fit(kept).working, fit(kept).everything(source)
        kept = terms.with_needed(revise(working, everything, sample.share))
    return fit(kept)


def _starts(
    sample: Sample, terms: Terms, settings: Settings, earlier: Earlier | None
) -> list[Names]:
    """As many terms as the rows allow, which shows those that matter only together; and a few."""
    everything = frozenset(term.name for term in terms)
    n_rows, n_numbers = effective_size(sample.rows.case_weight), len(terms.numbers)
    fits = n_numbers * ROWS_PER_NUMBER <= n_rows
    if fits and (n_numbers <= FEW or earlier is not None):
        return [everything]
    ranked = rank_terms(sample.rows, terms, settings.family._law)

    def likeliest(count: int) -> Names:
        first_inside = next((term for term in ranked if term.in_index), ranked[0])
        return frozenset(term.name for term in (first_inside, *ranked[:count]))

    many = max(int(n_rows / ROWS_PER_NUMBER / 2), 1)
    if earlier is not None:
        before = {term.name for term in earlier.terms if earlier.fit.vector[term.places].any()}
        return [likeliest(min(many, FEW)) | before]
    return [everything if fits else likeliest(many), likeliest(min(many, FEW))]
