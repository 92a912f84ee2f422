"""Errors and warnings as one line each, in the terms of the command rather than of Python."""

from __future__ import annotations

import re
import sys

_FLAGS = {
    name: "--" + name.replace("_", "-")
    for name in (
        *("family", "linear", "monotone", "sample_weight", "var_weight", "offset", "categorical"),
        *("missing", "loss", "efficiency", "tuning", "trim", "method", "index_bandwidth"),
        *("link_bandwidth", "kernel", "cv", "random_state", "level"),
    )
} | {"n_threads": "--threads"}

_NAME = rf"(?<![\w'\"\[(-])`*({'|'.join(_FLAGS)})"
_VALUE = r"""\[[^\]]*\]|"[^"]*"|'[^']*'|[-\w]+(?:\.\w+)*"""
# Quoted text comes first and is passed over, since it is the user's: a column may be called "y".
_PYTHON_TERMS = re.compile(
    rf"""(?<!\w)'[^']*'
    | {_NAME}=(?P<value>{_VALUE})?`*
    | \b(?P<argument>{"|".join(name for name in _FLAGS if "_" in name)})\b
    | \brow\ (?P<row>\d+)\ \(counted\ from\ 0\)
    | (?P<phrase>\ of\ X\b|\bX(?=\ (?:has|gives|lacks)\b)|^y(?=\ is\b)|`start`|plot\('qq'\))
    """,
    re.VERBOSE,
)
_PHRASES = {
    " of X": "",
    "X": "the file",
    "y": "the response",
    "`start`": "`start` in Python",
    "plot('qq')": "the QQ plot of --report",
}


def say(severity: str, message: str) -> None:
    """Print one line on standard error, with nothing in it that a terminal would act on."""
    line = "".join(
        c if c.isprintable() else repr(c)[1:-1] for c in re.sub(r"\s*\n\s*", " ", message)
    )
    print(f"rsim: {severity}: {line}", file=sys.stderr)


def describe(problem: Exception | str) -> str:
    """Put an exception or a warning into words for someone at a shell."""
    if isinstance(problem, OSError) and problem.strerror:
        return f"{problem.filename}: {problem.strerror}" if problem.filename else problem.strerror
    if isinstance(problem, MemoryError):
        return "out of memory; use fewer rows or columns"
    if isinstance(problem, str | Warning | ValueError | TypeError | OSError | ImportError):
        return _PYTHON_TERMS.sub(_translate, str(problem))
    return f"{type(problem).__name__}: {problem} (set RSIM_TRACEBACK=1 to see where this arose)"


def _translate(match: re.Match[str]) -> str:
    if match["row"]:
        return f"data row {int(match['row']) + 1}"
    if match["phrase"]:
        return _PHRASES[match["phrase"]]
    if match["argument"]:
        return _FLAGS[match["argument"]]
    if not match[1]:
        return match[0]
    flag, value = _FLAGS[match[1]], match["value"]
    if value in (None, "True"):
        return flag
    if value == "False":
        return f"no {flag}"
    words = re.findall(r"""["']([^"']*)["']""", value) or [value.strip("[]").lower()]
    text = ",".join(re.sub(r"^log\((.*)\)$", r"\1", word) for word in words)
    return f"{flag} {text!r}" if re.search(r"[^\w,.-]", text) else f"{flag} {text}"
