"""A place in a file that is being read."""

from __future__ import annotations

from collections import ChainMap
from dataclasses import dataclass, field, replace
from typing import Any


class FieldError(ValueError):
    """A field is absent, unknown, or not what the format says."""


@dataclass(frozen=True)
class Cursor:
    """A JSON value, with the path that errors call it by and what is known of its file."""

    value: Any
    version: int
    path: str = ""
    # The lengths that arrays must agree on, by name, from the innermost record outwards.
    sizes: ChainMap[str, int] = field(default_factory=ChainMap)
    # Each object that was opened, by its path, with the keys that nothing has yet asked for.
    unread: dict[str, set[str]] = field(default_factory=dict)

    def require(self, holds: object, rule: str) -> None:
        """Refuse the value, which must be `rule`, unless the condition holds."""
        if not holds:
            raise FieldError(f"{self.path!r} must be {rule}")

    def refusal(self, reason: str) -> FieldError:
        """The error for a value whose own class refused it."""
        return FieldError(f"in {self.path!r}, " * bool(self.path) + reason.rstrip("."))

    def at(self, keys: str) -> Cursor:
        """The field that these keys, joined by dots, lead to. With none, this same place."""
        if not keys:
            return self
        key, _, rest = keys.partition(".")
        self.require(isinstance(self.value, dict), "an object")
        self.unread.setdefault(self.path, set(self.value)).discard(key)
        inner = replace(self, value=self.value.get(key), path=f"{self.path}.{key}".lstrip("."))
        inner.require(key in self.value, "present")
        return inner.at(rest)

    def entries(self) -> list[Cursor]:
        """The entries of a list."""
        self.require(isinstance(self.value, list), "a list")
        return [replace(self, value=x, path=f"{self.path}[{k}]") for k, x in enumerate(self.value)]

    def scoped(self) -> Cursor:
        """The same place, where sizes that are named for the first time stay local."""
        return replace(self, sizes=self.sizes.new_child())

    def finish(self) -> None:
        """Refuse any field that was never asked for: it might have changed the meaning."""
        for path, keys in self.unread.items():
            if keys:
                name = f"{path}.{min(keys)}".lstrip(".")
                raise FieldError(f"{name!r} is not part of the format")
