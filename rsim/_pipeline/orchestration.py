"""The one way from a source of rows to a model's parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rsim._data.design import Encoding
from rsim._estimation.sampling.folds import Split
from rsim._estimation.sampling.sample import Sample
from rsim._estimation.sampling.source import Source
from rsim._estimation.settings import Settings
from rsim._inference.clusters import check_clusters
from rsim._inference.parameters import Parameters, describe
from rsim._inference.protocols import Inference, Result
from rsim._inference.totals import with_totals
from rsim._pipeline.methods import METHODS, Task
from rsim._warnings import warn


def fit_source(
    source: Source,
    sample: Sample,
    encoding: Encoding,
    settings: Settings,
    folds: list[Split] | None,
    announce: Callable[[str], None],
    earlier: Parameters | None = None,
    **about: Any,
) -> tuple[Result, Inference, Parameters]:
    """All that a fit, a refit and a fit on Dask have in common. `about` is for `describe`.

    Whatever defines the model is settled here, and sees the rows only through `source`. A refit
    starts from the `earlier` model.
    """
    few_clusters = tuple(check_clusters(sample.rows))
    task = Task(source, sample, encoding, settings, folds, announce, earlier)
    found, inference, warnings = METHODS[settings.method].fit(task)
    parameters = describe(found, encoding, warnings=few_clusters + warnings, **about)
    return found, inference, with_totals(parameters, source, sample.rows)


def give_warnings(parameters: Parameters) -> None:
    """Give the fit's warnings. This comes last, when any progress bar has gone."""
    for warning in parameters.warnings:
        warn(warning)
