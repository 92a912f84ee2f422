"""Telling what each column of a new table holds: numbers, dates, categories, or nothing of use."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from rsim._data.arrays import find_gaps
from rsim._data.columns import Array, Column, Labels, Level, Mask, as_labels, as_numbers, parse
from rsim._data.conversion import Conversion, read_text_dates
from rsim._data.dates import are_dates
from rsim._data.frames import Table
from rsim._data.limits import MAX_LEVELS
from rsim._data.times import Times
from rsim._data.wording import column_of_x, first_row, too_many_levels
from rsim._warnings import warn

# What pandas, polars and R call the row labels when they store them in a column.
ROW_LABELS = frozenset({"", "index", "Index", "level_0", "Unnamed: 0", "row_nr", "rownames"})
# Names of whole numbers that are labels; and of those that are labels if no two are equal.
_CODE_NAME = re.compile(r"(?i:(?<![^\W_])(id|key|code|zip|zipcode|postcode|plz))$|[a-z]I[Dd]$")
_SERIAL_NAME = re.compile(r"(?i:(?<![^\W_])(nr|no\.?|num|number|row|obs))$|[a-z](No|Num|Number)$")

# Codes such as "1", "2", "3+" are few. This many different numbers are measurements...
_MIN_SPELLED_NUMBERS = 10
# ...provided that they outnumber the different words by this factor.
_NUMBERS_PER_WORD = 3
# Text of more than a few levels, nearly one to a row, names the rows and does not group them.
_MIN_IDENTIFIER_LEVELS, _MIN_TIDIED_LEVELS, _IDENTIFIER_SHARE = 20, 8, 0.9
# Text of this many words, which differs in over half the rows, is prose.
_PROSE_WORDS = 4
# Enough levels to tell what the rest are like.
_PROBE_LEVELS = 200


class Recognised(NamedTuple):
    """A column that a model can use, and how new rows are to be read alike."""

    column: Column
    conversion: Conversion = Conversion()


class UselessError(ValueError):
    """A column that no model can use. `reason` says what it is, in a few words."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


