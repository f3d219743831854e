"""Adding and multiplying tariffs: their exposures, totals, names and loadings."""

import numpy as np
import pandas as pd
import pytest
from engines import ENGINES, rates_in
from handmade import slope, table, tariff
from numpy.testing import assert_allclose

import hglm
from hglm import errors

ROWS = pd.DataFrame(
    {
        "zone": list("abab"),
        "years": [1.0, 0.5, 0.25, 0.8],
        "days": [0, 73, 365, 146],
        "n": [1, 0, 2, 4],
        "paid": [30.0, 0.0, 45.0, 20.0],
    }
)
LIABILITY = tariff(10, table("zone", {"a": 1, "b": 2}), name="tpl", exposure="years", response="n")
DAMAGE = tariff(
    7,
    table("zone", {"a": 0, "b": 3}, multiplicative=False),
    name="damage",
    exposure="days / 365",
    response="paid",
)
SEVERITY = tariff(4, table("zone", {"a": 1, "b": 3}), name="paid", exposure="n", response="paid")
OWN_LIABILITY = np.array([10, 10, 2.5, 16])
OWN_DAMAGE = np.array([0, 2, 7, 4])


@pytest.fixture(scope="module")
def both():
    with pytest.warns(errors.DataWarning, match="tpl on years and damage on days / 365"):
        return LIABILITY + DAMAGE


def test_each_peril_is_charged_on_its_own_exposure(both, tmp_path):
    both.save(tmp_path / "t.json")
    for same in (both, hglm.load(tmp_path / "t.json"), both.rebase({"zone": "b"})):
        assert_allclose(same.predict(ROWS), OWN_LIABILITY + OWN_DAMAGE)
    assert_allclose(both.perils["damage"].predict(ROWS), OWN_DAMAGE)
    assert_allclose((25 + both).predict(ROWS), OWN_LIABILITY + OWN_DAMAGE + 25)
    assert ("tpl", "exposure", "multiply by years") in both.table.index
    assert both._document(0.05, False).facts["Rate of tpl is multiplied by"] == "years"
    with pytest.warns(errors.DataWarning, match="charges tpl on years. "):
        assert_allclose((both.perils["tpl"] + LIABILITY).predict(ROWS), 2 * OWN_LIABILITY)


@pytest.mark.parametrize("engine", ENGINES)
def test_exports_charge_each_on_its_own_exposure(both, engine, tmp_path):
    rows = pd.concat([ROWS, ROWS[:1].assign(days=np.nan)])
    assert_allclose(rates_in(engine, both, rows, tmp_path), [*OWN_LIABILITY + OWN_DAMAGE, np.nan])


def test_such_a_sum_is_rebalanced_without_a_second_exposure(both):
    assert_allclose(both.rebalance(ROWS).predict(ROWS).sum(), 7 + 95)
    assert_allclose(both.rebalance(ROWS, LIABILITY).predict(ROWS).sum(), OWN_LIABILITY.sum())
    assert_allclose(LIABILITY.rebalance(ROWS, both).predict(ROWS) @ ROWS["years"], 38.5 + 13)
    with pytest.raises(errors.ModelError, match="Leave out exposure="):
        both.rebalance(ROWS, exposure="years")
    with pytest.raises(errors.ModelError, match="as a column"):
        both.impact(ROWS, LIABILITY)
    assert_allclose(both.load(1.1).impact(ROWS, both).premiums["change"], 0.1)


def test_such_a_peril_can_still_be_multiplied_once(both):
    charged = both.perils["tpl"]
    for other, factors in ((SEVERITY, [4, 12, 4, 12]), (tariff(3), 3)):
        for product in (charged * other, other * charged):
            assert_allclose(product.predict(ROWS), OWN_LIABILITY * factors)
    with pytest.warns(errors.DataWarning), pytest.raises(errors.ModelError, match="already"):
        charged * charged


