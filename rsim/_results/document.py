"""A document of facts, tables and notes, laid out as text or as HTML."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from html import escape
from itertools import zip_longest
from typing import NamedTuple

from rsim._results.text import WIDTH, pad, width, wrap

Fact = tuple[str, str]
# The widest gap between a table's columns; the eye loses the row across a wider one.
WIDEST_GAP = 5

# Colours are left to the page, so that this suits a dark notebook too.
STYLE = """
.rsim { max-width: 58em; line-height: 1.45; font-variant-numeric: tabular-nums; }
.rsim h2 { font-size: 1.3em; margin: .2em 0 .6em; overflow-wrap: anywhere; }
.rsim h3 { font-size: 1.05em; margin: 1.5em 0 .4em; }
.rsim p { margin: .5em 0; overflow-wrap: anywhere; }
.rsim .facts { display: flex; flex-wrap: wrap; gap: 0 3em; align-items: flex-start; }
.rsim .facts table { flex: 1 1 18em; width: auto; }
.rsim .scroll { overflow-x: auto; }
.rsim table { border-collapse: collapse; width: 100%; margin: 0; table-layout: auto; }
.rsim th, .rsim td { padding: .22em .6em; text-align: right; border-bottom: 1px solid #8883; }
.rsim .scroll td, .rsim thead th { white-space: nowrap; }
.rsim thead th { border-bottom: 1px solid #888; }
.rsim tr > :first-child { text-align: left; min-width: 8em; }
.rsim tbody th, .rsim .facts td { font-weight: normal; overflow-wrap: anywhere; }
.rsim .note { font-size: .92em; opacity: .8; }
.rsim .warning { border-left: 3px solid #d55e00; background: #d55e0014; padding: .4em .8em; }
"""


class Section(NamedTuple):
    """A heading, then any of: paragraphs, a table whose first column holds names, and notes."""

    title: str
    paragraphs: Sequence[str] = ()
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()


class Document(NamedTuple):
    """Everything that is shown. Each string is printable and has one line."""

    title: str
    left: Sequence[Fact]
    right: Sequence[Fact]
    sections: Sequence[Section]
    warnings: Sequence[str]


def as_text(document: Document) -> str:
    """The document in `WIDTH` columns. The warnings come last, where a terminal leaves the eye."""
    lines = [document.title.center(WIDTH), "=" * WIDTH, *_fact_lines(document)]
    for section in document.sections:
        lines += ["=" * WIDTH, *_section_lines(section)]
    if document.warnings:
        lines += ["=" * WIDTH, "Warnings"]
    for number, warning in enumerate(document.warnings, 1):
        lines += wrap(warning, f"[{number}] ", "    ")
    return "\n".join(line.rstrip() for line in [*lines, "=" * WIDTH])


def as_html(document: Document) -> str:
    """The document as a fragment for `STYLE`. The warnings come first, where a page opens."""
    facts = "".join(_html_table((), column) for column in (document.left, document.right))
    parts = [f"<h2>{escape(document.title)}</h2>", f'<div class="facts">{facts}</div>']
    if document.warnings:
        parts += ["<h3>Warnings</h3>", *(_paragraph(text, "warning") for text in document.warnings)]
    return "\n".join([*parts, *map(section_html, document.sections)])


def section_html(section: Section) -> str:
    """One section as HTML."""
    parts = [f"<h3>{escape(section.title)}</h3>"]
    parts += [_paragraph(text, "text") for text in section.paragraphs]
    if section.rows:
        parts.append(f'<div class="scroll">{_html_table(section.header, section.rows)}</div>')
    return "\n".join([*parts, *(_paragraph(text, "note") for text in section.notes)])


def _fact_lines(document: Document) -> Iterator[str]:
    half = (WIDTH - 4) // 2

    def spread(fact: Fact | None) -> str:
        if fact is None:
            return ""
        return pad(f"{fact[0]}: ", half - width(fact[1])) + fact[1]

    for left, right in zip_longest(map(spread, document.left), map(spread, document.right)):
        left, right = left or "", right or ""
        if max(width(left), width(right)) <= half:
            yield pad(left, WIDTH - half) + right
        else:
            yield from (*wrap(left, "", "  "), *wrap(right, "", "  "))


def _section_lines(section: Section) -> Iterator[str]:
    yield section.title
    for paragraph in section.paragraphs:
        yield from wrap(paragraph)
    if section.rows:
        if section.paragraphs:
            yield ""
        yield from _table_lines(section.header, section.rows)
        if section.notes:
            yield "-" * WIDTH
    for note in section.notes:
        yield from wrap(note)


def _table_lines(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    names, *sizes = (max(map(width, column)) for column in zip(header, *rows, strict=True))
    gap = min(max((WIDTH - names - sum(sizes)) // len(sizes), 2), WIDEST_GAP)
    room = WIDTH - sum(sizes) - gap * len(sizes)
    for i, (name, *cells) in enumerate([header, *rows]):
        if width(name) > room:  # on lines of its own, since cutting could make two names alike
            yield from wrap(name)
            name = ""
        yield pad(name, room) + "".join(
            cell.rjust(size + gap) for cell, size in zip(cells, sizes, strict=True)
        )
        if i == 0:
            yield "-" * WIDTH


def _html_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    head = "".join(f'<th scope="col">{_html(cell)}</th>' for cell in header)
    body = "\n".join(
        f'<tr><th scope="row">{_html(name)}</th>'
        + "".join(f"<td>{_html(cell)}</td>" for cell in cells)
        + "</tr>"
        for name, *cells in rows
    )
    return f"<table>{head and f'<thead><tr>{head}</tr></thead>'}<tbody>\n{body}\n</tbody></table>"


def _paragraph(text: str, kind: str) -> str:
    return f'<p class="{kind}">{_html(text)}</p>'


def _html(text: str) -> str:
    return escape(text, quote=False)
