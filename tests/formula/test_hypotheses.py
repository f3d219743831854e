"""Hypotheses as text, against matrices written out."""

import pytest
from numpy.testing import assert_allclose

from hglm.errors import FormulaError
from hglm.formula.constraints import constraints

NAMES = ["x", "x:f[T.a, b]", "e1"]


@pytest.mark.parametrize(
    ("text", "matrix", "values"),
    [
        ("x = -1", [[1, 0, 0]], [-1]),
        ("x=-1e-3", [[1, 0, 0]], [-0.001]),
        ("-x / -2 + 1E+2 * e1 = .5", [[0.5, 0, 100]], [0.5]),
        ("x = e1 = 2", [[1, 0, -1], [0, 0, 1]], [0, 2]),
        ("x:f[T.a, b] = -x, `e1`", [[1, 1, 0], [0, 0, 1]], [0, 0]),
        ("(x = 1), 2 * (e1 - 1)", [[1, 0, 0], [0, 0, 2]], [1, 2]),
        (["x", "e1 = 3"], [[1, 0, 0], [0, 0, 1]], [0, 3]),
        ({"x + 1": -2}, [[1, 0, 0]], [-3]),
    ],
)
def test_reading(text, matrix, values):
    found = constraints(text, NAMES)
    assert_allclose(found[0], matrix)
    assert_allclose(found[1], values)


@pytest.mark.parametrize("text", ["", "x =", "x * e1", "x / 0", "x > 1", "z = 1", "x = 1e999"])
def test_refusals(text):
    with pytest.raises(FormulaError):
        constraints(text, NAMES)
