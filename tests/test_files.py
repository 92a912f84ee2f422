"""A file as people save it reads like a clean one, or the message says what to do."""

import gzip
import io
import sys
import zipfile
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

from rsim import FitWarning
from rsim._files import ReadOptions, open_file, records, source

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "cost,stay,ward\n1234.5,7,Süd\n80.25,10,Nord\n2500,4,Süd\n"
EXPECTED = {"cost": [1234.5, 80.25, 2500], "stay": [7, 10, 4], "ward": ["Süd", "Nord", "Süd"]}
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(contents, expected=(), **options):
        path = tmp_path / "table"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return open_file(path, ReadOptions(**options), expected)

    return read


def contents(table):
    return {name: table.column(name).tolist() for name in table.names}


def each_line(change):
    return "".join(change(i, line) + "\n" for i, line in enumerate(CLEAN.splitlines()))


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


SAME_TABLE = {
    "clean": CLEAN,
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("80.25", '"80,25"'),
    "pipes": CLEAN.replace(",", " | "),
    "blanks": CLEAN.replace(",", "   "),
    "declared delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "currency": CLEAN.replace("1234.5", '"$1,234.50"').replace("2500", '"$2,500"'),
    "thousands points": "cost;stay;ward\n1.234,5 €;7;Süd\n80,25 €;10;Nord\n2.500 €;4;Süd\n",
    "swiss": CLEAN.replace(",", ";").replace("1234.5", "CHF 1'234.50"),
    "title": "Costs, by ward\n\n" + CLEAN,
    "padded title": "Costs,,\n,,\n" + CLEAN,
    "export details": "Exported,2024-01-31\nRows,3\n\n" + CLEAN,
    "group names": "money,time,\n" + CLEAN,
    "empty rows": each_line(lambda _, line: line + "\n\n,,\n  "),
    "empty columns": each_line(lambda _, line: f",{line},,"),
    "delimiters after the data only": each_line(lambda i, line: line + "," * i),
    "row numbers": each_line(lambda i, line: f"{i or ''},{line}"),
    "row numbers saved twice": each_line(lambda i, line: f"{i or ''},{i or 'Unnamed: 0'},{line}"),
    "row names without a field": each_line(lambda i, line: f'"r{i}",{line}' if i else line),
    "stray spaces": each_line(lambda _, line: " " + line.replace(",", " ,\u00a0")),
    "all quoted": each_line(lambda _, line: '"' + line.replace(",", '","') + '"'),
}


@pytest.mark.parametrize("form", SAME_TABLE)
@pytest.mark.parametrize("expected", [(), ("COST",)])
def test_the_form_of_a_file_does_not_change_the_table(read, form, expected):
    table = read(SAME_TABLE[form], expected)
    assert contents(table) == EXPECTED
    assert list(table.index) == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "assumption"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252.*`encoding`"),
        (f"{HEADER}\nCHF,days,\n{BODY}", "line 2.*units"),
        (f"{HEADER}\n$,-,-\n{BODY}", "line 2.*units"),
        (CLEAN.replace("Nord", "Nord\0\0"), "NUL"),
        (CLEAN + "Total,21,\n", "line 5.*totals"),
        (CLEAN + "\nSource: our records\n", "line 6.*footnote"),
        (each_line(lambda i, line: line.replace(",", " kg,", bool(i))), "unit 'kg'"),
    ],
)
def test_an_assumption_is_announced(read, text, assumption):
    with pytest.warns(FitWarning, match=assumption):
        assert contents(read(text)) == EXPECTED


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ('y,x\n"1,234",1\n987,2\n', "read as 1234.*decimal='comma'"),
        ("y,x\n1,Male\n2,male\n", "different levels"),
        ("y,x,z\n1,2,3\n4,6\n7,8,9\n", "line 3 has 2 fields"),
    ],
)
def test_a_doubtful_cell_is_pointed_out(read, text, warning):
    with pytest.warns(FitWarning, match=warning):
        contents(read(text))


