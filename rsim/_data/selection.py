"""Turning the names and positions by which a caller picks columns into positions."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from rsim._data.wording import counted, listing
from rsim._warnings import warn


def as_keys(columns: Any, names: Sequence[str] = ()) -> list[Any]:
    """Make a list of one column, several, or None. A tuple may be the label of one in `names`."""
    if columns is None:
        return []
    if isinstance(columns, tuple) and str(columns) in names:
        return [columns]
    if hasattr(columns, "tolist"):
        columns = columns.tolist()
    several = isinstance(columns, Iterable) and not isinstance(columns, str | bytes)
    return list(columns) if several else [columns]


def locate(key: Any, names: Sequence[str], option: str, others: Sequence[str] = ()) -> int:
    """Find one column; `option` and the further choices in `others` are for the messages."""
    if isinstance(key, str):
        if key not in names:
            raise ValueError(
                f"{option} names {key!r}, which is not a column of X. "
                f"Choose from {listing([*names, *others])}."
            )
        return names.index(key)
    is_whole = isinstance(key, numbers.Integral) and not isinstance(key, bool)
    if str(key) in names and not (is_whole and -len(names) <= key < len(names)):
        return names.index(str(key))
    if isinstance(key, tuple):
        return locate(str(key), names, option, others)
    if not is_whole:
        raise TypeError(f"{option} takes names or positions of columns, not {key!r}.")
    if not -len(names) <= key < len(names):
        raise ValueError(
            f"{option} has position {key}, but X has {counted(len(names), 'column')}. "
            f"Choose from 0 to {len(names) - 1}, or from {listing(names)}."
        )
    if str(key) in names and names[key] != str(key):
        warn(
            f"{option} has {key}, which was taken as a position, counted from 0, and so as the "
            f"column {names[key]!r}. Another column has that label: to mean it, pass {str(key)!r}."
        )
    return int(key) % len(names)


def select(columns: Any, names: Sequence[str], option: str) -> tuple[int, ...]:
    """Find the columns that an option lists, in the order given."""
    if columns is None or not (keys := as_keys(columns, names)):
        return ()
    positions = tuple(locate(key, names, option) for key in keys)
    if twice := repeated(names[position] for position in positions):
        raise ValueError(f"{option} lists {listing(twice)} more than once. List each column once.")
    return positions


def select_linear(columns: Any, names: Sequence[str]) -> tuple[int, ...]:
    """Find the columns that `linear` lists. ``"all"`` is every one, unless one has that name."""
    is_all = isinstance(columns, str) and columns == "all" and columns not in names
    return tuple(range(len(names))) if is_all else select(columns, names, "linear")


def repeated(names: Iterable[str]) -> list[str]:
    """List the names that occur more than once."""
    if len(set(names := list(names))) == len(names):
        return []
    return [name for name, count in Counter(names).items() if count > 1]


def require_distinct(names: Iterable[str]) -> None:
    """Refuse columns that cannot be told apart by name."""
    if twice := repeated(names):
        raise ValueError(
            f"X has several columns named {listing(twice)}. Rename or drop the copies."
        )
