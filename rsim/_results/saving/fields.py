"""Taking checked values out of a JSON object."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from rsim._data.wording import listing
from rsim._typing import Floats


class FieldError(ValueError):
    """A field is absent, unknown, or not what the format says."""


class Fields:
    """A JSON object whose fields are each asked for by type. Errors give the field's path."""

    def __init__(self, values: Any, path: str = "") -> None:
        if not isinstance(values, dict):
            raise FieldError(f"{path.rstrip('.')!r} must be an object")
        self._values, self._path = values, path
        self._unread = set(values)
        self._children: list[Fields] = []

    def require(self, holds: object, key: str, rule: str) -> None:
        """Refuse the field, which must be `rule`, unless the condition holds."""
        if not holds:
            raise FieldError(f"{self._path + key!r} must be {rule}")

    def finish(self) -> None:
        """Refuse what was never asked for, here or below: it might have changed the meaning."""
        if self._unread:
            raise FieldError(f"{self._path + min(self._unread)!r} is not part of the format")
        for child in self._children:
            child.finish()

    def raw(self, key: str) -> Any:
        """The value, unchecked."""
        self.require(key in self._values, key, "present")
        self._unread.discard(key)
        return self._values[key]

    def is_null(self, key: str) -> bool:
        return self.raw(key) is None

    def child(self, key: str) -> Fields:
        self._children.append(Fields(self.raw(key), f"{self._path}{key}."))
        return self._children[-1]

    def children(self, key: str) -> list[Fields]:
        entries = self.raw(key)
        self.require(isinstance(entries, list), key, "a list")
        found = [Fields(entry, f"{self._path}{key}[{k}].") for k, entry in enumerate(entries)]
        self._children += found
        return found

    def flag(self, key: str) -> bool:
        self.require(isinstance(self.raw(key), bool), key, "true or false")
        return bool(self.raw(key))

    def text(self, key: str) -> str:
        self.require(isinstance(self.raw(key), str), key, "a string")
        return str(self.raw(key))

    def texts(self, key: str) -> tuple[str, ...]:
        value = self.raw(key)
        holds = isinstance(value, list) and all(isinstance(entry, str) for entry in value)
        self.require(holds, key, "a list of strings")
        return tuple(value)

    def choice(self, key: str, choices: Collection[str]) -> str:
        self.require(self.text(key) in choices, key, f"one of {listing(list(choices))}")
        return self.text(key)

    def number(self, key: str, least: float = -math.inf) -> float:
        self.require(_is_number(self.raw(key)), key, "a finite number")
        self.require(self.raw(key) >= least, key, f"{least:g} or more")
        return float(self.raw(key))

    def positive(self, key: str) -> float:
        self.require(self.number(key) > 0, key, "above 0")
        return self.number(key)

    def positive_or_null(self, key: str) -> float | None:
        return None if self.is_null(key) else self.positive(key)

    def count(self, key: str, least: int = 0) -> int:
        self.require(self.number(key, least).is_integer(), key, "a whole number")
        return int(self.raw(key))

    def vector(self, key: str, length: int | None = None, null: float | None = None) -> Floats:
        """Finite numbers, of this length if one is given. A null becomes `null`, if that is."""
        value = self.raw(key)
        holds = isinstance(value, list) and length in (None, len(value))
        self.require(
            holds and all(_is_number(x) or (x is None and null is not None) for x in value),
            key,
            f"a list of {'' if length is None else f'{length} '}finite numbers",
        )
        return np.array([null if entry is None else entry for entry in value], np.float64)

    def matrix(self, key: str, n_rows: int, n_columns: int) -> Floats:
        rows = self.raw(key)
        holds = (
            isinstance(rows, list)
            and len(rows) == n_rows
            and all(isinstance(row, list) and len(row) == n_columns for row in rows)
            and all(all(map(_is_number, row)) for row in rows)
        )
        self.require(holds, key, f"{n_rows} lists of {n_columns} finite numbers")
        return np.array(rows, np.float64)

    def knots(self, key: str, ties: bool = False) -> Floats:
        """Two or more numbers that rise, and with `ties` may also repeat."""
        knots = self.vector(key)
        rising = knots[1:] >= knots[:-1] if ties else knots[1:] > knots[:-1]
        self.require(len(knots) >= 2 and rising.all(), key, "two or more rising numbers")
        return knots


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
