"""The fields that hold a loading."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from rsim._codecs.arrays import knots, not_negative, vector
from rsim._codecs.values import COUNT, NOT_NEGATIVE, NUMBER, Field, list_of, one_of, record
from rsim._data.design import Encoding
from rsim._estimation.dispersion.model import Dispersion
from rsim._inference.loading import Loading, SegmentLoading, Segments, Smearing

_SEGMENTS = record(Segments, by=one_of("factor", "number", "fit"), column=COUNT, knots=knots())
_PART = record(
    SegmentLoading,
    Field("", _SEGMENTS, "segments"),
    shifts=vector("segments"),
    variances=not_negative(vector("segments")),
).where(lambda part: len(part.shifts) == len(part.segments.knots), "of one shift for each knot")

# The model's dispersion is saved by itself, and is put back by `with_dispersion_of`.
_SMEARING = record(
    partial(Smearing, cast(Dispersion, None)), knots=knots(), shifts=vector("steps")
).where(lambda smearing: len(smearing.shifts) == len(smearing.knots), "of one shift for each knot")

LOADING = record(
    Loading,
    Field("level", NUMBER),
    Field("variance", NOT_NEGATIVE),
    Field("parts", list_of(_PART)),
    Field("smearing", _SMEARING.or_null(), since=3),
)


def with_dispersion_of(loading: Loading, dispersion: Dispersion | None) -> Loading:
    """The loading that was read, with the dispersion along which it varies."""
    if loading.smearing is None:
        return loading
    if dispersion is None:
        raise ValueError("'loading.smearing' must be null if 'dispersion' is")
    return replace(loading, smearing=replace(loading.smearing, dispersion=dispersion))


def require_loading_of(encoding: Encoding, loading: Loading) -> None:
    """Refuse segments that these columns do not have."""
    codes = [np.arange(len(encoding.levels[j] or ())) for j in encoding.code_columns]
    for part in loading.parts:
        by, column = part.segments.by, part.segments.column
        if column >= {"factor": len(codes), "number": len(encoding.number_columns), "fit": 1}[by]:
            raise ValueError("'loading' must be by the model's own columns")
        if by == "factor" and not np.array_equal(part.segments.knots, codes[column]):
            raise ValueError("'loading' must have a shift for each level")
