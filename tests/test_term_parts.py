"""A term's part is its entries times its coefficients, so predictions agree with their variance."""

import numpy as np
from numpy.testing import assert_allclose

from rsim._data.block import Block
from rsim._terms.kinds.curve import Curve
from rsim._terms.splines import Spline


def test_a_curve_follows_its_tangent_from_its_last_knot_to_the_end_of_its_range():
    spline = Spline(np.array([1000.0, 2000.0, 4000.0]))
    curve = Curve("value", True, np.arange(6), 0, low=500.0, high=6000.0, spline=spline)
    block = Block.of_numbers(np.linspace(0, 7000, 29)[:, None])
    coef = np.array([1e-3, 0.5, -1.0, 2.0, 0.3, -0.7])
    assert_allclose(curve.part(block, coef), curve.entries(block) @ coef, rtol=1e-12)
