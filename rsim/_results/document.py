"""Sections of facts, tables and notes, laid out as text or as HTML."""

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
.rsim .facts { margin: .6em 0; display: flex; flex-wrap: wrap; gap: 0 3em; align-items: start; }
.rsim .facts table { flex: 1 1 18em; width: auto; }
.rsim .scroll { overflow-x: auto; }
.rsim table { border-collapse: collapse; width: 100%; margin: 0; table-layout: auto; }
.rsim th, .rsim td { padding: .22em .6em; text-align: right; border-bottom: 1px solid #8883; }
.rsim .scroll td, .rsim thead th { white-space: nowrap; }
.rsim thead th { border-bottom: 1px solid #888; }
.rsim tr > :first-child { text-align: left; min-width: 8em; }
.rsim .words { text-align: left; }
.rsim tbody th, .rsim .facts td { font-weight: normal; overflow-wrap: anywhere; }
.rsim .note { font-size: .92em; opacity: .8; }
.rsim .warning { border-left: 3px solid #d55e00; background: #d55e0014; padding: .4em .8em; }
"""


class Section(NamedTuple):
    """A heading, then any of: facts, paragraphs, a table whose first column holds names, and notes.

    Each string is printable and has one line.
    """

    title: str
    paragraphs: Sequence[str] = ()
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()
    facts: Sequence[Fact] = ()  # which fill a left column, and then a right one
    warnings: Sequence[str] = ()
    n_worded: int = 1  # the table's leading columns that hold words, and so are aligned left

    @property
    def is_empty(self) -> bool:
        return not (self.paragraphs or self.rows or self.facts or self.warnings)


def as_text(title: str, sections: Sequence[Section]) -> str:
    """The sections in `WIDTH` columns."""
    lines = [title.center(WIDTH)]
    for section in sections:
        lines += ["=" * WIDTH, *_section_lines(section)]
    return "\n".join(line.rstrip() for line in [*lines, "=" * WIDTH])


def as_html(title: str, sections: Sequence[Section]) -> str:
    """The sections as a fragment for `STYLE`."""
    return "\n".join([f"<h2>{escape(title)}</h2>", *map(section_html, sections)])


def section_html(section: Section) -> str:
    """One section as HTML."""
    parts = [f"<h3>{escape(section.title)}</h3>"] if section.title else []
    if section.facts:
        columns = "".join(_html_table((), column, 1) for column in _two_columns(section.facts))
        parts.append(f'<div class="facts">{columns}</div>')
    parts += [_paragraph(text, "warning") for text in section.warnings]
    parts += [_paragraph(text, "text") for text in section.paragraphs]
    if section.rows:
        table = _html_table(section.header, section.rows, section.n_worded)
        parts.append(f'<div class="scroll">{table}</div>')
    return "\n".join([*parts, *(_paragraph(text, "note") for text in section.notes)])


def _two_columns(facts: Sequence[Fact]) -> tuple[Sequence[Fact], Sequence[Fact]]:
    half = (len(facts) + 1) // 2
    return facts[:half], facts[half:]


def _fact_lines(facts: Sequence[Fact]) -> Iterator[str]:
    half = (WIDTH - 4) // 2

    def spread(fact: Fact | None) -> str:
        if fact is None:
            return ""
        return pad(f"{fact[0]}: ", half - width(fact[1])) + fact[1]

    for pair in zip_longest(*_two_columns(facts)):
        left, right = map(spread, pair)
        if max(width(left), width(right)) <= half:
            yield pad(left, WIDTH - half) + right
        else:
            yield from (*wrap(left, "", "  "), *wrap(right, "", "  "))


def _section_lines(section: Section) -> Iterator[str]:
    if section.title:
        yield section.title
    yield from _fact_lines(section.facts)
    for number, warning in enumerate(section.warnings, 1):
        yield from wrap(warning, f"[{number}] ", "    ")
    for paragraph in section.paragraphs:
        yield from wrap(paragraph)
    if section.rows:
        if section.paragraphs:
            yield ""
        yield from _table_lines(section.header, section.rows, section.n_worded)
        if section.notes:
            yield "-" * WIDTH
    for note in section.notes:
        yield from wrap(note)


def _table_lines(
    header: Sequence[str], rows: Sequence[Sequence[str]], n_worded: int
) -> Iterator[str]:
    names, *sizes = (max(map(width, column)) for column in zip(header, *rows, strict=True))
    gap = min(max((WIDTH - names - sum(sizes)) // len(sizes), 2), WIDEST_GAP)
    room = WIDTH - sum(sizes) - gap * len(sizes)
    for i, (name, *cells) in enumerate([header, *rows]):
        if width(name) > room:  # on lines of its own, since cutting could make two names alike
            yield from wrap(name)
            name = ""
        yield pad(name, room) + "".join(
            " " * gap + (pad(cell, size) if k < n_worded else cell.rjust(size))
            for k, (cell, size) in enumerate(zip(cells, sizes, strict=True), 1)
        )
        if i == 0:
            yield "-" * WIDTH


def _html_table(header: Sequence[str], rows: Sequence[Sequence[str]], n_worded: int) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        name, *others = map(_html, cells)
        looks = [' class="words"' * (k < n_worded) for k in range(1, len(cells))]
        rest = (f"<{tag}{look}>{cell}</{tag}>" for look, cell in zip(looks, others, strict=True))
        return f'<tr><th scope="{"row" if tag == "td" else "col"}">{name}</th>{"".join(rest)}</tr>'

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    body = "\n".join(line(cells, "td") for cells in rows)
    return f"<table>{head}<tbody>\n{body}\n</tbody></table>"


def _paragraph(text: str, kind: str) -> str:
    return f'<p class="{kind}">{_html(text)}</p>'


def _html(text: str) -> str:
    return escape(text, quote=False)
