"""The ordinal family's density and derivatives, and the solver's use of them."""

import numpy as np
import pytest
from pytest import approx
from ratings import ERRORS, chances, fit_ordinal, hessian, jacobian, own_chances, ratings
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import hglm
from hglm.families import make_family
from hglm.solver import Options
from hglm.solver.methods import make_criterion
from hglm.solver.rows import lay_out
from hglm.solver.search import start
from hglm.solver.search.fallback import fall_back
from hglm.solver.search.newton import Optimum, maximise

pytestmark = pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
SCORES = np.array([0.0, 1.0, 4.0, 5.0, 9.0])
Y = np.tile(SCORES, 3)
ETA = np.linspace(-2.2, 1.9, 15)
WEIGHTS = np.linspace(0.5, 3, 15)
DATA = ratings()


@pytest.fixture(params=ERRORS)
def family(request):
    totals = dict(zip(SCORES, [3, 5, 2, 7, 4], strict=True))
    return make_family("ordinal", request.param).with_categories(totals)


def test_the_first_cuts_give_the_observed_shares(family):
    eta = family.flat_predictor(SCORES @ [3, 5, 2, 7, 4] / 21)
    assert chances(family.cuts, eta, family.link.name) == approx(
        np.array([3, 5, 2, 7, 4]) / 21, 0.01
    )


def test_the_distribution_is_scipys(family):
    table = chances(family.cuts, ETA, family.link.name)
    own = table[np.arange(15), np.arange(15) % 5]
    assert family.log_density(Y, ETA, WEIGHTS, 0)[0] == approx(WEIGHTS * np.log(own), rel=1e-5)
    up_to = table.cumsum(axis=1)[np.arange(15), np.arange(15) % 5]
    assert np.array(family.cdf(Y, ETA, 1.0)) == approx(np.array([up_to - own, up_to]))
    assert family.mean(ETA, None, 1.0) == approx(table @ SCORES)
    assert family.variance(ETA) == approx(table @ SCORES**2 - (table @ SCORES) ** 2)
    slopes = jacobian(lambda x: chances(family.cuts, ETA + x, family.link.name), np.zeros(1))[
        ..., 0
    ]
    assert family.expected_curvature(ETA) == approx((slopes**2 / table).sum(axis=1), rel=1e-5)
    draws = family.sample(np.random.default_rng(0), np.full(20_000, ETA[9]), np.ones(20_000))
    assert (draws[:, None] == SCORES).mean(axis=0) == approx(table[9], abs=0.01)


def test_a_chance_far_in_a_tail_keeps_its_digits(family):
    error = ERRORS[family.link.name]
    far = np.array([25.0, -6.0 if family.link.name == "cloglog" else -25.0])
    expected = [error.logcdf(family.cuts[0] - far[0]), error.logsf(family.cuts[-1] - far[1])]
    assert family.kernel_in_eta(SCORES[[0, -1]], far) == approx(expected)


def test_a_range_is_likeliest_where_the_density_is_equal_at_its_ends(family):
    middle = family.link.likeliest_middle(WEIGHTS)
    low, high = (ERRORS[family.link.name].pdf(middle + side * WEIGHTS) for side in (-0.5, 0.5))
    assert low == approx(high)


def test_derivatives_in_eta(family):
    def table(shift):
        return family.log_density(Y, ETA + shift, WEIGHTS, 3)

    assert table(0.0)[1:] == approx(jacobian(table, np.zeros(1))[:3, :, 0], rel=1e-5, abs=1e-7)
    kernel, score, curvature = family.expand(Y, ETA)
    own = np.array([kernel, score, -curvature, -family.third(Y, ETA)])
    assert WEIGHTS * own == approx(table(0.0))


