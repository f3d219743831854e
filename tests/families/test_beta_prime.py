"""The beta prime family, against SciPy's distribution."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, special, stats

import hglm
from hglm import errors


def law(mean, scale, tail, w=1.0):
    a, t = w / scale, 1 + w * (tail - 1)
    return stats.betaprime(a, t, scale=mean * (t - 1) / a)


def claims(n=1500, tail=3.0, levels=30, spread=0.0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.normal(size=n), "w": rng.integers(1, 4, n) * 1.0, "g": np.arange(n) % levels}
    )
    mean = np.exp(1 + 0.3 * data["x"] + rng.normal(0, spread, levels)[data["g"]])
    return data.assign(y=law(mean, 0.5, tail, data["w"]).rvs(random_state=rng))


def fit(formula, data, **settings):
    return hglm.fit(formula, data, family="beta_prime", **{"weights": "w"} | settings)


def fitted_law(found, data):
    return law(found.predict(data), found.scale, found.family_params["tail"], data["w"])


def test_the_fit_maximises_scipys_likelihood():
    data = claims()

    def loss(p):
        mean = np.exp(p[0] + p[1] * data["x"])
        return -law(mean, np.exp(p[2]), p[3], data["w"]).logpdf(data["y"]).sum()

    best = optimize.minimize(loss, [1, 0.3, -0.7, 3], method="BFGS", jac="3-point")
    found = fit("y ~ x", data, method="ML")
    assert found.llf == approx(-best.fun, abs=1e-6)
    ours = [*found.params, np.log(found.scale), found.family_params["tail"]]
    assert_allclose(ours, best.x, rtol=1e-4)
    error = found.dispersions().loc["tail", "se"]
    assert error == approx(np.sqrt(best.hess_inv[3, 3]), rel=0.1)


def test_a_total_over_claims_is_an_average_with_weights():
    data = claims(spread=0.3).assign(total=lambda d: d["y"] * d["w"])
    average = fit("y ~ x + (1 | g)", data)
    total = fit("total ~ x + (1 | g)", data, weights=None, exposure="w")
    assert_allclose(total.predict(data), average.predict(data) * data["w"], rtol=1e-6)
    heavier = fit("y ~ x + (1 | g)", data.assign(w=1000 * data["w"]))
    assert_allclose(heavier.predict(data), average.predict(data), rtol=1e-4)


def test_quadrature_gives_the_marginal_likelihood():
    data = claims(n=240, levels=80, spread=0.5)
    found = fit("y ~ x + (1 | g)", data, integration="quadrature", method="ML")
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    fixed = np.exp(found.params["Intercept"] + found.params["x"] * data[["x"]].to_numpy())
    mean = fixed * np.exp(np.sqrt(found.lambdas["g"]) * nodes)
    rows = law(mean, found.scale, found.family_params["tail"], data[["w"]].to_numpy())
    levels = pd.DataFrame(rows.logpdf(data[["y"]].to_numpy())).groupby(data["g"]).sum()
    expected = special.logsumexp(levels, b=weights / weights.sum(), axis=1).sum()
    assert found.llf == approx(expected, abs=1e-5)


def test_effects_and_the_mean_are_recovered():
    data = claims(n=30_000, levels=600, spread=0.3)
    found = fit("y ~ x + (1 | g)", data)
    assert found.lambdas["g"] == approx(0.09, rel=0.15)
    assert found.family_params["tail"] == approx(3, rel=0.1)
    assert found.balance == approx(1, abs=0.02)


def test_residuals_draws_and_intervals_follow_the_distribution():
    data = claims(tail=4.0)
    found = fit("y ~ x", data)
    theory = fitted_law(found, data)
    assert_allclose(found.residuals("quantile"), special.ndtri(theory.cdf(data["y"])), atol=1e-8)
    assert np.square(found.residuals()).sum() == approx(found.deviance)
    assert found.leverages.sum() == approx(2)
    assert stats.kstest(theory.cdf(found.simulate(seed=0)[0]), "uniform").pvalue > 0.01
    assert found.predict_total(data)["process_se"].iloc[0] == approx(theory.var().sum() ** 0.5)
    bounds = found.predict_interval(data[:3], "prediction")[["lower", "upper"]]
    assert_allclose(bounds.T, theory.ppf([[0.025], [0.975]])[:, :3], rtol=0.15)


def test_gamma_claims_put_the_tail_on_its_bound():
    data = {"y": stats.gamma(2).ppf(np.linspace(0.01, 0.99, 300))}
    found = fit("y ~ 1", data, weights=None)
    assert found.boundary == ["tail"]
    assert found.params["Intercept"] == approx(np.log(data["y"].mean()), abs=1e-3)


@pytest.mark.parametrize("tail", [0.8, 1.4])
def test_a_tail_too_heavy_for_a_mean_is_reported(tail):
    data = {"y": stats.betaprime(2, tail).rvs(3000, random_state=0)}
    with pytest.warns(errors.DispersionWarning, match="tail index"):
        found = fit("y ~ 1", data, weights=None)
    assert found.converged
    assert found.family_params["tail"] == approx(max(tail, 1.02), rel=0.1)


@pytest.mark.slow
def test_saving_updating_and_partitions(tmp_path):
    data = claims(spread=0.3)
    found = fit("y ~ x + (1 | g)", data, dispersion="~ x")
    found.save(tmp_path / "model.json")
    assert str(hglm.load(tmp_path / "model.json").summary()) == str(found.summary())
    apart = fit("y ~ x + (1 | g)", dd.from_pandas(data, npartitions=3), dispersion="~ x")
    assert_allclose(apart.params, found.params, rtol=1e-5)

    old, level = fit("y ~ x + (1 | g)", data[:900]), data.query("g == 0")

    def loss(v):
        mean = np.exp(old.params["Intercept"] + old.params["x"] * level["x"] + v)
        rows = law(mean, old.scale, old.family_params["tail"], level["w"])
        return v**2 / (2 * old.lambdas["g"]) - rows.logpdf(level["y"]).sum()

    renewed = old.update(data[900:]).random_effects["g"].loc[0, "estimate"]
    assert renewed == approx(optimize.minimize_scalar(loss).x, abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"), [({"link": "identity"}, "log link"), ({"method": "EQL"}, "EQL")]
)
def test_unsupported_settings_are_refused(settings, message):
    with pytest.raises(errors.ModelError, match=message):
        fit("y ~ x", claims(), **settings)
