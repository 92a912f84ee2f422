"""Coefficients that the rows cannot tell from earlier ones, which are held at 0."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rsim._estimation.objective.layout import Layout
from rsim._estimation.objective.solver import Sums
from rsim._typing import Floats, Ints

# An entry is a combination of others if they leave less than this share of its variance.
LEFT_OVER = 1e-11


def without_aliases(layout: Layout, products: Sums) -> Layout:
    """A ridge shares an effect fairly between nested factors, so with `shrink` only the numbers
    are compared, and factors that are the same but for their labels."""
    p, names = layout.constant, []
    for term in (term for term in layout.terms if len(term.places)):
        places = layout.positions[term.name]
        if term.name not in layout.terms.left_out and not (layout.shrink and places[0] > p):
            names += [(term.name, level) for level in range(places[0] > p, len(places))]
    compared = np.array([layout.firsts[name] + level for name, level in names], np.intp)
    matrix = products.front[: p + 1] if layout.shrink else products.matrix
    aliased = [names[k] for k in _dependent(matrix, p, compared)]
    aliased += _relabelled(layout, products) if layout.shrink else []
    return replace(layout, held=layout.held.union(aliased)) if aliased else layout


def _dependent(products: Floats, constant: int, places: Ints) -> list[int]:
    """Which of these entries are constant, or combinations of earlier ones."""
    means = products[constant].take(places) / products[constant, constant]
    covariance = products.take(places, 0).take(places, 1) / products[constant, constant]
    least = LEFT_OVER * covariance.diagonal() + 1e-300
    covariance -= means[:, None] * means
    try:
        if (np.linalg.cholesky(covariance).diagonal() ** 2 > least).all():
            return []
    except np.linalg.LinAlgError:
        pass
    root, dependent = np.zeros_like(covariance), []
    for k in range(len(places)):  # Cholesky's factor again, passing over the empty pivots
        column = covariance[k:, k] - root[k:, :k] @ root[k, :k]
        if column[0] > least[k]:
            root[k:, k] = column / np.sqrt(column[0])
        else:
            dependent.append(k)
    return dependent


def _relabelled(layout: Layout, products: Sums) -> list[tuple[str, int]]:
    """The levels of each factor that groups the rows just as the one before it does."""
    found: list[tuple[str, int]] = []
    spans = [(s.term.name, span) for s, span in layout.spans.items() if s.record.number < 0]
    spans = [(name, span) for name, span in spans if name not in layout.terms.left_out]
    for k, (name, span) in enumerate(spans):
        size = span.stop - span.start
        for _, other in spans[:k]:
            if other.stop - other.start == size > 1:
                meets = products.front[span, other] > 0
                if (meets.sum(axis=0) == 1).all() and (meets.sum(axis=1) == 1).all():
                    found += [(name, level) for level in range(size)]
    return found
