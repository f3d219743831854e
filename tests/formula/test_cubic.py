"""Cubic interpolation, against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from hglm.formula.cubic import Cubic


@pytest.mark.parametrize("n_knots", [2, 3, 4, 11])
@pytest.mark.parametrize("ends", ["natural", "periodic"])
def test_values_and_derivatives_match_scipy(n_knots, ends):
    rng = np.random.default_rng(n_knots)
    knots = 3 + rng.gamma(2, size=n_knots).cumsum()
    values = rng.normal(size=(n_knots, 3))
    if ends == "periodic":
        values[-1] = values[0]
    x = np.r_[knots, rng.uniform(knots[0] - 2, knots[-1] + 2, 40), np.nan]
    ours, theirs = Cubic(knots, values, ends == "periodic"), CubicSpline(knots, values, 0, ends)
    for order in range(3):
        assert_allclose(ours(x, order), theirs(x, order), rtol=1e-10, atol=1e-11)
