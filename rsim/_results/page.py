"""`Fit.report`: one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from rsim._atomic import check_writable, write_text
from rsim._inference.components import Component
from rsim._inference.validation import Groups, add_by_group, by_rate
from rsim._results import prose
from rsim._results.document import STYLE, Section, as_html, section_html
from rsim._results.findings import Findings, FittedRows
from rsim._results.flagged import with_rows
from rsim._results.noise import noise_section
from rsim._results.plots import draw, overview, require_matplotlib
from rsim._results.sections import (
    estimate_sections,
    largest,
    relativity_section,
    term_section,
    totals_section,
)
from rsim._results.summary import closing, opening, warning_section
from rsim._results.text import plain
from rsim._typing import Codes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A page is for reading; `Fit.diagnostics` has every row.
ROWS_ON_PAGE = 50
# In inches, and dots per inch: sharp on a dense screen at half the page's width.
IMAGE_SIZE, RESOLUTION = (5.2, 4.1), 170
TERMS_ACROSS = 3
# The browser itself then refuses any script or request, whatever the names hold.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

CAPTIONS = {
    "link": "The response against the sum of the terms, with the fitted curve.",
    "effects": "Numbers per standard deviation; levels and curves against their reference.",
    "calibration": "Points near the line mean that the predictions add up. Outliers count in full.",
    "qq": "Points near the line agree with the fitted law. Outliers are ranked apart.",
    "leverage": "Rows high or low have odd responses; rows to the right have odd features.",
    "cv": "The loss on held-out rows at each candidate bandwidth.",
    "influence": "How far each row moves the fit. Under Tukey's loss, gross outliers do not.",
    "dispersion": "Where the rows are noisier. A factor of 4 doubles their scatter.",
}
PAGE_STYLE = """
body { margin: 0; color: #1c2733; background: #fff; font: 15px system-ui, sans-serif; }
main.rsim { max-width: 62em; margin: 0 auto; padding: 1.5em 1.2em 3em; }
main.rsim h2 { font-size: 1.6em; }
main.rsim h3 { font-size: 1.15em; color: #0b4f8a; margin-top: 1.8em; break-after: avoid; }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(22em, 100%), 1fr)); }
.plots { gap: 1.4em 2em; }
.terms { display: grid; grid-template-columns: repeat(3, 1fr); gap: .6em; }
.cells2 { grid-column: span 2; } .cells3 { grid-column: span 3; }
details { border-bottom: 1px solid #8883; padding: .4em 0; }
summary { cursor: pointer; overflow-wrap: anywhere; }
details h3 { display: none; }
@media (max-width: 34em) {
  main.rsim { padding: 1em .7em; } main.rsim .scroll { font-size: .78em; }
  main.rsim th, main.rsim td { padding: .22em .35em; }
  .terms { display: block; }
  main.rsim tr > :first-child { min-width: 6.5em; }
}
figure { margin: 0; break-inside: avoid; }
img { width: 100%; height: auto; }
figcaption { font-size: .88em; color: #55626f; }
"""


def write_report(found: Findings, fitted: FittedRows, path: str | os.PathLike[str]) -> None:
    """`Fit.report`. The file is replaced in one step, or not at all."""
    require_matplotlib()
    check_writable(path)
    title = f"{prose.title(found)} of {found.response()}"
    outliers = Section("Outliers", list(prose.on_outliers(found)))
    lines = [
        "<!DOCTYPE html>",
        '<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{STYLE}{PAGE_STYLE}</style></head>",
        '<body><main class="rsim">',
        as_html(title, opening(found)),
        *_sections(warning_section(found), term_section(found)),
        *_term_plots(found, fitted),
        *_sections(*estimate_sections(found)),
        *_relativities(found),
        *_validation(found, fitted),
        *_sections(outliers, *_flagged_rows(fitted), noise_section(found)),
        *_plots(found, fitted),
        *_sections(*closing(found)),
        "</main></body></html>\n",
    ]
    write_text(path, "\n".join(lines))


def _sections(*sections: Section) -> list[str]:
    return [section_html(section) for section in sections if not section.is_empty]


def _term_plots(found: Findings, fitted: FittedRows) -> Iterator[str]:
    from rsim._results.panels import terms

    views, caption = terms.choose(found, fitted)
    yield f'<p class="note">{escape(caption)}</p><div class="terms">'
    for row in terms.arrange(views, TERMS_ACROSS):
        for view in row:
            size = view.cells * terms.CELL_SIZE[0], view.height
            image = _image(view.draw, size, view.title)
            yield f'<figure class="cells{view.cells}">{image}</figure>'
    yield "</div>"


def _plots(found: Findings, fitted: FittedRows) -> Iterator[str]:
    yield '<h3>Checks</h3><div class="plots">'
    varying = ["dispersion"] * (found.parameters.dispersion is not None)
    for kind in dict.fromkeys(["link", "calibration", *overview(found), *varying]):
        image = _image(partial(draw, found, fitted, kind), IMAGE_SIZE, f"The {kind} plot")
        yield f"<figure>{image}<figcaption>{escape(CAPTIONS[kind])}</figcaption></figure>"
    yield "</div>"


def _image(paint: Callable[[Axes], object], size: tuple[float, float], description: str) -> str:
    # A figure made without pyplot needs no window, and is freed like any other object.
    from matplotlib.figure import Figure

    figure, image = Figure(size, layout="constrained"), io.BytesIO()
    paint(figure.subplots())
    figure.savefig(image, format="png", dpi=RESOLUTION, metadata={"Software": None})
    data = base64.b64encode(image.getvalue()).decode("ascii")
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _relativities(found: Findings) -> Iterator[str]:
    yield "<h3>Relativities</h3>"
    for term in (each for column in found.ranked for each in found.with_gaps(column)):
        if term in found.relativities and term.is_kept and not term.is_interaction:
            yield _folded(relativity_section(found, [term], plain(term.name)))


def _validation(found: Findings, fitted: FittedRows) -> Iterator[str]:
    scored, has_ratio = fitted.scored, found.is_multiplicative
    totals = add_by_group(scored, by_rate(scored))
    note = "These are the fitted rows, outliers included. Use validate() on others for a fair test."
    section = totals_section("Observed and fitted totals", "decile of the fit", totals, has_ratio)
    yield section_html(section._replace(notes=[note]))
    codes = fitted.results.rows.codes
    for term in found.ranked:
        if term.is_categorical and codes is not None:
            totals = add_by_group(scored, _largest_levels(term, codes[:, term.axes[0].column]))
            yield _folded(totals_section(f"By {plain(term.name)}", "level", totals, has_ratio))


def _largest_levels(term: Component, codes: Codes) -> Groups:
    """A group for each level that a table has room for, and one for the rest."""
    shown, levels = (
        largest(np.bincount(codes, minlength=term.n_levels).astype(float)),
        term.levels(),
    )
    places = np.full(term.n_levels, len(shown))
    places[shown] = np.arange(len(shown))
    return Groups([*(levels[code] for code in shown), "(the others)"], places[codes])


def _folded(section: Section) -> str:
    """A section that opens on a click, so that hundreds of levels do not bury the rest."""
    return f"<details><summary>{escape(section.title)}</summary>{section_html(section)}</details>"


def _flagged_rows(fitted: FittedRows) -> list[Section]:
    results = fitted.results
    kinds = (
        ("Outlying rows, worst first", results.outliers, "outlier"),
        ("Leverage points, largest residual first", results.leverage_points, "leverage point"),
    )
    return [
        with_rows(Section(title), fitted, flags, ROWS_ON_PAGE, noun)
        for title, flags, noun in kinds
        if flags.any()
    ]
