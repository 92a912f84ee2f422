"""The points whose influence is asked for, from the caller's arguments to rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rsim._data.arrays import as_tau, as_vector, read_column, require_finite
from rsim._data.frames import is_pandas
from rsim._data.pairing import check_pairing
from rsim._data.response import code_classes, outside
from rsim._data.wording import counted, first_row
from rsim._inference.parameters import Parameters
from rsim._native.records import Rows, as_floats
from rsim._typing import Floats
from rsim.families import Family

# Features are held within this, so that their squares stay finite.
LARGEST_FEATURE = 1e100


def read_points(
    parameters: Parameters,
    leverage: Callable[[Rows], Floats] | None,
    trim: Callable[[Any], Any] | None,
    X0: Any,
    given: dict[str, Any],
) -> Rows:
    """The points with their τ. `given` holds ``y0``, ``offset`` and ``var_weight``."""
    encoding, family = parameters.encoding, parameters.family
    numbers, codes = encoding.transform(X0)
    require_finite(numbers, [term.name for term in parameters.terms.numbers])
    row_labels = X0.index if is_pandas(X0) else None
    for name, values in given.items():
        check_pairing(values, row_labels, name, "X0", strict=False)
    if parameters.classes is not None:
        labels = read_column(np.atleast_1d(given["y0"]), "y0", None, categories=True)
        given = {**given, "y0": code_classes(labels, parameters.classes, None)}
    vectors = {
        name: as_vector(values, name, allow_scalar=True)
        for name, values in given.items()
        if values is not None or name == "y0"
    }
    _require_possible(vectors, family)
    if parameters.settings.trim == "given":
        vectors["tau"] = _call_trim(trim, X0, len(numbers), len(encoding.column_names))
    count = _common_length(len(numbers), vectors)
    vectors = {name: as_floats(np.resize(vector, count)) for name, vector in vectors.items()}
    each = np.resize(np.arange(len(numbers)), count)
    points = Rows(
        np.clip(as_floats(numbers[each]), -LARGEST_FEATURE, LARGEST_FEATURE),
        family._target(vectors["y0"], None),
        precision=vectors.get("var_weight"),
        tau=vectors.get("tau"),
        codes=np.ascontiguousarray(codes[each]) if codes.shape[1] else None,
        offset=vectors.get("offset"),
    )
    return points if leverage is None or count == 0 else points._replace(tau=leverage(points))


def _common_length(n_rows: int, vectors: dict[str, Floats]) -> int:
    count, source = n_rows, f"X0 has {counted(n_rows, 'row')}"
    for name, vector in vectors.items():
        found = f"{name} has {counted(len(vector), 'value')}"
        if count == 1:
            count, source = len(vector), found
        elif len(vector) not in (1, count):
            raise ValueError(f"{found}, but {source}. Give one for each point, or one for all.")
    return count


def _require_possible(vectors: dict[str, Floats], family: Family) -> None:
    if "var_weight" in vectors and (bad := vectors["var_weight"] <= 0).any():
        raise ValueError(
            f"var_weight is zero or negative in {first_row(bad)}. It counts the observations that "
            "a point averages."
        )
    if (bad := outside(vectors["y0"], family._support)).any():
        fault = {"positive": "zero or negative", "binary": "not between 0 and 1"}
        raise ValueError(
            f"y0 is {fault.get(family._support, 'negative')} in {first_row(bad)}. "
            f"family={family.name!r} takes the response itself, not its value on the link's scale."
        )


def _call_trim(trim: Callable[[Any], Any] | None, X0: Any, n_rows: int, width: int) -> Floats:
    if trim is None:
        raise ValueError(
            "this fit was trimmed by a function that could not be pickled with it, so a new "
            "point's τ is unknown. Fit again, with `trim` defined at the top level of a module."
        )
    if isinstance(X0, list | tuple):
        numbers = np.asarray(X0)
        X0 = numbers if numbers.dtype.kind in "biuf" else np.asarray(X0, dtype=object)
    if getattr(X0, "ndim", 2) == 1 and width > 1:  # the function expects a table, not a bare row
        X0 = X0.to_frame().T.infer_objects() if is_pandas(X0) else X0[None]
    return as_tau(trim(X0), n_rows)
