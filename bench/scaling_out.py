"""Fit Parquet data several times larger than a local Dask cluster's memory, and meter each pass.

The same rows are written and fitted once for each partition size. They go to a temporary folder
under OUT, which needs about as much free space as the data's size in memory.
"""

from __future__ import annotations

import argparse
import math
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import designs
import numpy as np
import pandas as pd
import psutil
from common import add_out_option, positive, table
from distributed import Client, LocalCluster

import rsim

N_COLUMNS = 10
ROW_BYTES = 8 * (N_COLUMNS + 1)
# Rows drawn from one seed. A partition is a whole number of these, so every size has the same rows.
DRAW_ROWS = 100_000
DRAWS_PER_PARTITION = (1, 3)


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


def write_partitions(folder: Path, n_draws: int, per_partition: int) -> None:
    design, names = designs.speed(DRAW_ROWS, N_COLUMNS), [f"x{j}" for j in range(N_COLUMNS)]
    for first in range(0, n_draws, per_partition):
        draws = [design.draw(seed) for seed in range(first, first + per_partition)]
        frame = pd.concat(pd.DataFrame(draw.X, columns=names).assign(y=draw.y) for draw in draws)
        options = {"index": False, "compression": None, "use_dictionary": False}
        frame.to_parquet(folder / f"{first:06}.parquet", **options)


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
            model = rsim.dask.fit(frame, "y", family="loggamma")
        seconds = time.perf_counter() - start
        if set(client.nthreads()) != workers:
            raise SystemExit("A worker was restarted, which spoils the figures. Raise --memory.")
        return model, meter.passes, seconds, max(client.run(peak_memory).values())


def report(folder: Path, n_rows: int, per_partition: int, options: Any) -> dict[str, str]:
    model, passes, seconds, peak = measure(folder, options.workers, options.memory * 10**6)
    design, n_partitions = designs.speed(n_rows, N_COLUMNS), n_rows // DRAW_ROWS // per_partition
    costs = np.array(passes)
    # The first pass counts the rows, the next finds their ranges, and two more fetch the sample and
    # the tails. The rest are sums.
    typical = Pass(*np.median(costs[4:], axis=0))
    return {
        "Rows in a partition": f"{per_partition * DRAW_ROWS:,}",
        "Partitions": f"{n_partitions:,}",
        "Passes": str(len(passes)),
        "Whole fit": f"{seconds:.0f} s",
        "Of which on the client, between passes": f"{seconds - costs[:, 0].sum():.1f} s",
        "Median pass of sums": f"{typical.seconds:.1f} s",
        "Its worker CPU time for a row": f"{typical.cpu_seconds / n_rows * 1e9:.0f} ns",
        "Its results sent": f"{typical.results / 1e6:.2f} MB",
        "The same for a partition": f"{typical.results / n_partitions / 1e3:.1f} kB",
        "All its network traffic": f"{typical.traffic / 1e6:.2f} MB",
        "That traffic for a partition": f"{typical.traffic / n_partitions / 1e3:.1f} kB",
        "Results sent for the sample": f"{passes[2].results / 1e6:.2f} MB",
        "Results sent for the tails": f"{passes[3].results / 1e6:.2f} MB",
        "Peak memory of a worker": f"{peak / 1e6:.0f} MB",
        "Index error over the information bound": (
            f"{design.index_error(model.coef) / design.bound:.2f}"
        ),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=positive, default=2, help="processes (default 2)")
    parser.add_argument("--memory", type=positive, default=500, help="MB each (default 500)")
    parser.add_argument("--ratio", type=float, default=4.0, help="data over memory (default 4)")
    add_out_option(parser)
    options = parser.parse_args(arguments)

    limit, step = options.workers * options.memory * 10**6, math.lcm(*DRAWS_PER_PARTITION)
    n_draws = step * math.ceil(options.ratio * limit / ROW_BYTES / DRAW_ROWS / step)
    n_rows, columns = n_draws * DRAW_ROWS, []
    options.out.mkdir(parents=True, exist_ok=True)
    for per_partition in DRAWS_PER_PARTITION:
        with tempfile.TemporaryDirectory(dir=options.out) as folder:
            write_partitions(Path(folder), n_draws, per_partition)
            columns.append(report(Path(folder), n_rows, per_partition, options))
    header, *rows = ([name, *(column[name] for column in columns)] for name in columns[0])
    title = (
        f"{n_rows:,} rows of {N_COLUMNS} columns ({n_rows * ROW_BYTES / 1e9:.2f} GB) on "
        f"{options.workers} workers of {options.memory} MB"
    )
    print(table(title, header, rows))


if __name__ == "__main__":
    main()
