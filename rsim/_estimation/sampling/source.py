"""All the rows, as blocks that a task is mapped over.

Every pass over the data is a sum over fixed blocks, added in a fixed order. That one shape gives
threads, the same bits for any number of them, memory-mapped input, prompt Ctrl-C, and Dask.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from rsim._data.scalars import integer
from rsim._native.records import Rows
from rsim._typing import Floats

if TYPE_CHECKING:
    from concurrent.futures import Executor

T = TypeVar("T")
Adder = Callable[[Floats, Floats], Floats]

# A block takes a millisecond or more at ten columns. It grows, up to twice this size, once there
# are enough blocks for the threads to share.
BLOCK_ROWS, ENOUGH_BLOCKS = 32768, 16
# Work grows as the square of the columns, so wide blocks are shorter.
BLOCK_WORK = 2**28
# The finished results that a thread may hold, and the numbers in them: 16 MB.
MOST_RESULTS, BATCH_CELLS = 32, 2**21


class Source(Protocol):
    """Rows that can be visited block by block."""

    @property
    def n_rows(self) -> int:
        """How many rows there are."""

    def gather(self, task: Callable[[Rows], T]) -> list[T]:
        """The task's result for each block, in order."""

    def total(self, task: Callable[[Rows], Floats], add: Adder = np.add) -> Floats:
        """The sum of the task's results."""

    def trimmed(self, rule: Callable[[Rows], Floats]) -> Source:
        """The same rows, with τ from this rule."""


class Workers:
    """Threads that live only inside a `with`, so that none is alive at a later `fork`. Outside
    it, the calling thread does the work."""

    def __init__(self, n_threads: Any = 1) -> None:
        self._count = usable_cores() if n_threads is None else integer(n_threads, "n_threads", 1)
        self._open = False
        self._pool: Executor | None = None

    def __enter__(self) -> Workers:
        self._open = self._count > 1
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self._open, self._pool = False, None

    def map(self, task: Callable[[slice], T], shape: tuple[int, ...]) -> Iterator[T]:
        """The task's result for each block of a matrix of this shape, in order."""
        # Results can be as large as a Gram matrix, and must not pile up.
        n_held = min(max(BATCH_CELLS // max(shape[1], 1) ** 2, 2), MOST_RESULTS)
        return self.in_batches(task, shape[0], _block_rows(shape), n_held)

    def in_batches(
        self, task: Callable[[slice], T], count: int, size: int, n_held: int = MOST_RESULTS
    ) -> Iterator[T]:
        """The task's result for each run of `size` among `count` items, in order. Each thread may
        finish `n_held` of them ahead of their use."""
        blocks = [slice(first, first + size) for first in range(0, count, size)]
        if not self._open or len(blocks) == 1:
            yield from map(task, blocks)
            return
        for first in range(0, len(blocks), step := self._count * n_held):
            yield from self._share_out(task, blocks[first : first + step])

    def column(self, task: Callable[[slice], Floats], shape: tuple[int, ...]) -> Floats:
        """The task's value for each row."""
        if shape[0] <= _block_rows(shape):
            return task(slice(None))
        out = np.empty(shape[0])
        deque(self.map(lambda block: np.copyto(out[block], task(block)), shape), maxlen=0)
        return out

    def _share_out(self, task: Callable[[slice], T], blocks: list[slice]) -> list[T]:
        """Each thread, this one too, helps itself to blocks. Handing them over one by one would
        take as long as a light pass does."""
        waiting, results = deque(enumerate(blocks)), {}

        def work() -> None:
            try:
                for k, block in _drain(waiting):
                    results[k] = task(block)
            finally:
                waiting.clear()  # after an error or Ctrl-C, the others stop too

        if self._pool is None:
            from concurrent.futures import ThreadPoolExecutor

            self._pool = ThreadPoolExecutor(self._count - 1, thread_name_prefix="rsim")
        others = [self._pool.submit(work) for _ in range(min(self._count, len(blocks)) - 1)]
        work()
        for other in others:
            other.result()
        return [results[k] for k in range(len(blocks))]


@dataclass(frozen=True, eq=False)
class InMemory:
    """Rows held in arrays. `rows.x` may have any real dtype and layout."""

    rows: Rows
    workers: Workers = field(default_factory=Workers)

    @property
    def n_rows(self) -> int:
        return len(self.rows.y)

    def gather(self, task: Callable[[Rows], T]) -> list[T]:
        return list(self._map(task))

    def total(self, task: Callable[[Rows], Floats], add: Adder = np.add) -> Floats:
        return reduce(add, self._map(task))

    def trimmed(self, rule: Callable[[Rows], Floats]) -> InMemory:
        tau = self.workers.column(lambda block: rule(self.rows.take(block)), self.rows.x.shape)
        return InMemory(self.rows._replace(tau=tau), self.workers)

    def _map(self, task: Callable[[Rows], T]) -> Iterator[T]:
        return self.workers.map(lambda block: task(self.rows.take(block)), self.rows.x.shape)


@dataclass(frozen=True, eq=False)
class OneBlock:
    """Rows that are few, and already as the C core needs them."""

    rows: Rows
    workers: Workers = field(default_factory=Workers)  # for work that is not a pass

    @property
    def n_rows(self) -> int:
        return len(self.rows.y)

    def gather(self, task: Callable[[Rows], T]) -> list[T]:
        return [task(self.rows)]

    def total(self, task: Callable[[Rows], Floats], add: Adder = np.add) -> Floats:
        return task(self.rows)

    def trimmed(self, rule: Callable[[Rows], Floats]) -> OneBlock:
        return OneBlock(self.rows._replace(tau=rule(self.rows)))


@dataclass(frozen=True, eq=False)
class Mapped:
    """Another source's rows, which a rule changes as they are visited."""

    source: Source
    rule: Callable[[Rows], Rows]

    @property
    def n_rows(self) -> int:
        return self.source.n_rows

    def gather(self, task: Callable[[Rows], T]) -> list[T]:
        return self.source.gather(partial(_after, self.rule, task))

    def total(self, task: Callable[[Rows], Floats], add: Adder = np.add) -> Floats:
        return self.source.total(partial(_after, self.rule, task), add)

    def trimmed(self, rule: Callable[[Rows], Floats]) -> Mapped:
        return Mapped(self.source.trimmed(partial(_after, self.rule, rule)), self.rule)


def _after(rule: Callable[[Rows], Rows], task: Callable[[Rows], T], rows: Rows) -> T:
    return task(rule(rows))


def source_of(rows: Rows, workers: Workers | None = None) -> OneBlock | InMemory:
    """Contiguous rows as a source, split only if one call on them would hold up Ctrl-C."""
    is_small = len(rows.y) <= _block_rows(rows.x.shape)
    return (OneBlock if is_small else InMemory)(rows, workers or Workers())


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _drain(queue: deque[T]) -> Iterator[T]:
    with suppress(IndexError):
        while True:
            yield queue.popleft()


def _block_rows(shape: tuple[int, ...]) -> int:
    longest = min(max(-(-shape[0] // ENOUGH_BLOCKS), BLOCK_ROWS), 2 * BLOCK_ROWS)
    return min(max(BLOCK_WORK // max(shape[1], 1) ** 2, 512), longest)
