"""Fits on Dask: they are the in-memory fit, however the rows are partitioned and scheduled."""

import inspect
import os
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import rsim
from rsim._dask.census import take_census
from rsim._data.partitioned.partitions import pair_up
from rsim._data.partitioned.shuffles import shuffle_plan

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

NUMBERS = ["a", "b", "c"]


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("workers"))
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": folder}
    # Without the last option the scheduler would still serve HTTP on its default port.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(cluster, in_this_thread):
    with cluster.as_current(), dask.config.set(scheduler="distributed"):
        yield cluster


def claims(n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=NUMBERS)
    frame["area"] = pd.Series(["north", "south", "west"]).take(rng.integers(0, 3, n)).array
    index = 0.8 * frame.a + 0.5 * frame.b - 0.3 * frame.c + 0.2 * (frame.area == "west")
    cost = np.exp(np.sin(index) + index / 2) * rng.gamma(3, 1 / 3, n)
    return frame.assign(cost=cost * np.where(rng.random(n) < 0.1, 100, 1))


def cut(frame, *edges):
    """A Dask frame whose partitions end at these rows."""
    spans = zip([0, *edges], [*edges, len(frame)], strict=True)
    return dd.from_map(lambda span: frame.iloc[slice(*span)], list(spans), meta=frame.iloc[:0])


def in_memory(frame, **options):
    names = {k: v for k, v in options.items() if k in ("sample_weight", "var_weight", "offset")}
    vectors = {name: frame[column] for name, column in names.items()}
    X = frame.drop(columns=["cost", *names.values()])
    return rsim.fit(X, frame.cost, **(options | vectors))


def assert_same_fit(model, fit):
    """The two differ only in the order in which their sums were added."""
    assert (model.feature_names, model.linear_names) == (fit.feature_names, fit.linear_names)
    for of in ("coef", "effects", "linear_coef"):
        assert_allclose(model.conf_int(of=of), fit.conf_int(of=of), rtol=1e-7, atol=1e-9)
    assert_allclose(model.link_interval([-1, 0, 1]), fit.link_interval([-1, 0, 1]), rtol=1e-7)
    tallies = (np.array(list(vars(each._tally).values()), float) for each in (model, fit))
    assert_allclose(*tallies, rtol=1e-7)


@pytest.fixture(scope="module")
def large():
    """Enough rows that the fit draws a sample, and finishes with passes."""
    return claims(40_000)


@pytest.fixture(scope="module")
def million():
    frame = claims(1_000_000)
    return frame, in_memory(frame, family="gamma")


@pytest.mark.parametrize("order", [None, "cost", "area"])
def test_a_million_rows_give_the_in_memory_direction(client, million, order, tmp_path):
    frame, fit = million
    edges = range(0, 1_000_001, 250_000)
    if order is not None:  # sorted by area, most partitions also lack two of its levels
        frame, edges = frame.sort_values(order), [0, 0, 1, 50, 50, 300_000, 900_000, 1_000_000]
    for k in range(len(edges) - 1):
        frame.iloc[edges[k] : edges[k + 1]].to_parquet(tmp_path / f"{k}.parquet", index=False)
    model = rsim.dask.fit(dd.read_parquet(tmp_path), "cost", family="gamma")
    # The fit's own variance is at most twice the information bound, so this errs on the low side.
    bound = np.trace(fit.cov()) / 2
    assert np.sum((model.coef - fit.coef) ** 2) < bound / 10
    assert_allclose(model.stderr(), fit.stderr(), rtol=0.01)


def read_or_die(path, folder):
    """Read a partition. The process that reads the fourth for the third time ends on the spot."""
    if path.name == "3.parquet" and folder is not None:
        visits = len(list(folder.iterdir()))
        (folder / str(visits)).write_text(str(os.getpid()))
        if visits == 2:
            os._exit(1)
    return pd.read_parquet(path)


