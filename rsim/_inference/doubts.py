"""Reasons to doubt a fit. Each message gives the cause and the remedy."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rsim._data.design import Encoding
from rsim._data.wording import listing
from rsim._estimation.layout import LEAST_SPREAD
from rsim._estimation.objective import State
from rsim._estimation.result import Estimate
from rsim._estimation.sample import effective_size
from rsim._estimation.units import Units
from rsim._inference.intervals import error_quantiles
from rsim._inference.set_aside import set_aside
from rsim._native.records import NORMAL
from rsim._paper.published import Published
from rsim._typing import Floats
from rsim.families._law import ErrorLaw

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


def find_doubts(estimate: Estimate | Published, encoding: Encoding) -> tuple[str, ...]:
    """Every doubt that applies."""
    return tuple(_doubts(estimate, encoding.feature_names + encoding.linear_names, encoding))


def _numbers(estimate: Estimate | Published) -> list[int]:
    """The feature that each column of the sample's numbers is."""
    if isinstance(estimate, Published):
        return list(range(len(estimate.fit.coef)))
    return [int(term.places[0]) for term in estimate.terms.numbers]


def _doubts(
    estimate: Estimate | Published, names: tuple[str, ...], encoding: Encoding
) -> Iterator[str]:
    n_kept, n_rows = len(names) - len(estimate.idle), len(estimate.rows.y)
    if len(estimate.idle):
        yield from _idle_features(estimate, names)
    yield from _extreme_features(estimate, names)
    n_fitted = n_kept
    if isinstance(estimate, Estimate):
        n_rows = max(n_rows, round(estimate.objective.n_rows))
        n_fitted = min(n_kept, max(estimate.used - estimate.link_used + 1, n_kept / 2))
    needed = max(FEW_ROWS_PER_PARAMETER * (n_fitted + 1), FEW_ROWS)
    total = estimate.total
    if n_rows < needed and estimate.share == 1:
        yield (
            f"{n_rows} distinct rows are very few for {n_kept} features and a curve, so the "
            "estimates and intervals are unreliable. Use fewer features, or more rows."
        )
    elif total < min(needed, n_rows / 2):
        yield (
            f"the rows' weights add up to only {total:.3g}. They are frequencies, so the intervals "
            "are those of that many rows. Scale sample_weight to add up to the number of "
            "observations, or trim fewer rows."
        )
    elif (effective := _effective_rows(estimate)) < min(needed, n_rows / 4):
        yield (
            f"sample_weight is so uneven that the rows count as only {effective:.0f}, so the "
            "fit rests on the heaviest few. If the weights measure precision, pass var_weight."
        )
    yield from _narrow_bandwidths(estimate)
    yield from _low_efficiency(estimate)
    # Either is the cause of whatever else would be said.
    if causes := [*_copied_response(estimate, names), *_tied_responses(estimate)]:
        yield from causes
        return
    exact = estimate.is_exact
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
    if estimate.evidence < 1:
        yield (
            "there is no evidence that y depends on any index: the fit is no better than one to "
            "pure noise, so the direction is not identified. Do not interpret the coefficients; "
            "try other features or more rows, or pass `start` if you know a direction."
        )
    elif isinstance(estimate, Estimate) and estimate.rival is not None:
        yield from _rival(estimate, estimate.rival)

    yield from _split_index(estimate, encoding)
    if not exact and isinstance(estimate, Estimate):
        yield from set_aside(estimate, encoding)
    if not exact and isinstance(estimate.settings.family._law, ErrorLaw):
        yield from _wrong_family(estimate)


def _effective_rows(estimate: Estimate | Published) -> float:
    if isinstance(estimate, Published):
        return effective_size(estimate.rows.prior)
    return estimate.objective.n_rows


def _idle_features(estimate: Estimate | Published, names: tuple[str, ...]) -> Iterator[str]:
    idle, x = estimate.idle, estimate.rows.x
    tiny = (x != x[0]).any(axis=0) & (abs(x).max(axis=0) < 1e15 * LEAST_SPREAD)
    is_tiny = np.isin(idle, np.array(_numbers(estimate))[tiny])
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


def _extreme_features(estimate: Estimate | Published, names: tuple[str, ...]) -> Iterator[str]:
    spreads, idle = estimate.spreads.tolist(), estimate.idle.tolist()
    kept = (j for j in _numbers(estimate) if j not in idle)
    if odd := [names[j] for j in kept if not 1 / EXTREME < (spreads[j] or 1.0) < EXTREME]:
        yield (
            f"{listing(odd)}: so large or small that the link and the standard errors may overflow "
            "or lose their digits. Rescale such columns, or correct the rows with wild values."
        )


def _copied_response(estimate: Estimate | Published, names: tuple[str, ...]) -> Iterator[str]:
    rows, family = estimate.rows, estimate.settings.family
    if len(names) == 1:  # a line through its own points, which is reported as an exact fit
        return
    with np.errstate(over="ignore"):
        y = np.exp(rows.y) if family._logged else rows.y + family.mode
    # A glance at the last row settles most columns.
    for j, last in enumerate(rows.x[-1].tolist()):
        if math.isclose(last, y[-1]) and y[0] != y[-1] and np.allclose(rows.x[:, j], y, 1e-9, 0):
            yield (
                f"{names[_numbers(estimate)[j]]!r} is a copy of the response, so the fit is exact and its intervals "
                "mean nothing. Leave that column out."
            )


