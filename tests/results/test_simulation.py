"""Simulated responses and the bootstrap."""

import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulate import FAMILIES, options, portfolio

import hglm

POISSON = options("poisson")


@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_responses_fit_the_model(family):
    data = portfolio(family)
    fit = hglm.fit("y ~ x + (1 | g)", data, **options(family))
    draws = fit.simulate(150, seed=1)
    assert draws.equals(fit.simulate(150, seed=1))
    assert_allclose(
        draws.mean().mean(), fit.predict(effects="population").mean(), atol=4 * draws.mean().sem()
    )
    again = hglm.fit(
        fit.formula, data.assign(y=fit.simulate(effects="mode", seed=2)[0]), **options(family)
    )
    assert stats.kstest(again.residuals("quantile"), "norm").pvalue > 0.01


def test_the_bootstrap_matches_the_standard_errors(capsys):
    fit = hglm.fit("y ~ x + (1 | g)", portfolio(), **POISSON)
    draws = fit.bootstrap(100, seed=0, verbose=True)
    assert_allclose(draws.std(), [*fit.bse, fit.dispersions().loc["g", "se"]], rtol=0.25)
    assert "100/100" in capsys.readouterr().err
