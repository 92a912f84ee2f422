"""The working sample: the rows that the search and the cross-validation see.

It is all the data if they are few, and otherwise a draw by each row's hash. Identical rows are
merged into weights, and the rest are put in an order that depends only on their content. So no
later step can depend on how the file was sorted, and copies of a row never validate each other.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from rsim._estimation.source import Source
from rsim._native import native
from rsim._native.records import Rows
from rsim._typing import Floats, Ints

# Enough to settle c and the bandwidths to a percent or two. Up to twice as many are kept whole.
SAMPLE_ROWS = 15000
# A refit has no bandwidths to choose, and needs its sample only for a start and a scale.
REFIT_ROWS = 1000
ROWS_PER_FEATURE = 40


class NotFiniteError(ValueError):
    """X holds NaN or infinity. Whoever knows the names of its columns should say where."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Distinct rows with positive frequencies, ordered by their response."""

    rows: Rows
    share: float  # of the data that was drawn
    members: Ints  # the source's rows that were drawn ...
    merged_into: Ints  # ... the row here that each became ...
    member_counts: Floats  # ... and the frequency that it brought


def draw_sample(
    source: Source, n_features: int, mean_frequency: float, size: int = SAMPLE_ROWS
) -> Sample:
    """The working sample. Raises `NotFiniteError` if any row of the source is not finite."""
    wanted = max(size, ROWS_PER_FEATURE * n_features)
    share = 1.0 if source.n_rows <= 2 * wanted else wanted / source.n_rows
    while True:
        blocks = source.gather(partial(_thin, share=share, mean_frequency=mean_frequency))
        starts = np.cumsum([0] + [size for _, _, size in blocks])
        members = np.concatenate(
            [start + block[1] for start, block in zip(starts, blocks, strict=False)]
        )
        sample = _merge(stack([rows for rows, _, _ in blocks]), members, share)
        # Copies of a row are drawn together, so data with many copies need a larger share.
        if share == 1 or len(sample.rows.y) >= wanted / 4:
            return sample
        share = min(4 * share, 1.0)


def evenly(rows: Rows, size: int) -> Rows:
    """About `size` of a sample's untrimmed rows, spread evenly by weight. τ joins the frequency."""
    prior = rows.prior
    chosen = np.flatnonzero(prior)
    if len(chosen) > 1.25 * size:
        marks = np.floor(np.cumsum(prior) * (size / prior.sum()) + 0.5)
        prior = np.diff(marks, prepend=0.0)
        chosen = np.flatnonzero(prior)
    return rows._replace(frequency=prior, tau=None).take(chosen)


def effective_size(weights: Floats) -> float:
    """The number of equally weighted rows that would carry as much information."""
    shares = weights / weights.sum()
    return float(1 / (shares @ shares))


def _thin(rows: Rows, share: float, mean_frequency: float) -> tuple[Rows, Ints, int]:
    hashes, finite = native.hash_rows(rows.x, rows.y, False)
    if not finite:
        raise NotFiniteError("X holds NaN or infinity.")
    if rows.frequency is None:
        chosen = np.flatnonzero(hashes <= np.uint64(min(int(share * 2**64), 2**64 - 1)))
        return (rows if share == 1 else rows.take(chosen)), chosen, len(hashes)
    if share == 1:
        chosen = np.flatnonzero(rows.frequency)
        return rows.take(chosen), chosen, len(hashes)
    # Rows are drawn in proportion to their weight, so only the heaviest keep a weight of their own.
    expected = share * rows.frequency
    chosen = np.flatnonzero(hashes * (mean_frequency / 2**64) < expected)
    drawn = rows._replace(frequency=np.maximum(expected, mean_frequency)).take(chosen)
    return drawn, chosen, len(hashes)


def stack(blocks: list[Rows]) -> Rows:
    """Blocks end to end."""
    if len(blocks) == 1:
        return blocks[0]
    fields = zip(*(block[:5] for block in blocks), strict=True)
    x, y, *vectors = (None if parts[0] is None else np.concatenate(parts) for parts in fields)
    return Rows(x, y, *vectors, blocks[0].n_index)  # type: ignore[arg-type, call-arg]


def _merge(rows: Rows, members: Ints, share: float) -> Sample:
    n = len(rows.y)
    order = np.argsort(rows.y)
    place = np.empty(n, np.intp)
    if np.diff(rows.y[order]).all():
        place[order] = np.arange(n)
    else:
        order, place = _break_ties(rows)
    counts = np.asarray(np.bincount(place, rows.counts), np.float64)
    merged = rows.take(order)._replace(frequency=counts)
    return Sample(merged, share, members, place, rows.counts)


def _break_ties(rows: Rows) -> tuple[Ints, Ints]:
    """One row of each distinct content, in order, and each row's place in that order."""
    hashes, _ = native.hash_rows(rows.x, rows.y, True)
    for vector in (rows.precision, rows.tau):
        if vector is not None:
            hashes = 3 * hashes + native.hash_rows(vector[:, None], rows.y, True)[0]
    _, first, copy_of = np.unique(hashes, return_index=True, return_inverse=True)
    # Tied responses go by distance from the centre, which no change of units or columns alters.
    with np.errstate(all="ignore"):
        squares = (rows.x[first] - rows.x[first].mean(axis=0)) ** 2
        distance = squares @ np.nan_to_num(1 / squares.sum(axis=0), posinf=0.0)
    order = np.lexsort((distance, rows.y[first]))
    rank = np.empty(len(order), np.intp)
    rank[order] = np.arange(len(order))
    return first[order], rank[copy_of]
