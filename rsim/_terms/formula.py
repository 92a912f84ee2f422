"""What a formula says, and the columns that it computes from a table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rsim._data.columns import Array, Mask, as_numbers
from rsim._data.frames import Table
from rsim._data.selection import require_distinct
from rsim._data.wording import listing, refuse_rows

# A name that needs no backticks.
_PLAIN = re.compile(r"[^\W\d][\w.]*")


class Variable(NamedTuple):
    """A column, and the functions applied to it in turn: ``log``, ``sqrt``, and lastly ``C``."""

    column: str
    functions: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self._around(self.column)

    @property
    def is_stored(self) -> bool:
        """Whether its values are the column's own."""
        return self.functions in ((), ("C",))

    def __str__(self) -> str:
        return self._around(self.column if _PLAIN.fullmatch(self.column) else quoted(self.column))

    def of(self, values: Array, used: Mask | None) -> Array:
        """From the column's numbers. Gaps stay gaps, and unused rows may hold anything."""
        for k, function in enumerate(self.functions):
            if function == "C":
                break
            is_log, inner = function == "log", Variable(self.column, self.functions[:k]).name
            bad = values <= 0 if is_log else values < 0
            refuse_rows(
                inner if k else f"column {inner!r}",
                values,
                bad if used is None else bad & used,
                "zero or negative" if is_log else "negative",
                f"The formula takes its {function}. Correct those rows, or leave out {function}().",
            )
            values = (np.log if is_log else np.sqrt)(np.where(bad, np.nan, values), dtype=float)
        return values

    def numbers(self, table: Table, used: Mask | None) -> Array:
        """Its values in a table."""
        column = table.read(position_of(self.column, table), self.column)
        return self.of(as_numbers(column, f"column {self.column!r}", used), used)

    def _around(self, text: str) -> str:
        for function in self.functions:
            text = f"{function}({text})"
        return text


class Effect(NamedTuple):
    """A term as it was written: one variable, or the interaction of several."""

    variables: tuple[Variable, ...]
    # "s", "linear", "offset" and "df=4"; "surface" or "by" for a pair; "." if it was only implied
    marks: frozenset[str] = frozenset()
    at: int = 0  # its place in the text

    @property
    def key(self) -> tuple[frozenset[Variable], bool]:
        """Equal for ``a:b`` and ``b:a``."""
        return frozenset(self.variables), self.is_pair

    @property
    def is_pair(self) -> bool:
        """Whether it is ``s(a, b)`` or ``s(a):g``, which the estimator adds to its two columns."""
        return "surface" in self.marks or "by" in self.marks

    @property
    def dfs(self) -> list[str]:
        """The degrees of freedom that it was given, as they are written."""
        return [mark.removeprefix("df=") for mark in self.marks if mark.startswith("df=")]

    def main_effects(self) -> list[Effect]:
        """The terms that a pair adds to."""
        marks = self.marks & {"linear"} | {"."}
        first, second = (Effect((v,), marks, self.at) for v in self.variables)
        return [first.marked("s"), second.marked("s") if "surface" in self.marks else second]

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    def marked(self, *marks: str) -> Effect:
        return self._replace(marks=self.marks.union(marks))

    def __str__(self) -> str:
        if self.is_pair:
            return ("s({}, {})" if "surface" in self.marks else "s({}):{}").format(*self.variables)
        text = ":".join(map(str, self.variables)) + "".join(f", df={df}" for df in self.dfs)
        for mark in ("s", "linear", "offset"):
            text = f"{mark}({text})" if mark in self.marks else text
        return text


@dataclass(frozen=True)
class Formula:
    """A parsed formula. As a string it is written out in full, and parses to the same again."""

    text: str
    response: Variable
    effects: tuple[Effect, ...]
    offsets: tuple[Variable, ...]
    pairs: tuple[Effect, ...] = ()

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """Those of the effects, each once, in an order that does not depend on theirs."""
        return tuple(sorted({v for effect in self.effects for v in effect.variables}))

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The columns that a prediction reads."""
        return tuple(dict.fromkeys(v.column for v in (*self.variables, *self.offsets)))

    def table(self, source: Table, used: Mask | None = None) -> Table:
        """A column for each variable, computed when it is fetched."""
        positions = [position_of(variable.column, source) for variable in self.variables]

        def fetch(k: int) -> Any:
            variable = self.variables[k]
            if variable.is_stored:
                return source.fetch(positions[k])
            return variable.numbers(source, used)

        names = tuple(variable.name for variable in self.variables)
        return replace(
            source, names=names, n_columns=len(names), fetch=fetch, matrix=None, stored_index=()
        )

    def offset(self, source: Table, used: Mask | None = None) -> Array | None:
        """The sum of its offsets, if it has any."""
        parts = [variable.numbers(source, used) for variable in self.offsets]
        return np.sum(parts, axis=0, dtype=float) if parts else None

    def __str__(self) -> str:
        offsets = (f"offset({variable})" for variable in self.offsets)
        terms = [*map(str, self.effects), *map(str, self.pairs), *offsets]
        return f"{self.response} ~ {' + '.join(terms)}"


def position_of(column: str, table: Table) -> int:
    """Find a column that a formula names."""
    names: Sequence[str] | None = table.names
    if names is None:
        raise TypeError(
            f"a formula finds its columns, such as {column!r}, by name, and an array has no names. "
            "Pass a data frame, or a dict of columns."
        )
    if column not in names:
        raise ValueError(
            f"X lacks {column!r}, which the formula uses. It has {listing(names)}; add or rename "
            "columns to match."
        )
    require_distinct([column] * names.count(column))
    return names.index(column)


def merged(effects: Iterable[Effect]) -> list[Effect]:
    """Each once, where it first occurs, with every mark that it was given."""
    found: dict[object, Effect] = {}
    for effect in effects:
        first = found.setdefault(key := (effect.key, "offset" in effect.marks), effect)
        found[key] = first.marked(*effect.marks)._replace(at=effect.at)
    return list(found.values())


def quoted(name: str) -> str:
    """In backticks, of which its own are doubled."""
    return "`" + name.replace("`", "``") + "`"


def fault(text: str, at: int, problem: str) -> ValueError:
    """Make the error that points at a place in a formula."""
    # Enough on either side to recognise the place, in a line that a terminal will not wrap.
    start, stop = max(at - 45, 0), at + 25
    before = "..." * (start > 0) + text[start:at]
    line = re.sub(r"\s", " ", before + text[at:stop]) + "..." * (stop < len(text))
    return ValueError(f"in the formula, {problem}\n    {line}\n    {' ' * len(before)}^")
