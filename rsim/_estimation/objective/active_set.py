"""Minimising at the cost of the numbers that are kept, however many are left out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from rsim._estimation.objective.layout import Layout
from rsim._estimation.objective.solver import Objective, Solution, State, Sums
from rsim._estimation.sampling.source import Adder, OneBlock, Source
from rsim._native import native
from rsim._native.records import Control, Rows
from rsim._terms.terms import Terms
from rsim._typing import Floats, Ints

T = TypeVar("T")
# With fewer numbers to save than this, copying the rest costs more than it saves.
WORTHWHILE = 30


class ActiveSet(Objective):
    """The same objective. A solution's sums are 0 for the numbers that are left out."""

    @classmethod
    def of(cls, objective: Objective, terms: Terms) -> Objective:
        """That objective itself, unless there is much to save."""
        if sum(term.name in terms.left_out for term in terms.numbers) < WORTHWHILE:
            return objective
        return cls(**{field.name: getattr(objective, field.name) for field in fields(objective)})

    def minimise(
        self, state: State, control: Control, moving: Floats | None = None, units: Any = None
    ) -> Solution:
        layout, n_link = state.layout, len(state.values)
        out, needed = layout.terms.left_out, {record.number for record in layout.records}
        needed = needed.union(*(carrier.numbers for carrier in layout.carriers))
        kept = [t.number for t in layout.terms.numbers if t.name not in out or t.number in needed]
        narrow, columns = _narrow(layout, kept), np.array(kept, np.intp)
        places = np.r_[columns, layout.constant : layout.size]
        everywhere = np.r_[:n_link, n_link + places]
        there = dict(zip(layout.penalties, narrow.penalties, strict=True))
        back = dict(zip(narrow.penalties, layout.penalties, strict=True))

        source: Source = _Columns(self.source, columns)
        if type(self.source) is OneBlock:
            source = OneBlock(_taken(self.source.rows, columns))
        moments = self.moments[_in_arrow(places, layout.size, layout.n_diagonal)]
        effects = _rekeyed(self.design_effects, there)
        found = Objective.minimise(
            replace(
                self, source=source, moments=moments, reuse_hessian=False, design_effects=effects
            ),
            State(
                narrow,
                state.link,
                state.values,
                state.coef[places],
                _rekeyed(state.smoothing, there),
            ),
            control,
            None if moving is None else moving[everywhere],
            units and _rekeyed(units, there),
        )

        size, first = n_link + layout.size, native.N_TOTALS + 3 * (n_link + layout.size)
        flat = np.zeros(first + layout.n_diagonal + size * (size - layout.n_diagonal))
        sums, coef = Sums(flat, size, layout.n_diagonal), np.zeros(layout.size)
        flat[: native.N_TOTALS], coef[places] = found.sums.totals, found.state.coef
        sums.vectors[:, everywhere] = found.sums.vectors
        sums.arrow[_in_arrow(everywhere, size, layout.n_diagonal)] = found.sums.arrow
        smoothing = _rekeyed(found.state.smoothing, back)
        return found._replace(
            state=found.state._replace(layout=layout, coef=coef, smoothing=smoothing),
            sums=sums,
            units=_rekeyed(found.units, back),
            edf=_rekeyed(found.edf, back),
        )


@dataclass(frozen=True, eq=False)
class _Columns:
    """A source with only some of its numbers."""

    source: Source
    columns: Ints

    @property
    def n_rows(self) -> int:
        return self.source.n_rows

    def gather(self, task: Callable[[Rows], T]) -> list[T]:
        return self.source.gather(partial(_visit, task, self.columns))

    def total(self, task: Callable[[Rows], Floats], add: Adder = np.add) -> Floats:
        return self.source.total(partial(_visit, task, self.columns), add)

    def trimmed(self, rule: Callable[[Rows], Floats]) -> Source:
        return _Columns(self.source.trimmed(partial(_visit, rule, self.columns)), self.columns)


def _narrow(layout: Layout, kept: list[int]) -> Layout:
    """With only these numbers."""
    place = {number: k for k, number in enumerate(kept)}
    gone = {term.name for term in layout.terms.numbers if term.number not in place}
    terms: dict[str, Any] = {
        t.name: t.renumbered(place) for t in layout.terms if t.name not in gone
    }
    return replace(
        layout,
        terms=replace(layout.terms, items=tuple(terms.values())),
        numbers=layout.numbers.take(kept, axis=1),
        grouped=tuple(replace(block, term=terms[block.term.name]) for block in layout.grouped),
        bends=tuple(replace(bend, term=terms[bend.term.name]) for bend in layout.bends),
        carriers=tuple(carrier.renumbered(place) for carrier in layout.carriers),
        held=frozenset(each for each in layout.held if each[0] in terms),
    )


def _in_arrow(places: Ints, size: int, n_diagonal: int) -> Ints:
    """Where the cross-products of these coefficients lie. They include all the diagonal ones."""
    front = places[:, None] * (size - n_diagonal) + places[: len(places) - n_diagonal]
    return np.concatenate((np.arange(n_diagonal), n_diagonal + front.ravel()))


def _rekeyed(values: dict[object, float], keys: dict[Any, Any]) -> dict[object, float]:
    return {keys.get(key, key): value for key, value in values.items()}


def _taken(rows: Rows, columns: Ints) -> Rows:
    return rows._replace(x=rows.x.take(columns, axis=1))


def _visit(task: Callable[[Rows], T], columns: Ints, rows: Rows) -> T:
    return task(_taken(rows, columns))
