"""What an ordinal fit predicts and tests, against the same written out with SciPy."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from ratings import ERRORS, NAMES, chances, fit_ordinal, hessian, jacobian, own_chances, ratings
from scipy import special, stats

import hglm

pytestmark = pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
DATA = ratings()
NODES, MASSES = special.roots_hermitenorm(60)
MASSES = MASSES / MASSES.sum()
Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def mixed():
    return fit_ordinal("label ~ x + f + (1 | g)", DATA)


@pytest.fixture(scope="module")
def plain():
    """A fit, with its estimates and their covariance from the likelihood's own curvature."""
    data = DATA.assign(w=300 * DATA["w"])
    fit = fit_ordinal("y ~ x + f", data, weights="w")
    columns = np.column_stack([data["x"], data["f"] == "b", data["f"] == "c"])
    point = np.array([*fit.params, *fit.thresholds])

    def llf(x):
        return data["w"] @ np.log(own_chances(data["y"], x[3:], columns @ x[:3]))

    return fit, point, np.linalg.inv(-hessian(llf, point))


def delta(function, point, covariance):
    slopes = jacobian(function, point)
    return function(point), np.sqrt(np.einsum("...a,ab,...b->...", slopes, covariance, slopes))


def test_the_intercept_is_shown_only_as_thresholds(mixed):
    assert list(mixed.params.index) == ["x", "f[T.b]", "f[T.c]"]
    assert list(mixed.thresholds.index) == ["poor|fair", "fair|good", "good|fine", "fine|best"]
    assert list(mixed.wald_test_terms().index) == ["x", "f"]
    assert (mixed.categories, mixed.family_params, mixed.df_modelwc) == (NAMES, {}, 8)
    summary = str(mixed.summary())
    assert "fine|best" in summary
    assert "f[T.c]" in summary
    assert "Total response" not in summary
    with pytest.raises(hglm.errors.FormulaError, match="No coefficient is named 'Intercept'"):
        mixed.wald_test("Intercept")


def test_hypotheses_are_about_params(plain):
    fit, point, covariance = plain
    estimate, error = delta(lambda x: x[1] - 2 * x[2], point, covariance)
    for hypothesis in ("f[T.b] = 2 * f[T.c]", [[0, 1, -2]]):
        assert fit.t_test(hypothesis).loc[0, ["estimate", "se"]].tolist() == approx(
            [estimate, error], rel=1e-3
        )
    statistic = point[1:3] @ np.linalg.solve(covariance[1:3, 1:3], point[1:3])
    found = fit.wald_test("f").statistic, fit.f_test("f").statistic, fit.anova().loc["f", "F"]
    assert found == approx((statistic, statistic / 2, statistic / 2), rel=1e-3)


@pytest.mark.parametrize("link", ERRORS)
def test_chances_average_over_the_effects(link):
    fit = fit_ordinal("y ~ x + offset(o) + (1 | g)", DATA, link=link, integration="corrected")
    rows = DATA[:8].assign(g=[*DATA["g"][:7], 99])
    eta = (fit.params["x"] * rows["x"] + rows["o"]).to_numpy()
    effects = np.sqrt(fit.lambdas["g"]) * NODES[:, None]
    at_nodes = chances(fit.thresholds, eta + effects, link)
    assert fit.predict(rows, "fixed").to_numpy() == approx(chances(fit.thresholds, eta, link))
    assert fit.predict(rows, "fixed", which="linear").to_numpy() == approx(eta)
    population = np.einsum("n,nik->ik", MASSES, at_nodes)
    assert fit.predict(rows, "population").to_numpy() == approx(population, abs=1e-5)

    fitted = (fit.params["x"] * DATA["x"] + DATA["o"]).to_numpy() + effects
    own = np.maximum(own_chances(DATA["y"], fit.thresholds, fitted, link), 1e-300)
    masses = MASSES[:, None] * np.exp(np.log(own) @ (DATA[["g"]].to_numpy() == [rows["g"]]))
    posterior = np.einsum("ni,nik->ik", masses / masses.sum(axis=0), at_nodes)
    assert fit.predict(rows).to_numpy() == approx(posterior, abs=3e-3)
    assert fit.predict(rows, which="cumulative").to_numpy() == approx(posterior.cumsum(1), abs=3e-3)
    assert fit.predict(rows, which="score").to_numpy() == approx(posterior @ range(1, 6), abs=5e-3)
    assert fit.predict(rows, which="category").tolist() == list(1 + posterior.argmax(axis=1))


