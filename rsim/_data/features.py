"""The columns of a model, their levels and their flags, and the names of its features."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rsim._data.block import Block
from rsim._data.columns import Array
from rsim._data.conversion import Conversion
from rsim._data.selection import as_keys, locate
from rsim._data.wording import counted, listing


class LeftOut(NamedTuple):
    """A column of X that `rsim.autofit` did not use, and what it is, such as "an identifier"."""

    name: str
    position: int
    reason: str


@dataclass(frozen=True)
class Features:
    """What is remembered of the columns of X, and the features that they give.

    Attributes
    ----------
    column_names : tuple of str
        The encoded columns: those of X that the model uses, which are ``x0, x1, ...`` for an
        array, and then the flags of their gaps. Positions count these.
    named : bool
        Whether those names came from a data frame.
    levels : tuple
        For each column, None if it holds numbers, or else its levels with the reference first.
        Every other level is a feature; a lone level is one too, which is constant.
    linear : tuple of int
        The positions of the columns that enter beside the link.
    conversions : tuple of Conversion
        One for each column but the flags; or none, if no column has a clock or a filling.
    keeps_gaps : bool
        Whether empty cells are filled and flagged, or are a level. Otherwise they are refused.
    left_out : tuple of LeftOut
    large : tuple of int
        The positions of the factors that are block terms, and so give no features.
    """

    column_names: tuple[str, ...]
    named: bool
    levels: tuple[tuple[str, ...] | None, ...]
    linear: tuple[int, ...] = ()
    conversions: tuple[Conversion, ...] = ()
    keeps_gaps: bool = False
    left_out: tuple[LeftOut, ...] = ()
    large: tuple[int, ...] = ()

    @functools.cached_property
    def gaps(self) -> dict[int, int]:
        """The position of the flag of each number that had gaps. Several may share one."""
        return {j: each.flag for j, each in enumerate(self.conversions) if each.flag is not None}

    @functools.cached_property
    def owners(self) -> tuple[int, ...]:
        """For each column its own position, but for a flag that of the first number it marks."""
        first = {flag: j for j, flag in reversed(self.gaps.items())}
        return tuple(first.get(j, j) for j in range(len(self.column_names)))

    @functools.cached_property
    def clocks(self) -> dict[int, str | None]:
        """The time zone of each column of dates, which holds the days since 1970 on that clock."""
        clocks = {j: each.clock for j, each in enumerate(self.conversions) if each.clock}
        return {j: clock.zone for j, clock in clocks.items() if not clock.is_duration}

    @functools.cached_property
    def n_features(self) -> int:
        return sum(len(self._coded_levels(j)) for j in self._order)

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
        names = [self.column_names[j] for j in self.owners]
        return tuple(names[j] for j in self._order for _ in self._coded_levels(j))

    @functools.cached_property
    def number_columns(self) -> tuple[int, ...]:
        """The position in X of each column of `Block.numbers`."""
        return tuple(j for j, levels in enumerate(self.levels) if not levels)

    @functools.cached_property
    def code_columns(self) -> tuple[int, ...]:
        """The position in X of each column of `Block.codes`."""
        return tuple(j for j, levels in enumerate(self.levels) if levels)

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
        features = [name for name in self._names if name not in self._own_names]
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

    def conversion(self, position: int) -> Conversion:
        """How the column at a position is read."""
        return self.conversions[position] if position < len(self.conversions) else Conversion()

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

    def describe_width(self) -> str:
        """Say how many features there are, and which column gives the most."""
        widest = max(self._order, key=lambda position: len(self._coded_levels(position)))
        width = len(self._coded_levels(widest))
        cause = f" ({width:,} from the levels of {self.column_names[widest]!r})"
        return counted(self.n_features, "feature") + (cause if width > 1 else "")

    @functools.cached_property
    def _own_names(self) -> tuple[str, ...]:
        return tuple(self.column_names[j] for j in sorted(set(self.owners)))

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
        if position in self.large:
            return ()
        levels = self.levels[position]
        return (levels[1:] or levels) if levels else (None,)
