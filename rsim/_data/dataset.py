"""Checking everything that a fit is given row by row, and gathering it in one place."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsim._data.arrays import read_vector
from rsim._data.block import Block
from rsim._data.clusters import number_clusters
from rsim._data.columns import Mask
from rsim._data.encoding import (
    Encoding,
    choose_encoding,
    name_columns,
    open_for_fit,
    plain_encoding,
    survey_columns,
)
from rsim._data.frames import Table, is_pandas, open_table
from rsim._data.limits import MAX_FEATURES, MOST_QUICK_FEATURES
from rsim._data.pairing import check_pairing
from rsim._data.reading import Reading, read_rows
from rsim._data.recognition import Recogniser
from rsim._data.response import Classes, Outcomes, Support, code_classes, doubt_fractions, outside
from rsim._data.wording import counted, no_rows, too_few_rows
from rsim._warnings import warn

Vector = NDArray[np.float64]


@dataclass(slots=True, eq=False)
class Dataset:
    """The complete rows of positive weight. Arrays may share the caller's memory.

    Attributes
    ----------
    X : Block
    y : ndarray of shape (n,)
        The response as given, not logged. Like the other vectors, it is contiguous float64.
    weights, var_weights, offset : ndarray of shape (n,) or None
    cluster : ndarray of int64, shape (n,), or None
        Equal labels give equal numbers, in any call and in any process.
    classes : tuple or None
        The labels that a binary `y` of 0 and of 1 stand for. None for shares and other responses.
    encoding : Encoding
    kept : ndarray of bool, shape (n_input,), or None
        Which input rows these are; None if they are all of them.
    n_input : int
    n_dropped : int
        The incomplete rows, not counting those of weight 0.
    row_labels : pandas.Index or None
        The labels of all the input rows.
    response_name : str
    weightless : Dataset or None
        The rows of weight 0 that can be predicted. They are only for per-row results: their `y`
        is NaN where it or its `var_weight` could not be fitted, and they have no `cluster`.
    """

    X: Block
    y: Vector
    weights: Vector | None
    var_weights: Vector | None
    offset: Vector | None
    cluster: NDArray[np.int64] | None
    classes: Classes | None
    encoding: Encoding
    kept: Mask | None
    n_input: int
    n_dropped: int
    row_labels: Any
    response_name: str
    weightless: Dataset | None = None


def prepare(
    X: Any,
    y: Any,
    *,
    support: Support,
    sample_weight: Any = None,
    var_weight: Any = None,
    offset: Any = None,
    cluster: Any = None,
    categorical: Any = None,
    linear: Any = None,
    missing: str = "raise",
    tidy_but: Collection[str] | None = None,
    encoding: Encoding | None = None,
    classes: Classes | None = None,
    allow_unseen: bool = False,
    wide: bool = False,
    check_size: bool = True,
    scan: bool = True,
) -> Dataset:
    """Check and encode the data for a fit.

    Parameters
    ----------
    X : array-like or data frame
    y : array-like of shape (n,) or (n, 1)
    support : {"real", "positive", "nonnegative", "count", "binary", "any"}
        The values that `y` may take. A binary one holds two labels of any type, or shares.
        "any" is binary if `y` has two values, and otherwise real.
    sample_weight, var_weight, offset : array-like of shape (n,) or float, optional
        A row whose `sample_weight` is 0 may hold anything, and gives no level.
    cluster : array-like of shape (n,), optional
        A label of any type for each row.
    categorical, linear : str, int or a list of them, optional
        Columns to treat as categories although they hold numbers, and columns that enter beside
        the link, in this order. A given `encoding` has settled both already.
    missing : {"raise", "drop", "keep"}
        What to do with incomplete rows. "keep" drops only those that lack one of the vectors. An
        `encoding` that keeps gaps never refuses one in X. Infinity is an error either way.
    tidy_but : collection of str, optional
        Tidy the columns as `rsim.autofit` does, except for these and those that an option lists.
    encoding : Encoding, optional
        Reuse this encoding instead of learning one.
    classes : tuple, optional
        Reuse these labels of a binary `y`. With an `encoding`, None stands for shares.
    allow_unseen : bool
        Give the code -1 to a level that the given `encoding` lacks, instead of refusing it.
    wide : bool
        Accept more features than rows.
    check_size : bool
        If False, accept few rows or none, and weights that are all 0, as in a partition; give
        no `weightless`, and no warning about counts.
    scan : bool
        If False, an array that needs no encoding is not searched for NaN and infinity, unless
        rows are to be dropped. The caller must then do so; see `require_finite`.

    Returns
    -------
    Dataset
    """
    columns_by: Encoding | Recogniser
    is_new, keep = encoding is None, isinstance(missing, str) and missing == "keep"
    if encoding is None:
        table, listed, beside = open_for_fit(X, categorical, linear)
        named = () if isinstance(linear, str) and linear not in beside else beside  # not by "all"
        tidied = () if tidy_but is None else {*name_columns(table)} - {*tidy_but, *listed, *named}
        columns_by = Recogniser(listed, tidied)
        if table.matrix is not None and not (listed or tidied or keep):
            columns_by = encoding = plain_encoding(table.n_columns, tuple(beside))
    elif keep and not encoding.keeps_gaps:
        raise ValueError(
            'this model was fitted without missing="keep", so it has no effects for empty cells. '
            'Fit again with that option, or pass missing="drop".'
        )
    else:
        table, columns_by = open_table(X, wanted=encoding.inputs), encoding
    if check_size and table.n_rows == 0:
        raise no_rows(0)

    optional = {
        "sample_weight": sample_weight,
        "var_weight": var_weight,
        "offset": offset,
        "cluster": cluster,
    }
    given = {"y": y} | {name: values for name, values in optional.items() if values is not None}
    row_labels = _pair(X, table, given)
    given = given if encoding is None else encoding.supply(X, given)
    reading = read_rows(table, given, support, columns_by, missing=missing, scan=scan)
    vectors, kept = dict(reading.vectors), reading.kept
    if check_size:
        require_rows(table.n_rows, reading.n_dropped, reading.n_rows)
    if (
        support == "any"
        and (support := Outcomes.of(reading.labelled["y"], kept).support()) == "real"
    ):
        vectors["y"] = read_vector(y, "y", table.n_rows, used=kept)
    if support == "binary":
        if is_new and classes is None:
            classes = Outcomes.of(reading.labelled["y"], kept).classes()
        vectors["y"] = code_classes(reading.labelled["y"], classes, kept)
    if encoding is None:
        draft = reading.draft
        assert draft is not None
        columns = dict(zip(draft.conversions, reading.columns, strict=True))
        surveys = survey_columns(columns, vectors.get("sample_weight"), kept, keep)
        encoding = choose_encoding(draft, surveys, beside, named=bool(table.names), keeps_gaps=keep)
        if tidy_but is not None and not wide:
            n_rows = reading.n_rows
            most = MAX_FEATURES if encoding.n_features < n_rows else n_rows // 2
            encoding = encoding.with_large_factors(most, MOST_QUICK_FEATURES)
    if check_size:
        require_size(table.n_rows, reading.n_dropped, reading.n_rows, encoding, wide)
        if doubt := doubt_fractions(vectors["y"], vectors, support, kept):
            warn(doubt)

    chosen = vectors if kept is None else {name: vector[kept] for name, vector in vectors.items()}
    clusters = None if cluster is None else number_clusters(reading.labelled["cluster"])
    dataset = Dataset(
        X=_encode(table, reading, encoding, kept, allow_unseen),
        y=chosen["y"],
        weights=chosen.get("sample_weight"),
        var_weights=chosen.get("var_weight"),
        offset=chosen.get("offset"),
        cluster=clusters if clusters is None or kept is None else clusters[kept],
        classes=classes,
        encoding=encoding,
        kept=kept,
        n_input=table.n_rows,
        n_dropped=reading.n_dropped,
        row_labels=row_labels,
        response_name=_response_name(y),
    )
    if reading.weightless is None or not check_size:
        return dataset
    block = _encode(table, reading, encoding, reading.weightless, True)
    return replace(dataset, weightless=_weightless(dataset, block, vectors, support))


def require_rows(n_input: int, n_dropped: int, n_rows: int) -> None:
    """Refuse input of which no row is left."""
    if n_rows == 0 and n_dropped == n_input:
        raise no_rows(n_input)
    if n_rows == 0:
        rows = "complete row" if n_dropped else "row"
        raise ValueError(f"sample_weight is zero in every {rows}. Give some a positive weight.")


def require_size(n_input: int, n_dropped: int, n_rows: int, encoding: Encoding, wide: bool) -> None:
    """Refuse too few rows for the features."""
    if n_rows <= (1 if wide else encoding.n_features):
        rows = counted(n_rows, "complete row" if n_dropped else "row")
        if n_rows + n_dropped < n_input:
            rows += " of positive weight"
        raise too_few_rows(rows, encoding.describe_width())


def _pair(X: Any, table: Table, given: dict[str, Any]) -> Any:
    """Compare the row labels of all that has any, and give those of X, or else of y."""
    labels, owner = table.row_labels, "X"
    for name, values in given.items():
        if type(values) is not np.ndarray and is_pandas(values):
            check_pairing(values, labels, name, owner, strict=is_pandas(X) or X is table)
            if labels is None:
                labels, owner = values.index, name
    return labels if owner in ("X", "y") else None


def _encode(
    table: Table, reading: Reading, encoding: Encoding, rows: Mask | None, allow_unseen: bool
) -> Block:
    if table.matrix is None or not encoding.passes_through(table):
        return encoding.encode(reading.columns, rows, allow_unseen)
    block = Block.of_numbers(table.matrix)
    return block if rows is None else block.take(rows)


def _weightless(
    dataset: Dataset, block: Block, vectors: dict[str, Vector], support: Support
) -> Dataset | None:
    """Keep those rows of weight 0, which `block` holds, that can be predicted."""
    kept = vectors["sample_weight"] == 0
    usable = np.isfinite(block.numbers).all(axis=1) & (block.codes >= 0).all(axis=1)
    if "offset" in vectors:
        usable &= np.isfinite(vectors["offset"][kept])
    if not usable.any():
        return None
    kept[kept.copy()] = usable
    chosen = {name: vector[kept] for name, vector in vectors.items()}
    y, var_weights = chosen["y"], chosen.get("var_weight")
    y[np.isinf(y) | outside(y, support)] = np.nan
    if var_weights is not None:
        unusable = ~(np.isfinite(var_weights) & (var_weights > 0))
        y[unusable], var_weights[unusable] = np.nan, 1.0
    return replace(
        dataset,
        X=block.take(usable),
        y=y,
        weights=chosen["sample_weight"],
        var_weights=var_weights,
        offset=chosen.get("offset"),
        cluster=None,
        kept=kept,
    )


def _response_name(y: Any) -> str:
    if type(y) is np.ndarray:
        return "y"
    if is_pandas(y) and y.ndim == 1:
        return "y" if y.name is None else str(y.name)
    names = open_table(y, "y").names if not isinstance(y, list | tuple) else None
    return names[0] if names else "y"
