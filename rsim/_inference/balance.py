"""`balance`: a loading that brings the fitted total up, or down, to the observed one.

It starts level. Each round then finds the column whose segments stray furthest from their own
observed totals, and if that is more than chance, moves each segment by its credibility: the share
of its gap that is likely to recur (Bühlmann and Straub). A round is one pass over the rows.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rsim._estimation.sampling.source import Source
from rsim._inference.loading import Loading, SegmentLoading, Segments
from rsim._inference.parameters import Parameters
from rsim._inference.rows import RowResults, block_of
from rsim._native.records import Rows
from rsim._typing import Floats, Ints
from rsim.families._law import ErrorLaw

# A number's knots are at these quantiles. A long tail leaves too little evidence for more.
KNOTS = (0.05, 0.35, 0.65, 0.95)
MAX_ROUNDS = 8
# A round takes no more than this share from a segment's mean.
DEEPEST_CUT = 0.9
# The least evidence, as a normal score, for a difference between segments. It rises with the
# number of columns tried.
LEAST_EVIDENCE = 1.65
# Newton's method levels a probability's total within this many steps, to this much on the logit.
MAX_STEPS, SETTLED = 40, 1e-6


class Gaps(NamedTuple):
    """Sums over each segment's rows, in money."""

    fitted: Floats
    observed: Floats
    slope: Floats  # of the fitted total in ``a``
    squares: Floats  # of the rows' gaps ...
    expected: Floats  # ... and what the family expects of them, up to its dispersion
    information: Floats  # about ``a``, likewise
    fourths: Floats  # the rows' gaps to the fourth power

    @property
    def step(self) -> Floats:
        """The shift of ``a`` that would close each gap, to first order."""
        return (self.observed - self.fitted) / self.slope


def balanced(parameters: Parameters, source: Source, sample: Rows) -> Loading:
    """The loading under which the totals over the source agree. `sample` places the knots."""
    candidates = _candidates(parameters, sample)
    needed = max(LEAST_EVIDENCE, math.sqrt(2 * math.log(len(candidates) + 1)))
    loading = _levelled(parameters, source, parameters.loading)
    effect = 1.0 if sample.cluster is None else _design_effect(parameters, source, loading)
    for _ in range(MAX_ROUNDS if candidates else 0):
        whole, *each = _gaps(parameters, source, loading, candidates)
        with np.errstate(all="ignore"):
            tests = [_credible(gaps, whole, effect) for gaps in each]
        best = max(range(len(each)), key=lambda k: tests[k][0])
        evidence, steps, variances = tests[best]
        if evidence < needed:
            break
        part = SegmentLoading(candidates[best], _shift(parameters, steps, DEEPEST_CUT), variances)
        loading = _with_part(loading, part)
    if loading.parts:
        loading = _levelled(parameters, source, loading)
    return replace(loading, variance=effect * loading.variance)


def _candidates(parameters: Parameters, sample: Rows) -> list[Segments]:
    """Each column that the model kept, and the fit itself."""
    results = RowResults.of(parameters, sample)

    def knots(values: Floats) -> Floats:
        marks = np.unique(np.quantile(values, KNOTS, weights=sample.counts, method="inverted_cdf"))
        return marks if len(marks) > 1 else np.unique([values.min(), values.max()])

    found = [Segments("fit", 0, knots(results.link + results.linear_part))]
    for component in parameters.components:
        if not component.is_kept or component.is_interaction:
            continue
        column, n_levels = component.axes[0]
        if n_levels:
            found.append(Segments("factor", column, np.arange(n_levels, dtype=np.float64)))
        else:
            found.append(Segments("number", column, knots(sample.x[:, column])))
    return [segments for segments in found if len(segments.knots) > 1]


def _credible(gaps: Gaps, whole: Gaps, effect: float) -> tuple[float, Floats, Floats]:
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
    if not 0 < df < statistic < math.inf:
        return -math.inf, steps, steps
    # Wilson and Hilferty's normal score of a χ², and DerSimonian and Laird's variance
    evidence = ((statistic / df) ** (1 / 3) - 1 + 2 / (9 * df)) * math.sqrt(4.5 * df)
    between = (statistic - df) / (weights.sum() - weights @ weights / weights.sum())
    credibility = 1 - 1 / (1 + between * weights)
    return evidence, credibility * steps, (1 - credibility) * between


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


def _levelled(parameters: Parameters, source: Source, loading: Loading) -> Loading:
    """At the level that closes the gap in the total, with the variance of that level."""
    for _ in range(MAX_STEPS):
        (whole,) = _gaps(parameters, source, loading, [])
        with np.errstate(all="ignore"):
            shift = _shift(parameters, whole.step).item()
            # The fit's own intervals already hold the variance of an efficient level.
            variance = whole.squares / whole.slope**2 - 1 / (parameters.gamma * whole.information)
        if not math.isfinite(shift):
            break
        excess = max(float(np.nan_to_num(variance.item(), posinf=0.0)), 0.0)
        loading = Loading(loading.level + shift, excess, loading.parts)
        if abs(shift) < SETTLED * (1 + abs(loading.level)):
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


def _gaps(
    parameters: Parameters, source: Source, loading: Loading, candidates: list[Segments]
) -> list[Gaps]:
    """For all the rows as one segment, and then for each candidate."""
    sums = source.total(partial(_sum_gaps, replace(parameters, loading=loading), candidates))
    edges = np.cumsum([1, *(len(segments.knots) for segments in candidates)])[:-1]
    return [Gaps(*part) for part in np.split(sums, edges, axis=1)]


def _sum_gaps(parameters: Parameters, candidates: list[Segments], rows: Rows) -> Floats:
    results, law, block = RowResults.of(parameters, rows), parameters.law, block_of(rows)
    fit, precision = results.link + results.linear_part, results.precision
    with np.errstate(all="ignore"):
        mean, observed = results.fitted, results.observed
        slope = parameters.family._mean_slope(mean)
        if isinstance(law, ErrorLaw):
            information = np.full(len(mean), law.loss(gamma=parameters.gamma).curvature)
        else:
            information = np.maximum(law.information(results.a + results.load), 1e-300)
        squares, expected = precision * (observed - mean) ** 2, slope**2 / information
        each = Gaps(mean, observed, slope, squares, expected, information, precision * squares**2)
        terms = results.volume * np.array(each)
        tables = [terms.sum(axis=1, keepdims=True)]
        for segments in candidates:
            tables.append(table := np.zeros((len(terms), len(segments.knots))))
            for member, share in segments.members(block, fit):
                for k, power in enumerate((1, 1, 1, 2, 2, 1, 4)):
                    table[k] += np.bincount(member, terms[k] * share**power, table.shape[1])
    return np.hstack(tables)
