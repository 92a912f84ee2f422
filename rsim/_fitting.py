"""`rsim.fit`: from the caller's arguments to a `Fit`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from rsim._data.arrays import as_tau, require_finite
from rsim._data.dataset import Dataset, prepare
from rsim._data.design import Encoding
from rsim._data.frames import with_shape
from rsim._data.scalars import flag
from rsim._estimation.estimate import estimate
from rsim._estimation.folds import Split, on_sample, read_splits
from rsim._estimation.result import Estimate
from rsim._estimation.sample import (
    PUBLISHED_REFIT_ROWS,
    REFIT_ROWS,
    SAMPLE_ROWS,
    NotFiniteError,
    Sample,
    draw_sample,
)
from rsim._estimation.settings import (
    DEFAULT_FOLDS,
    Settings,
    check_settings,
    check_trim,
    with_start,
)
from rsim._estimation.source import InMemory, Source, Workers
from rsim._inference.covariance import gather
from rsim._inference.doubts import find_doubts
from rsim._inference.parameters import Parameters, describe
from rsim._inference.rows import RowResults, spread_out
from rsim._inference.totals import with_totals
from rsim._native.records import Rows, as_floats
from rsim._paper.procedure import fit_published
from rsim._paper.published import Published
from rsim._results.fit import Fit
from rsim._terms.terms import Terms
from rsim._typing import Floats
from rsim._warnings import warn
from rsim.families import Family

STAGES = ("reading", "searching", "cross-validating", "fitting", "finishing")
# Up to this many rows, a fit keeps its own copy of X. Later changes to X then do no harm, and the
# covariance's pass can wait until it is needed.
MOST_COPIED = 2 * SAMPLE_ROWS
_FOR_READING = (
    "sample_weight",
    "var_weight",
    "offset",
    "cluster",
    "categorical",
    "linear",
    "missing",
)


def fit(
    X: Any,
    y: Any,
    *,
    family: str | Family = "gaussian",
    linear: Any = None,
    monotone: bool = False,
    sample_weight: Any = None,
    var_weight: Any = None,
    offset: Any = None,
    cluster: Any = None,
    categorical: Any = None,
    smooth: Any = None,
    shrink: str | None = "auto",
    select: bool = False,
    balance: bool = False,
    unseen: str = "raise",
    missing: str = "raise",
    loss: str = "tukey",
    efficiency: float | str = "auto",
    tuning: float | None = None,
    trim: str | Callable[[Any], Any] | None = "auto",
    method: str = "auto",
    index_bandwidth: Any = "cv",
    link_bandwidth: Any = "cv",
    kernel: str | None = None,
    cv: Any = DEFAULT_FOLDS,
    start: Any = None,
    random_state: Any = 0,
    n_threads: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit ``y = η(βᵀx) + δᵀz + ε``, with the direction β and the link η both unknown.

    Parameters
    ----------
    X : array-like of shape (n, q), or a pandas, polars or pyarrow frame
        Text and categorical columns have an effect for each level. Nothing passed is modified.
    y : array-like of shape (n,)
    family : str or an object from `rsim.families`, default "gaussian"
        One of "gaussian", "gamma", "loggamma", "lognormal", "poisson", "negbinomial", "binomial"
        and "tweedie".
    linear : str, int or a list of them, optional
        Columns of `X` that enter beside the link, as ``z``. With all of them, this is a robust GLM.
    monotone : bool, default False
        Keep the link monotone.
    sample_weight : array-like of shape (n,), optional
        Frequency weights: 2 means that the row occurs twice. Fractions are allowed.
    var_weight : array-like of shape (n,), optional
        The row is an average of this many observations, so its γ is that many times larger.
    offset : array-like of shape (n,), optional
        A known term added to the link, such as log exposure.
    categorical : str, int or a list of them, optional
        Numeric columns to treat as categories.
    cluster : array-like of shape (n,), optional
        A label for each row. Standard errors, folds and the bootstrap respect the groups.
    smooth : "auto", or str, int or a list of them, optional
        Numeric columns that may bend. Each is left straight unless the data ask.
    shrink : "auto" or None
        Shrink the coefficients that the rows determine poorly, by as much as the data call for.
    select : bool, default False
        Leave out the columns that play no part. This allows more columns than rows.
    balance : bool, default False
        Every response is real: load the predictions so that they add up to the observed total.
    unseen : {"raise", "average"}
        What a prediction does with a level that the fit never saw.
    missing : {"raise", "drop"}
        What to do with incomplete rows.
    loss : {"tukey", "deviance"}
        ``"deviance"`` is the classical fit.
    efficiency : "auto" or float in (0, 1)
        The asymptotic efficiency that sets ``c``. ``"auto"`` picks the ``c`` with the least
        estimated error; under ``method="paper"`` it is 0.90.
    tuning : float, optional
        ``c`` itself, as in ``ρ(√d/c)``, in place of an efficiency.
    trim : "auto", None or callable
        τ: from robust distances; 1 for every row; or a function from `X` to weights in [0, 1].
    method : {"auto", "paper"}
        ``"paper"`` is the published procedure, step for step.
    index_bandwidth, link_bandwidth : "cv", float or a list of candidates
        ``h1`` and ``h2``, in standard deviations of the index; under ``method="paper"``, in the
        index's own units.
    kernel : {"biweight", "epanechnikov", "gaussian"}, optional
        The bandwidth is the half-width, or the Gaussian's standard deviation. The default is the
        biweight, and under ``method="paper"`` the Epanechnikov.
    cv : int, scikit-learn splitter or list of (train, test) positions, default 5
    start : array-like, optional
        A direction to start from instead of searching, with one entry for each feature.
    random_state : int, NumPy generator or None, default 0
        Seeds the search, and the folds of the published procedure.
    n_threads : int, optional
        By default, every core that the process may use. It never changes the result.
    progress : bool, default False
        Show a progress bar on standard error.

    Returns
    -------
    Fit

    Warns
    -----
    FitWarning
        For each reason to doubt the fit.

    Examples
    --------
    >>> X, y = rsim.datasets.simulate("S1", random_state=0)
    >>> rsim.fit(X, y, family="loggamma").coef.shape
    (2,)
    """
    return fit_with(prepare, **locals())


