"""Updates of a Poisson-gamma model, whose relativities are (claims + 1/λ) / (expected + 1/λ)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import hglm
from hglm import errors

RNG = np.random.default_rng(6)
ROWS = pd.DataFrame({"g": RNG.integers(4, size=80), "x": RNG.normal(size=80)})
ROWS = ROWS.assign(year=np.repeat([1, 2, 3, 4], [25, 25, 18, 12]), years=RNG.uniform(0.5, 2, 80))
ROWS.loc[77:, "g"] = 9
ROWS["n"] = RNG.poisson(ROWS["years"] * (1 + ROWS["g"] % 3) * 1.2 ** ROWS["year"])
OLD, THIRD, FOURTH = (ROWS[ROWS["year"].isin(x)] for x in ([1, 2], [3], [4]))
OPTIONS = {"family": "poisson", "exposure": "years", "fixed": {"g": 0.25}}


def relativities(fit, rows):
    sums = rows.assign(expected=fit.predict(rows, "fixed")).groupby("g")[["n", "expected"]].sum()
    return (sums["n"] + 4) / (sums["expected"] + 4)


def saved(fit, folder):
    fit.save(folder / "model.json")
    return hglm.load(folder / "model.json")


@pytest.fixture(scope="module")
def by_year():
    return hglm.fit("n ~ C(year) + x + (1 | g)", OLD, **OPTIONS)


def test_updates_add_up_with_or_without_the_rows(tmp_path):
    fit = hglm.fit("n ~ x + (1 | g)", OLD, **OPTIONS)
    for model in (fit, saved(fit, tmp_path)):
        updated = model.update(THIRD).update(FOURTH)
        assert_allclose(updated.params, fit.params)
        table = updated.relativities("g")
        assert_allclose(table["relativity"], relativities(fit, ROWS), rtol=1e-5)
        assert_allclose(table["exposure"], ROWS.groupby("g")["years"].sum())


def test_each_next_year_gets_the_coefficient_that_balances_it(by_year):
    updated = by_year.update(THIRD[:8]).update(THIRD[8:]).update(FOURTH)
    years = [f"C(year)[T.{k}]" for k in (2, 3, 4)]
    assert list(updated.params.index) == ["Intercept", *years, "x"]
    assert_allclose(updated.params[by_year.params.index], by_year.params)
    assert_allclose(updated.bse[by_year.params.index], by_year.bse)
    for rows in (THIRD, FOURTH):
        assert updated.predict(rows).sum() == approx(rows["n"].sum(), rel=1e-4)
    assert_allclose(updated.relativities("g")["relativity"], relativities(updated, ROWS), rtol=1e-4)


def test_a_next_years_error_allows_for_the_effects(by_year):
    updated = by_year.update(THIRD)
    rows = pd.concat([OLD, THIRD])
    own = updated.predict(THIRD).groupby(THIRD["g"]).sum()
    of_effects = rows.groupby("g")["n"].sum() + 4
    information = own.sum() - (own**2 / of_effects).sum()
    assert updated.bse["C(year)[T.3]"] == approx(information**-0.5, rel=1e-3)


def test_a_level_before_the_last_and_one_with_no_claims_are_refused(by_year):
    with pytest.raises(errors.DataError):
        by_year.update(THIRD.assign(year=0))
    with pytest.raises(errors.DataError, match="no events"):
        by_year.update(THIRD.assign(n=0))


def test_a_saved_level_that_its_later_rows_outgrow_is_reported(by_year, tmp_path):
    rows = THIRD.assign(years=1.0)
    model = saved(by_year.update(rows[:8]), tmp_path)
    model.update(rows[8:12])
    with pytest.warns(errors.ApproximationWarning, match="62% of its volume"):
        model.update(rows[8:13])


def test_what_cannot_be_updated(tmp_path):
    normal = hglm.fit("n ~ (1 | g)", OLD, **OPTIONS, random="normal")
    with pytest.raises(errors.ModelError, match="conjugate"):
        saved(normal, tmp_path).update(THIRD)
    with pytest.raises(errors.ModelError, match="independent between levels"):
        hglm.fit("n ~ (1 | g)", OLD, **OPTIONS, random=hglm.AR1(rho=0.5)).update(THIRD)
    with pytest.raises(errors.ModelError, match="needs random terms"):
        hglm.fit("x ~ 1", OLD).update(THIRD)
