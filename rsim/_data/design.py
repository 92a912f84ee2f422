"""The remembered map from the caller's X to numbers and codes: applying, saving and loading it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsim._data.arrays import find_gaps, find_missing
from rsim._data.block import UNSEEN, Block
from rsim._data.columns import (
    REAL_CODES,
    Array,
    Column,
    Labels,
    Mask,
    as_labels,
    as_numbers,
)
from rsim._data.frames import Table, is_pandas, open_table
from rsim._data.limits import MAX_FEATURES, MAX_LEVELS
from rsim._data.selection import as_keys, locate, repeated, require_distinct
from rsim._data.spelling import find_levels
from rsim._data.wording import column_of_x, counted, first_row, listing


@dataclass(frozen=True)
class Encoding:
    """The map from the columns of X to a `Block`, and the names of the features in it.

    Attributes
    ----------
    column_names : tuple of str
        The columns of X; ``x0, x1, ...`` for an array.
    named : bool
        Whether those names came from a data frame.
    levels : tuple
        For each column, None if it holds numbers, or else its levels with the reference first.
        Every other level is a feature; a lone level is one too, which is constant.
    linear : tuple of int
        Positions in X of the columns that enter beside the link.
    """

    column_names: tuple[str, ...]
    named: bool
    levels: tuple[tuple[str, ...] | None, ...]
    linear: tuple[int, ...] = ()

    @functools.cached_property
    def feature_names(self) -> tuple[str, ...]:
        """The features of the index, such as ``age`` and ``area[B]``."""
        return self._names[: len(self._names) - len(self.linear_names)]

    @functools.cached_property
    def linear_names(self) -> tuple[str, ...]:
        """The features that enter beside the link."""
        count = sum(len(self._coded_levels(position)) for position in self.linear)
        return self._names[len(self._names) - count :]

    @functools.cached_property
    def sources(self) -> tuple[str, ...]:
        """For each feature, the column of X that it came from."""
        return tuple(self.column_names[j] for j in self._order for _ in self._coded_levels(j))

    @functools.cached_property
    def number_columns(self) -> tuple[int, ...]:
        """The position in X of each column of `Block.numbers`."""
        return tuple(j for j, levels in enumerate(self.levels) if not levels)

    @functools.cached_property
    def code_columns(self) -> tuple[int, ...]:
        """The position in X of each column of `Block.codes`."""
        return tuple(j for j, levels in enumerate(self.levels) if levels)

    # These six are where a model with a formula differs: its columns are made from others.

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns that are looked for in a frame."""
        return self.column_names

    @property
    def variable_names(self) -> tuple[str, ...]:
        """The names of the columns that `read` gives."""
        return self.column_names

    @property
    def curves(self) -> tuple[int, ...]:
        """The positions of the columns that may bend, whatever `smooth` says."""
        return ()

    @functools.cached_property
    def products(self) -> dict[int, tuple[int, bool]]:
        """For each factor that varies a number's slope: the number's position, and whether the
        lines may cross anywhere, and not just at 0."""
        return {}

    @property
    def has_offset(self) -> bool:
        """Whether X holds the offset."""
        return False

    def supply(self, X: Any, given: dict[str, Any]) -> dict[str, Any]:
        """Complete the vectors that were given with X: the offset, and the functions of y."""
        return given

    def positions(self, columns: Any) -> list[int]:
        """Find the features that some columns of X became.

        Parameters
        ----------
        columns : str, int or a list of them
            Names or positions in X, or names of single features such as ``area[B]``.

        Returns
        -------
        list of int
            In the order asked for, each once.
        """
        features = [name for name in self._names if name not in self.column_names]
        found: list[int] = []
        for key in as_keys(columns, self.column_names):
            if isinstance(key, str) and key in features:
                found.append(self._names.index(key))
            else:
                name = self.column_names[locate(key, self.column_names, "columns", features)]
                found += [j for j, source in enumerate(self.sources) if source == name]
        if not found:
            raise ValueError(f"columns is empty. Choose from {listing(self.column_names)}.")
        return list(dict.fromkeys(found))

    def transform(self, X: Any, allow_unseen: bool = False) -> Block:
        """Encode new rows.

        Parameters
        ----------
        X : array-like, data frame or Block
            A frame is matched by name and an array by position. One dimension is a column if
            the model has one column, and otherwise a row.
        allow_unseen : bool
            Give a level that the fit never saw the code -1, instead of refusing it.

        Returns
        -------
        Block
            An array of numbers that needs no encoding comes back in its own dtype and layout,
            neither copied nor scanned; see `require_finite`. Any other result is finite.
        """
        if (
            type(X) is np.ndarray
            and not self.code_columns
            and X.shape[1:] == (len(self.levels),)
            and X.dtype.char in REAL_CODES
        ):
            return Block.of_numbers(X)
        if isinstance(X, Block):
            return X
        if len(self.levels) == 1 and _is_row_with(X, self.column_names[0]):
            X = X.to_frame().T
        table = open_table(X, wanted=self.column_names, as_row=len(self.levels) > 1)
        if self.passes_through(table):
            assert table.matrix is not None
            if not isinstance(X, np.ndarray) or hasattr(X, "mask"):
                find_missing(table.matrix, self.column_names, allow=False)
            return Block.of_numbers(table.matrix)
        columns = self.read(table)
        find_incomplete(columns, self.column_names, allow=False)
        return self.encode(columns, None, allow_unseen)

    def passes_through(self, table: Table) -> bool:
        """Tell whether `table` is an array that needs no encoding."""
        return (
            not self.code_columns
            and table.matrix is not None
            and table.n_columns == len(self.levels)
        )

    def read(self, table: Table, used: Mask | None = None) -> list[Column]:
        """Take from `table` the columns of this encoding, in its order."""
        columns = []
        for position, name, levels in zip(
            self._match(table), self.column_names, self.levels, strict=True
        ):
            column = table.read(position, name, categories=bool(levels))
            columns.append(column if levels else as_numbers(column, column_of_x(name), used))
        return columns

    def encode(
        self, columns: Sequence[Column], kept: Mask | None = None, allow_unseen: bool = False
    ) -> Block:
        """Gather the kept rows of `columns`, which must be complete."""
        names = self.column_names
        numbers = [as_numbers(columns[j], column_of_x(names[j])) for j in self.number_columns]
        codes = [
            self._code(as_labels(columns[j]), j, kept, allow_unseen) for j in self.code_columns
        ]
        return Block.of_columns(numbers, codes, kept)

    def dummies(self, block: Block) -> Array:
        """A column for each feature, linear ones last, as the published procedure takes them."""
        if not self.code_columns and self._order == self.number_columns:
            return block.numbers
        parts = dict(zip(self.number_columns, block.numbers.T[:, :, None], strict=True))
        for j, codes in zip(self.code_columns, block.codes.T, strict=True):
            places = np.arange(len(self.levels[j] or ()))
            parts[j] = codes[:, None] == places[-len(self._coded_levels(j)) :]
        matrix = np.empty((block.n_rows, len(self.sources)))
        return np.concatenate([parts[j] for j in self._order], axis=1, out=matrix)

    def to_dict(self) -> dict[str, Any]:
        """Describe the encoding in plain JSON types."""
        return {
            "column_names": list(self.column_names),
            "named": self.named,
            "levels": [list(levels) if levels else None for levels in self.levels],
            "linear": list(self.linear),
        }

    @classmethod
    def from_dict(cls, saved: Any) -> Encoding:
        """Rebuild an encoding from the result of `to_dict`.

        Raises
        ------
        ValueError
            If `saved` is anything that `to_dict` could not have written.
        """

        def require(holds: bool, rule: str) -> None:
            if not holds:
                raise ValueError(f"the saved encoding is damaged: {rule}.")

        keys = ("column_names", "named", "levels", "linear")
        require(isinstance(saved, dict) and saved.keys() == set(keys), f"it needs {listing(keys)}")
        names, named, levels, linear = (saved[key] for key in keys)
        require(_is_set_of(names, str) and bool(names), "'column_names' must be distinct names")
        require(isinstance(named, bool), "'named' must be true or false")
        require(
            isinstance(levels, list) and len(levels) == len(names),
            "'levels' must have one entry for each column",
        )
        require(
            all(x is None or (_is_set_of(x, str) and 0 < len(x) <= MAX_LEVELS) for x in levels),
            f"each entry of 'levels' must be null, or 1 to {MAX_LEVELS:,} distinct names",
        )
        require(
            _is_set_of(linear, int) and set(linear) <= set(range(len(names))),
            "'linear' must be distinct positions of columns",
        )
        encoding = cls(tuple(names), named, tuple(x and tuple(x) for x in levels), tuple(linear))
        require(len(encoding.sources) <= MAX_FEATURES, f"it has over {MAX_FEATURES:,} features")
        return encoding

    def describe_width(self) -> str:
        """Say how many features there are, and which column gives the most."""
        widest = max(self._order, key=lambda position: len(self._coded_levels(position)))
        width = len(self._coded_levels(widest))
        cause = f" ({width:,} from the levels of {self.column_names[widest]!r})"
        return counted(len(self.sources), "feature") + (cause if width > 1 else "")

    @functools.cached_property
    def _places(self) -> tuple[dict[str, int], ...]:
        return tuple({level: k for k, level in enumerate(levels or ())} for levels in self.levels)

    @functools.cached_property
    def _order(self) -> tuple[int, ...]:
        return (*(j for j in range(len(self.levels)) if j not in self.linear), *self.linear)

    @functools.cached_property
    def _names(self) -> tuple[str, ...]:
        names, taken = [], set(self.column_names)
        for position in self._order:
            for level in self._coded_levels(position):
                name = self.column_names[position]
                if level is not None:
                    name = f"{name}[{level}]"
                    while name in taken:  # X may have a column called "area[B]" of its own
                        name += "'"
                    taken.add(name)
                names.append(name)
        return tuple(names)

    def _coded_levels(self, position: int) -> tuple[str | None, ...]:
        """Give the level behind each feature of a column, or None for its numbers."""
        levels = self.levels[position]
        return (levels[1:] or levels) if levels else (None,)

    def _match(self, table: Table) -> Sequence[int]:
        names = self.column_names
        if table.names is not None:
            where = {name: position for position, name in enumerate(table.names)}
            absent = [name for name in names if name not in where]
            if not absent:
                require_distinct(name for name in table.names if name in names)
                return [where[name] for name in names]
            if self.named:
                raise ValueError(
                    f"X lacks {listing(absent)}, which the model was fitted with. It has "
                    f"{listing(table.names)}; add or rename columns to match."
                )
        if table.n_columns != len(names):
            raise ValueError(
                f"X has {counted(table.n_columns, 'column')}, but the model was fitted with "
                f"{len(names):,}. Give each row {listing(names)}, in that order."
            )
        return range(len(names))

    def _code(self, labels: Labels, position: int, kept: Mask | None, allow_unseen: bool) -> Array:
        """Give the place of each row's category among the levels."""
        place = self._places[position]
        places = find_levels(labels.levels, place)
        codes = labels.spread(places, UNSEEN, np.int32)
        if allow_unseen or UNSEEN not in places:
            return codes
        unseen = codes < 0 if kept is None else kept & (codes < 0)
        if unseen.any():
            raise ValueError(
                f"{column_of_x(self.column_names[position])} has the level "
                f"{labels.levels[labels.codes[unseen.argmax()]]!r} in {first_row(unseen)}, which "
                f"the fit never saw. Use one of {listing(list(place))}, or fit again with rows of "
                "that level."
            )
        return codes


def find_incomplete(
    columns: Sequence[Column], names: Sequence[str], *, allow: bool, used: Mask | None = None
) -> Mask | None:
    """Do for separate columns what `find_missing` does for a matrix."""
    incomplete = None
    for column, name in zip(columns, names, strict=True):
        gaps = find_gaps(column, column_of_x(name), allow=allow, used=used)
        if gaps is not None:
            incomplete = gaps if incomplete is None else incomplete | gaps
    return incomplete


def _is_row_with(X: Any, column: str) -> bool:
    """Tell ``frame.iloc[0]`` from ``frame[column]``, where one dimension could be either."""
    return is_pandas(X) and X.ndim == 1 and X.name not in (None, column) and column in X.index


def _is_set_of(values: Any, kind: type) -> bool:
    return (
        isinstance(values, list)
        and all(type(value) is kind for value in values)
        and not repeated(values)
    )