def fit_with(read: Callable[..., Dataset], X: Any, y: Any, **options: Any) -> Fit:
    """`fit`, given all its options, and a function that reads the rows as `prepare` does."""
    reading = {name: options.pop(name) for name in _FOR_READING}
    start, n_threads, progress = map(options.pop, ("start", "n_threads", "progress"))
    settings = check_settings(cluster=reading["cluster"], **options)
    cv, trim = options["cv"], options["trim"]
    with progress_bar(progress) as announce, Workers(n_threads) as workers:
        support = settings.family._support
        dataset = read(X, y, support=support, wide=settings.select, scan=False, **reading)
        settings = with_start(settings, start, dataset.encoding)
        splits = (
            None
            if settings.n_folds
            else read_splits(cv, with_shape(X, dataset.n_input), y, dataset.n_input)
        )
        result = _run(dataset, settings, _call_trim(trim, X, dataset), splits, workers, announce)
    return _finish(result, trim)


def refit(
    parameters: Parameters,
    X: Any,
    y: Any,
    vectors: dict[str, Any],
    missing: str,
    trim: Any,
    n_threads: int | None,
) -> Fit:
    """`Model.refit`."""
    before = parameters.settings
    same = isinstance(trim, str) and trim == "same"
    if same and before.trim == "given":
        raise ValueError(
            "this model was trimmed by a function, which it does not keep. Pass `trim` again."
        )
    settings = replace(
        before,
        trim=before.trim if same else check_trim(trim),
        index_bandwidth=parameters.h1.bandwidth,
        link_bandwidth=parameters.h2.bandwidth,
        start=parameters.fit.coef,
    )
    with Workers(n_threads) as workers:
        dataset = prepare(
            X,
            y,
            support=settings.family._support,
            wide=settings.select,
            missing=missing,
            encoding=parameters.encoding,
            classes=parameters.classes,
            scan=False,
            **vectors,
        )
        tau = _call_trim(trim, X, dataset)
        size = PUBLISHED_REFIT_ROWS if settings.paper else REFIT_ROWS
        result = _run(dataset, settings, tau, None, workers, _ignore, size)
    return _finish(result, trim)


