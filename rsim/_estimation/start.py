"""The start: a convex fit that keeps every row, first with a straight link and then a free one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rsim._estimation.aliasing import without_aliases
from rsim._estimation.calibration import first_scale
from rsim._estimation.layout import Layout, standardise
from rsim._estimation.link import STRAIGHT
from rsim._estimation.narrowing import Narrowed
from rsim._estimation.objective import LINK, Objective, State, cross_products, index_moments
from rsim._estimation.pilot import ROUGH, Pilot
from rsim._estimation.sample import Sample, effective_size
from rsim._estimation.settings import Settings
from rsim._estimation.source import Source, source_of
from rsim._estimation.suspects import Suspects
from rsim._native import native
from rsim._native.records import Rows
from rsim._terms.terms import Terms
from rsim._typing import Floats
from rsim.families._law import ErrorLaw

# The knee is settled when a round lowers it by less than this factor.
SETTLED, MAX_ROUNDS = 0.5, 4
# Responses are coarse if this many distinct rows share each value.
COARSE = 4
# The bandwidth along a new direction, as a share of the index's extent. Left to the data from the
# start, the link would straighten before the direction had come near enough to show its waves.
SUPPLE = 0.12
# In log-likelihood: what a degree of freedom must gain, between Akaike's price and Schwarz's.
CHARGE = 2.0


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
        n_rows=products.totals.size / row_weight,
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
    """With no link, so that the objective has one minimum. It is left under the loss whose knee
    follows its own residuals."""
    loss = pilot.objective.loss
    for _ in range(MAX_ROUNDS):
        pilot, before = pilot.minimised(loss), loss.tuning
        loss = pilot.scale.convex_loss(pilot.rows, pilot.placed[1])
        if loss.tuning > SETTLED * before:
            break
    return Pilot(pilot.rows, pilot.objective.under(loss), pilot.scale, pilot.state, pilot.latest)


def with_link(straight: Pilot) -> Pilot:
    """The convex fit that grows from it when the link is free to bend."""
    layout, _, _, coef, strengths = straight.state
    level, coef = coef[layout.constant], coef.copy()
    coef[layout.constant] = 0.0
    if not (size := float(layout.in_index @ np.abs(coef))) > 1e-9 * abs(
        level
    ):  # the response is constant
        return along(straight, coef).minimised(straight.objective.loss)
    coef = np.where(layout.in_index, coef / size, coef)
    state = State(layout, STRAIGHT, level + size * STRAIGHT.line, coef, strengths)
    return straight.at(state).relinked().minimised(straight.objective.loss)


def from_scratch(pilot: Pilot) -> Pilot:
    """The convex fit of the same rows and terms, grown again from a constant."""
    rows, (layout, link, _, _, strengths) = pilot.rows, pilot.state
    coef = np.zeros(layout.size)
    coef[layout.constant] = pilot.scale.level(rows)
    strengths = {key: strength for key, strength in strengths.items() if key != LINK}
    constant = pilot.at(State(layout, None, np.empty(0), coef, strengths))
    straight = straight_fit(constant.keeping_every_row())
    return straight if link is None else with_link(straight)


def or_from_scratch(pilot: Pilot) -> Pilot:
    """The better of a convex fit and its twin `from_scratch`. A link that was fitted before a curve
    could bend, or before some rows had joined, may have taken on waves that belong to the terms."""
    if pilot.state.link is None:
        return pilot
    fresh = from_scratch(pilot)
    return pilot if pilot.measured().beats(fresh.measured(), CHARGE) else fresh


def along(straight: Pilot, direction: Floats) -> Pilot:
    """The link along another direction, given by the coefficients in the index."""
    layout, _, _, coef, strengths = straight.state
    inside = layout.in_index
    if not np.delete(inside * direction, layout.constant).any():  # then any will do
        direction = layout.is_free * np.arange(1, layout.size + 1)

    def fitted(sign: int) -> Pilot:
        level = np.full(STRAIGHT.size, coef[layout.constant])
        state = State(layout, STRAIGHT, level, np.where(inside, sign * direction, coef), strengths)
        pilot = straight.at(state).relinked()
        link = pilot.state.link or STRAIGHT
        moving = np.append(np.ones(link.size), 1 - inside)
        supple = replace(pilot.objective, bandwidth=SUPPLE * link.extent)
        found = supple.minimise(pilot.state, ROUGH, moving)
        return replace(pilot, state=found.state, latest=found)

    signs = (1, -1) if straight.objective.monotone else (1,)  # a monotone link can only rise
    return min(map(fitted, signs), key=lambda pilot: pilot.solution.value)
