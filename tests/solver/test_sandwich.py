"""The cluster-robust covariance, against statsmodels and against sandwiches written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import hglm
from hglm.solver.rows import cells, clustered

pytestmark = pytest.mark.filterwarnings("ignore::hglm.errors.HGLMWarning", "ignore:cov_type not")

G, N = 14, 170


def book():
    rng = np.random.default_rng(5)
    rows = pd.DataFrame({"c": np.append(np.arange(G), rng.binomial(G - 1, 0.5, N - G))})
    rows["sub"] = 3 * rows["c"] + rng.integers(3, size=N)
    rows["x"] = rng.normal(1, 1, N)
    rows["f"] = rng.choice(list("abc"), N, p=[0.5, 0.3, 0.2])
    rows["w"] = rng.uniform(0.5, 3, N)
    rows["o"] = rng.normal(0, 0.2, N)
    level, slope, sub = rng.normal(0, 0.6, (3, 3 * G))
    eta = 0.2 * rows["x"] + level[rows["c"]] + 0.6 * slope[rows["c"]] * rows["x"] + sub[rows["sub"]]
    rows["normal"] = eta + rng.normal(0, 0.7, N)
    rows["count"] = rng.poisson(np.exp(0.5 + 0.7 * eta) * rows["w"])
    rows["zeros"] = rows["count"] * (rng.random(N) > special.expit(rows["x"] - 2))
    rows["amount"] = rng.gamma(3, np.exp(eta / 2))
    rows["event"] = 1.0 * (rng.random(N) < special.expit(1.5 * eta))
    rows["share"] = rng.beta(np.exp(eta / 2), 4)
    return rows


ROWS = book()
X = np.column_stack([np.ones(N), ROWS["x"]])
MEMBERS = np.eye(G)[ROWS["c"]]


def robust(formula, rows=ROWS, **options):
    return hglm.fit(formula, rows, **{"cov_type": "cluster", "clusters": "c"} | options)


def covariance_of(fit):
    return fit.cov_params().to_numpy()


def sandwich(bread, scores, k=None):
    k = len(bread) if k is None else k
    centred = scores - scores.mean(axis=0)
    return G / (G - 1) * (N - 1) / (N - k) * bread @ centred.T @ centred @ bread


def of_likelihood(by_cluster, x):
    """Give the sandwich of a log-likelihood that comes by cluster, from its differences."""
    bread = np.linalg.inv(-approx_hess(x, lambda x: by_cluster(x).sum()))
    return sandwich(bread, approx_fprime(x, by_cluster, centered=True))


@pytest.mark.parametrize(
    ("response", "options", "family", "theirs"),
    [
        ("normal", {"weights": "w"}, sm.families.Gaussian(), {"var_weights": ROWS["w"]}),
        ("count", {"exposure": "w"}, sm.families.Poisson(), {"exposure": ROWS["w"]}),
        (
            "count",
            {"scale": "pearson", "offset": "o"},
            sm.families.Poisson(),
            {"offset": ROWS["o"]},
        ),
        ("amount", {}, sm.families.Gamma(sm.families.links.Log()), {}),
        ("event", {}, sm.families.Binomial(sm.families.links.Probit()), {}),
    ],
)
def test_a_glm_has_the_errors_and_tests_of_statsmodels(response, options, family, theirs):
    formula = f"{response} ~ f + x"
    fit = robust(formula, family=family, **options)
    expected = sm.GLM.from_formula(formula, ROWS, family=family, **theirs).fit(
        method="newton", cov_type="cluster", cov_kwds={"groups": ROWS["c"]}, use_t=True
    )
    assert covariance_of(fit) == approx(expected.cov_params().to_numpy(), rel=1e-4)
    t = expected.tvalues.to_numpy()
    assert fit.pvalues.to_numpy() == approx(2 * stats.t.sf(abs(t), G - 1), rel=1e-3)
    band = fit.predict_interval(ROWS[:5], exposure=1 if "exposure" in options else None)
    exog = expected.model.exog[:5]
    error = np.sqrt(np.diag(exog @ expected.cov_params().to_numpy() @ exog.T))
    margin = family.link(band["upper"]) - family.link(band["mean"])
    assert np.asarray(margin) == approx(stats.t.ppf(0.975, G - 1) * error, rel=1e-3)


def test_least_squares_has_the_joint_test_of_statsmodels():
    expected = sm.OLS.from_formula("normal ~ f + x", ROWS).fit(
        cov_type="cluster", cov_kwds={"groups": ROWS["c"]}, use_t=True
    )
    fit = robust("normal ~ f + x")
    assert fit.conf_int().to_numpy() == approx(expected.conf_int().to_numpy())
    theirs, ours = expected.f_test(np.eye(4)[1:3]), fit.f_test("f")
    assert (ours.statistic, ours.pvalue) == approx((theirs.fvalue, theirs.pvalue))
    assert (ours.df, ours.df_denom) == (2, G - 1)


@pytest.mark.parametrize("method", ["HL11", "ML"])
def test_a_linear_mixed_model_has_the_sandwich_of_generalised_least_squares(method, monkeypatch):
    monkeypatch.setattr(clustered, "_ENTRIES_AT_ONCE", 100)
    fit = robust("normal ~ x + (1 + x | c) + (1 | sub)", weights="w", method=method)
    same_sub = np.equal.outer(*[ROWS["sub"].to_numpy()] * 2)
    variance = (MEMBERS @ MEMBERS.T) * (X @ fit.cov_re["c"].to_numpy() @ X.T)
    variance += fit.lambdas["sub"] * same_sub + np.diag(fit.scale / ROWS["w"])
    weighted = np.linalg.solve(variance, X)
    scores = MEMBERS.T @ (X * np.linalg.solve(variance, ROWS["normal"] - X @ fit.params)[:, None])
    assert covariance_of(fit) == approx(sandwich(np.linalg.inv(X.T @ weighted), scores), rel=1e-5)


def test_a_formula_for_the_scale_weights_the_rows():
    fit = robust("normal ~ x", dispersion="~ x")
    weights = np.exp(-X @ fit.dispersion_params)
    expected = sm.WLS(ROWS["normal"], X, weights).fit(
        cov_type="cluster", cov_kwds={"groups": ROWS["c"]}
    )
    assert covariance_of(fit) == approx(expected.cov_params().to_numpy(), rel=1e-5)


def test_gamma_effects_have_the_scores_of_the_negative_multinomial():
    fit = robust("count ~ x + (1 | c)", family="poisson", exposure="w", method="ML")
    alpha = 1 / fit.lambdas["c"]

    def by_cluster(beta):
        mu = ROWS["w"].to_numpy() * np.exp(X @ beta)
        y = ROWS["count"].to_numpy()
        return (y * np.log(mu)) @ MEMBERS - (y @ MEMBERS + alpha) * np.log(mu @ MEMBERS + alpha)

    assert covariance_of(fit) == approx(of_likelihood(by_cluster, fit.params.to_numpy()), rel=1e-4)


def laplace(row_likelihoods, designs, variances):
    """Give Laplace's approximation for one cluster, whose predictors are `designs` times v."""

    def minus_h(v):
        return v**2 @ (1 / variances) / 2 - row_likelihoods(*(z @ v for z in designs)).sum()

    v = optimize.minimize(minus_h, np.zeros(len(variances))).x
    for _ in range(2):
        curvature = approx_hess(v, minus_h, 1e-3)
        v = v - np.linalg.solve(curvature, approx_fprime(v, minus_h, 1e-5, centered=True).ravel())
    return -minus_h(v) - np.linalg.slogdet(approx_hess(v, minus_h, 1e-3))[1] / 2


