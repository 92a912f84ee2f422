"""A dispersion that varies from row to row, and how a row carries its own into the loss."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsim._data.block import Block
from rsim._estimation.objective.solver import State
from rsim._native.block_records import Blocks
from rsim._native.records import NEGATIVE_BINOMIAL, Rows
from rsim._terms.kinds.table import Table, pack, values_at
from rsim._typing import Floats
from rsim.families._law import ErrorLaw
from rsim.families._mean_law import MeanLaw


@dataclass(frozen=True, eq=False)
class Dispersion:
    """The logarithm of a row's dispersion over the typical one is the `level`, plus the `terms`,
    plus a broken line in the fitted value. It is held within the range of the fitted rows."""

    level: float
    terms: tuple[Table, ...]
    knots: Floats  # in ``a`` without the offset; none if the fitted value plays no part
    values: Floats
    low: float
    high: float

    def __call__(self, block: Block, fit: Floats) -> Floats:
        """Each row's dispersion over the typical one. `fit` is ``a`` without the offset."""
        logs = np.full(len(fit), self.level)
        if self.terms:
            logs += values_at(self._blocks, block)
        if len(self.knots):
            logs += np.interp(fit, self.knots, self.values)
        ratios: Floats = np.exp(logs.clip(self.low, self.high))
        return ratios

    def log_variance(self, block: Block) -> Floats:
        """The variance of its logarithm in each row, from the `terms`."""
        return values_at(pack((term.margins, term.variances) for term in self.terms), block)

    @cached_property
    def _blocks(self) -> Blocks:
        return pack((term.margins, term.values) for term in self.terms)


@dataclass(frozen=True, eq=False)
class Weighting:
    """The rule that gives rows their own dispersions, with the fitted values held at a state."""

    dispersion: Dispersion
    law: ErrorLaw | MeanLaw
    state: State

    def __call__(self, rows: Rows) -> Rows:
        fit = self.state.place(rows._replace(offset=None))[1]
        block = Block.of_rows(rows.x, rows.codes)
        return with_dispersion(self.law, rows, self.dispersion(block, fit))


def with_dispersion(law: ErrorLaw | MeanLaw, rows: Rows, ratio: Floats) -> Rows:
    """The rows, as they are under a dispersion that is `ratio` times the law's.

    That divides their precision. A negative binomial count must also stay a count: with a shape of
    θ/φ, it is the sum of 1/φ counts of shape θ, each with φ times its mean.
    """
    rows = rows._replace(precision=(1.0 if rows.precision is None else rows.precision) / ratio)
    if law.code != NEGATIVE_BINOMIAL:
        return rows
    offset = np.log(ratio) + (0.0 if rows.offset is None else rows.offset)
    return rows._replace(y=rows.y * ratio, offset=offset)
