"""Reasons to doubt a fit. Each message gives the cause and the remedy."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rsim._data.encoding import Encoding
from rsim._data.wording import listing
from rsim._estimation.basis import LEAST_SPREAD
from rsim._estimation.context import Context
from rsim._estimation.grid import EQUIVALENT
from rsim._estimation.result import Estimate
from rsim._estimation.sample import effective_size
from rsim._estimation.units import index_spread
from rsim._inference.intervals import error_quantiles
from rsim._native.records import COUNT, SCORE2, Rows
from rsim._typing import Floats

FEW_ROWS, FEW_ROWS_PER_PARAMETER = 20, 5
# Between this spread and its inverse, the square of any two features' ratio is a normal float.
EXTREME = 1e75
# The share of tied responses at which the scale may collapse onto them.
TIED = 0.4
# That of the S-estimate itself.
LOW_EFFICIENCY = 0.28
# A rival index is a different one if its correlation with the fitted one is below this.
DIFFERENT = 0.7
# In standard deviations of the index: a dummy that moves it this far parts its two groups.
DUMMY_JUMP = 1.5
# The residuals' distribution is compared with the family's at these probabilities, between the
# first and the last. It must be off by both this much and this many times 1/√n.
MARKS = np.array([0.002, 0.025, 0.07, 0.16, 0.3, 0.5, 0.7, 0.84, 0.93, 0.975, 0.998])
MISMATCH, MISMATCH_SCORE = 0.03, 1.25


def find_doubts(estimate: Estimate, encoding: Encoding) -> tuple[str, ...]:
    """Every doubt that applies."""
    return tuple(_doubts(estimate, encoding.feature_names + encoding.linear_names, encoding))


def evidence(estimate: Estimate) -> float:
    """The Wald statistic for a flat link, over what fitting pure noise seldom exceeds."""
    link, context = estimate.link.end, estimate.context
    sums, r, q = link.sums, context.basis.n_directions, context.rows.n_index
    weight = float(sums.gram[-2, -2])
    if not weight * sums.totals[SCORE2] > 0:
        return math.inf if np.ptp(estimate.fit.link.values) > context.floor else 0.0
    values = link.state.values - sums.mass @ link.state.values / weight
    explained = float(sums.mass @ values**2)
    if len(context.basis.centre) > q:  # less what the linear part could take over
        root = context.basis.root[q:, r:]
        overlap, mean = values @ sums.nodes[:, q:-2] @ root, sums.gram[-2, q:-2] @ root
        gram = root.T @ sums.gram[q:-2, q:-2] @ root - np.outer(mean, mean) / weight
        explained -= float(overlap @ np.linalg.lstsq(gram, overlap, rcond=None)[0])
    noise = max(sums.gain**2 * float(sums.totals[SCORE2]) / weight, context.floor**2)
    link_used = estimate.used - context.basis.root.shape[1] + 1
    # On noise, a direction under a straight link gains a χ² variable, and one under a flexible link
    # several times as much. This bound was set by simulation, near the 98th percentile.
    chance = 4 + min(link_used, 4.4) * r + 1.5 * link_used
    chance *= 1 + 3 * estimate.used * estimate.share / context.n_rows
    return float(explained / (noise * context.row_weight) / chance)


def _doubts(estimate: Estimate, names: tuple[str, ...], encoding: Encoding) -> Iterator[str]:
    context = estimate.context
    kept, n_rows = context.basis.kept, len(context.rows.y)
    if len(kept) < len(names):
        yield from _idle_features(context, names)
    yield from _extreme_features(context, names)
    needed = max(FEW_ROWS_PER_PARAMETER * (len(kept) + 1), FEW_ROWS)
    total = float(estimate.link.end.sums.totals[COUNT])
    if n_rows < needed and context.everything is None:
        yield (
            f"{n_rows} distinct rows are very few for {len(kept)} features and a curve, so the "
            "estimates and intervals are unreliable. Use fewer features, or more rows."
        )
    elif total < min(needed, n_rows / 2):
        yield (
            f"the rows' weights add up to only {total:.3g}. They are frequencies, so the intervals "
            "are those of that many rows. Scale sample_weight to add up to the number of "
            "observations, or trim fewer rows."
        )
    elif context.n_rows < min(needed, n_rows / 4):
        yield (
            f"sample_weight is so uneven that the rows count as only {context.n_rows:.0f}, so the "
            "fit rests on the heaviest few. If the weights measure precision, pass var_weight."
        )
    yield from _narrow_bandwidths(estimate)
    yield from _low_efficiency(estimate)
    # Either is the cause of whatever else would be said.
    if causes := [*_copied_response(estimate, names), *_tied_responses(estimate)]:
        yield from causes
        return
    exact = _is_exact(estimate)
    if exact:
        yield (
            "more than half the rows lie on the curve exactly, so the errors' scale is nil, every "
            "other row counts as an outlier, and intervals mean nothing. Check for a constant or "
            "copied response."
        )
    if not estimate.converged:
        yield (
            f"the fit did not converge in {estimate.n_iter} steps, and the last one is reported. "
            "The direction may be weakly determined: try a larger index_bandwidth, or fewer "
            "features."
        )
    if evidence(estimate) < 1:
        yield (
            "there is no evidence that y depends on any index: the fit is no better than one to "
            "pure noise, so the direction is not identified. Do not interpret the coefficients; "
            "try other features or more rows, or pass `start` if you know a direction."
        )
    elif estimate.rival is not None:
        yield from _rival(estimate, estimate.rival[: context.rows.n_index])

    index, residuals = context.residuals(estimate.link.end.state)
    yield from _split_index(estimate, context.rows, index, encoding)
    if not exact:
        yield from _wrong_family(estimate, context.rows, residuals)


def _idle_features(context: Context, names: tuple[str, ...]) -> Iterator[str]:
    idle = np.setdiff1d(np.arange(len(names)), context.basis.kept)
    x = context.rows.x[:, idle]
    is_tiny = (x != x[0]).any(axis=0) & (abs(x).max(axis=0) < 1e15 * LEAST_SPREAD)
    if is_tiny.any():
        yield (
            f"{listing([names[j] for j in idle[is_tiny]])}: too small to work with. The "
            "coefficient is set to 0 and the rest are fitted; rescale such columns."
        )
    if not is_tiny.all():
        yield (
            f"{listing([names[j] for j in idle[~is_tiny]])}: constant, or an exact combination of "
            "earlier columns. The coefficient is set to 0 and the rest are fitted; leave such "
            "columns out."
        )


def _extreme_features(context: Context, names: tuple[str, ...]) -> Iterator[str]:
    kept, variances = context.basis.kept.tolist(), context.basis.covariance.diagonal().tolist()
    if odd := [names[j] for j in kept if not EXTREME**-2 < variances[j] < EXTREME**2]:
        yield (
            f"{listing(odd)}: so large or small that the link and the standard errors may overflow "
            "or lose their digits. Rescale such columns, or correct the rows with wild values."
        )


def _is_exact(estimate: Estimate) -> bool:
    """A classical fit's scale takes in every row, so it may be far above the pilot's."""
    scale = estimate.scale
    return scale.is_exact and (
        estimate.context.settings.robust or 1 / estimate.gamma < 100 * scale.dispersion
    )


def _copied_response(estimate: Estimate, names: tuple[str, ...]) -> Iterator[str]:
    rows, family = estimate.context.rows, estimate.context.settings.family
    if len(names) == 1:  # a line through its own points, which is reported as an exact fit
        return
    with np.errstate(over="ignore"):
        y = family._respond(rows.y + family.mode)
    # A glance at the last row settles most columns.
    for j, last in enumerate(rows.x[-1].tolist()):
        if math.isclose(last, y[-1]) and y[0] < y[-1] and np.allclose(rows.x[:, j], y, 1e-9, 0):
            yield (
                f"{names[j]!r} is a copy of the response, so the fit is exact and its intervals "
                "mean nothing. Leave that column out."
            )


def _tied_responses(estimate: Estimate) -> Iterator[str]:
    context = estimate.context
    y = context.rows.y  # in order, so a value that holds a third of the rows is at one of these
    marks = y[[len(y) // 4, len(y) // 2, 3 * len(y) // 4]]
    share = (y.searchsorted(marks, "right") - y.searchsorted(marks)).max() / len(y)
    if context.settings.robust and TIED < share < 1 and len(y) >= FEW_ROWS:
        yield (
            f"{share:.0%} of the distinct rows have exactly the same response, and the robust loss "
            "may reject all the others, so neither the fit nor its intervals can be trusted. For "
            "counts, classes or coarse rounding use loss='deviance', or a GLM."
        )


def _low_efficiency(estimate: Estimate) -> Iterator[str]:
    context = estimate.context
    if context.settings.tuning is context.settings.efficiency is None:
        return
    efficiency = context.law.efficiency(estimate.gamma, estimate.index.problem.loss.tuning)
    if efficiency < LOW_EFFICIENCY:
        yield (
            f"the tuning constant has efficiency {efficiency:.2f}: it rejects many sound rows, so "
            "the fit is erratic and its intervals too narrow. Give a larger one, or leave it out."
        )


def _narrow_bandwidths(estimate: Estimate) -> Iterator[str]:
    settings = estimate.context.settings
    stages = (("index_bandwidth", estimate.index), ("link_bandwidth", estimate.link))
    for name, stage in stages:
        given, smoother = getattr(settings, name), stage.problem.smoother
        if not isinstance(given, float):
            continue
        half_width = smoother.bandwidth / EQUIVALENT[smoother.kernel]
        # About 0.4·h of a standardised index lies within h of a typical row.
        in_window = 0.5 * half_width * float(stage.end.sums.mass.sum())
        finest = float(np.diff(smoother.knots).min())
        if in_window < smoother.min_mass or (half_width < 2 * finest and not settings.paper):
            done = "the link follows the noise" if settings.paper else "its windows were widened"
            yield (
                f"{name}={given:g} is too small for these data, so {done}. Give a larger one, or "
                "leave it to cross-validation."
            )


def _rival(estimate: Estimate, rival: Floats) -> Iterator[str]:
    basis, coef, q = estimate.context.basis, estimate.fit.coef, len(rival)
    spreads = index_spread(basis, coef) * index_spread(basis, rival)
    correlation = abs(float(coef @ basis.covariance[:q, :q] @ rival)) / spreads
    # A rival that a dummy or a count has pulled apart is the same model in disguise.
    jumps = (_least_step(estimate.context.rows.x[:, j]) * abs(rival[j]) for j in range(q))
    if correlation < DIFFERENT and max(jumps) < DUMMY_JUMP * index_spread(basis, rival):
        shown = np.array2string(
            rival / np.linalg.norm(rival),
            precision=3,
            threshold=12,
            separator=", ",
            max_line_width=999,
        )
        yield (
            f"a second direction, {shown}, fits about as well, though its index has correlation "
            f"{correlation:.2f} with this one. y may depend on more than one index. Pass it as "
            "`start` to compare the two, or move some columns to `linear`."
        )


def _least_step(column: Floats) -> float:
    steps = np.diff(np.unique(column))
    return float(steps.min()) if len(steps) else 0.0


def _is_dummy(column: Floats) -> bool:
    if len(set(column[:8].tolist())) > 2:  # a glance settles most columns
        return False
    return bool(((column == column.min()) | (column == column.max())).all())


def _split_index(
    estimate: Estimate, rows: Rows, index: Floats, encoding: Encoding
) -> Iterator[str]:
    basis, coef = estimate.context.basis, estimate.fit.coef
    if basis.n_directions < 2:
        return
    # Parting a fiftieth of the rows from the rest takes at least this share of the index's spread.
    reach = abs(coef) * np.sqrt(abs(basis.covariance.diagonal()[: len(coef)]))
    for j in np.flatnonzero(reach > 0.35 * index_spread(basis, coef)):
        column = rows.x[:, j]
        if not _is_dummy(column):
            continue
        high = column == column.max()
        groups = index[high & (rows.prior > 0)], index[~high & (rows.prior > 0)]
        if min(map(len, groups)) < max(5, len(index) / 50):
            continue
        (low_a, high_a), (low_b, high_b) = (np.quantile(group, [0.02, 0.98]) for group in groups)
        if low_a > high_b or low_b > high_a:
            yield (
                f"{encoding.feature_names[j]!r} splits the index in two: its groups share no part "
                "of the link, so its coefficient, and the others' sizes beside it, mean little. "
                f"Pass linear=[{encoding.sources[j]!r}] to give it an effect of its own."
            )


def _wrong_family(estimate: Estimate, rows: Rows, residuals: Floats) -> Iterator[str]:
    context, prior = estimate.context, rows.prior
    gamma = estimate.gamma
    if context.settings.paper and context.settings.family._known_gamma is None:
        # The S-estimate's own bias is no fault of the family.
        gamma = context.gamma(estimate.link, estimate.used, estimate.share)
    marks = error_quantiles(context.law, gamma, MARKS, rows.precision)
    if rows.precision is None:
        bins = marks[0].searchsorted(residuals)
    else:
        bins = (residuals[:, None] > marks).sum(axis=1)
    below = np.cumsum(np.bincount(bins, prior, len(MARKS) + 1)[1:-1])
    if not below[-1] > 0:
        return
    gap = float(abs(below / below[-1] - (MARKS[1:] - MARKS[0]) / (MARKS[-1] - MARKS[0])).max())
    n_rows = effective_size(prior) * below[-1] / prior.sum()
    # A fit to these very rows follows their chance features; a fit to many more does not.
    score = MISMATCH_SCORE * (1 if estimate.share == 1 else 1.45)
    if gap > max(MISMATCH, score / math.sqrt(n_rows)):
        yield (
            f"the residuals do not match the {context.settings.family.name} family: their "
            f"distribution function is off by {gap:.2f}. The coefficients and their intervals "
            "still hold, but the link's level, prediction intervals and outlier flags may not. "
            "See plot('qq'), and try another family."
        )
