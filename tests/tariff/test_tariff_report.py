"""A tariff's summary and report: its perils, premiums, impact and charts."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from handmade import slope, table, tariff
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from small_book import LIABILITY, PARTS, POLICIES, TARIFF, THEFT, TOTALS

from hglm.errors import DataError, ModelError
from hglm.tariff.charts import factors
from hglm.tariff.keys import Key, column

YEARS = np.array([0.5, 1, 0.25, 2, 1, 1])


def exported(own, folder, **options):
    """Give the facts, the notes and the tables of a JSON export."""
    own.export(folder / "t.json", **options)
    content = json.loads((folder / "t.json").read_text(encoding="utf-8"))
    tables = {
        name: pd.DataFrame(x["rows"], columns=x["columns"]).set_index(x["columns"][0])
        for name, x in content["tables"].items()
    }
    return content["facts"], content["notes"], tables


def drawn(own, caption):
    drawings = {k: x for f in factors(own._contents.perils) for k, x in f.drawings().items()}
    drawings[caption](figure := Figure())
    return figure.axes


def test_the_perils_have_their_covers_limits_and_premiums(tmp_path):
    facts, notes, tables = exported(TARIFF.load(2, "Costs"), tmp_path, data=POLICIES)
    perils = tables["Perils"]
    assert list(perils.index) == ["liability", "theft", "glass", "limit adjustment", "Total"]
    assert list(perils.iloc[0, :3]) == ["tpl > 0", 200, "Costs 2"]
    assert_allclose(perils["minimum"], [np.nan, 30, np.nan, np.nan, 120])
    assert_allclose(perils["maximum"], [400, np.nan, np.nan, np.nan, 600])
    totals = 2 * np.array([*PARTS.sum(), TOTALS.sum() - PARTS.sum().sum(), TOTALS.sum()])
    assert list(perils["policies"]) == [5, 3, 4, 2, 5]
    assert_allclose(perils["total premium"], totals)
    assert_allclose(perils["mean premium"], totals / [5, 3, 4, 2, 5])
    assert_allclose(perils["share"], totals / totals[-1])
    assert facts == {
        "Perils": 3,
        "Entries of liability": "multiply",
        "Entries of theft": "multiply",
        "Entries of glass": "add",
        "Limits of the total": "at least 120 and at most 600",
        "Policies": 6,
        "Total premium": pytest.approx(totals[-1]),
    }
    assert notes == []


@pytest.mark.parametrize(
    ("unit", "volume", "note"),
    [
        ("years", YEARS, "times each row's years"),
        ("years / 4", YEARS / 4, "times each row's years / 4"),
        ("days", np.ones(6), "one unit"),
        ("", np.ones(6), "one unit"),
    ],
)
def test_premiums_and_impact_are_for_each_rows_exposure(unit, volume, note, tmp_path):
    own = tariff(10, table("tpl", {0: 2.0, 1: 3.0}), exposure=unit)
    rows = POLICIES.assign(years=YEARS, now=[20, 25, 30, 35, 60, 16])
    facts, notes, tables = exported(own, tmp_path, data=rows, current="now")
    new, old = volume @ [30, 30, 30, 30, 30, 20], volume @ rows["now"]
    assert_allclose([facts["Total premium"], facts["Current total"]], [new, old])
    assert facts["Change of the total"] == f"{new / old - 1:+.1%}"
    assert tables["Spread of the changes"]["new"].sum() == pytest.approx(new)
    assert list(tables["Perils"].index) == ["rate"]
    assert note in notes[0]


def test_bad_options_are_refused(tmp_path):
    path = tmp_path / "t.md"
    with pytest.raises(ModelError, match="as data="):
        TARIFF.export(path, current="now")
    with pytest.raises(DataError, match="no rows"):
        TARIFF.export(path, data=POLICIES[:0])
    with pytest.raises(DataError, match="no rate"):
        TARIFF.export(path, data=POLICIES.assign(tpl=1))
    assert not path.exists()


def test_a_summary_shows_covers_and_limits_and_a_sums_is_short():
    facts = LIABILITY._document(0.05, False).facts
    assert (facts["Covered"], facts["Limits"]) == ("tpl > 0", "at most 200")
    short = TARIFF.load(2, "word " * 30).load(3)._document(0.05, False)
    assert list(short.tables) == ["Perils", "Factors", "Changes"]
    assert list(short.tables["Perils"]["minimum"]) == ["", "90", "", "360"]
    assert list(short.tables["Factors"].loc["zone"]) == [2, 1 / 3, 3]
    assert list(short.tables["Factors"].loc["zone, amounts"]) == [1, -12, 24]
    assert short.tables["Changes"]["change"].str.len().max() <= 90
    assert "Total" not in str((LIABILITY + THEFT).summary())


def test_warnings_name_their_peril():
    empty = tariff(1, table("zone", {"a": 1e-9, "b": 1.0}, cells={"no_claims": [1, 0]}))
    cells = {"exposure": [1000, 1], "lower": [1, 0]}
    absurd = tariff(1, table("age", {0: 1.0, 90: 1e-3}, "level", cells=cells))
    first, second = (empty.named("fire") + absurd.named("hail"))._document(0.05, True).warnings
    assert first.startswith("fire: The entry of 'zone' at 'a'")
    assert second.startswith("hail: The curve 'age'")
    assert empty._document(0.05, False).notes[0].startswith("The entry")


def test_the_page_has_its_sections_in_order(tmp_path):
    own = LIABILITY + THEFT.perils["theft"].load(2)
    rows = POLICIES[:5]
    own.export(tmp_path / "t.html", title="Cars <2027>", data=rows, current=own.predict(rows) / 1.1)
    page = (tmp_path / "t.html").read_text(encoding="utf-8")
    assert "<h1>Cars &lt;2027&gt;</h1>" in page
    assert "<dd>+10.0%</dd>" in page
    assert "<td>100.0%</td>" in page
    assert re.findall("<h2>(.*?)</h2>", page) == [
        *("Perils", "Impact on current premiums", "Spread of the changes", "Who moves most"),
        *("Changes since the fit", "Factors", "Small tables, side by side", "Every entry", "Rules"),
    ]
    captions = ["Changes", "zone", "age (curve)", "job", "per unit of power"]
    assert re.findall("<figcaption>(.*?)</figcaption>", page) == captions


def test_the_page_sets_small_tables_side_by_side_and_says_a_shared_rule_once():
    large = table("code", dict.fromkeys(range(31), 1.0))
    own = tariff(1, table("zone", {"b": 2.0}), large, name="fire")
    own += tariff(1, table("zone", {"a": 3.0, "b": 5.0}), name="hail")
    sections = own._document(0.05, True).sections
    small = sections["Small tables, side by side"]
    assert list(small.index) == [("zone", "a"), ("zone", "b")]
    assert_allclose(small[["fire", "hail"]], [[np.nan, 3], [2, 5]])
    assert sections["Rules"]["perils"].to_dict() == {"zone": "fire, hail", "code": "fire"}


def test_a_factors_chart_sets_the_perils_side_by_side():
    ax, bars = drawn(TARIFF, "zone")
    liability, theft, neutral = ax.lines
    assert [x.get_text() for x in ax.get_xticklabels()] == ["a", "b", "z"]
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["liability", "theft"]
    assert_allclose(liability.get_xydata(), [[-0.15, 1.25], [0.85, 0.8], [1.85, 1.7]])
    assert_allclose(theft.get_xydata(), [[0.15, 3], [1.15, 1 / 3], [2.15, np.nan]])
    assert (ax.get_yscale(), neutral.get_ydata()[0]) == ("log", 1)
    assert_allclose(ax.get_ylim(), [9**-0.4 / 3, 3 * 9**0.1])
    assert [bar.get_height() for bar in bars.patches] == [5, 9, 2]
    assert drawn(TARIFF, "job")[0].lines[0].get_color() == theft.get_color()
    assert drawn(TARIFF, "zone, amounts")[0].get_yscale() == "linear"


def test_a_long_factor_shows_its_largest_levels_with_intervals_and_no_empty_one():
    cells = {
        "exposure": range(32),
        "no_claims": np.arange(32) == 3,
        "lower": [1] * 32,
        "upper": [40] * 32,
    }
    ax, _ = drawn(tariff(1, table("n", {k: k + 1.0 for k in range(32)}, cells=cells)), "n")
    assert_allclose(ax.lines[0].get_ydata(), [3, np.nan, *range(5, 33)])
    assert_allclose(ax.collections[0].get_segments()[0], [[0, 1], [0, 40]])
    assert (ax.get_xlabel(), ax.get_legend()) == ("The 30 largest of 32 levels", None)


def test_curves_are_drawn_by_peril_and_by_level():
    ax, bars = drawn(TARIFF, "age (curve)")
    assert_allclose(ax.lines[0].get_xydata(), [[20, 2], [40, 0.5], [70, 1]])
    assert_allclose([bar.get_center()[0] for bar in bars.patches], [20, 40, 70])
    entries = {(20, "f"): 2.0, (20, "m"): 3.0, (50, "f"): 1.0, (50, "m"): 0.5}
    by_sex = table("age:sex", entries, "level", cells={"exposure": [1, 2, 3, 4]})
    ax, bars = drawn(tariff(1, by_sex, slope("x", 2.0)), "age (curve) by sex")
    lines = {line.get_label(): list(line.get_ydata()) for line in ax.lines[:2]}
    assert list(lines.items()) == [("rate m", [3, 0.5]), ("rate f", [2, 1])]
    assert [bar.get_height() for bar in bars.patches] == [3, 7]


def test_a_surface_has_a_chart_of_its_own():
    entries = {(1, 5): 2.0, (1, 7): 3.0, (4, 5): 1.0, (4, 7): 0.5}
    surface = table("x:y", entries, "level", cells={"exposure": [1, 2, 3, 4]})
    surface = replace(surface, keys=(surface.keys[0], Key(column("y"), "level")))
    ax, *_ = drawn(tariff(1, surface), "x (curve) by y (curve), rate")
    assert_allclose(ax.collections[0].get_array().ravel(), [2, 1, 3, 0.5])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
