"""Time the whole default fit, search and cross-validation included, against its yardsticks.

Each figure is a ratio within this run, on one thread unless stated. A time is the least of several
calls, and a row is the sample with the median ratio. Extra memory is tracemalloc's peak, which
leaves out the C core's scratch space. The largest fit needs about 3 GB of memory and 1 GB of
temporary disk.
"""

from __future__ import annotations

import argparse
import os
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
from common import (
    BLUE,
    GREEN,
    ORANGE,
    add_out_option,
    add_subset_option,
    new_figure,
    positive,
    save_figure,
    table,
    verdict,
)
from designs import PAPER, Array, Design, Sample, speed
from study_fits import ESTIMATORS
from threadpoolctl import threadpool_limits
from timing import (
    R_PEERS,
    Skipped,
    duration,
    hardware,
    least_times,
    peak_bytes,
    time_peer,
    time_statement,
)
from tqdm import tqdm

import rsim
from rsim._native import native

MILLION, SMALLEST = 10**6, 1000
IMPORT_REPEATS = 15
# R runs in a process of its own. Taking turns with it keeps a slow spell from falling on one side.
PEER_TURNS = 3
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
COLOURS = {"rsim": BLUE, "ppr": ORANGE, "mgcv": GREEN}
Pair = Sequence[float]  # rsim's figure, and its yardstick's


class Row(NamedTuple):
    work: str
    yardstick: str
    pair: Pair
    bar: float | None
    show: Callable[[float], str] = duration

    def cells(self) -> list[str]:
        ours, theirs = self.pair
        ratio = ours / theirs
        bar = ["", ""] if self.bar is None else [f"{self.bar:g}", verdict(ratio <= self.bar)]
        return [self.work, self.show(ours), self.yardstick, self.show(theirs), f"{ratio:.3g}", *bar]


def fit(X: Array, y: Array, n_threads: int = 1, **options: Any) -> rsim.Fit:
    return rsim.fit(X, y, family="loggamma", n_threads=n_threads, **options)


def fit_with_build(name: str, sample: Sample) -> None:
    before = native.current_build()
    native.use_build(name)
    fit(sample.X, sample.y)
    native.use_build(before)


def size(design: Design) -> str:
    return f"{design.n:,} × {len(design.beta)}"