def test_normal_effects_have_the_scores_of_laplaces_approximation():
    formula = "event ~ x + (1 | c) + (0 + x | sub)"
    options = {"family": "binomial", "random": "normal", "method": "ML"}
    options["fixed"] = {"c": 1.5, "sub": 0.8}
    fit = robust(formula, **options)

    def of_cluster(beta, rows):
        def bernoulli(effect):
            eta = beta[0] + beta[1] * rows["x"] + effect
            return rows["event"] * eta - np.logaddexp(0, eta)

        slopes = np.eye(3)[rows["sub"] % 3] * rows["x"][:, None]
        z = np.column_stack([np.ones(len(slopes)), slopes])
        return laplace(bernoulli, [z], np.array([1.5, 0.8, 0.8, 0.8]))

    parts = [{k: x.to_numpy() for k, x in rows.items()} for _, rows in ROWS.groupby("c")]
    scores = approx_fprime(
        fit.params.to_numpy(),
        lambda b: np.array([of_cluster(b, x) for x in parts]),
        1e-2,
        centered=True,
    )
    bread = covariance_of(hglm.fit(formula, ROWS, **options))
    assert covariance_of(fit) == approx(sandwich(bread, scores), rel=1e-3)


def inflated(y, eta, zeta, alpha=None):
    mu = np.exp(eta)
    base = stats.poisson(mu) if alpha is None else stats.nbinom(1 / alpha, 1 / (1 + alpha * mu))
    return np.log(special.expit(zeta) * (y == 0) + special.expit(-zeta) * base.pmf(y))


def test_two_predictors_and_alpha_share_one_sandwich():
    fit = robust("zeros ~ x", family="negative_binomial", inflation="~ x", exposure="w")
    x = np.r_[fit.params, fit.zero_params, fit.family_params["alpha"]]
    y, offset = ROWS["zeros"].to_numpy(), np.log(ROWS["w"].to_numpy())
    expected = of_likelihood(
        lambda x: inflated(y, X @ x[:2] + offset, X @ x[2:4], x[4]) @ MEMBERS, x
    )
    assert fit._estimates.joint_covariance == approx(expected, rel=5e-3, abs=1e-5)
    second = fit.dispersions()[:2]
    margin = stats.t.ppf(0.975, G - 1) * np.sqrt(expected.diagonal()[2:4])
    assert (second["upper"] - second["estimate"]).to_numpy() == approx(margin, rel=2e-3)


