"""A fit to rows that are in memory, with what it says of each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rsim._data.arrays import require_finite
from rsim._data.dataset import Dataset
from rsim._estimation.family.choice import choose_family
from rsim._estimation.family.exposure import weighs_by_exposure, with_exposures
from rsim._estimation.sampling.folds import on_sample
from rsim._estimation.sampling.sample import (
    NotFiniteError,
    draw_sample,
)
from rsim._estimation.sampling.source import InMemory, OneBlock, Workers, source_of
from rsim._estimation.settings import Settings
from rsim._inference.parameters import Parameters
from rsim._inference.protocols import Inference, Result
from rsim._inference.rows import RowResults
from rsim._native.records import Rows, as_floats
from rsim._pipeline.methods import METHODS
from rsim._pipeline.orchestration import fit_source
from rsim._pipeline.progress import silently
from rsim._pipeline.rows import as_rows
from rsim._typing import Floats, Mask

# Up to this many rows, a fit keeps its own copy of X. Later changes to X then do no harm, and the
# covariance's pass can wait until it is needed.
MOST_COPIED = 30_000


class Outcome(NamedTuple):
    """The parts of a `Fit`."""

    estimate: Result
    inference: Inference
    results: RowResults
    kept: Mask | None  # which input rows those are
    row_labels: Any
    weightless: tuple[Mask | None, RowResults] | None  # the same two, for the rows of weight 0


def with_family(settings: Settings, dataset: Dataset, workers: Workers) -> Settings:
    """The settings, with the family chosen if that was asked for."""
    if not settings.auto_family:
        return settings
    source = InMemory(as_rows(dataset, settings.family), workers)
    mean_frequency = 1.0 if dataset.weights is None else float(dataset.weights.mean())
    return choose_family(source, mean_frequency, settings, dataset.classes is not None)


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
    if rows.frequency is not None and weighs_by_exposure(InMemory(rows, workers), settings.family):
        rows = with_exposures(rows)
    if is_copied := len(rows.y) <= MOST_COPIED:
        rows = rows._replace(x=as_floats(np.array(rows.x, np.float64, order="C")))
    source = source_of(rows, workers) if is_copied else InMemory(rows, workers)
    method = METHODS[settings.method]
    sampled, sample_size = method.sampled(source, encoding), sample_size or method.sample_rows
    mean_frequency = 1.0 if rows.frequency is None else float(rows.frequency.mean())
    try:
        sample = draw_sample(sampled, sampled.rows.x.shape[1], mean_frequency, sample_size)
    except NotFiniteError:
        require_finite(rows.x, [encoding.column_names[j] for j in encoding.number_columns])
        raise
    folds = None if splits is None else on_sample(splits, sample, dataset.kept)
    found, inference, parameters = fit_source(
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
    rows = _with_final_tau(source, found)
    results = RowResults.of(parameters, rows, dataset.n_dropped, workers)
    if not is_copied:
        inference.read_rows()
    weightless = None
    if (idle := dataset.weightless) is not None:
        idle_rows = as_rows(idle, settings.family)
        weightless = idle.kept, RowResults.of(parameters, idle_rows, 0, workers)
    return Outcome(found, inference, results, dataset.kept, dataset.row_labels, weightless)


def _with_final_tau(source: InMemory | OneBlock, found: Result) -> Rows:
    """The rows, with the τ that the fit gave them. It is worked out again only if it must be."""
    rows, sample, final = source.rows, found.sample, found.source
    if sample.share < 1 and isinstance(final, InMemory):
        return final.rows
    if found.tau is None:
        return rows
    if sample.share == 1 and len(sample.members) == len(rows.y):
        tau = found.rows.tau
        return rows._replace(tau=None if tau is None else tau[sample.merged_into])
    return rows._replace(tau=source.trimmed(found.tau).rows.tau)