def test_neither_scheduling_nor_a_lost_worker_changes_a_bit(client, large, tmp_path):
    paths = [tmp_path / f"{k}.parquet" for k in range(20)]  # more than one task merges
    for k, path in enumerate(paths):
        large.iloc[k::20].to_parquet(path, index=False)
    (visits := tmp_path / "visits").mkdir()

    def fitted(folder):
        frame = dd.from_map(read_or_die, paths, folder=folder, meta=large.iloc[:0])
        rsim.dask.fit(frame, "cost", family="gamma").save(tmp_path / "model.json")
        return (tmp_path / "model.json").read_text()

    with dask.config.set(scheduler="synchronous"):
        undisturbed = fitted(None)
    assert fitted(visits) == undisturbed
    client.wait_for_workers(2, timeout=60)
    assert int((visits / "2").read_text()) not in client.run(os.getpid).values()


def fit_group(rows):
    fit = rsim.fit(rows[NUMBERS], rows.cost, family="gamma", n_threads=1)
    return pd.Series(fit.coef, index=NUMBERS)


def test_one_model_for_each_group_is_the_local_one(client):
    frame = claims(900)
    groups = dd.from_pandas(frame, npartitions=4).groupby("area")[[*NUMBERS, "cost"]]
    found = groups.apply(fit_group, meta=dict.fromkeys(NUMBERS, float)).compute()
    for area, rows in frame.groupby("area"):
        assert_allclose(found.loc[area], fit_group(rows), rtol=1e-9)


@pytest.mark.parametrize("n", [500, 40_000])
@pytest.mark.parametrize(
    "options",
    [
        {"family": "gamma", "linear": "area", "monotone": True, "offset": "extra"},
        {"family": "gamma", "sample_weight": "extra", "efficiency": 0.9, "cv": 3},
        {"loss": "deviance", "var_weight": "extra", "trim": None, "start": [1, 1, 0, 0, 0]},
    ],
    ids=["linear", "weighted", "classical"],
)
def test_options_mean_what_they_do_in_memory(large, n, options):
    frame = large[:n].assign(extra=np.random.default_rng(1).uniform(0.5, 1, n))
    model = rsim.dask.fit(cut(frame, 0, 7, 300), "cost", **options)
    assert type(model) is rsim.Model
    assert_same_fit(model, in_memory(frame, **options))


def test_the_summary_is_that_of_the_model_fitted_in_memory(large, tmp_path):
    model = rsim.dask.fit(cut(large, 9000), "cost", family="gamma")
    in_memory(large, family="gamma").save(tmp_path / "model.json")
    assert str(model.summary()) == str(rsim.load(tmp_path / "model.json").summary())


def test_incomplete_rows_are_dropped_and_counted(large):
    frame = large.copy()
    frame.loc[:99, "area"] = None  # the whole of the first partition
    frame.loc[200:209, "b"] = np.nan
    frame.loc[300, ["area", "cost"]] = ["only here", np.nan]
    model = rsim.dask.fit(cut(frame, 100, 5000), "cost", family="gamma", missing="drop")
    assert model._tally.n_dropped == 111
    assert_same_fit(model, in_memory(frame, family="gamma", missing="drop"))


def test_levels_are_counted_over_all_partitions(large):
    frame = large.assign(
        area=large.area.astype(pd.CategoricalDtype(["west", "unused", "south", "north"])),
        band=np.arange(40_000) // 15_000,
        code=[f"k{k % 25}" for k in range(40_000)],  # each row of the first partition has its own
        rare=np.where(np.arange(40_000) == 39_999, "yes", "no"),
    )
    options = {"family": "gamma", "categorical": "band", "linear": ["code", "rare"]}
    model = rsim.dask.fit(cut(frame, 24, 20_000), "cost", **options)
    assert_same_fit(model, in_memory(frame, **options))


def unknown(array):
    return array[da.ones(len(array), dtype=bool, chunks=array.chunks[:1])]


