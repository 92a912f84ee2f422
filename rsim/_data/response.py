"""The values that each kind of response may take."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from rsim._data.block import UNSEEN
from rsim._data.columns import (
    Array,
    Column,
    Labels,
    Level,
    Mask,
    as_labels,
    as_level,
    merge_orders,
    sorted_levels,
)
from rsim._data.spelling import Levels
from rsim._data.wording import counted, first_row, listing, refuse_rows

Support: TypeAlias = Literal["real", "positive", "nonnegative", "count", "binary", "any"]
Classes: TypeAlias = tuple[Any, Any]

# A rate that was stored in single precision, times its exposure, is this close to its count.
_WHOLE = 1e-6

# Enough labels to show that there are too many, and what they look like.
_MOST_OUTCOMES = 6

_EITHER_SIGN = 'family="gaussian" for a response of either sign'


def require_support(y: Array, support: Support, used: Mask | None) -> None:
    """Refuse the used rows of a numeric response that the family cannot have produced."""
    if support in ("real", "any"):
        return
    bad = outside(y, support)
    if used is not None:
        bad &= used
    if not np.count_nonzero(bad):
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
    if support in ("real", "any"):
        return np.zeros(len(y), bool)
    if support == "binary":
        return (y < 0) | (y > 1)
    return y <= 0 if support == "positive" else y < 0


def is_whole(counts: Array) -> Mask:
    """Mark the whole numbers, allowing for the rounding of a rate."""
    with np.errstate(invalid="ignore"):
        broken: Mask = np.abs(counts - np.rint(counts)) > _WHOLE * np.maximum(counts, 1)
    return ~broken


def doubt_fractions(
    y: Column, vectors: dict[str, Array], support: Support, used: Mask | None
) -> str | None:
    """Say so if counts, or numbers of successes, are not whole."""
    if support not in ("count", "binary") or isinstance(y, Labels):
        return None
    trials, weights = vectors.get("var_weight"), vectors.get("sample_weight")
    with np.errstate(over="ignore", invalid="ignore"):
        counts = y * (1.0 if trials is None else trials)
        broken = ~is_whole(counts)
        if support == "count" and weights is not None:  # which may be exposures
            broken &= ~is_whole(counts * weights)
    if support == "binary":
        broken &= (y > 0) & (y < 1)  # any other value is a class
    if used is not None:
        broken &= used
    if not broken.any():
        return None
    kind, unit = ("rate", "exposure") if support == "count" else ("share", "trials")
    return (
        f"{'y' if trials is None else 'y times var_weight'} is not a whole number in "
        f"{counted(int(broken.sum()), 'row')}, such as {counts[broken.argmax()]:g}. It was fitted "
        f"as it is, but the intervals assume counts. If y is a {kind}, pass its {unit} as "
        "var_weight."
    )


class Outcomes(NamedTuple):
    """Enough of the values of a binary response to tell its classes. It joins over partitions."""

    values: frozenset[Level] = frozenset()
    orders: frozenset[tuple[Level, ...]] = frozenset()
    are_labels: bool = False

    @classmethod
    def of(cls, y: Column, used: Mask | None) -> Outcomes:
        """Look at the used rows."""
        if isinstance(y, Labels):
            orders = frozenset([y.levels] if y.ordered else [])
            return cls(_few(y.within(used).levels), orders, True)
        values = y if used is None else y[used]
        if not len(values):
            return cls()
        ends = [values.min().item(), values.max().item()]
        between = np.unique(values[(values != ends[0]) & (values != ends[1])])
        found = [*ends, *between[:_MOST_OUTCOMES].tolist()]
        return cls(_few(found if y.dtype == bool else map(as_level, found)))

    def joined(self, other: Outcomes) -> Outcomes:
        """Those of two parts together."""
        are_labels = self.are_labels or other.are_labels
        return Outcomes(_few(self.values | other.values), self.orders | other.orders, are_labels)

    def support(self) -> Support:
        """What a response of any kind turns out to be: two classes, or numbers."""
        return "binary" if len(self.values) == 2 else "real"

    def classes(self) -> Classes | None:
        """Give the two labels, the one that counts as 1 last; None for shares."""
        found = [level for level in merge_orders(self.orders) if level in self.values]
        if len(found) < len(self.values):
            found = sorted_levels(self.values)
        are_shares = not self.are_labels and all(0 <= float(value) <= 1 for value in found)
        if not found or (are_shares and not self.values <= {0, 1}):
            return None
        if len(found) == 1:
            raise ValueError(
                f'y holds one class only, {found[0]!r}, and family="binomial" needs rows of both. '
                "Add rows of the other class."
            )
        if len(found) > 2:
            more = " or more" if len(found) == _MOST_OUTCOMES else ""
            raise ValueError(
                f'y holds {len(found)}{more} classes, {listing(found)}, and family="binomial" '
                "takes two. Merge them into two, or for successes out of several trials pass the "
                "share as y and the trials as var_weight."
            )
        return found[0], found[1]


def _few(values: Iterable[Level]) -> frozenset[Level]:
    """Keep the least few and the greatest."""
    ordered = sorted_levels(values)
    return frozenset(ordered[: _MOST_OUTCOMES - 1] + ordered[-1:])


def code_classes(column: Column, classes: Classes | None, used: Mask | None) -> Array:
    """Give 0 for the first class and 1 for the second, or the shares. Other rows get NaN."""
    levels = (0, 1) if classes is None else tuple(map(as_level, classes))
    if levels == (0, 1) and not isinstance(column, Labels):
        y = np.where(outside(column, "binary"), np.nan, column.astype(np.float64))
    else:
        labels = as_labels(column)
        places = Levels({str(levels[0]): 0, str(levels[1]): 1}).find(labels.levels)
        y = labels.spread((np.nan if k == UNSEEN else k for k in places), np.nan)
    unknown = np.isnan(y) if used is None else used & np.isnan(y)
    if unknown.any():
        labels = as_labels(column)
        wanted = "shares from 0 to 1" if classes is None else f"the classes {listing(classes)}"
        raise ValueError(
            f"y holds {labels.levels[labels.codes[unknown.argmax()]]!r} in {first_row(unknown)}, "
            f"but the model was fitted with {wanted}. Correct that row, or leave it out."
        )
    return y
