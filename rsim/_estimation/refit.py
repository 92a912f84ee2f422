"""The start of a refit: the convex fit that grows from an earlier model's index."""

from __future__ import annotations

import numpy as np

from rsim._estimation.leverage.candidates import LeverageCandidates
from rsim._estimation.objective.layout import CENTRE, PER_UNIT, Layout
from rsim._estimation.objective.plain import Earlier
from rsim._estimation.objective.strips import Bend
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.start.convex import along
from rsim._estimation.structure.bends import make_offers
from rsim._native.records import Rows
from rsim._terms.kinds import Curve, Factor, Product
from rsim._terms.terms import Terms
from rsim._typing import Floats


def resume(
    straight: WorkingFit, earlier: Earlier, candidates: LeverageCandidates | None
) -> WorkingFit:
    """With the earlier fit's bends, and a link that is fitted afresh along its index.

    The slopes alone would not do: those of a curve that turns may all but vanish.
    """
    layout, rows = straight.state.layout, straight.rows
    if bent := {t.name for t in earlier.terms if isinstance(t, Curve) and t.spline is not None}:
        within = rows if candidates is None else rows._replace(tau=candidates.within_reach(rows))
        offers = make_offers(layout, within, straight.objective.n_rows)
        layout = layout.with_bends([o.bend for o in offers if o.bend.term.name in bent])
        straight = straight.changed(rows, layout)
    if not layout.has_index:
        return straight.keeping_every_row() if bent else straight
    _require_variation(layout.terms, rows)
    return along(straight, _direction(layout, earlier)).keeping_every_row()


def _require_variation(terms: Terms, rows: Rows) -> None:
    """New rows may hold only one of a factor's levels, which those of a first fit cannot."""
    counted = rows.case_weight > 0
    for term in terms:
        if term.in_index and term.name not in terms.left_out:
            if isinstance(term, Factor):
                assert rows.codes is not None
                column = rows.codes[counted, term.factor].astype(np.float64)
            else:
                column = rows.x[counted, term.number]
            if column.min() < column.max():
                return
    raise ValueError(
        "every column of the model's index is constant in these rows, so there is no direction to "
        "fit. Add rows in which one of them varies."
    )


def _direction(layout: Layout, earlier: Earlier) -> Floats:
    """The solver's coefficients for the earlier index, up to its scale and origin."""
    coef, vector = np.zeros(layout.size), earlier.fit.vector
    before = {term.name: term for term in earlier.terms}
    per_unit = layout.numbers[PER_UNIT]
    spread = 1 / np.where(per_unit > 0, per_unit, np.inf)
    coef[: layout.constant] = vector[[term.places[0] for term in earlier.terms.numbers]] * spread
    for strip, span in layout.spans.items():
        term = before[strip.term.name]
        own = vector[term.places]
        if isinstance(strip, Bend) and isinstance(term, Curve) and term.spline is not None:
            points = layout.numbers[CENTRE, term.number] + strip.spline.line * spread[term.number]
            coef[span] = strip.spline.through(term.spline.at(own[1:], points))
        elif len(coef[span]) > 1:
            coef[span][1:] = own * (spread[term.number] if isinstance(term, Product) else 1.0)
    coef *= layout.is_free * layout.in_index
    return coef / (np.abs(coef).max() or 1.0)
