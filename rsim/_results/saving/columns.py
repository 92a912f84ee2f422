"""The fields that say how the columns of X become terms."""

from __future__ import annotations

import math
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from rsim._codecs.arrays import POSITIONS, knots
from rsim._codecs.values import (
    ANY,
    COUNT,
    FLAG,
    NUMBER,
    TEXT,
    Field,
    list_of,
    position,
    record,
    tagged,
)
from rsim._data.encoding import Encoding
from rsim._terms.expansion import Expansion
from rsim._terms.grammar import parse
from rsim._terms.kinds import Curve, Factor, Number, Product, Term
from rsim._terms.splines import Spline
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

_TERM = {"name": TEXT, "in_index": FLAG, "places": POSITIONS}
_NUMBER = {"number": position("numbers")}
_LEVELS = {"factor": position("factors"), "n_levels": COUNT}
_RANGE = {"low": NUMBER.or_null(-math.inf), "high": NUMBER.or_null(math.inf)}
_BEND = {**_RANGE, "spline": knots().held_as(Spline, attrgetter("knots")).or_null()}
_CROSSING = {**_RANGE, "is_centred": FLAG, "centre": NUMBER}
KINDS = {
    "number": (Number, record(Number, **_TERM, **_NUMBER)),
    "curve": (Curve, record(Curve, **_TERM, **_NUMBER, **_BEND)),
    "factor": (Factor, record(Factor, **_TERM, **_LEVELS)),
    "product": (Product, record(Product, **_TERM, **_LEVELS, **_NUMBER, **_CROSSING)),
}


def _n_bends(term: Term) -> int:
    return term.spline.size if isinstance(term, Curve) and term.spline is not None else 0


def _sizes_of_terms(terms: Terms) -> dict[str, int]:
    n_coefficients = sum(len(term.places) for term in terms)
    return {"coefficients": n_coefficients, "bends": sum(map(_n_bends, terms))}


TERMS = list_of(tagged("kind", KINDS)).held_as(Terms, tuple).setting(_sizes_of_terms)


def require_terms_of(encoding: Encoding, terms: Terms) -> None:
    """Raise a ValueError unless these are the terms of those columns, each with its own places."""

    def outline(term: Term) -> tuple[Any, ...]:
        column = (term.factor, term.n_levels) if isinstance(term, Factor) else term.number
        return term.name, term.in_index, column

    plain, first = Terms.of(encoding).items, len(encoding.sources)
    if list(map(outline, terms)) != list(map(outline, plain)):
        raise ValueError(
            "'terms' must have one entry for each column, with those of the index first"
        )
    for term, straight in zip(terms, plain, strict=True):
        bends = np.arange(first, first := first + _n_bends(term))
        if not np.array_equal(term.places, np.append(straight.places, bends)):
            raise ValueError(f"in 'terms', {term.name!r} has the wrong places")
