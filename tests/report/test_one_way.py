"""The one-way table of actual against expected totals, and its chart."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

import hglm
from hglm.errors import DataError, DataWarning, ModelError
from hglm.formula.frame import Frame
from hglm.report.one_way import one_way_table

Z = norm.ppf(0.975)


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(5)
    n = 300
    rows = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "power": rng.choice(["P2", "P10", "P9", None], n, p=[0.3, 0.4, 0.2, 0.1]),
            "age": np.where(rng.random(n) < 0.1, np.nan, rng.integers(18, 80, n)),
            "year": rng.choice([2003.0, 2004.0, 2005.0], n),
            "e": rng.uniform(0.2, 2, n),
        },
        index=rng.permutation(n) // 2,
    )
    return rows.assign(y=rng.poisson(rows["e"] * np.exp(0.4 * rows["x"])))


@pytest.fixture(scope="module")
def fit(rows):
    return hglm.fit("y ~ x", rows, family="poisson", exposure="e")


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def sums(fit, rows, *keys):
    columns = {"exposure": rows["e"], "actual": rows["y"], "expected": fit.predict(rows)}
    table = pd.DataFrame({name: x.to_numpy() for name, x in columns.items()})
    return table.groupby([np.asarray(key) for key in keys]).sum()


def test_totals_by_an_unused_column_and_a_year(fit, rows):
    table = fit.actual_expected("power", rows, by="year")
    assert table.index.names == ["power", "year"]
    assert table.index.unique(0).tolist() == ["P2", "P9", "P10", "Missing"]
    assert list(map(str, table.index.unique(1))) == ["2003", "2004", "2005"]
    expected = sums(fit, rows, rows["power"].fillna("Missing"), rows["year"]).loc[list(table.index)]
    assert_allclose(table[list(expected)], expected)
    assert_allclose(table["ratio"], expected["actual"] / expected["expected"])


def test_numbers_are_banded(fit, rows):
    table = fit.actual_expected("age", rows, bands=[30, 50])
    assert table.index.tolist() == ["up to 30", "over 30 to 50", "over 50", "Missing"]
    bands = pd.cut(rows["age"], [0, 30, 50, 99], labels=False).fillna(3)
    assert_allclose(table.iloc[:, :3], sums(fit, rows, bands))
    exposure = fit.actual_expected("x", rows)["exposure"]
    assert_allclose(exposure, np.full(10, rows["e"].sum() / 10), rtol=0.1)


@pytest.mark.parametrize(("n_values", "n_levels"), [(20, 20), (21, 10)])
def test_up_to_twenty_numbers_are_not_banded(fit, rows, n_values, n_levels):
    table = fit.actual_expected("k", rows.assign(k=np.arange(300) % n_values + 0.5))
    assert len(table) == n_levels


def test_rows_with_no_price_are_left_out_with_a_warning(fit, rows):
    lacking = np.arange(300) % 7 == 0
    with pytest.warns(DataWarning, match="left out"):
        table = fit.actual_expected("year", rows.assign(x=rows["x"].mask(lacking)))
    assert_allclose(table.iloc[:, :3], sums(fit, rows[~lacking], rows["year"][~lacking]))


def test_the_interval_solves_the_score_equation():
    labels = np.repeat(["even", "none", "spiky"], 3)
    actual = np.array([2.0, 3.0, 5.0, 0.0, 0.0, 0.0, 0.0, 30.0, 1.0])
    expected = np.array([2.0, 4.0, 5.0, 1.0, 2.0, 4.0, 3.0, 5.0, 6.0])
    table = one_way_table(Frame({"f": labels}), "f", actual, expected, np.ones(9))

    def dispersion(own):
        a, e = actual[own], expected[own]
        return ((a - e * a.sum() / e.sum()) ** 2).sum() / a.sum()

    overall = dispersion(labels != "")
    assert dispersion(labels == "even") < overall < dispersion(labels == "spiky")
    for level, phi in (("even", overall), ("spiky", dispersion(labels == "spiky"))):
        a, e = actual[labels == level].sum(), expected[labels == level].sum()

        def equation(ratio, a=a, e=e, phi=phi):
            return (a - ratio * e) ** 2 - Z**2 * phi * ratio * e

        ends = brentq(equation, 0, a / e), brentq(equation, a / e, 100)
        assert_allclose(table.loc[level, ["lower", "upper"]], ends)
    assert_allclose(table.loc["none", ["lower", "upper"]], [0, Z**2 * overall / 7], atol=1e-12)


def test_totals_of_either_sign_have_a_normal_interval():
    actual, expected = np.array([-1.0, -2.0, 9.0, 1.0]), np.array([-2.0, -2.0, 3.0, 4.0])
    exposure = np.array([1.0, 2.0, 3.0, 4.0])
    table = one_way_table(Frame({"f": list("aabb")}), "f", actual, expected, exposure)
    margins = Z * np.sqrt([46 * 3 / 10, 45]) / [4, 7]
    assert_allclose(table["lower"], np.array([3 / 4, 10 / 7]) - margins)
    assert_allclose(table["upper"], np.array([3 / 4, 10 / 7]) + margins)


@pytest.mark.parametrize("shape", [None, 1.0])
def test_the_intervals_cover_for_counts_and_for_amounts(shape):
    rng = np.random.default_rng(1)
    means = rng.uniform(0.02, 0.3, 200_000)
    counts = rng.poisson(1.3 * means)
    actual = 1.0 * counts if shape is None else rng.gamma(shape * counts, 1 / shape)
    frame = Frame({"f": pd.Categorical(np.arange(200_000) % 1000)})
    table = one_way_table(frame, "f", actual, means, means)
    assert 0.935 < ((table["lower"] < 1.3) & (table["upper"] > 1.3)).mean() < 0.98


def test_refusals(fit, rows, ax):
    with pytest.raises(ModelError, match="another column"):
        fit.actual_expected("year", rows, by="year")
    with pytest.raises(DataError, match="bands= is for numbers"):
        fit.actual_expected("power", rows, bands=3)
    with pytest.raises(ModelError, match="11 levels, and a chart has room for 8"):
        fit.plot_one_way("power", rows, "age", ax)


def test_the_chart_has_a_line_for_each_year(fit, rows, ax):
    table = fit.actual_expected("power", rows, by="year")
    fit.plot_one_way("power", rows, "year", ax)
    assert [x.get_text() for x in ax.get_xticklabels()] == ["P2", "P9", "P10", "Missing"]
    for k, year in enumerate((2003, 2004, 2005)):
        own = table.xs(year, level=1)
        points, line = ax.lines[2 * k : 2 * k + 2]
        assert points.get_label() == f"year {year}"
        assert_allclose(points.get_ydata(), own["ratio"])
        assert_allclose(line.get_ydata(), own["ratio"][:3])
        assert_allclose(
            np.array(ax.collections[k].get_segments())[:, :, 1], own[["lower", "upper"]]
        )


def test_the_chart_keeps_the_largest_of_many_levels(fit, rows, ax):
    rows = rows.assign(k=[f"L{k % 40}" for k in range(300)])
    fit.plot_one_way("k", rows, ax=ax)
    assert ax.get_xlabel() == "k: the 30 largest of 40 levels"
    largest = rows.groupby("k")["e"].sum().nlargest(30).index
    assert {x.get_text() for x in ax.get_xticklabels()} == set(largest)
