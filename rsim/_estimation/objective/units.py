"""From the solver's coefficients to those of the model, in the units of X, and back."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rsim._estimation.objective.layout import CENTRE, HIGH, LOW, PER_UNIT, Layout
from rsim._estimation.objective.plain import Plain
from rsim._estimation.objective.solver import State
from rsim._estimation.objective.strips import Bend, Levels
from rsim._native.records import Curve as Hermite
from rsim._terms.kinds import Curve, Product, Term
from rsim._terms.splines import Spline
from rsim._terms.terms import Terms
from rsim._typing import Floats

# Beyond the rows, a link levels off over this many standard deviations of the index.
REACH = 1.0


class Units:
    """The linear maps between a layout's coefficients and the model's. The solver's index is
    ``(the model's - origin) / step``. Each map works along the first axis."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.centre, self.per_unit = layout.numbers[CENTRE], layout.numbers[PER_UNIT]
        self.n_features = sum(len(term.places) for term in layout.terms)
        self.terms = layout.terms
        if any(isinstance(term, Curve | Product) for term in layout.terms):
            self.terms = Terms(tuple(self._fitted_terms()))
        self._places = {term.name: term.places for term in self.terms}
        self._slopes = np.array([term.places[0] for term in self.terms.numbers], np.intp)

    def _fitted_terms(self) -> list[Term]:
        bends = {s.term.name: s for s in self.layout.strips if isinstance(s, Bend)}
        fitted, first = [], self.n_features
        for term in self.layout.terms:
            if isinstance(term, Product):
                low, high, centre = self.layout.numbers[[LOW, HIGH, CENTRE], term.number].tolist()
                term = replace(term, centre=centre)
                if isinstance(self.layout.terms.numbers[term.number], Curve):
                    term = replace(term, low=low, high=high)
            elif isinstance(term, Curve):
                low, high = self.layout.numbers[[LOW, HIGH], term.number].tolist()
                term = replace(term, low=low, high=high)
                if bend := bends.get(term.name):
                    knots = (
                        self.centre[term.number] + bend.spline.knots / self.per_unit[term.number]
                    )
                    places = np.arange(first, first := first + bend.spline.size)
                    term = replace(
                        term, places=np.append(term.places, places), spline=Spline(knots)
                    )
            fitted.append(term)
        return fitted

    def to_model(self, coef: Floats) -> tuple[Floats, Floats]:
        """The model's coefficients before its index is scaled to length 1; and the constants that
        are then left over, beside the link and in the index."""
        layout, rest = self.layout, coef.shape[1:]
        out, left = np.zeros((len(self.terms.in_index), *rest)), np.zeros((2, *rest))
        slopes, per_unit = (
            coef[: layout.constant].copy(),
            self.per_unit.reshape(-1, *[1] * len(rest)),
        )
        left[int(layout.has_index)] = coef[layout.constant]
        for strip, span in layout.spans.items():
            term, (shared, own) = strip.term, strip.split(coef[span])
            places = self._places[term.name][-len(own) :]
            if isinstance(term, Curve | Product):
                slopes[term.number] += shared
            else:
                left[int(term.in_index)] += shared
            out[places] = own * per_unit[term.number] if isinstance(term, Product) else own
        out[self._slopes] = slopes = slopes * per_unit
        inside = self.terms.in_index[self._slopes]
        left -= np.array([self.centre * ~inside, self.centre * inside]) @ slopes
        return out, left

    def entries(self, centred: Floats) -> Floats:
        """The model's entries from the solver's, both less their means."""
        out = np.zeros((len(self.terms.in_index), *centred.shape[1:]))
        spread = 1 / np.where(self.per_unit > 0, self.per_unit, np.inf)
        out[self._slopes] = (centred[: self.layout.constant].T * spread).T
        for strip, span in self.layout.spans.items():
            term = strip.term
            has_reference = isinstance(strip, Levels) and strip.term.n_levels > 1
            own = centred[span][1:] if has_reference else centred[span]
            factor = spread[term.number] if isinstance(term, Product) else 1.0
            out[self._places[term.name][-len(own) :]] = own * factor
        return out

    def mean_entries(self, means: Floats) -> Floats:
        """The model's, from the solver's."""
        out = self.entries(means)
        out[self._slopes] += self.centre
        return out

    def from_features(self, direction: Floats) -> Floats:
        """The solver's coefficients for an index with these features' coefficients."""
        layout = self.layout
        features, coef = np.zeros(self.n_features), np.zeros(layout.size)
        features[: len(direction)] = direction
        spread = 1 / np.where(self.per_unit > 0, self.per_unit, np.inf)
        coef[: layout.constant] = features[self._slopes] * spread
        for strip, span in layout.spans.items():
            if type(strip) is Levels and (term := strip.term).n_levels > 1:
                factor = spread[term.number] if isinstance(term, Product) else 1.0
                coef[span][1:] = features[term.places] * factor
        return coef * layout.is_free / (np.abs(coef).max() or 1.0)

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
        if not vector[:q].any():  # only bends, about lines that are exactly flat
            vector[q - 1] = 1e-100
        step = 1 / math.hypot(*vector[:q].tolist())
        step = math.copysign(step, sign or vector[vector[:q].nonzero()[0][-1]])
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
        _, values, slopes, _ = state.link.curve(state.values, places, REACH)
        link = Hermite(knots, values + level, slopes / step, REACH * abs(step))
        parts = vector[:q], vector[q : self.n_features], link, vector[self.n_features :]
        return Plain(*parts), step, float(origin)
