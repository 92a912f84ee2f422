"""The values that each kind of response may take."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

import numpy as np

from rsim._data.columns import Array, Column, Labels, Mask, as_labels, as_level, sorted_levels
from rsim._data.wording import counted, first_row, listing, refuse_rows
from rsim._warnings import warn

Support: TypeAlias = Literal["real", "positive", "nonnegative", "count", "binary"]
Classes: TypeAlias = tuple[Any, Any]

# A rate that was stored in single precision, times its exposure, is this close to its count.
_WHOLE = 1e-6

_EITHER_SIGN = 'family="gaussian" for a response of either sign'


def require_support(y: Array, support: Support, used: Mask | None) -> None:
    """Refuse the used rows of a numeric response that the family cannot have produced."""
    if support == "real":
        return
    bad = outside(y, support)
    if used is not None:
        bad &= used
    if not bad.any():
        return
    if support == "count":
        remedy = f"A count cannot be. Correct those rows, or use {_EITHER_SIGN}."
    elif support == "nonnegative":
        remedy = f'family="tweedie" needs y >= 0. Correct those rows, or use {_EITHER_SIGN}.'
    elif (y[bad] < 0).any():
        remedy = (
            'This family needs y > 0. Use family="loggamma" if y is already a logarithm, '
            f"{_EITHER_SIGN}, or fit the positive rows alone."
        )
    else:
        remedy = (
            'This family needs y > 0. Use family="tweedie" for amounts with exact zeros, '
            '"poisson" or "negbinomial" for counts, "loggamma" if y is already a logarithm, or '
            "fit the positive rows alone."
        )
    refuse_rows("y", y, bad, "zero or negative" if support == "positive" else "negative", remedy)


def outside(y: Array, support: Support) -> Mask:
    """Mark the numbers that are not in the support. NaN is left to the caller."""
    if support == "real":
        return np.zeros(len(y), bool)
    if support == "binary":
        return (y < 0) | (y > 1)
    return y <= 0 if support == "positive" else y < 0


def doubt_fractions(y: Array, trials: Array | None, support: Support) -> None:
    """Warn of counts, or numbers of successes, that are not whole."""
    if support not in ("count", "binary"):
        return
    with np.errstate(over="ignore", invalid="ignore"):
        counts = y if trials is None else y * trials
        broken = np.abs(counts - np.rint(counts)) > _WHOLE * np.maximum(counts, 1)
    if n_broken := int(np.count_nonzero(broken)):
        kind, unit = ("rate", "exposure") if support == "count" else ("share", "trials")
        warn(
            f"{'y' if trials is None else 'y times var_weight'} is not a whole number in "
            f"{counted(n_broken, 'row')}, such as {counts[broken.argmax()]:g}. It was fitted as "
            f"it is, but the intervals assume counts. If y is a {kind}, pass its {unit} as "
            "var_weight."
        )


def find_classes(column: Column, used: Mask | None) -> Classes | None:
    """Give the two labels in the used rows, the one that counts as 1 last; None for shares."""
    if not isinstance(column, Labels):
        values = column if used is None else column[used]
        if not len(values):
            return None
        low, high = values.min().item(), values.max().item()
        between = bool(((values != low) & (values != high)).any())
        if low >= 0 and high <= 1 and (between or low % 1 or high % 1):
            return None
        if low != high and not between:
            return (low, high) if isinstance(low, bool) else (as_level(low), as_level(high))
    labels = as_labels(column)
    codes = labels.codes if used is None else labels.codes[used]
    present = dict.fromkeys(labels.levels[code] for code in np.flatnonzero(np.bincount(codes)))
    found = list(present) if labels.ordered else sorted_levels(present)
    if len(found) == 1:
        raise ValueError(
            f'y holds one class only, {found[0]!r}, and family="binomial" needs rows of both. '
            "Add rows of the other class."
        )
    if len(found) > 2:
        raise ValueError(
            f'y holds {len(found):,} classes, {listing(found)}, and family="binomial" takes two. '
            "Merge them into two, or for successes out of several trials pass the share as y "
            "and the trials as var_weight."
        )
    return (found[0], found[1]) if found else None


def code_classes(column: Column, classes: Classes | None, used: Mask | None) -> Array:
    """Give 0 for the first class and 1 for the second, or the shares. Other rows get NaN."""
    levels = (0, 1) if classes is None else tuple(map(as_level, classes))
    if levels == (0, 1) and not isinstance(column, Labels):
        y = np.where(outside(column, "binary"), np.nan, column.astype(np.float64))
    else:
        labels, place = as_labels(column), {str(levels[0]): 0.0, str(levels[1]): 1.0}
        y = labels.spread((place.get(str(level), np.nan) for level in labels.levels), np.nan)
    unknown = np.isnan(y) if used is None else used & np.isnan(y)
    if unknown.any():
        labels = as_labels(column)
        wanted = "shares from 0 to 1" if classes is None else f"the classes {listing(classes)}"
        raise ValueError(
            f"y holds {labels.levels[labels.codes[unknown.argmax()]]!r} in {first_row(unknown)}, "
            f"but the model was fitted with {wanted}. Correct that row, or leave it out."
        )
    return y
