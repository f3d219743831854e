"""What the charts of factors, lift and actual against expected draw, read from their artists."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import logit

import hglm
from hglm import errors
from hglm.report import lift
from hglm.results.rating import charts

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"g": np.arange(248) % 31, "f": RNG.choice(list("abc"), 248)})
ROWS["age"] = RNG.permutation(np.arange(248) % 60 + 20)
ROWS["years"] = RNG.uniform(0.5, 2, 248)
ROWS["w"] = RNG.integers(1, 4, 248)
ROWS["n"] = RNG.poisson(ROWS["years"] * ROWS["age"] / 20 * RNG.gamma(3, 1 / 3, 31)[ROWS["g"]])
VOLUME = ROWS["w"] * ROWS["years"]
CLAIMS = ROWS["w"] * ROWS["n"]


def fitted(terms):
    settings = {"family": "poisson", "exposure": "years", "weights": "w", "method": "ML"}
    return hglm.fit(f"n ~ {terms}", ROWS, **settings)


@pytest.fixture(scope="module")
def fit():
    return fitted("f + age + (1 | g)")


def fresh():
    return Figure().subplots()


def line(ax, name):
    return next(x for x in ax.lines if x.get_label().strip() == name)


def bars(ax):
    return [bar.get_height() for bar in ax.figure.axes[1].patches]


def means(totals, by):
    return totals.groupby(by).sum() / VOLUME.groupby(by).sum()


@pytest.mark.parametrize(("multiplicative", "pooled"), [(True, 7 * 11 / 12), (False, 4 * 11 / 9)])
def test_a_margin_is_from_the_levels_own_residuals_or_from_all(multiplicative, pooled):
    outcomes = pd.DataFrame(
        {"actual": [5, 2, 4, 4], "expected": [2, 3, 3, 4], "volume": [1, 4, 1, 3]}
    )
    found = lift.summed(outcomes, [0, 0, 1, 1], multiplicative)
    assert_allclose(found.iloc[0], [7 / 5, 1, 1.959964 * np.sqrt(10) / 5, 5], rtol=1e-6)
    assert_allclose(found.iloc[1], [2, 7 / 4, 1.959964 * np.sqrt(pooled) / 4, 4], rtol=1e-6)


def test_bands_have_equal_volume_and_keep_ties_together():
    values, volume = pd.Series([5, 1, 3, 3, 9, 7, 11]), pd.Series([1, 3, 1, 2, 4, 1, 0])
    assert lift.equal_bands(values, volume, 4).tolist() == [2, 0, 1, 1, 3, 2, 3]


def test_steps_along_a_curve():
    middles, width = charts._steps(np.array([20.0, 22, 23, 79]))
    assert (middles.tolist(), width) == ([21, 21, 24, 78], 3)
    middles, width = charts._steps(np.array([1.5, 1.9, 2.1, 14.0]))
    assert_allclose([*middles, width], [1.75, 1.75, 2.25, 13.75, 0.5])
    assert [charts._steps(np.array([x]))[1] for x in (3.0, 3.5)] == [1, 1]


def test_actual_and_expected_by_a_label_with_missing_values(fit):
    by = ROWS["f"].mask(ROWS["g"] < 4)
    ax = fit.plot_actual_expected(ROWS.assign(by=by), "by", fresh())
    assert [x.get_text() for x in ax.get_xticklabels()] == ["missing", "a", "b", "c"]
    by = by.fillna("")
    assert_allclose(line(ax, "Actual").get_ydata(), means(CLAIMS, by))
    assert_allclose(line(ax, "Expected").get_ydata(), means(ROWS["w"] * fit.predict(ROWS), by))
    assert_allclose(bars(ax), VOLUME.groupby(by).sum())
    assert line(ax, "Expected").get_linestyle() == "None"


@pytest.mark.parametrize(
    ("by", "n_bars", "style"),
    [
        (ROWS.index % 30, 30, "-"),
        (ROWS.index % 31, 15, "-"),
        ((ROWS.index % 30).astype(str), 30, "None"),
        (pd.Categorical((ROWS.index % 30).astype(str), ordered=True), 30, "-"),
        (pd.Categorical((ROWS.index % 31).astype(str), ordered=True), 30, "None"),
    ],
)
def test_many_numbers_are_banded_and_many_labels_cut(fit, by, n_bars, style):
    ax = fit.plot_actual_expected(ROWS.assign(by=by), "by", fresh())
    assert (len(bars(ax)), line(ax, "Expected").get_linestyle()) == (n_bars, style)


def bands_of(values, n_bands):
    """Band the rows by the middle of each distinct value's share of the volume."""
    sums = VOLUME.groupby(values.round(10)).sum()
    return values.round(10).map((sums.cumsum() - sums / 2) / sums.sum() * n_bands).astype(int)


def test_the_lift_chart_ranks_by_the_rate(fit):
    bands = bands_of(fit.predict(ROWS) / ROWS["years"], 10)
    ax = fit.plot_lift(ax=fresh())
    assert_allclose(line(ax, "Actual").get_ydata(), means(CLAIMS, bands))
    assert [x.get_text() for x in ax.get_xticklabels()] == [str(k) for k in range(1, 11)]


