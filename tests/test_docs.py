"""The README's and the manual's examples run, and their links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from rsim._command import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.filterwarnings("ignore::rsim.FitWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run_and_print(page, capsys):
    plt.switch_backend("agg")
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b", printed, re.I)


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
