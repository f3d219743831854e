"""Belief propagation, and factors that serve only for differences, against dense algebra."""

import numpy as np
import pytest
from pytest import approx

from hglm.linalg.choice import CHOLESKY, ITERATIVE, TermShape, analyse
from hglm.linalg.messages import Messages


def dense(columns, values, tau, prior):
    z = np.zeros((columns.shape[1], len(prior)))
    for own, entries in zip(columns, values, strict=True):
        z[np.arange(len(z)), own] = entries
    return z.T @ (tau[:, None] * z) + np.diag(prior)


def numbers(columns, seed):
    rng = np.random.default_rng(seed)
    q = columns.max() + 1
    values = rng.uniform(0.5, 1.5, columns.shape)
    return (
        values,
        rng.uniform(0.1, 0.5, columns.shape[1]),
        rng.uniform(0.4, 2, q),
        rng.normal(size=q),
    )


def test_messages_are_exact_where_no_chain_of_rows_closes():
    columns = np.array([[0, 0, 1, 2, 2], [3, 4, 4, 5, 6], [7, 8, 9, 9, 10]])
    values, tau, prior, b = numbers(columns, 1)
    messages = Messages(columns, values, 11)
    for _ in range(4):  # Each solve goes on from the last.
        found = messages.solve(tau, prior, b)
    matrix = dense(columns, values, tau, prior)
    inverse = np.linalg.inv(matrix)
    assert found.means == approx(inverse @ b, abs=1e-9)
    assert found.variances == approx(inverse.diagonal(), rel=1e-9)
    assert found.covariances == approx(inverse[columns[:, None], columns], rel=1e-9)
    assert found.logdet == approx(np.linalg.slogdet(matrix)[1], rel=1e-9)


def test_one_solve_is_nearly_exact_for_terms_that_are_crossed_at_random():
    rows = np.arange(600)
    columns = np.array([np.random.default_rng(2).permutation(rows) // 3, 200 + rows // 6])
    values, tau, prior, b = numbers(columns, 3)
    found = Messages(columns, values, 300).solve(tau, prior, b)
    inverse = np.linalg.inv(dense(columns, values, tau, prior))
    assert found.means == approx(inverse @ b, abs=0.01)
    assert found.variances.sum() == approx(inverse.trace(), rel=0.003)


def test_an_effect_with_no_prior_and_one_row_gives_no_beliefs():
    columns = np.array([[0, 1], [2, 2]])
    values, tau, prior, b = numbers(columns, 4)
    with np.errstate(all="ignore"):
        assert Messages(columns, values, 3).solve(tau, prior * [0, 1, 1], b) is None


@pytest.mark.parametrize("patience", [CHOLESKY, ITERATIVE])
def test_a_factor_for_differences_keeps_what_beta_adds(patience):
    rng = np.random.default_rng(5)
    n = 1_500
    columns = np.array([rng.integers(150, size=n), rng.integers(150, 250, n), np.full(n, 250)])
    matrix = dense(columns, *numbers(columns, 6)[:3])
    rows, others = (x.astype(np.int32) for x in np.nonzero(np.triu(matrix)))
    terms = [TermShape(slice(0, 150), 1, True), TermShape(slice(150, 250), 1, True)]
    system = analyse(rows, others, 251, terms, patience, 1)
    positions = system.locate(rows, others)
    factor = system.factorise([(positions, matrix[rows, others])])
    cheap = factor.for_differences()
    assert cheap is not factor

    expected = np.linalg.inv(matrix)
    schur = 1 / expected[-1, -1]
    expected[:-1, :-1] -= np.linalg.inv(matrix[:-1, :-1])
    found = system.gather(cheap.inverse() - cheap.inverse(whole=False), positions, 1.0)
    assert found == approx(expected[rows, others], abs=1e-8)
    assert cheap.logdet() - cheap.logdet(whole=False) == approx(np.log(schur))
    # The factor itself is as it was.
    variances = system.gather(factor.inverse(), positions, 1.0)[rows == others]
    assert variances.sum() == approx(np.linalg.inv(matrix).trace(), rel=0.01)
