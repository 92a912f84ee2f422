"""Text that is no ordinary level: invisible marks, words for a gap, and dates."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection

MISSING = frozenset(
    {"", ".", "?", "NA", "N/A", "n/a", "na", "n.a.", "N.A.", "<NA>", "NaN", "nan", "NaT", "\\N"}
    | {"NULL", "null", "(null)", "missing", "Missing", "MISSING"}
    | {"#N/A", "#NV", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"}
)
DASHES = frozenset({"-", "--", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"})
# Among numbers these are gaps too, but among words "None" or "-" can be a level.
_MISSING_NUMBER = frozenset(
    {spelling.casefold() for spelling in MISSING}
    | {"none", "nil", "unknown", "-nan", "n.d.", "k.a.", "..", "...", "---"}
    | DASHES
)
# Beside any of these NA is North America, unless that has another name there.
_REGION = re.compile(
    r"EU|EUR|EMEI?A|MEA|MENA|APAC|APJ|ANZ|LATAM|LAC|ROW|INTL|OCE"
    r"|(?:\w+ )?(?:Europe|Asia|Africa|Oceania)(?:[- ]\w+)?|(?:Latin|South) America",
    re.IGNORECASE,
)
_NORTH_AMERICA = re.compile(r"N(?:orth|\.)? ?America|Americas?|AMER|NAM|NORAM", re.IGNORECASE)
# Marks of no width are removed, and no-break or thin spaces become ordinary ones.
_INVISIBLE = {
    **dict.fromkeys([0x200B, 0x200E, 0x200F, 0xFEFF], ""),
    **dict.fromkeys([0x00A0, 0x2007, 0x2009, 0x202F], " "),
}

# As the months begin in English and the main languages of western Europe.
_MONTH = (
    r"(?:j[aä]n|ene|gen|f[eé][bv]|m[aä]r|mrz|mrt|a[pbv]r|ma[yig]|mei|ju[nli]|giu|lug|aug|ago|ao[uû]"
    r"|se[pt]|o[ckut]t|nov|d[eéi][czs])[^\W\d_]{0,7}\.?"
)
_DAY, _YEAR, _GAP = r"[0-3]?\d(?:st|nd|rd|th|er)?", r"(?:\d\d){1,2}", r"(?:[-/., ]{0,2}| de )"
_DATE = re.compile(
    rf"""(?:[^\W\d_]{{2,10}}\.?,?\ )?  # the day of the week
    (?: \d{{4}}([-/.])\d\d?\1\d\d? | \d\d?([-/.])(?:\d\d?|[^\W\d_]{{3}})\2{_YEAR}
      | \d\d?\.\ \d\d?\.\ \d{{4}} | \d{{4}}\ ?[年년]\ ?\d\d?\ ?[月월]\ ?\d\d?\ ?[日일]
      | \d{{8}}T\d{{4,6}}Z? | \d{{4}}-\d\d-\d\d/\d{{4}}-\d\d-\d\d
      | (?-x:{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}|\d{{4}}{_GAP}{_MONTH}{_GAP}{_DAY})
      | (?-x:{_MONTH}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}|{_MONTH} +{_DAY} [\d:]{{8}} .*\d{{4}})
    ) (?:,?[ T:_].*)?""",
    re.VERBOSE | re.IGNORECASE,
)
_PERIOD = re.compile(
    rf"(?:19|20)\d\d(?:[-/M](?:0\d|1[0-2])|[- ]?(?:Q[1-4]|W\d\d))"
    rf"|(?:Q[1-4]|\d\d?)[-/ ](?:19|20)\d\d|{_MONTH}{_GAP}{_YEAR}",
    re.IGNORECASE,
)


def clean(text: str) -> str:
    """Remove what nobody can see: outer blanks, and how spaces and accents are stored."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def is_missing_number(text: str) -> bool:
    """Whether a stripped cell is one of the ways to say that there is no number."""
    return text.casefold() in _MISSING_NUMBER


def na_as_code(labels: Collection[str]) -> str | None:
    """Return the spelling of NA that fits in with the other labels, as a country or a region."""
    others = [label for label in labels if label not in MISSING]
    for word, same_case in (("NA", str.isupper), ("na", str.islower)):
        if word in labels and others:
            n_alike = sum(len(code) == 2 and code.isalpha() and same_case(code) for code in others)
            if 2 * n_alike > len(others) or names_regions(others):
                return word
    return None


def names_regions(labels: Collection[str]) -> bool:
    """Whether the labels are parts of the world, among which North America is lacking."""
    return any(map(_REGION.fullmatch, labels)) and not any(map(_NORTH_AMERICA.fullmatch, labels))


def is_date(text: str) -> bool:
    """Whether a stripped cell gives a day, with or without a time."""
    return _DATE.fullmatch(text) is not None


def is_period(text: str) -> bool:
    """Whether a stripped cell gives a week, a month or a quarter of some year."""
    return _PERIOD.fullmatch(text) is not None
