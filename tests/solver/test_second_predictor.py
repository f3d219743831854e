"""Models with a second predictor, and the further families, against independent computations."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.othermod.betareg import BetaModel

import hglm
from benchmarks.second_predictor import fleets
from hglm import HGLM, cli, errors
from hglm.compare import cross_validate, likelihood_ratio
from hglm.sklearn import HGLMRegressor
from hglm.solver import Options
from hglm.solver.methods import make_criterion
from hglm.solver.rows import lay_out
from hglm.solver.search import start


def rows(n=1_200, levels=30, seed=0):
    rng = np.random.default_rng(seed)
    v, b = np.random.default_rng(99).normal(0, 0.5, (2, levels))
    data = pd.DataFrame(
        {"g": np.arange(n) % levels, "x": rng.normal(size=n), "e": rng.uniform(0.5, 2, n)}
    )
    data["f"] = rng.choice(list("abcde"), n)
    eta = 0.7 + 0.3 * data["x"] + v[data["g"]]
    zeta = -0.7 + 0.5 * data["x"] + b[data["g"]]
    kept = rng.random(n) > special.expit(zeta)
    mu, chance = np.exp(eta), special.expit(eta - 1)
    return data.assign(
        count=kept * rng.poisson(data["e"] * mu * rng.gamma(5, 0.2, n)),
        spread=rng.poisson(rng.gamma(np.exp(-zeta), mu * np.exp(zeta))),
        positive=stats.poisson.ppf(rng.uniform(np.exp(-mu * data["e"]), 1), mu * data["e"]),
        amount=kept * rng.gamma(2, mu / 2),
        size=rng.gamma(2 * np.exp(-zeta), mu * np.exp(zeta) / 2),
        level=eta + np.exp(zeta / 2) * rng.normal(size=n),
        wild=eta + rng.standard_t(4, n),
        share=rng.beta(9 * chance, 9 * (1 - chance)),
        hits=rng.binomial(12, rng.beta(4 * chance, 4 * (1 - chance))),
    )


DATA = rows()
BOTH = "~ x + (1 | g)"
MODELS = {
    "inflated": ("count", {"family": "poisson", "inflation": BOTH, "exposure": "e"}),
    "inflated NB": ("count", {"family": "negative_binomial", "inflation": "~ x", "exposure": "e"}),
    "hurdle": (
        "count",
        {"family": "negative_binomial", "hurdle": "~ log(e) + (1 | g)", "exposure": "e"},
    ),
    "hurdle gamma": ("amount", {"family": "gamma", "hurdle": BOTH}),
    "double gamma": ("size", {"family": "gamma", "dispersion": BOTH}),
    "double normal": ("level", {"dispersion": BOTH}),
    "alpha": ("spread", {"family": "negative_binomial", "dispersion": BOTH}),
    "truncated": ("positive", {"family": "truncated_poisson", "exposure": "e"}),
    "linear NB": ("spread", {"family": "negative_binomial_1"}),
    "t": ("wild", {"family": "student_t"}),
    "beta": ("share", {"family": "beta"}),
    "beta-binomial": ("cbind(hits, 12 - hits)", {"family": "beta_binomial"}),
}
every_model = pytest.mark.parametrize("name", MODELS)


def fitted(name, data=DATA, terms="x + (1 | g)", **more):
    response, settings = MODELS[name]
    return hglm.fit(f"{response} ~ {terms}", data, **settings | more)


def response_of(name, data):
    return data["hits"] / 12 if name == "beta-binomial" else data[MODELS[name][0]]


@pytest.mark.parametrize("integration", ["closed_form", "levels"])
@every_model
def test_the_gradient_matches_finite_differences(name, integration):
    response, settings = MODELS[name]
    model = HGLM.from_formula(f"{response} ~ x + f + (1 | g)", DATA[:500], **settings)
    problem = model._problem({})
    with np.errstate(all="ignore"):
        h, parameters, coef = start(problem, lay_out(problem, 1))
        criterion = make_criterion(h, parameters, Options("ML", integration))
        x = criterion.first_x(coef)
        x += np.random.default_rng(0).uniform(0.02, 0.1, len(x))
        point = criterion.evaluate(x, coef, 1e-20)
        for step in np.random.default_rng(1).normal(0, 1e-4, (2, len(x))):
            above, below = (criterion.evaluate(x + s, point, 1e-20).value for s in (step, -step))
            assert_allclose(
                point.gradient @ step,
                (above - below) / 2,
                rtol=2e-3 if integration == "levels" else 5e-5,
            )


def test_with_no_effects_they_are_statsmodels_fits():
    x = sm.add_constant(DATA["x"])
    fit = fitted("inflated", terms="x", inflation="~ x")
    exact = sm.ZeroInflatedPoisson(DATA["count"], x, x, exposure=DATA["e"]).fit(
        disp=0, method="newton"
    )
    assert_allclose([*fit.zero_params, *fit.params, fit.llf], [*exact.params, exact.llf], rtol=1e-5)
    assert_allclose(fit.predict(), exact.predict(), rtol=1e-5)
    assert_allclose(fit.aic, exact.aic)
    fit = fitted("beta", terms="x", method="ML")
    exact = BetaModel(DATA["share"], x).fit(disp=0)
    assert_allclose(
        [*fit.params, -np.log(fit.scale), fit.llf], [*exact.params, exact.llf], rtol=1e-4
    )
    fit = fitted("linear NB", terms="x", method="ML")
    exact = sm.NegativeBinomial(DATA["spread"], x, "nb1").fit(disp=0)
    assert_allclose(
        [*fit.params, fit.family_params["alpha"], fit.llf], [*exact.params, exact.llf], rtol=1e-4
    )
    fit = fitted("t", terms="1", method="ML")
    found = fit.family_params["df"], fit.params.item(), fit.scale**0.5
    assert_allclose(found, stats.t.fit(DATA["wild"]), rtol=1e-3)


def test_a_hurdle_is_its_two_parts():
    fit = fitted("hurdle gamma", method="ML")
    like_r = {"method": "ML", "random": "normal"}
    zeros = hglm.fit("1 * (amount == 0) ~ x + (1 | g)", DATA, family="binomial", **like_r)
    amounts = hglm.fit("amount ~ x + (1 | g)", DATA.query("amount > 0"), family="gamma", **like_r)
    assert_allclose([fit.llf, fit.scale], [zeros.llf + amounts.llf, amounts.scale], rtol=1e-6)
    assert_allclose(fit.lambdas[["g", "zero(g)"]], [*amounts.lambdas, *zeros.lambdas], rtol=1e-4)
    assert_allclose(fit.predict(which="zero"), zeros.predict(), rtol=1e-4)
    assert_allclose(fit.predict(which="conditional"), amounts.predict(DATA), rtol=1e-4)
    assert_allclose(fit.predict(), (1 - zeros.predict()) * amounts.predict(DATA), rtol=1e-4)


@pytest.mark.parametrize("partitions", [0, 2])
def test_a_hurdle_keeps_heavy_tailed_amounts_from_passing_for_effects(partitions):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(0, 100, 6_000)})
    data["y"] = rng.lognormal(0, 1.3, 6_000) * (rng.random(6_000) < 0.5)
    table = dd.from_pandas(data, partitions) if partitions else data
    with pytest.warns(errors.DispersionWarning, match="from moments"):
        fit = hglm.fit("y ~ (1 | g)", table, family="gamma", hurdle="~ 1")
    alone = hglm.fit(
        "y ~ (1 | g)", data[data["y"] > 0], family="gamma", random="normal", scale="pearson"
    )
    assert_allclose([fit.scale, *fit.lambdas], [alone.scale, *alone.lambdas], rtol=1e-3, atol=1e-6)
    assert fit.lambdas.item() < 0.02
    assert_allclose(fit.balance, 1, atol=0.01)
    with pytest.warns(errors.DispersionWarning, match="heavier tail"):
        hglm.fit("y ~ (1 | g)", data[data["y"] > 0], family="gamma", dispersion="~ (1 | g)")


def test_a_double_hglm_is_close_to_numerical_integration():
    data = fleets("gaussian", 40, 12, np.random.default_rng(1))
    y = data["y"].to_numpy().reshape(40, 12)
    nodes, weights = hermegauss(60)
    squares = np.square(y - y.mean(axis=1, keepdims=True)).sum(axis=1, keepdims=True)

    def minus_llf(x):
        """Given a fleet's φ its mean effect has a closed integral, which leaves one dimension."""
        phi = np.exp(x[1] + np.exp(x[3] / 2) * nodes)
        within = -(11 * np.log(2 * np.pi * phi) + np.log(12) + squares / phi) / 2
        between = stats.norm.logpdf(y.mean(axis=1)[:, None], x[0], np.sqrt(np.exp(x[2]) + phi / 12))
        return -special.logsumexp(within + between, axis=1, b=weights / weights.sum()).sum()

    exact = optimize.minimize(minus_llf, np.zeros(4))
    fit = hglm.fit("y ~ (1 | fleet)", data, dispersion="~ (1 | fleet)", method="ML")
    assert_allclose(fit.llf, -exact.fun, atol=0.5)
    assert_allclose([fit.params.item(), fit.dispersion_params.item()], exact.x[:2], atol=0.02)
    assert_allclose(fit.lambdas, np.exp(exact.x[2:]), rtol=0.03)
    table = fit.random_effects["fleet"]
    phi = fit.predict(data[::12], effects="mode", which="dispersion").to_numpy()
    assert_allclose(table["z"], 12 / (12 + phi / fit.lambdas["fleet"]), rtol=1e-6)


