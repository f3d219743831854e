"""A level with no claims is named, and the others are measured from one that had some."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import hglm
from hglm import errors
from hglm.tariff.coding import Coefficients, empty_levels

pytestmark = pytest.mark.filterwarnings("ignore::hglm.errors.SeparationWarning")


def book(sizes=(12, 50, 90, 40), empty="A"):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"area": np.repeat(list("ABCD"), sizes)})
    rows["fuel"] = rng.choice(list("pqr"), len(rows), p=[0.25, 0.5, 0.25])
    rows["value"] = rng.uniform(1e4, 5e4, len(rows))
    rows["years"] = rng.uniform(0.5, 1.5, len(rows))
    rows["n"] = rng.poisson(1.5 * rows["years"]) * ~rows["area"].isin(list(empty))
    return rows


BOOK = book()


def fitted(terms, rows=BOOK):
    return hglm.fit(f"n ~ {terms}", rows, family="poisson", exposure="years")


def glm_without_area_a(terms):
    """Fit statsmodels to the rows with claims, on the levels with most exposure."""
    rows = BOOK[BOOK["area"] != "A"]
    rows = rows.assign(
        area=pd.Categorical(rows["area"], list("CBD")),
        fuel=pd.Categorical(rows["fuel"], list("qpr")),
    )
    glm = smf.glm(f"n ~ {terms}", rows, family=sm.families.Poisson(), exposure=rows["years"]).fit()
    return np.exp(pd.concat([glm.params, glm.conf_int()], axis=1))


def flagged(fit):
    tables = fit.tariff()._contents.tables
    return {x.name: found for x in tables if (found := list(x.cells.query("no_claims > 0").index))}


@pytest.mark.parametrize(
    "terms", ["area + fuel", "C(area, contr.sum) + fuel", "0 + fuel + area", "0 + area + fuel"]
)
def test_relativities_are_on_the_level_with_most_exposure(terms):
    fit = fitted(terms)
    with pytest.warns(errors.SeparationWarning, match="at 'A' is no estimate"):
        table = fit.relativities("area").drop(columns="exposure")
    assert table.loc["A", "relativity"] < 1e-5
    if terms.startswith("0 + area"):  # Each level has its own rate, so none is a base.
        rates = fit.predict({"area": list("ABCD"), "fuel": "p", "years": 1})
        assert_allclose(table["relativity"], rates)
    else:
        expected = glm_without_area_a("area + fuel").loc[["area[T.B]", "area[T.D]"]]
        assert_allclose(table.loc[["B", "D"]], expected, rtol=1e-4)
        assert_allclose(table.loc["C"], 1)
    assert_allclose(fit.tariff().predict(BOOK) * BOOK["years"], fit.predict(BOOK))
    assert list(flagged(fit).values()) == [["A"]]


def test_other_factors_and_the_coefficients_keep_their_coding(tmp_path):
    fit = fitted("area + fuel")
    assert list(fit.params.index[1:4]) == ["area[T.B]", "area[T.C]", "area[T.D]"]
    assert fit.relativities("fuel").loc["p", "relativity"] == 1
    fit.save(tmp_path / "fit.json")
    assert_allclose(hglm.load(tmp_path / "fit.json").tariff().table, fit.tariff().table)


def test_an_interaction_and_its_margins_move_together():
    fit = fitted("area * fuel")
    expected = glm_without_area_a("area * fuel")
    assert_allclose(fit.tariff().base, expected.iloc[0, 0], rtol=1e-5)
    for term, level, name in [
        ("area", "D", "area[T.D]"),
        ("fuel", "r", "fuel[T.r]"),
        ("area:fuel", ("B", "p"), "area[T.B]:fuel[T.p]"),
    ]:
        assert_allclose(fit.relativities(term).loc[level][:3], expected.loc[name], rtol=1e-4)
    assert flagged(fit) == {"area": ["A"], "area:fuel": [("A", "p"), ("A", "r")]}
    assert_allclose(fit.tariff().predict(BOOK) * BOOK["years"], fit.predict(BOOK))


@pytest.mark.filterwarnings("ignore::hglm.errors.AliasingWarning")
def test_nested_levels_have_a_base_within_each_parent():
    rows = BOOK.assign(region=np.where(BOOK["area"] < "C", "north", "south"))
    fit = fitted("region / area", rows)
    sums = rows.groupby("area")[["n", "years"]].sum()
    rates = sums["n"] / sums["years"]
    tables = fit.tariff().relativities
    assert flagged(fit) == {"region:area": [("north", "A")]}
    assert_allclose(tables["region"], [rates["B"] / rates["C"], 1], rtol=1e-5)
    assert_allclose(tables["region:area"].dropna(), [0, 1, 1, rates["D"] / rates["C"]], atol=1e-5)
    assert_allclose(fit.tariff().predict(rows) * rows["years"], fit.predict(rows))


def test_a_slope_by_level_is_that_of_the_new_base():
    fit = fitted("area * value")
    expected = np.log(glm_without_area_a("area * value").loc["value"])
    assert_allclose(np.log(fit.relativities("value").iloc[0, :3]), expected, rtol=1e-3)
    assert flagged(fit) == {"area": ["A"], "area:value": ["A"]}


def test_the_heaviest_level_is_no_base_if_it_is_empty_too():
    rows = book(empty="AC")
    rows.loc[rows["fuel"] == "p", "n"] = 0
    fit = fitted("area + fuel", rows)
    assert flagged(fit) == {"area": ["A", "C"], "fuel": ["p"]}
    assert fit.tariff().rebase().changes == ["Rebased: area at B; fuel at q."]
    assert fit.tariff().relativities["area"]["B"] == 1
    with pytest.raises(errors.ModelError, match="cannot be a base level"):
        fit.tariff().rebase({"area": "A"})
    found = fit._estimates
    coefficients = Coefficients(found.beta, found.covariance, found.separated, True)
    assert empty_levels(fit._spec.fixed, coefficients) == ["'area' at 'A', 'C'", "'fuel' at 'p'"]


def test_the_fits_warning_names_the_empty_first_level():
    with pytest.warns(errors.SeparationWarning, match="The cause is 'area' at 'A', whose rows"):
        fitted("area + fuel")


def test_a_later_empty_level_leaves_the_base_alone():
    fit = fitted("area", book(empty="D"))
    assert fit.relativities("area").loc["A", "relativity"] == 1
    assert flagged(fit) == {"area": ["D"]}


def test_a_first_level_of_nothing_but_events():
    rows = BOOK.assign(lapsed=(BOOK["n"] > 1) | (BOOK["area"] == "A"))
    shares = rows.groupby("area")["lapsed"].mean()[1:]
    odds = shares / (1 - shares)
    table = hglm.fit("lapsed ~ area", rows, family="binomial").relativities("area")
    assert_allclose(table["relativity"][1:], odds / odds["C"], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::hglm.errors.NegativeVarianceWarning")
def test_a_model_with_no_covariance_knows_an_empty_level_by_its_size():
    rows = BOOK.assign(g=BOOK.index % 7)
    fit = hglm.credibility.glm("n ~ area + (1 | g)", rows, exposure="years")
    assert flagged(fit) == {"area": ["A"]}
    assert fit.relativities("area").loc["C", "relativity"] == 1


def test_the_chart_and_the_workbook_name_the_empty_level(tmp_path):
    fit = fitted("area")
    ax = fit.plot_factor("area", ax=Figure().subplots())
    assert [x.get_text() for x in ax.get_xticklabels()] == ["A (no estimate)", "B", "C", "D"]
    assert 1 < ax.get_ylim()[1] < 3
    fit.tariff().rebase({"area": "B"}).export(tmp_path / "t.xlsx")
    rows = openpyxl.load_workbook(tmp_path / "t.xlsx")["area"].values
    assert [row[0] for row in rows if "no claims" in str(row[-1])] == ["A"]
