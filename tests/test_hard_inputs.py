"""Boundaries, aliases, separation, refusals and warnings."""

import io
import sys
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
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


@pytest.mark.parametrize("held", [{"g": 0.0}, {"g": 0.3, "scale": 2.0}])
def test_held_dispersions_give_hendersons_equations(held):
    data = portfolio("gaussian")
    fit = hglm.fit("y ~ x + (1 | g)", data, fixed=held)
    x, z = np.c_[np.ones(300), data["x"]], pd.get_dummies(data["g"]).to_numpy(float)
    precision = np.linalg.inv(fit.scale * np.eye(300) + held["g"] * z @ z.T)
    assert fit.lambdas["g"] == held["g"]
    assert fit.scale == held.get("scale", fit.scale)
    assert_allclose(fit.params, np.linalg.solve(x.T @ precision @ x, x.T @ precision @ data["y"]))


def test_a_held_covariance_reproduces_the_fit():
    data = portfolio()
    fit = hglm.fit("y ~ x + (1 + x | g)", data, **options("poisson"))
    again = hglm.fit("y ~ x + (1 + x | g)", data, fixed=fit.cov_re, **options("poisson"))
    assert_allclose(again.llf, fit.llf, atol=1e-5)
    assert_allclose(again.params, fit.params, atol=1e-5)


def test_aliased_and_constant_columns():
    data = portfolio().assign(twice=lambda d: 2 * d["x"] + 1, same=0.1, none=0.0)
    reduced = hglm.fit("y ~ x + f + (1 | g)", data, **options("poisson"))
    with pytest.warns(errors.AliasingWarning, match="twice, same, none"):
        fit = hglm.fit("y ~ x + twice + same + none + f + (1 | g)", data, **options("poisson"))
    assert fit.params[["twice", "same", "none"]].isna().all()
    assert_allclose(fit.params.dropna(), reduced.params, rtol=1e-5)
    assert_allclose(fit.predict(data), reduced.predict(data), rtol=1e-5)
    assert_allclose(fit.llf_restricted, reduced.llf_restricted)


def test_a_factor_both_fixed_and_random():
    with pytest.warns(errors.AliasingWarning, match="levels of 'h'"):
        hglm.fit("y ~ C(h) + (1 | h)", portfolio("gaussian"))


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


def test_one_effect_a_row():
    data = portfolio().assign(row=np.arange(300))
    assert hglm.fit("y ~ x + (1 | row)", data, **options("poisson")).converged
    with pytest.raises(errors.ModelError, match="'row' has one effect for each row"):
        hglm.fit("y ~ x + (1 | row)", data)


