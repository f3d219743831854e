"""Capped amounts, rebalancing, and the totals in the summary."""

import json

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from simulate import FAMILIES, options, portfolio

import hglm
from hglm import errors
from hglm.cli import main
from hglm.sklearn import HGLMRegressor

DATA = portfolio("gamma", n=600).assign(amount=lambda d: d["y"] * d["w"])
FORMULA = "amount ~ x + f + (1 | g) + (1 | h)"
SETTINGS = {"family": "gamma", "exposure": "w"}
CAP = 15.0
CAPPED = DATA.assign(amount=DATA["amount"].clip(upper=CAP))
LOADING = DATA["amount"].sum() / CAPPED["amount"].sum()


@pytest.fixture(scope="module")
def fit():
    return hglm.fit(FORMULA, DATA, **SETTINGS, cap=CAP)


@pytest.fixture(scope="module")
def by_hand():
    return hglm.fit(FORMULA, CAPPED, **SETTINGS)


def facts(result, folder):
    result.export(folder / "facts.json")
    return json.loads((folder / "facts.json").read_text())["facts"]


@pytest.mark.parametrize("effects", ["credibility", "mode", "population"])
def test_a_cap_is_a_fit_to_capped_amounts_times_the_loading(fit, by_hand, effects):
    assert fit.loading == approx(LOADING)
    assert_allclose(fit.params, by_hand.params)
    assert_allclose(fit.predict(DATA, effects), LOADING * by_hand.predict(DATA, effects))


def test_the_loading_reaches_everything_that_predicts(fit, by_hand, tmp_path):
    assert_allclose(fit.predict_interval(DATA), LOADING * by_hand.predict_interval(DATA))
    assert_allclose(fit.simulate(seed=1), LOADING * by_hand.simulate(seed=1))
    assert_allclose(fit.bootstrap(2, seed=1), by_hand.bootstrap(2, seed=1))
    assert_allclose(fit.residuals("response"), DATA["amount"] - fit.fittedvalues)
    assert_allclose(fit.update(DATA).predict(DATA), LOADING * by_hand.update(CAPPED).predict(DATA))
    assert fit.tariff().base == approx(LOADING * by_hand.tariff().base)
    assert fit.tariff().loadings == approx({"Large-loss loading": LOADING})
    assert facts(fit.tariff(), tmp_path)["Large-loss loading (included)"] == approx(LOADING)
    fit.save(tmp_path / "model.json")
    loaded = hglm.load(tmp_path / "model.json")
    assert loaded.predict(DATA).equals(fit.predict(DATA))
    assert str(loaded.summary()) == str(fit.summary())


def test_a_capped_fit_does_not_guess_at_large_losses(fit, by_hand):
    with pytest.raises(errors.ModelError, match="capped"):
        fit.predict_interval(DATA, "prediction")
    with pytest.warns(errors.ApproximationWarning, match="large losses"):
        total = fit.predict_total(DATA).iloc[0]
    known = ["mean", "estimation_se"]
    assert_allclose(total[known], LOADING * by_hand.predict_total(CAPPED).iloc[0][known])
    assert total.drop(known).isna().all()


def test_the_summary_gives_the_totals(fit, tmp_path):
    expected = {
        "Exposure": "w",
        "Total exposure": DATA["w"].sum(),
        "Total response": DATA["amount"].sum(),
        "Cap": CAP,
        "Rows capped": (DATA["amount"] > CAP).sum(),
        "Large-loss loading": LOADING,
        "Fitted / actual": fit.predict(DATA).sum() / DATA["amount"].sum(),
        "Deviance": fit.deviance,
        "Pearson's scale": fit.pearson_scale,
    }
    shown = facts(fit, tmp_path)
    assert {name: shown[name] for name in expected} == approx(expected)
    assert all(f"{name}:" in str(fit.summary()) for name in expected)


