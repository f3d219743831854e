"""Folds, volumes, facts and notes of the scores, on rows that are few enough to follow by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from sklearn.metrics import mean_tweedie_deviance

import hglm
from hglm import errors
from hglm.compare import cross_validate, score

ROWS = pd.DataFrame(
    {
        "n": [0, 2, 1, 4, 3, 1, 0, 5, 2, 1, 6, 2],
        "e": [0.5, 1.5, 0.7, 2.0, 1.1, 0.3, 2.6, 0.9, 1.3, 0.6, 1.8, 2.2],
        "w": [1.0, 2, 3, 1, 2, 1, 3, 2, 1, 1, 2, 3],
        "f": list("aabbabaabbba"),
        "g": list("pqrpqrpqrpqp"),
        "year": [1, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3],
    },
    index=range(100, 112),
)
ROWS["log_e"] = np.log(ROWS["e"])
COUNTS = {"family": "poisson", "exposure": "e"}
FLAT = {"flat": "n ~ 1"}


def facts(result):
    return result._document(0.05, True).facts


def notes(result):
    return list(result._document(0.05, True).notes)


def frequency(rows):
    return rows["n"].sum() / rows["e"].sum()


@pytest.fixture(scope="module")
def fits():
    return {"flat": hglm.fit("n ~ 1", ROWS, **COUNTS), "f": hglm.fit("n ~ f", ROWS, **COUNTS)}


def test_the_facts_and_tables_of_a_score(fits):
    result = score(fits, ROWS)
    assert facts(result) == {
        "Response": "n",
        "Volume": "'e'",
        "Deviance": "Poisson",
        "Rows scored": 12,
        "Standard errors": "by row",
        "Converged": "yes",
    }
    assert notes(result) == []
    tables = result._document(0.05, True).tables
    assert list(tables["Measures"]) == ["deviance", "balance", "gini"]
    assert list(tables["Differences from flat"].index) == ["f"]
    assert result.predictions.index.equals(ROWS.index)


def test_a_clustered_error_of_balance_in_closed_form(fits):
    later = ROWS.assign(n=ROWS["n"].to_numpy()[::-1])
    result = score(fits, later, groups="g")
    rates = {level: frequency(rows) for level, rows in ROWS.groupby("f")}
    gaps = ROWS["e"] * (ROWS["f"].map(rates) - frequency(ROWS))
    sums = gaps.groupby(ROWS["g"]).sum() / 27  # Both models predict the same total.
    assert result.table.loc["f", "balance_diff_se"] == approx(np.sqrt(3 / 2 * (sums**2).sum()))
    assert facts(result)["Standard errors"] == "by 3 groups"


def test_rows_without_a_group_are_left_out(fits):
    with pytest.warns(errors.MissingDataWarning, match="3 of 12 rows, for missing .* 'groups='"):
        result = score(fits, ROWS, groups=ROWS["g"].mask(ROWS["g"] == "r"))
    assert result.predictions["f"].isna().equals(ROWS["g"] == "r")
    assert facts(result)["Standard errors"] == "by 2 groups"
    assert len(notes(result)) == 1


def test_one_group_gives_no_errors(fits):
    result = score(fits, ROWS, groups=["all"] * 12)
    assert result.table["deviance_diff_se"].isna().all()
    assert notes(result) == ["The standard errors are undefined: they need two rows or groups."]


def test_a_total_of_one_is_enough_for_every_measure(fits):
    result = score(fits, ROWS.assign(n=[1] + [0] * 11))
    assert notes(result) == []
    assert result.table.loc["flat", "balance"] == approx(27)


@pytest.mark.parametrize(
    ("formula", "options", "given", "name", "volume"),
    [
        ("n ~ f", {}, {}, "1 for each row", "e / e"),
        ("n ~ f", {}, {"exposure": "e"}, "'e'", "e"),
        ("n ~ f", {}, {"exposure": ROWS["e"].to_numpy()}, "exposure=", "e"),
        ("n ~ f", {"weights": "w"}, {"exposure": "e"}, "'w' * 'e'", "w * e"),
        ("n ~ f", {"weights": "w", "exposure": "e"}, {}, "'w' * 'e'", "w * e"),
        ("n ~ f", {"offset": "log_e"}, {}, "exp('log_e')", "e"),
        ("n ~ f", {"offset": "log_e", "weights": "w"}, {}, "'w'", "w"),
        ("n ~ f", {"offset": "log_e", "exposure": "w"}, {}, "'w'", "w"),
        ("n ~ f", {"offset": "e", "link": "identity"}, {}, "1 for each row", "e / e"),
        ("n + 1 ~ f", {"offset": "log_e", "family": "gamma"}, {}, "1 for each row", "e / e"),
        (
            "n ~ f",
            {"offset": "log_e", "family": "gaussian", "link": "log"},
            {},
            "1 for each row",
            "e / e",
        ),
    ],
)
def test_the_volume_of_each_kind_of_model(formula, options, given, name, volume):
    fit = hglm.fit(formula, ROWS, **({"family": "quasipoisson"} | options))
    result = score({"a": fit}, ROWS, power=1.5, **given)
    weights = ROWS["w"] if "weights" in options else 1
    volumes = ROWS.eval(volume)
    observed = weights * ROWS.eval(formula.split("~")[0]) / volumes
    predicted = weights * fit.predict(ROWS) / volumes
    expected = mean_tweedie_deviance(observed, predicted, sample_weight=volumes, power=1.5)
    assert result.table.loc["a", "deviance"] == approx(expected)
    assert facts(result)["Volume"] == name


def test_trials_are_the_volume_of_a_binomial_model():
    fit = hglm.fit("cbind(n, w) ~ f", ROWS, family="binomial")
    assert facts(score({"a": fit}, ROWS))["Volume"] == "trials"


def test_the_first_model_with_an_exposure_gives_the_volumes():
    models = {
        "none": hglm.fit("n ~ 1", ROWS, family="poisson"),
        "offset": hglm.fit("n ~ 1", ROWS, family="poisson", offset="log_e"),
        "w": hglm.fit("n ~ 1", ROWS, family="poisson", exposure="w"),
        "e": hglm.fit("n ~ 1", ROWS, **COUNTS),
    }
    assert facts(score(models, ROWS))["Volume"] == "'w'"
    del models["w"], models["e"]
    assert facts(score(models, ROWS))["Volume"] == "exp('log_e')"
    doubled = score(models, ROWS, offset=ROWS["log_e"] + np.log(2))
    assert doubled.table["balance"].tolist() == approx([1, 2])


def test_a_model_with_other_weights_is_scored_on_the_leaders(fits):
    weighted = hglm.fit("n ~ 1", ROWS, weights="w", family="quasipoisson", exposure="e")
    exposure, claims = ROWS["w"] @ ROWS["e"], ROWS["w"] @ ROWS["n"]
    table = score({"weighted": weighted, "flat": fits["flat"]}, ROWS).table
    assert table["balance"].tolist() == approx([1, frequency(ROWS) * exposure / claims])
    table = score({"flat": fits["flat"], "weighted": weighted}, ROWS).table
    assert table["balance"].tolist() == approx([1, claims / exposure / frequency(ROWS)])


def test_responses_must_agree_beyond_single_precision(fits):
    rows = ROWS.assign(m=ROWS["n"] * (1 + 1e-5))
    other = hglm.fit("m ~ 1", rows, family="quasipoisson", exposure="e")
    with pytest.raises(errors.ModelError, match="'flat' has 'n', and 'other' has 'm'"):
        score({"flat": fits["flat"], "other": other}, rows)


@pytest.mark.parametrize("bad", [0, -1, np.inf])
def test_an_exposure_for_scoring_must_be_positive(bad):
    fit = hglm.fit("n ~ 1", ROWS, family="poisson")
    with pytest.raises(errors.DataError, match="exposure"):
        score({"a": fit}, ROWS, exposure=[bad] + [1] * 11)


def test_rows_that_cannot_be_scored(fits):
    with pytest.raises(errors.DataError, match="'f' can score no row"):
        score(fits, ROWS.assign(f="new"))
    with pytest.raises(errors.DataError, match="no rows"):
        score(fits, ROWS[:0])
    with pytest.raises(errors.ModelError, match="dict"):
        score({}, ROWS)
    models = {"f": fits["f"], "g": hglm.fit("n ~ g", ROWS, **COUNTS)}
    with pytest.raises(errors.DataError, match="by all of the models"):
        score(models, ROWS[:2].assign(f=["a", "new"], g=["new", "p"]))


def test_the_deviance_of_a_model_with_a_zero_part():
    amounts = hglm.fit("n ~ 1", ROWS, family="gamma", hurdle="~ 1")
    counts = hglm.fit("n ~ 1", ROWS, family="poisson", hurdle="~ 1")
    assert facts(score({"a": amounts}, ROWS))["Deviance"] == "Tweedie, power 1.5"
    assert facts(score({"a": counts, "b": amounts}, ROWS))["Deviance"] == "Poisson"


def test_given_folds_are_predicted_from_all_the_others():
    result = cross_validate(FLAT, ROWS, "g", **COUNTS)
    rates = {level: frequency(ROWS[ROWS["g"] != level]) for level in "pqr"}
    assert_allclose(result.predictions["flat"], ROWS["e"] * ROWS["g"].map(rates))
    assert result.folds.tolist() == ROWS["g"].tolist()
    assert facts(result)["Folds"] == "3, as given"
    assert facts(cross_validate(FLAT, ROWS, "f", **COUNTS))["Folds"] == "2, as given"


@pytest.mark.parametrize("count", [1, 2])
def test_the_last_periods_are_predicted(count):
    result = cross_validate(FLAT, ROWS, count, time="year", **COUNTS)
    assert result.folds.cat.categories.tolist() == [2, 3][-count:]
    assert facts(result)["Folds"] == f"{count}, by time"


@pytest.mark.parametrize("option", ["folds", "time", "groups"])
def test_a_row_without_a_label_is_neither_fitted_nor_scored(option):
    labels = ROWS["year"].mask(ROWS.index == 103)
    options = {"folds": 2, option: labels}
    with pytest.warns(errors.MissingDataWarning, match=f"1 of 12 rows, .* '{option}='"):
        result = cross_validate(FLAT, ROWS, **options, **COUNTS)
    assert pd.isna(result.folds[103])
    last = result.folds == result.folds[111]
    expected = ROWS["e"][last] * frequency(ROWS[~last].drop(103))
    assert_allclose(result.predictions["flat"][last], expected)
    with pytest.raises(errors.DataError, match=f"missing in {option}="):
        cross_validate(FLAT, ROWS, **options, missing="raise")
    with pytest.raises(errors.DataError, match=f"missing in {option}="):
        cross_validate(FLAT, ROWS, **(options | {option: labels * np.nan}))


def test_random_folds_are_even_and_follow_the_seed():
    default = cross_validate(FLAT, ROWS, missing="raise")
    assert default.folds.value_counts(sort=False).tolist() == [3, 3, 2, 2, 2]
    assert facts(default)["Folds"] == "5, at random"
    assert cross_validate(FLAT, ROWS, seed=0).folds.equals(default.folds)
    assert not cross_validate(FLAT, ROWS, seed=1).folds.equals(default.folds)
    assert facts(cross_validate(FLAT, ROWS, 3, groups="g"))["Folds"] == "3, by group"
    with pytest.raises(errors.DataError, match="13 folds cannot be made from 12 rows"):
        cross_validate(FLAT, ROWS, 13)


def test_a_fold_with_no_claims_is_left_out_of_gini():
    result = cross_validate(FLAT, ROWS, [0, 1, 2, 1, 2, 1, 0, 2, 1, 2, 1, 2], **COUNTS)
    assert notes(result) == ["Gini leaves out 1 of the folds, with no positive actual total."]


def test_a_function_keeps_its_own_exposure_and_is_given_arrays():
    models = {
        "named": lambda rows: hglm.fit("n ~ 1", rows, family="poisson", exposure="w"),
        "array": lambda rows: hglm.fit("n ~ 1", rows, family="poisson", exposure=rows["e"].values),
    }
    result = cross_validate(models, ROWS, "f", exposure=ROWS["e"].to_numpy())
    held, training = ROWS[ROWS["f"] == "a"], ROWS[ROWS["f"] == "b"]
    for name, column in (("named", "w"), ("array", "e")):
        expected = held[column] * training["n"].sum() / training[column].sum()
        assert_allclose(result.predictions[name][held.index], expected)


def test_a_formula_keeps_its_context_and_its_own_options():
    options = {"context": {"half": lambda x: x / 2}}
    result = cross_validate({"a": "half(n) ~ 1"}, ROWS, "f", **options)
    assert result.predictions["a"][100] == approx(ROWS["n"][ROWS["f"] == "b"].mean() / 2)
    with pytest.raises(errors.ModelError, match=r"Model 'a'.*no option 'famly'"):
        cross_validate({"a": {"formula": "n ~ 1", "famly": "poisson"}}, ROWS)
    with pytest.raises(errors.ModelError, match="dict"):
        cross_validate({}, ROWS)
    with pytest.raises(errors.DataError, match="no rows"):
        cross_validate(FLAT, ROWS[:0])


def test_one_fit_that_did_not_converge_is_named(fits):
    with pytest.warns(errors.ConvergenceWarning):
        short = hglm.fit("n ~ (1 | g)", ROWS, maxiter=0, **COUNTS)
    result = score({"flat": fits["flat"], "short": short}, ROWS)
    assert notes(result) == ["'short' did NOT converge."]
    assert facts(result)["Converged"] == "NO"
