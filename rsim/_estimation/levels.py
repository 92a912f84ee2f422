"""Giving a small category its rows back.

The search sees few rows of a rare level, or none, so its coefficient may start anywhere. If all the
level's rows are then rejected, nothing pulls it back. So each such coefficient is sought afresh.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from rsim._estimation.basis import usual_values
from rsim._estimation.context import Context
from rsim._estimation.grid import through
from rsim._estimation.plain import Plain
from rsim._estimation.sample import stack
from rsim._estimation.sphere import State
from rsim._estimation.units import in_basis, in_units
from rsim._native import loss_terms, native
from rsim._native.records import Loss, Rows
from rsim._typing import Floats, Ints

# A level is judged on this many of its rows at most, and needs this many to outvote an outlier.
MOST_ROWS, FEWEST_ROWS = 30, 3
# In mean ρ: a level that fits this badly is sought again, and moves for a gain this large.
LOST, GAIN = 0.55, 0.25
# Where a lost level's rows are tried, in standard deviations of the index.
PLACES = np.linspace(-4, 4, 81)


def recover_levels(context: Context, state: State, loss: Loss) -> State:
    """The state with each lost level's coefficient moved to where its rows fit, if they do."""
    rows, basis = context.rows, context.basis
    usual, is_sparse = usual_values(rows.x)
    columns = basis.kept[is_sparse[basis.kept]]
    if len(columns) == 0:
        return state
    rows = rows.take(rows.prior > 0)
    scarce = columns[(rows.x[:, columns] != usual[columns]).sum(axis=0) < MOST_ROWS]
    if len(scarce) and context.everything is not None:
        rows = stack(
            [
                _rows_of(np.setdiff1d(columns, scarce), usual, rows),
                *context.everything.gather(partial(_rows_of, scarce, usual)),
            ]
        )

    start = fit = in_units(basis, rows.n_index, state.parameters, through(*state[1:]))
    for j in columns:
        members = np.flatnonzero(rows.x[:, j] != usual[j])
        level = rows.take(members[:: 1 + len(members) // (2 * MOST_ROWS)])
        if len(level.y) >= FEWEST_ROWS and np.ptp(level.x[:, j]) == 0:
            fit = _moved(context, fit, level, j, float(usual[j]), loss)
    return state if fit is start else in_basis(basis, fit, state.knots)


def _rows_of(columns: Ints, usual: Floats, rows: Rows) -> Rows:
    """Some rows of each of these levels, spread over the block."""
    counted = rows.prior > 0
    members = [np.flatnonzero((rows.x[:, j] != usual[j]) & counted) for j in columns]
    some = [found[:: 1 + len(found) // (2 * MOST_ROWS)] for found in members]
    chosen = np.unique(np.concatenate([np.empty(0, np.intp), *some]))
    return rows.take(chosen)._replace(frequency=None, tau=None)


def _moved(context: Context, fit: Plain, level: Rows, j: int, usual: float, loss: Loss) -> Plain:
    q, jump = level.n_index, level.x[0, j] - usual
    index = level.x[:, :q] @ fit.coef
    target = level.y - level.x[:, q:] @ fit.linear_coef

    def mean_rho(residuals: Floats) -> float:
        return 3 * float(loss_terms(loss, residuals, level.precision).loss.mean()) / loss.tuning**2

    residuals = target - native.evaluate(fit.link, index)
    if (before := mean_rho(residuals)) < LOST:
        return fit
    coef, link = np.concatenate([fit.coef, fit.linear_coef]), fit.link
    if j >= q:
        shifts = np.array([np.median(residuals)])
        after = np.array([mean_rho(residuals - shifts[0])])
    else:
        others = np.where(np.arange(q) == j, 0.0, fit.coef)
        middle = others @ context.basis.centre[:q] + fit.coef[j] * usual
        shifts = middle + context.basis.spread(others) * PLACES - np.median(index)
        after = np.array([mean_rho(target - native.evaluate(link, index + s)) for s in shifts])
    if after.min() > before - GAIN:
        return fit
    # Of the places that fit about as well, the one with the smallest coefficient.
    changes = shifts[after <= after.min() + 0.05] / jump
    change = changes[np.abs(coef[j] + changes).argmin()]
    coef[j] += change
    if j >= q:
        return Plain(coef[:q], coef[q:], link._replace(values=link.values - change * usual))
    return Plain(coef[:q], coef[q:], link._replace(knots=link.knots + change * usual))
