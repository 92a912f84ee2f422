"""`balance`: a loading that brings the fitted totals up, or down, to the observed ones.

It starts level. Each round then takes the column whose segments stray furthest from their own
observed totals. If that is more than chance, each segment moves by its credibility: the share of
its gap that is likely to recur (Bühlmann and Straub). A level with enough claims moves all the way,
whatever the others do.

One pass over the rows gives every segment's totals. How the loading of one column moves the totals
of the others is taken from the sample, so the rounds need no further pass.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rsim._estimation.sampling.source import Source
from rsim._inference.loading import Loading, SegmentLoading, Segments
from rsim._inference.parameters import Parameters
from rsim._inference.rows import RowResults, block_of, link_of, relative_variance
from rsim._native.records import Rows
from rsim._typing import Floats, Ints

# A number's knots are at these quantiles. A long tail leaves too little evidence for more.
KNOTS = (0.05, 0.35, 0.65, 0.95)
MAX_ROUNDS = 12
# A round takes no more than this share from a segment's mean.
DEEPEST_CUT = 0.9
# The least evidence, as a normal score, for a difference between segments. It rises with the
# number of columns tried.
LEAST_EVIDENCE = 1.65
# The classical standard of full credibility: the claims that put a total within 5%, 9 times in 10.
FULL_CREDIBILITY = 1082
# A fully credible level is balanced once its gap is below this many standard errors.
BALANCED = 0.5
# Newton's method levels a probability's total within this many steps, to this much on the logit.
MAX_STEPS, SETTLED = 40, 1e-6


class Balance(NamedTuple):
    """The loading under which the totals agree, and the response that adds most to it."""

    loading: Loading
    largest_excess: float  # of one row's amount over its fitted one
    observed: float  # the total
    n_observations: float
    is_amount: bool  # whether no response is negative


class Gaps(NamedTuple):
    """Sums over each segment's rows, in money."""

    counts: Floats  # of observations
    fitted: Floats
    slope: Floats  # of the fitted total in ``a``
    observed: Floats
    squares: Floats  # of the rows' gaps ...
    expected: Floats  # ... and what the family expects of them, up to its dispersion
    fourths: Floats  # the rows' gaps to the fourth power

    @property
    def step(self) -> Floats:
        """The shift of ``a`` that would close each gap, to first order."""
        return (self.observed - self.fitted) / self.slope


# The power of a row's share in a segment, by which it counts in each of those sums.
_POWERS = (1, 1, 1, 1, 2, 2, 4)


class _Move(NamedTuple):
    """What one round would do to one column's segments."""

    evidence: float
    steps: Floats
    variances: Floats


def balanced(parameters: Parameters, source: Source, sample: Rows) -> Balance:
    """Find the loading of a fit that has none, from the totals of all the rows."""
    candidates = _candidates(parameters, sample)
    sums = source.total(partial(_sum_gaps, parameters, candidates), _merged)
    information, largest_excess, has_negative = sums[-3:].tolist()
    edges = np.cumsum([1, *(len(segments.knots) for segments in candidates)])[:-1]
    gaps = [Gaps(*part) for part in np.split(sums[:-3].reshape(len(_POWERS), -1), edges, axis=1)]
    needed = max(LEAST_EVIDENCE, math.sqrt(2 * math.log(len(candidates) + 1)))
    with np.errstate(all="ignore"):
        ledger = _Ledger(RowResults.of(parameters, sample), candidates, gaps)
        loading = ledger.levelled(Loading())
        effect = 1.0 if sample.cluster is None else _design_effect(parameters, source, loading)
        for _ in range(MAX_ROUNDS if candidates else 0):
            whole, *each = ledger.gaps(loading, candidates)
            moves = {
                segments: _move(parameters, segments, own, whole, effect, needed)
                for segments, own in zip(candidates, each, strict=True)
            }
            best, move = max(moves.items(), key=lambda item: item[1].evidence)
            if move.evidence < needed:
                break
            part = SegmentLoading(best, _shift(parameters, move.steps, DEEPEST_CUT), move.variances)
            loading = ledger.levelled(_with_part(loading, part))
        (whole,) = ledger.gaps(loading, [])
        # The fit's own intervals already hold the variance of an efficient level.
        variance = whole.squares / whole.slope**2 - 1 / np.float64(parameters.gamma * information)
        is_exact = not loading.parts and parameters.family._support != "binary"
        if not is_exact:
            loading = _levelled(parameters, loading, partial(_total_step, parameters, source))
    loading = replace(loading, variance=effect * max(np.nan_to_num(variance, posinf=0).item(), 0.0))
    observed, count = whole.observed.item(), whole.counts.item()
    return Balance(loading, largest_excess, observed, count, not has_negative)


