"""Products with tabled columns against dense algebra, however the passes lay them out."""

from itertools import combinations

import numpy as np
import pytest
from pytest import approx

from hglm.families import Normal, make_family
from hglm.linalg.columns import Coded, Columns, Tabled
from hglm.linalg.derived_tables import with_derived_tables
from hglm.linalg.rowmatrix import Slot, assemble, fits_a_grid
from hglm.linalg.table_slots import arrange
from hglm.solver.problem import Data, Problem
from hglm.solver.rows import Response
from hglm.solver.rows.blocks import fixed_columns, make_blocks
from hglm.terms.independent import Independent
from hglm.terms.variance import Variance

N = 1_800


def tabled(rng, start, codes_and_sizes):
    blocks = []
    for k, (codes, size) in enumerate(codes_and_sizes):
        blocks.append(Tabled(codes.astype(np.int32), rng.normal(size=(size, 2 + k % 3)), start))
        start += 2 + k % 3
    return tuple(blocks)


@pytest.fixture(scope="module", params=["numbers", "dummies"])
def design(request):
    """Blocks that are spread, shared, nested in a term, and crossed in grids and in lists."""
    rng = np.random.default_rng(3)
    level, long, first, second, third, small, tiny, coded = (
        rng.integers(size, size=N) for size in (500, 1_500, 60, 60, 90, 5, 4, 7)
    )
    cells = [(small, 5), (first, 60), (long, 1_500), (level % 70, 70), (third, 90), (tiny, 4)]
    blocks = tabled(rng, 8, [*cells, (second, 60), (third // 3, 30)])
    values = rng.normal(size=N) if request.param == "numbers" else None
    factor = Coded(coded.astype(np.int32), np.array([-1, 2, 3, 4, 5, 6, 7]), values)
    width = int(blocks[-1].columns[-1]) + 1
    dummies = np.array([np.ones(N), small == 2])
    dense = rng.normal(size=(2, N)) if request.param == "numbers" else dummies
    fixed = Columns(width, dense, np.arange(2), (factor,), blocks)
    slots = ((Slot(level.astype(np.int32), 0, 500),),)
    data = Data(rng.poisson(1.0, N).astype(float), fixed, slots, rng.uniform(0.5, 2, N))
    problem = Problem.of(data, make_family("poisson"), (Independent(500, Normal(), Variance()),))
    parts, entries = make_blocks(problem, 1, merge=False)
    matrix = np.hstack([np.eye(500)[level], np.zeros((N, len(fixed_columns(problem)) - 500))])
    user = fixed_columns(problem)
    matrix[:, user >= 0] = fixed.toarray()[:, user[user >= 0]]
    matrix[:, 500] = (coded == 0) * (1 if values is None else values)  # The reference level.
    return data, parts.value, entries, matrix, rng.normal(0, 0.1, matrix.shape[1])


def test_the_blocks_are_spread_or_shared_by_their_cells(design):
    fixed = design[0].fixed
    coded, dense, slots, _ = arrange(fixed, [500])
    are_dummies = fixed.dense[0, 0] == 1
    assert (len(coded), len(dense)) == ((0, 4) if are_dummies else (1, 6))
    shapes = [(90, 6), (70, 2), (60, 3), (60, 2), (20, 6)]
    if (
        are_dummies
    ):  # The factor's seven levels share with the four cells, and dummies with the five.
        shapes[-1:] = [(28, 11), (5, 4)]
    assert [slot.table.shape for slot in slots] == shapes


def test_a_new_basis_changes_the_dense_columns_alone(design):
    _, block, _, matrix, coef = design
    change = np.array([[2.0, 0.0], [-0.7, 3.0]])
    changed = block.with_basis(change, copy=True)
    expected = matrix.copy()
    expected[:, 507:509] = matrix[:, 507:509] @ change.T
    for own, columns in ((changed, expected), (block, matrix)):
        assert own.predictor(slice(0, N), own.columns.coefficients(coef)) == approx(columns @ coef)
    real = design[2].left >= 0
    pairs = design[2].left[real], design[2].right[real]
    last = np.minimum(*pairs) >= 507
    assert changed.cross_product()[real][last] == approx((expected.T @ expected)[pairs][last])


def test_an_expansion_is_that_of_the_dense_design(design):
    data, block, entries, matrix, coef = design
    means = np.exp(matrix @ coef)
    found = block.expand(coef, Response(make_family("poisson"), 0.0), "observed")
    assert found.gradient == approx(matrix.T @ (data.weights * (data.y - means)))
    real = entries.left >= 0
    half = np.zeros((len(coef), len(coef)))
    np.add.at(half, (entries.left[real], entries.right[real]), found.curvature[real])
    whole = half + half.T - np.diag(half.diagonal())
    np.testing.assert_allclose(whole, (matrix.T * data.weights * means) @ matrix, atol=1e-8)
    slope = block.slope(coef, Response(make_family("poisson"), 0.0))
    assert (slope.value, *slope.gradient) == approx((found.value, *found.gradient))


def test_the_gradient_of_a_trace_is_that_of_the_dense_design(design):
    data, block, entries, matrix, coef = design
    symmetric = np.random.default_rng(4).normal(size=(len(coef), len(coef)))
    symmetric += symmetric.T
    left, right = entries.left, entries.right
    weights = symmetric[left, right] * np.where(left == right, 1, 2) * (left >= 0)
    forms = ((matrix @ symmetric) * matrix).sum(axis=1)
    (found,) = block.curvature_gradient(coef, Response(make_family("poisson"), 0.0), [weights])
    assert found == approx(matrix.T @ (data.weights * np.exp(matrix @ coef) * forms))


def test_the_extremes_are_those_of_each_tabled_column(design):
    data, block, _, _, _ = design
    greatest = np.concatenate([own.table.max(axis=0) for own in data.fixed.tabled])
    assert block.extremes()[1, -len(greatest) :] == approx(greatest)


@pytest.mark.parametrize(
    ("entries", "n"), [(1_024, 10), (8_000, 1_000), (2**18, 10**5), (10**6,) * 2]
)
def test_a_grid_is_limited_by_the_rows_and_the_cache(entries, n):
    assert fits_a_grid(entries // 2, 2, n) and not fits_a_grid(entries // 2 + 1, 2, n)


@pytest.mark.parametrize("stray", [False, True])
def test_cross_tables_that_are_margins_of_others_take_no_pass(stray):
    """Four factors and their six pairs. A stray row, which the sample misses, spoils one pair."""
    rng = np.random.default_rng(5)
    n = 2_500
    factors = [(rng.integers(size, size=n), size) for size in (2, 5, 3, 4)]
    vectors = factors + [(a * size + b, k * size) for (a, k), (b, size) in combinations(factors, 2)]
    if stray:
        vectors[5][0][1] = (vectors[5][0][1] + 1) % vectors[5][1]
    starts = np.cumsum([0, *(size for _, size in vectors)])
    slots = [Slot(codes, starts[k], size) for k, (codes, size) in enumerate(vectors)]
    whole = assemble(slots, np.zeros((0, n)), starts[-1], n_tabled=8)[0]
    matrix, derived = with_derived_tables(whole, 8)
    # The three tables between the first two slots, and one that has all four factors.
    assert len(matrix.counted) > 4 if stray else len(matrix.counted) == 4
    weights = rng.random(n)
    found = np.zeros(whole.n_entries)
    matrix.add_cross(0, weights, found)
    on_entries = rng.normal(size=whole.n_entries)
    passed_on = on_entries.copy()
    for table in derived:
        table.fill(found)
        table.pass_on(passed_on)
    expected = np.zeros(whole.n_entries)
    whole.add_cross(0, weights, expected)
    assert found == approx(expected)
    assert matrix.forms(0, n, passed_on) == approx(whole.forms(0, n, on_entries))
