"""The passes over rows, against dense NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hglm.linalg.rowmatrix import Slot, assemble


@pytest.mark.parametrize("is_compiled", [True, False], ids=["compiled", "numpy"])
@pytest.mark.parametrize("n_dense", [0, 3])
def test_row_passes_match_dense_products(n_dense, is_compiled, monkeypatch):
    monkeypatch.setattr("hglm.linalg.compiled.Account.pays", lambda *_: is_compiled)
    rng = np.random.default_rng(2)
    n = 700
    child, few, many = rng.integers(0, 90, n), rng.integers(0, 4, n), rng.integers(0, 60, n)
    slots = [
        Slot(child, 0, 90),
        Slot(child, 90, 90, rng.normal(size=n)),
        Slot(child // 9, 180, 10),
        Slot(few, 190, 4, rng.normal(size=n)),
        Slot(many, 194, 60),
    ]
    columns, width = rng.normal(size=(n_dense, n)), 254 + n_dense
    full = np.hstack([np.zeros((n, 254)), columns.T])
    for slot in slots:
        full[np.arange(n), slot.start + slot.codes] = 1 if slot.values is None else slot.values
    matrix, a, b = assemble(slots, columns, width)
    coef, w, lo = rng.normal(size=width), rng.random(n), 37

    product, transposed, cross = np.zeros(n - lo), np.zeros(width), np.zeros(matrix.n_entries)
    matrix.add_product(lo, coef, product)
    matrix.add_transposed(lo, w[lo:], transposed)
    matrix.add_cross(lo, w[lo:], cross)

    assert_allclose(product, full[lo:] @ coef)
    assert_allclose(transposed, w[lo:] @ full[lo:], atol=1e-12)
    half, real = np.zeros((width, width)), a >= 0
    np.add.at(half, (a[real], b[real]), cross[real])
    expected = full[lo:].T @ (w[lo:, None] * full[lo:])
    assert_allclose(half + half.T - np.diag(half.diagonal()), expected, atol=1e-11)
    weights = np.where(real, expected[a, b] * (2 - (a == b)), 0.0)
    assert_allclose(matrix.forms(lo, n, weights), ((full @ expected) * full).sum(axis=1)[lo:])
