"""Simulated responses and the bootstrap."""

import numpy as np
import pandas as pd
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


@pytest.mark.parametrize("rows", [600, 30_000])
def test_a_warm_refit_is_a_fresh_fit_to_the_same_draw(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(0, 30, rows), "f": rng.integers(0, 3, rows)})
    data["y"] = rng.poisson(rng.gamma(4, 0.25, 30)[data["g"]])
    fit = hglm.fit("y ~ C(f) + (1 | g)", data, family="poisson")
    refits = fit.bootstrap(3, seed=1)
    for k, y in fit.simulate(3, seed=1).items():
        fresh = hglm.fit(fit.formula, data.assign(y=y), family="poisson")
        assert_allclose(refits.loc[k], [*fresh.params, *fresh.lambdas], rtol=1e-3, atol=1e-4)


def test_processes_change_no_draw_of_a_bootstrap(monkeypatch):
    fit = hglm.fit("y ~ x + (1 | g)", portfolio("poisson"), **POISSON, threads=2)
    alone = fit.bootstrap(8, seed=1)
    monkeypatch.setattr("hglm.results.inference.replicates._WORTH_PROCESSES", 0)
    assert_allclose(fit.bootstrap(8, seed=1), alone, rtol=1e-9)
