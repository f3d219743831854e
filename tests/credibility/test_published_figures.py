"""Figures of R's actuar 3.3 and of Gisler and Müller."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hglm import credibility, datasets

STATES = datasets.hachemeister().assign(cohort=lambda d: np.where(d["state"].isin([1, 3]), 1, 2))
FIVE = STATES.drop_duplicates("state").sort_values("state").assign(quarter=13)
TWO_FACTORS = "{} ~ (1 | A) + (1 | B)"


@pytest.mark.parametrize(
    ("estimator", "collective", "between", "premiums"),
    [
        ("unbiased", 1683.7134, 89638.726, [2055.1654, 1523.7063, 1793.4436, 1442.9666, 1603.2854]),
        (
            "iterative",
            1688.8950,
            64366.507,
            [2053.0626, 1528.6347, 1789.9418, 1467.9773, 1604.8586],
        ),
    ],
)
def test_buhlmann_straub_matches_actuar(estimator, collective, between, premiums):
    fit = credibility.buhlmann_straub(
        "severity ~ (1 | state)", STATES, weights="claims", estimator=estimator
    )
    assert_allclose([fit.collective, fit.between, fit.within], [collective, between, 139_120_026])
    assert_allclose(fit.predict(FIVE), premiums)
    assert_allclose(fit.tables["state"]["estimate"], premiums)


@pytest.mark.parametrize(
    ("estimator", "structure", "premiums"),
    [
        (
            "buhlmann-gisler",
            [1742.2201, 87263.696, 13414.843],
            [2049.7326, 1522.0317, 1864.2801, 1488.5044, 1587.0967],
        ),
        (
            "ohlsson",
            [1745.0548, 88476.109, 11628.445],
            [2048.7503, 1523.2508, 1871.4913, 1494.2289, 1585.7484],
        ),
        (
            "iterative",
            [1746.2463, 88981.289, 10951.907],
            [2048.3237, 1523.7997, 1874.6254, 1496.5630, 1585.1687],
        ),
    ],
)
def test_hierarchical_credibility_matches_actuar(estimator, structure, premiums):
    fit = credibility.hierarchical(
        "severity ~ (1 | cohort/state)", STATES, weights="claims", estimator=estimator
    )
    assert_allclose([fit.collective, *fit.between], structure)
    assert_allclose(fit.predict(FIVE), premiums)


@pytest.mark.parametrize(
    ("intercept", "premiums"),
    [
        ("origin", [2436.752, 1650.533, 2073.296, 1507.070, 1759.403]),
        ("barycentre", [2456.519, 1651.005, 2071.252, 1596.987, 1697.871]),
    ],
)
def test_regression_credibility_matches_actuar(intercept, premiums):
    formula = "severity ~ quarter + (1 + quarter | state)"
    fit = credibility.regression(formula, STATES, weights="claims", intercept=intercept)
    assert fit.converged
    assert_allclose(fit.predict(FIVE), premiums, atol=1e-3)
    table = fit.tables["state"]
    assert_allclose(table["estimate"] @ [1, 13], premiums, atol=1e-3)
    z = fit.credibility_matrices.to_numpy().reshape(5, 2, 2)
    shrunk = np.einsum("jab,jb->ja", z, table["experience"] - fit.collective)
    assert_allclose(table["estimate"], fit.collective.to_numpy() + shrunk)


def row_of_premiums(fit):
    return fit.predict(pd.DataFrame({"A": "A1", "B": [f"B{j}" for j in range(1, 13)]}))


def test_additive_credibility_matches_the_paper():
    data = datasets.swiss_severity()
    fit = credibility.additive(TWO_FACTORS.format("severity"), data, weights="claims")
    assert_allclose([fit.collective, fit.within], [3512.29, 32_631_388], rtol=2e-6)
    assert_allclose(fit.between, [41_529, 112_334], atol=0.5)
    assert_allclose(fit.tables["A"]["estimate"], [-60, 71, -33, 203], atol=0.5)
    # The paper worked from unrounded data, and stopped its iteration early.
    assert_allclose([fit.within, *fit.between], [32_647_932, 41_434, 112_348], rtol=3e-3)
    printed = [3819, 4350, 3776, 3510, 3361, 3262, 3175, 3217, 3225, 3229, 3671, 3347]
    assert_allclose(row_of_premiums(fit), printed, atol=5)
    assert fit.predict({"A": ["A3"], "B": ["B12"]})[0] == pytest.approx(3371, abs=5)


def test_additive_least_squares():
    data, formula = datasets.swiss_severity(), TWO_FACTORS.format("severity")
    fit = credibility.additive(formula, data, weights="claims", estimator="least-squares")
    printed = [4193, 4479, 3801, 3510, 3354, 3241, 3133, 3172, 3173, 3161, 3767, 3220]
    assert_allclose(row_of_premiums(fit), printed, atol=1.1)
    for table in fit.tables.values():
        assert abs(np.average(table["estimate"], weights=table["weight"])) < 1e-7


def test_multiplicative_credibility_matches_the_paper():
    data = datasets.swiss_large_claims()
    fit = credibility.multiplicative(
        TWO_FACTORS.format("claims"), data, exposure="exposure", within=1
    )
    assert_allclose([fit.collective, *fit.between], [0.00073530, 0.27991, 0.058464], rtol=3e-5)
    assert_allclose(fit.tables["A"]["estimate"], [0.822, 1.193, 1.439, 1.798], atol=5e-4)
    assert_allclose(fit.tables["A"]["estimate"], [0.83, 1.20, 1.44, 1.81], atol=0.015)
    printed = [107, 107, 99, 116, 111, 96, 101, 100, 89, 90, 100, 117, 97, 91]
    printed += [90, 117, 105, 101, 80, 99, 88, 97, 63, 101, 102, 141, 110]
    effects = fit.tables["B"].loc[[f"B{j}" for j in range(1, 28)], "estimate"]
    assert_allclose(100 * effects, printed, atol=1.5)


def test_marginal_totals_match_the_paper():
    data, formula = datasets.swiss_large_claims(), TWO_FACTORS.format("claims")
    fit = credibility.multiplicative(
        formula, data, exposure="exposure", estimator="marginal-totals"
    )
    for factor in "AB":
        assert_allclose(
            *(x.groupby(data[factor]).sum() for x in (fit.predict(data), data["claims"]))
        )
    assert fit.tables["B"].loc[["B9", "B15"], "estimate"].tolist() == [0, 0]
    rates = fit.predict({"A": ["A1", "A2", "A3", "A4"], "B": ["B2"] * 4}, exposure=100)
    assert_allclose(rates, [0.19, 0.28, 0.37, 0.43], atol=0.005)
