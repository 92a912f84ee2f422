"""A fit in the units of X."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rsim._native.records import Curve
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
        knots, values, slopes, reach = self.link
        link = Curve(-knots[::-1], values[::-1].copy(), -slopes[::-1], reach)
        return Plain(0.0 - self.coef, self.linear_coef, link)
