"""A tariff beside another, beside current premiums, and beside the claims."""

import numpy as np
import pandas as pd
import pytest
from handmade import table, tariff
from pytest import approx
from sklearn.metrics import mean_poisson_deviance

import hglm
from hglm.errors import ApproximationWarning, MissingDataWarning, ModelError
from hglm.tariff.thin_ends import thin_end

rng = np.random.default_rng(5)
N = 80
ROWS = pd.DataFrame(
    {
        "zone": rng.choice(["a", "b", "c"], N),
        "fuel": rng.choice(["diesel", "petrol"], N),
        "age": rng.integers(18, 70, N),
        "years": rng.uniform(0.2, 1, N),
        "theft": rng.random(N) < 0.6,
        "claims": rng.poisson(1.5, N),
        "premium": rng.uniform(1, 4, N),
    }
)
YEARS = ROWS["years"].to_numpy()
OLD_ZONE = {"a": 1.0, "b": 0.8, "c": 1.5}
NEW_ZONE = {"a": 1.0, "b": 0.6, "c": 1.8}
FUEL = {"diesel": 1.0, "petrol": 0.9}
KNOWN = {"exposure": "years", "response": "claims"}
OLD = tariff(2, table("zone", OLD_ZONE), table("fuel", FUEL), **KNOWN)
NEW = tariff(2.5, table("zone", NEW_ZONE), table("age", {18: 2.0, 69: 0.5}, "level"), **KNOWN)
OLD_RATES = (2 * ROWS["zone"].map(OLD_ZONE) * ROWS["fuel"].map(FUEL)).to_numpy()
CURVE = (2 * 0.25 ** ((ROWS["age"] - 18) / 51)).to_numpy()
NEW_RATES = 2.5 * ROWS["zone"].map(NEW_ZONE).to_numpy() * CURVE


def test_tables_side_by_side():
    found = NEW.compare(OLD, ROWS)
    zones = found.table.loc["rate", "zone"]
    assert zones["old"].tolist() == approx(list(OLD_ZONE.values()))
    assert zones["change"].tolist() == approx([0, -0.25, 0.2])
    b = (ROWS["zone"] == "b").to_numpy()
    old, new = (np.average(x[b], weights=YEARS[b]) for x in (OLD_RATES, NEW_RATES))
    columns = ["exposure", "old premium", "new premium", "premium change"]
    assert zones.loc["b", columns].tolist() == approx([YEARS[b].sum(), old, new, new / old - 1])
    assert found.table.loc["rate", "fuel"]["new"].tolist() == [1, 1]
    totals = OLD_RATES @ YEARS, NEW_RATES @ YEARS
    assert found.perils.loc["rate"].tolist() == approx([2, 2.5, *totals, totals[1] / totals[0] - 1])


def test_a_curve_is_shown_in_the_bands_that_replace_it():
    ages = NEW.band({"age": [40]}, ROWS).compare(NEW, ROWS).table.loc["rate", "age"]
    young = (ROWS["age"] <= 40).to_numpy()
    means = [np.average(CURVE[x], weights=YEARS[x]) for x in (young, ~young)]
    assert ages["old"].iloc[0] / ages["old"].iloc[1] == approx(means[0] / means[1])
    assert ages["premium change"].tolist() == approx([0, 0], abs=1e-12)


def test_another_base_level_is_no_change():
    changed = NEW.rebase({"zone": "c"}).override({"zone": {"b": 0.5}})
    zones = changed.compare(NEW, ROWS).table.loc["rate", "zone"]
    assert zones["change"].tolist() == approx([0, 0.5 * 1.8 / 0.6 - 1, 0])


def test_perils_are_paired_by_name():
    old = OLD.named("theft").when("theft") + OLD.named("fire")
    new = (NEW.named("glass") + NEW.named("theft").when("theft")).limit(minimum=3)
    found = new.compare(old, ROWS)
    covered = ROWS["theft"].to_numpy()
    assert found.table.index.unique("peril").tolist() == ["theft"]
    assert found.table.loc["theft", "zone"]["exposure"].sum() == approx(YEARS @ covered)
    assert found.perils.loc["fire", "change"] == -1
    assert found.perils.loc["Total", "old total"] == approx(OLD_RATES * (1 + covered) @ YEARS)
    new_total = np.maximum(NEW_RATES * (1 + covered), 3) @ YEARS
    assert found.perils.loc["Total", "new total"] == approx(new_total)
    with pytest.raises(ModelError, match="share no peril"):
        new.compare(OLD.named("x") + OLD.named("y"), ROWS)
    with pytest.raises(ModelError, match="use impact"):
        new.compare("premium", ROWS)


def test_the_comparison_is_drawn_summarised_and_exported(tmp_path):
    found = NEW.compare(OLD, ROWS)
    old, new = (line.get_ydata() for line in found.plot("zone").lines)
    assert (list(old), list(new)) == (approx([1, 0.8, 1.5]), approx([1, 0.6, 1.8]))
    assert "-25.0%" in str(found.summary())
    found.export(tmp_path / "changes.html")
    assert (tmp_path / "changes.html").read_text(encoding="utf-8").count("<figure") == 3


def deviance(rates, rows=slice(None)):
    observed = ROWS["claims"].to_numpy() / YEARS
    return mean_poisson_deviance(observed[rows], rates[rows], sample_weight=YEARS[rows])


