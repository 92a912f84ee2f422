"""The fitted terms as a user sees them: one component for each column, or pair of columns.

Tables, tests and plots ask a `Component`, and never read the coefficients or their covariance.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rsim._data.block import Block
from rsim._data.conversion import Conversion
from rsim._data.design import Encoding
from rsim._estimation.objective.plain import Plain
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.intervals import WaldTest, wald
from rsim._inference.loading import NO_LOADING, Loading, SegmentLoading
from rsim._terms.origins import Origin
from rsim._terms.term import Axis, Term
from rsim._terms.terms import Terms
from rsim._typing import Floats, Ints

# Enough for a curve to look smooth.
CURVE_POINTS = 101


@dataclass(frozen=True, eq=False)
class Component:
    """All the terms of one column or pair, such as a number's curve and its fine detail."""

    name: str
    terms: tuple[Term, ...]  # the first sets the axes
    fit: Plain
    encoding: Encoding
    model_terms: Terms
    loading: SegmentLoading | None = None  # that of `balance` along its column, beside the link

    @property
    def in_index(self) -> bool:
        return self.terms[0].in_index

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The one or two encoded columns along which it is tabulated."""
        return self.terms[0].axes

    @cached_property
    def places(self) -> Ints:
        """The positions of its coefficients in the dense vector, which may lack some or all."""
        return np.concatenate([term.places for term in self.terms])

    @cached_property
    def is_kept(self) -> bool:
        """Whether it plays any part."""
        return any(coef.any() or not len(coef) for _, coef in self._with_coef())

    @property
    def is_bent(self) -> bool:
        """Whether it follows a number in more than a straight line."""
        return any(term.is_bent for term in self.terms)

    @property
    def is_interaction(self) -> bool:
        """Whether it reads two encoded columns: a pair, or a slope for each level."""
        return len(self.terms[0].reads) > 1

    @property
    def n_levels(self) -> int:
        """The levels of its first axis, or 0 if that is a number."""
        return self.axes[0].n_levels

    @property
    def is_categorical(self) -> bool:
        """Whether it is a factor by itself, whose levels have relativities."""
        return self.n_levels > 0 and not self.is_interaction

    @property
    def description(self) -> str:
        """What it is, such as ``curve`` or ``12 levels``."""
        return ", ".join(dict.fromkeys(term.description for term in self.terms))

    @cached_property
    def origin(self) -> Origin:
        """The column behind a term such as ``log(x)``, and the terms that move with it."""
        return Origin.of(self.terms[0], self.model_terms, self.encoding)

    def axis_name(self, axis: int = 0) -> str:
        """The name of the encoded column along one of its axes."""
        return self.encoding.column_names[self._position(axis)]

    @cached_property
    def owner(self) -> str:
        """Its own name, but for the flag of a number's gaps, the name of that number."""
        names = self.encoding.column_names
        return (
            names[self.encoding.owners[names.index(self.name)]] if self.name in names else self.name
        )

    def conversion(self, axis: int = 0) -> Conversion:
        """How the column along one of its axes is read, and so whether it has a clock."""
        return self.encoding.conversion(self._position(axis))

    def shown(self, values: Floats, axis: int = 0) -> list[Any]:
        """The caller's levels, dates or numbers at these points of one of its axes."""
        if levels := self.levels(axis):
            return [levels[int(code)] for code in values]
        clock = self.conversion(axis).clock
        return list(clock.shown(values) if clock else values.tolist())

    def levels(self, axis: int = 0) -> tuple[str, ...]:
        """The labels of the codes along one of its axes. A number has none."""
        return self.encoding.levels[self._position(axis)] or ()

    def part(self, block: Block) -> Floats:
        """Its value in each row."""
        return sum((t.part(block, coef) for t, coef in self._with_coef()), np.zeros(block.n_rows))

    def loaded_part(self, block: Block) -> Floats:
        """`part`, with the column's loading if that is on the same side of the link."""
        part = self.part(block)
        return part if self.in_index or not self.loading else part + self.loading.shift(block)

    def mean_part(self, uncertainty: Uncertainty) -> float:
        """The mean of `part` over the fitted rows. Terms without places are centred already."""
        return float(uncertainty.centre[self.places] @ self.fit.vector[self.places])

    def at(self, *values: Floats) -> Block:
        """Rows that have these values or codes along its axes. NaN is an empty cell."""
        n_rows, encoding = len(values[0]), self.encoding
        numbers = np.zeros((n_rows, len(encoding.number_columns)))
        block = Block(numbers, np.zeros((n_rows, len(encoding.code_columns)), np.int32))
        self.terms[0].tabulate(block, *values)
        for k, axis in enumerate(self.axes):
            if (flag := self.flag(k)) is not None:
                numbers[:, flag] = is_empty = np.isnan(values[k])
                axis.of(block)[is_empty] = self.conversion(k).typical
        return block

    def flag(self, axis: int = 0) -> int | None:
        """The column of numbers that marks the gaps along one of its axes, if it had any."""
        flag = self.encoding.gaps.get(self._position(axis))
        return None if flag is None else self.encoding.number_columns.index(flag)

    def along(
        self, uncertainty: Uncertainty, *values: Floats, base: int | None = None
    ) -> tuple[Floats, Floats]:
        """The loaded part at these values or codes of its axes, and its variance.

        Only differences in a part mean anything, so the variance is that of its distance from the
        reference level's, or for a number, from its mean over the rows. With a `base` among the
        values, both are measured from that one.
        """
        return self.in_rows(uncertainty, self.at(*values), base)

    def in_rows(
        self, uncertainty: Uncertainty, block: Block, base: int | None = None
    ) -> tuple[Floats, Floats]:
        """The part in each of these rows, and its variance, as for `along`."""
        places = self.places
        part, away = (
            self.loaded_part(block),
            np.hstack([term.entries(block) for term in self.terms]),
        )
        extra = self.extra_variance(uncertainty, block)
        if self.loading and not self.in_index:
            extra += self.loading.variance(block)
        if base is not None:
            part, away, extra = part - part[base], away - away[base], extra + extra[base]
            extra[base] = 0.0
        elif not self.n_levels:
            away = away - uncertainty.centre[places]
        covariance = uncertainty.covariance[np.ix_(places, places)]
        return part + 0.0, ((away @ covariance) * away).sum(axis=1) + extra

    def extra_variance(self, uncertainty: Uncertainty, block: Block) -> Floats:
        """For each row, the variance of `part` that the dense covariance does not give."""
        variance = np.zeros(block.n_rows)
        for term, coef in self._with_coef():
            covariance = uncertainty.covariance[np.ix_(term.places, term.places)]
            variance += term.extra_variance(block, coef, covariance)
        return variance

    def pvalue(self, uncertainty: Uncertainty) -> float:
        """That it plays no part. NaN if it is idle, or is the whole of the index."""
        in_use = np.flatnonzero(self.fit.coef)
        if 0 < len(in_use) <= len(self.places) and np.isin(in_use, self.places).all():
            return math.nan
        test = joint_test(self.fit, uncertainty, [self])
        return test.pvalue if test.df else math.nan

    def _with_coef(self) -> Iterator[tuple[Term, Floats]]:
        vector = self.fit.vector
        return ((term, vector[term.places]) for term in self.terms)

    def _position(self, axis: int) -> int:
        (column, n_levels), encoding = self.axes[axis], self.encoding
        return (encoding.code_columns if n_levels else encoding.number_columns)[column]


