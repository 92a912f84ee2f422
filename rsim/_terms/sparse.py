"""A term as the dense solver sees it: a sparse block of the design, with its penalty."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rsim._native.records import Penalty, SparseTerm
from rsim._typing import Floats

# A ridge is worth at least this many observations, and at most this many for each coefficient
# that shares it. So it never moves a coefficient that many rows determine.
LEAST_RIDGE, MOST_RIDGE = 1e-9, 5.0
# Beyond the fitted rows a trend goes on for this many standard deviations, and is then held.
HORIZON = 3.0


def ridge(first: int, weights: Floats, in_index: bool) -> Penalty:
    """The penalty that draws the coefficients with any weight towards 0."""
    rank = float(np.count_nonzero(weights))
    return Penalty(first, weights, in_index, rank, LEAST_RIDGE, MOST_RIDGE * rank)


class Scaling(NamedTuple):
    """The solver takes each number as ``(clip(x, low, high) - centre) * per_unit``."""

    low: Floats
    high: Floats
    centre: Floats
    per_unit: Floats  # 0 for a constant

    @property
    def spread(self) -> Floats:
        """The inverse of `per_unit`, or 0 for a constant."""
        return 1 / np.where(self.per_unit > 0, self.per_unit, np.inf)


@dataclass(frozen=True, eq=False)
class SparseBlock(ABC):
    """Some of the solver's coefficients, of which a row touches one or four.

    They give the last of their term's dense coefficients. What they have in common with the slope
    of ``record.number``, or if there is none with the constant, is handed over to that.
    """

    term: Any  # a `Term`, of the kind that made the block

    @property
    @abstractmethod
    def record(self) -> SparseTerm:
        """The block as the compiled passes take it."""

    @abstractmethod
    def penalty(self, first: int) -> Penalty:
        """The penalty on its coefficients, which begin at `first`."""

    @abstractmethod
    def to_model(self, coef: Floats, scaling: Scaling) -> tuple[Floats, Floats]:
        """What it hands over, and the model's coefficients. Both are linear in the first axis."""

    @abstractmethod
    def from_model(self, term: Any, coef: Floats, scaling: Scaling) -> Floats:
        """The solver's coefficients that follow an earlier fit of the same column."""

    def entries(self, centred: Floats, scaling: Scaling) -> Floats:
        """The model's entries from the solver's, both less their means."""
        return centred