def test_premiums_tariffs_and_fits_are_scored_together():
    fit = hglm.fit("claims ~ 1", ROWS, family="poisson", exposure="years")
    found = hglm.compare.score({"current": "premium", "new": NEW, "flat": fit}, ROWS)
    flat = np.full(N, ROWS["claims"].sum() / YEARS.sum())
    rates = ROWS["premium"].to_numpy(), NEW_RATES, flat
    assert found.table.index.tolist() == ["current", "new", "flat"]
    assert found.table["deviance"].tolist() == approx([deviance(x) for x in rates])
    assert found.table["balance"].tolist() == approx(
        [x @ YEARS / flat[0] / YEARS.sum() for x in rates]
    )
    assert found.predictions["current"].to_numpy() == approx(ROWS["premium"] * YEARS)


def test_only_covered_rows_with_a_premium_are_scored():
    rows = ROWS.assign(premium=ROWS["premium"].where(ROWS["zone"] != "a"))
    rows["claims"] *= rows["theft"]
    with pytest.warns(MissingDataWarning, match="'premium'"):
        found = hglm.compare.score({"new": NEW.when("theft"), "current": "premium"}, rows)
    scored = rows.eval("theft and zone != 'a'").to_numpy()
    assert found.table.loc["new", "deviance"] == approx(deviance(NEW_RATES, scored))


def test_columns_alone_and_tariffs_by_hand_need_a_response():
    with pytest.raises(ModelError, match="response="):
        hglm.compare.score({"current": "premium"}, ROWS)
    rows = ROWS.assign(loaded=2 * ROWS["premium"])
    columns = {"current": "premium", "loaded": "loaded"}
    found = hglm.compare.score(columns, rows, response="claims", exposure="years")
    assert found.table.loc["loaded", "deviance"] == approx(deviance(rows["loaded"].to_numpy()))
    assert "balances differ" in str(found.summary())


def test_a_flat_amount_has_no_response_of_its_own():
    found = hglm.compare.score({"new": NEW + 1}, ROWS)
    assert found.table.loc["new", "deviance"] == approx(deviance(NEW_RATES + 1))
    assert "balances differ" not in str(found.summary())


def test_a_tariffs_one_way_table():
    found = NEW.actual_expected("fuel", ROWS)
    sums = ROWS.assign(expected=NEW_RATES * YEARS).groupby("fuel")[["claims", "expected"]].sum()
    assert found["ratio"].tolist() == approx((sums["claims"] / sums["expected"]).tolist())
    with pytest.warns(MissingDataWarning, match="1 of 80 rows"):
        NEW.actual_expected("fuel", ROWS.assign(age=ROWS["age"].where(ROWS.index > 0)))
    with pytest.raises(ModelError, match="not weights="):
        NEW.actual_expected("fuel", ROWS, weights="years")


@pytest.mark.parametrize("other", [OLD, "premium"], ids=["tariff", "column"])
def test_the_double_lift_scales_both_to_the_actual_total(other):
    rates = NEW_RATES, OLD_RATES if other is OLD else ROWS["premium"].to_numpy()
    totals = [x * YEARS * ROWS["claims"].sum() / (x @ YEARS) for x in rates]
    order = np.argsort(totals[0] / totals[1])
    lower = np.zeros(N, dtype=bool)
    lower[order] = YEARS[order].cumsum() - YEARS[order] / 2 < YEARS.sum() / 2
    lines = NEW.load(3).plot_double_lift(other, ROWS, bands=2).lines
    for line, own in zip(lines, [ROWS["claims"].to_numpy(), *totals], strict=True):
        assert list(line.get_ydata()) == approx(
            [own[x].sum() / YEARS[x].sum() for x in (lower, ~lower)]
        )


def test_a_tariffs_lift_keeps_its_level():
    _, expected = NEW.load(3).plot_lift(ROWS, bands=1).lines
    assert list(expected.get_ydata()) == approx([3 * np.average(NEW_RATES, weights=YEARS)])


def test_a_fit_warns_of_a_thin_end_until_it_is_clipped():
    ages = np.r_[np.tile(np.arange(20), 100), np.arange(20, 36)]
    rows = pd.DataFrame({"age": ages, "claims": np.rint(9 * np.exp(-((ages / 18) ** 2)))})
    with pytest.warns(ApproximationWarning, match="at 35, on under 1%"):
        fitted = hglm.fit("claims ~ poly(age, 2)", rows, family="poisson").tariff()
    assert "on under 1%" in str(fitted.summary())
    assert "on under 1%" not in str(fitted.rebase({"age": 0}).clip({"age": (0.2, None)}).summary())


def fitted_curve(entries, exposure=(0.5, 30, 40, 29, 0.5), lower=(0.1,) * 5):
    points = dict(zip([0, 5, 10, 20, 80], entries, strict=True))
    return table("age", points, "level", cells={"exposure": exposure, "lower": lower})


def test_a_thin_end_is_named_only_if_it_runs_away():
    assert "from 0.8 at age = 20 to 0.19 at 80" in thin_end(fitted_curve([2, 1, 1, 0.8, 0.19]))
    assert "from 1 at age = 5 to 5 at 0" in thin_end(fitted_curve([5, 1, 1, 0.8, 0.19]))
    assert thin_end(fitted_curve([3.9, 1, 1, 0.8, 0.21])) is None
    assert thin_end(fitted_curve([9, 1, 1, 1, 1], exposure=(1.1, 30, 40, 28, 0.9))) is None
    assert thin_end(fitted_curve([9, 1, 1, 1, 1], lower=(np.nan, 1, 1, 1, 1))) is None
