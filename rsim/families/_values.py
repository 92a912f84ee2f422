"""The families that could have produced a response, from its values alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rsim._data.response import is_whole
from rsim._typing import Floats

# A share of the rows so small that they may be errors, and do not say what kind of response it is.
STRAY = 0.01
# Negative numbers among amounts may be errors up to this share, if the residuals bear that out.
MOST_NEGATIVE = 0.11
# Whole numbers are counts, not rounded amounts, if this share of those above 0 is at most SMALL.
SMALL, SMALL_SHARE = 10, 0.05


class Values(NamedTuple):
    """The weight of all the rows, and of those whose response is of each kind. They add up."""

    weight: float
    negative: float
    zero: float
    one: float
    above_one: float
    fractional: float  # y times its precision is not whole
    fractional_total: float  # nor is it when multiplied by the frequency too
    small: float  # that product is above 0 and at most SMALL
    averaged: float  # the precision is a whole number above 1

    @classmethod
    def of(cls, y: Floats, precision: Floats | None, frequency: Floats | None) -> Values:
        """Tally a block of rows."""
        counts = y if precision is None else y * precision
        totals = counts if frequency is None else counts * frequency
        fractional = ~is_whole(counts)
        kinds = (
            np.ones(len(y), bool),
            y < 0,
            y == 0,
            y == 1,
            y > 1,
            fractional,
            fractional if frequency is None else fractional & ~is_whole(totals),
            (y > 0) & (np.where(fractional, totals, counts) <= SMALL),
            np.zeros(len(y), bool) if precision is None else (precision > 1) & is_whole(precision),
        )
        return cls(*(float(k.sum() if frequency is None else frequency @ k) for k in kinds))

    @property
    def are_whole(self) -> bool:
        """Whether the responses, times their precisions, are whole numbers."""
        return self._few(self.fractional)

    @property
    def counts_per_frequency(self) -> bool:
        """Whether the responses are rates, whose exposures were given as frequencies."""
        return self._few(self.fractional_total) and not self.are_whole

    def _few(self, weight: float) -> bool:
        return weight <= STRAY * (self.weight - self.zero)

    def families(self, allow_strays: bool) -> list[str]:
        """Their names, led by the one that is taken unless the residuals prefer another.

        With `allow_strays`, a family may be unable to produce a few of the rows.
        """
        positive = self.weight - self.zero - self.negative
        if not positive > 0 or self.negative > allow_strays * MOST_NEGATIVE * positive:
            return ["gaussian"]
        are_whole = self._few(self.fractional_total)
        are_small = are_whole and self.small > SMALL_SHARE * positive
        counts = ["poisson"] * are_whole + ["negbinomial"] * are_small
        are_shares = (are_whole and self.averaged) or not self._few(min(self.zero, self.one))
        if are_shares and not (self.above_one or self.negative):
            return ["binomial", *counts[:1]]
        if self.zero <= allow_strays * (not are_small) * STRAY * positive:
            names = ["lognormal", "gamma", "gaussian", *counts]
        elif are_small:
            names = [*counts, "gaussian"] if self.negative or self._few(self.zero) else counts
        elif self._few(self.negative):
            return ["tweedie", "negbinomial" if are_whole else "gaussian"]
        else:
            return ["gaussian"]
        return list(dict.fromkeys(["gaussian", *names])) if self.negative else names
