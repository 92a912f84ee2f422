"""The remembered map from the caller's X to numbers and codes."""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rsim._data.arrays import find_gaps, find_missing
from rsim._data.block import UNSEEN, Block
from rsim._data.columns import REAL_CODES, Array, Column, Labels, Mask, as_labels, as_numbers
from rsim._data.features import Features
from rsim._data.frames import Table, is_pandas, open_table
from rsim._data.limits import MAX_FEATURES, MOST_DENSE_LEVELS
from rsim._data.quotes import MOST_ROWS, CellEncoder, as_cells
from rsim._data.selection import require_distinct
from rsim._data.spelling import Levels
from rsim._data.wording import EMPTY, column_of_x, counted, first_row, listing


@dataclass(frozen=True)
class Encoding(Features):
    """The map from the columns of X to a `Block`, which new rows go through too."""

    @functools.cached_property
    def variable_names(self) -> tuple[str, ...]:
        """The names of the columns that `read` gives."""
        return self.of_variables._own_names

    # These are where a model with a formula differs: its columns are made from others.

    @property
    def of_variables(self) -> Encoding:
        """The encoding of the columns that `read` gives."""
        return self

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns that are looked for in a frame."""
        return self.variable_names

    @property
    def curves(self) -> tuple[int, ...]:
        """The positions of the columns that may bend, whatever `smooth` says."""
        return ()

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The positions of the pairs of columns that are fitted, whatever `interactions` says."""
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

    def with_large_factors(
        self, most_features: int = MAX_FEATURES, most_dense: int = MAX_FEATURES
    ) -> Self:
        """Mark as large the factors with too many levels for a dense covariance, and then the
        largest of the rest until there are at most this many features. The solver eliminates its
        largest factor cheaply, and `most_dense` limits the features beside that one."""
        sizes = {j: len(self._coded_levels(j)) for j in self.code_columns if j not in self.products}
        large, n_features = list(self.large), self.n_features
        for j in sorted(sizes, key=sizes.__getitem__, reverse=True):
            is_crowded = n_features > min(most_features, most_dense + sizes[j])
            if sizes[j] >= MOST_DENSE_LEVELS or (is_crowded and sizes[j] > 1):
                large, n_features = [*large, j], n_features - sizes[j]
        return replace(self, large=tuple(sorted(large))) if len(large) > len(self.large) else self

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
            and self._is_plain
            and X.shape[1:] == (len(self.levels),)
            and X.dtype.char in REAL_CODES
        ):
            return Block.of_numbers(X)
        if isinstance(X, Block):
            return X
        table = None if type(X) is dict else self.open(X)
        if (cells := self._few_cells(X, table)) and (
            block := self._cell_encoder.encode(cells, allow_unseen)
        ):
            return block
        table = table or self.open(X)
        if self.passes_through(table):
            assert table.matrix is not None
            if not isinstance(X, np.ndarray) or hasattr(X, "mask"):
                find_missing(table.matrix, self.column_names, allow=False)
            return Block.of_numbers(table.matrix)
        columns = self.read(table)
        find_incomplete(columns, self.variable_names, allow=self.keeps_gaps)
        return self.encode(columns, None, allow_unseen)

    def open(self, X: Any) -> Table:
        """Open new rows."""
        names = self.inputs
        if len(names) == 1 and _is_row_with(X, names[0]):
            X = X.to_frame().T
        return open_table(X, wanted=names, as_row=len(names) > 1)

    def notes(self) -> Iterator[str]:
        """Say what was done to the columns that the caller did not ask for by name."""
        for reason in dict.fromkeys(each.reason for each in self.left_out):
            names = [each.name for each in self.left_out if each.reason == reason]
            yield f"Left out as {reason}: {listing(names)}."
        own = self.of_variables
        for name, each in zip(own.column_names, own.conversions, strict=False):
            shown = each.clock.shown(each.unknown) if each.clock and each.unknown else None
            codes = [f"{code:.12g}" for code in each.unknown] if shown is None else map(str, shown)
            if gaps := [*codes, *["any word or infinity"] * each.skips_strays]:
                yield f"In {name!r}, {' or '.join(gaps)} is taken for an empty cell."
        for flag in dict.fromkeys(own.gaps.values()):
            if len(names := [own.column_names[j] for j, k in own.gaps.items() if k == flag]) > 1:
                yield f"{listing(names)} are empty in the same rows, whose effect the first holds."

    def passes_through(self, table: Table) -> bool:
        """Tell whether `table` is an array that needs no encoding."""
        return self._is_plain and table.matrix is not None and table.n_columns == len(self.levels)

    def read(self, table: Table, used: Mask | None = None) -> list[Column]:
        """Take from `table` the columns of this encoding, in its order, with their gaps."""
        columns = []
        for j, position in enumerate(self._match(table)):
            name = self.column_names[j]
            if self.levels[j]:
                columns.append(table.read(position, name, categories=True))
            else:
                column = table.read_any(position, name)
                columns.append(self.conversion(j).numbers(column, column_of_x(name), used))
        return columns

    def encode(
        self, columns: Sequence[Column], kept: Mask | None = None, allow_unseen: bool = False
    ) -> Block:
        """Gather the kept rows of what `read` gave, which must be complete unless gaps are kept."""
        names = self.column_names
        numbers = {j: as_numbers(columns[j], names[j]) for j in self._own_numbers}
        marks: dict[int, list[Mask]] = {flag: [] for flag in sorted(self.gaps.values())}
        for j in numbers if self.keeps_gaps else ():
            conversion = self.conversion(j)
            if (gaps := conversion.gaps(numbers[j])).any():
                numbers[j] = np.where(gaps, np.float64(conversion.typical), numbers[j])
            if conversion.flag is not None:
                marks[conversion.flag].append(gaps)
        # A flag is the share of its columns that are empty, which in the fitted rows was 0 or 1.
        flags = [np.mean(gaps, axis=0) if len(gaps) > 1 else gaps[0] for gaps in marks.values()]
        codes = [
            self._code(as_labels(columns[j]), j, kept, allow_unseen) for j in self.code_columns
        ]
        return Block.of_columns([*numbers.values(), *flags], codes, kept)

    def first_gaps(self, X: Any) -> Iterator[tuple[Mask, Block, Block]]:
        """For each number that had no gaps until now: its empty rows, and those rows encoded with a
        value one spread below the typical one, and with one above."""
        if not self.keeps_gaps or isinstance(X, Block):
            return
        columns = self.read(self.open(X))
        for j, column in enumerate(columns):
            each = self.of_variables.conversion(j)
            if each.flag is None and not isinstance(column, Labels) and each.gaps(column).any():
                rows, values = each.gaps(column), each.typical + each.spread * np.array([-1, 1])
                filled = ([*columns[:j], np.full(len(rows), v), *columns[j + 1 :]] for v in values)
                low, high = (self.encode(changed, rows, True) for changed in filled)
                yield rows, low, high

    @functools.cached_property
    def _places(self) -> tuple[Levels, ...]:
        return tuple(Levels(zip(each or (), itertools.count())) for each in self.levels)

    @functools.cached_property
    def _is_plain(self) -> bool:
        return not (self.code_columns or self.conversions or self.keeps_gaps or self.left_out)

    @functools.cached_property
    def _own_numbers(self) -> tuple[int, ...]:
        return tuple(j for j in self.number_columns if self.owners[j] == j)

    @functools.cached_property
    def _cell_encoder(self) -> CellEncoder:
        numbers = tuple((j, self.conversion(j)) for j in self._own_numbers)
        factors = tuple((j, self._places[j]) for j in self.code_columns)
        flags = Counter(sorted(self.gaps.values()))
        return CellEncoder(numbers, factors, tuple(flags.values()), self.keeps_gaps)

    def _few_cells(self, X: Any, table: Table | None) -> list[list[Any]] | None:
        """Give the columns of a dict, or else of its table, as lists, if they are short."""
        if table is None:
            found = list(map(X.get, self.variable_names, itertools.repeat(...)))
            cells = [each if type(each) is list else as_cells(each) for each in found]
        elif table.n_rows <= MOST_ROWS and not self.passes_through(table):
            cells = [as_cells(table.values(position)) for position in self._match(table)]
        else:
            return None
        return cells if all(cells) and len(cells[0]) <= MOST_ROWS else None

    def _match(self, table: Table) -> Sequence[int]:
        names = self.variable_names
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
        if self.left_out and table.n_columns == len(names) + len(self.left_out):
            return sorted(set(range(table.n_columns)) - {each.position for each in self.left_out})
        if table.n_columns != len(names):
            raise ValueError(
                f"X has {counted(table.n_columns, 'column')}, but the model was fitted with "
                f"{len(names):,}. Give each row {listing(names)}, in that order."
            )
        return range(len(names))

    def _code(self, labels: Labels, position: int, kept: Mask | None, allow_unseen: bool) -> Array:
        """Give the place of each row's category among the levels. A first gap is `UNSEEN`."""
        if len(labels.levels) > len(labels):
            labels = labels.within(None)
        place = self._places[position]
        places = place.find(labels.levels)
        codes = labels.spread(places, place.get(EMPTY, UNSEEN), np.int32)
        if allow_unseen or UNSEEN not in places:
            return codes
        unseen = (codes < 0) & (labels.codes >= 0) & (True if kept is None else kept)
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
