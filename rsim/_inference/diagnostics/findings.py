"""One view of either estimator's result, over its working sample."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rsim._data.design import Encoding
from rsim._inference.protocols import Result
from rsim._terms.kinds.factor import Factor
from rsim._typing import Codes, Floats, Mask

# A message names this many levels or columns, and counts the rest.
MOST_NAMED = 5


class Findings:
    """What the tests look at.

    Attributes
    ----------
    names : tuple of str
        The features, and then the linear ones.
    numbers : list of int
        The feature that each column of ``rows.x`` is.
    factors : list of Factor
    index, a : ndarray
        For each row. The index rises with the model's own.
    weights : ndarray
        The observations that each row stands for, or 0 if it was trimmed.
    law : ErrorLaw or MeanLaw
        The family's, with what was estimated of it.
    n_rows : float
        The observations in all the data.
    """

    def __init__(self, estimate: Result, encoding: Encoding) -> None:
        self.estimate, self.encoding, self.rows = estimate, encoding, estimate.rows
        self.family, self.names = estimate.settings.family, encoding.feature_names
        self.names += encoding.linear_names
        self.numbers = [int(term.places[0]) for term in estimate.terms.numbers]
        self.factors = estimate.terms.factors
        self.index, self.a = estimate.index_and_predictor
        self.law, self.n_rows, self.gamma = estimate.law, estimate.n_rows, estimate.residual_gamma
        self.weights = self.rows.case_weight / estimate.row_weight

    @property
    def observed(self) -> Floats:
        """The responses, on their own scale."""
        return self.family._observed(self.rows.y)

    def codes(self) -> Iterator[tuple[Factor, Codes]]:
        """Each factor, with its rows' codes."""
        if self.rows.codes is not None:
            yield from ((term, self.rows.codes[:, term.factor]) for term in self.factors)

    def level_name(self, term: Factor, code: int) -> str:
        """Quoted, as ``'area[North]'``."""
        levels = self.encoding.levels[self.encoding.column_names.index(term.name)] or ()
        return repr(f"{term.name}[{levels[code]}]")


def some_of(names: list[str]) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(names) - MOST_NAMED:,} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more


def higher_of_two(column: Floats) -> Mask | None:
    """The rows at the higher value of a number, such as a flag, that has just two."""
    if len(set(column[:8].tolist())) > 2 or len(np.unique(column)) != 2:
        return None
    group: Mask = column == column.max()
    return group


def quantiles(values: Floats, weights: Floats, p: list[float]) -> Floats:
    """Weighted, as the inverse of the distribution function. NumPy's takes five times as long."""
    order = values.argsort()
    reached = weights[order].cumsum()
    found: Floats = values[order[reached.searchsorted(np.multiply(p, reached[-1]))]]
    return found
