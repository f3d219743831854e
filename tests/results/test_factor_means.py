"""Marginal means and tests of factors that are nested, held, or have no intercept."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm.errors import ModelError

pytestmark = pytest.mark.filterwarnings("ignore:These columns are combinations")
ZONES = {"east": "bc", "north": "ade", "west": "fghi"}


@pytest.fixture(scope="module")
def rows():
    """Regions with two, three and four zones, in which the zones have unequal numbers of rows."""
    rng = np.random.default_rng(0)
    cells = [
        (region, zone, number, year)
        for region, zones in ZONES.items()
        for number, zone in enumerate(zones)
        for year in "xyz" * (1 + ord(zone) % 3)
    ]
    rows = pd.DataFrame(cells, columns=["region", "zone", "number", "year"])
    rows["y"] = np.exp(rng.normal(1, 0.3, len(rows)) + 0.1 * rows["number"])
    return rows.assign(x=rng.normal(size=len(rows)), number=rows["number"].astype(str))


def zone_means(rows):
    return rows.groupby(["region", "zone"])["y"].mean()


@pytest.mark.parametrize(
    "terms",
    [
        "region / zone",
        "region / number",
        "region + zone",
        "0 + region / zone",
        "region / C(zone, contr.sum)",
    ],
)
def test_a_nested_factor_is_averaged_within_its_parent(rows, terms, tmp_path):
    hglm.fit(f"y ~ {terms} + year", rows).save(tmp_path / "fit.json")
    fit = hglm.load(tmp_path / "fit.json")
    by_region = zone_means(rows).groupby("region").mean()
    assert_allclose(fit.marginal_means("region")["estimate"], by_region)
    by_year = rows.groupby("year")["y"].mean() - rows["y"].mean() + by_region.mean()
    assert_allclose(fit.marginal_means("year")["estimate"], by_year)


@pytest.mark.parametrize("terms", ["region / zone", "region / number", "region + zone"])
def test_type_3_compares_the_parents_by_those_averages(rows, terms):
    cells = smf.ols("y ~ 0 + zone + year", rows).fit()
    averages = np.array(
        [[(z in own) / len(own) for z in "abcdefghi"] + [0, 0] for own in ZONES.values()]
    )
    table = hglm.fit(f"y ~ {terms} + year", rows).anova()
    assert_allclose(table.loc["region", "F"], cells.f_test(np.diff(averages, axis=0)).fvalue, 1e-5)
    within = cells.compare_f_test(smf.ols("y ~ region + year", rows).fit())
    assert_allclose(table.drop(["region", "year"])[["F", "df"]], [[within[0], 6]], 1e-5)


def test_a_nested_factor_has_means_only_in_its_own_parent(rows):
    fit = hglm.fit("y ~ region / zone + year", rows)
    expected = zone_means(rows)
    assert_allclose(fit.marginal_means("zone")["estimate"], expected.sort_index(level="zone"))
    by_region = fit.marginal_means("zone", by="region")["estimate"].dropna()
    assert by_region.index.equals(expected.index)
    assert_allclose(by_region, expected)


def test_a_label_that_several_parents_use_is_averaged_over_them_equally(rows):
    expected = rows.groupby(["number", "region"])["y"].mean().groupby("number").mean()
    fit = hglm.fit("y ~ region / number", rows)
    assert_allclose(fit.marginal_means("number")["estimate"], expected)


@pytest.mark.parametrize("terms", ["C(north) / region / zone", "north + region + zone"])
def test_three_levels_of_nesting_are_averaged_from_the_bottom(rows, terms):
    fit = hglm.fit(f"y ~ {terms} + year", rows.assign(north=rows["region"] == "north"))
    east, north, west = zone_means(rows).groupby("region").mean()
    assert_allclose(fit.marginal_means("north")["estimate"], [(east + west) / 2, north])
    assert_allclose(fit.marginal_means("year")["estimate"].mean(), (east + west) / 4 + north / 2)


def test_an_empty_cell_of_crossed_factors_is_not_taken_for_nesting(rows):
    means = hglm.fit("y ~ region * number", rows).marginal_means("region", scale="response")
    assert means.isna().all(axis=1).tolist() == [True, True, False]


@pytest.mark.parametrize("year", ["year", "C(year, contr.treatment(base='z'))"])
def test_with_no_intercept_the_first_factor_tests_its_marginal_means(rows, year):
    rows = rows[2:]
    fit = hglm.fit(f"y ~ 0 + region * {year}", rows)
    whole, additive = (smf.ols(f"y ~ 0 + region {x} C(year, Sum)", rows).fit() for x in "*+")
    assert_allclose(fit.anova(3).loc["region", "F"], whole.f_test(np.eye(9)[:3]).fvalue, 1e-5)
    second = additive.f_test(np.eye(5)[:3]).fvalue * additive.scale / whole.scale
    assert_allclose(fit.anova(2).loc["region", "F"], second, 1e-5)


@pytest.mark.parametrize("terms", ["0 + cr(x, df=3) + {}", "region:x + {}:x"])
@pytest.mark.parametrize("kind", [2, 3])
def test_other_terms_that_hold_a_margin_ignore_the_base_level(rows, terms, kind):
    one, other = (
        hglm.fit("y ~ " + terms.format(year), rows).anova(kind)
        for year in ("year", "C(year, contr.sum)")
    )
    assert_allclose(one, other, rtol=1e-5)


def test_a_pair_that_is_held_has_no_test(rows):
    fit = hglm.fit("y ~ region", rows, family="gamma", restrict={"region": {"north": 1.25}})
    pairs = fit.pairwise("region", scale="response", adjust="holm")
    assert pairs["pvalue"].isna().tolist() == [True, False, False]
    assert_allclose(pairs.iloc[0][["estimate", "lower", "upper", "se"]], [0.8, 0.8, 0.8, 0])
    assert fit.anova().loc["region", "df"] == 1


@pytest.mark.parametrize(
    ("left", "inverse", "slope"),
    [
        ("log(y)", np.exp, np.exp),
        ("np.log2(y)", np.exp2, lambda m: np.log(2) * 2**m),
        ("log10(y)", lambda m: 10**m, lambda m: np.log(10) * 10**m),
        ("np.log1p(y)", np.expm1, np.exp),
        ("log(y + 2)", lambda m: np.exp(m) - 2, np.exp),
        ("log(0.5 + y)", lambda m: np.exp(m) - 0.5, np.exp),
        ("log(y - 0.5)", lambda m: np.exp(m) + 0.5, np.exp),
        ("np.sqrt(y)", np.square, lambda m: 2 * m),
        ("np.tanh(y)", lambda m: m, np.ones_like),
    ],
)
def test_a_function_of_the_response_is_undone(rows, left, inverse, slope):
    scope = {"np": np, "log": np.log, "log10": np.log10, "y": rows["y"]}
    exact = smf.ols("z ~ 0 + region", rows.assign(z=eval(left, scope))).fit()
    means = hglm.fit(f"{left} ~ region", rows).marginal_means("region", scale="response")
    assert_allclose(means["estimate"], inverse(exact.params))
    assert_allclose(means["se"], slope(exact.params) * exact.bse, rtol=1e-5)
    assert_allclose(means[["lower", "upper"]], inverse(exact.conf_int()), rtol=1e-5)


@pytest.mark.parametrize("log", ["log", "log2", "log10"])
def test_pairs_of_a_logarithm_are_ratios_of_geometric_means(rows, log):
    exact = smf.ols("np.log(y) ~ region", rows).fit()
    fit = hglm.fit(f"{log}(y) ~ region", rows)
    pair = fit.pairwise("region", scale="response", adjust="none").loc["east / north"]
    ratio = np.exp(-exact.params.iloc[1])
    expected = [ratio, ratio * exact.bse.iloc[1], exact.pvalues.iloc[1]]
    assert_allclose(pair[["estimate", "se", "pvalue"]], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("left", "link"),
    [("sqrt(y)", "identity"), ("log(y + 1)", "identity"), ("log(y)", "log"), ("y", "sqrt")],
)
def test_other_scales_have_no_ratios(rows, left, link):
    with pytest.raises(ModelError, match="compared on the link's scale"):
        hglm.fit(f"{left} ~ region", rows, link=link).pairwise("region", scale="response")


def test_adjusted_pairs_are_tukeys_and_holms(rows):
    fit = hglm.fit("y ~ region", rows)
    groups = [own["y"] for _, own in rows.groupby("region")]
    exact = stats.tukey_hsd(*groups)
    pairs = np.triu_indices(3, 1)
    tukey = fit.pairwise("region", alpha=0.1, scale="response")
    assert list(tukey.index) == ["east - north", "east - west", "north - west"]
    assert_allclose(tukey["pvalue"], exact.pvalue[pairs], rtol=1e-4)
    assert_allclose(tukey["upper"], exact.confidence_interval(0.9).high[pairs], rtol=1e-4)
    holm = fit.pairwise("region", alpha=0.1, adjust="holm")
    margin = stats.t.isf(0.1 / 6, len(rows) - 3) * holm["se"]
    assert_allclose(holm["lower"], exact.statistic[pairs] - margin, rtol=1e-4)


def test_far_in_the_tail_tukeys_pvalue_is_bonferronis(rows):
    rows = rows.assign(y=rows["y"] + 5 * rows["region"].factorize()[0])
    pairs = hglm.fit("y ~ region", rows).pairwise("region")
    assert_allclose(pairs["pvalue"], 6 * stats.t.sf(pairs["t"].abs(), len(rows) - 3), rtol=1e-3)


def test_several_values_in_at_are_averaged(rows):
    fit = hglm.fit("y ~ region * x + I(x**2)", rows)
    predicted = [fit.predict({"region": list(ZONES), "x": x}) for x in (-1, 0.5, 3)]
    means = fit.marginal_means("region", at={"x": [-1, 0.5, 3]})
    assert_allclose(means["estimate"], np.mean(predicted, axis=0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.marginal_means([]), "distinct factors"),
        (lambda fit: fit.marginal_means("region", by="region"), "distinct factors"),
        (lambda fit: fit.marginal_means("region", at={"x": []}), "makes 0 means"),
        (lambda fit: fit.marginal_means("x", at={"x": np.arange(5001)}), "5,001 means"),
        (lambda fit: fit.pairwise("x", at={"x": np.arange(201)}), "at most 20,000 pairs"),
        (lambda fit: fit.marginal_means("region"), "value of 'year' in at="),
    ],
)
def test_grids_that_are_refused(rows, call, message):
    fit = hglm.fit("y ~ region + x + I(1 * (year == 'x'))", rows)
    if "year" not in message:
        fit = hglm.fit("y ~ region + x", rows)
    with pytest.raises(ModelError, match=message):
        call(fit)
