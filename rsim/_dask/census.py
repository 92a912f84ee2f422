"""The first pass: how many rows there are, and which levels each column has over all of them."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rsim._data.columns import Labels, as_level, parse
from rsim._data.conversion import Conversion, read_text_dates
from rsim._data.dataset import require_rows, require_size
from rsim._data.dates import are_dates
from rsim._data.encoding import (
    Draft,
    Encoding,
    choose_encoding,
    name_columns,
    open_for_fit,
    survey_columns,
)
from rsim._data.frames import open_table
from rsim._data.partitioned.partitions import Partition, Partitions
from rsim._data.reading import read_rows
from rsim._data.recognition import Recogniser, are_measured, refuse_identifier
from rsim._data.response import Classes, Outcomes, Support, doubt_fractions
from rsim._data.survey import LevelSurvey, NumberSurvey, Survey
from rsim._data.wording import column_of_x
from rsim._warnings import warn


class Census(NamedTuple):
    """What adds up over partitions. From `n_rows` on, it is of the rows that the fit uses."""

    n_input: int
    n_dropped: int
    n_rows: int
    weight: float
    conversions: dict[str, Conversion]  # of the columns that have a clock
    surveys: dict[str, Survey]
    outcomes: Outcomes  # of a binary response
    doubts: dict[str, str]  # the first about each vector

    @property
    def classes(self) -> Classes | None:
        """As in `Dataset`."""
        return self.outcomes.classes()


def take_census(
    partitions: Partitions,
    categorical: Any,
    linear: Any,
    missing: str,
    support: Support = "real",
    *,
    wide: bool = False,
) -> tuple[Census, Encoding]:
    """Count and check the rows, and learn the encoding that all partitions share."""
    table, listed, beside = open_for_fit(partitions.empty, categorical, linear)
    names, keep = name_columns(table), missing == "keep"
    rules = Recogniser(listed, is_whole=False)
    count = partial(_count, names=table.names or (), rules=rules, missing=missing, support=support)
    census = partitions.merge(count, _add)
    if support == "any" and census.outcomes.support() == "real":
        census = census._replace(outcomes=Outcomes())
    require_rows(census.n_input, census.n_dropped, census.n_rows)
    conversions, surveys = dict.fromkeys(names, Conversion()) | census.conversions, census.surveys
    for name, survey in surveys.items():
        if isinstance(survey, LevelSurvey) and name not in listed and not survey.orders:
            conversions[name], surveys[name] = _recognise_text(survey, name, census.n_rows)
    if not keep:
        surveys = {name: s for name, s in surveys.items() if isinstance(s, LevelSurvey)}
    draft = Draft(conversions, ())
    encoding = choose_encoding(draft, surveys, beside, named=bool(table.names), keeps_gaps=keep)
    require_size(census.n_input, census.n_dropped, census.n_rows, encoding, wide)
    for doubt in census.doubts.values():
        warn(f"in some partitions, {doubt}")
    return census, encoding


def _recognise_text(survey: LevelSurvey, name: str, n_rows: int) -> tuple[Conversion, Survey]:
    """Judge a column of text by all its levels, since one partition's may prove nothing."""
    subject = column_of_x(name)
    if are_dates(list(map(str, survey.levels))):
        column = Labels(np.arange(len(survey.levels)), tuple(survey.levels))
        times = read_text_dates(column, f"the distinct values of {subject}", None, None, False)
        days = NumberSurvey.of(times.days(times.clock, subject), survey.weights, None)
        # Which rows are empty is not known, so the column shares its flag with no other.
        days = days._replace(empty=days.empty + survey.empty, pattern=hash(name))
        return Conversion(times.clock), days
    refuse_identifier(survey.levels, n_rows, name)
    if are_measured(list(map(parse, survey.levels))):
        warn(
            f"{subject} holds numbers as text, which Dask makes of a column of objects, and they "
            f"are fitted as levels. Convert it with astype(float), or pass categorical=[{name!r}]."
        )
    return Conversion(), survey


def _count(
    partition: Partition,
    names: tuple[str, ...],
    rules: Recogniser,
    missing: str,
    support: Support,
) -> Census:
    table = open_table(partition.X, wanted=names)
    if table.n_rows == 0:  # whatever its dtypes, which Dask may have had to guess
        return Census(0, 0, 0, 0.0, {}, {}, Outcomes(), {})
    reading = read_rows(table, partition.vectors, support, rules, missing=missing)
    assert reading.draft is not None
    kept, weights = reading.kept, reading.vectors.get("sample_weight")
    columns = dict(zip(reading.draft.conversions, reading.columns, strict=True))
    surveys = survey_columns(columns, weights, kept, missing == "keep")
    conversions = {name: each for name, each in reading.draft.conversions.items() if each.clock}
    rows: Any = slice(None) if kept is None else kept
    weight = reading.n_rows if weights is None else weights[rows].sum()
    y = (reading.vectors | reading.labelled)["y"]
    outcomes = Outcomes.of(y, kept) if support in ("binary", "any") else Outcomes()
    doubts = dict(partition.doubts)
    if doubt := doubt_fractions(y, reading.vectors, support, kept):
        doubts["fractions"] = doubt
    counts = table.n_rows, reading.n_dropped, reading.n_rows, float(weight)
    return Census(*counts, conversions, surveys, outcomes, doubts)


def _add(left: Census, right: Census) -> Census:
    surveys = left.surveys | right.surveys
    for name in left.surveys.keys() & right.surveys.keys():
        surveys[name] = _join(left.surveys[name], right.surveys[name], name)
    return Census(
        left.n_input + right.n_input,
        left.n_dropped + right.n_dropped,
        left.n_rows + right.n_rows,
        left.weight + right.weight,
        right.conversions | left.conversions,
        surveys,
        left.outcomes.joined(right.outcomes),
        right.doubts | left.doubts,
    )


def _join(left: Survey, right: Survey, name: str) -> Survey:
    if isinstance(left, NumberSurvey) and isinstance(right, NumberSurvey):
        return left.joined(right)
    return _as_levels(left).joined(_as_levels(right), name)


def _as_levels(survey: Survey) -> LevelSurvey:
    """A partition in which a column of text is all empty takes it for numbers."""
    if isinstance(survey, LevelSurvey):
        return survey
    levels = list(map(as_level, survey.values.tolist()))
    return LevelSurvey(levels, survey.weights, survey.empty, frozenset())
