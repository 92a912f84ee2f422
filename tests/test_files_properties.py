"""Seeded searches for a table that reads back wrongly, and for bytes that crash the reader."""

import contextlib
import csv
import gzip
import io
import traceback
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rsim._files import ReadOptions, open_file
from rsim._files.numerals import parse_numeral

pytestmark = pytest.mark.filterwarnings("ignore::rsim.FitWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

cents = st.integers(-(10**11), 10**11)
words = st.text("abü €,;\t|\"'\n", max_size=6).map(lambda text: f"w{text}w")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "table"


def spell(amount, mark, gap, currency):
    digits = f"{amount / 100:_.2f}".replace(".", mark).replace("_", gap)
    return currency.format(digits)


@st.composite
def styles(draw):
    mark, other = draw(st.sampled_from([".,", ",."]))
    gap = draw(st.sampled_from(["", other, "'", " ", "\u00a0"]))
    return mark, gap, draw(st.sampled_from(["{}", "${}", "{} €", "CHF {}"]))


@seeded
@given(cents, styles())
def test_a_number_reads_back_in_any_style(amount, style):
    assert parse_numeral(spell(amount, *style)).value(style[0]) == amount / 100


@seeded
@given(st.floats(allow_nan=False))
def test_python_floats_read_back_exactly(number):
    assert parse_numeral(repr(number)).with_point == number


@seeded
@given(
    rows=st.lists(st.tuples(cents, words, st.integers(0, 999)), min_size=2, max_size=8),
    style=styles(),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    extras=st.sets(st.sampled_from(["title", "row numbers", "empty rows", "gzip"])),
)
@example(
    rows=[(0, "ww", 0), (0, "w\t\n\tw", 0)],
    style=(".", "", "{}"),
    delimiter="\t",
    encoding="utf-8",
    line_end="\n",
    quoting=csv.QUOTE_MINIMAL,
    extras=set(),
)
def test_a_table_reads_back_however_it_is_saved(
    path, rows, style, delimiter, encoding, line_end, quoting, extras
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    if "title" in extras:
        writer.writerows([["Costs, 2024"], []])
    records = [["Cost", "ward", "stay"], *([spell(a, *style), b, c] for a, b, c in rows)]
    for number, record in enumerate(records):
        writer.writerow([number or "", *record] if "row numbers" in extras else record)
        if "empty rows" in extras:
            writer.writerow([])
    data = text.getvalue().encode(encoding)
    path.write_bytes(gzip.compress(data) if "gzip" in extras else data)

    table = open_file(path, expected=["cost"])
    amounts, wards, stays = zip(*rows, strict=True)
    assert table.names == ["Cost", "ward", "stay"]
    np.testing.assert_allclose(table.column("cost"), np.array(amounts) / 100, rtol=1e-15)
    assert tuple(table.column("ward")) == wards
    assert tuple(table.column("stay")) == stays


@seeded
@given(st.lists(cents, min_size=3, max_size=20), words, st.data())
def test_a_word_among_numbers_is_reported_in_its_row(path, amounts, word, data):
    cells = [amount / 100 for amount in amounts]
    row = data.draw(st.integers(0, len(cells)))
    cells.insert(row, word)
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("y", "x"), *((cell, 1) for cell in cells)])
    with pytest.raises(ValueError, match=rf"in data row {row + 1} "):
        open_file(path, expected=["y"]).column("y")


fragments = st.sampled_from(
    [*'\n\n\n,,,;\t "1205.-e$y', "NA", "True", "Total", "\r", "é", "\ufeff"]
)


@settings(seeded, max_examples=400)
@given(
    st.binary(max_size=40) | st.lists(fragments, max_size=40).map("".join).map(str.encode),
    st.builds(
        ReadOptions,
        decimal=st.sampled_from([None, ".", ","]),
        header_row=st.sampled_from([None, None, 0, 1, 2]),
    ),
)
def test_any_bytes_give_a_table_or_a_plain_error(path, data, options):
    path.write_bytes(data)
    with only_our_errors():
        table = open_file(path, options, ["y"])
        for name in table.names:
            for kind in ("auto", "number", "category", "text"):
                with only_our_errors():
                    assert table.column(name, kind).index.equals(table.index)


@contextlib.contextmanager
def only_our_errors():
    """Let through any exception but a ValueError that the reader raised on purpose."""
    try:
        yield
    except ValueError as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        if not {"_data", "_files"} & set(Path(origin.filename).parts) or not origin.line.startswith(
            "raise"
        ):
            raise