@pytest.mark.parametrize(
    ("text", "option", "value", "result"),
    [
        ("y;x\n1.234;1\n2.500;2\n", "decimal", ",", [1234, 2500]),
        ("y;x\n1.234;1\n2.500;2\n", "decimal", ".", [1.234, 2.5]),
        ("y\tx\n1,234\t1\n2,500\t2\n", "decimal", ",", [1.234, 2.5]),
        ("1,2\n3,4\n", "header_row", 0, [1, 3]),
        ("a,b\ny,x\n1,2\n3,4\n", "header_row", 2, [1, 3]),
        ("y,x\nŤ,1\n".encode("cp1250"), "encoding", "cp1250", ["Ť"]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, text, option, value, result):
    with pytest.raises(ValueError, match=option):
        contents(read(text))
    assert next(iter(contents(read(text, **{option: value})).values())) == result


def test_other_columns_settle_the_decimal_mark(read):
    assert contents(read("y;x\n1.234;0,5\n2.500;1,25\n"))["y"] == [1234, 2500]
    assert contents(read("y;x\n1.234;0.5\n2.500;1.25\n"))["y"] == [1.234, 2.5]


def test_one_slip_does_not_rescale_a_column(read):
    table = read('y,x\n"1,234",0.5\n"2,345",0.5\n"3,45",0.5\n' + "7,0.5\n" * 10)
    with pytest.raises(ValueError, match="'3,45' in data row 3"):
        table.column("y")


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("\u22121.5", -1.5),
        ("(1.5)", -1.5),
        ("($1,200.5)", -1200.5),
        ("-$3", -3),
        ("$-3", -3),
        ("3.5-", -3.5),
        ("1\u202f234.5", 1234.5),
        ("12,34,567.5", 1234567.5),
        ("\uff11\uff12", 12),
        ("1.5E+03", 1500),
        ("-Inf", -np.inf),
    ],
)
def test_spellings_of_a_number(read, cell, value):
    assert contents(read(f'y,x\n"{cell}",1\n0.5,2\nNA,3\n'))["y"][0] == value


def test_percentages_are_shares_as_in_a_workbook(read):
    assert contents(read("y,x\n50%,1\n12.5 %,2\n"))["y"] == [0.5, 0.125]


@pytest.mark.parametrize("gap", ["", " ", "NA", "n/a", "NaN", "NULL", "None", ".", "-", "#DIV/0!"])
def test_spellings_of_missing(read, gap):
    assert read(f"y,x\n{gap},1\n2.5,2\n3,3\n").column("y").isna().tolist() == [True, False, False]


@pytest.mark.parametrize("space", "\u00a0\u2007\u2009\u202f")
def test_the_kind_of_space_does_not_split_a_level(read, space):
    assert contents(read(f"y,x\n1,New York\n2,New{space}York\n"))["x"] == ["New York"] * 2


def test_none_is_a_level_among_words(read):
    column = read("y,x\nNone,1\nSome,2\nNA,3\n").column("y")
    assert column.dropna().tolist() == ["None", "Some"]


@pytest.mark.parametrize("cell", ["12..5", "about 3", "<5", "1_000", "4 kg", "1,2,3", "€3", "TRUE"])
def test_one_bad_cell_is_reported_and_spoils_no_other_column(read, cell):
    table = read(f'Title\n\ny,x\n$1.5,"a\nb"\n\n$2.5,c\n"{cell}",c\n$4.5,c\n')
    with pytest.raises(ValueError, match=r"column 'y' has .* in data row 3 \(line 8\)"):
        table.column("y")
    assert table.column("x").tolist() == ["a\nb", "c", "c", "c"]


def test_a_bad_cell_far_down_a_long_file_is_found(read):
    table = read("y,x\n" + "1.5,2\n" * 300_000 + "oops,2\n")
    with pytest.raises(ValueError, match="'oops' in data row 300001"):
        table.column("y")


def test_codes_too_long_for_a_float_stay_apart(read):
    codes = ["90071992547409921", "90071992547409922", "7"]
    table = read("y,policy\n" + "".join(f"1.5,{code}\n" for code in codes))
    assert table.column("policy", "category").tolist() == codes


def test_codes_that_are_the_same_number_are_merged_with_a_note(read):
    table = read("icd,ward\n250.1,3\n401, 3\n250.10,\n")
    with pytest.warns(FitWarning, match=r"'250.10' in data row 3 .* '250.1' earlier.*a letter"):
        assert table.column("icd", "category").tolist() == [250.1, 401, 250.1]
    assert table.column("ward", "category").tolist()[:2] == [3, 3]


def test_the_kind_asked_for_is_the_kind_given(read):
    table = read("a,b,c,d,e\n01,1,true,1A,2024-01-31\n2.0,3+,FALSE,2A,2024-02-01\n")
    assert table.column("a", "text").tolist() == ["01", "2.0"]
    assert table.column("a", "category").tolist() == [1, 2]
    assert table.column("b", "category").tolist() == ["1", "3+"]
    assert table.column("c").tolist() == [True, False]
    assert table.column("c", "number").tolist() == [1, 0]
    assert table.column("d").tolist() == ["1A", "2A"]
    assert table.column("e").dt.day.tolist() == [31, 1]
    with pytest.raises(ValueError, match="a date"):
        table.column("e", "number")


def test_names_match_in_any_case_unless_that_is_ambiguous(read):
    table = read("Length of_Stay,ab,AB,z,z\n1,2,3,4,5\n")
    assert table.resolve("length_of stay") == "Length of_Stay"
    assert table.column("AB").tolist() == [3]
    for name, message in [("Ab", "exactly"), ("z", "2 columns"), ("lenth of stay", "did you mean")]:
        with pytest.raises(ValueError, match=message):
            table.column(name)