def components_of(
    terms: Terms, fit: Plain, encoding: Encoding, loading: Loading = NO_LOADING
) -> tuple[Component, ...]:
    """The model's components, with those of the index first."""
    groups: dict[str, list[Term]] = {}
    for term in terms:
        groups.setdefault(term.name, []).append(term)
    found = []
    for name, each in groups.items():
        axis, *others = each[0].reads
        load = None if others else loading.along(axis)
        found.append(Component(name, tuple(each), fit, encoding, terms, load))
    return tuple(sorted(found, key=lambda component: not component.in_index))


def joint_test(
    fit: Plain,
    uncertainty: Uncertainty,
    components: Iterable[Component],
    features: Iterable[int] = (),
) -> WaldTest:
    """The test that these components, and these single features, play no part."""
    from scipy.special import chdtrc, chdtri

    terms = [term for component in components for term in component.terms]
    places = [*features, *(place for term in terms for place in term.places.tolist())]
    dense = wald(fit, uncertainty, list(dict.fromkeys(places)))
    statistic, df = np.sum([(0.0, 0.0), *(term.extra_test() for term in terms)], axis=0).tolist()
    if not df:
        return dense
    if dense.df:  # as the χ² that has its P value
        statistic += min(float(chdtri(dense.df, dense.pvalue)), dense.statistic)
    return WaldTest(statistic, math.ceil(df + dense.df), float(chdtrc(df + dense.df, statistic)))
