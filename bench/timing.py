"""Clocks for rsim and its peers, and a description of the hardware."""

from __future__ import annotations

import os
import platform
import shutil
import subprocess
import sys
import timeit
import tracemalloc
from collections.abc import Callable
from functools import cache
from pathlib import Path

import joblib
import numpy as np
from common import run_r
from designs import Array, Sample

import rsim
from rsim._native import native

# A call is repeated for about this long, and at least twice; the least time counts.
BUDGET_SECONDS = 0.5
# Quicker calls are timed in runs of this length, which dwarfs the clock's own cost.
RUN_SECONDS = 0.002

_R_CLOCK = f"""
times <- c()
while (length(times) == 0 || sum(times) < {BUDGET_SECONDS} ||
       (length(times) < 2 && sum(times) < 2)) {{
  began <- Sys.time()
  direction <- estimate()
  times <- c(times, as.double(difftime(Sys.time(), began, units = "secs")))
}}
result <- c(min(times), direction)
"""
# Both peers do least squares on the log response, which is their quickest setting.
R_PEERS = {
    "ppr": "estimate <- function() ppr(x, y, nterms = 1)$alpha",
    # The recipe of ?mgcv::single.index: gam profiles out the link while nlm moves the direction,
    # first under a small unpenalised spline and then under a penalised one. It names no start, so
    # the linear fit is used, with its largest entry held fixed.
    "mgcv": """
suppressMessages(library(mgcv))
estimate <- function() {
  linear <- lm.fit(cbind(1, x), y)$coefficients[-1]
  held <- which.max(abs(linear))
  on_sphere <- function(free) {
    whole <- append(free, 1, held - 1)
    whole / norm(whole, "2")
  }
  profile <- function(link) function(free) {
    rows <- data.frame(y = y, u = drop(x %*% on_sphere(free)))
    gam(link, data = rows, method = "ML")$gcv.ubre
  }
  free <- linear[-held] / linear[held]
  for (link in list(y ~ s(u, k = 5, fx = TRUE), y ~ s(u, k = 10)))
    free <- nlm(profile(link), free)$estimate
  on_sphere(free)
}
""",
}


class Skipped(Exception):
    """A measurement that cannot be made here, with the reason."""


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


@cache
def has_r(package: str) -> bool:
    program = f'result <- nzchar(system.file(package = "{package}"))'
    return shutil.which("Rscript") is not None and bool(run_r(program)[0])


def time_peer(name: str, sample: Sample, limit: float | None = None) -> tuple[float, Array]:
    """An R peer's seconds, without R's start or the transfer of data, and its direction."""
    if not has_r("stats" if name == "ppr" else name):
        raise Skipped(f"{name} is not installed")
    try:
        result = run_r(R_PEERS[name] + _R_CLOCK, limit, x=sample.X, y=sample.y)
    except subprocess.TimeoutExpired:
        raise Skipped(f"no answer in {limit:g} s") from None
    return float(result[0]), result[1:]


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


def duration(seconds: float) -> str:
    for name, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {name}"
    return f"{seconds * 1e6:.3g} µs"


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
    for name, package in (("R", "base"), ("mgcv", "mgcv")):
        version = run_r(f'result <- unlist(packageVersion("{package}"))') if has_r(package) else []
        facts.append((name, ".".join(f"{part:.0f}" for part in version) or "not installed"))
    return facts
