"""Dask frames and arrays in one form: a Dask array with a block for each partition.

Dask never looks inside a block that it only hands to a function, so a block may be any object.
"""

from __future__ import annotations

import math
import threading
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from rsim._data.cells import as_array
from rsim._data.series import is_pandas

try:
    import dask
    import dask.array
    from dask.highlevelgraph import HighLevelGraph
except ImportError as error:
    raise ImportError(
        "rsim.dask needs Dask. Install it with `pip install 'robust-single-index[dask]'`."
    ) from error

# Dask's calls are only partly annotated.
da: Any = dask.array

Sizes = tuple[int | None, ...]

NO_OBJECTS = np.empty(0, object)
_CONFIG_LOCK = threading.Lock()


def is_array(value: Any) -> bool:
    return isinstance(value, da.Array)


def is_frame(value: Any) -> bool:
    """Whether this is a Dask data frame or series, without importing `dask.dataframe`."""
    return hasattr(type(value), "map_partitions") and hasattr(type(value), "divisions")


def sizes_of(collection: Any) -> Sizes:
    """The rows in each partition, or None where only computing it would tell."""
    if is_frame(collection):
        return (None,) * int(collection.npartitions)
    return tuple(None if math.isnan(size) else int(size) for size in collection.chunks[0])


def frame_blocks(join: Callable[..., Any], *frames: Any) -> Any:
    """The result of `join` on each partition of frames that are partitioned alike.

    They go through Dask's optimiser as one expression. So a file that they share is read once,
    and so is a shuffle, which might not leave the rows in the same order a second time.
    """
    joined = frames[0].map_partitions(
        join, *frames[1:], meta=(None, object), enforce_metadata=False
    )
    # Tuning merges the partitions of a file when few of its columns are read, after which they
    # no longer match those of other collections, nor the numbers that the caller knows them by.
    with _CONFIG_LOCK, dask.config.set({"optimization.tune.active": False}):
        parts = joined.to_delayed()
    return _from_tasks([part.key for part in parts], parts[0])


def recut(blocks: Any, sizes: Sequence[int], wanted: Sequence[int], name: str) -> Any:
    """A vector whose blocks have `sizes`, in blocks of the `wanted` sizes."""
    keys, edges = blocks.__dask_keys__(), np.cumsum([0, *sizes])
    tasks = []
    for start, stop in pairwise(np.cumsum([0, *wanted]).tolist()):
        first, last = int(edges.searchsorted(start, "right")) - 1, int(edges.searchsorted(stop))
        span = slice(start - edges[first], stop - edges[first])
        tasks.append((partial(_cut, span=span, name=name), keys[first:last]))
    return _from_tasks(tasks, blocks)


def boxed(value: Any) -> Any:
    """The value as an array of one object, which Dask can concatenate."""
    box = np.empty(1, object)
    box[0] = value
    return box


def fingerprint(block: Any) -> Any:
    """A hash of a block's contents, boxed."""
    return boxed(dask.base.tokenize(block))


def new_name(action: str) -> str:
    """A name for a layer of tasks. Dask would otherwise hash all that the tasks refer to."""
    return f"rsim-{action}-{uuid.uuid4().hex}"


def _from_tasks(tasks: list[Any], parent: Any) -> Any:
    name = new_name("block")
    layer: Any = {(name, number): task for number, task in enumerate(tasks)}
    graph = HighLevelGraph.from_collections(name, layer, [parent])
    return da.Array(graph, name, ((1,) * len(tasks),), meta=NO_OBJECTS)


def _cut(pieces: list[Any], span: slice, name: str) -> Any:
    if pieces and is_pandas(pieces[0]):
        from dask.dataframe.dispatch import concat

        return concat(pieces).iloc[span].copy()  # type: ignore[no-untyped-call]
    return np.concatenate([as_array(piece, name) for piece in pieces or [()]])[span].copy()