def test_with_no_variance_in_the_dispersion_it_is_the_formulas_fit():
    data = DATA[:150]
    plain = fitted("double normal", data, dispersion="~ x")
    double = fitted("double normal", data, fixed={"dispersion(g)": 1e-9})
    assert_allclose(double.dispersion_params, plain.dispersion_params, atol=2e-3)
    assert_allclose(double.lambdas["g"], plain.lambdas["g"], rtol=0.01)


def test_thin_levels_with_extra_zeros_are_integrated_accurately():
    rng = np.random.default_rng(2)
    y = rng.poisson(np.exp(rng.normal(0, 0.8, (400, 1))), (400, 4)) * (rng.random((400, 4)) > 0.3)
    nodes, weights = hermegauss(60)

    def minus_llf(x):
        pi = special.expit(x[1])
        chances = (1 - pi) * stats.poisson.pmf(
            y[..., None], np.exp(x[0] + np.exp(x[2] / 2) * nodes)
        )
        return -np.log(
            (chances + pi * (y[..., None] == 0)).prod(axis=1) @ weights / weights.sum()
        ).sum()

    exact = optimize.minimize(minus_llf, [0, -1, -0.5])
    data = {"y": y.ravel(), "g": np.arange(1_600) // 4}
    fit = hglm.fit("y ~ (1 | g)", data, family="poisson", inflation="~ 1")
    assert_allclose([*fit.params, *fit.zero_params, *np.log(fit.lambdas)], exact.x, atol=5e-3)
    assert_allclose(fit.llf, -exact.fun, atol=0.05)


@every_model
def test_everything_that_follows_a_fit(name, tmp_path):
    fit = fitted(name)
    assert fit.converged
    y = response_of(name, DATA)
    assert_allclose(fit.balance, fit.predict().sum() / y.sum(), rtol=1e-5)
    assert_allclose(fit.balance, 1, atol=0.03)
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.001
    assert_allclose(fit.residuals("pearson").var(), fit.scale, rtol=0.2)
    assert np.corrcoef(fit.residuals(), fit.residuals("response"))[0, 1] > 0.7
    draws = fit.simulate(20, effects="mode", seed=0) / (12 if name == "beta-binomial" else 1)
    assert_allclose(draws.mean(axis=None), fit.fittedvalues.mean(), rtol=0.03)
    assert list(fit.bootstrap(2, seed=0).dropna(how="all")) == [
        *fit.params.index,
        *fit.dispersions().index,
    ]

    new = rows(seed=1)[:300]
    trials = {"weights": 12} if name == "beta-binomial" else {}
    ends = fit.predict_interval(new, "prediction", alpha=0.2, **trials)
    assert (
        0.73
        < response_of(name, new).between(ends["lower"] - 1e-9, ends["upper"] + 1e-9).mean()
        < 0.97
    )
    new.loc[:20, "g"] = 99
    band = fit.predict_interval(new)
    assert ((band["lower"] < band["mean"]) & (band["mean"] < band["upper"])).all()
    total = fit.predict_total(new, **trials)
    assert_allclose(total["mean"], fit.predict(new).sum())
    assert (
        abs(total["mean"].item() - response_of(name, new).sum())
        < 3.5 * total["prediction_se"].item()
    )

    fit.save(tmp_path / "fit.json", intervals=True)
    loaded = hglm.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.predict_interval(new), band)
    for effects in ("mode", "population", "fixed"):
        assert_allclose(loaded.predict(new, effects), fit.predict(new, effects))
    fit.export(tmp_path / "fit.md")


