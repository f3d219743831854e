"""curve() and pair() against dense generalised least squares, and their bands and levels."""

import numpy as np
import pandas as pd
import pytest
from dense_tables import best_variances, centred, independent, matern, projection, walk
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm.errors import DataError, FormulaError, ModelError

VALUES = np.array([1.0, 2, 4, 5, 9, 20, 21])
LEVELS = ["a", "b", "c", "d"]


def rows_of(n=110, seed=4):
    rng = np.random.default_rng(seed)
    band = rng.choice(7, n, p=[0.1, 0.25, 0.2, 0.1, 0.15, 0.12, 0.08])
    level = rng.choice(4, n, p=[0.4, 0.3, 0.2, 0.1])
    w = rng.uniform(0.5, 3, n)
    mean = np.array([0, 1.9, 2.2, 4, 3.6, 3, 0.5])[band] + (band > 2) * np.r_[1, -1, 0, 2][level]
    rows = pd.DataFrame({"x": VALUES[band], "f": np.array(LEVELS)[level], "w": w})
    return rows.assign(y=mean + rng.normal(0, 0.8, n) / w**0.5, band=band, level=level)


ROWS = rows_of()


def volumes(rows, name):
    return rows.groupby(name)["w"].sum().to_numpy()


def dense_fit(rows, x, cells, covariances):
    """Give φ, and the cells' effects with their prior and their error covariance."""
    z = np.eye(len(covariances[0]))[cells]
    parts = np.array([np.diag(1 / rows["w"]), *(z @ own @ z.T for own in covariances)])
    variances = best_variances(rows["y"].to_numpy(), x, parts)
    prior = np.tensordot(variances[1:], covariances, 1)
    gain = prior @ z.T @ projection(np.tensordot(variances, parts, 1), x)
    return variances[0], gain @ rows["y"].to_numpy(), prior, prior - gain @ z @ prior


def assert_table(table, effects, errors):
    assert_allclose(table["effect"], effects, atol=2e-3)
    margins = stats.norm.ppf(0.975) * np.sqrt(errors.diagonal())
    assert_allclose(table["upper"] - table["effect"], margins, rtol=3e-3)


OPTIONS = {"weights": "w", "ddf": "normal", "cov_type": "conditional"}


@pytest.fixture(scope="module")
def curve():
    return hglm.fit("y ~ curve(x)", ROWS, **OPTIONS)


@pytest.fixture(scope="module")
def pair():
    return hglm.fit("y ~ C(x) + f + pair(x, f)", ROWS, **OPTIONS)


@pytest.fixture(scope="module")
def dense_pair():
    x = np.hstack([np.eye(7)[ROWS["band"]], np.eye(4)[ROWS["level"]][:, 1:]])
    covariance = np.kron(walk(volumes(ROWS, "x")), independent(volumes(ROWS, "f")))
    return dense_fit(ROWS, x, 4 * ROWS["band"] + ROWS["level"], [covariance])


def test_a_curve_is_a_smooth_effect_and_a_walk(curve):
    own = volumes(ROWS, "x")
    ones = np.ones((len(ROWS), 1))
    scale, effects, _, errors = dense_fit(ROWS, ones, ROWS["band"], [matern(own), walk(own)])
    table = curve.relativities("x")
    assert_allclose(curve.scale, scale, rtol=1e-3)
    assert_table(table[:-1], effects, errors)
    assert_allclose(table["exposure"], [*own, 0])


def test_missing_numbers_have_a_band_with_its_own_variance():
    gaps = np.arange(len(ROWS)) % 9 == 0
    rows = ROWS.assign(x=ROWS["x"].mask(gaps), y=ROWS["y"] + 3 * gaps)
    known = volumes(rows, "x")
    apart = centred(np.diag([0.0] * 7 + [1]), np.append(known, rows["w"][gaps].sum()))
    parts = [np.pad(matern(known), (0, 1)), np.pad(walk(known), (0, 1)), apart]
    cells = np.where(gaps, 7, rows["band"])
    _, effects, _, errors = dense_fit(rows, np.ones((len(rows), 1)), cells, parts)
    fit = hglm.fit("y ~ curve(x)", rows, **OPTIONS)
    assert fit.nobs == len(rows)
    assert_table(fit.relativities("x"), effects, errors)


