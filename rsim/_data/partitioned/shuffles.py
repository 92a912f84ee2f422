"""Keeping rows paired when X and a vector each bring their own copy of a shuffle.

A merge, a sort or a group-by shuffles the rows. Dask plans each collection by itself, so two that
come from one frame need not leave its rows in the same order. Shuffles are known here only by the
names of their tasks, which the tests check against the Dask in use.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from dask.highlevelgraph import HighLevelGraph

from rsim._data.partitioned.collections import da

# The tasks that each feed one partition into a shuffle: on disk, and by any method.
_DISK_WRITER = "shuffle-partition-"
_WRITERS = (
    _DISK_WRITER,
    "shuffle-transfer-",
    "hash-join-transfer-",
    "group-taskshuffle-",
    "inter-broadcastjoin-",
)


def in_fixed_order(blocks: Any, *, backwards: bool = False) -> Any:
    """The same blocks, with their rows in the same order whenever they are computed.

    Only a shuffle on disk needs this. It leaves the rows in the order in which its writers happen
    to run, so each is made to wait for the one before.
    """
    layers = dict(blocks.dask.layers)
    for name, layer in layers.items():
        if writers := sorted(_writers(layer, _DISK_WRITER), reverse=backwards):
            tasks = layers[name] = dict(layer)
            for earlier, later in pairwise(writers):
                if earlier[0] == later[0]:
                    tasks[later] = (_after, tasks[later], earlier)
    graph = HighLevelGraph(layers, blocks.dask.dependencies)
    return da.Array(graph, blocks.name, blocks.chunks, meta=blocks._meta)


def shuffle_plan(blocks: Any) -> list[int]:
    """How many partitions go into each shuffle. Equal plans give the rows in the same order."""
    keys = {key for layer in blocks.dask.layers.values() for key in _writers(layer, _WRITERS)}
    return sorted(Counter(key[0] for key in keys).values())


def _writers(layer: Any, prefixes: str | tuple[str, ...]) -> Iterator[Any]:
    for key in layer if layer.is_materialized() else ():
        if isinstance(key, tuple) and str(key[0]).startswith(prefixes):
            yield key


def _after(result: Any, earlier: Any) -> Any:
    return result
