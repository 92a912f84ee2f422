"""The one way from a source of rows to a model's parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rsim._data.design import Encoding
from rsim._estimation.estimate import estimate
from rsim._estimation.objective.plain import Earlier
from rsim._estimation.result import Estimate
from rsim._estimation.sampling.folds import Split
from rsim._estimation.sampling.sample import Sample
from rsim._estimation.sampling.source import InMemory, Source
from rsim._estimation.settings import Settings
from rsim._inference.clusters import check_clusters
from rsim._inference.diagnostics import find_warnings
from rsim._inference.parameters import Parameters, describe
from rsim._inference.totals import with_totals
from rsim._paper.procedure import fit_published
from rsim._paper.published import Published
from rsim._terms.terms import Terms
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
) -> tuple[Estimate | Published, Parameters]:
    """All that a fit, a refit and a fit on Dask have in common. `about` is for `describe`.

    Whatever defines the model is settled here, and sees the rows only through `source`. A refit
    starts from the `earlier` model.
    """
    found: Estimate | Published
    few_clusters = tuple(check_clusters(sample.rows))
    if settings.paper:
        assert isinstance(source, InMemory)
        found = fit_published(source, sample, settings, folds, announce)
    else:
        terms = Terms.of(encoding, settings.smooth or ())
        start = None if earlier is None else Earlier(earlier.terms, earlier.fit)
        found = estimate(source, sample, terms, settings, folds, announce, start)
    announce("finishing")
    warnings = few_clusters + find_warnings(found, encoding)
    parameters = describe(found, encoding, warnings=warnings, **about)
    return found, parameters if settings.paper else with_totals(parameters, source, sample.rows)


def give_warnings(parameters: Parameters) -> None:
    """Give the fit's warnings. This comes last, when any progress bar has gone."""
    for warning in parameters.warnings:
        warn(warning)