@pytest.mark.parametrize("effects", ["credibility", "fixed"])
def test_narrow_intervals_are_those_of_the_delta_method(plain, effects):
    fit, point, covariance = plain
    rows = pd.DataFrame({"x": [-2.5, 2.9], "f": ["c", "b"]})
    columns = np.array([[-2.5, 0, 1], [2.9, 1, 0]])
    centre, error = delta(
        lambda x: special.logit(chances(x[3:], columns @ x[:3])), point, covariance
    )
    table = fit.predict_interval(rows, effects=effects)
    assert special.logit(table["upper"]).to_numpy() - centre == approx(Z * error, rel=0.01)
    assert centre - special.logit(table["lower"]).to_numpy() == approx(Z * error, rel=0.01)


def test_intervals_with_effects_come_from_the_inverse_of_hs_whole_curvature():
    data = DATA.assign(w=200 * DATA["w"], g=DATA["g"] % 4)
    options = {"fixed": {"g": 0.7}, "method": "HL01", "cov_type": "conditional"}
    fit = fit_ordinal("y ~ x + (1 | g)", data, weights="w", **options)
    point = np.array([*fit.params, *fit.thresholds, *fit.random_effects["g"]["estimate"]])

    def eta(x):
        return x[0] * data["x"].to_numpy() + x[5:][data["g"]]

    def h(x):
        return data["w"] @ np.log(own_chances(data["y"], x[1:5], eta(x))) - x[5:] @ x[5:] / 1.4

    covariance = np.linalg.inv(-hessian(h, point))
    assert fit.threshold_table()["se"].to_numpy() == approx(covariance.diagonal()[1:5] ** 0.5, 1e-3)
    error = delta(lambda x: special.logit(chances(x[1:5], eta(x))), point, covariance)[1]
    table = special.logit(fit.predict_interval())
    assert (table["upper"] - table["lower"]).to_numpy() == approx(2 * Z * error, rel=0.02)


def test_a_middle_categorys_interval_holds_its_peak(mixed):
    rows = DATA[:30].assign(g=99)
    with pytest.warns(hglm.errors.DataWarning, match="count as new"):
        upper = mixed.predict_interval(rows)["upper"]["good"]
    peak = np.tanh(np.diff(mixed.thresholds)[1] / 4)
    assert (upper > peak).all()


def test_a_prediction_interval_is_the_central_range_of_categories(plain):
    fit, point, _ = plain
    rows = pd.DataFrame({"x": np.linspace(-9, 9, 25), "f": "a"})
    cumulative = chances(point[3:], point[0] * rows["x"]).cumsum(axis=1)
    table = fit.predict_interval(rows, "prediction", alpha=0.3)
    assert table["lower"].tolist() == list(1 + (cumulative >= 0.15).argmax(axis=1))
    assert table["upper"].tolist() == list(1 + (cumulative >= 0.85).argmax(axis=1))


def test_marginal_means_and_their_errors(plain):
    fit, point, covariance = plain

    def eta(x):
        return 0.7 * x[0] + np.array([0, x[1], x[2]])

    functions = {
        "linear": lambda x: eta(x) - x[3:].mean(),
        "mean": lambda x: chances(x[3:], eta(x)).ravel(),
        "cumulative": lambda x: chances(x[3:], eta(x)).cumsum(axis=1)[:, :-1].ravel(),
        "score": lambda x: chances(x[3:], eta(x)) @ np.arange(1, 6),
    }
    for which, function in functions.items():
        table = fit.marginal_means("f", at={"x": 0.7}, which=which)
        expected = np.column_stack(delta(function, point, covariance))
        assert table[["estimate", "se"]].to_numpy() == approx(expected, rel=1e-3)
    by_default = fit.marginal_means("f", at={"x": 0.7}, scale="response")["estimate"]
    assert by_default["b", 4] == approx(chances(point[3:], eta(point))[1, 3])
    expected = delta(lambda x: functions["score"](x) @ [1, -1, 0], point, covariance)
    pair = fit.pairwise("f", at={"x": 0.7}, which="score").loc["a - b", ["estimate", "se"]]
    assert pair.tolist() == approx(expected, rel=1e-3)
    ratio = fit.pairwise("f", scale="response").loc["a / b", "estimate"]
    assert (ratio, fit.relativities("f").loc["b", "relativity"]) == approx(
        np.exp([-point[1], point[1]])
    )