def test_an_exposure_that_was_an_array_cannot_be_charged_on(both):
    unnamed = tariff(1, exposure="")
    with pytest.raises(errors.ModelError, match="was an array"):
        both + unnamed
    with pytest.raises(errors.DataError, match="Pass exposure="):
        unnamed.rebalance(ROWS, 5)
    assert unnamed.rebalance(ROWS, 5, exposure="days").base == pytest.approx(5 / 584)


def test_perils_with_one_exposure_give_a_rate_per_unit_of_it():
    assert_allclose(sum([LIABILITY, LIABILITY, 2.5]).predict(ROWS), [22.5, 42.5, 22.5, 42.5])
    assert list(sum([LIABILITY] * 3).perils) == ["tpl", "tpl (2)", "tpl (3)"]


def test_a_saved_sum_whose_perils_are_not_so_charged_predicts_what_it_did(tmp_path):
    perils = [*LIABILITY._contents.perils, *DAMAGE._contents.perils]
    LIABILITY._joined(DAMAGE, perils).save(path := tmp_path / "t.json")
    assert_allclose(hglm.load(path).predict(ROWS), [17, 30, 17, 30])
    with pytest.raises(errors.DataError, match="Pass exposure="):
        hglm.load(path).rebalance(ROWS)


def test_a_frequency_times_a_severity_predicts_the_amount_in_either_order():
    for product in (LIABILITY * SEVERITY, SEVERITY * LIABILITY):
        assert list(product.perils) == ["paid"]
        assert_allclose(product.rebalance(ROWS).predict(ROWS) @ ROWS["years"], 95)
    with pytest.raises(errors.ModelError, match="Pass total="):
        (LIABILITY * tariff(3)).rebalance(ROWS)


def test_loadings_multiply_by_name():
    first = LIABILITY.load(1.2, "Expenses").load(1.5, "Expenses") / 4
    product = first * SEVERITY.load(1.1, "Expenses").load(3, "Trend")
    assert product.loadings == pytest.approx({"Expenses": 1.98, "Loading": 0.25, "Trend": 3})
    assert product.base == pytest.approx(40 * 1.98 * 0.25 * 3)
    assert_allclose(DAMAGE.load(1.5).predict(ROWS), [10.5, 15, 10.5, 15])


def test_rebalancing_to_a_number_or_a_column():
    assert LIABILITY.rebalance(ROWS, 77).changes == [
        "Rebalanced to a total of 77 on 4 rows: every rate times 2."
    ]
    assert LIABILITY.rebalance(ROWS, "paid").base == pytest.approx(10 * 95 / 38.5)
    assert tariff(3).rebalance(ROWS, 6).base == 1.5
    with pytest.raises(errors.DataError, match="total has a missing value"):
        LIABILITY.rebalance(ROWS.assign(n=[1, np.nan, 2, 3]))
    with pytest.raises(errors.DataError, match="No loading"):
        LIABILITY.rebalance(ROWS, 0)


def test_tables_of_one_name_that_read_differently_stay_apart():
    rows = {"x": [1.0, 2.0, 6.0]}
    first = tariff(1, slope("center(x)", 2.0, rows=rows))
    second = tariff(1, slope("center(x)", 3.0, rows={"x": [0.0, 2.0]}), name="other")
    assert list((first * second).per_unit) == ["center(x)", "center(x) (other)"]
    assert_allclose((first * second).predict({"x": [4.0]}), 2 * 3**3)
    assert (first * first).per_unit["center(x)"].item() == 4


def test_one_name_for_two_things_is_refused():
    first = tariff(1, context={"k": [1]})
    assert (first + tariff(2, context={"k": [1]})).predict(ROWS)[0] == 3
    with pytest.raises(errors.ModelError, match="different things named 'k'"):
        first + tariff(2, context={"k": [2]})


@pytest.mark.parametrize("value", [np.nan, np.inf, True])
def test_a_flat_amount_is_a_finite_number(value):
    with pytest.raises(errors.ModelError, match="finite number"):
        LIABILITY + value
