"""Commercial control and comparisons, together with covers, limits, gaps and empty cells."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from handmade import table, tariff
from pytest import approx

import hglm
from hglm.errors import DataError

ROWS = pd.DataFrame(
    {
        "sex": list("ffmmmfmm"),
        "zone": list("abababba"),
        "age": [20, 25, 33, 41, 47, 52, 60, 68],
        "years": [0.5, 1.0, 0.25, 0.8, 1.0, 0.4, 0.9, 0.7],
        "theft": [1, 0, 1, 1, 0, 1, 1, 1],
        "paid": [0.0, 90, 10, 0, 250, 30, 0, 120],
    }
)
YEARS = ROWS["years"].to_numpy()
IS_MAN = (ROWS["sex"] == "m").to_numpy()
IN_B = (ROWS["zone"] == "b").to_numpy()
CELLS = pd.MultiIndex.from_product([["f", "m"], ["a", "b"]])


def by_sex(**others):
    return tariff(100, table("sex", {"f": 1.0, "m": 1.5}), **others)


def amounts():
    sex = table("sex", {"f": 0.0, "m": 20.0}, multiplicative=False)
    zone = table("zone", {"a": 0.0, "b": 90.0}, multiplicative=False)
    return tariff(100, sex, zone, exposure="years").clip({"zone": (None, 50)})


@pytest.mark.parametrize("partitioned", [False, True])
def test_rebalancing_leaves_a_clipped_table_of_amounts(partitioned):
    wanted = 1.3 * (100 + 20 * IS_MAN) + 50 * IN_B
    rows = dd.from_pandas(ROWS, npartitions=2) if partitioned else ROWS
    rebalanced = amounts().rebalance(rows, wanted @ YEARS)
    assert rebalanced.relativities["zone"].tolist() == [0, 50]
    assert rebalanced.predict(ROWS).to_numpy() == approx(wanted)
    assert rebalanced.changes[-1].endswith("times 1.3, except the amounts of zone.")


def test_a_ceiling_on_amounts_is_saved_and_holds_under_covers_and_limits(tmp_path):
    amounts().when("theft").limit(maximum=190).save(tmp_path / "tariff.json")
    wanted = np.minimum(1.3 * (100 + 20 * IS_MAN) + 50 * IN_B, 190) * ROWS["theft"].to_numpy()
    rebalanced = hglm.load(tmp_path / "tariff.json").rebalance(ROWS, wanted @ YEARS)
    assert rebalanced.predict(ROWS).to_numpy() == approx(wanted)


def test_a_loading_multiplies_clipped_amounts_and_they_set_a_least_total():
    assert amounts().load(2).relativities["zone"].tolist() == [0, 100]
    with pytest.raises(DataError, match=f"above {50 * IN_B @ YEARS:g}"):
        amounts().rebalance(ROWS, 100)


@pytest.mark.parametrize("empty", CELLS)
def test_a_cell_with_no_claims_does_not_make_its_whole_zone_free(empty):
    rates = pd.Series([2.0, 3.0, 5.0, 4.0], CELLS)
    rates[empty] = 1e-9
    (fa, fb), (ma, mb) = rates.to_numpy().reshape(2, 2)
    both = dict.fromkeys(CELLS, 1.0) | {("m", "b"): mb * fa / (ma * fb)}
    tables = table("sex", {"f": 1, "m": ma / fa}), table("zone", {"a": 1, "b": fb / fa})
    full = tariff(fa, *tables, table("sex:zone", both), exposure="years")
    a, b = full.drop("sex", ROWS).predict({"zone": ["a", "b"]})
    men = np.average(IS_MAN, weights=YEARS)
    assert b / a == approx((fb + men * (mb - fb)) / (fa + men * (ma - fa)))


def test_an_average_of_nothing_but_empty_cells_is_still_no_estimate():
    entries = dict(zip(CELLS, [1e-9, 1e-9, 1.0, 1e-9], strict=True))
    both = table("sex:zone", entries, cells={"no_claims": [1, 1, 0, 1]})
    (doubt,) = tariff(1, both).drop("sex", ROWS)._contents.doubts
    assert "at 'b' is no estimate" in doubt
    ages = dict.fromkeys(ROWS["age"], 1.0) | {20: 1e-9, 25: 1e-9, 68: 1e-9}
    by_age = table("age", ages, cells={"no_claims": [1, 1, 0, 0, 0, 0, 0, 1]})
    (doubt,) = tariff(1, by_age).band({"age": [30, 50]}, ROWS)._contents.doubts
    assert "at 'up to 30' is no estimate" in doubt


def test_the_impact_leaves_out_policies_with_no_cover_and_no_premium():
    theft = by_sex().when("theft")
    current = ROWS["theft"] * 125.0
    premiums = theft.impact(ROWS, current).premiums
    assert premiums.index.tolist() == [0, 2, 3, 5, 6, 7]
    assert premiums["change"].tolist() == approx([-0.2, 0.2, 0.2, -0.2, 0.2, 0.2])
    with pytest.raises(DataError, match="no positive rate"):
        theft.impact(ROWS, current + 1)
    with pytest.raises(DataError, match="none of these rows"):
        theft.impact(ROWS.assign(theft=0), 0 * current)


def test_a_cap_takes_no_policy_below_the_minimum_premium():
    rows = pd.DataFrame({"sex": list("fmm"), "now": [120, 150, 200]})
    impact = by_sex().limit(minimum=120).impact(rows, "now", cap=0.2)
    assert impact.premiums["new"].tolist() == approx([120, 140, 160])
    assert impact._document(0.05, False).facts["Rows capped"] == 1


def test_reports_show_a_tariffs_own_bands_and_the_missing_values():
    curve = tariff(100, table("age", {20: 2.0, 68: 1.0}, "level"), exposure="years").named("theft")
    other = by_sex(exposure="years").named("glass")
    old = curve.when("theft") + other
    rows = ROWS.assign(age=ROWS["age"].where(ROWS["theft"] == 1))
    new = old.band({"age": [35]}, rows)
    exposure = new.compare(old, rows).table.loc["theft", "age"]["exposure"]
    assert exposure.to_dict() == approx({"up to 35": 0.75, "over 35": 2.8})
    shares = new.impact(rows, old).movers["share"]["age"]
    assert shares.to_dict() == approx({"up to 35": 0.25, "over 35": 0.5, "Missing": 0.25})


def test_reports_need_no_column_of_a_cover_that_nobody_has():
    garage = tariff(5, table("garage", {"box": 1.0})).named("Total").when("age > 99")
    motor = by_sex().named("glass") + garage
    assert motor.impact(ROWS, motor).movers.index.unique("factor").tolist() == ["sex"]
    perils = motor.compare(motor, ROWS).perils
    assert perils.index.tolist() == ["glass", "Total", "Total (all perils)"]


def test_a_tariff_written_by_hand_is_compared_and_scored_on_the_others_exposure():
    fitted = by_sex(exposure="years", response="paid")
    by_hand = hglm.Tariff(80, {}, {}, multiplicative=True)
    assert by_hand.compare(fitted, ROWS).perils["new total"].iloc[-1] == approx(80 * YEARS.sum())
    for response in (None, "paid"):
        scores = hglm.compare.score({"old": by_hand, "new": fitted}, ROWS, response=response)
        assert scores.table.loc["old", "balance"] == approx(80 * YEARS.sum() / ROWS["paid"].sum())


def test_perils_on_their_own_exposures_are_compared_over_those():
    with pytest.warns(hglm.errors.DataWarning, match="different exposures"):
        motor = by_sex(exposure="years").named("a") + by_sex(exposure="theft").named("b")
    men = motor.compare(motor, ROWS).table.loc["a", "sex", "m"]
    assert men["exposure"] == approx(IS_MAN @ YEARS)
    assert men["new premium"] == approx(150 * YEARS[IS_MAN].mean())


def test_a_comparisons_summary_has_percentages_and_no_nan():
    text = str(by_sex().load(1.1).compare(by_sex(), ROWS).summary())
    assert text.count("+10.0%") == 3
    assert "nan" not in text


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("start >= '2020-01-01'", "takes 'start' as text, but it holds dates"),
        ("zone == 1", "takes 'zone' as numbers, but it holds text"),
    ],
)
def test_a_condition_on_another_kind_of_column_says_so(condition, words):
    rows = ROWS.assign(start=pd.Timestamp("2021-01-01"))
    with pytest.raises(DataError, match=words):
        by_sex().when(condition).predict(rows)


def test_a_condition_on_an_empty_column_gives_no_rate():
    assert by_sex().when("cover == 'full'").predict(ROWS.assign(cover=np.nan)).isna().all()


def test_the_report_lists_the_perils_in_their_order():
    first, last = by_sex().named("first"), by_sex().named("last")
    middle = tariff(5, table("zone", {"a": 1.0, "b": 2.0})).named("middle")
    sections = (first + middle + last)._document(0.05, True).sections
    assert list(sections["Small tables, side by side"]) == ["first", "middle", "last"]


def test_a_band_is_compared_with_the_mean_of_a_curves_entries():
    ages = dict.fromkeys(ROWS["age"], 1.0) | {60: 0.5, 68: 1e-6}
    old = tariff(1, table("age", ages, "level"), exposure="years")
    oldest = old.band({"age": [55]}, ROWS).compare(old, ROWS).table.iloc[-1]
    assert oldest[["old", "new"]].tolist() == approx([(0.9 * 0.5 + 0.7e-6) / 1.6] * 2)


def test_the_change_of_an_entry_is_a_percentage_unless_it_is_an_amount():
    for old, shown in ((by_sex(), "+1900.0%"), (amounts(), " 10 ")):
        new = old.override({"sex": {"m": 30}})
        assert shown in str(new.compare(old, ROWS).summary()).partition("move most")[2]
