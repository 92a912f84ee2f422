"""`rsim.fit`: from the caller's arguments to a `Fit`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rsim._data.dataset import Dataset, prepare
from rsim._data.frames import with_shape
from rsim._estimation.sampling.folds import read_splits
from rsim._estimation.sampling.source import Workers
from rsim._estimation.settings import DEFAULT_FOLDS, check_settings, with_start
from rsim._pipeline.memory import fit_dataset
from rsim._pipeline.orchestration import give_warnings
from rsim._pipeline.progress import progress_bar
from rsim._pipeline.rows import call_trim
from rsim._results.models import Fit
from rsim.families import Family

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

    The index ``βᵀx`` adds up the columns as a GLM does, and the link is a smooth curve of it, on
    the family's scale. Rows that the rest contradict get little weight, or none.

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
        The row is an average of this many observations, so its variance is that much smaller.
    offset : array-like of shape (n,), optional
        A known term added to the link, such as log exposure.
    categorical : str, int or a list of them, optional
        Numeric columns to treat as categories.
    cluster : array-like of shape (n,), optional
        A label for each row. Standard errors, folds and the bootstrap respect the groups.
    smooth : "auto", or str, int or a list of them, optional
        Numeric columns that may bend; "auto" is all. Each is left straight unless the data ask.
    shrink : "auto" or None
        Shrink the coefficients that the rows determine poorly, by as much as the data call for.
    select : bool, default False
        Leave out the columns that play no part. This allows more columns than rows.
    balance : bool, default False
        Every response is real: load the predictions so that they add up to the observed total.
        That loads any typing errors too.
    unseen : {"raise", "average"}
        A level that the fit never saw is an error at prediction, or is taken as a typical one.
    missing : {"raise", "drop"}
        What to do with incomplete rows.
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
            else read_splits(cv, with_shape(X, dataset.n_input), y, dataset)
        )
        tau = call_trim(trim, X, dataset)
        outcome = fit_dataset(dataset, settings, tau, workers, splits=splits, announce=announce)
    give_warnings(outcome.results.parameters)
    return Fit(outcome, trim)
