"""The sparse factorisation, against dense NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hglm.errors import ModelError
from hglm.linalg.cholesky import CholeskyPattern


def lattice(side):
    grid = np.arange(side * side).reshape(side, side)
    heads = np.r_[grid[:-1].ravel(), grid[:, :-1].ravel()]
    return heads, np.r_[grid[1:].ravel(), grid[:, 1:].ravel()], side * side


def graph(kind, rng):
    if kind == "lattice":
        return lattice(28)
    if kind == "chain":
        return np.arange(699), np.arange(1, 700), 700
    if kind == "nested":
        return np.arange(600), 600 + np.arange(600) // 3, 800
    if kind == "crossed":
        return rng.integers(0, 400, 1500), rng.integers(400, 700, 1500), 700
    return np.arange(9), np.arange(1, 10), 10


@pytest.mark.parametrize("trailing", [0, 3])
@pytest.mark.parametrize("kind", ["lattice", "chain", "nested", "crossed", "small"])
def test_factor_solves_and_inverts(kind, trailing, monkeypatch):
    monkeypatch.setattr("hglm.linalg.cholesky._WORK_PER_THREAD", 100)
    rng = np.random.default_rng(1)
    a, b, q = graph(kind, rng)
    size = q + trailing
    for j in range(q, size):
        linked = np.flatnonzero(rng.random(j) < 0.5)
        a, b = np.r_[a, linked], np.r_[b, np.full(len(linked), j)]
    values = rng.normal(size=len(a))
    dense = np.zeros((size, size))
    np.add.at(dense, (a, b), values)
    dense += dense.T
    diagonal = np.abs(dense).sum(axis=1) + 0.1
    dense += np.diag(diagonal)
    a, b = np.r_[a, :size].astype(np.int32), np.r_[b, :size].astype(np.int32)

    pattern = CholeskyPattern(a, b, size, trailing, threads=3)
    at = pattern.locate(a, b)
    factor = pattern.factorise([(at, np.r_[values, diagonal])])

    assert kind == "small" or pattern.width < 0.7 * size
    assert_allclose(factor.logdet(), np.linalg.slogdet(dense)[1])
    assert_allclose(factor.logdet(whole=False), np.linalg.slogdet(dense[:q, :q])[1])
    rhs = rng.normal(size=size)
    assert_allclose(factor.solve(rhs), np.linalg.solve(dense, rhs), atol=1e-11)
    assert_allclose(factor.inverse()[at], np.linalg.inv(dense)[a, b], atol=1e-11)
    leading = np.zeros_like(dense)
    leading[:q, :q] = np.linalg.inv(dense[:q, :q])
    assert_allclose(factor.inverse(whole=False)[at], leading[a, b], atol=1e-11)
    through_leading = np.linalg.solve(dense[:q, :q], np.c_[rhs[:q], dense[:q, q:]])
    solved, reduced = factor.eliminate(rhs)
    assert_allclose(solved, np.r_[through_leading[:, 0], np.zeros(trailing)], atol=1e-11)
    assert_allclose(reduced, rhs[q:] - dense[q:, :q] @ through_leading[:, 0], atol=1e-11)
    assert_allclose(factor.reduce(rhs), reduced)
    followed = np.r_[-through_leading[:, 1:] @ rhs[q:], rhs[q:]]
    assert_allclose(factor.follow(rhs[q:]), followed, atol=1e-11)
    assert pattern.factorise([(at, np.r_[values, -diagonal])]) is None


def test_a_factor_that_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("hglm.linalg.cholesky.total_memory", lambda: 10_000)
    a, b, size = lattice(20)
    with pytest.raises(ModelError, match="GiB to factorise"):
        CholeskyPattern(a.astype(np.int32), b.astype(np.int32), size)
