"""The label of each row's cluster, as a number that depends on nothing but the label."""

from __future__ import annotations

import hashlib

import numpy as np
from numpy.typing import NDArray

from rsim._data.columns import Column, Labels, Level, as_labels

_LIMIT = 2**63


def number_clusters(column: Column) -> NDArray[np.int64]:
    """Give whole numbers as they are, and a hash of any other label."""
    if not isinstance(column, Labels) and np.can_cast(column.dtype, np.int64):
        return column.astype(np.int64)
    labels = as_labels(column)
    return labels.spread(map(_number, labels.levels), 0, np.int64)


def _number(label: Level) -> int:
    if isinstance(label, int) and -_LIMIT <= label < _LIMIT:
        return label
    # Python's own hash of text differs from one process to the next.
    digest = hashlib.blake2b(str(label).encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)
