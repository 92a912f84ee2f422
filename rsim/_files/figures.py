"""Whether a row's numbers are the sums or means of other rows, and how likely that is by chance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc

from rsim._data.columns import LONG_INTEGER
from rsim._typing import Floats, Mask

Rows = NDArray[np.intp]

# Beyond this many decimals a number counts as not rounded.
_MAX_DECIMALS = 9
# Room for the error of adding in another order, or of saving 15 digits.
_RELATIVE_ERROR = 1e-11
# A sum that rows match more often than this, as they do a 0, tells nothing.
_TELLING = 0.25
# Enough rows to show a column's rounding and spread.
_PROBE_ROWS = 1_000


@dataclass(frozen=True)
class Spans:
    """Sets of rows, by their sums and counts of numbers: both of shape (sets, columns)."""

    sums: Floats
    counts: Floats

    def less(self, part: Spans) -> Spans:
        """Take out some of the rows."""
        return Spans(self.sums - part.sums, self.counts - part.counts)


@dataclass(frozen=True)
class Match:
    """How a row agrees with one set of rows.

    Attributes
    ----------
    size : int
        The rows in the set.
    chance : float
        Roughly, the probability that a row of data would agree as closely.
    n_sums, n_agreeing, n_filled : int
        The row's numbers that are sums; that are sums or means; and all of them.
    """

    size: int
    chance: float
    n_sums: int
    n_agreeing: int
    n_filled: int

    @property
    def entire(self) -> bool:
        """Whether the row agrees throughout, but for a few ratios beside several sums."""
        mostly = self.n_sums > max(1, self.n_filled - self.n_agreeing)
        return mostly or self.n_agreeing == self.n_filled


class Figures:
    """The numeric columns of a table, of shape (rows, columns), with NaN for other cells."""

    def __init__(self, values: Floats) -> None:
        self.values = values
        probes = [column[~np.isnan(column)] for column in values.T]
        probes = [column[:: 1 + len(column) // _PROBE_ROWS] for column in probes]
        # Most cells show all of a column's decimals; an average may show more.
        self._step = np.array([np.quantile(_step_of(p), 0.25, method="higher") for p in probes])
        low, self._centre, high = np.transpose([np.quantile(p, [0.25, 0.5, 0.75]) for p in probes])
        self._spread = high - low

    def span(self, rows: slice | Mask | Rows) -> Spans:
        """Add up some rows."""
        part = self.values[rows]
        filled = ~np.isnan(part)
        return Spans(part.sum(axis=0, where=filled)[None], filled.sum(axis=0, dtype=float)[None])

    def groups(self, rows: Mask, codes: Rows) -> Spans:
        """Add up some rows by their codes, which start at -1."""
        part, codes = self.values[rows].T, codes[rows] + 1
        sums = [np.bincount(codes, np.nan_to_num(column)) for column in part]
        counts = [np.bincount(codes, ~np.isnan(column)) for column in part]
        return Spans(np.transpose(sums), np.transpose(counts))

    def are_sums(self, rows: slice | Rows, spans: Spans) -> Mask:
        """Screen many rows, each against its own set, for one number that is a telling sum."""
        own = self.values[rows]
        close = abs(own - spans.sums) <= self._drift(spans) + self._step / 2
        return np.asarray((close & self._stand_out(own)).any(axis=1))

    def match(self, row: int, spans: Spans, neighbour: int, summaries: Rows) -> Match | None:
        """Find the set that a row agrees with best.

        `neighbour` is the nearest row of data. `summaries` are rows taken not to be data, this
        one among them: a total may be given twice.
        """
        own = self.values[row]
        n_filled = int((~np.isnan(own)).sum())
        rounding = _step_of(own) / 2 + _RELATIVE_ERROR * abs(own)
        drift = self._drift(spans)
        off_sum, off_mean = abs(own - spans.sums), abs(own - spans.sums / spans.counts)
        is_sum = (off_sum <= rounding + drift) & (spans.counts > 0)
        agrees = is_sum | (off_mean <= rounding + drift / spans.counts)
        rivals = (is_sum & self._stand_out(own)).any(axis=1) | (2 * agrees.sum(axis=1) > n_filled)
        if not rivals.any():
            return None

        reach = np.maximum(np.where(is_sum, off_sum, off_mean), rounding)[rivals]
        is_sum, agrees, sizes = is_sum[rivals], agrees[rivals], spans.counts[rivals].max(axis=1)
        chances = self._chance(own, reach, (self.values[summaries] == own).sum(axis=0))
        # Rows often resemble their neighbours, as the visits of one patient do.
        nearby = np.fmin(2 * reach / abs(own - self.values[neighbour]), 1)
        nearby[sizes == 1] = 0
        nearby[:, np.isnan(self.values[neighbour])] = 0
        chances = np.where(agrees, np.maximum(chances, nearby), 1)
        surprise = -np.log(chances).sum(axis=1)
        best = int(surprise.argmax())
        return Match(
            size=int(sizes[best]),
            # Fisher's way to combine them, which allows for the number of columns tried.
            chance=float(gammaincc(n_filled, surprise[best])) * len(spans.sums),
            n_sums=int((is_sum[best] & (chances[best] < _TELLING)).sum()),
            n_agreeing=int(agrees[best].sum()),
            n_filled=n_filled,
        )

    def statistics_among(self, rows: Rows, data: Mask) -> Rows:
        """Pick the rows that give one statistic of the data in all their columns."""
        columns = [column[~np.isnan(column)] for column in self.values[data].T]
        known = np.transpose([_statistics(column) for column in columns])
        own = self.values[rows][:, None]
        close = abs(own - known) <= _step_of(own) / 2 + _RELATIVE_ERROR * abs(own)
        agrees = (close | np.isnan(own)).all(axis=2) & close.any(axis=2)
        return np.asarray(rows[agrees.any(axis=1)])

    def rarity(self, row: int, data: Mask) -> float:
        """Estimate the chance that a row of data has all these values, column by column."""
        own, others = self.values[row], self.values[data]
        n_alike = (abs(others - own) <= self._step / 2).sum(axis=0)
        return float(np.prod(np.maximum(n_alike, 1) / len(others), where=~np.isnan(own)))

    def _stand_out(self, own: Floats) -> Mask:
        """Mark the numbers that rounding alone could not make a sum of typical ones."""
        return np.asarray(abs(own - self._centre) > 3 * self._step)

    def _drift(self, spans: Spans) -> Floats:
        """Bound the error of a sum of rounded cells, at 3.5 standard deviations."""
        return np.asarray(self._step * np.sqrt(spans.counts) + _RELATIVE_ERROR * abs(spans.sums))

    def _chance(self, own: Floats, reach: Floats, n_copies: Rows) -> Floats:
        """Take the share of rows that come as close, or more if a smooth density says so."""
        chances = 2 * reach / np.maximum(self._spread, abs(own - self._centre))
        for j, column in enumerate(self._sorted):
            last = column.searchsorted(own[j] + reach[:, j], "right")
            n_others = last - column.searchsorted(own[j] - reach[:, j]) - n_copies[j]
            chances[:, j] = np.maximum(chances[:, j], n_others / len(column))
        return np.asarray(np.fmin(chances, 1))

    @cached_property
    def _sorted(self) -> list[Floats]:
        return [np.sort(column[~np.isnan(column)]) for column in self.values.T]


def _step_of(values: Floats) -> Floats:
    """Return the place of each number's last decimal: 1 for 300, and 0.01 for 2.25."""
    scaled = np.fmin(abs(values), LONG_INTEGER)[..., None] * 10.0 ** np.arange(_MAX_DECIMALS + 1)
    whole = abs(scaled - scaled.round()) <= 4 * np.spacing(scaled)
    return np.where(whole.any(axis=-1), 0.1 ** whole.argmax(axis=-1), 0.0)


def _statistics(column: Floats) -> list[float]:
    """List what spreadsheets and `describe` put below a column."""
    n = len(column)
    if n < 2:
        return [np.nan] * 11
    spreads = [column.std(), column.std(ddof=1), column.var(ddof=1)]
    return [n, column.sum(), column.mean(), *spreads, *np.quantile(column, np.linspace(0, 1, 5))]