@pytest.mark.parametrize("name", ["hurdle", "truncated", "inflated"])
@pytest.mark.slow
def test_the_population_mean_is_that_of_simulation(name):
    fit = fitted(name, DATA[:300])
    simulated = fit.simulate(1_500, seed=0).mean(axis=None)
    assert_allclose(fit.predict(effects="population").mean(), simulated, rtol=0.012)


@pytest.mark.parametrize("name", ["inflated", "double gamma", "beta"])
@pytest.mark.slow
def test_partitions_smooths_and_held_relativities(name):
    settings = {"terms": "s(x, k=5) + f + (1 | g)", "restrict": {"f": {"b": 1.1}}}
    fit = fitted(name, **settings)
    assert_allclose(np.exp(fit.params["f[T.b]"]), 1.1)
    partitioned = fitted(
        name, dd.from_pandas(DATA.sort_values("g", ignore_index=True), 2), **settings
    )
    assert_allclose(partitioned.predict(DATA), fit.predict(), rtol=2e-3)


def test_likelihood_ratios():
    plain = fitted("double normal", dispersion="~ x")
    test = likelihood_ratio(plain, fitted("double normal"))
    assert (test.df, test.pvalue < 1e-4) == (1, True)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)
    small, large = (
        fitted("inflated", inflation=x, method="ML", random="normal") for x in (None, "~ 1")
    )
    assert_allclose(likelihood_ratio(small, large).statistic, 2 * (large.llf - small.llf))
    alpha = fitted("inflated NB", inflation=None, dispersion="~ f", random="normal")
    with pytest.raises(errors.ModelError, match="differ in kind"):
        likelihood_ratio(fitted("inflated NB"), alpha)
    gaussian = fitted("t", family="gaussian")
    assert likelihood_ratio(gaussian, fitted("t")).pvalue < 1e-6


