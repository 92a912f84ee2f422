"""Fitting the log of the dispersion to a fit's residuals, by Fisher scoring on block terms."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rsim._estimation.blocks.backfit import Backfit, BlockFit
from rsim._estimation.blocks.bases import Basis, Ranks, coarse_hats, levels
from rsim._estimation.dispersion.model import Dispersion, Weighting, with_dispersion
from rsim._estimation.dispersion.scores import dispersion_scores
from rsim._estimation.evidence import GOLDEN_ANGLE, Residuals, is_clear
from rsim._estimation.objective.calibration import SPLINE_ERROR
from rsim._estimation.objective.hat import hat_values
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.sampling.sample import stride
from rsim._estimation.settings import Settings
from rsim._native.records import Rows
from rsim._terms.kinds.table import Table
from rsim._typing import Floats

# The hats along a number, and along the fitted value.
N_HATS = 7
# The logs of the least and the greatest dispersion, over that which a tenth of the rows exceed.
QUIETEST, NOISIEST = -7.0, 12.0
# Scoring ends once a round moves the logs by less than this, in the root of the mean square.
SETTLED_LOGS, MOST_SCORING = 0.1, 8
# Terms are offered in this many rounds, since a strong one can hide the others.
OFFERING_ROUNDS = 2
# The name under which the fitted value is offered.
FITTED = ""
# It stands in for any column that moves the fit, so it goes first only with this much to spare.
FITTED_RANK = 0.5


class Varying(NamedTuple):
    """A fitted dispersion, with what it says of each row of the sample."""

    weighting: Weighting
    typical: float  # the dispersion of a row whose log is 0
    logs: Floats
    left_out: Floats  # how much larger each of those would be, had its row been left out


def fit_dispersion(
    working: WorkingFit, earlier: Varying | None, given: Rows, settings: Settings, limit: float
) -> Varying | None:
    """The dispersion, if the data clearly ask for one that varies. The `given` rows are the working
    fit's before they took the `earlier` one. `limit` is as for `dispersion_scores`."""
    scale, objective, rows = working.scale, working.objective, given._replace(tau=working.rows.tau)
    if not settings.family._nuisance or scale.cutoff <= SPLINE_ERROR * scale.spread:
        return None
    counts, a = rows.case_weight / objective.row_weight, working.placed[1]
    fit = np.where(counts > 0, a if working.rows.offset is None else a - working.rows.offset, 0.0)
    # A residual's variance falls short of the error's by its hat value, and so does its say.
    left = 1 - hat_values(objective, working.solution, working.rows, working.placed)
    names = {BlockFit(basis): name for name, basis in _bases(working, rows, fit, settings)}
    backfit, says = Backfit(), counts * left

    logs = np.zeros(len(fit)) if earlier is None else earlier.logs
    total = np.zeros(len(fit))
    for n_done in range(MOST_SCORING):
        judged = with_dispersion(scale.law, rows, np.exp(logs) * left)
        a = fit if judged.offset is None else fit + judged.offset
        score, information = dispersion_scores(scale.law, 1 / scale.dispersion, judged, a, limit)
        if not (weight := says * information).sum() > 0:
            return None
        excess = max(float(says @ score**2 / weight.sum()), 1.0)
        backfit.linearise(says * score + weight * (logs - total), weight, excess)
        level = _centre(backfit)
        backfit.sweep()
        level += _centre(backfit)
        if n_done < OFFERING_ROUNDS:
            _offer(backfit, names, counts, rows)
            level += _centre(backfit)
        _ask_again(backfit, len(names))
        level += _centre(backfit)
        if not backfit.fits:
            return None
        total = sum((term.values() for term in backfit.fits), np.zeros(len(fit)))
        upper = level + float(np.quantile(total[:: stride(len(total))], 0.9))
        before, logs = logs, (level + total).clip(upper + QUIETEST, upper + NOISIEST)
        if weight @ (logs - before) ** 2 < SETTLED_LOGS**2 * weight.sum():
            break

    variance = sum(term.values(backfit.variances(term)) for term in backfit.fits) * left / excess
    pull = variance * (score - information * (logs - before))
    left_out = -pull / (1 - np.minimum(variance * information, 0.5))
    mean = float(counts @ logs / counts.sum())
    dispersion = _model(backfit, names, level - mean, logs[counts > 0] - mean)
    weighting = Weighting(dispersion, scale.law, working.state)
    logs = (logs - mean).clip(dispersion.low, dispersion.high)
    return Varying(weighting, scale.dispersion * math.exp(mean), logs, left_out)