def test_numbers_can_be_column_names(read):
    assert read("2019,2020,y\n1,2,3\n4,5,6\n", ["y"]).names == ["2019", "2020", "y"]


def test_a_single_column_may_have_decimal_commas(read):
    assert contents(read("x\n1,5\n2,25\n")) == {"x": [1.5, 2.25]}


def test_delimiters_inside_text_do_not_mislead(read):
    assert read("y,tags\n1,1;2;3;4\n2,5;6;7;8\n").names == ["y", "tags"]
    assert read("y, kg;x, m\n1,5;2,5\n3,5;4,5\n").names == ["y, kg", "x, m"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("y,x\n", "no rows"),
        ("y,x\n1,2\n1,234.5,2\n3,4\n", "line 3 has 3 fields"),
        ("y,x\n1,234.5,2\n1,2\n3,4\n", "line 2 has 3 fields"),
        ('y,x\n1,2\n3,"4\n5,6\n', "line 3 is never closed"),
        ("y,x\nü,1\nü,2\n".encode() + b"\xfc,3\n", "line 4 is not valid utf-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged"),
        (b"PK\x03\x04 cut off", "damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls"),
        (b"\x89PNG\0\0\0\0\0\0", "binary"),
        ('[{"y": 1, "x": 2}]', "JSON"),
        (",".join(["x"] * 30_000) + "\n", "limit is 20,000"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_file_that_is_no_table_is_refused_with_the_cause(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, ["y"])


def test_an_option_for_another_format_is_not_ignored(read):
    with pytest.raises(ValueError, match="`sheet` does not apply"):
        read(CLEAN, sheet="1")


def test_size_limits_hold_for_plain_and_packed_files(read, monkeypatch):
    monkeypatch.setattr(source, "HARMLESS_BYTES", 1000)
    zeros = b"0" * 2**20
    with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("xl/worksheets/sheet1.xml", zeros)
    for bomb in (gzip.compress(zeros), archive.getvalue()):
        with pytest.raises(ValueError, match="expands"):
            read(bomb)
    monkeypatch.setattr(source, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="limit"):
        read(CLEAN)


def test_standard_input_reads_like_a_file(monkeypatch):
    piped = io.BytesIO(gzip.compress(CLEAN.encode("utf-16")))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    assert contents(open_file("-")) == EXPECTED


def test_a_clean_file_is_parsed_once_and_no_cell_is_read_again(read, monkeypatch):
    monkeypatch.setattr(pd, "read_csv", parse := Mock(wraps=pd.read_csv))
    monkeypatch.setattr(pd, "factorize", lambda *_: pytest.fail("cells were read one by one"))
    monkeypatch.setattr(records.Body, "_records", lambda _: pytest.fail("lines were split"))
    table = read("a,b,c\n" + "".join(f"{i}.25,{i}.5,{i}\n" for i in range(1000)))
    assert [column[-1] for column in contents(table).values()] == [999.25, 999.5, 999]
    assert parse.call_count == 1


ROWS = [list(EXPECTED), *map(list, zip(*EXPECTED.values(), strict=True))]


def test_a_workbook_reads_like_text(read):
    rows = [["Costs"], [], *([None, *row] for row in ROWS)]
    rows[3][1] = " 1.234,5 € "
    assert contents(read(workbook(data=rows, blank=[]))) == EXPECTED


def test_a_bad_cell_in_a_workbook_is_reported_with_its_row(read):
    table = read(workbook(data=[*ROWS, [], ["x", 1, "Süd"]]))
    with pytest.raises(ValueError, match=r"'x' in data row 4 \(line 6\)"):
        table.column("cost")


def test_the_sheet_is_the_one_with_the_columns_or_the_one_named(read):
    data = workbook(notes=[["About these data"]], costs=ROWS)
    with pytest.warns(FitWarning, match="'costs'"):
        assert contents(read(data, ["cost"])) == EXPECTED
    data = workbook(old=ROWS[:2], new=ROWS)
    with pytest.raises(ValueError, match="'old', 'new' with `sheet`"):
        read(data, ["cost"])
    assert contents(read(data, sheet="NEW")) == contents(read(data, sheet="2")) == EXPECTED


def test_parquet_reads_like_text_whatever_its_other_columns_hold(read):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(EXPECTED, index=[9, 3, 5]).astype({"ward": "category"})
    table = read(frame.assign(lists=[[1], [], None], flag=[True, False, True]).to_parquet())
    assert table.names == [*EXPECTED, "lists", "flag"]
    assert {name: table.column(name).tolist() for name in EXPECTED} == EXPECTED
    assert table.column("flag").tolist() == [True, False, True]


def test_a_missing_package_is_named_with_the_remedy(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"pip install 'robust-single-index\[io\]'"):
        read(b"PAR1\x15")
