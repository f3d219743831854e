"""The corrected integration and its posterior means, against plain numerical integration."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess3

import hglm
from hglm import errors

NODES, WEIGHTS = hermegauss(25)
LOG_WEIGHTS = np.log(WEIGHTS / WEIGHTS.sum())
NORMAL_ML = {"random": "normal", "method": "ML"}
MEANS = {"binomial": special.expit, "poisson": np.exp}


def log_density(family, y, eta):
    if family == "binomial":
        return y * eta - np.logaddexp(0, eta)
    return y * eta - np.exp(eta) - special.gammaln(y + 1)


def with_response(rng, family, data, effects):
    mean = MEANS[family](-1 + 0.4 * data["x"] + effects)
    return data.assign(y=rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean))


def nested(family, n=900, seed=0):
    """Two rows for each level of a, and three of those in each of b."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "a": np.arange(n) // 2, "b": np.arange(n) // 6})
    spread = 1.4 if family == "binomial" else 0.7
    effects = spread * (rng.normal(size=n)[data["a"]] + 0.8 * rng.normal(size=n)[data["b"]])
    return with_response(rng, family, data, effects)


def nested_integral(family, data, beta, sd_a, sd_b):
    """Give the log-likelihood, and each row's posterior mean."""
    shape = -1, 3, 2, 1, 1  # b, a, row, and the nodes of b and a.
    eta = (beta[0] + beta[1] * data["x"].to_numpy()).reshape(shape)
    eta = eta + sd_b * NODES[:, None] + sd_a * NODES
    joint = log_density(family, data["y"].to_numpy().reshape(shape), eta).sum(axis=2) + LOG_WEIGHTS
    given_b = special.logsumexp(joint, axis=-1)
    of_b = given_b.sum(axis=1) + LOG_WEIGHTS
    mass = special.softmax(joint, axis=-1) * special.softmax(of_b, axis=-1)[:, None, :, None]
    means = (mass[:, :, None] * MEANS[family](eta)).sum(axis=(-1, -2))
    return special.logsumexp(of_b, axis=-1).sum(), means.ravel()


def newton_step(llf, x):
    """Give the distance to the maximum of llf, and the covariance there."""
    covariance = np.linalg.inv(-approx_hess3(x, llf, 1e-3))
    return covariance @ optimize.approx_fprime(x, llf, 1e-6), covariance


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_nested_thin_terms(family):
    data = nested(family)
    formula = "y ~ x + (1 | a) + (1 | b)"
    fit = hglm.fit(formula, data, family=family, integration="corrected", **NORMAL_ML)
    x = np.r_[fit.params, np.log(fit.lambdas)]

    def exact(x):
        return nested_integral(family, data, x[:2], *np.exp(x[2:] / 2))

    step, covariance = newton_step(lambda x: exact(x)[0], x)
    assert_allclose(step, 0, atol=0.015)
    assert_allclose(fit.llf, exact(x)[0], atol=0.1)
    assert_allclose(fit.bse, np.sqrt(covariance.diagonal()[:2]), rtol=0.015)
    assert_allclose(fit.predict(data), exact(x)[1], rtol=0.03)
    assert_allclose(fit.predict(data).sum(), data["y"].sum(), rtol=2e-3)


@pytest.mark.slow
def test_binary_random_slopes_against_two_dimensional_quadrature():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=1800), "g": np.arange(1800) // 6})
    intercepts, slopes = rng.multivariate_normal([0, 0], [[2, 0.5], [0.5, 1]], 300)[data["g"]].T
    data = with_response(rng, "binomial", data, intercepts + slopes * data["x"])
    x, y = (data[name].to_numpy().reshape(-1, 6, 1, 1) for name in "xy")

    def exact(p):
        eta = p[0] + p[2] * NODES[:, None] + x * (p[1] + p[3] * NODES[:, None] + p[4] * NODES)
        joint = log_density("binomial", y, eta).sum(axis=1) + LOG_WEIGHTS + LOG_WEIGHTS[:, None]
        mass = special.softmax(joint, axis=(1, 2))[:, None]
        return special.logsumexp(joint, axis=(1, 2)).sum(), (mass * special.expit(eta)).sum((2, 3))

    fit = hglm.fit("y ~ x + (x | g)", data, family="binomial", method="ML", integration="corrected")
    found = np.r_[fit.params, np.linalg.cholesky(fit.cov_re["g"])[np.tril_indices(2)]]
    step, _ = newton_step(lambda p: exact(p)[0], found)
    assert_allclose(step, 0, atol=0.02)  # Of standard deviations near one: 4% of a variance.
    assert_allclose(fit.llf, exact(found)[0], atol=0.3)
    assert_allclose(fit.predict(data), exact(found)[1].ravel(), atol=0.02)


