"""Partitions as the estimator's `Source` of rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from rsim._data.dataset import prepare
from rsim._data.design import Encoding
from rsim._data.partitioned.partitions import Partition, Partitions
from rsim._data.response import Classes, Support
from rsim._estimation.family.exposure import with_exposures
from rsim._estimation.sampling.source import Adder, InMemory
from rsim._inference.parameters import Parameters
from rsim._inference.rows import RowResults
from rsim._native.records import Rows
from rsim._pipeline.rows import as_rows
from rsim._typing import Floats
from rsim.families import Family

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Reader:
    """How a worker turns a partition into rows. It travels with each task, so it holds no data."""

    encoding: Encoding
    classes: Classes | None
    family: Family
    support: Support
    missing: str
    trim: Callable[[Rows], Floats] | None = None
    has_exposures: bool = False  # in place of frequencies

    def visit(self, task: Callable[[InMemory], T], partition: Partition) -> tuple[int, T | None]:
        """How many rows the fit uses, and the task's result on them if there are any."""
        if len(partition.X) == 0:
            return 0, None
        dataset = prepare(
            partition.X,
            **partition.vectors,
            support=self.support,
            missing=self.missing,
            encoding=self.encoding,
            classes=self.classes,
            check_size=False,
            scan=False,
        )
        if len(dataset.y) == 0:
            return 0, None
        block = as_rows(dataset, self.family)
        rows = InMemory(with_exposures(block) if self.has_exposures else block)
        return rows.n_rows, task(rows if self.trim is None else rows.trimmed(self.trim))


@dataclass(frozen=True, eq=False)
class Scattered:
    """Rows that Dask reads afresh for each pass. Only the tasks' results come back."""

    partitions: Partitions
    reader: Reader
    n_rows: int

    def gather(self, task: Callable[[Rows], T]) -> list[T]:
        parts = self.partitions.gather(partial(self.reader.visit, partial(_gather, task)))
        self._require_same(sum(n_rows for n_rows, _ in parts))
        return [result for _, results in parts for result in results or ()]

    def total(self, task: Callable[[Rows], Floats], add: Adder = np.add) -> Floats:
        visit = partial(self.reader.visit, partial(InMemory.total, task=task, add=add))
        n_rows, total = self.partitions.merge(visit, partial(_join, add))
        self._require_same(n_rows)
        assert total is not None
        return np.asarray(total)

    def trimmed(self, rule: Callable[[Rows], Floats]) -> Scattered:
        return replace(self, reader=replace(self.reader, trim=rule))

    def total_results(self, parameters: Parameters, task: Callable[[RowResults], Floats]) -> Floats:
        """The total of a function of each block's results under this model."""
        return self.total(partial(_of_results, task, parameters))

    def _require_same(self, n_rows: int) -> None:
        if n_rows != self.n_rows:
            raise ValueError(
                f"the data changed during the fit, from {self.n_rows:,} complete rows to "
                f"{n_rows:,}. They are read several times, so seed any random step that makes "
                "them, or write them out first."
            )


def _gather(task: Callable[[Rows], T], rows: InMemory) -> list[T]:
    return rows.gather(task)


def _of_results(task: Callable[[RowResults], Floats], parameters: Parameters, rows: Rows) -> Floats:
    return task(RowResults.of(parameters, rows))


def _join(
    add: Adder, left: tuple[int, Floats | None], right: tuple[int, Floats | None]
) -> tuple[int, Floats | None]:
    if left[1] is None or right[1] is None:
        return right if left[1] is None else left
    return left[0] + right[0], add(left[1], right[1])
