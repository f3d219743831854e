"""A fit's criteria, counts, tables and notes, against statsmodels and dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import hglm
from hglm.errors import ModelError
from hglm.results import HGLMResults, tables


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(4)
    g, x, w = rng.integers(7, size=70), rng.normal(size=70), rng.uniform(0.5, 3, 70)
    rows = pd.DataFrame({"g": g, "x": x, "w": w, "f": rng.choice(list("abc"), 70)})
    rows["y"] = (2 + rng.normal(size=7)[g]) * x + rng.normal(0, 2, 7)[g] + rng.normal(0, 1.5, 70)
    rows["n"] = rng.poisson(3 * w * np.exp(rng.normal(0, 0.4, 7))[g]) * (rng.random(70) > 0.3)
    return rows


@pytest.fixture(scope="module")
def mixed(rows):
    return hglm.fit("y ~ x + f + (1 | g)", rows, weights="w")


@pytest.fixture(scope="module")
def linear(rows):
    return hglm.fit("y ~ x + f", rows, weights="w"), smf.wls(
        "y ~ x + f", rows, weights=rows["w"]
    ).fit()


@pytest.fixture(scope="module")
def hurdle(rows):
    return hglm.fit("n ~ x", rows, family="poisson", hurdle="~ x", method="ML")


def altered(fit, **changes):
    return HGLMResults(replace(fit._tested, **changes), fit._spec, None)


@pytest.mark.parametrize(
    ("held", "of_scale", "of_term"), [({}, 1, 1), ({"scale": 3.0}, 0, 1), ({"g": 2.0}, 1, 0)]
)
def test_the_criteria_count_what_was_estimated(rows, held, of_scale, of_term):
    fit = hglm.fit("y ~ x + (1 | g)", rows, weights="w", fixed=held)
    x = np.column_stack([np.ones(70), rows["x"]])
    z = np.eye(7)[rows["g"]]
    variances = fit.scale / rows["w"].to_numpy()
    both = np.hstack([x, z])
    prior = np.diag([0, 0, *[1 / fit.lambdas["g"]] * 7])
    hat = both @ np.linalg.solve(both.T / variances @ both + prior, both.T / variances)
    conditional = stats.norm.logpdf(rows["y"], hat @ rows["y"], np.sqrt(variances)).sum()
    assert_allclose(fit.conditional_aic, -2 * conditional + 2 * (np.trace(hat) + of_scale))

    covariance = np.diag(variances) + fit.lambdas["g"] * z @ z.T
    marginal = stats.multivariate_normal.logpdf(rows["y"], x @ fit.params, covariance)
    k = 2 + of_scale + of_term
    assert (fit.df_modelwc, fit.df_resid) == (k, 68)
    assert_allclose([fit.aic, fit.bic], -2 * marginal + k * np.array([2, np.log(70)]))
    assert ("Scale (fixed)" in tables.facts(fit, rounded=False)) == (not of_scale)
    assert ("Dispersion given, not estimated: g." in tables.notes(fit)) == (not of_term)


def test_the_conditional_aic_counts_each_coefficient_of_the_dispersion(rows):
    fit = hglm.fit("y ~ x", rows, dispersion="~ f", method="ML")
    spread = np.sqrt(fit.predict(rows, which="dispersion"))
    assert_allclose(fit.conditional_aic, -2 * stats.norm.logpdf(fit.resid, 0, spread).sum() + 10)
    assert_allclose(np.exp(fit.dispersion_params["Intercept"]), spread[rows["f"] == "a"] ** 2)


def test_the_table_of_coefficients_is_least_squares(linear):
    fit, exact = linear
    table = tables.fixed_effects(fit, 0.1)
    assert list(table) == ["coef", "std err", "t", "P>|t|", "[0.05", "0.95]"]
    expected = [exact.params, exact.bse, exact.tvalues, exact.pvalues, exact.conf_int(0.1)]
    assert_allclose(table, pd.concat(expected, axis=1).loc[table.index], rtol=1e-4)
    assert_allclose(fit.dispersion_params, [np.log(exact.scale)])
    assert tables.notes(fit) == [
        "The tests and intervals have Satterthwaite's 66 degrees of freedom."
    ]
    assert f"{exact.tvalues['x']:.2f} " in str(fit.summary())


def test_wald_tests_of_constraints_with_a_target(linear):
    fit, exact = linear
    hypothesis = "x = 1.5, f[T.b] - f[T.c] = 0.3"
    wald = exact.wald_test(hypothesis, use_f=False, scalar=True)
    test = fit.wald_test(hypothesis)
    assert_allclose([test.statistic, test.df, test.pvalue], [wald.statistic, 2, wald.pvalue], 1e-5)
    each = exact.t_test(hypothesis)
    expected = np.column_stack([each.effect, each.tvalue, each.pvalue, each.conf_int(0.2)])
    table = fit.t_test(hypothesis, 0.2)[["estimate", "z", "pvalue", "lower", "upper"]]
    assert_allclose(table, expected, rtol=1e-4)
    assert_allclose(fit.f_test(hypothesis).pvalue, exact.f_test(hypothesis).pvalue, rtol=1e-4)
    assert fit.anova("II").equals(fit.anova(2))
    assert fit.anova("III").equals(fit.anova(3))


@pytest.mark.filterwarnings("ignore:These columns are combinations")
def test_aliased_and_held_columns_are_noted_and_not_tested(rows):
    fit = hglm.fit("y ~ x + I(2 * x) + f", rows, restrict={"f": {"b": 0.5}})
    assert tables.notes(fit)[1:] == [
        "Restricted, not estimated: f[T.b].",
        "Aliased, with no coefficient: I(2 * x).",
    ]
    assert fit.wald_test_terms()["df"].to_dict() == {"Intercept": 1, "x": 1, "f": 1}
    assert fit.bse.isna().tolist() == fit.df.isna().tolist() == [False, False, True, True, False]
    for hypothesis in ([0, 1, 1, 0, 0], [0, 0, 0, 1, 0]):
        with pytest.raises(ModelError, match="Each constraint"):
            fit.wald_test(np.array([hypothesis]))
    with pytest.raises(ModelError, match="Each constraint"):
        fit.wald_test("I(2 * x)")


@pytest.mark.filterwarnings("ignore:cap=8 cuts")
def test_the_facts_of_a_capped_fit(rows):
    fit = hglm.fit(
        "n ~ offset(x / 9)",
        rows.assign(e=rows["w"][::-1].to_numpy(), k=1 + rows["g"], o=0.1),
        family="quasipoisson",
        exposure="e",
        weights="k",
        offset="o",
        cap=8,
    )
    k = 1 + rows["g"]
    facts = tables.facts(fit, rounded=False)
    assert [facts[x] for x in ("Exposure", "Weights", "Offset")] == ["e", "k", "x / 9 + o"]
    expected = {
        "Total exposure": rows["w"].sum(),
        "Total weight": k.sum(),
        "Weighted response": k @ rows["n"],
        "Cap": 8,
        "Rows capped": (rows["n"] > 8).sum(),
        "Large-loss loading": k @ rows["n"] / (k @ rows["n"].clip(upper=8)),
        "Fitted / actual": 1,
    }
    assert_allclose([facts[name] for name in expected], list(expected.values()), rtol=1e-6)
    assert any(note.startswith("The loading is") for note in tables.notes(fit))
    totals = replace(fit._estimates.totals, fitted=3.0, actual=4.0)
    assert tables.facts(altered(fit, totals=totals), rounded=True)["Fitted / actual"] == "0.7500"
    assert np.isnan(altered(fit, totals=replace(totals, actual=0.0)).balance)


def test_a_plain_fit_has_only_the_plain_facts(rows):
    fit = hglm.fit("y ~ x", rows, method="ML")
    exact = smf.ols("y ~ x", rows).fit()
    facts = tables.facts(fit, rounded=True)
    assert list(facts) == [
        *("Response", "Family", "Link", "Method", "Integration", "Observations", "Converged"),
        *("Iterations", "Total response", "Fitted / actual", "Scale", "Pearson's scale"),
        *("Deviance", "Log-likelihood", "Restricted", "AIC", "BIC", "Conditional AIC"),
    ]
    assert (facts["Converged"], facts["Log-likelihood"]) == ("yes", f"{exact.llf:.3f}")
    assert_allclose(tables.facts(fit, rounded=False)["AIC"], exact.aic + 2)
    assert list(tables.fixed_effects(fit))[2:] == ["z", "P>|z|", "[0.025", "0.975]"]
    assert (tables.notes(fit), fit.boundary, fit.llf_error) == ([], [], 0)
    assert fit.zero_params.empty
    assert repr(fit) == "<HGLMResults: y ~ x; gaussian, ML>"


def test_a_hurdles_table_is_the_logistic_regressions(rows, hurdle):
    exact = smf.logit("zero ~ x", rows.assign(zero=1 * (rows["n"] == 0))).fit(disp=False)
    expected = pd.concat([exact.params, exact.bse, exact.pvalues, exact.conf_int(0.1)], axis=1)
    assert_allclose(tables.full_report(hurdle, 0.1).tables["Log odds of a zero"], expected, 1e-4)
    assert_allclose(hurdle.dispersions(0.1), expected.iloc[:, [0, 1, 3, 4]], rtol=1e-4)
    assert_allclose(hurdle.predict(rows, which="zero"), special.expit(exact.fittedvalues), 1e-4)
    assert hurdle.df_modelwc == 4
    facts = tables.facts(hurdle, rounded=False)
    assert facts["Hurdle formula"] == "x"
    assert_allclose(facts["-2 log f(y | v)"], -2 * hurdle.llf)


def test_the_tables_of_a_term_with_slopes(rows, mixed):
    fit = hglm.fit("y ~ x + (1 + x | g)", rows)
    exact = smf.mixedlm("y ~ x", rows, groups="g", re_formula="~x").fit().cov_re.to_numpy()
    spread = np.sqrt(exact.diagonal())
    parts = tables.full_report(fit, 0.05).tables
    expected = np.column_stack([[7, 7], spread**2, spread])
    assert_allclose(parts["Random effects"][["levels", "lambda", "std dev"]], expected, rtol=0.01)
    assert_allclose(parts["Correlations"]["correlation"], exact[0, 1] / spread.prod(), atol=0.01)
    assert parts["Correlations"].iloc[0, :2].tolist() == ["Intercept", "x"]
    assert "df" in tables.fixed_effects(mixed)
    assert fit.lambdas.empty
    assert tables.correlations(hglm.fit("y ~ x + (1 + x || g)", rows)._estimates).empty


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({"converged": False}, "The fit did NOT converge: these are not estimates."),
        ({"renewed": 1200}, "The effects were updated with 1,200 later rows."),
        ({"likelihood_error": 0.123}, "a Monte Carlo error of 0.12."),
        ({"scale_on_bound": True}, "On the boundary (zero, singular or at a limit): scale."),
        ({"separated": np.array([False, True, False, False])}, "no finite estimate: x."),
    ],
)
def test_each_state_has_its_note(mixed, changes, note):
    (added,) = set(tables.notes(altered(mixed, **changes))) - set(tables.notes(mixed))
    assert added.endswith(note)


def test_a_fit_that_did_not_converge_says_so_first(mixed):
    failed = altered(mixed, converged=False)
    assert "NOT" in tables.notes(failed)[0]
    assert tables.facts(failed, rounded=True)["Converged"] == "NO"
    assert repr(failed).endswith(", NOT converged>")


@pytest.mark.parametrize(
    ("n_levels", "held", "noted"), [(29, None, True), (30, None, False), (29, {"k": 1.0}, False)]
)
def test_normal_tests_on_few_levels_are_called_optimistic(rows, n_levels, held, noted):
    fit = hglm.fit("y ~ (1 | k)", rows.assign(k=rows.index % n_levels), ddf="normal", fixed=held)
    assert any("optimistic" in note for note in tables.notes(fit)) == noted


@pytest.mark.parametrize(("k", "noted"), [(5, False), (6, True), (30, False)])
def test_a_smooth_that_fills_its_basis_is_noted(k, noted):
    x = np.linspace(0, 1, 80)
    y = np.sin(9 * x) + np.random.default_rng(0).normal(0, 0.1, 80)
    fit = hglm.fit(f"y ~ s(x, k={k})", {"x": x, "y": y})
    assert any("try a larger k: s(x)" in note for note in tables.notes(fit)) == noted
    row = fit.smooths.loc["s(x)"]
    assert_allclose(row[["edf", "most"]], [fit.leverages.sum() - 1, k - 1])
    assert fit.wald_test("s(x)").statistic == row["statistic"]
    assert_allclose(fit.f_test("s(x)").statistic, row["statistic"] / row["df"])
    assert list(tables.summary(fit, 0.05).tables["Fixed effects"].index) == ["Intercept"]


def test_the_notes_name_the_covariance_and_the_degrees_of_freedom(rows, mixed):
    assert tables.notes(mixed) == [
        "The tests and intervals have Satterthwaite's degrees of freedom."
    ]
    for options, words in (
        ({"ddf": "kenward-roger"}, "Kenward and Roger's"),
        ({"cov_type": "marginal"}, "errors allow for the uncertainty"),
    ):
        assert words in " ".join(tables.notes(hglm.fit("y ~ x + (1 | g)", rows, **options)))


def test_a_double_hglm_has_intervals_for_the_means_of_new_rows(rows):
    fit = hglm.fit("y ~ x", rows, dispersion="~ (1 | g)", ddf="normal", intervals="plug-in")
    band = fit.predict_interval({"x": [0.0], "g": 0})
    assert_allclose(band[["lower", "upper"]], fit.conf_int().iloc[:1], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(which="zero"), "needs a model with inflation"),
        (lambda fit: fit.predict_interval(kind="prediction", effects="fixed"), "is for a mean"),
        (lambda fit: fit.simulate(0), "n must"),
        (lambda fit: fit.bootstrap(0), "n must"),
        (lambda fit: fit.check_zeros(0), "n must"),
        (lambda fit: altered(fit).dispersions(method="profile"), "needs the fitted rows"),
    ],
)
def test_what_a_fit_refuses(mixed, call, message):
    with pytest.raises(ModelError, match=message):
        call(mixed)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "EQL"}, "EQL maximises"), ({"scale": "pearson"}, "moments")],
)
def test_only_a_likelihood_has_profile_intervals(rows, options, message):
    fit = hglm.fit("np.exp(y / 9) ~ x + (1 | g)", rows, family="gamma", **options)
    with pytest.raises(ModelError, match=message):
        fit.dispersions(method="profile")
