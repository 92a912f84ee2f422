"""The published procedure, step for step. Directions here are unit vectors in the units of X."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from rsim._data.design import Encoding
from rsim._estimation.objective.choice import EQUIVALENT, Choice
from rsim._estimation.sampling.folds import Split, deal
from rsim._estimation.sampling.sample import Sample, stack
from rsim._estimation.sampling.source import Source
from rsim._estimation.settings import Bandwidth, Settings
from rsim._native import loss_terms
from rsim._native.records import Loss, Rows
from rsim._paper.basis import unit
from rsim._paper.dummies import source_with_dummies, with_codes
from rsim._paper.link import local_linear_link
from rsim._paper.profile import EXACT_ROWS, Profile, ProfileMinimum, minimise
from rsim._paper.published import Published
from rsim._paper.setup import Setup
from rsim._paper.starts import find_starts
from rsim._typing import Floats

EFFICIENCY = 0.90
# The rows in the working sample of a fit, and of a refit, which chooses no bandwidth.
PUBLISHED_ROWS, PUBLISHED_REFIT_ROWS = 15000, 600
# The study's candidates, 0.05 to 0.35 at 100 rows, in standard deviations of its index.
STUDY_RANGE, STUDY_ROWS, INDEX_CANDIDATES, LINK_CANDIDATES = (0.173, 1.212), 100, 13, 25
# With two features the whole circle is scanned at this many angles, and at the end more finely
# near the best of them. This many are descended from.
START_ANGLES, FINAL_ANGLES, SCANNED_STARTS = 24, 96, 3
# In radians.
START_TOLERANCE, FOLD_TOLERANCE, FINAL_TOLERANCE = 0.02, 5e-3, 1e-7


def fit_published(
    coded: Source,
    sample: Sample,
    encoding: Encoding,
    settings: Settings,
    splits: list[Split] | None,
    announce: Callable[[str], None],
) -> Published:
    """The S-estimate and γ, then h1, the direction, h2 and the local-linear link.

    The direction and the link are fitted to all the rows, and the rest to the sample, which has
    dummies. `announce` is told of each stage as it begins.
    """
    source = source_with_dummies(coded, encoding)
    setup = Setup.of(source, sample, settings)
    basis, metric, law = setup.basis, setup.basis.metric, setup.law
    rows = basis.reduced(setup.rows)

    announce("searching")
    starts = find_starts(setup)
    first = _candidates(setup, settings.index_bandwidth, starts[0], metric, INDEX_CANDIDATES)
    second = _candidates(setup, settings.link_bandwidth, starts[0], metric, LINK_CANDIDATES)
    middle = Profile(rows, settings.kernel, float(first[len(first) // 2]) * setup.widening)
    starts, s_scale = _initial_estimate(setup, middle, starts, metric)
    gamma = settings.family._known_gamma or law.gamma_from_s_scale(s_scale)
    cutoff = law.tuning(gamma, 0.95) if s_scale > setup.floor else s_scale
    loss = law.loss(_tuning(setup, gamma), gamma)

    def choose(option: Bandwidth, grid: Floats, direction: Floats, kind: str) -> Choice:
        if isinstance(option, float):
            return Choice.fixed(option)
        total, count = np.zeros(len(grid)), 0.0
        widths = (grid * setup.widening).tolist()
        for train, test in _folds(rows, splits, settings):
            profiles = [Profile(train, settings.kernel, h, rough=True) for h in widths]
            total += _held_out_losses(profiles, test, loss, direction, metric, kind)
            count += test.counts.sum()
        return Choice.best(grid, total / count, loss)

    announce("cross-validating")
    h1 = choose(settings.index_bandwidth, first, starts[0], "constant")

    announce("fitting")
    everything = _every_row(source, setup)
    whole = Profile(basis.reduced(everything), settings.kernel, h1.bandwidth)
    best = _direction(whole, loss, starts, metric, settings.start is None)
    h2 = choose(settings.link_bandwidth, second, best.direction, "linear")
    fit = local_linear_link(basis, replace(whole, bandwidth=h2.bandwidth), loss, best.direction)
    own_rows = with_codes(setup.rows, sample, coded)
    return Published(setup, encoding, own_rows, everything, fit, best, loss, gamma, cutoff, h1, h2)


def _folds(rows: Rows, splits: list[Split] | None, settings: Settings) -> list[list[Rows]]:
    """The training and the held-out rows of each split."""
    order = np.random.default_rng(settings.seed).permutation(len(rows.y))
    return [
        [rows._replace(frequency=rows.counts * side).take(side > 0) for side in split]
        for split in splits or deal(order, settings.n_folds)
    ]


def _every_row(source: Source, setup: Setup) -> Rows:
    if setup.share == 1:
        return setup.rows
    source = source if setup.tau is None else source.trimmed(setup.tau)
    return stack(source.gather(lambda block: block.take(block.counts > 0)))


def _circle(metric: Floats, count: int) -> list[Floats]:
    angles = np.pi * np.arange(count) / count
    even = np.column_stack([np.cos(angles), np.sin(angles)])
    return list(unit(even @ np.linalg.inv(np.linalg.cholesky(metric))))


def _candidates(
    setup: Setup, option: Bandwidth, direction: Floats, metric: Floats, count: int
) -> Floats:
    if option is not None:
        return np.atleast_1d(option)
    spread = math.sqrt(direction @ metric @ direction)
    kernel = EQUIVALENT[setup.settings.kernel] / EQUIVALENT["epanechnikov"]
    size = (setup.n_rows / setup.share / STUDY_ROWS) ** -0.2
    return np.linspace(*STUDY_RANGE, count) * float(spread * kernel * size)


def _initial_estimate(
    setup: Setup, profile: Profile, starts: list[Floats], metric: Floats
) -> tuple[list[Floats], float]:
    """The starts with the S-estimate put first, and its scale.

    The S-scale has no useful derivative in the direction, so a compass search refines it. The
    classical fit has no S-estimate, and puts first the start with the least deviance.
    """
    law, searching = setup.law.loss(), setup.settings.start is None
    scanned = starts + (_circle(metric, START_ANGLES) if len(metric) == 2 and searching else [])
    if not setup.settings.robust:
        best = min(scanned, key=lambda direction: profile.objective(direction, law)[0])
        return [best, *starts], max(profile.s_scale(best, law), setup.floor)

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
    return [best, *starts], max(scale, setup.floor)


def _tuning(setup: Setup, gamma: float) -> float:
    settings = setup.settings
    if not settings.robust:
        return math.inf
    return settings.tuning or setup.law.tuning(gamma, settings.efficiency or EFFICIENCY)


def _held_out_losses(
    profiles: list[Profile], test: Rows, loss: Loss, direction: Floats, metric: Floats, kind: str
) -> Floats:
    """One fold's loss at each bandwidth. For the local-linear fit the direction is held. For the
    local-constant one it is refitted, from the widest bandwidth down, since each minimum is a good
    start for the next and rougher objective."""
    fitted = np.empty((len(profiles), len(test.y)))
    found = ProfileMinimum(math.inf, direction, 0, True, None)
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
) -> ProfileMinimum:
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