def test_the_marginal_covariance_of_laplaces_fit_inverts_its_whole_hessian():
    data = nested("binomial", n=600)
    x, y = (data[name].to_numpy().reshape(-1, 6) for name in "xy")

    def laplace(p):
        variance = np.exp(p[2])
        v = np.zeros((len(x), 1))
        for _ in range(40):
            eta = p[0] + p[1] * x + v
            mean = special.expit(eta)
            curvature = (mean * (1 - mean)).sum(axis=1, keepdims=True) + 1 / variance
            v = v + ((y - mean).sum(axis=1, keepdims=True) - v / variance) / curvature
        prior = -(v**2) / variance / 2 - np.log(variance * curvature) / 2
        return log_density("binomial", y, eta).sum() + prior.sum()

    model = hglm.HGLM.from_formula("y ~ x + (1 | b)", data, family="binomial", random="normal")
    with pytest.warns(errors.ApproximationWarning, match="say little"):
        marginal, conditional = (model.fit("ML", cov_type=x) for x in ("marginal", "auto"))
    _, covariance = newton_step(laplace, np.r_[marginal.params, np.log(marginal.lambdas)])
    assert_allclose(marginal.cov_params(), covariance[:2, :2], rtol=2e-3)
    assert (marginal.cov_type, conditional.cov_type) == ("marginal", "conditional")
    assert (conditional.bse < marginal.bse).all()


