"""The tables of curve() and pair(): their rates, their changes, their rules and their charts."""

import numpy as np
import pandas as pd
import pytest
from engines import rates_in
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import hglm
from hglm.tariff.charts import factors


def policies(n=500, seed=2):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": rng.integers(18, 70, n), "zone": rng.integers(1, 6, n)})
    rows["cover"], rows["urban"] = rng.choice(["a", "b", "c"], n), rng.random(n) < 0.4
    rows["size"] = pd.Series(rng.integers(0, 4, n)).mask(rng.random(n) < 0.1)
    rows["years"] = rng.uniform(0.3, 1, n)
    eta = np.exp((18 - rows["age"]) / 15) + 0.7 * (rows["age"] < 40) * (rows["cover"] == "a")
    eta += 0.8 * rows["urban"] * (rows["zone"] % 2) + 0.2 * rows["size"].fillna(4)
    rows["n"] = rng.poisson(2 * rows["years"] * np.exp(eta))
    return rows.assign(cost=rng.gamma(9, np.exp(eta / 2)))


ROWS = policies()
NEW = ROWS[:8].assign(years=1.0, zone=[1, 2, 3, 4, 5, 99, 1, 2], cover=[*"abcab", "new", None, "a"])
NEW["age"] = [5, 18, 30, 45.5, 69, 99, 20, np.nan]
BY_AGE, BY_ZONE = "pair(age, cover)", "pair(C(zone), urban)"


@pytest.fixture(scope="module")
def fit():
    terms = "curve(age) + curve(size) + pair(age, cover, bands=5) + pair(C(zone), urban, levels=4)"
    return hglm.fit(f"n ~ urban + C(zone % 2) + {terms}", ROWS, family="poisson", exposure="years")


@pytest.fixture(scope="module")
def tariff(fit):
    return fit.tariff()


@pytest.fixture(scope="module")
def severity():
    return hglm.fit("cost ~ curve(age, bands=4) + curve(size)", ROWS, family="gamma")


def test_the_tariff_is_exact_and_stays_so_when_rebased(fit, tariff):
    assert_allclose(tariff.predict(NEW), fit.predict(NEW), rtol=1e-12)
    assert_allclose(tariff.rebase().predict(NEW), fit.predict(NEW), rtol=1e-12)


def test_the_workbook_calculates_it_and_loads(fit, tariff, tmp_path):
    assert_allclose(rates_in("workbook", tariff, NEW[5:], tmp_path), fit.predict(NEW[5:]))
    assert_allclose(hglm.load(tmp_path / "tariff.xlsx").predict(NEW), fit.predict(NEW))


def test_a_cell_is_overridden_by_the_values_of_its_columns(tariff):
    zone = int(tariff.relativities[BY_ZONE].index[0][0])
    doubled = 2 * tariff.relativities[BY_ZONE][str(zone), "True"]
    changed = tariff.override({BY_ZONE: {(zone, True): doubled}})
    is_hit = (ROWS["zone"] == zone) & ROWS["urban"]
    assert_allclose(changed.predict(ROWS) / tariff.predict(ROWS), 1 + is_hit)


def test_clipping_and_comparing(tariff):
    clipped = tariff.clip({"age": (0.9, 1.2)})
    assert_allclose(
        clipped.relativities["curve(age)"], tariff.relativities["curve(age)"].clip(0.9, 1.2)
    )
    change = (clipped.predict(ROWS) @ ROWS["years"]) / (tariff.predict(ROWS) @ ROWS["years"]) - 1
    assert f"{change:+.1%}" in repr(clipped.compare(tariff, ROWS))


def test_banding_keeps_each_bands_total(tariff):
    banded = tariff.band({"age": [30, 50]}, ROWS)
    bands = np.digitize(ROWS["age"], [30.5, 50.5])
    old, new = (np.bincount(bands, x.predict(ROWS) * ROWS["years"]) for x in (tariff, banded))
    assert_allclose(new, old)
    assert banded.predict(NEW[:1].assign(age=31)).equals(banded.predict(NEW[:1].assign(age=50)))
    assert banded.predict(NEW).notna().all()


@pytest.mark.parametrize("name", ["age", "cover"])
def test_dropping_a_side_keeps_the_total(tariff, name):
    rates = tariff.drop([name], ROWS).predict(ROWS.drop(columns=name))
    assert_allclose(rates @ ROWS["years"], tariff.predict(ROWS) @ ROWS["years"])


