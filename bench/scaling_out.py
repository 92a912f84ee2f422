"""Fit a Parquet frame with factors and curves on a local Dask cluster, and meter each pass.

By default the frame is larger than the workers' memory. It goes to a temporary folder under OUT,
which needs about 60 bytes of free space for each row.
"""

from __future__ import annotations

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from common import add_out_option, duration, positive, table
from designs import Portfolio
from distributed import Client, LocalCluster

import rsim

NEW_ROWS = 100_000
AUTOMATIC = "family", "smooth", "interactions", "dispersion_by"


class Pass(NamedTuple):
    seconds: float
    cpu_seconds: float  # of all the workers
    results: int  # bytes that workers sent to each other, or towards the client
    traffic: int  # bytes over the loopback interface: tasks, results, heartbeats and headers


class Meter:
    """A Dask scheduler that hands each graph to the cluster, and notes what it cost."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.passes: list[Pass] = []

    def __call__(self, graph: Any, keys: Any, **options: Any) -> Any:
        before = self._readings()
        result = self.client.get(graph, keys, **options)
        self.passes.append(Pass(*(self._readings() - before)))
        return result

    def _readings(self) -> np.ndarray:
        cpu, sent = np.sum(list(self.client.run(worker_readings).values()), axis=0)
        interfaces = psutil.net_io_counters(pernic=True)
        traffic = sum(interfaces[name].bytes_sent for name in ("lo", "lo0") if name in interfaces)
        return np.array([time.perf_counter(), cpu, sent, traffic])


def worker_readings(dask_worker: Any) -> tuple[float, int]:
    # "compressed" is what was written to the socket; "total" is only Dask's guess at the size.
    sent = sum(transfer["compressed"] for transfer in dask_worker.transfer_outgoing_log)
    return time.process_time(), sent


def peak_memory() -> int:
    """The most that this process has held, in bytes. Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def write_partitions(folder: Path, n_partitions: int, n_rows: int) -> int:
    """Returns the bytes that they would take in memory."""
    size = 0
    for seed in range(n_partitions):
        X, y, _ = Portfolio().draw(n_rows, seed)
        frame = X.assign(y=y)
        frame.to_parquet(folder / f"{seed:06}.parquet", index=False, compression=None)
        size += frame.memory_usage().sum()
    return size


def measure(folder: Path, n_workers: int, memory: int) -> tuple[rsim.Model, list[Pass], float, int]:
    """The model, its passes, the seconds that it took, and the workers' peak memory."""
    with (
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            memory_limit=memory,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        frame, meter = dd.read_parquet(folder), Meter(client)
        workers = set(client.nthreads())
        start = time.perf_counter()
        with dask.config.set(scheduler=meter):
            model = rsim.dask.fit(frame, "y", family="gamma", smooth="auto")
        seconds = time.perf_counter() - start
        if set(client.nthreads()) != workers:
            raise SystemExit("A worker was restarted, which spoils the figures. Raise --memory.")
        return model, meter.passes, seconds, max(client.run(peak_memory).values())


def passes_by_option() -> str:
    """The times that each option reads the rows, on a frame of 200,000."""
    X, y, _ = Portfolio().draw(200_000, 0)
    rng = np.random.default_rng(0)
    gaps = X["x0"].mask(rng.random(len(y)) < 0.1)
    when = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 1500, len(y)), "D")
    cases: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "None": ({}, {}),
        '`missing="keep"`': ({"x0": gaps}, {"missing": "keep"}),
        "A date": ({"when": when}, {}),
        "A factor of 20,000 levels": (
            {"id": rng.integers(0, 20_000, len(y))},
            {"categorical": "id"},
        ),
        **{f'`{name}="auto"`': ({}, {name: "auto"}) for name in AUTOMATIC},
        "Those four together": ({}, dict.fromkeys(AUTOMATIC, "auto")),
    }
    rows = []
    for label, (columns, options) in cases.items():
        graphs = []

        def scheduler(graph: Any, keys: Any, graphs: list[Any] = graphs, **_: Any) -> Any:
            graphs.append(graph)
            return dask.get(graph, keys)

        with dask.config.set(scheduler=scheduler):
            frame = dd.from_pandas(X.assign(y=y, **columns), npartitions=4)
            rsim.dask.fit(frame, "y", **{"family": "gamma"} | options)
        rows.append([label, len(graphs)])
    return table("Passes with each option", ["Option", "Passes"], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=positive, default=2, help="processes (default 2)")
    parser.add_argument("--memory", type=positive, default=500, help="MB each (default 500)")
    parser.add_argument("--partitions", type=positive, default=80, help="files (default 80)")
    parser.add_argument("--rows", type=positive, default=250_000, help="in each (default 250000)")
    add_out_option(parser)
    args = parser.parse_args(arguments)
    warnings.simplefilter("ignore", rsim.FitWarning)

    args.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=args.out) as name:
        size = write_partitions(Path(name), args.partitions, args.rows)
        model, passes, seconds, peak = measure(Path(name), args.workers, args.memory * 10**6)
    n_rows, total = args.partitions * args.rows, Pass(*np.sum(passes, axis=0))
    X, _, link = Portfolio().draw(NEW_ROWS, args.partitions)  # a seed that no partition has
    error = np.sqrt(np.mean((np.log(model.predict(X)) - link) ** 2))
    results, traffic = np.array([total.results, total.traffic]) / args.partitions / 1e3
    rows = {
        "Rows": f"{n_rows:,}, in {args.partitions:,} partitions",
        "Their size in memory": f"{size / 1e6:,.0f} MB",
        "Workers": f"{args.workers}, of one thread and {args.memory:,} MB",
        "Whole fit": duration(seconds),
        "Of which on the client, between passes": duration(seconds - total.seconds),
        "Passes": len(passes),
        "Workers' processor time for a row, all passes": duration(total.cpu_seconds / n_rows),
        "Results sent for a partition, all passes": f"{results:,.0f} kB",
        "All traffic for a partition, all passes": f"{traffic:,.0f} kB",
        "Peak memory of a worker": f"{peak / 1e6:.0f} MB",
        "Root mean square error of the log mean, on new rows": f"{error:.4f}",
    }
    print(table("One fit on a local cluster", ["Measure", "Figure"], rows.items()))
    print(passes_by_option())


if __name__ == "__main__":
    main()
