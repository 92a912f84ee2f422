"""How much each component moves the prediction."""

from __future__ import annotations

import numpy as np

from rsim._estimation.sampling.sample import evenly
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.parameters import Parameters
from rsim._inference.relativities import Relativities
from rsim._inference.rows import block_of
from rsim._native import native
from rsim._native.records import Rows
from rsim._typing import Floats

# A standard deviation over this many rows is good to about 1%.
IMPORTANCE_ROWS = 10_000


def find_importances(parameters: Parameters, sample: Rows) -> Floats:
    """For each component, the standard deviation over the untrimmed rows of what it adds to the
    linear predictor. In the index, that is what the link loses when it is put at its mean."""
    rows, link = evenly(sample, IMPORTANCE_ROWS), parameters.fit.link
    counts = rows.case_weight > 0
    block, weights = block_of(rows).take(counts), rows.case_weight[counts]
    index = parameters.index(block)
    level, found = native.evaluate(link, index), []
    for component in parameters.components:
        # A column's effect includes that of its empty cells.
        whole = (
            each for each in parameters.components if component.name in (each.name, each.owner)
        )
        effect = np.sum([each.part(block) for each in whole], axis=0)
        if component.in_index:
            effect = level - native.evaluate(link, index - effect + np.average(effect, 0, weights))
        found.append(_deviation(effect, weights))
    return np.array(found)


def approximate_importances(
    parameters: Parameters, uncertainty: Uncertainty, relativities: tuple[Relativities, ...] | None
) -> Floats:
    """For a model that was saved without them: each part's spread, times the link's mean slope."""
    fit, found = parameters.fit, []
    centre = (uncertainty.centre * fit.vector) @ parameters.terms.in_index
    bulk = centre + fit.link.reach * np.linspace(-1.5, 1.5, 13)  # in SDs of the index
    steepness = abs(native.evaluate(fit.link, bulk, True)).mean()
    for k, component in enumerate(parameters.components):
        places = component.places
        if component.is_categorical:
            shares = uncertainty.centre[places].clip(0)
            effects = np.append(0.0, fit.vector[places])
            spread = _deviation(effects, np.append(max(1 - shares.sum(), 0), shares))
        elif component.is_bent and relativities:
            margin = relativities[k].margin
            spread = _deviation(component.part(component.at(margin.values)), margin.rows)
        else:
            spread = float(np.linalg.norm(fit.vector[places] * parameters.spreads[places]))
        found.append(spread * (steepness if component.in_index else 1.0))
    return np.array(found)


def _deviation(values: Floats, weights: Floats) -> float:
    away = values - np.average(values, weights=weights)
    largest = float(abs(away).max()) or 1.0  # so that no square overflows
    return largest * float(np.sqrt(np.average((away / largest) ** 2, weights=weights)))