LAYOUTS = {
    "chunked both ways": lambda X, y: (da.from_array(X, (150, 2)), da.from_array(y, 70)),
    "empty chunks": lambda X, y: (
        da.from_array(X, ((0, 399, 0, 1, 0), (1, 2))),
        da.from_array(y[:, None], ((5, 0, 395), 1)),
    ),
    "unknown sizes": lambda X, y: (
        unknown(da.from_array(X, (150, 2))),
        unknown(da.from_array(y, 150)),
    ),
    "unknown and different": lambda X, y: (unknown(da.from_array(X, 150)), da.from_array(y, 140)),
    "array and series": lambda X, y: (da.from_array(X, 150), dd.from_array(y, 90)),
    "frame and array": lambda X, y: (frame_of(X, 3), da.from_array(y, 150)),
    "frame and series": lambda X, y: (frame_of(X, 3), dd.from_pandas(pd.Series(y), 3)),
    "frame and other series": lambda X, y: (frame_of(X, 3), dd.from_pandas(pd.Series(y), 1)),
}


def frame_of(X, n_partitions):
    return dd.from_pandas(pd.DataFrame(X, columns=["x0", "x1", "x2"]), n_partitions)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_are_paired_by_position_however_they_are_cut(large, layout):
    X, y = large[NUMBERS][:400].to_numpy(np.float32), np.log(large.cost[:400].to_numpy())
    lazy_X, lazy_y = LAYOUTS[layout](X, y)
    fit = rsim.fit(X, y, family="loggamma", var_weight=2)
    assert_same_fit(rsim.dask.fit(lazy_X, lazy_y, family="loggamma", var_weight=2), fit)
    assert_array_equal(fit.predict(lazy_X, offset=lazy_y).compute(), fit.predict(X, offset=y))


def test_columns_of_one_file_stay_paired_through_dasks_optimiser(large, tmp_path):
    frame = large[:600]
    padded = frame.assign(**{f"unused{k}": 0.0 for k in range(20)})
    dd.from_pandas(padded, 6).to_parquet(tmp_path)
    read, fit = dd.read_parquet(tmp_path), rsim.fit(frame[NUMBERS], frame.cost, family="gamma")
    for lazy in (read, read.shuffle("area")):
        assert_same_fit(rsim.dask.fit(lazy[NUMBERS], lazy.cost, family="gamma"), fit)
    assert fit.predict(read[NUMBERS]).numblocks == (6,)


SHUFFLES = {
    "merge": lambda d: d.merge(
        dd.from_pandas(pd.DataFrame({"k": range(6), "u": 0}), 3), on="k", broadcast=False
    ),
    "shuffle": lambda d: d.shuffle("k"),
    "sort with ties": lambda d: d.sort_values("k"),
}


def numbered():
    rows = np.arange(120.0)
    return pd.DataFrame({"a": rows, "y": rows, "k": np.arange(120) % 6, "id": rows * 7 % 120})


def are_paired(X, y):
    pairs = pair_up(X, {"y": y}).gather(lambda p: np.c_[np.asarray(p.X)[:, 0], p.vectors["y"]])
    a, y = np.concatenate(pairs).T
    return sorted(a) == list(range(120)) and (a == y).all()


@pytest.mark.parametrize("shuffle", SHUFFLES)
def test_rows_stay_paired_after_a_shuffle(shuffle):
    frame = SHUFFLES[shuffle](dd.from_pandas(numbered(), 6))
    with dask.config.set(scheduler="threads"):
        assert are_paired(frame[["a"]], frame.y.values)
        assert are_paired(frame[["a"]], frame.y.repartition(npartitions=2))
        assert are_paired(frame[["a", "k"]].values, frame.y)


def test_rows_stay_paired_after_a_shuffle_on_a_cluster(client):
    frame = SHUFFLES["merge"](dd.from_pandas(numbered(), 6))
    assert shuffle_plan(frame.y.values)
    assert are_paired(frame[["a"]], frame.y.values)


def test_different_shuffles_are_refused_unless_a_sort_settles_the_order():
    one, other = dd.from_pandas(numbered(), 6), dd.from_pandas(numbered(), 4)
    with pytest.raises(ValueError, match=r"different shuffles.*pass its name"):
        rsim.dask.fit(one.shuffle("k")[["a"]], other.shuffle("k").y.values)
    with pytest.warns(rsim.FitWarning, match="different shuffles"):
        assert are_paired(one.sort_values("id")[["a"]], other.sort_values("id").y.values)


