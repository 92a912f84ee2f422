"""Cells that are easily misread: money, codes, dates and long numbers."""

import csv
import warnings

import numpy as np
import pandas as pd
import pytest

from rsim import FitWarning
from rsim._files import ReadOptions, open_file, source

pytestmark = pytest.mark.filterwarnings("error")

PRICES = [round(97.31 * 1.4**k, 2) for k in range(15)]


@pytest.fixture
def column(tmp_path):
    def column(cells, kind="auto", beside="1", **options):
        with open(path := tmp_path / "table.csv", "w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([("x", "y"), *((cell, beside) for cell in cells)])
        return open_file(path, ReadOptions(**options), ["x", "y"]).column("x", kind).tolist()

    return column


@pytest.mark.parametrize("dash", [" $-   ", "$ -", "-   €", "€ –", "CHF -", "£--"])
def test_a_dash_beside_a_currency_is_zero(column, dash):
    assert column([dash, "2.5", "0"], missing="drop") == [0, 2.5, 0]


@pytest.mark.parametrize(
    "cells",
    [["-", "$2.50"], [" -   ", " 2.50 "], ["—", "2.50", "(1.00)"], ["-", "2.5", "1,200.00"]],
)
def test_a_bare_dash_in_accounts_is_zero_unless_gaps_are_expected(column, cells):
    with pytest.warns(FitWarning, match="read as 0"):
        assert column(cells)[:2] == [0, 2.5]
    with pytest.warns(FitWarning, match="read as missing"):
        assert np.isnan(column(cells, missing="drop")[0])


def test_a_bare_dash_beside_a_written_zero_is_a_gap(column):
    assert np.isnan(column(["-", "$2.50", "$0.00"])[0])


@pytest.mark.parametrize(
    "cell", ["12.-", "Fr. 12.–", "kr 12,-", "12,-- €", "₹12/-", "GH₵ 12.-", "USD $12.-"]
)
def test_a_dash_for_no_cents_is_no_minus(column, cell):
    assert column([cell, "3"]) == [12, 3]


@pytest.mark.parametrize(
    "form",
    [
        "F CFA {:.2f}",
        "रु {:.2f}",
        "د.إ {:.2f}",
        "Rs. {:,.2f}",
        "R{:,.2f}",
        "RM {:.2f}",
        "KES {:,.2f}",
        "S/ {:.2f}",
        "{:.2f} лв.",
        "Zq {:.2f}",
    ],
)
def test_a_currency_in_letters_is_dropped_with_a_warning(column, form):
    with pytest.warns(FitWarning, match="without the currency"):
        assert column(map(form.format, PRICES)) == PRICES


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["Rs. 500", "Rs 1000", "Rs. 250/-"], [500, 1000, 250]),
        (["R 1 234,50", "-R 20,25", "(R 3,00)", "R -"], [1234.5, -20.25, -3, 0]),
        (["Rp 1.250.000", "Rp 75.000"], [1_250_000, 75_000]),
        ([f"R{price:.0f}" for price in PRICES], [round(price) for price in PRICES]),
    ],
)
def test_a_currency_in_letters_goes_with_any_spelling_of_the_number(column, cells, values):
    with pytest.warns(FitWarning, match="without the currency"):
        assert column(cells) == values


@pytest.mark.parametrize("word", ["about", "under", "ca."])
def test_a_remark_before_a_few_numbers_is_no_currency(column, word):
    with pytest.raises(ValueError, match=f"'{word} 9.50' in data row 1"):
        column([f"{word} 9.50", *PRICES], "number")


def test_two_currencies_in_letters_are_not_mixed(column):
    with pytest.warns(FitWarning), pytest.raises(ValueError, match=r"'RM 3.00' in data row 3"):
        column(["Rs. 1.00", "Rs. 2.00", "RM 3.00"])


