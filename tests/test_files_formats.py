"""What workbooks and Parquet hold besides plain cells, and what stands beside a table."""

import datetime
import io
import uuid
import zipfile
from decimal import Decimal

import pandas as pd
import pytest

from rsim import FitWarning
from rsim._files import ReadOptions, open_file

openpyxl = pytest.importorskip("openpyxl")
pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")
pytestmark = pytest.mark.filterwarnings("error")

ROWS = [
    ["ward", "stay", "cost"],
    *([w, s, 10.5 * s + 3] for w, s in zip("aaabbb", [9, 4, 7, 2, 8, 1], strict=True)),
]


@pytest.fixture
def read(tmp_path):
    def read(contents, expected=("cost",), **options):
        path = tmp_path / "table"
        if isinstance(contents, pa.Table):
            pq.write_table(contents, path, row_group_size=2)
        elif isinstance(contents, openpyxl.Workbook):
            contents.save(path)
        else:
            path.write_bytes(contents)
        return open_file(path, ReadOptions(**options), expected)

    return read


def workbook(sheets=None, **cells):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in (sheets or {"data": ROWS}).items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for address, value in cells.items():
        sheet[address] = value
    return book


def edited(book, old, new):
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(copy := io.BytesIO(), "w") as target:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return copy.getvalue()


def test_a_merged_value_is_in_each_of_its_rows(read):
    book = workbook(
        {"data": [["Costs by ward"], ["ward", "episode"], [None, *ROWS[0][1:]], *ROWS[1:]]}
    )
    for cells in ("A1:C1", "A2:A3", "B2:C2", "A4:A6", "A7:A9", "B4:B5"):
        book.active.merge_cells(cells)
    table = read(book)
    assert table.names == ROWS[0]
    assert table.column("ward").tolist() == list("aaabbb")
    assert table.column("stay").tolist() == [9, 9, 7, 2, 8, 1]


@pytest.mark.parametrize("saved", [b"<v />", b"<v>0</v>"])
def test_a_formula_that_was_never_computed_is_named(read, saved):
    data = edited(workbook(C3="=B3*2"), b"<v />", saved)
    assert len(read(data).column("stay")) == 6
    with pytest.raises(ValueError, match=r"never computed in data row 2 \(line 3\)"):
        read(data).column("cost")
    with pytest.warns(FitWarning, match="never computed"):
        assert read(data, missing="drop").column("cost").isna().sum() == 1


def test_a_computed_formula_gives_its_value(read):
    assert read(edited(workbook(C3="=B3*2"), b"<v />", b"<v>8</v>")).column("cost")[2] == 8


@pytest.mark.parametrize(
    ("stored", "text"),
    [
        ("a_x000D_\nb", "a\nb"),
        ("a_x000d_b", "a\nb"),
        ("a_x0009_b", "a\tb"),
        ("_x005F_x000D_", "_x000D_"),
    ],
)
def test_escapes_in_a_workbook_are_undone_once(read, stored, text):
    assert read(workbook(A2=stored)).column("ward")[1] == text


def test_a_workbook_gives_codes_and_dates_as_shown(read):
    book = workbook(A2=65, A3=datetime.date(2024, 1, 31), B2=123_456, B3=None)
    book.active["A2"].number_format = "000"
    table = read(edited(book, b"123456", str(2**53 + 1).encode()))
    assert table.as_written("ward").tolist()[:2] == ["065", "2024-01-31"]
    assert table.as_written("stay")[1] == str(2**53 + 1)


def test_a_sheet_is_named_exactly(read):
    book = workbook({"run 1": ROWS[:3], "run_1": ROWS[:4], "1": ROWS})
    for name, n_rows in {"run 1": 2, "run_1": 3, "RUN 1": 2, "1": 6, "2": 3}.items():
        assert len(read(book, sheet=name).index) == n_rows
    with pytest.raises(ValueError, match="exactly"):
        read(book, sheet="run  1")


@pytest.mark.parametrize("expected", [[], ["cost"], ["cost", "ward"]])
@pytest.mark.parametrize(
    "other",
    [
        [["Extract of 2024"]],
        [["name", "meaning"], ["cost", "in francs"], ["ward", "where"], ["stay", "in days"]],
        [["ward", "cost"], ["a", 219], ["b", 124.5]],
    ],
)
def test_notes_and_summaries_do_not_hide_the_sheet_of_data(read, other, expected):
    with pytest.warns(FitWarning, match="'data'"):
        assert read(workbook({"other": other, "data": ROWS}), expected).names == ROWS[0]


def test_a_pivot_table_with_the_same_columns_is_not_fitted(read):
    book = workbook({"pivot": ROWS[:3], "data": ROWS + ROWS[1:] * 3})
    with pytest.warns(FitWarning, match="'data'"):
        assert len(read(book).index) == 24
    with pytest.raises(ValueError, match="`sheet`"):
        read(book, predicting=True)


