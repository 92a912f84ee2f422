"""The frames of `relativities` and `rating_table`, in the caller's own columns and units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rsim._data.selection import locate
from rsim._data.wording import EMPTY, listing
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.components import Component
from rsim._inference.intervals import around
from rsim._inference.margins import Cells, Margin, nearest, rated_columns
from rsim._inference.parameters import Parameters
from rsim._inference.rating import Tariff
from rsim._inference.relativities import Relativities, is_multiplicative
from rsim._results.tables import points_along, whole_if_possible
from rsim._terms.expansion import Expansion
from rsim._typing import Floats, Ints, Mask

BASE = "(base)"
# The most cells that a pair may have, which is about what a spreadsheet holds.
MOST_CELLS = 1_000_000


class _Side(NamedTuple):
    """The values at which a rating table lists one column."""

    name: str
    values: pd.Index  # as the caller would pass them to `predict`
    places: Ints  # among those, for each value of the column's margin; or -1
    is_reference: Mask

    @property
    def labels(self) -> list[Any]:
        return _labels(self.values)


def relativities_frame(
    parameters: Parameters, uncertainty: Uncertainty, found: Sequence[Relativities], level: float
) -> pd.DataFrame:
    """The table of `Model.relativities`."""
    names, frames = parameters.encoding.column_names, dict[str, tuple[int, pd.DataFrame]]()
    for term, each in zip(parameters.tabulated, found, strict=True):
        # An interaction is in the relativities of its columns, and a flag in those of its number.
        if not term.is_interaction and term.owner == term.name and term.origin.name not in frames:
            margin, name = each.margin, term.origin.name
            figures = each.with_bounds(level, parameters.family, uncertainty)
            is_reference = np.arange(len(margin.rows)) == margin.reference
            labels = _labels(_as_written(term, term.origin.in_column(margin.values)))
            frame = _frame(name, labels, figures, margin.rows, is_reference)
            frames[name] = names.index(term.name), frame
    return _stacked([frame for _, frame in sorted(frames.values())])


class RatingTable:
    """The makings of `Model.rating_table`, or an error that says why there can be none."""

    def __init__(
        self, parameters: Parameters, uncertainty: Uncertainty, margins: Sequence[Margin]
    ) -> None:
        self.parameters, self.uncertainty, self.margins = parameters, uncertainty, margins
        self.columns = rated_columns(parameters)
        _require_tariff(parameters, self.columns)
        base = {}
        for name, k in self.columns.items():
            term, margin = parameters.tabulated[k], margins[k]
            base[name] = _as_written(term, term.origin.in_column(margin.values[[margin.reference]]))
        self.tariff = Tariff(parameters, uncertainty, base)

    def frame(self, base: tuple[Floats, Floats], values: Any, level: float) -> pd.DataFrame:
        """The table, given ``a`` in the base row and its variance."""
        if not isinstance(values := {} if values is None else values, Mapping):
            raise TypeError("values must map names to values, as in {'age': [20, 40, 60]}.")
        names = list(self.columns)
        wanted = {names[locate(key, names, "values")]: each for key, each in values.items()}
        sides = {k: self._side(name, k, wanted.get(name)) for name, k in self.columns.items()}
        whole = _totals(self.margins[next(iter(sides))]).sum(axis=1, keepdims=True)
        frames = [self._lines(BASE, [None], *base, whole, np.array([False]), level)]
        for k, side in sides.items():
            contrast, variance, _ = self.tariff.contrasts({side.name: side.values})
            totals = _gathered(side.places, _totals(self.margins[k]), len(side.values))
            lines = side.labels, contrast, variance, totals, side.is_reference
            frames.append(self._lines(side.name, *lines, level))
        for k, side in sides.items():
            for cells in self.margins[k].pairs:
                frames.append(self._pair(side, sides[cells.other], cells, level))
        return _stacked(frames)

    def _side(self, name: str, position: int, wanted: Any) -> _Side:
        term, margin = self.parameters.tabulated[position], self.margins[position]
        listed = points = term.origin.in_column(margin.values)
        places = np.arange(len(listed))
        if wanted is not None:
            points = points_along(term, 0, list(wanted) if isinstance(wanted, set) else wanted)
            if not len(points):
                raise ValueError(f"values has none for {name!r}. Give some, or leave it out.")
            points = np.unique(np.append(points, listed[np.isnan(listed)]))
            places = nearest(points, listed)
            if term.n_levels:
                places[points[places] != listed] = -1
        return _Side(name, _as_written(term, points), places, points == listed[margin.reference])

    def _pair(self, first: _Side, second: _Side, cells: Cells, level: float) -> pd.DataFrame:
        name, shape = f"{first.name}:{second.name}", (len(first.values), len(second.values))
        if (size := shape[0] * shape[1]) > MOST_CELLS:
            raise ValueError(
                f"the pair {name!r} has {size:,} cells, and the limit is {MOST_CELLS:,}. Ask for "
                "fewer with `values`, or fit with interactions=None."
            )
        j, k = np.indices(shape).reshape(2, -1)
        changes = {first.name: first.values[j], second.name: second.values[k]}
        contrast, variance, is_seen = self.tariff.contrasts(changes)
        down, across = np.divmod(cells.places.astype(np.intp), len(second.places))
        down, across = first.places[down], second.places[across]
        places = np.where((down < 0) | (across < 0), -1, down * shape[1] + across)
        totals = _gathered(places, np.array(cells[2:]), size)
        labels = list(product(first.labels, second.labels))
        is_reference = first.is_reference[j] | second.is_reference[k]
        lines = self._lines(name, labels, contrast, variance, totals, is_reference, level)
        return lines[is_seen | self.parameters.settings.unseen]

    def _lines(
        self,
        name: str,
        labels: list[Any],
        contrast: Floats,
        variance: Floats,
        totals: Floats,
        is_reference: Mask,
        level: float,
    ) -> pd.DataFrame:
        figures = np.column_stack([contrast, around(contrast, variance, level, self.uncertainty)])
        if is_multiplicative(self.parameters.family):
            figures = np.exp(np.minimum(figures, 700.0))
        frame = _frame(name, labels, figures, totals[0], is_reference)
        return frame.assign(exposure=totals[1], observed=totals[2])


def _require_tariff(parameters: Parameters, columns: Mapping[str, int]) -> None:
    if not parameters.is_straight:
        raise ValueError(
            "the link of this model bends, so no table of relativities multiplies out to its "
            'predictions. Fit it with linear="all", or see relativities() for the average effects.'
        )
    if isinstance(encoding := parameters.encoding, Expansion):
        for effect in encoding.formula.effects:
            names = list(dict.fromkeys(variable.column for variable in effect.variables))
            if len(names) > 2 or not columns.keys() >= set(names):
                raise ValueError(
                    f"a rating table cannot list {effect.name!r}. Keep to pairs, and give each of "
                    f"{listing(names)} a term of its own, as in a*b."
                )


def _as_written(term: Component, points: Floats) -> pd.Index:
    """Levels, dates or numbers, from codes or from numbers in the units of the caller's column."""
    if term.n_levels:
        return pd.Index(term.levels(), dtype=object)[points.astype(np.intp)]
    if clock := term.conversion().clock:
        return pd.Index(clock.shown(np.nan_to_num(points))).where(~np.isnan(points))
    return pd.Index(points)


def _labels(values: pd.Index) -> list[Any]:
    return [EMPTY if pd.isna(value) else value for value in values]


def _totals(margin: Margin) -> Floats:
    return np.array([margin.rows, margin.exposure, margin.observed])


def _gathered(places: Ints, totals: Floats, size: int) -> Floats:
    return np.array([np.bincount(places + 1, line, size + 1)[1:] for line in totals])


def _frame(
    name: str, labels: list[Any], figures: Floats, rows: Floats, is_reference: Mask
) -> pd.DataFrame:
    bounds = dict(zip(("relativity", "lower", "upper"), figures.T, strict=True))
    value = pd.Series(labels, dtype=object)
    return pd.DataFrame(
        {"column": name, "value": value, **bounds, "rows": rows, "reference": is_reference}
    )


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(frames, ignore_index=True)
    return table.assign(rows=whole_if_possible(table["rows"].to_numpy()))
