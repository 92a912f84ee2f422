"""Partitions as the estimator's `Source` of rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from rsim._dask.partitions import Partition, Partitions
from rsim._data.dataset import prepare
from rsim._data.encoding import Encoding
from rsim._estimation.source import InMemory
from rsim._fitting import as_rows
from rsim._inference.parameters import Parameters
from rsim._inference.rows import RowResults
from rsim._inference.tally import Tally
from rsim._native.records import Rows
from rsim._typing import Floats
from rsim.families import Family

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Reader:
    """How a worker turns a partition into rows. It travels with each task, so it holds no data."""

    encoding: Encoding
    family: Family
    missing: str
    trim: Callable[[Rows], Floats] | None = None

    def visit(self, task: Callable[[Rows, Floats | None], T], partition: Partition) -> T | None:
        """The task's result on the complete rows and their offset, or None if there are none."""
        if len(partition.X) == 0:
            return None
        dataset = prepare(
            partition.X,
            **partition.vectors,
            support="positive" if self.family._logged else "real",
            missing=self.missing,
            encoding=self.encoding,
            check_size=False,
            scan=False,
        )
        if len(dataset.y) == 0:
            return None
        rows = as_rows(dataset, self.family)
        if self.trim is not None:
            rows = InMemory(rows).trimmed(self.trim).rows
        return task(rows, dataset.offset)


@dataclass(frozen=True, eq=False)
class Scattered:
    """Rows that Dask reads afresh for each pass. Only the tasks' results come back."""

    partitions: Partitions
    reader: Reader
    n_rows: int

    def gather(self, task: Callable[[Rows], T]) -> list[T]:
        results = self.partitions.gather(partial(self.reader.visit, partial(_as_one_block, task)))
        return [result for result in results if result is not None]

    def total(self, task: Callable[[Rows], Floats]) -> Floats:
        return self._sum(partial(_block_by_block, task))

    def trimmed(self, rule: Callable[[Rows], Floats]) -> Scattered:
        return replace(self, reader=replace(self.reader, trim=rule))

    def tally(self, parameters: Parameters, n_dropped: int) -> Tally:
        """The totals that a model keeps, from one more pass."""
        tally = Tally.from_totals(self._sum(partial(_row_totals, parameters)))
        if tally.n_rows != self.n_rows:
            raise _changed(self.n_rows, tally.n_rows)
        return replace(tally, n_dropped=n_dropped)

    def _sum(self, task: Callable[[Rows, Floats | None], Floats]) -> Floats:
        total = self.partitions.merge(partial(self.reader.visit, task), _add)
        if total is None:
            raise _changed(self.n_rows, 0)
        return total


def _as_one_block(task: Callable[[Rows], T], rows: Rows, offset: Floats | None) -> T:
    return task(rows.take(slice(None)))


def _block_by_block(task: Callable[[Rows], Floats], rows: Rows, offset: Floats | None) -> Floats:
    return InMemory(rows).total(task)


def _row_totals(parameters: Parameters, rows: Rows, offset: Floats | None) -> Floats:
    return RowResults.of(parameters, rows, offset, 0).totals


def _add(left: Floats | None, right: Floats | None) -> Floats | None:
    return right if left is None else left if right is None else left + right


def _changed(before: int, after: int) -> ValueError:
    return ValueError(
        f"the data changed during the fit, from {before:,} complete rows to {after:,}. They are "
        "read several times, so seed any random step that makes them, or write them out first."
    )
