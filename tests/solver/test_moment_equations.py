"""The moment equations and the tests of a tail, against their definitions written out in pandas."""

import numpy as np
import pandas as pd
import pytest
from posed import maximum_of, problem_of
from pytest import approx
from scipy import optimize, special
from simulate import options, portfolio

import hglm
from hglm.families import Multiplicative, Normal
from hglm.plan.evidence import ModelFacts, gather
from hglm.solver import Options
from hglm.solver.moments.blend import _blended_error
from hglm.solver.moments.checks import agreements, check_scale
from hglm.solver.moments.estimate import _translate
from hglm.solver.thinness import coupling, thinness

POWERS = {"gamma": 2.0, "tweedie": 1.5, "poisson": 1.0}
KNOWN_MEAN = "y ~ 0 + offset(log(m)) + (1 | g)"


def rows_of(family, n=150, **keywords):
    return portfolio(family, n=n, **keywords).assign(m=lambda d: np.exp(0.3 * d["x"]))


def left_out(rows, power, ratio):
    """Each row's level's volume and relativity at φ / λ = ratio, with the row and without it."""
    volume = rows["w"] * rows["m"] ** (2 - power)
    claims = volume * rows["y"] / rows["m"]
    total, top = (x.groupby(rows["g"]).transform("sum") + ratio for x in (volume, claims))
    without = (top - claims) / (total - volume)
    return rows.assign(u=top / total, without=without, h=volume / total, z=1 - ratio / total)


@pytest.mark.parametrize("family", POWERS)
def test_the_check_of_the_scale(family):
    rows, power = rows_of(family), POWERS[family]
    fit = hglm.fit(KNOWN_MEAN, rows, **options(family), method="ML")
    found = check_scale(maximum_of(KNOWN_MEAN, rows, **options(family), method="ML"))
    mu = fit.fittedvalues
    squares = rows["w"] * (rows["y"] - mu) ** 2 / mu**power / fit.scale
    # The fourth cumulant of a Tweedie variable is p (2p − 1) φ³ μ^(3p − 2).
    weights = 1 / (2 + power * (2 * power - 1) * fit.scale / rows["w"] * mu ** (power - 2))
    kept = 1 - fit.effective_df / len(rows)
    ratios = squares.mean() / kept, np.average(squares, weights=weights) / kept
    assert (found.ratio, found.excess) == approx((ratios[0], min(ratios)), rel=1e-5)
    assert found.errors == approx(weights @ (squares - kept) / weights.sum() ** 0.5, abs=1e-4)
    assert found.masking == approx(fit.effective_df / weights.sum(), rel=1e-4)


def test_the_agreement_of_a_level_with_its_other_records():
    rows = rows_of("gamma")
    held = {"scale": 1.3, "g": 0.4}
    (found,) = agreements(maximum_of(KNOWN_MEAN, rows, held, **options("gamma")))
    fit = hglm.fit(KNOWN_MEAN, rows, **options("gamma"), fixed=held)
    own = left_out(rows, 2, 1.3 / 0.4)
    products = rows["w"] / 1.3 * (rows["y"] / fit.fittedvalues - 1) * np.log(own["without"])
    claimed = rows["w"] / 1.3 * (1 - own["h"]) * np.log(own["without"]) ** 2
    assert found.errors == approx(-products.sum() / np.sqrt(2 * products @ products), rel=1e-4)
    assert found.shortfall == approx(-products.sum() / claimed.sum(), rel=1e-4)


