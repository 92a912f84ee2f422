"""What the reader of any format hands over: names and cells, before either is interpreted."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rsim._files.numerals import Decimals
from rsim._files.words import clean


@dataclass(frozen=True)
class Grid:
    """Every record below a file's header. Records and columns are numbered from 0.

    Attributes
    ----------
    names : sequence of str
        One for each column, empty where the file gives none.
    cells : DataFrame
    decimals : Decimals
        What is known about the decimal mark.
    line_of : callable, optional
        Gives a record's line in the file, if the format has lines.
    as_written : callable, optional
        Gives a column's original text, if the types in `cells` are a parser's guesses.
    exact_text : callable, optional
        Gives a column's stored values as text, if those in `cells` may be rounded.
    may_have_zeros : callable
        Tells whether the parser may have dropped any leading zeros.
    aside : mapping
        The columns that are no part of the data unless asked for, each with what it seems to be.
    durations : mapping
        By column that the format declares to be durations, the number of its units in a day.
    uncomputed : mapping
        By column, the records whose formula has no saved value.
    """

    names: Sequence[str]
    cells: pd.DataFrame
    decimals: Decimals
    line_of: Callable[[int], int] | None = None
    as_written: Callable[[int], pd.Series] | None = None
    exact_text: Callable[[int], pd.Series] | None = None
    may_have_zeros: Callable[[], bool] = lambda: False
    aside: Mapping[int, str] = field(default_factory=dict)
    durations: Mapping[int, float] = field(default_factory=dict)
    uncomputed: Mapping[int, Sequence[int]] = field(default_factory=dict)


def is_blank(cells: pd.Series) -> NDArray[np.bool_]:
    """Mark the cells in which there is nothing to see."""
    if cells.dtype.kind in "iufbM":
        return np.asarray(cells.isna())
    codes, distinct = pd.factorize(cells)
    blank = [isinstance(value, str) and not clean(value) for value in distinct.tolist()]
    return np.asarray(np.array([*blank, True])[codes])