def test_a_pair_has_the_product_of_its_sides_covariances(pair, dense_pair):
    scale, effects, _, errors = dense_pair
    table = pair.relativities("pair(x, f)").drop("Missing", level=0).drop("Other levels", level=1)
    assert_allclose(pair.scale, scale, rtol=1e-3)
    assert_table(table, effects, errors)
    assert_allclose(table["exposure"].sum(), ROWS["w"].sum())


def test_a_tables_test_allows_for_its_shrinkage(pair, dense_pair):
    _, effects, prior, errors = dense_pair
    shares = 1 - np.linalg.eigvals(np.linalg.pinv(prior, 1e-9) @ errors).real
    shares = np.sort(shares)[: 6 * 3]
    df = round(shares.sum() ** 2 / (shares**2).sum())
    statistic = effects @ np.linalg.pinv(errors, 1e-9) @ effects * df / shares.sum()
    pvalue = stats.f.sf(statistic / df, df, len(ROWS) - 10 - shares.sum())
    found = pair.smooths.loc["pair(x, f)"]
    assert_allclose(found[["edf", "statistic", "df"]], [shares.sum(), statistic, df], rtol=2e-3)
    assert_allclose(np.log(found["pvalue"]), np.log(pvalue), rtol=3e-3)
    for same in (pair.anova().loc["pair(x, f)", "pvalue"], pair.f_test("pair(x, f)").pvalue):
        assert same == found["pvalue"]
    assert pair.wald_test("pair(x, f)").statistic == found["statistic"]


def test_a_table_with_no_variance_has_a_pvalue_of_one():
    cells = pd.MultiIndex.from_product([range(4), LEVELS, [-1, 1]], names=["x", "f", "y"])
    fit = hglm.fit("y ~ pair(x, f)", cells.to_frame(index=False))
    assert fit.smooths["pvalue"].tolist() == [1.0]


def test_bands_are_named_and_the_outer_ones_are_open(curve):
    table = curve.relativities("curve(x)")
    names = ["up to 1", "2", "3 to 4", "5", "6 to 9", "10 to 20", "21 and over", "Missing"]
    assert table.index.tolist() == names
    new = pd.DataFrame({"x": [-50, 3, 9, 9.5, 1e6, np.nan]})
    effects = table["effect"].to_numpy()[[0, 2, 4, 5, 6, 7]]
    assert_allclose(curve.predict(new), curve.params["Intercept"] + effects)
    assert effects[-1] == 0


def test_a_heavy_value_has_one_band_and_leaves_the_rest_to_the_others():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": np.r_[np.zeros(400), rng.lognormal(size=200)]})
    fit = hglm.fit("y ~ curve(x, bands=8)", rows.assign(y=rng.normal(size=600)))
    exposure = fit.relativities("x")["exposure"]
    assert len(exposure) == 8 + 1
    assert 400 <= exposure.iloc[0] < 410


def test_rare_unseen_and_missing_levels_are_pooled():
    fit = hglm.fit("y ~ curve(x) + pair(x, f, levels=2)", ROWS, weights="w")
    table = fit.relativities("pair(x, f)")
    assert table.index.unique(1).tolist() == ["a", "c", "Other levels"]
    a, b, c, d = volumes(ROWS, "f")
    assert min(a, c) > max(b, d)
    pooled = table["exposure"].groupby(level=1, sort=False).sum()
    assert_allclose(pooled, [a, c, b + d])
    predicted = fit.predict(pd.DataFrame({"x": 20, "f": ["b", "d", "new", None, "a"]}))
    assert predicted[:4].nunique() == 1
    assert predicted[4] != predicted[0]


def test_an_ordered_categorical_is_a_curve_over_its_ranks(curve):
    names = list("gfedcba")
    rows = ROWS.assign(x=pd.Categorical.from_codes(ROWS["band"], names, ordered=True))
    fit = hglm.fit("y ~ curve(x)", rows, **OPTIONS)
    assert_allclose(fit.predict(rows), curve.predict(ROWS), rtol=1e-6)
    assert fit.marginal_means("x").index.tolist() == names


