"""The first pass: how many rows there are, and which levels each column has over all of them."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from rsim._data.columns import Level
from rsim._data.dataset import require_rows, require_size
from rsim._data.encoding import Encoding, Levels, choose_encoding, count_levels, open_for_fit
from rsim._data.frames import open_table
from rsim._data.limits import MAX_LEVELS
from rsim._data.partitioned.partitions import Partition, Partitions
from rsim._data.reading import read_rows
from rsim._data.response import Classes, Outcomes, Support, doubt_fractions
from rsim._data.wording import column_of_x
from rsim._warnings import warn


class Census(NamedTuple):
    """What adds up over partitions. From `n_rows` on, it is of the rows that the fit uses."""

    n_input: int
    n_dropped: int
    n_rows: int
    weight: float
    levels: dict[str, Levels]
    outcomes: Outcomes  # of a binary response
    doubts: dict[str, str]  # the first about each vector

    @property
    def classes(self) -> Classes | None:
        """As in `Dataset`."""
        return self.outcomes.classes()


def take_census(
    partitions: Partitions,
    categorical: Any,
    linear: Any,
    drop: bool,
    support: Support = "real",
    *,
    wide: bool = False,
) -> tuple[Census, Encoding]:
    """Count and check the rows, and learn the encoding that all partitions share."""
    table, listed, beside = open_for_fit(partitions.empty, categorical, linear)
    count = partial(_count, names=table.names or (), listed=listed, drop=drop, support=support)
    census = partitions.merge(count, _add)
    require_rows(census.n_input, census.n_dropped, census.n_rows)
    encoding = choose_encoding(table, census.levels, beside)
    require_size(census.n_input, census.n_dropped, census.n_rows, encoding, wide)
    for doubt in census.doubts.values():
        warn(f"in some partitions, {doubt}")
    return census, encoding


def _count(
    partition: Partition,
    names: tuple[str, ...],
    listed: tuple[int, ...],
    drop: bool,
    support: Support,
) -> Census:
    table = open_table(partition.X, wanted=names)
    if table.n_rows == 0:  # whatever its dtypes, which Dask may have had to guess
        return Census(0, 0, 0, 0.0, {}, Outcomes(), {})
    reading = read_rows(table, partition.vectors, support, listed, drop=drop, is_whole=False)
    kept, weights = reading.kept, reading.vectors.get("sample_weight")
    levels = count_levels(table, reading.columns, weights, kept)
    rows: Any = slice(None) if kept is None else kept
    weight = reading.n_rows if weights is None else weights[rows].sum()
    y = (reading.vectors | reading.labelled)["y"]
    outcomes = Outcomes.of(y, kept) if support == "binary" else Outcomes()
    doubts = dict(partition.doubts)
    if doubt := doubt_fractions(y, reading.vectors.get("var_weight"), support, kept):
        doubts["fractions"] = doubt
    counts = table.n_rows, reading.n_dropped, reading.n_rows, float(weight)
    return Census(*counts, levels, outcomes, doubts)


def _add(left: Census, right: Census) -> Census:
    levels = dict(left.levels)
    for name, more in right.levels.items():
        some = levels.get(name, Levels({}, frozenset()))
        weights: dict[Level, float] = dict(some.weights)
        for level, weight in more.weights.items():
            weights[level] = weights.get(level, 0.0) + weight
        if len(weights) > MAX_LEVELS:  # here, or an identifier's levels would grow with the rows
            raise ValueError(
                f"{column_of_x(name)} has more than {MAX_LEVELS:,} different values, which is the "
                "limit for categories. Leave it out if it is an identifier, or merge rare levels."
            )
        levels[name] = Levels(weights, some.orders | more.orders)
    return Census(
        left.n_input + right.n_input,
        left.n_dropped + right.n_dropped,
        left.n_rows + right.n_rows,
        left.weight + right.weight,
        levels,
        left.outcomes.joined(right.outcomes),
        right.doubts | left.doubts,
    )
