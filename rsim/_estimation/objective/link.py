"""The link's spline, and the strength of its penalty that a bandwidth stands for."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TypeVar

import numpy as np

from rsim._native.records import Penalty
from rsim._terms.splines import Spline, place_knots
from rsim._typing import Floats

Width = TypeVar("Width", float, Floats)

# A local-linear smoother with a biweight kernel halves a wave whose frequency is this over its
# bandwidth. A bandwidth stands for the strength at which the spline does the same.
HALVED = 2.98
# Strengths, in observations for each row of the data, from a free spline to a straight line.
LOOSEST, STIFFEST = 1e-13, 1e7
# The bandwidth before the data are asked, as a share of the index's extent.
FIRST_BANDWIDTH = 0.375
# Knots are nearly even, and the wider cells of the tails a little stiffer. More of either would
# bias the link where it bends in a tail; less lets a few outliers capture that tail.
CROWDING, STIFFENING = 0.15, 1.25
# The penalty is mainly on the second derivative for waves of fewer radians than this over the
# index, which leads on to a straight line. Beyond, it is on the third, which follows peaks better.
CROSSOVER = 4.0
# A typical cell holds this many times the mean number of rows.
FULLNESS = 1.3
MOST_CELLS = 120


class Link(Spline):
    """A spline over the standardised index. Bandwidths here are the biweight kernel's."""

    @classmethod
    def over(cls, rising: Floats, mean: float, spread: float, n_cells: int) -> Link:
        """With its knots placed on these values of the index, once they are standardised."""
        return cls((place_knots(rising, n_cells, CROWDING) - mean) / spread)

    @property
    def extent(self) -> float:
        """The range that it would cover if every cell were typical."""
        return self.width * len(self.widths)

    @cached_property
    def matrix(self) -> Floats:
        """Its penalty."""
        return self.roughness(CROSSOVER, STIFFENING)

    def penalty(self, n_rows: float, bandwidth: float | None, narrowest: float = 0.0) -> Penalty:
        """Held at a bandwidth, or free to follow the data down to the `narrowest`."""
        least, most = LOOSEST * n_rows, STIFFEST * n_rows
        if narrowest > 0:
            least = min(max(self.smoothing_parameter(n_rows, narrowest), least), most)
        if bandwidth is not None:
            least = most = min(max(self.smoothing_parameter(n_rows, bandwidth), least), most)
        return Penalty(0, self.matrix, False, self.size - 2, least, most)

    def smoothing_parameter(self, n_rows: float, bandwidth: Width) -> Width:
        """In observations."""
        square = (HALVED * self.width / bandwidth) ** 2
        return self._rows_in_cell(n_rows) / (square * square * (square + self._mixture) + 1e-200)

    def bandwidth(self, n_rows: float, smoothing_parameter: float) -> float:
        """The inverse of `smoothing_parameter`."""
        target, mixture = self._rows_in_cell(n_rows) / smoothing_parameter, self._mixture
        square = min(target ** (1 / 3), math.sqrt(target / mixture))
        for _ in range(4):  # Newton's method, from above
            miss = square**2 * (square + mixture) - target
            square -= miss / (square * (3 * square + 2 * mixture))
        return HALVED * self.width / math.sqrt(square)

    @property
    def _mixture(self) -> float:
        return (CROSSOVER / len(self.widths)) ** 2

    def _rows_in_cell(self, n_rows: float) -> float:
        return FULLNESS * n_rows / len(self.widths)


def usual_cells(n_rows: float) -> int:
    """Enough cells that the penalty, and not their number, decides how smooth a noisy link is."""
    return max(min(round(4.5 * math.pow(n_rows, 0.2)), int(n_rows / 4)), 1)


STRAIGHT = Link(np.array([-1.0, 1.0]))
