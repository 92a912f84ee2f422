"""The last minimisations: over all the rows, under the final loss and bandwidths."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rsim._estimation.calibration import unspent_share
from rsim._estimation.choice import EQUIVALENT, Choice
from rsim._estimation.decision import Decision
from rsim._estimation.folds import Split
from rsim._estimation.layout import HIGH, LOW
from rsim._estimation.link import MOST_CELLS
from rsim._estimation.objective import LINK, Objective, Solution, State
from rsim._estimation.pilot import Pilot
from rsim._estimation.recovery import recover
from rsim._estimation.result import Estimate
from rsim._estimation.sample import Sample
from rsim._estimation.settings import Settings
from rsim._estimation.smoothness import choose_bandwidths
from rsim._estimation.source import Source
from rsim._native.records import Control
from rsim._terms.kinds import Curve

# In standard errors, with the most steps allowed. A pass over large data is dear, and more digits
# would be lost in its sampling error anyway. A classical fit is held to a GLM's digits.
FINE, LARGE, CLASSICAL = Control(3e-3, 200, 2), Control(0.15, 50, 4), Control(1e-5, 200, 2)
# At this multiple of the cut-off, a given c makes the loss all but classical.
BOLD = 10.0
# A ridge that takes fewer degrees of freedom than this does no good.
IDLE = 0.05
# How far the link's knots reach beyond a sample, as a share of its range.
MARGIN = 0.08
# A given bandwidth is widened until a typical window holds this many rows, or two cells.
WINDOW_ROWS = 6.0


def finish(
    decision: Decision,
    source: Source,
    sample: Sample,
    settings: Settings,
    splits: list[Split] | None,
    announce: Callable[[str], None],
) -> Estimate:
    """Choose c and the bandwidths on the sample, and minimise over all the rows."""
    pilot, verdict, rival = decision
    loss = pilot.scale.loss(_tuning(pilot, settings))
    if loss.tuning > BOLD * pilot.scale.cutoff:  # rows that the pilot rejected now count
        pilot = pilot.minimised(loss)
    announce("cross-validating")
    h1, h2 = choose_bandwidths(pilot, loss, settings, splits, sample.share)
    announce("fitting")
    n_rows = pilot.objective.n_rows / sample.share
    widths, narrow = _workable(pilot, n_rows, settings, h1, h2)
    pilot = _with_knots_for(_without_idle_ridges(pilot, sample.share), min(widths), sample.share)
    cutoff = pilot.scale.cutoff if settings.robust else math.inf
    objective = replace(pilot.objective, loss=loss, bandwidth=widths[0], cutoff=cutoff)
    if sample.share < 1:
        everything = source if verdict is None else source.trimmed(verdict)
        thrifty = 1e-100 < pilot.solution.noise < 1e100  # or squared scores would overflow
        objective = replace(objective, source=everything, n_rows=n_rows, thrifty=thrifty)
    control = _control(sample.share, loss.tuning > BOLD * pilot.scale.cutoff)

    def gamma(used: float, solution: Solution) -> float:
        return settings.family._known_gamma or pilot.scale.gamma(
            pilot.rows, solution.sums.totals, cutoff, unspent_share(n_rows, used)
        )

    index = objective.minimise(_within_range(pilot, sample), control)
    if settings.robust and index.sums.totals.rejected > 0:
        index = recover(objective, index, pilot, control)
    found = gamma(index.used, index)
    if settings.efficiency is not None:  # c belongs to the γ that is reported
        loss = pilot.scale.loss(pilot.scale.tuning_at(settings.efficiency, found))
        objective = objective.under(loss)
        index = objective.minimise(index.state, control)
    link = index if widths[0] == widths[1] else link_alone(objective, index, widths[1], control)
    if link is not index and settings.efficiency is None:
        found = gamma(index.used + link.freedom[LINK] - index.freedom[LINK], link)
    return Estimate(
        settings=settings,
        sample=sample,
        rows=pilot.rows,
        tau=verdict,
        objective=objective,
        index=index,
        link=link,
        scale=pilot.scale,
        gamma=found,
        h1=h1,
        h2=h2,
        narrow=narrow,
        rival=rival,
    )


def link_alone(
    objective: Objective, index: Solution, bandwidth: float, control: Control
) -> Solution:
    """The link at another bandwidth, with the terms held."""
    state = index.state
    moving = np.append(np.ones(len(state.values)), np.zeros(len(state.coef)))
    return replace(objective, bandwidth=bandwidth).minimise(state, control, moving, index.units)


def _control(share: float, is_classical: bool) -> Control:
    if share == 1:
        return CLASSICAL if is_classical else FINE
    return LARGE._replace(tolerance=1e-3) if is_classical else LARGE


def _workable(
    pilot: Pilot, n_rows: float, settings: Settings, h1: Choice, h2: Choice
) -> tuple[list[float], tuple[str, ...]]:
    """Both bandwidths as the biweight's, and the names of the given ones that had to be widened."""
    link, widths, narrow = pilot.state.link, [], []
    least = 0.0 if link is None else max(2 * WINDOW_ROWS / n_rows, link.extent / MOST_CELLS)
    for name, choice in (("index_bandwidth", h1), ("link_bandwidth", h2)):
        widths.append(choice.bandwidth / EQUIVALENT[settings.kernel])
        if len(choice.candidates) == 0 and widths[-1] < least:
            widths[-1] = least
            narrow.append(name)
    return widths, tuple(narrow)


