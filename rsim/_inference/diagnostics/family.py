"""Doubts about the family: responses that it would not have produced, and the family that would."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rsim._inference.diagnostics.findings import Findings
from rsim._inference.diagnostics.inputs import FEW_ROWS
from rsim._inference.diagnostics.mismatch import least_mismatch, mismatch
from rsim._typing import Floats
from rsim.families import Family, Gamma, Gaussian, LogGamma, LogNormal
from rsim.families._count_laws import PoissonLaw
from rsim.families._law import ErrorLaw

# The share of tied responses at which the scale may collapse onto them.
TIED = 0.4
# The residuals' distribution must be off by both this much and this many times 1/√n.
MISMATCH, MISMATCH_SCORE = 0.03, 1.25
# Another family is named if it is off by less than this share as much.
CLEARLY_BETTER = 0.7
# Fewer zeros than this share may be errors, or rounding.
MANY_ZEROS = 0.02


def tied_responses(findings: Findings) -> Iterator[str]:
    """So many that a robust fit with a continuous law takes them for the only sound ones."""
    if not isinstance(findings.law, ErrorLaw) or not findings.estimate.settings.robust:
        return
    y = findings.rows.y if findings.rows.offset is None else np.sort(findings.rows.y)
    n = len(y)
    run = int(TIED * n)  # in order, a tie that long has equal ends
    if n < FEW_ROWS or y[0] == y[-1] or not (y[run:] == y[: n - run]).any():
        return
    share = np.unique(y, return_counts=True)[1].max() / n
    remedy = _family_for(findings.observed) or (
        "For counts use family='poisson' or 'negbinomial', for amounts with zeros 'tweedie'"
    )
    yield (
        f"{share:.0%} of the distinct rows have exactly the same response, and the robust loss "
        "may reject all the others, so neither the fit nor its intervals can be trusted. "
        f"{remedy}; for coarse rounding, use loss='deviance'."
    )


def wrong_family(findings: Findings) -> Iterator[str]:
    """Residuals that follow another law."""
    law, rows, estimate = findings.law, findings.rows, findings.estimate
    if isinstance(law, PoissonLaw):
        yield from _overdispersion(findings, law)
    if not isinstance(law, ErrorLaw):
        return
    gap, n_rows = mismatch(
        law, findings.gamma, rows.y - findings.a, rows.precision, findings.weights
    )
    # A fit to these very rows follows their chance features; a fit to many more does not.
    score = MISMATCH_SCORE * (1 if estimate.share == 1 else 1.45)
    if gap > MISMATCH and gap * math.sqrt(n_rows) > score:
        yield (
            f"the residuals do not match the {findings.family.name} family: their distribution "
            f"function is off by {gap:.2f}. That can bias the effects, as well as the fitted "
            f"level, prediction intervals and outlier flags. {_better_family(findings, gap)}; "
            "see plot('qq')."
        )


def _overdispersion(findings: Findings, law: PoissonLaw) -> Iterator[str]:
    rows, weights, estimate = findings.rows, findings.weights, findings.estimate
    total_edf = estimate.total_edf * estimate.share
    if law.overdispersion(rows.y, findings.a, rows.precision, weights, total_edf):
        yield (
            "the counts vary more than the poisson family allows. That flags sound rows as "
            "outliers, makes prediction intervals too narrow, and can bias the fit. Use the "
            "negative binomial, family='negbinomial'."
        )


def _family_for(y: Floats) -> str | None:
    """The advice for responses that are plainly not continuous."""
    values = np.unique(y)
    if len(values) == 2:
        return "For two classes, use family='binomial'"
    if values[0] != 0 or np.mean(y == 0) < MANY_ZEROS:
        return None
    if values[1] == 1 and (values == np.round(values)).all():
        return "For counts, use family='poisson' or 'negbinomial'"
    return "For amounts with exact zeros, use family='tweedie'"


def _better_family(findings: Findings, gap: float) -> str:
    """Each rival is judged on its own residuals from the present fit, which favours none."""
    family, y, rows = findings.family, findings.observed, findings.rows
    is_extensible = findings.estimate.settings.is_extensible
    if is_extensible and (advice := _family_for(y)):
        return advice
    gaps = {}
    with np.errstate(all="ignore"):
        mean = family._respond(findings.a.copy())
        rivals: list[tuple[Family, Floats]] = [(Gaussian(), y - mean)]
        rivals += [(LogGamma(), y - mean)] * (not family._logged)
        if y.min() > 0 and family.name != "loggamma":
            logs = np.log(y / mean)
            rivals += [(Gamma(), logs)] + [(LogNormal(), logs)] * is_extensible
        for rival, residuals in rivals:
            if rival.name != family.name:
                gaps[rival.name] = least_mismatch(
                    rival._law, residuals, rows.precision, findings.weights
                )
    best = min(gaps, key=gaps.__getitem__)
    if gaps[best] < CLEARLY_BETTER * gap:
        return f"Try family={best!r}, which is off by {gaps[best]:.2f}"
    return "No other family fits clearly better, so look for a missing column or unequal scatter"