class _Ledger:
    """The gaps under any loading, which moves a segment's mean as it moves that in the sample."""

    def __init__(self, sample: RowResults, candidates: list[Segments], gaps: list[Gaps]) -> None:
        self.sample, self.block, self.unloaded = sample, block_of(sample.rows), gaps
        self.family = sample.parameters.family
        self.counts = self._sums(sample.volume, candidates)
        self.links = self._links(Loading(), candidates)

    def gaps(self, loading: Loading, candidates: list[Segments]) -> list[Gaps]:
        """Those of all the rows as one segment, and then of all the candidates or of none."""
        links = self._links(loading, candidates)
        shifts = [after - before for after, before in zip(links, self.links, strict=False)]
        own = {part.segments: part.shifts for part in loading.parts}
        for segments, shift in zip(candidates, shifts[1:], strict=True):
            # A level that the sample lacks is taken to be average in its other columns.
            np.copyto(shift, shifts[0] + own.get(segments, 0.0), where=np.isnan(shift))
        return list(map(self._shifted, self.unloaded, shifts))

    def levelled(self, loading: Loading) -> Loading:
        """The loading at the level that closes the gap in the total."""
        return _levelled(self.sample.parameters, loading, lambda each: self.gaps(each, [])[0].step)

    def _shifted(self, gaps: Gaps, shift: Floats) -> Gaps:
        family, before = self.family, gaps.fitted / gaps.counts
        after = family._respond(link_of(family, before) + shift)
        growth = family._mean_slope(after) / family._mean_slope(before)
        return gaps._replace(fitted=gaps.counts * after, slope=gaps.slope * growth)

    def _links(self, loading: Loading, candidates: list[Segments]) -> list[Floats]:
        """The ``a`` of each segment's mean in the sample."""
        a = self.sample.a + loading.shift(self.block, self.sample.a)
        totals = self._sums(self.sample.volume * self.family._respond(a), candidates)
        return [link_of(self.family, t / n) for t, n in zip(totals, self.counts, strict=False)]

    def _sums(self, values: Floats, candidates: list[Segments]) -> list[Floats]:
        each = (segments.sums(self.block, values[None], (1,))[0] for segments in candidates)
        return [values.sum(keepdims=True), *each]


def _candidates(parameters: Parameters, sample: Rows) -> list[Segments]:
    """The segments of each column that the model kept, unless the user has fixed its shape."""
    found, fixed = [], parameters.terms.constrained
    for component in parameters.components:
        if not component.is_kept or component.is_interaction or component.name in fixed:
            continue
        column, n_levels = component.axes[0]
        if n_levels:
            found.append(Segments("factor", column, np.arange(n_levels, dtype=np.float64)))
            continue
        values = sample.x[:, column]
        knots = np.unique(np.quantile(values, KNOTS, weights=sample.counts, method="inverted_cdf"))
        ends = np.unique([values.min(), values.max()])
        found.append(Segments("number", column, knots if len(knots) > 1 else ends))
    return [segments for segments in found if len(segments.knots) > 1]


def _move(
    parameters: Parameters,
    segments: Segments,
    gaps: Gaps,
    whole: Gaps,
    effect: float,
    needed: float,
) -> _Move:
    """The evidence that these segments differ; the credible part of each step; and its variance."""
    # All the rows show what noise to expect, so a lucky run without a huge response is no evidence.
    # Nor is one such response, whose square is added; with more of them, less and less is.
    usual = gaps.expected * whole.squares / whole.expected
    n_huge = np.fmax(gaps.squares**2 / gaps.fourths, 1)
    variance = (usual + np.maximum(gaps.squares - usual, 0) / np.sqrt(n_huge)) / gaps.slope**2
    steps = gaps.step - whole.step
    weights = np.where(np.isfinite(steps) & (variance > 0), 1 / (effect * variance), 0.0)
    steps, df = np.where(weights > 0, steps, 0.0), int(np.count_nonzero(weights)) - 1
    statistic = float(weights @ steps**2)
    evidence, between = -math.inf, 0.0
    if 0 < df < statistic < math.inf:
        # Wilson and Hilferty's normal score of a χ², and DerSimonian and Laird's variance
        evidence = ((statistic / df) ** (1 / 3) - 1 + 2 / (9 * df)) * math.sqrt(4.5 * df)
        between = (statistic - df) / (weights.sum() - weights @ weights / weights.sum())
    between *= evidence >= needed
    credibility = 1 - 1 / (1 + between * weights)
    if segments.by == "factor" or len(segments.knots) == 2:
        # A Poisson count of n has a relative variance of 1/n, so a weight is a number of claims.
        claims = np.where(weights > 0, gaps.counts / effect, 0.0)
        if parameters.family._support != "real":
            claims = np.minimum(claims, weights)
        if (weights * steps**2 > BALANCED**2)[claims >= FULL_CREDIBILITY].any():
            evidence = max(evidence, needed)
            credibility = np.maximum(credibility, np.minimum(claims / FULL_CREDIBILITY, 1) ** 2)
    return _Move(evidence, credibility * steps, between / (1 + between * weights))


