"""What the benchmarks share: options, Markdown tables, parallel runs, warnings, figures and R."""

from __future__ import annotations

import argparse
import math
import os
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import rsim

if TYPE_CHECKING:
    from matplotlib.figure import Figure

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d1342f", "#666666"


def positive(text: str) -> int:
    """An option's value as a count."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a positive whole number")
    return int(text)


def add_jobs_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: every core)")


def add_run_options(parser: argparse.ArgumentParser, reps: int, what: str) -> None:
    parser.add_argument("--reps", type=positive, default=reps, help=f"{what} (default {reps})")
    add_jobs_option(parser)


def add_out_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("build/bench"), help="output folder (default build/bench)"
    )


def add_subset_option(parser: argparse.ArgumentParser, flag: str, names: Iterable[str]) -> None:
    choices = list(names)
    text = f"any of {', '.join(choices)} (default: all)"
    parser.add_argument(
        flag, nargs="+", choices=choices, default=choices, metavar="NAME", help=text
    )


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A titled Markdown table, padded so that it also reads well in a terminal."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, row, widths)) for row in cells)
    return f"### {title}\n\n" + "".join(f"| {line} |\n" for line in lines)


def duration(seconds: float) -> str:
    for name, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {name}"
    return f"{seconds * 1e6:.3g} µs"


def standard_error(values: ArrayLike) -> float:
    """The Monte Carlo standard error of a mean."""
    values = np.asarray(values, float)
    return float(values.std(ddof=1)) / math.sqrt(len(values)) if len(values) > 1 else math.nan


def mean_cell(values: ArrayLike, digits: int) -> str:
    return f"{np.mean(values):.{digits}f} ± {standard_error(values):.{digits}f}"


def percent_cell(values: ArrayLike) -> str:
    return mean_cell(100 * np.asarray(values, float), 1)


def stream(
    function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], jobs: int, label: str
) -> Iterator[Any]:
    """The function's result for each tuple of arguments, in order, under a progress bar."""
    from joblib import Parallel, delayed
    from tqdm import tqdm

    results = Parallel(jobs, return_as="generator")(delayed(function)(*task) for task in tasks)
    yield from tqdm(results, label, len(tasks), leave=False, disable=None)


def noting_warnings(call: Callable[[], Any]) -> tuple[Any, list[str]]:
    """The call's result, and the message of each `FitWarning` that it raised. None is shown."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(each.message) for each in caught if each.category is rsim.FitWarning]


def fit_quietly(X: Any, y: Any, n_threads: int = 1, **options: Any) -> rsim.Fit:
    return noting_warnings(lambda: rsim.fit(X, y, n_threads=n_threads, **options))[0]


def new_figure(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and its grid of axes. It bypasses pyplot, so that it needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(size, dpi=110, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
    return figure, axes


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which takes a third of the space, and print its Markdown."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    path.parent.mkdir(parents=True, exist_ok=True)
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    print(f"![{path.stem}]({path.as_posix()})\n")


def run_r(program: str, **arrays: np.ndarray) -> np.ndarray:
    """Run R on one thread, with the arrays bound to their names, and return its `result`."""
    with tempfile.TemporaryDirectory() as name:
        folder, lines = Path(name), []
        for variable, array in arrays.items():
            array.astype(float, copy=False).T.tofile(folder / variable)  # R stores by column
            lines.append(f'{variable} <- readBin("{variable}", "double", {array.size})')
            if array.ndim == 2:
                lines.append(f"dim({variable}) <- c{array.shape}")
        lines += [program, 'writeBin(as.double(result), "result")']
        (folder / "program.R").write_text("\n".join(lines))
        command = ["Rscript", "--vanilla", "program.R"]
        variables = os.environ | dict.fromkeys(THREAD_VARIABLES, "1")
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"R failed: {done.stderr.strip()}")
        return np.fromfile(folder / "result")


@cache
def has_r(package: str) -> bool:
    program = f'result <- nzchar(system.file(package = "{package}"))'
    return shutil.which("Rscript") is not None and bool(run_r(program)[0])
