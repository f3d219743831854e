"""The statistics of the simulated tests, their ranking, and what the checking plots draw."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import hglm
from hglm import errors
from hglm.results.checks import simulated_checks
from hglm.results.inference import replicates, simulation

RNG = np.random.default_rng(1)
G = np.repeat(np.arange(4), [5, 8, 11, 16])
ROWS = pd.DataFrame({"g": G, "x": RNG.normal(size=40), "years": RNG.uniform(0.3, 3, 40)})
ROWS["n"] = RNG.poisson(ROWS["years"] * np.array([0.4, 1.5, 0.8, 2.5])[G])
ROWS["y"] = np.array([1.0, -2.0, 0.5, 2.0])[G] * (1 + ROWS["x"]) + RNG.normal(size=40)
COUNTS = {"family": "poisson", "exposure": "years"}


@pytest.fixture(scope="module")
def counts():
    return hglm.fit("n ~ x + (1 | g)", ROWS, **COUNTS, fixed={"g": 0.4})


@pytest.fixture(scope="module")
def slopes():
    held = {"g": [2.0, 0.7], "scale": 1.5}
    return hglm.fit("y ~ x + (1 + x | g)", ROWS, weights="years", fixed=held)


def dots(ax):
    return np.asarray(ax.collections[0].get_offsets()).T


def test_the_statistics_of_counts(counts):
    rows, rates = counts._fitted_rows(), (ROWS["n"] / ROWS["years"]).to_numpy()
    mean = counts.fittedvalues
    zeros = (ROWS["n"] == 0).sum() / np.exp(-mean).sum()
    assert simulated_checks.zeros_ratio(rows, rates) == approx(zeros)
    variance = np.square(ROWS["n"] - mean).sum() / mean.sum()
    assert simulated_checks.variance_ratio(rows, rates) == approx(variance)


def test_unevenness_compares_the_levels_squared_residuals(slopes):
    squares = (ROWS["y"] - slopes.fittedvalues) ** 2 * ROWS["years"] / 1.5
    between = np.square((squares - squares.mean()).groupby(G).sum()).sum()
    found = simulated_checks.unevenness(G, slopes._fitted_rows(), ROWS["y"].to_numpy())
    assert found == approx(between / (40 * squares.var(ddof=0)))


def test_a_continuous_response_has_no_zeros_to_test(slopes):
    with pytest.raises(errors.ModelError, match="no zeros"):
        slopes.check_zeros()


def ranked(monkeypatch, fit, replicas, two_sided):
    """Rank an observed statistic of 2 among some that stand for refits."""
    monkeypatch.setattr(simulated_checks, "replicated", lambda *_: replicas)
    parts = fit._estimates, fit._rows(), fit._posed()
    return simulated_checks.simulated_test(
        *parts, lambda *_: 2.0, "name", two_sided, len(replicas), 0
    )


@pytest.mark.parametrize(
    ("replicas", "two_sided", "pvalue"),
    [
        ([1, 1, 1.5, 1.5, 1.9, 1.9, 3], False, 2 / 8),
        ([1, 1, 1.5, 1.5, 1.9, 1.9, 3], True, 4 / 8),
        ([3, 3, 3, 4, 4, 4, 4], True, 2 / 8),
        ([3, 3, 3, 4, 4, 4, 4], False, 1),
        ([1, 1.9999, 2.0001], False, 3 / 4),
        ([1, 1.9999, 2.0001], True, 1),
    ],
)
def test_the_p_value_counts_the_observed_statistic_and_ties(
    replicas, two_sided, pvalue, counts, monkeypatch
):
    test = ranked(monkeypatch, counts, replicas, two_sided)
    assert (test.statistic, test.df, test.pvalue) == approx((2 / np.mean(replicas), 0, pvalue))


def test_failed_refits_are_left_out_and_reported(counts, monkeypatch):
    assert ranked(monkeypatch, counts, [np.nan] + [1.0] * 9, False).pvalue == approx(1 / 10)
    with pytest.warns(errors.ConvergenceWarning, match="Only 8 of 10"):
        ranked(monkeypatch, counts, [np.nan] * 2 + [1.0] * 8, False)
    with pytest.raises(errors.ModelError, match="No simulated response"):
        ranked(monkeypatch, counts, [np.nan], False)


def test_failed_bootstrap_fits_are_counted(counts, monkeypatch):
    rows = [[1.0, 2.0], [np.nan, 2.0], [np.nan, np.nan]]
    monkeypatch.setattr(simulation, "replicated", lambda *_: rows)
    with pytest.warns(errors.ConvergenceWarning, match="1 of 3"):
        assert_allclose(counts.bootstrap(3)[["Intercept", "x"]], rows)


@pytest.mark.parametrize("n", [1, 5, 8])
def test_each_replicate_is_drawn_once_and_in_order(n, counts):
    draws = iter(range(100))
    found = replicates.replicated(np.negative, draws.__next__, n, counts._posed(), False)
    assert (found, next(draws)) == ([-k for k in range(n)], n)


def test_simulated_counts_are_whole_and_have_the_fitted_means(counts):
    draws = counts.simulate(300, effects="mode", seed=0)
    assert (draws % 1 == 0).all(axis=None)
    errors_in_means = (draws.mean(axis=1) - counts.fittedvalues) / np.sqrt(
        counts.fittedvalues / 300
    )
    assert errors_in_means.abs().max() < 4


def test_a_surprise_is_the_squared_change_in_eta(counts):
    expected = (ROWS["n"] / counts.fittedvalues - 1) ** 2
    assert_allclose(counts._fitted_rows().surprises(), expected)


def test_the_panel_draws_quantile_residuals_against_eta(slopes):
    eta, drawn = dots(slopes.plot_checks(Figure().subplots(2, 2)).flat[0])
    assert_allclose(eta, slopes.fittedvalues)
    assert_allclose(drawn, (ROWS["y"] - eta) * np.sqrt(ROWS["years"] / 1.5), atol=1e-8)


def test_the_panel_standardises_a_quasi_familys_deviance_residuals():
    import statsmodels.api as sm

    rows = ROWS.assign(n=3 * ROWS["n"] + 1)
    fit = hglm.fit("n ~ x", rows, family="quasipoisson")
    glm = sm.GLM(rows["n"], sm.add_constant(rows["x"]), sm.families.Poisson()).fit(scale="X2")
    expected = glm.resid_deviance / np.sqrt(glm.scale * (1 - glm.get_hat_matrix_diag()))
    assert_allclose(dots(fit.plot_checks(Figure().subplots(2, 2)).flat[0])[1], expected, rtol=1e-4)


def test_effects_are_drawn_about_their_neutral_value(counts, slopes):
    relativities = counts.random_effects["g"]["relativity"]
    of_x = slopes.random_effects["g"]["estimate", "x"]
    for ax, values, neutral, name in (
        (counts.plot_effects(ax=Figure().subplots()), relativities, 1, "Relativity"),
        (slopes.plot_effects(ax=Figure().subplots(), column="x"), of_x, 0, "Effect of x"),
    ):
        assert_allclose(ax.lines[0].get_ydata(), np.sort(values))
        assert (ax.lines[-1].get_ydata()[0], ax.get_ylabel()) == (neutral, name)


def test_drawn_effects_are_set_against_their_prior(slopes):
    theory, drawn = dots(slopes.plot_distribution(ax=Figure().subplots(), column="x", seed=3))
    assert_allclose(theory, stats.norm.ppf((np.arange(4) + 0.5) / 4, scale=0.7**0.5))
    table = slopes.random_effects["g"].xs("x", axis=1, level=1)
    expected = stats.norm.ppf(np.random.default_rng(3).random(4), table["estimate"], table["se"])
    assert_allclose(drawn, np.sort(expected))


@pytest.mark.parametrize(
    ("random", "held"), [(hglm.RandomWalk(), 1.0), (hglm.AR1(rho=0.3), 1.0), ("normal", 0.0)]
)
def test_effects_with_no_one_distribution_are_not_drawn_against_one(random, held):
    fit = hglm.fit("y ~ (1 | g)", ROWS, random=random, fixed={"g": held})
    with pytest.raises(errors.ModelError, match="do not share one distribution"):
        fit.plot_distribution(ax=Figure().subplots())


def test_credibility_is_drawn_against_the_expected_claims(counts, slopes):
    weight, z = dots(counts.plot_credibility(ax=Figure().subplots()))
    expected = counts.predict(effects="fixed").groupby(G).sum()
    assert_allclose([weight, z], [expected, expected / (expected + 1 / 0.4)])
    with pytest.raises(errors.ModelError, match="not conjugate"):
        slopes.plot_credibility(ax=Figure().subplots())


def test_a_map_needs_one_matern_term_with_two_coordinates(counts):
    with pytest.raises(errors.ModelError, match="has none"):
        counts.plot_map(ax=Figure().subplots())
    line = hglm.Matern(pd.Series([0.0, 1.0, 3.0, 4.0]), range=1)
    with pytest.raises(errors.ModelError, match="two coordinates"):
        hglm.fit("y ~ (1 | g)", ROWS, random=line).plot_map(ax=Figure().subplots())
