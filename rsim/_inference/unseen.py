"""The variance that the dense covariance lacks: of unseen levels, and of terms without places."""

from __future__ import annotations

import numpy as np

from rsim._data.block import Block
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.parameters import Parameters
from rsim._native import native
from rsim._typing import Floats


def unseen_variance(
    parameters: Parameters, uncertainty: Uncertainty, block: Block, index: Floats
) -> Floats:
    """What the terms' `extra_variance` adds to the variance of each row's ``a``."""
    beside, inside = variances = np.zeros((2, block.n_rows))
    for component in parameters.components:
        variances[int(component.in_index)] += component.extra_variance(uncertainty, block)
    # Two chords follow the link where its tangent would not.
    low, middle, high = (
        native.evaluate(parameters.fit.link, index + side * np.sqrt(inside)) for side in (-1, 0, 1)
    )
    variance: Floats = beside + ((middle - low) ** 2 + (high - middle) ** 2) / 2
    return variance
