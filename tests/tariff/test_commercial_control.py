"""Dropping, banding, clipping and limiting, against sums that are written out here."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from handmade import slope, table, tariff
from pytest import approx

import hglm
from hglm.errors import DataError, DataWarning, FormulaError, ModelError

rng = np.random.default_rng(3)
N = 60
ROWS = pd.DataFrame(
    {
        "sex": rng.choice(["f", "m"], N, p=[0.3, 0.7]),
        "zone": rng.choice(["a", "b", "c"], N),
        "age": rng.integers(18, 70, N),
        "years": rng.uniform(0.2, 1, N),
        "theft": rng.random(N) < 0.6,
        "paid": rng.gamma(2, 50, N),
    }
)
SEX = {"f": 1.0, "m": 1.4}
ZONE = {"a": 1.0, "b": 0.7, "c": 1.9}
AGE = {18: 3.0, 30: 1.2, 50: 1.0, 69: 1.5}
BOTH = dict.fromkeys(pd.MultiIndex.from_product([list(SEX), list(ZONE)]), 1.0)
BOTH |= {("m", "b"): 1.3, ("m", "c"): 0.6}
YEARS = ROWS["years"].to_numpy()


def curve(ages):
    return np.exp(np.interp(ages, list(AGE), np.log(list(AGE.values()))))


def motor(*more, base=100, **others):
    tables = table("sex", SEX), table("zone", ZONE), table("age", AGE, "linear")
    return tariff(base, *tables, *more, exposure="years", **others)


RATES = (100 * ROWS["sex"].map(SEX) * ROWS["zone"].map(ZONE) * curve(ROWS["age"])).to_numpy()


def two_perils():
    theft = tariff(30, table("sex", {"f": 1.0, "m": 2.0}), exposure="years")
    return motor().named("liability") + theft.named("theft").when("theft")


THEFT = (30 * ROWS["sex"].map({"f": 1, "m": 2}) * ROWS["theft"]).to_numpy()


def test_each_peril_charges_only_its_own_policies():
    parts = two_perils().predict(ROWS, by_peril=True)
    assert list(parts) == ["liability", "theft"]
    assert parts.to_numpy() == approx(np.c_[RATES, THEFT])


def test_an_uncovered_row_needs_no_rate_and_an_unknown_cover_has_none():
    rows = pd.DataFrame({"zone": ["c", "new", None, None, "a"], "sum": [1, 0, 0, 1, np.nan]})
    rates = tariff(10, table("zone", ZONE)).when("sum > 0").predict(rows)
    assert rates.tolist() == approx([19, 0, 0, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    "condition",
    [
        "age > 40 & sex == 'm'",
        "25 <= age < 50 or zone in ['a', 'c']",
        "not theft and zone not in ['b']",
        "~theft | (age * years >= 20)",
        "`age` - 30 > -5 and sex != 'f'",
    ],
)
def test_a_condition_means_what_it_does_in_pandas(condition):
    charged = motor().when(condition).predict(ROWS)
    assert charged.to_numpy() == approx(RATES * ROWS.eval(condition).to_numpy())


def test_conditions_accumulate_and_pass_through_products():
    first = motor().when("theft").named("glass")
    product = (first * tariff(2).when("age > 30")).when("sex == 'm'")
    assert list(product.perils) == ["glass"]
    covered = ROWS.eval("theft and age > 30 and sex == 'm'").to_numpy()
    assert product.predict(ROWS).to_numpy() == approx(2 * RATES * covered)


@pytest.mark.parametrize(
    "condition",
    ["1 > 0", "len(zone) > 1", "zone is None", "zone in other", "age > 1 or age == 'a'"],
)
def test_conditions_that_are_refused(condition):
    with pytest.raises(FormulaError):
        motor().when(condition)


def test_a_number_compared_with_a_column_of_text_is_an_error():
    with pytest.raises(DataError, match="'zone'"):
        motor().when("zone == 1").predict(ROWS)


def test_a_sum_logs_its_perils_common_past_once():
    liability, theft = two_perils().round(2).perils.values()
    assert (liability.load(2, "Costs") + theft.load(3, "Costs")).changes == [
        "Rounded the entries to 2 decimals.",
        "liability: Costs: every rate times 2.",
        "theft: Costs: every rate times 3.",
    ]


def test_a_sum_has_no_one_name():
    with pytest.raises(ModelError, match="sum"):
        two_perils().named("all")


def test_dropping_keeps_each_perils_total_and_the_other_relativities():
    plain = two_perils().drop("sex", ROWS)
    parts = plain.predict(ROWS.drop(columns="sex"), by_peril=True)
    rest = (ROWS["zone"].map(ZONE) * curve(ROWS["age"])).to_numpy()
    assert parts["liability"].to_numpy() == approx(rest * (RATES @ YEARS) / (rest @ YEARS))
    covered = ROWS["theft"].to_numpy()
    assert parts["theft"].to_numpy() == approx(covered * (THEFT @ YEARS) / (covered @ YEARS))
    assert plain.changes == ["Dropped sex, keeping the total of 60 rows."]


def test_dropping_from_one_peril_leaves_the_other():
    changed = two_perils().drop(["sex"], ROWS, peril="theft")
    assert changed.predict(ROWS, by_peril=True)["liability"].to_numpy() == approx(RATES)
    assert "from theft" in changed.changes[0]


def test_an_interaction_is_averaged_with_the_same_weights_in_every_zone():
    full = motor(table("sex:zone", BOTH))
    plain = full.drop("sex", ROWS)
    men = YEARS @ (ROWS["sex"] == "m") / YEARS.sum()
    mean_premiums = np.array([1, 0.7, 1.9]) * (1 - men + men * 1.4 * np.array([1, 1.3, 0.6]))
    rates = plain.predict({"zone": list(ZONE), "age": 50}).to_numpy()
    assert rates / rates[0] == approx(mean_premiums / mean_premiums[0])
    assert plain.predict(ROWS) @ YEARS == approx(full.predict(ROWS) @ YEARS)


def test_dropping_a_slopes_covariate_leaves_its_levels_at_the_mean():
    by_zone = table("zone", {"a": 1.01, "b": 0.99, "c": 1.0}, covariates=slope("age", 1).covariates)
    rates = tariff(1, by_zone, exposure="years").drop("age", ROWS).predict({"zone": list("abc")})
    mean = np.average(ROWS["age"], weights=YEARS)
    assert (rates / rates[2]).tolist() == approx([1.01**mean, 0.99**mean, 1])


def test_dropping_a_make_keeps_its_models_own_effects():
    nested = table("sex:zone", {("f", "a"): 2.0, ("m", "b"): 0.5, ("m", "c"): 3.0}, unseen=1.0)
    rates = tariff(1, nested).drop("sex", ROWS).predict({"zone": [*"abc", "new"]})
    assert (rates / rates[3]).tolist() == approx([2, 0.5, 3, 1])


def test_dropping_where_entries_add():
    amounts = [table(x, y, multiplicative=False) for x, y in (("sex", SEX), ("zone", ZONE))]
    plain = tariff(5, *amounts, exposure="years").drop("sex", ROWS)
    assert plain.base == approx(5 + np.average(ROWS["sex"].map(SEX), weights=YEARS))


@pytest.mark.parametrize("peril", [None, "liability"])
def test_dropping_keeps_the_total_under_limits(peril):
    limited = two_perils().limit(150, 400, peril=peril)
    total = limited.drop("sex", ROWS).predict(ROWS) @ YEARS
    assert total == approx(limited.predict(ROWS) @ YEARS)


def test_what_cannot_be_dropped():
    with pytest.raises(ModelError, match="Did you mean 'sex'"):
        motor().drop("Sex", ROWS)
    with pytest.raises(ModelError, match="also reads 'years'"):
        tariff(1, slope("I(age * years)", 1.01, rows=ROWS)).drop("age", ROWS)
    with pytest.raises(DataError, match="none of these rows"):
        motor().when("age > 99").drop("sex", ROWS)
    with pytest.warns(DataWarning, match="who is covered"):
        motor().when("age > 30").drop("age", ROWS)


def test_each_band_keeps_its_total_and_has_one_entry():
    stepped = motor(slope("age", 1.01)).band({"age": [25, 45]}, ROWS)
    bands = np.digitize(ROWS["age"], [25, 45], right=True)
    before = RATES * 1.01 ** ROWS["age"].to_numpy()
    rest = RATES / curve(ROWS["age"])
    entries = np.bincount(bands, before * YEARS) / np.bincount(bands, rest * YEARS)
    assert stepped.predict(ROWS).to_numpy() == approx(rest * entries[bands])
    steps = stepped.relativities["age band"]
    assert steps.index.tolist() == ["up to 25", "over 25 to 45", "over 45"]
    assert steps.to_numpy() == approx(entries)
    assert stepped.rebase({"age": "over 45"}).relativities["age band"].iloc[2] == 1


def test_banding_a_curve_for_each_level():
    points = pd.MultiIndex.from_product([[18, 69], ["f", "m"]])
    by_sex = table("age:sex", dict(zip(points, [1.0, 4.0, 1.0, 1.0], strict=True)), "level")
    stepped = tariff(1, by_sex, exposure="years").band({"age": [40]}, ROWS)
    grid = {"age": [20, 20, 35, 60, 60], "sex": list("fmmfm")}
    rates = stepped.predict(grid).to_numpy()
    share = (69 - ROWS["age"].to_numpy()) / 51
    young = ROWS["age"].to_numpy() <= 40
    # A row between two points of the curve counts partly at each.
    means = [np.average(1 + 3 * share[x], weights=YEARS[x]) for x in (young, ~young)]
    assert [rates[1] / rates[0], rates[4] / rates[3]] == approx(means)
    assert rates[1] == rates[2]


def test_a_number_of_bands_and_a_band_with_no_rows():
    four = motor().band({"age": 4}, ROWS)._contents.tables[2].cells["exposure"]
    assert four.to_numpy() == approx(np.full(4, YEARS.sum() / 4), rel=0.25)
    steps = motor().band({"age": [5, 40, 200]}, ROWS).relativities["age band"]
    assert steps.index.tolist() == ["up to 40", "over 40"]


def test_banded_and_dropped_tariffs_are_saved(tmp_path):
    changed = motor(table("sex:zone", BOTH)).when("theft").band({"age": [30]}, ROWS)
    changed = changed.drop("sex", ROWS).limit(100, 300)
    changed.save(tmp_path / "tariff.json")
    assert hglm.load(tmp_path / "tariff.json").predict(ROWS).equals(changed.predict(ROWS))


def test_a_clipped_curve_stays_within_its_range_at_any_age():
    clipped = tariff(1, table("age", AGE, "linear")).clip({"age": (1.1, 2)})
    assert clipped.relativities["age"].tolist() == [2, 1.2, 1.1, 1.5]
    assert clipped.predict({"age": [0, 500]}).tolist() == approx([2, 1.5])
    assert "moved 2 of its 4 entries, and made it level" in clipped.changes[0]


def test_clipping_reaches_every_peril_and_unseen_levels_and_survives_rebalancing():
    clipped = two_perils().clip({"sex": (None, 1.2)}).rebalance(ROWS, 9000)
    assert [x.relativities["sex"]["m"] for x in clipped.perils.values()] == [1.2, 1.2]
    unseen = tariff(1, table("zone", ZONE, unseen=0.5)).clip({"zone": (0.8, None)})
    assert unseen.predict({"zone": ["b", "new"]}).tolist() == [0.8, 0.8]


@pytest.mark.parametrize(
    ("ranges", "words"),
    [
        ({"zone": 2}, "floor and a ceiling"),
        ({"zone": (2, 1)}, "above the maximum"),
        ({"zone": (None, 0)}, "positive"),
        ({"zones": (1, 2)}, "Did you mean"),
        ({"years": (1, 2)}, "per unit"),
    ],
)
def test_clips_that_are_refused(ranges, words):
    with pytest.raises(ModelError, match=words):
        motor(slope("years", 1.1)).clip(ranges)


def test_limits_on_a_peril_and_on_the_total():
    limited = two_perils().limit(maximum=50, peril="theft").limit(150, 400)
    parts = limited.predict(ROWS, by_peril=True)
    total = RATES + np.minimum(THEFT, 50)
    assert parts["theft"].to_numpy() == approx(np.minimum(THEFT, 50))
    assert parts["limit adjustment"].to_numpy() == approx(np.clip(total, 150, 400) - total)
    assert limited.load(2).predict(ROWS).to_numpy() == approx(2 * np.clip(total, 150, 400))
    assert limited.perils["liability"].predict(ROWS).to_numpy() == approx(RATES)
    assert limited.changes[1] == "Limited the total premium to at least 150 and at most 400."


def test_no_cover_has_no_minimum_premium():
    rates = two_perils().when("age > 40").limit(minimum=1000).predict(ROWS)
    assert rates.to_numpy() == approx(1000 * (ROWS["age"] > 40))


def test_limits_come_after_combining():
    with pytest.raises(ModelError, match="Combine the tariffs first"):
        two_perils().limit(100) + 25
    with pytest.raises(ModelError, match="Multiply the tariffs first"):
        motor().limit(100) * tariff(2)


@pytest.mark.parametrize("partitioned", [False, True])
def test_rebalancing_leaves_the_limits_where_they_are(partitioned):
    rows = dd.from_pandas(ROWS, npartitions=3) if partitioned else ROWS
    wanted = np.clip(1.3 * (RATES + THEFT), 150, 400) @ YEARS
    rebalanced = two_perils().limit(150, 400).rebalance(rows, wanted)
    assert rebalanced.perils["liability"].base == approx(130)
    assert "on 60 rows" in rebalanced.changes[-1]


@pytest.mark.parametrize(("total", "words"), [(100, "above"), (1e6, "below")])
def test_a_total_that_the_limits_rule_out(total, words):
    reach = {"above": 150, "below": 400}[words] * YEARS.sum()
    with pytest.raises(DataError, match=f"{words} {int(reach):,}"):
        two_perils().limit(150, 400).rebalance(ROWS, total)


def test_rebalancing_counts_only_the_claims_of_covered_rows():
    theft = tariff(1, response="paid", exposure="years").when("theft")
    covered = ROWS[ROWS["theft"]]
    left_out = ROWS["paid"].drop(covered.index)
    with pytest.warns(DataWarning, match=f"{int(left_out.sum()):,}.* in {len(left_out)} rows"):
        rebalanced = theft.rebalance(ROWS)
    assert rebalanced.base == approx(covered["paid"].sum() / covered["years"].sum())


def test_a_dask_table_is_rated_by_peril_and_rebalanced_to_a_column_or_a_tariff():
    rows = dd.from_pandas(ROWS, npartitions=4)
    parts = two_perils().predict(rows, by_peril=True).compute()
    assert parts.to_numpy() == approx(np.c_[RATES, THEFT])
    assert motor().rebalance(rows, "paid").base == approx(
        100 * ROWS["paid"].sum() / (RATES @ YEARS)
    )
    assert motor().rebalance(rows, motor(base=70)).base == approx(70)
    with pytest.raises(DataError, match="name of a column"):
        motor().rebalance(rows, 100, exposure=YEARS)
