"""`rsim.read_table` types a file's columns, and tells of whatever it assumes."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

import rsim

pytestmark = pytest.mark.filterwarnings("error")

N = 30
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "sold": pd.date_range("2024-01-05", periods=N, freq="3D"),
        "size": RNG.uniform(20, 90, N).round(1),
        "town": np.resize(["Bern", "Chur", "Sion"], N),
        "price": RNG.integers(300, 3000, N).astype(float),
    }
)
CSV = TABLE.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    def read(contents, **options):
        if isinstance(contents, pd.DataFrame):
            contents = contents.to_csv(index=False)
        path = tmp_path / "table"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return rsim.read_table(path, **options)

    return read


def assert_is_table(frame, expected=TABLE):
    assert frame.astype(object).to_dict("list") == expected.astype(object).to_dict("list")
    assert frame.index.equals(pd.RangeIndex(len(expected)))


def saved(frame, method, **options):
    pytest.importorskip({"to_excel": "openpyxl", "to_parquet": "pyarrow"}.get(method, "pandas"))
    getattr(frame, method)(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def strict_workbook():
    source = zipfile.ZipFile(io.BytesIO(saved(TABLE, "to_excel", index=False)))
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as target:
        for name in source.namelist():
            xml = source.read(name)
            for part in (b"spreadsheetml", b"officeDocument"):
                usual = b"schemas.openxmlformats.org/%s/2006" % part
                xml = xml.replace(usual, b"purl.oclc.org/ooxml/" + part)
            target.writestr(name, xml)
    return copy.getvalue()


FORMATS = {
    "csv": lambda: CSV,
    "day first": lambda: TABLE.to_csv(index=False, date_format="%d/%m/%y", sep=";", decimal=","),
    "bzip2": lambda: bz2.compress(CSV.encode()),
    "xz": lambda: lzma.compress(CSV.encode()),
    "xlsx": lambda: saved(TABLE, "to_excel", index=False),
    "strict xlsx": strict_workbook,
    "parquet": lambda: saved(TABLE, "to_parquet"),
    "old stata": lambda: saved(TABLE, "to_stata", write_index=False, version=114),
    "stata": lambda: saved(
        TABLE.astype({"town": "category"}), "to_stata", write_index=False, version=118
    ),
}


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_same_frame(read, form):
    assert_is_table(read(FORMATS[form]()))


def test_a_label_on_one_stata_value_leaves_the_column_numbers(read):
    labels = {"age": {99: "refused"}}
    ages = pd.DataFrame({"age": [31, 99, 45]})
    assert_is_table(read(saved(ages, "to_stata", write_index=False, value_labels=labels)), ages)


@pytest.mark.parametrize(
    ("contents", "name"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), "R's"),
        (lzma.compress(b"RDX3\nX\n\0\0\0\3"), "R's"),
        (b"$FL2@(#) IBM SPSS STATISTICS\0", "SPSS"),
        (b"\0" * 12 + b"\xc2\xea\x81\x60", "SAS file is damaged"),
    ],
    ids=["rds", "rda", "sav", "sas"],
)
def test_a_format_that_cannot_be_read_is_named(read, contents, name):
    with pytest.raises(ValueError, match=name):
        read(contents)


def test_options_choose_and_type_the_columns(read):
    frame = read(CSV, exclude="SOLD", categorical=["price"])
    assert list(frame) == ["size", "town", "price"]
    assert frame.price.cat.categories.dtype.kind == "i"
    assert list(read(CSV, columns=["price", "Town"])) == ["price", "town"]


@pytest.mark.parametrize(
    "option",
    [{"decimal": ";"}, {"delimiter": "ab"}, {"date_order": "dm"}, {"header_row": -1}, {"sheet": 1}],
)
def test_a_bad_option_is_named(read, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        read(CSV, **option)


@pytest.mark.parametrize("column", ["size", "sold"])
def test_a_stray_word_is_a_gap_with_a_warning(read, column):
    spoiled = TABLE.astype({column: object})
    spoiled.loc[4, column] = "pending"
    with pytest.warns(rsim.FitWarning, match="'pending' in data row 5.*missing"):
        assert_is_table(read(spoiled).dropna().reset_index(drop=True), TABLE.drop(index=4))


def test_a_few_numbers_and_a_frequent_word_are_levels(read):
    with pytest.warns(rsim.FitWarning, match="level"):
        assert set(read(TABLE.assign(town=np.resize(["1", "2", "3+"], N))).town) == {"1", "2", "3+"}


def test_one_error_names_every_ambiguous_column(read):
    text = "a;b;c\n01/02/2024;1.234;1\n03/04/2024;2.500;2\n"
    with pytest.raises(ValueError, match=r"'a'.*date_order='mdy'.*'b'.*decimal='comma'"):
        read(text)
    assert read(text, date_order="mdy", decimal="comma").a.dt.month.tolist() == [1, 3]


def test_other_dates_in_the_file_settle_day_and_month(read):
    with pytest.warns(rsim.FitWarning, match="month first"):
        frame = read("a,b,c\n01/02/2024,01/22/2024,1\n03/04/2024,03/05/2024,2\n")
    assert frame.a.dt.month.tolist() == [1, 3]


def test_dates_that_a_spreadsheet_half_converted_are_pointed_out(read):
    with pytest.warns(rsim.FitWarning, match="swapped"):
        read("a,b\n2024-05-01,1\n2024-08-01,2\n13/01/2024,3\n")


def test_many_months_and_eight_digits_are_dates(read):
    months = TABLE.assign(sold=pd.date_range("2020-01", periods=N, freq="MS"))
    assert_is_table(read(months.to_csv(index=False, date_format="%Y-%m")), months)
    with pytest.warns(rsim.FitWarning, match="as dates"):
        assert_is_table(read(TABLE.to_csv(index=False, date_format="%Y%m%d")))


@pytest.mark.parametrize("form", ["csv", "clock", "parquet"])
def test_durations_are_days(read, form):
    hours = 5 * np.arange(N)
    stays = TABLE.assign(stay=pd.to_timedelta(hours, "h"))
    if form == "clock":
        stays["stay"] = [f"{h}:00" for h in hours]
    with pytest.warns(rsim.FitWarning, match="in days"):
        frame = read(saved(stays, "to_parquet") if form == "parquet" else stays)
    np.testing.assert_allclose(frame.stay, hours / 24)


@pytest.mark.parametrize("form", ["{:,.0f} €", "{:,.0f}"])
@pytest.mark.parametrize("delimiter", ",\t")
def test_points_beside_whole_hundreds_part_the_thousands(read, form, delimiter):
    written = TABLE.assign(price=[form.format(p).replace(",", ".") for p in TABLE.price])
    with pytest.warns(rsim.FitWarning, match="decimal='point'"):
        assert_is_table(read(written.to_csv(index=False, sep=delimiter)))


def test_three_decimals_beside_whole_numbers_stay_decimals(read):
    exact = TABLE.assign(size=[100, 2.5, *RNG.uniform(1, 9, N - 2).round(3)])
    assert_is_table(read(exact), exact)


@pytest.mark.parametrize("cell", ['"', '"3 inch', r'"pipe 3\""'])
@pytest.mark.parametrize("rows", [[3, 20], [3, 4], [7], [0, 9, N - 1]])
def test_a_stray_quote_swallows_no_rows(read, cell, rows):
    spoiled = TABLE.copy()
    spoiled.loc[rows, "town"] = "@"
    with pytest.warns(rsim.FitWarning, match=f"quotation mark.*line {rows[0] + 2}"):
        frame = read(spoiled.to_csv(index=False).replace("@", cell))
    assert_is_table(frame.drop(columns="town"), TABLE.drop(columns="town"))


@pytest.mark.parametrize("place", [0, 2, 4])
def test_a_cell_of_several_lines_stays_whole(read, place):
    noted = TABLE.copy()
    noted.insert(
        place, "note", ["seen, twice, by, two, men\nand, so, on, and, on", *"ab" * 14, "a"]
    )
    assert_is_table(read(noted), noted)


@pytest.mark.parametrize("delimiter", ",\t")
@pytest.mark.parametrize(
    "footer",
    [
        '"---"\n"Dataset: sales"\n' + '"A caveat"\n' * 80,
        "These figures are provisional and may be revised\n" * 3,
        "Notes: all prices are in francs, before tax\n",
    ],
    ids=["long", "unmarked", "with a comma"],
)
def test_a_footer_is_left_out(read, footer, delimiter):
    with pytest.warns(rsim.FitWarning, match="footnote"):
        assert_is_table(read(TABLE.to_csv(index=False, sep=delimiter) + footer))
