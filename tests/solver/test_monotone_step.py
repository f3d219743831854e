"""The step that keeps a curve's direction, where SciPy's first method for it gives up."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import hglm
from hglm.errors import ModelError

pytestmark = pytest.mark.oldest


def waves(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 6, 120)
    return {"x": x, "y": np.sin(x) + rng.normal(0, 0.3, 120)}


@pytest.mark.parametrize("seed", [0, 9])
def test_a_monotone_curve_beside_its_own_slope_is_refused(seed):
    with pytest.raises(ModelError, match="already has the slope"):
        hglm.fit("y ~ x + s(x, shape='increasing')", waves(seed))


@pytest.mark.filterwarnings("ignore:The data contradict")
def test_the_second_method_gives_the_curve_that_nnls_does(monkeypatch):
    formula, data = "y ~ s(x, shape='decreasing')", waves(0)
    expected = hglm.fit(formula, data).predict()
    calls = []

    def give_up(*arguments, **options):
        calls.append(arguments)
        raise RuntimeError("Maximum number of iterations reached.")

    monkeypatch.setattr(optimize, "nnls", give_up)
    assert_allclose(hglm.fit(formula, data).predict(), expected, atol=1e-7)
    assert calls
