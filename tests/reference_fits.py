"""The C core's passes and its solver's algebra, on dense matrices; see src_c/rsim.h."""

from typing import NamedTuple

import numpy as np
from reference import ones_for, spline_basis, terms
from scipy.linalg import null_space

from rsim._native.records import Design, Loss, Problem, Rows, Totals


def shape_of(design):
    """How many coefficients the link has, how many lie before the diagonal block, and all."""
    n_link = 0 if design.link is None else len(design.link) + 2
    n_all = n_link + design.numbers.shape[1] + 1 + sum(term.size for term in design.sparse)
    n_corner = sum(term.size for term in design.sparse[-1:] if term.factor >= 0)
    return n_link, n_all - n_corner, n_all


def as_arrow(matrix, n_front):
    return np.append(matrix.diagonal()[n_front:], matrix[:, :n_front])


def from_arrow(flat, n_front, n_all):
    corner, front = flat[: n_all - n_front], flat[n_all - n_front :].reshape(n_all, n_front)
    return np.block([[front[:n_front], front[n_front:].T], [front[n_front:], np.diag(corner)]])


def roughness(size, order=2):
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


def entries(rows, design):
    """The terms' design matrix; which columns are in the index; and which are a curve's."""
    low, high, centre, per_unit, in_index = design.numbers
    z, ones = (np.clip(rows.x, low, high) - centre) * per_unit, np.ones((len(rows.x), 1))
    blocks, inside, bent = [z, ones], [*in_index, True], [False] * (len(low) + 1)
    for term in design.sparse:
        if term.factor < 0:
            blocks.append(spline_basis(term.knots, z[:, term.number]))
        else:
            dummies = rows.codes[:, [term.factor]] == np.arange(term.size)
            blocks.append(dummies * (ones if term.number < 0 else z[:, [term.number]]))
        inside += [term.in_index] * term.size
        bent += [term.factor < 0] * term.size
    return np.hstack(blocks), np.array(inside, bool) & (design.link is not None), np.array(bent)


def place(rows, design, coef):
    """Each row's index, and its a."""
    (matrix, in_index, _), n_link = entries(rows, design), shape_of(design)[0]
    index, a = matrix @ (coef[n_link:] * in_index), matrix @ (coef[n_link:] * ~in_index)
    if n_link:
        a += spline_basis(design.link, index) @ coef[:n_link]
    return index, a if rows.offset is None else a + rows.offset


def link_slope(design, coef, index):
    if design.link is None:
        return np.zeros_like(index)
    return spline_basis(design.link, index, 1) @ coef[: len(design.link) + 2]


def jacobian(rows, design, coef):
    (matrix, in_index, _), index = entries(rows, design), place(rows, design, coef)[0]
    chained = matrix * np.where(in_index, link_slope(design, coef, index)[:, None], 1)
    return (
        chained if design.link is None else np.hstack([spline_basis(design.link, index), chained])
    )


def totals(rows, design, coef, loss, cutoff):
    index, a = place(rows, design, coef)
    t = terms(loss, rows.y, rows.precision, a)
    inlier = np.maximum(1 - t.deviance / cutoff**2, 0) ** 2
    steepness = t.weight * link_slope(design, coef, index) ** 2
    summed = np.ones_like(a), t.loss, t.weight, t.hessian, t.score**2, t.weight == 0, steepness
    sums = np.array([*summed, inlier, inlier * t.deviance]) @ rows.case_weight
    tested = index[rows.case_weight * t.weight > 0]
    return Totals(*sums, tested.min(initial=np.inf), tested.max(initial=-np.inf))


def sweep(rows, design, coef, loss, cutoff, weighting):
    (n_link, n_front, _), (matrix, _, bent) = shape_of(design), entries(rows, design)
    t = terms(loss, rows.y, rows.precision, place(rows, design, coef)[1])
    J, squares = jacobian(rows, design, coef), np.pad(matrix**2 * ~bent, [(0, 0), (n_link, 0)])
    weight = {
        "working": t.weight,
        "observed": t.hessian,
        "squared_score": ones_for(rows.tau, len(J)) * t.score**2,
        "plain": 1,
    }[weighting]
    return np.concatenate(
        [
            totals(rows, design, coef, loss, cutoff),
            rows.case_weight * t.score @ J,
            rows.case_weight @ squares,
            rows.case_weight * (t.weight == 0) @ squares,
            as_arrow(J.T * (rows.case_weight * weight) @ J, n_front),
        ]
    )


def gain_of(weight, hessian, most):
    """By how much the working weights overstate the curvature."""
    return weight / np.clip(hessian, weight / most, weight)


def validate(rows, fold, n_folds, knots, coef, penalty, loss, smoothing):
    basis = spline_basis(knots, rows.x[:, 0])
    a = basis @ coef + (0 if rows.offset is None else rows.offset)
    t = terms(loss, rows.y, rows.precision, a)
    gain = gain_of(rows.counts @ t.weight, rows.counts @ t.hessian, 2)
    mass, lost = rows.counts * t.weight * (basis**2).sum(axis=1), np.zeros(len(smoothing))
    for k, c in np.ndindex(n_folds, len(smoothing)):
        train = rows.counts * (fold != k)
        form = np.average(fold != k, weights=mass) * smoothing[c] * penalty
        hessian = basis.T * (train * t.weight) @ basis / gain + form
        hessian += 1e-10 * mass.sum() * np.eye(len(coef))
        step = np.linalg.solve(hessian, train * t.score @ basis - form @ coef)
        lost[c] += (rows.counts - train) @ terms(
            loss, rows.y, rows.precision, a + basis @ step
        ).loss
    return lost


