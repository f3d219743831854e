"""The numbers of an impact, on a few policies."""

import numpy as np
import pandas as pd
import pytest
from handmade import slope, table, tariff
from numpy.testing import assert_allclose

from hglm import errors

TARIFF = tariff(100, table("zone", {1: 0.5, 2: 1.0, 3: 1.1, 4: 2.0}))
ROWS = pd.DataFrame({"zone": [1, 2, 3, 4], "now": [100, 125, 100, 100], "w": [2, 1, 4, 1]})


def band_of(percent):
    shares = tariff(100 + percent).impact(ROWS, 100).spread["share"]
    return shares.idxmax()


@pytest.mark.parametrize(
    ("band", "least", "most"),
    [
        ("-50% or less", -99, -50),
        ("-50% to -30%", -49.99, -30.01),
        ("-30% to -20%", -30, -20.01),
        ("-20% to -10%", -20, -10.01),
        ("-10% to -5%", -10, -5.01),
        ("-5% to +5%", -5, 5),
        ("+5% to +10%", 5.01, 10),
        ("+10% to +20%", 10.01, 20),
        ("+20% to +30%", 20.01, 30),
        ("+30% to +50%", 30.01, 50),
        ("+50% to +100%", 50.01, 100),
        ("over +100%", 100.01, 900),
    ],
)
def test_a_change_on_an_edge_is_in_the_band_nearer_to_zero(band, least, most):
    assert band_of(least) == band_of(most) == band


def test_weighted_shares_totals_and_movers():
    impact = TARIFF.impact(ROWS, "now", weights="w")
    assert_allclose(impact.spread.loc["-50% or less"], [0.25, 200, 100])
    assert_allclose(impact.spread.loc["+5% to +10%"], [0.5, 400, 440])
    facts = impact._document(0.05, False).facts
    assert list(facts.values()) == [4, 825, 840, "+1.8%", "-50.0%", "+100.0%"]
    movers = TARIFF.impact(ROWS.assign(now=[125, 125, 100, 100]), "now").movers.loc["zone"]
    assert list(movers.index) == ["1", "4", "2", "3"]
    assert_allclose(movers["change"], [-0.6, 1, -0.2, 0.1])


def test_a_capped_fall_is_not_shown_beyond_the_cap():
    impact = TARIFF.impact(ROWS, "now", cap=0.2, weights="w")
    # The first is held at 80 and the last at 120, which leaves 560 for rates that come to 540.
    assert_allclose(impact.premiums["new"], [80, 100 * 560 / 540, 110 * 560 / 540, 120])
    assert impact.spread["share"][["-30% to -20%", "+20% to +30%"]].sum() == 0
    facts = impact._document(0.05, False).facts
    assert (facts["Rows capped"], facts["Factor on the others"]) == (2, pytest.approx(560 / 540))


def test_a_cap_that_binds_nowhere_changes_nothing():
    for cap in (1, np.inf, (0.5, 3)):
        assert_allclose(TARIFF.impact(ROWS, "now", cap=cap).premiums["new"], [50, 100, 110, 200])


def test_small_levels_are_no_movers_and_numbers_are_banded():
    rows = pd.DataFrame({"zone": np.arange(40) % 20, "x": np.arange(40.0)})
    own = tariff(1, table("zone", dict.fromkeys(range(20), 1.0)), slope("x", 1.01))
    impact = own.impact(
        rows, 1.0, weights=np.select([rows.zone == 0, rows.zone == 1], [0.035, 0.04], 1)
    )
    assert sorted(map(int, impact.movers.loc["zone"].index)) == list(range(1, 20))
    assert list(impact.movers.loc["x"].index[[0, -1]]) == ["36 to 39", "0 to 3"]
    shown = (impact._document(0.05, full).tables["Who moves most"] for full in (False, True))
    assert list(map(len, shown)) == [10, 29]


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (ROWS[:0], {}, "no rows"),
        (ROWS.assign(now=0), {}, "no positive premium"),
        (ROWS.assign(zone=np.nan), {}, "no positive rate"),
        (ROWS, {"weights": [1, 0, -1, 1]}, "negative or missing"),
        (ROWS, {"cap": -0.1}, "takes a share"),
        (ROWS, {"cap": (0.1, 0.2, 0.3)}, "takes a share"),
        (ROWS, {"cap": 1.01}, "No premium can fall by 101%"),
        (ROWS, {"cap": (0.9, 0)}, "no cap can keep it"),
        (ROWS.assign(now=300), {"cap": (0.1, 9)}, "no cap can keep it"),
    ],
)
def test_impacts_that_are_refused(rows, settings, message):
    with pytest.raises(errors.HGLMError, match=message):
        TARIFF.impact(rows, "now", **settings)
