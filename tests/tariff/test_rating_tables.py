"""What is done to one table of chosen entries, and what is said of it."""

import numpy as np
import pandas as pd
import pytest
from handmade import slope, table, tariff
from numpy.testing import assert_allclose

import hglm
from hglm import errors
from hglm.tariff import checks, rules
from hglm.tariff.keys import Key, column
from hglm.tariff.merging import can_merge, merged
from hglm.tariff.table import RatingTable, find_table

ZONES = {"a": 1.0, "b": 1.2345, "c": 0.8765}
AGES = {10: 2.0, 20: 1.25, 50: 1.6}
X = {"x": [1.0, 2.0, 6.0]}


def cells_of(own):
    return own._contents.tables[0].cells


@pytest.mark.parametrize(
    ("entry", "typical", "rounded"),
    [
        (1.23456789, np.nan, 1.23),
        (1.02345678, np.nan, 1.023),
        (0.99976544, np.nan, 0.99977),
        (1.23456789, 1.0, 1.23),
        (1.23456789, 1.5, 1.235),
        (1.23456789, -2021.0, 1.234568),
        (1.0, 2021.0, 1.0),
    ],
)
def test_an_entry_per_unit_keeps_the_digits_that_matter(entry, typical, rounded):
    assert tariff(1, slope("x", entry, typical=typical)).round().per_unit["x"].item() == rounded


def test_rounding_takes_the_unseen_level_but_not_the_base_or_an_offset():
    own = tariff(3.14159, table("zone", ZONES, unseen=1.049), slope("x", np.e, role="offset"))
    rates = own.round(1).predict({"zone": ["b", "c", "new"], "x": 1.0})
    assert_allclose(rates, 3.14159 * np.e * np.array([1.2, 0.9, 1.0]))
    amounts = tariff(1, table("zone", {"a": 0.4, "b": 2.6}, multiplicative=False))
    assert amounts.round(0).relativities["zone"].tolist() == [0, 3]
    assert tariff(1, table("zone", {"a": 0.0})).round().relativities["zone"].item() == 0


def test_an_override_clears_its_cells_interval_and_flag_only():
    numbers = {"lower": [1, 1.1, 0], "upper": [1, 1.4, 9], "exposure": [5, 6, 7]}
    own = table("zone", ZONES, cells=numbers | {"no_claims": [0, 0, 1]}, error_root=np.eye(3))
    changed = tariff(2, own).override({"zone": {"c": 0.9}, "base": 3})
    assert_allclose(cells_of(changed)[1:], [[1.2345, 1.1, 1.4, 6, 0], [0.9, np.nan, np.nan, 7, 0]])
    assert changed.changes == ["Overrode zone at c: 0.8765 to 0.9.", "Overrode the base: 2 to 3."]
    upper = cells_of(changed.rebase({"zone": "b"}))["upper"]
    assert_allclose(upper, [np.exp(1.959964 * np.sqrt(2)) / 1.2345, 1, np.nan], rtol=1e-6)


def test_an_override_changes_the_peril_that_is_named():
    total = sum(tariff(k + 1, name=name) for k, name in enumerate("abc"))
    changed = total.override({"base": 9}, peril="b")
    assert [own.base for own in changed.perils.values()] == [1, 9, 3]
    assert changed.changes == ["Overrode the base of b: 2 to 9."]


def test_a_new_slope_turns_about_the_mean_unless_the_base_is_given():
    own = tariff(10, slope("x", 2.0, False, typical=4.0))
    assert own.override({"x": -1}).base == 22
    assert own.override({"x": -1, "base": -5}).base == -5
    by_zone = table("zone", ZONES, covariates=slope("x", 1.0).covariates, typical=4.0)
    assert tariff(10, by_zone).override({"zone": {"a": 1.99**0.25}}).base == 10
    with pytest.warns(errors.DataWarning, match="doubles or halves rates at x = 4"):
        tariff(10, by_zone).override({"zone": {"a": 2.01**-0.25}})


def test_loading_amounts_scales_their_intervals_and_the_unseen_level():
    own = table("zone", {"a": 2.0}, None, False, {"lower": [1], "upper": [4], "exposure": [7]})
    assert_allclose(cells_of(tariff(1, own).load(3)), [[6, 3, 12, 7, 0]])
    unseen = table("zone", {"a": 2.0}, multiplicative=False, unseen=0.5)
    assert tariff(1, unseen).load(3).predict({"zone": ["new"]}).item() == 4.5


