"""What the user can say about a file, and how the reader says what it assumed."""

from __future__ import annotations

import warnings
from dataclasses import dataclass


class FileWarning(UserWarning):
    """The reader left something out, or made an assumption that deserves a look."""


def note(message: str) -> None:
    """Tell the user of an assumption."""
    warnings.warn(message, FileWarning, stacklevel=2)


@dataclass(frozen=True)
class ReadOptions:
    """Settings that overrule detection. None leaves a choice to the reader.

    Attributes
    ----------
    delimiter : str, optional
        One character. A space stands for any run of blanks.
    decimal : {".", ","}, optional
        The decimal mark. The other one then separates thousands.
    encoding : str, optional
        The name of a Python codec.
    sheet : str, optional
        A worksheet's name, or its position counted from 1.
    header_row : int, optional
        The line that names the columns, counted from 1; 0 if there is none.
    keep_totals : bool
        Whether every row is data, even one that sums up others.
    gaps_expected : bool
        Whether the user has said that cells are missing, which settles words that might be a gap.
    predicting : bool
        Whether the rows are new cases to predict.
    """

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    keep_totals: bool = False
    gaps_expected: bool = False
    predicting: bool = False
