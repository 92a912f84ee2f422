"""Which coefficients the ridges may shrink.

A ridge expects each standardised number to have an effect of about the same size. Columns that all
but repeat each other, such as a year and its square, break that rule: their effects are huge, and
nearly cancel.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rsim._estimation.objective.layout import Layout
from rsim._estimation.objective.solver import Solution, State, Sums
from rsim._typing import Floats, Ints

# A direction contradicts its ridge if the rows put it this many standard deviations from 0, where
# the deviation counts both the ridge's own spread and the rows' noise ...
CONFLICT = 4.0
# ... and if the ridge has moved it by this many standard errors.
BIAS = 2.0
# Ridges that take fewer degrees of freedom than this have erased nothing.
HARMLESS = 0.2
# A number takes part in a direction if it has this share of the largest squared loading.
TAKES_PART = 0.05


def for_products(layout: Layout, products: Sums) -> Layout:
    """With ridges that do not depend on where any column's 0 lies.

    The terms that a product of numbers contains are not shrunk, and the product is shrunk by what
    it adds to them.
    """
    terms, p = layout.terms, layout.constant
    if not terms.contained:
        return layout
    moments = products.front[: p + 1, : p + 1] / products.flat[0]
    covariance = moments - np.outer(moments[p], moments[p])
    numbers, weights = {term.name: term.number for term in terms.numbers}, {}
    for term in terms:
        if term.name in terms.contained:
            own = term.reads[-1].column
            simpler = [numbers[name] for name in terms.contained[term.name] if name in numbers]
            simpler = [number for number in simpler if number != own]
            shared = covariance[simpler, own]
            slopes = np.linalg.lstsq(covariance[np.ix_(simpler, simpler)], shared)[0]
            weights[term.name] = max(float(covariance[own, own] - slopes @ shared), 0.0)
    return replace(layout, ridge_weights=weights | dict.fromkeys(terms.unshrunk, 0.0))


def released(solution: Solution) -> State | None:
    """The solution's state, with a looser ridge on any numbers where it has erased an effect that
    the rows clearly determine. None if there are no such numbers."""
    state, layout = solution.state, solution.state.layout
    ridges = {key: layout.penalties[key] for key in layout.ridged if key in layout.penalties}
    if sum(ridge.rank - solution.edf[key] for key, ridge in ridges.items()) < HARMLESS:
        return None
    free = np.flatnonzero(layout.is_free[: layout.constant])
    precision = np.zeros(len(free))
    for key, ridge in ridges.items():
        precision += state.smoothing[key] * solution.units[key] * ridge.matrix[free]
    information, score = _given_the_level(solution, free)
    sizes, axes = np.linalg.eigh(information)
    real = sizes > 1e-12 * abs(sizes[-1])
    sizes, axes = sizes[real], axes[:, real]
    taken, prior = score @ axes / sizes, precision @ axes**2
    squares = (state.coef[free] @ axes + taken) ** 2
    conflict = squares * prior / (sizes + prior) / CONFLICT**2
    is_erased = np.minimum(conflict, (taken / BIAS) ** 2) * sizes > solution.dispersion
    loadings = axes[:, is_erased] ** 2
    takes_part = (loadings > TAKES_PART * loadings.max(axis=0)) & (precision > 0)[:, None]
    if not takes_part.any():
        return None
    # Each is loosened until its prior variance is the square of the effect.
    factors = solution.dispersion / (squares * prior)[is_erased]
    weights = dict(layout.ridge_weights)
    for k, factor in zip(free, np.where(takes_part, factors, 1.0).min(axis=1), strict=True):
        name = layout.terms.numbers[k].name
        weights[name] = weights.get(name, 1.0) * float(factor)
    return state._replace(layout=replace(layout, ridge_weights=weights))


def _given_the_level(solution: Solution, numbers: Ints) -> tuple[Floats, Floats]:
    """The Hessian and the score of these numbers, once the link and the constant have moved."""
    sums, k = solution.sums, len(solution.state.values)
    own, level = k + numbers, np.r_[:k, k + solution.state.layout.constant]
    hessian, score = sums.front / sums.totals.gain, sums.vectors[0]
    # The link's B-splines add up to its level, which is all of it that moves here.
    merge = np.eye(2)[(level >= k).astype(int)]
    across, inner = hessian[np.ix_(own, level)] @ merge, hessian[np.ix_(level, level)]
    lever = across @ np.linalg.pinv(merge.T @ inner @ merge, 1e-9)
    return hessian[np.ix_(own, own)] - lever @ across.T, score[own] - lever @ (score[level] @ merge)
