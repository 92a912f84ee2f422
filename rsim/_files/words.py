"""Text that is no ordinary level: invisible marks, and words for a gap."""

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


def clean(text: str) -> str:
    """Remove what nobody can see: outer blanks, and how spaces and accents are stored."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def is_missing_number(text: str) -> bool:
    """Whether a stripped cell is one of the ways to say that there is no number."""
    return text.casefold() in _MISSING_NUMBER


def is_rule(text: str) -> bool:
    """Whether a stripped cell is a line of dashes, as sets off a table from its notes."""
    return re.fullmatch(r"[-=_*]{3,}", text) is not None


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
