"""The sandwich, by row and by cluster, and the tests and intervals that come from it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from samples import FIXED, draw, fit_with_doubts

import rsim
from rsim._estimation.sampling.source import InMemory
from rsim._inference.clusters import Clusters
from rsim._inference.curvature import Curvature, Linearisation
from rsim._inference.diagnostics.dispersion import MUCH_NOISIER
from rsim._inference.intervals import _fieller

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")


def bent(u):
    return np.tanh(u) + u / 2


def mixed(n=600, seed=0, levels=6):
    """Numbers, a curve and two factors, with a mean on the link's scale."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1.5, 1.5, (n, 3)), columns=list("abc"))
    X = X.assign(g=rng.integers(levels, size=n).astype(str), h=rng.choice(list("uv"), n))
    return rng, X, (bent(X.a + X.b**2 + (X.g == "1") / 2) + X.c / 3).to_numpy()


def grouped(seed, n_groups=60, size=10):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    X = 0.8 * rng.normal(size=(n_groups, 3))[group] + 0.6 * rng.normal(size=(len(group), 3))
    beta = np.array([1, 2, 2]) / 3
    return X, rng.normal(bent(X @ beta) + rng.normal(0, 0.4, n_groups)[group], 0.3), group, beta


def holds(truth, interval):
    return np.mean((interval[:, 0] <= truth) & (truth <= interval[:, 1]))


def test_the_thin_inverse_is_that_of_the_hessian_on_the_plane():
    rng, X, a = mixed()
    estimate = rsim.fit(X, rng.normal(a, 0.3), smooth="b", linear="h")._estimate
    minimum, (layout, _, values, *_) = (
        Curvature(estimate.objective, estimate.index),
        estimate.index[0],
    )
    rows, vector = estimate.index.sums.matrix, estimate.index.state.vector
    normals = np.array([minimum.moments[len(values) + layout.constant], minimum.moments @ vector])
    plane = np.linalg.svd(normals)[2][2:].T
    expected = plane @ np.linalg.inv(plane.T @ (rows + minimum.penalty) @ plane) @ plane.T
    found = minimum.invert(rows).times(np.eye(len(rows)))
    assert found == pytest.approx(expected, abs=1e-5 * abs(expected).max())

    near = Linearisation.of(estimate.index.state, estimate.objective.loss, estimate.rows)
    jacobian = near.jacobian.toarray()
    assert near.quadratic(found) == pytest.approx((jacobian @ found * jacobian).sum(axis=1))


