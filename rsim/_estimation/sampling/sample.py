"""The working sample: the rows that the search and the cross-validation see.

It is all the data if they are few, and otherwise a draw by each row's hash. Identical rows are
merged into weights, and the rest are put in an order that depends only on their content. So no
later step can depend on how the file was sorted, and copies of a row never validate each other.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rsim._estimation.sampling.source import Source
from rsim._native import native
from rsim._native.records import Rows
from rsim._typing import Floats, Ints

# Enough to settle c and the bandwidths to a percent or two. Up to twice as many are kept whole.
SAMPLE_ROWS = 10000
# A refit has no bandwidths to choose, and needs its sample only for a start and a scale.
REFIT_ROWS = 3000
ROWS_PER_FEATURE = 40
# A sample grows by no more than this factor, or to this many numbers.
MOST_GROWTH, MOST_CELLS = 10, 5e6
# Enough to know a quantile or a scale to within a few percent.
ROUGH_ROWS = 1500
# Steps from the middle of a column to its ends: few enough that rounding seldom moves a value
# across one, and not round, so that whole numbers do not fall on the boundaries.
FEATURE_STEPS, RESPONSE_STEPS = 1e3 * np.pi, 1e6 * np.pi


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
    total: float  # the frequencies of all the rows, added up
    ranges: Floats  # the least and the greatest value of each number, in all the rows


def draw_sample(
    source: Source, n_features: int, mean_frequency: float, size: int = SAMPLE_ROWS
) -> Sample:
    """The working sample. Raises `NotFiniteError` if any row of the source is not finite."""
    wanted = max(size, ROWS_PER_FEATURE * n_features)
    share = 1.0 if source.n_rows <= 2 * wanted else wanted / source.n_rows
    ends = np.concatenate(source.gather(_ranges))
    ranges = np.array([ends.min(axis=0), ends.max(axis=0)])
    if not np.isfinite(ranges).all():
        raise NotFiniteError("X holds NaN or infinity.")
    steps = None if share == 1 else _steps(ranges)
    draw = partial(_draw, source, mean_frequency, ranges[:, :-1])
    sample = draw(share, steps)
    if share == 1:
        return sample
    # Wild values can make the steps so coarse that crowds of rows share a hash, and are drawn or
    # missed together. Then the exact values are hashed instead.
    if abs(sample.rows.counts.sum() / (wanted * mean_frequency) - 1) > 0.12:
        sample = draw(share, steps := None)
    # Copies of a row are drawn together too, so data with many copies need a larger share.
    while sample.share < 1 and len(sample.rows.y) < wanted / 4:
        sample = draw(min(4 * sample.share, 1.0), steps)
    return sample


def enlarged(sample: Sample, source: Source, factor: float) -> Sample:
    """A sample of about so many times the rows, as far as time and memory allow."""
    n_rows, n_numbers = sample.rows.x.shape
    size = max(min(factor * n_rows, MOST_GROWTH * n_rows, MOST_CELLS / (n_numbers + 1)), n_rows)
    return draw_sample(source, n_numbers, sample.total / source.n_rows, int(size))


def stride(n_rows: int, size: int = ROUGH_ROWS) -> int:
    """The step through a sample that leaves at least `size` rows. They are in the order of their
    responses, so those that it lands on are a stratified sample."""
    return max(n_rows // size, 1)


def spaced(rows: Rows, size: int = ROUGH_ROWS) -> Ints:
    """The positions of a sample's rows that have weight, thinned by their `stride`."""
    kept = rows.case_weight.nonzero()[0]
    step = stride(len(kept), size)
    return kept[step // 2 :: step]


def evenly(rows: Rows, size: int) -> Rows:
    """About `size` of a sample's untrimmed rows, spread evenly by weight. τ joins the frequency."""
    case_weight = rows.case_weight
    chosen = np.flatnonzero(case_weight)
    if len(chosen) > 1.25 * size:
        marks = np.floor(np.cumsum(case_weight) * (size / case_weight.sum()) + 0.5)
        case_weight = np.diff(marks, prepend=0.0)
        chosen = np.flatnonzero(case_weight)
    return rows._replace(frequency=case_weight, tau=None).take(chosen)


def effective_size(weights: Floats) -> float:
    """The number of equally weighted rows that would carry as much information."""
    shares = weights / weights.sum()
    return 1 / float(shares @ shares)


def _ranges(rows: Rows) -> Floats:
    """The least and the greatest value of each feature, and then of y."""
    return np.concatenate([native.ranges(rows.x), native.ranges(rows.y[:, None])], axis=1)


def _steps(ranges: Floats) -> Floats:
    """Each column's middle, and its steps per unit. Neither order nor units move a row's place."""
    low, high = ranges / 2
    half = high - low
    counts = np.full(len(half), FEATURE_STEPS)
    counts[-1] = RESPONSE_STEPS
    return np.array([low + high, counts / np.maximum(half, 1e-290)])


def _draw(
    source: Source, mean_frequency: float, ranges: Floats, share: float, steps: Floats | None
) -> Sample:
    blocks = source.gather(partial(_thin, share=share, mean_frequency=mean_frequency, steps=steps))
    drawn, chosen, sizes = zip(*blocks, strict=True)
    starts = np.cumsum([0, *sizes[:-1]])
    members = np.concatenate([start + each for start, each in zip(starts, chosen, strict=True)])
    return _merge(stack(list(drawn)), members, share, source.n_rows * mean_frequency, ranges)


def _thin(
    rows: Rows, share: float, mean_frequency: float, steps: Floats | None
) -> tuple[Rows, Ints, int]:
    if share == 1:
        chosen = np.flatnonzero(rows.counts)
        return (rows if len(chosen) == len(rows.y) else rows.take(chosen)), chosen, len(rows.y)
    hashes = native.hash_rows(rows, steps)
    if rows.frequency is None:
        chosen = np.flatnonzero(hashes < np.uint64(share * 2**64))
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
    fields: Any = zip(*blocks, strict=True)
    return Rows._make(None if parts[0] is None else np.concatenate(parts) for parts in fields)


def _merge(rows: Rows, members: Ints, share: float, total: float, ranges: Floats) -> Sample:
    n, target = len(rows.y), rows.target
    order = np.argsort(target)
    place = np.empty(n, np.intp)
    if np.diff(target[order]).all():
        place[order] = np.arange(n)
    else:
        order, place = _break_ties(rows)
    counts = np.asarray(np.bincount(place, rows.counts), np.float64)
    merged = rows.take(order)._replace(frequency=counts)
    return Sample(merged, share, members, place, rows.counts, total, ranges)


def _break_ties(rows: Rows) -> tuple[Ints, Ints]:
    """One row of each distinct content, in order, and each row's place in that order."""
    hashes = native.hash_rows(rows)
    clusters = None if rows.cluster is None else rows.cluster.astype(np.float64)
    for vector in (rows.precision, rows.tau, rows.offset, clusters):
        if vector is not None:
            hashes = 3 * hashes + native.hash_rows(Rows(vector[:, None], rows.y))
    _, first, copy_of = np.unique(hashes, return_index=True, return_inverse=True)
    # Tied responses go by distance from the centre, which no change of units or columns alters.
    with np.errstate(all="ignore"):
        squares = (rows.x[first] - rows.x[first].mean(axis=0)) ** 2
        distance = squares @ np.nan_to_num(1 / squares.sum(axis=0), posinf=0.0)
    order = np.lexsort((distance, rows.target[first]))
    rank = np.empty(len(order), np.intp)
    rank[order] = np.arange(len(order))
    return first[order], rank[copy_of]
