"""The part of `Model` that explains its terms in data frames."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rsim._data.arrays import as_vector
from rsim._data.columns import as_level
from rsim._data.dataset import Dataset, prepare
from rsim._data.frames import is_pandas, open_table
from rsim._data.selection import locate
from rsim._data.series import read_any
from rsim._data.wording import listing
from rsim._inference import intervals
from rsim._inference.components import CURVE_POINTS, Component
from rsim._inference.relativities import Relativities
from rsim._results.prediction import Predicting
from rsim._typing import Floats

if TYPE_CHECKING:
    import pandas as pd

# The steps along each number of a pair.
GRID_POINTS = 25


class Tabulating(Predicting):
    """The terms, their curves and their importances."""

    _relativities: tuple[Relativities, ...] | None  # a model saved in version 1 has none
    _importances: Floats  # of each component

    @property
    def selected(self) -> list[str]:
        """The columns that play a part: all but those that `select` left out, or that are idle."""
        encoding = self._encoding
        names, kept = (
            encoding.column_names,
            {c.name for c in self._parameters.components if c.is_kept},
        )
        flags = {names[j]: names[flag] for j, flag in encoding.gaps.items()}
        return [n for n in names if {n, flags.get(n)} & kept and n not in flags.values()]

    def importances(self) -> pd.Series[float]:
        """How much each column or pair moves the prediction.

        It is the standard deviation, over the fitted rows, of that term's effect on the family's
        scale, such as the logarithm of the mean. Rows that were trimmed do not count.

        Returns
        -------
        pandas.Series
            Largest first, under the names that `terms` has.
        """
        import pandas as pd

        owners = {each.owner for each in self._parameters.components}
        return pd.Series(
            {k: v for k, v in self._ranking().items() if k in owners}, name="importance"
        )

    def terms(self, X: Any) -> pd.DataFrame:
        """Each term's part in the index, or beside the link.

        Parameters
        ----------
        X : array-like or data frame

        Returns
        -------
        pandas.DataFrame
            A column for each term. Those of the index come first, and add up to ``index(X)``.
            A number's includes the effect of its empty cells. The loading of `balance` acts beside
            the link: a term there includes its own, and one in the index has it in a further
            column, such as ``age (loading)``.
        """
        import pandas as pd

        block, parts = self._block(X), dict[str, Floats]()
        with np.errstate(over="ignore", invalid="ignore"):
            for each in self._parameters.components:
                parts[each.owner] = parts.get(each.owner, 0.0) + each.loaded_part(block)
            for each in self._parameters.components:
                if each.in_index and each.loading:
                    parts[f"{each.name} (loading)"] = each.loading.shift(block)
            for old in self._parameters.loading.parts:
                if old.segments.by == "fit":
                    parts["(loading)"] = old.shift(block, self._without_offset(block, X)[1])
        for part in parts.values():
            self._refuse(block, part)
        has_labels = is_pandas(X) and len(X) == block.n_rows
        return pd.DataFrame(parts, index=X.index if has_labels else None)

    def term_curve(self, column: Any, values: Any = None, level: float = 0.95) -> pd.DataFrame:
        """One term's part, as in `terms`, at each value or level of its column.

        Parameters
        ----------
        column : str, int or a pair of names
            A pair is given as ``("a", "b")`` or ``"a:b"``.
        values : array-like, optional
            By default every level, or even steps over a number's whole range. A column
            of dates takes and gives dates. For a pair, a list of two values for each point; by
            default a grid, whose ``value`` holds tuples.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            With ``value``, ``part``, ``lower`` and ``upper``. Only differences in a part mean
            anything, so the band is that of its distance from the reference level's part, or for
            a number, from its mean part. The index keeps its fitted spread. A term in the index
            along which `balance` varies has that in ``loading``, as for `terms`.
        """
        import pandas as pd

        component = self._component(column, "column")
        points = self._grid(component) if values is None else _points(component, values)
        part, variance = component.along(self._uncertainty, *points)
        lower, upper = intervals.around(part, variance, level, self._uncertainty).T
        labels = [component.shown(at, k) for k, at in enumerate(points)]
        shown = labels[0] if len(labels) == 1 else list(zip(*labels, strict=True))
        curve = {"value": shown, "part": part, "lower": lower, "upper": upper}
        if component.in_index and component.loading:
            curve["loading"] = component.loading.shift(component.at(*points))
        return pd.DataFrame(curve)

    def _read(self, X: Any, y: Any, **vectors: Any) -> Dataset:
        """New rows with their responses."""
        parameters = self._parameters
        self._require_offset(vectors["offset"])
        rows = prepare(
            X,
            y,
            support=parameters.family._support,
            classes=parameters.classes,
            allow_unseen=parameters.settings.unseen,
            encoding=parameters.encoding,
            check_size=False,
            **vectors,
        )
        if len(rows.y) == 0:
            raise ValueError("there is no row of positive weight to take the mean over.")
        return rows

    def _ranking(self) -> dict[str, float]:
        """Each component's importance, largest first."""
        names = (component.name for component in self._parameters.components)
        return dict(
            sorted(zip(names, self._importances.tolist(), strict=True), key=lambda x: -x[1])
        )

    def _component(self, key: Any, option: str) -> Component:
        """The component of a column, by name or position, or of a pair."""
        named = {each.name: each for each in self._parameters.components}
        names, text = self._encoding.column_names, key
        if isinstance(key, tuple) and str(key) not in names:
            text = ":".join(map(str, key))
        if isinstance(text, str):
            for name in (text, ":".join(reversed(text.split(":")))):
                if name in named:
                    return named[name]
        return named[names[locate(text, names, option, [n for n in named if n not in names])]]

    def _grid(self, component: Component) -> list[Floats]:
        """Every level, or even steps over a number's range; for a pair, their product."""
        steps, sides = CURVE_POINTS if len(component.axes) == 1 else GRID_POINTS, []
        for axis in component.axes:
            if axis.n_levels:
                sides.append(np.arange(float(axis.n_levels)))
            else:
                sides.append(np.unique(np.linspace(*self._span(axis.column), steps)))
        return [each.ravel() for each in np.meshgrid(*sides, indexing="ij")]

    def _span(self, number: int) -> tuple[float, float]:
        """The range of a column of numbers."""
        term = self._parameters.terms.numbers[number]
        if self._relativities is None:
            centre = self._uncertainty.centre[term.places[0]]
            reach = 2 * self._parameters.spreads[term.places[0]]
            return centre - reach, centre + reach
        found = zip(self._parameters.tabulated, self._relativities, strict=True)
        values = next(each.margin.values for component, each in found if term in component.terms)
        return np.nanmin(values), np.nanmax(values)


