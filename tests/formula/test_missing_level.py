"""missing="level" is the model that a user would get by filling the gaps in by hand."""

import sqlite3
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from test_penalised import CellsPlan

import hglm
from hglm.errors import DataError, FormulaError, MissingDataWarning, ModelError
from hglm.formula.matrix import PENALISED_PLANS
from hglm.saving.codec import Invalid
from hglm.saving.design_checks import check_factor
from hglm.tariff.rules import rule

COUNTS = {"family": "poisson", "exposure": "e"}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(3)
    n = 240
    rows = pd.DataFrame(
        {
            "f": rng.choice(list("abc"), n),
            "g": rng.choice(list("pqrstu"), n),
            "x": rng.integers(1, 30, n),
            "z": rng.gamma(2.0, 1.0, n),
            "year": rng.choice([2003, 2004, 2005], n),
            "flag": rng.random(n) < 0.4,
            "grade": pd.Categorical(rng.choice(list("zyxw"), n), list("zyxw"), ordered=True),
        }
    )
    exposure = rng.uniform(0.5, 2, n)
    effects = rng.normal(0, 0.5, 6)[pd.factorize(rows["g"])[0]]
    y = rng.poisson(exposure * np.exp(0.5 + 0.03 * rows["x"] + effects))
    rows = rows.astype({"x": "Int64", "year": "Int64", "flag": "boolean"})
    rows = rows.mask(rng.random(rows.shape) < 0.15)
    rows.loc[:59, "z"] = np.nan  # A whole partition lacks it.
    return rows.assign(e=exposure, y=y, whole=rng.normal(size=n), h=rng.choice(list("uv"), n))


