"""Which column of the file plays which part in a fit."""

from __future__ import annotations

import re
from argparse import Namespace
from dataclasses import dataclass
from itertools import combinations

from rsim._command.arguments import UsageError, flag_of
from rsim._command.columns import log_name, resolve, resolve_lists
from rsim._data.limits import MAX_FEATURES
from rsim._files import Table
from rsim._terms.formula import Formula
from rsim._terms.grammar import parse

_VECTORS = ("offset", "sample_weight", "var_weight")
_SINGLE_ROLES = ("response", *_VECTORS, "cluster")
_TREATMENTS = ("linear", "smooth", "dispersion_by", "rising", "falling")
_LISTS = ("columns", "exclude", "categorical", "log", *_TREATMENTS)
# The word that stands for every covariate, unless a column is called so.
_EVERY = {"linear": "all", "smooth": "auto", "dispersion_by": "auto"}
# An exposure may well be an offset, a weight and a covariate at once. These pairs make no sense.
_CONFLICTS = {
    frozenset(pair)
    for pair in (
        *(("response", other) for other in (*_SINGLE_ROLES[1:], *_LISTS) if other != "log"),
        *(("exclude", other) for other in _LISTS if other not in ("exclude", "log")),
        *(("categorical", other) for other in ("log", "smooth", "rising", "falling")),
        *(("categorical", other) for other in _VECTORS),
        ("rising", "falling"),
    )
}
# A name in backticks, or a word that is no function.
_FORMULA_NAME = re.compile(r"`((?:[^`]|``)*)`|([\w.]++)(?!\s*\()")


@dataclass(frozen=True)
class Roles:
    """Columns by their part, each spelled as in the file.

    `linear`, `smooth`, `dispersion_by` and `monotone` name them as the model does. `idle` has those
    that the formula names only to leave out, and `chosen` the covariates asked for by name.
    """

    response: str
    covariates: list[str]
    chosen: set[str]
    categorical: list[str]
    log: list[str]
    linear: list[str]
    smooth: list[str] | str
    dispersion_by: list[str] | str
    monotone: dict[str, int]
    formula: Formula | None
    idle: list[str]
    offset: str | None = None
    sample_weight: str | None = None
    var_weight: str | None = None
    cluster: str | None = None


def names_given(arguments: Namespace) -> list[str]:
    """List the columns that the command line names, before the file is there to match them to."""
    single = [name for key in _SINGLE_ROLES if (name := getattr(arguments, key)) is not None]
    lists = [text for key in _LISTS for text in getattr(arguments, key)]
    written = [name for name in _names_in(arguments.formula) if name not in (".", "1")]
    return single + written + [name for text in lists for name in text.split(",") if name.strip()]


def assign_roles(table: Table, arguments: Namespace) -> Roles:
    """Match the names on the command line to the file, and refuse those that contradict."""
    every = {
        key
        for key, word in _EVERY.items()
        if [text.lower() for text in getattr(arguments, key)] == [word] and not table.find(word)
    }
    named = {
        key: [] if key in every else resolve_lists(table, flag_of(key), getattr(arguments, key))
        for key in _LISTS
    }
    single = {
        key: resolve(table, flag_of(key), name)
        for key in _SINGLE_ROLES
        if (name := getattr(arguments, key)) is not None
    }
    _refuse_conflicts(named | {key: [name] for key, name in single.items()})

    def shown(names: list[str]) -> list[str]:
        return [log_name(name) if name in named["log"] else name for name in names]

    written = [name for name in _names_in(arguments.formula) if name in table.names]
    treated = [name for key in _TREATMENTS for name in named[key]]
    if arguments.formula is None:
        formula, listed = None, named["columns"] or _remaining(table, single, named)
        covariates = list(dict.fromkeys([*listed, *treated]))
        terms = shown(covariates)
    else:
        formula = _read_formula(arguments.formula, written, table, single, named)
        single["response"] = formula.response.column
        covariates = list(dict.fromkeys(variable.column for variable in formula.variables))
        terms = [effect.name for effect in formula.effects]
    _check_covariates(covariates, single, named)
    return Roles(
        covariates=covariates,
        chosen={*named["columns"], *treated, *written},
        categorical=named["categorical"],
        log=named["log"],
        linear=terms if "linear" in every else shown(named["linear"]),
        smooth="auto" if "smooth" in every else shown(named["smooth"]),
        dispersion_by="auto" if "dispersion_by" in every else shown(named["dispersion_by"]),
        monotone=dict.fromkeys(shown(named["rising"]), 1)
        | dict.fromkeys(shown(named["falling"]), -1),
        formula=formula,
        idle=[name for name in written if name not in covariates],
        **single,
    )


def _names_in(formula: str | None) -> list[str]:
    matches = _FORMULA_NAME.findall(formula or "")
    return [quoted.replace("``", "`") or word for quoted, word in matches]


def _read_formula(
    text: str, written: list[str], table: Table, single: dict[str, str], named: dict[str, list[str]]
) -> Formula:
    """Parse a formula, in which a point stands for the covariates that are taken by default."""
    spoken_for = {name for key, name in single.items() if key != "response"}
    names = table.names
    if "." in _names_in(text):
        offered = {*written, *_remaining(table, single, named | {"columns": written})}
        names = [name for name in names if name in offered]
    formula = parse(text, names, spoken_for)
    if single.get("response", formula.response.column) != formula.response.column:
        raise UsageError("--formula has another response than --response; leave --response out")
    if excluded := [name for name in named["exclude"] if name in formula.inputs]:
        raise UsageError(f"{excluded[0]!r} is named in both --formula and --exclude; choose one")
    return formula


def _refuse_conflicts(named: dict[str, list[str]]) -> None:
    for first, second in combinations(named, 2):
        shared = [name for name in named[first] if name in named[second]]
        if shared and {first, second} in _CONFLICTS:
            raise UsageError(
                f"{shared[0]!r} is named in both {flag_of(first)} and {flag_of(second)}; choose one"
            )


def _check_covariates(
    covariates: list[str], single: dict[str, str], named: dict[str, list[str]]
) -> None:
    if not covariates:
        raise ValueError(
            "no column is left as a covariate; see --columns and --exclude, "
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
            raise UsageError(f"{flag_of(key)} names {idle[0]!r}, which is not among the covariates")
    if taken := [name for name in named["log"] if log_name(name) in covariates]:
        raise UsageError(f"--log would give a second {log_name(taken[0])!r}; --exclude one of them")


def _remaining(table: Table, single: dict[str, str], named: dict[str, list[str]]) -> list[str]:
    """List the columns that have no other part, and are neither empty nor beside the data."""
    taken = {*single.values(), *named["exclude"]}
    asked_for = {name for names in named.values() for name in names}
    return table.with_data(taken, asked_for)
