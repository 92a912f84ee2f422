"""The distinct values of a column and their weights, from which its encoding is settled.

Surveys join, so that a table in partitions is encoded as it would be in memory.
"""

from __future__ import annotations

import math
import re
import zlib
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from rsim._data.arrays import row_blocks
from rsim._data.columns import Array, Labels, Level, Mask, merge_orders, sorted_levels
from rsim._data.conversion import Conversion
from rsim._data.limits import MAX_LEVELS
from rsim._data.wording import EMPTY, column_of_x, too_many_levels
from rsim._warnings import warn

# Against a rarer reference, all the dummies of a column are nearly collinear with a constant.
_MIN_REFERENCE_SHARE = 0.05
# Sums of weights that differ by less than this share are equal but for the order of the rows.
_ROUNDING = 1e-9
# What NumPy and pandas write for an empty cell when they turn a column into text.
_SPELLED_BLANKS = ("nan", "<NA>")

# Codes for unknown are looked for among this many values at either end of a column.
_ENDS = 8
# The usual ones, such as -1, 98, 999, 8888 and 99.9. They count from this many rows...
_USUAL_CODE, _MIN_CODED_ROWS = re.compile(r"-1|-?(9+[6-9]?|88+|77+)(\.9+)?"), 3
# ...and any other value if it has twice the rows, lies this many widths of the rest away from it,
# and the rest has so many values that it is no ladder of doses.
_ODD_CODE_WIDTHS, _MIN_MEASURED_VALUES = 5, 20
# A joined survey of numbers is thinned to about this many values.
_MOST_VALUES = 4096


class LevelSurvey(NamedTuple):
    """The levels that occur in a column, in the order that its dtypes declare or else sorted."""

    levels: Sequence[Level]
    weights: Array
    empty: float  # the weight of the empty cells
    orders: frozenset[tuple[Level, ...]]

    @classmethod
    def of(cls, column: Labels, weights: Array | None, kept: Mask | None) -> LevelSurvey:
        """Add up the weight of each level in the kept rows."""
        codes = column.codes
        if kept is not None:
            codes, weights = codes[kept], None if weights is None else weights[kept]
        totals = np.zeros(len(column.levels) + 1)  # the first place is for the empty cells
        for rows in row_blocks(len(codes), 1):
            places = np.add(codes[rows], 1, dtype=np.intp)
            totals += np.bincount(places, None if weights is None else weights[rows], len(totals))
        used = totals[1:].nonzero()[0]
        levels = np.array(column.levels, object)[used]
        if not column.ordered:
            is_mixed = len(set(map(type, levels))) > 1
            keys = [(isinstance(x, str), x) for x in levels] if is_mixed else levels.tolist()
            order = sorted(range(len(keys)), key=keys.__getitem__)
            levels, used = levels[order], used[order]
        orders = frozenset([column.levels] if column.ordered else [])
        return cls(levels.tolist(), totals[used + 1], totals[0], orders)

    def joined(self, other: LevelSurvey, name: str) -> LevelSurvey:
        """The survey of two parts of a column together."""
        weights = dict(zip(self.levels, self.weights.tolist(), strict=True))
        for level, weight in zip(other.levels, other.weights.tolist(), strict=True):
            weights[level] = weights.get(level, 0.0) + weight
        if len(weights) > MAX_LEVELS:  # here, or an identifier's levels would grow with the rows
            raise too_many_levels(name, f"more than {MAX_LEVELS:,}")
        levels = _in_order(weights, orders := self.orders | other.orders)
        totals = np.array([weights[level] for level in levels])
        return LevelSurvey(levels, totals, self.empty + other.empty, orders)

    def spelled(self, name: str) -> tuple[str, ...]:
        """Spell out the levels, with the reference first and the empty cells last.

        The reference is the first level, unless that is rare; then it is the most frequent one.
        """
        levels, weights = list(self.levels), self.weights
        if self.empty:
            levels, weights = [*levels, EMPTY], np.append(weights, self.empty)
        if not levels:
            raise ValueError(f"{column_of_x(name)} has no values. Leave it out.")
        if len(self.levels) > MAX_LEVELS:
            raise too_many_levels(name, f"{len(self.levels):,}")
        if self.empty or set(map(type, levels)) != {str}:
            # Levels are matched by their spelling, so the number 1 and the text "1" are the same.
            places: dict[Level, int] = {}
            merged = [places.setdefault(str(level), len(places)) for level in levels]
            levels, weights = list(places), np.bincount(merged, weights)
        for blank in _SPELLED_BLANKS:
            if blank in levels:
                warn(
                    f"{column_of_x(name)} holds the text {blank!r}, which is fitted as a level. If "
                    "it stands for an empty cell, make it a missing value; if not, rename it."
                )
        if weights[0] < (_MIN_REFERENCE_SHARE - _ROUNDING) * weights.sum():
            levels.insert(0, levels.pop(np.argmax(weights >= (1 - _ROUNDING) * weights.max())))
        return tuple(map(str, levels))


