"""One term's part in the model along its own column, and the test of it."""

from __future__ import annotations

import math

import numpy as np

from rsim._data.block import Block
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.intervals import wald
from rsim._inference.parameters import Parameters
from rsim._terms.kinds import Factor, Product, Term
from rsim._terms.origins import Origin
from rsim._typing import Floats

# Enough for a curve to look smooth.
CURVE_POINTS = 101


def levels_of(parameters: Parameters, term: Term) -> tuple[str, ...]:
    """The names of a factor's levels. A number has none."""
    encoding = parameters.encoding
    return encoding.levels[encoding.column_names.index(term.name)] or ()


def in_column(parameters: Parameters, term: Term, values: Floats) -> tuple[str, Floats]:
    """The column behind a term such as ``log(x)``, and its values at these values of the term."""
    origin = Origin.of(term, parameters.terms, parameters.encoding)
    return origin.name, origin.in_column(values)


def is_kept(parameters: Parameters, term: Term) -> bool:
    """Whether the term plays any part."""
    return bool(parameters.fit.vector[term.places].any())


def pvalue_of(parameters: Parameters, uncertainty: Uncertainty, places: list[int]) -> float:
    """That these coefficients are 0. NaN if they are idle, or are the whole of the index."""
    in_use = np.flatnonzero(parameters.fit.coef)
    if 0 < len(in_use) <= len(places) and np.isin(in_use, places).all():
        return math.nan
    test = wald(parameters.fit, uncertainty, places)
    return test.pvalue if test.df else math.nan


def part_along(
    parameters: Parameters,
    uncertainty: Uncertainty,
    term: Term,
    values: Floats,
    base: int | None = None,
) -> tuple[Floats, Floats]:
    """The part at these values or codes, and its variance.

    Only differences in a part mean anything, so the variance is that of its distance from the
    reference level's, or for a number, from its mean over the rows. A product's is per unit.
    With a `base` among the values, both are measured from that one.
    """
    encoding, places = parameters.encoding, term.places
    numbers = np.zeros((len(values), len(encoding.number_columns)))
    codes = np.zeros((len(values), len(encoding.code_columns)), np.int32)
    if isinstance(term, Product):
        numbers[:, term.number] = term.centre + 1
    if isinstance(term, Factor):
        codes[:, term.factor] = values
    else:
        numbers[:, term.number] = values
    block = Block(numbers, codes)
    part, away = term.part(block, parameters.fit.vector[places]), term.entries(block)
    if base is not None:
        part, away = part - part[base], away - away[base]
    elif not isinstance(term, Factor):
        away = away - uncertainty.centre[places]
    variance = ((away @ uncertainty.covariance[np.ix_(places, places)]) * away).sum(axis=1)
    return part + 0.0, variance
