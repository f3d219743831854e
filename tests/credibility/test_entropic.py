"""Entropic credibility, against closed forms, integration and the paper's table."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from simulate import options, portfolio

import hglm
from hglm import errors
from hglm.credibility import entropic, linear_feasibility, merge_classes, prior_from_fit
from hglm.credibility.bayes import samplers

CARS = Path(__file__).resolve().parents[3] / "shared" / "data" / "australian_car.csv.gz"


@pytest.mark.skipif(not CARS.exists(), reason="the Australian car data are not in ../shared")
@pytest.mark.parametrize("seed", range(3))
def test_the_premiums_of_the_papers_table_5(seed):
    cars = pd.read_csv(CARS).query("numclaims > 0")
    cars["area"] = cars["area"].replace(list("ABCD"), "ABCD")
    cars["value"] = pd.cut(cars["veh_value"], [-1, 1.2, 1.86, 99], labels=["P1", "P2", "P3"])
    cars["cost"] = cars["claimcst0"] / cars["numclaims"]
    classes = merge_classes(
        cars, ["agecat", "gender", "area", "value"], "cost", weights="numclaims"
    )
    formula = "cost ~ C(agecat) + gender + area + value"
    fit = entropic(formula, classes, family="gamma", weights="numclaims", seed=seed)
    printed = [7.784, -0.207, -0.303, -0.301, -0.403, -0.331, 0.183, 0.152, 0.377, -0.117, -0.156]
    assert (len(classes), fit.sampler, fit.converged) == (101, "importance", True)
    assert_allclose(fit.params, printed, atol=0.003)


ONE_MEAN = pd.DataFrame({"y": [0.5, 0.25, 1.0], "w": [2.0, 4.0, 1.0]})


@pytest.mark.parametrize(
    ("settings", "prior"),
    [
        ({"family": "poisson"}, stats.loggamma(3.0, loc=-np.log(5))),
        ({"family": "poisson", "link": "identity"}, stats.gamma(3.0, scale=1 / 5)),
        ({"family": "binomial", "link": "identity"}, stats.beta(3, 2)),
        ({"family": "gamma", "link": "identity", "scale": 0.5}, stats.invgamma(11, scale=6)),
        ({"family": "gaussian", "scale": 0.5}, stats.norm(0.6, np.sqrt(0.1))),
    ],
)
def test_a_conjugate_prior_gives_jewells_formula(settings, prior):
    """Each prior is worth a weight of 5 at a mean of 0.6."""
    fit = entropic("y ~ 1", ONE_MEAN, weights="w", priors={"Intercept": prior}, **settings)
    table = fit.premiums()
    assert_allclose(table["premium"], (3 + 5 * 0.6) / (7 + 5), atol=4 * table["mc_error"][0] + 1e-9)
    assert table["mc_error"][0] < 2e-3


def test_a_saturated_model_gives_the_posterior_means_and_their_intervals():
    data = pd.DataFrame({"f": list("abc"), "k": [4, 9, 30], "e": [10.0, 12.0, 20.0]})
    fit = entropic("k ~ f", data, family="poisson", exposure="e")
    table, posterior = fit.premiums(0.1), stats.gamma(data["k"], scale=1 / data["e"])
    assert_allclose(table["premium"], table["posterior_mean"])
    assert_allclose(table["premium"], posterior.mean(), rtol=0.005)
    assert_allclose(table[["lower", "upper"]].T, posterior.interval(0.9), rtol=0.05)
    assert_allclose(
        fit.predict_interval(data, alpha=0.1),
        table[["premium", "lower", "upper"]] * data[["e"]].to_numpy(),
    )


def test_the_scale_of_normal_data_in_closed_form():
    data = portfolio("gaussian", n=30)
    fit = entropic("y ~ x", data, weights="w")
    # Under flat priors E φ = RSS / (n − p − 4), and the p coefficients add p φ to the deviance.
    squares = hglm.fit("y ~ x", data, weights="w").deviance
    assert_allclose(fit.draws["scale"].mean(), squares / 24, rtol=0.01)
    assert_allclose(fit.scale, squares / 24 * 32 / 30, rtol=0.01)


@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian", "tweedie"])
def test_the_scale_minimises_the_risk_on_simulated_data(family):
    data = portfolio("tweedie" if family == "tweedie" else "gamma", n=40)
    fit = entropic("y ~ x", data, priors=stats.multivariate_normal([0, 0], 0.04), **options(family))
    rng, w, best = np.random.default_rng(5), data["w"].to_numpy(), fit.predict(data).to_numpy()
    draws = fit.draws.to_numpy()[:1500]
    mu, k = np.exp(draws[:, :1] + draws[:, 1:2] * data["x"].to_numpy()), w / draws[:, 2:]
    if family == "tweedie":
        y = rng.gamma(rng.poisson(2 * k * np.sqrt(mu)), np.sqrt(mu) / (2 * k))
    else:
        y = rng.gamma(k, mu / k) if family == "gamma" else rng.wald(mu, k)

    def logpdf(k):
        if family == "gamma":
            return stats.gamma.logpdf(y, k, scale=best / k)
        if family == "inverse_gaussian":
            return stats.invgauss.logpdf(y, best / k, scale=k)
        # At power 1.5 the series is a Bessel function.
        root = np.sqrt(np.where(y > 0, y, 1.0))
        series = np.log(2 * k / root * special.ive(1, 4 * k * root)) + 4 * k * root
        return np.where(y > 0, series, 0.0) - 2 * k * (y + best) / np.sqrt(best)

    found = optimize.minimize_scalar(lambda s: -logpdf(w / np.exp(s)).sum(), bounds=(-2, 4))
    assert_allclose(fit.scale, np.exp(found.x), rtol=0.04)


@pytest.mark.slow
def test_the_samplers_agree_and_a_seed_repeats():
    data, priors = portfolio("gamma", n=25), {"x": stats.laplace(0, 0.2), "scale": stats.gamma(2)}
    settings = {"priors": priors, **options("gamma")}
    a = entropic("y ~ x + f", data, **settings)
    b = entropic("y ~ x + f", data, sampler="nuts", draws=2400, **settings)
    assert ((a.params - b.params).abs() < 4 * np.hypot(a.mc_errors, b.mc_errors)).all()
    assert_allclose(a.draws.std(), b.draws.std(), rtol=0.15)
    assert a.params.equals(entropic("y ~ x + f", data, **settings).params)


@pytest.mark.slow
def test_monte_carlo_errors_match_the_scatter_between_seeds():
    data = portfolio("gamma", n=25)
    fits = [entropic("y ~ x", data, seed=s, draws=2000, **options("gamma")) for s in range(16)]
    scatter = np.std([fit.params for fit in fits], axis=0, ddof=1)
    assert_allclose(np.mean([fit.mc_errors for fit in fits], axis=0), scatter, rtol=0.45)


@pytest.mark.slow
def test_a_poor_sample_goes_to_nuts_or_says_so(monkeypatch):
    rng = np.random.default_rng(0)
    # Enough skewed posteriors to defeat importance sampling, and few enough to keep NUTS short.
    data = pd.DataFrame({"f": np.arange(20), "k": 1 + rng.poisson(0.3, 20)})
    priors = {f"C(f)[{j}]": stats.loggamma(0.8) for j in range(20)}
    settings = {"family": "poisson", "priors": priors, "draws": 2000}
    with pytest.warns(errors.ConvergenceWarning, match="Pareto k"):
        poor = entropic("k ~ 0 + C(f)", data, sampler="importance", **settings)
    assert not poor.converged
    assert "NOT reliable" in str(poor.summary())
    fit = entropic("k ~ 0 + C(f)", data, **settings)
    table = fit.premiums()
    assert (fit.sampler, fit.converged) == ("nuts", True)
    assert ((table["premium"] - (data["k"] + 0.8) / 2).abs() < 5 * table["mc_error"]).all()
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.warns(errors.ConvergenceWarning, match="'nuts' extra"):
        entropic("k ~ 0 + C(f)", data, **settings)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_recovers_the_shape_of_a_tail(shape):
    values = stats.genpareto(shape).rvs(200_000, random_state=0)
    assert samplers.pareto_k(values) == pytest.approx(shape, abs=0.12)


def test_last_years_fit_as_the_prior_pools_both_years():
    data, known = portfolio("gaussian"), {"weights": "w"}
    old = hglm.fit("y ~ x + f", data[:200], fixed={"scale": 2.0}, **known)
    fit = entropic("y ~ f + x", data[200:], priors=prior_from_fit(old), scale=2.0, **known)
    pooled = hglm.fit("y ~ f + x", data, fixed={"scale": 2.0}, **known)
    assert_allclose(fit.params, pooled.params, atol=5e-4)
    assert_allclose(np.diag(fit.cov_params()), pooled.bse**2, rtol=0.06)
    line = fit.plot(Figure().subplots()).lines[0]
    assert_allclose(line.get_ydata(), np.sort(fit.predict()))


def test_merging_keeps_the_coefficients():
    data = portfolio("gamma").assign(f=lambda d: pd.Categorical(d["f"], list("cab")))
    classes = merge_classes(data, ["f", "h"], "y", weights="w")
    a, b = (hglm.fit("y ~ f + h", d, **options("gamma")) for d in (data, classes))
    assert (len(classes), classes["w"].sum()) == (24, data["w"].sum())
    pd.testing.assert_series_equal(a.params, b.params, rtol=1e-6)
    assert merge_classes(data, "h", "y", exposure="w")["y"].sum() == pytest.approx(data["y"].sum())


def test_the_two_scenarios_of_section_4_2():
    first = linear_feasibility("y ~ 0 + x", {"x": [0, 1], "y": [0.5, 2]}, manual=[2, 3])
    assert first
    assert_allclose(first.z * [0.5, 2] + (1 - first.z) * [2, 3], [1, np.exp(first.params["x"])])
    assert not linear_feasibility("y ~ 0 + x", {"x": [0, 1], "y": [2, 3]}, manual=[4, 5])


def test_a_default_prior_that_cuts_the_data_off_is_reported():
    with pytest.warns(errors.DataWarning, match="beyond the default"):
        entropic("I(y + 25) ~ 1", portfolio("gaussian"))


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ (1 | g)", {}, "no random term"),
        ("y ~ x", {"priors": {"xx": stats.norm()}}, "Did you mean 'x'"),
        ("y ~ x", {"priors": {"x": stats.poisson(1)}}, "frozen continuous"),
        ("y ~ x", {"priors": {"scale": stats.norm()}}, "negative values"),
        ("y ~ x", {"priors": stats.multivariate_normal(np.zeros(3))}, "of that size"),
        ("y ~ x", {"family": "quasipoisson"}, "needs a gaussian"),
        ("y ~ x + I(2 * x)", {}, "aliased"),
    ],
)
def test_bad_settings_are_refused(formula, settings, message):
    with pytest.raises(errors.HGLMError, match=message):
        entropic(formula, portfolio(), **settings)


def test_classes_with_no_claims_get_their_conjugate_posterior_means():
    data = pd.DataFrame({"f": np.arange(4), "k": [0, 0, 1, 2]})
    priors = {f"C(f)[{j}]": stats.loggamma(0.8) for j in range(4)}
    fit = entropic("k ~ 0 + C(f)", data, family="poisson", priors=priors, sampler="importance")
    assert_allclose(fit.premiums()["premium"], (data["k"] + 0.8) / 2, atol=0.02)
