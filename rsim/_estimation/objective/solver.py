"""The objective that every fit minimises, and the one solver that does it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rsim._estimation.objective.layout import Layout
from rsim._estimation.objective.link import Link
from rsim._estimation.sampling.sample import stride
from rsim._estimation.sampling.source import OneBlock, Source
from rsim._native import native
from rsim._native.records import NORMAL, Control, Design, Loss, Penalty, Problem, Rows, Totals
from rsim._typing import Floats

# Beyond this, squares of the sums overflow.
MAX_LOSS = 1e290
# With more coefficients than this, the solver returns to Python at each step, to hear Ctrl-C.
QUICK_SIZE = 150
# The strength, in observations, that a penalty has before the data are asked.
FIRST_SMOOTHING = 0.3
LINK = "link"
# A link is near monotone if its mean slope is this share of its mean absolute slope.
NEAR_MONOTONE = 0.6


class DevianceOverflowError(ValueError):
    """The classical loss of some row is too large to work with."""


class State(NamedTuple):
    """A candidate fit. Without a link, every term enters ``a`` directly."""

    layout: Layout
    link: Link | None
    values: Floats  # the link's coefficients
    coef: Floats  # the terms' coefficients
    smoothing: dict[object, float]  # of the penalties, under the keys of the layout's and `LINK`

    @property
    def design(self) -> Design:
        knots = None if self.link is None else self.link.knots
        return Design(knots, self.layout.numbers, self.layout.records)

    @property
    def vector(self) -> Floats:
        """All the coefficients, the link's first."""
        return np.concatenate((self.values, self.coef))

    def place(self, rows: Rows) -> Floats:
        """Each row's index, and its ``a``."""
        return native.place(rows, self.design, self.vector)

    def rise(self, index: Floats, weights: Floats) -> float:
        """The link's mean slope over its mean absolute slope, at these values of the index."""
        if self.link is None:
            return 1.0
        some = slice(None, None, stride(len(index)))
        slopes = self.link.at(self.values, index[some].copy(), True)
        return float(weights[some] @ slopes) / (float(weights[some] @ abs(slopes)) or 1.0)

    def in_layout(self, layout: Layout) -> State:
        """With terms added or taken away."""
        return self._replace(layout=layout, coef=layout.carry(self.coef, self.layout))


class Sums(NamedTuple):
    """What one pass gathers; see `rsim_sums` in src_c/rsim.h."""

    flat: Floats
    size: int
    n_diagonal: int

    @property
    def totals(self) -> Totals:
        return Totals._make(self.flat[: native.N_TOTALS].tolist())

    @property
    def vectors(self) -> Floats:
        """For each coefficient: the score, what it has seen, and how much of that was rejected."""
        return self.flat[native.N_TOTALS :][: 3 * self.size].reshape(3, -1)

    @property
    def arrow(self) -> Floats:
        """The cross-product, as the solver takes it."""
        return self.flat[native.N_TOTALS + 3 * self.size :]

    @property
    def front(self) -> Floats:
        """Its columns but for the diagonal ones."""
        return self.arrow[self.n_diagonal :].reshape(self.size, -1)

    @property
    def matrix(self) -> Floats:
        """The cross-product in full."""
        n_front, front = self.size - self.n_diagonal, self.front
        matrix = np.diag(np.append(np.zeros(n_front), self.arrow[: self.n_diagonal]))
        matrix[:, :n_front], matrix[:n_front] = front, front.T
        return matrix


class Solution(NamedTuple):
    """Where the solver stopped. The sums are from the last point that it swept."""

    state: State
    sums: Sums
    units: dict[object, float]  # what one observation of each penalty's strength is worth
    edf: dict[object, float]  # the degrees of freedom that each penalty leaves its term
    steepness: float  # the link's mean squared slope
    total_edf: float  # the degrees of freedom of the whole fit
    dispersion: float  # the factor from the inverse Hessian to the covariance
    value: float
    n_steps: int
    converged: bool
    squared_scores: Sums | None = None  # the covariance's pass, if it came at no cost

    @property
    def kept_share(self) -> float:
        """The share of the rows that the loss does not reject."""
        totals = self.sums.totals
        return max(1 - totals.rejected / (totals.size or 1.0), 1e-9)

    @property
    def index_error(self) -> float:
        """The root mean square of the error in a row's index, or in the sum of its terms, in
        standard deviations of that."""
        if self.state.link is None:
            return math.sqrt(self.total_edf / max(self.signal, 1.0))
        totals, edf = self.sums.totals, max(self.total_edf - self.edf[LINK] - 2, 0.0)
        return math.sqrt(edf * self.dispersion / (totals.weight * self.steepness + 1e-300))

    @property
    def signal(self) -> float:
        """Wald's χ² for a flat link with the index known, or without a link, for no terms at all.

        What the terms beside the link could take over is not counted.
        """
        (layout, link, values, coef, _), totals = self.state, self.sums.totals
        if not totals.weight * totals.squared_score > 0:
            return 0.0
        k = len(values)
        if link is None:
            tested, matrix, level = coef, self.sums.matrix, np.eye(1, len(coef), layout.constant)[0]
        else:
            tested, matrix, level = values, self.sums.front[:k, :k], np.ones(k)
        tested = tested - level * (level @ matrix @ tested) / totals.weight
        explained = float(tested @ matrix @ tested)
        if k and len(beside := k + ((1 - layout.in_index) * layout.is_free).nonzero()[0]):
            matrix = self.sums.matrix
            overlap, mean = matrix[beside, :k] @ tested, matrix[beside, :k].sum(axis=1)
            products = matrix[np.ix_(beside, beside)] - np.outer(mean, mean) / totals.weight
            products[np.diag_indices(len(beside))] += 1e-9 * totals.weight
            explained -= float(overlap @ np.linalg.solve(products, overlap))
        return explained / (self.dispersion * totals.gain)