def test_other_row_labels_get_one_warning(large):
    frame = large[:300]
    with pytest.warns(rsim.FitWarning) as caught:
        rsim.dask.fit(cut(frame[NUMBERS], 100), cut(frame.set_axis(frame.index + 1), 100).cost)
    assert sum("other row labels" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("chunks", [(100, 1), (100, 3)])
def test_a_mask_survives_any_chunks(large, chunks):
    X, y = np.ma.array(large[NUMBERS][:300].to_numpy(copy=True)), np.ma.array(large.cost[:300])
    X[:10, 1] = y[200] = np.ma.masked
    model = rsim.dask.fit(da.from_array(X, chunks), da.from_array(y, 70), missing="drop")
    assert_same_fit(model, rsim.fit(X, y, missing="drop"))
    assert model._tally.n_dropped == 11


@pytest.mark.parametrize("ordered", [True, False])
def test_categories_keep_the_order_stored_in_parquet(large, ordered, tmp_path):
    dtype = pd.CategoricalDtype(["west", "north", "south"], ordered)
    frame = large[:300].astype({"area": dtype}).sort_values("area", ascending=False)
    dd.from_pandas(frame, 4, sort=False).to_parquet(tmp_path)
    model = rsim.dask.fit(dd.read_parquet(tmp_path), "cost")
    assert model.feature_names == [*NUMBERS, "area[north]", "area[south]"]


def test_rows_of_no_weight_count_nowhere(large):
    frame = large[:600].assign(weight=1.0)
    frame.loc[:149, ["weight", "cost", "b", "area"]] = [0, 0, np.nan, "only here"]
    model = rsim.dask.fit(cut(frame, 100, 300), "cost", family="gamma", sample_weight="weight")
    assert_same_fit(model, in_memory(frame[150:], family="gamma", sample_weight="weight"))


@pytest.mark.parametrize("labels", [[10, 20, 30, 40], [("x", k) for k in range(4)]])
def test_a_column_is_named_by_a_label_of_any_type(large, labels):
    frame = large[[*NUMBERS, "cost"]][:300].set_axis(pd.Index(labels), axis=1)
    model = rsim.dask.fit(cut(frame, 100), labels[3], linear=labels[2])
    assert_same_fit(model, rsim.fit(frame[labels[:3]], frame[labels[3]], linear=labels[2]))


def test_the_classes_are_those_of_all_partitions(large):
    frame = large[:300].assign(cost=np.where(np.arange(300) < 100, "yes", "no"))
    census, _ = take_census(pair_up(cut(frame, 100), {"y": "cost"}), None, None, "raise", "binary")
    assert census.classes == ("no", "yes")


def test_what_a_pass_brings_back_does_not_grow_with_the_rows():
    def largest_results(n):
        X = da.random.default_rng(0).normal(size=(n, 2), chunks=(n // 4, 2))
        y = X[:, 0] + X[:, 1] + da.random.default_rng(1).normal(size=n, chunks=n // 4)
        sizes = []

        def scheduler(graph, keys, **options):
            result = dask.get(graph, keys, **options)
            sizes.append(len(pickle.dumps(result)))
            return result

        with dask.config.set(scheduler=scheduler):
            rsim.dask.fit(X, y, index_bandwidth=1.0, link_bandwidth=1.0)
        return np.sort(sizes)[-3:]  # the largest sum, the tails and the sample

    assert (largest_results(2_000_000) < 1.1 * largest_results(200_000)).all()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("b", np.nan, "column 'b' of X has a missing value .* row 5 "),
        ("b", np.inf, "column 'b' of X is infinite in row 5 "),
        ("area", None, "column 'area' of X has a missing value .* row 5 "),
        ("cost", -1.0, "y is zero or negative in 1 row; the first is row 5 "),
        ("weight", -1.0, "sample_weight is negative in 1 row; the first is row 5 "),
    ],
)
def test_an_error_names_the_column_and_the_partition(large, column, value, message):
    frame = large[:300].assign(weight=1.0)
    frame.loc[205, column] = value
    with pytest.raises(ValueError, match=f"in partition 2 .*{message}"):
        rsim.dask.fit(cut(frame, 100, 200), "cost", family="gamma", sample_weight="weight")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(id="r" + f.index.astype(str)), "'id' of X has 1,500 .* an identifier"),
        (lambda f: f.assign(a=f.a.astype(str)), "'a' of X holds numbers stored as text"),
        (lambda f: f.assign(a=np.nan), "no row is left: all 1,500"),
        (lambda f: f[:3], "3 rows for 4 features"),
        (lambda f: f[:0], "X has 0 rows"),
        (lambda f: f.drop(columns="cost"), "y names 'cost', which is not a column"),
    ],
    ids=["identifier", "text", "all missing", "few rows", "no rows", "no response"],
)
def test_data_that_cannot_be_fitted_are_refused(large, change, message):
    with pytest.raises(ValueError, match=message):
        rsim.dask.fit(cut(change(large[:1500]), 500, 1000), "cost", missing="drop")


