"""A fit as one JSON object, and its rating table as a spreadsheet wants it."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import rsim
from rsim._files.distinct import spelled
from rsim._inference.margins import FEW_VALUES, grid_over
from rsim._typing import Mask
from rsim.families._tweedie_law import TweedieLaw

_KEYS = ("column", "value", "second_value")


def as_json(fit: rsim.Fit, rows: pd.Index, used: Mask, is_auto: bool) -> str:
    """Describe a fit to the numbered `rows`, of which those with a weight are `used`."""
    parameters, names = fit._parameters, fit.feature_names
    n_dropped = int((np.isnan(fit.fitted) & used).sum())
    result: dict[str, Any] = {
        "response": parameters.response_name,
        "family": fit.family.name,
        "n_rows": int(used.sum()) - n_dropped,
        "n_dropped": n_dropped,
        "coef": _by_name(names, fit.coef),
        "stderr": _by_name(names, fit.stderr()),
        "effects": _by_name(names, fit.effects),
        "effects_stderr": _by_name(names, fit.stderr(of="effects")),
    }
    if linear_names := fit.linear_names:
        result["linear_coef"] = _by_name(linear_names, fit.linear_coef)
        result["linear_stderr"] = _by_name(linear_names, fit.stderr(of="linear_coef"))
    if is_auto or parameters.settings.select:
        result["selected"] = fit.selected
    if parameters.classes is not None:
        result["classes"] = list(parameters.classes)
    for key in ("shape", "scale", "tuning", "index_bandwidth", "link_bandwidth"):
        with contextlib.suppress(AttributeError):  # A family has at most one of the first two.
            result[key] = _finite(getattr(fit, key))
    if isinstance(law := parameters.law, TweedieLaw):
        result["power"] = law.parameter
    result |= {
        "total_ratio": _finite(parameters.total_ratio),
        "converged": bool(fit.converged),
        "outliers": rows[fit.outliers].tolist(),
        "leverage_points": rows[fit.leverage_points].tolist(),
    }
    return json.dumps(result, indent=2, allow_nan=False)


def rating_table(fit: rsim.Fit, logged: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Give the rating table with a pair's values in two columns, and without the logs of ``--log``.

    `logged` has the logarithms that were fitted, by the name of their column in the file.
    """
    plain, values = {str(logs.name): name for name, logs in logged.items()}, {}
    for logs in (logs.dropna() for logs in logged.values()):
        if logs.nunique() > FEW_VALUES:
            values[logs.name] = np.log(grid_over(np.exp(logs.to_numpy()), np.ones(len(logs))))
    table = fit.rating_table(values)

    def unlogged(name: str, value: Any) -> tuple[str, Any]:
        if name in plain and isinstance(value, float):
            value = float(f"{math.exp(value):.12g}")
        return plain.get(name, name), spelled(value) if isinstance(value, float) else value

    singles = set(table.column[[not isinstance(value, tuple) for value in table.value]])
    pairs = {f"{a}:{b}": (a, b) for a in singles for b in singles}
    lines = []
    for name, value in zip(table.column, table.value, strict=True):
        parts = (
            zip(pairs[name], value, strict=True) if isinstance(value, tuple) else [(name, value)]
        )
        names, shown = zip(*(unlogged(*part) for part in parts), strict=True)
        lines.append((":".join(names), *shown))
    keys = pd.DataFrame(lines, dtype=object).rename(columns=dict(enumerate(_KEYS)))
    return pd.concat([keys, table.drop(columns=["column", "value"])], axis=1)


def _by_name(names: Sequence[str], values: ArrayLike) -> dict[str, float | None]:
    return dict(zip(names, map(_finite, np.asarray(values)), strict=True))


def _finite(value: float | None) -> float | None:
    """JSON has no NaN or infinity, so they become null."""
    return float(value) if value is not None and math.isfinite(value) else None