def _points(component: Component, values: Any) -> list[Floats]:
    """The values or codes along each axis, from the caller's values."""
    sides = [values]
    if len(component.axes) > 1:
        table = np.array(list(values), object)
        if table.ndim != 2 or table.shape[1] != 2:
            raise ValueError(
                f"values must hold two values for each point of the pair {component.name!r}, as in "
                "[(a1, b1), (a2, b2)]."
            )
        sides = table.T.tolist()
    return [points_along(component, axis, side) for axis, side in enumerate(sides)]


def points_along(component: Component, axis: int, values: Any) -> Floats:
    """The codes, days or numbers that the caller's values stand for along an axis."""
    if levels := component.levels(axis):
        return _codes(values, levels, component.axis_name(axis))
    if (conversion := component.conversion(axis)).clock:
        column = open_table(values if np.ndim(values) else [values], "values").fetch(0)
        values = conversion.numbers(read_any(column, "values"), "values")
    return as_vector(np.ravel(values), "values")


def _codes(values: Any, levels: tuple[str, ...], name: str) -> Floats:
    places = {level: float(k) for k, level in enumerate(levels)}
    wanted = [str(as_level(value)) for value in np.ravel(np.array(values, object)).tolist()]
    if unknown := [value for value in wanted if value not in places]:
        raise ValueError(
            f"values has {listing(unknown)}, which the fit never saw in {name!r}. "
            f"Choose from {listing(levels)}."
        )
    return np.array([places[value] for value in wanted])


def whole_if_possible(counts: Floats) -> Any:
    """Counts as integers, unless weights have made fractions of them."""
    whole = np.rint(counts)
    is_whole = np.allclose(counts, whole, rtol=1e-9, atol=0) and whole.max() < 2**53
    return whole.astype(np.int64) if is_whole else counts