@pytest.mark.slow
def test_the_checks_see_what_is_there_and_no_more():
    poisson = hglm.fit(
        "count ~ x + (1 | g)", DATA, family="poisson", exposure="e", scale="likelihood"
    )
    for test in (poisson.check_zeros(39), poisson.check_dispersion(n=39)):
        assert (test.statistic > 1.3, test.pvalue) == (True, 0.05)
    right = fitted("inflated NB", inflation=BOTH)
    assert min(right.check_zeros(19).pvalue, right.check_dispersion(n=19).pvalue) > 0.1
    assert fitted("double normal", dispersion="~ x").check_dispersion("g", 39).pvalue == 0.025
    assert fitted("t").check_dispersion("g", 39).pvalue > 0.1
    with pytest.raises(errors.ModelError, match="no zeros"):
        fitted("beta").check_zeros()


def test_a_tariff_where_the_mean_is_a_product():
    for fit in (fitted("double gamma"), fitted("inflated", inflation="~ 1")):
        assert_allclose(fit.tariff().predict(DATA), fit.predict(DATA, exposure=1))


def test_the_command_line_scikit_learn_and_cross_validation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("rows.csv", index=False)
    fit = fitted("inflated")
    flags = ["--family", "poisson", "--exposure", "e", "--inflation", BOTH, "--save", "fit.json"]
    assert cli.main(["fit", "rows.csv", fit.formula, *flags]) == 0
    assert cli.main(["predict", "fit.json", "rows.csv", "--which", "zero", "-o", "out.csv"]) == 0
    assert_allclose(pd.read_csv("out.csv")["prediction"], fit.predict(which="zero"), rtol=1e-5)
    settings = MODELS["inflated"][1]
    regressor = HGLMRegressor("x + (1 | g)", **settings).fit(DATA[["x", "g", "e"]], DATA["count"])
    assert_allclose(regressor.predict(DATA[["x", "g", "e"]]), fit.predict(), rtol=1e-6)
    scores = cross_validate({"all": fit.formula, "flat": "count ~ 1"}, DATA, folds=2, **settings)
    assert scores.table["deviance"].idxmin() == "all"


