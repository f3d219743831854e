"""Matrices against formulaic's own, their description, and their size in memory."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from mixed_columns import table
from numpy.testing import assert_allclose, assert_array_equal

from hglm.formula import build_design

FACTORS = ["x", "log(z)", "a", "b", "c", "C(k)", "flag", "C(flag)", "center(z)", "poly(x, 2)"]
FACTORS += ["C(c, contr.treatment(base='D'))", "C(k, contr.helmert)", "C(b, contr.SAS)"]
FACTORS += ["C(k // 2)", "C(a, levels=['q', 'p'])", "cc(z, df=3, constraints='center')"]
FACTORS += ["I((x > 0) | flag)"]


@pytest.mark.parametrize("seed", range(50))
def test_learning_once_and_building_in_parts_equals_formulaic(seed):
    rng, data = np.random.default_rng(seed), table(seed=seed)
    terms = [
        ":".join(rng.choice(FACTORS, rng.integers(1, 4), replace=False))
        for _ in range(rng.integers(1, 5))
    ]
    right = " + ".join([rng.choice(["1", "0"]), *terms])
    expected = model_matrix(right, data)
    spec = pickle.loads(pickle.dumps(build_design(f"y ~ {right}", data).spec))
    parts = [
        spec.apply(data[lo:hi]).fixed.toarray() for lo, hi in [(0, 1), (1, 1), (1, 50), (50, 120)]
    ]
    assert list(spec.fixed.names) == list(expected.columns)
    assert_allclose(np.vstack(parts), expected.astype(float), atol=1e-12)
    places = [list(x) for x in expected.model_spec.term_indices.values()]
    assert list(spec.fixed.terms.values()) == [x for x in places if x]


@pytest.mark.parametrize("random", ["(x + b || c)", "(1 | c) + (0 + x | c)", "(0 + C(k) | c)"])
def test_columns_of_random_terms_equal_formulaics(random):
    data = table()
    design = build_design(f"y ~ 0 + {random}", data)
    (spec,), (rows,) = design.spec.groups, design.groups
    everything = model_matrix("x + b", data).join(model_matrix("0 + C(k)", data))
    assert design.fixed.width == 0
    assert_allclose(rows.values.T, everything[list(spec.columns)])
    assert rows.values.flags.c_contiguous
    assert rows.codes.dtype == np.int32
    assert_array_equal(spec.levels[rows.codes], data["c"])


def test_300_dummies_take_a_few_numbers_a_row():
    n = 300_000
    data = pd.DataFrame({"y": np.ones(n), "zone": np.arange(n) % 301})
    tracemalloc.start()
    try:
        fixed = build_design("y ~ C(zone)", data).fixed
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 64 * n
    assert_array_equal(fixed.dot(np.arange(301.0)), data["zone"])


def test_the_spec_holds_no_rows_and_no_unused_context():
    data = table(20_000)
    context = {"middle": 1.5, "data": data, "unused": lambda x: x}
    formula = "y ~ bs(x, df=5) + I(z - middle) + offset(middle * z) + (I(x / middle) | c)"
    design = build_design(formula, data, weights=data["z"], context=context)
    stored = pickle.dumps(design.spec)
    again = pickle.loads(stored).apply(data[:9])
    assert len(stored) < 10_000
    assert_allclose(again.fixed.toarray(), design.fixed.toarray()[:9])
    assert_allclose(again.offset, 1.5 * data["z"][:9])
    assert_allclose(again.groups[0].values[1], data["x"][:9] / 1.5)
