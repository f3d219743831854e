"""Dispersions from moments, and the checks that choose them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from simulate import options, portfolio

import hglm
from hglm import errors
from hglm.cli import main
from hglm.sklearn import HGLMRegressor
from hglm.solver import Options
from hglm.solver.moments.left_out import LeaveOneOut
from hglm.solver.stages import fit_by_likelihood

LOG = sm.families.links.Log()
MIXED = "y ~ x + (1 | g)"
strictly = pytest.mark.filterwarnings("error::hglm.errors.DispersionWarning")


def claims(seed=0, levels=100, each=20, variance=0.0, sigma=1.1):
    """Lognormal claims, whose φ is e^σ² − 1, times inverse gamma effects."""
    rng = np.random.default_rng(seed)
    g = np.arange(levels * each) % levels
    u = 1 / rng.gamma(1 / variance + 1, variance, levels) if variance else np.ones(levels)
    x, noise = rng.normal(size=len(g)), rng.lognormal(-(sigma**2) / 2, sigma, len(g))
    level_x = rng.normal(size=levels)[g]
    return pd.DataFrame({"g": g, "x": x, "z": level_x, "y": np.exp(0.3 * x) * u[g] * noise})


def by_moments(fit):
    return "from moments" in str(fit.summary())


@pytest.mark.parametrize(
    ("name", "family", "theirs"),
    [
        ("gamma", "gamma", sm.families.Gamma(LOG)),
        ("tweedie", "tweedie", sm.families.Tweedie(LOG, 1.5)),
        ("poisson", "quasipoisson", sm.families.Poisson()),
        ("poisson", "poisson", sm.families.Poisson()),
        ("binomial", "binomial", sm.families.Binomial()),
        ("gamma", "inverse_gaussian", sm.families.InverseGaussian(LOG)),
    ],
)
def test_a_plain_glm_is_the_usual_quasi_likelihood_fit(name, family, theirs):
    data = portfolio(name)
    fit = hglm.fit("y ~ x + f", data, **options(name) | {"family": family}, scale="pearson")
    model = smf.glm("y ~ x + f", data, family=theirs, var_weights=data["w"])
    expected = model.fit(scale="X2", tol=1e-13)
    names = fit.params.index
    assert_allclose(fit.params, expected.params[names], atol=1e-6)
    assert_allclose([fit.scale, fit.pearson_scale], expected.scale, rtol=1e-6)
    assert_allclose(fit.bse, expected.bse[names], rtol=1e-5)
    assert_allclose(fit.leverages, expected.get_hat_matrix_diag(observed=False), rtol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma", "tweedie"])
def test_pearsons_scale_and_the_balance_of_a_fit_by_likelihood(family):
    data = portfolio(family)
    fit = hglm.fit(MIXED + " + (1 | h)", data, **options(family), scale="likelihood")
    squares = np.square(fit.residuals("pearson")).sum()
    assert fit.pearson_scale == approx(squares / (len(data) - fit.effective_df))
    assert fit.balance == approx((data["w"] @ fit.predict(data)) / (data["w"] @ data["y"]))


@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie"])
def test_leaving_a_record_out_is_exact_for_one_conjugate_term(family):
    data = portfolio(family, n=120).assign(mu=lambda d: np.exp(0.3 * d["x"]))
    model = hglm.HGLM.from_formula("y ~ 0 + offset(log(mu)) + (1 | g)", data, **options(family))
    scale, power = {"poisson": (1, 1), "gamma": (2, 2), "tweedie": (3, 1.5)}[family]
    problem = model._problem({"scale": scale, "g": 0.3})
    found = fit_by_likelihood(problem, Options())
    left_out = LeaveOneOut.of(found.criterion.h, found.mode, found.dispersions, 1e-16)
    own = pd.DataFrame(
        {
            "top": data.eval(f"w * y * mu ** (1 - {power})"),
            "bottom": data.eval(f"w * mu ** (2 - {power})"),
        }
    )
    others = own.groupby(data["g"]).transform("sum") - own + scale / 0.3
    relativities = np.exp(left_out.sum(lambda records: records.effects_without[0]))
    assert_allclose(relativities, others["top"] / others["bottom"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*No level of")
def test_balanced_levels_give_buhlmanns_estimates():
    data = claims(levels=500, each=12, variance=0.25, sigma=0.8)
    fit = hglm.fit("y ~ (1 | g)", data, family="gamma", scale="pearson")
    levels = data.groupby("g")["y"]
    within = levels.var().mean()
    z = 1 - within / 12 / levels.mean().var()
    premiums = z * levels.mean() + (1 - z) * data["y"].mean()
    assert_allclose(fit.random_effects["g"]["z"], z, rtol=0.005)
    assert_allclose(fit.predict({"g": premiums.index}), premiums, rtol=0.015)
    assert fit.predict({"g": [-1]}).iloc[0] == approx(data["y"].mean(), rel=1e-6)
    assert_allclose(fit.random_effects["g"]["z"], 12 / (12 + fit.scale / fit.lambdas["g"]))


def test_a_heavy_tail_switches_and_says_so():
    data = claims()
    with pytest.warns(errors.DispersionWarning, match="estimated from moments"):
        fit = hglm.fit(MIXED, data, family="gamma")
    assert by_moments(fit)
    assert fit.converged
    assert fit.scale == approx(np.expm1(1.1**2), rel=0.25)
    assert (
        fit.lambdas["g"]
        < 0.02
        < hglm.fit(MIXED, data, family="gamma", scale="likelihood").lambdas["g"]
    )


@pytest.mark.parametrize("named", [{"method": "ML"}, {"method": "EQL"}, {"integration": "laplace"}])
def test_a_named_method_warns_and_keeps_its_numbers(named):
    with pytest.warns(errors.DispersionWarning, match="heavier tail"):
        fit = hglm.fit(MIXED, claims(), family="gamma", **named)
    kept = hglm.fit(MIXED, claims(), family="gamma", scale="likelihood", **named)
    assert fit.llf == kept.llf
    assert by_moments(hglm.fit(MIXED, claims(), family="gamma", scale="pearson", **named))


@pytest.mark.parametrize("random", ["conjugate", "normal"])
def test_a_tail_that_hides_in_thin_levels_is_found(random):
    rng = np.random.default_rng(3)
    data = {
        "y": rng.gamma(2, size=6000) / rng.gamma(2.5, size=6000),
        "g": rng.integers(0, 9000, 6000),
    }
    hidden = hglm.fit("y ~ (1 | g)", data, family="gamma", random=random, scale="likelihood")
    assert hidden.pearson_scale < 1.1 * hidden.scale
    assert hidden.lambdas["g"] > 0.25
    assert hglm.fit("y ~ (1 | g)", data, family="gamma", random=random).lambdas["g"] < 0.1


@strictly
@pytest.mark.parametrize("family", ["gamma", "tweedie", "poisson", "binomial"])
@pytest.mark.parametrize("levels", [10, 200])
@pytest.mark.slow
def test_a_family_that_fits_is_left_alone(family, levels):
    formula = "y ~ x + f + (1 + x || g) + (1 | h)"
    for seed in range(8):
        data = portfolio(family, n=600, seed=seed, levels=(levels, 8))
        assert not by_moments(hglm.fit(formula, data, **options(family)))


@pytest.mark.parametrize(
    ("random", "truth"), [("conjugate", 0.2), ("normal", -np.log(0.8)), ("gamma", 0.25)]
)
@pytest.mark.slow
def test_planted_effects_are_recovered_with_their_errors(random, truth):
    """Effects of any distribution match the variance of u, which is 0.25."""
    found = []
    for seed in range(12):
        fit = hglm.fit(MIXED, claims(seed, 300, 15, 0.2), family="gamma", random=random)
        found.append(fit.dispersions().loc["g", ["estimate", "se"]])
    estimates, stated = np.transpose(found).astype(float)
    assert estimates.mean() == approx(truth, rel=0.12)
    assert 0.6 < stated.mean() / estimates.std(ddof=1) < 1.6


@pytest.mark.slow
def test_intervals_and_tests_hold_their_level():
    covered, rejected = [], []
    for seed in range(60):
        data = claims(seed, 60, 15, 0.15)
        small, large = (
            hglm.fit(formula, data, family="gamma", scale="pearson")
            for formula in (MIXED, MIXED + " + z")
        )
        covered += list((large.params - [0, 0.3, 0]).abs() < 1.96 * large.bse)
        rejected.append(hglm.compare.likelihood_ratio(small, large).pvalue < 0.05)
    assert np.mean(covered) > 0.88
    assert sum(rejected) <= stats.binom.ppf(0.99, 60, 0.05)


@pytest.mark.slow
def test_placebo_levels_convince_neither_a_test_nor_aic():
    rejected, preferred = 0, 0
    for seed in range(20):
        data = claims(seed, sigma=1.3)
        plain, mixed = (
            hglm.fit(x, data, family="gamma", scale="pearson") for x in ("y ~ x", MIXED)
        )
        rejected += hglm.compare.likelihood_ratio(plain, mixed).pvalue < 0.05
        preferred += mixed.aic < plain.aic
    assert rejected <= 3
    assert preferred <= 4


def test_the_ratio_test_and_aic_are_those_of_quasi_likelihood():
    data = claims().assign(y=lambda d: d["y"] * np.exp(0.1 * d["z"] - 0.25 * d["x"]))
    formulas = "y ~ x", "y ~ x + z"
    small, large = (hglm.fit(x, data, family="gamma", scale="pearson") for x in formulas)
    a, b = (smf.glm(x, data, family=sm.families.Gamma(LOG)).fit(tol=1e-12) for x in formulas)
    statistic = (a.deviance - b.deviance) / b.scale
    assert hglm.compare.likelihood_ratio(small, large).statistic == approx(statistic, rel=1e-4)
    assert small.aic - large.aic == approx(statistic - 2, rel=0.15, abs=0.3)


def test_a_quasi_likelihood_test_of_a_slopes_variance_estimates_both_variances():
    data = claims(levels=30, each=10, variance=0.2)
    formulas = MIXED, "y ~ x + (1 + x || g)"
    settings = {"family": "gamma", "random": "normal", "method": "ML"}
    small, large = (hglm.fit(x, data, **settings, scale="pearson") for x in formulas)
    a, b = (hglm.fit(x, data, **settings, fixed={"scale": large.scale}) for x in formulas)
    found = hglm.compare.likelihood_ratio(small, large).statistic
    assert found == approx(2 * (b.llf - a.llf), abs=1e-4)


def test_a_smaller_fit_by_moments_is_tested_by_the_larger_ones_likelihood():
    data = portfolio("gamma", n=2000, spread=0.8)
    formula = "y ~ x + f + (1 + x || g) + (1 | h)"
    large = hglm.fit(formula, data, **options("gamma"), random="normal", method="ML")
    small, plain = (
        hglm.fit("y ~ x + f", data, **options("gamma"), method="ML", scale=x)
        for x in ("pearson", "likelihood")
    )
    test = hglm.compare.likelihood_ratio(small, large)
    assert test.statistic == approx(2 * (large.llf - plain.llf))


def test_quasi_poisson_on_single_policies():
    rng = np.random.default_rng(0)
    g, years = rng.integers(0, 400, 40_000), rng.uniform(0.2, 1, 40_000)
    mean = 0.15 * years * rng.gamma(5, 0.2, 400)[g]
    # Claims come in clusters of 1 + Poisson(0.3), which gives φ = E k² / E k.
    events = rng.poisson(mean / 1.3)
    data = {"g": g, "years": years, "k": events + rng.poisson(0.3 * events)}
    fit = hglm.fit("k ~ (1 | g)", data, family="quasipoisson", exposure="years")
    assert fit.scale == approx((0.3 + 1.3**2) / 1.3, rel=0.04)
    interval = fit.dispersions(alpha=0.01).loc["g"]
    assert 0.15 < interval["lower"] < 0.2 < interval["upper"]
    with pytest.warns(errors.DispersionWarning, match="overdispersed"):
        hglm.fit("k ~ (1 | g)", data, family="poisson", exposure="years")
    same = hglm.fit("k ~ (1 | g)", data, family="poisson", exposure="years", scale="pearson")
    assert (same.family, same.scale, same.llf) == ("quasipoisson", fit.scale, fit.llf)


def test_an_overdispersed_binomial_says_so():
    rng = np.random.default_rng(0)
    data = {"k": rng.binomial(30, rng.beta(3, 3, 200))}
    with pytest.warns(errors.DispersionWarning, match="overdispersed"):
        hglm.fit("cbind(k, 30 - k) ~ 1", data, family="binomial")


def test_a_formula_for_the_scale_takes_each_groups_pearson_estimate():
    data = claims().assign(f=lambda d: d["z"] > 0)
    fit = hglm.fit("y ~ f", data, family="gamma", dispersion="~ f", scale="pearson")
    groups = data.groupby("f")["y"]
    expected = np.log(groups.var() / groups.mean() ** 2).to_numpy()
    assert_allclose(fit.dispersion_params.cumsum(), expected, rtol=1e-5)
    assert np.isnan(fit.aic)


def test_the_scale_has_a_sandwich_error():
    data = claims()
    fit = hglm.fit("y ~ 1", data, family="gamma")
    squares = (data["y"] / data["y"].mean() - 1) ** 2
    assert fit.dispersions().loc["scale", "se"] == approx(stats.sem(squares), rel=0.01)


@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | h/g)", "(1 + x | g) + (1 | h)"])
def test_partitions_and_merged_cells_change_nothing(terms):
    data = claims(levels=60, each=400, variance=0.02).assign(
        x=lambda d: d["x"].round(), h=lambda d: d["g"] // 4
    )
    formula, settings = f"y ~ x + {terms}", {"family": "gamma", "rebalance": True}
    merged = hglm.fit(formula, data, **settings)
    apart = hglm.fit(formula, dd.from_pandas(data, npartitions=3), **settings)
    assert by_moments(merged)
    for name in ("scale", "llf", "loading", "params", "bse", "lambdas"):
        assert_allclose(getattr(apart, name), getattr(merged, name), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("random", [hglm.AR1(), hglm.RandomWalk(), "beta"])
def test_other_kinds_of_term(random):
    data = claims().assign(y=lambda d: d["y"] * np.exp(0.4 * np.sin(d["g"] / 8)))
    fit = hglm.fit(MIXED, data, family="gamma", random=random)
    assert fit.converged
    assert fit.scale == approx(np.expm1(1.1**2), rel=0.25)
    effects = fit.random_effects["g"]["estimate"]
    assert np.corrcoef(effects, np.sin(effects.index / 8))[0, 1] > 0.55


def test_an_estimated_power_stays_the_likelihoods():
    data = claims(variance=0.1).assign(y=lambda d: d["y"] * (d.index % 3 == 0))
    fit, kept = (
        hglm.fit(MIXED, data, family="tweedie", scale=x) for x in ("pearson", "likelihood")
    )
    assert fit.dispersions().loc["power"].equals(kept.dispersions().loc["power"])
    assert fit.dispersions().loc["scale", "estimate"] == approx(fit.scale)
    assert fit.df_modelwc == kept.df_modelwc


def test_every_way_in_and_out(tmp_path, capsys):
    data = claims(variance=0.2)
    fit = hglm.fit(MIXED, data, family="gamma", scale="pearson")
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = ["--family", "gamma", "--scale", "pearson", "--save", str(tmp_path / "model.json")]
    assert main(["fit", str(tmp_path / "data.csv"), MIXED, *flags]) == 0
    loaded = hglm.load(tmp_path / "model.json")
    assert by_moments(loaded)
    assert_allclose(loaded.predict(data), fit.predict(data), rtol=1e-9)
    estimator = HGLMRegressor("x + (1 | g)", family="gamma", scale="pearson")
    assert_allclose(estimator.fit(data, data["y"]).predict(data), fit.predict(data))
    draws = fit.bootstrap(20, seed=0)
    assert draws["scale"].mean() == approx(fit.scale, rel=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scale": 2.0}, "fixed="),
        ({"scale": "person"}, "Did you mean 'pearson'"),
        ({"scale": "pearson", "fixed": {"scale": 2}}, "is fixed"),
        ({"scale": "pearson", "family": "beta_prime"}, "its own variance"),
    ],
)
def test_settings_that_moments_cannot_serve_are_refused(settings, message):
    with pytest.raises(errors.ModelError, match=message):
        hglm.fit("y ~ x", claims(), **{"family": "gamma"} | settings)


def test_moments_have_no_profile():
    with pytest.raises(errors.ModelError, match="no profile"):
        hglm.fit(MIXED, claims(), family="gamma").dispersions(method="profile")


def test_few_levels_give_a_fit_by_moments_the_degrees_of_freedom_of_their_means():
    data = claims(levels=8, each=100, variance=0.2)
    fit = hglm.fit("y ~ z + (1 | g)", data, family="gamma", random="normal")
    assert by_moments(fit)
    assert fit.df["z"] == approx(8 - 2, abs=1)
