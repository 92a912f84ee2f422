"""The link's spline, and the strength of its penalty that a bandwidth stands for."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from rsim._native.records import Penalty
from rsim._terms.splines import Spline, place_knots
from rsim._tune import T
from rsim._typing import Floats

# A local-linear smoother with a biweight kernel halves a wave whose frequency is this over its
# bandwidth. A bandwidth stands for the strength at which the spline does the same.
HALVED = 2.98
# Strengths, in observations for each row of the data, from a free spline to a straight line.
LOOSEST, STIFFEST = 1e-13, 1e7
MOST_CELLS = 120


class Link(Spline):
    """A spline over the standardised index. Bandwidths here are the biweight kernel's."""

    @classmethod
    def over(cls, rising: Floats, n_cells: int) -> Link:
        """With its knots placed on these values of the index."""
        return cls(place_knots(rising, n_cells, T.link_crowding))

    @cached_property
    def matrix(self) -> Floats:
        """Its penalty. Waves that are short beside the index's range meet mainly the third
        derivative, which follows peaks better; the second leads on to a straight line."""
        return self.roughness(self._balance, T.link_power)

    def penalty(self, n_rows: float, bandwidth: float | None) -> Penalty:
        """Held at a bandwidth, or free to follow the data."""
        least, most = LOOSEST * n_rows, STIFFEST * n_rows
        if bandwidth is not None:
            least = most = min(max(self.strength(n_rows, bandwidth), least), most)
        return Penalty(0, self.matrix, False, self.size - 2, least, most)

    def strength(self, n_rows: float, bandwidth: Floats) -> Floats:
        """In observations."""
        square = (HALVED * self.width / bandwidth) ** 2
        return self._rows_in_cell(n_rows) / (square * square * (square + self._balance) + 1e-200)

    def bandwidth(self, n_rows: float, strength: float) -> float:
        """The inverse of `strength`."""
        target = self._rows_in_cell(n_rows) / strength
        square = min(target ** (1 / 3), math.sqrt(target / self._balance))
        for _ in range(4):  # Newton's method, from above
            square -= (square**2 * (square + self._balance) - target) / (
                square * (3 * square + 2 * self._balance)
            )
        return HALVED * self.width / math.sqrt(square)

    @property
    def _balance(self) -> float:
        return (T.link_balance / len(self.widths)) ** 2

    def _rows_in_cell(self, n_rows: float) -> float:
        return 1.3 * n_rows / len(self.widths)


def usual_cells(n_rows: float) -> int:
    """Enough cells that the penalty, and not their number, decides how smooth a noisy link is."""
    return max(min(round(T.cells * n_rows**0.2), int(n_rows / 4)), 1)


STRAIGHT = Link(np.array([-1.0, 1.0]))
