"""Fitting new rows from an earlier model, with what that one decided."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rsim._data.dataset import Dataset, prepare
from rsim._data.wording import column_of_x
from rsim._estimation.sampling.source import Workers
from rsim._estimation.settings import Settings, check_trim
from rsim._inference.parameters import Parameters
from rsim._pipeline.memory import Outcome, fit_dataset
from rsim._pipeline.methods import METHODS
from rsim._pipeline.orchestration import give_warnings
from rsim._pipeline.rows import call_trim


def refit(
    earlier: Parameters, X: Any, y: Any, trim: Any, n_threads: int | None, **reading: Any
) -> Outcome:
    """`Model.refit`. `reading` has the vectors that go with the rows, and `missing`."""
    settings = _settings_after(earlier, trim)
    settings.check_cluster(reading["cluster"])
    with Workers(n_threads) as workers:
        dataset = prepare(
            X,
            y,
            support=settings.support,
            wide=settings.select,
            encoding=earlier.encoding,
            classes=earlier.classes,
            scan=False,
            **reading,
        )
        _require_known_levels(dataset)
        tau, size = call_trim(trim, X, dataset), _sample_size(settings)
        outcome = fit_dataset(dataset, settings, tau, workers, sample_size=size, earlier=earlier)
    give_warnings(outcome.results.parameters)
    return outcome


def _require_known_levels(dataset: Dataset) -> None:
    """A factor's first gap can be predicted, but has no level to be fitted with."""
    encoding = dataset.encoding
    for j, least in zip(encoding.code_columns, dataset.X.codes.min(axis=0).tolist(), strict=True):
        if least < 0:
            raise ValueError(
                f"{column_of_x(encoding.column_names[j])} has empty cells, which the fit never "
                'saw. Pass missing="drop", or fit afresh.'
            )


def _settings_after(earlier: Parameters, trim: Any) -> Settings:
    """The earlier settings, with the direction and the bandwidths that they led to."""
    settings = earlier.settings
    if not (isinstance(trim, str) and trim == "same"):
        settings = replace(settings, trim=check_trim(trim))
    elif settings.trim == "given":
        raise ValueError(
            "this model was trimmed by a function, which it does not keep. Pass `trim` again."
        )
    if not earlier.encoding.feature_names:  # there is no link
        return settings
    return replace(
        settings,
        index_bandwidth=earlier.h1.bandwidth,
        link_bandwidth=earlier.h2.bandwidth,
        start=earlier.fit.coef,
    )


def _sample_size(settings: Settings) -> int:
    """A small sample is enough for a start and a scale, but not to judge whether a curve bends."""
    method = METHODS[settings.method]
    is_flexible = settings.smooth or settings.dispersion_by is not None
    return method.sample_rows if is_flexible else method.refit_rows