@pytest.mark.parametrize(
    "notes",
    [{"D3": "checked"}, {"F1": "Notes", "F2": "see", "F12": "below"}, {"E3": "rate", "F3": 0.2}],
)
@pytest.mark.parametrize("form", ["xlsx", "csv"])
def test_a_note_beside_the_table_is_set_aside(read, notes, form):
    book = workbook(**notes)
    text = pd.DataFrame(book.active.values).to_csv(index=False, header=False).encode()
    table = read(book if form == "xlsx" else text)
    assert [name for name in table.names if name not in table.aside] == ROWS[0]
    assert len(table.index) == 6


def test_a_note_that_lengthens_one_line_is_set_aside_or_named(read):
    assert list(read(b"stay,cost\n1,2\n3,4,,checked\n5,7\n").aside) == ["x4"]
    with pytest.raises(ValueError, match="'checked' if it is a note"):
        read(b"stay,cost\n1,2\n3,4,checked\n5,7\n")


def test_a_header_that_comes_again_is_no_row(read):
    with pytest.warns(FitWarning, match="line 4.*header again"):
        assert read(b"stay,cost\n1,2\n3,4\n" * 2).column("cost").tolist() == [2, 4, 2, 4]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7, 3, 5], name="id"),
        pd.RangeIndex(7, 10, name="id"),
        pd.MultiIndex.from_arrays([[7, 3, 5], list("abc")], names=["id", None]),
    ],
)
def test_a_stored_row_index_is_set_aside(read, index):
    table = read(pd.DataFrame({"cost": [1.5, 2.5, 9]}, index).to_parquet())
    assert (table.names, list(table.aside)) == (["cost", "id"], ["id"])
    assert table.as_written("id")[1] == "7"


def test_declared_categories_keep_their_kind_and_order(read):
    frame = pd.DataFrame(
        {
            "zone": pd.Categorical([10, 2, None, 2]),
            "size": pd.Categorical(["low", "high", "NA", "low"], ["low", "high", "NA"], True),
            "ward": pd.Categorical(list("abab"), ["b", "a"]),
            "code": pd.Categorical(["02", "1", "1", "02"]),
        }
    )
    stored = pa.Table.from_pandas(frame)
    bare = read(stored.replace_schema_metadata())
    for table, names in ((read(stored), frame), (bare, frame.columns.drop("ward"))):
        for name in names:
            assert list(table.column(name).cat.categories) == list(frame[name].cat.categories)
            assert table.column(name).cat.codes.tolist() == frame[name].cat.codes.tolist()
        assert table.column("zone", "number")[1] == 10


@pytest.mark.parametrize(("frequency", "first"), [("M", "2020-01"), ("Y", "2020"), ("Q", "2020Q1")])
def test_periods_are_dates(read, frequency, first):
    periods = pd.PeriodIndex(["2020", None, "2021"], freq=frequency)
    table = read(pd.DataFrame({"when": periods}).to_parquet())
    assert table.column("when").dropna().tolist() == list(pd.to_datetime(["2020", "2021"]))
    assert table.as_written("when").fillna("").tolist()[:2] == [first, ""]


@pytest.mark.parametrize(
    ("value", "dtype", "text"),
    [
        (2**53 + 1, pa.int64(), "9007199254740993"),
        (2**64 - 1, pa.uint64(), "18446744073709551615"),
        (Decimal("19.90"), pa.decimal128(9, 2), "19.90"),
        (Decimal("0.00000001"), pa.decimal128(9, 8), "0.00000001"),
        (Decimal(10**30 + 1), pa.decimal256(40, 0), str(10**30 + 1)),
        (19.99, pa.float32(), "19.99"),
        (datetime.datetime(2024, 1, 31), pa.timestamp("us"), "2024-01-31"),
        (uuid.UUID(int=7).bytes, pa.uuid(), str(uuid.UUID(int=7))),
        ("a\u00a0b", pa.string(), "a\u00a0b"),
    ],
)
def test_a_stored_value_is_copied_exactly_beside_a_null(read, value, dtype, text):
    table = read(pa.table({"x": pa.array([value, None, value], dtype)}))
    assert table.as_written("x").fillna("").tolist() == [text, "", text]


@pytest.mark.parametrize("dtype", [pa.int64(), pa.decimal128(20, 0)])
def test_long_codes_beside_a_null_stay_apart(read, dtype):
    table = read(pa.table({"x": pa.array([2**53, None, 2**53 + 1], dtype)}))
    assert table.column("x", "category").dropna().tolist() == [str(2**53), str(2**53 + 1)]


def test_a_decimal_is_the_nearest_float(read):
    cents = [Decimal(k) / 100 for k in range(1990, 2010)]
    assert read(pa.table({"x": cents})).column("x").tolist() == list(map(float, cents))
