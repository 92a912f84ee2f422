"""The caller's X and its per-row vectors, paired up partition by partition."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial, reduce
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rsim._data.cells import as_array
from rsim._data.pairing import doubt_pairing
from rsim._data.partitioned.collections import (
    NO_OBJECTS,
    Sizes,
    boxed,
    da,
    fingerprint,
    frame_blocks,
    is_array,
    is_frame,
    new_name,
    recut,
    sizes_of,
)
from rsim._data.partitioned.shuffles import in_fixed_order, shuffle_plan
from rsim._data.series import is_pandas
from rsim._data.wording import counted, listing
from rsim._typing import Floats
from rsim._warnings import warn

T = TypeVar("T")

# Results merged by one task. Fixed, so that a sum is added in the same order on any cluster.
FAN_IN = 16


class Partition(NamedTuple):
    """Some rows, in memory and as the caller's libraries hold them."""

    X: Any
    vectors: dict[str, Any]
    doubts: tuple[tuple[str, str], ...] = ()  # about the vectors, by name


class _Named(NamedTuple):
    """A vector that is a column of X."""

    label: Any


@dataclass(frozen=True, eq=False)
class Partitions:
    """A recipe for each `Partition`. It is run afresh for each pass, so none is ever kept."""

    blocks: Any  # a Dask array whose blocks are the partitions
    sizes: Sizes
    empty: Any  # X without its rows
    response_name: str

    def gather(self, task: Callable[[Partition], T]) -> list[T]:
        """The task's result for each partition, in order."""
        return list(self._boxes(task).compute())

    def merge(self, task: Callable[[Partition], T], join: Callable[[T, T], T]) -> T:
        """The task's results, joined on the workers in a tree that depends only on their number."""
        fold = partial(_fold, join=join)
        root = da.reduction(
            self._boxes(task),
            fold,
            fold,
            keepdims=True,
            dtype=object,
            split_every=FAN_IN,
            name=new_name("merge"),
            meta=NO_OBJECTS,
        )
        merged: T = root.compute()[0]
        return merged

    def rowwise(self, task: Callable[[Partition], Floats], on_no_rows: Floats) -> Any:
        """A lazy array of the task's results for each row."""
        tail = on_no_rows.shape[1:]
        lengths = tuple(math.nan if size is None else size for size in self.sizes)
        return self.blocks.map_blocks(
            partial(_visit, task),
            name=new_name("rows"),
            chunks=(lengths, *((width,) for width in tail)),
            new_axis=[1] if tail else None,
            meta=on_no_rows,
        )

    def _boxes(self, task: Callable[[Partition], Any]) -> Any:
        visit = partial(_visit, partial(_box, task))
        return self.blocks.map_blocks(visit, name=new_name("pass"), meta=NO_OBJECTS)


def pair_up(X: Any, vectors: dict[str, Any], features: Collection[str] = ()) -> Partitions:
    """Pair the rows of X with those of the vectors, by position.

    A vector is None, a number, a Dask collection, or the name of a column of X. That column then
    leaves X, unless it is among the `features`.
    """
    X = _as_table(X)
    given = {name: _as_vector(v, name, X) for name, v in vectors.items() if v is not None}
    columns = {name: v.label for name, v in given.items() if isinstance(v, _Named)}
    numbers = {name: v for name, v in given.items() if isinstance(v, Real)}
    lazy = {name: v for name, v in given.items() if is_frame(v) or is_array(v)}
    taken = [column for column in dict.fromkeys(columns.values()) if str(column) not in features]

    sizes = sizes_of(X)
    if is_frame(X):
        alike = {name: v for name, v in lazy.items() if is_frame(v) and sizes_of(v) == sizes}
        split = partial(_split_frame, names=tuple(alike), columns=columns, taken=taken)
        blocks, empty = frame_blocks(split, X, *alike.values()), X._meta.drop(columns=taken)
        lazy = {name: v for name, v in lazy.items() if name not in alike}
    else:
        blocks, empty = _blockwise(_split_array, X, "ij"), np.empty((0, X.shape[1]), X.dtype)

    others = []
    for name, vector in lazy.items():
        pieces = frame_blocks(_itself, vector) if is_frame(vector) else vector
        if shuffle_plan(pieces) != shuffle_plan(blocks):
            _doubt_order(name, blocks, pieces)
        if sizes_of(vector) != sizes_of(X):
            sizes = wanted = _measured(sizes, blocks)
            found = _measured(sizes_of(vector), pieces)
            if sum(found) != sum(wanted):
                raise ValueError(
                    f"{name} has {counted(sum(found), 'value')}, but X has "
                    f"{counted(sum(wanted), 'row')}. Give one value for each row."
                )
            pieces = recut(pieces, found, wanted, name)
        others += [pieces, "i"]
    blocks = _blockwise(partial(_attach, names=tuple(lazy), numbers=numbers), blocks, "i", *others)
    return Partitions(in_fixed_order(blocks), sizes, empty, _name_of(given.get("y")))


def _as_table(X: Any) -> Any:
    if is_frame(X):
        return X.to_frame() if X.ndim == 1 else X
    if not is_array(X):
        raise TypeError(
            f"X has type {type(X).__name__}. Pass a Dask array or data frame, or use rsim.fit "
            "for data in memory."
        )
    if X.ndim not in (1, 2):
        raise ValueError(f"X has shape {X.shape}. Reshape it to one row for each observation.")
    if X.ndim == 1:
        return X[:, None]
    if math.isnan(X.shape[1]):
        X = X.copy().compute_chunk_sizes()
    return X


