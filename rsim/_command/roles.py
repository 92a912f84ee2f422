"""Which column of the file plays which part in a fit."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass
from itertools import combinations

from rsim._command.arguments import UsageError
from rsim._command.columns import log_name, resolve, resolve_lists
from rsim._command.files import Table, note
from rsim._data.limits import MAX_FEATURES

_SINGLE_ROLES = ("response", "offset", "sample_weight", "var_weight")
_LISTS = ("columns", "exclude", "categorical", "log", "linear")
# An exposure may well be an offset, a weight and a covariate at once. These pairs make no sense.
_CONFLICTS = {
    frozenset(pair)
    for pair in (
        *(("response", other) for other in (*_SINGLE_ROLES[1:], *_LISTS) if other != "log"),
        *(("exclude", other) for other in ("columns", "categorical", "linear")),
        *(("categorical", other) for other in ("log", *_SINGLE_ROLES[1:])),
    )
}


@dataclass(frozen=True)
class Roles:
    """Columns by their part, each spelled as in the file."""

    response: str
    covariates: list[str]
    categorical: list[str]
    log: list[str]
    linear: list[str]
    offset: str | None
    sample_weight: str | None
    var_weight: str | None

    def shown(self, name: str) -> str:
        """Return the name that a column has in the model."""
        return log_name(name) if name in self.log else name


def names_given(arguments: Namespace) -> list[str]:
    """List the columns that the command line names, before the file is there to match them to."""
    single = [name for key in _SINGLE_ROLES if (name := getattr(arguments, key)) is not None]
    lists = [text for key in _LISTS for text in getattr(arguments, key)]
    return single + [name for text in lists for name in text.split(",") if name.strip()]


def assign_roles(table: Table, arguments: Namespace) -> Roles:
    """Match the names on the command line to the file, and refuse those that contradict."""
    named = {key: resolve_lists(table, _flag(key), getattr(arguments, key)) for key in _LISTS}
    single = {
        key: resolve(table, _flag(key), name)
        for key in _SINGLE_ROLES
        if (name := getattr(arguments, key)) is not None
    }
    named |= {key: [name] for key, name in single.items()}
    for first, second in combinations(named, 2):
        shared = [name for name in named[first] if name in named[second]]
        if shared and {first, second} in _CONFLICTS:
            raise UsageError(
                f"{shared[0]!r} is named in both {_flag(first)} and {_flag(second)}; choose one"
            )

    chosen = named["columns"] or _remaining(table, {*single.values(), *named["exclude"]}, named)
    covariates = list(dict.fromkeys([*chosen, *named["linear"]]))
    if len(covariates) == len(named["linear"]):
        raise ValueError(
            "no column is left for the index; see --columns, --exclude and --linear, "
            "or --delimiter if the file's columns were not told apart"
        )
    if len(covariates) > MAX_FEATURES:
        raise ValueError(
            f"there are {len(covariates):,} covariates, and the limit is {MAX_FEATURES:,}; "
            "choose some with --columns"
        )
    in_model = {*covariates, single["response"], single.get("offset")}
    for key in ("categorical", "log"):
        if idle := [name for name in named[key] if name not in in_model]:
            raise UsageError(f"{_flag(key)} names {idle[0]!r}, which is not among the covariates")
    if taken := [name for name in named["log"] if log_name(name) in covariates]:
        raise UsageError(f"--log would give a second {log_name(taken[0])!r}; --exclude one of them")
    return Roles(
        response=single["response"],
        covariates=covariates,
        categorical=named["categorical"],
        log=named["log"],
        linear=named["linear"],
        offset=single.get("offset"),
        sample_weight=single.get("sample_weight"),
        var_weight=single.get("var_weight"),
    )


def _remaining(table: Table, taken: set[str], named: dict[str, list[str]]) -> list[str]:
    asked_for = {*named["categorical"], *named["log"], *named["linear"]}
    names = []
    for name in table.names:
        if name in taken:
            continue
        if name in table.aside and name not in asked_for:
            note(f"left out column {name!r}, which seems to be {table.aside[name]}; see --columns")
        elif table.is_uncomputed(name):
            note(
                f"left out column {name!r}, whose formulas were never computed; open the workbook "
                "in a spreadsheet program and save it again"
            )
        else:
            names.append(name)
    if empty := [name for name in names if table.is_empty(name)]:
        note(f"left out for having no values: {', '.join(map(repr, empty))}")
    return [name for name in names if name not in empty]


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")
