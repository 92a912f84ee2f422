"""Rows that sum up others are left out, wherever they stand. Rows of data never are."""

import warnings

import numpy as np
import pandas as pd
import pytest

from rsim import FitWarning
from rsim._files import ReadOptions, open_file

AMOUNTS = ["insured", "paid"]


def ledger(n=60, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "region": np.sort(np.resize(["North", "South", "West"], n)),
            "branch": np.resize(np.repeat(["east", "west"], n // 6), n),
            "insured": rng.lognormal(9, 0.4, n).round(2),
            "paid": rng.gamma(5, 30, n).round(2),
        }
    )


def summary(rows, how="sum", decimals=2, columns=AMOUNTS, **labels):
    return pd.DataFrame([{**labels, **rows[columns].agg(how).round(decimals)}])


def grouped(rows, make, by="region", above=False):
    parts = [[part, make(name, part)] for name, part in rows.groupby(by)]
    return [part for pair in parts for part in (pair[::-1] if above else pair)]


@pytest.fixture
def read(tmp_path):
    def read(parts, form="csv", **options):
        frame, path = pd.concat(parts, ignore_index=True), tmp_path / f"table.{form}"
        if form != "csv":
            pytest.importorskip({"xlsx": "openpyxl", "parquet": "pyarrow"}[form])
        getattr(frame, "to_" + form.replace("xlsx", "excel"))(path, index=False)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            table = open_file(path, ReadOptions(**options), ["paid"])
            return table.column("paid").tolist(), "\n".join(str(w.message) for w in caught)

    return read


def nested(t):
    def of_region(region, rows):
        branches = grouped(rows, lambda b, g: summary(g, region=region, branch=f"Σ {b}"), "branch")
        return [*branches, summary(rows, region=f"Σ {region}")]

    return [*(p for item in t.groupby("region") for p in of_region(*item)), summary(t, region="Σ")]


# No word here is one that the reader knows, unless the case says so.
REPORTS = {
    "last": lambda t: [t, summary(t, region="Ukupno")],
    "first": lambda t: [summary(t, region="Ukupno"), t],
    "sorted in": lambda t: [t[:25], summary(t, region="Ukupno"), t[25:]],
    "at both ends": lambda t: [summary(t, region="Ukupno"), t, summary(t, region="Ukupno")],
    "no label": lambda t: [t, summary(t)],
    "the labels of the row above": lambda t: [t, summary(t, region="West", branch="west")],
    "one column": lambda t: [t, summary(t, columns=["paid"], region="Ukupno")],
    "without cents": lambda t: [t, summary(t, decimals=0, region="Ukupno")],
    "beside a ratio": lambda t: [t, summary(t, region="Ukupno").assign(insured=3.21)],
    "beside a mean": lambda t: [t, summary(t, {"insured": "mean", "paid": "sum"}, region="Ukupno")],
    "a mean": lambda t: [t, summary(t, "mean", region="Prosjek")],
    "a mean first": lambda t: [summary(t, "mean", 9, region="Prosjek"), t],
    "a mean above and a sum below": lambda t: [summary(t, "mean"), t, summary(t)],
    "statistics": lambda t: [
        t,
        *(summary(t, how, region=how[::-1]) for how in ("min", "median", "sum", "std", "count")),
    ],
    "describe": lambda t: [t, t.describe().rename_axis("region").reset_index()],
    "subtotals": lambda t: grouped(t, lambda name, g: summary(g, region=f"{name} zbroj")),
    "subtotals above": lambda t: [
        summary(t, region="Ukupno"),
        *grouped(t, lambda name, g: summary(g, region=name), above=True),
    ],
    "subtotals under one word": lambda t: [
        *grouped(t, lambda name, g: summary(g, region=name, branch="zbroj")),
        summary(t, region="Ukupno", branch="zbroj"),
    ],
    "subtotals at the end": lambda t: [
        t,
        *(summary(g, region=f"{name} zbroj") for name, g in t.groupby("branch")),
        summary(t, region="Ukupno"),
    ],
    "subtotals of one column": lambda t: grouped(t, lambda _, g: summary(g, columns=["paid"])),
    "means of groups": lambda t: grouped(t, lambda name, g: summary(g, "mean", region=f"Ø {name}")),
    "sums and means of groups": lambda t: grouped(
        t, lambda name, g: pd.concat([summary(g, region=f"Σ {name}"), summary(g, "mean")])
    ),
    "nested": nested,
    "a group of one": lambda t: [
        part
        for rows in (t[:30], t[30:31], t[31:])
        for part in (rows, summary(rows, region="West", branch="zbroj"))
    ],
    "carried forward": lambda t: [t[:30], summary(t[:30], region="Prijenos"), t[30:], summary(t)],
    "a median": lambda t: [t, summary(t, "median", region="Median")],
    "extremes": lambda t: [*(summary(t, how, region=how) for how in ("min", "max")), t],
    "a count": lambda t: [t, summary(t, "count", region="Count")],
    "running sums": lambda t: [
        part
        for end in (20, 40, 60)
        for part in (t[end - 20 : end], summary(t[:end], region="Carried forward", branch="west"))
    ],
    "below a rule": lambda t: [t, pd.DataFrame([{"paid": "======"}]), summary(t, region="Σ")],
    "a known word, out of date": lambda t: [t, summary(t[:-2], region="Total", branch="west")],
}


@pytest.mark.parametrize("report", REPORTS)
@pytest.mark.parametrize("seed", range(3))
def test_summaries_are_left_out_with_a_warning(read, report, seed):
    clean = ledger(seed=seed)
    paid, said = read([clean[:0], *REPORTS[report](clean)])
    assert paid == clean.paid.tolist()
    assert "keep_totals" in said


@pytest.mark.parametrize("report", ["last", "first", "a mean", "subtotals", "nested"])
@pytest.mark.parametrize("labels", ["none", "all different", "with gaps"])
def test_summaries_are_found_where_labels_do_not_help(read, report, labels):
    clean = ledger()
    if labels == "with gaps":
        clean.loc[[0, 7, 31, 59], "insured"] = np.nan
    frame = pd.concat(REPORTS[report](clean), ignore_index=True)
    if labels != "with gaps":
        frame = frame[AMOUNTS]
    if labels == "all different":
        frame = frame.assign(name=[f"n{i}" for i in frame.index])
    assert read([frame])[0] == clean.paid.tolist()


@pytest.mark.parametrize("form", ["xlsx", "parquet"])
def test_summaries_are_found_in_every_format(read, form):
    clean = ledger()
    assert read(nested(clean), form)[0] == clean.paid.tolist()


def test_summaries_are_found_among_formatted_numbers(read):
    clean = ledger()
    frame = pd.concat(nested(clean))
    frame[AMOUNTS] = frame[AMOUNTS].map("Rs. {:,.2f}".format)
    assert read([frame])[0] == clean.paid.tolist()


def test_a_total_of_unrounded_numbers_is_found(read):
    exact = ledger(600).assign(paid=lambda t: t.paid / 7, insured=lambda t: t.insured / 7)
    assert len(read([exact.round(), summary(exact, decimals=0, region="Ukupno")])[0]) == 600


def test_a_row_added_below_the_total_stays(read):
    clean = ledger()
    assert read([clean[:-1], summary(clean[:-1], region="Σ"), clean[-1:]])[0] == clean.paid.tolist()


def test_totals_can_be_kept(read):
    clean = ledger()
    paid, said = read([clean, summary(clean, region="Total")], keep_totals=True)
    assert (len(paid), said) == (61, "")


def test_an_average_case_can_be_predicted(read):
    clean = ledger()[AMOUNTS]
    assert len(read([clean, summary(clean, "mean")], predicting=True)[0]) == 61


def record(**cells):
    usual = {"region": "West", "branch": "west", "insured": 8123.45, "paid": 141.5}
    return pd.DataFrame([usual | cells])


SOUND = {
    "a firm called Total": lambda t: [t, record(region="Total")],
    "a large firm called Total": lambda t: [t, record(region="Total", paid=2e3, insured=9e4)],
    "a firm called Total, with a gap": lambda t: [t, record(region="Total", branch=None)],
    "a man called Max": lambda t: [t, record(region="Max", paid=t.paid.max())],
    "every gap filled with the mean": lambda t: [t, record(**t[AMOUNTS].mean())],
    "a huge claim of a rare kind": lambda t: [t, record(region="Isle", paid=2e4, insured=9e5)],
    "a gap filled with the mean": lambda t: [t, record(region="Isle", insured=t.insured.mean())],
    "the mean beside a gap": lambda t: [t, record(insured=None, paid=t.paid.mean())],
    "one sum of all": lambda t: [t, record(paid=t.paid.sum())],
    "one sum of two": lambda t: [t[:2], record(region="Isle", paid=t.paid[:2].sum()), t[2:]],
    "the sum of two": lambda t: [t[:2], summary(t[:2], region="North", branch="east"), t[2:]],
    "a copy under a rare label": lambda t: [t[:1], t[:1].assign(region="Isle"), t[1:]],
    "every row twice": lambda t: [t.loc[t.index.repeat(2)]],
    "the largest row again": lambda t: [t, summary(t, "max", region="Isle")],
    "a grade called Average": lambda t: [
        t.assign(branch=np.resize(["Average", "Good"], 60)),
        summary(t, "mean", 0, region="West", branch="Average").assign(insured=1234.5),
    ],
    "doubling": lambda t: [t[:12].assign(paid=[1, *2.0 ** np.arange(11)])],
    "a pattern": lambda t: [t.assign(paid=np.resize([1, 2, 3], 60), insured=[10, 20, 30] * 20)],
    "reversals": lambda t: [t.assign(paid=np.ravel([[v, -v, 0] for v in t.paid[:20]]))],
    "zeros": lambda t: [t.assign(paid=0, insured=0), record(region="Isle", paid=0, insured=0)],
    "huge values": lambda t: [t, record(region="Isle", paid=1e300), record(paid=1e300)],
}


@pytest.mark.parametrize("case", SOUND)
def test_a_sound_row_is_never_taken_for_a_total(read, case):
    parts = SOUND[case](ledger())
    assert len(read(parts)[0]) == sum(map(len, parts))


@pytest.mark.parametrize("case", ["a firm called Total", "one sum of all", "the sum of two"])
def test_a_row_that_might_be_a_total_is_pointed_out(read, case):
    assert "kept line" in read(SOUND[case](ledger()))[1]


@pytest.mark.parametrize("seed", range(40))
def test_small_whole_numbers_do_not_add_up_by_chance(read, seed):
    rng = np.random.default_rng(seed)
    n, top = rng.choice([8, 20, 100]), rng.choice([2, 5, 30])
    frame = pd.DataFrame(rng.integers(top, size=(n, 2)), columns=AMOUNTS)
    frame["kind"] = rng.choice([*"aaaabbbbcdefg", "All", "Average", None], n)
    assert len(read([frame])[0]) == n
