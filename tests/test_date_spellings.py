"""Dates in text are read in any spelling, and day and month are never swapped in silence."""

import pandas as pd
import pytest

import rsim
from rsim._data.dates import are_dates, is_date, is_period, read_dates

DAYS = pd.date_range("2022-11-20", periods=500)


def read(texts, **options):
    return read_dates(list(texts), "text {}".format, **options)


@pytest.mark.parametrize(
    "text",
    [
        *("2023-11-28", "2023/11/28", "28/11/2023", "11/28/23", "28. 11. 2023", "28NOV2023"),
        *("28nov23", "28-Nov-23", "2023-Nov-28", "November 28, 2023", "28th November 2023"),
        *("Tue, 28 Nov 2023", "28 de noviembre de 2023", "2023年11月28日", "mar. 28 nov. 2023"),
        "2023-11-28/2023-12-04",
    ],
)
def test_spellings_of_a_day(text):
    assert is_date(text)
    assert read([text]).times[0] == pd.Timestamp("2023-11-28")


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("28NOV2023:22:30:05", "22:30:05"),
        ("11/28/2023 12:30 AM", "00:30"),
        ("Nov 28, 2023 at 10:30pm", "22:30"),
        ("Tue Nov 28 10:30:00 CET 2023", "10:30"),
        ("2023-11-28 10:30:00.25", "10:30:00.25"),
        ("20231128T103000Z", "10:30Z"),
        ("2023-11-28T10:30:00-03:30", "14:00Z"),
        ("2023-11-28 10:30:00 +0100", "09:30Z"),
    ],
)
def test_spellings_of_a_time(text, time):
    assert read([text]).times[0] == pd.Timestamp(f"2023-11-28 {time}")


@pytest.mark.parametrize("text", ["2018-10", "2018Q4", "Q4 2018", "Oct-18", "10/2018", "2018-W40"])
def test_a_period_is_its_first_day(text):
    assert (is_period(text), is_date(text)) == (True, False)
    assert read([text]).times[0] == pd.Timestamp("2018-10-01")


@pytest.mark.parametrize("texts", [["a", "May"], ["1.5", "20231128"], ["10.0.0.1"], ["10:30"], []])
def test_other_text_is_no_date(texts):
    assert not are_dates(texts)


@pytest.mark.parametrize("order", ["dmy", "mdy"])
def test_one_late_day_settles_the_order_of_all(order):
    dates = read(DAYS.strftime("%{}/%{}/%Y".format(*order)))
    assert (list(dates.times), dates.order) == (list(DAYS), order)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%y-%m-%d"])
def test_an_open_order_is_asked_for(form):
    days = DAYS[DAYS.day <= 12] if form[1] == "d" else DAYS[DAYS.day <= 28]
    order = form.lower()[1::3]
    with pytest.raises(ValueError, match=f"date_order='{order}'"):
        read(days.strftime(form))
    assert list(read(days.strftime(form), order=order).times) == list(days)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"])
def test_a_customary_order_is_announced(form):
    days = DAYS[DAYS.day <= (12 if "." in form else 1)]
    with pytest.warns(rsim.FitWarning, match="(day|month) first"):
        assert list(read(days.strftime(form)).times) == list(days)


def test_a_text_against_the_order_is_no_date():
    times = read(["13/01/2024", "14/01/2024", "01/15/2024", "31/02/2024", "soon"]).times
    assert times.isna().tolist() == [False, False, True, True, True]


def test_offsets_that_change_in_summer_keep_the_local_hour():
    times = (DAYS + pd.Timedelta(hours=9)).tz_localize("Europe/Zurich")
    found = read(times.astype(str)).times
    assert list(found) == list(times)
    assert set(found.hour) == {9}


@pytest.mark.parametrize("last", ["9999-12-31 24:00", "9999-12-31T23:59:59Z"])
def test_the_last_day_of_the_calendar_is_read_among_several_offsets(last):
    times = read(["2020-01-31T10:00+01:00", "2020-07-31T10:00+02:00", last]).times
    assert times[1] == pd.Timestamp("2020-07-31T08:00Z")
    assert not times.hasnans
