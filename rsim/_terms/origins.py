"""From a formula's terms back to the columns that they are made from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rsim._data.block import Block
from rsim._data.columns import Array
from rsim._data.design import Encoding
from rsim._terms.expansion import Expansion
from rsim._terms.formula import Variable
from rsim._terms.term import Term
from rsim._terms.terms import Terms
from rsim._typing import Floats


@dataclass(frozen=True, eq=False)
class Origin:
    """A term's column, and all the terms that move with it.

    An interaction follows its variables if each has a term of its own. Otherwise the terms do not
    say what its other variables were, and it stands as a column by itself.
    """

    term: Term
    variable: Variable
    followers: dict[Term, tuple[Variable, ...]]  # the other terms that the formula makes from it
    encoding: Encoding
    terms: Terms

    @classmethod
    def of(cls, term: Term, terms: Terms, encoding: Encoding) -> Origin:
        made_of = _variables(terms, encoding)
        if len(made_of.get(term, ())) != 1:
            return cls(term, Variable(term.name), {}, encoding, terms)
        (variable,) = made_of[term]
        known = {each[0] for each in made_of.values() if len(each) == 1}
        followers = {
            other: each
            for other, each in made_of.items()
            if other is not term and known.issuperset(each)
            if any(_is_akin(variable, one) for one in each)
        }
        return cls(term, variable, followers, encoding, terms)

    @property
    def name(self) -> str:
        return self.variable.column

    @property
    def moved(self) -> list[Term]:
        """The term, and then those whose parts change with it."""
        readers = (term for term in self.terms if self.term.axes[0] in term.reads)
        return list(dict.fromkeys([self.term, *self.followers, *readers]))

    def in_column(self, values: Floats) -> Floats:
        """The column's values from the term's."""
        if self.variable.is_stored or self.term.axes[0].n_levels:
            return values
        for function in reversed(self.variable.functions):
            values = np.exp(values) if function == "log" else values**2
        # Without what the round trip leaves in the last digits.
        distinct, places = np.unique(values, return_inverse=True)
        return np.array([float(f"{value:.13g}") for value in distinct])[places]

    def assign(self, block: Block, value: float) -> None:
        """Give every row this value or code of the term, in place."""
        _column(block, self.term)[:] = value
        if not self.followers or not isinstance(encoding := self.encoding, Expansion):
            return
        inner, listed = encoding.variables, encoding.formula.variables
        numbers = np.zeros((block.n_rows, len(inner.number_columns)))
        codes = np.zeros((block.n_rows, len(inner.code_columns)), np.int32)
        slots: dict[Variable, Array] = {
            listed[j]: numbers[:, k] for k, j in enumerate(inner.number_columns) if j < len(listed)
        }
        slots |= {listed[j]: codes[:, k] for k, j in enumerate(inner.code_columns)}
        for term, (variable, *others) in _variables(self.terms, encoding).items():
            if not others and term in self.followers:
                slots[variable][:] = variable.of(self.in_column(np.array([value])), None)
            elif not others:
                slots[variable][:] = _column(block, term)
        expanded = encoding.expand(Block(numbers, codes))
        for term in self.followers:
            _column(block, term)[:] = _column(expanded, term)


def _variables(terms: Terms, encoding: Encoding) -> dict[Term, tuple[Variable, ...]]:
    if not isinstance(encoding, Expansion):
        return {}
    effects = {effect.name: effect.variables for effect in encoding.formula.effects}
    return {term: effects[term.name] for term in terms if term.name in effects}


def _is_akin(one: Variable, other: Variable) -> bool:
    """Whether either can be worked out from the other."""
    are_numbers = "C" not in one.functions + other.functions
    return one == other or (one.column == other.column and are_numbers)


def _column(block: Block, term: Term) -> Array:
    return term.axes[0].of(block)
