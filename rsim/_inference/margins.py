"""What a model keeps of each column once its rows are gone: its values, and the totals at each."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rsim._estimation.sampling.source import Source
from rsim._inference.components import Component
from rsim._inference.parameters import Parameters
from rsim._inference.rows import block_of, exposure_of
from rsim._native.records import Rows
from rsim._terms.expansion import Expansion
from rsim._typing import Floats, Ints

# A number with no more distinct values than this is listed at each of them.
FEW_VALUES = 200
# Otherwise it gets a grid of about this many, or fewer if there would be more than so many in all.
GRID_VALUES, FEWEST_GRID_VALUES, ALL_GRID_VALUES = 100, 9, 2000


class Cells(NamedTuple):
    """The totals of a pair of columns, at each combination of their values that has rows."""

    other: int  # the position of the second column's margin
    places: Floats  # in the first margin, times the length of the second, plus that in the second
    rows: Floats
    exposure: Floats
    observed: Floats


class Margin(NamedTuple):
    """One term's column. A factor's `values` are its codes. A number's end in NaN for any gaps."""

    values: Floats
    rows: Floats  # at each level, or nearest to each value
    reference: int  # its place in `values`
    exposure: Floats | None = None  # a model saved in version 2 has none
    observed: Floats | None = None
    pairs: tuple[Cells, ...] = ()  # those in which it is first, if there can be a rating table


