"""The start: a convex fit that keeps every row, first with a straight link and then a free one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rsim._estimation.objective.active_set import ActiveSet
from rsim._estimation.objective.aliasing import without_aliases
from rsim._estimation.objective.calibration import first_scale
from rsim._estimation.objective.layout import Layout, standardise
from rsim._estimation.objective.link import STRAIGHT
from rsim._estimation.objective.ridges import for_products, released
from rsim._estimation.objective.solver import (
    LINK,
    NEAR_MONOTONE,
    Objective,
    State,
    cross_products,
    index_moments,
)
from rsim._estimation.objective.working_fit import ROUGH, WorkingFit
from rsim._estimation.rejection.masking import masked, without
from rsim._estimation.sampling.copies import observation_weight
from rsim._estimation.sampling.sample import Sample
from rsim._estimation.sampling.source import Source, source_of
from rsim._estimation.settings import Settings
from rsim._native.records import Loss, Rows
from rsim._terms.terms import Terms
from rsim._typing import Floats

# The Huber threshold is settled when a round lowers it by less than this factor.
SETTLED, MAX_ROUNDS = 0.5, 4
# The bandwidth along a new direction, as a share of the index's extent. Left to the data from the
# start, the link would straighten before the direction had come near enough to show its waves.
SMALL_BANDWIDTH = 0.12


def constant_fit(
    rows: Rows,
    source: Source,
    reachable: Callable[[Rows], Floats] | None,
    sample: Sample,
    terms: Terms,
    settings: Settings,
) -> WorkingFit:
    """The working fit to these rows of the source, before any term has a coefficient.

    `reachable` is the τ of the source's rows that may yet take part.
    """
    if np.count_nonzero(rows.case_weight) < 2:
        raise ValueError(
            "fewer than two distinct rows have any weight. Add rows, or trim fewer of them."
        )
    layout = Layout.of(terms, standardise(terms, rows, sample.ranges), settings.shrink)
    products = cross_products(layout, source_of(rows))
    if without_aliases(layout, products) is not layout:
        # A rare value can be absent from the sample, or found only among the leverage candidates.
        everyone = source if reachable is None else source.trimmed(reachable)
        layout = without_aliases(layout, cross_products(layout, everyone))
    layout = for_products(layout, products)
    n_large = sum(table.in_index for table in terms.tables)
    if layout.has_index and layout.in_index @ layout.is_free + n_large < 2:
        raise ValueError(
            "every feature of the index is constant over the rows that count, so there is no "
            "direction to fit. Add a column that varies, by more than 1e-100."
        )
    scale, coef = first_scale(settings.family._law, rows), np.zeros(layout.size)
    coef[layout.constant] = level = scale.level(rows)
    a = np.full(len(rows.y), level) if rows.offset is None else level + rows.offset
    row_weight = observation_weight(rows, sample.share)
    objective = Objective(
        source=source_of(rows),
        loss=scale.convex_loss(rows, a),
        moments=index_moments(layout, products),
        n_rows=products.totals.size / row_weight,
        row_weight=row_weight,
        least_dispersion=scale.least_dispersion,
        monotone=settings.monotone,
    )
    objective = ActiveSet.of(objective, terms) if terms.left_out else objective
    return WorkingFit(rows, objective, scale, State(layout, None, np.empty(0), coef, {}))


def straight_fit(working: WorkingFit) -> WorkingFit:
    """The fit with no link, left under the loss whose Huber threshold follows its residuals."""
    loss = working.objective.loss
    for _ in range(MAX_ROUNDS):
        working, before = working.minimised(loss), loss.tuning
        loss = working.scale.convex_loss(working.rows, working.placed[1])
        if loss.tuning > SETTLED * before:
            break
    if state := released(working.solution):
        return straight_fit(working.at(state))
    if (wild := masked(working, working.rows)).any():
        return straight_fit(working.changed(without(working.rows, wild), working.state.layout))
    return WorkingFit(
        working.rows, working.objective.under(loss), working.scale, working.state, working.latest
    )


def with_link(straight: WorkingFit) -> WorkingFit:
    """The convex fit that grows from it when the link is free to bend."""
    layout, _, _, coef, smoothing = straight.state
    level, coef = coef[layout.constant], coef.copy()
    coef[layout.constant] = 0.0
    if not (size := float(layout.in_index @ np.abs(coef))) > 1e-9 * abs(
        level
    ):  # the response is constant
        return along(straight, coef).minimised(straight.objective.loss)
    coef = np.where(layout.in_index, coef / size, coef)
    state = State(layout, STRAIGHT, level + size * STRAIGHT.line, coef, smoothing)
    return straight.at(state).relinked().minimised(straight.objective.loss)


def regrown(working: WorkingFit, loss: Loss | None = None) -> WorkingFit:
    """The convex fit to terms that have just been added, with a link grown afresh from a line.

    A link that was fitted without those terms has taken on their shape, and would give it back only
    slowly. One that is far from monotone cannot be mistaken for them, and is kept.
    """
    if not is_near_monotone(working):
        return working.keeping_every_row()
    loss = loss or working.scale.convex_loss(working.rows, working.placed[1])
    return with_link(without_link(working).minimised(loss))


def is_near_monotone(working: WorkingFit) -> bool:
    """Whether it has a link, and that mostly rises or mostly falls."""
    state, weights = working.state, working.rows.case_weight
    return state.link is not None and abs(state.rise(working.placed[0], weights)) >= NEAR_MONOTONE


def without_link(working: WorkingFit) -> WorkingFit:
    """With the nearest straight line in place of its link."""
    layout, link, values, coef, smoothing = working.state
    assert link is not None
    index, weights = working.placed[0], working.rows.case_weight  # the index is standardised
    heights = link.at(values, index)
    coef = np.where(layout.in_index, np.average(index * heights, None, weights) * coef, coef)
    coef[layout.constant] += np.average(heights, None, weights)
    smoothing = {key: value for key, value in smoothing.items() if key != LINK}
    return working.at(State(layout, None, np.empty(0), coef, smoothing))


def along(straight: WorkingFit, direction: Floats) -> WorkingFit:
    """The link along another direction, given by the coefficients in the index."""
    layout, _, _, coef, smoothing = straight.state
    inside = layout.in_index
    allowed = np.zeros(layout.size)  # the sign that each slope must have, if any
    allowed[: layout.constant] = [term.direction for term in layout.terms.numbers]
    any_direction = layout.is_free * np.arange(1, layout.size + 1)

    def fitted(sign: int) -> WorkingFit:
        turned = np.where(allowed * sign * direction < 0, 0.0, sign * direction)
        if not np.delete(inside * turned, layout.constant).any():
            turned = any_direction * np.where(allowed, allowed, sign)
        level = np.full(STRAIGHT.size, coef[layout.constant])
        state = State(layout, STRAIGHT, level, np.where(inside, turned, coef), smoothing)
        working = straight.at(state).relinked()
        link = working.state.link or STRAIGHT
        moving = np.append(np.ones(link.size), 1 - inside)
        flexible = replace(working.objective, bandwidth=SMALL_BANDWIDTH * link.extent)
        found = flexible.minimise(working.state, ROUGH, moving)
        return replace(working, state=found.state, latest=found)

    signs = (1, -1) if straight.objective.monotone else (1,)  # a monotone link can only rise
    return min(map(fitted, signs), key=lambda working: working.solution.value)
