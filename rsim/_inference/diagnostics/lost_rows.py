"""Doubts about a fit that gives no weight to many rows, or to most of one level."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rsim._estimation.result import Estimate
from rsim._inference.diagnostics.findings import Findings, quantiles, some_of
from rsim._native import native

MANY = 0.1
# A level with fewer rows than this may lose most of them to ordinary outliers.
FEWEST_ROWS = 5
# A fifth of the index is named if it holds this many times its share of the rows.
CROWDED = 2.0


def lost_rows(findings: Findings, estimate: Estimate) -> Iterator[str]:
    """How many rows, where, and what to try."""
    totals = estimate.link.sums.totals
    trimmed = max(estimate.total - totals.size, 0.0) if estimate.tau is not None else 0.0
    lost = totals.rejected + trimmed
    if (share := lost / estimate.total) > MANY:
        remedy = "try smooth='auto' or another family" + ", or trim=None" * (trimmed > lost / 5)
        yield (
            f"{lost:,.0f} of {estimate.total:,.0f} rows ({share:.0%}) have no "
            f"weight in the fit: {_where(findings, estimate, trimmed / lost)}. Look at them in "
            f"diagnostics(). If they are sound, {remedy}; loss='deviance' keeps every response."
        )
    least = FEWEST_ROWS * estimate.objective.row_weight
    if lost > least / 2 and (levels := list(_lost_levels(findings, estimate, least))):
        yield (
            f"most rows of {some_of(levels)} have no weight, so the effect there rests on few rows "
            "or none. Look at them in diagnostics(). If they are sound, name that column "
            "in `dispersion_by`, move it to `linear`, or fit the level apart."
        )


def _where(findings: Findings, estimate: Estimate, trimmed: float) -> str:
    """`trimmed` is the share of the lost rows that went for their covariates."""
    rows, index, loss = findings.rows, findings.index, estimate.objective.loss
    shares = {"of them for their covariates": trimmed}
    rejected = findings.weights * (native.terms(loss, rows.y, rows.precision, findings.a)[4] == 0)
    if rejected.any():
        rejected /= rejected.sum()
        above = float(rejected @ (findings.observed > findings.family._respond(findings.a.copy())))
        shares["far above the fit"] = (1 - trimmed) * above
        shares["far below it"] = (1 - trimmed) * (1 - above)
        low, high = quantiles(index, findings.weights, [0.2, 0.8])
        for name, end in (("lowest", index < low), ("highest", index > high)):
            if (share := float(rejected @ end)) > CROWDED / 5:
                shares[f"of the outlying responses in the {name} fifth of the index"] = share
    return ", ".join(f"{share:.0%} {place}" for place, share in shares.items() if share >= 0.005)


def _lost_levels(findings: Findings, estimate: Estimate, least: float) -> Iterator[str]:
    """Each with its counts, which the last pass took over all the rows."""
    state, rows = estimate.link.state, findings.rows
    for term, codes in findings.codes():
        if term.name not in state.layout.firsts:  # it was not selected
            continue
        first = len(state.values) + state.layout.firsts[term.name]
        counts = estimate.link.sums.vectors[1:, first : first + term.n_levels]
        if rows.tau is not None and estimate.tau is not None:
            trimmed = rows.counts * (rows.tau == 0) / estimate.share
            counts = counts + np.bincount(codes, trimmed, term.n_levels)
        seen, lost = counts
        for k in ((lost > seen / 2) & (seen >= least)).nonzero()[0].tolist():
            yield f"{findings.level_name(term, k)} ({lost[k]:,.0f} of {seen[k]:,.0f})"
