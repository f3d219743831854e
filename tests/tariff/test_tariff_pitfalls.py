"""Ordinary things to do to a tariff that could give a wrong price silently."""

import sqlite3
from contextlib import closing

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm import cli, errors

COUNTS = {"family": "poisson", "exposure": "years"}
BOOK = hglm.datasets.simulate_motor(8_000, n_postcodes=30, seed=1)
BOOK["year"] = 2019 + np.arange(len(BOOK)) % 5
BOOK["nclaims"] = np.random.default_rng(0).poisson(
    0.3 * BOOK["years"] * 1.064 ** (BOOK["year"] - 2019)
)


def tariff_of(terms, rows=BOOK):
    return hglm.fit(f"nclaims ~ {terms}", rows, **COUNTS).tariff()


@pytest.mark.parametrize("source", ["memory", "file", "dask"])
def test_a_trend_in_the_calendar_year_can_be_rounded_and_overridden(source, tmp_path):
    fit = hglm.fit(
        "nclaims ~ year", dd.from_pandas(BOOK, 2) if source == "dask" else BOOK, **COUNTS
    )
    if source == "file":
        fit.save(tmp_path / "fit.json")
        fit = hglm.load(tmp_path / "fit.json")
    tariff = fit.tariff()
    assert_allclose(tariff.round(2).predict(BOOK), tariff.predict(BOOK), rtol=0.005)
    years = pd.DataFrame({"year": [2021, 2022]})
    middle = tariff.predict(years)[0]
    assert_allclose(tariff.override({"year": 1.1}).predict(years), [middle, 1.1 * middle])


def test_what_cannot_be_turned_about_a_mean_or_held_in_a_float_is_named():
    with pytest.warns(errors.DataWarning, match="doubles or halves"):
        tariff_of("cover + cover:year").override({"cover:year": {"full": 1.2}})
    with pytest.raises(errors.ModelError, match="center"):
        tariff_of("year + I(year**2)")


def test_a_blend_is_rebalanced_to_its_response_once():
    blend = 0.5 * tariff_of("cover") + tariff_of("fuel") / 2
    assert_allclose(blend.rebalance(BOOK).predict(BOOK) @ BOOK["years"], BOOK["nclaims"].sum())


def test_a_product_of_two_rates_a_year_is_questioned():
    with pytest.warns(errors.DataWarning, match="both per unit of years"):
        tariff_of("cover") * tariff_of("fuel")


def test_a_year_that_comes_in_instalments_is_estimated_from_all_of_them(tmp_path):
    formula = "nclaims ~ C(year) + (1 | postcode)"
    fit = hglm.fit(formula, BOOK.query("year < 2023"), **COUNTS, random="gamma")
    new = BOOK.query("year == 2023")
    first = fit.update(new[:100])
    assert_allclose(first.update(new[100:]).predict(new), fit.update(new).predict(new), rtol=1e-5)
    first.save(tmp_path / "fit.json")
    with pytest.warns(errors.ApproximationWarning, match="keeps its coefficient"):
        hglm.load(tmp_path / "fit.json").update(new[100:])


def test_the_query_reads_numbers_that_are_stored_as_text():
    tariff = tariff_of("s(age) + cut(power, 4)")
    rows = BOOK[["age", "power"]][:200]
    with closing(sqlite3.connect(":memory:")) as database:
        rows.astype(str).assign(rate=0).to_sql("book", database, index=False)
        found = pd.read_sql(tariff.to_sql("book", column="new rate"), database)
    assert_allclose(found["new rate"], tariff.predict(rows))


def test_dates_are_not_banded_and_a_code_for_unknown_is_noticed():
    with pytest.raises(errors.FormulaError, match="not dates"):
        tariff_of("cut(day, 2)", BOOK.assign(day=pd.to_datetime(BOOK["year"].astype(str))))
    with pytest.warns(errors.DataWarning, match="no value between .* and 999"):
        tariff_of("s(age)", BOOK.assign(age=BOOK["age"].mask(BOOK.index == 3, 999)))


def test_a_surface_that_bends_between_its_points_says_by_how_much():
    rng = np.random.default_rng(0)
    rows = BOOK.assign(value=rng.lognormal(10, 1.3, len(BOOK)))
    rows["nclaims"] = rng.poisson(rows["years"] * np.exp(np.sin(2 * np.log(rows["value"]))))
    fit = hglm.fit("nclaims ~ te(age, value)", rows, **COUNTS)
    with pytest.warns(errors.ApproximationWarning, match="Between its points") as heard:
        tariff = fit.tariff()
    said = float(str(heard[0].message).split("about ")[1].split("%")[0]) / 100
    worst = np.abs(tariff.predict(rows) * rows["years"] / fit.predict(rows) - 1).max()
    assert worst / 2 < said < 3 * worst


def test_the_command_line_adds_a_flat_amount(tmp_path):
    tariff = tariff_of("cover")
    tariff.save(tmp_path / "a.json")
    words = [
        "tariff",
        str(tmp_path / "a.json"),
        "1.1",
        "+",
        "25",
        "--save",
        str(tmp_path / "b.json"),
    ]
    assert cli.main(words) == 0
    assert_allclose(hglm.load(tmp_path / "b.json").predict(BOOK), 1.1 * tariff.predict(BOOK) + 25)
