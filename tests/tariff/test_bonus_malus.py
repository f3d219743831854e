"""Bonus-malus factors against closed forms and numerical integration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import hglm
from hglm import errors

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"g": np.arange(60) % 12, "x": RNG.normal(size=60)})
ROWS["years"] = RNG.uniform(0.5, 3, 60)
ROWS["n"] = RNG.poisson(ROWS["years"] * RNG.gamma(2, 1, 12)[ROWS["g"]])


def fitted(random, variance, scale=2.5):
    settings = {"random": random, "fixed": {"g": variance, "scale": scale}}
    return hglm.fit("n ~ (1 | g)", ROWS, family="quasipoisson", exposure="years", **settings)


def test_gamma_effects_divide_claims_and_years_by_the_scale():
    table = fitted("gamma", 0.4).bonus_malus(years=3, claims=2, frequency=0.3)
    assert (list(table.index), list(table.columns)) == ([1, 2, 3], [0, 1, 2])
    prior_claims = 2.5 / 0.4
    expected = [
        [(prior_claims + k) / (prior_claims + 0.3 * t) for k in range(3)] for t in (1, 2, 3)
    ]
    assert_allclose(table, expected)


@pytest.mark.parametrize(
    ("variance", "frequency", "claims"),
    [(0.4, 0.3, 3), (0.01, 0.1, 400), (0.002, 9e3, 0), (1e-8, 0.1, 2), (4.0, 1e-3, 0)],
)
def test_normal_effects_give_the_posterior_mean_however_far_it_is(variance, frequency, claims):
    table = fitted("normal", variance).bonus_malus(years=2, claims=claims, frequency=frequency)
    v = np.sqrt(variance) * np.linspace(-60, 60, 48_001)
    u = np.exp(v - variance / 2)
    weights = special.softmax((claims * v - 2 * frequency * u) / 2.5 - v**2 / (2 * variance))
    assert table.loc[2, claims] == pytest.approx(weights @ u, rel=1e-8)


def test_no_variance_gives_no_bonus():
    assert_allclose(fitted("normal", 0.0).bonus_malus(), np.ones((10, 5)))


@pytest.mark.parametrize("weights", [None, "years"])
def test_the_frequency_is_by_default_that_of_the_rows(weights):
    rows = ROWS.assign(y=ROWS["n"] / (ROWS["years"] if weights else 1))
    fit = hglm.fit("y ~ (1 | g)", rows, family="poisson", weights=weights, fixed={"g": 0.4})
    frequency = ROWS["n"].sum() / (ROWS["years"].sum() if weights else 60)
    assert fit.bonus_malus().loc[1, 0] == pytest.approx(1 / (1 + 0.4 * frequency))


def test_a_huge_table_is_refused():
    fit = fitted("gamma", 0.4)
    assert fit.bonus_malus(years=1_000, claims=99).size == 100_000
    for years, claims in ((1_000, 100), (10**6, 10**6)):
        with pytest.raises(errors.ModelError, match="fewer years= or claims="):
            fit.bonus_malus(years=years, claims=claims)


@pytest.mark.filterwarnings("ignore::hglm.errors.HGLMWarning")
@pytest.mark.parametrize(
    ("terms", "settings", "message"),
    [
        ("(1 | g)", {"family": "negative_binomial"}, "plain Poisson"),
        ("(1 | g)", {"link": "sqrt"}, "plain Poisson"),
        ("(1 | g)", {"inflation": "~ 1"}, "plain Poisson"),
        ("(0 + x | g)", {}, "independent effects"),
        ("(1 | g)", {"random": hglm.AR1()}, "independent effects"),
    ],
)
def test_models_that_have_no_such_table(terms, settings, message):
    fit = hglm.fit(f"n ~ {terms}", ROWS, method="ML", **{"family": "poisson", **settings})
    with pytest.raises(errors.ModelError, match=message):
        fit.bonus_malus()
