"""What a committee does to a tariff, and what it looks at."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, stats
from simulate import options, portfolio

import hglm
from hglm import cli, credibility, errors
from hglm.sklearn import HGLMRegressor

BOOK = hglm.datasets.simulate_motor(12_000, seed=2)
COUNTS = {"family": "poisson", "exposure": "years"}


@pytest.fixture(scope="module")
def frequency():
    return hglm.fit("nclaims ~ cover + fuel + s(age) + power + (1 | postcode)", BOOK, **COUNTS)


@pytest.fixture(scope="module")
def severity():
    return hglm.fit("amount ~ cover", BOOK, family="gamma", exposure="nclaims", scale="likelihood")


@pytest.fixture(scope="module")
def tariff(frequency, severity):
    return frequency.tariff() * severity.tariff()


def test_rebasing_takes_the_heaviest_levels_and_the_intervals_follow(tariff, tmp_path):
    rebased = tariff.rebase()
    for name, term in (("cover", "cover"), ("age", "s(age)"), ("postcode", "postcode")):
        assert (
            rebased.relativities[term][BOOK.groupby(name, observed=True)["years"].sum().idxmax()]
            == 1
        )
    last = BOOK["cover"].cat.categories[-1]
    hglm.fit("nclaims ~ cover", BOOK, **COUNTS).tariff().rebase({"cover": last}).export(
        tmp_path / "t.xlsx"
    )
    table = pd.read_excel(tmp_path / "t.xlsx", "cover", engine="openpyxl")
    claims = BOOK.groupby("cover", observed=True)["nclaims"].sum().to_numpy()
    margins = 1.959964 * np.sqrt(1 / claims + 1 / claims[-1])
    assert_allclose(np.log(table["upper 95%"] / table["relativity"]), [*margins[:-1], 0], atol=1e-6)


def test_changes_are_made_and_listed(tariff):
    level = BOOK["cover"].cat.categories[1]
    changed = tariff.override({"cover": {level: 1.25}, "power": 1.003, "age": {30: 1.5}})
    centred = BOOK["power"] - BOOK["power"].mean()
    expected = tariff.predict(BOOK) * (1.003 / tariff.per_unit["power"].item()) ** centred
    expected *= np.where(BOOK["cover"] == level, 1.25 / tariff.relativities["cover"][level], 1)
    expected *= np.where(BOOK["age"] == 30, 1.5 / tariff.relativities["s(age)"][30], 1)
    assert_allclose(changed.predict(BOOK), expected)
    final = changed.round(2).rebalance(BOOK).load(1.2, "Expenses")
    assert_allclose(final.relativities["postcode"], tariff.relativities["postcode"].round(2))
    assert final.per_unit["power"].item() == 1.003
    assert_allclose(final.predict(BOOK) @ BOOK["years"], 1.2 * BOOK["amount"].sum())
    verbs = [re.match(r"\w+", line)[0] for line in final.changes]
    assert verbs == [
        "Overrode",
        "Overrode",
        "Moved",
        "Overrode",
        "Rounded",
        "Rebalanced",
        "Expenses",
    ]
    assert tariff.changes == []
    assert_allclose(
        changed.rebalance(BOOK, tariff, exposure=1).predict(BOOK).sum(), tariff.predict(BOOK).sum()
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.override({"covre": {"a": 1}}), "Did you mean 'cover'"),
        (lambda t: t.override({"cover": {"none": 1}}), "has no level 'none'"),
        (lambda t: t.override({"age": {30.5: 1}}), "has no level 30.5"),
        (lambda t: t.override({"cover": 1.2}), "dict of entries"),
        (lambda t: t.override({"power": -1}), "must be positive"),
        (lambda t: (t + t).override({"power": 1}), "Say which peril"),
        (lambda t: t.load(0), "must be positive"),
        (lambda t: t.rebalance(BOOK.assign(age=np.nan)), "no rate or no exposure"),
        (lambda t: t.rebalance(BOOK, -5), "No loading"),
        (lambda t: t.impact(BOOK, 1e6, cap=0.1), "no cap can keep it"),
        (lambda t: t.impact(BOOK, t, cap=20), "as shares"),
        (lambda t: t.impact(BOOK, "nclaims"), "no positive premium"),
    ],
)
def test_changes_that_are_refused(tariff, change, message):
    with pytest.raises(errors.HGLMError, match=message):
        change(tariff)


def test_a_level_with_no_claims_is_flagged_until_it_is_overridden():
    data = BOOK.assign(
        kind=np.where((BOOK["nclaims"] == 0) & (BOOK["policy"] < 30), "rare", "plain")
    )
    with pytest.warns(errors.SeparationWarning):
        fit = hglm.fit("nclaims ~ kind", data, **COUNTS)
    with pytest.warns(errors.SeparationWarning, match="'kind' at 'rare' is no estimate"):
        tariff = fit.tariff()
    assert "no estimate" in str(tariff.summary())
    with pytest.raises(errors.ModelError, match="free"):
        tariff.round()
    assert "no estimate" not in str(tariff.override({"kind": {"rare": 1}}).summary())


def test_a_cap_limits_every_movement_and_keeps_the_total(tariff):
    rates = tariff.predict(BOOK)
    current = np.full(len(BOOK), rates.mean() / 1.05)
    impact = tariff.impact(BOOK.assign(premium=current), "premium", cap=(0.1, 0.25))
    rows = impact.premiums
    assert_allclose([rows["change"].min(), rows["change"].max()], [-0.1, 0.25])
    assert_allclose(rows["new"].sum(), rates.sum())
    free = rows[rows["change"].between(-0.099, 0.249)]
    assert np.ptp(free["new"] / free["rate"]) < 1e-12
    assert_allclose(
        impact.spread.loc["-5% to +5%", "share"], rows["change"].between(-0.05, 0.05).mean()
    )
    by_fuel = rows.groupby(BOOK["fuel"], observed=True).sum()
    assert_allclose(
        impact.movers.loc["fuel", "change"][by_fuel.index], by_fuel["new"] / by_fuel["current"] - 1
    )
    assert "Rows capped" in str(impact.summary())
    assert_allclose(
        [x.get_height() for x in impact.plot(Figure().subplots()).patches], impact.spread["share"]
    )


@pytest.mark.parametrize("family", ["poisson", "gaussian", "binomial", "gamma"])
def test_restricting_is_an_offset(family, tmp_path):
    data = portfolio(family)
    effects = np.array([1.3, 1.1]) if family == "gaussian" else np.log([1.3, 1.1])
    restrict = {"f": {"a": 0 if family == "gaussian" else 1, "b": 1.3}, "x": 1.1}
    fit = hglm.fit("y ~ f + x + (1 | g)", data, restrict=restrict, **options(family))
    offset = effects[0] * (data["f"] == "b") + effects[1] * data["x"]
    data["known"] = offset
    same = hglm.fit("y ~ I(f == 'c') + (1 | g)", data, offset="known", **options(family))
    fit.save(tmp_path / "fit.json", intervals=True)
    assert_allclose(
        hglm.load(tmp_path / "fit.json").predict_interval(data),
        same.predict_interval(data),
        rtol=1e-5,
    )
    assert_allclose([fit.aic, *fit.bse.dropna()], [same.aic, *same.bse], rtol=1e-5)
    assert_allclose(fit.residuals(), same.residuals(), atol=1e-5)
    assert_allclose(fit.relativities("f").loc["b"][:3], 1.3)
    assert fit.wald_test("f").df == 1
    free = hglm.fit("y ~ f + x + (1 | g)", data, **options(family))
    assert hglm.compare.likelihood_ratio(fit, free).df == 2
    estimator = HGLMRegressor("f + x + (1 | g)", restrict=restrict, **options(family))
    assert_allclose(estimator.fit(data, data["y"]).predict(data), fit.predict(data))


@pytest.mark.parametrize(
    ("terms", "restrict", "message"),
    [
        ("f", {"f": {"a": 2}}, "is a base level"),
        ("f", {"f": {"z": 2}}, "has no level"),
        ("f + (1 | g)", {"g": {1: 2}}, "use an offset"),
        ("C(f, contr.sum)", {"f": {"c": 2}}, "treatment coding"),
    ],
)
def test_restrictions_that_are_refused(terms, restrict, message):
    with pytest.raises(errors.ModelError, match=message):
        hglm.fit(f"y ~ {terms}", portfolio(), restrict=restrict, **options("poisson"))


def test_relativities_are_those_of_statsmodels():
    data = portfolio()
    fit = hglm.fit("y ~ f + x", data, **options("poisson"), scale="likelihood", method="ML")
    glm = smf.glm("y ~ f + x", data, family=sm.families.Poisson(), var_weights=data["w"]).fit()
    table = pd.concat([fit.relativities("f")[1:], fit.relativities("x")])
    assert_allclose(table[["lower", "upper"]], np.exp(glm.conf_int()[1:]), rtol=1e-6)
    assert_allclose(fit.relativities("f")["exposure"], data.groupby("f")["w"].sum())


@pytest.mark.parametrize("random", ["gamma", "normal"])
def test_the_bonus_malus_table_is_the_posterior_mean(random):
    fit = hglm.fit(
        "nclaims ~ (1 | postcode)", BOOK, random=random, fixed={"postcode": 0.8}, **COUNTS
    )
    prior = (
        stats.gamma(1.25, scale=0.8)
        if random == "gamma"
        else stats.lognorm(0.8**0.5, scale=np.exp(-0.4))
    )

    def moment(power):
        return integrate.quad(lambda u: u**power * np.exp(-0.5 * u) * prior.pdf(u), 0, np.inf)[0]

    table = fit.bonus_malus(frequency=0.1, claims=6)
    assert_allclose(table.loc[5], [moment(k + 1) / moment(k) for k in range(7)], rtol=1e-6)
    average = BOOK["nclaims"].sum() / BOOK["years"].sum()
    assert_allclose(fit.bonus_malus(), fit.bonus_malus(frequency=average))


def test_an_update_estimates_next_years_level(tmp_path):
    rng = np.random.default_rng(0)
    policy, year = np.indices((500, 4)).reshape(2, -1)
    means = rng.gamma(2, 0.25, 500)[policy] * np.array([1, 1.1, 0.9, 1.5])[year]
    data = pd.DataFrame(
        {"policy": policy, "year": 2020 + year, "x": policy % 2, "y": rng.poisson(means)}
    )
    old, new = data[year < 3], data[year == 3]
    fit = hglm.fit("y ~ C(year) + x + (1 | policy)", old, family="poisson")
    fit.save(tmp_path / "fit.json")
    before = fit.predict(old, "population").groupby(old["policy"]).sum().to_numpy()
    for model in (fit, hglm.load(tmp_path / "fit.json")):
        updated = model.update(new)
        assert_allclose(updated.params.drop("C(year)[T.2023]"), fit.params)
        assert_allclose(updated.predict(new).sum(), new["y"].sum(), rtol=1e-6)
        prior = updated.predict(new, "population").to_numpy()
        shape = 1 / fit.lambdas.item()
        posterior = (shape + data.groupby("policy")["y"].sum()) / (shape + before + prior)
        assert_allclose(updated.predict(new), prior * posterior, rtol=1e-6)
        assert list(updated.relativities("year")["exposure"]) == [500] * 4
        updated.save(tmp_path / "updated.json")
    with pytest.raises(errors.DataError, match="no level 2019"):
        fit.update(new.assign(year=2019))


def test_limited_fluctuation():
    data = pd.DataFrame({"zone": list("abc"), "claims": [2_000, 300, 0], "years": [2e4, 2e3, 10]})
    fit = credibility.limited_fluctuation("claims ~ (1 | zone)", data, exposure="years")
    z = np.array([1, (300 / 1082.217) ** 0.5, 0])
    assert_allclose(fit.tables["zone"]["z"], z, rtol=1e-6)
    expected = z * [0.1, 0.15, 0] + (1 - z) * 2_300 / 22_010
    assert_allclose(fit.tariff().predict(data), expected, rtol=1e-6)
    data["loss"] = 1234.5678 * data["claims"]
    with pytest.raises(errors.DataError, match="claims="):
        credibility.limited_fluctuation("loss ~ (1 | zone)", data, exposure="years")
    premium = credibility.limited_fluctuation(
        "loss ~ (1 | zone)",
        data,
        exposure="years",
        claims="claims",
        severity_cv=2,
        basis="expected",
    )
    assert_allclose(
        premium.tables["zone"]["z"] ** 2, data["years"] * 2_300 / 22_010 / (5 * 1082.217), rtol=1e-6
    )


def test_the_command_line_goes_from_a_file_to_a_tariff(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    BOOK.assign(days=365 * BOOK["years"], now=200.0).drop(columns="years").to_csv(
        "book.csv", index=False
    )
    level = BOOK["cover"].cat.categories[1]

    def run(line, *more):
        assert cli.main([*line.split(), *more]) == 0
        return capsys.readouterr().out

    counts = ["nclaims ~ cover + s(age)", "--family", "poisson", "--exposure", "days / 365"]
    run("fit book.csv --save f.json --export f.html --title Motor --held-out book.csv", *counts)
    run("fit book.csv --save r.json", *counts, "--restrict", "cover", level, "1.5")
    run("fit book.csv amount~fuel --family gamma --exposure nclaims --save s.json")
    assert hglm.load("r.json").relativities("cover").loc[level, "relativity"] == pytest.approx(1.5)
    assert "gini" in run("score f.json r.json book.csv")
    steps = "--rebase --round 2 --rebalance --load Expenses=1.2 --current now --data book.csv"
    outputs = "--save t.json --sql t.sql --export t.xlsx"
    assert "Who moves most" in run(f"tariff f.json s.json + r.json s.json {steps} {outputs}")
    run("predict t.json book.csv -o rates.csv")
    rates = pd.read_csv("rates.csv")["prediction"]
    assert_allclose(rates @ BOOK["years"], 1.2 * BOOK["amount"].sum())
    assert cli.main(["tariff", "f.json", "--save", "f.json"]) == 1


def test_changing_one_of_two_tables_on_a_column_gives_a_warning(frequency):
    formula = "amount ~ C(cover) + age"
    severity = hglm.fit(formula, BOOK, family="gamma", exposure="nclaims", scale="likelihood")
    tariff = frequency.tariff() * severity.tariff()
    with pytest.warns(errors.DataWarning, match=r"on 'cover' through 'C\(cover\)'"):
        tariff.override({"cover": {"full": 1.2}})
    with pytest.warns(errors.DataWarning, match="on 'age' through 'age'"):
        tariff.clip({"s(age)": (None, 1.1)})
    # Banding leaves one table, whose ceiling then holds for the premiums.
    held = tariff.band({"age": [25, 40]}, BOOK).rebase().clip({"age": (1, 1.1)})
    rates = held.predict(BOOK.iloc[[0, 0, 0]].assign(age=[20, 30, 50]))
    assert rates.max() / rates.min() == pytest.approx(1.1)