@dataclass(frozen=True, eq=False)
class Objective:
    """The sum, over the coefficients θ of the link and of the terms,

        Σᵢ wᵢ·τᵢ·ρ(d(yᵢ, aᵢ))  +  ½ Σₖ λₖ·θᵀSₖθ,
        aᵢ = η(Σ terms in the index) + Σ terms beside the link + offsetᵢ,

    where the index has mean 0 and variance 1. ``w`` is a row's frequency, and τ is 0 if it was set
    aside for its covariates. ``d`` is the family's deviance, and ρ the `loss`. The link η and each
    curve are cubic splines whose ``S`` measures roughness; for a factor, and for the numbers
    together, ``S`` is a ridge. For a term in the index, ``S`` is multiplied by the link's mean
    squared slope, so that it measures the term's effect on ``a``. Each λ follows the data by
    Fellner and Schall's update, except the link's once it has a `bandwidth`.
    """

    source: Source
    loss: Loss
    moments: Floats  # of the index's entries over the sample, which define its mean and variance
    n_rows: float  # the observations in the source ...
    row_weight: float  # ... and the frequency of one
    least_dispersion: float
    monotone: bool
    bandwidth: float | None = None
    narrowest: float = 0.0  # the least bandwidth that the data may choose
    cutoff: float = math.inf  # for the totals that estimate γ
    reuse_hessian: bool = False  # whether passes are so dear that they serve the covariance too
    design_effects: dict[object, float] = field(default_factory=dict)  # under the penalties' keys

    def minimise(
        self,
        state: State,
        control: Control,
        moving: Floats | None = None,
        units: dict[object, float] | None = None,
    ) -> Solution:
        """Newton's method with a line search, from this state.

        `moving` marks the only coefficients that may change, the link's first; the index is then
        not kept standardised, and of the terms' strengths none changes. With an earlier solution's
        `units`, the strengths mean just what they did there.
        """
        layout, link, n_link = state.layout, state.link, len(state.values)
        penalties, known = layout.penalties, state.smoothing
        if moving is not None:
            penalties = {k: _held(p, known.get(k, FIRST_SMOOTHING)) for k, p in penalties.items()}
        for carrier in layout.carriers:
            ridge = penalties[carrier]._replace(least=self.n_rows, most=self.n_rows)
            penalties = penalties | {carrier: ridge}
        if link is not None:
            penalties = {
                LINK: link.penalty(self.n_rows, self.bandwidth, self.narrowest),
                **penalties,
            }
        if effects := self.design_effects:
            penalties = {
                k: p._replace(design_effect=effects.get(k, 1.0)) for k, p in penalties.items()
            }
        weights = np.zeros((2, len(penalties)))
        weights[0] = [known.get(key, FIRST_SMOOTHING) for key in penalties]
        unit = 0.0 if not units else units.get(LINK) or next(iter(units.values()))
        is_free = np.concatenate((np.ones(n_link), layout.is_free))
        problem = Problem(
            tuple(penalties.values()),
            is_free if moving is None else is_free * moving,
            layout.in_index,
            self.moments if link is not None and moving is None else None,
            self.monotone,
            self.row_weight,
            self.least_dispersion,
            self.n_rows * sum(carrier.edf_share for carrier in layout.carriers),
            layout.constraints,
        )
        design, vector = state.design, state.vector
        if type(self.source) is OneBlock and len(vector) <= QUICK_SIZE:
            rows, elsewhere = self.source.rows, None
        else:
            reuse_hessian = self.reuse_hessian and moving is None
            rows, elsewhere = _no_rows(design), _Passes(partial(self._total, design), reuse_hessian)
        result = native.minimise(
            rows, design, self.loss, self.cutoff, elsewhere, problem, control, vector, weights, unit
        )
        flat, unit, steepness = result[:3]
        sums = Sums(flat, len(vector), layout.n_diagonal)
        if not flat[1] < MAX_LOSS:
            raise DevianceOverflowError(
                "the deviance overflows, because some responses are astronomically far from the "
                "rest. Correct them, or use loss='tukey', which gives them no weight."
            )
        smoothing, edf = (dict(zip(penalties, w, strict=True)) for w in weights.tolist())
        units = {key: unit * steepness**each.in_index for key, each in penalties.items()}
        found = State(layout, link, vector[:n_link], vector[n_link:], smoothing)
        total_edf = result[3] + problem.block_edf
        solution = Solution(found, sums, units, edf, steepness, total_edf, *result[4:])
        if elsewhere is None or elsewhere.squared_scores is None:
            return solution
        return solution._replace(squared_scores=sums._replace(flat=elsewhere.squared_scores))

    def sweep(self, state: State, weighting: str = "working") -> Sums:
        """One pass over the rows, with one of `native.WEIGHTINGS` in the cross-product."""
        vector = state.vector
        flat = self._total(state.design, weighting, vector)
        return Sums(flat, len(vector), state.layout.n_diagonal)

    def under(self, loss: Loss) -> Objective:
        """With another loss."""
        return self if loss is self.loss else replace(self, loss=loss)

    def _total(self, design: Design, weighting: str, vector: Floats) -> Floats:
        task = partial(_sweep, design, vector, self.loss, self.cutoff, weighting)
        return self.source.total(task, _add_sums)