@pytest.mark.parametrize("random", ["conjugate", "normal"])
@pytest.mark.parametrize("family", FAMILIES)
def test_rebalancing_meets_the_observed_total(family, random):
    data = portfolio(family, levels=(120, 8))
    data["y"] += 2 * (family == "gaussian")
    found = hglm.fit(
        "y ~ x + (1 | g) + (1 | h)", data, **options(family), random=random, rebalance=True
    )
    assert data["w"] @ found.predict(data) == approx(data["w"] @ data["y"], rel=1e-7)
    assert found.balance == 1
    assert found.predict_total(data)["mean"].iloc[0] == approx(found.predict(data).sum())


def test_rebalancing_a_negative_binomial_with_exposure():
    data = portfolio().assign(k=lambda d: (d["y"] * d["w"]).round())
    found = hglm.fit(
        "k ~ x + (1 | g)", data, family="negative_binomial", exposure="w", rebalance=True
    )
    assert found.predict(data).sum() == approx(data["k"].sum())


def test_an_additive_tariff_is_loaded_throughout():
    found = hglm.fit("amount ~ x + f + (1 | g)", DATA, cap=CAP)
    tariff, row = found.tariff(), DATA.iloc[0]
    price = tariff.base + tariff.per_unit["x"].iloc[0] * row["x"]
    price += tariff.relativities["f"][row["f"]] + tariff.relativities["g"][row["g"]]
    assert price == approx(found.predict(DATA).iloc[0])


def test_every_way_in(tmp_path):
    both = SETTINGS | {"cap": CAP, "rebalance": True}
    expected = hglm.fit(FORMULA, DATA, **both).predict(DATA)
    assert expected.sum() == approx(DATA["amount"].sum())
    apart = hglm.fit(FORMULA, dd.from_pandas(DATA, npartitions=3), **both)
    assert_allclose(apart.predict(DATA), expected, rtol=1e-6)
    assert_allclose(
        HGLMRegressor(FORMULA, **both).fit(DATA, DATA["amount"]).predict(DATA), expected
    )
    DATA.to_csv(tmp_path / "data.csv", index=False)
    flags = ["--family", "gamma", "--exposure", "w", "--cap", str(CAP), "--rebalance", "--quiet"]
    main(["fit", str(tmp_path / "data.csv"), FORMULA, *flags, "--save", str(tmp_path / "m.json")])
    assert_allclose(hglm.load(tmp_path / "m.json").predict(DATA), expected, rtol=1e-8)
    arrays = hglm.HGLM(DATA["amount"], np.ones((600, 1)), family="gamma", cap=CAP).fit()
    assert_allclose(arrays.predict(), DATA["amount"].mean())


def test_a_cap_in_the_wrong_units_is_doubted():
    with pytest.warns(errors.DataWarning, match="each row's response"):
        hglm.fit(FORMULA, DATA, **SETTINGS, cap=2)


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("amount ~ x", {"cap": 0}, "positive number"),
        ("amount ~ x", {"cap": "10,000"}, "positive number"),
        ("amount ~ x", {"cap": np.nan}, "positive number"),
        ("amount ~ x", {"rebalance": "no"}, "True or False"),
        ("(amount > 3) ~ x", {"cap": 1, "family": "binomial"}, "binomial"),
        ("-amount ~ x", {"cap": 1}, "must be positive"),
        ("amount ~ 0 + offset(-w) + x", {"rebalance": True}, "cannot scale"),
    ],
)
def test_bad_caps_and_loadings_are_refused(formula, settings, message):
    with pytest.raises(errors.HGLMError, match=message):
        hglm.fit(formula, DATA, **settings)


def test_a_cap_between_whole_counts_is_no_fault_of_the_data():
    counts = np.random.default_rng(0).poisson(4, 200)
    capped = hglm.fit("y ~ 1", {"y": counts}, family="poisson", cap=6.5)
    assert_allclose(capped.loading, counts.sum() / np.minimum(counts, 6.5).sum())
