"""The option `monotone`, where it names columns whose effects may only rise or only fall."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from rsim._data.design import Encoding
from rsim._data.selection import locate, select
from rsim._terms.expansion import Expansion


def read_monotone(monotone: Any) -> tuple[bool, tuple[tuple[Any, int], ...]]:
    """Whether the link was asked to be monotone, and each column that was, with its sign."""
    if isinstance(monotone, bool | np.bool_):
        return bool(monotone), ()
    if not isinstance(monotone, Mapping):
        raise TypeError(
            f"monotone is {monotone!r}. Give True or False for the link, or a dict such as "
            "{'age': 1} for columns whose effects may only rise (1) or fall (-1)."
        )
    for key, sign in monotone.items():
        if isinstance(sign, bool) or not isinstance(sign, Real) or sign not in (1, -1, 0):
            raise ValueError(
                f"monotone has {sign!r} for {key!r}. Choose 1 for an effect that may only rise, "
                "-1 for one that may only fall, or 0 for a free one."
            )
    return False, tuple((key, int(sign)) for key, sign in monotone.items())


def locate_directions(
    directions: tuple[tuple[Any, int], ...], encoding: Encoding
) -> tuple[tuple[int, int], ...]:
    """The position of each column that is held to a direction, with its sign."""
    keys, names = [key for key, _ in directions], encoding.column_names
    if isinstance(encoding, Expansion):
        keys = [_only_term(key, encoding) if sign else key for key, sign in directions]
    positions = select(keys, names, "monotone")
    found = tuple((j, sign) for j, (_, sign) in zip(positions, directions, strict=True) if sign)
    for j, _ in found:
        if encoding.levels[j]:
            raise ValueError(
                f"monotone names {names[j]!r}, which holds categories, and only numbers can rise "
                "or fall. Give its levels as numbers in their order, and let it bend."
            )
    return found


def _only_term(key: Any, encoding: Expansion) -> Any:
    """The name of the formula's one term in this column. ``log`` and ``sqrt`` keep its order."""
    effects = (*encoding.formula.effects, *encoding.formula.pairs)
    names = encoding.column_names
    name = key if key in encoding.inputs else names[locate(key, names, "monotone")]
    columns = {v.column for e in effects if e.name == name for v in e.variables} or {name}
    users = [e for e in effects if any(v.column in columns for v in e.variables)]
    if len(users) > 1 or (users and len(users[0].variables) > 1 and users[0].name != name):
        raise ValueError(
            f"monotone names {name!r}, but the formula's {users[-1]} could turn its effect. Keep "
            "one term in that column, such as a curve."
        )
    return users[0].name if users else name