def test_six_nested_layers():
    rng = np.random.default_rng(0)
    leaf = np.repeat(np.arange(3**6), 2)
    data = {name: leaf // 3 ** (5 - k) % 3 for k, name in enumerate("abcdef")}
    data["y"] = sum(rng.normal(size=3**6)[leaf // 3**k] for k in range(6)) + rng.normal(size=1458)
    fit = hglm.fit("y ~ (1 | a/b/c/d/e/f)", data)
    assert [len(table) for table in fit.random_effects.values()] == [3, 9, 27, 81, 243, 729]
    # In a balanced design REML gives the ANOVA estimates.
    assert_allclose(fit.scale, data["y"].reshape(-1, 2).var(axis=1, ddof=1).mean(), rtol=1e-5)


def test_warnings_about_the_data():
    data = portfolio()
    with pytest.warns(errors.DataWarning, match="whole counts"):
        assert np.isfinite(hglm.fit("y ~ (1 | g)", data, family="poisson").llf)
    with pytest.warns(errors.DataWarning, match="same way"):
        hglm.fit("y ~ (1 | g) + (1 | k)", data.assign(k=-data["g"]))
    pairs = data.assign(y=data["y"] > 1, pair=np.arange(300) // 2)
    with pytest.warns(errors.ApproximationWarning, match="Laplace"):
        hglm.fit("y ~ (1 | pair)", pairs, family="binomial")


def test_the_iteration_limit_is_reported():
    with pytest.warns(errors.ConvergenceWarning, match="did not converge"):
        fit = hglm.fit("y ~ x + (1 | g) + (1 | h)", portfolio(), maxiter=1, **options("poisson"))
    assert fit.converged is False
    assert "did NOT converge" in str(fit.summary())


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ (1 | one)", {}, "'one' has only one level"),
        ("one ~ (1 | g)", {}, "does not vary"),
        ("I(0 * y) ~ (1 | g)", {"family": "poisson"}, "0 in every row"),
        ("x ~ (1 | g)", {"family": "poisson"}, r"zero or more, but 'x' is not in \d+ rows"),
        ("y ~ (1 | g)", {"family": "gamma"}, "must be positive"),
        ("y ~ (1 | g)", {"family": "binomial"}, "between 0 and 1"),
        ("cbind(w, w) ~ (1 | g)", {"family": "poisson"}, "needs a binomial"),
        ("y ~ (1 | g)", {"family": "poison"}, "Did you mean 'poisson'"),
        ("y ~ (1 | g)", {"family": "tweedie", "power": 2.5}, "between 1 and 2"),
        ("y ~ (1 | g)", {"power": 1.5}, "belongs to the tweedie"),
        ("y ~ (1 | g)", {"family": "poisson", "link": "logit"}, "for proportions"),
        ("y ~ (1 | g)", {"method": "HL12"}, "Unknown method"),
        ("y ~ (1 | g)", {"random": {"gg": "normal"}}, "Did you mean 'g'"),
        ("y ~ (1 | g)", {"random": "tweedie"}, "take their power"),
        ("y ~ (x | g)", {"random": {"g": "gamma"}}, "must be normal"),
        ("y ~ (one | g)", {}, "collinear"),
        ("y ~ (1 | g)", {"fixed": {"k": 1.0}}, "Unknown label"),
        ("y ~ (1 | g)", {"fixed": {"g": -1.0}}, "not negative"),
        ("y ~ (1 | g)", {"fixed": {"scale": 0}}, "positive number"),
        ("w ~ (1 | g)", {"family": "poisson", "fixed": {"scale": 2}}, "always 1"),
        ("y ~ (x || g)", {"fixed": {"g": [[1, 0.5], [0.5, 1]]}}, "independent"),
        ("y ~ (1 | g)", {"threads": 0}, "at least 1"),
    ],
)
def test_refusals(formula, settings, message):
    with pytest.raises(errors.HGLMError, match=message):
        hglm.fit(formula, portfolio().assign(one=1.0), **settings)


def test_silent_unless_asked(capsys):
    hglm.fit("y ~ (1 | g)", portfolio())
    assert capsys.readouterr() == ("", "")
    hglm.fit("y ~ (1 | g)", portfolio(), verbose=True)
    assert "iteration 1" in capsys.readouterr().err


def test_a_terminal_shows_progress_and_an_interrupt_clears_it(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True

    def interrupted(problem, options):
        options.report(3, -1.0, 0.1)
        for _ in range(500):
            if "iteration 3" not in terminal.getvalue():
                time.sleep(0.01)
        raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr("hglm.report.progress._PATIENCE", 0.0)
    monkeypatch.setattr("hglm.model.solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        hglm.fit("y ~ (1 | g)", portfolio())
    assert "iteration 3" in terminal.getvalue()
    assert terminal.getvalue().endswith(" \r")


def test_a_variance_that_grows_without_end_has_not_converged():
    formula, data, model, settings = stress.draw_model(483)
    with pytest.warns(errors.HGLMWarning) as caught:
        fit = hglm.fit(formula, data, **model, **settings)
    assert not fit.converged
    assert {errors.SeparationWarning, errors.ConvergenceWarning} <= {w.category for w in caught}


def test_h_has_the_density_of_the_users_slopes():
    data = portfolio("gaussian").assign(x=lambda d: 30 * d["x"] + 5)
    fit = hglm.fit("y ~ x + (1 + x | g)", data)
    effects = stats.multivariate_normal(cov=fit.cov_re["g"], allow_singular=False)
    rows = stats.norm(fit.fittedvalues, fit.scale**0.5).logpdf(data["y"]).sum()
    assert_allclose(fit.hlik, rows + effects.logpdf(fit.random_effects["g"]["estimate"]).sum())