def _without_idle_ridges(pilot: Pilot, share: float) -> Pilot:
    """Numbers that the rows determine well are left as they are."""
    layout, freedom = pilot.state.layout, pilot.solution.freedom
    ridges = ((key, layout.penalties.get(key)) for key in layout.ridged)
    ridged = tuple(key for key, p in ridges if p and share * (p.rank - freedom[key]) > IDLE)
    return pilot.at(pilot.state._replace(layout=replace(layout, ridged=ridged)))


def _with_knots_for(pilot: Pilot, bandwidth: float, share: float) -> Pilot:
    """With cells no wider than this, which reach the rows that the sample lacks."""
    if (link := pilot.state.link) is None:
        return pilot
    needed = math.ceil(link.extent / bandwidth)
    if share == 1 and needed <= len(link.widths):
        return pilot
    moved = pilot.relinked(needed, MARGIN * (share < 1))
    # Under an all but exact fit, the shift to new knots would itself be rejected.
    shift = np.average(abs(moved.placed[1] - pilot.placed[1]), None, pilot.rows.prior)
    return moved if shift < pilot.scale.cutoff / 10 else pilot


def _tuning(pilot: Pilot, settings: Settings) -> float:
    scale, known = pilot.scale, settings.family._known_gamma
    if not settings.robust:
        return math.inf
    if settings.tuning is not None:
        return settings.tuning
    if settings.efficiency is not None:
        return scale.tuning_at(settings.efficiency, known or 1 / scale.dispersion)
    return scale.best_tuning(
        pilot.rows, pilot.placed[1], pilot.used / pilot.objective.n_rows, known
    )


def _within_range(pilot: Pilot, sample: Sample) -> State:
    """The pilot's state, with each curve's column held to the range of the rows that count."""
    layout = pilot.state.layout
    columns = [term.number for term in layout.terms.numbers if isinstance(term, Curve)]
    if not columns:
        return pilot.state
    numbers, x = layout.numbers.copy(), pilot.rows.x[pilot.rows.prior > 0][:, columns]
    low, high = x.min(axis=0), x.max(axis=0)
    reach = (high - low) / 4 * (sample.share < 1)  # for the rows that the sample lacks
    numbers[LOW, columns] = np.maximum(low - reach, sample.ranges[0, columns])
    numbers[HIGH, columns] = np.minimum(high + reach, sample.ranges[1, columns])
    return pilot.state._replace(layout=replace(layout, numbers=numbers))
