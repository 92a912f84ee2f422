"""Reading and checking all that is given row by row, before any encoding is learned.

A whole table and a partition of one are read alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rsim._data.arrays import find_gaps, find_missing, read_column, read_vector
from rsim._data.columns import Array, Column, Mask
from rsim._data.design import Encoding, find_incomplete
from rsim._data.encoding import Draft, read_columns
from rsim._data.frames import Table
from rsim._data.recognition import Recogniser
from rsim._data.response import Support, require_support
from rsim._data.scalars import choice
from rsim._data.wording import refuse_rows

_SIGN_REMEDIES = {
    "sample_weight": "A weight counts how often a row occurs; 0 leaves it out.",
    "var_weight": (
        "It counts the observations that a row averages. To leave a row out, give it a "
        "sample_weight of 0."
    ),
}


@dataclass(slots=True, eq=False)
class Reading:
    """Every input row. Only the kept ones have been checked.

    Attributes
    ----------
    columns : list
        Those of X; none for an array that needs no encoding.
    draft : Draft or None
        What was learned of them, if they were read for a new model.
    vectors : dict of ndarray
        Those of ``y``, ``sample_weight``, ``var_weight`` and ``offset`` that were given.
    labelled : dict
        The ``cluster``, if given, and ``y`` if it is binary.
    kept : ndarray of bool or None
        The complete rows of positive weight; None if that is all of them.
    weightless : ndarray of bool or None
        The rows of weight 0, if there are any.
    n_rows, n_dropped : int
        How many rows are kept, and how many have a weight but are incomplete.
    """

    columns: list[Column]
    draft: Draft | None
    vectors: dict[str, Array]
    labelled: dict[str, Column]
    kept: Mask | None
    weightless: Mask | None
    n_rows: int
    n_dropped: int


def read_rows(
    table: Table,
    given: dict[str, Any],
    support: Support,
    columns_by: Encoding | Recogniser,
    *,
    missing: str,
    scan: bool = True,
) -> Reading:
    """Read a table with its vectors. Rows of weight 0 may hold anything.

    Parameters
    ----------
    table : Table
    given : dict
        ``y``, and those of the other vectors that are not None.
    support : str
    columns_by : Encoding or Recogniser
        The encoding to read for, or else the rules for a new one.
    missing, scan
        As for `prepare`.
    """
    n_input, vectors, labelled = table.n_rows, {}, {}
    drop = choice(missing, "missing", ("raise", "drop", "keep")) != "raise"
    used: Mask | None = None
    if "sample_weight" in given:
        weights = read_vector(given["sample_weight"], "sample_weight", n_input, allow_scalar=True)
        vectors["sample_weight"] = weights
        used = None if weights.all() else weights != 0
    for name, values in given.items():
        if name == "cluster" or (name == "y" and support in ("binary", "any")):
            labelled[name] = read_column(values, name, n_input, categories=True)
        elif name != "sample_weight":
            vectors[name] = read_vector(values, name, n_input, allow_scalar=name != "y", used=used)
    gaps = [find_gaps(v, name, allow=drop, used=used) for name, v in (labelled | vectors).items()]

    if isinstance(columns_by, Encoding):
        draft, names, allow = None, columns_by.variable_names, drop or columns_by.keeps_gaps
        columns = [] if columns_by.passes_through(table) else columns_by.read(table, used)
    else:
        columns, draft = read_columns(table, columns_by, used, allow_gaps=drop)
        names, allow = tuple(draft.conversions), drop
    if columns and (draft is None or missing == "drop"):
        incomplete = find_incomplete(columns, names, allow=allow, used=used)
        gaps.append(incomplete if missing == "drop" else None)
    elif not columns and (scan or drop or used is not None):
        assert table.matrix is not None
        gaps.append(find_missing(table.matrix, names, allow=drop, used=used))

    kept = used
    for gap in gaps:
        if gap is not None:
            kept = ~gap if kept is None else kept & ~gap
    if "y" in vectors:
        require_support(vectors["y"], support, kept)
    _check_signs(vectors, kept)
    n_rows = n_input if kept is None else int(np.count_nonzero(kept))
    n_used = n_input if used is None else int(np.count_nonzero(used))
    weightless = None if used is None else ~used
    return Reading(columns, draft, vectors, labelled, kept, weightless, n_rows, n_used - n_rows)


def _check_signs(vectors: dict[str, Array], kept: Mask | None) -> None:
    for name, remedy in _SIGN_REMEDIES.items():
        if (vector := vectors.get(name)) is not None:
            bad = vector <= 0 if kept is None else kept & (vector <= 0)
            fault = "negative" if name == "sample_weight" else "zero or negative"
            refuse_rows(name, vector, bad, fault, remedy)
