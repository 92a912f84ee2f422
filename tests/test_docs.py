"""The README's and the manual's examples run and print what is shown, and links lead somewhere.

Run as a script, this rewrites each `output` block with what the example above it prints, and
copies the images that the examples save.
"""

import contextlib
import functools
import inspect
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import rsim
from rsim._command import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```output\n(.*?)^```\n)?", re.M | re.S)
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")
STALE = "Run `python tests/test_docs.py`, and check the prose against the new output."


def run(code, namespace):
    """What an example prints, with its warnings."""
    plt.switch_backend("agg")
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("always", rsim.FitWarning)
        warnings.showwarning = show_warning
        exec(code, namespace)
    plt.close("all")
    return "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())


def show_warning(message, category, *_):
    if category is rsim.FitWarning:
        print(textwrap.fill(f"FitWarning: {message}", 80, subsequent_indent="    "))


def numbers(text):
    return [number.replace(",", "") for number in NUMBER.findall(text)]


def about(number):
    """Another processor rounds differently, and may take a step more."""
    return pytest.approx(float(number), rel=0.02, abs=1.5 * 0.1 ** len(number.partition(".")[2]))


def refreshed(namespace, example):
    code, shown = example.groups()
    printed = run(code, namespace)
    return example[0] if shown is None else f"```python\n{code}```\n\n```output\n{printed}```\n"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(page):
    """Each `rsim` command in the page's shell blocks. Installing is tested by installing."""
    text = "".join(blocks(page, "sh")).replace("\\\n", " ").replace(" && ", "\n")
    return [shlex.split(line)[1:] for line in text.splitlines() if line.startswith("rsim ")]


def benchmarks():
    lines = (line for page in PAGES for line in "".join(blocks(page, "text")).splitlines())
    return sorted({line for line in lines if re.match(r"python (-m )?bench", line)})


@pytest.fixture(autouse=True)
def scratch_checkout(tmp_path, monkeypatch):
    (tmp_path / "rsim" / "datasets").mkdir(parents=True)
    shutil.copy(ROOT / "rsim" / "datasets" / "concrete.csv", tmp_path / "rsim" / "datasets")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run_and_print_what_is_shown(page):
    namespace = {}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        printed = run(code, namespace)
        assert not re.search(r"\bnan\b", printed, re.I)
        if shown:
            assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), STALE
            assert [float(x) for x in numbers(printed)] == list(map(about, numbers(shown))), STALE


@pytest.mark.parametrize(("row", "page"), [("Error", "accuracy.md"), ("Time of a fit", "speed.md")])
def test_the_readme_quotes_the_measured_means(row, page):
    def figures(path, label):
        lines = path.read_text("utf-8").splitlines()
        return numbers(next(line for line in lines if line.startswith(f"| {label} ")))

    measured = figures(ROOT / "docs" / page, "**Mean, fresh tables**")
    assert measured
    assert figures(ROOT / "README.md", row) == measured


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    methods = inspect.getmembers(rsim.Fit, inspect.isfunction)
    functions = [rsim.fit, rsim.from_formula, *(f for name, f in methods if name[0] != "_")]
    names = {name for each in functions for name in inspect.signature(each).parameters}
    names |= {*dir(rsim), *dir(rsim.Fit), *rsim.families.__all__, *rsim.datasets.__all__}
    assert {name for name in {*names, *rsim.core.__all__} - listed if name[0] != "_"} == {"self"}


@pytest.mark.parametrize("command", ["fit", "predict", "validate"])
def test_the_command_page_has_every_flag(command, capsys):
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"--[a-z][a-z-]*[a-z](?=[ ,\]])", capsys.readouterr().out))
    text = (ROOT / "docs" / "command.md").read_text("utf-8")
    assert flags
    assert flags <= set(re.findall(r"--[a-z-]+", text))


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.name)
def test_commands_succeed(page):
    for arguments in commands(page):
        assert main(arguments) == 0


@pytest.mark.parametrize("command", benchmarks())
def test_benchmarks_start_from_the_checkout(command):
    arguments = [sys.executable, *shlex.split(command)[1:], "--help"]
    assert subprocess.check_output(arguments, cwd=ROOT).startswith(b"usage:")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in PAGES:
            if "```output" in (text := page.read_text("utf-8")):
                page.write_text(EXAMPLE.sub(functools.partial(refreshed, {}), text), "utf-8")
        for image in Path().glob("*.png"):
            shutil.copy(image, ROOT / "docs" / "images")
