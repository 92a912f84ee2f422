"""The benchmarks' measures, the study's bookkeeping, and the depths behind its figures."""

from __future__ import annotations

import importlib.util
import itertools
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

BENCH = Path(__file__).parents[1] / "bench"


def bench_module(name: str) -> ModuleType:
    """Import a benchmark without leaving its folder on the path, where workers would find it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(BENCH)
        return importlib.import_module(name)


@pytest.fixture(scope="module", autouse=True)
def forget_the_benchmarks() -> Iterator[None]:
    yield
    for path in BENCH.glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.fixture(scope="module")
def depth() -> ModuleType:
    return bench_module("depth")


@pytest.fixture(scope="module")
def real_data() -> ModuleType:
    pytest.importorskip("threadpoolctl")
    return bench_module("real_data")


def test_no_row_is_held_out_twice_and_only_training_rows_are_spoiled(real_data: ModuleType) -> None:
    X = pd.DataFrame({"row": np.arange(400.0)})
    y, given = np.exp(X["row"].to_numpy() / 100), []

    def oracle(rows, response):
        given.append(pd.Series(response / y[rows.index], rows.index))
        # A shift, which the centring removes, and a miss of 0.5 on either side of it.
        return lambda new: np.log(y[new.index]) + 3 + 0.5 * (-1) ** np.arange(len(new))

    for is_spoiled in (True, False):
        error, _ = real_data.measure(real_data.Entry("Oracle", oracle, is_spoiled), X, y)
        assert error == pytest.approx(0.5)
    spoiled, clean = pd.concat(given[:3]), pd.concat(given[3:])
    assert np.bincount(np.bincount(clean.index)).tolist() == [0, 0, 300, 100]
    assert_array_equal(clean, 1)
    assert spoiled.round().value_counts().to_dict() == {1: 3 * 270, 100: 3 * 30}


def test_held_out_rows_lend_nothing_to_the_coding_of_columns(real_data: ModuleType) -> None:
    X = pd.DataFrame({"text": ["a", "b", "b", None, None, "a", "c"]})
    X["day"] = pd.date_range("1970-01-01", periods=7)
    coded = bench_module("peers").Coding(X[:5])(X)
    assert coded["x0"].tolist() == [0, 2, 2, 1, 1, 0, 0]
    assert coded.iloc[4, 1:].tolist() == [4, 5, 0]


@pytest.mark.parametrize(
    ("entry", "package"),
    [
        ("rsim", "rsim"),
        ("rsim-spoiled", "rsim"),
        ("lightgbm", "lightgbm"),
        ("catboost", "catboost"),
    ],
)
def test_each_method_predicts_the_log_response_of_new_rows(
    real_data: ModuleType, entry: str, package: str
) -> None:
    pytest.importorskip(package)
    X, y, link = bench_module("designs").Portfolio(levels=(4, 12), share=0.0).draw(2600, 0)
    error, _ = real_data.measure(real_data.ENTRIES[entry], X, y)
    assert error == pytest.approx(real_data.centred_error(np.log(y) - link), rel=0.2)


def test_every_special_case_that_the_ablation_names_exists(real_data: ModuleType) -> None:
    for replacements in bench_module("ablation").CASES.values():
        for name, replacement in replacements.items():
            with mock.patch(f"rsim._estimation.{name}", replacement) as patched:
                assert patched is replacement


def run_study(out: Path, *options: str) -> dict:
    """Two samples of each scheme with the default estimator, unless the options say otherwise."""
    study = bench_module("study")
    small = ["--reps", "2", "--jobs", "1", "--estimators", "default", "--no-figures"]
    study.main([*small, "--out", str(out), *options])
    return study.collect(out / "study", 2)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory: pytest.TempPathFactory) -> dict:
    results = run_study(tmp_path_factory.mktemp("study"))
    assert len(results["default"]) == 7
    return results


def test_a_resumed_study_fits_only_what_is_missing_and_ends_the_same(
    tmp_path: Path, uninterrupted: dict
) -> None:
    assert run_study(tmp_path, "--reps", "1") == {}
    folder = tmp_path / "study" / "default"
    lost, *kept = sorted(folder.glob("*.npz"))
    lost.with_suffix(".1.part").write_bytes(lost.read_bytes()[:50])  # as a killed run leaves it
    lost.unlink()
    stamps = [path.stat().st_mtime_ns for path in kept]

    np.testing.assert_equal(run_study(tmp_path), uninterrupted)
    assert [path.stat().st_mtime_ns for path in kept] == stamps


@pytest.mark.parametrize(
    "change", [{"version": "0.0"}, {"options": {"kernel": "gaussian"}}, {"probe": 0.0}], ids=str
)
def test_results_of_other_settings_are_refused_until_redone(tmp_path: Path, change: dict) -> None:
    store = bench_module("study_store").Store(tmp_path / "study", "default")
    store.begin()
    path = store.folder / "settings.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))

    with pytest.raises(SystemExit, match="--redo"):
        run_study(tmp_path)
    run_study(tmp_path, "--redo", "--reps", "1")
    assert store.conflict() is None


def test_dask_workers_without_the_benchmarks_give_the_same_study(
    tmp_path: Path, uninterrupted: dict
) -> None:
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=tmp_path / "workers",
    ) as cluster:
        with distributed.Client(cluster) as client:
            assert not any(client.run(importlib.util.find_spec, "study_fits").values())
        results = run_study(tmp_path, "--jobs", "-1", "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks >= 7
    np.testing.assert_equal(results, uninterrupted)


def test_band_depth_counts_the_pairs_that_enclose_a_curve(depth: ModuleType) -> None:
    curves = np.random.default_rng(0).integers(0, 4, (9, 6))  # with ties
    enclosed = [
        (np.minimum(a, b) <= curves) & (curves <= np.maximum(a, b))
        for a, b in itertools.combinations(curves, 2)
    ]
    assert_allclose(depth.band_depth(curves), np.mean(enclosed, axis=(0, 2)))


def test_the_functional_boxplot_of_level_lines_is_the_ordinary_one(depth: ModuleType) -> None:
    box = depth.functional_box(np.outer([0, 1, 2, 3, 4, 5, 6, 7, 30], np.ones(3)))
    assert_array_equal(box.deepest, [4, 4, 4])
    assert_array_equal(box.central[:, 0], [2, 6])
    assert_array_equal(box.whiskers[:, 0], [0, 7])
    assert_array_equal(np.flatnonzero(box.outliers), [8])


def test_halfspace_depth_is_the_count_in_the_emptiest_half_plane(depth: ModuleType) -> None:
    points = np.random.default_rng(0).integers(0, 5, (40, 2)) * 0.025  # tied, and often in line
    angles = np.arange(0.001, 2 * np.pi, 0.005)
    heights = points @ [np.cos(angles), np.sin(angles)]
    counted = [(heights >= height).sum(axis=0).min() for height in heights]
    assert_array_equal(depth.halfspace_depth(points), counted)


def test_the_bagplot_of_a_normal_sample_is_a_pair_of_ellipses(depth: ModuleType) -> None:
    standard = np.random.default_rng(0).standard_normal((1000, 2))
    standard[0] = 0, 6
    stretch = np.array([[2.0, 1.0], [0.0, 0.5]])
    plot = depth.bagplot(standard @ stretch + 10)
    median, bag = ((part - 10) @ np.linalg.inv(stretch) for part in (plot.median, plot.bag))

    half = np.sqrt(2 * np.log(2))  # the radius that holds half of a standard normal
    assert_allclose(median, 0, atol=0.1)
    assert_allclose(np.hypot(*bag.T), half, rtol=0.15)
    assert plot.outliers[0]
    assert np.hypot(*standard[plot.outliers].T).min() > 0.85 * 3 * half


def test_the_bag_shrinks_to_a_point_that_most_samples_share(depth: ModuleType) -> None:
    plot = depth.bagplot(np.array([[0.35, 0.35]] * 8 + [[0.1, 0.35], [0.35, 0.2]]))
    assert_allclose(plot.median, 0.35, atol=1e-6)
    assert_allclose(plot.bag, 0.35, atol=1e-6)
    assert_array_equal(np.flatnonzero(plot.outliers), [8, 9])
