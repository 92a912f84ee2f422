"""The published procedure, step for step. Directions here are unit vectors in the units of X."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from rsim._estimation.bandwidth import Choice, Validation
from rsim._estimation.basis import unit
from rsim._estimation.context import Context
from rsim._estimation.folds import deal
from rsim._estimation.grid import EQUIVALENT, REACH, through
from rsim._estimation.leverage import Leverage
from rsim._estimation.nuisance import Scale
from rsim._estimation.profile import (
    EXACT_ROWS,
    Minimum,
    Profile,
    local_fits,
    minimise,
    nodes_around,
)
from rsim._estimation.result import Estimate
from rsim._estimation.sample import stack
from rsim._estimation.search import look_around
from rsim._estimation.settings import Bandwidth
from rsim._estimation.source import source_of
from rsim._estimation.sphere import Stage, stand_at
from rsim._estimation.units import Plain, in_basis, index_spread
from rsim._native import loss_terms
from rsim._native.records import Curve, Loss, Rows, Scatter
from rsim._typing import Floats

EFFICIENCY = 0.90
# The study's candidates, 0.05 to 0.35 at 100 rows, in standard deviations of its index.
STUDY_RANGE, STUDY_ROWS, STUDY_CANDIDATES = (0.173, 1.212), 100, (13, 25)
# With two features the whole circle is scanned at this many angles, and at the end more finely
# near the best of them. This many are descended from.
START_ANGLES, FINAL_ANGLES, SCANNED_STARTS = 24, 96, 3
# The rows whose median tells an outlier from the link where windows are nearly empty.
NEAREST_ROWS = 11
# In radians.
START_TOLERANCE, FOLD_TOLERANCE, FINAL_TOLERANCE = 0.02, 5e-3, 1e-7


def fit_published(
    context: Context,
    leverage: Leverage | None,
    validation: Validation,
    announce: Callable[[str], None],
) -> Estimate:
    """The S-estimate and γ, then h1, the direction, h2 and the local-linear link."""
    settings, law = context.settings, context.law
    rows = centred(context, context.rows)
    metric = context.basis.covariance[np.ix_(context.basis.kept, context.basis.kept)]
    starts = _starts(context)
    first, second = (
        _candidates(context, option, starts[0], metric, count, validation.share)
        for option, count in zip(
            (settings.index_bandwidth, settings.link_bandwidth), STUDY_CANDIDATES, strict=True
        )
    )
    middle = Profile(rows, settings.kernel, float(first[len(first) // 2]) * validation.widening)
    starts, s_scale = _initial_estimate(context, middle, starts, metric)
    gamma = settings.family._known_gamma or law.gamma_from_s_scale(s_scale)
    scale = Scale(law.tuning(gamma, 0.95) if s_scale > context.floor else s_scale, context.floor)
    loss = law.loss(_tuning(context, gamma), gamma)

    announce("cross-validating")
    order = np.random.default_rng(settings.seed).permutation(len(rows.y))
    splits = validation.splits or list(deal(order, settings.n_folds))
    folds = [
        [rows._replace(frequency=rows.counts * s).take(s > 0) for s in pair] for pair in splits
    ]

    def choose(option: Bandwidth, grid: Floats, direction: Floats, kind: str) -> Choice:
        if isinstance(option, float):
            return Choice.fixed(option)
        widths = (grid * validation.widening).tolist()
        total = sum(
            _held_out_losses(
                [Profile(train, settings.kernel, h, rough=True) for h in widths],
                test,
                loss,
                direction,
                metric,
                kind,
            )
            for train, test in folds
        )
        return Choice.best(
            grid, np.asarray(total) / sum(test.counts.sum() for _, test in folds), loss
        )

    h1 = choose(settings.index_bandwidth, first, starts[0], "constant")
    announce("fitting")
    everything = context.rows
    if context.everything is not None:
        source = context.everything if leverage is None else context.everything.trimmed(leverage)
        everything = stack(source.gather(lambda block: block.take(block.counts > 0)))
    whole = Profile(centred(context, everything), settings.kernel, h1.bandwidth)
    best = _direction(whole, loss, starts, metric, settings.start is None)
    h2 = choose(settings.link_bandwidth, second, best.direction, "linear")
    fit = local_linear_link(context, replace(whole, bandwidth=h2.bandwidth), loss, best.direction)

    index = _linearise(context, everything, fit, scale, loss, h1.bandwidth)
    link = _linearise(context, everything._replace(tau=None), fit, scale, loss, h2.bandwidth)
    used = len(metric) - 1 + link.end.step.trace
    if not settings.robust and settings.family._known_gamma is None:
        gamma = context.gamma(link, used, validation.share)
    return Estimate(
        context,
        leverage,
        index,
        link,
        fit,
        h1,
        h2,
        scale,
        gamma,
        validation.share,
        used,
        None,
        best.n_iter,
        best.converged,
    )


def centred(context: Context, rows: Rows) -> Rows:
    """The features that vary, about their mean. Far rows are held where their index is finite."""
    kept = context.basis.kept
    x = np.clip(rows.x[:, kept] - context.basis.centre[kept], -1e150, 1e150, order="C")
    return rows._replace(x=x, n_index=len(kept))


def _circle(metric: Floats, count: int) -> list[Floats]:
    angles = np.pi * np.arange(count) / count
    even = np.column_stack([np.cos(angles), np.sin(angles)])
    return list(unit(even @ np.linalg.inv(np.linalg.cholesky(metric))))


def _starts(context: Context) -> list[Floats]:
    basis, start = context.basis, context.settings.start
    if start is not None:
        return [unit(start[basis.kept])]
    return [unit(basis.root[basis.kept] @ c.parameters) for c in look_around(context)[1]]


def _candidates(
    context: Context, option: Bandwidth, direction: Floats, metric: Floats, count: int, share: float
) -> Floats:
    if option is not None:
        return np.atleast_1d(option)
    spread = math.sqrt(direction @ metric @ direction)
    kernel = EQUIVALENT[context.settings.kernel] / EQUIVALENT["epanechnikov"]
    size = (context.n_rows / share / STUDY_ROWS) ** -0.2
    return np.linspace(*STUDY_RANGE, count) * float(spread * kernel * size)


def _initial_estimate(
    context: Context, profile: Profile, starts: list[Floats], metric: Floats
) -> tuple[list[Floats], float]:
    """The starts with the S-estimate put first, and its scale.

    The S-scale has no useful derivative in the direction, so a compass search refines it. The
    classical fit has no S-estimate, and puts first the start with the least deviance.
    """
    law, searching = context.law.loss(), context.settings.start is None
    scanned = starts + (_circle(metric, START_ANGLES) if len(metric) == 2 and searching else [])
    if not context.settings.robust:
        best = min(scanned, key=lambda direction: profile.objective(direction, law)[0])
        return [best, *starts], max(profile.s_scale(best, law), context.floor)

    # The local median is far cheaper than the S-location, and good enough for a shortlist.
    scanned = sorted(scanned, key=lambda direction: profile.s_scale(direction, law, "median"))[:4]
    scales = [profile.s_scale(direction, law) for direction in scanned]
    scale, best = min(scales), scanned[int(np.argmin(scales))]
    root = np.linalg.cholesky(metric).T
    turn = np.pi / START_ANGLES / 2
    for _ in range(50):
        white = unit(root @ best)
        tangents = np.linalg.svd(white[None])[2][1:]
        before = scale
        for tangent in (*tangents, *-tangents):
            trial = unit(np.linalg.solve(root, unit(root @ best) + turn * tangent))
            if (found := profile.s_scale(trial, law)) < scale:
                scale, best = found, trial
        if scale > 0.999 * before and (turn := turn / 2) < START_TOLERANCE:
            break
    return [best, *starts], max(scale, context.floor)


def _tuning(context: Context, gamma: float) -> float:
    settings = context.settings
    if not settings.robust:
        return math.inf
    return settings.tuning or context.law.tuning(gamma, settings.efficiency or EFFICIENCY)


def _held_out_losses(
    profiles: list[Profile], test: Rows, loss: Loss, direction: Floats, metric: Floats, kind: str
) -> Floats:
    """One fold's loss at each bandwidth. For the local-linear fit the direction is held. For the
    local-constant one it is refitted, from the widest bandwidth down, since each minimum is a good
    start for the next and rougher objective."""
    fitted = np.empty((len(profiles), len(test.y)))
    found = Minimum(math.inf, direction, 0, True, None)
    scatter, _ = profiles[0].along(direction)
    for k, profile in reversed(list(enumerate(profiles))):
        if kind == "constant":
            found = minimise(profile, loss, found.direction, metric, FOLD_TOLERANCE, found.inverse)
            scatter, _ = profile.along(found.direction)
        windows = scatter._replace(bandwidth=profile.bandwidth)
        fitted[k] = profile.smooth(windows, loss, kind, test.x @ found.direction)
    precision = None if test.precision is None else np.tile(test.precision, len(profiles))
    losses = loss_terms(loss, (test.y - fitted).ravel(), precision).loss
    return losses.reshape(fitted.shape) @ test.counts


def _direction(
    profile: Profile, loss: Loss, starts: list[Floats], metric: Floats, searching: bool
) -> Minimum:
    """Step 2. The objective is rough, so it is descended from every promising start."""
    if len(metric) == 2 and searching:
        starts = starts[:1] + _scan(replace(profile, rough=True), loss, metric)
    rough = min(
        (minimise(profile, loss, start, metric, FOLD_TOLERANCE / 5) for start in starts),
        key=lambda found: found.value,
    )
    fine = minimise(profile, loss, rough.direction, metric, FINAL_TOLERANCE)
    return fine._replace(n_iter=rough.n_iter + fine.n_iter)


def _scan(profile: Profile, loss: Loss, metric: Floats) -> list[Floats]:
    """The best few directions on the circle: from a coarse look, then a fine one near its best."""
    circle, stride = _circle(metric, FINAL_ANGLES), FINAL_ANGLES // START_ANGLES

    @cache
    def value(k: int) -> float:
        return profile.objective(circle[k], loss)[0]

    best = sorted(range(0, FINAL_ANGLES, stride), key=value)[:SCANNED_STARTS]
    if len(profile.rows.y) <= EXACT_ROWS:  # more rows make the objective smooth
        near = {(k + step) % FINAL_ANGLES for k in best for step in range(1 - stride, stride)}
        best = sorted(sorted(near), key=value)[:SCANNED_STARTS]
    return [circle[k] for k in best]


def local_linear_link(context: Context, profile: Profile, loss: Loss, direction: Floats) -> Plain:
    """Step 3, at the rows if they are few, and at nodes between them. A node in a gap is left
    out, since a line fitted to one side of it may go anywhere."""
    basis, half_width = context.basis, profile.bandwidth / EQUIVALENT[profile.kernel]
    coef = np.zeros(len(basis.centre))
    coef[basis.kept] = direction
    spread = index_spread(basis, coef)
    scatter, _ = profile.along(direction)
    u, spacing = scatter.u[abs(scatter.u) < 1e6 * spread], min(half_width, spread) / 24
    nodes = nodes_around(u, 4 * spacing)[:, None] + spacing * np.arange(-2, 2)
    after = u.searchsorted(nodes).clip(1, len(u) - 1)
    nodes = nodes[(u[0] < nodes) & (nodes < u[-1]) & (u[after] - u[after - 1] < half_width / 2)]
    points = np.union1d(nodes, u if len(u) <= EXACT_ROWS else u[[0, -1]])
    knots = points + float(coef @ basis.centre)
    apart = np.append(True, np.diff(knots) > 1e-6 * spacing)
    values = local_fits(scatter, loss, "linear", points[apart])[0]
    _prefer_the_bulk(scatter, loss, points[apart], values)
    link: Curve = through(knots[apart], values, monotone=True, reach=REACH * spread)
    return Plain(coef, np.empty(0), link)


def _prefer_the_bulk(scatter: Scatter, loss: Loss, points: Floats, values: Floats) -> None:
    """In a window of a few rows, one outlier can hold the least loss. As in any MM-estimate, the
    minimum wanted is the one near the robust start: here, the median of the nearest rows. The rows
    left are too few for a slope."""
    u, half = scatter.u, NEAREST_ROWS // 2
    if loss.tuning == math.inf or len(u) < 2 * NEAREST_ROWS:
        return
    first = np.clip(u.searchsorted(points) - half, 0, len(u) - NEAREST_ROWS)
    medians = np.sort(scatter.y[first[:, None] + np.arange(NEAREST_ROWS)])[:, half]
    sparse = np.subtract(*(u.searchsorted(points + s * scatter.bandwidth) for s in (1, -1)))
    strays = (loss_terms(loss, values - medians).weight == 0) & (sparse < 2 * NEAREST_ROWS)
    for k in np.flatnonzero(strays):
        agree = loss_terms(loss, scatter.y - medians[k], scatter.precision).weight > 0
        # Where the link is steep beside the errors, the median is no guide.
        if agree[first[k] : first[k] + NEAREST_ROWS].sum() > half + 1:
            precision = None if scatter.precision is None else scatter.precision[agree]
            bulk = Scatter(
                u[agree], scatter.y[agree], scatter.frequency[agree], precision, *scatter[4:]
            )
            values[k] = local_fits(bulk, loss, "constant", points[k : k + 1])[0, 0]


def _linearise(
    context: Context, rows: Rows, fit: Plain, scale: Scale, loss: Loss, bandwidth: float
) -> Stage:
    """The binned sums at the finished fit, which is all that its covariance needs."""
    bandwidth /= index_spread(context.basis, fit.coef)
    problem = context.problem(scale, loss, bandwidth)
    problem = replace(
        problem,
        source=source_of(rows),
        smoother=problem.smoother._replace(refined=False),
        cutoff=scale.cutoff if context.settings.robust else math.inf,
    )
    return stand_at(problem, in_basis(context.basis, fit, problem.smoother.knots))
