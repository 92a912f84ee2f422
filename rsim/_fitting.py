"""`rsim.fit` and `rsim.autofit`: from the caller's arguments to a `Fit`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rsim._data.dataset import Dataset, prepare
from rsim._data.encoding import name_columns
from rsim._data.frames import open_table, with_shape
from rsim._data.selection import as_keys, locate, select
from rsim._estimation.sampling.folds import read_splits
from rsim._estimation.sampling.source import Workers
from rsim._estimation.settings import DEFAULT_FOLDS, check_settings, with_start
from rsim._pipeline.memory import fit_dataset, with_family
from rsim._pipeline.orchestration import give_warnings
from rsim._pipeline.progress import progress_bar
from rsim._pipeline.rows import call_trim
from rsim._results.models import Fit
from rsim.families import Family

# Where the defaults of `autofit` differ from those of `fit`.
AUTO_OPTIONS: dict[str, Any] = {
    "family": "auto",
    "smooth": "auto",
    "interactions": "auto",
    "dispersion_by": "auto",
    "missing": "keep",
    "unseen": "average",
}
# The options that hold a value for each row, and so may name a column.
VECTORS = ("sample_weight", "var_weight", "offset", "cluster")
# The other options that pick columns, but for those that `prepare` takes.
_PICKING = ("smooth", "dispersion_by", "monotone")

_FOR_READING = (*VECTORS, "categorical", "linear", "missing")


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

    The index ``βᵀx`` adds up the columns as a GLM does, and the link is a smooth curve of it, on
    the family's scale. Rows that the rest contradict get little weight, or none.

    Parameters
    ----------
    X : array-like of shape (n, q), or a pandas, polars or pyarrow frame
        Text and categorical columns have an effect for each level, and dates have a trend and any
        cycles that the data ask for. Nothing passed is modified.
    y : array-like of shape (n,)
    family : str or an object from `rsim.families`, default "gaussian"
        One of "gaussian", "gamma", "loggamma", "lognormal", "poisson", "negbinomial", "binomial"
        and "tweedie"; or "auto", to choose from the response's values and robust residuals.
    linear : "all", or str, int or a list of them, optional
        Columns of `X` that enter beside the link, as ``z``. With all of them, this is a robust GLM.
    monotone : bool or dict, default False
        True keeps the link monotone. ``{"age": 1}`` lets that column's effect on the prediction
        only rise, and -1 only fall; the link is then monotone too, unless the column is `linear`.
    sample_weight : array-like of shape (n,), optional
        Frequency weights: 2 means that the row occurs twice. Fractions are allowed.
    var_weight : array-like of shape (n,), optional
        The row is an average of this many observations, so its variance is that much smaller.
    offset : array-like of shape (n,), optional
        A known term added to the link, such as log exposure.
    categorical : str, int or a list of them, optional
        Numeric columns to treat as categories.
    cluster : array-like of shape (n,), optional
        A label for each row. Standard errors, folds and the bootstrap respect the groups.
    smooth : "auto", or str, int or a list of them, optional
        Numeric columns that may bend; "auto" is all. Each is left straight unless the data ask.
        "auto" also offers fine detail: steps, spikes and single values.
    interactions : "auto" or int, optional
        Add the pairs of columns that the data clearly ask for, or at most this many of them.
    dispersion_by : "auto", or str, int or a list of them, optional
        Columns on which the noise may depend; "auto" is all. It may also follow the fitted value.
        The rows keep one dispersion unless the data ask. The Poisson and binomial have none.
    shrink : "auto" or None
        Shrink the coefficients that the rows determine poorly, by as much as the data call for.
    select : bool, default False
        Leave out the columns that play no part. This allows more columns than rows.
    balance : bool, default False
        Every response is real: load the predictions so that they add up to the observed total.
        That loads any typing errors too.
    unseen : {"raise", "average"}
        A level that the fit never saw is an error at prediction, or is taken as a typical one.
    missing : {"raise", "drop", "keep"}
        Refuse incomplete rows, leave them out, or give the empty cells of `X` effects of their
        own. "keep" treats a far code such as 999 alike, and drops the rows that lack a response,
        weight, offset or cluster.
    loss : {"tukey", "deviance"}
        ``"deviance"`` is the classical loss, which discounts no response.
    efficiency : "auto" or float in (0, 1)
        The precision wanted on clean data, as a share of the classical fit's. Lower is more robust.
        ``"auto"`` lets the data choose; under ``method="paper"`` it is 0.90.
    tuning : float, optional
        In place of an efficiency, the ``c`` at which a row of deviance ``c²`` loses all weight.
    trim : "auto", None or callable
        Which rows are trimmed for their covariates: far ones that harm the fit to the others;
        none; or as a function from `X` to weights in [0, 1] says.
    method : {"auto", "paper"}
        ``"paper"`` is the published procedure, step for step.
    index_bandwidth, link_bandwidth : "cv", float or a list of candidates
        The link's stiffness while the direction is fitted, and in the end. Larger is straighter.
        In standard deviations of the index; under ``method="paper"``, in the index's own units.
    kernel : {"biweight", "epanechnikov", "gaussian"}, optional
        The bandwidth is the half-width, or the Gaussian's standard deviation. The default is the
        biweight, and under ``method="paper"`` the Epanechnikov.
    cv : int, scikit-learn splitter or list of (train, test) positions, default 5
        The folds that choose the bandwidths.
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


def autofit(X: Any, y: Any, **options: Any) -> Fit:
    """Fit a table as it is, and let the data choose the model.

    This is `rsim.fit` with `family`, `smooth`, `interactions` and `dispersion_by` at "auto",
    ``missing="keep"`` and ``unseen="average"``, on the columns that a careful user would keep.

    Identifiers, free text, and empty or constant columns are left out, and are not needed at
    prediction. Words and infinities among numbers are gaps. Whole numbers that repeat under a name
    such as ``patient_id`` or ``zip`` are categories. The summary tells all this. A column that an
    option names is taken as `rsim.fit` takes it.

    Parameters
    ----------
    X : data frame, dict of columns or array-like of shape (n, q)
    y : array-like of shape (n,), or str
        A string names a column of `X`, which is then no covariate.
    **options
        As for `rsim.fit`. `sample_weight`, `var_weight`, `offset` and `cluster` may name a column.
        Positions count the columns that are left without those.

    Returns
    -------
    Fit

    Examples
    --------
    >>> table = rsim.datasets.concrete().assign(batch=[f"B{k}" for k in range(1030)])
    >>> "batch" in rsim.autofit(table, table.columns[-2]).selected
    False
    """
    given = with_defaults("autofit", AUTO_OPTIONS | options) | {"y": y}
    named = {key: given[key] for key in ("y", *VECTORS) if isinstance(given[key], str)}
    table = open_table(X, wanted=list(named.values()))
    names = name_columns(table)
    given |= {key: table.fetch(locate(name, names, key)) for key, name in named.items()}
    if named:
        table = table.without(named.values())
        names = name_columns(table)
    picked = []
    for key in _PICKING:  # by name, since positions move when a column is left out
        if isinstance(value := given.get(key), Mapping):
            keys = [names[j] for j in select(list(value), names, key)]
            given[key] = dict(zip(keys, value.values(), strict=True))
            picked += keys
        elif as_keys(value) not in ([], ["auto"]) and not isinstance(value, bool | np.bool_):
            given[key] = [names[j] for j in select(value, names, key)]
            picked += given[key]

    def read(_: Any, y: Any, **reading: Any) -> Dataset:
        dataset = prepare(table if named else X, y, tidy_but=picked, **reading)
        return replace(dataset, response_name=named.get("y", dataset.response_name))

    return fit_with(read, X, tidy=True, **given)


def with_defaults(caller: str, options: dict[str, Any]) -> dict[str, Any]:
    """Complete the options of `fit`, for a function that takes them as keywords."""
    defaults = fit.__kwdefaults__ or {}
    if unknown := sorted(options.keys() - defaults.keys()):
        raise TypeError(f"{caller}() got an unexpected keyword argument {unknown[0]!r}")
    return defaults | options


def fit_with(
    read: Callable[..., Dataset], X: Any, y: Any, tidy: bool = False, **options: Any
) -> Fit:
    """`fit`, given all its options, and a function that reads the rows as `prepare` does."""
    reading = {name: options.pop(name) for name in _FOR_READING}
    start, n_threads, progress = map(options.pop, ("start", "n_threads", "progress"))
    settings = check_settings(cluster=reading["cluster"], missing=reading["missing"], **options)
    settings, cv, trim = replace(settings, tidy=tidy), options["cv"], options["trim"]
    with progress_bar(progress) as announce, Workers(n_threads) as workers:
        support = "any" if settings.auto_family else settings.support
        dataset = read(
            X, y, support=support, wide=settings.select, scan=settings.auto_family, **reading
        )
        settings = with_family(with_start(settings, start, dataset.encoding), dataset, workers)
        splits = (
            None
            if settings.n_folds
            else read_splits(cv, with_shape(X, dataset.n_input), y, dataset)
        )
        tau = call_trim(trim, X, dataset)
        outcome = fit_dataset(dataset, settings, tau, workers, splits=splits, announce=announce)
    give_warnings(outcome.results.parameters)
    return Fit(outcome, trim)
