"""The fields that say how the columns of X become terms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rsim._codecs.arrays import POSITIONS
from rsim._codecs.values import (
    ANY,
    COUNT,
    FLAG,
    NOT_NEGATIVE,
    NUMBER,
    TEXT,
    Field,
    list_of,
    one_of,
    record,
    tagged,
)
from rsim._data.conversion import Conversion
from rsim._data.dates import DATE_ORDERS
from rsim._data.design import Encoding
from rsim._data.features import LeftOut
from rsim._data.limits import MAX_LEVELS
from rsim._data.selection import repeated
from rsim._data.times import Clock
from rsim._terms.expansion import Expansion
from rsim._terms.grammar import parse
from rsim._terms.kinds import all_kinds
from rsim._terms.term import Axis
from rsim._terms.terms import Terms


class _Column(NamedTuple):
    name: str
    levels: tuple[str, ...] | None


class _Cells(NamedTuple):
    term: str
    labels: tuple[str, ...]


class _Formula(NamedTuple):
    """Written out in full, with the columns that its terms are made from."""

    text: str
    variables: tuple[_Column, ...]
    conversions: tuple[Conversion, ...] = ()
    plain_cells: tuple[_Cells, ...] = ()


class _Columns(NamedTuple):
    """An `Encoding`, as the file lays it out."""

    columns: tuple[_Column, ...]
    named: bool
    linear: tuple[int, ...]
    formula: _Formula | None
    conversions: tuple[Conversion, ...]
    keeps_gaps: bool
    left_out: tuple[LeftOut, ...]
    large: tuple[int, ...]

    @classmethod
    def of(cls, encoding: Encoding) -> _Columns:
        columns, formula = tuple(map(_Column, encoding.column_names, encoding.levels)), None
        if isinstance(encoding, Expansion):
            plain = (_Cells(name, tuple(sorted(c))) for name, c in encoding.plain_cells.items())
            own = cls.of(encoding.variables)
            formula = _Formula(str(encoding.formula), own.columns, own.conversions, tuple(plain))
        reading = encoding.conversions, encoding.keeps_gaps, encoding.left_out, encoding.large
        return cls(columns, encoding.named, encoding.linear, formula, *reading)


def _with_formula(formula: _Formula | None = None, **fields: Any) -> Encoding:
    terms = _encoding(**fields)
    if formula is None:
        return terms
    parsed = parse(formula.text)
    variables = _encoding(formula.variables, True, (), formula.conversions, terms.keeps_gaps)
    if variables.variable_names != tuple(variable.name for variable in parsed.variables):
        raise ValueError("in 'formula', 'variables' must be those of 'text'")
    plain_cells = {term: frozenset(labels) for term, labels in formula.plain_cells}
    return replace(Expansion.restored(parsed, variables, terms), plain_cells=plain_cells)


def _encoding(
    columns: tuple[_Column, ...],
    named: bool,
    linear: tuple[int, ...],
    conversions: tuple[Conversion, ...] = (),
    keeps_gaps: bool = False,
    left_out: tuple[LeftOut, ...] = (),
    large: tuple[int, ...] = (),
) -> Encoding:
    names, levels = tuple(each.name for each in columns), tuple(each.levels for each in columns)
    encoding = Encoding(names, named, levels, linear, conversions, keeps_gaps, left_out, large)
    n_own, flags = len(conversions) or len(names), set(encoding.gaps.values())
    rules = {
        "'columns' must have distinct names": names and not repeated(names),
        "'linear_columns' must be distinct positions in 'columns'": (
            len(set(linear).intersection(range(len(names)))) == len(linear)
        ),
        "'large_factors' must be positions of factors": set(large) <= set(encoding.code_columns),
        "'conversions' must have an entry for each of 'columns', up to those that are flags": (
            n_own <= len(names)
            and flags <= set(range(n_own, len(names)))
            and not any(levels[n_own:])
        ),
    }
    if broken := [rule for rule, holds in rules.items() if not holds]:
        raise ValueError(broken[0])
    return encoding


def _are_levels(value: Any) -> bool:
    is_text = isinstance(value, list) and set(map(type, value)) == {str}
    return is_text and len(set(value)) == len(value) <= MAX_LEVELS


def _sizes(encoding: Encoding) -> dict[str, int]:
    return {
        "columns": len(encoding.column_names),
        "numbers": len(encoding.number_columns),
        "factors": len(encoding.code_columns),
        "index features": len(encoding.feature_names),
        "linear features": len(encoding.linear_names),
        "features": encoding.n_features,
        "coefficients": encoding.n_features,  # until the terms add their bends
    }


_CLOCK = record(Clock, zone=TEXT.or_null(), order=one_of(*DATE_ORDERS).or_null(), is_duration=FLAG)
_CONVERSION = record(
    Conversion,
    clock=_CLOCK.or_null(),
    skips_strays=FLAG,
    unknown=list_of(NUMBER),
    typical=NUMBER,
    spread=NOT_NEGATIVE,
    flag=COUNT.or_null(),
)
_LEFT_OUT = record(LeftOut, name=TEXT, position=COUNT, reason=TEXT)
_NAMES = ANY.where(_are_levels, f"1 to {MAX_LEVELS:,} distinct names").held_as(tuple, list)
_COLUMNS = list_of(record(_Column, name=TEXT, levels=_NAMES.or_null()))
_CONVERSIONS = Field("conversions", list_of(_CONVERSION), since=3)
_FORMULA = record(
    _Formula,
    Field("text", TEXT),
    Field("variables", _COLUMNS),
    _CONVERSIONS,
    Field("plain_cells", list_of(record(_Cells, term=TEXT, labels=list_of(TEXT))), since=3),
)
ENCODING = (
    record(
        _with_formula,
        Field("columns", _COLUMNS),
        Field("columns_are_named", FLAG, "named"),
        Field("linear_columns", list_of(COUNT), "linear"),
        Field("formula", _FORMULA.or_null(), since=2),
        _CONVERSIONS,
        Field("keeps_gaps", FLAG, since=3),
        Field("left_out", list_of(_LEFT_OUT), since=3),
        Field("large_factors", list_of(COUNT), "large", since=3),
    )
    .held_as(lambda encoding: encoding, _Columns.of)
    .setting(_sizes)
)

_COMMON = Field("name", TEXT), Field("in_index", FLAG), Field("places", POSITIONS)
KINDS = {tag: (kind, record(kind, *_COMMON, *kind.saved)) for tag, kind in all_kinds().items()}


def _sizes_of_terms(terms: Terms) -> dict[str, int]:
    bends = sum(len(term.places) - 1 for term in terms.numbers)
    return {"coefficients": sum(len(term.places) for term in terms), "bends": bends}


TERMS = list_of(tagged("kind", KINDS)).held_as(Terms, tuple).setting(_sizes_of_terms)


def require_terms_of(encoding: Encoding, terms: Terms) -> None:
    """Raise a ValueError unless these are the terms of those columns, each with its own places."""

    def outline(terms: Terms) -> list[tuple[Any, ...]]:
        return [(term.name, term.in_index, term.axes) for term in terms if len(term.places)]

    plain, first = Terms.of(encoding), len(encoding.sources)
    if outline(terms) != outline(plain):
        raise ValueError(
            "'terms' must have one entry for each column, with those of the index first"
        )
    straight = {term.name: term.places for term in plain}
    axes = {Axis(k, len(encoding.levels[j] or ())) for k, j in enumerate(encoding.code_columns)}
    axes.update(map(Axis, range(len(encoding.number_columns))))
    for term in terms:
        if not axes.issuperset(term.reads):
            raise ValueError(f"in 'terms', {term.name!r} reads a column that the model lacks")
        if len(term.places):
            bends = np.arange(first, first := first + term.is_bent * (len(term.places) - 1))
            if not np.array_equal(term.places, np.append(straight[term.name], bends)):
                raise ValueError(f"in 'terms', {term.name!r} has the wrong places")
