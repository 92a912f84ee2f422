"""From the solver's coefficients to those of the model, in the units of X, and back."""

from __future__ import annotations

import math

import numpy as np

from rsim._estimation.objective.layout import Layout
from rsim._estimation.objective.plain import Plain
from rsim._estimation.objective.solver import State
from rsim._native.records import Curve as Hermite
from rsim._terms.sparse import HORIZON
from rsim._terms.terms import Terms
from rsim._typing import Floats

# Beyond the rows, the bend of a link levels off over this many standard deviations of the index.
REACH = 1.0


class Units:
    """The linear maps between a layout's coefficients and the model's. The solver's index is
    ``(the model's - origin) / step``. Each map works along the first axis."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.scaling = layout, layout.scaling
        self.n_features = first = sum(len(term.places) for term in layout.terms)
        fitted = {term.name: term.fitted(self.scaling) for term in layout.terms}
        for bend in sorted(layout.bends, key=lambda bend: bend.term.places[0]):
            fitted[bend.term.name] = bend.fitted(self.scaling, first)
            first += bend.spline.size
        self.terms = Terms(tuple(fitted.values()))
        self._places = {term.name: term.places for term in self.terms}
        self._slopes = np.array([term.places[0] for term in self.terms.numbers], np.intp)

    def to_model(self, coef: Floats) -> tuple[Floats, Floats]:
        """The model's coefficients before its index is scaled to length 1; and the constants that
        are then left over, beside the link and in the index."""
        layout, scaling, rest = self.layout, self.scaling, coef.shape[1:]
        out, left = np.zeros((len(self.terms.in_index), *rest)), np.zeros((2, *rest))
        slopes = coef[: layout.constant].copy()
        left[int(layout.has_index)] = coef[layout.constant]
        for block, span in layout.spans.items():
            common, own = block.to_model(coef[span], scaling)
            out[self._places[block.term.name][-len(own) :]] = own
            if block.record.number >= 0:
                slopes[block.record.number] += common
            else:
                left[int(block.term.in_index)] += common
        out[self._slopes] = slopes = (slopes.T * scaling.per_unit).T
        inside = self.terms.in_index[self._slopes]
        left -= np.array([scaling.centre * ~inside, scaling.centre * inside]) @ slopes
        return out, left

    def from_model(self, terms: Terms, vector: Floats) -> Floats:
        """The solver's coefficients for the index of a model of the same columns, up to its scale
        and origin."""
        layout, coef = self.layout, np.zeros(self.layout.size)
        coef[: layout.constant] = vector[self._slopes] * self.scaling.spread
        earlier = {term.name: term for term in terms if len(term.places)}
        for block, span in layout.spans.items():
            term = earlier[block.term.name]
            coef[span] = block.from_model(term, vector[term.places], self.scaling)
        coef *= layout.is_free * layout.in_index
        return coef / (np.abs(coef).max() or 1.0)

    def from_features(self, direction: Floats) -> Floats:
        """The solver's coefficients for an index with these features' coefficients."""
        vector = np.append(direction, np.zeros(self.n_features - len(direction)))
        return self.from_model(self.layout.terms, vector)

    def entries(self, centred: Floats) -> Floats:
        """The model's entries from the solver's, both less their means."""
        out = np.zeros((len(self.terms.in_index), *centred.shape[1:]))
        out[self._slopes] = (centred[: self.layout.constant].T * self.scaling.spread).T
        for block, span in self.layout.spans.items():
            own = block.entries(centred[span], self.scaling)
            out[self._places[block.term.name][-len(own) :]] = own
        return out

    def mean_entries(self, means: Floats) -> Floats:
        """The means of the model's entries, from those of the solver's."""
        out = self.entries(means)
        out[self._slopes] += self.scaling.centre
        return out

    def with_tables(self, coef: Floats, step: float) -> Terms:
        """The model's terms, given the solver's coefficients and the `step` of `plain`."""
        carried = self.layout.carried.items()
        tables = [t.times(coef[k] * step**c.in_index) for c, k in carried for t in c.tables]
        return self.terms.with_tables(tables)

    def plain(
        self, state: State, ends: tuple[float, float], sign: float
    ) -> tuple[Plain, float, float]:
        """The fit, with its link between these values of the solver's index; the step; the origin.

        A `sign` of 0 makes the last coefficient of the index positive.
        """
        vector, (level, shift) = self.to_model(state.coef)
        inside = self.terms.in_index
        q = int(inside[: self.n_features].sum())
        if state.link is None:
            flat = Hermite(np.array([-1.0, 1.0]), np.full(2, level), np.zeros(2), REACH)
            return (
                Plain(vector[:0], vector[: self.n_features], flat, vector[self.n_features :]),
                1.0,
                0.0,
            )
        if vector[:q].any():
            step = 1 / math.hypot(*vector[:q].tolist())
            step = math.copysign(step, sign or vector[vector[:q].nonzero()[0][-1]])
        else:  # only bends about lines that are exactly flat, or block terms
            step, vector[:q][-1:] = (1e100 if q else math.copysign(1, sign)), 1e-100
        vector[inside] = vector[inside] * step + 0.0
        origin, inner = -shift * step, state.link.knots
        low, high = ends if ends[0] < ends[1] else inner[[0, -1]]
        places = np.concatenate(([low], inner[(low < inner) & (inner < high)], [high]))
        places = places if step > 0 else places[::-1].copy()
        knots = origin + step * places
        # An index far from 0 may not have the digits to tell neighbouring knots apart.
        apart = knots[1:] - knots[:-1] > 1e-9 * abs(step)
        if not apart.all():
            apart = np.append(True, apart)
            knots, places = knots[apart], places[apart]
        _, values, slopes, *_ = state.link.curve(state.values, places, REACH)
        link = Hermite(knots, values + level, slopes / step, REACH * abs(step), HORIZON * abs(step))
        parts = vector[:q], vector[q : self.n_features], link, vector[self.n_features :]
        return Plain(*parts), step, float(origin)
