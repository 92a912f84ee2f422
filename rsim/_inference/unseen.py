"""How far a level that the fit never saw may lie from the typical one that stands in for it."""

from __future__ import annotations

import numpy as np

from rsim._data.block import Block
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.parameters import Parameters
from rsim._native import native
from rsim._terms.kinds import Factor, Product
from rsim._typing import Floats

# With K levels, their variance is itself uncertain. A factor of 1 + this / K widens a 95% interval
# about as Student's law would.
FEW_LEVELS = 5.0


def unseen_variance(
    parameters: Parameters, uncertainty: Uncertainty, block: Block, index: Floats
) -> Floats:
    """What such levels add to the variance of each row's ``a``."""
    beside, inside = variances = np.zeros((2, block.n_rows))
    for term in parameters.terms:
        if isinstance(term, Factor) and (is_new := block.codes[:, term.factor] < 0).any():
            away = block.numbers[:, term.number] - term.centre if isinstance(term, Product) else 1.0
            between = _between_levels(term, parameters.fit.vector, uncertainty)
            variances[int(term.in_index)] += between * is_new * away**2
    # Two chords follow the link where its tangent would not.
    low, middle, high = (
        native.evaluate(parameters.fit.link, index + side * np.sqrt(inside)) for side in (-1, 0, 1)
    )
    variance: Floats = beside + ((middle - low) ** 2 + (high - middle) ** 2) / 2
    return variance


def _between_levels(term: Factor, vector: Floats, uncertainty: Uncertainty) -> float:
    """The variance of the levels' effects. Shrinkage hides as much of it as they are uncertain."""
    effects, n = np.append(0.0, vector[term.places]), term.n_levels
    covariance = uncertainty.covariance[np.ix_(term.places, term.places)]
    hidden = np.trace(covariance) / n - covariance.sum() / n**2
    return float(effects.var(ddof=1) + max(hidden, 0.0)) * (1 + FEW_LEVELS / n)