class Objective(NamedTuple):
    """The rows' loss plus the penalties, with their strengths held.

    The link's mean squared slope is taken under the working weights at one point, the `anchor`.
    """

    rows: Rows
    design: Design
    loss: Loss
    problem: Problem
    smoothing: np.ndarray
    unit: float

    @property
    def moments(self):
        """Of the index's entries, with zeros for the link's."""
        n_link, n_front, n_all = shape_of(self.design)
        if self.problem.moments is None:
            return np.zeros((n_all, n_all))
        return np.pad(
            from_arrow(self.problem.moments, n_front - n_link, n_all - n_link), (n_link, 0)
        )

    @property
    def forms(self):
        """Each penalty's S over all the coefficients, times its strength and the unit."""
        n_link, _, n_all = shape_of(self.design)
        forms = np.zeros((len(self.smoothing), n_all, n_all))
        for k, (first, matrix, *_) in enumerate(self.problem.penalties):
            own = slice(start := first + (n_link if k else 0), start + len(matrix))
            forms[k, own, own] = np.diag(matrix) if matrix.ndim == 1 else matrix
        return self.unit * self.smoothing[:, None, None] * forms

    @property
    def in_index(self):
        return np.array([penalty.in_index for penalty in self.problem.penalties], bool)

    def constraints(self, coef):
        """The index's mean, and half its variance less a half; and their gradients."""
        constant = shape_of(self.design)[0] + self.design.numbers.shape[1]
        normals = np.array([self.moments[constant], self.moments @ coef])
        return (normals @ coef - [0, 1]) / [1, 2], normals

    def standardised(self, coef):
        if self.problem.moments is None:
            return coef
        n_link, coef = shape_of(self.design)[0], coef.copy()
        coef[n_link + self.design.numbers.shape[1]] -= self.constraints(coef)[0][0]
        coef[n_link:][self.problem.in_index != 0] /= np.sqrt(coef @ self.moments @ coef)
        return coef

    def steepness(self, anchor):
        """The floor and the form of the link's mean squared slope: floor + coef' form coef."""
        (n_link, _, n_all), rows = shape_of(self.design), self.rows
        if n_link == 0:
            return 1.0, np.zeros((n_all, n_all))
        index, a = place(rows, self.design, anchor)
        t = terms(self.loss, rows.y, rows.precision, a)
        weight = rows.case_weight * t.weight
        mass = weight @ spline_basis(self.design.link, index) / weight.sum()
        knots = np.pad(self.design.link, 2, "edge")
        slopes = 3 * np.diff(np.eye(n_link, n_all), axis=0) / (knots[3:] - knots[:-3])[:, None]
        floor = self.problem.row_weight * rows.case_weight @ t.score**2 / weight.sum() ** 2
        return floor, slopes.T * np.maximum(mass[1:] + mass[:-1], 0) / 2 @ slopes

    def anchored(self, anchor):
        """The function that gives the value and the gradient."""
        rows, (floor, slope_form) = self.rows, self.steepness(anchor)
        inner, outer = (self.forms[which].sum(axis=0) for which in (self.in_index, ~self.in_index))

        def function(coef):
            t = terms(self.loss, rows.y, rows.precision, place(rows, self.design, coef)[1])
            form = outer + (floor + coef @ slope_form @ coef) * inner
            pull = form @ coef + (coef @ inner @ coef) * slope_form @ coef
            score = rows.case_weight * t.score @ jacobian(rows, self.design, coef)
            return rows.case_weight @ t.loss + coef @ form @ coef / 2, pull - score

        return function

    def newton(self, coef):
        """The step within the constraints, each penalty's freedom, and that of the whole fit."""
        rows, (floor, slope_form) = self.rows, self.steepness(coef)
        t = terms(self.loss, rows.y, rows.precision, place(rows, self.design, coef)[1])
        J, weight = jacobian(rows, self.design, coef), rows.case_weight * t.weight
        gain = gain_of(weight.sum(), rows.case_weight @ t.hessian, 2.5)
        noise = self.problem.row_weight * gain * (rows.case_weight @ t.score**2) / weight.sum()
        unpenalised = J.T * weight @ J / gain + noise * self.moments
        unpenalised += coef @ self.forms[self.in_index].sum(axis=0) @ coef * slope_form
        forms = self.forms * ((floor + coef @ slope_form @ coef) ** self.in_index)[:, None, None]

        held = np.eye(len(coef))[self.problem.is_free == 0]
        plane = null_space(np.vstack([held, self.constraints(coef)[1]]))
        hessian = plane.T @ (unpenalised + forms.sum(axis=0)) @ plane
        inverse = plane @ np.linalg.solve(hessian, plane.T)
        ranks = np.array([penalty.rank for penalty in self.problem.penalties])
        edf = ranks - np.trace(inverse @ forms, axis1=1, axis2=2)
        return -inverse @ self.anchored(coef)(coef)[1], edf, np.trace(inverse @ unpenalised)

    def searched(self, coef, step):
        """Along the step: a turn of at most half a radian, cut back until the objective falls."""
        function, length = self.anchored(coef), 1 / max(2 * np.sqrt(step @ self.moments @ step), 1)
        trials = (self.standardised(coef + length * 0.3**k * step) for k in range(9))
        return next(trial for trial in trials if function(trial)[0] <= function(coef)[0])
