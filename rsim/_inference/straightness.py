"""The statistic for the test that the link is straight.

It measures the link's few smoothest bends, in a fit at a fixed stiffness. So it does
not depend on how stiff the data made the link, and the direction's error is allowed for.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rsim._estimation.objective import LINK
from rsim._estimation.source import source_of
from rsim._inference.sandwich import Halves, gather
from rsim._native.records import Control

# Enough for a bend, an S and a wave. More would cost power against those.
N_BENDS = 3
# Any bandwidth that leaves those bends a fair part of themselves would do.
BANDWIDTH = 1.5
# A bend of which the rows determine less than this share cannot be seen.
LEAST_SHARE = 1e-3
# The direction turns to make the most of a chance bend. This many times its degrees of freedom,
# over the χ² of the whole link, is the share by which that enlarges the bend.
TURNING = 2.0
# The refit may be rough, since one more Newton step follows it.
CONTROL = Control(0.1, 10, 0)


def straightness(halves: Halves) -> tuple[float, int]:
    """The Wald statistic and its degrees of freedom."""
    halves = _refitted(halves)
    estimate, minimum = halves.estimate, halves.minimum
    state, k = estimate.index.state, len(estimate.index.state.values)
    assert state.link is not None
    strength = state.link.strength(estimate.objective.n_rows, BANDWIDTH)
    penalty = minimum.penalty.copy()
    penalty[:k, :k] = strength * estimate.index.units[LINK] * state.link.matrix
    reading = minimum.invert(halves.expected, penalty).columns(np.arange(k)).T
    values = state.values + reading @ (halves.score - penalty @ state.vector)

    sizes, axes = np.linalg.eigh(penalty[:k, :k])
    root = axes[:, 2:] * np.sqrt(np.maximum(sizes[2:], 0))  # without the straight lines
    taken, bends = np.linalg.eigh(root.T @ reading[:, :k] @ root)
    bends = (root @ bends[:, taken < 1 - LEAST_SHARE])[:, :N_BENDS].T
    if len(bends) == 0:
        return 0.0, 0
    reading, found = bends @ reading, bends @ values / halves.noise**0.5
    # The rows' own squared scores are too few in the tails, where a bend is decided, to be trusted
    # when they are smaller than the family expects.
    covariances = [reading @ each @ reading.T for each in (halves.meat, halves.expected)]
    leak = reading[:, k:] @ penalty[k:, k:] @ reading[:, k:].T
    statistic = min(float(found @ np.linalg.pinv(each + leak) @ found) for each in covariances)
    return statistic / (1 + TURNING * _faintness(halves)) ** 2, len(bends)


def _refitted(halves: Halves) -> Halves:
    """At `BANDWIDTH`, since a stiffer link leaves a bend in the residuals, where it passes for
    noise. A bend that only more rows than the sample's can show is too slight for that."""
    estimate, index = halves.estimate, halves.estimate.index
    if estimate.share < 1:
        return halves
    source = source_of(estimate.rows)
    objective = replace(estimate.objective, source=source, bandwidth=BANDWIDTH, monotone=False)
    index = objective.minimise(index.state, CONTROL, units=index.units)
    estimate = replace(estimate, objective=objective, index=index, link=index)
    return Halves(estimate, gather(estimate))


def _faintness(halves: Halves) -> float:
    """The direction's degrees of freedom, over the χ² for a flat link."""
    estimate = halves.estimate
    layout, _, values, *_ = estimate.index.state
    information = halves.expected[: len(values), : len(values)]
    values = values - information.sum(axis=0) @ values / (information.sum() or 1.0)
    explained = float(values @ information @ values) / estimate.index.noise
    inside = [key for key, penalty in layout.penalties.items() if penalty.in_index]
    taken = sum(layout.penalties[key].rank - estimate.index.freedom[key] for key in inside)
    turns = max(float(layout.in_index @ layout.is_free) - 2 - taken, 0.0)
    return turns / max(explained, 1e-300 + 1e-3 * turns)
