"""The last minimisations: over all the rows, under the final loss and bandwidths."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rsim._estimation.evidence import allowing_for_clusters
from rsim._estimation.finish.bandwidths import choose_bandwidths
from rsim._estimation.finish.decision import Decision
from rsim._estimation.objective.calibration import unspent_share
from rsim._estimation.objective.choice import EQUIVALENT, Choice
from rsim._estimation.objective.layout import HIGH, LOW
from rsim._estimation.objective.link import MOST_CELLS
from rsim._estimation.objective.ridges import released
from rsim._estimation.objective.solver import LINK, Objective, Solution, State
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.rejection.recovery import recover
from rsim._estimation.result import Estimate
from rsim._estimation.sampling.folds import Split
from rsim._estimation.sampling.sample import Sample
from rsim._estimation.sampling.source import Source
from rsim._estimation.settings import Settings
from rsim._native.records import Control

# In standard errors, with the most steps allowed. A pass over large data is dear, and more digits
# would be lost in its sampling error anyway. A classical fit is held to a GLM's digits.
FINE, LARGE, CLASSICAL = Control(3e-3, 120, 2), Control(0.15, 100, 4), Control(1e-5, 200, 2)
# A pass is dear from this product of the rows and the coefficients on.
DEAR = 1e5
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
    working, trimming, rival, varying = decision
    loss = working.scale.final_loss(choose_tuning(working, settings), settings.sets_tuning)
    if loss.tuning > BOLD * working.scale.cutoff:  # rows that the working fit rejected now count
        working = working.minimised(loss)
    announce("cross-validating")
    h1, h2 = choose_bandwidths(working, loss, settings, splits, sample.share)
    announce("fitting")
    n_rows = working.objective.n_rows / sample.share
    widths, narrow = _workable(working, n_rows, settings, h1, h2)
    working = _with_knots_for(
        _without_idle_ridges(working, sample.share), min(widths), sample.share
    )
    working = allowing_for_clusters(working, sample.share)
    cutoff = working.scale.cutoff if settings.robust else math.inf
    objective = replace(working.objective, loss=loss, bandwidth=widths[0], cutoff=cutoff)
    if sample.share < 1:
        everything = decision.everything(source)
        reuse_hessian = (
            1e-100 < working.solution.dispersion < 1e100
        )  # or squared scores would overflow
        objective = replace(
            objective, source=everything, n_rows=n_rows, reuse_hessian=reuse_hessian
        )
    control = _control(working, sample.share, loss.tuning > BOLD * working.scale.cutoff)

    def gamma(total_edf: float, solution: Solution) -> float:
        unspent = unspent_share(solution.kept_share * n_rows, total_edf)
        return settings.family._known_gamma or working.scale.gamma(
            working.rows, solution.sums.totals, cutoff, unspent
        )

    index = objective.minimise(_within_range(working, sample), control)
    if state := released(index):  # all the rows may show what the first few could not
        index = objective.minimise(state, control)
    if settings.robust and index.sums.totals.rejected > 0:
        index = recover(objective, index, working, control)
    found = gamma(index.total_edf, index)
    if settings.efficiency is not None:  # c belongs to the γ that is reported
        loss = working.scale.final_loss(working.scale.tuning_at(settings.efficiency, found), True)
        objective = objective.under(loss)
        index = objective.minimise(index.state, control)
    link = index if widths[0] == widths[1] else link_alone(objective, index, widths[1], control)
    if link is not index and settings.efficiency is None:
        found = gamma(index.total_edf + link.edf[LINK] - index.edf[LINK], link)
    return Estimate(
        settings=settings,
        sample=sample,
        rows=working.rows,
        tau=trimming,
        objective=objective,
        index=index,
        link=link,
        scale=working.scale,
        gamma=found,
        h1=h1,
        h2=h2,
        widened=narrow,
        rival=rival,
        varying=varying,
    )


def link_alone(
    objective: Objective, index: Solution, bandwidth: float, control: Control
) -> Solution:
    """The link at another bandwidth, with the terms held."""
    state = index.state
    moving = np.append(np.ones(len(state.values)), np.zeros(len(state.coef)))
    return replace(objective, bandwidth=bandwidth).minimise(state, control, moving, index.units)


def _control(working: WorkingFit, share: float, is_classical: bool) -> Control:
    if is_classical:
        return CLASSICAL if share == 1 else LARGE._replace(tolerance=1e-3)
    return FINE if share == 1 and len(working.rows.y) * len(working.state.vector) < DEAR else LARGE


def _workable(
    working: WorkingFit, n_rows: float, settings: Settings, h1: Choice, h2: Choice
) -> tuple[list[float], tuple[str, ...]]:
    """Both bandwidths as the biweight's, and the names of the given ones that had to be widened."""
    link, widths, narrow = working.state.link, [], []
    least = 0.0 if link is None else max(2 * WINDOW_ROWS / n_rows, link.extent / MOST_CELLS)
    for name, choice in (("index_bandwidth", h1), ("link_bandwidth", h2)):
        widths.append(choice.bandwidth / EQUIVALENT[settings.kernel])
        if len(choice.candidates) == 0 and widths[-1] < least:
            widths[-1] = least
            narrow.append(name)
    return widths, tuple(narrow)


def _without_idle_ridges(working: WorkingFit, share: float) -> WorkingFit:
    """Numbers that the rows determine well are left as they are."""
    layout, edf = working.state.layout, working.solution.edf
    ridges = ((key, layout.penalties.get(key)) for key in layout.ridged)
    ridged = tuple(key for key, p in ridges if p and share * (p.rank - edf[key]) > IDLE)
    return working.at(working.state._replace(layout=replace(layout, ridged=ridged)))


def _with_knots_for(working: WorkingFit, bandwidth: float, share: float) -> WorkingFit:
    """With cells no wider than this, which reach the rows that the sample lacks."""
    if (link := working.state.link) is None:
        return working
    needed = math.ceil(link.extent / bandwidth)
    if share == 1 and needed <= len(link.widths):
        return working
    moved = working.relinked(needed, MARGIN * (share < 1))
    # Under an all but exact fit, the shift to new knots would itself be rejected.
    shift = np.average(abs(moved.placed[1] - working.placed[1]), None, working.rows.case_weight)
    return moved if shift < working.scale.cutoff / 10 else working


def choose_tuning(working: WorkingFit, settings: Settings) -> float:
    """The c that was asked for, or that suits this fit's residuals."""
    scale, known = working.scale, settings.family._known_gamma
    if not settings.robust:
        return math.inf
    if settings.tuning is not None:
        return settings.tuning
    if settings.efficiency is not None:
        return scale.tuning_at(settings.efficiency, known or 1 / scale.dispersion)
    return scale.best_tuning(
        working.rows, working.placed[1], working.total_edf / working.objective.n_rows, known
    )


def _within_range(working: WorkingFit, sample: Sample) -> State:
    """The working state, with each curve's column held to the range of the rows that count."""
    layout = working.state.layout
    columns = [term.number for term in layout.terms.curves]
    if not columns:
        return working.state
    numbers, x = layout.numbers.copy(), working.rows.x[working.rows.case_weight > 0][:, columns]
    low, high = x.min(axis=0), x.max(axis=0)
    reach = (high - low) / 4 * (sample.share < 1)  # for the rows that the sample lacks
    numbers[LOW, columns] = np.maximum(low - reach, sample.ranges[0, columns])
    numbers[HIGH, columns] = np.minimum(high + reach, sample.ranges[1, columns])
    return working.state._replace(layout=replace(layout, numbers=numbers))
