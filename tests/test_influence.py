"""Each influence is the derivative of an actual refit with a small weight on the point."""

import pickle
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import rsim
from rsim._estimation.finish import final
from rsim._estimation.objective.solver import LINK
from rsim._estimation.sampling.sample import stack
from rsim._estimation.sampling.source import OneBlock
from rsim._inference.curvature import Curvature
from rsim._native import loss_terms
from rsim._native.records import Control
from rsim._paper.profile import Profile, local_fits

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

FIXED = {"family": "loggamma", "tuning": 1.6, "index_bandwidth": 0.9, "link_bandwidth": 0.7}
CLASSICAL = {"loss": "deviance", "tuning": None}
PAPER = {"method": "paper", "kernel": "biweight"}
CASES = {
    "default": {},
    "mirrored": {"start": [-1, -2, -2]},
    "one bandwidth": {"index_bandwidth": 0.35, "link_bandwidth": 0.35, "kernel": "gaussian"},
    "classical": CLASSICAL,
    "normal": {"family": "gaussian", "kernel": "epanechnikov"},
    "linear": {"linear": 0},
    "monotone": {"monotone": True},
    "weighted": {"weighted": True},
    "precise": {"family": "gaussian", "tuning": None, "noise": 0.15},
    "one feature": {"linear": [0, 1]},
    "paper": PAPER,
    "paper, mirrored": {**PAPER, "start": [-1, -2, -2]},
    "paper, classical": {**PAPER, **CLASSICAL},
    "paper, normal": {**PAPER, "family": "gaussian", "kernel": "gaussian", "index_bandwidth": 0.3},
    "paper, weighted": {**PAPER, "weighted": True},
    "paper, trimmed": {**PAPER, "trim": lambda X: X[:, 0] < 2.2},
    "paper, custom": {**PAPER, "family": rsim.families.Custom(lambda s: -np.logaddexp(s, -s) * 2)},
}
KERNELS = {
    "epanechnikov": lambda z: np.maximum(1 - z * z, 0),
    "biweight": lambda z: np.maximum(1 - z * z, 0) ** 2,
    "gaussian": lambda z: np.exp(-z * z / 2),
}
CENTRE = np.array([1.0, -0.5, 0.25])
X0 = CENTRE + np.array([[0.8, -0.6, 0.3], [-1.0, 0.9, -0.9]])


