"""The high-breakdown restart, for outliers that have dragged the convex fit away from the bulk."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from rsim._estimation.evidence import is_clear, lead_of
from rsim._estimation.objective.calibration import ResidualScale
from rsim._estimation.objective.solver import LINK
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.sampling.sample import spaced
from rsim._native import native
from rsim._native.records import NORMAL, Loss, Scatter
from rsim._typing import Floats

# The residuals' interquartile range is about twice their shortest quarter, unless one-sided
# contamination has dragged the convex fit away from the bulk.
ONE_SIDED = 2.7
# A link is drawn through running quantiles at this bandwidth, up to this many times.
QUANTILE_BANDWIDTH, QUANTILE_ROUNDS = 0.5, 3
# A restart's c is this multiple of the S-scale, so that only the bulk has any weight.
BULK_TUNING = 1.2
# Without a link, this many elemental subsets are drawn from about this many rows. With more numbers
# than this hardly any subset would be free of outliers, and only the intercept moves.
N_SUBSETS, SUBSET_ROWS, MOST_NUMBERS = 400, 300, 15
# The best subset is followed up if it cuts the trimmed sum of squares to this share.
PROMISING = 0.8


def high_breakdown_restart(convex: WorkingFit) -> WorkingFit:
    """A fit to the bulk of the rows, or the convex fit itself if nothing points to another."""
    if not isinstance(convex.scale, ResidualScale):
        return convex
    if convex.state.link is None:
        return _from_subsets(convex)
    return _from_quantiles(convex) if _is_one_sided(convex) else convex


def _s_scale(working: WorkingFit) -> float:
    assert isinstance(working.scale, ResidualScale)
    return working.scale.s_scale(working.rows, working.placed[1])


def _refined(start: WorkingFit) -> WorkingFit:
    assert isinstance(start.scale, ResidualScale)
    loss = start.scale.law.loss(max(BULK_TUNING * _s_scale(start), start.scale.floor))
    return start.minimised(loss).relinked()


def _from_subsets(convex: WorkingFit) -> WorkingFit:
    """Rousseeuw's least trimmed squares in the numbers and the intercept, with the rest held."""
    layout, coef = convex.state.layout, convex.state.coef.copy()
    chosen = spaced(convex.rows, SUBSET_ROWS)
    rows, moving = convex.rows.take(chosen), layout.is_free[: layout.constant + 1].nonzero()[0]
    moving = moving if len(moving) <= MOST_NUMBERS + 1 else moving[-1:]
    n, p = len(chosen), len(moving)
    if n < 2 * p:
        return convex
    root = np.ones(n) if rows.precision is None else np.sqrt(rows.precision)
    entries = np.column_stack([layout.standardised(rows.x), np.ones(n)])[:, moving] * root[:, None]
    residuals = (rows.y - convex.placed[1][chosen]) / convex.scale.spread
    residuals = residuals.clip(-1e9, 1e9) * root

    def least_squares(subsets: NDArray[np.intp]) -> Floats:
        across = entries[subsets].transpose(0, 2, 1)
        products = across @ entries[subsets]
        products += 1e-10 * np.eye(p) * products.max()
        return np.linalg.solve(products, across @ residuals[subsets][..., None])[..., 0]

    def trimmed(changes: Floats) -> tuple[NDArray[np.intp], Floats]:
        """The better half of the rows under each change, and their sum of squares."""
        squares, half = (residuals - changes @ entries.T) ** 2, (n + p + 1) // 2
        nearest = squares.argpartition(half - 1)[:, :half]
        return nearest, np.take_along_axis(squares, nearest, 1).sum(axis=1)

    orders = np.tile(np.arange(n), (-(-N_SUBSETS // (n // p)), 1))
    orders = np.random.default_rng(0).permuted(orders, axis=1)
    changes = least_squares(orders[:, : n // p * p].reshape(-1, p))
    changes[:3] = 0.0  # the first few move the intercept alone
    changes[1:3, -1] = np.quantile(residuals / root, [0.3, 0.7])
    nearest, sums = trimmed(changes)
    present, nearest = sums[0], nearest[sums.argsort()[: N_SUBSETS // 20]]
    for _ in range(3):  # concentration steps
        nearest, sums = trimmed(changes := least_squares(nearest))
    if not sums.min() < PROMISING * present:
        return convex
    coef[moving] += changes[sums.argmin()] * convex.scale.spread
    return _refined(convex.at(convex.state._replace(coef=coef)))


def _is_one_sided(working: WorkingFit) -> bool:
    chosen = spaced(working.rows)
    if (n := len(chosen)) < 20:
        return False
    rows = working.rows.take(chosen)
    root = 1.0 if rows.precision is None else np.sqrt(rows.precision)
    residuals = np.sort((rows.y - working.placed[1][chosen]) * root)
    shortest = (residuals[n // 4 :] - residuals[: -(n // 4)]).min()
    limit = ONE_SIDED + 8 / math.sqrt(n)  # the ratio's own sampling error
    return bool(residuals[-1 - n // 4] - residuals[n // 4] > limit * shortest)


def _from_quantiles(convex: WorkingFit) -> WorkingFit:
    """A link through a running quantile of the responses, for as long as that clearly helps."""
    best = convex
    for _ in range(QUANTILE_ROUNDS):
        starts = [_drawn_through(best, *each) for each in _running_quantiles(best)]
        # Along a direction that is still wrong, the outliers may look more like a bulk.
        tried = starts[::2] if best is convex else [min(starts, key=_s_scale)]
        working = min(map(_refined, tried), key=_s_scale)
        if not is_clear(lead_of(working, best).log_bayes_factor):
            break
        best = working
    return best


def _running_quantiles(working: WorkingFit) -> list[tuple[Floats, Floats]]:
    """Places along the index, with the residuals' 30%, 50% or 70% quantile near each. Windows hold
    equal numbers of rows, so the sparse tails are as well protected as the middle."""
    rows, (index, a), (_, link, values, *_) = working.rows, working.placed, working.state
    assert link is not None
    kept = rows.case_weight.nonzero()[0]
    order, n = kept[index[kept].argsort()], len(kept)
    partial = rows.y[order] - a[order] + link.at(values, index[order])
    ranks, window = np.arange(float(n)), 2 * math.sqrt(n)
    centres = np.linspace(window / 2, n - 1 - window / 2, round(2 * n / window))
    scatter = Scatter(ranks, partial, rows.case_weight[order], None, "epanechnikov", 0.7 * window)
    places, unused = np.interp(centres, ranks, index[order]), Loss(NORMAL, math.inf)
    kinds = ("low", "median", "high")
    return [(places, native.local(scatter, unused, kind, centres)[0]) for kind in kinds]


def _drawn_through(working: WorkingFit, places: Floats, levels: Floats) -> WorkingFit:
    """The fit with its link near these points."""
    state, link = working.state, working.state.link
    assert link is not None
    # It starts level beyond them. A curve carried on into a sparse tail might meet outliers there.
    places, levels = np.append(places, link.knots[[0, -1]]), np.append(levels, levels[[0, -1]])
    basis = link.basis(places)
    penalty = link.smoothing_parameter(len(places), QUANTILE_BANDWIDTH) * link.matrix
    values = np.asarray(np.linalg.lstsq(basis.T @ basis + penalty, basis.T @ levels)[0], float)
    if working.objective.monotone:
        values = np.maximum.accumulate(values)
    stiffness = link.smoothing_parameter(working.objective.n_rows, QUANTILE_BANDWIDTH)
    return working.at(state._replace(values=values, smoothing=state.smoothing | {LINK: stiffness}))
