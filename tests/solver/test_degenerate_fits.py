"""Fits on a boundary, with aliased columns or separation, or that do not converge."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulate import FAMILIES, options, portfolio

import hglm
from benchmarks import stress
from hglm import errors


@pytest.mark.parametrize("method", ["HL11", "HL01", "ML", "EQL"])
@pytest.mark.parametrize("family", FAMILIES)
def test_identical_groups_give_exactly_zero(family, method):
    data = pd.concat([portfolio(family, n=40).assign(g=g) for g in range(6)])
    fit = hglm.fit("y ~ x + (1 | g)", data, method=method, **options(family))
    plain = hglm.fit("y ~ x", data, method=method, **options(family))
    assert (fit.converged, fit.boundary, fit.lambdas["g"]) == (True, ["g"], 0.0)
    assert (fit.random_effects["g"][["estimate", "se", "z"]] == 0).all().all()
    assert_allclose(fit.params, plain.params, rtol=1e-7)
    assert_allclose([fit.llf, fit.hlik, fit.scale], [plain.llf, plain.hlik, plain.scale], rtol=1e-6)
    assert "boundary" in str(fit.summary())


def test_a_singular_covariance_is_on_the_boundary():
    block = portfolio("gaussian", n=30)
    data = pd.concat([block.assign(g=g, y=block["y"] + g % 4) for g in range(12)])
    fit = hglm.fit("y ~ x + (1 + x | g)", data)
    assert fit.converged
    assert fit.boundary == ["g"]
    assert_allclose(fit.llf_restricted, hglm.fit("y ~ x + (1 | g)", data).llf_restricted, atol=1e-4)


def test_aliased_and_constant_columns():
    data = portfolio().assign(twice=lambda d: 2 * d["x"] + 1, same=0.1, none=0.0)
    reduced = hglm.fit("y ~ x + f + (1 | g)", data, **options("poisson"))
    with pytest.warns(errors.AliasingWarning, match="twice, same, none"):
        fit = hglm.fit("y ~ x + twice + same + none + f + (1 | g)", data, **options("poisson"))
    assert fit.params[["twice", "same", "none"]].isna().all()
    assert_allclose(fit.params.dropna(), reduced.params, rtol=1e-5)
    assert_allclose(fit.predict(data), reduced.predict(data), rtol=1e-5)
    assert_allclose(fit.llf_restricted, reduced.llf_restricted)


@pytest.mark.parametrize("method", ["HL11", "HL01", "ML", "EQL"])
@pytest.mark.parametrize(("level", "named"), [("c", r": f\[T.c\]\."), ("a", "Intercept")])
@pytest.mark.parametrize("family", ["poisson", "binomial", "tweedie"])
def test_a_fixed_level_with_no_claims(family, level, named, method):
    data = portfolio(family)
    data.loc[data["f"] == level, "y"] = 0.0
    with pytest.warns(errors.SeparationWarning, match=named):
        fit = hglm.fit("y ~ x + f + (1 | g)", data, method=method, **options(family))
    assert fit.converged
    assert fit.predict(data)[data["f"] == level].max() < 1e-5
    if method == "ML":
        rest = hglm.fit(
            "y ~ x + f + (1 | g)", data[data.f != level], method="ML", **options(family)
        )
        assert_allclose([fit.params["x"], fit.llf], [rest.params["x"], rest.llf], atol=1e-4)


def test_complete_separation_finishes():
    data = portfolio().assign(y=lambda d: d["x"] > 0)
    with pytest.warns(errors.HGLMWarning) as caught:
        fit = hglm.fit("y ~ x + (1 | g)", data, family="binomial")
    assert any(w.category is errors.SeparationWarning for w in caught)
    assert ((fit.predict(data) > 0.5) == data["y"]).all()


@pytest.mark.parametrize("random", ["normal", "gamma"])
def test_huge_counts_among_zeros(random):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(60), 5)
    data = {"g": g, "y": rng.poisson(np.where(g % 10 == 0, 40_000, 0.05)), "x": rng.random(300)}
    fit = hglm.fit("y ~ x + (1 | g)", data, family="poisson", random=random)
    assert fit.converged
    assert_allclose(fit.fittedvalues[g == 0], 40_000, rtol=0.02)


def test_the_iteration_limit_is_reported():
    with pytest.warns(errors.ConvergenceWarning, match="did not converge"):
        fit = hglm.fit("y ~ x + (1 | g) + (1 | h)", portfolio(), maxiter=1, **options("poisson"))
    assert fit.converged is False
    assert "did NOT converge" in str(fit.summary())


def test_a_variance_that_grows_without_end_has_not_converged():
    formula, data, model, settings = stress.draw_model(483)
    with pytest.warns(errors.HGLMWarning) as caught:
        fit = hglm.fit(formula, data, **model, **settings)
    assert not fit.converged
    assert {errors.SeparationWarning, errors.ConvergenceWarning} <= {w.category for w in caught}
