"""Phrases that the error messages about input share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsim._data.limits import MAX_FEATURES

# Enough names to spot a misspelling, few enough to keep the message readable.
_MAX_LISTED = 20


def first_row(bad: NDArray[Any]) -> str:
    """Name the first row at which `bad` is true."""
    return row_at(int(np.argmax(bad)))


def row_at(position: int) -> str:
    """Name a row by its position in the input."""
    return f"row {position} (counted from 0)"


def listing(names: Sequence[object]) -> str:
    """Quote `names`, cutting a long list short."""
    shown = ", ".join(map(repr, names[:_MAX_LISTED]))
    hidden = len(names) - _MAX_LISTED
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def column_of_x(name: str) -> str:
    """Name a column as the subject of a message."""
    return f"column {name!r} of X"


def refuse_rows(
    name: str, values: NDArray[Any], bad: NDArray[Any], fault: str, remedy: str
) -> None:
    """Refuse a vector if any of its rows is marked as bad."""
    if count := int(np.count_nonzero(bad)):
        raise ValueError(
            f"{name} is {fault} in {counted(count, 'row')}; the first is {first_row(bad)}, "
            f"with {values[bad.argmax()]:g}. {remedy}"
        )


def no_rows(n_input: int) -> ValueError:
    """Make the error for input of which no row is complete."""
    if n_input == 0:
        return ValueError("X has 0 rows. A fit needs more rows than features.")
    return ValueError(
        f"no row is left: all {n_input:,} have a missing value. Leave out the columns that are "
        "mostly empty."
    )


def too_wide(subject: str, n_rows: int, n_columns: int) -> ValueError:
    """Make the error for a table with no columns, or too many."""
    return ValueError(
        f"{subject} has {counted(n_columns, 'column')} and {counted(n_rows, 'row')}. "
        f"Pass 1 to {MAX_FEATURES:,} columns, with one row for each observation."
    )


def too_few_rows(rows: str, features: str) -> ValueError:
    """Make the error for no more rows than features, given a description of each."""
    return ValueError(
        f"X has {rows} for {features}, and a fit needs more rows than features. Add rows, or "
        "leave out columns."
    )


def missing_value(subject: str, row: int) -> ValueError:
    """Make the error for an empty cell."""
    return ValueError(
        f"{subject} has a missing value (NaN) in {row_at(row)}. Fill it in or leave the row "
        'out; when fitting, missing="drop" leaves out all incomplete rows.'
    )


def infinite_value(subject: str, row: int) -> ValueError:
    """Make the error for an infinite cell."""
    return ValueError(
        f"{subject} is infinite in {row_at(row)}. Correct the value or leave the row out; "
        "a division by zero or the log of zero is the usual cause."
    )
