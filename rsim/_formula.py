"""`rsim.from_formula`: from a formula and a frame to a `Fit`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from rsim._data.dataset import Dataset, prepare, require_size
from rsim._data.frames import Table, open_table
from rsim._data.selection import locate, select, select_linear
from rsim._fitting import VECTORS, fit_with, with_defaults
from rsim._results.models import Fit
from rsim._terms.expansion import Expansion, used_rows
from rsim._terms.formula import Formula, Variable, fault, position_of
from rsim._terms.grammar import parse


def from_formula(formula: str, data: Any, **options: Any) -> Fit:
    """Fit the model that a formula describes. The formula is never evaluated as Python.

    ==================  ==========================================================================
    ``y ~ a + b``       The response, and the terms of the index. Text columns are factors.
    ``.``, ``. - a``    Every column that has no other role; and those, but for ``a``.
    ``a:b``, ``a*b``    An interaction of numbers, factors or both; and ``a + b + a:b``.
    `` `a b` ``         A name that has spaces or signs in it.
    ``C(x)``            The values of ``x`` as categories.
    ``log(x)``          And ``sqrt(x)``. They are applied to new rows too.
    ``s(x)``            A term that may bend.
    ``s(x, df=4)``      A curve with that many degrees of freedom, of which a line has 1.
    ``s(a, b)``         A surface, with a curve in each.
    ``s(a):g``          A curve for each level of ``g``, shrunk to the common one; and both terms.
    ``linear(a + b)``   Terms beside the link.
    ``offset(x)``       A known term, which is read from new rows unless `offset` is given there.
    ==================  ==========================================================================

    Parameters
    ----------
    formula : str
        With ``log(y)`` on the left, predictions are of ``log y``; for the mean of ``y`` itself, use
        ``family="lognormal"``. Methods that take `y` take it as it is in the data.
    data : pandas, polars or pyarrow frame, or dict of columns
    **options
        As for `rsim.fit`. `sample_weight`, `var_weight`, `offset` and `cluster` may name a column.

    Returns
    -------
    Fit
        Its methods take frames with the columns of `data`.

    Examples
    --------
    >>> X, y = rsim.datasets.simulate("S1", random_state=0)
    >>> data = {"y": y, "a": X[:, 0], "b": X[:, 1]}
    >>> rsim.from_formula("y ~ a*b", data, family="loggamma").feature_names
    ['a', 'b', 'a:b']
    """
    options = with_defaults("from_formula", options)
    stored = open_table(data, "data").stored_index
    table = open_table(data, "data", wanted=stored)
    if table.names is None:
        raise TypeError("data has no column names. Pass a data frame, or a dict of columns.")
    named = {option: options[option] for option in VECTORS if isinstance(options[option], str)}
    for option, column in named.items():
        options[option] = table.fetch(locate(column, table.names, option))
    parsed = parse(formula, table.names, [*named.values(), *stored])
    if "offset" in named:
        offsets = dict.fromkeys([*parsed.offsets, Variable(named["offset"])])
        parsed, options["offset"] = replace(parsed, offsets=tuple(offsets)), None
    elif parsed.offsets and options["offset"] is not None:
        raise ValueError("the formula has an offset already. Give it there, or as `offset`.")
    y = table.fetch(position_of(parsed.response.column, table))
    is_published = isinstance(options["method"], str) and options["method"] == "paper"
    return fit_with(partial(_prepare, parsed, table, is_published), data, y, **options)


def _prepare(
    formula: Formula,
    table: Table,
    is_published: bool,
    _: Any,
    y: Any,
    *,
    categorical: Any,
    linear: Any,
    **options: Any,
) -> Dataset:
    """`prepare`, for the formula's variables, which are then expanded into its terms."""
    used, response = used_rows(table, options["sample_weight"]), formula.response
    if not response.is_stored:
        y = response.numbers(table, used)
    if formula.offsets:
        options["offset"] = formula.offset(table, used)
    names = table.names or ()
    listed = {Variable(names[j]) for j in select(categorical, names, "categorical")}
    factors = [k for k, v in enumerate(formula.variables) if "C" in v.functions or v in listed]
    beside = select_linear(linear, [effect.name for effect in formula.effects])
    effects = (e.marked("linear") if j in beside else e for j, e in enumerate(formula.effects))
    formula = replace(formula, effects=tuple(effects))

    wide, options["wide"] = options["wide"], True  # the size is checked once it is known
    found = prepare(formula.table(table, used), y, categorical=factors, **options)
    encoding = Expansion.of(formula, found.encoding, found.X)
    if is_published and (
        beyond := [*encoding.curves, *encoding.products, *sum(encoding.pairs, ())]
    ):
        problem = "the published procedure has no curves, nor slopes that vary by level."
        at = encoding.formula.effects[min(beyond)].at
        raise fault(formula.text, at, f"{problem} Use method='auto'.")
    require_size(found.n_input, found.n_dropped, len(found.y), encoding, wide)
    if (idle := found.weightless) is not None:
        idle = replace(idle, X=encoding.expand(idle.X), encoding=encoding)
    block = encoding.expand(found.X)
    return replace(found, X=block, encoding=encoding, response_name=response.name, weightless=idle)
