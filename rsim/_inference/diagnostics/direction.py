"""Doubts about the index: that there is none, or two, or that it falls apart."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rsim._estimation.objective.solver import State
from rsim._estimation.objective.units import Units
from rsim._estimation.result import Estimate
from rsim._inference.diagnostics.findings import Findings, higher_of_two
from rsim._native import native
from rsim._typing import Floats, Mask

# A rival index is a different one if its correlation with the fitted one is below this.
DIFFERENT = 0.7
# In standard deviations of the index: a step that moves it this far parts its two groups.
JUMP = 1.5
# Parting a fiftieth of the rows from the rest takes at least this share of the index's spread.
LEAST_GROUP, LEAST_PART = 0.02, 0.35
# Far rows set the direction alone if the others hold less than this share of the signal.
BULK_SHARE = 0.2


def weak_direction(findings: Findings, rival: State | None) -> Iterator[str]:
    """One that the solver did not reach, that noise would match, or that has a rival."""
    estimate = findings.estimate
    if not estimate.converged:
        yield (
            f"the fit did not converge in {estimate.n_iter} steps, and the last one is reported. "
            "The direction may be weakly determined: try a larger index_bandwidth, or fewer "
            "features."
        )
    if estimate.evidence < 1:
        yield (
            "there is no evidence that y depends on any index: the fit is no better than one to "
            "pure noise, so the direction is not identified. Do not interpret the coefficients; "
            "try other features or more rows, or pass `start` if you know a direction."
        )
    elif rival is not None:
        yield from _rival(findings, rival)


def set_by_far_rows(findings: Findings, estimate: Estimate) -> Iterator[str]:
    """A direction that only the leverage candidates show, which a free link can always reach."""
    rows, weights, trimming = findings.rows, findings.weights, estimate.tau
    if trimming is None or not 1 <= estimate.evidence < math.inf:
        return
    is_far = (trimming.distance(rows) > 1) & (weights > 0)
    if not is_far.any():
        return
    (_, link, values, *_), (index, a) = estimate.link.state, estimate.placed
    assert link is not None
    bulk = rows.take(kept := (weights > 0) & ~is_far)
    heights = link.at(values, index[kept])
    fitted, flat = a[kept], a[kept] - heights + np.average(heights, None, weights[kept])
    loss, dispersion = estimate.objective.loss, estimate.link.dispersion / estimate.row_weight
    with_link, without = (native.terms(loss, bulk.y, bulk.precision, x)[1] for x in (fitted, flat))
    gain = 2 * float(weights[kept] @ (without - with_link)) / dispersion
    if gain < min(estimate.null_quantile, BULK_SHARE * estimate.link.signal):
        count = rows.counts @ is_far / estimate.share
        yield (
            f"{count:,.0f} rows that lie far from the rest in their covariates alone set the "
            "direction: the other rows show no dependence on it. Look at those with the largest "
            "distance in diagnostics(). If they are wrong, drop them, or pass linear='all' for a "
            "straight link, which cannot bend to reach them."
        )


def split_index(findings: Findings) -> Iterator[str]:
    """A level, or a number with two values, whose rows share no part of the link with the rest."""
    estimate, encoding = findings.estimate, findings.encoding
    coef, reach = estimate.fit.coef, estimate.fit.link.reach
    if np.count_nonzero(coef) < 2:
        return
    for j in (abs(coef) * estimate.spreads[: len(coef)] > LEAST_PART * reach).nonzero()[0].tolist():
        if (group := _group(findings, j)) is not None and _stands_apart(findings, group):
            yield (
                f"{encoding.feature_names[j]!r} splits the index in two: its groups share no part "
                "of the link, so its coefficient, and the others' sizes beside it, mean little. "
                f"Pass linear=[{encoding.sources[j]!r}] to give it an effect of its own."
            )


def _group(findings: Findings, feature: int) -> Mask | None:
    """The rows that a feature marks, if it marks some and not others."""
    if feature in findings.numbers:
        return higher_of_two(findings.rows.x[:, findings.numbers.index(feature)])
    for term, codes in findings.codes():
        if feature in term.places:
            group: Mask = codes == feature - int(term.places[0]) + 1
            return group
    return None


def _stands_apart(findings: Findings, group: Mask) -> bool:
    counted = findings.weights > 0
    parts = [np.sort(findings.index[side & counted]) for side in (group, ~group)]
    if min(map(len, parts)) < max(5, LEAST_GROUP * len(group)):
        return False
    lows, highs = zip(*((x[len(x) // 50], x[-1 - len(x) // 50]) for x in parts), strict=True)
    return bool(max(lows) > min(highs))


def _rival(findings: Findings, state: State) -> Iterator[str]:
    rows, q = findings.rows, len(findings.estimate.fit.coef)
    share = findings.weights / findings.weights.sum()
    correlation = abs(float(share @ (state.place(rows)[0] * findings.index)))
    if not correlation < DIFFERENT:
        return
    # A rival that a level or a count has pulled apart is the same model in disguise.
    rival, steps = Units(state.layout).to_model(state.coef)[0][:q], np.ones(len(findings.names))
    steps[findings.numbers] = [_least_step(column) for column in rows.x.T]
    if (steps[:q] * abs(rival)).max() < JUMP:
        unit = rival / np.linalg.norm(rival)
        shown = np.array2string(unit, 999, precision=3, threshold=12, separator=", ")
        yield (
            f"a second direction, {shown}, fits about as well, though its index has correlation "
            f"{correlation:.2f} with this one. y may depend on more than one index. Pass it as "
            "`start` to compare the two, or move some columns to `linear`."
        )


def _least_step(column: Floats) -> float:
    steps = np.diff(np.unique(column))
    return float(steps.min()) if len(steps) else 0.0