def _with_part(loading: Loading, part: SegmentLoading) -> Loading:
    parts = {each.segments: each for each in loading.parts}
    if (before := parts.get(part.segments)) is not None:
        variances = np.maximum(before.variances, part.variances)
        part = SegmentLoading(part.segments, before.shifts + part.shifts, variances)
    return replace(loading, parts=tuple((parts | {part.segments: part}).values()))


def _shift(parameters: Parameters, step: Floats, deepest: float = 1 - 1e-12) -> Floats:
    """The shift of ``a`` that makes a first-order step: exactly so, but for a probability."""
    if parameters.family._support == "real":
        return step
    if parameters.family._support == "binary":
        return np.clip(step, -1.0, 1.0)
    return np.log1p(np.maximum(step, -deepest))


def _levelled(
    parameters: Parameters, loading: Loading, step_under: Callable[[Loading], Floats]
) -> Loading:
    """The loading at the level at which the step that would close the total's gap is 0."""
    for _ in range(MAX_STEPS):
        if not math.isfinite(shift := _shift(parameters, step_under(loading)).item()):
            break
        loading = replace(loading, level=loading.level + shift)
        is_exact = parameters.family._support != "binary" and shift > -1
        if is_exact or abs(shift) < SETTLED * (1 + abs(loading.level)):
            return loading
    raise ValueError(
        "the observed or the fitted total is astronomical, so balance=True cannot match them. "
        "Correct the rows with wild values, or leave balance out."
    )


def _design_effect(parameters: Parameters, source: Source, loading: Loading) -> float:
    """The factor by which the clusters raise the variance of a total."""
    blocks = source.gather(partial(_cluster_gaps, replace(parameters, loading=loading)))
    labels, gaps, squares = map(np.concatenate, zip(*blocks, strict=True))
    gaps = np.bincount(np.unique(labels, return_inverse=True)[1], gaps)
    with np.errstate(all="ignore"):
        effect = float(gaps @ gaps / squares.sum())
    return effect if 1 < effect < math.inf else 1.0


def _cluster_gaps(parameters: Parameters, rows: Rows) -> tuple[Ints, Floats, Floats]:
    """The block's clusters, with the sums of their rows' gaps, and of the squares of those."""
    assert rows.cluster is not None
    results = RowResults.of(parameters, rows)
    labels, members = np.unique(rows.cluster, return_inverse=True)
    with np.errstate(all="ignore"):
        gaps = results.precision * (results.observed - results.fitted)
        sums, squares = (np.bincount(members, rows.counts * gaps**power) for power in (1, 2))
    return labels, np.asarray(sums, float), np.asarray(squares, float)


def _total_step(parameters: Parameters, source: Source, loading: Loading) -> Floats:
    gap, slope = source.total(partial(_total_gap, replace(parameters, loading=loading)))
    return np.array([gap / slope])


def _total_gap(parameters: Parameters, rows: Rows) -> Floats:
    results = RowResults.of(parameters, rows)
    with np.errstate(all="ignore"):
        mean = results.fitted
        return (
            np.array([results.observed - mean, parameters.family._mean_slope(mean)])
            @ results.volume
        )


def _sum_gaps(parameters: Parameters, candidates: list[Segments], rows: Rows) -> Floats:
    """One block's `Gaps`, flattened, and then its information about the level, its largest
    excess, and whether any response is negative."""
    results, block = RowResults.of(parameters, rows), block_of(rows)
    with np.errstate(all="ignore"):
        mean, observed, precision = results.fitted, results.observed, results.precision
        slope = parameters.family._mean_slope(mean)
        expected = relative_variance(parameters, results.a, mean)
        squares = precision * (observed - mean) ** 2
        ones = np.ones(len(mean))
        terms = np.array(
            Gaps(ones, mean, slope, observed, squares, expected, precision * squares**2)
        )
        terms *= results.volume
        tables = [segments.sums(block, terms, _POWERS) for segments in candidates]
        information = np.nansum(results.volume * slope**2 / expected)
        largest = np.max(precision * (observed - mean) * (rows.counts > 0), initial=0.0)
    sums = np.hstack([terms.sum(axis=1, keepdims=True), *tables])
    return np.append(sums, [information, largest, (observed < 0).any()])


def _merged(one: Floats, other: Floats) -> Floats:
    """The results of `_sum_gaps` for two blocks, of which the last two are maxima."""
    return np.append(one[:-2] + other[:-2], np.maximum(one[-2:], other[-2:]))