def test_the_double_lift_chart_is_labelled_by_the_ratio(fit):
    other = fitted("f")
    first, second = (ROWS["w"] * own.predict(ROWS) for own in (fit, other))
    bands = bands_of(first / second, 10)
    ax = fit.plot_double_lift(other, ROWS, fresh())
    assert_allclose(line(ax, "This model").get_ydata(), means(first, bands))
    assert_allclose(line(ax, "The other").get_ydata(), means(second, bands))
    ratios = [float(x.get_text()) for x in ax.get_xticklabels()]
    assert_allclose(ratios, means(first, bands) / means(second, bands), atol=0.005)
    with pytest.raises(errors.ModelError, match="differ in their"):
        fit.plot_double_lift(hglm.fit("n ~ f", ROWS, family="poisson"), ROWS, fresh())
    with pytest.raises(errors.ModelError, match="another fitted model"):
        fit.plot_double_lift(ROWS, other)


def test_rows_that_cannot_be_priced_are_left_out(fit):
    rows = ROWS.assign(f=ROWS["f"].mask(ROWS.index < 9, "new"))
    with pytest.warns(errors.DataWarning, match="new level of f"):
        assert sum(bars(fit.plot_lift(rows, fresh()))) == pytest.approx(VOLUME[9:].sum())
    with pytest.raises(errors.DataError, match="none of these rows"):
        fit.plot_lift(rows[:9])


def test_many_levels_are_ranked_in_bands(fit):
    relativity = ROWS["g"].map(fit.relativities("g")["relativity"])
    bands = bands_of(relativity, 20)
    ax = fit.plot_factor("g", ax=fresh())
    assert "31 levels by rank" in ax.get_xlabel()
    assert_allclose(line(ax, "Relativity").get_ydata(), means(VOLUME * relativity, bands))
    assert_allclose(bars(ax), VOLUME.groupby(bands).sum())
    shift = (VOLUME @ relativity) / (ROWS["w"] @ fit.predict(ROWS))
    assert_allclose(line(ax, "Actual").get_ydata(), shift * means(CLAIMS, bands))
    assert line(ax, "Relativity").get_linestyle() == "-"


def test_a_slope_is_drawn_as_a_curve_through_its_mean(fit):
    ax = fit.plot_factor("age", ax=fresh())
    ages, values = line(ax, "Relativity").get_data()
    centred = ages - np.average(ROWS["age"], weights=VOLUME)
    assert_allclose(values, np.exp(fit.params["age"] * centred))
    band = ax.collections[0].get_paths()[0].vertices
    ends = np.exp(fit.conf_int().loc["age"] * centred[0])
    assert_allclose(np.unique(band[band[:, 0] == 20, 1]), np.sort(ends))
    steps = (ROWS["age"] - 20) // 3
    assert_allclose(line(ax, "Actual").get_xdata(), 21 + 3 * np.arange(20))
    assert np.ptp(line(ax, "Actual").get_ydata() / means(CLAIMS, steps)) < 1e-12
    assert_allclose(bars(ax), VOLUME.groupby(steps).sum())


def test_slopes_by_level_have_no_means_and_bands_are_joined():
    own = fitted("cut(age, [40, 60]) + f:years")
    ax = own.plot_factor("f:years", ax=fresh())
    assert ax.get_ylabel() == "Relativity per unit"
    assert "Actual" not in [x.get_label() for x in ax.lines]
    assert line(own.plot_factor("age", ax=fresh()), "Relativity").get_linestyle() == "-"


def test_the_six_heaviest_curves_are_drawn():
    rows = ROWS.assign(k=np.minimum(ROWS["g"] // 2, 7), y=np.log1p(ROWS["n"]))
    ax = hglm.fit("y ~ C(k):bs(age, df=3)", rows, weights="w").plot_factor("age", ax=fresh())
    heaviest = rows.groupby("k")["w"].sum().nlargest(6).sort_index()
    named = [x.get_label() for x in ax.lines if x.get_label().isdigit()]
    assert named == list(map(str, heaviest.index))
    assert sum(bars(ax)) == pytest.approx(heaviest.sum())


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_means_are_shifted_on_the_scale_of_the_link(family):
    rows = ROWS.assign(y=(ROWS["n"] > 2) - 5.0 * (family == "gaussian"))
    own = hglm.fit("y ~ f", rows, family=family)
    ax = own.plot_factor("f", ax=fresh())
    actual = rows.groupby("f")["y"].mean()
    centre = rows["f"].map(own.relativities("f").iloc[:, 0]).mean()
    expected = centre + actual - rows["y"].mean()
    if family == "binomial":
        expected = centre * np.exp(logit(actual) - logit(rows["y"].mean()))
    assert_allclose(line(ax, "Actual").get_ydata(), expected, atol=1e-7)
    assert ax.get_ylabel() == {"gaussian": "Effect", "binomial": "Odds ratio"}[family]
    if family == "gaussian":
        lower, upper = np.array([x[:, 1] for x in ax.collections[1].get_segments()]).T
        squares = (rows["y"] - rows["f"].map(actual)) ** 2
        variances = np.maximum(squares.groupby(rows["f"]).mean(), squares.mean())
        margins = 1.959964 * np.sqrt(variances / rows.groupby("f").size())
        assert_allclose([upper - expected, expected - lower], [margins] * 2, rtol=1e-5)