class _Passes:
    """The solver's passes over a source. Near a minimum the Hessian hardly changes, so with
    `reuse_hessian` every second pass keeps the last one's, and gathers the squared scores."""

    def __init__(self, total: Callable[[str, Floats], Floats], reuse_hessian: bool) -> None:
        self._total, self._reuse_hessian = total, reuse_hessian
        self._fresh: Floats | None = None
        self.squared_scores: Floats | None = None  # of the latest pass

    def __call__(self, vector: Floats) -> Floats:
        if self._fresh is None:
            flat, self.squared_scores = self._total("working", vector), None
            self._fresh = flat if self._reuse_hessian else None
            return flat
        flat, self._fresh = self._fresh, None
        self.squared_scores = self._total("squared_score", vector)
        shared = slice(native.N_TOTALS + 3 * len(vector))
        flat[shared] = self.squared_scores[shared]
        return flat


def cross_products(layout: Layout, source: Source) -> Sums:
    """The sums of the products of the terms' entries."""
    state = State(layout, None, np.empty(0), np.zeros(layout.size), {})
    task = partial(_sweep, state.design, state.coef, Loss(NORMAL, 1.0), 1.0, "plain")
    return Sums(source.total(task, _add_sums), layout.size, layout.n_diagonal)


def index_moments(layout: Layout, products: Sums) -> Floats:
    """`Objective.moments`, from the sample's cross-products."""
    moments: Floats = products.arrow / products.flat[0]
    n_front = layout.size - layout.n_diagonal
    moments[: layout.n_diagonal] *= layout.in_index[n_front:]
    moments[layout.n_diagonal :] *= (layout.in_index[:, None] * layout.in_index[:n_front]).ravel()
    return moments


def mean_squares(layout: Layout, moments: Floats) -> Floats:
    """The diagonal of `Objective.moments`."""
    front = moments[layout.n_diagonal :].reshape(layout.size, -1)
    return np.append(front.diagonal(), moments[: layout.n_diagonal])


def _held(penalty: Penalty, smoothing_parameter: float) -> Penalty:
    smoothing_parameter = min(max(smoothing_parameter, penalty.least), penalty.most)
    return penalty._replace(least=smoothing_parameter, most=smoothing_parameter)


def _sweep(
    design: Design, vector: Floats, loss: Loss, cutoff: float, weighting: str, rows: Rows
) -> Floats:
    return native.sweep(rows, design, vector, loss, cutoff, weighting)


def _add_sums(one: Floats, other: Floats) -> Floats:
    total, least, greatest = one + other, native.N_TOTALS - 2, native.N_TOTALS - 1
    total[least] = min(one[least], other[least])
    total[greatest] = max(one[greatest], other[greatest])
    return total


def _no_rows(design: Design) -> Rows:
    margins = [m for term in design.sparse if term.blocks for m in term.blocks.margins]
    factors = [term.factor for term in design.sparse] + [m.column for m in margins]
    n_factors = max(factors, default=-1) + 1
    x, codes = np.empty((0, design.numbers.shape[1])), np.empty((0, n_factors), np.int32)
    return Rows(x, np.empty(0), codes=codes)
