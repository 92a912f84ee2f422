"""Errors and warnings as one line each, in the terms of the command rather than of Python."""

from __future__ import annotations

import re
import sys

from rsim._command.arguments import flag_of

_FLAGS = {
    name: flag_of(name)
    for name in (
        *("family", "linear", "monotone", "sample_weight", "var_weight", "offset", "categorical"),
        *("missing", "loss", "efficiency", "tuning", "trim", "method", "index_bandwidth"),
        *("link_bandwidth", "kernel", "cv", "random_state", "level", "n_threads"),
        *("shrink", "smooth", "select", "unseen", "balance", "cluster", "columns", "exclude"),
        *("delimiter", "decimal", "date_order", "encoding", "sheet", "header_row", "keep_totals"),
        *("interactions", "dispersion_by"),
    )
}

_ANY = "|".join(_FLAGS)
_VALUE = r"""\[[^\]]*\]|"[^"]*"|'[^']*'|[-\w]+(?:\.\w+)*"""
_PHRASES = {
    " of X": "",
    "call rsim.autofit": "use --auto",
    "rsim.autofit": "--auto",
    "`start`": "`start` in Python",
    "plot('qq')": "the QQ plot of --report",
    "diagnostics()": "--diagnostics",
    "relativities()": "--relativities",
    "efficiency and tuning": "--efficiency and --tuning",
}
# Other quoted text is passed over, since it is the user's: a column may be called "y".
_PYTHON_TERMS = re.compile(
    rf"""(?:(?<=does\ not\ take\ )|(?<=no\ use\ for\ ))(?P<listed>(?:(?:,\ )?(?:'\w+'|"[^"]+"))+)
    | (?<!\w)'[^']*'
    | (?<![\w'"\[-])(?<!\w\()`*(?P<option>{_ANY})=(?P<value>{_VALUE})?`*
    | (?P<bare>`(?:{_ANY})`|^(?:{_ANY})(?=\ (?:lists|has|is|names)\b)|(?<=eave\ )(?:{_ANY})(?=\ out)
        |\b(?:{"|".join(name for name in _FLAGS if "_" in name)})\b)
    | \brow\ (?P<row>\d+)\ \(counted\ from\ 0\)
    | (?P<phrase>{"|".join(map(re.escape, _PHRASES))})(?!\w)
    | (?P<data>\bX(?=\ (?:has|gives|lacks|holds)\b)
        |(?<![\w-])y(?=\ (?:is|holds|depends|may|times)\b)|(?<=\ as\ )y\b)
    """,
    re.VERBOSE,
)
# A formula's fault is marked on a line of its own, for which there is no room here.
_CARET = re.compile(r"\n(?P<line>.*)\n(?P<indent> *)\^\Z")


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
        return _PYTHON_TERMS.sub(_translate, _CARET.sub(_quote_place, str(problem)))
    return f"{type(problem).__name__}: {problem} (set RSIM_TRACEBACK=1 to see where this arose)"


def _quote_place(match: re.Match[str]) -> str:
    rest = match["line"][len(match["indent"]) :]
    return f" The place is {rest!r}." if rest else " The place is its end."


def _translate(match: re.Match[str]) -> str:
    if match["row"]:
        return f"data row {int(match['row']) + 1}"
    if match["phrase"]:
        return _PHRASES[match["phrase"]]
    if match["data"]:
        article = "The" if match.string[: match.start()].endswith(". ") else "the"
        return f"{article} {'file' if match['data'] == 'X' else 'response'}"
    if match["bare"]:
        return _FLAGS[match["bare"].strip("`")]
    if match["listed"]:
        names = (name[1:-1] for name in match["listed"].split(", "))
        return ", ".join(_FLAGS.get(name) or describe(name) for name in names)
    if not match["option"]:
        return match[0]
    flag, value = _FLAGS[match["option"]], match["value"]
    if value in (None, "True"):
        return flag
    if value == "False":
        return f"no {flag}"
    words = re.findall(r"""["']([^"']*)["']""", value) or [
        value.strip("[]").replace("None", "none")
    ]
    text = ",".join(re.sub(r"^log\((.*)\)$", r"\1", word) for word in words)
    return f"{flag} {text!r}" if re.search(r"[^\w,.-]", text) else f"{flag} {text}"