def fit_source(
    source: Source,
    sample: Sample,
    encoding: Encoding,
    settings: Settings,
    folds: list[Split] | None,
    announce: Callable[[str], None],
    **about: Any,
) -> tuple[Estimate | Published, Parameters]:
    """All that a fit in memory and a fit on Dask have in common. `about` is for `describe`.

    Whatever defines the model is settled here, and sees the rows only through `source`.
    """
    found: Estimate | Published
    if settings.paper:
        assert isinstance(source, InMemory)
        found = fit_published(source, sample, settings, folds, announce)
    else:
        terms = Terms.of(encoding, settings.smooth or ())
        found = estimate(source, sample, terms, settings, folds, announce)
    announce("finishing")
    parameters = describe(found, encoding, doubts=find_doubts(found, encoding), **about)
    return found, parameters if settings.paper else with_totals(parameters, source, sample.rows)


def as_rows(dataset: Dataset, family: Family, tau: Floats | None = None) -> Rows:
    """The rows for the estimator. Only an array's numbers still share the caller's memory."""
    numbers, codes = dataset.X
    if dataset.encoding.named and numbers.dtype == np.float64 and numbers.flags.owndata:
        numbers = np.ascontiguousarray(numbers)  # once, and not at every pass
    return Rows(
        numbers,
        as_floats(family._target(dataset.y, None)),
        _own(dataset.weights),
        _own(dataset.var_weights),
        tau,
        np.ascontiguousarray(codes) if codes.shape[1] else None,
        _own(dataset.offset),
        dataset.cluster,
    )


@contextmanager
def progress_bar(shown: Any) -> Iterator[Callable[[str], None]]:
    """A function to call as each of `STAGES` begins."""
    if not flag(shown, "progress"):
        yield _ignore
        return
    from tqdm.auto import tqdm

    layout = "{desc:>18} |{bar}| {elapsed}"
    with tqdm(desc=STAGES[0], total=len(STAGES), bar_format=layout, leave=False) as bar:

        def announce(stage: str) -> None:
            bar.n = STAGES.index(stage)
            bar.set_description_str(stage)

        yield announce


def _run(
    dataset: Dataset,
    settings: Settings,
    tau: Floats | None,
    splits: Any,
    workers: Workers,
    announce: Callable[[str], None],
    sample_size: int = SAMPLE_ROWS,
) -> Fit:
    rows, encoding = as_rows(dataset, settings.family, tau), dataset.encoding
    if is_copied := len(rows.y) <= MOST_COPIED:
        rows = rows._replace(x=np.array(rows.x, np.float64, order="C"))
    source = InMemory(spread_out(rows, encoding) if settings.paper else rows, workers)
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
        response_name=dataset.response_name,
        has_offset=rows.offset is not None,
        classes=dataset.classes,
    )
    if settings.paper:  # whose own source has lost the offset
        parameters = with_totals(parameters, InMemory(rows, workers), rows)
    final = found.objective.source if isinstance(found, Estimate) else None
    if sample.share < 1 and isinstance(final, InMemory):
        rows = final.rows
    elif sample.share == 1 and len(sample.members) == len(rows.y) and found.tau is not None:
        tau = found.rows.tau
        rows = rows._replace(tau=None if tau is None else tau[sample.merged_into])
    elif found.tau is not None:
        rows = rows._replace(tau=source.trimmed(found.tau).rows.tau)
    results = RowResults.of(parameters, rows, dataset.n_dropped, workers)
    sandwich = None if is_copied or isinstance(found, Published) else gather(found)
    weightless = None
    if (idle := dataset.weightless) is not None:
        idle_rows = as_rows(idle, settings.family)
        weightless = idle.kept, RowResults.of(parameters, idle_rows, 0, workers)
    return Fit(found, sandwich, results, dataset.kept, dataset.row_labels, weightless)


def _call_trim(trim: Any, X: Any, dataset: Dataset) -> Floats | None:
    if not callable(trim):
        return None
    tau = np.asarray(trim(X))
    if tau.shape == (dataset.n_input,) and dataset.kept is not None:
        tau = tau[dataset.kept]
    return _own(as_tau(tau, len(dataset.y)))


def _own(vector: Floats | None) -> Floats | None:
    return None if vector is None else as_floats(vector).copy()


def _ignore(stage: str) -> None:
    pass


def _finish(result: Fit, trim: Any) -> Fit:
    result._trim = trim if callable(trim) else None
    for doubt in result._parameters.doubts:
        warn(doubt)
    return result