@pytest.mark.parametrize(
    "codes",
    [
        ["R1", "R2", "R3"],
        [f"R{k}" for k in range(1, 30)],
        [f"P{37 * k:04}" for k in range(30)],
        ["K35.80", "E11.65", "R10.13"],
        ["K21.00", "K57.30", "K80.2"],
        [f"E{10 + k}.65" for k in range(20)],
        ["RM 1", "RM 2", "RM 12"],
        ["TOP10", "TOP100", "TOP500"],
        ["v1.10", "v1.20", "v2.00"],
        ["Zone 100", "Zone 2000"],
        ["12ABC34", "56DEF78"],
    ],
)
def test_codes_with_a_letter_stay_levels(column, codes):
    assert column(codes) == codes


@pytest.mark.parametrize("kind", ["auto", "category"])
@pytest.mark.parametrize("codes", [["NA", "SA", "EU"], ["EMEA", "NA", "APAC"], ["de", "na", "za"]])
def test_na_is_a_level_among_codes_like_it(column, codes, kind):
    with pytest.warns(FitWarning, match="read as a level"):
        assert column(codes, kind) == codes


@pytest.mark.parametrize("others", [["M", "F"], ["YES", "NO"], ["North", "South"]])
def test_na_is_a_gap_among_other_words(column, others):
    assert np.isnan(column(["NA", *others])[0])


def test_na_is_north_america_unless_that_has_another_name(column):
    with pytest.warns(FitWarning, match="read as a level"):
        assert column(["NA", "Asia Pacific", "UK"], missing="drop")[0] == "NA"
    assert np.isnan(column(["NA", "Europe", "North America"])[0])


def test_na_is_a_level_in_a_column_named_as_categorical(column):
    with pytest.warns(FitWarning, match="read as a level"):
        assert column(["NA", "North", "South"], "category")[0] == "NA"
    assert np.isnan(column(["NA", "North", "South"], "category", missing="drop")[0])


def test_na_among_codes_is_an_expected_gap_unless_gaps_are_spelled_otherwise(column):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        assert np.isnan(column(["NA", "TX", "NY"], missing="drop")[0])
        assert column(["NA", "TX", ""], missing="drop")[0] == "NA"


@pytest.mark.parametrize("date", ["28NOV2023", "28. Nov. 2023", "28.11.2023", "2023年11月28日"])
def test_a_date_is_neither_a_level_nor_a_number(column, date):
    days = [date.replace("28", str(day)) for day in range(10, 29)]
    assert column(days) == list(pd.date_range("2023-11-10", "2023-11-28"))
    assert column(days, "category") == days


@pytest.mark.parametrize("periods", [["2023-11", "2023-12"], ["2023Q1", "2023Q2"], ["Nov-23"] * 2])
def test_a_few_months_or_quarters_are_levels_with_a_warning(column, periods):
    with pytest.warns(FitWarning, match="a period"):
        assert column(periods) == periods


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize(
    "cell", ["0000000000000000123.5", "0.00000000000000000123", "0.1234567890123456789"]
)
def test_every_digit_of_a_number_counts(column, cell, mark):
    assert column([cell.replace(".", mark), f"1{mark}5"], decimal=mark) == [float(cell), 1.5]


def test_a_long_code_beside_a_gap_keeps_its_digits(column):
    assert column([2**53 + 1, "", 7], "category")[::2] == [str(2**53 + 1), "7"]


@pytest.mark.parametrize("above", ["", "y,x\n" + "1,2\n" * 300])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_endless_line_is_refused_before_it_is_decoded(tmp_path, monkeypatch, above, encoding):
    monkeypatch.setattr(source, "MAX_LINE_BYTES", 2**12)
    monkeypatch.setattr(source, "_decode", lambda *_: pytest.fail("the text was decoded"))
    (tmp_path / "table").write_text(above + "1," * 2**12, encoding)
    with pytest.raises(ValueError, match=f"line {1 + above.count(chr(10))} is longer"):
        open_file(tmp_path / "table")
