"""Which columns may be categories, and the order and reference of their levels."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from rsim._data.arrays import row_blocks
from rsim._data.columns import Array, Labels, Level, Mask, merge_orders, parse, sorted_levels
from rsim._data.frames import Table
from rsim._data.limits import MAX_LEVELS
from rsim._data.wording import column_of_x, first_row
from rsim._warnings import warn

# Against a rarer reference, all the dummies of a column are nearly collinear with a constant.
_MIN_REFERENCE_SHARE = 0.05

# Sums of weights that differ by less than this share are equal but for the order of the rows.
_ROUNDING = 1e-9

# Rows that expose an identifier without reading the whole column.
_PROBE_ROWS = 2 * MAX_LEVELS

# Codes such as "1", "2", "3+" are few. This many different numbers are measurements...
_MIN_SPELLED_NUMBERS = 10
# ...provided that they outnumber the different words by this factor.
_NUMBERS_PER_WORD = 3

# Text of more than a few levels, nearly one to a row, names the rows and does not group them.
_MIN_IDENTIFIER_LEVELS = 20
_IDENTIFIER_SHARE = 0.9

# What NumPy and pandas write for an empty cell when they turn a column into text.
_SPELLED_BLANKS = ("nan", "<NA>")


def refuse_identifier_early(table: Table, position: int, name: str) -> None:
    """Refuse a long column of text whose first rows already hold too many levels."""
    if table.n_rows <= 10 * _PROBE_ROWS:
        return
    head = table.head(position, name, _PROBE_ROWS)
    if isinstance(head, Labels) and not head.declared:
        # Numbers are left to the full reading, which can point at the stray cell.
        n_words = sum(parse(level) is None for level in head.levels)
        if n_words > MAX_LEVELS:
            raise _too_many_levels(name, f"more than {MAX_LEVELS:,}")


def require_categories(column: Labels, name: str, n_rows: int | None) -> None:
    """Refuse text that is numbers with a fault in them, or given `n_rows`, an identifier."""
    subject = column_of_x(name)
    override = f"If the values are categories, pass categorical=[{name!r}]."
    parsed = [parse(level) for level in column.levels]
    n_words = parsed.count(None)
    n_numbers = len(parsed) - n_words
    mixed = not all(isinstance(level, str) for level in column.levels)
    measured = n_numbers >= max(_MIN_SPELLED_NUMBERS, _NUMBERS_PER_WORD * n_words)

    if mixed or (measured and n_words):
        if n_words:
            text = column.spread((number is None for number in parsed), False)
        else:
            text = column.spread((isinstance(level, str) for level in column.levels), False)
        # Blame the minority: a stray number among words is as likely as the reverse.
        number = ~text & (column.codes >= 0)
        stray = number if mixed and number.sum() < text.sum() else text
        raise ValueError(
            f"{subject} mixes numbers and text: {first_row(stray)} holds "
            f"{column.levels[column.codes[stray.argmax()]]!r}. Correct that cell, or make it a "
            f"missing value. {override}"
        )
    if measured and any(number is not None and number % 1 > 0 for number in parsed):
        raise ValueError(f"{subject} holds numbers stored as text. Convert them. {override}")
    n_levels = len(column.levels)
    if n_rows and max(_MIN_IDENTIFIER_LEVELS, _IDENTIFIER_SHARE * n_rows) < n_levels <= MAX_LEVELS:
        raise ValueError(
            f"{subject} has {n_levels:,} different values in {n_rows:,} rows, so it looks like "
            f"an identifier. Leave it out. {override}"
        )


def tally(
    column: Labels, name: str, weights: Array | None, kept: Mask | None
) -> dict[Level, float]:
    """Add up the weight of each level that occurs in the kept rows."""
    codes = column.codes
    if kept is not None:
        codes, weights = codes[kept], None if weights is None else weights[kept]
    size = len(column.levels) + 1  # the first place is for the empty cells
    counts, totals = np.zeros(size, np.intp), np.zeros(size)
    for rows in row_blocks(len(codes), 1):
        places = np.add(codes[rows], 1, dtype=np.intp)
        counts += np.bincount(places, minlength=size)
        if weights is not None:
            totals += np.bincount(places, weights[rows], size)
    used = counts[1:].nonzero()[0]
    if len(used) > MAX_LEVELS:
        raise _too_many_levels(name, f"{len(used):,}")
    found = (counts if weights is None else totals)[used + 1].astype(float).tolist()
    return dict(zip(map(column.levels.__getitem__, used.tolist()), found, strict=True))


def arrange_levels(
    counts: Mapping[Level, float], orders: Collection[Sequence[Level]], name: str
) -> tuple[str, ...]:
    """Spell out the levels of a column, with the reference first.

    The order is the one that its parts declare, or else sorted. The reference is
    the first level, unless that is rare; then it is the first of the most frequent ones.
    """
    if not counts:
        raise ValueError(f"{column_of_x(name)} has no values. Leave it out.")
    for blank in _SPELLED_BLANKS:
        if blank in counts:
            warn(
                f"{column_of_x(name)} holds the text {blank!r}, which is fitted as a level. If it "
                "stands for an empty cell, make it a missing value; if not, rename it."
            )
    declared = next(iter(orders)) if len(orders) == 1 else merge_orders(orders)
    order = [level for level in declared if level in counts]
    if len(order) < len(counts):
        order = sorted_levels(counts)

    # Levels are matched by their spelling, so the number 1 and the text "1" are the same.
    weight = dict.fromkeys(map(str, order), 0.0)
    for level in order:
        weight[str(level)] += counts[level]
    reference = next(iter(weight))
    if weight[reference] < (_MIN_REFERENCE_SHARE - _ROUNDING) * sum(weight.values()):
        top = (1 - _ROUNDING) * max(weight.values())
        reference = next(level for level in weight if weight[level] >= top)
    return (reference, *(level for level in weight if level != reference))


def _too_many_levels(name: str, count: str) -> ValueError:
    return ValueError(
        f"{column_of_x(name)} has {count} different values, and the limit for categories is "
        f"{MAX_LEVELS:,}. Leave it out if it is an identifier, convert it if it holds numbers, "
        "or merge its rare levels."
    )
