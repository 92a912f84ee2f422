"""The start of a refit: the convex fit that grows from an earlier model's index."""

from __future__ import annotations

from rsim._data.block import Block
from rsim._estimation.leverage.candidates import LeverageCandidates
from rsim._estimation.objective.plain import Earlier
from rsim._estimation.objective.units import Units
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.start.convex import along
from rsim._estimation.structure.bends import make_offers
from rsim._native.records import Rows
from rsim._terms.terms import Terms


def resume(
    straight: WorkingFit, earlier: Earlier, candidates: LeverageCandidates | None
) -> WorkingFit:
    """With the earlier fit's bends, and a link that is fitted afresh along its index.

    The slopes alone would not do: those of a curve that turns may all but vanish.
    """
    layout, rows = straight.state.layout, straight.rows
    if bent := {t.name for t in earlier.terms.curves if t.is_bent}:
        within = rows if candidates is None else rows._replace(tau=candidates.within_reach(rows))
        offers = make_offers(layout, within, straight.objective.n_rows)
        layout = layout.with_bends([o.bend for o in offers if o.bend.term.name in bent])
        straight = straight.changed(rows, layout)
    if not layout.has_index:
        return straight.keeping_every_row() if bent else straight
    _require_variation(layout.terms, rows)
    direction = Units(layout).from_model(earlier.terms, earlier.fit.vector)
    return along(straight, direction).keeping_every_row()


def _require_variation(terms: Terms, rows: Rows) -> None:
    """New rows may hold only one of a factor's levels, which those of a first fit cannot."""
    block = Block.of_numbers(rows.x) if rows.codes is None else Block(rows.x, rows.codes)
    for term in terms:
        if term.in_index and term.name not in terms.left_out:
            column = term.axes[0].of(block)[rows.case_weight > 0]
            if column.min() < column.max():
                return
    raise ValueError(
        "every column of the model's index is constant in these rows, so there is no direction to "
        "fit. Add rows in which one of them varies."
    )
