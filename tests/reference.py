"""The C core's kernels in plain NumPy, written from src_c/rsim.h, and inputs to try them on."""

import numpy as np

from rsim._native.records import (
    COUNT,
    LOG_GAMMA,
    NORMAL,
    SLOPE2,
    TABULATED,
    DevianceTable,
    Loss,
    Predictor,
    Rows,
    Scatter,
    LossTerms,
)

LAWS = {"log_gamma": LOG_GAMMA, "normal": NORMAL, "tabulated": TABULATED}
WIDTHS = [*range(1, 21), 40]
# Around one and two tiles of 64 rows, and around the vectors within a tile.
ROW_COUNTS = [0, 1, 2, 3, 7, 9, 63, 64, 65, 127, 128, 129]


def assert_close(actual, expected, tolerance=1e-12):
    """Equal up to rounding at the scale of the largest entry, as sums in two orders are."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    assert np.isfinite(expected).all()
    scale = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def make_loss(law="log_gamma", tuning=1.6):
    table = None
    if law == "tabulated":
        even = np.arange(-31, 32) / 32
        inner = 1.5 * even / (1 - np.abs(even))
        knots = np.concatenate([2 * inner[:1], inner, 2 * inner[-1:]])
        table = DevianceTable(knots, np.hypot(1, knots) - 1, knots / np.hypot(1, knots), 1.5)
    return Loss(LAWS[law], tuning, 0.9, table)


def make_knots(n_cells=12):
    even = np.arange(2 - n_cells, n_cells, 2) / n_cells
    return np.concatenate([[-1000], 3 * even / np.sqrt(1 - even**2), [1000]])


def make_pass(rng, n, k, optional=True, n_linear=0, monotone=False):
    """Rows with some outliers and some weights of zero, and a predictor that nearly fits them."""
    x, knots = rng.standard_normal((n, k)) + 2, make_knots()
    values = np.tanh(knots) + 0.2 * rng.standard_normal(len(knots))
    coef = rng.standard_normal(k) * 2 / np.sqrt(k)
    predictor = Predictor(2 + 0.1 * rng.standard_normal(k), coef, knots, values, monotone)
    vectors = [None] * 3
    if optional:
        vectors = rng.uniform(0.3, 2, (3, n))
        vectors[[0, 2]] *= rng.random((2, n)) > 0.15
        predictor = predictor._replace(tolerance=rng.choice([1, 1.5, 9], len(knots)))
    rows = Rows(x, np.zeros(n), *vectors, k - n_linear)
    noise = 0.6 * rng.standard_normal(n) + 8 * (rng.random(n) < 0.1)
    return rows._replace(y=noise - residuals(rows, predictor)[1]), predictor


def make_scatter(rng, n, kernel="biweight", optional=True, bandwidth=0.8):
    u = np.sort(rng.uniform(-1, 1, n))
    y = np.sin(2 * u) + 0.3 * rng.standard_normal(n) + 6 * (np.arange(n) % 10 == 9)
    precision = rng.uniform(0.5, 2, n) if optional else None
    return Scatter(u, y, rng.uniform(0.5, 2, n), precision, kernel, bandwidth)


def ones_for(vector, n):
    return np.ones(n) if vector is None else vector


def locate(knots, u):
    """Each point's cell, and its share of the way across."""
    cell = np.clip(np.searchsorted(knots, u, side="right") - 1, 0, len(knots) - 2)
    return cell, np.clip((u - knots[cell]) / np.diff(knots)[cell], 0, 1)


def hermite(knots, values, slopes, u):
    """The value and two derivatives, from the Hermite basis, at u or the nearest end knot."""
    cell, t = locate(knots, u)
    span = np.diff(knots)[cell]
    rise, left, right = np.diff(values)[cell], span * slopes[cell], span * slopes[cell + 1]
    value = rise * t**2 * (3 - 2 * t) + left * t * (1 - t) ** 2 - right * t**2 * (1 - t)
    first = rise * 6 * t * (1 - t) + left * (1 - t) * (1 - 3 * t) + right * t * (3 * t - 2)
    second = rise * (6 - 12 * t) + left * (6 * t - 4) + right * (6 * t - 2)
    return values[cell] + value, first / span, second / span**2


def slopes(knots, values, monotone):
    result = np.gradient(values, knots)
    if monotone:
        chords = np.diff(values) / np.diff(knots)
        left, right = chords[:-1], chords[1:]
        most = np.where(left * right > 0, 3 * np.minimum(abs(left), abs(right)), 0)
        result[1:-1] = np.clip(result[1:-1], -most, most)
    return result


def evaluate(curve, u, derivative):
    value, slope, _ = hermite(*curve[:3], u)
    beyond = u - np.clip(u, curve.knots[0], curve.knots[-1])
    fade = curve.reach / (curve.reach + abs(beyond))
    return slope * fade**2 if derivative else value + slope * beyond * fade


