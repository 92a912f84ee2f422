"""The start: a convex fit that keeps every row, first with a straight link and then a free one."""

from __future__ import annotations

import numpy as np

from rsim._estimation.aliasing import without_aliases
from rsim._estimation.calibration import first_scale
from rsim._estimation.hearing import Suspects
from rsim._estimation.layout import Layout, standardise
from rsim._estimation.leverage import find_leverage
from rsim._estimation.link import STRAIGHT
from rsim._estimation.narrowing import Narrowed
from rsim._estimation.objective import Objective, State, cross_products, index_moments
from rsim._estimation.pilot import Pilot
from rsim._estimation.sample import Sample, effective_size
from rsim._estimation.settings import Settings
from rsim._estimation.source import Source, source_of
from rsim._native import native
from rsim._native.records import Rows
from rsim._terms.terms import Terms
from rsim._typing import Floats
from rsim.families._law import ErrorLaw

# The knee is settled when a round lowers it by less than this factor.
SETTLED, MAX_ROUNDS = 0.5, 4
# Responses are coarse if this many distinct rows share each value.
COARSE = 4


def find_suspects(sample: Sample, terms: Terms, settings: Settings) -> Suspects | None:
    """The rows that are unusual in their covariates, unless the caller decides on τ."""
    rows = sample.rows
    if terms.left_out:  # no row is unusual in a constant column
        rows = rows._replace(x=rows.x * [t.name not in terms.left_out for t in terms.numbers])
    leverage = find_leverage(rows) if settings.trim == "auto" else None
    return None if leverage is None else Suspects.among(sample.rows, leverage)


def constant_fit(
    source: Source, sample: Sample, suspects: Suspects | None, terms: Terms, settings: Settings
) -> Pilot:
    """The pilot before any term has a coefficient, and without the suspects."""
    rows = sample.rows if suspects is None else suspects.left_out(sample.rows)
    if np.count_nonzero(rows.prior) < 2:
        raise ValueError(
            "fewer than two distinct rows have any weight. Add rows, or trim fewer of them."
        )
    layout = Layout.of(terms, standardise(terms, rows, sample.ranges), settings.shrink)
    products = cross_products(layout, source_of(rows))
    if without_aliases(layout, products) is not layout:
        # A rare value can be absent from the sample, or found only among the suspects.
        everyone = source if suspects is None else source.trimmed(suspects.within_reach)
        layout = without_aliases(layout, cross_products(layout, everyone))
    if layout.has_index and layout.in_index @ layout.is_free < 2:
        raise ValueError(
            "every feature of the index is constant over the rows that count, so there is no "
            "direction to fit. Add a column that varies, by more than 1e-100."
        )
    scale, coef = first_scale(settings.family._law, rows), np.zeros(layout.size)
    coef[layout.constant] = level = scale.level(rows)
    a = np.full(len(rows.y), level) if rows.offset is None else level + rows.offset
    row_weight = _row_weight(rows, isinstance(scale.law, ErrorLaw))
    objective = Objective(
        source=source_of(rows),
        loss=scale.convex_loss(rows, a),
        moments=index_moments(layout, products),
        n_rows=products.flat[0] / row_weight,
        row_weight=row_weight,
        least_noise=scale.least_noise,
        monotone=settings.monotone,
    )
    objective = Narrowed.of(objective, terms) if terms.left_out else objective
    return Pilot(rows, objective, scale, State(layout, None, np.empty(0), coef, {}))


def _row_weight(rows: Rows, is_continuous: bool) -> float:
    """The frequency of one observation.

    Copies of a row with a continuous response are no evidence against noise, so they count as the
    effective number of rows. But where a coarse response meets few patterns of covariates, rows are
    the same by chance, and each counts.
    """
    prior = rows.prior
    typical = float(prior.sum()) / effective_size(prior)
    if typical <= 1 or not is_continuous:
        return min(typical, 1.0)
    if len(np.unique(rows.y)) * COARSE > len(prior):
        return typical
    patterns = np.unique(native.hash_rows(rows._replace(y=np.zeros(len(prior)))))
    return 1.0 if 2 * len(patterns) < len(prior) else typical


def straight_fit(pilot: Pilot) -> Pilot:
    """With no link, so that the objective has one minimum."""
    loss = pilot.objective.loss
    for _ in range(MAX_ROUNDS):
        pilot, before = pilot.minimised(loss), loss.tuning
        loss = pilot.scale.convex_loss(pilot.rows, pilot.placed[1])
        if loss.tuning > SETTLED * before:
            break
    return Pilot(pilot.rows, pilot.objective.under(loss), pilot.scale, pilot.state, pilot.solution)


def with_link(straight: Pilot) -> Pilot:
    """The same fit, with a link that is free to bend."""
    layout, _, _, coef, strengths = straight.state
    level, coef = coef[layout.constant], coef.copy()
    coef[layout.constant] = 0.0
    if not (coef * layout.in_index).any():  # the response is constant, so any direction will do
        return along(straight, coef)
    return straight.at(State(layout, STRAIGHT, level + STRAIGHT.line, coef, strengths)).relinked()


def along(straight: Pilot, direction: Floats) -> Pilot:
    """The link along another direction, given by the coefficients in the index."""
    layout, _, _, coef, strengths = straight.state
    inside = layout.in_index
    level = np.full(STRAIGHT.size, coef[layout.constant])
    state = State(layout, STRAIGHT, level, inside * direction + (1 - inside) * coef, strengths)
    if not (state.coef * inside)[np.arange(layout.size) != layout.constant].any():
        state = state._replace(
            coef=state.coef + inside * layout.is_free * np.arange(1, layout.size + 1)
        )
    pilot = straight.at(state).relinked()
    moving = np.append(np.ones(len(pilot.state.values)), 1 - inside)
    found = pilot.minimised(straight.objective.loss, moving=moving)
    if straight.objective.monotone:  # the link rises, so the direction's sign matters
        mirrored = straight.at(state._replace(coef=state.coef * (1 - 2 * inside))).relinked()
        other = mirrored.minimised(straight.objective.loss, moving=moving)
        found = other if other.solution.value < found.solution.value else found
    return found
