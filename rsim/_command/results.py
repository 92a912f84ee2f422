"""A fit as one JSON object."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import rsim
from rsim._typing import Mask
from rsim.families._tweedie_law import TweedieLaw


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


def _by_name(names: Sequence[str], values: ArrayLike) -> dict[str, float | None]:
    return dict(zip(names, map(_finite, np.asarray(values)), strict=True))


def _finite(value: float | None) -> float | None:
    """JSON has no NaN or infinity, so they become null."""
    return float(value) if value is not None and math.isfinite(value) else None
