"""Doubts about a level, or an end of a column or of the index, much noisier than the other rows.

One scale serves all the rows, so the loss takes many sound ones there for outliers, and the fit
settles on a chance cluster of the rest. A log-normal's step from median to mean is wrong there too.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rsim._data.wording import listing
from rsim._inference.diagnostics.findings import Findings, quantiles, some_of
from rsim._typing import Floats, Mask
from rsim.families._count_laws import BinomialLaw
from rsim.families._law import ErrorLaw
from rsim.families._mean_law import MeanLaw, or_ones

# A group is looked at if it holds more than its share of the large deviances, by this many
# standard errors; and a column's ends, if it is correlated with them by this many.
EVIDENT, HINTED = 4.0, 3.0
# Fewer rows than this, in a group or outside it, say little of their scale.
FEWEST_ROWS = 10
# Up to about this ratio of scales, the interval for a group's effect still holds.
MUCH_NOISIER = 2.8
# The shortfall in the log of a group's mean that matters.
MEAN_BIAS = 0.15
# The median of γ·d for normal errors.
MEDIAN_DEVIANCE = 0.2275
# Whatever their mean, at most about this share of counts or amounts has a larger γ·d.
FAR_DEVIANCE, FAR_SHARE = 3.0, 0.05
# A small group holds fewer such rows than this by chance, more often than its score implies.
FEWEST_FAR = 5
# A standard normal index has a fifth of its rows beyond this.
END = 0.84


def noisier_groups(findings: Findings) -> Iterator[str]:
    """One warning that names them, the clearest first."""
    law, settings = findings.law, findings.estimate.settings
    biases_mean = findings.family.name == "lognormal" and not settings.balance
    if not (settings.robust or biases_mean):
        return
    if isinstance(law, ErrorLaw):
        found = list(_wider_scatter(findings, law, biases_mean))
    else:
        found = list(_longer_tails(findings, law))
    if found and findings.estimate.dispersion is None:
        remedy = "pass balance=True" if biases_mean else "use loss='deviance'"
        first = "Pass dispersion_by='auto', give" if findings.family._nuisance else "Give"
        yield (
            f"the responses are much noisier {some_of(found)}. One scale serves "
            "all the rows, so the effect there may be biased, and its interval too narrow. "
            f"{first} those rows a smaller var_weight, or {remedy}."
        )


def _wider_scatter(findings: Findings, law: ErrorLaw, biases_mean: bool) -> Iterator[str]:
    rows = findings.rows
    deviance, rank = law.deviance(rows.y - findings.a, rows.precision), 3 * len(rows.y) // 4
    for name, own, rest in _groups(findings, deviance > np.partition(deviance, rank)[rank]):
        noisy, usual = (quantiles(deviance, side, [0.5]).item() for side in (own, rest))
        precision = 1.0 if rows.precision is None else np.average(rows.precision, None, own)
        is_rejected = findings.estimate.settings.robust and noisy > MUCH_NOISIER**2 * usual
        is_short = biases_mean and (noisy - usual) / MEDIAN_DEVIANCE / 2 > MEAN_BIAS * precision
        if (is_rejected or is_short) and usual > 0:
            yield f"{name} ({math.sqrt(noisy / usual):.2g} times the others' scatter)"


def _longer_tails(findings: Findings, law: MeanLaw) -> Iterator[str]:
    """The fit sinks towards such a group's zeros, which hides its scatter but not its total."""
    rows = findings.rows
    if isinstance(law, BinomialLaw) and rows.precision is None:  # a class has no scatter of its own
        return
    is_far = law.gamma * law.deviance(rows.y, findings.a, rows.precision) > FAR_DEVIANCE
    for name, own, rest in _groups(findings, is_far):
        volumes = np.array([own, rest]) * or_ones(rows.precision, rows.y)
        with np.errstate(all="ignore"):
            ratios = volumes @ rows.y / (volumes @ law.mean(findings.a))
        is_short = ratios[0] > math.exp(MEAN_BIAS) * max(ratios[1], 1)
        if is_short and own @ is_far >= max(FEWEST_FAR, FAR_SHARE * own.sum()):
            yield f"{name} ({np.average(is_far, None, own):.0%} lie far from the fit)"


def _groups(findings: Findings, is_large: Mask) -> Iterator[tuple[str, Floats, Floats]]:
    """Those with more than their share of large deviances: a name, and the weights in and out."""
    for evidence, name, group in sorted(_suspects(findings, is_large), key=lambda x: -x[0]):
        own, rest = findings.weights * group, findings.weights * ~group
        if evidence >= EVIDENT and min(own.sum(), rest.sum()) >= FEWEST_ROWS:
            yield name, own, rest


def _suspects(findings: Findings, is_large: Mask) -> Iterator[tuple[float, str, Mask]]:
    """Groups that may be noisier, each after the evidence for that and the words for it."""
    weights, x, index = findings.weights, findings.rows.x, findings.index
    large, n = weights * is_large, float(weights.sum())
    share = float(large.sum()) / n
    if not 0 < share < 1:
        return
    excess = (large - share * weights) / math.sqrt(share * (1 - share))

    def evidence(group: Mask) -> float:
        size = float(weights @ group)
        return float(excess @ group) / math.sqrt(max(size * (1 - size / n), 1.0))

    for term, codes in findings.codes():
        sizes = np.bincount(codes, weights)
        scores = np.bincount(codes, excess) / np.sqrt(np.maximum(sizes * (1 - sizes / n), 1.0))
        for k in (scores > EVIDENT).nonzero()[0].tolist():
            yield scores[k], f"in {findings.level_name(term, k)}", codes == k
    trends, spreads = (excess @ x).tolist(), findings.estimate.spreads.tolist()
    for j, feature in enumerate(findings.numbers):
        if abs(trends[j]) > HINTED * math.sqrt(n) * spreads[feature] > 0:
            rising = x[:, j] * math.copysign(1, trends[j])
            group = (rising > quantiles(rising, weights, [0.8])) | (rising == rising.max())
            side = "high" if trends[j] > 0 else "low"
            yield evidence(group), f"where {findings.names[feature]!r} is {side}", group
    for side, group in (("low", index < -END), ("high", index > END)):
        if (score := evidence(group)) > EVIDENT:
            yield score, f"at the {side} end of the index, led by {_leaders(findings)}", group


def _leaders(findings: Findings) -> str:
    """The columns with the largest parts in the index."""
    coef = findings.estimate.fit.coef
    parts = abs(coef) * findings.estimate.spreads[: len(coef)]
    order = [j for j in np.argsort(-parts)[:3].tolist() if parts[j] >= parts.max() / 2]
    return listing(list(dict.fromkeys(findings.encoding.sources[j] for j in order)))