@pytest.mark.parametrize("by_group", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson", "binomial"])
def test_a_classical_glm_has_the_errors_of_statsmodels(family, by_group):
    sm = pytest.importorskip("statsmodels.api")
    rng, X, a = mixed()
    y, law = {
        "gaussian": (rng.normal(a, np.exp(X.a / 2)), sm.families.Gaussian()),
        "gamma": (rng.gamma(2, np.exp(a)), sm.families.Gamma(sm.families.links.Log())),
        "poisson": (rng.poisson(np.exp(a)), sm.families.Poisson()),
        "binomial": (1.0 * (rng.logistic(a) > 1), sm.families.Binomial()),
    }[family]
    group = rng.integers(40, size=len(y)) if by_group else None
    fit = rsim.fit(X, y, family=family, loss="deviance", linear=list(X), shrink=None, cluster=group)
    design = sm.add_constant(pd.get_dummies(X, drop_first=True, dtype=float))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": group}} if by_group else {}
    peer = sm.GLM(y, design, law).fit(**(options or {"cov_type": "HC0"}), tol=1e-12)
    assert fit.stderr("linear_coef") == pytest.approx(peer.bse.to_numpy()[1:], rel=1e-4)
    ends = law.link(fit.mean_interval(X, 0.6827))
    expected = np.sqrt((design @ peer.cov_params() * design).sum(axis=1).to_numpy())
    assert np.diff(ends)[:, 0] / 2 == pytest.approx(expected, rel=0.02 if by_group else 2e-3)


def with_a_noisier_group(ratio, seed):
    """A fit to rows of which 15% are noisier and have no effect of their own, and its warnings."""
    X, _, _, truth, _ = draw(600, 3, seed=seed)
    rng, noisy = np.random.default_rng(10**6 + seed), np.arange(600) < 90
    y = rng.normal(truth, np.where(noisy, ratio, 1) / 4)
    return fit_with_doubts(np.column_stack([X, noisy]), y, linear=3)


def test_a_noisier_group_gets_a_wider_interval_that_holds():
    fits = (with_a_noisier_group(MUCH_NOISIER, seed)[0] for seed in range(100))
    assert np.mean([holds(0.0, fit.conf_int(of="linear_coef")) for fit in fits]) >= 0.88


def test_a_group_too_noisy_for_its_interval_to_hold_is_named():
    doubts = [with_a_noisier_group(4.0, seed)[1] for seed in range(40)]
    assert np.mean(["much noisier where 'x3' is high" in each for each in doubts]) >= 0.9


@pytest.mark.parametrize("by_group", [False, True])
@pytest.mark.parametrize(
    ("unit", "error"), [(1e-7, 1e-6), (1e7, 1e-6), (1e-100, 0.01), (1e100, 0.01)]
)
def test_errors_and_tests_do_not_depend_on_the_responses_units(unit, error, by_group):
    """In extreme units the fit itself is the same only to the solver's tolerance."""
    X, y, group, _ = grouped(0)
    cluster = group if by_group else None
    plain, scaled = (rsim.fit(X, y * k, cluster=cluster, **FIXED) for k in (1, unit))
    assert scaled.stderr() == pytest.approx(plain.stderr(), rel=error)
    assert scaled.mean_interval(X) / unit == pytest.approx(plain.mean_interval(X), abs=error)
    assert scaled.link_test() == pytest.approx(plain.link_test(), rel=10 * error)


@pytest.mark.parametrize("n", [3000, 40_000])
def test_a_rare_level_keeps_its_uncertainty_however_many_rows_there_are(n):
    X, _, _, truth, _ = draw(n, 2)
    y, level = np.random.default_rng(1).normal(truth, 0.5), np.arange(n) % 3
    level[0] = 3
    fit = rsim.fit(np.column_stack([X, level]), y, categorical=2, linear=2, shrink=None)
    assert fit.stderr("linear_coef") == pytest.approx([*[0.5 * (6 / n) ** 0.5] * 2, 0.5], rel=0.2)


def test_clustered_intervals_hold_where_plain_ones_do_not():
    held = []
    for seed in range(80):
        X, y, group, beta = grouped(seed)
        held.append([holds(beta, rsim.fit(X, y, cluster=c).conf_int()) for c in (group, None)])
    by_group, by_row = np.mean(held, axis=0)
    assert by_row < 0.8 < 0.9 < by_group < 0.99


def test_clusters_of_one_row_change_little():
    X, y, *_ = grouped(0)
    by_row, alone = rsim.fit(X, y), rsim.fit(X, y, cluster=np.arange(len(y)))
    for of in ("coef", "effects"):
        assert alone.stderr(of) == pytest.approx(by_row.stderr(of), rel=0.03)


def test_a_cluster_may_lie_in_many_blocks():
    X, y, group, _ = grouped(0)
    estimate = rsim.fit(X, y, cluster=group)._estimate

    class Thirds(InMemory):
        def gather(self, task):
            return [task(self.rows.take(np.arange(k, len(y), 3))) for k in range(3)]

    split = replace(estimate, objective=replace(estimate.objective, source=Thirds(estimate.rows)))
    assert Clusters.of(split, 1.0).n_clusters == 60
    assert Clusters.of(split, 1.0).products == pytest.approx(Clusters.of(estimate, 1.0).products)


def test_the_bootstrap_draws_whole_clusters():
    X, y, group, _ = grouped(1)
    fit = rsim.fit(X, y, cluster=group)
    assert fit.bootstrap(200).coef.std(axis=0) == pytest.approx(fit.stderr(), rel=0.25)
    assert (fit.stderr() > 1.4 * rsim.fit(X, y).stderr()).all()


def test_few_clusters_get_a_warning_and_wider_intervals_and_one_is_refused():
    X, y, group, _ = grouped(0, 6, 50)
    fit, doubts = fit_with_doubts(X, y, cluster=group)
    assert "only 6 groups" in doubts
    multiples = np.diff(fit.conf_int(of="effects"))[:, 0] / fit.stderr("effects") / 2
    assert multiples == pytest.approx(2.571, abs=1e-3)  # Student's, with 5 degrees of freedom
    assert "count as 2" in fit_with_doubts(X, y, cluster=np.minimum(np.arange(300), 100))[1]
    with pytest.raises(ValueError, match="same label in every row"):
        rsim.fit(X, y, cluster=np.zeros(len(y)))


@pytest.mark.parametrize("options", [{}, {"linear": 0}, {"method": "paper"}])
def test_an_interval_reaches_0_at_the_level_that_its_p_value_gives(options):
    X, y, *_ = draw(150, 5, link=lambda u: u / 2)
    fit = rsim.fit(X * [1e-2, 1, 1, 50, 1], y, family="loggamma", **options)
    for of, table in fit._findings().estimates.items():
        for j in np.flatnonzero(table.pvalue > 1e-6):
            margin = 0.01 * min(table.pvalue[j], 1 - table.pvalue[j])
            levels = 1 - table.pvalue[j] + margin * np.array([1, -1])
            wider, narrower = (fit.conf_int(level, of)[j] for level in levels)
            assert wider.prod() < 0 < narrower.prod()


def test_fiellers_interval_is_the_range_of_the_direction_over_the_ellipse():
    coef, root = np.array([0.96, -0.28]), np.array([[0.5, 0.0], [0.1, 0.05]])
    angles = np.linspace(0, 2 * np.pi, 100_000)
    edge = coef[:, None] + root @ [np.cos(angles), np.sin(angles)]
    edge /= np.linalg.norm(edge, axis=0)
    expected = np.column_stack([edge.min(axis=1), edge.max(axis=1)])
    assert _fieller(coef, root @ root.T, 1.0) == pytest.approx(expected, abs=1e-6)
    assert _fieller(coef, np.eye(2), 2.0).tolist() == [[-1, 1], [-1, 1]]


def test_the_link_test_keeps_its_size_and_finds_a_bend():
    def rejects(link, seed):
        fit = rsim.fit(*draw(400, link=link, share=0.05, seed=seed)[:2], family="loggamma")
        return fit.link_test().pvalue < 0.05

    assert 0.01 < np.mean([rejects(lambda u: u, seed) for seed in range(200)]) <= 0.08
    for link in (lambda u: u + u**2 / 8, np.square, np.sin):
        assert np.mean([rejects(link, seed) for seed in range(15)]) > 0.8


def test_the_link_test_hardly_depends_on_the_bandwidth():
    X, y, *_ = draw(link=lambda u: u + u**2 / 15)
    loose, stiff = (
        rsim.fit(X, y, family="loggamma", index_bandwidth=h, link_bandwidth=h, tuning=2).link_test()
        for h in (1.5, 100)
    )
    assert (stiff.df, stiff.statistic) == (3, pytest.approx(loose.statistic, rel=0.15))


def test_an_index_with_two_values_has_no_bend_to_find():
    x = np.arange(100) % 2
    assert rsim.fit(x, x + draw(100)[1]).link_test() == (0.0, 0, 1.0)


@pytest.mark.parametrize(
    ("options", "message"), [({"linear": [0, 1]}, "no link"), ({"method": "paper"}, "Fit it again")]
)
def test_the_link_test_says_when_it_cannot_be_made(options, message):
    with pytest.raises(ValueError, match=message):
        rsim.fit(*draw(100, 2)[:2], **options).link_test()


def test_a_loaded_model_gives_the_same_tests_and_intervals(tmp_path):
    rng, X, a = mixed()
    fit = rsim.fit(X, rng.normal(a, 0.3), smooth="b", cluster=np.arange(len(a)) % 50)
    fit.save(tmp_path / "model.json")
    model = rsim.load(tmp_path / "model.json")
    assert (model.link_test(), model.wald_test("g")) == (fit.link_test(), fit.wald_test("g"))
    assert np.array_equal(model.conf_int(), fit.conf_int())


def test_the_test_of_a_shrunk_factor_keeps_its_size_and_has_power():
    def rejects(seed, spread):
        rng, X, _ = mixed(400, seed, levels=40)
        y = rng.normal(bent(X.a + rng.normal(0, spread, 40)[X.g.astype(int)]), 0.5)
        return rsim.fit(X, y).wald_test("g").pvalue < 0.05

    assert 0.02 <= np.mean([rejects(seed, 0.0) for seed in range(150)]) <= 0.08
    assert np.mean([rejects(seed, 0.25) for seed in range(10)]) >= 0.8


def test_the_test_of_a_curve_finds_one_with_no_mean_slope():
    rng, X, a = mixed()
    fit = rsim.fit(X, rng.normal(a, 0.3), smooth="b")
    assert fit.wald_test("b").pvalue < 1e-20
