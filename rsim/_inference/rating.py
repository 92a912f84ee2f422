"""A tariff's relativities: how ``a`` moves from a base row as one column changes, or two.

The rows are written as the caller would write them, and encoded as for a prediction. So whatever a
column gives rise to is counted: its logarithm, its cycles, its flag for gaps and its loading.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rsim._data.block import Block
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.parameters import Parameters
from rsim._typing import Floats, Mask

# Rows are taken this many at a time, so that their dense entries stay small.
RUN_ROWS = 4096


class Tariff:
    """A model whose link is straight, seen from the row that has each column's `base` value."""

    def __init__(
        self, parameters: Parameters, uncertainty: Uncertainty, base: Mapping[str, Any]
    ) -> None:
        self.parameters, self.uncertainty, self.base = parameters, uncertainty, base

    def rows(self, changes: Mapping[str, Any]) -> Block:
        """The base row, with some columns at the given values, which are pandas indexes."""
        import pandas as pd

        n_rows = max(map(len, changes.values()), default=1)
        columns = {name: value.repeat(n_rows) for name, value in self.base.items()}
        return self.parameters.encoding.transform(pd.DataFrame(columns | dict(changes)), True)

    def contrasts(self, changes: Mapping[str, Any]) -> tuple[Floats, Floats, Mask]:
        """What one column adds to the base row's ``a``, or two add beyond their own parts; the
        variance of that; and whether the fit saw that combination of levels."""
        n_rows, found = max(map(len, changes.values())), []
        for first in range(0, n_rows, RUN_ROWS):
            run = {name: values[first : first + RUN_ROWS] for name, values in changes.items()}
            full = self.rows(run)
            base = self.rows({}).take(np.zeros(full.n_rows, np.intp))
            signed = [(1, full), (-1, base)]
            if len(run) == 2:
                alone = [(-1, self.rows({name: values})) for name, values in run.items()]
                signed = [(1, full), *alone, (1, base)]
            found.append((*self._combined(signed), (full.codes >= 0).all(axis=1)))
        contrast, variance, is_seen = map(np.concatenate, zip(*found, strict=True))
        return contrast, variance, is_seen

    def _combined(self, signed: Sequence[tuple[int, Block]]) -> tuple[Floats, Floats]:
        """The sum of ``a`` over some blocks with their signs, and its variance."""
        fit, uncertainty, n_rows = self.parameters.fit, self.uncertainty, signed[0][1].n_rows
        slope, coef = fit.link.slopes[0], fit.vector
        (beside, index), extra = np.zeros((2, n_rows)), np.zeros(n_rows)
        gradient = np.zeros((n_rows, len(coef)))
        for term in self.parameters.terms:
            places, scale = term.places, slope if term.in_index else 1.0
            change = _added([sign * term.part(block, coef[places]) for sign, block in signed])
            if change.any():
                (index if term.in_index else beside)[:] += change
                gradient[:, places] = scale * _added([s * term.entries(b) for s, b in signed])
                own = coef[places], uncertainty.covariance[np.ix_(places, places)]
                variance = sum(term.extra_variance(block, *own) for _, block in signed)
                extra += scale**2 * variance * (change != 0)
        for part in self.parameters.loading.parts:
            beside += (change := _added([sign * part.shift(block) for sign, block in signed]))
            extra += sum(part.variance(block) for _, block in signed) * (change != 0)
        gradient += np.outer(index, uncertainty.slope_gradient)
        variance = ((gradient @ uncertainty.covariance) * gradient).sum(axis=1)
        variance += index**2 * uncertainty.slope_variance + extra
        return beside + slope * index, np.maximum(variance, 0)


def _added(parts: list[Floats]) -> Floats:
    """Add two or four arrays in pairs, so that those which cancel leave exactly 0."""
    if len(parts) == 2:
        return parts[0] + parts[1]
    first, second, third, fourth = parts
    return np.where(first == -second, third + fourth, (first + third) + (second + fourth))