def middle(pairs: Iterable[Pair]) -> Pair:
    """The pair with the median ratio; of two, the worse."""
    ordered = sorted(pairs, key=lambda pair: pair[0] / pair[1])
    return ordered[len(ordered) // 2]


class Bench:
    """The measurements, and the times that they leave for the plot."""

    def __init__(self, reps: int, shrink: int, peer_limit: float) -> None:
        self.reps, self.shrink, self.peer_limit = reps, shrink, peer_limit
        self.curves: dict[str, dict[int, float]] = defaultdict(dict)

    def design(self, n: int, q: int = 10) -> Design:
        return speed(max(n // self.shrink, SMALLEST), q)

    def samples(self, design: Design) -> Iterator[Sample]:
        return map(design.draw, range(self.reps))

    def note(self, design: Design, **seconds: float) -> None:
        if len(design.beta) == len(self.design(SMALLEST).beta):
            for method, value in seconds.items():
                self.curves[method].setdefault(design.n, value)

    def against_ppr(self, design: Design, bar: float, **options: Any) -> Iterator[Row]:
        def one_turn(sample: Sample) -> Pair:
            (ours,) = least_times(partial(fit, sample.X, sample.y, **options))
            return ours, time_peer("ppr", sample)[0]

        pair = middle(
            np.min([one_turn(s) for _ in range(PEER_TURNS)], axis=0) for s in self.samples(design)
        )
        self.note(design, rsim=pair[0], ppr=pair[1])
        work = '`method="paper"`, ' if options else ""
        yield Row(work + size(design), "`ppr`", pair, bar)

    def against_lstsq(self, design: Design, bar: float) -> Iterator[Row]:
        pair = middle(
            least_times(partial(fit, s.X, s.y), partial(np.linalg.lstsq, s.X, s.y))
            for s in self.samples(design)
        )
        self.note(design, rsim=pair[0])
        yield Row(size(design), "`numpy.linalg.lstsq`", pair, bar)

    def largest(self) -> Iterator[Row]:
        """One sample only, since drawing it takes longer than fitting it."""
        design, tenth = self.design(10 * MILLION), self.design(MILLION)
        sample, small = design.draw(0), tenth.draw(0)
        X, y, work = sample.X, sample.y, size(design)
        whole, part = least_times(partial(fit, X, y), partial(fit, small.X, small.y))
        self.note(design, rsim=whole)
        yield Row(work, f"{tenth.n:,} rows", (whole, part), 12)
        # A dot product does so little with each number that memory sets its pace.
        (reading,) = least_times(lambda: (np.vdot(X, X), np.vdot(y, y)))
        yield Row(work, "reading `X` and `y` once", (whole, reading), None)

        def memory(label: str, matrix: Array) -> Row:
            pair = peak_bytes(partial(fit, matrix, y)), X.nbytes
            return Row(f"{work}, {label}", "size of `X`", pair, 0.6, lambda b: f"{b / 1e6:.0f} MB")

        yield memory("extra memory", X)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "X.npy"
            np.save(path, X)
            yield memory("extra memory, `X` mapped", np.load(path, mmap_mode="r"))

    def threads(self) -> Iterator[Row]:
        if joblib.cpu_count() < 2:
            raise Skipped("there is only one core")
        design = self.design(MILLION)
        pair = middle(
            least_times(partial(fit, s.X, s.y, 2), partial(fit, s.X, s.y, 1))
            for s in self.samples(design)
        )
        yield Row(f"two threads, {size(design)}", "one thread", pair, 0.65)
        # Where memory feeds two threads no faster than one, a light pass cannot halve.
        X = design.draw(0).X
        with ThreadPoolExecutor(2) as pool:
            halves = np.array_split(X, 2)
            pair = least_times(
                lambda: list(pool.map(np.vdot, halves, halves)), partial(np.vdot, X, X)
            )
        yield Row("two threads that only read that `X`", "one thread", pair, None)

    def predict(self) -> Iterator[Row]:
        design = self.design(MILLION)
        sample = design.draw(0)
        model = fit(sample.X, sample.y)
        pair = middle(
            least_times(partial(model.predict, s.X), partial(np.matmul, s.X, model.coef))
            for s in self.samples(design)
        )
        yield Row(f"`predict`, {size(design)}", "`X @ coef`", pair, 3)

    def predict_one(self) -> Iterator[Row]:
        try:
            from sklearn.linear_model import LinearRegression
        except ImportError:
            raise Skipped("scikit-learn is not installed") from None
        pairs = []
        for s in self.samples(self.design(SMALLEST)):
            models = fit(s.X, s.y), LinearRegression().fit(s.X, s.y)
            pairs.append(least_times(*(partial(model.predict, s.X[:1]) for model in models)))
        yield Row("`predict`, one row", "`LinearRegression.predict`", middle(pairs), 0.2)

    def refit(self) -> Iterator[Row]:
        design = self.design(10_000)
        earlier = design.draw(self.reps)  # a seed that the timed samples do not have
        model = fit(earlier.X, earlier.y)
        pair = middle(
            least_times(partial(model.refit, s.X, s.y, n_threads=1), partial(fit, s.X, s.y))
            for s in self.samples(design)
        )
        yield Row(f"`refit` on fresh rows, {size(design)}", "the full fit", pair, 0.25)

    def imports(self) -> Iterator[Row]:
        """The second statement loads the estimator too, which the first leaves until it is used."""
        statements = ("import rsim", "from rsim import fit", "import numpy")
        times = [list(map(time_statement, statements)) for _ in range(IMPORT_REPEATS)]
        *ours, numpy = np.min(times, axis=0)
        for statement, seconds, bar in zip(statements, ours, (1.7, None), strict=False):
            yield Row(f"`{statement}`", "`import numpy`", (seconds, numpy), bar)

    def builds(self) -> str:
        names, rows = native.available_builds(), []
        for n in sorted({self.design(n).n for n in (SMALLEST, 10_000, MILLION)}):
            sample = speed(n).draw(0)
            calls = (partial(fit_with_build, name, sample) for name in names)
            times = dict(zip(names, least_times(*calls), strict=True))
            cells = (f"{duration(t)} ({t / times['baseline']:.2f})" for t in times.values())
            rows.append([size(speed(n)), *cells])
        return table("Instruction sets: time, and its ratio to the baseline", ["Fit", *names], rows)

    def peers(self) -> str:
        """Clean data too, since the peers do not claim to withstand outliers."""
        rows, methods = [], ["rsim", *R_PEERS]
        for base in (PAPER["S1"], *map(self.design, (SMALLEST, 10_000, 100_000))):
            for design in (replace(base, share=0.0), base):
                for method in tuple(methods):
                    row = [size(design), f"{design.share:.0%}", method]
                    try:
                        seconds, error = self._time_and_error(method, design)
                    except Skipped as reason:
                        methods.remove(method)
                        rows.append([*row, f"skipped from here on: {reason}", ""])
                        continue
                    if design.share:
                        self.note(design, **{method: seconds})
                    rows.append([*row, duration(seconds), f"{error:.3g}"])
        header = ["Data", "Outliers", "Method", "Time", "Index error / bound"]
        return table(f"Peers: medians over {self.reps} samples", header, rows)

    def _time_and_error(self, method: str, design: Design) -> Array:
        found = []
        for sample in self.samples(design):
            if method == "rsim":
                call = partial(fit, sample.X, sample.y)
                seconds, direction = least_times(call)[0], call().coef
            else:
                seconds, direction = time_peer(method, sample, self.peer_limit)
            found.append((seconds, design.index_error(direction) / design.bound))
        return np.median(found, axis=0)

    def plot(self, path: Path) -> None:
        figure, ((ax,),) = new_figure(1, 1, (6.5, 4.2))
        for method, colour in COLOURS.items():
            if points := sorted(self.curves[method].items()):
                width = 2.4 if method == "rsim" else 1.3
                ax.loglog(*np.transpose(points), "o-", color=colour, lw=width, ms=5, label=method)
        ax.set(xlabel="rows (10 columns, a tenth outliers)", ylabel="seconds, on one thread")
        ax.grid(color="#e6e6e6")
        ax.legend(frameon=False)
        save_figure(figure, path)


RATIOS: dict[str, Callable[[Bench], Iterator[Row]]] = {
    "100": lambda bench: bench.against_ppr(PAPER["S1"], 40),
    "1k": lambda bench: bench.against_ppr(bench.design(1000), 8),
    "10k": lambda bench: bench.against_ppr(bench.design(10_000), 2),
    "100k": lambda bench: bench.against_ppr(bench.design(100_000), 0.3),
    "1m": lambda bench: bench.against_lstsq(bench.design(MILLION), 3),
    "10m": Bench.largest,
    "wide": lambda bench: bench.against_lstsq(bench.design(100_000, 100), 10),
    "threads": Bench.threads,
    "predict": Bench.predict,
    "predict-one": Bench.predict_one,
    "refit": Bench.refit,
    "import": Bench.imports,
    "paper": lambda bench: bench.against_ppr(PAPER["S1"], 400, **ESTIMATORS["robust"]),
}
TABLES = {"builds": Bench.builds, "peers": Bench.peers}


def ratio_table(bench: Bench, names: list[str]) -> str:
    header, rows = ["Work", "rsim", "Against", "Its figure", "Ratio", "At most", "Holds"], []
    for name in tqdm(names, leave=False, disable=None):
        try:
            rows += [row.cells() for row in RATIOS[name](bench)]
        except Skipped as reason:
            rows.append([name, "", f"skipped: {reason}", "", "", "", ""])
    return table("Ratios within one run", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_subset_option(parser, "--only", RATIOS | TABLES)
    add_out_option(parser)
    parser.add_argument("--reps", type=positive, default=5, help="samples per row (default 5)")
    parser.add_argument(
        "--peer-limit", type=positive, default=90, help="seconds allowed to a peer (default 90)"
    )
    parser.add_argument(
        "--shrink", type=positive, default=1, help="divide the rows by this, for a trial run"
    )
    args = parser.parse_args()
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # for R and the other subprocesses
    warnings.simplefilter("ignore", rsim.FitWarning)

    print(table("Hardware and software", ["Part", "This run"], hardware()), flush=True)
    if args.shrink > 1:
        print("The sizes are shrunk, so the bars do not apply.\n")
    bench = Bench(args.reps, args.shrink, args.peer_limit)
    with threadpool_limits(1):
        if names := [name for name in RATIOS if name in args.only]:
            print(ratio_table(bench, names), flush=True)
        for name, make in TABLES.items():
            if name in args.only:
                print(make(bench), flush=True)
    if len(bench.curves["rsim"]) > 1:
        bench.plot(args.out / "speed.png")


if __name__ == "__main__":
    main()
