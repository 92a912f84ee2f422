"""Checking everything that a fit is given row by row, and gathering it in one place."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsim._data.arrays import find_gaps, find_missing, open_vector, read_vector, require_length
from rsim._data.block import Block
from rsim._data.clusters import number_clusters, read_clusters
from rsim._data.columns import Mask
from rsim._data.design import find_incomplete
from rsim._data.encoding import (
    Encoding,
    choose_encoding,
    name_columns,
    plain_encoding,
    read_columns,
)
from rsim._data.frames import Table, is_pandas, open_table, read_series, require_same_order
from rsim._data.response import (
    Classes,
    Support,
    code_classes,
    doubt_fractions,
    find_classes,
    require_support,
)
from rsim._data.wording import counted, no_rows, refuse_rows, too_few_rows

Vector = NDArray[np.float64]

_SIGN_REMEDIES = {
    "sample_weight": "A weight counts how often a row occurs; 0 leaves it out.",
    "var_weight": (
        "It counts the observations that a row averages. To leave a row out, give it a "
        "sample_weight of 0."
    ),
}


@dataclass(frozen=True, eq=False)
class Dataset:
    """The complete rows of the input, as numbers. Arrays may share the caller's memory.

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
    row_labels : pandas.Index or None
        The labels of all the input rows.
    response_name : str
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
    row_labels: Any
    response_name: str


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
    support : {"real", "positive", "nonnegative", "count", "binary"}
        The values that `y` may take. A binary one holds two labels of any type, or shares.
    sample_weight, var_weight, offset : array-like of shape (n,) or float, optional
    cluster : array-like of shape (n,), optional
        A label of any type for each row.
    categorical, linear : str, int or a list of them, optional
        As for `learn_encoding`. A given `encoding` has settled both already.
    missing : {"raise", "drop"}
        What to do with incomplete rows. Infinity is an error either way.
    encoding : Encoding, optional
        Reuse this encoding instead of learning one.
    classes : tuple, optional
        Reuse these labels of a binary `y`. With an `encoding`, None stands for shares.
    allow_unseen : bool
        Give the code -1 to a level that the given `encoding` lacks, instead of refusing it.
    wide : bool
        Accept more features than rows.
    check_size : bool
        If False, accept few rows or none, and weights that are all 0, as in a partition.
    scan : bool
        If False, an array that needs no encoding is not searched for NaN and infinity, unless
        rows are to be dropped. The caller must then do so; see `require_finite`.

    Returns
    -------
    Dataset
    """
    if not isinstance(missing, str) or missing not in ("raise", "drop"):
        raise ValueError(f"missing is {missing!r}. Choose 'raise' or 'drop'.")
    drop = missing == "drop"
    table = open_table(X)
    if check_size and table.n_rows == 0:
        raise no_rows(0)

    given = {"y": y, "sample_weight": sample_weight, "var_weight": var_weight, "offset": offset}
    labelled = {}
    if support == "binary":
        labelled["y"] = read_series(open_vector(given.pop("y"), "y"), "y")
        require_length(len(labelled["y"]), "y", table.n_rows)
        require_same_order(y, table.row_labels, "y")
    if cluster is not None:
        labelled["cluster"] = read_clusters(cluster, table.n_rows)
        require_same_order(cluster, table.row_labels, "cluster")
    vectors = _read_vectors(given, table)
    gaps = [find_gaps(column, name, allow=drop) for name, column in (labelled | vectors).items()]
    is_new = encoding is None

    if encoding is None and table.matrix is not None and categorical is None and linear is None:
        encoding = plain_encoding(len(name_columns(table)))
    if encoding is None:
        columns = read_columns(table, categorical)
        names = name_columns(table)
    else:
        columns = [] if encoding.passes_through(table) else encoding.read(table)
        names = encoding.column_names
    if table.matrix is None:
        gaps.append(find_incomplete(columns, names, allow=drop))
    elif scan or drop or encoding is None or columns:
        gaps.append(find_missing(table.matrix, names, allow=drop))

    kept = _complete_rows(gaps)
    if support == "binary":
        classes = find_classes(labelled["y"], kept) if is_new and classes is None else classes
        vectors["y"] = code_classes(labelled["y"], classes, kept)
    else:
        require_support(vectors["y"], support, kept)
    _check_signs(vectors, kept)
    if check_size and kept is not None and not kept.any():
        raise no_rows(table.n_rows)
    if encoding is None:
        encoding = choose_encoding(table, columns, linear, vectors.get("sample_weight"), kept)
    if kept is not None:
        vectors = {name: vector[kept] for name, vector in vectors.items()}
    if check_size:
        _check_size(len(vectors["y"]), table.n_rows, vectors.get("sample_weight"), encoding, wide)
        doubt_fractions(vectors["y"], vectors.get("var_weight"), support)

    if table.matrix is not None and not encoding.code_columns:
        block = Block.of_numbers(table.matrix)
        block = block if kept is None else block.take(kept)
    else:
        block = encoding.encode(columns, kept, allow_unseen)
    clusters = None if cluster is None else number_clusters(labelled["cluster"])
    return Dataset(
        X=block,
        y=vectors["y"],
        weights=vectors.get("sample_weight"),
        var_weights=vectors.get("var_weight"),
        offset=vectors.get("offset"),
        cluster=clusters if clusters is None or kept is None else clusters[kept],
        classes=classes,
        encoding=encoding,
        kept=kept,
        n_input=table.n_rows,
        row_labels=y.index if table.row_labels is None and is_pandas(y) else table.row_labels,
        response_name=_response_name(y),
    )


def _read_vectors(given: dict[str, Any], table: Table) -> dict[str, Vector]:
    vectors = {}
    for name, values in given.items():
        if values is not None or name == "y":
            vectors[name] = read_vector(values, name, table.n_rows, allow_scalar=name != "y")
            require_same_order(values, table.row_labels, name)
    return vectors


def _complete_rows(gaps: list[Mask | None]) -> Mask | None:
    kept = None
    for gap in gaps:
        if gap is not None:
            kept = ~gap if kept is None else kept & ~gap
    return kept


def _check_signs(vectors: dict[str, Vector], kept: Mask | None) -> None:
    for name, remedy in _SIGN_REMEDIES.items():
        if (vector := vectors.get(name)) is not None:
            bad = vector < 0 if name == "sample_weight" else vector <= 0
            fault = "negative" if name == "sample_weight" else "zero or negative"
            refuse_rows(name, vector, bad if kept is None else bad & kept, fault, remedy)


def _check_size(
    n_rows: int, n_input: int, weights: Vector | None, encoding: Encoding, wide: bool
) -> None:
    n_used = n_rows if weights is None else int(np.count_nonzero(weights))
    if n_used == 0:
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")
    if n_used <= (1 if wide else len(encoding.sources)):
        rows = counted(n_used, "row" if n_rows == n_input else "complete row")
        if n_used < n_rows:
            rows += " of positive weight"
        raise too_few_rows(rows, encoding.describe_width())


def _response_name(y: Any) -> str:
    if type(y) is np.ndarray:
        return "y"
    names = open_table(y, "y").names if not isinstance(y, list | tuple) else None
    return names[0] if names else "y"
