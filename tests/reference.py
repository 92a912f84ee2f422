"""The C core's curves, losses, scales, local fits and hashes in plain NumPy; see src_c/rsim.h."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import expit, kl_div, rel_entr

from rsim._native.records import (
    BINOMIAL,
    LOG_GAMMA,
    NEGATIVE_BINOMIAL,
    NORMAL,
    POISSON,
    TABULATED,
    TWEEDIE,
    LossTerms,
)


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
    chord = (curve.values[-1] - curve.values[0]) / np.ptp(curve.knots) * (curve.horizon > 0)
    trend = np.where(slope * chord > 0, np.where(abs(slope) < abs(chord), slope, chord), 0)
    if derivative:
        return (slope - trend) * fade**2 + trend * (abs(beyond) < curve.horizon)
    run = beyond.clip(-curve.horizon, curve.horizon)
    return value + (slope - trend) * beyond * fade + trend * run


def spline_basis(knots, u, derivative=0):
    """SciPy's B-splines, going on along their tangents."""
    splines = BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2), 3)
    inside = np.clip(u, knots[0], knots[-1])
    beyond = (u - inside)[:, None]
    if derivative == 2:
        return splines(inside, 2) * (beyond == 0)
    return splines(inside, 1) if derivative else splines(inside) + beyond * splines(inside, 1)


def straight_beyond(knots, values, slopes, u):
    """As `hermite`, but going on along the end tangents."""
    value, first, second = hermite(knots, values, slopes, u)
    beyond = u - np.clip(u, knots[0], knots[-1])
    return value + first * beyond, first, np.where(beyond == 0, second, 0)


def deviance(loss, y, a):
    """d, its two derivatives in -a, and the mean of the second."""
    r = y - a
    if loss.law == LOG_GAMMA:
        return np.expm1(r) - r, np.expm1(r), np.exp(r), loss.curvature
    if loss.law == NORMAL:
        return r**2 / 2, r, np.ones_like(r), loss.curvature
    if loss.law == TABULATED:
        value, first, second = straight_beyond(*loss.table[:3], r)
        return np.maximum(value, 0), first, second, loss.curvature
    if loss.law == BINOMIAL:
        p, q = expit(a), expit(-a)
        return rel_entr(y, p) + rel_entr(1 - y, q), y - p, p * q, p * q
    mean = np.exp(a)
    if loss.law == POISSON:
        return kl_div(y, mean), y - mean, mean, mean
    if loss.law == NEGATIVE_BINOMIAL:
        shape = loss.parameter
        d, p = rel_entr(y, mean) - rel_entr(y + shape, mean + shape), shape / (mean + shape)
        return d, p * (y - mean), p * (1 - p) * (y + shape), p * mean
    low, high = loss.parameter - 1, 2 - loss.parameter
    observed, expected = y * mean**-low, mean**high
    d = observed / low + expected / high - y**high / (low * high)
    return d, observed - expected, low * observed + high * expected, expected


def correction(g, a, v):
    """G and its two derivatives in a."""
    knots, t = g.start + g.step * np.arange(g.values.shape[1]), a + g.shift * np.log(v)
    shares = [np.interp(np.log(v), g.log_precisions, peak) for peak in np.eye(len(g.values))]
    return sum(
        share * np.array(straight_beyond(knots, values, slopes, t))
        for share, values, slopes in zip(shares, g.values, g.slopes, strict=True)
    )


def is_logarithmic(loss):
    return loss.convex and loss.law in (POISSON, NEGATIVE_BINOMIAL, TWEEDIE)


def outer_loss(loss, d):
    """The loss of a deviance, with its two derivatives in that deviance."""
    c2 = loss.tuning**2
    if np.isinf(c2):
        return d, 1, 0
    if is_logarithmic(loss):
        return c2 * np.log1p(d / c2), c2 / (c2 + d), -c2 / (c2 + d) ** 2
    if loss.convex:
        root = np.sqrt(1 + d / c2)
        return 2 * c2 * (root - 1), 1 / root, -1 / (2 * c2 * root**3)
    flat = c2 / 2 if loss.law >= POISSON and loss.correction is None else 0
    excess, fall = np.maximum(d - flat, 0), c2 - flat
    slack = np.maximum(1 - excess / fall, 0)
    value = np.minimum(d, flat) + np.minimum(excess, fall) * (1 + slack + slack**2) / 3
    return value, slack**2, -2 * slack / fall * (d >= flat)


def terms(loss, y, precision=None, a=0.0):
    v = 1 if precision is None else precision
    *parts, expected = deviance(loss, y, a)
    d, d1, d2 = (v * part for part in parts)
    value, first, second = outer_loss(loss, d)
    cap = 8 * expected * (v + (d if is_logarithmic(loss) else np.minimum(d, loss.tuning**2)))
    weight = first * (v * expected + np.clip(d2, 0, cap)) / 2
    g, g1, g2 = (0, 0, 0) if loss.correction is None else correction(loss.correction, a, v)
    return LossTerms(d, value + g, first * d1 - g1, first * d2 + second * d1**2 + g2, weight)


def rho(d, c):
    return 1 - np.maximum(1 - d / c**2, 0) ** 3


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


def moments(x, weight):
    x, weight = x[weight > 0], weight[weight > 0]
    mean = np.average(x, axis=0, weights=weight)
    return np.array([mean, np.average((x - mean) ** 2, axis=0, weights=weight)])


def concentrate(x, distance, limit, slack):
    """The centre and covariance of the rows within the limit, and every row's new distance."""
    inside = x[distance <= limit]
    centre = inside.mean(axis=0)
    covariance = (inside - centre).T @ (inside - centre) / len(inside)
    covariance += (slack + 1e-9 * (1 + covariance.trace())) * np.eye(len(centre))
    away = x - centre
    return centre, covariance, (away * np.linalg.solve(covariance, away.T).T).sum(axis=1)


def explained(index, scores, weight, n_bins):
    bins = np.digitize(index, np.linspace(-2.4, 2.4, n_bins + 1)[1:-1])
    mass, total = np.bincount(bins, weight), np.bincount(bins, weight * scores)
    return (total[mass > 0] ** 2 / mass[mass > 0]).sum()


def hash_rows(rows, steps=None):
    golden = np.uint64(0x9E3779B97F4A7C15)

    def stir(bits):
        bits = (bits ^ bits >> 32) * golden
        return bits ^ bits >> 29

    def bits(values):
        return (values + 0.0).view(np.uint64)

    values, of_codes = np.column_stack([rows.x, rows.y]), np.zeros(len(rows.y), np.uint64)
    for codes in [] if rows.codes is None else rows.codes.T:
        of_codes = stir(of_codes + golden + codes.astype(np.uint64))
    if steps is None:
        salts = np.append(np.arange(2, rows.x.shape[1] + 2), 1).astype(np.uint64)
        return stir(stir(stir(bits(values) + salts * golden).sum(axis=1) + of_codes))
    whole = np.round(abs(values - steps[0]) * steps[1])
    of_x, of_y = bits((whole[:, :-1] ** 3).sum(axis=1)), bits(whole[:, -1])
    of_numbers = stir(stir(stir(of_y + golden) + stir(of_x)))
    return of_numbers if rows.codes is None else stir(stir(of_numbers + of_codes))