def test_a_product_merges_only_tables_with_the_same_bands(fit, tariff, severity):
    product = tariff * severity.tariff()
    assert_allclose(product.predict(NEW), fit.predict(NEW) * severity.predict(NEW))
    curves = [name for name in product.relativities if name.startswith("curve")]
    assert sorted(curves) == ["curve(age)", "curve(age) (cost)", "curve(size)"]


def test_the_rules_say_where_an_unseen_level_goes(tariff):
    assert "A level of cover that is not listed takes 'Other levels'." in tariff.rules[BY_AGE]
    assert not any("no rate" in tariff.rules[name] for name in (BY_AGE, BY_ZONE, "curve(age)"))
    graded = ROWS.assign(grade=pd.Categorical(ROWS["cover"], ordered=True))
    rules = hglm.fit("cost ~ pair(grade, urban)", graded).tariff().rules
    assert "An unseen level of grade has no rate." in rules.iloc[0]


def tick_names(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def drawn(tariff, caption):
    drawings = {k: x for own in factors(tariff._contents.perils) for k, x in own.drawings().items()}
    drawings[caption](figure := Figure())
    return figure.axes


def test_a_curve_is_drawn_as_steps_with_no_empty_band(fit, tariff):
    table = fit.relativities("age")[:-1]
    for ax, bars in (
        fit.plot_factor("age", ax=Figure().subplots()).figure.axes,
        drawn(tariff, "age"),
    ):
        x, y = ax.lines[0].get_data()
        assert_allclose(y, table["relativity"].repeat(2))
        assert_allclose(x[:4], [-0.5, 0.5, 0.5, 1.5])
        heights = ax.collections[0].get_paths()[0].vertices[:, 1]
        assert_allclose([heights.min(), heights.max()], [min(table["lower"]), max(table["upper"])])
        assert_allclose([bar.get_height() for bar in bars.patches], table["exposure"])
        names = tick_names(ax.xaxis)
        assert names == table.index[ax.get_xticks()].tolist()
        assert (names[0], names[-1], len(names)) == ("up to 18", "69 and over", 16)


def test_a_long_curves_rows_are_summed_in_runs_of_bands(fit):
    ax = fit.plot_factor("age", ax=Figure().subplots())
    actual, expected = ax.lines[1:3]
    rows = ROWS.assign(fitted=fit.predict(ROWS)).groupby((ROWS["age"] - 18) // 3)
    assert_allclose(actual.get_xdata(), [*range(1, 50, 3), 51])
    assert_allclose(
        actual.get_ydata() / expected.get_ydata(), rows["n"].sum() / rows["fitted"].sum()
    )


def test_a_missing_band_with_rows_stands_apart(fit):
    ax = fit.plot_factor("size", ax=Figure().subplots())
    values = fit.relativities("size")["relativity"]
    assert_allclose(ax.lines[0].get_ydata()[-4:], [values.iloc[-2], np.nan, *[values.iloc[-1]] * 2])
    assert tick_names(ax.xaxis)[-1] == "Missing"


def test_a_pair_is_a_heat_map_with_its_exposure(fit, tariff):
    table = fit.relativities(BY_AGE).drop("Missing", level=0).drop("Other levels", level=1)
    for ax in (fit.plot_factor(BY_AGE, ax=Figure().subplots()), drawn(tariff, "age by cover")[0]):
        mesh, dots = ax.collections
        assert_allclose(mesh.get_array().reshape(3, 5).T.ravel(), table["relativity"])
        areas = dots.get_sizes()
        assert_allclose(areas / areas.sum(), table["exposure"] / ROWS["years"].sum())
        assert_allclose(dots.get_offsets()[:4], [[0, 0], [0, 1], [0, 2], [1, 0]])
        assert tick_names(ax.xaxis) == table.index.unique(0).tolist()
        assert tick_names(ax.yaxis) == ["a", "b", "c"]


def test_curves_with_different_bands_share_one_chart(fit, tariff, severity):
    ax, _ = drawn(tariff * severity.tariff(), "age")
    ages = pd.DataFrame({"age": range(18, 70), "size": 1})
    coarse = severity.predict(ages).to_numpy()
    fine, found = (line.get_ydata()[::2] for line in ax.lines[:2])
    assert_allclose(fine, fit.relativities("age")["relativity"][:-1])
    assert_allclose(found / found[0], coarse / coarse[0])
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
