"""What keeps large fits fast and small must not change their results."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulate import FAMILIES, options, portfolio
from threadpoolctl import threadpool_info, threadpool_limits

import hglm
from hglm.linalg import compiled
from hglm.solver.rows.cells import merge_cells


@pytest.mark.parametrize("family", FAMILIES)
def test_merging_cells_is_exact(family, monkeypatch):
    data = portfolio(family, n=3000, levels=(40, 4)).assign(x=lambda d: d["x"].round())
    model = hglm.HGLM.from_formula("y ~ f + (x | g) + offset(h / 9)", data, **options(family))
    plain = model.fit()
    monkeypatch.setattr("hglm.solver.rows.cells._LEAST_ROWS", 0)
    cells, _ = merge_cells(model._problem({}).data)
    assert len(cells.y) == len(data.drop_duplicates(list("fxgh")))
    merged = model.fit()
    for name in ("params", "bse", "scale", "llf", "llf_restricted", "deviance", "conditional_aic"):
        assert_allclose(getattr(merged, name), getattr(plain, name), rtol=1e-6)
    assert_allclose(merged.random_effects["g"], plain.random_effects["g"], atol=1e-5)


@pytest.mark.parametrize("loops", ["compiled", "pairs", "blocks"])
@pytest.mark.parametrize("family", FAMILIES)
def test_sparse_algebra_compiled_or_not_agrees_with_dense(family, loops, monkeypatch):
    data = portfolio(family, n=900, levels=(40, 6))
    formula = "y ~ x + C(h) + (1 | g/f) + (0 + x | h)"
    monkeypatch.setattr("hglm.linalg.ordering._SMALL", 10**6)
    plain = hglm.fit(formula, data, **options(family))
    monkeypatch.setattr("hglm.linalg.ordering._SMALL", 0)
    monkeypatch.setattr("hglm.linalg.ordering._FLOPS_PER_UPDATE", 0)
    monkeypatch.setattr("hglm.linalg.compiled.Account.pays", lambda *_: loops == "compiled")
    monkeypatch.setattr("hglm.linalg.sparse_numpy._FEW_PAIRS", 0)
    monkeypatch.setattr("hglm.linalg.sparse_numpy._PER_PAIR", 1.0 if loops == "blocks" else 0.0)
    staged = hglm.fit(formula, data, **options(family))
    assert_allclose(staged.params, plain.params, rtol=1e-7)
    assert_allclose(staged.llf_restricted, plain.llf_restricted, rtol=1e-9)
    assert_allclose(staged.random_effects["g:f"], plain.random_effects["g:f"], atol=1e-6)


def peak_bytes(formula, data):
    compiled.account.settle()
    hglm.fit(formula, data[:6000], family="poisson", fixed={"a": 0.1})  # Loads the kernels.
    tracemalloc.start()
    try:
        assert hglm.fit(formula, data, family="poisson").converged
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore:Thin levels are nested")
def test_wide_factors_and_nested_terms_are_never_dense():
    rng, n = np.random.default_rng(0), 60_000
    data = pd.DataFrame({name: rng.integers(0, 101, n) for name in "efg"})
    data = data.assign(a=rng.integers(0, 6000, n), b=rng.integers(0, 4, n))
    data["y"] = rng.poisson(2 * rng.gamma(4, 0.25, 6000)[data["a"]])
    assert peak_bytes("y ~ C(e) + C(f) + C(g) + (1 | a)", data) < 8 * n * 300 / 2
    assert peak_bytes("y ~ (1 | a/b)", data) < 8 * 6000**2 / 5


def test_blas_threads_are_restored():
    hglm.fit("y ~ (1 | g)", portfolio())
    with threadpool_limits(2):
        before = [library["num_threads"] for library in threadpool_info()]
        hglm.fit("y ~ (1 | g)", portfolio(), threads=1)
        assert [library["num_threads"] for library in threadpool_info()] == before


def run(program, **env):
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_a_small_fit_imports_nothing_heavy():
    program = """
import sys, hglm
hglm.fit("severity ~ (1 | A) + (1 | B)", hglm.datasets.swiss_severity(), weights="claims")
print([name for name in ("numba", "statsmodels", "matplotlib") if name in sys.modules])
"""
    assert run(program) == "[]"


def test_kernels_run_where_no_folder_is_writable():
    program = """
import tempfile, numpy as np
def refuse(*arguments, **keywords):
    raise PermissionError
tempfile.TemporaryFile = refuse  # How numba tries a folder for its cache.
from hglm.linalg.sparse_kernels import scatter
scatter(np.array([1, 1]), np.array([2.0, 3.0]), out := np.zeros(2))
print(out.tolist())
"""
    assert run(program) == "[0.0, 5.0]"


def test_a_small_fit_does_not_load_numba():
    program = (
        "import sys, hglm; "
        "rows = hglm.datasets.simulate_motor(2000); "
        "hglm.fit('nclaims ~ (1 | make/model) + (1 | postcode)', rows, family='poisson'); "
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-W", "ignore", "-c", program]).returncode == 0