def _tied_responses(estimate: Estimate | Published) -> Iterator[str]:
    if not isinstance(estimate.settings.family._law, ErrorLaw):
        return
    y = estimate.rows.y if estimate.rows.offset is None else np.sort(estimate.rows.y)
    # In order, a value that holds a third of the rows is at one of these
    marks = y[[len(y) // 4, len(y) // 2, 3 * len(y) // 4]]
    share = (y.searchsorted(marks, "right") - y.searchsorted(marks)).max() / len(y)
    if estimate.settings.robust and TIED < share < 1 and len(y) >= FEW_ROWS:
        yield (
            f"{share:.0%} of the distinct rows have exactly the same response, and the robust loss "
            "may reject all the others, so neither the fit nor its intervals can be trusted. For "
            "counts use family='poisson' or 'negbinomial', for classes 'binomial', for amounts with "
            "zeros 'tweedie', and for coarse rounding loss='deviance'."
        )


def _low_efficiency(estimate: Estimate | Published) -> Iterator[str]:
    if estimate.settings.tuning is estimate.settings.efficiency is None:
        return
    law = estimate.settings.family._law
    efficiency = (law if isinstance(law, ErrorLaw) else ErrorLaw(NORMAL)).efficiency(
        estimate.gamma, estimate.tuning
    )
    if efficiency < LOW_EFFICIENCY:
        yield (
            f"the tuning constant has efficiency {efficiency:.2f}: it rejects many sound rows, so "
            "the fit is erratic and its intervals too narrow. Give a larger one, or leave it out."
        )


def _narrow_bandwidths(estimate: Estimate | Published) -> Iterator[str]:
    done = "the link follows the noise" if estimate.settings.paper else "it was widened"
    for name in estimate.narrow:
        yield (
            f"{name}={getattr(estimate.settings, name):g} is too small for these data, so {done}. "
            "Give a larger one, or leave it to cross-validation."
        )


def _rival(estimate: Estimate, state: State) -> Iterator[str]:
    rows, q = estimate.rows, len(estimate.fit.coef)
    share, rival = rows.prior / rows.prior.sum(), Units(state.layout).to_model(state.coef)[0][:q]
    correlation = abs(float(share @ (state.place(rows)[0] * estimate.placed[0])))
    # A rival that a dummy or a count has pulled apart is the same model in disguise.
    steps = np.ones(len(estimate.spreads))
    steps[_numbers(estimate)] = [_least_step(column) for column in rows.x.T]
    if correlation < DIFFERENT and (steps[:q] * abs(rival)).max() < DUMMY_JUMP:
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


def _feature(estimate: Estimate | Published, j: int) -> Floats:
    """Its values in the sample."""
    if j in (numbers := _numbers(estimate)):
        return estimate.rows.x[:, numbers.index(j)]
    term = next(term for term in estimate.terms if j in term.places)
    return (estimate.rows.codes[:, term.factor] == j - term.places[0] + 1).astype(np.float64)


def _split_index(estimate: Estimate | Published, encoding: Encoding) -> Iterator[str]:
    rows, coef, (*_, reach) = estimate.rows, estimate.fit.coef, estimate.fit.link
    if np.count_nonzero(coef) < 2:
        return
    # Parting a fiftieth of the rows from the rest takes at least this share of the index's spread.
    for j in (abs(coef) * estimate.spreads[: len(coef)] > 0.35 * reach).nonzero()[0].tolist():
        column = _feature(estimate, j)
        if not _is_dummy(column):
            continue
        high = column == column.max()
        index = estimate.placed[0] if isinstance(estimate, Estimate) else rows.x @ coef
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


def _wrong_family(estimate: Estimate | Published) -> Iterator[str]:
    rows, family = estimate.rows, estimate.settings.family
    if isinstance(estimate, Published):
        residuals, gamma = estimate.residuals, estimate.residual_gamma
    else:
        residuals, gamma = rows.y - estimate.placed[1], estimate.gamma
    marks = error_quantiles(family._law, gamma, MARKS, rows.precision)
    prior = rows.prior
    if rows.precision is None:
        bins = marks[0].searchsorted(residuals)
    else:
        bins = (residuals[:, None] > marks).sum(axis=1)
    below = np.cumsum(np.bincount(bins, prior, len(MARKS) + 1)[1:-1])
    if not below[-1] > 0:
        return
    gap = float(abs(below / below[-1] - (MARKS[1:] - MARKS[0]) / (MARKS[-1] - MARKS[0])).max())
    n_rows = (
        _effective_rows(estimate)
        * estimate.share ** isinstance(estimate, Estimate)
        * below[-1]
        / prior.sum()
    )
    # A fit to these very rows follows their chance features; a fit to many more does not.
    score = MISMATCH_SCORE * (1 if estimate.share == 1 else 1.45)
    if gap > max(MISMATCH, score / math.sqrt(n_rows)):
        yield (
            f"the residuals do not match the {family.name} family: their "
            f"distribution function is off by {gap:.2f}. The coefficients and their intervals "
            "still hold, but the link's level, prediction intervals and outlier flags may not. "
            "See plot('qq'), and try another family."
        )
