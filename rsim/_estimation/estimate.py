"""The default estimator, from rows to an `Estimate`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rsim._estimation.bandwidth import Validation
from rsim._estimation.basis import whiten
from rsim._estimation.context import Context
from rsim._estimation.default import fit_default
from rsim._estimation.earlier import Earlier
from rsim._estimation.folds import Split
from rsim._estimation.leverage import Leverage, find_leverage
from rsim._estimation.result import Estimate
from rsim._estimation.sample import Sample
from rsim._estimation.settings import Settings
from rsim._estimation.source import Source


def estimate(
    source: Source,
    sample: Sample,
    settings: Settings,
    splits: list[Split] | None,
    announce: Callable[[str], None],
    earlier: Earlier | None = None,
) -> Estimate:
    """Fit the model. `announce` is told of each stage as it begins."""
    everything = source if sample.share < 1 else None
    context, leverage = _whiten_and_trim(sample, everything, settings)
    validation = Validation(splits, sample.share)
    announce("searching")
    return fit_default(context, leverage, validation, announce, earlier)


def _whiten_and_trim(
    sample: Sample, everything: Source | None, settings: Settings
) -> tuple[Context, Leverage | None]:
    rows = sample.rows
    leverage = find_leverage(rows) if settings.trim == "auto" else None
    if leverage is None:
        if np.count_nonzero(rows.prior) < 2:
            raise ValueError(
                "fewer than two distinct rows have any weight. Add rows, or trim fewer of them."
            )
        return Context(rows, whiten(rows, everything), settings, everything), None
    faint = leverage.faintly(rows)
    basis = whiten(rows._replace(tau=faint), everything, leverage.faintly)
    return Context(rows._replace(tau=np.floor(faint)), basis, settings, everything), leverage