def test_the_marginal_covariance_of_a_linear_model():
    rng = np.random.default_rng(4)
    g = np.repeat(np.arange(8), [1, 1, 2, 2, 3, 5, 9, 14])
    x = rng.normal(size=37) + rng.normal(size=8)[g]
    y = x + rng.normal(size=8)[g] + rng.normal(size=37)

    def llf(p):
        covariance = np.exp(p[2]) * np.eye(37) + np.exp(p[3]) * (g[:, None] == g)
        return stats.multivariate_normal(p[0] + p[1] * x, covariance).logpdf(y)

    fit = hglm.fit("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, method="ML", cov_type="marginal")
    _, covariance = newton_step(llf, np.r_[fit.params, np.log([fit.scale, *fit.lambdas])])
    assert_allclose(fit.cov_params(), covariance[:2, :2], rtol=2e-3)


@pytest.mark.parametrize(("trials", "corrected"), [(1, True), (30, False)])
def test_the_default_corrects_by_information_and_not_by_rows(trials, corrected):
    rng = np.random.default_rng(2)
    g = np.arange(600) // 3
    y = rng.binomial(trials, special.expit(rng.normal(size=200)[g])) / trials
    data = pd.DataFrame({"y": y, "g": g, "w": trials})
    model = hglm.HGLM.from_formula(
        "y ~ (1 | g)", data, family="binomial", random="normal", weights="w"
    )
    default = model.fit()
    assert ("corrected for thin levels" in str(default.summary())) == corrected
    assert_allclose(default.lambdas, model.fit(integration="quadrature").lambdas, rtol=0.01)


def test_a_test_of_a_term_compares_likelihoods_under_one_correction():
    data = nested("binomial").assign(noise=np.random.default_rng(5).permutation(900) // 6)
    small = hglm.fit("y ~ x + (1 | b)", data, family="binomial", random="normal")
    useless = "y ~ x + (1 | b) + (1 | noise)"
    large = hglm.fit(useless, data, family="binomial", random="normal")
    at_zero = hglm.fit(
        useless,
        data,
        family="binomial",
        random="normal",
        fixed={"noise": 0.0},
        integration="corrected",
    )
    expected = 2 * (large.llf_restricted - at_zero.llf_restricted)
    test = hglm.compare.likelihood_ratio(small, large)
    assert_allclose(test.statistic, expected, atol=0.02)
    assert "refitted with one correction" in test.method


@pytest.mark.slow
def test_partitions_get_the_corrections_that_need_no_state_and_a_word_about_the_other():
    data = nested("binomial", n=600)
    data["c"] = np.random.default_rng(0).permutation(600) // 3
    parts = dd.from_pandas(data, npartitions=3)
    whole, parted = (hglm.fit("y ~ x + (1 | b)", x, family="binomial") for x in (data, parts))
    assert_allclose(parted.bse, whole.bse, rtol=1e-5)
    assert_allclose(parted.predict(data), whole.predict(data), rtol=1e-5)
    with pytest.warns(errors.ApproximationWarning, match="needs the rows in memory"):
        hglm.fit("y ~ x + (1 | b) + (1 | c)", parts, family="binomial")
    with pytest.raises(errors.ModelError, match="needs the rows in memory"):
        hglm.fit("y ~ x + (1 | b) + (1 | c)", parts, family="binomial", integration="corrected")


@pytest.mark.parametrize("base_is_empty", [False, True])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_separated_level_is_reported_and_leaves_the_rest_corrected(family, base_is_empty):
    data = nested(family)
    empty = (data["y"] == 0) & (data["x"] > 1.5)
    terms = "x + (1 | a) + (1 | b)"
    settings = {"family": family, "random": "normal"}
    with pytest.warns(errors.SeparationWarning):
        fit = hglm.fit(f"y ~ k + {terms}", data.assign(k=empty ^ base_is_empty), **settings)
    without = hglm.fit(f"y ~ {terms}", data[~empty], **settings)
    assert_allclose(fit.lambdas, without.lambdas, rtol=0.02)


def test_equivalent_terms_of_slopes_are_corrected_alike():
    data = nested("poisson").assign(f=lambda d: np.where(d["x"] > 0, "u", "v"))
    first, second = (hglm.fit(f"y ~ f + ({x} | b)", data, family="poisson") for x in ("f", "0 + f"))
    assert first.cov_type == second.cov_type == "marginal"
    assert_allclose(first.bse, second.bse, rtol=0.02)
    assert_allclose([first.balance, second.balance], 1, atol=0.01)


def test_a_named_method_warns_of_gamma_effects_that_are_thin_in_thin():
    with pytest.warns(errors.ApproximationWarning, match="in thin ones.*'b' and 'a'.*named method"):
        hglm.fit("y ~ x + (1 | a) + (1 | b)", nested("poisson"), family="poisson", method="ML")


@pytest.mark.parametrize("integration", ["auto", "corrected"])
def test_thin_slopes_beside_thin_gamma_effects_get_a_warning(integration):
    with pytest.warns(errors.ApproximationWarning, match="'b' say little.*only if thin terms"):
        hglm.fit(
            "y ~ x + (x | b) + (1 | a)",
            nested("poisson"),
            family="poisson",
            integration=integration,
        )


def test_thin_slopes_beside_thick_gamma_effects_are_corrected_as_beside_normal_ones():
    data = nested("poisson").assign(c=np.arange(900) % 5)
    data["y"] += np.random.default_rng(0).poisson(0.2 * data["c"])
    gamma, normal = (
        hglm.fit("y ~ x + (x | b) + (1 | c)", data, family="poisson", random={"c": x})
        for x in ("gamma", "normal")
    )
    assert_allclose(gamma.cov_re["b"], normal.cov_re["b"], atol=2e-3)


def test_eql_takes_no_correction():
    with pytest.raises(errors.ModelError, match="EQL"):
        hglm.fit(
            "y ~ (1 | a)",
            nested("poisson"),
            family="poisson",
            method="EQL",
            integration="corrected",
        )