def test_cluster_robust_errors_are_the_sandwich_of_the_clusters_scores():
    data = ratings(400, 60)
    fit = fit_ordinal("y ~ x", data, clusters="g")
    point = np.array([*fit.params, *fit.thresholds])

    def by_cluster(x):
        return np.bincount(data["g"], np.log(own_chances(data["y"], x[1:], x[0] * data["x"])))

    scores = jacobian(by_cluster, point)
    bread = np.linalg.inv(hessian(lambda x: by_cluster(x).sum(), point))
    n = data["g"].nunique()
    covariance = n / (n - 1) * 399 / 395 * bread @ scores.T @ scores @ bread
    found = [*fit.bse, *fit.threshold_table()["se"]]
    assert found == approx(covariance.diagonal() ** 0.5, rel=1e-3)
    lowest = delta(lambda x: x[1] - 0.8 * x[0], point, covariance)
    upper = fit.predict_interval(pd.DataFrame({"x": [0.8]}))["upper"].iloc[0, 0]
    assert special.logit(upper) == approx(lowest[0] + Z * lowest[1], abs=0.015)


def test_draws_are_categories_with_the_predicted_shares(mixed):
    draws = mixed.simulate(150, effects="mode", seed=1)
    assert list(draws[0].cat.categories) == NAMES
    shares = draws.stack().value_counts(normalize=True)[NAMES]
    assert shares.to_numpy() == approx(mixed.predict(effects="mode").mean().to_numpy(), abs=0.01)


def test_the_bootstrap_spreads_about_the_estimates():
    fit = fit_ordinal("y ~ x", ratings(900), threads=1)
    found = fit.bootstrap(40, seed=0)
    table = fit.threshold_table()
    assert list(found) == ["x", *table.index]
    assert found.mean().tolist() == approx([*fit.params, *table["estimate"]], abs=0.04)
    assert found.std().tolist() == approx([*fit.bse, *table["se"]], rel=0.35)


def test_a_score_is_twice_the_log_loss(mixed):
    rows = ratings(60, seed=4)
    own = mixed.predict(rows).to_numpy()[np.arange(60), rows["y"] - 1]
    table = hglm.compare.score({"ours": mixed}, rows, weights="w").table
    assert table.loc["ours", "deviance"] == approx(np.average(-2 * np.log(own), weights=rows["w"]))
    numbers = {"ordinal": fit_ordinal("y ~ x", DATA), "linear": hglm.fit("y ~ x", DATA)}
    with pytest.raises(hglm.errors.ModelError, match="'linear' gives no chances"):
        hglm.compare.score(numbers, rows)
    squares = (numbers["ordinal"].predict(rows, which="score") - rows["y"]) ** 2
    assert hglm.compare.score(numbers, rows, power=0).table["deviance"].iloc[0] == approx(
        squares.mean()
    )


def test_a_factors_chart_counts_the_responses_above_the_middle_threshold(mixed):
    middle = (mixed.thresholds - mixed.thresholds.mean()).abs().argmin()
    outcomes = mixed._factor_outcomes(mixed._rows())
    assert outcomes["actual"].tolist() == (DATA["y"] > middle + 1).tolist()
    above = mixed.predict().iloc[:, middle + 1 :].sum(axis=1)
    assert outcomes["expected"].to_numpy() == approx(above.to_numpy())
