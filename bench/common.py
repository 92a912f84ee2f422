"""What the benchmarks share: options, Markdown tables, parallel runs, warnings, figures and R."""

from __future__ import annotations

import argparse
import math
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import rsim

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_INDEX = "no evidence that y depends on any index"
# A phrase from each warning's message, under a name short enough for a table.
WARNING_PHRASES = {
    "no index": NO_INDEX,
    "no convergence": "did not converge",
    "second direction": "a second direction",
    "split index": "splits the index",
    "wrong family": "do not match the",
    "redundant column": "exact combination",
    "few rows": "very few",
    "extrapolation": "beyond the fitted range",
}
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d1342f", "#666666"


def positive(text: str) -> int:
    """An option's value as a count."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a positive whole number")
    return int(text)


def add_run_options(parser: argparse.ArgumentParser, reps: int, what: str) -> None:
    parser.add_argument("--reps", type=positive, default=reps, help=f"{what} (default {reps})")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: every core)")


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


def verdict(holds: bool) -> str:
    return "yes" if holds else "**no**"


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


def noting_warnings(call: Callable[[], Any]) -> tuple[Any, set[str]]:
    """The call's result, and the kinds of `FitWarning` that it raised. None is shown."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    messages = (str(each.message) for each in caught if issubclass(each.category, rsim.FitWarning))
    return result, {
        next((kind for kind, phrase in WARNING_PHRASES.items() if phrase in message), "other")
        for message in messages
    }


def count_kinds(kinds: Iterable[set[str]]) -> str:
    """How many fits raised each kind of warning."""
    raised = sorted(kind for each in kinds for kind in each)
    return ", ".join(f"{kind} ({raised.count(kind)})" for kind in dict.fromkeys(raised)) or "none"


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


def run_r(program: str, timeout: float | None = None, **arrays: np.ndarray) -> np.ndarray:
    """Run R with the arrays bound to their names, and return its numeric vector `result`."""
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
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=timeout)
        if done.returncode:
            raise RuntimeError(f"R failed: {done.stderr.strip()}")
        return np.fromfile(folder / "result")
