"""The truncated linear negative binomial, whose restricted likelihood has no upper bound."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hglm
from hglm.errors import SeparationWarning

FAMILY = "truncated_negative_binomial_1"


def counts(seed):
    f = np.repeat([0, 1], 300)
    y = np.random.default_rng(seed).negative_binomial(np.where(f, 2.0, 0.3) / 2, 1 / 3)
    return {"y": y, "f": f}


def positive(rows):
    return {name: column[rows["y"] > 0] for name, column in rows.items()}


def maximum_likelihood(rows):
    """Give the intercept, the slope and log α, from SciPy's distribution."""

    def loss(x):
        alpha = np.exp(x[2])
        whole = stats.nbinom(np.exp(x[0] + x[1] * rows["f"]) / alpha, 1 / (1 + alpha))
        return -(whole.logpmf(rows["y"]) - whole.logsf(0)).sum()

    return optimize.minimize(loss, np.zeros(3), method="BFGS", jac="3-point").x


@pytest.mark.parametrize("seed", [0, 2, 12])
def test_the_default_has_the_finite_estimates_of_maximum_likelihood(seed):
    rows = counts(seed)
    expected = maximum_likelihood(positive(rows))
    truncated = hglm.fit("y ~ f", positive(rows), family=FAMILY)
    hurdle = hglm.fit("y ~ f", rows, family="negative_binomial_1", hurdle="~ f")
    for fit in (truncated, hurdle):
        assert fit.method == "ML"
        assert_allclose([*fit.params, np.log(fit.family_params["alpha"])], expected, atol=1e-3)


def test_a_likelihood_with_no_finite_maximum_is_warned_of():
    rows = positive(counts(8))
    assert maximum_likelihood(rows)[0] < -8
    with pytest.warns(SeparationWarning, match="no finite estimate: Intercept.*zeros were cut"):
        hglm.fit("y ~ f", rows, family=FAMILY)


def test_a_named_estimator_keeps_the_restricted_likelihood():
    fit = hglm.fit("y ~ f", positive(counts(3)), family=FAMILY, integration="laplace")
    assert fit.method == "HL11"


@pytest.mark.parametrize("method", ["HL11", "ML"])
def test_counts_with_a_longer_tail_than_any_negative_binomial_are_warned_of(method):
    y = np.minimum(np.random.default_rng(0).zipf(2.5, 500), 50)
    with pytest.warns(SeparationWarning, match="alpha and the intercept have no finite"):
        fit = hglm.fit("y ~ 1", {"y": y}, family="truncated_negative_binomial", method=method)
    # At its maximum the logarithmic distribution has the mean of the sample.
    assert fit.fittedvalues.mean() == pytest.approx(y.mean(), rel=1e-3)
