import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from hglm import datasets
from hglm.datasets import simulate_motor

PREDICTORS = "np.log(age / 45) + np.log(power / 80) + fuel + cover"
# As documented: the intercept, electric, petrol, full, partial, age, power.
FREQUENCY = [np.log(0.12), -0.1, -0.15, 0.25, 0.1, -0.6, 0.3]
SEVERITY = [np.log(2000), 0.2, -0.05, 0.3, 0.1, 0.0, 0.4]
NO_EFFECTS = {"postcode_lambda": 0, "make_lambda": 0, "model_lambda": 0, "severity_lambda": 0}


def true_mean(policies, coefficients):
    columns = [
        np.ones(len(policies)),
        *(policies["fuel"] == label for label in ("electric", "petrol")),
        *(policies["cover"] == label for label in ("full", "partial")),
        np.log(policies["age"] / 45),
        np.log(policies["power"] / 80),
    ]
    return np.exp(np.column_stack(columns) @ coefficients)


@pytest.mark.parametrize(
    ("load", "columns", "levels"),
    [
        (datasets.swiss_severity, ["A", "B", "severity", "claims"], [4, 12]),
        (datasets.swiss_large_claims, ["A", "B", "exposure", "claims"], [4, 27]),
        (datasets.hachemeister, ["state", "quarter", "severity", "claims"], [5, 12]),
    ],
)
def test_published_tables_are_complete_grids(load, columns, levels):
    table = load()
    assert list(table.columns) == columns
    assert list(table[columns[:2]].nunique()) == levels
    assert len(table) == len(table.drop_duplicates(columns[:2])) == np.prod(levels)
    assert (table[columns[2:]] >= 0).all(axis=None)


def test_levels_without_large_claims_are_those_the_paper_names():
    totals = datasets.swiss_large_claims().groupby("B")["claims"].sum()
    assert set(totals.index[totals == 0]) == {"B9", "B15"}


def test_a_seed_fixes_the_portfolio():
    pd.testing.assert_frame_equal(simulate_motor(500, seed=3), simulate_motor(500, seed=3))
    assert not simulate_motor(500, seed=3).equals(simulate_motor(500, seed=4))


def test_portfolio_is_as_documented():
    policies = simulate_motor(300_000)  # more than one block of rows
    assert " ".join(policies.columns) == (
        "policy years age fuel cover power make model postcode nclaims amount"
    )
    assert policies["policy"].is_unique
    assert policies["years"].between(0, 1, inclusive="right").all()
    assert policies["age"].between(18, 90).all()
    assert ((policies["amount"] > 0) == (policies["nclaims"] > 0)).all()
    assert policies["postcode"].str.fullmatch(r"0\d{4}").all()
    assert (policies.groupby("model", observed=True)["make"].nunique() > 1).all()
    sizes = policies["postcode"].value_counts()
    assert sizes.max() > 10 * sizes.median()
    assert policies.memory_usage(deep=True).sum() < 50 * len(policies)


def test_a_glm_recovers_the_documented_coefficients():
    policies = simulate_motor(30_000, frequency=1.2, severity_scale=0.5, **NO_EFFECTS)
    counts = GLM.from_formula(
        f"nclaims ~ {PREDICTORS}", policies, family=families.Poisson(), exposure=policies["years"]
    ).fit()
    expected = [np.log(1.2), *FREQUENCY[1:]]
    np.testing.assert_array_less(np.abs(counts.params - expected), 4 * counts.bse)

    claims = policies[policies["nclaims"] > 0]
    sizes = GLM.from_formula(
        f"I(amount / nclaims) ~ {PREDICTORS}",
        claims,
        family=families.Gamma(families.links.Log()),
        var_weights=claims["nclaims"],
    ).fit()
    np.testing.assert_array_less(np.abs(sizes.params - SEVERITY), 4 * sizes.bse)
    assert sizes.scale == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    ("option", "groups", "variance"),
    [
        ("postcode_lambda", ["postcode"], 0.1),
        ("make_lambda", ["make"], 0.1),
        ("model_lambda", ["make", "model"], 0.1),
        ("severity_lambda", ["postcode"], 0.1 / 0.9),
    ],
)
def test_effects_have_mean_one_and_the_stated_variance(option, groups, variance):
    # At this frequency a level's experience is its effect, almost without noise.
    options = {**NO_EFFECTS, option: 0.1, "frequency": 12_000}
    policies = simulate_motor(50_000, n_postcodes=3000, n_makes=3000, n_models=2, **options)
    if option == "severity_lambda":
        actual, expected = policies["amount"], policies["nclaims"] * true_mean(policies, SEVERITY)
    else:
        actual = policies["nclaims"]
        expected = 1e5 * policies["years"] * true_mean(policies, FREQUENCY)
    totals = policies.assign(a=actual, e=expected).groupby(groups, observed=True)[["a", "e"]].sum()
    effects = totals["a"] / totals["e"]
    assert effects.mean() == pytest.approx(1, abs=0.03)
    assert effects.var() == pytest.approx(variance, rel=0.15)


@pytest.mark.parametrize(
    ("name", "value"),
    [("n_policies", 0), ("n_makes", 2.5), ("make_lambda", -1), ("frequency", np.nan)],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        simulate_motor(**{name: value})