class NumberSurvey(NamedTuple):
    """The distinct numbers in a column, in rising order."""

    values: Array
    weights: Array
    empty: float  # the weight of the empty cells
    pattern: int  # equal for columns that are empty in the same rows

    @classmethod
    def of(cls, column: Array, weights: Array | None, kept: Mask | None) -> NumberSurvey:
        """Add up the weight of each value in the kept rows."""
        if kept is not None:
            column, weights = column[kept], None if weights is None else weights[kept]
        order = None if weights is None else column.argsort()
        values = (np.sort(column) if order is None else column[order]).astype(float, copy=False)
        n_full = int(values.searchsorted(math.inf))  # NaN comes last
        is_first = np.ones(n_full + 1, bool)
        is_first[1:-1] = values[1:n_full] != values[: max(n_full - 1, 0)]
        edges = is_first.nonzero()[0]
        if weights is None:
            totals, empty = edges[1:] - edges[:-1], len(values) - n_full
        else:
            weights = weights[order]
            totals, empty = np.add.reduceat(weights[:n_full], edges[:-1]), weights[n_full:].sum()
        pattern = zlib.crc32(np.packbits(np.isnan(column)).data) if empty else 0
        return cls(values[edges[:-1]], totals.astype(float), float(empty), pattern)

    def joined(self, other: NumberSurvey) -> NumberSurvey:
        """The survey of two parts of a column together. Its ends stay exact."""
        values, weights = np.hstack([self[:2], other[:2]])
        values, weights, _, _ = NumberSurvey.of(values, weights, None)
        if (step := len(values) // _MOST_VALUES) > 1:
            places = np.arange(len(values))
            starts = places[(places % step == 0) | (np.minimum(places, places[::-1]) <= 2 * _ENDS)]
            middles = (starts + np.append(starts[1:], len(values))) // 2
            values, weights = values[middles], np.add.reduceat(weights, starts)
        pattern = hash((self.pattern, other.pattern))
        return NumberSurvey(values, weights, self.empty + other.empty, pattern)

    def settle(self, conversion: Conversion) -> Conversion:
        """Add the codes for unknown, and the typical value that is to fill the gaps."""
        values, weights = self[:2]
        if not len(values):
            return conversion
        is_code = _far_codes(values, weights, 1) | _far_codes(values[::-1], weights[::-1], -1)[::-1]
        unknown, values, weights = values[is_code], values[~is_code], weights[~is_code]
        reached = weights.cumsum()
        shares = np.array([0.002, 0.5 - _ROUNDING, 0.998]) * reached[-1]
        low, typical, high = values[reached.searchsorted(shares)].tolist()
        reach = max(high - typical, typical - low) or 1.0
        away = (values.clip(low, high) - typical) / reach
        spread = reach * math.sqrt(weights @ away**2 / reached[-1])
        return conversion._replace(unknown=tuple(unknown.tolist()), typical=typical, spread=spread)


Survey = LevelSurvey | NumberSurvey


def _far_codes(values: Array, weights: Array, side: int) -> Mask:
    """Mark the repeated values that lie far beyond the rest, at the end of these sorted ones."""
    is_code, n = np.zeros(len(values), bool), len(values)
    for edge in range(max(n - 1 - _ENDS, (n - 1) // 2, 1), n - 1):
        last, middle = values.item(edge), values.item(edge // 2)
        width = 2 * side * (last - middle)
        if side * (values.item(edge + 1) - last) < width:
            continue
        for k in range(edge + 1, n):
            if _USUAL_CODE.fullmatch(f"{values[k]:.12g}"):
                is_code[k] |= weights[k] >= _MIN_CODED_ROWS
            elif edge >= _MIN_MEASURED_VALUES and weights[k] >= 2 * _MIN_CODED_ROWS:
                is_code[k] |= side * (values.item(k) - last) >= _ODD_CODE_WIDTHS * width
    return is_code


def _in_order(levels: Collection[Level], orders: Collection[Sequence[Level]]) -> list[Level]:
    declared = next(iter(orders)) if len(orders) == 1 else merge_orders(orders)
    order = [level for level in declared if level in levels]
    return order if len(order) == len(levels) else sorted_levels(levels)