def test_derivatives_in_the_gaps(family):
    point = family.search_box(1.0)[:, 0]

    def table(x):
        return family.at_search_point(x, 1.0).log_density(Y, ETA, np.ones(15), 2)

    in_cuts = family.in_own_cuts(Y, ETA, 2)
    found = np.stack(list(family.in_gaps(Y, in_cuts)), axis=-1)
    assert found == approx(jacobian(table, point), rel=1e-5, abs=1e-7)
    # The information is that about the cuts, so it leaves out the bend of their map.
    cuts, slopes = np.array(family.cuts), family.cuts_in_search_point
    categories = np.arange(15) % 5 + 1

    def total(x):
        return WEIGHTS @ np.log(own_chances(categories, cuts + x @ slopes, ETA, family.link.name))

    assert family.information(Y, in_cuts, WEIGHTS) == approx(-hessian(total, np.zeros(3)), rel=2e-3)


def criterion_of(terms, link, options):
    model = hglm.HGLM.from_formula(
        f"y ~ x + offset(o) + {terms}", DATA[:70], family="ordinal", link=link, weights="w"
    )
    problem = model._problem({})
    h, parameters, coef = start(problem, lay_out(problem, 1))
    criterion = make_criterion(h, parameters, options)
    return criterion, criterion.evaluate(criterion.first_x(coef) + 0.07, coef, 1e-20)


@pytest.mark.parametrize(
    ("terms", "link", "method", "integration"),
    [
        ("(1 + x | g) + (1 | h)", "logit", "ML", "laplace"),
        ("(1 | g) + (1 | h)", "probit", "HL01", "laplace"),
        ("s(o, k=4) + (1 | g)", "cloglog", "HL01", "laplace"),
        ("(1 | g)", "cloglog", "ML", "quadrature"),
        ("(1 | g) + (1 | h)", "logit", "ML", "levels"),
        ("(1 | g/f)", "logit", "ML", "nested"),
        ("(1 | g) + (1 | h)", "probit", "ML", "propagation"),
    ],
)
def test_the_gradient_matches_finite_differences(terms, link, method, integration):
    criterion, point = criterion_of(terms, link, Options(method, integration))

    def value(x):
        found = criterion.evaluate(x, point, 1e-20).value
        return found - getattr(criterion.correction, "cumulant_term", 0.0)

    tolerance = 2e-5 if criterion.correction.smooth else 5e-3
    assert point.gradient == approx(jacobian(value, point.x, 1e-3), rel=tolerance, abs=tolerance)


def test_the_slow_search_ends_where_the_quick_one_does():
    criterion, first = criterion_of("(1 | g)", "logit", Options("HL11", "laplace"))
    quick = maximise(criterion, first, criterion.bounds, 1e-12, 50)
    slow = fall_back(criterion, Optimum(first, first.x, False, 0, 1.0), 100)
    assert slow.converged
    assert slow.x == approx(quick.x, abs=0.02)


@pytest.mark.parametrize("cov_type", ["conditional", "marginal"])
def test_with_no_random_terms_the_default_is_statsmodels(cov_type):
    fit = fit_ordinal("y ~ x + o", DATA, link="probit", cov_type=cov_type)
    theirs = OrderedModel(DATA["y"], DATA[["x", "o"]]).fit(method="newton", disp=False)
    assert fit.llf == approx(theirs.llf)
    assert fit.params.to_numpy() == approx(theirs.params[:2].to_numpy(), abs=1e-5)
    assert fit.cov_params().to_numpy() == approx(theirs.cov_params().iloc[:2, :2].to_numpy(), 1e-3)
    assert fit.threshold_table()["se"].iloc[0] == approx(theirs.bse.iloc[2], rel=1e-3)
    assert fit.predict().to_numpy() == approx(np.asarray(theirs.predict()), abs=1e-5)


def test_with_no_terms_the_thresholds_are_the_observed_log_odds():
    shares = np.bincount(DATA["y"], DATA["w"]).cumsum()[1:-1] / DATA["w"].sum()
    table = fit_ordinal("y ~ 1", DATA, weights="w").threshold_table()
    assert table["estimate"].to_numpy() == approx(special.logit(shares))
    variances = 1 / (DATA["w"].sum() * shares * (1 - shares))
    assert table["se"].to_numpy() == approx(np.sqrt(variances), rel=1e-3)


