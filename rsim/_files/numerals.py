"""Numbers as they are written: signs, separators, currencies and units."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

# Full-width forms, the minus signs of typesetters, and the blanks that group digits.
_PLAIN_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {
    0x2212: ord("-"),
    0x2013: ord("-"),
    0x2014: ord("-"),
    0x2019: ord("'"),
    0x00A0: ord(" "),
    0x2009: ord(" "),
    0x202F: ord(" "),
}
_CURRENCY = (
    r"(?:(?:[A-Z]{0,2}|[A-Z]{3}\ ?|Mex)[$£¤¥￥֏؋৳฿៛﷼\u20a0-\u20c1](?:US)?|S?Fr\.|kr\.?|zł|Kč"
    r"|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR)"
)
_NUMERAL = re.compile(
    rf"""
    (?P<sign>[-+]?) \ *
    (?: (?P<currency>{_CURRENCY}) \ * (?P<late_sign>[-+]?) \ * )?
    (?P<bracket>\()?
    (?P<digits>[.,]?[0-9](?:[0-9.,'\ ]*[0-9])?[.,]?) (?P<exponent>[eE][-+]?[0-9]+)?
    (?(bracket)\)|(?P<last_sign>-?))
    \ * (?: (?P<late_currency>{_CURRENCY}) | (?P<unit>%|(?:°|[^\W\d_])[\w/.°^]{{0,11}}) )?
    """,
    re.VERBOSE,
)
# The accounting format shows 0 as a dash beside the currency.
_NOTHING = re.compile(rf"(?P<before>{_CURRENCY}) *--?|--? *(?P<after>{_CURRENCY})")
# "12.-", "12,-" and "12/-" are round prices, not negative ones.
_NO_CENTS = re.compile(r"(?<=[0-9])(?:([.,])|/)--?(?![0-9])")
_INFINITY = re.compile(r"([-+]?)(?:inf|infinity|∞)", re.IGNORECASE)
# Groups are of three digits, except in India, where all but the last are of two.
_DIGITS = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?P<gap>[{other}' ])"
        rf"(?:(?:[0-9]{{3}}(?P=gap))*|(?:[0-9]{{2}}(?P=gap))+)[0-9]{{3}})(?:[{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}
# No real number is longer, and the patterns need not be tried on whole paragraphs.
_MAX_LENGTH = 400


@dataclass(frozen=True)
class Decimals:
    """What a file says about its decimal mark.

    Attributes
    ----------
    given : str, optional
        The user's choice, which is final.
    seen : str, optional
        The mark that prevails in the file's first rows.
    usual : str, optional
        The mark to assume in this kind of file when nothing else tells.
    """

    given: str | None = None
    seen: str | None = None
    usual: str | None = None

    @property
    def likely(self) -> str | None:
        """The best guess for a column that has not been looked at."""
        return self.given or self.seen or self.usual


class Numeral(NamedTuple):
    """A cell's value under each decimal mark (None where it has none), and what stood beside it."""

    with_point: float | None
    with_comma: float | None
    currency: str = ""
    unit: str = ""

    def value(self, mark: str) -> float | None:
        """Return the value if `mark` is the decimal mark."""
        return self.with_point if mark == "." else self.with_comma

    @property
    def mark(self) -> str | None:
        """The decimal mark that this spelling proves, if any."""
        if self.with_comma is None:
            return "."
        return "," if self.with_point is None else None

    @property
    def ambiguous(self) -> bool:
        """Whether the two marks give two values, as for ``1,234``."""
        return self.mark is None and self.with_point != self.with_comma


def parse_numeral(text: str) -> Numeral | None:
    """Read a stripped cell as a number, or return None if it is not one."""
    if len(text) > _MAX_LENGTH:
        return None
    if not text.isascii():
        text = text.translate(_PLAIN_FORMS)
    if "-" in text:
        if nothing := _NOTHING.fullmatch(text):
            return Numeral(0.0, 0.0, nothing["before"] or nothing["after"])
        text = _NO_CENTS.sub(r"\1", text)
    # Accountants bracket a loss, with the currency inside or outside.
    bracketed = text.startswith("(") and text.endswith(")")
    match = _NUMERAL.fullmatch(text[1:-1].strip() if bracketed else text)
    if match is None:
        if infinity := _INFINITY.fullmatch(text):
            return Numeral(float(infinity[1] + "inf"), float(infinity[1] + "inf"))
        return None

    part = match.groupdict("")
    sign = part["sign"] + part["late_sign"] + part["last_sign"]
    sign += "-" * (bracketed + bool(part["bracket"]))
    if len(sign) > 1:
        return None
    with_point, with_comma = (
        float(sign + part["digits"].translate(_TO_PYTHON[mark]) + part["exponent"])
        if _DIGITS[mark].fullmatch(part["digits"])
        else None
        for mark in ".,"
    )
    if with_point is None and with_comma is None:
        return None
    if part["exponent"] and with_point is not None and with_comma is not None:
        # Nobody groups the digits of a mantissa, so 1.234e5 is not ambiguous.
        if "." in part["digits"]:
            with_comma = None
        elif "," in part["digits"]:
            with_point = None
    return Numeral(with_point, with_comma, part["currency"] + part["late_currency"], part["unit"])


def prevailing_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that the cells agree on, or None if they leave it open."""
    marks = [numeral.mark for numeral in map(parse_numeral, cells) if numeral and not numeral.unit]
    points, commas = marks.count("."), marks.count(",")
    # A lone comma may be a slip of the finger; a tenth against the rest is a second convention.
    if commas > max(1, 10 * points):
        return ","
    return "." if points > 10 * commas else None
