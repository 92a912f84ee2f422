"""`method="paper"` against the paper's definitions, written out in plain NumPy."""

import numpy as np
import pytest
from samples import distance, draw

import rsim
from rsim import core
from rsim._native import native
from rsim._native.records import Rows, Scatter
from rsim._paper.profile import Profile
from rsim.families import LogGamma

LAW = LogGamma()._law
H1, H2, C = 0.2, 0.25, 1.6394


def inside(X):
    return np.linalg.norm(X - 0.5, axis=1) <= 0.4 * np.sqrt(np.log(np.log(100)))


def published(X, y, **options):
    options = {"index_bandwidth": H1, "link_bandwidth": H2, "trim": inside, **options}
    return rsim.fit(X, y, family="loggamma", method="paper", **options)


def objective(X, y, beta, c):
    level = core.local_constant(X @ beta, y, X @ beta, H1, c)
    return np.mean(inside(X) * (core.deviance(y, level) if c is None else core.rho(y, level, c)))


@pytest.mark.filterwarnings("ignore::rsim.FitWarning")
@pytest.mark.parametrize("c", [C, None])
@pytest.mark.parametrize("scheme", ["C0", "M2", "S1"])
@pytest.mark.parametrize("seed", range(2))
def test_no_angle_on_a_dense_grid_has_a_lower_objective(scheme, c, seed):
    X, y = rsim.datasets.simulate(scheme, random_state=seed)
    fit = published(X, y, **({"tuning": c} if c else {"loss": "deviance"}))
    angles = np.linspace(0, np.pi, 720, endpoint=False)
    least = min(objective(X, y, np.array([np.cos(a), np.sin(a)]), c) for a in angles)
    assert objective(X, y, fit.coef, c) <= least * (1 + 1e-9)
    assert fit.coef[-1] > 0


def test_the_link_is_the_local_linear_fit_at_every_row():
    X, y = rsim.datasets.simulate("S1", random_state=0)
    fit = published(X, y, tuning=C)
    u = fit.index(X)
    assert fit.fitted == pytest.approx(core.local_linear(u, y, u, H2, C)[0], abs=1e-7)
    assert np.array_equal(fit.leverage_points, ~inside(X))


def test_the_s_location_has_the_least_local_scale():
    X, y = rsim.datasets.simulate("S1", random_state=1)
    order = X[:, 0].argsort()
    u, y, points = X[order, 0], y[order], np.linspace(0.1, 0.9, 9)
    scatter = Scatter(u, y, np.ones(100), None, "epanechnikov", 0.3)
    for at, scale in zip(
        points, native.local(scatter, LAW.loss(), "s_location", points)[1], strict=True
    ):
        weights = np.maximum(1 - ((u - at) / 0.3) ** 2, 0)
        scales = [
            core.m_scale(core.deviance(y, a) ** 0.5, weights) for a in np.linspace(-3, 6, 451)
        ]
        assert scale == pytest.approx(min(scales), rel=1e-3)


@pytest.mark.parametrize("n", [80, 900], ids=["at rows", "at nodes"])
@pytest.mark.parametrize("kernel", ["epanechnikov", "biweight", "gaussian"])
def test_the_objectives_gradient_matches_finite_differences(kernel, n):
    X, y, beta, *_ = draw(n, 3, share=0.1)
    weights = np.random.default_rng(0).uniform(0.5, 1, (3, n))
    profile, loss = Profile(Rows(X, y, *weights, 3), kernel, 0.8), LAW.loss(C)
    values = [[profile.objective(beta + s * e, loss)[0] for s in (1e-6, -1e-6)] for e in np.eye(3)]
    expected = np.subtract(*np.transpose(values)) / 2e-6
    assert profile.objective(beta, loss)[1]() == pytest.approx(expected, abs=1e-5)


def test_cross_validation_refits_the_direction_for_h1_and_holds_it_for_h2():
    X, y = rsim.datasets.simulate("S1", random_state=2)
    train, test = np.arange(70), np.arange(70, 100)
    grids = {"index_bandwidth": [0.2, 0.3], "link_bandwidth": [0.2, 0.3]}
    fit = published(X, y, tuning=C, cv=[(train, test)], **grids)
    for k, h in enumerate([0.2, 0.3]):
        u = X @ published(X[train], y[train], tuning=C, index_bandwidth=h).coef
        first = core.rho(y[test], core.local_constant(u[train], y[train], u[test], h, C), C)
        assert fit.cv_results["index_bandwidth"]["criterion"][k] == pytest.approx(
            first.mean(), rel=0.02
        )
        u = fit.index(X)
        second = core.rho(y[test], core.local_linear(u[train], y[train], u[test], h, C)[0], C)
        assert fit.cv_results["link_bandwidth"]["criterion"][k] == pytest.approx(second.mean())


@pytest.mark.parametrize(("n", "q"), [(300, 5), (2000, 3)])
@pytest.mark.parametrize("family", ["loggamma", "gaussian"])
def test_it_finds_the_direction_with_more_rows_and_features(family, n, q):
    noise = {} if family == "loggamma" else {"noise": lambda rng, n: rng.normal(0, 0.5, n)}
    X, y, beta, *_ = draw(n, q, share=0.1, **noise)
    fit = rsim.fit(X, y, family=family, method="paper", index_bandwidth=[0.4, 0.6])
    assert distance(fit.coef, beta) < 4 * np.linalg.norm(fit.stderr()) < 0.4


def test_an_outlier_alone_at_the_edge_does_not_capture_the_link():
    X, y = rsim.datasets.simulate("C0", random_state=0)
    X, y = np.vstack([X, [1.1, 1.1]]), np.append(y, 9.0)
    assert abs(published(X, y, tuning=C).fitted[-1]) < 4


def test_a_fit_with_given_folds_refits_and_so_does_its_saved_model(tmp_path):
    X, y = rsim.datasets.simulate("C0", random_state=0)
    folds = [(np.flatnonzero(np.arange(100) % 3 != k), np.arange(k, 100, 3)) for k in range(3)]
    fit = rsim.fit(X, y, family="loggamma", method="paper", cv=folds)
    fit.save(tmp_path / "model.json")
    for model in (fit, rsim.load(tmp_path / "model.json")):
        with np.errstate(divide="raise"):
            again = model.refit(X, y)
        assert again.link_bandwidth == fit.link_bandwidth
        assert distance(again.coef, fit.coef) < np.linalg.norm(fit.stderr())
