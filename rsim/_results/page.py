"""`Fit.report`: one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import io
import os
from html import escape
from typing import TYPE_CHECKING

from rsim._atomic import check_writable, write_text
from rsim._results.flagged import with_rows
from rsim._results.layout import STYLE, Section, as_html, section_html
from rsim._results.plots import KINDS, draw, require_matplotlib
from rsim._results.summary import summarise
from rsim._results.text import plain

if TYPE_CHECKING:
    from rsim._results.fit import Fit

# A page is for reading; `Fit.diagnostics` has every row.
LISTED_ROWS = 50
# In inches, and dots per inch: sharp on a dense screen at half the page's width.
PANEL_SIZE, RESOLUTION = (5.2, 3.9), 170
# The browser itself then refuses any script or request, whatever the names hold.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

CAPTIONS = {
    "link": "The response against the index, with the fitted link and its pointwise band.",
    "effects": "How much each feature matters, on a scale that lets them be compared.",
    "qq": "Points near the line agree with the fitted error law. Outliers are ranked apart.",
    "leverage": "Rows high or low have odd responses; rows to the right have odd features.",
    "cv": "The loss on held-out rows at each candidate bandwidth.",
    "influence": "How far each row moves the fit. Under Tukey's loss, gross outliers do not.",
}
PAGE_STYLE = """
body { margin: 0; color: #1c2733; background: #fff; font: 15px system-ui, sans-serif; }
main.rsim { max-width: 62em; margin: 0 auto; padding: 1.5em 1.2em 3em; }
main.rsim h2 { font-size: 1.6em; }
main.rsim h3 { font-size: 1.15em; color: #0b4f8a; margin-top: 1.8em; break-after: avoid; }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(22em, 100%), 1fr)); }
.plots { gap: 1.4em 2em; }
figure { margin: 0; break-inside: avoid; }
img { width: 100%; height: auto; }
figcaption { font-size: .88em; color: #55626f; }
"""


def write_report(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write the summary, the plots and the flagged rows as one page.

    Parameters
    ----------
    fit : Fit
    path : str or path-like
        It is replaced in one step, or not at all.
    """
    require_matplotlib()
    check_writable(path)
    document = summarise(fit, listed_rows=0)._document
    title = f"{document.title} of {plain(fit._parameters.response_name)}"
    lines = [
        "<!DOCTYPE html>",
        '<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{STYLE}{PAGE_STYLE}</style></head>",
        '<body><main class="rsim">',
        as_html(document._replace(title=title)),
        '<h3>Plots</h3><div class="plots">',
        *(_figure(fit, kind) for kind in KINDS),
        "</div>",
        *map(section_html, _flagged_rows(fit)),
        "</main></body></html>\n",
    ]
    write_text(path, "\n".join(lines))


def _figure(fit: Fit, kind: str) -> str:
    # A figure made without pyplot needs no window, and is freed like any other object.
    from matplotlib.figure import Figure

    figure, image = Figure(PANEL_SIZE, layout="constrained"), io.BytesIO()
    draw(fit, kind, figure.subplots())
    figure.savefig(image, format="png", dpi=RESOLUTION, metadata={"Software": None})
    data = base64.b64encode(image.getvalue()).decode("ascii")
    return (
        f'<figure><img alt="The {kind} plot" src="data:image/png;base64,{data}">'
        f"<figcaption>{escape(CAPTIONS[kind])}</figcaption></figure>"
    )


def _flagged_rows(fit: Fit) -> list[Section]:
    results = fit._results
    kinds = (
        ("Outlying rows, worst first", results.outliers, "outlier"),
        ("Leverage points, largest residual first", results.leverage_points, "leverage point"),
    )
    return [
        with_rows(Section(title), fit, flags, LISTED_ROWS, noun)
        for title, flags, noun in kinds
        if flags.any()
    ]