@pytest.fixture(scope="module", params=["gamma", "tweedie"])
def by_hand(request):
    """A fit by moments with a known mean, and the root of docs/claim-amounts.md's equations."""
    spread = {"gamma": 0.4, "tweedie": 0.7}[request.param]
    rows, p = rows_of(request.param, n=300, levels=(100, 1), spread=spread), POWERS[request.param]

    def calibration_terms(ratio):
        d = left_out(rows, p, ratio)
        return (
            d["w"]
            * d["m"] ** (1 - p)
            * (1 - d["h"])
            * (d["y"] - d["m"] * d["u"])
            * (d["without"] - 1)
        )

    ratio = optimize.brentq(lambda x: calibration_terms(x).sum(), 0.5, 500)
    d = left_out(rows, p, ratio)
    mean = d["m"] * d["without"]
    # E V(μ) = V(E μ) (1 + ½ p (p − 1) Var log μ), and Var log μ = φ h / (1 − h) / (w μ^(2−p)).
    spread = d["h"] / (1 - d["h"]) * (d["m"] * d["u"]) ** (p - 2) / d["w"]
    squares = d["w"] * ((1 - d["h"]) * (d["y"] - mean)) ** 2 / mean**p
    a = d["without"] ** p
    scale = a @ squares / (a @ (1 - d["h"] + squares * p * (p - 1) / 2 * spread))
    z = d.groupby("g")["z"].first()
    fit = hglm.fit(KNOWN_MEAN, rows, **options(request.param), scale="pearson")
    return fit, scale, scale / ratio, z, d


def test_phi_and_lambda_solve_the_documented_equations(by_hand):
    fit, scale, variance, z, rows = by_hand
    chi_squared = sum(s * (x / (1 - x) + np.log1p(-x)).sum() for s, x in ((1, z), (-1, rows["h"])))
    assert fit._estimates.plan.moments.calibration == (1.0,)
    assert fit.scale == approx(scale, rel=0.02)
    assert fit.lambdas["g"] / fit.scale == approx(
        variance / scale * (1 - 2 / chi_squared), rel=0.02
    )


@pytest.mark.parametrize("variance", [1e-8, 0.05, 0.4])
def test_a_variance_is_translated_so_that_u_varies_as_much(variance):
    """An inverse gamma u has variance λ / (1 − λ), a gamma one λ, and a lognormal e^λ − 1."""
    spread, slope = variance / (1 - variance), (1 - variance) ** -2
    source = Multiplicative(2.0)
    assert _translate(variance, source, source) == (variance, 1)
    assert _translate(variance, source, Multiplicative(1.0)) == approx((spread, slope), rel=2e-3)
    lognormal = np.log1p(spread), slope / (1 + spread)
    assert _translate(variance, source, Normal()) == approx(lognormal, rel=2e-3)


def test_the_quasi_likelihood_is_the_documented_one():
    rows = rows_of("gamma", n=80).assign(w=1.0)
    fit = hglm.fit("y ~ x + f", rows, family="gamma", scale="pearson")
    null = hglm.fit("y ~ 1", rows, family="gamma", method="ML", scale="likelihood")
    pearson = rows["y"].var() / rows["y"].mean() ** 2
    gain = null.deviance / (2 * pearson) * np.log(null.deviance / fit.deviance)
    assert fit.llf == approx(null.llf + gain)
    assert fit.conditional_aic == approx(-2 * fit.llf + 2 * 5, rel=1e-6)


@pytest.mark.parametrize("family", ["gamma", "tweedie"])
def test_the_intercept_makes_a_linear_equation_hold(family):
    rows, p = rows_of(family, levels=(40, 1)), POWERS[family]
    fit = hglm.fit("y ~ x + (1 | g)", rows, **options(family), scale="pearson")
    weights = rows["w"] * fit.predict(effects="fixed") ** (1 - p)
    assert weights @ fit.predict() == approx(weights @ rows["y"], rel=1e-6)


