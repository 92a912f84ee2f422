"""Reading a formula, by recursive descent. No part of one is ever evaluated as Python.

formula     = variable "~" sum
sum         = crossing {("+" | "-") crossing}
crossing    = interaction {"*" interaction}
interaction = atom {":" atom}
atom        = name | "." | "1" | [function] "(" sum ")" | "s(" sum "," (sum | "df=" number) ")"
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from rsim._data.limits import MAX_FEATURES
from rsim._data.wording import listing
from rsim._terms.formula import Effect, Formula, Variable, fault, merged

_TOKEN = re.compile(r"`(?P<quoted>(?:[^`]|``)*)`|(?P<word>[\w.]+)|(?P<sign>\*\*|\S)")
_FUNCTIONS, _MARKS = ("log", "sqrt", "C"), ("s", "linear", "offset")
# Far beyond any formula that is meant, and far within Python's own limit on recursion.
_DEEPEST = 40
# More than a curve of one column can use, and few enough for a dense covariance.
MOST_DF = 50
_NO_POWERS = "there are no powers. Write s(x) for a curve, or a*b for an interaction."
_NO_LEVEL = "the constant cannot be left out: the link always has a level. Remove this."
_NO_DF = "a pair has no df: the data choose its stiffness. Leave df out."
_SIGNS = {
    "^": _NO_POWERS,
    "**": _NO_POWERS,
    "/": "there is no '/'. Write a + a:b to nest b in a, or add a ratio to the data as a column.",
    "|": "there is no '|'. Write the group as a term: a factor's levels are shrunk already.",
    ",": "a comma belongs only in s(a, b) and s(a, df=4). Write s(a) + s(b), or linear(a + b).",
    "=": "the only option is that of a curve, as in s(a, df=4).",
    "`": "this backtick is never closed.",
    "~": "there is a second '~'. Leave it out.",
    ")": "this ')' closes nothing.",
}


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


def parse(
    text: str, columns: Sequence[str] | None = None, spoken_for: Collection[str] = ()
) -> Formula:
    """Parse a formula, and check its names against `columns` if they are given.

    A ``.`` stands for every column but the response, the offsets, and those `spoken_for`.
    """
    if not isinstance(text, str):
        raise TypeError(f"formula must be text such as 'y ~ a + b', not {type(text).__name__}.")
    formula = _Parser(text, columns, spoken_for).formula()
    if formula.offsets:
        spoken_for = {*spoken_for, *(variable.column for variable in formula.offsets)}
        formula = _Parser(text, columns, spoken_for).formula()
    return formula


class _Parser:
    def __init__(self, text: str, columns: Sequence[str] | None, spoken_for: Collection[str]):
        found = (
            _Token(str(m.lastgroup), m[m.lastindex or 0], m.start()) for m in _TOKEN.finditer(text)
        )
        self._ahead = [_Token("end", "", len(text.rstrip())), *reversed(list(found))]
        self._text, self._columns, self._depth = text, columns, 0
        self._rest = [name for name in columns or () if name not in spoken_for]

    def formula(self) -> Formula:
        start = self._ahead[-1].at
        if not any(token[:2] == ("sign", "~") for token in self._ahead[:-1]):
            raise self._fault(start, "the response and a '~' come first, as in 'y ~ a + b'.")
        left = self._sum()
        self._close("~")
        response = left[0].variables[0] if left else Variable("")
        if [(e.variables, e.marks) for e in left] != [((response,), frozenset())]:
            raise self._fault(start, "the response is one column, perhaps in log() or sqrt().")
        self._rest = [name for name in self._rest if name != response.column]
        start, right = self._ahead[-1].at, self._sum()
        self._close("")
        for effect in right:
            if response.column in (variable.column for variable in effect.variables):
                raise self._fault(effect.at, "the response cannot explain itself. Leave it out.")
        pairs = tuple(effect for effect in right if effect.is_pair)
        written = [
            effect for effect in right if "offset" not in effect.marks and not effect.is_pair
        ]
        effects = tuple(merged([*written, *(e for pair in pairs for e in pair.main_effects())]))
        self._require_consistent(effects, pairs)
        if not effects:
            raise self._fault(start, "no term is left to fit. Name at least one column.")
        offsets = tuple(effect.variables[0] for effect in right if "offset" in effect.marks)
        return Formula(self._text, response, effects, offsets, pairs)

    def _require_consistent(self, effects: Sequence[Effect], pairs: Sequence[Effect]) -> None:
        if len(effects) > MAX_FEATURES:
            problem = f"there are {len(effects):,} terms, and the limit is {MAX_FEATURES:,}."
            raise self._fault(effects[-1].at, f"{problem} Name those you want.")
        for effect in effects:
            if len(effect.dfs) > 1:
                raise self._fault(effect.at, f"{effect.name} is given two df. Keep one.")
            for pair in pairs:
                if effect.key[0] == pair.key[0]:
                    problem = f"{pair} includes {effect.name} already. Leave one of them out."
                    raise self._fault(pair.at, problem)
                if effect.dfs and effect.key[0] < pair.key[0]:
                    problem = f"{pair} would add to the df of {effect.name}. Leave one out."
                    raise self._fault(pair.at, problem)

    def _sum(self) -> list[Effect]:
        effects: list[Effect] = []
        sign = self._take("+", "-") or "+"
        while sign:
            at, more = self._ahead[-1].at, self._crossing()
            if sign == "+":
                effects += more
            elif self._text[at] == "1" and not more:
                raise self._fault(at, _NO_LEVEL)
            elif any("offset" in effect.marks for effect in more):
                raise self._fault(at, "an offset is always added. Negate its column instead.")
            else:
                gone = {effect.key for effect in more}
                effects = [e for e in effects if e.key not in gone or "offset" in e.marks]
            sign = self._take("+", "-")
        return merged(effects)

    def _crossing(self) -> list[Effect]:
        effects = self._interaction()
        while self._take("*"):
            other = self._interaction()
            effects = merged([*effects, *other, *self._interact(effects, other)])
        return effects

    def _interaction(self) -> list[Effect]:
        effects = self._atom()
        while self._take(":"):
            effects = self._interact(effects, self._atom())
        return effects

    def _interact(self, left: list[Effect], right: list[Effect]) -> list[Effect]:
        for effect in (*left, *right):
            if "offset" in effect.marks:
                raise self._fault(effect.at, "an offset cannot interact. Add it by itself.")
        if not (left and right):
            raise self._fault(self._ahead[-1].at, "one side of this interaction has no column.")
        if len(left) * len(right) > 2 * MAX_FEATURES:
            problem = f"this interaction gives over {MAX_FEATURES:,} terms. Name those you want."
            raise self._fault(right[0].at, problem)
        return merged(self._product(a, b) for a in left for b in right)

    def _product(self, a: Effect, b: Effect) -> Effect:
        marks = a.marks | b.marks
        if not marks & {"s", "surface", "by"}:
            return Effect(tuple(dict.fromkeys(a.variables + b.variables)), marks, a.at)
        a, b = (a, b) if "s" in a.marks else (b, a)
        return self._pair(a, b, "surface" if "s" in b.marks else "by")

    def _pair(self, a: Effect, b: Effect, form: str) -> Effect:
        variables, at = a.variables + b.variables, min(a.at, b.at)
        if len(variables) != 2 or variables[0].column == variables[1].column:
            problem = "a curve can interact with just one other column, as in s(a):g or s(a, b)."
            raise self._fault(at, problem)
        if a.dfs or b.dfs:
            raise self._fault(at, _NO_DF)
        return Effect(variables, (a.marks | b.marks) & {"linear"} | {form}, at)

    def _atom(self) -> list[Effect]:
        at = self._ahead[-1].at
        if self._take("("):
            return self._bracket(at)
        kind, text, _ = self._ahead[-1]
        if kind == "word" and self._ahead[-2][:2] == ("sign", "="):
            raise self._fault(self._ahead[-2].at, _SIGNS["="])
        if kind in ("sign", "end"):
            known = _SIGNS.get(text) if text != ")" else None
            raise self._fault(at, known or "a column's name should come here.")
        self._ahead.pop()
        if kind == "quoted":
            return [self._column(text.replace("``", "`"), at)]
        if text == ".":
            return [Effect((Variable(name),), frozenset("."), at) for name in self._rest]
        if text in ("0", "1"):
            if text == "0":
                raise self._fault(at, _NO_LEVEL)
            return []
        opening = self._ahead[-1].at
        if not self._take("("):
            return [self._column(text, at)]
        if text not in _FUNCTIONS + _MARKS:
            raise self._fault(
                at,
                f"{text!r} is not a function. Choose from {listing(_FUNCTIONS + _MARKS)}, or add "
                "the values to the data as a column.",
            )
        return self._call(text, at, opening)

    def _call(self, function: str, at: int, opening: int) -> list[Effect]:
        is_mark, inside = function in ("s", "linear"), self._ahead[::-1]
        effects = self._bracket(opening, function)
        if not effects or any("offset" in effect.marks for effect in effects):
            raise self._fault(inside[0].at, f"{function}() needs a column here.")
        if is_mark:
            marked = (e if e.is_pair and function == "s" else e.marked(function) for e in effects)
            return [effect._replace(at=at) for effect in marked]
        (column, functions), marks = effects[0].variables[0], effects[0].marks
        if marks or len(effects) > 1 or len(effects[0].variables) > 1 or "C" in functions:
            raise self._fault(inside[0].at, _one_column(function))
        if function == "offset":
            return [effects[0].marked(function)._replace(at=at)]
        return [Effect((Variable(column, (*functions, function)),), at=at)]

    def _bracket(self, opening: int, function: str | None = None) -> list[Effect]:
        """What follows a '('. A `function` of values takes one atom: a '+' would not add."""
        is_curve, function = function == "s", None if function in ("s", "linear") else function
        self._depth += 1
        if self._depth > _DEEPEST:
            raise self._fault(opening, f"brackets are nested over {_DEEPEST} deep.")
        if function and self._ahead[-1][:2] == ("sign", "("):
            raise self._fault(self._ahead[-1].at, _one_column(function))
        effects = self._atom() if function else self._sum()
        while is_curve and self._take(","):
            effects = self._argument(effects)
        kind, text, at = self._ahead[-1]
        if kind == "end":
            raise self._fault(opening, "this '(' is never closed.")
        if function and kind == "sign" and text != ")":
            raise self._fault(at, _one_column(function))
        self._close(")")
        self._depth -= 1
        return effects

    def _argument(self, effects: list[Effect]) -> list[Effect]:
        """These curves, with what follows a ',' in s()."""
        if [token[:2] for token in self._ahead[-2:]] != [("sign", "="), ("word", "df")]:
            at, others = self._ahead[-1].at, self._sum()
            if (
                len(effects) != 1
                or len(others) != 1
                or "offset" in others[0].marks | effects[0].marks
            ):
                raise self._fault(at, "a surface is of two columns, as in s(a, b).")
            return [self._pair(effects[0], others[0], "surface")]
        del self._ahead[-2:]
        _, text, at = self._ahead[-1]
        if not re.fullmatch(r"[0-9]+\.?[0-9]*", text) or not 1 <= float(text) <= MOST_DF:
            raise self._fault(at, f"df must be a number from 1, which is a line, to {MOST_DF}.")
        if any(effect.is_pair for effect in effects):
            raise self._fault(at, _NO_DF)
        self._ahead.pop()
        return [effect.marked(f"df={float(text):g}") for effect in effects]

    def _column(self, name: str, at: int) -> Effect:
        if self._columns is not None and name not in self._columns:
            spelled_out = [c for c in self._columns if name and self._text.startswith(c, at)]
            if longer := [column for column in spelled_out if len(column) > len(name)]:
                remedy = f"Write `{longer[0]}` in backticks."
            elif close := difflib.get_close_matches(name, self._columns, 1):
                remedy = f"Did you mean {close[0]!r}?"
            else:
                remedy = f"Choose from {listing(self._columns)}."
            raise self._fault(at, f"{name!r} is not a column of the data. {remedy}")
        return Effect((Variable(name),), at=at)

    def _take(self, *signs: str) -> str:
        """The next token, if it is one of these signs."""
        kind, text, _ = self._ahead[-1]
        return self._ahead.pop().text if kind == "sign" and text in signs else ""

    def _close(self, sign: str) -> None:
        kind, text, at = self._ahead[-1]
        if not (self._take(sign) if sign else kind == "end"):
            usual = "a '+' should come here. A name with spaces or signs in it needs `backticks`."
            raise self._fault(at, _SIGNS.get(text, usual) if kind == "sign" else usual)

    def _fault(self, at: int, problem: str) -> ValueError:
        return fault(self._text, at, problem)


def _one_column(function: str) -> str:
    return (
        f"{function}() takes one column, perhaps in log() or sqrt(). Add any other arithmetic to "
        "the data as a column."
    )
