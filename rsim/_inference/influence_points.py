"""The points whose influence is asked for, from the caller's arguments to rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rsim._data.arrays import as_tau, as_vector, require_finite
from rsim._data.frames import is_pandas
from rsim._data.wording import counted, first_row
from rsim._inference.parameters import Parameters
from rsim._native.records import Rows, as_floats
from rsim._typing import Floats

# Features are held within this, so that their squares stay finite.
FARTHEST = 1e100


def read_points(
    parameters: Parameters,
    leverage: Callable[[Rows], Floats] | None,
    trim: Callable[[Any], Any] | None,
    X0: Any,
    given: dict[str, Any],
) -> Rows:
    """The points with their τ. `given` holds ``y0``, ``offset`` and ``var_weight``."""
    encoding, family = parameters.encoding, parameters.family
    matrix = encoding.dummies(encoding.transform(X0))
    require_finite(matrix, encoding.sources)
    vectors = {
        name: as_vector(values, name, allow_scalar=True)
        for name, values in given.items()
        if values is not None or name == "y0"
    }
    _require_positive(vectors, family._logged)
    if parameters.settings.trim == "given":
        vectors["tau"] = _call_trim(trim, X0, len(matrix), len(encoding.column_names))
    count = _common_length(len(matrix), vectors)
    vectors = {name: np.resize(vector, count) for name, vector in vectors.items()}
    x = np.clip(as_floats(matrix), -FARTHEST, FARTHEST)
    points = Rows(
        as_floats(np.broadcast_to(x, (count, x.shape[1]))),
        family._target(vectors["y0"], vectors.get("offset")),
        None,
        vectors.get("var_weight"),
        vectors.get("tau"),
        len(encoding.feature_names),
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


def _require_positive(vectors: dict[str, Floats], logged: bool) -> None:
    remedies = {"var_weight": "It counts the observations that a point averages."}
    if logged:
        remedies["y0"] = 'family="gamma" takes the response itself, not its logarithm.'
    for name, remedy in remedies.items():
        if name in vectors and (bad := vectors[name] <= 0).any():
            raise ValueError(f"{name} is zero or negative in {first_row(bad)}. {remedy}")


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