def draw(n=300, noise=1.0):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((n, 3))
    u = X @ [1 / 3, 2 / 3, 2 / 3]
    y = np.sin(1.5 * u) + u / 2 + noise * np.log(rng.gamma(3, 1 / 3, n))
    y[: n // 20] += 4
    return X + CENTRE, y


def exact_fit(X, y, **options):
    """To all the digits that differences need. The index's penalties follow the rows' weights,
    which influence holds fixed, so nothing is shrunk unless a test asks."""
    if options.get("method") != "paper":
        options = {"shrink": None, **options}
    exact = Control(1e-7, 500, 2)
    with patch.multiple(final, FINE=exact, CLASSICAL=exact):
        return rsim.fit(X, y, **options)


@cache
def fitted(case):
    options = {**FIXED, **CASES.get(case, {"method": "paper"})}
    X, y = draw(noise=options.pop("noise", 1.0))
    if options.pop("weighted", False):
        options["sample_weight"], options["var_weight"] = np.random.default_rng(2).uniform(
            0.5, 2, (2, len(y))
        )
    return exact_fit(X, y, **options)


def near_points(fit):
    """Responses off the curve but not rejected, and indices whose windows hold the points."""
    u = fit.index(X0).mean() + np.array([-0.37, 0.06, 0.33])
    return fit.predict(X0) + min(fit.tuning, 1.6) * np.array([0.3, -0.4]), u


def mixture(fit, point, epsilon):
    rows = fit._fitted_rows()
    both = [rows, point._replace(frequency=np.array([rows.counts.sum() * epsilon]))]
    filled = (
        r._replace(
            frequency=r.counts,
            precision=np.ones(len(r.y)) if r.precision is None else r.precision,
            tau=np.ones(len(r.y)) if r.tau is None else r.tau,
        )
        for r in both
    )
    return stack(list(filled))


def solve(fit, solution, rows, state, moving=None):
    """To the last digits, with the penalties held."""
    objective = replace(fit._estimate.objective, source=OneBlock(rows))
    if state.link is not None:
        width = state.link.bandwidth(objective.n_rows, solution.state.smoothing[LINK])
        objective = replace(objective, bandwidth=width) if moving is not None else objective
    for _ in range(3):
        state = objective.minimise(state, Control(1e-11, 300, 0), moving, solution.units).state
    return state


def refitted_coef(fit, rows):
    estimate = fit._estimate
    if not estimate.settings.paper:
        state = solve(fit, estimate.index, rows, estimate.index.state)
        found = estimate.units.plain(state, (-1, 1), estimate.in_units[1])[0]
        return found.coef if len(found.coef) else found.linear_coef
    from scipy.optimize import root

    profile = Profile(rows, estimate.settings.kernel, fit.index_bandwidth)
    tangents = np.linalg.svd(fit.coef[None])[2][1:]

    def direction(angles):
        return (fit.coef + (angles - 1) @ tangents) / np.hypot(1, np.linalg.norm(angles - 1))

    def gradient(angles):
        coef = direction(angles)
        slope = profile.objective(coef, estimate.loss)[1]()
        return tangents @ (slope - coef * (coef @ slope))

    return direction(root(gradient, np.ones(len(tangents)), tol=1e-12).x)


def refitted_curve(fit, rows, coef, u):
    """η_β(u) for a β of any length."""
    estimate, q = fit._estimate, len(coef)
    if estimate.settings.paper:
        kernel, loss = estimate.settings.kernel, estimate.loss
        scatter = Profile(rows, kernel, fit.index_bandwidth).along(coef)[0]
        levels = local_fits(scatter, loss, "constant", u)[0]
        for k, at in enumerate(u):  # one more Newton step, since differences need every digit
            weight = scatter.frequency * KERNELS[kernel]((scatter.u - at) / scatter.bandwidth)
            terms = loss_terms(loss, scatter.y - levels[k], scatter.precision)
            levels[k] += weight @ terms.score / (weight @ terms.hessian)
        return levels
    units, state, step = estimate.units, estimate.link.state, estimate.in_units[1]
    k, layout, moved = len(state.values), state.layout, state.coef.copy()
    for unit, change in zip(np.eye(q), coef - fit.coef, strict=True):
        along = units.from_features(unit)
        moved += along * change / step / (units.to_model(along)[0][:q] @ unit)
    moments = Curvature(estimate.objective, estimate.link).moments[k:, k:]
    moved[layout.constant] -= moments[layout.constant] @ moved
    moved /= np.where(layout.in_index, np.sqrt(moved @ moments @ moved), 1)
    moving = np.append(np.ones(k), np.zeros(layout.size))
    state = solve(fit, estimate.link, rows, state._replace(coef=moved), moving)
    vector, (_, shift) = units.to_model(moved)
    return state.link.at(state.values, u * (vector[:q] @ coef) / (coef @ coef) + shift)


def by_refit(fit, y0, quantity, epsilon, var_weight=None, X0=X0, offset=None):
    """The derivative in ε for each point, extrapolated from three small weights."""
    points, found = fit._points(X0, y0, offset, var_weight), []
    for i in range(len(X0)):
        point = points.take(slice(i, i + 1))
        one, two, three = (quantity(mixture(fit, point, k * epsilon)) for k in (1, 2, 3))
        found.append((8 * two - 5 * one - 3 * three) / (2 * epsilon))
    return np.array(found)


def error(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


@pytest.mark.parametrize("case", [case for case in CASES if case != "one feature"])
def test_influence_on_coef_is_the_derivative_of_a_refit(case):
    fit = fitted(case)
    y0, weight = near_points(fit)[0], 1.5 if "weighted" in case else None
    epsilon = 1e-6 if "paper" in case else 1e-4
    expected = by_refit(fit, y0, lambda rows: refitted_coef(fit, rows), epsilon, weight)
    assert error(fit.influence(X0, y0, var_weight=weight), expected) < 1e-3


@pytest.mark.parametrize("case", [*CASES, "paper, epanechnikov"])
def test_influences_on_the_link_are_the_derivatives_of_a_refit(case):
    # The profile is solved to more digits, and needs them: its slope feels a row crossing c.
    fit, h, epsilon = fitted(case), 1e-4, 1e-6 if "paper" in case else 1e-4
    y0, u = near_points(fit)
    found, coef = fit.link_influence(X0, y0, u), fit.coef

    def influence(coef, u):
        return by_refit(fit, y0, lambda rows: refitted_curve(fit, rows, coef, u), epsilon)

    below, value, above = np.hsplit(influence(coef, np.concatenate([u - h, u, u + h])), 3)
    gaps = [influence(coef + e, u) - influence(coef - e, u) for e in h * np.eye(len(coef))]
    assert error(found.value, value) < 1e-3
    assert error(found.by_index, (above - below) / (2 * h)) < 1e-3
    assert error(found.by_direction, np.stack(gaps, axis=-1) / (2 * h)) < 1e-2


RESPONSES = {
    "gamma": lambda rng, a: rng.gamma(4, np.exp(a) / 4),
    "lognormal": lambda rng, a: rng.lognormal(a, 0.4),
    "poisson": lambda rng, a: rng.poisson(np.exp(a + 1)),
    "negbinomial": lambda rng, a: rng.poisson(rng.gamma(3, np.exp(a + 1) / 3)),
    "binomial": lambda rng, a: np.where(rng.logistic(2 * a) > 0, "yes", "no"),
    "tweedie": lambda rng, a: rng.gamma(rng.poisson(2 * np.exp(a / 2)), np.exp(a / 2)),
}


@pytest.mark.parametrize("linear", [["c", "h"], list("abcgh")], ids=["index", "no index"])
@pytest.mark.parametrize("family", RESPONSES)
def test_influence_is_the_derivative_of_a_refit_for_every_term_and_family(family, linear):
    rng, n = np.random.default_rng(0), 1500
    X = pd.DataFrame(rng.uniform(-2, 2, (n, 3)), columns=list("abc"))
    X = X.assign(g=rng.choice(list("pqrs"), n), h=rng.choice(list("uvw"), n))
    offset = rng.uniform(-0.3, 0.3, n)
    a = (
        1.5 * np.tanh(X.a / 2 + X.b / 2 + X.b**2 / 4 + (X.g == "q") / 2 - 0.5)
        + X.c / 4
        + (X.h == "u") / 3
    )
    y = RESPONSES[family](rng, a.to_numpy() + offset)
    options = {"shrink": "auto", "smooth": "b"}
    if len(linear) < X.shape[1]:
        options |= {"index_bandwidth": 2.5, "link_bandwidth": 2.5}
    fit = exact_fit(X, y, family=family, linear=linear, offset=offset, **options)
    assert len(fit._parameters.fit.bends)
    epsilon = 1e-3 if len(fit.coef) else 1e-4  # a stiff link leaves a refit fewer digits
    expected = by_refit(
        fit, y[:2], lambda r: refitted_coef(fit, r), epsilon, None, X[:2], offset[:2]
    )
    assert error(fit.influence(X[:2], y[:2], offset=offset[:2]), expected) < (
        0.02 if len(fit.coef) else 1e-3
    )
    found = fit.link_influence(X[:2], y[:2], 0.0, offset=offset[:2])
    assert found.value.all() and np.isfinite(found.by_direction).all()


@pytest.mark.parametrize("options", [{}, PAPER])
def test_influence_on_coef_predicts_a_public_refit(options):
    X, y = draw()
    options, weight = {**FIXED, **options, "trim": None}, 0.05
    fit = exact_fit(X, y, **options)
    y0 = near_points(fit)[0]

    def coef(x, value, weight):
        weights = np.append(np.ones(len(y)), weight)
        return exact_fit(
            np.vstack([X, x]), np.append(y, value), sample_weight=weights, **options
        ).coef

    # Both refits have the point, since a new row moves the knots whatever it weighs.
    moves = [coef(*point, 2 * weight) - coef(*point, weight) for point in zip(X0, y0, strict=True)]
    assert error(fit.influence(X0, y0), np.array(moves) * len(y) / weight) < 0.1


def test_influence_on_the_link_predicts_a_public_refit():
    X, y = draw()
    X = X @ [[1 / 3], [2 / 3], [2 / 3]]
    # Bandwidths are in standard deviations, which a point this far from the mean leaves alone.
    options, weight, x0 = {**FIXED, "trim": None}, 0.05, np.array([[X.mean() + X.std()]])
    fit, u = exact_fit(X, y, **options), x0[0] + np.linspace(-1, 1, 13)
    y0 = fit.predict(x0) + 0.5
    X, y, ones = np.vstack([X, x0]), np.append(y, y0), np.ones(len(y))
    fits = [exact_fit(X, y, sample_weight=np.append(ones, k * weight), **options) for k in (1, 2)]
    found = fit.link_influence(x0, y0, u)
    for derivative, influence in enumerate([found.value, found.by_index]):
        move = (fits[1].link(u, derivative) - fits[0].link(u, derivative)) * len(y) / weight
        assert error(influence[0], move) < 0.1


@pytest.mark.parametrize(("method", "n"), [("auto", 40_000), ("paper", 6000)])
def test_the_rows_own_influences_give_the_standard_errors(method, n):
    X, y = draw(n)
    # Narrow windows, since the sandwich takes no account of smoothing bias.
    fit = rsim.fit(X, y, method=method, start=[1, 2, 2], **{**FIXED, "index_bandwidth": 0.4})
    influence = fit.influence(X[:: n // 2000], y[:: n // 2000])
    assert np.sqrt(np.mean(influence**2, axis=0) / n) == pytest.approx(fit.stderr(), rel=0.15)


@pytest.mark.parametrize("case", ["default", "monotone", "paper", "paper, epanechnikov"])
def test_a_far_response_has_no_influence(case):
    fit = fitted(case)
    for y0 in (50.0, -1e300):
        assert not fit.influence(X0, y0).any()
        assert not any(part.any() for part in fit.link_influence(X0, y0, near_points(fit)[1]))


@pytest.mark.parametrize("case", ["default", "paper"])
@pytest.mark.parametrize("distance", [50.0, 1e300])
def test_a_trimmed_point_far_from_the_rows_has_no_influence(case, distance):
    fit, x0 = fitted(case), [distance, 0, 0]
    assert not fit.influence(x0, [-3, 30]).any()
    assert not any(part.any() for part in fit.link_influence(x0, [-3, 30], near_points(fit)[1]))


def test_a_trim_function_weights_the_points():
    fit = rsim.fit(*draw(), trim=lambda X: np.interp(X[:, 0], [0, 1.5], [1, 0]), **FIXED)
    y0 = near_points(fit)[0]
    assert not fit.influence(X0[0], y0[0]).any()
    assert fit.influence(X0[1].tolist(), y0[1]).all()


def test_a_fit_pickles_without_a_trim_function_that_does_not():
    fit = fitted("paper, trimmed")
    before, copy = fit.influence(X0, 0.5), pickle.loads(pickle.dumps(fit))
    assert np.array_equal(copy.coef, fit.coef)
    assert np.array_equal(fit.influence(X0, 0.5), before)
    with pytest.raises(ValueError, match="could not be pickled"):
        copy.influence(X0, 0.5)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_one_feature_has_no_direction_to_move(method):
    X, y = draw()
    fit = rsim.fit(X[:, 2], y, method=method, **FIXED)
    assert np.array_equal(fit.influence([0.0, 1.0], 0.3), np.zeros((2, 1)))
    assert fit.link_influence([0.0, 1.0], 0.3, 0.5).value.all()


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_points_are_read_like_the_rows_of_the_fit(method):
    X, y = draw()
    options = {**FIXED, "method": method}
    plain, y0 = rsim.fit(X, y, **options), np.array([0.9, -0.8])
    frame, exposure = pd.DataFrame(X, columns=list("abc")).assign(d=1.0), np.linspace(0, 1, len(y))
    fit = rsim.fit(frame, np.exp(y + exposure), offset=exposure, **{**options, "family": "gamma"})
    points = pd.DataFrame(X0, columns=list("abc")).assign(d=1.0)[list("dcab")]
    found = fit.influence(points, np.exp(y0 + 2), offset=2)
    assert error(found[:, :3], plain.influence(X0, y0)) < 1e-2
    assert not found[:, 3].any()
    with pytest.raises(ValueError, match="fitted with an offset"):
        fit.influence(points, 1.0)
    with pytest.raises(ValueError, match="y0 is zero or negative"):
        fit.influence(points, y0, offset=0)


@pytest.mark.parametrize("case", ["default", "paper"])
def test_one_row_or_one_response_stands_for_all_the_points(case):
    fit = fitted(case)
    assert np.array_equal(fit.influence(X0, 0.5), fit.influence(X0, [0.5, 0.5]))
    assert np.array_equal(fit.influence(X0[0], [0, 1]), fit.influence(X0[[0, 0]], [0, 1]))
    assert fit.influence(X0[:0], 0.5).shape == (0, 3)
    assert fit.link_influence(X0[:0], 0.5, [0, 1]).by_direction.shape == (0, 2, 3)
    assert fit.link_influence(X0, 0.5, []).by_direction.shape == (2, 0, 3)


def test_the_published_profile_has_no_influence_where_it_has_no_rows():
    value = fitted("paper").link_influence(X0, 0.5, [0.0, 100.0]).value
    assert np.isnan(value).tolist() == [[False, True]] * 2


@pytest.mark.parametrize(
    ("points", "y0", "options", "message"),
    [
        (X0, [1, 2, 3], {}, "y0 has 3 values, but X0 has 2 rows"),
        (X0[0], [1, 2, 3], {"offset": [1, 2]}, "offset has 2 values, but y0 has 3"),
        (X0, np.nan, {}, "y0"),
        (X0 + np.inf, 1, {}, "infinit"),
        (X0, 1, {"var_weight": 0}, "var_weight is zero or negative"),
    ],
)
def test_bad_points_are_refused(points, y0, options, message):
    with pytest.raises(ValueError, match=message):
        fitted("default").influence(points, y0, **options)


def test_large_data_that_have_changed_are_refused():
    X, y = draw(31_000)
    fit = rsim.fit(X, y, start=[1, 2, 2], **FIXED)
    X[5, 1] += 1
    with pytest.raises(ValueError, match="X has changed"):
        fit.influence(X0, 0.5)
