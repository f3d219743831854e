"""The distribution that a likelihood ratio is referred to, and which fits are nested."""

import importlib

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats
from statsmodels.genmod.families import Poisson

import hglm
from hglm import errors
from hglm.compare import likelihood_ratio

ratios = importlib.import_module("hglm.compare.likelihood_ratio")

RNG = np.random.default_rng(4)
N = 90
ROWS = pd.DataFrame({"g": RNG.integers(6, size=N), "h": RNG.integers(5, size=N)})
ROWS = ROWS.assign(x=RNG.normal(size=N), z=RNG.normal(size=N), w=RNG.uniform(0.5, 2, N))
ETA = RNG.normal(0, 0.4, 6)[ROWS["g"]] + RNG.normal(0, 0.4, 5)[ROWS["h"]] + 0.3 * ROWS["x"]
ROWS["y"] = ETA + RNG.normal(size=N)
ROWS["n"] = RNG.poisson(2 * np.exp(ETA))


def ml(formula, **options):
    family = "poisson" if formula.startswith("n") else "gaussian"
    return hglm.fit(formula, ROWS, **{"method": "ML", "family": family} | options)


@pytest.mark.parametrize(
    ("small", "large", "options", "shares"),
    [
        ("y ~ 1", "y ~ x + z", {}, {2: 1}),
        ("y ~ x", "y ~ x + (1 | g) + (1 | h)", {}, {1: 1 / 2, 2: 1 / 4}),
        ("y ~ 1", "y ~ x + (1 | g)", {}, {1: 1 / 2, 2: 1 / 2}),
        ("y ~ (1 | g)", "y ~ (1 | g) + (1 | h)", {}, {1: 1 / 2}),
        ("y ~ (1 | g)", "y ~ (1 + x | g)", {}, {1: 1 / 2, 2: 1 / 2}),
        ("y ~ x", "y ~ x", {"dispersion": "~ z"}, {1: 1}),
        ("y ~ x", "y ~ x + z + (1 | g)", {"fixed": {"g": 0.1}}, {1: 1}),
        ("n ~ x", "n ~ x + (1 | g)", {}, {1: 1 / 2}),
        ("n ~ x", "n ~ x", {"family": "negative_binomial"}, {1: 1 / 2}),
        ("n ~ 1", "n ~ x", {"inflation": "~ 1"}, {1: 1 / 2, 2: 1 / 2}),
    ],
)
def test_each_parameter_on_its_boundary_halves_the_mixture(small, large, options, shares):
    small, large = ml(small), ml(large, **options)
    test = likelihood_ratio(large, small)
    statistic = 2 * (large.llf - small.llf)
    assert (test.statistic, test.df) == approx((statistic, max(shares)))
    expected = sum(share * stats.chi2.sf(statistic, df) for df, share in shares.items())
    assert test.pvalue == approx(expected, abs=0, rel=1e-6)


def test_a_variance_held_at_zero_is_on_the_boundary_and_one_held_elsewhere_is_not():
    free = ml("y ~ (1 | g)")
    for held, share in ((0.0, 0.5), (2.0, 1.0)):
        test = likelihood_ratio(ml("y ~ (1 | g)", fixed={"g": held}), free)
        assert test.pvalue == approx(share * stats.chi2.sf(test.statistic, 1))


def test_no_gain_has_a_p_value_of_one():
    rows = ROWS.assign(y=ROWS["y"] - ROWS.groupby("g")["y"].transform("mean"))
    test = likelihood_ratio(hglm.fit("y ~ 1", rows), hglm.fit("y ~ (1 | g)", rows))
    assert (test.statistic, test.pvalue) == (0, 1)


def test_a_quasi_ratio_is_the_fall_in_deviance_over_the_larger_fits_scale():
    formulas = "n ~ z", "n ~ z + x"
    small, large = (
        smf.glm(x, ROWS, family=Poisson(), var_weights=ROWS["w"]).fit() for x in formulas
    )
    fits = [hglm.fit(x, ROWS, family="quasipoisson", weights="w") for x in formulas]
    expected = (small.deviance - large.deviance) * large.df_resid / large.pearson_chi2
    assert likelihood_ratio(*fits).statistic == approx(expected, rel=1e-4)
    with pytest.raises(errors.ModelError, match="no distribution to draw from"):
        likelihood_ratio(*fits, bootstrap=5)


def test_the_bootstrap_ranks_the_gain_among_those_that_were_fitted(monkeypatch):
    small, large = ml("y ~ 1"), ml("y ~ x")
    gain = large.llf - small.llf
    gains = [gain + 1, gain - 1e-7, *[gain - 0.01] * 17, np.nan]
    monkeypatch.setattr(ratios, "replicated", lambda *_: gains)
    assert likelihood_ratio(small, large, bootstrap=20).pvalue == approx(3 / 20)
    gains[0] = np.nan
    with pytest.warns(errors.ConvergenceWarning, match="Only 18 of 20"):
        assert likelihood_ratio(small, large, bootstrap=20).pvalue == approx(2 / 19)


def test_an_offset_is_nested_in_its_own_coefficient():
    small, large = ml("n ~ 1", exposure="w"), ml("n ~ np.log(w)")
    assert likelihood_ratio(small, large).statistic == approx(2 * (large.llf - small.llf))
    for shared in ({"exposure": "w"}, {"offset": "z"}):
        assert likelihood_ratio(ml("n ~ 1", **shared), ml("n ~ x", **shared)).df == 1
        with pytest.raises(errors.ModelError, match="offsets"):
            likelihood_ratio(ml("n ~ 1", **shared), ml("n ~ x"))


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ({"link": "sqrt"}, {}, "families or links"),
        ({}, {"hurdle": "~ 1"}, "families or links"),
        ({"inflation": "~ 1"}, {}, "differ in kind"),
        ({"hurdle": "~ z"}, {"hurdle": "~ x"}, "second formula does not contain"),
        ({"family": "tweedie", "power": 1.3}, {"family": "tweedie", "power": 1.4}, "power"),
        ({"family": "gaussian"}, {"family": "gaussian", "fixed": {"scale": 2}}, "dispersion model"),
    ],
)
def test_fits_that_are_not_nested(small, large, message):
    with pytest.raises(errors.ModelError, match=message):
        likelihood_ratio(ml("n ~ 1", **small), ml("n ~ x + z", **large))


def test_a_fit_that_stopped_early_makes_the_test_invalid():
    with pytest.warns(errors.ConvergenceWarning):
        stopped = ml("y ~ (1 | g) + (1 | h)", maxiter=0)
    with pytest.warns(errors.ConvergenceWarning, match="not at its maximum"):
        likelihood_ratio(ml("y ~ 1"), stopped)
