"""Learning from the training rows how the caller's X becomes numbers and codes."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from rsim._data.arrays import find_gaps
from rsim._data.columns import Array, Column, Labels, Mask
from rsim._data.conversion import Conversion
from rsim._data.design import Encoding
from rsim._data.features import LeftOut
from rsim._data.frames import Table, open_table
from rsim._data.limits import MAX_FEATURES
from rsim._data.recognition import Recogniser, UselessError
from rsim._data.selection import as_keys, require_distinct, select, select_linear
from rsim._data.survey import LevelSurvey, NumberSurvey, Survey
from rsim._data.wording import EMPTY, column_of_x, in_the_way, listing, too_wide
from rsim._warnings import warn

__all__ = ["Encoding"]


class Draft(NamedTuple):
    """What the rows say of each column that a new model uses, and why it does not use the rest."""

    conversions: dict[str, Conversion]
    left_out: tuple[LeftOut, ...]


def open_for_fit(X: Any, categorical: Any, linear: Any) -> tuple[Table, list[str], list[str]]:
    """Open X for a new model, and name the columns that each option lists."""
    wanted: list[str] = []
    if categorical is not None or linear is not None:
        # Listed once, since either may be an iterator. A tuple may be one label, and stays.
        categorical, linear = (
            c if isinstance(c, tuple | str) else as_keys(c) for c in (categorical, linear)
        )
        wanted = [key for key in as_keys(categorical) + as_keys(linear) if isinstance(key, str)]
    table = open_table(X, wanted=wanted)
    names = name_columns(table)
    if table.stored_index:
        warn(
            f"X stores {listing(table.stored_index)} as pandas' row labels, which are left out of "
            "the fit. Drop them, or if they are covariates pass X.replace_schema_metadata()."
        )
    listed, beside = select(categorical, names, "categorical"), select_linear(linear, names)
    return table, [names[j] for j in listed], [names[j] for j in beside]


def name_columns(table: Table) -> tuple[str, ...]:
    """Give the names of the columns that a new model is to use."""
    if not 0 < table.n_columns <= MAX_FEATURES:
        raise too_wide("X", table.n_rows, table.n_columns)
    if table.names is None:
        return plain_encoding(table.n_columns).column_names
    require_distinct(table.names)
    return table.names


@functools.lru_cache(maxsize=32)
def plain_encoding(n_columns: int, linear: tuple[str, ...] = ()) -> Encoding:
    """Give the encoding that leaves an array as it is."""
    names = tuple(f"x{j}" for j in range(n_columns))
    return Encoding(names, False, (None,) * n_columns, tuple(map(names.index, linear)))


def read_columns(
    table: Table, rules: Recogniser, used: Mask | None = None, *, allow_gaps: bool = True
) -> tuple[list[Column], Draft]:
    """Read the columns for a new model, or name in one error all that are in its way."""
    columns, conversions, left_out, faults = [], {}, [], []
    for position, name in enumerate(name_columns(table)):
        try:
            column, conversions[name] = rules.read(table, position, name, used)
            find_gaps(column, column_of_x(name), allow=allow_gaps, used=used)
            columns.append(column)
        except (TypeError, ValueError) as error:
            if isinstance(error, UselessError) and name in rules.tidied:
                left_out.append(LeftOut(name, position, error.reason))
            else:
                faults.append(error)
    if faults:
        raise in_the_way(faults, suggest_autofit=rules.is_whole and not rules.tidied)
    if not columns:
        reasons = "; ".join(f"{name!r} is {reason}" for name, _, reason in left_out)
        raise ValueError(f"X has no column that a model can use: {reasons}.")
    return columns, Draft(conversions, tuple(left_out))


def survey_columns(
    columns: Mapping[str, Column], weights: Array | None, kept: Mask | None, keeps_gaps: bool
) -> dict[str, Survey]:
    """Survey the kept rows of the factors, and if gaps are kept, of the numbers."""
    surveys: dict[str, Survey] = {}
    for name, column in columns.items():
        if isinstance(column, Labels):
            surveys[name] = LevelSurvey.of(column, weights, kept)
        elif keeps_gaps:
            surveys[name] = NumberSurvey.of(column, weights, kept)
    return surveys


def choose_encoding(
    draft: Draft,
    surveys: Mapping[str, Survey],
    linear: Sequence[str],
    *,
    named: bool,
    keeps_gaps: bool,
) -> Encoding:
    """Settle the encoding from the surveys of all the rows."""
    names, conversions = list(draft.conversions), list(draft.conversions.values())
    beside = [names.index(name) for name in linear if name in draft.conversions]
    levels: list[tuple[str, ...] | None] = [None] * len(names)
    flags: dict[object, int] = {}
    for j, name in enumerate(draft.conversions):
        if isinstance(survey := surveys.get(name), LevelSurvey):
            levels[j] = survey.spelled(name)
        elif survey is not None:
            conversions[j] = conversion = survey.settle(conversions[j])
            if not conversion.unknown and not (survey.empty and len(survey.values)):
                continue
            # Columns that are empty in the same rows share a flag, or theirs would be aliased.
            key = j if conversion.unknown else (survey.pattern, survey.empty, j in beside)
            if key not in flags:
                flags[key], flag = len(names), f"{name}[{EMPTY}]"
                while flag in names:
                    flag += "'"
                beside += [len(names)] * (j in beside)
                names.append(flag)
                levels.append(None)
            conversions[j] = conversion._replace(flag=flags[key])
    encoding = Encoding(
        tuple(names),
        named,
        tuple(levels),
        tuple(beside),
        tuple(conversions) if any(each != Conversion() for each in conversions) else (),
        keeps_gaps,
        draft.left_out,
    ).with_large_factors()
    if encoding.n_features > MAX_FEATURES:
        raise ValueError(
            f"X gives {encoding.describe_width()}, and the limit is {MAX_FEATURES:,}. Leave out "
            "columns, or merge rare levels."
        )
    return encoding
