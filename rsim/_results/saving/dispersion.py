"""The fields that hold a dispersion that varies."""

from __future__ import annotations

import numpy as np

from rsim._codecs.arrays import vector
from rsim._codecs.values import NUMBER, list_of, position, record, tagged
from rsim._estimation.dispersion.model import Dispersion
from rsim._estimation.settings import Settings
from rsim._results.saving.columns import KINDS

OFFERED = list_of(position("columns")).held_as(list, lambda each: [one.position for one in each])

DISPERSION = record(
    Dispersion,
    level=NUMBER,
    terms=list_of(tagged("kind", {"table": KINDS["table"]})),
    knots=vector("fitted values").where(lambda knots: (np.diff(knots) > 0).all(), "rising"),
    values=vector("fitted values"),
    low=NUMBER,
    high=NUMBER,
).where(lambda found: -100 < found.low <= found.high < 100, "held within a sane range")


def require_dispersion_of(settings: Settings, dispersion: Dispersion | None) -> None:
    """Refuse terms that are not of the columns offered. The C core trusts their positions."""
    offered = {(*each[1:],) for each in settings.dispersion_by or ()}
    for term in () if dispersion is None else dispersion.terms:
        if len(term.margins) > 1 or (term.name, *term.axes[0], term.margins[0].flag) not in offered:
            raise ValueError("'dispersion' must be by the columns of 'options.dispersion_by'")
