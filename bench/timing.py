"""Clocks for rsim and its peers, and a description of the hardware."""

from __future__ import annotations

import os
import platform
import subprocess
import sys
import timeit
import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from pathlib import Path

import joblib
import numpy as np
from common import duration, has_r, run_r, table
from designs import Sample

import rsim
from rsim._native import native

Pair = Sequence[float]  # rsim's seconds, and its yardstick's

# A call is repeated for about this long, and at least twice; the least time counts.
BUDGET_SECONDS = 0.5
# Quicker calls are timed in runs of this length, which dwarfs the clock's own cost.
RUN_SECONDS = 0.002

# Least squares on the log response is ppr's quickest setting.
_PPR = f"""
times <- c()
while (length(times) < 2 || sum(times) < {BUDGET_SECONDS}) {{
  began <- Sys.time()
  ppr(x, y, nterms = 1)
  times <- c(times, as.double(difftime(Sys.time(), began, units = "secs")))
}}
result <- min(times)
"""


def least_times(*calls: Callable[[], object]) -> list[float]:
    """The least seconds that each call takes. They take turns, so as to share any disturbance."""
    best = [timeit.timeit(call, number=1) for call in calls]
    spent, rounds = sum(best), 1
    while rounds < 2 or spent < BUDGET_SECONDS * len(calls):
        for i, call in enumerate(calls):
            number = max(1, int(RUN_SECONDS / best[i]))
            seconds = timeit.timeit(call, number=number)
            best[i], spent = min(best[i], seconds / number), spent + seconds
        rounds += 1
    return best


def ratio_table(title: str, rows: Iterable[tuple[str, str, Pair]]) -> str:
    """Each row is some work, its yardstick, and their times."""
    cells = [
        [work, duration(ours), yardstick, duration(theirs), f"{ours / theirs:.3g}"]
        for work, yardstick, (ours, theirs) in rows
    ]
    return table(title, ["Work", "rsim", "Against", "Its time", "Ratio"], cells)


def time_ppr(sample: Sample) -> float:
    """The least seconds that R's ppr takes, without R's start or the transfer of data."""
    return float(run_r(_PPR, x=sample.X, y=sample.y)[0])


def time_statement(statement: str) -> float:
    """Its seconds in a fresh interpreter, which runs in this folder, away from the source."""
    program = f"from time import perf_counter as now; t = now(); {statement}; print(now() - t)"
    return float(
        subprocess.check_output([sys.executable, "-c", program], cwd=Path(__file__).parent)
    )


def peak_bytes(call: Callable[[], object]) -> int:
    """The most that the call holds at once in Python objects and NumPy arrays.

    Resident size would count the pages of a mapped file, which the system can take back at will.
    """
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def hardware() -> list[tuple[str, object]]:
    processor, cpuinfo = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if cpuinfo.exists():
        fields = (line.partition(":") for line in cpuinfo.read_text().splitlines())
        processor = next((v.strip() for k, _, v in fields if k.strip() == "model name"), processor)
    facts: list[tuple[str, object]] = [("Processor", processor), ("Cores", joblib.cpu_count())]
    if hasattr(os, "sysconf"):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        facts.append(("Memory", f"{size / 2**30:.0f} GiB"))
    blas = np.show_config("dicts")["Build Dependencies"]["blas"]
    build = native.current_build()
    facts += [
        ("System", f"{platform.system()} {platform.machine()}"),
        ("Python", platform.python_version()),
        ("NumPy", f"{np.__version__} with {blas['name']} {blas.get('version', '')}"),
        ("rsim", f"{rsim.__version__}, {build} build"),
    ]
    peers = "lightgbm", "catboost", "interpret-core", "glum", "scikit-learn", "dask"
    facts += [(name, metadata.version(name)) for name in peers]
    version = run_r('result <- unlist(packageVersion("base"))') if has_r("base") else []
    return [*facts, ("R", ".".join(f"{part:.0f}" for part in version) or "not installed")]