def test_a_product_of_tables_of_levels():
    def estimated(entries, below, above, exposure, no_claims, unseen):
        values = np.array([*entries.values()])
        ends = {"lower": values * np.exp(-np.array(below)), "upper": values * np.exp(above)}
        numbers = ends | {"exposure": exposure, "no_claims": no_claims}
        return table("zone", entries, cells=numbers, unseen=unseen)

    first = estimated({"a": 2.0, "b": 3.0}, [0.1, 0.3], [0.1, 0.5], [4, 6], [1, 0], 1.5)
    second = estimated({"c": 7.0, "b": 5.0}, [0.2, 0.4], [0.7, 1.2], [1, 2], [0, 0], 1.1)
    product = merged(first, second)
    assert list(product.cells.index) == ["a", "b", "c"]
    expected = [
        [2.2, 2.2 * np.exp(-0.1), 2.2 * np.exp(0.1), 4, 1],
        [15, 15 * np.exp(-0.5), 15 * np.exp(1.3), 6, 0],
        [10.5, 10.5 * np.exp(-0.2), 10.5 * np.exp(0.7), 0, 0],
    ]
    assert_allclose(product.cells, expected)
    assert product.unseen == pytest.approx(1.65)


def test_a_product_of_curves_has_the_points_of_both():
    first = table("age", AGES, "level", cells={"no_claims": [0, 1, 0]})
    product = merged(first, table("age", {15: 1.0, 25: 4.0}, "level"))
    assert list(product.cells.index) == [10, 15, 20, 25, 50]
    assert_allclose(product.values, [2, 2.5**0.5, 2.5, 4 * 1.25 * 1.28 ** (1 / 6), 6.4])
    assert product.cells["no_claims"].tolist() == [0, 1, 1, 1, 0]
    assert product.cells["exposure"].isna().all()


def test_curves_merge_only_if_they_go_on_alike():
    level, periodic = (table("age", AGES, beyond) for beyond in ("level", "periodic"))
    assert can_merge(periodic, table("age", {10: 1.0, 50: 1.0}, "periodic"))
    assert not can_merge(periodic, table("age", {10: 1.0, 20: 1.0, 40: 1.0}, "periodic"))
    assert not can_merge(level, periodic)
    offset = slope("x", np.e, role="offset")
    assert not can_merge(offset, offset)


@pytest.mark.parametrize(
    ("own", "text"),
    [
        (table("zone", ZONES), "Look up zone. An unseen level has no rate."),
        (
            table("a:b", {("p", "q"): np.nan}, unseen=1.5),
            "Look up a and b. An unseen or missing level takes 1.5. An empty entry has no rate.",
        ),
        (
            table("age", AGES, "level"),
            "Between points of age, interpolate the logarithm linearly. Outside 10 to 50 it stays "
            "level.",
        ),
        (
            table("age", AGES, "periodic", False),
            "Between points of age, interpolate linearly. It repeats outside 10 to 50.",
        ),
        (slope("x", 1.1), "Raise the entry to the power of x, whatever its size."),
        (slope("center(x)", 1.1, False, X), "Multiply it by x - 3.0, whatever its size."),
        (slope("log(x)", np.e, rows=X, role="offset"), "Multiply by x."),
        (
            slope("log(x) + log(x)", np.e, rows=X, role="offset"),
            "Multiply by exp(log(x) + log(x)).",
        ),
        (slope("x", 1.0, False, role="offset"), "Add x."),
        (slope("x", 1.5, False, role="offset"), "Add 1.5 times (x)."),
    ],
)
def test_rules_in_words(own, text):
    assert rules.rule(own) == text


def test_the_listing_has_levels_first_and_an_unseen_level_that_matters():
    own = tariff(2, slope("x", 1.1), table("a", {"p": 3}, unseen=1.5), table("b", {7: 4}, unseen=1))
    assert list(own.table["relativity"].items()) == [
        (("base", ""), 2),
        (("a", "p"), 3),
        (("a, unseen level", ""), 1.5),
        (("b", "7"), 4),
        (("x, per unit", ""), 1.1),
    ]