def deviance(loss, r):
    """d, d' and d''."""
    if loss.law == LOG_GAMMA:
        return np.expm1(r) - r, np.expm1(r), np.exp(r)
    if loss.law == NORMAL:
        return r**2 / 2, r, np.ones_like(r)
    value, first, second = hermite(*loss.table[:3], r)
    beyond = r - np.clip(r, loss.table.knots[0], loss.table.knots[-1])
    return np.maximum(value + first * beyond, 0), first, np.where(beyond == 0, second, 0)


def rho(d, c):
    return 1 - np.maximum(1 - d / c**2, 0) ** 3


def terms(loss, r, precision=None):
    v = 1 if precision is None else precision
    d, d1, d2 = (v * part for part in deviance(loss, r))
    c, slack = loss.tuning, np.maximum(1 - d / loss.tuning**2, 0)
    value = d if np.isinf(c) else np.minimum(d, c**2) * (1 + slack + slack**2) / 3
    hessian = slack**2 * d2 - 2 * slack * (d1 / c) ** 2
    cap = 8 * loss.curvature * (v + np.minimum(d, c**2))
    weight = slack**2 * (v * loss.curvature + np.clip(d2, 0, cap)) / 2
    return LossTerms(d, value, slack**2 * d1, hessian, weight)


def m_scale(d, weight, b):
    if weight[d > 0].sum() <= b * weight.sum():
        return 0.0
    low, high = -40.0, 40.0
    for _ in range(60):
        middle = (low + high) / 2
        too_small = np.average(rho(d, np.exp(middle)), weights=weight) > b
        low, high = (middle, high) if too_small else (low, middle)
    return np.exp(low)


def inlier_excess(d, weight, ratio, c):
    """ratio times the Tukey-weighted mean of d, over c², less 1."""
    inlier = weight * np.maximum(1 - d / c**2, 0) ** 2
    return ratio * np.average(d, weights=inlier) / c**2 - 1 if inlier.any() else np.inf


def kernel(name, z):
    if name == "gaussian":
        return np.exp(-(z**2) / 2) * (abs(z) <= 8.5)
    return np.maximum(1 - z**2, 0) ** (2 if name == "biweight" else 1)


def window(scatter, at):
    return scatter.frequency * kernel(scatter.kernel, (scatter.u - at) / scatter.bandwidth)


def local_quantile(scatter, at, share):
    order = np.argsort(scatter.y)
    below = np.cumsum(window(scatter, at)[order])
    return scatter.y[order][np.searchsorted(below, share * below[-1])]


def local_loss(scatter, loss, at, levels, slope=0.0):
    r = scatter.y - np.asarray(levels)[..., None] - slope * (scatter.u - at)
    return terms(loss, r, scatter.precision).loss @ window(scatter, at)


def local_line(scatter, loss, at, linear):
    """Reweighted least squares from the local median."""
    design = np.vander(scatter.u - at, 2, increasing=True) * [1, linear]
    line, weight = np.array([local_quantile(scatter, at, 0.5), 0]), window(scatter, at)
    for _ in range(500):
        now = terms(loss, scatter.y - design @ line, scatter.precision)
        gram = design.T * (weight * now.weight) @ design + np.diag([0, not linear])
        step = np.linalg.solve(gram, design.T @ (weight * now.score))
        line += step
        if abs(step).max() < 1e-12:
            return line
    raise AssertionError("the reference did not converge")


def fitted(rows, predictor):
    """Each row's index, residual, slope of the link, and J."""
    centre, coef, knots, values, monotone, _ = predictor
    centred, q = rows.x - centre, rows.n_index
    index = centred[:, :q] @ coef[:q]
    link, slope, _ = hermite(knots, values, slopes(knots, values, monotone), index)
    jacobian = np.hstack([slope[:, None] * centred[:, :q], centred[:, q:]])
    return index, rows.y - link - centred[:, q:] @ coef[q:], slope, jacobian


def residuals(rows, predictor):
    return np.array(fitted(rows, predictor)[:2])


def scored(rows, loss, predictor):
    """As `fitted`, but with each row's terms for its residual, under its cell's tolerance."""
    index, r, slope, jacobian = fitted(rows, predictor)
    factor = ones_for(predictor.tolerance, len(predictor.knots))[locate(predictor.knots, index)[0]]
    d, *rest = terms(loss, r, ones_for(rows.precision, len(r)) / factor)
    lever = factor**-0.5
    return index, LossTerms(d, *(factor * rest)), slope * lever, jacobian * lever[:, None]


def shares(knots, index):
    """Rows by knots: how each row is split between the two knots around it."""
    return np.column_stack([np.interp(index, knots, peak) for peak in np.eye(len(knots))])


def sweep(rows, loss, predictor, cutoff):
    """The totals, the Gram matrix and the nodes."""
    index, t, slope, jacobian = scored(rows, loss, predictor)
    ones = np.ones(len(index))
    inlier = np.maximum(1 - t.deviance / cutoff**2, 0) ** 2
    columns = [ones, t.loss, t.hessian, t.score**2, inlier, inlier * t.deviance, slope**2]
    working = np.divide(t.score, t.weight, out=0 * ones, where=t.weight > 0)
    a = np.column_stack([jacobian, ones, working])
    weighted = (rows.prior * t.weight)[:, None] * a
    return columns @ rows.prior, a.T @ weighted, shares(predictor.knots, index).T @ weighted


