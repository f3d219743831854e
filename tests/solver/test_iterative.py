"""The iterative solver, against dense algebra and against Cholesky's method."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import hglm
from benchmarks.crossed import DESIGNS, compare, draw
from hglm import errors
from hglm.linalg.choice import ITERATIVE, TermShape, analyse
from hglm.linalg.conjugate_gradients import conjugate_gradients
from hglm.plan import read_request
from hglm.plan.decide import patience

FORMULA = "y ~ x + z + (1 | a) + (1 | b) + (1 | small)"
SIZES = 8_000, 600, 200
pytestmark = pytest.mark.filterwarnings("ignore::hglm.errors.DispersionWarning")


def system(sizes, n, solver, p=2):
    rng = np.random.default_rng(0)
    blocks = [sparse.eye_array(q, format="csr")[rng.integers(0, q, n)] for q in sizes]
    design = sparse.hstack([*blocks, np.ones((n, 1)), rng.normal(size=(n, p - 1))])
    matrix = design.T @ design + sparse.diags_array(np.repeat([4.0, 0.0], [sum(sizes), p]))
    upper = sparse.triu(matrix).tocoo()
    edges = np.cumsum([0, *sizes])
    terms = [TermShape(span, 1, True) for span in map(slice, edges[:-1], edges[1:])]
    rule = patience(read_request(solver=solver))
    return analyse(upper.row, upper.col, matrix.shape[0], terms, rule, 2), upper, matrix


@pytest.mark.parametrize("sizes", [(150, 100), (9, 100, 300, 80)])
def test_solves_are_exact_and_the_estimates_close(sizes):
    pattern, upper, matrix = system(sizes, 4_000, "iterative")
    dense = matrix.toarray()
    q = sum(sizes)
    positions = pattern.locate(upper.row, upper.col)
    factor = pattern.factorise([(positions, upper.data)])
    b = np.cos(np.arange(len(dense)))
    assert_allclose(factor.solve(b), np.linalg.solve(dense, b), atol=1e-7)
    followers = np.linalg.solve(dense[:q, :q], dense[:q, q:])
    for reduced in (factor.reduce(b), factor.eliminate(b)[1]):
        assert_allclose(reduced, b[q:] - b[:q] @ followers, atol=1e-5)
    assert_allclose(factor.eliminate(b)[0][:q], np.linalg.solve(dense[:q, :q], b[:q]), atol=1e-7)
    assert_allclose(factor.follow(b[q:]), np.append(-followers @ b[q:], b[q:]), atol=1e-7)
    covariance = factor.schur_root_inverse.T @ factor.schur_root_inverse
    assert_allclose(covariance, np.linalg.inv(dense)[q:, q:], rtol=1e-5)
    for size in (q, len(dense)):
        whole = size > q
        exact = np.linalg.slogdet(dense[:size, :size])[1]
        assert abs(factor.logdet(whole) - exact) < 4 * factor.logdet_error < 4
        inverse = np.pad(np.linalg.inv(dense[:size, :size]), (0, len(dense) - size))
        found = pattern.gather(factor.inverse(whole), positions, 1.0)
        assert_allclose(found, inverse[upper.row, upper.col], atol=0.05 * inverse.max())
        on_diagonal = upper.row == upper.col
        assert_allclose(found[on_diagonal].sum(), inverse.trace(), rtol=2e-3)


def test_lanczos_quadrature_and_a_matrix_that_is_not_definite():
    values = np.geomspace(0.01, 1, 30)[:, None]
    run = conjugate_gradients(lambda x: values * x, np.ones((30, 1)), 1e-10)
    assert_allclose(run.log_forms(), np.log(values).mean(), rtol=1e-8)
    assert np.isnan(
        conjugate_gradients(lambda x: (values - 0.5) * x, np.ones((30, 1)), 1e-8).x
    ).all()


@pytest.mark.parametrize(
    ("sizes", "n", "exact"),
    [
        ((9_000, 6_000), 100_000, False),
        ((9_000, 1_000), 100_000, True),
        ((9_000, 6_000), 5_000, True),
    ],
)
def test_the_choice_goes_by_the_cost(sizes, n, exact):
    assert system(sizes, n, "auto")[0].exact == exact


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("design", DESIGNS)
def test_fits_agree_with_choleskys(design, family):
    found = compare(design, family, SIZES, seed=0)
    assert found["lambda"] < 0.01
    assert found["beta"] < 0.05
    assert found["llf"] < 4 * found["llf error"]
    assert found["se"] < 0.02


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("y ~ x + (x | a) + (1 | b)", {"method": "ML", "random": "normal"}),
        ("y ~ s(x) + (1 | a) + (1 | parent/b)", {"family": "negative_binomial"}),
        ("y ~ x + (1 | a) + (1 | b)", {"random": {"b": hglm.AR1()}, "method": "EQL"}),
        ("y ~ x + (1 | a) + (1 | b)", {"scale": "pearson"}),
    ],
)
@pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
@pytest.mark.slow
def test_other_terms_and_methods(formula, settings):
    data = draw("well mixed", "poisson", SIZES, seed=1).assign(parent=lambda d: d["b"] // 2)
    settings = {"family": "poisson", "integration": "laplace"} | settings
    exact, found = (
        hglm.fit(formula, data, solver=x, **settings) for x in ("cholesky", "iterative")
    )
    assert found.converged
    assert found.solver == "iterative"
    assert_allclose(found.predict(), exact.predict(), rtol=0.01)


def test_it_repeats_itself_on_threads_partitions_and_files(tmp_path):
    data = draw("well mixed", "poisson", SIZES, seed=2)
    settings = {"family": "poisson", "solver": "iterative"}
    fit = hglm.fit(FORMULA, data, **settings)
    assert fit.llf == hglm.fit(FORMULA, data, **settings).llf
    assert "Monte Carlo error" in str(fit.summary())
    assert "corrected Laplace" in str(fit.summary())
    fit.save(tmp_path / "fit.json")
    for other in (
        hglm.fit(FORMULA, data, threads=1, **settings),
        hglm.fit(FORMULA, dd.from_pandas(data, 3), **settings),
        hglm.load(tmp_path / "fit.json"),
    ):
        assert_allclose([other.llf, other.llf_error], [fit.llf, fit.llf_error], rtol=1e-6)
        assert_allclose(other.random_effects["b"], fit.random_effects["b"], rtol=1e-4, atol=1e-6)


def test_intervals_and_totals_of_new_rows(monkeypatch):
    data = draw("well mixed", "poisson", SIZES, seed=3)
    fit = hglm.fit(FORMULA, data, family="poisson")
    new = data[:300].assign(b=data["b"].to_numpy()[300:600])
    exact = fit.predict_interval(new), fit.predict_total(new)
    monkeypatch.setattr("hglm.solver.hessian.analyse", lambda *x: analyse(*x[:4], ITERATIVE, 2))
    assert_allclose(fit.predict_interval(new), exact[0], rtol=0.02)
    assert_allclose(fit.predict_total(new), exact[1], rtol=1e-6)


def test_thin_binary_levels_are_still_corrected():
    rng = np.random.default_rng(4)
    a, b = np.arange(6_000) // 4, rng.integers(0, 200, 6_000)
    latent = rng.normal(0, 1.2, 1_500)[a] + rng.normal(0, 0.5, 200)[b] + rng.logistic(size=6_000)
    data = pd.DataFrame({"a": a, "b": b, "y": 1 * (latent > 0)})
    exact, found = (
        hglm.fit("y ~ (1 | a) + (1 | b)", data, family="binomial", random="normal", solver=x)
        for x in ("cholesky", "iterative")
    )
    assert_allclose(found.lambdas, exact.lambdas, rtol=0.01)


def test_nested_terms_have_nothing_to_iterate_on():
    data = draw("well mixed", "gaussian", SIZES, seed=0)
    fit = hglm.fit("y ~ (1 | b/small)", data, solver="iterative")
    assert (fit.solver, fit.llf_error) == ("cholesky", 0)
    with pytest.raises(errors.ModelError, match="iterative"):
        hglm.fit(FORMULA, data, solver="cg")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
def test_extra_zeros_that_leave_h_indefinite_at_the_start():
    rng = np.random.default_rng(3)
    a, b = rng.integers(90, size=600), rng.integers(75, size=600)
    counts = rng.poisson(np.exp(0.3 + rng.normal(0, 0.4, 90)[a] + rng.normal(0, 0.3, 75)[b]))
    rows = {"y": counts * (rng.random(600) > 0.3), "a": a, "b": b}
    settings = {"family": "poisson", "inflation": "~ (1 | b)", "method": "ML"}
    found, exact = (
        hglm.fit("y ~ (1 | a) + (1 | b)", rows, solver=solver, **settings)
        for solver in ("iterative", "cholesky")
    )
    assert found.converged
    # The likelihood is flat in the λ of the zeros.
    assert_allclose(found.lambdas[["a", "b"]], exact.lambdas[["a", "b"]], atol=0.01)
    assert found.llf == pytest.approx(exact.llf, abs=0.1)
