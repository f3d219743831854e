"""The points, exposures and notes that a fit gives its tables, and the page that lists them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm import errors
from hglm.results.report import full_report

pytestmark = pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {"g": np.arange(155) % 31, "f": RNG.choice(list("abc"), 155, p=[0.2, 0.5, 0.3])}
)
ROWS["age"] = RNG.integers(50, 62, 155)
ROWS["years"] = RNG.uniform(0.5, 2, 155)
ROWS["n"] = RNG.poisson(3 * ROWS["years"] * RNG.gamma(3, 1 / 3, 31)[ROWS["g"]])


def fitted(terms, rows=ROWS, **settings):
    settings = {"family": "poisson", "exposure": "years", "method": "ML"} | settings
    return hglm.fit(f"n ~ {terms}", rows, **settings)


@pytest.fixture(scope="module")
def fit():
    return fitted("f + age + (1 | g)")


@pytest.mark.parametrize("term", ["s(age, k=4)", "cr(age, df=3) - 1"])
def test_rounding_noise_in_the_given_rows_adds_no_points(term):
    noisy = ROWS.assign(age=ROWS["age"] / 100 * 100)
    assert (noisy["age"] != ROWS["age"]).any()
    own = fitted(term).tariff(pd.concat([ROWS, noisy]))
    assert [list(x.index) for x in own.relativities.values()] == [list(range(50, 62))]


def test_rounding_noise_in_the_fitted_rows_leaves_whole_points():
    own = fitted("s(age, k=4)", ROWS.assign(age=ROWS["age"] / 100 * 100))
    assert list(own.relativities("age").index) == list(range(50, 62))


def test_a_curves_exposure_is_that_of_the_nearest_rows():
    table = fitted("bs(age, df=3)").tariff({"age": [50, 53, 61, np.nan]})._contents.tables[0]
    nearest = np.digitize(ROWS["age"], [51.5, 57], right=True)
    assert_allclose(table.cells["exposure"], ROWS["years"].groupby(nearest).sum())


def test_an_empty_cell_has_no_entry():
    rows = ROWS.assign(old=np.where((ROWS["age"] > 55) & (ROWS["f"] != "c"), "yes", "no"))
    with pytest.warns(errors.AliasingWarning):
        own = fitted("f * old", rows).tariff()
    assert list(own.relativities["f:old"].loc[lambda x: x.isna()].index) == [("c", "yes")]


def test_a_term_with_no_table_says_why_and_leaves_the_others():
    own = fitted("f + bs(age * years, df=3)")
    assert len(own.relativities("f")) == 3
    with pytest.raises(errors.ModelError, match="not a function of one column"):
        own.relativities("bs(age * years, df=3)")
    assert full_report(own, None, None).notes[-1].startswith("There is no tariff.")


def test_only_a_slope_that_is_no_share_turns_about_its_mean(fit):
    assert fit.tariff()._contents.tables[1].typical == pytest.approx(ROWS["age"].mean())
    own = fitted("share", ROWS.assign(share=ROWS["age"] / 56)).tariff()
    assert own.override({"share": 2}).base == own.base


def test_the_calculator_starts_at_medians_and_commonest_labels(fit):
    example = fit.tariff()._contents.example
    assert (example["f"], example["age"]) == ("b", ROWS["age"].median())


def test_offsets_that_are_a_column_or_an_array():
    rows = ROWS.assign(known=ROWS["age"] / 100)
    by_column = fitted("f", rows, offset="known")
    assert_allclose(by_column.tariff().predict(rows) * rows["years"], by_column.predict(rows))
    assert by_column.tariff()._contents.notes == ()
    by_array = fitted("f", rows, offset=rows["known"].to_numpy()).tariff()
    assert "offset was an array" in str(by_array.summary())


def test_a_series_is_forecast_for_the_rows_that_the_tariff_is_given():
    own = fitted("(1 | g)", random=hglm.AR1())
    later = pd.DataFrame({"g": [3, 33, 31, np.nan], "years": 1.0})
    tariff = own.tariff(later)
    assert_allclose(tariff.predict(later[:3]), own.predict(later[:3]))
    assert tariff._contents.tables[0].cells["exposure"].tolist()[-2:] == [0, 0]
    with pytest.raises(errors.DataError, match=r"fit.tariff\(data\)"):
        own.tariff().predict(later[:3])


def test_an_unseen_level_has_the_mean_of_its_lognormal_factor():
    own = fitted("x + (1 + x | g)", ROWS.assign(x=ROWS["age"] / 6 - 9), method="HL11")
    z = np.array([[1, -1.5], [1, 0.0], [1, 2.0]])
    variances = ((z @ own._estimates.terms[0].covariance) * z).sum(axis=1)
    rates = own.tariff().predict({"g": -1, "x": z[:, 1]})
    loading = np.prod([*own.tariff().loadings.values()])
    assert_allclose(rates, loading * np.exp(z @ own.params + variances / 2))


def test_the_page_has_the_held_out_balance_and_the_extremes(fit):
    held_out = ROWS[:40]
    page = full_report(fit, "Motor", fit._observed(held_out, {}))
    ratio = fit.predict(held_out).sum() / held_out["n"].sum()
    assert page.facts["Held-out predicted / actual"] == pytest.approx(ratio)
    assert page.headline["Held-out predicted / actual"] == f"{ratio:.3f}"
    assert (page.title, page.headline["Held-out rows"]) == ("Motor", 40)
    assert list(page.charts["Lift"]) == ["Lift on held-out rows"]
    listed = page.page_tables["Relativities"]["relativity"]
    ranked = np.sort(fit.relativities("g")["relativity"])
    assert_allclose(listed["g: the extremes of 31 levels"], [*ranked[:5], *ranked[-5:]])
    assert list(listed.index.unique(0))[:2] == ["f", "age, per unit"]
    assert list(page.tables)[-1].startswith("Effects of")


def test_the_page_lists_thirty_levels_whole_and_no_curve():
    page = full_report(fitted("bs(age, df=3) + (1 | g)", ROWS[ROWS["g"] > 0]), None, None)
    assert page.page_tables["Relativities"].index.get_level_values(0).tolist() == ["g"] * 30
    assert list(page.charts["Lift"]) == ["Lift on the fitted rows"]


def test_a_second_order_walk_is_charged_past_its_ends_as_it_is_predicted():
    year = np.arange(40) % 8 + 2010
    rows = {"year": year, "y": np.random.default_rng(0).poisson(np.exp(np.sin(year / 2)))}
    walk = {"random": hglm.RandomWalk(2), "fixed": {"year": 0.1}}
    fit = hglm.fit("y ~ (1 | year)", rows, family="poisson", **walk)
    new = {"year": [2006, 2009, 2010, 2017, 2018, 2021]}
    assert_allclose(fit.tariff().rebase().predict(new), fit.predict(new))
    assert list(fit.relativities("year").index) == list(range(2010, 2018))
