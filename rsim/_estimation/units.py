"""A fit in the units of X, and the way there from the whitened basis and back."""

from __future__ import annotations

import numpy as np

from rsim._estimation.basis import Basis, unit
from rsim._estimation.plain import Plain
from rsim._estimation.sphere import State
from rsim._native import native
from rsim._native.records import Curve
from rsim._typing import Floats


def in_units(basis: Basis, n_index: int, parameters: Floats, link: Curve) -> Plain:
    """From parameters in the basis, and a link on the standardised index."""
    both = basis.root @ parameters
    coef, linear = unit(both[:n_index]), both[n_index:]
    spread = 1 / float(coef @ both[:n_index])
    knots = float(coef @ basis.centre[:n_index]) + spread * link.knots
    values = link.values - float(linear @ basis.centre[n_index:])
    # An index far from 0 may not have the digits to tell neighbouring knots apart.
    apart = np.append(True, knots[1:] > knots[:-1])
    curve = Curve(knots[apart], values[apart], link.slopes[apart] / spread, link.reach * spread)
    return Plain(coef, linear, curve)


def in_basis(basis: Basis, fit: Plain, knots: Floats) -> State:
    """The same fit as a state on this grid."""
    q = len(fit.coef)
    index = float(fit.coef @ basis.centre[:q]) + basis.spread(fit.coef) * knots
    values = native.evaluate(fit.link, index) + float(fit.linear_coef @ basis.centre[q:])
    return State(basis.parameters(np.concatenate([fit.coef, fit.linear_coef]), q), knots, values)
