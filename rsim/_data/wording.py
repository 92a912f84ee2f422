"""Phrases that the error messages about input share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsim._data.limits import MAX_FEATURES, MAX_LEVELS

# The level of a factor's empty cells, and the mark in the name of a number's flag.
EMPTY = "(empty)"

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
        'out; when fitting, missing="keep" gives the gaps of X an effect of their own, and '
        'missing="drop" leaves out all incomplete rows.'
    )


def too_many_levels(name: str, count: str) -> ValueError:
    """Make the error for a factor beyond the limit."""
    return ValueError(
        f"{column_of_x(name)} has {count} different values, and the limit for categories is "
        f"{MAX_LEVELS:,}. Leave it out if it is an identifier, convert it if it holds numbers, "
        "or merge its rare levels."
    )


def in_the_way(faults: Sequence[Exception], *, suggest_autofit: bool) -> Exception:
    """Make one error of those that several columns gave."""
    message = str(faults[0])
    if len(faults) > 1:
        message = "\n- ".join([f"{len(faults):,} columns are in the way:", *map(str, faults)])
    if suggest_autofit:
        message += "\n" if len(faults) > 1 else " "
        message += "Or call rsim.autofit, which takes a table as it is."
    return (TypeError if all(isinstance(f, TypeError) for f in faults) else ValueError)(message)


def infinite_value(subject: str, row: int) -> ValueError:
    """Make the error for an infinite cell."""
    return ValueError(
        f"{subject} is infinite in {row_at(row)}. Correct the value or leave the row out; "
        "a division by zero or the log of zero is the usual cause."
    )