class Recogniser(NamedTuple):
    """The rules by which a new model reads its columns.

    Attributes
    ----------
    listed : collection of str
        The columns that are categories whatever they hold.
    tidied : collection of str
        The columns with which to do what a careful user would: skip stray words among numbers,
        take numbered codes as categories, and leave the column out if it is of no use.
    is_whole : bool
        False for a partition, whose few rows say little of what its text is.
    """

    listed: Collection[str] = ()
    tidied: Collection[str] = ()
    is_whole: bool = True

    def read(self, table: Table, position: int, name: str, used: Mask | None) -> Recognised:
        """Read one column, judging it by its used rows."""
        subject, tidy = column_of_x(name), name in self.tidied
        if name in self.listed:
            column = table.read(position, name, categories=True)
            find_gaps(column, subject, allow=True, used=used)  # infinity is no level
            return Recognised(as_labels(column))
        try:
            raw = table.read_any(position, name)
        except (TypeError, ValueError) as error:
            if not tidy:
                raise
            raise UselessError(str(error), "neither numbers, text nor dates") from None
        if isinstance(raw, Times):
            found = Recognised(raw.days(raw.clock, subject), Conversion(raw.clock))
        elif isinstance(raw, Labels):
            found = self._read_labels(raw, name, used)
        else:
            found = Recognised(raw)
        return _tidied(found, name, used) if tidy else found

    def _read_labels(self, column: Labels, name: str, used: Mask | None) -> Recognised:
        subject, tidy = column_of_x(name), name in self.tidied
        if column.declared and not tidy:  # they are meant as categories, unless they are very many
            if self.is_whole and len(column.levels) > max(1000, _IDENTIFIER_SHARE * len(column)):
                refuse_identifier(column.within(used).levels, len(column), name)
            return Recognised(column)
        judged = column if used is None and not column.declared else column.within(used)
        n_full = int(np.count_nonzero(judged.codes >= 0))
        if not column.declared and not any(isinstance(level, str) for level in judged.levels):
            return Recognised(as_numbers(column, subject, used))
        probe = judged.levels[:: 1 + len(judged.levels) // _PROBE_LEVELS]
        if self.is_whole and are_dates([text for x in probe if _has_digit(text := str(x))]):
            try:
                times = read_text_dates(judged, subject, None, None, tidy)
                texts = filter(None, map(str.strip, map(str, judged.levels)))
                conversion = Conversion(times.clock, tidy and not all(map(_has_digit, texts)))
                return Recognised(times.days(times.clock, subject), conversion)
            except ValueError as error:
                if len(judged.levels) > _IDENTIFIER_SHARE * n_full:
                    raise UselessError(str(error), f"unreadable dates ({error})") from None
                warn(f"{str(error).rstrip('.')}. The column is fitted as categories.")
        has_numbers = not column.declared and any(parse(level) is not None for level in probe)
        if tidy and has_numbers and _are_measurements(judged, name):
            conversion = Conversion(skips_strays=None in map(parse, judged.levels))
            return Recognised(conversion.numbers(column, subject, used), conversion)
        if not tidy and (has_numbers or len(set(map(type, judged.levels))) > 1):
            _refuse_faulty_numbers(judged, name)
        if self.is_whole:
            refuse_identifier(judged.levels, n_full, name, tidy)
        return Recognised(column)


def are_measured(numbers: Sequence[float | None]) -> bool:
    """Tell from the parsed levels of some text that it is mostly measurements."""
    n_words = numbers.count(None)
    return len(numbers) - n_words >= max(_MIN_SPELLED_NUMBERS, _NUMBERS_PER_WORD * n_words)


def _are_measurements(column: Labels, name: str) -> bool:
    """Tell numbers, perhaps with words for unknown, from codes such as "007" and "V45"."""
    parsed = [parse(level) for level in column.levels]
    texts = [str(level) for level in column.levels]
    if not are_measured(parsed) or _CODE_NAME.search(name):
        return False
    is_odd = (
        _has_digit(text) if number is None else text[:1] == "0" and text[1:2].isdigit()
        for number, text in zip(parsed, texts, strict=True)
    )
    return bool(column.spread(is_odd, False).mean() < 0.02)


def _refuse_faulty_numbers(column: Labels, name: str) -> None:
    subject = column_of_x(name)
    override = f"If the values are categories, pass categorical=[{name!r}]."
    parsed = [parse(level) for level in column.levels]
    mixed = not all(isinstance(level, str) for level in column.levels)
    measured, has_words = are_measured(parsed), None in parsed
    if mixed or (measured and has_words):
        if has_words:
            text = column.spread((number is None for number in parsed), False)
        else:
            text = column.spread((isinstance(level, str) for level in column.levels), False)
        # Blame the minority: a stray number among words is as likely as the reverse.
        number = ~text & (column.codes >= 0)
        stray = number if mixed and number.sum() < text.sum() else text
        raise ValueError(
            f"{subject} mixes numbers and text: {first_row(stray)} holds "
            f"{column.levels[column.codes[stray.argmax()]]!r}. Correct that cell, or make it a "
            f"missing value. {override}"
        )
    if measured and any(number is not None and number % 1 > 0 for number in parsed):
        raise ValueError(f"{subject} holds numbers stored as text. Convert them. {override}")


def refuse_identifier(levels: Sequence[Level], n_rows: int, name: str, tidy: bool = False) -> None:
    """Refuse text that names its `n_rows` or has too many levels, and with `tidy`, prose."""
    n_levels, subject = len(levels), column_of_x(name)
    if n_levels <= (_MIN_TIDIED_LEVELS if tidy else _MIN_IDENTIFIER_LEVELS):
        return
    probe = levels[:: 1 + n_levels // _PROBE_LEVELS]
    is_prose = sum(len(str(level).split()) for level in probe) >= _PROSE_WORDS * len(probe)
    if n_levels > (0.5 if tidy and is_prose else _IDENTIFIER_SHARE) * n_rows:
        reason = "free text" if is_prose else "an identifier"
        override = f" If the values are categories, pass categorical=[{name!r}]."
        raise UselessError(
            f"{subject} has {n_levels:,} different values in {n_rows:,} rows, so it looks like "
            f"{reason}. Leave it out.{override * (n_levels <= MAX_LEVELS)}",
            reason,
        )
    if n_levels > MAX_LEVELS:
        refusal = too_many_levels(name, f"{n_levels:,}")
        raise UselessError(str(refusal), f"over {MAX_LEVELS:,} levels")


def _tidied(found: Recognised, name: str, used: Mask | None) -> Recognised:
    """Refuse an empty or constant column, skip infinities, and make levels of numbered codes."""
    column, conversion = found
    if not isinstance(column, Labels) and column.dtype.kind == "f" and np.isinf(column).any():
        conversion = conversion._replace(skips_strays=True)
        column = conversion.numbers(column, name)
    values = column.codes if isinstance(column, Labels) else column
    values = values if used is None else values[used]
    full = values[values >= 0 if isinstance(column, Labels) else ~np.isnan(values)]
    if not len(full):
        raise UselessError(f"{column_of_x(name)} is empty.", "empty")
    if len(full) == len(values) and (full == full[0]).all():
        raise UselessError(f"{column_of_x(name)} is constant.", "constant")
    if not isinstance(column, Labels) and not conversion.clock and _are_codes(full, name):
        return Recognised(as_labels(column))
    return Recognised(column, conversion)


def _are_codes(values: Array, name: str) -> bool:
    """Tell whole numbers whose name says that they are labels. Refuse them if they name rows."""
    is_code = bool(_CODE_NAME.search(name))
    if not (is_code or name in ROW_LABELS or _SERIAL_NAME.search(name)) or (values % 1).any():
        return False
    n_levels = len(np.unique(values))
    if n_levels > max(_MIN_IDENTIFIER_LEVELS, _IDENTIFIER_SHARE * len(values)) or (
        is_code and n_levels > MAX_LEVELS
    ):
        raise UselessError(f"{column_of_x(name)} is an identifier.", "an identifier")
    return is_code and n_levels > 2


def _has_digit(text: str) -> bool:
    return re.search(r"\d", text) is not None
