"""Turning a user's ``t`` into a table that the C core can read without calling Python."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rsim._native.records import DevianceTable
from rsim._typing import Floats

# Cells on each side of the mode. Cubic pieces then match the log-Gamma deviance to about 1e-9.
HALF_CELLS = 1024
# The deviance where the density is 0, or t overflows: far beyond any c, yet safe to square.
CEILING = 1e100
# With γ unknown, the tails must be integrable for some γ up to this.
LARGE_GAMMA = 20.0


def table_knots(width: float) -> Floats:
    """The knots of a deviance table, which reach about a thousand widths from the mode."""
    even = np.arange(1 - HALF_CELLS, HALF_CELLS) / HALF_CELLS
    inner = width * even / (1 - np.abs(even))
    return np.concatenate([2 * inner[:1], inner, 2 * inner[-1:]])


def tabulate(t: Callable[[Any], Any], mode: float, gamma: float | None) -> DevianceTable:
    """The table of ``d(r) = t(mode) - t(mode + r)``, or an error if `t` is not a valid one."""
    peak = float(_call(t, np.array([mode, mode]))[0])
    if not math.isfinite(peak):
        raise ValueError(f"t is {peak} at the mode {mode:g}. Give the point where t is greatest.")

    def deviance(r: Floats) -> Floats:
        values = peak - _call(t, mode + r)
        return np.where(values < CEILING, values, CEILING)  # NaN too: outside the support

    dispersion = 1e-9 * (1 + abs(peak))
    width = _find_width(deviance, mode, dispersion)
    knots = table_knots(width)
    values = deviance(knots)
    _require_one_mode(knots, values, mode, dispersion)
    _require_thin_tails(deviance, width, gamma)

    values[HALF_CELLS:] = np.maximum.accumulate(values[HALF_CELLS:])
    values[HALF_CELLS::-1] = np.maximum.accumulate(values[HALF_CELLS::-1])
    step = np.gradient(knots) / 100
    slopes = (deviance(knots + step) - deviance(knots - step)) / (2 * step)
    # Slopes within three times the neighbouring chords keep each cubic piece monotone.
    chords = np.pad(np.abs(np.diff(values) / np.diff(knots)), 1, mode="edge")
    steepest = 3 * np.minimum(chords[:-1], chords[1:])
    return DevianceTable(knots, values, np.sign(knots) * np.minimum(abs(slopes), steepest), width)


def _call(t: Callable[[Any], Any], points: Floats) -> Floats:
    """`t` on an array, or one number at a time if that is all that it takes."""
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(t(points.copy()), dtype=np.float64)
            if values.shape == points.shape:
                return values
        except (TypeError, ValueError):
            pass
        return np.array([_call_once(t, point) for point in points.tolist()])


def _call_once(t: Callable[[Any], Any], point: float) -> float:
    try:
        return float(t(point))
    except (ArithmeticError, ValueError):  # how `math` reports overflow and log(0)
        return -math.inf


def _find_width(deviance: Callable[[Floats], Floats], mode: float, dispersion: float) -> float:
    """The least power of two from the mode at which the deviance reaches 1/2."""
    distances = np.ldexp(np.ones(121), np.arange(-60, 61))
    reached = np.maximum(deviance(distances), deviance(-distances)) >= 0.5
    if not reached.any():
        near = table_knots(1.0)
        _require_one_mode(near, deviance(near), mode, dispersion)
        raise ValueError(
            "exp(γ·t) is not integrable: t hardly falls away from its mode. Give a t that tends "
            "to -inf on both sides, such as the logarithm of a density."
        )
    return float(distances[reached.argmax()])


def _require_one_mode(knots: Floats, values: Floats, mode: float, dispersion: float) -> None:
    if values.min() < -dispersion:
        raise ValueError(
            f"t is not unimodal with its mode at {mode:g}: it is greater at "
            f"{mode + knots[values.argmin()]:g}. Pass the point where t is greatest as `mode`, "
            "and a t that falls on both sides of it."
        )
    rises = np.diff(values) * np.sign(knots[:-1] + knots[1:]) < -dispersion - 1e-9 * values[1:]
    if rises.any():
        where = knots[:-1][rises]
        raise ValueError(
            f"t is not unimodal: it rises again near {mode + where[abs(where).argmin()]:g}. "
            "Give a t that is defined, and falls, on both sides of its one mode."
        )


def _require_thin_tails(
    deviance: Callable[[Floats], Floats], width: float, gamma: float | None
) -> None:
    for side, sign in (("left", -1), ("right", 1)):
        near, far = deviance(sign * width * np.array([1e6, 1e6 * math.e]))
        # The density falls like |r|^-(γ·(far - near)) out here.
        if far < CEILING and (gamma or LARGE_GAMMA) * (far - near) <= 1 + 1e-6:
            raise ValueError(
                f"exp(γ·t) is not integrable{f' at shape={gamma:g}' if gamma else ''}: its {side} "
                "tail falls no faster than 1/|s|. Give a t that falls faster"
                f"{', or a larger shape' if gamma else ''}."
            )
