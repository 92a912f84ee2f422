"""The part of `Model` that serves a tariff: relativities, the rating table and validation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rsim._data.columns import Column, Labels
from rsim._data.dataset import Dataset
from rsim._data.frames import is_pandas, open_table
from rsim._data.pairing import check_pairing
from rsim._data.scalars import number
from rsim._data.selection import locate
from rsim._data.times import Times
from rsim._data.wording import counted
from rsim._inference import validation
from rsim._results.tables import Tabulating, whole_if_possible

if TYPE_CHECKING:
    import pandas as pd

_TOO_OLD = (
    "this model was saved in version {} of the format, which keeps too little of the rows for {}. "
    "Refit it with model.refit(X, y), and save that."
)


class Pricing(Tabulating):
    """Relativities, the rating table and validation."""

    def relativities(self, level: float = 0.95) -> pd.DataFrame:
        """How the mean prediction moves with each column.

        Every fitted row is given one value of the column, and keeps its other columns, its offset
        and its weights. The mean prediction is then divided by the same at the reference: a
        factor's first level, or a number's median. For the Gaussian, log-Gamma and custom
        families, it is the difference that is taken. Any `balance` loading is included.

        With a formula, all the terms that are made from the column move with it, and an
        interaction's own rows show what it adds.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            With ``column``, ``value``, ``relativity``, ``lower``, ``upper``, ``rows`` and
            ``reference``. There is a row for every level, for every value of a number that has up
            to 200, and for a number's gaps. Any other number gets a grid over its whole range, and
            its ``rows`` are those nearer to that value than to the others.
        """
        from rsim._results.rating import relativities_frame

        if self._relativities is None:
            raise ValueError(_TOO_OLD.format(1, "relativities"))
        return relativities_frame(self._parameters, self._uncertainty, self._relativities, level)

    def rating_table(self, values: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The model as a tariff: a base rate, and the relativities that multiply it.

        The base is the prediction, without an offset, for the row that has each column's
        reference. Times one relativity for each column and pair, it gives any other row's, with
        the loading of `balance` included. For the binomial family all these are odds. For the
        Gaussian, log-Gamma and custom families, they add.

        Parameters
        ----------
        values : dict, optional
            By the name of a column, the values at which to list it, in its own units. The default
            is that of `relativities`.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            The columns of `relativities`, and the totals of ``exposure`` and of the ``observed``
            response over the fitted rows nearest to each value. Exposure is the weights, times
            ``exp(offset)`` where that multiplies the mean. The first row's ``column`` is
            ``"(base)"``. A pair's is ``"a:b"``, with a tuple for each ``value``.

        Raises
        ------
        ValueError
            If the link bends. Fit with ``linear="all"``.
        """
        from rsim._results.rating import RatingTable

        margins = [each.margin for each in self._relativities or ()]
        if not margins or any(each.exposure is None or each.observed is None for each in margins):
            raise ValueError(_TOO_OLD.format(2 if margins else 1, "a rating table"))
        table = RatingTable(self._parameters, self._uncertainty, margins)
        a, variance, _ = self._with_variance(table.tariff.rows({}), 0.0, loaded=True)
        return table.frame((a, variance), values, level)

    def validate(
        self,
        X: Any,
        y: Any,
        by: Any = None,
        *,
        offset: Any = None,
        sample_weight: Any = None,
        var_weight: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Observed and predicted totals, on any rows. Outliers count in full.

        Parameters
        ----------
        X, y : array-like
        by : str, int or array-like of shape (n,), optional
            A column of `X`, which the model need not use, or a label for each row. A number or a
            date with many values is cut into deciles. By default, ten groups of equal exposure,
            ranked by the predicted rate, which is the prediction without its offset.
        offset, sample_weight, var_weight : array-like, optional
            As for `rsim.fit`. A row counts in a total by the product of its two weights.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            A row for each group, with ``rows``, ``exposure``, ``observed``, ``predicted``, their
            ``ratio`` between ``lower`` and ``upper``, and the family's mean ``deviance``. The
            interval takes the rows as independent and the predictions as given.

            For all the rows together, ``attrs["gini"]`` is the Gini index of the predicted rate,
            and ``attrs["deviance_explained"]`` the share of a constant rate's deviance that the
            model removes.
        """
        import pandas as pd

        level = number(level, "level", 0, 1)
        rows = self._read(X, y, offset=offset, sample_weight=sample_weight, var_weight=var_weight)
        a = self._on_link_scale(rows.X, rows.offset)[1]
        counts = np.ones(len(a)) if rows.weights is None else rows.weights
        vectors = self._mean(rows.X, rows.offset), counts, rows.var_weights, rows.offset
        scored = validation.Scored.of(self._parameters, rows.y, a, *vectors)
        if by is None:
            name, groups = "decile", validation.by_rate(scored)
        else:
            name, column, spell = _read_by(X, by, rows)
            groups = validation.by_column(column, scored.exposure, spell)
        totals = validation.add_by_group(scored, groups)
        with np.errstate(all="ignore"):
            lower, upper = np.sort(totals.observed_bounds(level) / totals.predicted, axis=0)
        table = pd.DataFrame(
            {"rows": whole_if_possible(totals.rows)}
            | {key: getattr(totals, key) for key in ("exposure", "observed", "predicted", "ratio")}
            | {"lower": lower, "upper": upper, "deviance": totals.deviance},
            index=pd.Index(totals.labels, name=name),
        )
        explained = validation.deviance_explained(self._parameters, scored, rows.offset)
        table.attrs = {"gini": validation.gini(scored), "deviance_explained": explained}
        return table


def _read_by(X: Any, by: Any, rows: Dataset) -> tuple[str, Column, Callable[[float], str] | None]:
    """The name of the grouping, its value in each of the rows, and how to spell a date's."""
    if np.ndim(by) == 0:
        table = open_table(X, wanted=(*rows.encoding.column_names, str(by)))
        names = table.names or rows.encoding.column_names
        name = names[position := locate(by, names, "by")]
    else:
        if is_pandas(X):
            check_pairing(by, X.index, "by", strict=True)
        table, position, name = open_table(by, "by"), 0, str(getattr(by, "name", None) or "group")
        if (table.n_rows, table.n_columns) != (rows.n_input, 1):
            raise ValueError(
                f"by has {counted(table.n_rows, 'row')} and {counted(table.n_columns, 'column')}. "
                f"Name one column of X, or give a label for each of its {rows.n_input:,} rows."
            )
    column, kept = table.read_any(position, name), slice(None) if rows.kept is None else rows.kept
    if isinstance(column, Labels):
        return name, replace(column, codes=column.codes[kept]), None
    if isinstance(column, Times):
        clock = column.clock
        return name, column.days(clock, "by")[kept], lambda day: clock.shown([day]).astype(str)[0]
    return name, column[kept], None
