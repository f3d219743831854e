"""Likelihood ratio tests: which likelihood they use, and what they refuse."""

import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulate import options, portfolio

import hglm
from hglm import errors
from hglm.compare import likelihood_ratio

POISSON = options("poisson")


def test_a_held_slope_and_an_offset_that_cancel_are_nested():
    data = portfolio("gaussian", n=40).assign(o=lambda d: d["w"] / 2)
    small = hglm.fit("y ~ w", data, restrict={"w": 0.5}, method="ML")
    large = hglm.fit("y ~ x + offset(o)", data, method="ML")
    assert_allclose(likelihood_ratio(small, large).statistic, 2 * (large.llf - small.llf))


def test_likelihood_ratio_uses_the_right_likelihood():
    data = portfolio("gaussian", spread=0.1)
    fits = [
        hglm.fit(f, data)
        for f in ("y ~ x", "y ~ x + (1 | g)", "y ~ x + (x | g)", "y ~ x + f + (1 | g)")
    ]
    variance = likelihood_ratio(fits[1], fits[0])
    assert_allclose(variance.statistic, 2 * (fits[1].llf_restricted - fits[0].llf_restricted))
    assert_allclose(variance.pvalue, stats.chi2.sf(variance.statistic, 1) / 2)
    slope = likelihood_ratio(fits[1], fits[2])
    assert_allclose(slope.pvalue, stats.chi2.sf(slope.statistic, [1, 2]).mean())
    a, b = (hglm.fit(fits[k].formula, data, method="ML").llf for k in (1, 3))
    fixed = likelihood_ratio(fits[1], fits[3])
    assert_allclose([fixed.statistic, fixed.pvalue], [2 * (b - a), stats.chi2.sf(2 * (b - a), 2)])


@pytest.mark.parametrize(
    ("formula", "rows", "settings", "message"),
    [
        ("y ~ x + f + (1 | g)", 299, {}, "different rows"),
        ("y ~ w + f + (1 | g)", 300, {}, "not nested"),
        ("y ~ x + f + (1 | h)", 300, {}, "does not contain the term"),
        ("y ~ x + f + (1 | g)", 300, {"integration": "laplace"}, "integrate differently"),
    ],
)
def test_likelihood_ratio_refusals(formula, rows, settings, message):
    data = portfolio()
    small = hglm.fit("y ~ x + (1 | g)", data, **POISSON)
    large = hglm.fit(formula, data[:rows], **POISSON, **settings)
    with pytest.raises(errors.HGLMError, match=message):
        likelihood_ratio(small, large)


@pytest.mark.parametrize(
    "other", ["I(x / 1000) + f", "I(2020 + 3 * x) + C(f, contr.sum)", "0 + f + x"]
)
def test_a_restricted_ratio_does_not_depend_on_the_basis_of_the_columns(other):
    data = portfolio("gaussian")
    small = hglm.fit("y ~ x + f + (1 | g)", data)
    same, recoded = (hglm.fit(f"y ~ {x} + (1 | g) + (1 | h)", data) for x in ("x + f", other))
    test = hglm.compare.likelihood_ratio(small, recoded)
    assert test.method.startswith("restricted")
    assert_allclose(test.statistic, 2 * (same.llf_restricted - small.llf_restricted), rtol=1e-6)
