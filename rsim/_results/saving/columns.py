"""The fields that say how the columns of X become terms."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rsim._codecs.arrays import POSITIONS
from rsim._codecs.values import (
    ANY,
    COUNT,
    FLAG,
    TEXT,
    Field,
    list_of,
    record,
    tagged,
)
from rsim._data.encoding import Encoding
from rsim._terms.expansion import Expansion
from rsim._terms.grammar import parse
from rsim._terms.kinds import all_kinds
from rsim._terms.term import Axis
from rsim._terms.terms import Terms


class _Column(NamedTuple):
    name: str
    levels: Any


class _Formula(NamedTuple):
    """Written out in full, with the columns that its terms are made from."""

    text: str
    variables: tuple[_Column, ...]


class _Columns(NamedTuple):
    """An `Encoding`, as the file lays it out."""

    columns: tuple[_Column, ...]
    named: bool
    linear: tuple[int, ...]
    formula: _Formula | None

    @classmethod
    def of(cls, encoding: Encoding) -> _Columns:
        columns = map(_Column, encoding.column_names, encoding.to_dict()["levels"])
        formula = None
        if isinstance(encoding, Expansion):
            formula = _Formula(str(encoding.formula), cls.of(encoding.variables).columns)
        return cls(tuple(columns), encoding.named, encoding.linear, formula)


def _with_formula(formula: _Formula | None = None, **fields: Any) -> Encoding:
    terms = _encoding(**fields)
    if formula is None:
        return terms
    parsed, variables = parse(formula.text), _encoding(formula.variables, True, ())
    if variables.column_names != tuple(variable.name for variable in parsed.variables):
        raise ValueError("in 'formula', 'variables' must be those of 'text'")
    return Expansion.restored(parsed, variables, terms)


def _encoding(columns: tuple[_Column, ...], named: bool, linear: tuple[int, ...]) -> Encoding:
    names, levels = [column.name for column in columns], [column.levels for column in columns]
    try:
        return Encoding.from_dict(
            {"column_names": names, "named": named, "levels": levels, "linear": list(linear)}
        )
    except ValueError as error:
        raise ValueError(f"in 'columns' or 'linear_columns', {error}") from None


def _sizes(encoding: Encoding) -> dict[str, int]:
    return {
        "columns": len(encoding.column_names),
        "numbers": len(encoding.number_columns),
        "factors": len(encoding.code_columns),
        "index features": len(encoding.feature_names),
        "linear features": len(encoding.linear_names),
        "features": len(encoding.sources),
        "coefficients": len(encoding.sources),  # until the terms add their bends
    }


_COLUMNS = list_of(record(_Column, name=TEXT, levels=ANY))
ENCODING = (
    record(
        _with_formula,
        Field("columns", _COLUMNS),
        Field("columns_are_named", FLAG, "named"),
        Field("linear_columns", list_of(COUNT), "linear"),
        Field("formula", record(_Formula, text=TEXT, variables=_COLUMNS).or_null(), since=2),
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
