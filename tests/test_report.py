"""The HTML report."""

import base64
import os
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import rsim

pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")

NAME = '<script>alert("$1$")</script>'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    labels = [f"<b>{i}" for i in range(800)]
    X = pd.DataFrame(rng.normal(size=(800, 2)), labels, [NAME, "âge"])
    y = (X.sum(axis=1) + rng.normal(size=800) / 10).rename(NAME)
    y.iloc[:70] += 10 * np.arange(1, 71)
    X.iloc[100, 0] = 50
    return rsim.fit(X, y)


@pytest.fixture(scope="module")
def page(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "page.html"
    fit.report(path)
    return Page(path.read_text(encoding="utf-8"))


def test_the_page_needs_nothing_else(page):
    assert not {"script", "link", "iframe", "object", "a"} & set(page.tags)
    assert not any("url(" in text or "@import" in text for text in page.texts)
    images = [value for name, value in page.attributes if name in ("src", "href")]
    assert len(images) == 7 + 2  # the panels, and the terms
    for image in images:
        assert base64.b64decode(image.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"


def test_names_and_labels_are_plain_text(page):
    assert {NAME, "âge"} <= set(page.texts)
    assert "b" not in page.tags


def test_flagged_rows_are_capped_and_worst_first(page, fit):
    *outliers, leverage = [text for text in page.texts if text.startswith("<b>")]
    assert outliers == [f"<b>{i}" for i in range(69, 19, -1)]
    assert leverage == "<b>100"
    assert f"The worst 50 of {fit.outliers.sum()} outliers are listed." in page.texts


def test_a_missing_folder_is_an_error_that_leaves_nothing(fit, tmp_path):
    with pytest.raises(FileNotFoundError):
        fit.report(tmp_path / "absent" / "page.html")
    assert not list(tmp_path.iterdir())


def test_a_summary_needs_no_matplotlib_and_a_report_no_window(tmp_path):
    program = """
import sys, rsim
fit = rsim.fit(*rsim.datasets.simulate(random_state=0), family="loggamma")
str(fit.summary())
assert not {"matplotlib", "pandas"} & set(sys.modules)
fit.report("page.html")
assert "matplotlib.pyplot" not in sys.modules
"""
    environment = os.environ | {"MPLBACKEND": "qtagg"}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "page.html").exists()


def test_it_holds_the_relativities_and_the_totals_of_each_level(tmp_path):
    rng = np.random.default_rng(1)
    X = pd.DataFrame({NAME: rng.choice(["<i>", "b", "c"], 300)})
    y = rng.poisson(np.where(X[NAME] == "b", 4, 2))
    fit = rsim.fit(X, y, family="poisson", linear=NAME)
    fit.report(tmp_path / "page.html")
    page = Page((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert not {"script", "i"} & set(page.tags)
    assert {f"{ratio:.3f}" for ratio in fit.relativities().relativity} <= set(page.texts)
    at, wanted = page.texts.index("<i>"), fit.validate(X, y, NAME).loc["<i>"]
    wanted = wanted[["rows", "observed", "predicted", "ratio", "deviance"]]
    shown = [float(text) for text in page.texts[at + 1 : at + 6]]
    np.testing.assert_allclose(shown, wanted, rtol=1e-3)