def find_margins(parameters: Parameters, sample: Rows, source: Source) -> list[Margin]:
    """The margin of each of `Parameters.tabulated`, from one pass. A tariff's pairs take another.

    The sample gives each number its values, and the pass adds those that the sample lacks.
    """
    components = parameters.tabulated
    n_numbers = sum(not component.n_levels for component in components) or 1
    size = min(max(ALL_GRID_VALUES // n_numbers, FEWEST_GRID_VALUES), GRID_VALUES)
    drafts = [_draft(component, sample, size) for component in components]
    tables = source.total(partial(_tally, parameters, drafts), _add_tables)
    margins = list(map(partial(_settled, size=size), components, drafts, tables))
    if not parameters.is_straight or not (pairs := rated_pairs(parameters)):
        return margins
    tables = source.total(partial(_tally_pairs, parameters, margins, pairs), _add_tables)
    for (first, second), table in zip(pairs, tables, strict=True):
        cells = Cells(second, *table)
        margins[first] = margins[first]._replace(pairs=(*margins[first].pairs, cells))
    return margins


def rated_columns(parameters: Parameters) -> dict[str, int]:
    """For each of the caller's columns with a term of its own, that term's place among the
    tabulated ones. They are in the caller's order."""
    encoding, found = parameters.encoding, dict[str, int]()
    for k, component in enumerate(parameters.tabulated):
        if not component.is_interaction:
            found.setdefault(component.origin.name, k)
    return {name: found[name] for name in encoding.inputs if name in found}


def rated_pairs(parameters: Parameters) -> list[tuple[int, int]]:
    """The pairs of `rated_columns` that act together, in a formula or as the fit found."""
    columns, tabulated = rated_columns(parameters), parameters.tabulated
    named = {c.axes[0]: c.origin.name for c in tabulated if not c.is_interaction}
    groups = [[named.get(axis, "") for axis in c.axes] for c in parameters.components]
    if isinstance(encoding := parameters.encoding, Expansion):
        groups += [[v.column for v in effect.variables] for effect in encoding.formula.effects]
    found: dict[frozenset[str], tuple[int, int]] = {}
    for names in (list(dict.fromkeys(group)) for group in groups):
        if len(names) == 2 and columns.keys() >= set(names):
            found.setdefault(frozenset(names), (columns[names[0]], columns[names[1]]))
    return list(found.values())


def grid_over(column: Floats, weights: Floats, size: int = GRID_VALUES) -> Floats:
    """Round values over the whole range, which lie closer together where the rows do."""
    values, codes = np.unique(column, return_inverse=True)
    if len(values) <= size:
        return values
    ranks = np.cumsum(np.bincount(codes, weights))
    # Half of the steps go by rank, and half by distance.
    blend = (ranks - ranks[0]) / (ranks[-1] - ranks[0]) + (values - values[0]) / np.ptp(values)
    marks = np.unique(np.interp(np.linspace(0, 2, size), blend, values))
    rounded = list(map(_rounded, marks.tolist(), np.gradient(marks).tolist()))
    step, last_step = marks[1] - marks[0], marks[-1] - marks[-2]
    low, high = _rounded(values[0], step, math.floor), _rounded(values[-1], last_step, math.ceil)
    grid = np.unique(np.clip([low, *rounded[1:-1], high], low, high))
    return grid if (values % 1).any() else np.unique(grid.round())


def nearest(values: Floats, column: Floats) -> Ints:
    """The place of the nearest of some rising values. NaN goes to the last, which is then NaN."""
    middles = np.nan_to_num(values[:-1] / 2 + values[1:] / 2, nan=np.inf)
    return middles.searchsorted(column)


class _Draft(NamedTuple):
    """The values that the sample shows, in the units of the term."""

    values: Floats
    is_grid: bool
    median: float


def _draft(component: Component, sample: Rows, size: int) -> _Draft:
    if component.n_levels:
        return _Draft(np.arange(float(component.n_levels)), False, 0.0)
    column, weights = _column(component, sample), sample.case_weight
    is_known = ~np.isnan(column)
    is_used = is_known & (weights > 0) if (weights[is_known] > 0).any() else is_known
    if not is_used.any():
        return _Draft(np.array([typical := component.conversion().typical]), False, typical)
    values, weights = np.unique(column[is_known]), np.maximum(weights[is_used], 1e-300)
    median = float(np.quantile(column[is_used], 0.5, weights=weights, method="inverted_cdf"))
    if len(values) <= FEW_VALUES:
        return _Draft(values, False, median)
    return _Draft(_grid(component, column[is_used], weights, size), True, median)


def _tally(parameters: Parameters, drafts: list[_Draft], rows: Rows) -> Floats:
    """For each column, a line of values above three of totals. A row that the draft's values do
    not cover keeps its own value, or beyond a grid takes one of a few further ones."""
    amounts, tables = _amounts(parameters, rows), []
    for component, (values, is_grid, _) in zip(parameters.tabulated, drafts, strict=True):
        column = _column(component, rows)
        if component.n_levels:
            places, is_apart = column.astype(np.intp), column < 0
        else:
            places = nearest(values, column)
            is_apart = column != values[places]
            if is_grid:
                is_beyond = ((column < values[0]) | (column > values[-1])) & (rows.case_weight > 0)
                is_apart = is_beyond | np.isnan(column)
                column[is_beyond] = _further(values, column[is_beyond])
                if parameters.ranges is not None:
                    column = column.clip(*parameters.ranges[:, component.axes[0].column])
        places[is_apart] = len(values)
        sums = [np.bincount(places, line, len(values) + 1)[:-1] for line in amounts]
        is_apart &= not component.n_levels
        apart = _merged(np.vstack([column[is_apart], amounts[:, is_apart]]))
        tables.append(np.hstack([[values, *sums], apart]))
    return np.fromiter(tables, object)


def _further(grid: Floats, column: Floats) -> Floats:
    """Values beyond a grid, with their distance from it rounded up to one digit."""
    end = column.clip(grid[0], grid[-1])
    unit = 10 ** np.floor(np.log10(distance := abs(column - end)))
    return np.asarray(end + np.sign(column - end) * unit * np.ceil(distance / unit))


def _add_tables(left: Floats, right: Floats) -> Floats:
    return np.fromiter((_merged(np.hstack(pair)) for pair in zip(left, right, strict=True)), object)


def _settled(component: Component, draft: _Draft, table: Floats, size: int) -> Margin:
    table = _merged(table)
    if component.n_levels:
        return Margin(table[0], table[1], 0, table[2], table[3])
    is_gap = np.isnan(table[0])
    values = seen = table[0, ~is_gap]
    if draft.is_grid:
        values = np.unique([seen[0], *draft.values, seen[-1]])
    elif len(seen) > FEW_VALUES:
        values = _grid(component, seen, table[1, ~is_gap], size)
    reference = int(nearest(values, np.array(draft.median))) if len(values) > 2 else 0
    values = np.append(values, table[0, is_gap])
    places = nearest(values, table[0])
    rows, exposure, observed = np.array(
        [np.bincount(places, line, len(values)) for line in table[1:]], float
    )
    return Margin(values, rows, reference, exposure, np.nan_to_num(observed))


def _tally_pairs(
    parameters: Parameters, margins: list[Margin], pairs: list[tuple[int, int]], rows: Rows
) -> Floats:
    tabulated, amounts = parameters.tabulated, _amounts(parameters, rows)
    used = {k for pair in pairs for k in pair}
    at = {k: nearest(margins[k].values, _column(tabulated[k], rows)) for k in used}
    cells = (at[j] * len(margins[k].values) + at[k] for j, k in pairs)
    return np.fromiter((_merged(np.vstack([each, amounts])) for each in cells), object)


def _column(component: Component, rows: Rows) -> Floats:
    """The values or codes of a term's column, with NaN for a number's gaps."""
    column, flag = component.axes[0].of(block_of(rows)).astype(np.float64), component.flag()
    return column if flag is None else np.where(rows.x[:, flag] > 0, np.nan, column)


def _amounts(parameters: Parameters, rows: Rows) -> Floats:
    """Each row's count, exposure and observed amount, as three lines."""
    family, volume = parameters.family, rows.counts
    volume = volume if rows.precision is None else volume * rows.precision
    with np.errstate(over="ignore"):
        observed = volume * family._observed(rows.y)
    return np.array([rows.counts, volume * exposure_of(family, rows.offset), observed])


def _merged(table: Floats) -> Floats:
    """Add up the columns of a table that are equal in its first line."""
    keys, places = np.unique(table[0], return_inverse=True)
    sums = (np.nan_to_num(np.bincount(places, line, len(keys))) for line in table[1:])
    return np.array([keys, *sums], np.float64)


def _grid(component: Component, column: Floats, weights: Floats, size: int) -> Floats:
    """A grid in the units of the term, whose values are round in those of the caller's column."""
    origin = component.origin
    return origin.variable.of(grid_over(origin.in_column(column), weights, size), None)


def _rounded(value: float, step: float, how: Callable[[float], int] = round) -> float:
    """To the largest power of ten within a step; but never to 0, whose logarithm may be taken."""
    if not (value and 1e-290 < step < 1e290):
        return value
    digits = -math.floor(math.log10(min(step, abs(value))))
    return round(how(round(value * 10.0**digits, 9)) / 10.0**digits, digits)
