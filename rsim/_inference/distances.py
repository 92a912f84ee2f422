"""How far each row lies from the centre of the features."""

from __future__ import annotations

import numpy as np

from rsim._estimation.sampling.source import Workers
from rsim._inference.protocols import Result
from rsim._native import native
from rsim._native.records import Rows
from rsim._typing import Floats


def distances(estimate: Result, rows: Rows) -> Floats:
    """Each row's distance under the trimming rule, where far is above 1; or else its Mahalanobis
    distance on the numbers."""
    rule, sample = estimate.tau, estimate.rows
    if sample.x.shape[1] == 0:
        return np.zeros(len(rows.y))
    whitening = _whitening(sample) if rule is None else ()

    def squared(block: slice) -> Floats:
        part = rows.take(block)
        return native.distances(part.x, *whitening) if rule is None else rule.distance(part)

    return np.sqrt(np.fmin(Workers().column(squared, rows.x.shape), np.inf))


def _whitening(sample: Rows) -> tuple[Floats, Floats]:
    x, shares = (
        sample.x[sample.case_weight > 0],
        sample.case_weight[sample.case_weight > 0] / sample.case_weight.sum(),
    )
    centre = shares @ x
    unit = abs(x - centre).max(axis=0) + 1e-300
    z = (x - centre) / unit
    values, vectors = np.linalg.eigh(z.T * shares @ z)
    roots = np.sqrt(np.where(values > 1e-12 * values[-1], values, np.inf))
    return centre, np.ascontiguousarray(vectors / roots / unit[:, None])
