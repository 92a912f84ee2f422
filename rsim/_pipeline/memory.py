"""A fit to rows that are in memory, with what it says of each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rsim._data.arrays import require_finite
from rsim._data.dataset import Dataset
from rsim._estimation.result import Estimate
from rsim._estimation.sampling.folds import on_sample
from rsim._estimation.sampling.sample import (
    PUBLISHED_ROWS,
    SAMPLE_ROWS,
    NotFiniteError,
    Sample,
    draw_sample,
)
from rsim._estimation.sampling.source import InMemory, OneBlock, Workers, source_of
from rsim._estimation.settings import Settings
from rsim._inference.covariance import Sandwich, gather
from rsim._inference.parameters import Parameters
from rsim._inference.rows import RowResults, spread_out
from rsim._inference.totals import with_totals
from rsim._native.records import Rows, as_floats
from rsim._paper.published import Published
from rsim._pipeline.orchestration import fit_source
from rsim._pipeline.progress import silently
from rsim._pipeline.rows import as_rows
from rsim._typing import Floats, Mask

# Up to this many rows, a fit keeps its own copy of X. Later changes to X then do no harm, and the
# covariance's pass can wait until it is needed.
MOST_COPIED = 30_000


class Outcome(NamedTuple):
    """The parts of a `Fit`."""

    estimate: Estimate | Published
    sandwich: Sandwich | None  # the covariance's pass over the rows, unless it can wait
    results: RowResults
    kept: Mask | None  # which input rows those are
    row_labels: Any
    weightless: tuple[Mask | None, RowResults] | None  # the same two, for the rows of weight 0


def fit_dataset(
    dataset: Dataset,
    settings: Settings,
    tau: Floats | None,
    workers: Workers,
    *,
    splits: Any = None,
    announce: Callable[[str], None] = silently,
    sample_size: int | None = None,
    earlier: Parameters | None = None,
) -> Outcome:
    """Fit the rows. `tau` and `splits` are the caller's own, if there are any."""
    rows, encoding = as_rows(dataset, settings.family, tau), dataset.encoding
    if is_copied := len(rows.y) <= MOST_COPIED:
        rows = rows._replace(x=as_floats(np.array(rows.x, np.float64, order="C")))
    if settings.paper:
        source: InMemory | OneBlock = InMemory(spread_out(rows, encoding), workers)
    else:
        source = source_of(rows, workers) if is_copied else InMemory(rows, workers)
    sample_size = sample_size or (PUBLISHED_ROWS if settings.paper else SAMPLE_ROWS)
    mean_frequency = 1.0 if rows.frequency is None else float(rows.frequency.mean())
    try:
        sample = draw_sample(source, source.rows.x.shape[1], mean_frequency, sample_size)
    except NotFiniteError:
        require_finite(rows.x, [encoding.column_names[j] for j in encoding.number_columns])
        raise
    folds = None if splits is None else on_sample(splits, sample, dataset.kept)
    found, parameters = fit_source(
        source,
        sample,
        encoding,
        settings,
        folds,
        announce,
        earlier,
        response_name=dataset.response_name,
        has_offset=rows.offset is not None,
        classes=dataset.classes,
    )
    if settings.paper:  # whose own source has lost the offset
        parameters = with_totals(parameters, InMemory(rows, workers), rows)
    sample = found.sample if isinstance(found, Estimate) else sample  # which may have grown
    rows = _with_final_tau(rows, source, sample, found)
    results = RowResults.of(parameters, rows, dataset.n_dropped, workers)
    sandwich = None if is_copied or isinstance(found, Published) else gather(found)
    weightless = None
    if (idle := dataset.weightless) is not None:
        idle_rows = as_rows(idle, settings.family)
        weightless = idle.kept, RowResults.of(parameters, idle_rows, 0, workers)
    return Outcome(found, sandwich, results, dataset.kept, dataset.row_labels, weightless)


def _with_final_tau(
    rows: Rows, source: InMemory | OneBlock, sample: Sample, found: Estimate | Published
) -> Rows:
    """The rows, with the τ that the fit gave them. It is worked out again only if it must be."""
    final = found.objective.source if isinstance(found, Estimate) else None
    if sample.share < 1 and isinstance(final, InMemory):
        return final.rows
    if found.tau is None:
        return rows
    if sample.share == 1 and len(sample.members) == len(rows.y):
        tau = found.rows.tau
        return rows._replace(tau=None if tau is None else tau[sample.merged_into])
    return rows._replace(tau=source.trimmed(found.tau).rows.tau)
