"""`rsim.fit` for rows that do not fit on one machine."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from rsim._dask.census import take_census
from rsim._dask.source import Reader, Scattered
from rsim._data.partitioned.partitions import pair_up
from rsim._data.scalars import choice
from rsim._estimation.family.choice import choose_family
from rsim._estimation.family.exposure import weighs_by_exposure
from rsim._estimation.sampling.sample import draw_sample
from rsim._estimation.settings import DEFAULT_FOLDS, Settings, check_settings, with_start
from rsim._inference.importances import find_importances
from rsim._inference.relativities import find_relativities
from rsim._inference.tallying import take_tally
from rsim._pipeline.orchestration import fit_source, give_warnings
from rsim._pipeline.progress import progress_bar
from rsim._results.models import Model
from rsim.families import Family

__all__ = ["fit"]


def fit(
    X: Any,
    y: Any,
    *,
    family: str | Family = "gaussian",
    linear: Any = None,
    monotone: bool | Mapping[Any, int] = False,
    sample_weight: Any = None,
    var_weight: Any = None,
    offset: Any = None,
    cluster: Any = None,
    categorical: Any = None,
    smooth: Any = None,
    interactions: int | str | None = None,
    dispersion_by: Any = None,
    shrink: str | None = "auto",
    select: bool = False,
    balance: bool = False,
    unseen: str = "raise",
    missing: str = "raise",
    loss: str = "tukey",
    efficiency: float | str = "auto",
    tuning: float | None = None,
    trim: str | None = "auto",
    method: str = "auto",
    index_bandwidth: Any = "cv",
    link_bandwidth: Any = "cv",
    kernel: str | None = None,
    cv: int = DEFAULT_FOLDS,
    start: Any = None,
    random_state: Any = 0,
    n_threads: None = None,
    progress: bool = False,
) -> Model:
    """Fit ``y = η(βᵀx) + δᵀz + ε`` to a Dask array or data frame, on Dask's current scheduler.

    This is the estimator of `rsim.fit`. It searches and cross-validates on a sample from all the
    partitions, then finishes with a few passes, each of which computes every partition again.

    Parameters
    ----------
    X : Dask array or data frame
        Partitioned in any way. Text and categorical columns have an effect for each level.
    y : Dask array, Dask series or str
        Paired with the rows of `X` by position. A string names a column of a frame `X`, which
        is then not a feature.
    sample_weight, var_weight, offset : Dask array, Dask series, str or float, optional
        Likewise. They mean what they do in `rsim.fit`.
    cluster : Dask array, Dask series or str, optional
        Likewise. A cluster may lie in several partitions.
    family, linear, monotone, categorical, smooth, shrink, select, balance, unseen, missing
        As for `rsim.fit`.
    interactions, dispersion_by
        As for `rsim.fit`. Positions count the columns of `X` that are features.
    loss, efficiency, tuning
        As for `rsim.fit`.
    index_bandwidth, link_bandwidth, kernel, start, random_state, progress
        As for `rsim.fit`.
    trim : "auto" or None
    method : "auto"
    cv : int, default 5
    n_threads : None
        The other values that `rsim.fit` takes for these four are refused.

    Returns
    -------
    Model
        It has the summary and the intervals, and predicts lazily on Dask collections.

    Warns
    -----
    FitWarning
        For each reason to doubt the fit.

    Examples
    --------
    >>> frame = dask.dataframe.from_pandas(rsim.datasets.concrete(), npartitions=4)
    >>> rsim.dask.fit(frame, frame.columns[-1], family="gamma").coef.shape
    (8,)
    """
    _refuse_unsupported(method, trim, cv, n_threads)
    settings = check_settings(
        family=family,
        monotone=monotone,
        loss=loss,
        efficiency=efficiency,
        tuning=tuning,
        trim=trim,
        method=method,
        index_bandwidth=index_bandwidth,
        link_bandwidth=link_bandwidth,
        kernel=kernel,
        cv=cv,
        random_state=random_state,
        shrink=shrink,
        smooth=smooth,
        interactions=interactions,
        dispersion_by=dispersion_by,
        select=select,
        unseen=unseen,
        balance=balance,
        cluster=cluster,
    )
    choice(missing, "missing", ("raise", "drop", "keep"))
    if y is None:
        raise TypeError("y is None. Pass a Dask array or series, or the name of a column of X.")
    vectors = {"y": y, "sample_weight": sample_weight, "var_weight": var_weight, "offset": offset}
    with progress_bar(progress) as announce:
        partitions = pair_up(X, vectors | {"cluster": cluster})
        support, wide = "any" if settings.auto_family else settings.support, settings.select
        census, encoding = take_census(partitions, categorical, linear, missing, support, wide=wide)
        settings = with_start(settings, start, encoding)

        def rows_for(settings: Settings) -> Scattered:
            reader = Reader(encoding, census.classes, settings.family, settings.support, missing)
            return Scattered(partitions, reader, census.n_rows)

        mean_frequency, has_classes = census.weight / census.n_rows, census.classes is not None
        if settings.auto_family:
            settings = choose_family(rows_for(settings), mean_frequency, settings, has_classes)
        source = rows_for(settings)
        if sample_weight is not None and weighs_by_exposure(source, settings.family):
            source = replace(source, reader=replace(source.reader, has_exposures=True))
            mean_frequency = 1.0
        sample = draw_sample(source, len(encoding.number_columns), mean_frequency)
        found, inference, parameters = fit_source(
            source,
            sample,
            encoding,
            settings,
            None,
            announce,
            response_name=partitions.response_name,
            has_offset=offset is not None,
            classes=census.classes,
        )
        uncertainty = inference.uncertainty()
        trimmed = source if found.tau is None else source.trimmed(found.tau)
        tally = take_tally(
            found, parameters, partial(trimmed.total_results, parameters), census.n_dropped
        )
        relativities = find_relativities(parameters, uncertainty, found, trimmed)
    give_warnings(parameters)
    importances = find_importances(parameters, found.rows)
    return Model(parameters, uncertainty, tally, relativities, importances)


def _refuse_unsupported(method: Any, trim: Any, cv: Any, n_threads: Any) -> None:
    if isinstance(method, str) and method == "paper":
        raise ValueError(
            "method='paper' is not supported on Dask: the published procedure holds every row in "
            "memory. Use method='auto'."
        )
    if callable(trim):
        raise ValueError(
            "a function for trim is not supported on Dask, where it could not see all of X. "
            "Use trim='auto' or None, and filter the rows or give them a sample_weight."
        )
    if not isinstance(cv, Real):
        raise ValueError(
            "a splitter or a list of splits for cv is not supported on Dask, where rows have no "
            "positions. Give a number of folds."
        )
    if n_threads is not None:
        raise ValueError(
            "n_threads is not supported on Dask, which runs the tasks on its own threads. Leave "
            "it out, and set the number of workers and their threads in Dask."
        )