@pytest.mark.parametrize(("shape", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_a_shape_binds_the_bands_but_not_the_missing_one(shape, sign):
    gaps = np.arange(len(ROWS)) % 9 == 0
    mean = np.array([0, 2, 1.6, 4, 3.7, 6, 7])[ROWS["band"]]
    y = np.where(gaps, 0, mean) + np.random.default_rng(1).normal(0, 0.7, len(ROWS))
    rows = ROWS.assign(x=ROWS["x"].mask(gaps), y=sign * y)
    free, bound = (
        sign * hglm.fit(f"y ~ curve(x{option})", rows).relativities("x")["effect"].diff()
        for option in ("", f", shape='{shape}'")
    )
    assert free[1:-1].min() < 0
    assert bound[1:-1].min() > -1e-9
    assert bound.iloc[-1] < -5


def test_marginal_means_hold_a_number_at_its_mean_and_average_real_levels():
    rows = ROWS.assign(g=np.array(["u", "v", "w"])[np.arange(len(ROWS)) % 3])
    grid = pd.MultiIndex.from_product([list("uvw"), LEVELS], names=["g", "f"]).to_frame(index=False)
    for terms in ("f + pair(x, f, levels=2)", "pair(x, f)"):
        fit = hglm.fit(f"y ~ g + curve(x) + {terms}", rows)
        expected = fit.predict(grid.assign(x=rows["x"].mean())).groupby(grid["g"]).mean()
        assert_allclose(fit.marginal_means("g")["estimate"], expected)
    at_two = fit.marginal_means("x", at={"x": [2]})["estimate"]
    assert_allclose(at_two, fit.predict(grid.assign(x=2)).mean())
    for name in ("x", "f"):
        with pytest.raises(ModelError, match="not a fixed factor"):
            fit.marginal_means(name)


@pytest.mark.parametrize(
    ("terms", "is_advised"),
    [("curve(x) + pair(x, f)", False), ("curve(x) + pair(x, f, k=5)", True)],
)
def test_a_larger_k_is_advised_only_where_it_would_help(terms, is_advised):
    cells = pd.MultiIndex.from_product([range(4), LEVELS, range(4)], names=["x", "f", "k"])
    rng = np.random.default_rng(0)
    rows = cells.to_frame(index=False).assign(y=30 * rng.normal(size=16).repeat(4))
    fit = hglm.fit(f"y ~ f + {terms}", rows, fixed={"scale": 1})
    assert ("larger k" in " ".join(str(fit.summary()).split())) == is_advised


@pytest.mark.parametrize(("x", "f"), [("car age", "a|b"), ("class", "for")])
def test_names_in_backticks(x, f):
    plain = hglm.fit("y ~ curve(x) + pair(x, C(f))", ROWS)
    terms = f"curve(`{x}`)", f"pair(`{x}`, C(`{f}`))"
    fit = hglm.fit(f"y ~ {' + '.join(terms)}", ROWS.rename(columns={"x": x, "f": f}))
    assert fit.smooths.index.tolist() == [f"curve({x})", f"pair({x}, C(`{f}`))"]
    for term, same in zip(terms, plain.smooths.index, strict=True):
        assert_allclose(fit.relativities(term), plain.relativities(same))


def test_partitions_give_the_fit_in_memory():
    dask = pytest.importorskip("dask.dataframe")
    rows = ROWS.assign(z=ROWS["y"].rank().mask(ROWS.index % 11 == 0) % 37).sort_values("f")
    rows = rows.reset_index(drop=True)
    formula = "y ~ curve(x) + curve(z, bands=5) + pair(x, f, levels=2)"
    whole, split = (hglm.fit(formula, x, weights="w") for x in (rows, dask.from_pandas(rows, 3)))
    assert_allclose(split.predict(rows), whole.predict(rows), atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("curve(f)", FormulaError, "numbers or ordered levels"),
        ("curve(x, w)", FormulaError, "takes one column"),
        ("curve(x, k=5)", FormulaError, "no option k="),
        ("curve(x, bands=1)", FormulaError, "from 2 to"),
        ("curve(x):f", FormulaError, "interaction with a smooth"),
        ("pair(x, x)", FormulaError, "two different columns"),
        ("pair(x, f, shape='increasing')", FormulaError, "no option shape="),
        ("curve(0 * x)", DataError, "only one value"),
        ("curve(gap)", DataError, "missing in every row"),
        ("pair(x, same)", DataError, "only one level"),
        ("pair(x, day)", DataError, "dates"),
    ],
)
def test_refusals(terms, error, message):
    days = pd.Timestamp("2024") + pd.to_timedelta(ROWS["band"], "D")
    with pytest.raises(error, match=message):
        hglm.fit(f"y ~ {terms}", ROWS.assign(gap=np.nan, same="a", day=days))