def test_vectors_that_cannot_be_paired_are_refused(large):
    X = cut(large[NUMBERS][:300], 100)
    with pytest.raises(ValueError, match="y has 299 values, but X has 300 rows"):
        rsim.dask.fit(X, da.ones(299))
    with pytest.raises(ValueError, match=r"in partition \d .* Take both from one data frame"):
        rsim.dask.fit(X, cut(large[:300], 120).cost)
    with pytest.raises(TypeError, match="y has type ndarray"):
        rsim.dask.fit(X, np.ones(300))
    with pytest.raises(TypeError, match=r"use rsim\.fit"):
        rsim.dask.fit(large, "cost")


def test_data_that_change_between_passes_are_refused(large):
    lengths = iter(range(300, 400))
    frame = dd.from_map(lambda _: large[: next(lengths)], [0], meta=large[:0])
    with pytest.raises(ValueError, match="changed during the fit"):
        rsim.dask.fit(frame, "cost")


@pytest.mark.parametrize(
    "option", [{"method": "paper"}, {"cv": [([0], [1])]}, {"trim": len}, {"n_threads": 2}]
)
def test_an_unsupported_option_is_refused_by_name(large, option):
    with pytest.raises(ValueError, match=rf"\b{next(iter(option))}\b.* not supported on Dask"):
        rsim.dask.fit(cut(large), "cost", **option)


def test_the_options_and_their_defaults_are_those_of_fit():
    def defaults(function):
        return {name: p.default for name, p in inspect.signature(function).parameters.items()}

    assert defaults(rsim.dask.fit) == defaults(rsim.fit)


@pytest.fixture(scope="module")
def exposed(large):
    frame = large.assign(exposure=np.linspace(0, 1, len(large)))
    return frame[:200], in_memory(frame, family="gamma", offset="exposure")


def test_lazy_results_are_the_eager_ones(exposed):
    frame, fit = exposed
    lazy = cut(frame[frame.columns[::-1]], 0, 1, 120)
    assert_array_equal(fit.index(lazy).compute(), fit.index(frame))
    for method, options in [
        (fit.predict, {}),
        (fit.mean_interval, {"level": 0.8}),
        (fit.predict_interval, {"var_weight": 3}),
        (fit.predict_quantile, {"p": 0.9}),
        (fit.predict_quantile, {"p": [0.1, 0.5, 0.9]}),
    ]:
        result = method(lazy, offset="exposure", **options)
        expected = method(frame, offset=frame.exposure, **options)
        assert isinstance(result, da.Array)
        assert result.shape[1:] == expected.shape[1:]
        assert_allclose(result.compute(), expected, rtol=1e-13)


def test_a_lazy_prediction_reads_no_rows_and_carries_none(exposed):
    frame, fit = exposed
    unreadable = dd.from_map(os.stat, ["absent"], meta=frame[:0])
    assert len(pickle.dumps(dict(fit.predict(unreadable, offset=0).dask))) < 40_000


def test_a_lazy_prediction_finds_mistakes_at_once(exposed):
    frame, fit = exposed
    with pytest.raises(ValueError, match="X lacks 'b'"):
        fit.predict(cut(frame.drop(columns="b")), offset=0)
    with pytest.raises(ValueError, match="fitted with an offset"):
        fit.predict(cut(frame))