def sandwich(rows, loss, predictor, centres, root, drift, noise):
    """The bread, the meat and the nodes."""
    index, t, _, jacobian = scored(rows, loss, predictor)
    split, tau = shares(predictor.knots, index), ones_for(rows.tau, len(index))
    nu = (jacobian - split @ centres) @ root
    pull = tau[:, None] * nu - (0 if drift is None else split @ drift)
    square = t.score**2 + noise * t.weight * np.minimum(tau * t.weight * (nu**2).sum(axis=1), 1)
    return (
        nu.T * (rows.prior * t.hessian) @ nu,
        pull.T * (rows.counts * square) @ pull,
        (rows.counts * (t.score * (tau if drift is None else 1)) ** 2) @ split,
    )


def bandwidths(smoother, mass):
    """At each knot: adapted to the density if refined, and widened to hold the least mass."""
    knots, name, bandwidth, wanted, refined = smoother
    gaps = abs(knots[:, None] - knots)
    result = np.full(len(knots), bandwidth)
    if refined:
        density = np.maximum(1.5 - gaps, 0) @ mass
        result *= np.maximum(density / np.average(density, weights=mass), 1 / 256) ** (-1 / 8)
    widening = {"epanechnikov": 2.3, "biweight": 2.7, "gaussian": 1.0}[name]
    for i, gap in enumerate(gaps):
        order = np.lexsort([-knots, gap])  # of two knots equally far, the right one comes first
        found = np.minimum(np.cumsum(np.minimum(mass[order], wanted / 4)), wanted)
        taken = np.diff(found, prepend=0)
        result[i] = max(result[i], widening * np.average(gap[order], weights=taken))
    return result


def smooth(smoother, nodes, values, gain):
    """The centres, the smoothed values and the trace."""
    knots, mass = smoother.knots, nodes[:, -2]
    per_mass = []
    for at, bandwidth in zip(knots, bandwidths(smoother, mass), strict=True):
        weight = kernel(smoother.kernel, (knots - at) / bandwidth)
        offset = knots - np.average(knots, weights=weight * mass)
        tilt = (at - knots[0] + offset[0]) / (weight * mass @ offset**2)
        per_mass.append(weight * (1 / (weight @ mass) + tilt * offset))
    matrix, response = np.array(per_mass), mass * values + gain * nodes[:, -1]
    smoothed = matrix @ response
    if smoother.refined:
        smoothed = smoothed + matrix @ (response - mass * smoothed)
    return matrix @ nodes[:, :-2], smoothed, matrix.diagonal() @ mass


def step(point, sums, change):
    """The parameters' change, the step's size, the Hessian, the plane and the link's change."""
    (root, parameters, r, centres, gain, noise), (totals, gram, nodes) = point, sums
    in_index, mass = np.arange(len(parameters)) < r, nodes[:, -2]
    direction = parameters * in_index
    seen = root @ direction @ gram[:-2, :-2] @ root * in_index
    plane = root - np.outer(root @ direction, seen / (seen @ direction))

    rest = nodes[:, :-2] - mass[:, None] * centres
    hessian = plane.T @ (gram[:-2, :-2] - nodes[:, :-2].T @ centres - centres.T @ rest) @ plane
    steepness = gram[-2, -2] * totals[SLOPE2] / totals[COUNT] + 1e-9 * noise
    hessian += steepness * np.outer(direction, direction)
    hessian += 1e-11 * np.diag(np.where(in_index, steepness, gram[-2, -2]))
    score = (gain * (gram[-1, :-2] - nodes[:, -1] @ centres) - change @ rest) @ plane
    move = np.linalg.solve(hessian, score)
    return move, mass @ change**2 + move @ score, hessian, plane, change - centres @ root @ move


def explained(index, scores, weight, n_bins):
    bins = np.digitize(index, np.linspace(-2.4, 2.4, n_bins + 1)[1:-1])
    mass, total = np.bincount(bins, weight), np.bincount(bins, weight * scores)
    return (total[mass > 0] ** 2 / mass[mass > 0]).sum()


def hash_rows(x, y, steps=None):
    golden = np.uint64(0x9E3779B97F4A7C15)

    def stir(bits):
        bits = (bits ^ bits >> 32) * golden
        return bits ^ bits >> 29

    def bits(values):
        return (values + 0.0).view(np.uint64)

    values = np.column_stack([x, y])
    if steps is None:
        salts = np.append(np.arange(2, x.shape[1] + 2), 1).astype(np.uint64)
        return stir(stir(stir(bits(values) + salts * golden).sum(axis=1)))
    whole = np.round(abs(values - steps[0]) * steps[1])
    of_x, of_y = bits((whole[:, :-1] ** 3).sum(axis=1)), bits(whole[:, -1])
    return stir(stir(stir(of_y + golden) + stir(of_x)))