def test_thinness_is_one_over_the_information_of_equal_levels():
    """At the mode a level's information is its fitted total, which these equal totals make 6."""
    rows = pd.DataFrame({"g": np.arange(40) // 4, "y": np.resize([0, 1, 2, 3], 40), "x": 2.0})
    settings = {"family": "poisson", "random": "normal", "method": "HL01"}
    z = 6 / (6 + 1 / 0.5)
    found = thinness(maximum_of("y ~ (1 | g)", rows, {"g": 0.5}, **settings), 0)
    assert found == approx((1 / 6, 10 * z**2), rel=1e-6)
    # A column of twos with a quarter of the variance is the same model.
    found = thinness(maximum_of("y ~ (0 + x | g)", rows, {"g": 0.125}, **settings), 0)
    assert found == approx((1 / 6, 10 * z**2), rel=1e-6)


@pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
def test_thinness_of_slopes_and_of_a_series():
    rows = rows_of("poisson", n=60, levels=(5, 1)).assign(w=1.0, y=lambda d: d["y"].round())
    covariance = np.array([[0.5, 0.1], [0.1, 0.3]])
    settings = {"family": "poisson", "method": "HL01"}
    maximum = maximum_of("y ~ (1 + x | g)", rows, {"g": covariance}, **settings)
    mean = hglm.fit("y ~ (1 + x | g)", rows, fixed={"g": covariance}, **settings).fittedvalues
    z = np.column_stack([np.ones(60), rows["x"]])
    error = information = 0.0
    for level in range(5):
        own = z.T * (mean * (rows["g"] == level)).to_numpy() @ z
        variance = np.linalg.inv(own + np.linalg.inv(covariance))
        error += np.trace(variance @ own) * np.trace(variance @ z.T @ z / 60)
        information += np.trace(variance @ own @ variance @ own)
    assert thinness(maximum, 0) == approx((error / information, information), rel=1e-5)

    settings["random"] = hglm.AR1()
    fit = hglm.fit("y ~ 0 + (1 | g)", rows, **settings)
    variances = fit.random_effects["g"]["se"].to_numpy() ** 2
    credibility = fit.fittedvalues.groupby(rows["g"]).sum().to_numpy() * variances
    expected = np.average(variances, weights=credibility), credibility.sum()
    assert thinness(maximum_of("y ~ 0 + (1 | g)", rows, **settings), 0) == approx(
        expected, rel=1e-4
    )


def test_the_coupling_of_balanced_crossed_terms():
    """Each of 3 × 4 cells has information 2, so a pair's covariance is about 2 / (H_aa H_bb)."""
    a, b = np.indices((3, 4)).reshape(2, -1)
    rows = {"a": a, "b": b, "y": special.expit(a - b)}
    maximum = maximum_of("y ~ (1 | a) + (1 | b)", rows, {"scale": 0.5, "a": 0.25, "b": 1.0})
    assert coupling(maximum.criterion.h, maximum.mode) == approx(2 / ((8 + 4) * (6 + 1)))


def test_the_evidence_describes_each_term():
    rows = rows_of("gamma", levels=(40, 8))
    formula = "y ~ x + (1 | g) + (1 | h) + (0 + x | f)"
    settings = options("gamma") | {"random": {"h": "normal"}}
    pilot = maximum_of(formula, rows, {"h": 0.2}, **settings)
    problem = problem_of(formula, rows, {"h": 0.2}, **settings)
    found = gather(problem, ModelFacts(("g", "h", "f"), held=["h"]), pilot, Options())
    flags = [(x.held, x.conjugate, x.skewed, x.biased) for x in found.terms[:2]]
    assert flags == [(False, True, True, False), (True, False, False, True)]
    volumes = rows.groupby("g")["w"].sum()
    assert found.tail.sharings == approx((1 - len(volumes) / 150, 0, 0))
    variance = pilot.solution.terms[0].distribution.covariance[0, 0]
    ratio = found.tail.residuals.pearson / variance
    assert found.tail.shrinkages == approx(((ratio / (volumes + ratio)).mean(), 0, 0), rel=1e-6)
    assert (found.n_rows, found.n_columns, found.nested, found.iterative) == (150, 2, (), False)


@pytest.mark.parametrize(
    ("start", "end", "share", "expected"),
    [(2, 6, 0.25, 3), (np.nan, 6, 0.25, 6), (2, np.nan, 0.25, 2), (2, np.nan, 1, np.nan)],
)
def test_the_error_of_a_blend_where_an_end_is_zero_and_has_none(start, end, share, expected):
    assert _blended_error(start, end, share) == approx(expected, nan_ok=True)
