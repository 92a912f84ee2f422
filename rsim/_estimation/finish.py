"""The last minimisations: over all the rows, under the final loss and bandwidths."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rsim._estimation.choice import EQUIVALENT, Choice
from rsim._estimation.folds import Split
from rsim._estimation.hearing import Verdict
from rsim._estimation.layout import HIGH, LOW
from rsim._estimation.link import MOST_CELLS
from rsim._estimation.objective import Objective, Solution, State
from rsim._estimation.pilot import Pilot
from rsim._estimation.recovery import recover
from rsim._estimation.result import Estimate
from rsim._estimation.sample import Sample
from rsim._estimation.settings import Bandwidth, Settings
from rsim._estimation.smoothness import Validation
from rsim._estimation.source import Source
from rsim._native.records import Control, Loss
from rsim._terms.kinds import Curve

# In standard errors, with the most steps allowed. A pass over large data is dear, and more digits
# would be lost in its sampling error anyway. A classical fit is held to a GLM's digits.
FINE, LARGE, CLASSICAL = Control(3e-3, 200, 2), Control(0.15, 50, 4), Control(1e-5, 200, 2)
# The best bandwidth for all the rows is the sample's times its share of them to this power.
RATE = 1 / 7
# How far the link's knots reach beyond a sample, as a share of its range.
MARGIN = 0.08
# A given bandwidth is widened until a typical window holds this many rows, or two cells.
WINDOW_ROWS = 6.0


def finish(
    pilot: Pilot,
    source: Source,
    sample: Sample,
    verdict: Verdict | None,
    rival: State | None,
    settings: Settings,
    splits: list[Split] | None,
) -> Estimate:
    """Choose c and the bandwidths on the sample, and minimise over all the rows."""
    is_whole, widening = sample.share == 1, sample.share**-RATE
    loss = pilot.scale.loss(_tuning(pilot, settings))
    if not settings.robust:  # the classical fit has its own criterion
        pilot = pilot.minimised(loss)
    h1, h2 = _bandwidths(pilot, loss, settings, splits, widening)

    n_rows, unit = pilot.objective.n_rows / sample.share, EQUIVALENT[settings.kernel]
    least = max(
        2 * WINDOW_ROWS / n_rows, 4 / MOST_CELLS if pilot.state.link is None else _finest(pilot)
    )
    widths = [
        max(choice.bandwidth / unit, least * isinstance(given, float))
        for choice, given in ((h1, settings.index_bandwidth), (h2, settings.link_bandwidth))
    ]
    if (link := pilot.state.link) is not None:
        needed = math.ceil(len(link.widths) * link.width / min(widths))
        if not is_whole or needed > len(link.widths):
            pilot = pilot.relinked(needed, 0.0 if is_whole else MARGIN)
    objective = replace(
        pilot.objective,
        loss=loss,
        bandwidth=widths[0],
        cutoff=pilot.scale.cutoff if settings.robust else math.inf,
    )
    if not is_whole:
        everything = source if verdict is None else source.trimmed(verdict)
        objective = replace(objective, source=everything, n_rows=n_rows)
    control = LARGE if not is_whole else FINE
    control = (
        control if settings.robust else CLASSICAL if is_whole else control._replace(tolerance=1e-3)
    )

    index = objective.minimise(_within_range(pilot, sample), control)
    if settings.robust and index.sums.totals.rejected > 0:
        index = recover(objective, index, pilot, control)
    gamma = _gamma(pilot, objective, index, settings)
    if settings.efficiency is not None:  # c belongs to the γ that is reported
        objective = objective.under(
            pilot.scale.loss(pilot.scale.tuning_at(settings.efficiency, gamma))
        )
        index = objective.minimise(index.state, control)
    link = index if widths[0] == widths[1] else link_alone(objective, index, widths[1], control)
    if link is not index and settings.efficiency is None:
        gamma = _gamma(
            pilot,
            objective,
            link._replace(used=index.used + link.freedom["link"] - index.freedom["link"]),
            settings,
        )
    narrow = tuple(
        name
        for name, choice, width in zip(
            ("index_bandwidth", "link_bandwidth"), (h1, h2), widths, strict=True
        )
        if width > choice.bandwidth / unit
    )
    return Estimate(
        settings,
        pilot.rows,
        sample.share,
        sample.total,
        verdict,
        objective,
        index,
        link,
        pilot.scale,
        gamma,
        h1,
        h2,
        narrow,
        rival,
    )


def link_alone(
    objective: Objective, index: Solution, bandwidth: float, control: Control
) -> Solution:
    """The link at another bandwidth, with the terms held."""
    state = index.state
    moving = np.append(np.ones(len(state.values)), np.zeros(len(state.coef)))
    return replace(objective, bandwidth=bandwidth).minimise(state, control, moving, index.units)


def _finest(pilot: Pilot) -> float:
    link = pilot.state.link
    return link.width * len(link.widths) / MOST_CELLS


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


def _bandwidths(
    pilot: Pilot, loss: Loss, settings: Settings, splits: list[Split] | None, widening: float
) -> tuple[Choice, Choice]:
    """For all the rows, and in the units of the chosen kernel."""
    first, second = settings.index_bandwidth, settings.link_bandwidth
    if pilot.state.link is None:
        return Choice.fixed(math.inf), Choice.fixed(math.inf)
    if isinstance(first, float) and isinstance(second, float):
        return Choice.fixed(first), Choice.fixed(second)
    validation = Validation(pilot, loss, splits, settings.n_folds)
    factor = widening / EQUIVALENT[settings.kernel]

    def choose(option: Bandwidth) -> Choice:
        if isinstance(option, float):
            return Choice.fixed(option)
        if option is not None:
            return Choice.best(option, validation.score(option * factor), loss)
        bandwidth, candidates, criterion = validation.choose()
        return Choice(bandwidth / factor, candidates / factor, criterion)

    h1 = choose(first)
    return h1, h1 if first is second else choose(second)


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


def _gamma(pilot: Pilot, objective: Objective, found: Solution, settings: Settings) -> float:
    from rsim._estimation.calibration import unspent_share

    unspent = unspent_share(objective.n_rows, found.used)
    known = settings.family._known_gamma
    return known or pilot.scale.gamma(pilot.rows, found.sums.totals, objective.cutoff, unspent)
