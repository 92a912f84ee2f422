"""Checks of single options: each returns the value, or says what is allowed."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def choice(value: Any, name: str, choices: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}. Choose from {', '.join(map(repr, choices))}.")
    return value


def number(value: Any, name: str, low: float = 0.0, high: float = math.inf) -> float:
    """A real number strictly between the limits."""
    wanted = "a finite number" + (f" above {low:g}" if low > -math.inf else "")
    wanted += f" and below {high:g}" if high < math.inf else ""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} is {value!r}. Give {wanted}.")
    if not low < float(value) < high:
        raise ValueError(f"{name} is {value!r}. Give {wanted}.")
    return float(value)


def integer(value: Any, name: str, least: int) -> int:
    """A whole number that is `least` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    if int(value) < least:
        raise ValueError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}. Choose True or False.")
    return bool(value)


def tuning_constant(value: Any, name: str) -> float:
    """A positive number whose square does not underflow."""
    return number(number(value, name), name, 1e-150)
