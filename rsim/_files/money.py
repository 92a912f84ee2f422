"""Currencies written in letters, which only a whole column can tell from codes such as R12."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

# The codes of ISO 4217, and local abbreviations without their last point.
_CURRENCIES = frozenset(
    """AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTN BWP
    BYN BZD CAD CDF CHF CLP CNY COP CRC CUP CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD GBP GEL GHS
    GIP GMD GNF GTQ GYD HKD HNL HRK HTG HUF IDR ILS INR IQD IRR ISK JMD JOD JPY KES KGS KHR KMF KRW
    KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP MRU MUR MVR MWK MXN MYR MZN NAD
    NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG QAR RON RSD RUB RWF SAR SBD SCR SDG SEK SGD
    SLE SOS SRD SSP SYP SZL THB TJS TMT TND TOP TRY TTD TWD TZS UAH UGX USD UYU UZS VES VND VUV WST
    XAF XCD XOF XPF YER ZAR ZMW
    R Rs RS Re Rp RM RMB Tk Ksh KSh KSH Kshs Sh Shs TSh Tsh USh Ush Birr Br N K P Q L Php S/ B/ Bs
    Gs Ft lei Lei TL kn KM din Kr Dkr Nkr Skr DM Dh Dhs DH SR QR KD LE NIS CFA FCFA Euro euro euros
    руб р грн лв дин 円 元 원 บาท đ रु रू د.إ ر.س Bs.S""".split()  # noqa: SIM905
) | {"F CFA"}
# Letters, with the vowel signs of Indian scripts; perhaps in two parts, as in "F CFA".
_LETTER = r"(?:[^\W\d_]|[\u0900-\u0963\u0980-\u09e3])"
_WORD = rf"(?P<word>(?:{_LETTER}{{1,2}}[. ])?{_LETTER}{{1,5}}/?)\.?"
_DIGITS = r"(?P<digits>\d(?:[\d.,' ]*\d)?)"
_BEFORE = re.compile(rf"[-+(\u2212 ]*{_WORD}[-(\u2212 ]*{_DIGITS}[-.,/)\u2013]*")
_AFTER = re.compile(rf"[-+(\u2212 ]*{_DIGITS}[-.,)\u2013]* ?{_WORD}\)?")
_CENTS_OR_THOUSANDS = re.compile(r".*\d[.,]\d\d|.*\d[.,' ]\d{3}\b.*")
# Up to this many different values such as "2A" or "R3" are labels. More may be measurements.
MAX_NUMBERED_LABELS = 12


def currency_word(texts: Sequence[str], n_bare: int, numbers_wanted: bool) -> str | None:
    """Return the currency of most of a column's distinct `texts`, beside `n_bare` plain numbers."""
    matches = [m for text in texts if (m := _BEFORE.fullmatch(text) or _AFTER.fullmatch(text))]
    if not matches:
        return None
    word, count = Counter(match["word"] for match in matches).most_common(1)[0]
    if 2 * count < len(texts):
        return None
    matches = [match for match in matches if match["word"] == word]
    digits = [match["digits"] for match in matches]
    priced = 2 * sum(bool(_CENTS_OR_THOUSANDS.fullmatch(text)) for text in digits) >= count
    many = count > MAX_NUMBERED_LABELS
    # Diagnoses and the like: a letter, and then always as many digits, as in K21.00 and K57.3.
    stems = [re.fullmatch(r"[A-Z](\d{2,3})(?:\.\d+)?", match[0]) for match in matches]
    if all(stems) and len({len(stem[1]) for stem in stems if stem}) == 1 and not numbers_wanted:
        return None
    if word not in _CURRENCIES or (len(word) == 1 and word.isascii() and matches[0].re is _AFTER):
        # Letters after a number are a unit, which is dropped in any case. A word before only a few
        # of the numbers is a remark, such as "about".
        before = matches[0].re is _BEFORE and count > n_bare
        return word if before and priced and (many or numbers_wanted) else None
    if priced or numbers_wanted:
        return word
    # Codes count up from 1, or have one length and leading zeros; amounts do neither.
    if any(re.match(r"0\d", text) for text in digits):
        return None
    values = [float(re.sub(r"\D", "", text)[:20]) for text in digits]
    scattered = max(values) - min(values) > 10 * count
    set_off = len(word) > 1 and all(re.search(r"[. ]", match[0]) for match in matches)
    return word if scattered and (set_off or (many and len(set(map(len, digits))) > 1)) else None


def with_symbol(text: str, word: str) -> str:
    """Put the sign for any currency in place of `word`."""
    return text.replace(f"{word}.", "¤", 1).replace(word, "¤", 1)