def test_missing_values_in_the_second_formula():
    data = DATA.assign(z=DATA["e"].mask(DATA.index < 5))
    with pytest.warns(errors.DataWarning, match="z"):
        fit = fitted("inflated", data, inflation="~ z")
    assert_allclose(fit.llf, fitted("inflated", DATA[5:], inflation="~ e").llf)
    assert list(fit.predict(data).isna()[:6]) == [True] * 5 + [False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted("inflated", hurdle="~ 1"), "one formula beside"),
        (lambda: fitted("inflated NB", dispersion="~ x"), "one formula beside"),
        (lambda: fitted("double gamma", dispersion=None, inflation="~ 1"), "give hurdle="),
        (lambda: fitted("truncated", family="poisson", inflation="~ 1"), "never zero"),
        (lambda: fitted("inflated", inflation="~ offset(x)"), "no offset"),
        (lambda: fitted("inflated", inflation="count ~ x"), "no response"),
        (lambda: fitted("inflated", method="EQL"), "by HL11 or ML"),
        (lambda: fitted("truncated", weights="e"), "neither weights"),
        (lambda: fitted("truncated", rebalance=True), "rebalance"),
        (lambda: fitted("truncated").check_zeros(), "no zeros"),
        (lambda: hglm.fit("I(hits > 5) ~ x", DATA, family="beta_binomial"), "one trial a row"),
        (lambda: fitted("hurdle", exposure="e / 2").predict(DATA, exposure=1), "reads 'e' too"),
        (lambda: fitted("hurdle gamma", weights=np.sign(DATA["amount"])), "give those of zeros"),
        (lambda: fitted("inflated").tariff(), "no product"),
        (lambda: fitted("inflated").update(DATA), "second predictor"),
        (lambda: fitted("t").predict(which="zero"), "inflation= or hurdle="),
        (lambda: fitted("double normal", ddf="kenward-roger"), "Kenward"),
        (lambda: fitted("beta", DATA.assign(share=DATA["share"].round())), "above 0 and below 1"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(errors.HGLMError, match=message):
        call()


def test_what_is_warned_of():
    with pytest.warns(errors.DataWarning, match=r"Add log\(e\)"):
        fitted("hurdle", hurdle="~ 1")
    with pytest.warns(errors.DataWarning, match="Add its logarithm"):
        fitted("hurdle", terms="offset(log(e))", exposure=None, hurdle="~ x")
    rng = np.random.default_rng(0)
    with pytest.warns(errors.ApproximationWarning, match="3 rows a level"):
        hglm.fit("y ~ (1 | fleet)", fleets("gaussian", 200, 3, rng), dispersion="~ (1 | fleet)")
    data = DATA.assign(count=rng.binomial(4, 0.3, len(DATA)), e=1.0)
    with pytest.warns(errors.SeparationWarning, match="no more zeros"):
        fit = fitted("inflated", data, inflation="~ 1", cov_type="conditional", intervals="plug-in")
    assert_allclose(fit.predict_interval(data[:5], "prediction")["upper"], 4, atol=1)
    assert (fit.predict_interval(data[:5])["lower"] > 1).all()


def test_an_exposure_in_a_prediction_reaches_the_hurdle():
    fit = fitted("hurdle")
    assert_allclose(
        fit.predict(DATA.drop(columns="e"), exposure=0.1), fit.predict(DATA.assign(e=0.1))
    )


def test_the_linear_negative_binomial_of_huge_counts():
    y = np.random.default_rng(0).gamma(5, 2e6, 2_000).round()
    fit = hglm.fit("y ~ 1", {"y": y}, family="negative_binomial_1")
    assert_allclose(fit.family_params["alpha"], 2e6, rtol=0.1)
