"""Two perils as stacked rows with correlated postcode effects, against independent computations."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import hglm

COUNTS = {"family": "poisson", "exposure": "years"}
FORMULA = "claims ~ 0 + peril + (0 + peril | postcode)"
PERILS = ["glass", "theft"]
COVARIANCE = np.array([[0.16, 0.16], [0.16, 0.25]])
NEW = pd.DataFrame({"postcode": [3, 3, 999, 999], "peril": PERILS * 2, "years": 1.0})


def portfolio(seed, n_postcodes, rates):
    """Give a row for each postcode and peril, with the true mean of its claims."""
    rng = np.random.default_rng(seed)
    effects = rng.multivariate_normal([0, 0], COVARIANCE, n_postcodes, method="cholesky")
    rows = pd.DataFrame(
        {"postcode": np.arange(n_postcodes).repeat(2), "peril": PERILS * n_postcodes}
    )
    rows["years"] = rng.uniform(20, 150, 2 * n_postcodes)
    rows["mean"] = rows["years"] * (np.exp(effects) * rates).ravel()
    return rows.assign(claims=rng.poisson(rows["mean"]))


def covariance_of(theta):
    root = np.array([[theta[0], 0], [theta[1], theta[2]]])
    return root @ root.T


def joint_densities(rows, beta, covariance):
    """Give a grid of both effects, and their log density jointly with each postcode's claims."""
    axis = np.linspace(-2.4, 2.4, 61)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    claims, years = (rows[name].to_numpy().reshape(-1, 2) for name in ("claims", "years"))
    eta = beta + grid
    prior = stats.multivariate_normal(cov=covariance).logpdf(grid)
    return grid, claims @ eta.T - years @ np.exp(eta).T + prior


@pytest.fixture(scope="module")
def rows():
    return portfolio(1, 40, [0.3, 0.08])


@pytest.fixture(scope="module")
def fit(rows):
    return hglm.fit(FORMULA, rows, **COUNTS)


def test_the_estimates_maximise_the_likelihood_summed_over_a_grid(rows):
    def loss(theta):
        return -logsumexp(joint_densities(rows, theta[:2], covariance_of(theta[2:]))[1], 1).sum()

    best = minimize(loss, [-1.2, -2.5, 0.4, 0.4, 0.3], method="L-BFGS-B").x
    fit = hglm.fit(FORMULA, rows, method="ML", **COUNTS)
    # Laplace's approximation is this close with some eight thefts a postcode.
    assert_allclose(fit.params, best[:2], atol=0.002)
    assert_allclose(fit.cov_re["postcode"], covariance_of(best[2:]), rtol=0.02)


def test_a_relativity_is_the_posterior_mean_given_both_perils(rows, fit):
    grid, densities = joint_densities(rows, fit.params.to_numpy(), fit.cov_re["postcode"])
    means = np.exp(densities - logsumexp(densities, 1, keepdims=True)) @ np.exp(grid)
    relativities = fit.random_effects["postcode"]["relativity"].to_numpy()
    assert_allclose(relativities, means, rtol=0.01)
    rates = np.exp(fit.params.to_numpy()) * relativities
    assert_allclose(fit.predict(rows, exposure=1), rates.ravel())
    ax = fit.plot_effects("postcode", Figure().subplots(), column="peril[theft]")
    assert any(np.allclose(np.max(x.get_ydata()), relativities[:, 1].max()) for x in ax.lines)


def test_the_tariff_has_one_whole_table_for_each_peril(fit):
    tariff = fit.tariff()
    names = [f"(peril[{peril}] | postcode)" for peril in PERILS]
    assert list(tariff.per_unit) == names
    relativities = fit.random_effects["postcode"]["relativity"]
    assert_allclose(np.transpose([tariff.per_unit[name] for name in names]), relativities)
    unseen = np.exp(np.diag(fit.cov_re["postcode"]) / 2)
    expected = (np.exp(fit.params.to_numpy()) * [relativities.loc[3], unseen]).ravel()
    assert_allclose(tariff.predict(NEW), expected)
    assert_allclose(fit.predict(NEW), expected)


@pytest.mark.parametrize(
    "term",
    [
        "(0 + peril || postcode)",
        "(0 + peril:C(postcode > 20) || postcode)",
        "(1 + peril || postcode)",
        "(1 + C(peril, contr.sum) | postcode)",
        "(0 + peril:log(years) | postcode)",
        "(0 + C(peril, contr.sum) | postcode)",
        "(0 + peril | postcode) + (0 + scale(years) | postcode)",
    ],
)
@pytest.mark.filterwarnings("ignore::hglm.errors.HGLMWarning")
def test_the_tariff_charges_the_prediction_under_other_codings(rows, term):
    fit = hglm.fit(f"claims ~ peril + {term}", rows, **COUNTS)
    new = NEW.assign(years=[30, 90, 100, 40])
    assert_allclose(fit.tariff().predict(new), fit.predict(new, exposure=1))