def test_effects_in_both_predictors_have_the_scores_of_laplaces_approximation():
    options = {"family": "poisson", "inflation": "~ (1 | c)", "fixed": {"c": 0.6, "zero(c)": 0.4}}
    options |= {"integration": "laplace", "method": "ML"}
    fit = robust("zeros ~ 1 + (1 | c)", **options)

    def of_cluster(x, y):
        def rows(eta, zeta):
            base = np.exp(y * (x[0] + eta) - np.exp(x[0] + eta) - special.gammaln(y + 1))
            return np.log(np.exp(x[1] + zeta) * (y == 0) + base) - np.logaddexp(0, x[1] + zeta)

        return laplace(rows, np.eye(2), np.array([0.6, 0.4]))

    parts = [rows["zeros"].to_numpy() for _, rows in ROWS.groupby("c")]
    x = np.r_[fit.params, fit.zero_params]
    scores = approx_fprime(
        x, lambda x: np.array([of_cluster(x, y) for y in parts]), 1e-2, centered=True
    )
    bread = hglm.fit("zeros ~ 1 + (1 | c)", ROWS, **options)._estimates.joint_covariance
    assert fit._estimates.joint_covariance == approx(sandwich(bread, scores), rel=5e-3)


def test_the_scale_of_a_beta_response_has_its_scores_too():
    fit = robust("share ~ x", family="beta", method="ML")

    def by_cluster(x):
        mu = special.expit(X @ x[:2])
        return stats.beta.logpdf(ROWS["share"], mu * x[2], (1 - mu) * x[2]) @ MEMBERS

    start = np.append(fit.params, 5.0)
    x = optimize.minimize(lambda x: -by_cluster(x).sum(), start).x
    assert covariance_of(fit) == approx(of_likelihood(by_cluster, x)[:2, :2], rel=2e-3)


def test_what_the_variance_adds_to_the_models_covariance_is_kept():
    options = {
        "family": "binomial",
        "random": "normal",
        "method": "ML",
        "integration": "quadrature",
    }
    formula = "I(1.0 * (normal + x > 1)) ~ x + (1 | sub)"
    free = hglm.fit(formula, ROWS, cov_type="marginal", **options)
    options["integration"] = "corrected"
    held = options | {"fixed": dict(free.lambdas)}
    added = covariance_of(free) - covariance_of(hglm.fit(formula, ROWS, **held))
    assert added[1, 1] > 0.02 * free.bse["x"] ** 2
    found = covariance_of(robust(formula, **options)) - covariance_of(robust(formula, **held))
    assert found == approx(added, abs=0.05 * abs(added).max())


def test_a_smooth_keeps_its_penalty_in_the_sandwich():
    rows = ROWS.assign(normal=ROWS["normal"] + np.sin(2 * ROWS["x"]))
    fit, plain = robust("normal ~ s(x, k=6)", rows), hglm.fit("normal ~ s(x, k=6)", rows)
    x = fit._design.fixed.toarray()
    penalty = np.diag(fit._estimates.penalty)
    bread = np.linalg.inv(x.T @ x / fit.scale + penalty)
    scores = MEMBERS.T @ (x * fit.resid.to_numpy()[:, None]) / fit.scale
    expected = sandwich(bread, scores, fit.effective_df) + bread @ penalty @ bread
    assert covariance_of(fit) == approx(expected, rel=1e-4, abs=1e-9)
    assert fit.smooths[["edf", "df"]].to_numpy() == approx(plain.smooths[["edf", "df"]].to_numpy())


def test_held_aliased_and_badly_scaled_columns_change_nothing():
    rows = ROWS.assign(far=1e6 + ROWS["x"], twin=2 * ROWS["x"])
    fit = robust("normal ~ far + twin + o", rows, restrict={"o": 1.0})
    expected = robust("normal ~ x", offset="o")
    assert fit.bse["far"] == approx(expected.bse["x"], rel=1e-6)
    assert list(fit.bse.isna()) == [False, False, True, True]


def test_rows_that_are_merged_into_cells_keep_their_own_clusters(monkeypatch):
    expected = robust("count ~ f", family="poisson")
    monkeypatch.setattr(cells, "_LEAST_ROWS", 10)
    assert cells.merge_cells(expected._training.problem.data)[1] is not None
    assert covariance_of(robust("count ~ f", family="poisson")) == approx(covariance_of(expected))


def test_a_separated_coefficient_keeps_a_huge_error():
    fit = robust(
        "count ~ f", ROWS.assign(count=ROWS["count"] * (ROWS["f"] != "c")), family="poisson"
    )
    assert fit.pvalues["f[T.c]"] > 0.9
