"""The statistic for the test that the link is straight.

It measures the link's few smoothest bends, in a fit at a fixed stiffness. So it does
not depend on how stiff the data made the link, and the direction's error is allowed for.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rsim._estimation.objective.solver import LINK
from rsim._estimation.sampling.source import source_of
from rsim._inference.sandwich import BreadAndMeat, gather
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
TEST_CONTROL = Control(0.1, 10, 0)


def straightness(sandwich: BreadAndMeat) -> tuple[float, int]:
    """The Wald statistic and its degrees of freedom."""
    sandwich = _refitted(sandwich)
    estimate, minimum = sandwich.estimate, sandwich.minimum
    state, k = estimate.index.state, len(estimate.index.state.values)
    assert state.link is not None
    smoothing_parameter = state.link.smoothing_parameter(estimate.objective.n_rows, BANDWIDTH)
    penalty = minimum.penalty.copy()
    penalty[:k, :k] = smoothing_parameter * estimate.index.units[LINK] * state.link.matrix
    functionals = minimum.invert(sandwich.expected, penalty).columns(np.arange(k)).T
    values = state.values + functionals @ (sandwich.score - penalty @ state.vector)

    sizes, axes = np.linalg.eigh(penalty[:k, :k])
    root = axes[:, 2:] * np.sqrt(np.maximum(sizes[2:], 0))  # without the straight lines
    taken, bends = np.linalg.eigh(root.T @ functionals[:, :k] @ root)
    bends = (root @ bends[:, taken < 1 - LEAST_SHARE])[:, :N_BENDS].T
    if len(bends) == 0:
        return 0.0, 0
    functionals, found = bends @ functionals, bends @ values / sandwich.dispersion**0.5
    # The rows' own squared scores are too few in the tails, where a bend is decided, to be trusted
    # when they are smaller than the family expects.
    covariances = [
        functionals @ each @ functionals.T for each in (sandwich.meat, sandwich.expected)
    ]
    shrinkage_bias = functionals[:, k:] @ penalty[k:, k:] @ functionals[:, k:].T
    statistic = min(
        float(found @ np.linalg.pinv(each + shrinkage_bias) @ found) for each in covariances
    )
    return statistic / (1 + TURNING * _faintness(sandwich)) ** 2, len(bends)


def _refitted(sandwich: BreadAndMeat) -> BreadAndMeat:
    """The sandwich of a fit at `BANDWIDTH`, since a stiffer link leaves a bend in the residuals,
    where it passes for noise. A bend that only more rows than the sample's can show is too slight
    for that."""
    estimate, index = sandwich.estimate, sandwich.estimate.index
    if estimate.share < 1:
        return sandwich
    source = source_of(estimate.rows)
    objective = replace(estimate.objective, source=source, bandwidth=BANDWIDTH, monotone=False)
    index = objective.minimise(index.state, TEST_CONTROL, units=index.units)
    estimate = replace(estimate, objective=objective, index=index, link=index)
    return BreadAndMeat(estimate, gather(estimate))


def _faintness(sandwich: BreadAndMeat) -> float:
    """The direction's degrees of freedom, over the χ² for a flat link."""
    estimate = sandwich.estimate
    layout, _, values, *_ = estimate.index.state
    information = sandwich.expected[: len(values), : len(values)]
    values = values - information.sum(axis=0) @ values / (information.sum() or 1.0)
    explained = float(values @ information @ values) / estimate.index.dispersion
    inside = [key for key, penalty in layout.penalties.items() if penalty.in_index]
    taken = sum(layout.penalties[key].rank - estimate.index.edf[key] for key in inside)
    turns = max(float(layout.in_index @ layout.is_free) - 2 - taken, 0.0)
    return turns / max(explained, 1e-300 + 1e-3 * turns)