@pytest.mark.parametrize(("n_levels", "shown"), [(30, 30), (31, 5)])
def test_a_summary_cuts_a_long_table_and_an_export_does_not(n_levels, shown):
    own = tariff(2, table("zone", dict.fromkeys(range(n_levels), 1.0)), exposure="years").load(3)
    short, full = (own._document(0.05, full) for full in (False, True))
    assert [len(x.tables["Relativities"]) - 1 for x in (short, full)] == [shown, n_levels]
    assert len(short.notes) == (shown == 5)
    assert ("Rules" in short.tables, "Rules" in full.tables) == (False, True)
    assert short.tables["Changes"]["change"].to_dict() == {1: "Loading: every rate times 3."}
    assert short.facts == {
        "Base rate": 6,
        "Entries": "multiply",
        "Rate is per unit of": "years",
        "Loading (included)": 3,
    }


def test_a_spline_warns_beyond_either_end_only():
    own = tariff(1, table("age", AGES, "unfitted"))
    assert_allclose(own.predict({"age": [10, 50]}), [2, 1.6])
    for age, rate in ((9, 2), (51, 1.6)):
        with pytest.warns(errors.DataWarning, match="outside 10 to 50"):
            assert_allclose(own.predict({"age": [age]}), rate)


def test_a_table_is_found_by_its_term_or_its_column():
    keys = [Key(column("age"), "level")]
    smooth = RatingTable.of("s(age, by=f)", keys, pd.Series(AGES), True)
    tables = [table("a", ZONES), table("a:b", {("p", "q"): 1.0}), smooth]
    for name, place in {"a": 0, "a : b": 1, "b": 1, "age": 2, "s(age, by=f, k=5)": 2}.items():
        assert find_table(name, tables) is tables[place]
    with pytest.raises(errors.ModelError, match="The terms are"):
        find_table("nothing", tables)
    assert tables[1].cell_of(("p", "q")) == 0
    with pytest.raises(errors.ModelError, match="has no level 'p'"):
        tables[1].cell_of("p")


@pytest.mark.parametrize("level", [None, np.nan])
def test_a_null_level_is_refused_by_hand_and_in_a_file(level, tmp_path, monkeypatch):
    entries = pd.Series([1.0, 2.0], ["a", level])
    for index in (entries.index, ["a", "a"]):
        with pytest.raises(errors.ModelError, match="missing or a repeated level"):
            hglm.Tariff(1, {"zone": entries.set_axis(index)}, {}, True)
    pairs = entries.set_axis(pd.MultiIndex.from_arrays([["p", "q"], entries.index]))
    for own in (table("zone", entries), table("make:zone", pairs)):
        with monkeypatch.context() as unchecked:  # Saving would refuse it too.
            unchecked.setattr(RatingTable, "has_missing_level", False)
            tariff(1, own).save(tmp_path / "t.json")
        with pytest.raises(errors.FileError, match="a level is missing"):
            hglm.load(tmp_path / "t.json")


def test_factors_that_a_float_cannot_hold_are_refused():
    checks.check_range(-600, [table("zone", ZONES)])
    with pytest.raises(errors.ModelError, match=r"exp\(-601\)"):
        checks.check_range(-601, [])
    with pytest.raises(errors.ModelError, match="infinite entries"):
        checks.check_range(0, [table("zone", {"a": np.inf})])


def surface(bend, step):
    """Give exp(bend (x² − y² / 2)), with exposure only at its middle."""
    index = pd.MultiIndex.from_product([step * np.arange(7), 2.0 * np.arange(5)])
    x, y = (index.get_level_values(k).to_numpy() for k in (0, 1))
    keys = [Key(column(name), "level") for name in "xy"]
    own = RatingTable.of("te", keys, pd.Series(np.exp(bend * (x**2 - y**2 / 2)), index), True)
    own.cells["exposure"] = 1.0 * (np.arange(35) == 17)
    return own


def test_a_surfaces_error_is_that_of_its_chords():
    # Steps of 3 and 2 miss by bend (3² + 2² / 2) / 4. Steps of one are not interpolated.
    assert checks.check_surface(surface(0.0099 / 2.75, 3.0)) == []
    for bend, step, said in ((0.0101 / 2.75, 3.0, "1%"), (0.2, 3.0, "55%"), (0.2, 1.0, "10%")):
        with pytest.warns(errors.ApproximationWarning, match=f"about {said} from"):
            assert len(checks.check_surface(surface(bend, step))) == 1