def _as_vector(vector: Any, name: str, X: Any) -> Any:
    is_label = isinstance(vector, str | tuple) or (name == "y" and isinstance(vector, Real))
    if is_label and is_frame(X):
        labels = {str(label): label for label in X.columns}
        if str(vector) not in labels:
            raise ValueError(
                f"{name} names {vector!r}, which is not a column of X. Choose from "
                f"{listing(list(X.columns))}."
            )
        return _Named(labels[str(vector)])
    if isinstance(vector, Real) and name != "y":
        return vector
    if not (is_frame(vector) or is_array(vector)) or vector.ndim == 0:
        raise TypeError(
            f"{name} has type {type(vector).__name__}. Pass a Dask array or series with one value "
            "for each row, or if X is a data frame, the name of one of its columns."
        )
    if vector.ndim == 1:
        return vector
    if vector.ndim > 2 or vector.shape[1] != 1:
        raise ValueError(f"{name} has several columns. Pass a single column.")
    return vector[vector.columns[0]] if is_frame(vector) else vector[:, 0]


def _name_of(y: Any) -> str:
    name = y.name if is_frame(y) else y.label if isinstance(y, _Named) else None
    return "y" if name is None else str(name)


def _doubt_order(name: str, *collections: Any) -> None:
    """Refuse an order that is an accident of the shuffle. After a sort without ties it is not."""
    doubt = f"X and {name} come from different shuffles, as in a merge, a sort or a group-by"
    remedy = (
        f"Make {name} a column of the frame X and pass its name, or persist() that frame first."
    )
    for blocks in filter(shuffle_plan, collections):
        hashes = _blockwise(fingerprint, blocks, "i")
        one, other = (in_fixed_order(hashes, backwards=way).compute() for way in (False, True))
        if (one != other).any():
            raise ValueError(f"{doubt}, which leave their rows in different orders. {remedy}")
    warn(f"{doubt}. Their rows are paired by position, which may be wrong. {remedy}")


def _measured(sizes: Sizes, blocks: Any) -> tuple[int, ...]:
    """The sizes, at the cost of a pass if they are not known."""
    known = tuple(size for size in sizes if size is not None)
    return known if known == sizes else tuple(_blockwise(_length, blocks, "i").compute())


def _blockwise(function: Callable[..., Any], *arrays_and_axes: Any) -> Any:
    """One object for each partition, whatever the lengths of the blocks that go in."""
    return da.blockwise(
        function,
        "i",
        *arrays_and_axes,
        name=new_name("pair"),
        adjust_chunks={"i": 1},
        align_arrays=False,
        meta=NO_OBJECTS,
    )


# The rest runs on the workers.


def _split_frame(
    frame: Any, *series: Any, names: tuple[str, ...], columns: dict[str, Any], taken: list[Any]
) -> Partition:
    vectors = {name: frame[column] for name, column in columns.items()}
    return Partition(frame.drop(columns=taken), vectors | dict(zip(names, series, strict=True)))


def _split_array(row_of_blocks: list[Any]) -> Partition:
    blocks = [as_array(block, "X") for block in row_of_blocks]  # a mask would not survive joining
    return Partition(blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1), {})


def _attach(
    partition: Partition, *pieces: Any, names: tuple[str, ...], numbers: dict[str, Any]
) -> Partition:
    vectors = partition.vectors | dict(zip(names, pieces, strict=True))
    return Partition(partition.X, vectors | numbers)


def _itself(series: Any) -> Any:
    return series


def _length(block: Any) -> Any:
    return boxed(len(block.X if isinstance(block, Partition) else block))


def _visit(task: Callable[[Partition], T], partition: Partition, block_id: Any = None) -> T:
    """Run the task. The checks that it calls know the column and the row, but not the partition."""
    try:
        return task(_paired(partition))
    except (ValueError, TypeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"in partition {block_id[0]} (counted from 0): {error}") from error


def _paired(partition: Partition) -> Partition:
    """Check the pairing, and give every series the same labels, so that no task doubts it again."""
    vectors, doubts = dict(partition.vectors), {}
    labels, owner = partition.X.index if is_pandas(partition.X) else None, "X"
    for name, vector in partition.vectors.items():
        if not isinstance(vector, Real) and len(vector) != len(partition.X):
            raise ValueError(
                f"{name} has {counted(len(vector), 'value')}, but X has "
                f"{counted(len(partition.X), 'row')}. Take both from one data frame, or pass "
                "arrays whose chunk sizes are known; see Dask's compute_chunk_sizes."
            )
        if is_pandas(vector) and labels is None:
            labels, owner = vector.index, name
        elif doubt := doubt_pairing(vector, labels, name, owner, strict=owner == "X"):
            doubts[name], vectors[name] = doubt, vector.set_axis(labels)
    return Partition(partition.X, vectors, tuple(doubts.items()))


def _box(task: Callable[[Partition], Any], partition: Partition) -> Any:
    return boxed(task(partition))


def _fold(boxes: Any, axis: Any, keepdims: bool, join: Callable[[Any, Any], Any]) -> Any:
    return boxed(reduce(join, boxes))
