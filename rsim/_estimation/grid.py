"""The knots at which the link is fitted.

They are fixed in advance, in standard deviations of the index: dense in the middle, sparse in the
tails, and covering the whole line. So a pass over the rows needs no sorting and no range, and the
estimating equations are smooth in the direction.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from rsim._estimation.choice import EQUIVALENT
from rsim._native import native
from rsim._native.records import Curve
from rsim._typing import Floats

# An index further out than this counts as this far out.
END_KNOT = 100.0
# Beyond the rows, a link levels off over this many standard deviations of the index.
REACH = 1.0
FEWEST_CELLS, MOST_CELLS = 48, 768
KNOTS_PER_BANDWIDTH = 7.5  # in the middle of the grid


@cache
def standard_knots(n_cells: int) -> Floats:
    """The knots of the grid with this many cells."""
    even = np.arange(2 - n_cells, n_cells, 2) / n_cells
    inner = native.GRID_BEND * even / np.sqrt(1 - even**2)
    knots = np.concatenate([[-END_KNOT], inner, [END_KNOT]])
    knots.flags.writeable = False
    return knots


def knots_for(bandwidth: float, kernel: str) -> Floats:
    """The coarsest grid that resolves a link smoothed with this bandwidth."""
    needed = 2 * native.GRID_BEND * KNOTS_PER_BANDWIDTH * EQUIVALENT[kernel] / bandwidth
    n_cells = FEWEST_CELLS
    while n_cells < min(needed, MOST_CELLS):
        n_cells *= 2
    return standard_knots(n_cells)


def through(knots: Floats, values: Floats, monotone: bool = False, reach: float = REACH) -> Curve:
    """The curve that the C core draws through these values."""
    return Curve(knots, values, native.slopes(knots, values, monotone), reach)
