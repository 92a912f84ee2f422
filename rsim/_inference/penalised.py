"""The `Inference` of the default estimator, whose fit minimises a penalised objective."""

from __future__ import annotations

from rsim._estimation.result import Estimate
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.covariance import assemble, link_bias
from rsim._inference.protocols import PointInfluence, Refit
from rsim._inference.sandwich import Sandwich, gather
from rsim._native.records import Rows
from rsim._typing import Floats


class PenalisedInference:
    """Each measure is computed, and its module imported, only when it is asked for."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self._sandwich: Sandwich | None = None

    def read_rows(self) -> None:
        self._sandwich = gather(self._estimate)

    def uncertainty(self) -> Uncertainty:
        return assemble(self._estimate, self._sandwich or gather(self._estimate))

    def influence(self, rows: Rows) -> PointInfluence:
        from rsim._inference.influence import Influence

        return Influence(self._estimate, rows)

    def refit(self) -> Refit:
        from rsim._inference.bootstrap_fits import Descent

        return Descent.of(self._estimate)

    def link_bias(self) -> tuple[Floats, float]:
        return link_bias(self._estimate), 0.0
