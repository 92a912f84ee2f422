"""Data depth, and the two displays built on it.

The functional boxplot is Sun and Genton's, on the modified band depth. The bagplot is Rousseeuw,
Ruts and Tukey's, on the halfspace depth. Both allow ties, which bandwidths on a grid are full of.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from designs import Array
from scipy.stats import rankdata

WHISKER_FACTOR, FENCE_FACTOR = 1.5, 3.0
# Depth regions are cut from half-planes half a degree apart: finer than a figure can show.
_ANGLES = np.linspace(0, 2 * np.pi, 720, endpoint=False)
FAN = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
# Rounding must not part points that coincide or are in line.
SLACK = 1e-9


class FunctionalBox(NamedTuple):
    deepest: Array
    central: Array  # the lower and upper envelope of the deeper half
    whiskers: Array  # the same, of every curve that is not an outlier
    outliers: Array  # one flag for each curve


class Bag(NamedTuple):
    median: Array
    bag: Array  # the vertices of the region that holds half the points
    loop: Array  # those of the hull of the bag and of every point that is not an outlier
    outliers: Array  # one flag for each point


def band_depth(curves: Array) -> Array:
    """For each row, the share of columns and pairs of rows at which it lies between the pair."""
    n = len(curves)
    below, above = rankdata(curves, "min", axis=0) - 1, n - rankdata(curves, "max", axis=0)
    missing = below * (below - 1) + above * (above - 1)
    return 1 - missing.mean(axis=1) / max(n * (n - 1), 1)


def functional_box(curves: Array) -> FunctionalBox:
    order = np.argsort(-band_depth(curves), kind="stable")
    low, high = central = _envelope(curves[order[: (len(curves) + 1) // 2]])
    reach = WHISKER_FACTOR * (high - low)
    outliers = ((curves < low - reach) | (curves > high + reach)).any(axis=1)
    return FunctionalBox(curves[order[0]], central, _envelope(curves[~outliers]), outliers)


def halfspace_depth(points: Array) -> Array:
    """For each point of the plane, the fewest points in any closed half-plane that holds it."""
    depths = np.full(len(points), len(points))
    for i, point in enumerate(points):
        away = points - point
        away = away[np.hypot(*away.T) > SLACK]
        angles = np.sort(np.arctan2(away[:, 1], away[:, 0]))
        twice_round = np.concatenate([angles, angles + 2 * np.pi])
        # The emptiest closed half-plane is what the fullest open one leaves.
        in_open_half = twice_round.searchsorted(angles + np.pi - SLACK) - np.arange(len(angles))
        depths[i] -= in_open_half.max(initial=0)
    return depths


def bagplot(points: Array) -> Bag:
    centre, spread = points.mean(axis=0), points.std(axis=0)
    spread[spread < SLACK] = 1
    scaled, n = (points - centre) / spread, len(points)
    # Row k - 1 holds the edges of the region of depth k: the k-th largest projections.
    edges = np.sort(scaled @ FAN.T, axis=0)[::-1]
    depths = halfspace_depth(scaled)
    deepest = int(depths.max())
    while deepest < n and len(_region(edges[deepest])):
        deepest += 1
    median = _centroid(_region(edges[deepest - 1]))

    # The bag lies between the last region with more than half the points and the next one.
    outer = int(np.sort(depths)[(n - 1) // 2])
    n_outer, n_inner = np.sum(depths >= outer), np.sum(depths > outer)
    share = (n // 2 - n_inner) / (n_outer - n_inner)

    def radius(rays: Array) -> Array:
        inner = _reach(edges[outer], median, rays) if outer < deepest else 0.0
        return (1 - share) * inner + share * _reach(edges[outer - 1], median, rays)

    away = scaled - median
    distance = np.hypot(*away.T)
    rays = np.where(distance[:, None] > SLACK, away, FAN[0])
    outliers = distance > FENCE_FACTOR * radius(rays / np.hypot(*rays.T)[:, None]) + 1e-6
    bag = median + radius(FAN)[:, None] * FAN
    loop = _hull(np.vstack([bag, scaled[~outliers]]))
    return Bag(*(part * spread + centre for part in (median, bag, loop)), outliers)


def _envelope(curves: Array) -> Array:
    return np.array([curves.min(axis=0), curves.max(axis=0)])


def _region(edges: Array) -> Array:
    """The vertices of the polygon ``FAN @ x <= edges``; none if it is empty."""
    polygon = 2 * (abs(edges).max() + 1) * np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    while len(polygon):
        beyond = polygon @ FAN.T - edges - SLACK
        worst = beyond.max(axis=0).argmax()
        excess = beyond[:, worst]
        if excess.max() < SLACK / 2:
            break
        cut = []
        for i in range(len(polygon)):
            if (excess[i - 1] > 0) != (excess[i] > 0):
                along = excess[i - 1] / (excess[i - 1] - excess[i])
                cut.append(polygon[i - 1] + along * (polygon[i] - polygon[i - 1]))
            if excess[i] <= 0:
                cut.append(polygon[i])
        polygon = np.array(cut)
    return polygon


def _centroid(polygon: Array) -> Array:
    middle = polygon.mean(axis=0)
    here = polygon - middle
    there = np.roll(here, -1, axis=0)
    areas = here[:, 0] * there[:, 1] - here[:, 1] * there[:, 0]
    return middle + areas @ (here + there) / (3 * areas.sum()) if areas.sum() > 0 else middle


def _reach(edges: Array, origin: Array, rays: Array) -> Array:
    """How far each ray from the origin runs inside the polygon ``FAN @ x <= edges``."""
    room, approach = np.maximum(edges - FAN @ origin, 0) + SLACK, rays @ FAN.T
    return 1 / (approach / room).max(axis=1)


def _hull(points: Array) -> Array:
    """The farthest point in each direction. Unlike Qhull, this accepts points on one line."""
    farthest = (points @ FAN.T).argmax(axis=0)
    return points[list(dict.fromkeys(farthest))]
