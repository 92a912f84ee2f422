"""Doubts about the family: responses that it would not have produced, and the family that would."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rsim._estimation.sampling.sample import stride
from rsim._inference.diagnostics.findings import Findings
from rsim._inference.diagnostics.inputs import FEW_ROWS
from rsim._inference.diagnostics.mismatch import mismatch
from rsim.families._comparison import Responses, compare, needs_logarithm
from rsim.families._count_laws import PoissonLaw
from rsim.families._law import ErrorLaw
from rsim.families._mean_law import or_ones
from rsim.families._values import Values

# The share of tied responses at which the scale may collapse onto them.
TIED = 0.4
# The residuals' distribution must be off by both this much and this many times 1/√n.
MISMATCH, MISMATCH_SCORE = 0.03, 1.25
# With no better family to name, it must be off by this much.
GROSS_MISMATCH = 0.06
# A family is named if it gains this much log-likelihood for each row, and this much in all.
ROW_GAIN, TOTAL_GAIN = 0.01, 4.0
# One that was chosen from the data is doubted only for a larger gain.
ROW_GAIN_OVER_CHOSEN = 0.1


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
    remedy = _family_for(findings) or (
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
    if gap <= MISMATCH or gap * math.sqrt(n_rows) <= score:
        return
    advice = _family_for(findings) or _better_family(findings)
    if advice is None and gap > GROSS_MISMATCH and not estimate.settings.auto_family:
        advice = (
            "No other family fits clearly better, so look for a missing column or unequal scatter"
        )
    if advice is not None:
        yield (
            f"the residuals do not match the {findings.family.name} family: their distribution "
            f"function is off by {gap:.2f}. That can bias the effects, as well as the fitted "
            f"level, prediction intervals and outlier flags. {advice}; see plot('qq')."
        )


def _overdispersion(findings: Findings, law: PoissonLaw) -> Iterator[str]:
    rows, weights, estimate = findings.rows, findings.weights, findings.estimate
    total_edf = estimate.total_edf * estimate.share
    if law.overdispersion(rows.y, findings.a, rows.precision, weights, total_edf):
        yield (
            "the counts vary more than the poisson family allows. The fit allows for that, but it "
            "is less precise than it could be, and tells outliers less well. Use the negative "
            "binomial, family='negbinomial'."
        )


def _family_for(findings: Findings) -> str | None:
    """The advice for responses that are plainly not continuous."""
    y, rows, settings = findings.observed, findings.rows, findings.estimate.settings
    if not settings.is_extensible or settings.auto_family:
        return None
    if len(np.unique(y)) == 2:
        return "For two classes, use family='binomial'"
    return {
        "binomial": "For shares, use family='binomial'",
        "poisson": "For counts, use family='poisson' or 'negbinomial'",
        "tweedie": "For amounts with exact zeros, use family='tweedie'",
    }.get(Values.of(y, rows.precision, rows.frequency).families(allow_strays=True)[0])


def _better_family(findings: Findings) -> str | None:
    """The advice to try a family whose likelihood is clearly higher about the same means."""
    family, y, settings = findings.family, findings.observed, findings.estimate.settings
    if family.name == "custom":
        return None
    some = np.flatnonzero(findings.weights)[:: (step := stride(len(y)))]
    with np.errstate(over="ignore"):
        mean = family._respond(findings.a[some])
    precision, weights = or_ones(findings.rows.precision, y)[some], findings.weights[some]
    rows = Responses(y[some], mean, precision, weights)
    rivals = ["gaussian"] * (not needs_logarithm(rows))
    rivals += ["loggamma"] * (not family._logged and not settings.auto_family)
    if y.min() > 0 and family.name != "loggamma":
        rivals += ["gamma", *["lognormal"] * settings.is_extensible]
        rows = rows._replace(mean=np.maximum(mean, y.min()))
    scores = compare({family.name, *rivals}, rows, settings.robust)
    gains = {name: np.average(scores[name] - scores[family.name], None, weights) for name in rivals}
    least = ROW_GAIN_OVER_CHOSEN if settings.auto_family else ROW_GAIN
    best = max(gains, key=gains.__getitem__, default=None)
    if best is None or gains[best] < max(least, TOTAL_GAIN / (step * weights.sum())):
        return None
    return f"Try family={best!r}, whose log-likelihood is higher by {gains[best]:.2f} a row"
