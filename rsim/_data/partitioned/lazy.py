"""A model's methods on Dask collections."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from rsim._data.partitioned.partitions import Partition, pair_up
from rsim._typing import Floats
from rsim._warnings import warn


def lazily(
    method: Callable[..., Floats], X: Any, vectors: dict[str, Any], features: Collection[str]
) -> Any:
    """A Dask array of ``method(X, **vectors)``. A missing column or a bad option is found now."""
    partitions = pair_up(X, vectors, features)
    # Any number will do for no rows, and 1 is a valid value of every vector.
    stand_ins = {name: 1.0 for name, vector in vectors.items() if vector is not None}
    on_no_rows = method(partitions.empty, **stand_ins)
    return partitions.rowwise(partial(_call, method), on_no_rows)


def _call(method: Callable[..., Floats], partition: Partition) -> Floats:
    for _, doubt in partition.doubts:
        warn(doubt)
    return method(partition.X, **partition.vectors)
