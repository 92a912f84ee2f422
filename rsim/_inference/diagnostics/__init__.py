"""Reasons to doubt a fit. Each message gives the cause and the remedy.

Every fit is examined, so each test starts with a glance that settles sound data.
"""

from __future__ import annotations

from collections.abc import Iterator

from rsim._data.design import Encoding
from rsim._estimation.result import Estimate
from rsim._inference.diagnostics import direction, family, inputs, separation
from rsim._inference.diagnostics.dispersion import noisier_groups
from rsim._inference.diagnostics.findings import Findings
from rsim._inference.diagnostics.lost_rows import lost_rows
from rsim._inference.protocols import Result

__all__ = ["find_warnings"]


def find_warnings(
    estimate: Result, encoding: Encoding, solved: Estimate | None = None
) -> tuple[str, ...]:
    """Every warning that applies. Some need the solver's own state, which `solved` holds."""
    return tuple(_warnings(Findings(estimate, encoding), solved))


def _warnings(findings: Findings, solved: Estimate | None) -> Iterator[str]:
    estimate = findings.estimate
    yield from inputs.idle_features(findings)
    yield from inputs.extreme_features(findings)
    yield from inputs.stored_row_labels(findings)
    yield from inputs.few_rows(findings)
    yield from inputs.poor_settings(estimate)
    # Each of these is the cause of whatever else would be said.
    causes = [
        *inputs.constant_response(findings),
        *inputs.copied_response(findings),
        *family.tied_responses(findings),
        *separation.separated_classes(findings),
    ]
    if causes:
        yield from causes
        return
    if is_exact := estimate.is_exact:
        yield (
            "more than half the rows lie on the curve exactly, so the errors' scale is nil, every "
            "other row counts as an outlier, and intervals mean nothing. Check for a constant or "
            "copied response."
        )
    yield from direction.weak_direction(findings, None if solved is None else solved.rival)
    if not estimate.settings.tidy:  # it bears only on `coef`, and its remedy is a choice of columns
        yield from direction.split_index(findings)
    if is_exact:
        return
    if solved is not None:
        yield from direction.set_by_far_rows(findings, solved)
        yield from lost_rows(findings, solved)
        yield from separation.one_sided_levels(findings)
        yield from noisier_groups(findings)
    yield from family.wrong_family(findings)