def test_the_defaults_thresholds_maximise_the_exact_likelihood_at_its_lambda():
    fit = fit_ordinal("y ~ x + (1 | g)", DATA, integration="corrected")
    nodes, weights = special.roots_hermitenorm(60)
    effects = np.sqrt(fit.lambdas["g"]) * nodes[:, None]
    levels = np.eye(14)[DATA["g"]]

    def loss(x):
        own = own_chances(DATA["y"], x[1:], x[0] * DATA["x"].to_numpy() + effects)
        return -np.log(weights / weights.sum() @ np.exp(np.log(own) @ levels)).sum()

    found = np.array([*fit.params, *fit.thresholds])
    assert fit.llf == approx(-loss(found), abs=5e-3)
    assert found == approx(optimize.minimize(loss, found).x, abs=3e-3)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_two_categories_give_the_binomial_model(link):
    data = DATA.assign(y=1 * (DATA["y"] > 2))
    fit = fit_ordinal("y ~ x + (1 | g)", data, link=link)
    binary = hglm.fit("y ~ x + (1 | g)", data, family="binomial", link=link, random="normal")
    assert [-fit.thresholds.iloc[0], *fit.params] == approx(list(binary.params), abs=1e-3)
    assert (fit.llf, fit.lambdas["g"]) == approx((binary.llf, binary.lambdas["g"]), rel=1e-3)
    ours = fit.predict_interval(data[:9]).xs(1, axis=1, level=1)
    assert ours.to_numpy() == approx(binary.predict_interval(data[:9]).to_numpy(), abs=3e-3)


def test_reversing_the_categories_reverses_the_signs():
    fit, mirror = (fit_ordinal(f"{y} ~ x + (1 | g) + (1 | h)", DATA) for y in ("y", "I(-y)"))
    assert mirror.thresholds.to_numpy()[::-1] == approx(-fit.thresholds.to_numpy(), abs=2e-3)
    assert mirror.lambdas.to_numpy() == approx(fit.lambdas.to_numpy(), rel=5e-3)


def test_a_weight_is_that_many_rows():
    fit = fit_ordinal("y ~ x + (1 | g)", DATA, weights="w")
    repeated = fit_ordinal("y ~ x + (1 | g)", DATA.loc[DATA.index.repeat(DATA["w"])])
    assert fit.llf == approx(repeated.llf)
    ours, theirs = (x.threshold_table()[["estimate", "se"]].to_numpy() for x in (fit, repeated))
    assert ours == approx(theirs, rel=1e-3)


def test_residuals_are_their_formulas():
    data = ratings(600, link="cloglog")
    fit = fit_ordinal("y ~ x + f + (1 | g) + (1 | h)", data, link="cloglog", method="ML")
    table = chances(fit.thresholds, fit.predict(effects="mode", which="linear"), "cloglog")
    mean = table @ np.arange(1, 6)
    variance = table @ np.arange(1, 6) ** 2 - mean**2
    deviances = -2 * np.log(table[np.arange(600), data["y"] - 1])
    assert fit.fittedvalues.to_numpy() == approx(mean)
    assert fit.residuals("pearson").to_numpy() == approx((data["y"] - mean) / np.sqrt(variance))
    assert fit.residuals().to_numpy() == approx(np.sign(data["y"] - mean) * np.sqrt(deviances))
    assert fit.deviance == approx(deviances.sum())
    up_to = table.cumsum(axis=1)[np.arange(600), data["y"] - 1]
    within = (up_to - stats.norm.cdf(fit.residuals("quantile", seed=1))) / np.exp(-deviances / 2)
    assert stats.kstest(within, "uniform").pvalue > 0.01
    assert fit.icc["g"] == approx(fit.lambdas["g"] / (fit.lambdas.sum() + np.pi**2 / 6))
