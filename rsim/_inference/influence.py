"""Empirical influence: the derivative in ε of the fit to ``(1 - ε)·Pₙ + ε·δ``.

The whitening, τ, ``c`` and the bandwidths are held fixed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rsim._estimation.plain import Plain
from rsim._estimation.result import Estimate
from rsim._inference.influence_default import DefaultInfluence
from rsim._native.records import Rows
from rsim._paper.published import Published
from rsim._typing import Floats


class LinkInfluence(NamedTuple):
    """The influence of ``m`` points on the curve ``η_β(u)``, at ``k`` values of the index.

    Attributes
    ----------
    value : ndarray of shape (m, k)
        On the curve itself.
    by_direction : ndarray of shape (m, k, q)
        On its derivative in each entry of β.
    by_index : ndarray of shape (m, k)
        On its derivative in ``u``.
    """

    value: Floats
    by_direction: Floats
    by_index: Floats


class Influence:
    """The influence on `fit`, which is the estimate's own or its mirror image.

    What does not depend on the points is computed on first use, and kept.
    """

    def __init__(self, estimate: Estimate | Published, fit: Plain, rows: Rows) -> None:
        self._method = (
            estimate.influence(rows)
            if isinstance(estimate, Published)
            else DefaultInfluence(estimate, rows)
        )
        self._sign = float(np.sign(fit.coef @ estimate.fit.coef))

    def on_coef(self, points: Rows) -> Floats:
        """One row for each point."""
        return self._sign * self._method.on_coef(points) + 0.0

    def on_link(self, points: Rows, u: Floats) -> LinkInfluence:
        """At these values of the fit's index."""
        value, by_direction, by_index = self._method.on_link(points, self._sign * u)
        return LinkInfluence(value, self._sign * by_direction + 0.0, self._sign * by_index + 0.0)