def _bases(
    working: WorkingFit, rows: Rows, fit: Floats, settings: Settings
) -> Iterator[tuple[str, Basis]]:
    # A log-normal's mean grows with its dispersion. That must not turn a monotone column's effect,
    # and without a link the mean must stay a product of one factor for each term.
    moves_mean = settings.family.name == "lognormal"
    held = working.state.layout.terms.constrained if moves_mean else frozenset()
    for _, name, column, n_levels, flag in settings.dispersion_by:
        if n_levels > 1:
            yield name, levels(rows, column, n_levels, centred=True)
        elif not n_levels and name not in held:
            yield from ((name, basis) for basis in _hats(rows, column, flag))
    if not moves_mean or (working.state.link is not None and not held):
        yield from ((FITTED, basis) for basis in _hats(rows._replace(x=fit[:, None]), 0, -1))


def _hats(rows: Rows, column: int, flag: int) -> Iterator[Basis]:
    """Hats along a number, unless it is constant."""
    known = np.arange(len(rows.y)) if flag < 0 else np.flatnonzero(rows.x[:, flag] == 0)
    values = rows.x[known[:: stride(len(known))], column]
    if len(values) and values.min() == values.max():  # a rare value may lie among the others
        values = rows.x[known, column]
    ranks = Ranks(values, np.ones(len(values)))
    if len(ranks.values) > 1:
        yield coarse_hats(rows, column, flag, ranks, N_HATS)


def _centre(backfit: Backfit) -> float:
    """Take the weighted mean from the residuals, and return it."""
    mean = float(backfit.score.sum() / backfit.weight.sum())
    backfit.score -= mean * backfit.weight
    return mean


def _offer(backfit: Backfit, terms: dict[BlockFit, str], counts: Floats, rows: Rows) -> None:
    """Add the terms that the data clearly ask for: the strongest first, and each asked again."""
    waiting = [term for term in terms if term not in backfit.fits]
    if rows.cluster is not None:
        values = backfit.score / np.maximum(backfit.weight, 1e-300)
        precision = backfit.weight / np.maximum(counts, 1e-300)
        residuals = Residuals(values, precision, counts, rows.cluster)
        for term in waiting:
            places = term.bases[0].places
            column = places if term.bases[0].has_hats else np.cos(GOLDEN_ANGLE * places)
            term.design_effect = residuals.design_effect(column)
    evidence = {term: backfit.evidence(term) for term in waiting}
    rank = {
        term: evidence[term] * (FITTED_RANK if terms[term] == FITTED else 1) for term in waiting
    }
    for term in sorted(waiting, key=rank.__getitem__, reverse=True):
        if is_clear(evidence[term], len(terms)) and is_clear(backfit.evidence(term), len(terms)):
            backfit.add(term)


def _ask_again(backfit: Backfit, n_offered: int) -> None:
    """Fit each term afresh beside the others, and drop any that they have made needless."""
    for term in backfit.fits[::-1]:
        backfit.score += backfit.weight * term.values()
        term.table = np.zeros(len(term.table))
        if is_clear(backfit.evidence(term), n_offered):
            backfit.update(term)
        else:
            backfit.fits.remove(term)


def _model(backfit: Backfit, names: dict[BlockFit, str], level: float, logs: Floats) -> Dispersion:
    terms, knots, values = [], np.empty(0), np.empty(0)
    for term in backfit.fits:
        if names[term] != FITTED:
            table = term.margins, term.table, backfit.variances(term)
            terms.append(Table(names[term], False, np.empty(0, np.intp), *table, edf=term.edf))
        elif (own := term.margins[0].knots) is not None:
            knots, values = own, term.table
    return Dispersion(level, tuple(terms), knots, values, float(logs.min()), float(logs.max()))
