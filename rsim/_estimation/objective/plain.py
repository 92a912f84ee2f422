"""A fit in the units of X."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rsim._native.records import Curve
from rsim._terms.terms import Terms
from rsim._typing import Floats


class Plain(NamedTuple):
    """``link(coef'x) + linear_coef'z``, with `coef` of length 1."""

    coef: Floats
    linear_coef: Floats
    link: Curve
    bends: Floats = np.empty(0)  # the coefficients of the curves' B-splines

    @property
    def vector(self) -> Floats:
        """All the coefficients, in the order that the terms' places count them."""
        return np.concatenate((self.coef, self.linear_coef, self.bends))

    def mirrored(self) -> Plain:
        """The same fit, which must have no bends, with the sign of the index reversed."""
        knots, values, slopes, *beyond = self.link
        link = Curve(-knots[::-1], values[::-1].copy(), -slopes[::-1], *beyond)
        return Plain(0.0 - self.coef, self.linear_coef, link)


class Earlier(NamedTuple):
    """A fit to other rows with the same columns."""

    terms: Terms
    fit: Plain

    @property
    def left_out(self) -> frozenset[str]:
        """The terms that play no part in it."""
        vector, dense = self.fit.vector, (term for term in self.terms if len(term.places))
        return frozenset(term.name for term in dense if not vector[term.places].any())
