"""The encoding of a model with a formula: from a frame to variables, and from those to terms.

An interaction of numbers is their product. One of factors is a factor, whose levels are the cells
that occur. One of both is that factor again, which `Product` multiplies by the numbers' own term.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from rsim._data.arrays import read_vector
from rsim._data.block import UNSEEN, Block
from rsim._data.columns import Array, Column, Mask
from rsim._data.conversion import Conversion
from rsim._data.design import Encoding, find_incomplete
from rsim._data.frames import Table, open_table
from rsim._data.limits import MAX_FEATURES, MAX_LEVELS
from rsim._data.selection import require_distinct
from rsim._data.wording import row_at
from rsim._terms.formula import Effect, Formula, Variable, fault, merged, quoted


class Parts(NamedTuple):
    """What makes one term, as columns of the variables' `Block`."""

    numbers: tuple[int, ...]
    factors: tuple[int, ...]
    contrasts: tuple[int, ...]  # the factors at whose reference level other terms say it all


@dataclass(frozen=True, kw_only=True)
class Expansion(Encoding):
    """Its columns are the formula's terms, and `variables` encodes what they are made from."""

    formula: Formula = field(compare=False)
    variables: Encoding
    # By interaction of factors: the cells that were fitted but have no level, since simpler terms
    # say it all. A model from before they were saved has none, and takes every such cell.
    plain_cells: Mapping[str, frozenset[str]] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, formula: Formula, variables: Encoding, block: Block) -> Expansion:
        """Learn the terms' levels from the variables' training rows."""
        draft = cls._without_levels(formula, variables)
        names = draft.column_names
        levels, cells = zip(*(draft._learn(j, block) for j in range(len(names))), strict=True)
        plain_cells = {name: plain for name, plain in zip(names, cells, strict=True) if plain}
        learned = replace(draft, levels=levels, plain_cells=plain_cells).with_large_factors()
        if len(learned.sources) > MAX_FEATURES:
            raise ValueError(
                f"the formula gives {learned.describe_width()}, and the limit is {MAX_FEATURES:,}. "
                "Leave out terms, or merge rare levels."
            )
        return learned

    @classmethod
    def restored(cls, formula: Formula, variables: Encoding, terms: Encoding) -> Expansion:
        """From its saved parts, or a ValueError if they do not belong together."""
        found = replace(
            cls._without_levels(formula, variables), levels=terms.levels, large=terms.large
        )
        if any(getattr(found, f.name) != getattr(terms, f.name) for f in fields(terms)) or not all(
            bool(levels) if len(factors) > 1 else levels == found._own_levels(factors)
            for levels, (_, factors, _) in zip(terms.levels, found._parts, strict=True)
        ):
            raise ValueError("'columns' must be the terms of 'formula'")
        return found

    @classmethod
    def _without_levels(cls, formula: Formula, variables: Encoding) -> Expansion:
        formula = replace(formula, effects=_settled(formula, variables))
        # The flags of the variables' gaps come last, on their terms' side of the link.
        effects, n_own = formula.effects, len(formula.variables)
        names = (*(effect.name for effect in effects), *variables.column_names[n_own:])
        require_distinct(names)
        own = dict(zip(formula.variables, variables.conversions, strict=False))
        flags = {formula.variables[j]: k - n_own + len(effects) for j, k in variables.gaps.items()}
        inside = {flags.get(v) for e in effects if "linear" not in e.marks for v in e.variables}
        linear = [j for j, effect in enumerate(effects) if "linear" in effect.marks]
        linear += sorted(set(flags.values()).difference(inside))
        conversions = tuple(
            own[first]._replace(flag=flags.get(first)) if not others else Conversion()
            for first, *others in (effect.variables for effect in effects if own)
        )
        known = tuple(linear), conversions, variables.keeps_gaps
        return cls(names, True, (), *known, formula=formula, variables=variables)

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.formula.inputs

    @property
    def of_variables(self) -> Encoding:
        return self.variables

    @property
    def curves(self) -> tuple[int, ...]:
        return tuple(j for j, effect in enumerate(self.formula.effects) if "s" in effect.marks)

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        where = {effect.variables: j for j, effect in enumerate(self.formula.effects)}
        sides = (pair.variables for pair in self.formula.pairs)
        return tuple((where[first,], where[second,]) for first, second in sides)

    @property
    def fixed_df(self) -> dict[int, float]:
        """The degrees of freedom of each curve that was given them, by its position."""
        return {j: float(df) for j, effect in enumerate(self.formula.effects) for df in effect.dfs}

    @property
    def contained(self) -> dict[str, tuple[str, ...]]:
        """For each term with several numbers, those that a shift of one of them would change."""
        terms, found = list(zip(self.column_names, self._parts, strict=True)), {}
        for name, (numbers, factors, _) in terms:
            if len(numbers) > 1:
                found[name] = tuple(
                    other
                    for other, parts in terms
                    if {*parts.numbers} < {*numbers} and parts.factors in (factors, ())
                )
        return {name: simpler for name, simpler in found.items() if simpler}

    @property
    def has_offset(self) -> bool:
        return bool(self.formula.offsets)

    @cached_property
    def products(self) -> dict[int, tuple[int, bool]]:
        """Lines may cross anywhere if their factors have a term on the same side of the link."""
        where = {parts[:2]: j for j, parts in enumerate(self._parts)}
        found = {}
        for j, (numbers, factors, _) in enumerate(self._parts):
            if numbers and factors:
                own = where.get(((), factors))
                is_free = own is not None and (own in self.linear) == (j in self.linear)
                found[j] = where[numbers, ()], is_free
        return found

    def transform(self, X: Any, allow_unseen: bool = False) -> Block:
        if isinstance(X, Block):
            return X
        columns = self.read(self.open(X))
        find_incomplete(columns, self.variable_names, allow=self.keeps_gaps)
        return self.encode(columns, None, allow_unseen)

    def supply(self, X: Any, given: dict[str, Any]) -> dict[str, Any]:
        if isinstance(X, Block):
            return given
        table, response = self.open(X), self.formula.response
        used = used_rows(table, given.get("sample_weight"))
        if given.get("offset") is None and self.has_offset:
            given = given | {"offset": self.formula.offset(table, used)}
        if "y" not in given or response.is_stored:
            return given
        length = None if used is None else len(used)
        y = read_vector(given["y"], "y", length, allow_scalar=True, used=used)
        return given | {"y": y if self._is_transformed(y, table, used) else response.of(y, used)}

    def passes_through(self, table: Table) -> bool:
        return False

    def read(self, table: Table, used: Mask | None = None) -> list[Column]:
        return self.variables.read(self.formula.table(table, used), used)

    def encode(
        self, columns: Sequence[Column], kept: Mask | None = None, allow_unseen: bool = False
    ) -> Block:
        block = self.expand(self.variables.encode(columns, kept, allow_unseen))
        if not allow_unseen and (unseen := np.argwhere(block.codes == UNSEEN)).size:
            row, name = unseen[0, 0], self.column_names[self.code_columns[unseen[0, 1]]]
            row = row if kept is None else np.flatnonzero(kept)[row]
            raise ValueError(
                f"the fit never saw the combination of levels that {name!r} has in {row_at(row)}. "
                "Fit again with rows of it, or with unseen='average'."
            )
        return block

    def expand(self, block: Block) -> Block:
        """The terms' block from the variables'."""
        numbers = np.empty((block.n_rows, len(self.number_columns)), order="F")
        codes = np.empty((block.n_rows, len(self.code_columns)), np.int32, order="F")
        for k, j in enumerate(self.number_columns):
            with np.errstate(over="ignore"):  # whoever takes the block names an infinite column
                numbers[:, k] = block.numbers[:, self._parts[j].numbers].prod(axis=1)
        for k, j in enumerate(self.code_columns):
            if len(factors := self._parts[j].factors) == 1:
                codes[:, k] = block.codes[:, factors[0]]
                continue
            labels, is_plain, cell = self._cells(j, block)
            seen = self.plain_cells.get(self.column_names[j])
            places = [
                (0 if seen is None or label in seen else UNSEEN)
                if plain
                else self._places[j].get(label, UNSEEN)
                for label, plain in zip(labels, is_plain, strict=True)
            ]
            codes[:, k] = np.array(places, np.int32)[cell]
        return Block(numbers, codes)

    @cached_property
    def _parts(self) -> list[Parts]:
        """A factor is coded against its reference if the rest of its term is spanned already, so
        that no term repeats what a simpler one fits."""
        variables, encoding = self.formula.variables, self.variables
        kinds = [
            {variables[j]: k for k, j in enumerate(columns) if j < len(variables)}
            for columns in (encoding.number_columns, encoding.code_columns)
        ]
        terms = [
            [tuple(sorted(kind[v] for v in effect.variables if v in kind)) for kind in kinds]
            for effect in self.formula.effects
        ]
        spanned: dict[tuple[int, ...], list[set[int]]] = {}
        parts = {}
        for j in sorted(range(len(terms)), key=lambda j: len(terms[j][1])):
            numbers, factors = terms[j]
            earlier = spanned.setdefault(numbers, [set()])
            contrasts = [f for f in factors if any({*factors} - {f} <= e for e in earlier)]
            parts[j] = Parts(numbers, factors, tuple(contrasts))
            earlier.append({*factors})
        flags = range(len(kinds[0]), len(encoding.number_columns))
        return [parts[j] for j in range(len(terms))] + [Parts((k,), (), ()) for k in flags]

    def _learn(self, position: int, block: Block) -> tuple[tuple[str, ...] | None, frozenset[str]]:
        """A term's levels, and its `plain_cells`. Those all count as its first level."""
        if len(factors := self._parts[position].factors) < 2:
            return self._own_levels(factors), frozenset()
        effect, (cells, is_plain, _) = self.formula.effects[position], self._cells(position, block)
        plain = frozenset(compress(cells, is_plain))
        reference = ":".join(levels[0] for _, levels in self._labelled(position))
        labels = (reference,) * bool(plain) + tuple(cell for cell in cells if cell not in plain)
        if len(labels) > MAX_LEVELS:
            raise fault(
                self.formula.text,
                effect.at,
                f"{effect.name} has {len(labels):,} combinations of levels, and the limit is "
                f"{MAX_LEVELS:,}. Merge rare levels, or leave it out.",
            )
        return labels, plain

    def _cells(self, position: int, block: Block) -> tuple[list[str], list[bool], Array]:
        """The combinations of levels in these rows, in order: their labels, which are empty if a
        level is unseen; whether simpler terms fit them; and each row's."""
        order, levels = zip(*self._labelled(position), strict=True)
        cell = first = np.zeros(block.n_rows, np.int64)
        for column in block.codes[:, order].T:
            keys = cell * (MAX_LEVELS + 1) + column + 1
            _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
        codes = block.codes[first]
        labels = [
            "" if UNSEEN in row else ":".join(map(list.__getitem__, levels, row))
            for row in codes[:, order].tolist()
        ]
        return labels, (codes[:, self._parts[position].contrasts] == 0).any(axis=1).tolist(), cell

    def _labelled(self, position: int) -> list[tuple[int, list[str]]]:
        """A term's factors in the order written, each with its levels as a cell spells them."""
        formula, columns = self.formula, self.variables.code_columns
        written = [formula.variables.index(v) for v in formula.effects[position].variables]
        order = sorted(self._parts[position].factors, key=lambda f: written.index(columns[f]))
        return [
            (f, [quoted(x) if {*x} & {*":`"} else x for x in self._levels_of(f)]) for f in order
        ]

    def _own_levels(self, factors: tuple[int, ...]) -> tuple[str, ...] | None:
        return self._levels_of(factors[0]) if factors else None

    def _levels_of(self, factor: int) -> tuple[str, ...]:
        return self.variables.levels[self.variables.code_columns[factor]] or ()

    def open(self, X: Any) -> Table:
        is_row = len(self.inputs) > 1 or getattr(X, "name", None) != self.inputs[0]
        return open_table(X, wanted=self.inputs, as_row=is_row)

    def _is_transformed(self, y: Array, table: Table, used: Mask | None) -> bool:
        """Tell that the caller has applied the response's functions already."""
        response = self.formula.response
        if response.column not in (table.names or ()) or len(y) != table.n_rows:
            return False
        try:
            return bool(np.allclose(y, response.numbers(table, used), atol=0, equal_nan=True))
        except ValueError:
            return False


def used_rows(table: Table, sample_weight: Any) -> Mask | None:
    """Those whose weight is not 0, which are the only ones that must make sense."""
    if sample_weight is None:
        return None
    used: Mask = read_vector(sample_weight, "sample_weight", table.n_rows, allow_scalar=True) != 0
    return used


def _settled(formula: Formula, variables: Encoding) -> tuple[Effect, ...]:
    """The effects, simplest first, now that it is known which variables are factors. A product of
    factors and numbers brings the numbers' own term, which is the slope at the reference level."""
    factors: set[Variable] = {formula.variables[j] for j in variables.code_columns}
    written, effects = {effect.key for effect in formula.effects}, []
    for effect in formula.effects:
        if "s" in effect.marks and factors.intersection(effect.variables):
            if "." not in effect.marks:
                problem = f"{effect.name} holds categories, and only numbers can bend. Remove s()."
                raise fault(formula.text, effect.at, problem)
            effect = effect._replace(marks=effect.marks & {"linear", "."})
        effects.append(effect)
        numbers = tuple(v for v in effect.variables if v not in factors)
        if numbers and Effect(numbers).key not in written:
            effects.append(effect._replace(variables=numbers))
    return tuple(sorted(merged(effects), key=lambda effect: len(effect.variables)))
