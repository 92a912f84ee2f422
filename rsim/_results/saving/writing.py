"""From a model's parts to the content of its file."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from rsim._estimation.choice import Choice
from rsim._estimation.settings import Bandwidth, Settings
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.parameters import Parameters
from rsim._inference.tally import Tally
from rsim._native.records import Curve, DevianceTable
from rsim.families import Family

# Far more than notes need, and far less than any JSON parser's own limit.
MAX_NESTING = 50


def content_of(
    parameters: Parameters, uncertainty: Uncertainty, tally: Tally, metadata: Any
) -> dict[str, Any]:
    """Every field but the header, in JSON types."""
    if not isinstance(metadata, dict):
        raise TypeError(f"metadata has type {type(metadata).__name__}. Make it a dict.")
    encoding, (coef, linear_coef, link) = parameters.encoding.to_dict(), parameters.fit
    columns = zip(encoding["column_names"], encoding["levels"], strict=True)
    return {
        "response": parameters.response_name,
        "columns": [{"name": name, "levels": levels} for name, levels in columns],
        "columns_are_named": encoding["named"],
        "linear_columns": encoding["linear"],
        "has_offset": bool(parameters.has_offset),
        "coef": coef.tolist(),
        "linear_coef": linear_coef.tolist(),
        "link": {**_curve(link), "reach": float(link.reach)},
        "family": _family(parameters.family),
        "gamma": float(parameters.gamma),
        "tuning": None if parameters.tuning == math.inf else float(parameters.tuning),
        "index_bandwidth": _choice(parameters.h1),
        "link_bandwidth": _choice(parameters.h2),
        "uncertainty": _uncertainty(uncertainty, tally),
        "training": _training(parameters, tally),
        "options": _options(parameters.settings),
        "metadata": _note(metadata, "metadata", 0),
    }


def _curve(curve: Curve | DevianceTable) -> dict[str, Any]:
    return {
        "knots": curve.knots.tolist(),
        "values": curve.values.tolist(),
        "slopes": curve.slopes.tolist(),
    }


def _family(family: Family) -> dict[str, Any]:
    fields = {"name": family.name, f"known_{family._nuisance}": getattr(family, family._nuisance)}
    if (table := family._law.table) is not None:
        fields |= {"mode": family.mode, "deviance": {**_curve(table), "width": table.width}}
    return fields


def _choice(choice: Choice) -> dict[str, Any]:
    return {
        "value": float(choice.bandwidth),
        "candidates": choice.candidates.tolist(),
        "criterion": [loss if math.isfinite(loss) else None for loss in choice.criterion.tolist()],
    }


def _uncertainty(uncertainty: Uncertainty, tally: Tally) -> dict[str, Any]:
    return {
        "degrees_of_freedom": float(uncertainty.degrees_of_freedom),
        "covariance": uncertainty.covariance.tolist(),
        "feature_means": uncertainty.centre.tolist(),
        "knots": uncertainty.knots.tolist(),
        "link_variance": uncertainty.link_variance.tolist(),
        "gradient_means": uncertainty.centres.tolist(),
        "mean_slope_gradient": uncertainty.slope_gradient.tolist(),
        "mean_slope_variance_from_link": float(uncertainty.slope_variance),
        "mean_slope_variance_from_rows": float(tally.mean_slope_variance),
    }


def _training(parameters: Parameters, tally: Tally) -> dict[str, Any]:
    return {
        "n_rows": tally.n_rows,
        "n_dropped": tally.n_dropped,
        "n_outliers": tally.n_outliers,
        "n_leverage_points": tally.n_leverage_points,
        "outlying_share": tally.outlying_share,
        "feature_deviations": parameters.spreads.tolist(),
        "mean_slope": float(tally.mean_slope),
        "near_monotone": bool(parameters.near_monotone),
        "converged": bool(parameters.converged),
        "n_iter": int(parameters.n_iter),
        "warnings": list(parameters.doubts),
    }


def _options(settings: Settings) -> dict[str, Any]:
    return {
        "method": "paper" if settings.paper else "auto",
        "loss": "tukey" if settings.robust else "deviance",
        "monotone": settings.monotone,
        "efficiency": settings.efficiency,
        "tuning": settings.tuning,
        "trim": "function" if settings.trim == "given" else settings.trim,
        "index_bandwidth": _bandwidth(settings.index_bandwidth),
        "link_bandwidth": _bandwidth(settings.link_bandwidth),
        "kernel": settings.kernel,
        "folds": settings.n_folds or None,
        "start": None if settings.start is None else settings.start.tolist(),
        "seed": settings.seed,
    }


def _bandwidth(option: Bandwidth) -> Any:
    return None if option is None else np.asarray(option).tolist()


def _note(value: Any, where: str, depth: int) -> Any:
    """The caller's metadata in JSON types. What JSON would quietly alter is refused."""
    if depth > MAX_NESTING:
        raise ValueError(f"metadata contains itself, or is over {MAX_NESTING} deep. Flatten it.")
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        value = value.tolist()
    if isinstance(value, dict):
        if odd := [key for key in value if not isinstance(key, str)]:
            raise TypeError(f"{where} has the key {odd[0]!r}. JSON needs keys that are strings.")
        return {key: _note(value[key], f"{where}[{key!r}]", depth + 1) for key in value}
    if isinstance(value, list | tuple):
        return [_note(entry, f"{where}[{k}]", depth + 1) for k, entry in enumerate(value)]
    if not isinstance(value, str | int | float | None):
        raise TypeError(
            f"{where} has type {type(value).__name__}, which JSON cannot hold. Use strings, "
            "numbers, True, False, None, lists and dicts."
        )
    if isinstance(value, int | float) and not abs(value) <= sys.float_info.max:
        raise ValueError(f"{where} is not a finite number, so JSON cannot hold it. Use None.")
    return value
