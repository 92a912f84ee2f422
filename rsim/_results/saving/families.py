"""The fields that hold a family, and what was estimated of its law."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from rsim._codecs.arrays import knots, not_negative, vector
from rsim._codecs.values import (
    ANY,
    NOT_NEGATIVE,
    NUMBER,
    POSITIVE,
    Codec,
    Field,
    is_number,
    list_of,
    record,
    tagged,
)
from rsim._native.records import DevianceTable
from rsim.families._count_laws import BinomialLaw, NegativeBinomialLaw, PoissonLaw
from rsim.families._families import BY_NAME, Custom, Family
from rsim.families._mean_law import MeanLaw
from rsim.families._tweedie_law import TweedieLaw

# Far above rounding, and far below anything that would show in a result.
ROUNDING = 1e-9

_KNOWN = POSITIVE.or_null()


def _is_even(table: DevianceTable) -> bool:
    """The C core finds a residual's cell by this formula, not by searching."""
    with np.errstate(over="ignore"):
        places = table.knots / (table.width + abs(table.knots))
    return bool((abs(places - np.linspace(-1, 1, len(places)))[1:-1] < ROUNDING).all())


_TABLE = record(
    DevianceTable,
    knots=knots(),
    values=not_negative(vector("knots")),
    slopes=vector("knots"),
    width=POSITIVE,
).where(_is_even, "on knots that are evenly spaced in r / (width + |r|)")

_CUSTOM = record(
    Custom._from_table,
    Field("known_shape", _KNOWN, "shape"),
    Field("mode", NUMBER),
    Field("deviance", _TABLE, "table"),
).held_as(
    lambda family: family,
    lambda family: SimpleNamespace(shape=family.shape, mode=family.mode, table=family._law.table),
)


def _built_in(family: Family) -> tuple[type, Codec]:
    known = [Field(f"known_{family._nuisance}", _KNOWN, family._nuisance)]
    return type(family), record(type(family), *known * bool(family._nuisance))


FAMILY = tagged(
    "name",
    {name: _built_in(family()) for name, family in BY_NAME.items()} | {"custom": (Custom, _CUSTOM)},
)

_ORDINARY = Field("ordinary_deviance", NOT_NEGATIVE, "ordinary", since=3)
LAWS = {
    "poisson": (PoissonLaw, record(PoissonLaw, _ORDINARY)),
    "binomial": (BinomialLaw, record(BinomialLaw, _ORDINARY)),
    "negbinomial": (
        NegativeBinomialLaw,
        record(NegativeBinomialLaw, _ORDINARY, shape=_KNOWN, estimate=POSITIVE),
    ),
    "tweedie": (
        TweedieLaw,
        record(
            TweedieLaw,
            _ORDINARY,
            power=_KNOWN,
            dispersion=_KNOWN,
            power_estimate=POSITIVE,
            dispersion_estimate=POSITIVE,
        ),
    ),
}
# A law of errors has nothing but γ to estimate, so it is null, and is the family's own.
LAW = (
    tagged("name", LAWS)
    .or_null()
    .held_as(lambda law: law, lambda law: law if isinstance(law, MeanLaw) else None)
)


def _is_label(value: Any) -> bool:
    return isinstance(value, str | bool) or is_number(value)


CLASSES = (
    list_of(ANY.where(_is_label, "a string, a number, true or false"))
    .where(lambda labels: len(labels) == len(set(labels)) == 2, "two different labels")
    .or_null()
)