@pytest.mark.parametrize(
    "terms",
    [
        "(0 + peril | postcode) + (1 | make)",
        "(0 + peril || postcode) + (1 | make)",
        "(1 + peril | postcode)",
        "(1 + is_theft | postcode)",
    ],
)
@pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
def test_each_peril_adds_up_to_its_own_claims(terms):
    """The rare peril's effects are far less certain, so the two cannot share one variance."""
    rows = portfolio(0, 300, [0.3, 0.01]).eval("is_theft = peril == 'theft'")
    rng = np.random.default_rng(0)
    rows["make"] = rng.integers(60, size=len(rows))
    eta = rng.normal(0, 0.2, 60)[rows["make"]] + rng.normal(0, 0.5, len(rows)) * rows["is_theft"]
    rows["claims"] = rng.poisson(rows["mean"] * np.exp(eta))
    fit = hglm.fit(f"claims ~ peril + {terms}", rows, **COUNTS)
    assert_allclose(fit.actual_expected("peril", rows)["ratio"], 1, atol=0.015)
    new = NEW.assign(make=1, is_theft=NEW["peril"] == "theft")
    assert_allclose(fit.tariff().predict(new), fit.predict(new))


def test_a_saved_model_and_its_tariff_give_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.json", intervals=True)
    loaded = hglm.load(tmp_path / "fit.json")
    assert_allclose(loaded.predict_interval(NEW), fit.predict_interval(NEW))
    assert_allclose(loaded.random_effects["postcode"], fit.random_effects["postcode"])
    loaded.tariff().save(tmp_path / "tariff.json")
    assert_allclose(hglm.load(tmp_path / "tariff.json").predict(NEW), fit.predict(NEW))


@pytest.mark.filterwarnings("ignore:No level of")
def test_the_perils_of_a_new_postcode_move_together_in_a_total(fit):
    new = NEW[2:]
    means = fit.predict(new).to_numpy()
    lognormal = means @ np.expm1(fit.cov_re["postcode"].to_numpy()) @ means
    variance = lognormal + means @ fit.cov_params().to_numpy() @ means + means.sum()
    found = fit.predict_total(new.assign(years=100.0))["prediction_se"].item()
    expected = np.sqrt(100**2 * (variance - means.sum()) + 100 * means.sum())
    assert found == approx(expected, rel=0.05)


def test_a_dispersion_for_each_response_is_dense_reml(rows):
    rng = np.random.default_rng(2)
    effects = np.log(rows["mean"] / rows["years"])
    data = rows.assign(y=effects).sample(200, replace=True, random_state=0)
    is_theft = (data["peril"] == "theft").to_numpy(int)
    data["y"] += rng.normal(0, np.array([0.2, 0.6])[is_theft])
    x, y = np.eye(2)[is_theft], data["y"].to_numpy()
    same = np.equal.outer(*[data["postcode"].to_numpy()] * 2)

    def loss(theta):
        v = same * (x @ covariance_of(theta) @ x.T) + np.diag(np.exp(theta[3:])[is_theft])
        weights = np.linalg.inv(v)
        information = x.T @ weights @ x
        residuals = y - x @ np.linalg.solve(information, x.T @ weights @ y)
        logdets = np.linalg.slogdet(v)[1] + np.linalg.slogdet(information)[1]
        return (logdets + residuals @ weights @ residuals) / 2

    best = minimize(loss, [0.4, 0.4, 0.3, -3, -1]).x
    fit = hglm.fit("y ~ 0 + peril + (0 + peril | postcode)", data, dispersion="~ 0 + peril")
    assert_allclose(fit.cov_re["postcode"], covariance_of(best), rtol=2e-3)
    assert_allclose(fit.dispersion_params, best[3:], atol=2e-3)


def test_the_rare_peril_is_predicted_better_than_by_its_own_fit():
    errors = np.zeros(2)
    for seed in range(3):
        rows = portfolio(seed, 300, [0.3, 0.02])
        theft = rows.query("peril == 'theft'")
        alone = hglm.fit("claims ~ (1 | postcode)", theft, **COUNTS)
        for k, fit in enumerate([hglm.fit(FORMULA, rows, **COUNTS), alone]):
            # What a Poisson deviance on new claims exceeds that of the true means by, on average.
            ratios = fit.predict(theft) / theft["mean"]
            errors[k] += (theft["mean"] * (ratios - 1 - np.log(ratios))).sum()
    assert errors[0] < 0.75 * errors[1]