@pytest.fixture(scope="module")
def by_hand(rows):
    filled = rows.assign(no_x=1.0 * rows["x"].isna(), no_z=1.0 * rows["z"].isna())
    for name in ("x", "z"):
        values = np.sort(rows[name].dropna().to_numpy(float))
        filled[name] = rows[name].astype(float).fillna(values[(len(values) - 1) // 2])
    for name in ("f", "g", "year"):
        filled[name] = rows[name].astype(object).fillna("none").astype(str)
    filled["band"] = np.select([filled["no_x"] == 1, filled["x"] > 10], ["none", "high"], "low")
    return filled


def fitted(terms, rows, **options):
    return hglm.fit(f"y ~ {terms}", rows, **COUNTS, missing="level", **options)


@pytest.fixture(scope="module")
def fit(rows):
    return fitted("f + s(x, k=4) + log(z) + h + (1 | g)", rows)


@pytest.mark.parametrize(
    ("terms", "written_out"),
    [
        ("f + C(year)", "f + year"),
        ("C(f, Sum) + log(z)", "f + np.log(z) + no_z"),
        ("f * x + I(x ** 2)", "f * x + I(x ** 2) + no_x"),
        ("0 + x", "0 + x + no_x"),
        ("poly(z, 2)", "z + I(z ** 2) + no_z"),
        ("cut(x, [10]) + x", "band + x"),
    ],
)
def test_a_glm_is_that_of_statsmodels_on_filled_columns(rows, by_hand, terms, written_out):
    fit = fitted(terms, rows)
    family = sm.families.Poisson()
    expected = smf.glm(f"y ~ {written_out}", by_hand, family=family, exposure=by_hand["e"]).fit()
    assert len(fit.params) == len(expected.params)
    assert_allclose(fit.predict(rows), expected.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "written_out"),
    [
        ("s(x, k=4) + (1 | g/f)", "s(x, k=4) + no_x + (1 | g/f)"),
        ("te(x, z, k=3)", "te(x, z, k=3) + no_x + no_z"),
        ("(0 + z | g)", "no_z + (0 + z | g)"),
    ],
)
def test_smooths_and_random_terms_are_those_of_filled_columns(rows, by_hand, terms, written_out):
    expected = hglm.fit(f"y ~ {written_out}", by_hand, **COUNTS, method="ML").predict(by_hand)
    assert_allclose(fitted(terms, rows, method="ML").predict(rows), expected, rtol=1e-4)


def test_a_second_formula_keeps_its_rows_too(rows, by_hand):
    fit = hglm.fit("whole ~ f", rows, dispersion="~ z", missing="level")
    expected = hglm.fit("whole ~ f", by_hand, dispersion="~ z + no_z")
    assert_allclose(fit.dispersion_params, expected.dispersion_params, rtol=1e-4)


@pytest.mark.parametrize(
    "terms",
    ["C(year) + flag + (1 | g:f)", "bs(x, df=4) + cut(z, 3)", "s(grade) + s(x, k=4) + center(z)"],
)
def test_tariffs_files_and_partitions_agree_with_the_fit(rows, terms, tmp_path):
    fit = fitted(terms, rows)
    expected = fit.predict(rows, exposure=1.0)
    assert expected.notna().all()
    fit.save(tmp_path / "fit.json")
    assert_allclose(hglm.load(tmp_path / "fit.json").predict(rows, exposure=1.0), expected)
    fit.tariff().save(tmp_path / "tariff.json")
    assert_allclose(hglm.load(tmp_path / "tariff.json").predict(rows), expected)
    table = pytest.importorskip("dask.dataframe").from_pandas(rows, npartitions=4)
    assert_allclose(fitted(terms, table).predict(rows, exposure=1.0), expected, rtol=1e-4)


def test_the_tariff_runs_as_sql(rows, fit):
    connection = sqlite3.connect(":memory:")
    rows.to_sql("policies", connection, index_label="place")
    rated = pd.read_sql(fit.tariff(rows).to_sql("policies"), connection).sort_values("place")
    connection.close()
    assert_allclose(rated["rate"], fit.predict(rows, exposure=1.0))


def test_one_row_of_nothing_but_gaps_has_a_price(fit, by_hand):
    row = {"f": [None], "x": [None], "z": [None], "g": [None], "h": ["u"], "e": [1.0]}
    at_medians = by_hand[by_hand["no_x"] * by_hand["no_z"] == 1][:1]
    known = at_medians.assign(f="Missing", g="Missing", h="u", e=1.0)
    factor = np.exp(fit.params["missing(x)"] + fit.params["missing(z)"])
    assert_allclose(fit.predict(row), factor * fit.predict(known))
    assert_allclose(fit.predict_interval(row).iloc[0, 0], fit.predict(row))


def test_a_gap_in_a_column_that_was_complete_has_no_price(rows, fit):
    new = rows[:2].assign(h=["u", None])
    assert fit.predict(new).isna().tolist() == [False, True]
    assert fit.tariff().predict(new).isna().tolist() == [False, True]


def test_tables_show_the_missing_rows_apart(rows, fit):
    lacking = rows["x"].isna()
    assert fit.relativities("f").index.tolist() == ["a", "b", "c", "Missing"]
    assert fit.random_effects["g"].index[-1] == "Missing"
    marker = fit.relativities("missing(x)")["exposure"]
    assert_allclose(marker[["known", "Missing"]], rows["e"].groupby(lacking).sum())
    assert_allclose(fit.relativities("x")["exposure"], rows.groupby("x")["e"].sum())


@pytest.mark.parametrize("name", ["x", "z"])
def test_charts_of_curves_leave_out_the_missing_rows(rows, fit, name):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = fit.plot_factor(name, ax=figure.subplots())
    bars = [bar for own in (*figure.axes, *ax.child_axes) for bar in own.patches]
    assert sum(bar.get_height() for bar in bars) == pytest.approx(
        rows["e"][rows[name].notna()].sum()
    )


def test_the_rules_say_what_a_gap_is_given(fit, by_hand):
    x = by_hand["x"][by_hand["no_x"] == 1].iloc[0]
    rules = {table.name: rule(table) for _, table in fit._tables()}
    assert rules["s(x)"].endswith(f"If x is missing, take it as {x:g}.")
    assert "If z is missing, take log(z) as" in rules["log(z)"]
    assert "An unseen level takes" in rules["g"]
    assert rules["missing(x)"].startswith("A row that lacks x takes the entry 'Missing'")
    assert "missing" not in rules["h"]


def test_marginal_means_hold_a_number_at_the_mean_of_the_known_ones(rows):
    fit = fitted("h + x", rows)
    beta = fit.params
    at_mean = beta["Intercept"] + beta["x"] * rows["x"].mean()
    assert_allclose(fit.marginal_means("h")["estimate"], at_mean + np.array([0, beta["h[T.v]"]]))
    assert_allclose(np.diff(fit.marginal_means("missing(x)")["estimate"]), beta["missing(x)"])


def test_a_slope_is_restricted_by_its_column(rows):
    fit = fitted("x", rows, restrict={"x": 1.02})
    assert fit.params["x"] == pytest.approx(np.log(1.02))


def test_tariffs_that_treat_gaps_differently_keep_their_own_tables(rows):
    first = fitted("(1 | g)", rows).tariff()
    second = hglm.fit("y ~ (1 | g)", rows.dropna(subset="g"), family="poisson").tariff()
    assert_allclose((first * second).predict(rows), first.predict(rows) * second.predict(rows))


def test_a_label_called_missing_stays_apart(rows):
    fit = fitted("f + (1 | g)", rows.replace({"f": {"a": "Missing"}, "g": {"p": "missing"}}))
    assert fit.relativities("f").index.tolist() == ["Missing", "b", "c", "Missing (2)"]
    assert fit.random_effects["g"].index[-1] == "Missing (2)"


def test_numbers_as_levels_still_match_their_text(rows):
    fit = fitted("C(year)", rows)
    assert_allclose(fit.predict(rows.astype({"year": "string"})), fit.predict(rows))


def test_rows_with_no_response_or_exposure_are_dropped(rows):
    rows = rows.assign(y=rows["y"].mask(rows.index == 0), e=rows["e"].mask(rows.index < 3))
    with pytest.warns(MissingDataWarning, match=r"Dropped 3 of 240 .*\)\.$"):
        assert fitted("f", rows).nobs == 237
    with pytest.warns(MissingDataWarning, match='pass missing="level"'):
        hglm.fit("y ~ f", rows, **COUNTS)
    with pytest.warns(MissingDataWarning, match=r"\)\.$"):
        hglm.fit("y ~ h", rows, **COUNTS)


def test_credibility_models_and_arrays_give_labels_a_level(rows, by_hand):
    model = hglm.credibility.buhlmann_straub
    kept = model("y ~ (1 | g)", rows, exposure="e", missing="level")
    expected = model("y ~ (1 | g)", by_hand, exposure="e")
    assert_allclose(kept.predict(rows), expected.predict(by_hand))
    ones = np.ones((len(rows), 1))
    arrays = hglm.HGLM(rows["y"], ones, {"g": rows["g"]}, missing="level").fit()
    expected = hglm.fit("y ~ (1 | g)", by_hand).predict(by_hand)
    assert_allclose(arrays.predict((ones, {"g": rows["g"]})), expected, rtol=1e-6)


def test_scikit_learn(rows, fit):
    pytest.importorskip("sklearn")
    model = hglm.sklearn.HGLMRegressor(fit.formula, **COUNTS, missing="level")
    assert_allclose(model.fit(rows, rows["y"]).predict(rows), fit.predict(rows))


def test_what_has_no_place_for_a_gap_is_refused(rows):
    with pytest.raises(ModelError, match="lack 'year' have no place"):
        fitted("(1 | year)", rows, random=hglm.RandomWalk())
    with pytest.raises(DataError, match="'z' is missing in every row"):
        fitted("z", rows[:60])
    with pytest.raises(FormulaError, match="not a function of one number"):
        fitted("bs(x / z, df=4)", rows)
    with pytest.raises(DataError, match="no place on a level's own line"):
        hglm.credibility.regression("y ~ z + (z | g)", rows, missing="level")
    with pytest.raises(DataError, match="X lacks a number"):
        hglm.HGLM(rows["y"], rows[["z"]], missing="level")


@pytest.mark.parametrize(("text", "value"), [("f", "other"), ("x", "other"), ("x", np.inf)])
def test_a_saved_factor_must_give_its_gaps_a_value(fit, text, value):
    (factor,) = (x for x in fit._spec.fixed.factors if x.expression.text == text)
    damaged = replace(factor, expression=replace(factor.expression, if_missing=value))
    with pytest.raises(Invalid, match="a missing value has no"):
        check_factor(damaged, {})


@pytest.mark.filterwarnings("error::hglm.errors.MissingDataWarning")
def test_a_penalised_term_can_ask_for_its_own_missing_level(rows, by_hand, monkeypatch):
    @dataclass(frozen=True)
    class Keeping(CellsPlan):
        has_missing_level = True

    monkeypatch.setitem(PENALISED_PLANS, "cells", Keeping)
    fit = hglm.fit("y ~ cells(g, f)", rows)
    assert not any(name.startswith("missing(") for name in fit.params.index)
    expected = hglm.fit("y ~ cells(g, f)", by_hand).predict(by_hand)
    assert_allclose(fit.predict(rows), expected, rtol=1e-4)


def test_comparisons_keep_the_rows(rows, by_hand):
    folds = np.arange(len(rows)) % 2
    compare = hglm.compare
    kept = compare.cross_validate({"a": "y ~ f"}, rows, folds=folds, **COUNTS, missing="level")
    expected = compare.cross_validate({"a": "y ~ f"}, by_hand, folds=folds, **COUNTS)
    assert_allclose(kept.table["deviance"], expected.table["deviance"])
    options = {"holdout": folds == 0, **COUNTS}
    kept = compare.methods("y ~ f + (1 | g)", rows, **options, missing="level")
    expected = compare.methods("y ~ f + (1 | g)", by_hand, **options)
    assert_allclose(kept.deviance, expected.deviance, atol=1e-4)


def test_updates_and_totals_take_new_levels_beside_missing_ones(rows, by_hand):
    formula = "C(year) + (1 | h:g)"
    new = {"year": [2006, None, 2006] * 2, "h": list("wwwuuu"), "g": [None, "p"] * 3}
    new = pd.DataFrame(new).assign(e=1.0, y=[3, 1, 4, 1, 5, 2])
    new_by_hand = new.assign(g=new["g"].fillna("none"), year=new["year"].fillna(0))
    years = rows["year"].fillna(0).astype(float)
    fit = fitted(formula, rows)
    expected = hglm.fit(f"y ~ {formula}", by_hand.assign(year=years), **COUNTS)
    updated = expected.update(new_by_hand).predict(new_by_hand)
    assert_allclose(fit.update(new).predict(new), updated, rtol=1e-4)
    total = expected.predict_total(new_by_hand.assign(year=2003))
    assert_allclose(fit.predict_total(new.assign(year=2003)), total, rtol=1e-3)


def test_a_column_names_its_curve_in_a_tariff(fit):
    clipped = fit.tariff().clip({"x": (0.9, 1.1)})
    rates = clipped.predict({"f": "a", "x": [1, 29], "z": 1.0, "g": "p", "h": "u"})
    assert rates[1] / rates[0] == pytest.approx(1.1 / 0.9)
